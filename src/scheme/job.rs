//! A request as a scheme gets it.

use std::ops::Range;

use super::payload::Content;
use crate::base::units::SECTORS_PER_BLOCK;
use crate::trace::{Command, Handle, Op};

/// It is below the replay's depth. It is used again once its job has finished.
pub type JobId = u32;

/// A request of the trace, at its place on the target.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Job {
    pub id: JobId,
    /// Its place in the order of issue, from 1.
    pub ordinal: u64,
    pub command: Command,
    /// Only a read or a write may cover a part of a block. Any other range may be empty.
    pub sectors: Range<u64>,
    pub meta: bool,
    /// The inode that the command is about, or zero.
    pub inode: u32,
    pub handle: Handle,
    pub counts: Counts,
}

/// How a job shows in the figures of a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counts {
    AsRequest,
    /// It is an early part of a sync, which is timed from its first part to its last.
    TowardsSync,
    /// It only tells the cache something.
    Not,
}

impl Job {
    /// With no inode, and no place in the trace yet.
    pub fn new(command: Command, sectors: Range<u64>) -> Self {
        let (handle, counts) = (Handle::Alone, Counts::AsRequest);
        Self { id: 0, ordinal: 0, command, sectors, meta: false, inode: 0, handle, counts }
    }

    #[inline]
    pub fn op(&self) -> Op {
        self.command.op()
    }

    /// What it leaves in its sectors, if it writes them or makes them zeros.
    pub fn effect(&self) -> Option<Content> {
        if self.op() == Op::Write {
            return Some(Content::Version(self.ordinal));
        }
        (self.command == Command::Discard).then_some(Content::Zeros)
    }

    #[inline]
    pub fn blocks(&self) -> Range<u64> {
        self.sectors.start / SECTORS_PER_BLOCK..self.sectors.end.div_ceil(SECTORS_PER_BLOCK)
    }

    /// A bit for each sector of `block` that it covers.
    #[inline]
    pub fn sectors_of(&self, block: u64) -> u8 {
        let start = block * SECTORS_PER_BLOCK;
        let below = |sector: u64| (1u16 << sector.saturating_sub(start).min(SECTORS_PER_BLOCK)) - 1;
        (below(self.sectors.end) ^ below(self.sectors.start)) as u8
    }

    #[inline]
    pub fn covers_whole(&self, block: u64) -> bool {
        let start = block * SECTORS_PER_BLOCK;
        self.sectors.start <= start && start + SECTORS_PER_BLOCK <= self.sectors.end
    }
}

#[inline]
pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

/// How much of the trace a commit holds: some whole requests, then some blocks of the next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TracePrefix(pub u64);

impl TracePrefix {
    const BLOCK_BITS: u32 = 20;

    pub fn new(requests: u64, blocks_of_next: u64) -> Self {
        Self(requests << Self::BLOCK_BITS | blocks_of_next)
    }

    pub fn requests(self) -> u64 {
        self.0 >> Self::BLOCK_BITS
    }

    pub fn blocks_of_next(self) -> u64 {
        self.0 % (1 << Self::BLOCK_BITS)
    }
}
