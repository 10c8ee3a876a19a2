//! Freeing cells in the background. A batch of blocks goes home, the device is flushed,
//! and only then are their cells free.

use super::Hybrid;
use crate::scheme::cache::SlotSet;
use crate::scheme::{Host, Purpose};

/// So that no step is long.
const MOST_BATCH_BLOCKS: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    Writing,
    Flushing { number: u64 },
}

pub struct Cleaning {
    phase: Phase,
    /// Those of the batch that are not yet at home.
    pub slots: SlotSet,
}

impl Cleaning {
    pub fn new(slots: u32) -> Self {
        Self { phase: Phase::Idle, slots: SlotSet::new(slots) }
    }
}

impl Hybrid {
    pub(super) fn advance_cleaning(&mut self, host: &mut Host) {
        match self.cleaning.phase {
            Phase::Writing if self.cleaning.slots.is_empty() => {
                self.cleaning.phase = Phase::Flushing { number: self.flushes.request(host) };
            }
            Phase::Flushing { number } if number <= self.flushes.finished => {
                self.cleaning.phase = Phase::Idle;
                host.counters.checkpoints += 1;
            }
            _ => {}
        }
        self.make_room(host, self.reserve_cells);
    }

    /// Starts to clean if fewer than `cells` are free. Returns whether cleaning is under way.
    pub(super) fn make_room(&mut self, host: &mut Host, cells: usize) -> bool {
        if let Some(lacking @ 1..) = cells.checked_sub(self.cells.free_count()) {
            host.has_filled = true;
            self.start_cleaning(host, lacking + self.reserve_cells, MOST_BATCH_BLOCKS);
        }
        self.cleaning.phase != Phase::Idle
    }

    pub(super) fn start_cleaning(&mut self, host: &mut Host, cells: usize, most_blocks: usize) {
        if self.cleaning.phase != Phase::Idle {
            return;
        }
        let (mut batch, mut found_cells) = (Vec::new(), 0);
        for (block, held_cells) in self.cells.held.in_order_of_leaving() {
            if found_cells >= cells || batch.len() == most_blocks {
                break;
            }
            // A block that is not dirty is at home, and lacks only the flush.
            let slot = self.table.find(block).filter(|slot| self.dirty.contains(*slot));
            if !slot.is_some_and(|slot| self.is_uncommitted(slot)) {
                found_cells += held_cells;
                batch.extend(slot);
            }
        }
        if found_cells == 0 {
            return;
        }
        batch.iter().for_each(|slot| self.cleaning.slots.insert(*slot));
        self.send_home(host, Purpose::Writeback, batch);
        self.cleaning.phase = match self.cleaning.slots.is_empty() {
            true => Phase::Flushing { number: self.flushes.request(host) },
            false => Phase::Writing,
        };
    }
}
