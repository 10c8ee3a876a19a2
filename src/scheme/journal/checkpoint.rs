//! A checkpoint: each block's newest committed version goes home once, a flush follows, and only
//! then does the log's tail move.

use super::Journal;
use super::records::Cursor;
use crate::base::error::Result;
use crate::scheme::policy::CheckpointPolicy;
use crate::scheme::{Host, Purpose};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    Writing,
    /// Flushing, then recording this tail.
    MovingTail(Cursor),
}

pub struct Progress {
    /// The interval has passed since the last one started.
    pub wanted: bool,
    policy: Box<dyn CheckpointPolicy>,
    phase: Phase,
    /// The last one freed nothing. Another would do no better before the device has finished something.
    pub was_fruitless: bool,
}

impl Progress {
    pub fn new(policy: Box<dyn CheckpointPolicy>) -> Self {
        Self { wanted: false, policy, phase: Phase::Idle, was_fruitless: false }
    }
}

impl Journal {
    pub(super) fn checkpoint_if_due(&mut self, host: &mut Host) {
        // One that is due at the same moment as a commit takes that commit with it, as in UBJ.
        let is_full = self.checkpoint.policy.is_due(self.log.used_blocks(), self.log.ring_blocks);
        host.has_filled |= is_full && self.log.is_in_memory();
        if (is_full || self.checkpoint.wanted) && self.commit.is_idle() {
            self.start_checkpoint(host, u64::MAX);
        }
    }

    /// As jbd2 does, it takes only the oldest transactions. Blocks of the newer ones may yet die or be
    /// logged again. It frees a little more than it must, as each checkpoint walks the dirty blocks.
    pub(super) fn make_room_in_log(&mut self, host: &mut Host) {
        host.has_filled |= self.log.is_in_memory();
        if self.checkpoint.phase != Phase::Idle {
            return;
        }
        let wanted_blocks = self.log.largest_transaction_blocks() + self.log.ring_blocks / 32;
        let leaves_room = |end: &Cursor| {
            self.log.head.position - end.position + wanted_blocks <= self.log.ring_blocks
        };
        let last = self.logged.iter().map(|it| it.end).find(leaves_room);
        self.start_checkpoint(host, last.map_or(u64::MAX, |end| end.transaction - 1));
    }

    pub(super) fn start_checkpoint(&mut self, host: &mut Host, last_transaction: u64) {
        if self.checkpoint.phase != Phase::Idle
            || self.checkpoint.was_fruitless && host.io.outstanding() > 0
        {
            return;
        }
        self.checkpoint.wanted &= last_transaction != u64::MAX;
        self.checkpoint.phase = Phase::Writing;
        self.home.start_gathering(last_transaction);
        self.pump(host);
        self.advance_checkpoint(host);
    }

    pub(super) fn advance_checkpoint(&mut self, host: &mut Host) {
        if self.checkpoint.phase != Phase::Writing || self.home.is_checkpointing() {
            return;
        }
        // A block that was dirtied again holds the tail until its newer version commits.
        let finished = self.logged.iter().take_while(|transaction| transaction.live_blocks == 0);
        self.checkpoint.phase = finished.last().map_or(Phase::Idle, |newest| {
            host.io.flush(Purpose::CheckpointFlush);
            Phase::MovingTail(newest.end)
        });
        self.checkpoint.was_fruitless = self.checkpoint.phase == Phase::Idle;
    }

    fn new_tail(&self) -> Cursor {
        let Phase::MovingTail(tail) = self.checkpoint.phase else {
            unreachable!("no tail is moving")
        };
        tail
    }

    pub(super) fn move_tail(&mut self, host: &mut Host) -> Result<()> {
        if self.log.move_tail(host, self.new_tail())? {
            self.finish_checkpoint(host);
        }
        Ok(())
    }

    pub(super) fn finish_checkpoint(&mut self, host: &mut Host) {
        let tail = self.new_tail();
        self.logged.drain(..(tail.transaction - self.log.tail.transaction) as usize);
        self.logged_blocks.retain(|_, transaction| *transaction >= tail.transaction);
        self.logged_discards.retain(|(_, transaction)| *transaction >= tail.transaction);
        self.log.tail = tail;
        self.checkpoint.phase = Phase::Idle;
        host.counters.checkpoints += 1;
        self.checkpoint_if_due(host);
    }
}
