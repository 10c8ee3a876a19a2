//! The caching and journaling schemes. Each is a state machine over a `Host`, so real runs,
//! simulated runs and crash tests all execute the same code.

pub mod added;
mod cache;
mod catalogue;
mod claims;
pub mod design;
mod direct;
mod host;
mod io;
mod journal;
mod kind;
mod mechanism;
mod miss_counter;
mod nvlog;
mod payload;
pub mod policy;
mod settings;
mod transcm;
mod ubj;
mod write_limit;

use std::ops::Range;

pub use design::{DataMode, Promise};
pub use host::{Counters, Host};
pub use io::{Io, IoQueue, Purpose};
pub use kind::{Kind, Schemes, is_fit_name};
pub use mechanism::{Mechanism, MechanismCounts};
pub use miss_counter::{DEVICE_SHIFT, MissCounter};
pub use payload::{Content, Payload};
pub use settings::{MIN_LOG_BLOCKS, Settings};
pub use ubj::Part as PlusPart;
pub use write_limit::WriteLimit;

use crate::base::error::Result;
use crate::base::units::SECTORS_PER_BLOCK;
use crate::trace::{Op, Role};

/// Below the replay's depth, and reused once the job has finished.
pub type JobId = u32;

/// A trace request, at its place on the target.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Job {
    pub id: JobId,
    /// Its position in the trace, from 1.
    pub ordinal: u64,
    pub op: Op,
    /// A discard covers whole blocks, and may cover none.
    pub sectors: Range<u64>,
    pub fua: bool,
    pub meta: bool,
    pub role: Role,
    /// The inode that the role is about, or zero.
    pub inode: u32,
    pub counts: Counts,
}

/// How a job shows in the figures of a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counts {
    AsRequest,
    /// It is an early part of a sync, which is timed from its first part to its last.
    TowardsSync,
    /// It only tells the cache something.
    Not,
}

impl Job {
    /// What it leaves in its sectors, if it writes them or makes them zeros.
    pub fn effect(&self) -> Option<Content> {
        match (self.op, self.role) {
            (Op::Write, _) => Some(Content::Version(self.ordinal)),
            (Op::Discard, Role::Plain) => Some(Content::Zeros),
            _ => None,
        }
    }

    /// With no flag, no role and no place in the trace yet.
    pub fn new(op: Op, sectors: Range<u64>) -> Self {
        Self {
            id: 0,
            ordinal: 0,
            op,
            sectors,
            fua: false,
            meta: false,
            role: Role::Plain,
            inode: 0,
            counts: Counts::AsRequest,
        }
    }

    /// It makes everything before it durable.
    #[inline]
    pub fn is_full_flush(&self) -> bool {
        self.op == Op::Flush && self.role == Role::Plain
    }

    #[inline]
    pub fn blocks(&self) -> Range<u64> {
        self.sectors.start / SECTORS_PER_BLOCK..self.sectors.end.div_ceil(SECTORS_PER_BLOCK)
    }

    /// A bit for each sector of `block` that it covers.
    #[inline]
    pub fn sectors_of(&self, block: u64) -> u8 {
        let start = block * SECTORS_PER_BLOCK;
        let below = |sector: u64| (1u16 << sector.saturating_sub(start).min(SECTORS_PER_BLOCK)) - 1;
        (below(self.sectors.end) ^ below(self.sectors.start)) as u8
    }

    #[inline]
    pub fn covers_whole(&self, block: u64) -> bool {
        let start = block * SECTORS_PER_BLOCK;
        self.sectors.start <= start && start + SECTORS_PER_BLOCK <= self.sectors.end
    }
}

#[inline]
pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

/// How much of the trace a commit holds: some whole requests, then some blocks of the next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TracePrefix(pub u64);

impl TracePrefix {
    const BLOCK_BITS: u32 = 20;

    pub fn new(requests: u64, blocks_of_next: u64) -> Self {
        Self(requests << Self::BLOCK_BITS | blocks_of_next)
    }

    pub fn requests(self) -> u64 {
        self.0 >> Self::BLOCK_BITS
    }

    pub fn blocks_of_next(self) -> u64 {
        self.0 % (1 << Self::BLOCK_BITS)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timer {
    Commit,
    Checkpoint,
    /// Dirty data has grown old. File operations need no such timer, as the layout names each file.
    WriteBack,
}

/// A scheme as the replay loop drives it.
pub trait JobRunner {
    /// Jobs arrive in trace order. One that is done goes into `host.finished`.
    fn start(&mut self, host: &mut Host, job: Job) -> Result<()>;
    /// A hint of a job that the application has already queued, and that starts soon.
    fn expect(&mut self, _job: &Job) {}
    /// Takes effect after every job started so far.
    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()>;
    /// Called for operations that succeeded only: a failure ends the run with nothing marked clean.
    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()>;
    /// Resumes whatever was waiting, after a batch of `io_done`.
    fn advance(&mut self, host: &mut Host) -> Result<()>;
    /// With no job left: works towards having all data durable at home, and says if it is.
    fn drain(&mut self, host: &mut Host) -> Result<bool>;
    /// For a crash test: finds a state that must never be. It may be slow.
    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        Ok(())
    }
}

/// Runs every queued device operation to completion, for recovery.
pub type AwaitIo<'a> = &'a mut dyn FnMut(&mut Host) -> Result<()>;

/// A scheme opened after a crash. Draining it brings the target to the last commit.
pub struct Recovered {
    pub scheme: Box<dyn JobRunner>,
    pub last_commit: LastCommit,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct LastCommit {
    pub transaction: u64,
    pub mark: TracePrefix,
    /// Committed blocks that were not known to be at home.
    pub blocks_to_redo: u64,
}

/// A scheme with an empty cache, whatever its memory and its journal held before.
pub fn create(settings: &Settings, host: &mut Host) -> Result<Box<dyn JobRunner>> {
    (settings.model().code.create)(settings, host)
}

pub fn recover(settings: &Settings, host: &mut Host, await_io: AwaitIo) -> Result<Recovered> {
    (settings.model().code.recover)(settings, host, await_io)
}
