//! Plays the program's threads on the one thread of the replay loop.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::{Operation, Start};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::device::Wait;
use crate::replay::driver::{Arrival, Driver, Observer, Stop};
use crate::replay::feed::Feed;
use crate::replay::steps::Action;
use crate::scheme::{Host, Job, JobRunner};
use crate::trace::Command;

/// How far one thread may run ahead of another, in steps of the trace.
const WINDOW_STEPS: usize = 1 << 18;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    /// It has no steps.
    #[default]
    Empty,
    /// Between operations, or waiting for another thread.
    Waiting,
    Thinking,
    Working,
}

#[derive(Default)]
struct Thread {
    actions: VecDeque<Action>,
    phase: Phase,
    operation: Option<Operation>,
    /// Two for each operation that has ended, and one more for a sync that has started.
    steps: u64,
    /// Threads that wait for it, with the step that each waits for.
    waiters: Vec<(u64, u32)>,
    /// When its last operation ended, or this one began.
    since_ns: u64,
    /// When this operation could first have begun.
    ready_ns: u64,
    /// When the trace's schedule wants this operation, if there is a schedule.
    due_ns: Option<u64>,
    jobs_in_flight: u32,
    /// The kind of its last job, if more of that kind may go together with it.
    batch: Option<Command>,
    awaits_job: bool,
    awaits_cause: bool,
    /// The scheme's count of commits when this operation asked for one.
    commits_before: Option<u64>,
}

pub struct Threads {
    threads: Vec<Thread>,
    ready: VecDeque<u32>,
    sleeping: BinaryHeap<Reverse<(u64, u32)>>,
    /// When each core is next free for a system call.
    cores: BinaryHeap<Reverse<u64>>,
    /// By job.
    owners: Vec<u32>,
    /// A thread always has room for one job. This many more are shared.
    spare_jobs: u32,
    buffered_steps: usize,
    issued: u64,
    origin_ns: Option<u64>,
    /// The start of the warm-up, and then of the measured part.
    part_start_ns: u64,
}

impl Threads {
    /// The driver's depth must be `threads + spare_jobs`.
    pub fn new(threads: u32, spare_jobs: u32, cores: u32) -> Self {
        Self {
            threads: (0..threads).map(|_| Thread::default()).collect(),
            ready: VecDeque::new(),
            sleeping: BinaryHeap::new(),
            cores: (0..cores).map(|_| Reverse(0)).collect(),
            owners: vec![0; (threads + spare_jobs) as usize],
            spare_jobs,
            buffered_steps: 0,
            issued: 0,
            origin_ns: None,
            part_start_ns: 0,
        }
    }

    /// Hands steps to their threads until the window is full, or says what ends them.
    pub fn take_steps(&mut self, feed: &mut Feed, most_steps: usize) -> Result<Option<Stop>> {
        let window = if self.threads.len() == 1 { 64 } else { WINDOW_STEPS };
        let (enough, mut number) = (window.min(self.buffered_steps.saturating_add(most_steps)), 0);
        while let Some(step) = feed.peek()? {
            match step.action {
                Action::EndWarmup => return Ok(Some(Stop::WarmupEnded)),
                Action::Begin(_) if self.buffered_steps >= enough => return Ok(None),
                Action::Begin(operation) => number = operation.thread,
                _ => {}
            }
            let thread = &mut self.threads[number as usize];
            thread.actions.push_back(step.action.clone());
            if thread.phase == Phase::Empty {
                thread.phase = Phase::Waiting;
                self.ready.push_back(number);
            }
            self.buffered_steps += 1;
            feed.advance();
        }
        Ok(Some(Stop::TraceEnded))
    }

    /// Returns with no job in flight.
    pub fn replay<O: Observer>(
        &mut self,
        driver: &mut Driver<O>,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        feed: &mut Feed,
    ) -> Result<Stop> {
        self.origin_ns.get_or_insert(driver.now_ns());
        self.part_start_ns = driver.now_ns();
        self.threads.iter_mut().for_each(|thread| thread.since_ns = driver.now_ns());
        let mut end = None;
        while !interrupt::requested() && driver.now_ns() < driver.deadline_ns {
            if end.is_none() {
                end = self.take_steps(feed, 256)?;
            }
            while let Some(&Reverse((wake_ns, number))) = self.sleeping.peek()
                && wake_ns <= driver.now_ns()
            {
                self.sleeping.pop();
                self.ready.push_back(number);
            }
            let wait = match (self.ready.pop_front(), self.sleeping.peek(), end) {
                (Some(number), ..) => {
                    self.run(number, driver, scheme, host)?;
                    if !host.io.is_busy() {
                        continue;
                    }
                    Wait::No
                }
                (None, _, Some(stop)) if self.buffered_steps == 0 => {
                    if stop == Stop::WarmupEnded {
                        feed.advance();
                    }
                    return Ok(stop);
                }
                (None, Some(Reverse((wake_ns, _))), _) => {
                    Wait::Until(driver.deadline_ns.min(*wake_ns))
                }
                (None, None, None) if self.buffered_steps == 0 => continue,
                (None, None, _) => Wait::Completion,
            };
            let known = driver.free_ids().len();
            match wait {
                Wait::Completion => driver.await_completion(scheme, host)?,
                _ => driver.poll(scheme, host, wait)?,
            }
            self.note_finished(&driver.free_ids()[known..]);
        }
        driver
            .finish_jobs(scheme, host)
            .map(|()| if interrupt::requested() { Stop::Interrupted } else { Stop::TraceEnded })
    }

    fn note_finished(&mut self, ids: &[u32]) {
        for id in ids {
            let number = self.owners[*id as usize];
            let thread = &mut self.threads[number as usize];
            thread.jobs_in_flight -= 1;
            self.spare_jobs += u32::from(thread.jobs_in_flight > 0);
            if std::mem::take(&mut thread.awaits_job) {
                self.ready.push_back(number);
            }
        }
    }

    fn reach_step(&mut self, number: u32, steps: u64) {
        let thread = &mut self.threads[number as usize];
        thread.steps = steps;
        self.ready.extend(thread.waiters.extract_if(.., |it| it.0 <= steps).map(|it| it.1));
    }

    /// Takes a thread as far as it can go now.
    fn run<O: Observer>(
        &mut self,
        number: u32,
        driver: &mut Driver<O>,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
    ) -> Result<()> {
        loop {
            let (thread, now_ns) = (&mut self.threads[number as usize], driver.now_ns());
            let Some(action) = thread.actions.front().cloned() else {
                thread.phase = Phase::Empty;
                return Ok(());
            };
            let wake_ns = match (action, thread.phase) {
                (Action::Begin(operation), _) => {
                    (thread.operation, thread.phase) = (Some(operation), Phase::Waiting);
                    self.drop_action(number);
                    continue;
                }
                (action @ (Action::Await(awaited) | Action::AwaitCause(awaited)), _) => {
                    let other = &mut self.threads[awaited.thread as usize];
                    if other.steps < awaited.steps {
                        other.waiters.push((awaited.steps, number));
                        self.threads[number as usize].awaits_cause =
                            matches!(action, Action::AwaitCause(_));
                        return Ok(());
                    }
                    let thread = &mut self.threads[number as usize];
                    if std::mem::take(&mut thread.awaits_cause) {
                        thread.since_ns = now_ns;
                    }
                    self.drop_action(number);
                    continue;
                }
                (_, Phase::Empty | Phase::Waiting) => {
                    (thread.phase, thread.due_ns) = (Phase::Thinking, None);
                    let start_ns = match thread.operation.expect("an operation has begun").start {
                        Start::AfterThinking { ns } => thread.since_ns.saturating_add(ns),
                        Start::NotBefore { ns } => self.origin_ns.unwrap_or(0).saturating_add(ns),
                        Start::Due { ns } => *thread.due_ns.insert(self.part_start_ns + ns),
                    };
                    thread.ready_ns = start_ns.max(now_ns);
                    start_ns
                }
                (_, Phase::Thinking) => {
                    (thread.phase, thread.since_ns) = (Phase::Working, now_ns);
                    let mut core = self.cores.peek_mut().expect("there is a core");
                    core.0 = core.0.max(now_ns) + thread.operation.map_or(0, |it| it.cost_ns);
                    core.0
                }
                (action, Phase::Working) => {
                    match self.work(number, action, driver, scheme, host)? {
                        true => continue,
                        false => return Ok(()),
                    }
                }
            };
            if wake_ns > now_ns {
                self.sleeping.push(Reverse((wake_ns.min(1 << 62), number)));
                return Ok(());
            }
        }
    }

    fn drop_action(&mut self, number: u32) {
        self.threads[number as usize].actions.pop_front();
        self.buffered_steps -= 1;
    }

    /// Returns whether the thread goes on.
    fn work<O: Observer>(
        &mut self,
        number: u32,
        action: Action,
        driver: &mut Driver<O>,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
    ) -> Result<bool> {
        let (thread, now_ns) = (&mut self.threads[number as usize], driver.now_ns());
        // The pieces of one transfer or write-back go together. Any other job follows the last.
        let batch = match &action {
            Action::Job(job) if !job.meta && !job.command.is_barrier() => Some(job.command),
            _ => None,
        };
        if thread.jobs_in_flight > 0
            && (batch.is_none() || batch != thread.batch || self.spare_jobs == 0)
        {
            thread.awaits_job = true;
            return Ok(false);
        }
        let (known, steps) = (driver.free_ids().len(), thread.steps);
        let due_ns = thread.due_ns.unwrap_or(now_ns);
        match action {
            Action::Job(job) => {
                self.spare_jobs -= u32::from(thread.jobs_in_flight > 0);
                (thread.jobs_in_flight, thread.batch) = (thread.jobs_in_flight + 1, batch);
                self.issued += 1;
                self.owners[driver.free_ids()[known - 1] as usize] = number;
                if job.command.is_barrier() {
                    self.reach_step(number, steps | 1);
                }
                if job.command.is_commit() {
                    self.threads[number as usize].commits_before = Some(host.counters.commits);
                }
                driver.observer.issued_by(number);
                let arrival = Arrival { due_ns, ready_ns: now_ns, issued_ns: now_ns };
                driver.start(scheme, host, Job { ordinal: self.issued, ..job }, arrival)?;
                driver.settle(host)?;
                self.note_finished(&driver.free_ids()[known - 1..]);
            }
            Action::Timer(timer) => {
                scheme.tick(host, timer)?;
                driver.settle(host)?;
                self.note_finished(&driver.free_ids()[known..]);
            }
            _ => {
                if thread.commits_before.take().is_some_and(|it| it < host.counters.commits) {
                    let commit_ns = thread.operation.map_or(0, |it| it.commit_ns);
                    self.sleeping.push(Reverse((now_ns + commit_ns, number)));
                    return Ok(false);
                }
                let operation = thread.operation.take().expect("an operation has begun");
                let issued_ns = thread.since_ns;
                let arrival = Arrival { due_ns, ready_ns: thread.ready_ns, issued_ns };
                driver.observer.operation_ended(&operation, arrival, now_ns);
                (thread.phase, thread.since_ns) = (Phase::Waiting, now_ns);
                self.reach_step(number, (steps | 1) + 1);
                self.drop_action(number);
                // The others get their turn, and the window moves on.
                self.ready.push_back(number);
                return Ok(false);
            }
        }
        self.drop_action(number);
        Ok(true)
    }
}
