//! A volatile cache over a jbd2-style log. Two settings make five schemes of it, where the log
//! lives and what is logged, and with nothing logged it is `nojournal`.

mod checkpoint;
mod commit;
mod invariants;
mod log;
mod records;
mod recovery;
mod write_back;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use self::log::Log;
use self::records::Cursor;
use super::cache::{
    self, Hold, Holes, HomeWriter, Slot, SlotCache, SlotSet, SlotTable, Source, VOLATILE,
};
use super::design::{Code, DataOrder, LogPlace, Sizes};
use super::gate::{self, Admission, Cause, Store, Ticket};
use super::{DataMode, Host, Io, Job, Mechanism, Purpose, Settings, Timer, TracePrefix};
use crate::base::error::Result;
use crate::base::units::BLOCK_LEN;

pub const CODE: Code = Code {
    has_cache: true,
    follows_ext4: true,
    freezes: false,
    is_added: false,
    sizes,
    mechanisms,
    create: |settings, host| Ok(gate::around(Journal::format(settings, host)?, settings)),
    recover: |settings, host, await_io| {
        Ok(gate::reopened(Journal::recover(settings, host, await_io)?, settings))
    },
};

/// The log's size without its superblock or root record.
fn ring_blocks(settings: &Settings) -> u32 {
    match settings.model().log_place {
        LogPlace::None | LogPlace::InPlace | LogPlace::InPlaceInScm => 0,
        LogPlace::HalfOfCache => settings.cache_blocks - settings.slots() - 1,
        LogPlace::Scm => settings.scm_blocks - 1,
        LogPlace::Device | LogPlace::DeviceAndScm => settings.journal_blocks - 1,
    }
}

/// Half the cache, because a transaction's blocks cannot be evicted, and as in jbd2 a third of the
/// log (`jbd2_journal_get_max_txn_bufs`). Zero where there is no log.
fn largest_copies(settings: &Settings) -> u64 {
    (ring_blocks(settings) / 3).min(settings.slots() / 2).into()
}

fn sizes(settings: &Settings) -> Sizes {
    let (ring_blocks, slots) = (ring_blocks(settings) as usize, settings.slots() as usize);
    let is_in_memory = ring_blocks > 0 && !settings.logs_on_device();
    Sizes {
        ram_bytes: (slots + 2 + log::descriptor_blocks(settings)) * BLOCK_LEN,
        pmem_bytes: if is_in_memory { (ring_blocks + 1) * BLOCK_LEN } else { 0 },
        transaction_blocks: if ring_blocks > 0 { largest_copies(settings) } else { u64::MAX },
        held_blocks: settings.cache_blocks.into(),
    }
}

fn mechanisms(settings: &Settings) -> Vec<Mechanism> {
    use Mechanism::*;
    let mut all = cache::MECHANISMS.to_vec();
    let Some(mode) = settings.data_mode() else { return [all, vec![DirectTransfer]].concat() };
    all.extend([Checkpoint, SplitWrite, LogWrap, LogFull]);
    if mode != DataMode::Journal {
        all.extend([DirectTransfer, DataLoggedAgain]);
    }
    all.extend(if settings.logs_on_device() { &[J1, J2, J3][..] } else { &[J5] });
    all
}

#[derive(Clone, Copy, Default)]
struct SlotState {
    /// The device is reading it, so it may not change.
    in_flight: bool,
    /// Part of the commit in progress.
    committing: bool,
    /// The commit in progress waits for it to reach home.
    owed: bool,
    /// Queued to go home so that it can be evicted.
    evicting: bool,
}

#[derive(Default)]
struct Discards {
    ranges: Vec<Range<u64>>,
    /// The transactions of the committed blocks that they dropped. The log must keep those until
    /// the discards commit.
    dropped: Vec<u64>,
    /// Blocks have died. That takes no tag, but it does take a commit.
    has_deaths: bool,
}

/// A committed transaction that is still in the log.
struct Logged {
    end: Cursor,
    /// Blocks whose newest committed version is here and not at home.
    live_blocks: u32,
}

pub struct Journal {
    mode: Option<DataMode>,
    transaction_limit: u64,
    table: SlotTable,
    slots: Vec<SlotState>,
    running: SlotSet,
    /// Dirty, with a committed version in the log. It may be running again.
    committed: SlotSet,
    /// Dirty, and in no transaction.
    unlogged: SlotSet,
    /// How many blocks have joined the running transaction. As in jbd2, one that dies still counts.
    joined_blocks: u64,
    /// Dirty, and asked to go home by a write-back.
    requested: SlotSet,
    data_order: DataOrder,
    running_discards: Discards,
    /// Unlogged changes have reached the device since a commit last flushed it.
    unflushed_data: bool,
    /// What recovery would replay, with its transaction. Data written there is logged too, or the
    /// replay would undo it: jbd2 has revoke records for this. Kept only where data is unlogged.
    logged_blocks: BTreeMap<u64, u64>,
    logged_discards: Vec<(Range<u64>, u64)>,
    log: Log,
    logged: VecDeque<Logged>,
    holes: Holes,
    home: HomeWriter,
    commit: commit::Progress,
    checkpoint: checkpoint::Progress,
}

impl Journal {
    fn over(log: Log, settings: &Settings) -> Self {
        let slots = settings.slots();
        Self {
            mode: settings.data_mode(),
            transaction_limit: settings.transaction_blocks(),
            table: SlotTable::new(slots, VOLATILE, settings.policies.replacement(slots)),
            joined_blocks: 0,
            requested: SlotSet::new(slots),
            data_order: settings.data_order(),
            slots: vec![SlotState::default(); slots as usize],
            running: SlotSet::new(slots),
            committed: SlotSet::new(slots),
            unlogged: SlotSet::new(slots),
            running_discards: Discards::default(),
            unflushed_data: false,
            logged_blocks: BTreeMap::new(),
            logged_discards: Vec::new(),
            checkpoint: checkpoint::Progress::new(
                settings.policies.checkpoint(settings.checkpoint_share),
            ),
            log,
            logged: VecDeque::new(),
            holes: Holes::default(),
            home: HomeWriter::new(VOLATILE),
            commit: commit::Progress::default(),
        }
    }

    pub fn format(settings: &Settings, host: &mut Host) -> Result<Self> {
        let mut log = Log::new(settings);
        if settings.data_mode().is_some() {
            log.publish(host, log.tail)?;
        }
        Ok(Self::over(log, settings))
    }

    #[inline]
    fn logs(&self, block: u64, slot: Option<Slot>, meta: bool) -> bool {
        match self.mode {
            None => false,
            Some(DataMode::Journal) => true,
            Some(_) => {
                meta || slot.is_some_and(|slot| self.running.contains(slot))
                    || self.logged_blocks.contains_key(&block)
                    || self.logged_discards.iter().any(|(blocks, _)| blocks.contains(&block))
            }
        }
    }

    #[inline]
    fn is_running(&self) -> bool {
        !self.running.is_empty()
            || !self.running_discards.ranges.is_empty()
            || self.running_discards.has_deaths
    }

    /// Returns false, and makes room, if the log could not take a new transaction.
    #[inline]
    fn may_log(&mut self, host: &mut Host) -> bool {
        let has_room = self.is_running() || self.log.has_room();
        if !has_room {
            host.mechanisms.note(Mechanism::LogFull);
            self.make_room_in_log(host);
        }
        has_room
    }

    fn live_blocks(&mut self, transaction: u64) -> &mut u32 {
        &mut self.logged[(transaction - self.log.tail.transaction) as usize].live_blocks
    }

    fn is_busy(&self, slot: Slot) -> bool {
        let state = self.slots[slot as usize];
        self.table.is_filling(slot)
            || state.in_flight
            || state.committing
            || state.owed
            || self.requested.contains(slot)
    }

    /// The log keeps its committed version until the running transaction commits.
    fn drop_slot(&mut self, slot: Slot) {
        self.slots[slot as usize] = SlotState::default();
        if self.committed.remove(slot) {
            self.running_discards.dropped.push(self.table.transaction(slot));
        }
        self.running.remove(slot);
        self.unlogged.remove(slot);
        self.table.forget(slot);
    }
}

impl SlotCache for Journal {
    #[inline]
    fn table(&mut self) -> &mut SlotTable {
        &mut self.table
    }

    #[inline(always)]
    fn hold(&self, slot: Slot) -> Hold {
        let state = self.slots[slot as usize];
        if self.running.contains(slot) {
            Hold::Running
        } else if self.table.is_filling(slot)
            || state.committing
            || state.in_flight
            || state.evicting
        {
            Hold::Busy
        } else if self.is_dirty(slot) {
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

    #[inline]
    fn source(&mut self, _: &mut Host, block: u64, _: Slot) -> Source {
        if self.holes.cover(block) { Source::Zeros } else { Source::Device }
    }

    #[inline(always)]
    fn write(&mut self, host: &mut Host, job: &Job, slot: Slot) -> Result<bool> {
        let (state, block) = (self.slots[slot as usize], self.table.block(slot));
        let is_logged = self.logs(block, Some(slot), job.meta);
        // Unlogged data that must go home can still change, as long as it stays out of the log.
        let is_promised = self.requested.contains(slot) && self.unlogged.contains(slot);
        if state.in_flight
            || state.owed && self.data_order != DataOrder::WrittenBack
            || (state.owed || is_promised) && is_logged
        {
            return Ok(false);
        }
        host.copy_in(job, block, VOLATILE.of(slot));
        if is_logged {
            let is_unlogged_kind = !job.meta && self.mode != Some(DataMode::Journal);
            host.mechanisms.note_if(is_unlogged_kind, Mechanism::DataLoggedAgain);
            if !self.running.contains(slot) && !state.committing {
                // Its committed version is safe in the log, and cannot go home any more.
                self.requested.remove(slot);
            }
            self.joined_blocks += u64::from(!self.running.contains(slot));
            self.unlogged.remove(slot);
            self.running.insert(slot);
        } else {
            self.unlogged.insert(slot);
        }
        Ok(true)
    }
}

impl Store for Journal {
    const SYNCS_TO_DEVICE: bool = true;

    fn flushes_device_in_commit(&self) -> bool {
        self.log.is_on_device()
    }

    #[inline]
    fn transaction_limit(&self) -> u64 {
        self.transaction_limit
    }

    #[inline]
    fn reserve(&mut self, blocks: u64) -> Admission {
        Admission::if_it_fits(self.joined_blocks + blocks, self.transaction_limit)
    }

    #[inline]
    fn admit(&mut self, host: &mut Host, blocks: Range<u64>, meta: bool) -> Admission {
        let logs_no_data = self.mode != Some(DataMode::Journal)
            && self.running.is_empty()
            && self.logged_blocks.is_empty()
            && self.logged_discards.is_empty();
        if self.mode.is_none() || logs_no_data && !meta {
            return Admission::Granted;
        }
        let room = self.transaction_limit.saturating_sub(self.joined_blocks);
        if self.is_running() && blocks.end - blocks.start <= room {
            return Admission::Granted;
        }
        let joins = |block: &u64| {
            let slot = self.table.find(*block);
            self.logs(*block, slot, meta) && !slot.is_some_and(|it| self.running.contains(it))
        };
        match blocks.filter(joins).count() as u64 {
            joining if joining > room => Admission::CommitFirst,
            joining if joining > 0 && !self.may_log(host) => Admission::Wait,
            _ => Admission::Granted,
        }
    }

    fn discard(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        let cached = self.table.find_all(&blocks);
        let is_logged = self.mode == Some(DataMode::Journal)
            || cached.iter().any(|slot| self.running.contains(*slot))
            || self.logged_blocks.range(blocks.clone()).next().is_some();
        if is_logged && self.running_discards.ranges.len() == Holes::LIMIT {
            return Ok(Admission::CommitFirst);
        }
        if cached.iter().any(|slot| self.is_busy(*slot))
            || self.holes.len() > 2 * Holes::LIMIT
            || is_logged && !self.may_log(host)
        {
            return Ok(Admission::Wait);
        }
        for slot in cached {
            self.joined_blocks -= u64::from(self.running.contains(slot));
            self.drop_slot(slot);
        }
        self.holes.add(blocks.clone());
        if !is_logged {
            self.home.queue_discard(blocks);
            self.pump(host);
            return Ok(Admission::Granted);
        }
        if self.mode != Some(DataMode::Journal) {
            self.logged_discards.push((blocks.clone(), self.log.head.transaction));
        }
        self.running_discards.ranges.push(blocks);
        Ok(Admission::Granted)
    }

    fn forget(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        let cached = self.table.find_all(&blocks);
        // A running block can go home only after a commit, and that commit may wait for this very
        // request. It will hold the block's death, so the block need not go home.
        for slot in cached.iter().filter(|slot| self.running.contains(**slot)) {
            self.requested.remove(*slot);
        }
        if cached.iter().any(|slot| self.is_busy(*slot))
            || self.mode.is_some() && !self.may_log(host)
        {
            return Ok(Admission::Wait);
        }
        for slot in cached {
            self.drop_slot(slot);
        }
        self.running_discards.has_deaths = self.mode.is_some();
        Ok(Admission::Granted)
    }

    fn release(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission {
        self.give_up(host, blocks)
    }

    fn write_back(
        &mut self,
        host: &mut Host,
        blocks: Range<u64>,
        waits: bool,
    ) -> Result<Option<bool>> {
        Ok(Some(self.request_home(host, blocks, waits)))
    }

    fn first_not_home(&self, mut blocks: Range<u64>) -> u64 {
        let end = blocks.end;
        let is_awaited =
            |block: &u64| self.table.find(*block).is_some_and(|it| self.requested.contains(it));
        if self.requested.is_empty() { end } else { blocks.find(is_awaited).unwrap_or(end) }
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
        self.commit.finished
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        match timer {
            Timer::Commit | Timer::Second => {}
            Timer::WriteBack => self.write_back_all(host),
            Timer::Checkpoint => {
                self.checkpoint.wanted = true;
                self.checkpoint_if_due(host);
            }
        }
        Ok(())
    }

    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        self.check_slots()
    }

    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        self.checkpoint.was_fruitless = false;
        match io.purpose {
            Purpose::LogBody => self.logged_copies(io),
            Purpose::CommitFlush => self.seal(host)?,
            Purpose::LogCommit => self.finish_commit(host),
            Purpose::CheckpointFlush => self.move_tail(host)?,
            Purpose::LogTail => self.finish_checkpoint(host),
            _ => self.reached_home(io),
        }
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.pump(host);
        self.advance_checkpoint(host);
        self.advance_commit(host)
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        if self.commit.is_idle() {
            self.start_checkpoint(host, u64::MAX);
        }
        Ok(self.commit.is_idle() && self.logged.is_empty())
    }
}
