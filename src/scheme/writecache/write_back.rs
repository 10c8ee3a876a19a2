//! Sending the oldest entries to the origin, from when the cache is 50% full until it is 45% full.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::locked::Step;
use super::records::Records;
use super::{Errand, Writecache};
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN};
use crate::device::{DeviceOp, DriveRole};
use crate::pmem::{Region, Segment};
use crate::scheme::cache::{Slot, SlotSet};
use crate::scheme::{Host, Mechanism, Settings};
use crate::trace::Op;

const HIGH_WATERMARK_PERCENT: usize = 50;
const LOW_WATERMARK_PERCENT: usize = 45;
/// A *run* is entries of consecutive blocks, which go home in one operation.
const LONGEST_RUN_BLOCKS: usize = 256;
/// A *batch* is the runs that are chosen at one time. It ends with the run that reaches this size.
const BATCH_BLOCKS: usize = 64;
const DRAIN_BATCH_BLOCKS: usize = 1024;
/// A cache on a drive starts no batch for this long after a write or a flush has gone to the origin.
const PAUSE_S: u32 = 3;
/// Linux leaves this limit to the origin's queue.
const MOST_OPS_IN_FLIGHT: usize = 128;

/// The DRAM through which one batch goes from the cache drive to the origin.
pub fn buffer_len(entries: u32) -> usize {
    (DRAIN_BATCH_BLOCKS + LONGEST_RUN_BLOCKS).min(entries as usize) * BLOCK_LEN
}

pub struct WriteBack {
    /// The run is ending, so every entry must go.
    pub takes_all: bool,
    /// The cache has reached the high watermark, and not yet the low one.
    is_active: bool,
    /// Ticks of the one-second timer.
    pause_ticks: u32,
    can_pause: bool,
    /// The entries that have been chosen and are not yet free, and their blocks.
    entries: SlotSet,
    blocks: HashSet<u64>,
    chosen: VecDeque<Vec<Slot>>,
    /// Runs that have been read from the cache drive, each with its place in the buffer.
    fetched: Vec<(Vec<Slot>, Segment)>,
    runs_in_flight: usize,
    buffer_offset: usize,
    buffer_used_len: usize,
    /// Entries that have reached the origin, and wait for it to be flushed.
    arrived: Vec<Slot>,
    is_flushing: bool,
}

impl WriteBack {
    pub fn new(settings: &Settings, records: &Records) -> Self {
        Self {
            takes_all: false,
            is_active: false,
            pause_ticks: 0,
            can_pause: records.is_on_drive,
            entries: SlotSet::new(records.entries),
            blocks: HashSet::default(),
            chosen: VecDeque::new(),
            fetched: Vec::new(),
            runs_in_flight: 0,
            buffer_offset: settings.block_cache_ram_offset() + records.metadata_len(),
            buffer_used_len: 0,
            arrived: Vec::new(),
            is_flushing: false,
        }
    }

    pub fn has(&self, entry: Slot) -> bool {
        self.entries.contains(entry)
    }

    pub fn has_block(&self, block: u64) -> bool {
        self.blocks.contains(&block)
    }

    pub fn forget(&mut self, entry: Slot, block: u64) {
        if self.entries.remove(entry) {
            self.blocks.remove(&block);
        }
    }

    pub fn pause(&mut self) {
        if self.can_pause {
            self.pause_ticks = PAUSE_S;
        }
    }

    pub fn note_second(&mut self) {
        self.pause_ticks = self.pause_ticks.saturating_sub(1);
    }

    pub fn note_fetched(&mut self, run: Vec<Slot>, read: &DeviceOp) {
        self.fetched.push((run, read.segments[0]));
    }
}

impl Writecache {
    /// Of the entries that will stay, as against those that are free or on their way home.
    fn is_fuller_than(&self, percent: usize) -> bool {
        let entries = self.records.entries as usize;
        self.free.len() + self.write_back.entries.len() <= (entries * (100 - percent) + 50) / 100
    }

    /// Chooses the next batch, or the steps that must come before it. The lock must be free. Returns
    /// whether it did anything.
    pub(super) fn plan_write_back(&mut self, host: &mut Host) -> bool {
        if self.is_fuller_than(HIGH_WATERMARK_PERCENT) {
            host.has_filled = true;
            self.write_back.is_active = true;
        }
        self.write_back.is_active &= self.is_fuller_than(LOW_WATERMARK_PERCENT);
        let state = &self.write_back;
        let is_copying = state.runs_in_flight > 0 || !state.chosen.is_empty();
        if !(state.takes_all || state.is_active && state.pause_ticks == 0)
            || self.records.is_on_drive && is_copying
        {
            return false;
        }
        if self.has_overwritten && self.writes_in_flight > 0 {
            self.steps.push_back(Step::AwaitWrites);
            return true;
        }
        let most_blocks = if state.takes_all { DRAIN_BATCH_BLOCKS } else { BATCH_BLOCKS };
        let mut blocks = 0;
        self.write_back.buffer_used_len = 0;
        while blocks < most_blocks
            && (self.write_back.takes_all || self.is_fuller_than(LOW_WATERMARK_PERCENT))
        {
            // An older version of a block must have reached the origin first.
            let is_next = |entry: &Slot| !self.write_back.has_block(self.table.block(*entry));
            let Some(oldest) = self.table.oldest_first().find(is_next) else { break };
            if !self.is_committed(oldest) {
                self.steps.push_back(Step::Commit);
                return true;
            }
            blocks += self.choose_run(oldest);
        }
        host.mechanisms.note_if(blocks > 0, Mechanism::EntryWrittenBack);
        host.counters.evictions += if self.is_only_cache { blocks as u64 } else { 0 };
        blocks > 0
    }

    /// Returns the run's length.
    fn choose_run(&mut self, first: Slot) -> usize {
        let (mut run, mut next) = (Vec::new(), Some(first));
        while let Some(entry) = next.filter(|_| run.len() < LONGEST_RUN_BLOCKS) {
            let block = self.table.block(entry);
            self.table.park(entry);
            self.write_back.entries.insert(entry);
            self.write_back.blocks.insert(block);
            run.push(entry);
            next = self.table.find(block + 1).filter(|it| {
                let is_readable_at_once = !self.records.is_on_drive || *it == entry + 1;
                self.is_committed(*it)
                    && !self.write_back.has_block(block + 1)
                    && is_readable_at_once
            });
        }
        let len = run.len();
        self.write_back.chosen.push_back(run);
        len
    }

    /// This needs no lock.
    pub(super) fn send_write_backs(&mut self, host: &mut Host) {
        while let Some((run, buffer)) = self.write_back.fetched.pop() {
            let mut write = self.write_home_of(&run);
            write.push(buffer);
            let is_log = self.is_journal[run[0] as usize];
            self.send(host, write, Errand::Home(run), is_log);
        }
        while self.write_back.runs_in_flight < MOST_OPS_IN_FLIGHT
            && let Some(run) = self.write_back.chosen.pop_front()
        {
            self.write_back.runs_in_flight += 1;
            if self.records.is_on_drive {
                self.fetch(host, run);
                continue;
            }
            let mut write = DeviceOp { fua: true, ..self.write_home_of(&run) };
            run.iter().for_each(|entry| write.push(self.records.data(*entry)));
            let is_log = self.is_journal[run[0] as usize];
            self.send(host, write, Errand::Home(run), is_log);
        }
        if !self.write_back.arrived.is_empty() && !self.write_back.is_flushing {
            self.write_back.is_flushing = true;
            let arrived = std::mem::take(&mut self.write_back.arrived);
            self.send_flush(host, DriveRole::Target, Errand::HomeFlush(arrived));
        }
    }

    fn write_home_of(&self, run: &[Slot]) -> DeviceOp {
        DeviceOp::new(Op::Write, DriveRole::Target, self.table.block(run[0]) * BLOCK_BYTES)
    }

    fn fetch(&mut self, host: &mut Host, run: Vec<Slot>) {
        let (state, len) = (&mut self.write_back, run.len() * BLOCK_LEN);
        let offset = state.buffer_offset + state.buffer_used_len;
        state.buffer_used_len += len;
        let from_bytes = self.records.data_offset(run[0]) as u64;
        let mut read = DeviceOp::new(Op::Read, DriveRole::Cache, from_bytes);
        read.push(Segment { region: Region::Volatile, offset, len });
        self.send(host, read, Errand::Fetch(run), false);
    }

    pub(super) fn note_at_home(&mut self, run: Vec<Slot>) {
        self.write_back.runs_in_flight -= 1;
        if self.records.is_on_drive {
            self.write_back.arrived.extend(run);
        } else {
            self.steps.push_back(Step::Free(run));
        }
    }

    pub(super) fn note_durable_at_home(&mut self, entries: Vec<Slot>) {
        self.write_back.is_flushing = false;
        self.steps.extend([Step::AwaitReads, Step::Free(entries)]);
    }
}
