//! When a freed block may be given to another file.
//!
//! Where data goes home outside the journal, ext4 holds a freed block until the transaction that
//! freed it has committed (`ext4_mb_clear_bb`). Otherwise a crash could bring the old file back
//! with the new file's data in it.

use std::collections::VecDeque;
use std::ops::Range;

use super::{FileSystem, Journaling};
use crate::trace::Command;

/// A thread that takes a block must wait for the thread that freed it. Each further thread holds
/// freed blocks for this many operations, so that such a wait is rare.
const HOLD_OPS_PER_THREAD: u64 = 32;

pub struct Held {
    /// Runs with the operation that freed each, oldest first. The second queue awaits a commit.
    queues: [VecDeque<(u64, Range<u64>)>; 2],
    hold_ops: u64,
    /// Every operation up to this one is sure to be in a commit.
    committed_op: u64,
}

impl Held {
    pub fn new(threads: u32) -> Self {
        let hold_ops = HOLD_OPS_PER_THREAD * u64::from(threads.saturating_sub(1));
        Self { queues: Default::default(), hold_ops, committed_op: 0 }
    }

    pub fn note_commit_of(&mut self, op_number: u64) {
        self.committed_op = self.committed_op.max(op_number);
    }
}

impl FileSystem {
    /// With `was_on_disk`, metadata has pointed to the run.
    pub(super) fn free(&mut self, run: Range<u64>, was_on_disk: bool) {
        let Some(journaling) = self.journaling() else { return self.free_space.give_back(run) };
        self.push_blocks(self.request(Command::Forget { was_on_disk }, None), run.clone());
        let awaits_commit = was_on_disk && journaling == Journaling::Metadata;
        self.held.queues[usize::from(awaits_commit)].push_back((self.op_number, run));
    }

    /// Called before the operation at `time_ns`.
    pub(super) fn release_held_blocks(&mut self, time_ns: u64) {
        let Some(mount) = self.mount else { return };
        let held = &mut self.held;
        if mount.commit_interval_ns.is_some_and(|ns| time_ns / ns > self.time_ns / ns) {
            held.note_commit_of(self.op_number - 1);
        }
        let old_op = self.op_number.saturating_sub(held.hold_ops + 1);
        for (queue, last_op) in held.queues.iter_mut().zip([old_op, old_op.min(held.committed_op)])
        {
            while let Some((_, run)) = queue.pop_front_if(|(op, _)| *op <= last_op) {
                self.free_space.give_back(run);
            }
        }
    }
}
