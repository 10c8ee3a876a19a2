//! The event loop: one thread that moves jobs into a scheme, and its operations to and from a
//! device. Real runs, simulated runs, recovery and crash tests all use it.

use super::feed::Feed;
use super::memory_cost::MemoryCost;
use super::options::Pace;
use super::program::Operation;
use super::steps::{Action, Step};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::device::{Completion, Device, OpId, Wait};
use crate::pmem::Memory;
use crate::scheme::{Host, Io, Job, JobId, JobRunner};
use crate::trace::Op;

#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    /// When the schedule wanted it. In a closed loop that is when it was issued.
    pub due_ns: u64,
    /// When it was due, and the depth or its thread left room for it.
    pub ready_ns: u64,
    pub issued_ns: u64,
}

/// Sees everything that happens, in the order that it happens.
pub trait Observer {
    fn issued(&mut self, _job: &Job, _arrival: Arrival) {}
    /// The scheme has run. Its operations and its finished jobs follow.
    fn stepped(&mut self, _host: &mut Host, _now_ns: u64) {}
    fn submitted(&mut self, _id: OpId, _io: &Io, _memory: &mut Memory, _now_ns: u64) {}
    fn completed(&mut self, _id: OpId, _io: &Io, _done_ns: u64) {}
    fn finished(&mut self, _id: JobId, _now_ns: u64) {}
    /// When threads are played: the next job is this thread's.
    fn issued_by(&mut self, _thread: u32) {}
    fn operation_ended(&mut self, _operation: &Operation, _arrival: Arrival, _now_ns: u64) {}
}

impl Observer for () {}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    TraceEnded,
    WarmupEnded,
    Meeting,
    Interrupted,
}

const LOOKAHEAD: usize = 3;
/// Overdue requests go before background work, for at most this long at a time.
const LONGEST_CATCH_UP_NS: u64 = 500_000;

/// A scheme may prepare for a request only if a real application could have queued it by now: in a
/// closed loop, within the depth, and with no barrier before it.
#[inline]
fn hint(scheme: &mut dyn JobRunner, upcoming: &[Step]) {
    let is_transfer =
        |step: &Step| matches!(&step.action, Action::Job(job) if job.op() != Op::Flush);
    if let Some(steps @ [.., Step { action: Action::Job(job), .. }]) =
        upcoming.first_chunk::<LOOKAHEAD>()
        && steps.iter().all(is_transfer)
    {
        scheme.expect(job);
    }
}

pub struct Driver<'a, O> {
    device: &'a mut dyn Device,
    pub observer: O,
    pub memory_cost: Option<MemoryCost>,
    /// How many file operations have been issued, when no threads are played.
    pub ops: u64,
    /// For `--runtime`: from this time on, the trace counts as ended.
    pub deadline_ns: u64,
    depth: usize,
    free_ids: Vec<JobId>,
    room_since_ns: u64,
    done: Vec<Completion>,
    retired: Io,
    now_ns: u64,
}

impl<'a, O: Observer> Driver<'a, O> {
    pub fn new(device: &'a mut dyn Device, observer: O, depth: u32) -> Self {
        Self {
            now_ns: device.now_ns(),
            device,
            observer,
            memory_cost: None,
            ops: 0,
            deadline_ns: u64::MAX,
            depth: depth as usize,
            free_ids: (0..depth).rev().collect(),
            room_since_ns: 0,
            done: Vec::new(),
            retired: Io::default(),
        }
    }

    pub fn now_ns(&self) -> u64 {
        self.now_ns
    }

    /// Reads the clock again, after a wait outside the loop.
    pub fn catch_up(&mut self) {
        self.now_ns = self.device.now_ns();
    }

    /// Starts the measured part, and returns the time.
    pub fn restart_figures(&mut self) -> u64 {
        self.device.restart_figures();
        self.now_ns = self.device.now_ns();
        self.now_ns
    }

    #[inline]
    fn jobs_in_flight(&self) -> usize {
        self.depth - self.free_ids.len()
    }

    /// Returns with no job in flight. The schedule's zero is now.
    pub fn replay(
        &mut self,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        feed: &mut Feed,
        pace: Pace,
    ) -> Result<Stop> {
        let (origin_ns, is_paced) = (self.now_ns, pace == Pace::Trace);
        let mut after_barrier = false;
        // A timer's commit holds up the next request. In a paced run that shows by itself.
        let mut held_up_ns = 0;
        // Background work costs no time on a simulated clock, so there is nothing to put off.
        let (puts_off_background, mut polled_ns) =
            (is_paced && self.device.has_real_clock(), self.now_ns);
        let stop = loop {
            if interrupt::requested() {
                break Stop::Interrupted;
            }
            let Some(step) = feed.peek()? else { break Stop::TraceEnded };
            let due_ns = if is_paced { origin_ns + step.due_ns } else { self.now_ns };
            if due_ns.max(self.now_ns) >= self.deadline_ns {
                break Stop::TraceEnded;
            }
            let is_barrier =
                !is_paced && matches!(&step.action, Action::Job(job) if job.command.is_barrier());
            if self.free_ids.is_empty()
                || (is_barrier || after_barrier) && !step.joins_barrier && self.jobs_in_flight() > 0
            {
                self.await_completion(scheme, host)?;
                continue;
            }
            if due_ns > self.now_ns {
                self.poll(scheme, host, Wait::Until(due_ns))?;
                polled_ns = self.now_ns;
                continue;
            }
            let (in_flight, before_ns) = (self.jobs_in_flight(), self.now_ns);
            let is_timer = matches!(step.action, Action::Timer(_));
            self.ops = step.ops;
            match &step.action {
                Action::Job(job) => {
                    let (due_ns, issued_ns) = (due_ns - held_up_ns, self.now_ns - held_up_ns);
                    let ready_ns = due_ns.max(self.room_since_ns);
                    self.start(scheme, host, job.clone(), Arrival { due_ns, ready_ns, issued_ns })?;
                }
                Action::Begin(_) | Action::Await(_) | Action::AwaitCause(_) | Action::End => {}
                Action::Timer(timer) => scheme.tick(host, *timer)?,
                Action::Meet => {
                    feed.advance();
                    break Stop::Meeting;
                }
                Action::EndWarmup => {
                    feed.advance();
                    break Stop::WarmupEnded;
                }
            }
            feed.advance();
            after_barrier = is_barrier;
            if !is_paced && !is_barrier && self.free_ids.len() >= LOOKAHEAD {
                hint(scheme, feed.upcoming());
            }
            self.settle(host)?;
            held_up_ns =
                if is_timer && !is_paced { held_up_ns + self.now_ns - before_ns } else { 0 };
            // A run of hits never waits, and would leave misses and checkpoints unattended.
            let can_wait = puts_off_background
                && self.jobs_in_flight() == 0
                && self.now_ns - polled_ns < LONGEST_CATCH_UP_NS;
            if self.jobs_in_flight() <= in_flight && host.io.is_busy() && !can_wait {
                self.poll(scheme, host, Wait::No)?;
                polled_ns = self.now_ns;
            }
        };
        self.finish_jobs(scheme, host).map(|()| stop)
    }

    /// The next job takes the last of them. One that finishes is added at the end.
    #[inline]
    pub(super) fn free_ids(&self) -> &[JobId] {
        &self.free_ids
    }

    #[inline]
    pub(super) fn start(
        &mut self,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        mut job: Job,
        arrival: Arrival,
    ) -> Result<()> {
        job.id = self.free_ids.pop().expect("there is room");
        self.observer.issued(&job, arrival);
        scheme.start(host, job)
    }

    pub(super) fn finish_jobs(
        &mut self,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
    ) -> Result<()> {
        while self.jobs_in_flight() > 0 {
            self.await_completion(scheme, host)?;
        }
        Ok(())
    }

    /// Returns when all data is durable at home.
    pub fn drain(&mut self, scheme: &mut dyn JobRunner, host: &mut Host) -> Result<()> {
        // A step of the drain may need no device operation, but never many in a row.
        let mut idle_steps = 0;
        loop {
            let is_drained = scheme.drain(host)?;
            self.settle(host)?;
            if is_drained {
                return Ok(());
            }
            idle_steps = if !host.io.is_busy() { idle_steps + 1 } else { 0 };
            if !(1..8).contains(&idle_steps) {
                self.await_completion(scheme, host)?;
            }
        }
    }

    /// Runs the queued operations to completion with no scheme to tell, for recovery.
    pub fn await_io(&mut self, host: &mut Host) -> Result<()> {
        self.settle(host)?;
        while host.io.outstanding() > 0 {
            self.device.wait(Wait::Completion, &mut host.memory, &mut self.done)?;
            for Completion { id, done_ns } in self.done.drain(..) {
                host.io.retire(id, &mut self.retired);
                self.observer.completed(id, &self.retired, done_ns);
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn await_completion(
        &mut self,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
    ) -> Result<()> {
        if !host.io.is_busy() {
            return Err(Error::failed(
                "the scheme waits with no device operation in flight; this is a bug",
            ));
        }
        self.poll(scheme, host, Wait::Completion)
    }

    #[inline]
    pub(super) fn poll(
        &mut self,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        wait: Wait,
    ) -> Result<()> {
        let wants_turn = std::mem::take(&mut host.io.wants_turn);
        self.device.wait(
            if wants_turn { Wait::No } else { wait },
            &mut host.memory,
            &mut self.done,
        )?;
        if self.done.is_empty() && !wants_turn {
            self.now_ns = self.device.now_ns();
            return Ok(());
        }
        for Completion { id, done_ns } in self.done.drain(..) {
            host.io.retire(id, &mut self.retired);
            self.observer.completed(id, &self.retired, done_ns);
            scheme.io_done(host, &self.retired)?;
        }
        scheme.advance(host)?;
        self.settle(host)
    }

    /// Acts on what the scheme has just done.
    #[inline]
    pub(super) fn settle(&mut self, host: &mut Host) -> Result<()> {
        if let Some(cost) = &mut self.memory_cost {
            self.device.spend(cost.take_ns(&host.memory));
        }
        self.now_ns = self.device.now_ns();
        self.observer.stepped(host, self.now_ns);
        if !host.io.queued.is_empty() {
            host.memory.pmem.finish_streaming();
            for &id in &host.io.queued {
                let io = host.io.get(id);
                self.observer.submitted(id, io, &mut host.memory, self.now_ns);
                self.device.submit(id, &io.op, &mut host.memory, self.now_ns)?;
            }
            host.io.queued.clear();
        }
        for id in host.finished.drain(..) {
            if self.free_ids.is_empty() {
                self.room_since_ns = self.now_ns;
            }
            self.free_ids.push(id);
            self.observer.finished(id, self.now_ns);
        }
        Ok(())
    }
}
