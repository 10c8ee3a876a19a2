//! `ubj-hybrid`: every cached block is in DRAM, and only the sectors that must be durable are also
//! in persistent memory. There is no journal on the device.
//!
//! A changed sector is *saved* once persistent memory or the device has it. A commit saves the
//! changed metadata, and a sync saves its own file's data. All other data goes home as in ext4.

mod cells;
mod cleaning;
mod commit;
mod flushes;
mod held;
mod recovery;
mod write_back;

use std::ops::Range;

use cells::{Cells, reserve_cells};
use cleaning::Cleaning;
use commit::{Commit, Deaths};
use flushes::Flushes;
use foldhash::HashMap;
use held::CELLS_PER_BLOCK;

use super::cache::{
    self, Hold, Holes, HomeWriter, Slot, SlotCache, SlotSet, SlotTable, Source, VOLATILE,
};
use super::design::{Code, DataOrder, Sizes};
use super::gate::{self, Admission, Cause, Store, SyncNeed, Ticket};
use super::{Host, Io, Job, Mechanism, Purpose, Settings, Timer, TracePrefix};
use super::{ensure, ensure_of_slot};
use crate::base::error::Result;
use crate::base::units::BLOCK_LEN;

pub const CODE: Code = Code {
    has_cache: true,
    follows_ext4: true,
    freezes: false,
    is_added: false,
    mechanisms: |_| {
        use Mechanism::*;
        let mut all = cache::MECHANISMS.to_vec();
        all.extend([Checkpoint, SplitWrite, DirectTransfer, DataLoggedAgain, SyncToDevice]);
        all.extend([SmallSync, SyncDuringCommit, SavedBlockDied, H1, H2, H3, H4]);
        all
    },
    sizes: |settings| Sizes {
        ram_bytes: settings.slots() as usize * BLOCK_LEN,
        pmem_bytes: settings.scm_blocks as usize * BLOCK_LEN,
        transaction_blocks: (reserve_cells(settings) / CELLS_PER_BLOCK)
            .min(settings.slots() as usize / 2) as u64,
        held_blocks: settings.slots().into(),
    },
    create: |settings, host| {
        let mut cells = Cells::new(settings);
        cells.format(host)?;
        Ok(gate::around(Hybrid::over(cells, settings), settings))
    },
    recover: |settings, host, await_io| {
        Ok(gate::reopened(Hybrid::recover(settings, host, await_io)?, settings))
    },
};

#[derive(Clone, Copy, Default)]
struct SlotState {
    /// A bit for each sector that has changed and is not saved.
    unsaved: u8,
    /// The device is reading it, so it may not change.
    in_flight: bool,
    /// Queued to go home so that it can be evicted.
    evicting: bool,
}

pub struct Hybrid {
    table: SlotTable,
    slots: Vec<SlotState>,
    /// The device does not have their contents.
    dirty: SlotSet,
    /// They have unsaved sectors, and are in no transaction.
    exposed: SlotSet,
    /// Exposed, and asked to go home. The next commit must wait for them.
    requested: SlotSet,
    /// The commit in progress waits for them.
    owed: SlotSet,
    running: SlotSet,
    /// The cells that the running transaction needs. That many are always free.
    running_cells: usize,
    /// They are part of the commit in progress, and may not go home before it ends.
    committing: SlotSet,
    deaths: Deaths,
    commit: Option<Commit>,
    started_commits: Ticket,
    /// By inode: how many cells the sync in progress has asked for.
    syncing: HashMap<u32, usize>,
    cells: Cells,
    reserve_cells: usize,
    transaction_limit: u64,
    data_order: DataOrder,
    cleaning: Cleaning,
    holes: Holes,
    home: HomeWriter,
    flushes: Flushes,
}

impl Hybrid {
    fn over(cells: Cells, settings: &Settings) -> Self {
        let slots = settings.slots();
        Self {
            table: SlotTable::new(slots, VOLATILE, settings.policies.replacement(slots)),
            slots: vec![SlotState::default(); slots as usize],
            dirty: SlotSet::new(slots),
            exposed: SlotSet::new(slots),
            requested: SlotSet::new(slots),
            owed: SlotSet::new(slots),
            running: SlotSet::new(slots),
            running_cells: 0,
            committing: SlotSet::new(slots),
            deaths: Deaths::default(),
            commit: None,
            started_commits: 0,
            syncing: HashMap::default(),
            cells,
            reserve_cells: reserve_cells(settings),
            transaction_limit: settings.transaction_blocks(),
            data_order: settings.data_order(),
            cleaning: Cleaning::new(slots),
            holes: Holes::default(),
            home: HomeWriter::new(VOLATILE),
            flushes: Flushes::default(),
        }
    }

    fn unsaved_cells(&self, slot: Slot) -> usize {
        self.slots[slot as usize].unsaved.count_ones() as usize
    }

    fn is_uncommitted(&self, slot: Slot) -> bool {
        self.running.contains(slot) || self.committing.contains(slot)
    }

    /// Data joins the transaction too if it must not reach home before a commit.
    #[inline]
    fn joins_transaction(&self, block: u64, slot: Option<Slot>, meta: bool) -> bool {
        meta || slot.is_some_and(|it| self.is_uncommitted(it)) || self.is_dying(block..block + 1)
    }

    fn is_busy(&self, slot: Slot) -> bool {
        self.table.is_filling(slot)
            || self.slots[slot as usize].in_flight
            || self.committing.contains(slot)
            || self.owed.contains(slot)
    }

    /// Returns false if one of them is busy.
    fn drop_slots(&mut self, blocks: &Range<u64>) -> bool {
        let cached = self.table.find_all(blocks);
        if cached.iter().any(|slot| self.is_busy(*slot)) {
            return false;
        }
        for slot in cached {
            if self.running.remove(slot) {
                self.running_cells -= self.unsaved_cells(slot);
            }
            self.slots[slot as usize] = SlotState::default();
            self.dirty.remove(slot);
            self.exposed.remove(slot);
            self.requested.remove(slot);
            self.cleaning.slots.remove(slot);
            self.table.forget(slot);
        }
        true
    }

    /// Whether the running transaction can grow by this much.
    fn admission_of(&self, blocks: usize, cells: usize) -> Admission {
        let (blocks, cells) = (self.running.len() + blocks, self.running_cells + cells);
        let has_free_cells = cells <= self.cells.free_count();
        if blocks > self.table.len() as usize / 2
            || cells > self.reserve_cells
            || !has_free_cells && self.has_transaction()
        {
            return Admission::CommitFirst;
        }
        // Fewer cells are free than the reserve, so cleaning has started.
        if has_free_cells { Admission::Granted } else { Admission::Wait }
    }
}

impl SlotCache for Hybrid {
    #[inline]
    fn table(&mut self) -> &mut SlotTable {
        &mut self.table
    }

    #[inline]
    fn hold(&self, slot: Slot) -> Hold {
        let state = self.slots[slot as usize];
        if self.is_uncommitted(slot) {
            Hold::Running
        } else if self.table.is_filling(slot) || state.in_flight || state.evicting {
            Hold::Busy
        } else if self.dirty.contains(slot) {
            Hold::Dirty
        } else {
            Hold::None
        }
    }

    fn clean(&mut self, host: &mut Host, victim: Option<Slot>) -> Result<bool> {
        if let Some(slot) = victim {
            self.write_behind(host, slot);
        }
        Ok(false)
    }

    /// A block leaves DRAM only when it is at home. So a miss never reads persistent memory.
    #[inline]
    fn source(&mut self, _: &mut Host, block: u64, _: Slot) -> Source {
        if self.holes.cover(block) { Source::Zeros } else { Source::Device }
    }

    #[inline]
    fn write(&mut self, host: &mut Host, job: &Job, slot: Slot) -> Result<bool> {
        let block = self.table.block(slot);
        let joins = self.joins_transaction(block, Some(slot), job.meta);
        if self.slots[slot as usize].in_flight || joins && self.owed.contains(slot) {
            return Ok(false);
        }
        host.copy_in(job, block, VOLATILE.of(slot));
        let counted_cells = if self.running.contains(slot) { self.unsaved_cells(slot) } else { 0 };
        self.slots[slot as usize].unsaved |= job.sectors_of(block);
        self.dirty.insert(slot);
        if joins {
            host.mechanisms.note_if(!job.meta, Mechanism::DataLoggedAgain);
            self.running_cells += self.unsaved_cells(slot) - counted_cells;
            self.running.insert(slot);
            self.exposed.remove(slot);
            self.requested.remove(slot);
        } else {
            self.exposed.insert(slot);
        }
        Ok(true)
    }
}

impl Store for Hybrid {
    #[inline]
    fn transaction_limit(&self) -> u64 {
        self.transaction_limit
    }

    #[inline]
    fn reserve(&mut self, blocks: u64) -> Admission {
        self.admission_of(blocks as usize, blocks as usize * CELLS_PER_BLOCK)
    }

    #[inline]
    fn admit(&mut self, _: &mut Host, blocks: Range<u64>, meta: bool) -> Admission {
        let (mut new_blocks, mut new_cells) = (0, 0);
        for block in blocks {
            match self.table.find(block) {
                Some(slot) if self.running.contains(slot) => {
                    new_cells += CELLS_PER_BLOCK - self.unsaved_cells(slot)
                }
                slot if self.joins_transaction(block, slot, meta) => {
                    (new_blocks, new_cells) = (new_blocks + 1, new_cells + CELLS_PER_BLOCK)
                }
                _ => {}
            }
        }
        self.admission_of(new_blocks, new_cells)
    }

    /// A discard is treated as data: it goes to the device at once, and the next commit waits for it.
    fn discard(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        if self.is_dying(blocks.clone()) {
            return Ok(self.await_commit());
        }
        if self.holes.len() >= Holes::LIMIT || !self.drop_slots(&blocks) {
            return Ok(Admission::Wait);
        }
        self.holes.add(blocks.clone());
        self.flushes.discarding.push((blocks.clone(), self.cells.last_version));
        self.home.queue_discard(blocks);
        self.advance(host).map(|()| Admission::Granted)
    }

    fn forget(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        if !self.drop_slots(&blocks) {
            return Ok(Admission::Wait);
        }
        self.flushes.forget(blocks.clone());
        self.note_death(host, blocks);
        Ok(Admission::Granted)
    }

    /// Only reads go round this cache, so the blocks' cells may stay.
    fn release(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission {
        let mut cached = self.table.find_all(&blocks);
        if cached.iter().any(|slot| self.is_uncommitted(*slot)) || self.is_dying(blocks.clone()) {
            return self.await_commit();
        }
        cached.retain(|slot| self.dirty.contains(*slot));
        if !cached.is_empty() {
            self.send_home(host, Purpose::Writeback, cached);
            return Admission::Wait;
        }
        if self.drop_slots(&blocks) { Admission::Granted } else { Admission::Wait }
    }

    fn write_back(&mut self, host: &mut Host, blocks: Range<u64>, _: bool) -> Result<Option<bool>> {
        self.flushes.owe(blocks.clone());
        self.request_home(host, Purpose::Checkpoint, self.table.find_all(&blocks));
        Ok(Some(false))
    }

    fn sync_blocks(&mut self, host: &mut Host, job: &Job) -> Result<Option<SyncNeed>> {
        self.save_data(host, job)
    }

    fn first_not_home(&self, mut blocks: Range<u64>) -> u64 {
        let is_awaited = |slot: Slot| self.requested.contains(slot) || self.owed.contains(slot);
        let end = blocks.end;
        blocks.find(|block| self.table.find(*block).is_some_and(is_awaited)).unwrap_or(end)
    }

    fn note_sync_part(&mut self, _: &mut Host, job: &Job) {
        if job.command.is_commit() {
            self.syncing.remove(&job.inode);
        }
    }

    fn commit(
        &mut self,
        host: &mut Host,
        mark: TracePrefix,
        cause: Cause,
    ) -> Result<Option<Ticket>> {
        self.start_commit(host, mark, cause)
    }

    #[inline]
    fn durable(&self) -> Ticket {
        self.started_commits - u64::from(self.commit.is_some())
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        match timer {
            Timer::WriteBack => {
                self.send_home(host, Purpose::Checkpoint, self.exposed.iter().collect())
            }
            Timer::Commit => self.flushes.settle(host),
            _ => {}
        }
        Ok(())
    }

    fn io_done(&mut self, _: &mut Host, io: &Io) -> Result<()> {
        if io.purpose == Purpose::CheckpointFlush {
            self.flushes.is_answered = true;
        } else {
            self.reached_home(io);
        }
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.flushes.free_cells(host, &mut self.cells)?;
        self.pump(host);
        self.advance_commit(host)?;
        self.advance_cleaning(host);
        self.flushes.advance(host);
        Ok(())
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        if self.commit.is_none() {
            self.start_cleaning(host, usize::MAX, usize::MAX);
        }
        Ok(self.commit.is_none() && self.cells.free_count() == self.cells.count())
    }

    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        self.table.check_invariants(0)?;
        for slot in 0..self.table.len() {
            let (is_running, is_exposed) =
                (self.running.contains(slot), self.exposed.contains(slot));
            ensure_of_slot(
                u8::from(self.unsaved_cells(slot) > 0)
                    == u8::from(is_running) + u8::from(is_exposed),
                slot,
                "must be either running or exposed exactly if it has unsaved sectors",
            )?;
            let is_awaited = self.requested.contains(slot) || self.owed.contains(slot);
            ensure_of_slot(!is_awaited || is_exposed, slot, "is awaited at home, but is saved")?;
            let must_be_dirty = is_exposed || self.is_uncommitted(slot);
            ensure_of_slot(
                !must_be_dirty || self.dirty.contains(slot),
                slot,
                "has changed, but is clean",
            )?;
        }
        for (block, _) in self.cells.held.in_order_of_leaving() {
            let is_dirty = self.table.find(block).is_some_and(|slot| self.dirty.contains(slot));
            ensure(
                is_dirty || self.flushes.will_free(block),
                "a block's cells would never be freed",
            )?;
        }
        let needed_cells: usize = self.running.iter().map(|slot| self.unsaved_cells(slot)).sum();
        ensure(
            needed_cells == self.running_cells,
            "the count of the transaction's cells is wrong",
        )?;
        ensure(needed_cells <= self.cells.free_count(), "the transaction has no room to commit")
    }
}
