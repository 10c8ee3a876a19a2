//! Finds a file system's commits in a block trace. A thread that syncs a file writes its data, and
//! then sleeps while another thread, such as jbd2, writes the journal. That sleep is no think time.

use std::collections::VecDeque;
use std::ops::Range;

use crate::base::units::BLOCK_BYTES;
use crate::trace::file_ops::Progress;
use crate::trace::{Op, Request};

const LEAST_METADATA_WRITES: u64 = 8;
const KEPT_COMMITS: usize = 64;

/// What one thread's requests say about it.
#[derive(Default)]
pub struct Habits {
    writes: u64,
    has_other_requests: bool,
    has_committed: bool,
    /// When its present commit began.
    start_ns: Option<u64>,
}

impl Habits {
    /// If the request is the record that ends a commit, returns when that commit began.
    pub fn add(&mut self, request: &Request, is_idle: bool, follows_flush: bool) -> Option<u64> {
        let has_begun = self.start_ns.is_some();
        self.start_ns.get_or_insert(request.time_ns);
        self.has_other_requests |=
            request.op != Op::Flush && !request.meta || request.op == Op::Read;
        if request.op != Op::Write {
            return None;
        }
        self.writes += 1;
        // For a drive with no volatile cache, the kernel drops the flush and the FUA. The record is
        // then known as one block that follows a wait for the others.
        let is_plain_record = !self.has_other_requests
            && self.writes >= LEAST_METADATA_WRITES
            && (has_begun && is_idle)
            && request.len_bytes <= BLOCK_BYTES;
        if !(request.fua && follows_flush || is_plain_record) {
            return None;
        }
        self.has_committed = true;
        self.start_ns.take()
    }

    /// It is a journal's thread, and its next request begins a commit.
    pub fn is_between_commits(&self) -> bool {
        self.has_committed && self.start_ns.is_none()
    }
}

/// The latest commits, each with the completion that ends it.
#[derive(Default)]
pub struct Commits(VecDeque<(Range<u64>, Progress)>);

impl Commits {
    pub fn add(&mut self, span_ns: Range<u64>, end: Progress) {
        if self.0.len() == KEPT_COMMITS {
            self.0.pop_front();
        }
        self.0.push_back((span_ns, end));
    }

    /// The commit that a write at `write_ns` would wait for, if that has ended by `now_ns`.
    pub fn first_after(&self, write_ns: u64, now_ns: u64) -> Option<(Progress, u64)> {
        let later = self.0.iter().rev().take_while(|(span_ns, _)| span_ns.start >= write_ns);
        let (span_ns, end) = later.last()?;
        (span_ns.end <= now_ns).then_some((*end, span_ns.end))
    }
}
