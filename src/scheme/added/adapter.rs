//! Makes a user's scheme a store, so that it stands behind the same gate as the built-in ones.

use std::ops::Range;
use std::task::Poll;

use foldhash::HashSet;

use super::CacheScheme;
use super::in_flight::Access;
use super::machine::State;
use crate::base::error::{Error, Result};
use crate::base::range_map::RangeSet;
use crate::base::units::BLOCK_LEN;
use crate::scheme::gate::{Admission, Blocks, Cause, Fetch, Store, Ticket, Written};
use crate::scheme::{Host, Io, Job, Settings, Timer, TracePrefix};
use crate::trace::{Command, Op};

pub struct Adapter<S> {
    scheme: S,
    state: State,
    transaction_limit: u64,
    /// The blocks of the running transaction.
    running: HashSet<u64>,
    has_deaths: bool,
    /// The mark of the commit that has started and not finished.
    committing: Option<TracePrefix>,
    finished_commits: Ticket,
    /// The blocks of which the scheme may have a copy. It is `None` if the trace has no direct I/O.
    seen: Option<RangeSet>,
}

impl<S: CacheScheme> Adapter<S> {
    /// A scheme that has recovered, or that reads ahead, may have a copy of any block.
    pub fn new(scheme: S, state: State, settings: &Settings, is_recovered: bool) -> Self {
        let mut seen = RangeSet::default();
        if is_recovered || !S::NEVER_READS_AHEAD {
            seen.set(0..u64::MAX, ());
        }
        Self {
            scheme,
            state,
            transaction_limit: settings.transaction_blocks(),
            running: HashSet::default(),
            has_deaths: false,
            committing: None,
            finished_commits: 0,
            seen: settings.has_direct_io.then_some(seen),
        }
    }

    fn advance_commit(&mut self, host: &mut Host) -> Result<()> {
        let Some(mark) = self.committing else { return Ok(()) };
        if self.state.lend(host, None, |it| self.scheme.commit(it, mark.0))?.is_ready() {
            self.running.clear();
            (self.committing, self.has_deaths) = (None, false);
            self.finished_commits += 1;
            host.counters.commits += 1;
        }
        Ok(())
    }
}

impl<S: CacheScheme> Blocks for Adapter<S> {
    type Place = ();

    fn find(&mut self, block: u64) -> Option<()> {
        self.scheme.holds(block).then_some(())
    }

    fn read_block(&mut self, host: &mut Host, block: u64, _: Option<()>) -> Result<Fetch> {
        let answer = self.state.lend(host, None, |it| self.scheme.read(it, block))?;
        let Poll::Ready(address) = answer else {
            return Ok(Fetch::Later { is_stall: !self.state.may_be_reading(block) });
        };
        let memory = self.state.borrow(Access::Look, address, BLOCK_LEN);
        Ok(Fetch::Ready(memory.map_err(|error| error.at("the answer of `read`"))?))
    }

    fn write_block(
        &mut self,
        host: &mut Host,
        job: &Job,
        block: u64,
        _: Option<()>,
    ) -> Result<Written> {
        let is_whole = job.covers_whole(block);
        let answer = self.state.lend(host, None, |it| self.scheme.write(it, block, is_whole))?;
        let Poll::Ready(address) = answer else {
            return Ok(Written::Later { is_stall: !self.state.may_be_reading(block) });
        };
        let memory = self.state.borrow(Access::Change, address, BLOCK_LEN);
        host.copy_in(job, block, memory.map_err(|error| error.at("the answer of `write`"))?);
        self.running.insert(block);
        Ok(Written::Yes)
    }
}

impl<S: CacheScheme> Store for Adapter<S> {
    const GATHERS_SYNCS: bool = true;

    /// A user's scheme cannot be made to give up a block. So a direct transfer goes through it
    /// if it has ever seen one of the blocks.
    fn route(&mut self, job: &mut Job) {
        let Some(seen) = &mut self.seen else { return };
        if job.command.is_direct() && seen.within(job.blocks()).next().is_some() {
            let is_read = job.op() == Op::Read;
            job.command = if is_read { Command::Read } else { Command::Change { data_too: true } };
        }
        if job.op() != Op::Flush && !job.command.is_direct() {
            seen.set(job.blocks(), ());
        }
    }

    fn transaction_limit(&self) -> u64 {
        self.transaction_limit
    }

    #[inline]
    fn reserve(&mut self, blocks: u64) -> Admission {
        if self.committing.is_some() {
            return Admission::Wait;
        }
        Admission::if_it_fits(self.running.len() as u64 + blocks, self.transaction_limit)
    }

    fn admit(&mut self, _: &mut Host, blocks: Range<u64>, _meta: bool) -> Admission {
        if self.committing.is_some() {
            return Admission::Wait;
        }
        let joining = blocks.filter(|block| !self.running.contains(block)).count();
        Admission::if_it_fits((self.running.len() + joining) as u64, self.transaction_limit)
    }

    fn discard(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        self.forget(host, blocks)
    }

    fn forget(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        if self.committing.is_some()
            || self.state.lend(host, None, |it| self.scheme.forget(it, blocks))?.is_pending()
        {
            return Ok(Admission::Wait);
        }
        self.has_deaths = true;
        Ok(Admission::Granted)
    }

    fn commit(&mut self, host: &mut Host, mark: TracePrefix, _: Cause) -> Result<Option<Ticket>> {
        if self.committing.is_none() && (!self.running.is_empty() || self.has_deaths) {
            self.committing = Some(mark);
            self.advance_commit(host)?;
        }
        Ok(Some(self.finished_commits + u64::from(self.committing.is_some())))
    }

    fn durable(&self) -> Ticket {
        self.finished_commits
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        if timer != Timer::Checkpoint {
            return Ok(());
        }
        self.state.lend(host, None, |it| self.scheme.on_checkpoint_timer(it))
    }

    fn io_done(&mut self, _: &mut Host, io: &Io) -> Result<()> {
        self.state.completed(io);
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.state.lend(host, None, |it| self.scheme.advance(it))?;
        self.advance_commit(host)
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        Ok(self.committing.is_none()
            && self.state.lend(host, None, |it| self.scheme.drain(it))?.is_ready())
    }

    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        self.scheme.broken_invariant().map_or(Ok(()), |fault| Err(Error::failed(fault)))
    }
}
