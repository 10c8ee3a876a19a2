//! The caching and journaling schemes. Each is a state machine over a `Host`, so real runs,
//! simulated runs and crash tests all execute the same code.

pub mod added;
mod block_cache;
mod buffers;
mod cache;
pub mod catalogue;
mod claims;
pub mod design;
mod direct;
mod facts;
pub mod gate;
mod host;
mod hybrid;
mod io;
mod job;
mod journal;
mod kind;
mod mechanism;
mod miss_counter;
mod nvlog;
mod payload;
pub mod policy;
mod transcm;
mod ubj;
mod writecache;

pub use block_cache::BlockCache;
pub use design::{Kind, MIN_LOG_BLOCKS, Settings};
pub use facts::{DataMode, PlusPart, Promise};
pub use host::{Counters, Host};
pub use io::{Io, IoQueue, Purpose};
pub use job::{Counts, Job, JobId, TracePrefix, overlap};
pub use kind::{Schemes, is_fit_name};
pub use mechanism::{Mechanism, MechanismCounts};
pub use miss_counter::{DEVICE_SHIFT, MissCounter};
pub use payload::{Content, Payload};

use crate::base::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timer {
    Commit,
    Checkpoint,
    /// Dirty data has grown old. File operations need no such timer, as the layout names each file.
    WriteBack,
    /// A second has passed. Only a block cache gets it.
    Second,
}

/// A scheme as the replay loop drives it.
pub trait JobRunner {
    /// Jobs arrive in trace order. One that is done goes into `host.finished`.
    fn start(&mut self, host: &mut Host, job: Job) -> Result<()>;
    /// A hint of a job that the application has already queued, and that starts soon.
    fn expect(&mut self, _job: &Job) {}
    /// Takes effect after every job started so far.
    fn tick(&mut self, _: &mut Host, _: Timer) -> Result<()> {
        Ok(())
    }
    /// No job will come for now. So a handle that is still open must not hold up a commit.
    fn close_handle(&mut self, _: &mut Host) -> Result<()> {
        Ok(())
    }
    /// Called for operations that succeeded only: a failure ends the run with nothing marked clean.
    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()>;
    /// Resumes whatever was waiting, after a batch of `io_done`.
    fn advance(&mut self, host: &mut Host) -> Result<()>;
    /// With no job left: works towards having all data durable at home, and says if it is.
    fn drain(&mut self, host: &mut Host) -> Result<bool>;
    /// Fails if the scheme is in a state that must never be. Only a crash test calls it.
    fn check_invariants(&self, host: &mut Host) -> Result<()>;
}

/// For `check_invariants`.
fn ensure(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::failed(fault)) }
}

fn ensure_of_slot(holds: bool, slot: u32, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::failed(format!("slot {slot} {fault}"))) }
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
    let cache = settings.open_block_cache(host, None)?;
    let scheme = (settings.model().code.create)(settings, host)?;
    Ok(block_cache::stack(scheme, cache, host))
}

pub fn recover(settings: &Settings, host: &mut Host, await_io: AwaitIo) -> Result<Recovered> {
    let mut cache = settings.open_block_cache(host, Some(await_io))?;
    let held_blocks = cache.as_ref().map_or(0, |cache| cache.held_blocks());
    if let Some(cache) = &mut cache {
        // The scheme's own recovery reads the device directly.
        block_cache::bring_home(&mut **cache, host, await_io)?;
    }
    let Recovered { scheme, mut last_commit } =
        (settings.model().code.recover)(settings, host, await_io)?;
    last_commit.blocks_to_redo += held_blocks;
    Ok(Recovered { scheme: block_cache::stack(scheme, cache, host), last_commit })
}
