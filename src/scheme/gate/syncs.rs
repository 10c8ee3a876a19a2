//! The parts that the sync of one file is made of: write-backs, a commit, and a flush of the
//! device. Each part passes the gate in its turn. It then waits here, so that it holds up nothing.

use std::ops::Range;

use super::{Cause, Gate, Store, SyncNeed, Ticket};
use crate::base::error::Result;
use crate::scheme::{Host, Job, JobId, Purpose};
use crate::trace::Command;
use crate::workload::CommitNeed;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Awaited {
    NextCommit,
    Commit(Ticket),
    NoCommit,
}

struct Part {
    id: JobId,
    ordinal: u64,
    inode: u32,
    awaited: Awaited,
    /// For a write-back: the blocks that may not be at home yet.
    blocks: Option<Range<u64>>,
    needs_flush: bool,
    /// The flush that is in flight will end it.
    is_flushing: bool,
}

#[derive(Default)]
pub struct Syncs {
    /// In the order of their issue.
    parts: Vec<Part>,
    /// A flush is in flight. The parts that need one meanwhile share the next, as in Linux.
    pub is_flushing: bool,
}

impl Syncs {
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn note_commit_started(&mut self, ticket: Ticket) {
        for part in &mut self.parts {
            if part.awaited == Awaited::NextCommit {
                part.awaited = Awaited::Commit(ticket);
            }
        }
    }

    pub fn note_flushed(&mut self, host: &mut Host) {
        self.is_flushing = false;
        host.finished.extend(self.parts.extract_if(.., |it| it.is_flushing).map(|it| it.id));
    }
}

impl<S: Store> Gate<S> {
    /// Takes a job that moves no data of its own. Returns false if it must wait at the gate.
    pub(super) fn apply_sync_part(&mut self, host: &mut Host, job: &Job) -> Result<bool> {
        let Job { id, ordinal, inode, command, .. } = *job;
        let (need, needs_flush) = match command {
            Command::SyncAll => return Ok(true),
            Command::Evict => {
                self.store.evict_clean(job.blocks());
                return Ok(true);
            }
            Command::StartWriteBack => {
                return Ok(self.store.write_back(host, job.blocks(), false)?.is_some());
            }
            Command::WriteBack => match self.store.sync_blocks(host, job)? {
                None => return Ok(false),
                Some(SyncNeed::Nothing) => (CommitNeed::None, false),
                Some(SyncNeed::CommitNow) => (CommitNeed::Next, false),
                Some(SyncNeed::CommitAtEnd) => {
                    self.rules.note_change(inode, ordinal, true);
                    (CommitNeed::None, false)
                }
            },
            Command::FlushDevice => (CommitNeed::None, true),
            _ => {
                let progress = self.commit_progress();
                self.rules.sync_needs(command, inode, ordinal, progress)
            }
        };
        self.store.note_sync_part(host, job);
        let awaited = match need {
            CommitNeed::None => Awaited::NoCommit,
            CommitNeed::Newest => Awaited::Commit(self.commits.newest),
            CommitNeed::Next => {
                self.commits.want(Cause::Policy);
                Awaited::NextCommit
            }
        };
        let blocks = (command == Command::WriteBack).then(|| job.blocks());
        let part = Part { id, ordinal, inode, awaited, blocks, needs_flush, is_flushing: false };
        self.syncs.parts.push(part);
        Ok(true)
    }

    pub(super) fn advance_syncs(&mut self, host: &mut Host) {
        let (mut index, mut starts_flush) = (0, false);
        while index < self.syncs.parts.len() {
            if !self.has_waited_enough(index) {
                index += 1;
                continue;
            }
            let has_direct_writes =
                self.bypass.as_ref().is_some_and(|it| it.unflushed || self.syncs.is_flushing);
            let part = &mut self.syncs.parts[index];
            if !(part.needs_flush && (S::SYNCS_TO_DEVICE || has_direct_writes)) {
                host.finished.push(self.syncs.parts.remove(index).id);
                continue;
            }
            if !self.syncs.is_flushing {
                (part.is_flushing, starts_flush) = (true, true);
            }
            index += 1;
        }
        if starts_flush {
            self.flush_device(host);
        }
    }

    /// Whether a part has its commit and its data at home. It may still need a flush.
    #[inline]
    fn has_waited_enough(&mut self, index: usize) -> bool {
        let (earlier, rest) = self.syncs.parts.split_at_mut(index);
        let part = &mut rest[0];
        if matches!(part.awaited, Awaited::Commit(ticket) if ticket <= self.store.durable()) {
            part.awaited = Awaited::NoCommit;
        }
        if part.awaited != Awaited::NoCommit || part.is_flushing {
            return false;
        }
        if let Some(blocks) = &mut part.blocks {
            blocks.start = self.store.first_not_home(blocks.clone());
            return blocks.is_empty();
        }
        let is_own_write_back = |other: &Part| other.inode == part.inode && other.blocks.is_some();
        let is_own_write = |job: &Job| job.inode == part.inode && job.ordinal < part.ordinal;
        !earlier.iter().any(is_own_write_back)
            && !self.bypass.as_ref().is_some_and(|it| it.writes().any(is_own_write))
    }

    pub(super) fn flush_device(&mut self, host: &mut Host) {
        if let Some(bypass) = &mut self.bypass {
            bypass.unflushed = false;
        }
        self.syncs.is_flushing = true;
        host.io.flush(Purpose::SyncFlush);
    }
}
