//! Plays the program's threads on the one thread of the replay loop.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::base::error::Result;
use crate::device::Wait;
use crate::replay::driver::{Arrival, JobSource, Moment, Next, Observer, Stop};
use crate::replay::feed::Feed;
use crate::replay::step::{Action, Operation, Start};
use crate::scheme::{Host, Job, JobId};
use crate::trace::{Command, Handle};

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
    /// In a block trace, one for each job that has ended.
    steps: u64,
    /// When it came to that step.
    reached_ns: u64,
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
    /// Its last job was a change with a later part.
    is_mid_handle: bool,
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
    /// The trace is a block trace. An operation then ends as soon as its job is issued, and all
    /// jobs share the room.
    is_of_blocks: bool,
    awaiting_room: VecDeque<u32>,
    buffered_steps: usize,
    /// Jobs are numbered in the order of their issue, from one above this.
    pub last_ordinal: u64,
    /// The thread that has issued a part of a handle. No other may issue a change until it has
    /// issued the rest.
    handle_holder: Option<u32>,
    awaiting_handle: Vec<u32>,
    /// The thread that is being taken as far as it can go.
    running: Option<u32>,
    /// What ends the steps, once all of them have been handed out.
    end: Option<Stop>,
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
            is_of_blocks: false,
            awaiting_room: VecDeque::new(),
            buffered_steps: 0,
            last_ordinal: 0,
            handle_holder: None,
            awaiting_handle: Vec::new(),
            running: None,
            end: None,
            origin_ns: None,
            part_start_ns: 0,
        }
    }

    pub fn of_blocks(threads: u32, depth: u32) -> Self {
        Self { is_of_blocks: true, ..Self::new(threads, depth, 1) }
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

    fn reach_step(&mut self, number: u32, steps: u64, now_ns: u64) {
        let thread = &mut self.threads[number as usize];
        (thread.steps, thread.reached_ns) = (steps, now_ns);
        self.ready.extend(thread.waiters.extract_if(.., |it| it.0 <= steps).map(|it| it.1));
    }

    /// Takes a thread to its next job or timer. `None` means that it can go no further now.
    fn run(
        &mut self,
        number: u32,
        moment: &Moment,
        host: &Host,
        observer: &mut impl Observer,
    ) -> Option<Next> {
        let now_ns = moment.now_ns;
        loop {
            let thread = &mut self.threads[number as usize];
            let Some(action) = thread.actions.front().cloned() else {
                thread.phase = Phase::Empty;
                return None;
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
                        return None;
                    }
                    let (is_latest, reached_ns) = (other.steps == awaited.steps, other.reached_ns);
                    let thread = &mut self.threads[number as usize];
                    let has_waited = std::mem::take(&mut thread.awaits_cause);
                    if self.is_of_blocks && (has_waited || is_latest) {
                        thread.since_ns = thread.since_ns.max(reached_ns);
                    } else if has_waited {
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
                    if self.is_of_blocks {
                        // The traced think time holds the cost of issuing, so ours must not add to it.
                        (thread.phase, thread.since_ns) = (Phase::Working, start_ns);
                    }
                    start_ns
                }
                (_, Phase::Thinking) => {
                    (thread.phase, thread.since_ns) = (Phase::Working, now_ns);
                    let mut core = self.cores.peek_mut().expect("there is a core");
                    core.0 = core.0.max(now_ns) + thread.operation.map_or(0, |it| it.cost_ns);
                    core.0
                }
                (action, Phase::Working) if self.is_of_blocks => {
                    return self.work_on_blocks(number, action, moment, observer);
                }
                (action, Phase::Working) => {
                    return self.work(number, action, moment, host, observer);
                }
            };
            if wake_ns > now_ns {
                self.sleeping.push(Reverse((wake_ns.min(1 << 62), number)));
                return None;
            }
        }
    }

    fn drop_action(&mut self, number: u32) {
        self.threads[number as usize].actions.pop_front();
        self.buffered_steps -= 1;
    }

    fn issue(
        &mut self,
        number: u32,
        job: Job,
        due_ns: u64,
        moment: &Moment,
        observer: &mut impl Observer,
    ) -> Next {
        self.last_ordinal += 1;
        self.owners[moment.free_ids[moment.free_ids.len() - 1] as usize] = number;
        observer.issued_by(number);
        let arrival = Arrival { due_ns, ready_ns: moment.now_ns, issued_ns: moment.now_ns };
        Next::Job(Job { ordinal: self.last_ordinal, ..job }, arrival)
    }

    fn work_on_blocks(
        &mut self,
        number: u32,
        action: Action,
        moment: &Moment,
        observer: &mut impl Observer,
    ) -> Option<Next> {
        let next = match action {
            Action::Job(_) if moment.free_ids.is_empty() => {
                self.awaiting_room.push_back(number);
                return None;
            }
            Action::Job(job) => Some(self.issue(number, job, moment.now_ns, moment, observer)),
            Action::Timer(timer) => Some(Next::Timer(timer)),
            _ => {
                self.threads[number as usize].phase = Phase::Waiting;
                self.ready.push_back(number);
                None
            }
        };
        self.drop_action(number);
        next
    }

    fn work(
        &mut self,
        number: u32,
        action: Action,
        moment: &Moment,
        host: &Host,
        observer: &mut impl Observer,
    ) -> Option<Next> {
        let (thread, now_ns) = (&mut self.threads[number as usize], moment.now_ns);
        // The pieces of one transfer or write-back go together. Any other job follows the last.
        let batch = match &action {
            Action::Job(job) if !job.meta && !job.command.is_barrier() => Some(job.command),
            _ => None,
        };
        let change = match &action {
            Action::Job(job) if job.command != Command::Read => Some(job.handle),
            _ => None,
        };
        // So do the changes of a handle. Otherwise one slow change would hold up the other threads.
        let may_join =
            batch.is_some() && batch == thread.batch || change.is_some() && thread.is_mid_handle;
        if thread.jobs_in_flight > 0 && !(may_join && self.spare_jobs > 0) {
            thread.awaits_job = true;
            return None;
        }
        if let Some(handle) = change {
            if self.handle_holder.is_some_and(|holder| holder != number) {
                self.awaiting_handle.push(number);
                return None;
            }
            self.handle_holder = handle.has_later_part().then_some(number);
            if self.handle_holder.is_none() {
                self.ready.extend(self.awaiting_handle.drain(..));
            }
        }
        thread.is_mid_handle = change.is_some_and(Handle::has_later_part);
        let (steps, due_ns) = (thread.steps, thread.due_ns.unwrap_or(now_ns));
        let next = match action {
            Action::Job(job) => {
                self.spare_jobs -= u32::from(thread.jobs_in_flight > 0);
                (thread.jobs_in_flight, thread.batch) = (thread.jobs_in_flight + 1, batch);
                if job.command.is_commit() {
                    thread.commits_before = Some(host.counters.commits);
                }
                if job.command.is_barrier() {
                    self.reach_step(number, steps | 1, now_ns);
                }
                Some(self.issue(number, job, due_ns, moment, observer))
            }
            Action::Timer(timer) => Some(Next::Timer(timer)),
            _ if thread.commits_before.take().is_some_and(|it| it < host.counters.commits) => {
                let commit_ns = thread.operation.map_or(0, |it| it.commit_ns);
                self.sleeping.push(Reverse((now_ns + commit_ns, number)));
                return None;
            }
            _ => {
                let operation = thread.operation.take().expect("an operation has begun");
                let arrival =
                    Arrival { due_ns, ready_ns: thread.ready_ns, issued_ns: thread.since_ns };
                observer.operation_ended(&operation, arrival, now_ns);
                (thread.phase, thread.since_ns) = (Phase::Waiting, now_ns);
                self.reach_step(number, (steps | 1) + 1, now_ns);
                // The others get their turn, and the window moves on.
                self.ready.push_back(number);
                None
            }
        };
        self.drop_action(number);
        next
    }
}

impl JobSource for Threads {
    fn begin(&mut self, now_ns: u64, _: bool) {
        self.origin_ns.get_or_insert(now_ns);
        (self.part_start_ns, self.end) = (now_ns, None);
        for thread in &mut self.threads {
            thread.since_ns = now_ns;
        }
    }

    fn next(
        &mut self,
        feed: &mut Feed,
        moment: &Moment,
        host: &Host,
        observer: &mut impl Observer,
    ) -> Result<Next> {
        loop {
            if let Some(number) = self.running {
                if let Some(next) = self.run(number, moment, host, observer) {
                    return Ok(next);
                }
                self.running = None;
                if host.io.is_busy() {
                    return Ok(Next::Poll(Wait::No));
                }
            }
            if moment.now_ns >= moment.deadline_ns {
                return Ok(Next::Stop(Stop::TraceEnded));
            }
            if self.end.is_none() {
                self.end = self.take_steps(feed, 256)?;
            }
            while let Some(&Reverse((wake_ns, number))) = self.sleeping.peek()
                && wake_ns <= moment.now_ns
            {
                self.sleeping.pop();
                self.ready.push_back(number);
            }
            self.running = self.ready.pop_front();
            if self.running.is_some() {
                continue;
            }
            if let Some(stop) = self.end.filter(|_| self.buffered_steps == 0) {
                if stop == Stop::WarmupEnded {
                    feed.advance();
                }
                return Ok(Next::Stop(stop));
            }
            if let Some(Reverse((wake_ns, _))) = self.sleeping.peek() {
                return Ok(Next::Poll(Wait::Until(moment.deadline_ns.min(*wake_ns))));
            }
            if self.buffered_steps > 0 {
                return Ok(Next::Poll(Wait::Completion));
            }
        }
    }

    fn note_finished(&mut self, ids: &[JobId], now_ns: u64) {
        for id in ids {
            let number = self.owners[*id as usize];
            let thread = &mut self.threads[number as usize];
            if self.is_of_blocks {
                let steps = thread.steps + 1;
                if let Some(next) = self.awaiting_room.pop_front() {
                    self.threads[next as usize].since_ns = now_ns;
                    self.ready.push_back(next);
                }
                self.reach_step(number, steps, now_ns);
                continue;
            }
            thread.jobs_in_flight -= 1;
            self.spare_jobs += u32::from(thread.jobs_in_flight > 0);
            if std::mem::take(&mut thread.awaits_job) {
                self.ready.push_back(number);
            }
        }
    }
}
