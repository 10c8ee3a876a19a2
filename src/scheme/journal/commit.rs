//! A commit: data home and copies into the log together, one flush, then the commit record.

use super::{Discards, Journal, Logged, VOLATILE};
use crate::base::error::Result;
use crate::scheme::cache::Slot;
use crate::scheme::design::DataOrder;
use crate::scheme::gate::{Cause, Ticket};
use crate::scheme::{DataMode, Host, Io, Purpose, TracePrefix};

#[derive(Default)]
pub struct Progress {
    started: Ticket,
    pub finished: Ticket,
    /// Its writes are still out. After that it waits for the flush, then the commit record.
    writing: bool,
    carries_data: bool,
    has_transaction: bool,
    slots: Vec<Slot>,
    pub(super) discards: Discards,
    pub owed_blocks: usize,
}

impl Progress {
    pub fn is_idle(&self) -> bool {
        self.started == self.finished
    }
}

impl Journal {
    pub(super) fn start_commit(
        &mut self,
        host: &mut Host,
        mark: TracePrefix,
        cause: Cause,
    ) -> Result<Option<Ticket>> {
        let (carries_data, has_transaction) = (self.carries_data(cause), self.is_running());
        let has_data =
            !self.unlogged.is_empty() || self.unflushed_data || self.home.is_discarding();
        // With no journal to say that nothing changed, a file system passes every flush on.
        if !(has_transaction || carries_data && (has_data || self.mode.is_none())) {
            return Ok(Some(self.commit.started));
        }
        if !self.commit.is_idle() {
            return Ok(None);
        }
        let commit = &mut self.commit;
        commit.started += 1;
        (commit.writing, commit.carries_data, commit.has_transaction) = (
            true,
            carries_data
                || self.data_order == DataOrder::WrittenBack
                    && self.mode != Some(DataMode::Journal),
            has_transaction,
        );
        if has_transaction {
            self.log_running(host, mark);
        }
        if self.commit.carries_data {
            let candidates = if carries_data { &self.unlogged } else { &self.requested };
            let owed = candidates.iter().filter(|slot| self.unlogged.contains(*slot)).map(|slot| {
                self.slots[slot as usize].owed = true;
                self.commit.owed_blocks += 1;
                (self.table.block(slot), slot)
            });
            self.home.queue(Purpose::Writeback, owed);
            self.pump(host);
        }
        self.advance_commit(host)?;
        Ok(Some(self.commit.started))
    }

    /// Whether all dirty data goes home with the commit.
    fn carries_data(&self, cause: Cause) -> bool {
        self.mode != Some(DataMode::Journal)
            && (cause == Cause::Flush || self.data_order == DataOrder::All)
    }

    fn log_running(&mut self, host: &mut Host, mark: TracePrefix) {
        std::mem::swap(&mut self.commit.discards, &mut self.running_discards);
        (self.running_discards.has_deaths, self.joined_blocks) = (false, 0);
        while let Some(slot) = self.running.pop() {
            self.commit.slots.push(slot);
            let state = &mut self.slots[slot as usize];
            (state.committing, state.in_flight) = (true, self.log.is_on_device());
            if self.mode != Some(DataMode::Journal) {
                self.logged_blocks.insert(self.table.block(slot), self.log.head.transaction);
            }
        }
        self.table.unpark_all();
        self.log.append(host, &self.table, &self.commit.discards.ranges, &self.commit.slots, mark);
    }

    /// The next transaction may change a block as soon as its copy is in the log.
    pub(super) fn logged_copies(&mut self, io: &Io) {
        self.log.body_ops_in_flight -= 1;
        for slot in VOLATILE.slots_in(&io.op) {
            // The others are descriptors.
            if let Some(state) = self.slots.get_mut(slot as usize) {
                state.in_flight = false;
            }
        }
    }

    pub(super) fn advance_commit(&mut self, host: &mut Host) -> Result<()> {
        let commit = &mut self.commit;
        let awaits_data =
            commit.carries_data && (commit.owed_blocks > 0 || self.home.is_discarding());
        if !commit.writing || awaits_data || self.log.body_ops_in_flight > 0 {
            return Ok(());
        }
        commit.writing = false;
        let flushes_log = commit.has_transaction && self.log.is_on_device();
        if flushes_log || commit.carries_data && self.unflushed_data || self.mode.is_none() {
            self.unflushed_data = false;
            host.io.flush(Purpose::CommitFlush);
            return Ok(());
        }
        self.seal(host)
    }

    pub(super) fn seal(&mut self, host: &mut Host) -> Result<()> {
        if !self.commit.has_transaction || self.log.seal(host)? {
            self.finish_commit(host);
        }
        Ok(())
    }

    pub(super) fn finish_commit(&mut self, host: &mut Host) {
        self.commit.finished = self.commit.started;
        host.counters.commits += 1;
        if !self.commit.has_transaction {
            return;
        }
        let end = self.log.committed;
        self.logged.push_back(Logged { end, live_blocks: self.commit.slots.len() as u32 });
        let mut requested = Vec::new();
        while let Some(slot) = self.commit.slots.pop() {
            self.slots[slot as usize].committing = false;
            if self.committed.contains(slot) {
                *self.live_blocks(self.table.transaction(slot)) -= 1;
            }
            self.table.set_transaction(slot, end.transaction - 1);
            self.committed.insert(slot);
            if self.running.contains(slot) {
                self.requested.remove(slot);
            } else if self.requested.contains(slot) {
                requested.push((self.table.block(slot), slot));
            }
        }
        self.home.queue(Purpose::Writeback, requested);
        while let Some(older) = self.commit.discards.dropped.pop() {
            *self.live_blocks(older) -= 1;
        }
        self.commit.discards.ranges.drain(..).for_each(|blocks| self.home.queue_discard(blocks));
        self.pump(host);
        self.checkpoint_if_due(host);
    }
}
