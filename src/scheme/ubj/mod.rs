//! UBJ: one persistent cache in which a commit freezes blocks where they lie.
//!
//! In the paper's terms a slot is frozen if it is in `frozen`, normal and dirty if in `running`,
//! and otherwise normal and clean. It is up to date if the table lists it.

mod checkpoint;
mod commit;
mod invariants;
mod layout;
mod plus;
mod recovery;
mod twins;

use std::collections::VecDeque;
use std::ops::Range;

use layout::Layout;
use layout::{Descriptor, State};
use plus::Plus;
use twins::{Sectors, Twins};

use super::cache::{
    self, Hold, Holes, HomeWriter, Slot, SlotCache, SlotSet, SlotTable, Source, take_slot,
};
use super::design::{Code, Sizes};
use super::gate::{self, Admission, Cause, Store, Ticket};
use super::policy::CheckpointPolicy;
use super::{Host, Io, Job, Mechanism, Settings, Timer, TracePrefix};
use crate::base::error::Result;
use crate::base::range_map::RangeSet;
use crate::base::units::{SECTOR_LEN, SECTORS_PER_BLOCK};
use crate::pmem::Root;

pub const CODE: Code = Code {
    has_cache: true,
    follows_ext4: false,
    freezes: true,
    is_added: false,
    mechanisms: |_| {
        // In `ubj-plus` a tombstone nearly always ends such descriptors first.
        let without_tombstones = [Mechanism::U4, Mechanism::U5];
        [&cache::MECHANISMS[..], MECHANISMS, &without_tombstones].concat()
    },
    sizes: |settings| Sizes {
        ram_bytes: 0,
        pmem_bytes: Layout::new(settings).end - settings.pool_offset,
        // The running transaction's blocks cannot be evicted.
        transaction_blocks: (settings.slots() / 2).into(),
        held_blocks: settings.slots().into(),
    },
    create: |settings, host| Ok(gate::around(Ubj::empty(settings, None).format(host)?, settings)),
    recover: |settings, host, _| {
        Ok(gate::reopened(Ubj::empty(settings, None).recover(host)?, settings))
    },
};

pub const PLUS_CODE: Code = Code {
    mechanisms: |_| [&cache::MECHANISMS[..], MECHANISMS, plus::MECHANISMS].concat(),
    create: |settings, host| {
        Ok(gate::around(Ubj::empty(settings, Some(Plus::new(settings))).format(host)?, settings))
    },
    recover: |settings, host, _| {
        Ok(gate::reopened(Ubj::empty(settings, Some(Plus::new(settings))).recover(host)?, settings))
    },
    ..CODE
};

const MECHANISMS: &[Mechanism] = &[
    Mechanism::Checkpoint,
    Mechanism::SplitWrite,
    Mechanism::DirectTransfer,
    Mechanism::CopyOnWrite,
    Mechanism::CommitDuringCheckpoint,
    Mechanism::FrozenBlockDropped,
    Mechanism::DiscardsFull,
    Mechanism::U1,
    Mechanism::U2,
    Mechanism::U3,
    Mechanism::U6,
    Mechanism::U8,
    Mechanism::U9,
    Mechanism::U10,
];

pub struct Ubj {
    layout: Layout,
    root: Root,
    state: State,
    table: SlotTable,
    running: SlotSet,
    /// Running slots with ordinary stores, which the commit must flush.
    unflushed: SlotSet,
    /// A checkpoint is sending these to the device.
    writing: SlotSet,
    frozen: SlotSet,
    /// Frozen slots that the running transaction has made out of date.
    outdated: SlotSet,
    running_discards: Vec<Range<u64>>,
    /// Committed and not checkpointed, oldest first.
    frozen_discards: VecDeque<Descriptor>,
    holes: Holes,
    home: HomeWriter,
    checkpoint: checkpoint::Progress,
    checkpoint_policy: Box<dyn CheckpointPolicy>,
    /// Blocks have died in the running transaction.
    has_deaths: bool,
    /// Of the running transaction's first block, if that was written whole.
    first_block_hash: u64,
    /// Dead blocks whose old version a checkpoint may still be writing. A miss on one reads zeros.
    dying: RangeSet,
    /// By place, the tombstone in its descriptor's line. It is empty for `ubj` if no block can die.
    tombstones: Vec<u64>,
    transaction_limit: u64,
    /// For the paper's UBJ, every part of it is off.
    plus: Plus,
    twins: Twins,
    /// By running slot, with twins: the sectors that have been written, and those that need a flush.
    changes: Vec<[Sectors; 2]>,
}

impl Ubj {
    fn empty(settings: &Settings, plus: Option<Plus>) -> Self {
        let (is_plus, plus) = (plus.is_some(), plus.unwrap_or_default());
        let layout = Layout::new(settings);
        let slots = layout.slots;
        Self {
            layout,
            root: Root::new(layout.root_offset, settings.run_id),
            state: State::default(),
            table: SlotTable::new(slots, layout.frames, settings.policies.replacement(slots)),
            running: SlotSet::new(slots),
            unflushed: SlotSet::new(slots),
            writing: SlotSet::new(slots),
            frozen: SlotSet::new(slots),
            outdated: SlotSet::new(slots),
            running_discards: Vec::new(),
            frozen_discards: VecDeque::new(),
            holes: Holes::default(),
            home: HomeWriter::new(layout.frames),
            checkpoint: checkpoint::Progress::default(),
            transaction_limit: settings.transaction_blocks(),
            checkpoint_policy: settings.policies.checkpoint(settings.checkpoint_share),
            has_deaths: false,
            first_block_hash: 0,
            dying: RangeSet::default(),
            tombstones: vec![
                0;
                if settings.can_forget_blocks() || is_plus {
                    (slots + layout.discard_places) as usize
                } else {
                    0
                }
            ],
            twins: Twins::new(slots, plus.twin_slots),
            changes: vec![[0; 2]; if plus.twin_slots > 0 { slots as usize } else { 0 }],
            plus,
        }
    }

    fn format(mut self, host: &mut Host) -> Result<Self> {
        self.publish(host).map(|()| self)
    }

    #[inline]
    fn publish(&mut self, host: &mut Host) -> Result<()> {
        host.frozen_blocks = self.frozen.len() as u32;
        self.root.publish(&mut host.memory.pmem, self.state.into())
    }

    #[inline]
    fn descriptor(&self, slot: Slot) -> Descriptor {
        let block = self.table.block(slot);
        Descriptor {
            place: slot,
            blocks: block..block + 1,
            transaction: self.table.transaction(slot),
        }
    }

    /// The frozen slot keeps the committed version until a newer one is committed or it is home.
    #[inline]
    fn outdate(&mut self, slot: Slot) {
        self.table.unlist(slot);
        self.outdated.insert(slot);
        self.release_twin(slot);
    }

    #[inline]
    fn release_twin(&mut self, owner: Slot) {
        if let Some(twin) = self.twins.take(owner) {
            self.table.release(twin.slot);
        }
    }

    /// Gives the block of a frozen slot a new one. `written` is what the write will cover. `None` means wait.
    #[inline]
    fn copy_on_write(
        &mut self,
        host: &mut Host,
        slot: Slot,
        written: Sectors,
    ) -> Result<Option<Slot>> {
        let (block, frames) = (self.table.block(slot), self.layout.frames);
        let (copy, differs) = match self.twins.take(slot) {
            Some(twin) => {
                host.mechanisms.note(Mechanism::TwinReused);
                (twin.slot, twin.differs)
            }
            None => match take_slot(self, host)? {
                Some(copy) => (copy, Sectors::MAX),
                None => return Ok(None),
            },
        };
        if self.twins.is_on() && written != Sectors::MAX {
            for sector in
                (0..SECTORS_PER_BLOCK as usize).filter(|it| differs & !written & 1 << it != 0)
            {
                let [from, to] =
                    [slot, copy].map(|it| frames.of(it).part(sector * SECTOR_LEN, SECTOR_LEN));
                host.memory.copy(from, to);
            }
            self.twins.copies.push((copy, slot));
        } else if written != Sectors::MAX {
            host.memory.copy(frames.of(slot), frames.of(copy));
        }
        if let Some(changes) = self.changes.get_mut(copy as usize) {
            *changes = [0, differs];
        }
        self.outdate(slot);
        self.table.list(copy, block);
        host.counters.cow_copies += 1;
        Ok(Some(copy))
    }

    /// Takes blocks out of the cache. Returns false if one is still being read.
    fn drop_blocks(&mut self, host: &mut Host, blocks: &Range<u64>) -> bool {
        let cached = self.table.find_all(blocks);
        if cached.iter().any(|slot| self.table.is_filling(*slot)) {
            return false;
        }
        // A slot freed here may be streamed to again before the next commit.
        host.memory.pmem.finish_streaming();
        for slot in cached {
            if self.frozen.contains(slot) {
                host.mechanisms.note(Mechanism::FrozenBlockDropped);
                self.outdate(slot);
            } else {
                self.running.remove(slot);
                self.unflushed.remove(slot);
                self.twins.copies.retain(|(copy, _)| *copy != slot);
                self.table.forget(slot);
            }
        }
        true
    }
}

impl SlotCache for Ubj {
    #[inline]
    fn table(&mut self) -> &mut SlotTable {
        &mut self.table
    }

    #[inline(always)]
    fn hold(&self, slot: Slot) -> Hold {
        if self.running.contains(slot) {
            Hold::Running
        } else if self.table.is_filling(slot) {
            Hold::Busy
        } else if self.frozen.contains(slot) {
            if self.plus.writes_late { Hold::Kept } else { Hold::Dirty }
        } else {
            Hold::None
        }
    }

    fn clean(&mut self, host: &mut Host, _: Option<Slot>) -> Result<bool> {
        if let Some(twin) = self.twins.give_up_oldest() {
            host.mechanisms.note(Mechanism::TwinEvicted);
            self.table.release(twin);
        } else if self.plus.writes_late {
            self.clean_coldest(host);
        } else {
            host.has_filled = true;
            self.start_checkpoint(host);
        }
        Ok(false)
    }

    #[inline]
    fn source(&mut self, host: &mut Host, block: u64, _: Slot) -> Source {
        if self.plus.writes_late {
            self.clean_ahead(host);
        }
        if self.holes.cover(block) || self.dying.get(block).is_some() {
            Source::Zeros
        } else {
            Source::Device
        }
    }

    #[inline]
    fn is_frozen(&self, slot: Slot) -> bool {
        self.frozen.contains(slot)
    }

    #[inline(always)]
    fn write(&mut self, host: &mut Host, job: &Job, mut slot: Slot) -> Result<bool> {
        let (block, frames) = (self.table.block(slot), self.layout.frames);
        let whole = job.covers_whole(block);
        if !self.dying.is_empty() {
            self.dying.remove(block..block + 1);
        }
        let written = job.sectors_of(block);
        if self.frozen.contains(slot) {
            let Some(copy) = self.copy_on_write(host, slot, written)? else { return Ok(false) };
            slot = copy;
        } else if !self.running.contains(slot)
            && let Some(changes) = self.changes.get_mut(slot as usize)
        {
            // What the device read into the slot may not have been flushed.
            *changes = [0, Sectors::MAX];
        }
        if let Some([changed, unflushed]) = self.changes.get_mut(slot as usize) {
            *changed |= written;
            *unflushed |= written;
        }
        // A block written twice in a transaction is likely to be written again, so it stays in the
        // processor's cache until the commit.
        let streams = whole && !self.running.contains(slot);
        if streams {
            host.copy_in_flushed(job, block, frames.of(slot));
            if self.running.is_empty() {
                // The commit may need it, and to read the streamed block back would be slow.
                self.first_block_hash = layout::hash_of_block(host.last_block());
            }
        } else {
            host.copy_in(job, block, frames.of(slot));
            self.unflushed.insert(slot);
        }
        self.running.insert(slot);
        if self.plus.writes_late {
            self.clean_ahead(host);
        }
        Ok(true)
    }
}

impl Store for Ubj {
    #[inline]
    fn transaction_limit(&self) -> u64 {
        self.transaction_limit
    }

    #[inline]
    fn reserve(&mut self, blocks: u64) -> Admission {
        Admission::if_it_fits(self.running.len() as u64 + blocks, self.transaction_limit)
    }

    #[inline]
    fn wants_early_commit(&self, host: &mut Host) -> bool {
        let is_due =
            self.plus.commit_blocks.is_some_and(|blocks| self.running.len() as u32 >= blocks);
        if is_due {
            host.mechanisms.note(Mechanism::EarlyCommit);
        }
        is_due
    }

    #[inline]
    fn admit(&mut self, _: &mut Host, blocks: Range<u64>, _meta: bool) -> Admission {
        let room = self.transaction_limit() - self.running.len() as u64;
        let is_new =
            |block: &u64| !self.table.find(*block).is_some_and(|it| self.running.contains(it));
        if blocks.end - blocks.start <= room {
            return Admission::Granted;
        }
        Admission::if_it_fits(blocks.filter(is_new).count() as u64, room)
    }

    fn discard(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        if self.running_discards.len() + self.frozen_discards.len()
            == self.layout.discard_places as usize
        {
            host.mechanisms.note(Mechanism::DiscardsFull);
            if self.frozen_discards.is_empty() {
                return Ok(Admission::CommitFirst);
            }
            match self.plus.writes_late {
                true => self.checkpoint_some(host, Vec::new()),
                false => self.start_checkpoint(host),
            }
            return Ok(Admission::Wait);
        }
        if !self.drop_blocks(host, &blocks) {
            return Ok(Admission::Wait);
        }
        self.holes.add(blocks.clone());
        self.running_discards.push(blocks);
        Ok(Admission::Granted)
    }

    fn forget(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        if !self.drop_blocks(host, &blocks) {
            return Ok(Admission::Wait);
        }
        self.has_deaths = true;
        self.dying.set(blocks, ());
        Ok(Admission::Granted)
    }

    fn release(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission {
        let (cached, is_inside) =
            (self.table.find_all(&blocks), |slot| blocks.contains(&self.table.block(slot)));
        if cached.iter().any(|slot| self.running.contains(*slot))
            || self.outdated.iter().any(is_inside)
        {
            return Admission::CommitFirst;
        }
        if cached.iter().any(|slot| self.frozen.contains(*slot))
            || self.writing.iter().any(is_inside)
        {
            match self.plus.writes_late {
                true => self.checkpoint_some(host, cached),
                false => self.start_checkpoint(host),
            }
            return Admission::Wait;
        }
        self.dying.remove(blocks.clone());
        if self.drop_blocks(host, &blocks) { Admission::Granted } else { Admission::Wait }
    }

    #[inline]
    fn commit(&mut self, host: &mut Host, mark: TracePrefix, _: Cause) -> Result<Option<Ticket>> {
        if !self.running.is_empty() || !self.running_discards.is_empty() || self.has_deaths {
            self.freeze_running(host, mark)?;
            self.checkpoint_if_due(host);
        }
        Ok(Some(self.state.committed))
    }

    #[inline]
    fn durable(&self) -> Ticket {
        self.state.committed
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        if timer == Timer::Checkpoint {
            self.checkpoint.wanted = true;
            self.plus.note_checkpoint_timer(self.state.committed);
            self.checkpoint_if_due(host);
        }
        Ok(())
    }

    fn check_invariants(&self, host: &mut Host) -> Result<()> {
        self.check_slots(host)
    }

    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        self.checkpoint_io_done(host, io)
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.advance_checkpoint(host);
        Ok(())
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        self.start_checkpoint(host);
        Ok(!self.is_checkpointing())
    }
}
