//! What holds between any two steps of a journal. A crash test checks it after every step.

use super::Journal;
use crate::base::error::Result;
use crate::scheme::{ensure, ensure_of_slot};

impl Journal {
    pub(super) fn check_slots(&self) -> Result<()> {
        self.table.check_invariants(0)?;
        let mut live_blocks = vec![0; self.logged.len()];
        let mut count_live = |transaction: u64| {
            let index = transaction.checked_sub(self.log.tail.transaction);
            let count = index.and_then(|index| live_blocks.get_mut(index as usize));
            ensure(
                count.map(|it| *it += 1).is_some(),
                "the log has lost a block that is not at home",
            )
        };
        for (slot, state) in (0..).zip(&self.slots) {
            let (is_running, is_unlogged) =
                (self.running.contains(slot), self.unlogged.contains(slot));
            let is_changed = is_running || state.committing || self.is_dirty(slot);
            ensure_of_slot(
                !is_changed || self.table.is_listed(slot),
                slot,
                "is changed, but unlisted",
            )?;
            ensure_of_slot(!(is_running && is_unlogged), slot, "is both running and unlogged")?;
            ensure_of_slot(
                !state.owed || is_unlogged,
                slot,
                "holds up a commit, but is not dirty",
            )?;
            ensure_of_slot(
                is_changed || !self.requested.contains(slot),
                slot,
                "is awaited, but clean",
            )?;
            if self.committed.contains(slot) {
                count_live(self.table.transaction(slot))?;
            }
        }
        for transaction in self.running_discards.dropped.iter().chain(&self.commit.discards.dropped)
        {
            count_live(*transaction)?;
        }
        let is_counted = self.logged.iter().map(|it| it.live_blocks).eq(live_blocks);
        ensure(is_counted, "a transaction in the log has a wrong count of live blocks")?;
        let owed_blocks = self.slots.iter().filter(|it| it.owed).count();
        ensure(
            owed_blocks == self.commit.owed_blocks,
            "the commit has a wrong count of owed blocks",
        )?;
        ensure(
            self.running.len() as u64 <= self.transaction_limit,
            "the transaction is too large",
        )?;
        ensure(self.log.used_blocks() <= self.log.ring_blocks, "the log has run over its own tail")
    }
}
