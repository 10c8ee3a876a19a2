//! Linux's dm-writecache, with its default settings. It caches writes only, in persistent memory or
//! on a second drive. The rules are those of `drivers/md/dm-writecache.c` in Linux 6.1.
//!
//! An *entry* is the place of one version of one block in the cache. The *origin* is the target.

mod locked;
mod records;
mod recovery;
mod requests;
mod write_back;

use std::collections::VecDeque;

use foldhash::HashMap;
use locked::Step;
use records::Records;
use requests::Request;
use write_back::WriteBack;

use super::cache::{Slot, SlotSet, SlotTable, VOLATILE};
use super::design::{BlockCacheCode, BlockCacheSizes};
use super::{AwaitIo, BlockCache, Host, Io, Mechanism, Purpose, Settings, ensure};
use crate::base::error::Result;
use crate::device::{DeviceOp, DriveRole, OpId};
use crate::trace::Op;

pub const IN_MEMORY: BlockCacheCode =
    BlockCacheCode { is_on_drive: false, sizes, mechanisms, open: Writecache::open };
pub const ON_DRIVE: BlockCacheCode = BlockCacheCode { is_on_drive: true, ..IN_MEMORY };

fn sizes(settings: &Settings) -> BlockCacheSizes {
    let records = Records::new(settings);
    if !records.is_on_drive {
        return BlockCacheSizes { ram_bytes: 0, pmem_bytes: records.cache_len() };
    }
    let ram_bytes = records.metadata_len() + write_back::buffer_len(records.entries);
    BlockCacheSizes { ram_bytes, pmem_bytes: 0 }
}

fn mechanisms(settings: &Settings) -> Vec<Mechanism> {
    use Mechanism::*;
    let mut all = vec![EntryRead, EntryOverwritten, EntryReplaced, EntryDiscarded];
    all.extend([EntryWrittenBack, Autocommit, W1, W2, W3]);
    all.push(if settings.has_cache_drive() { WriteAround } else { NoFreeEntry });
    all
}

/// Why it has sent an operation.
enum Errand {
    /// A part of a request.
    Part(OpId),
    /// The lock is held until it completes.
    Step,
    /// These entries are being read from the cache drive, on their way to the origin.
    Fetch(Vec<Slot>),
    Home(Vec<Slot>),
    /// It makes the entries that have reached the origin durable.
    HomeFlush(Vec<Slot>),
}

pub struct Writecache {
    records: Records,
    /// The newest entry of each block, in the order that they were made.
    table: SlotTable,
    free: SlotSet,
    /// Free entries are taken in rising order from here, so that writes are sequential.
    next_free: Slot,
    /// By entry: it holds a block of the file system's journal.
    is_journal: Vec<bool>,
    /// Committed entries whose block has a newer entry that is not committed.
    replaced: SlotSet,
    uncommitted_blocks: u64,
    /// Committed entries have been changed in place since the cache drive was last flushed.
    has_overwritten: bool,
    /// The origin has taken a write or a discard since it was last sent a flush.
    is_origin_unflushed: bool,
    origin_flushes_in_flight: u32,
    /// The parts of requests that the cache drive has not finished.
    reads_in_flight: u32,
    writes_in_flight: u32,
    /// By the scheme's id.
    requests: Vec<Request>,
    waiting: VecDeque<OpId>,
    /// They wait for a write-back to end, and do not hold the lock meanwhile.
    blocked: VecDeque<OpId>,
    ended: Vec<OpId>,
    /// The work that holds the lock. No request starts until it is done.
    steps: VecDeque<Step>,
    step_ops_in_flight: u32,
    write_back: WriteBack,
    errands: HashMap<u64, Errand>,
    sent_ops: u64,
    /// There is no cache above it, so the run's counts of hits and commits are its own.
    is_only_cache: bool,
}

impl Writecache {
    fn open(
        settings: &Settings,
        host: &mut Host,
        await_io: Option<AwaitIo>,
    ) -> Result<Box<dyn BlockCache>> {
        let records = Records::new(settings);
        let entries = records.entries;
        let mut cache = Self {
            table: SlotTable::new(entries, VOLATILE, None),
            free: SlotSet::new(entries),
            next_free: 0,
            is_journal: vec![false; entries as usize],
            replaced: SlotSet::new(entries),
            uncommitted_blocks: 0,
            has_overwritten: false,
            is_origin_unflushed: false,
            origin_flushes_in_flight: 0,
            reads_in_flight: 0,
            writes_in_flight: 0,
            requests: Vec::new(),
            waiting: VecDeque::new(),
            blocked: VecDeque::new(),
            ended: Vec::new(),
            steps: VecDeque::new(),
            step_ops_in_flight: 0,
            write_back: WriteBack::new(settings, &records),
            errands: HashMap::default(),
            sent_ops: 0,
            is_only_cache: !settings.kind.has_cache(),
            records,
        };
        (0..entries).for_each(|entry| cache.free.insert(entry));
        match await_io {
            Some(await_io) => cache.load(host, await_io)?,
            None => cache.records.format(host)?,
        }
        Ok(Box::new(cache))
    }

    fn is_committed(&self, entry: Slot) -> bool {
        self.table.transaction(entry) <= self.records.commits
    }

    /// `io_done` finds the errand again by this ticket.
    fn ticket_for(&mut self, errand: Errand, is_log: bool) -> Purpose {
        self.sent_ops += 1;
        self.errands.insert(self.sent_ops, errand);
        Purpose::Ticket { number: self.sent_ops, is_log }
    }

    fn send(&mut self, host: &mut Host, op: DeviceOp, errand: Errand, is_log: bool) {
        host.io.push(op, self.ticket_for(errand, is_log));
    }

    #[track_caller]
    fn send_flush(&mut self, host: &mut Host, drive: DriveRole, errand: Errand) {
        if drive == DriveRole::Target {
            self.is_origin_unflushed = false;
            self.origin_flushes_in_flight += 1;
        }
        host.io.flush_drive(drive, self.ticket_for(errand, false));
    }

    fn work(&mut self, host: &mut Host) -> Result<()> {
        let mut budget_blocks = requests::BLOCKS_IN_A_STEP;
        loop {
            self.send_write_backs(host);
            if !self.run_steps(host)? {
                return Ok(());
            }
            if self.plan_write_back(host) {
                budget_blocks = budget_blocks.saturating_sub(requests::BLOCKS_IN_A_STEP / 4);
            } else if let Some(id) = self.waiting.pop_front() {
                self.serve(host, id, &mut budget_blocks);
            } else {
                return Ok(());
            }
            if budget_blocks == 0 {
                host.io.wants_turn = true;
                return Ok(());
            }
        }
    }
}

impl BlockCache for Writecache {
    fn start(&mut self, id: OpId, io: &Io) {
        self.accept(id, io);
    }

    fn io_done(&mut self, io: &Io) {
        let Purpose::Ticket { number, .. } = io.purpose else { return };
        if (io.op.op, io.op.drive) == (Op::Flush, DriveRole::Target) {
            self.origin_flushes_in_flight -= 1;
        }
        match self.errands.remove(&number).expect("every operation has an errand") {
            Errand::Part(id) => self.part_done(id, &io.op),
            Errand::Step => self.step_ops_in_flight -= 1,
            Errand::Fetch(entries) => self.write_back.note_fetched(entries, &io.op),
            Errand::Home(entries) => self.note_at_home(entries),
            Errand::HomeFlush(entries) => self.note_durable_at_home(entries),
        }
    }

    fn advance(&mut self, host: &mut Host, ended: &mut Vec<OpId>) -> Result<()> {
        self.work(host)?;
        ended.append(&mut self.ended);
        Ok(())
    }

    fn tick(&mut self, host: &mut Host) {
        self.write_back.note_second();
        if self.uncommitted_blocks > 0 || self.has_overwritten {
            host.mechanisms.note(Mechanism::Autocommit);
            self.steps.push_back(Step::Commit);
        }
    }

    fn held_blocks(&self) -> u64 {
        self.table.oldest_first().count() as u64
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        self.write_back.takes_all = true;
        self.work(host)?;
        if self.free.len() < self.records.entries as usize || !self.errands.is_empty() {
            return Ok(false);
        }
        if self.is_origin_unflushed {
            self.steps.push_back(Step::FlushOrigin);
            return self.work(host).map(|()| false);
        }
        self.write_back.takes_all = false;
        Ok(true)
    }

    fn check_invariants(&self) -> Result<()> {
        for entry in 0..self.records.entries {
            let is_older = self.replaced.contains(entry) || self.write_back.has(entry);
            let is_used = self.table.is_listed(entry) || is_older;
            let is_being_freed = || self.steps.iter().any(|step| step.frees(entry));
            ensure(
                is_used != self.free.contains(entry) || is_being_freed(),
                "an entry has been lost, or is both free and in use",
            )?;
            ensure(!is_older || self.is_committed(entry), "an older entry is not committed")?;
        }
        Ok(())
    }
}
