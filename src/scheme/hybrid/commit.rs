//! Saving changes: the data of one file for its sync, and all metadata for a commit.
//!
//! As in ext4, a commit waits until the data that was sent home before it is durable. So committed
//! metadata never points to data that was lost. A sync of data alone does not wait for that commit.

use std::ops::Range;

use super::Hybrid;
use super::cells::Batch;
use super::held::{CELLS_PER_BLOCK, Cell};
use crate::base::error::Result;
use crate::base::range_map::RangeSet;
use crate::scheme::cache::{Slot, VOLATILE};
use crate::scheme::design::DataOrder;
use crate::scheme::gate::{Admission, Cause, SyncNeed, Ticket};
use crate::scheme::{Host, Job, Mechanism, Purpose, TracePrefix};

/// One sync may take this share of the cells.
const LARGEST_SYNC_DIVISOR: usize = 4;

/// The blocks that died in one transaction. Their cells must stay until it has committed.
#[derive(Default)]
pub struct Deaths {
    has_any: bool,
    cells: Vec<Cell>,
    /// Ranges with such cells.
    blocks: RangeSet,
}

pub struct Commit {
    batch: Batch,
    mark: TracePrefix,
    deaths: Deaths,
    /// `None` while it waits for writes.
    awaited_flush: Option<u64>,
}

/// Where the data of a sync is saved.
#[derive(PartialEq)]
enum Way {
    InCells,
    AtHome,
    Wait,
}

impl Hybrid {
    pub(super) fn has_transaction(&self) -> bool {
        !self.running.is_empty() || self.deaths.has_any
    }

    /// For a request that needs every earlier change to be committed.
    pub(super) fn await_commit(&self) -> Admission {
        if self.has_transaction() { Admission::CommitFirst } else { Admission::Wait }
    }

    /// Whether some of the blocks have died, and their cells still count.
    #[inline]
    pub(super) fn is_dying(&self, blocks: Range<u64>) -> bool {
        let has_them = |deaths: &Deaths| {
            !deaths.cells.is_empty() && deaths.blocks.within(blocks.clone()).next().is_some()
        };
        has_them(&self.deaths) || self.commit.as_ref().is_some_and(|it| has_them(&it.deaths))
    }

    pub(super) fn note_death(&mut self, host: &mut Host, blocks: Range<u64>) {
        self.deaths.has_any = true;
        if self.cells.held.has_any_of(blocks.clone()) {
            host.mechanisms.note(Mechanism::SavedBlockDied);
            self.cells.held.take(blocks.clone(), u64::MAX, &mut self.deaths.cells);
            self.deaths.blocks.set(blocks, ());
        }
    }

    fn largest_sync_cells(&self) -> usize {
        self.cells.count() / LARGEST_SYNC_DIVISOR
    }

    /// `cells` are needed now, and `cells_of_sync` with those that the same sync has already asked for.
    /// A large sync goes home, as it would only push out what gains more from staying.
    fn way_to_save(&mut self, host: &mut Host, cells: usize, cells_of_sync: usize) -> Way {
        let needed_cells = self.running_cells + cells;
        if cells_of_sync <= self.largest_sync_cells() {
            if needed_cells <= self.cells.free_count() {
                return Way::InCells;
            }
            if self.make_room(host, needed_cells) {
                return Way::Wait;
            }
        }
        host.mechanisms.note(Mechanism::SyncToDevice);
        Way::AtHome
    }

    fn store(&mut self, host: &mut Host, batch: &mut Batch, slot: Slot) {
        let sectors = std::mem::take(&mut self.slots[slot as usize].unsaved);
        self.cells.store(host, batch, self.table.block(slot), sectors, VOLATILE.of(slot));
    }

    /// Publishes the unsaved sectors of exposed slots, apart from any transaction.
    fn save_in_cells(&mut self, host: &mut Host, slots: Vec<Slot>) -> Result<()> {
        host.mechanisms.note_if(self.commit.is_some(), Mechanism::SyncDuringCommit);
        let mut batch = self.cells.begin();
        for slot in slots {
            host.mechanisms
                .note_if(self.unsaved_cells(slot) < CELLS_PER_BLOCK, Mechanism::SmallSync);
            self.store(host, &mut batch, slot);
            self.exposed.remove(slot);
            self.requested.remove(slot);
            self.owed.remove(slot);
        }
        self.cells.publish(host, batch, Vec::new())?;
        self.advance_cleaning(host);
        Ok(())
    }

    /// `None` means wait.
    pub(super) fn save_data(&mut self, host: &mut Host, job: &Job) -> Result<Option<SyncNeed>> {
        let mut slots = self.table.find_all(&job.blocks());
        let mut needs_commit = self.flushes.owe(job.blocks())
            || self.home.is_discarding()
            || slots.iter().any(|slot| self.is_uncommitted(*slot));
        slots.retain(|slot| self.exposed.contains(*slot));
        if !slots.is_empty() {
            let cells: usize = slots.iter().map(|slot| self.unsaved_cells(*slot)).sum();
            let cells_of_sync = cells + self.syncing.get(&job.inode).unwrap_or(&0);
            match self.way_to_save(host, cells, cells_of_sync) {
                Way::Wait => return Ok(None),
                Way::InCells => self.save_in_cells(host, slots)?,
                Way::AtHome => {
                    self.request_home(host, Purpose::Writeback, slots);
                    needs_commit = true;
                }
            }
            self.syncing.insert(job.inode, cells_of_sync);
        }
        Ok(Some(if needs_commit { SyncNeed::CommitAtEnd } else { SyncNeed::Nothing }))
    }

    /// For a flush of everything. Returns false if it must wait for room.
    fn save_all_data(&mut self, host: &mut Host) -> Result<bool> {
        let slots = Vec::from_iter(self.exposed.iter().take(self.largest_sync_cells() + 1));
        let cells = slots.iter().map(|slot| self.unsaved_cells(*slot)).sum();
        let way = self.way_to_save(host, cells, cells);
        if way == Way::InCells {
            self.save_in_cells(host, slots)?;
        }
        Ok(way != Way::Wait)
    }

    pub(super) fn start_commit(
        &mut self,
        host: &mut Host,
        mark: TracePrefix,
        cause: Cause,
    ) -> Result<Option<Ticket>> {
        let takes_all_data = cause == Cause::Flush || self.data_order == DataOrder::All;
        if takes_all_data {
            self.flushes.owe(0..u64::MAX);
        }
        let data = if takes_all_data { &self.exposed } else { &self.requested };
        let has_data = !data.is_empty() || self.flushes.is_owed() || self.home.is_discarding();
        if !self.has_transaction() && !has_data {
            return Ok(Some(self.started_commits));
        }
        if self.commit.is_some()
            || cause == Cause::Flush && !self.exposed.is_empty() && !self.save_all_data(host)?
        {
            return Ok(None);
        }
        let data = if takes_all_data { &self.exposed } else { &self.requested };
        let owed = Vec::from_iter(data.iter());
        for slot in &owed {
            self.requested.remove(*slot);
            self.owed.insert(*slot);
        }
        let mut batch = self.cells.begin_commit();
        while let Some(slot) = self.running.pop() {
            self.store(host, &mut batch, slot);
            self.committing.insert(slot);
        }
        let deaths = std::mem::take(&mut self.deaths);
        self.commit = Some(Commit { batch, mark, deaths, awaited_flush: None });
        (self.running_cells, self.started_commits) = (0, self.started_commits + 1);
        self.send_home(host, Purpose::Writeback, owed);
        self.advance_commit(host)?;
        self.advance_cleaning(host);
        Ok(Some(self.started_commits))
    }

    pub(super) fn advance_commit(&mut self, host: &mut Host) -> Result<()> {
        let Some(commit) = &mut self.commit else { return Ok(()) };
        if commit.awaited_flush.is_none() && self.owed.is_empty() && !self.home.is_discarding() {
            commit.awaited_flush = Some(self.flushes.request_owed(host));
        }
        let is_ready =
            |it: &mut Commit| it.awaited_flush.is_some_and(|it| it <= self.flushes.finished);
        let Some(commit) = self.commit.take_if(is_ready) else { return Ok(()) };
        (self.cells.mark, self.cells.commits) = (commit.mark, self.cells.commits + 1);
        self.cells.publish(host, commit.batch, commit.deaths.cells)?;
        while self.committing.pop().is_some() {}
        self.table.unpark_all();
        host.counters.commits += 1;
        Ok(())
    }
}
