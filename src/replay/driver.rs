//! The event loop: one thread that moves jobs into a scheme, and its operations to and from a
//! device. Real runs, simulated runs, recovery and crash tests all use it, at every pace.

use super::feed::Feed;
use super::memory_cost::MemoryCost;
use super::step::Operation;
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::device::{Completion, Device, OpId, Wait};
use crate::pmem::Memory;
use crate::scheme::{Host, Io, Job, JobId, JobRunner, Timer};

#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    /// When the schedule wanted it. In a closed loop that is when it was issued.
    pub due_ns: u64,
    /// When it was due, and the depth, its thread and the jobs before it left room for it.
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
    /// A crash test looks here at the scheme's own state.
    fn examine(&mut self, _: &dyn JobRunner, _: &mut Host) -> Result<()> {
        Ok(())
    }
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

/// How the loop stands, for a `JobSource` to decide on.
pub struct Moment {
    pub now_ns: u64,
    /// For `--runtime`: from this time on, the trace counts as ended.
    pub deadline_ns: u64,
    /// The next job gets the last of them. The id of a job that finishes is added at the end.
    pub free_ids: Vec<JobId>,
    /// Since when there has been a free id.
    pub room_since_ns: u64,
    depth: usize,
}

impl Moment {
    #[inline]
    pub fn jobs_in_flight(&self) -> usize {
        self.depth - self.free_ids.len()
    }
}

pub enum Next {
    Job(Job, Arrival),
    Timer(Timer),
    Poll(Wait),
    Stop(Stop),
}

/// A pace: it decides what the loop does next.
pub trait JobSource {
    /// The loop starts, or starts again after a `Stop`. A schedule counts from now.
    fn begin(&mut self, now_ns: u64, has_real_clock: bool);
    fn next(
        &mut self,
        feed: &mut Feed,
        _: &Moment,
        _: &Host,
        _: &mut impl Observer,
    ) -> Result<Next>;
    /// A job that the program has already queued, and that starts soon.
    fn queued_ahead<'a>(&self, _: &'a Feed, _free_jobs: usize) -> Option<&'a Job> {
        None
    }
    /// Whether to poll the device at once, after the job or the timer that it has just given.
    fn polls_after_step(&mut self, _: &Moment, _: &Host) -> bool {
        false
    }
    fn note_finished(&mut self, _: &[JobId], _now_ns: u64) {}
}

pub struct Driver<'a, O> {
    device: &'a mut dyn Device,
    pub observer: O,
    pub memory_cost: Option<MemoryCost>,
    pub moment: Moment,
    done: Vec<Completion>,
    retired: Io,
}

impl<'a, O: Observer> Driver<'a, O> {
    pub fn new(device: &'a mut dyn Device, observer: O, depth: u32) -> Self {
        let (now_ns, free_ids) = (device.now_ns(), (0..depth).rev().collect());
        let moment = Moment {
            now_ns,
            deadline_ns: u64::MAX,
            free_ids,
            room_since_ns: 0,
            depth: depth as usize,
        };
        Self {
            device,
            observer,
            memory_cost: None,
            moment,
            done: Vec::new(),
            retired: Io::default(),
        }
    }

    /// Reads the clock again, after a wait outside the loop.
    pub fn catch_up(&mut self) {
        self.moment.now_ns = self.device.now_ns();
    }

    /// Starts the measured part, and returns the time.
    pub fn restart_figures(&mut self) -> u64 {
        self.device.restart_figures();
        self.moment.now_ns = self.device.now_ns();
        self.moment.now_ns
    }

    /// Returns with no job in flight.
    pub fn replay(
        &mut self,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        feed: &mut Feed,
        source: &mut impl JobSource,
    ) -> Result<Stop> {
        source.begin(self.moment.now_ns, self.device.has_real_clock());
        let stop = loop {
            if interrupt::requested() {
                break Stop::Interrupted;
            }
            let mut known_ids = self.moment.free_ids.len();
            match source.next(feed, &self.moment, host, &mut self.observer)? {
                Next::Job(mut job, arrival) => {
                    job.id =
                        self.moment.free_ids.pop().expect("a source issues only if there is room");
                    known_ids -= 1;
                    self.observer.issued(&job, arrival);
                    scheme.start(host, job)?;
                    if let Some(later) = source.queued_ahead(feed, known_ids) {
                        scheme.expect(later);
                    }
                    self.end_step(scheme, host, source)?;
                }
                Next::Timer(timer) => {
                    scheme.tick(host, timer)?;
                    self.end_step(scheme, host, source)?;
                }
                Next::Poll(Wait::Completion) => self.await_completion(scheme, host)?,
                Next::Poll(wait) => self.poll(scheme, host, wait)?,
                Next::Stop(stop) => break stop,
            }
            self.observer.examine(scheme, host)?;
            source.note_finished(&self.moment.free_ids[known_ids..], self.moment.now_ns);
        };
        let known_ids = self.moment.free_ids.len();
        scheme.close_handle(host)?;
        self.settle(host)?;
        while self.moment.jobs_in_flight() > 0 {
            self.await_completion(scheme, host)?;
            self.observer.examine(scheme, host)?;
        }
        source.note_finished(&self.moment.free_ids[known_ids..], self.moment.now_ns);
        Ok(stop)
    }

    #[inline(always)]
    fn end_step(
        &mut self,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        source: &mut impl JobSource,
    ) -> Result<()> {
        self.settle(host)?;
        if source.polls_after_step(&self.moment, host) {
            self.poll(scheme, host, Wait::No)
        } else {
            Ok(())
        }
    }

    /// Returns when all data is durable at home.
    pub fn drain(&mut self, scheme: &mut dyn JobRunner, host: &mut Host) -> Result<()> {
        // A step of the drain may need no device operation, but never many in a row.
        let mut idle_steps = 0;
        loop {
            let is_drained = scheme.drain(host)?;
            self.settle(host)?;
            self.observer.examine(scheme, host)?;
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
    fn await_completion(&mut self, scheme: &mut dyn JobRunner, host: &mut Host) -> Result<()> {
        if !host.io.is_busy() {
            return Err(Error::failed(
                "the scheme waits with no device operation in flight; this is a bug",
            ));
        }
        self.poll(scheme, host, Wait::Completion)
    }

    #[inline]
    fn poll(&mut self, scheme: &mut dyn JobRunner, host: &mut Host, wait: Wait) -> Result<()> {
        let wants_turn = std::mem::take(&mut host.io.wants_turn);
        self.device.wait(
            if wants_turn { Wait::No } else { wait },
            &mut host.memory,
            &mut self.done,
        )?;
        if self.done.is_empty() && !wants_turn {
            self.moment.now_ns = self.device.now_ns();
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
    fn settle(&mut self, host: &mut Host) -> Result<()> {
        if let Some(cost) = &mut self.memory_cost {
            self.device.spend(cost.take_ns(&host.memory));
        }
        self.moment.now_ns = self.device.now_ns();
        self.observer.stepped(host, self.moment.now_ns);
        if !host.io.queued.is_empty() {
            host.memory.pmem.finish_streaming();
            for &id in &host.io.queued {
                let io = host.io.get(id);
                self.observer.submitted(id, io, &mut host.memory, self.moment.now_ns);
                self.device.submit(id, &io.op, &mut host.memory, self.moment.now_ns)?;
            }
            host.io.queued.clear();
        }
        for id in host.finished.drain(..) {
            if self.moment.free_ids.is_empty() {
                self.moment.room_since_ns = self.moment.now_ns;
            }
            self.moment.free_ids.push(id);
            self.observer.finished(id, self.moment.now_ns);
        }
        Ok(())
    }
}
