//! Dirty blocks on their way home: for an eviction, for a sync, or because they are old.

use std::ops::Range;

use super::Journal;
use crate::scheme::cache::Slot;
use crate::scheme::gate::Admission;
use crate::scheme::{DataMode, Host, Io, Purpose};

impl Journal {
    pub(super) fn is_dirty(&self, slot: Slot) -> bool {
        self.committed.contains(slot) || self.unlogged.contains(slot)
    }

    /// Sends the oldest dirty blocks home with the victim.
    pub(super) fn write_behind(&mut self, host: &mut Host, victim: Slot) {
        let batch = self.table.leaving_with(victim).filter_map(|slot| {
            let is_dirty = self.committed.contains(slot) || self.unlogged.contains(slot);
            let is_new =
                is_dirty && !std::mem::replace(&mut self.slots[slot as usize].evicting, true);
            is_new.then(|| (self.table.block(slot), slot))
        });
        self.home.queue(Purpose::Writeback, batch);
        self.pump(host);
    }

    /// A logged block goes once it is committed. With no wait, one that is not is left alone.
    /// Returns whether a commit must start for that.
    pub(super) fn request_home(
        &mut self,
        host: &mut Host,
        blocks: Range<u64>,
        waits: bool,
    ) -> bool {
        let (mut slots, mut needs_commit) = (self.table.find_all(&blocks), false);
        slots.retain(|&slot| {
            let is_uncommitted =
                self.running.contains(slot) || self.slots[slot as usize].committing;
            if self.unlogged.contains(slot) || waits && (is_uncommitted || self.is_dirty(slot)) {
                self.requested.insert(slot);
            }
            needs_commit |= waits && self.running.contains(slot);
            self.is_dirty(slot)
        });
        let purpose = if waits { Purpose::Writeback } else { Purpose::Checkpoint };
        self.home.queue(purpose, slots.into_iter().map(|slot| (self.table.block(slot), slot)));
        self.pump(host);
        needs_commit
    }

    pub(super) fn write_back_all(&mut self, host: &mut Host) {
        let dirty = self.committed.iter().chain(self.unlogged.iter());
        self.home.queue(Purpose::Checkpoint, dirty.map(|slot| (self.table.block(slot), slot)));
        self.pump(host);
    }

    pub(super) fn pump(&mut self, host: &mut Host) {
        self.home.gather(&mut host.io, &self.committed, &self.table);
        self.home.pump(&mut host.io, &self.table, |block, slot| {
            let state = &mut self.slots[slot as usize];
            state.evicting = false;
            let goes = (self.committed.contains(slot) || self.unlogged.contains(slot))
                && self.table.block(slot) == block
                && !(state.in_flight || state.committing || self.running.contains(slot));
            state.in_flight |= goes;
            goes
        });
    }

    pub(super) fn reached_home(&mut self, io: &Io) {
        if io.purpose == Purpose::Discard {
            self.holes.remove(&io.blocks());
            self.unflushed_data |= self.mode != Some(DataMode::Journal);
        }
        for slot in self.home.done(io) {
            let state = std::mem::take(&mut self.slots[slot as usize]);
            self.commit.owed_blocks -= usize::from(state.owed);
            self.unflushed_data |= self.unlogged.remove(slot);
            self.requested.remove(slot);
            if self.committed.remove(slot) {
                *self.live_blocks(self.table.transaction(slot)) -= 1;
            }
        }
    }

    /// Leaves the blocks to the device alone: at home, out of the cache, and out of the log.
    pub(super) fn give_up(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission {
        let cached = self.table.find_all(&blocks);
        let is_in_log = self.logged_blocks.range(blocks.clone()).next().is_some();
        if cached.iter().any(|slot| self.running.contains(*slot)) || is_in_log && self.is_running()
        {
            return Admission::CommitFirst;
        }
        if is_in_log {
            self.start_checkpoint(host, u64::MAX);
            return Admission::Wait;
        }
        if cached.iter().any(|slot| self.is_dirty(*slot) || self.is_busy(*slot)) {
            self.request_home(host, blocks, true);
            return Admission::Wait;
        }
        for slot in cached {
            self.drop_slot(slot);
        }
        Admission::Granted
    }
}
