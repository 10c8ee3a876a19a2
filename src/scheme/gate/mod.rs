//! The gate stands before every cache, whether it is built in or a user's. It cuts requests into
//! blocks, keeps them in order, and decides when to commit.
//!
//! Timers and all jobs but reads pass the gate one by one, in the order of their issue. So a commit
//! always holds a prefix of the trace. Reads go round the gate. A read waits only for earlier
//! changes to its own blocks.
//!
//! The changes of one file operation share a `Handle`. No commit starts between them, unless the
//! transaction cannot hold them all.

mod bypass;
mod changes;
mod commits;
mod reads;
mod store;
mod syncs;

use std::collections::VecDeque;

pub use store::{Admission, Blocks, Cause, Fetch, Store, SyncNeed, Ticket, Written};

use super::claims::Claims;
use super::direct::Direct;
use super::{
    Host, Io, Job, JobRunner, LastCommit, Promise, Purpose, Recovered, Settings, Timer, TracePrefix,
};
use crate::base::error::Result;
use crate::base::units::SECTORS_PER_BLOCK;
use crate::trace::Command;
use crate::workload::SyncRules;

/// A job and how far it has come.
#[derive(Clone)]
struct Work {
    job: Job,
    next_block: u64,
    /// Blocks below this have been counted as a hit or a miss.
    counted_end: u64,
    /// Blocks below this have a place in the running transaction.
    admitted_end: u64,
    /// For a read: how many of its blocks are on their way into the cache.
    awaited_blocks: u32,
    /// For a write: whether its first and its last block missed, and were read before its turn.
    filled_early: [bool; 2],
    has_stalled: bool,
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
            awaited_blocks: 0,
            filled_early: [false; 2],
            has_stalled: false,
        }
    }

    /// A request counts as one stall, however often it waits.
    fn stall(&mut self, host: &mut Host) {
        if !self.has_stalled {
            self.has_stalled = true;
            host.counters.stalls += 1;
        }
    }
}

enum Waiting {
    Work(Work),
    Timer(Timer),
    EndOfHandle,
}

pub struct Gate<S> {
    store: S,
    rules: SyncRules,
    queue: VecDeque<Waiting>,
    /// The blocks that the jobs in `queue` will change.
    queued_blocks: Claims,
    /// How much of the trace has passed the gate.
    mark: TracePrefix,
    /// The last job that passed has a later part, which must be in the same transaction.
    is_handle_open: bool,
    reads: reads::Reads,
    commits: commits::Commits,
    syncs: syncs::Syncs,
    /// Takes the transfers that go round the cache.
    bypass: Option<Direct>,
}

/// Puts a new cache behind a gate.
pub fn around<S: Store + 'static>(store: S, settings: &Settings) -> Box<dyn JobRunner> {
    reopened((store, LastCommit::default()), settings).scheme
}

/// Puts a recovered cache behind a gate.
pub fn reopened<S: Store + 'static>(
    (store, last_commit): (S, LastCommit),
    settings: &Settings,
) -> Recovered {
    let orders_data = settings.promise() == Promise::MetadataAndItsData;
    let gate = Gate {
        rules: SyncRules::new(settings.data_mode().is_some(), orders_data, settings.has_direct_io),
        mark: last_commit.mark,
        bypass: settings.has_direct_io.then(|| Direct::new(settings)),
        ..Gate::new(store, settings.depth, settings.group_commit)
    };
    Recovered { scheme: Box::new(gate), last_commit }
}

impl<S: Store> Gate<S> {
    /// For the commands of a block trace, from its start.
    pub fn new(mut store: S, depth: u32, group_commit: bool) -> Self {
        Self {
            rules: SyncRules::default(),
            queue: VecDeque::new(),
            queued_blocks: Claims::for_depth(depth),
            mark: TracePrefix::default(),
            is_handle_open: false,
            reads: reads::Reads::new(depth, store.slot_count()),
            commits: commits::Commits::new(group_commit),
            syncs: syncs::Syncs::default(),
            bypass: None,
            store,
        }
    }

    /// Finds the job's next block. The access counts once, however often it is tried.
    #[inline(always)]
    fn look_up(&mut self, host: &mut Host, work: &mut Work) -> Option<S::Place> {
        let block = work.next_block;
        let found = self.store.find(block);
        if block < work.counted_end {
            return found;
        }
        work.counted_end = block + 1;
        let ([first, last], blocks) = (work.filled_early, work.job.blocks());
        let was_filled_early = first && block == blocks.start || last && block + 1 == blocks.end;
        match found {
            Some(place) if !was_filled_early => {
                host.counters.hits += 1;
                host.counters.frozen_hits += u64::from(self.store.is_frozen_at(place));
            }
            _ => host.counters.misses += 1,
        }
        found
    }
}

impl<S: Store> JobRunner for Gate<S> {
    fn start(&mut self, host: &mut Host, mut job: Job) -> Result<()> {
        self.store.route(&mut job);
        if job.sectors.end - job.sectors.start > 2 * SECTORS_PER_BLOCK {
            self.store.expect_run(job.blocks());
        }
        if job.command == Command::Read {
            return self.start_read(host, Work::new(job));
        }
        self.arrive(host, Work::new(job))
    }

    fn expect(&mut self, job: &Job) {
        self.store.expect(job.blocks().start);
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        self.queue.push_back(Waiting::Timer(timer));
        self.advance(host)
    }

    fn close_handle(&mut self, host: &mut Host) -> Result<()> {
        if self.queue.is_empty() && !self.is_handle_open {
            return Ok(());
        }
        self.queue.push_back(Waiting::EndOfHandle);
        if self.queue.len() == 1 { self.open(host) } else { Ok(()) }
    }

    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        match (io.purpose, &mut self.bypass) {
            (Purpose::Fill, _) => self.deliver_fill(host, io),
            (Purpose::SyncFlush, _) => self.syncs.note_flushed(host),
            (Purpose::Job(_), Some(bypass)) => bypass.io_done(host, io)?,
            _ => self.store.io_done(host, io)?,
        }
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.store.advance(host)?;
        if let Some(bypass) = &mut self.bypass {
            bypass.advance(host)?;
        }
        // Writes go before reads. Otherwise reads could evict, again and again, the block that has
        // just been filled for a write.
        self.open(host)?;
        while self.resume_reads(host)? && (!self.queue.is_empty() || self.reads.must_ask_again()) {
            self.open(host)?;
        }
        Ok(())
    }

    fn check_invariants(&self, host: &mut Host) -> Result<()> {
        if let Some(bypass) = &self.bypass {
            bypass.check_invariants(host)?;
        }
        self.store.check_invariants(host)
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        if self.queue.is_empty() && !self.commits.is_all_synced {
            self.commits.is_all_synced = true;
            self.commits.want(Cause::Flush);
        }
        self.advance(host)?;
        let is_committed =
            self.queue.is_empty() && self.commits.wanted.is_none() && self.commits.is_all_synced;
        Ok(is_committed && self.store.drain(host)? && !host.io.is_busy())
    }
}
