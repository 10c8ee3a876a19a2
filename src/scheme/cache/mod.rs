//! The part of a buffer cache that every scheme shares: splitting requests into blocks, filling
//! misses, and keeping requests in order where the order shows.
//!
//! Writes, discards, flushes and timers pass one gate in trace order, so a commit always holds a
//! prefix of the trace. Reads go round the gate, and wait only for changes to their own blocks.

mod bypass;
mod evict;
mod file_sync;
mod fill;
mod gate;
mod home;
mod reads;
mod slot_set;
mod slots;
mod store;

use std::collections::VecDeque;

pub use evict::{Hold, take_slot};
pub use home::{Holes, HomeWriter, SLICE_SLOTS};
pub use slot_set::SlotSet;
pub use slots::{Frames, Slot, SlotTable, VOLATILE};
pub use store::{Admission, Cause, Source, Store, Ticket};

use super::claims::Claims;
use super::direct::Direct;
use super::{Host, Io, Job, JobId, JobRunner, Purpose, Settings, Timer, TracePrefix};
use super::{LastCommit, Mechanism, Promise, Recovered};
use crate::base::error::Result;
use crate::base::range_map::RangeMap;
use crate::trace::{Op, Role};

/// Those that every cache has.
pub const MECHANISMS: [Mechanism; 5] = [
    Mechanism::Commit,
    Mechanism::Eviction,
    Mechanism::Stall,
    Mechanism::Discard,
    Mechanism::DeadBlock,
];

/// A job and how far it has come.
#[derive(Clone)]
struct Work {
    job: Job,
    next_block: u64,
    /// Blocks below this have been counted as a hit or a miss.
    counted_end: u64,
    /// Blocks below this have a place in the running transaction.
    admitted_end: u64,
    awaited_fills: u32,
    /// Whether its first and its last block missed, and were read ahead of its turn.
    filled_early: [bool; 2],
    stalled: bool,
}

impl Work {
    #[inline]
    fn new(job: Job) -> Self {
        let first = job.blocks().start;
        Self {
            job,
            next_block: first,
            counted_end: first,
            admitted_end: first,
            awaited_fills: 0,
            filled_early: [false; 2],
            stalled: false,
        }
    }

    fn stall(&mut self, host: &mut Host) {
        host.counters.stalls += u64::from(!std::mem::replace(&mut self.stalled, true));
    }
}

enum AtGate {
    Work(Work),
    Timer(Timer),
}

struct Cache<S> {
    store: S,
    group_commit: bool,
    gate: VecDeque<AtGate>,
    /// The blocks of the changes that wait at the gate.
    gated: Claims,
    reads: reads::Reads,
    waiters: fill::Waiters,
    /// How much of the trace has passed the gate.
    mark: TracePrefix,
    wanted_commit: Option<Cause>,
    /// Flushes and FUA writes, with the commit that ends each. `None` is the wanted one.
    committing: VecDeque<(JobId, Option<Ticket>)>,
    /// Something has passed the gate since a flush last did.
    changed: bool,
    /// The last request that the newest commit holds, and that commit.
    last_commit: (u64, Ticket),
    /// The last request before that commit started. A later commit that finds nothing to do leaves it.
    started_ordinal: u64,
    /// The last request that is known to be in a finished commit.
    durable_ordinal: u64,
    syncs: file_sync::FileSyncs,
    /// Takes the requests that go round the cache.
    bypass: Option<Direct>,
    /// The request that freed each block, until that is in a finished commit.
    freed: RangeMap<u64>,
    /// It promises that committed metadata points to the right data, and does not log that data.
    orders_data: bool,
    has_journal: bool,
    logs_on_device: bool,
}

pub fn around<S: Store + 'static>(
    store: S,
    settings: &Settings,
    mark: TracePrefix,
) -> Box<dyn JobRunner> {
    Box::new(Cache {
        store,
        group_commit: settings.group_commit,
        gate: VecDeque::new(),
        gated: Claims::for_depth(settings.depth),
        reads: reads::Reads::new(settings.depth),
        waiters: fill::Waiters::new(settings.slots()),
        mark,
        wanted_commit: None,
        committing: VecDeque::new(),
        changed: false,
        last_commit: (0, 0),
        started_ordinal: 0,
        durable_ordinal: 0,
        syncs: Default::default(),
        bypass: settings.has_direct_io.then(|| Direct::new(settings)),
        freed: RangeMap::default(),
        orders_data: settings.promise() == Promise::MetadataAndItsData,
        has_journal: settings.data_mode().is_some(),
        logs_on_device: settings.logs_on_device() && !S::ABSORBS_SYNCS,
    })
}

pub fn reopened<S: Store + 'static>(
    (store, last_commit): (S, LastCommit),
    settings: &Settings,
) -> Recovered {
    Recovered { scheme: around(store, settings, last_commit.mark), last_commit }
}

impl<S: Store> Cache<S> {
    /// Counts the access to `work.next_block`, once however often it is retried.
    #[inline]
    fn count(&self, host: &mut Host, work: &mut Work, found: Option<Slot>) {
        let (block, blocks) = (work.next_block, work.job.blocks());
        if block < work.counted_end {
            return;
        }
        work.counted_end = block + 1;
        let [first, last] = work.filled_early;
        match found {
            Some(slot) if !(first && block == blocks.start || last && block + 1 == blocks.end) => {
                host.counters.hits += 1;
                host.counters.frozen_hits += u64::from(self.store.is_frozen(slot));
            }
            _ => host.counters.misses += 1,
        }
    }

    fn durable_ordinal(&mut self) -> u64 {
        if self.durable_ordinal < self.last_commit.0 && self.last_commit.1 <= self.store.durable() {
            let ordinal = self.last_commit.0;
            self.durable_ordinal = ordinal;
            if !self.freed.is_empty() {
                self.freed.retain(|freed_at| freed_at > ordinal);
            }
        }
        self.durable_ordinal
    }
}

impl<S: Store> JobRunner for Cache<S> {
    fn start(&mut self, host: &mut Host, job: Job) -> Result<()> {
        let work = Work::new(job);
        if work.job.op != Op::Read || work.job.role == Role::Direct {
            return self.arrive_at_gate(host, work);
        }
        self.start_read(host, work)
    }

    fn expect(&mut self, job: &Job) {
        self.store.table().expect(job.blocks().start);
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        self.gate.push_back(AtGate::Timer(timer));
        self.advance(host)
    }

    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        match (io.purpose, &mut self.bypass) {
            (Purpose::Fill, _) => self.filled(host, io),
            (Purpose::SyncFlush, _) => self.syncs.flushed(host),
            (Purpose::Job(_), Some(bypass)) => bypass.io_done(host, io)?,
            _ => self.store.io_done(host, io)?,
        }
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.store.advance(host)?;
        self.bypass.iter_mut().try_for_each(|bypass| bypass.advance(host))?;
        // The gate goes first, or reads could evict for ever the block that it has just filled.
        self.open_gate(host)?;
        while self.resume_reads(host)? && !self.gate.is_empty() {
            self.open_gate(host)?;
        }
        Ok(())
    }

    fn check_invariants(&self, host: &mut Host) -> Result<()> {
        self.store.check_invariants(host)
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        if self.gate.is_empty() && std::mem::take(&mut self.changed) {
            self.wanted_commit = Some(Cause::Flush);
        }
        self.advance(host)?;
        let committed = self.gate.is_empty() && self.wanted_commit.is_none() && !self.changed;
        Ok(committed && self.store.drain(host)? && !host.io.is_busy())
    }
}
