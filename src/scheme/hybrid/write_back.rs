//! Dirty blocks on their way home. They always go from DRAM.

use super::Hybrid;
use crate::scheme::cache::Slot;
use crate::scheme::{Host, Io, Purpose};

impl Hybrid {
    pub(super) fn send_home(&mut self, host: &mut Host, purpose: Purpose, slots: Vec<Slot>) {
        self.home.queue(purpose, slots.into_iter().map(|slot| (self.table.block(slot), slot)));
        self.pump(host);
    }

    /// Sends those that are exposed, and makes the next commit wait for them.
    pub(super) fn request_home(&mut self, host: &mut Host, purpose: Purpose, mut slots: Vec<Slot>) {
        slots.retain(|slot| self.exposed.contains(*slot));
        slots.iter().for_each(|slot| self.requested.insert(*slot));
        self.send_home(host, purpose, slots);
    }

    /// Sends the oldest dirty blocks home with the victim, as the model of ext4 does.
    pub(super) fn write_behind(&mut self, host: &mut Host, victim: Slot) {
        let is_new = |slot: &Slot| {
            self.dirty.contains(*slot)
                && !std::mem::replace(&mut self.slots[*slot as usize].evicting, true)
        };
        let batch = self.table.leaving_with(victim).filter(is_new).collect();
        self.send_home(host, Purpose::Writeback, batch);
    }

    pub(super) fn pump(&mut self, host: &mut Host) {
        self.home.pump(&mut host.io, &self.table, |block, slot| {
            let state = &mut self.slots[slot as usize];
            state.evicting = false;
            let is_uncommitted = self.running.contains(slot) || self.committing.contains(slot);
            if is_uncommitted {
                self.cleaning.slots.remove(slot);
            }
            let goes = self.dirty.contains(slot)
                && self.table.block(slot) == block
                && !(state.in_flight || is_uncommitted);
            state.in_flight |= goes;
            goes
        });
    }

    pub(super) fn reached_home(&mut self, io: &Io) {
        if io.purpose == Purpose::Discard {
            self.holes.remove(&io.blocks());
            self.flushes.note_discarded(io.blocks());
        }
        let arrivals = &mut self.flushes.next;
        for (slot, block) in self.home.done(io).zip(io.blocks()) {
            self.slots[slot as usize] = Default::default();
            self.dirty.remove(slot);
            self.cleaning.slots.remove(slot);
            if self.exposed.remove(slot) {
                arrivals.only_at_home.set(block..block + 1, ());
            }
            arrivals.is_owed |= self.requested.remove(slot) | self.owed.remove(slot);
            if self.cells.held.has_any_of(block..block + 1) {
                arrivals.with_cells.push_back((block..block + 1, self.cells.last_version));
            }
        }
    }
}
