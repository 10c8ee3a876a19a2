//! The work that Linux does with the cache's lock held: commits, and the freeing of entries.

use std::ops::Range;

use super::{Errand, Writecache};
use crate::base::error::Result;
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN};
use crate::device::{DeviceOp, DriveRole, OpId};
use crate::scheme::cache::Slot;
use crate::scheme::{Host, Mechanism};
use crate::trace::Op;

/// Each starts when the operations of the one before it have completed.
pub enum Step {
    /// It stands for the steps of a commit, if there is anything to commit.
    Commit,
    AwaitWrites,
    AwaitReads,
    /// Only a cache on a drive has anything to do for this.
    WriteChangedMetadata,
    /// A fence, or a flush of the cache drive.
    MakeDurable,
    CountCommit,
    FreeReplaced,
    Free(Vec<Slot>),
    DiscardAtOrigin(Range<u64>),
    FlushOrigin,
    EndPartOf(OpId),
}

impl Step {
    pub fn frees(&self, entry: Slot) -> bool {
        matches!(self, Self::Free(entries) if entries.contains(&entry))
    }
}

impl Writecache {
    /// Returns whether the lock is free.
    pub(super) fn run_steps(&mut self, host: &mut Host) -> Result<bool> {
        while self.step_ops_in_flight == 0 {
            match self.steps.front() {
                None => return Ok(true),
                Some(Step::AwaitWrites) if self.writes_in_flight > 0 => break,
                Some(Step::AwaitReads) if self.reads_in_flight > 0 => break,
                Some(_) => {}
            }
            if let Some(step) = self.steps.pop_front() {
                self.run(host, step)?;
            }
        }
        Ok(false)
    }

    fn do_next<const N: usize>(&mut self, steps: [Step; N]) {
        steps.into_iter().rev().for_each(|step| self.steps.push_front(step));
    }

    fn send_step(&mut self, host: &mut Host, op: DeviceOp) {
        self.step_ops_in_flight += 1;
        self.send(host, op, Errand::Step, false);
    }

    fn run(&mut self, host: &mut Host, step: Step) -> Result<()> {
        use Step::*;
        match step {
            Commit => {
                let has_overwritten = std::mem::take(&mut self.has_overwritten);
                if std::mem::take(&mut self.uncommitted_blocks) > 0 {
                    self.do_next([
                        WriteChangedMetadata,
                        AwaitWrites,
                        MakeDurable,
                        CountCommit,
                        FreeReplaced,
                    ]);
                } else if has_overwritten {
                    self.do_next([AwaitWrites, MakeDurable]);
                }
            }
            AwaitWrites | AwaitReads => {}
            WriteChangedMetadata => {
                for write in self.records.take_writes_of_changes() {
                    self.send_step(host, write);
                }
            }
            MakeDurable if self.records.is_on_drive => {
                self.step_ops_in_flight += 1;
                self.send_flush(host, DriveRole::Cache, Errand::Step);
            }
            MakeDurable => self.records.fence(host)?,
            CountCommit => self.count_commit(host),
            FreeReplaced => {
                let mut entries = Vec::from_iter(std::iter::from_fn(|| self.replaced.pop()));
                // The others are freed when they have reached the origin.
                entries.retain(|entry| !self.write_back.has(*entry));
                if !entries.is_empty() {
                    self.do_next([AwaitReads, Free(entries)]);
                }
            }
            Free(entries) => self.free_entries(host, entries),
            DiscardAtOrigin(blocks) => {
                host.mechanisms.note(Mechanism::EntryDiscarded);
                let op = DeviceOp::new(Op::Discard, DriveRole::Target, blocks.start * BLOCK_BYTES);
                let len_bytes = (blocks.end - blocks.start) * BLOCK_BYTES;
                self.send_step(host, DeviceOp { len_bytes, ..op });
            }
            FlushOrigin => {
                self.step_ops_in_flight += 1;
                self.send_flush(host, DriveRole::Target, Errand::Step);
            }
            EndPartOf(id) => self.end_part(id),
        }
        Ok(())
    }

    fn count_commit(&mut self, host: &mut Host) {
        self.records.count_commit(host);
        host.counters.commits += u64::from(self.is_only_cache);
        if self.records.is_on_drive {
            let write = self.records.transfer(Op::Write, 0, BLOCK_LEN);
            self.send_step(host, DeviceOp { fua: true, ..write });
        } else {
            self.do_next([Step::MakeDurable]);
        }
    }

    /// The lock stays held until this is durable. A freed entry could otherwise come back after a
    /// crash, with the data of another block.
    fn free_entries(&mut self, host: &mut Host, entries: Vec<Slot>) {
        for entry in entries {
            if self.table.is_listed(entry) {
                self.table.unlist(entry);
            }
            self.write_back.forget(entry, self.table.block(entry));
            self.replaced.remove(entry);
            self.records.erase(host, entry);
            self.free.insert(entry);
        }
        while let Some(id) = self.blocked.pop_back() {
            self.waiting.push_front(id);
        }
        self.do_next([Step::WriteChangedMetadata, Step::MakeDurable]);
    }
}
