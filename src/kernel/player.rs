//! Plays file operations with a real thread for each thread of the trace. The calling thread reads
//! the trace ahead of them and keeps the figures.

use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock, PoisonError, mpsc};
use std::thread::Thread;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::calls::{Caller, Task};
use super::data::Buffer;
use super::dispatch::Dispatcher;
use super::{MemoryGroup, StartState, advice};
use crate::base::clock::{Clock, LONGEST_NAP, thread_queued_ns};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::progress::Progress;
use crate::base::units::MIB;
use crate::measure::operations::OperationFigures;
use crate::measure::recorder::Figures;
use crate::replay::Arrival;
use crate::replay::timing::Schedule;
use crate::spec::{Pace, Spec, WarmupEnd};
use crate::trace::file_ops::{Call, FileOp, Flags, OpKind};
use crate::trace::{FileOpPass, Trace};

/// How far the reader runs ahead, in operations.
const WINDOW_OPS: usize = 1 << 16;
const ROUND_OPS: usize = 1 << 10;
/// Many threads get shorter buffers, so that together they stay near this size.
const ALL_BUFFERS_BYTES: u64 = 256 * MIB;
/// A shorter wait is spun, as a sleep would overrun it.
const SLEEP_SLACK_NS: u64 = 100_000;

/// How far one thread has come, as `file_ops::Progress` counts it.
#[derive(Default)]
#[repr(align(64))]
struct Lane {
    steps: AtomicU64,
    /// The threads that wait for it, each with its step. Only those whose step has come are woken.
    waiters: Mutex<Vec<(u64, Thread)>>,
    has_waiters: AtomicBool,
}

#[derive(Default)]
struct Shared {
    lanes: Vec<Lane>,
    failure: OnceLock<Error>,
    lacks_memory: AtomicBool,
    /// How long the threads were ready to run with no core free, in sum.
    queued_ns: AtomicU64,
}

pub struct Player<'a> {
    start: &'a StartState,
    pace: Pace,
    schedule: Schedule,
    warmup: Option<WarmupEnd>,
    ops: FileOpPass,
    /// The first operation after the warm-up.
    held: Option<FileOp>,
    counted: u64,
    /// How far the trace's rate limits had come when the warm-up ended.
    warmup_limit_ns: u64,
    /// Gives each buffer its seed.
    seeds: fastrand::Rng,
    dispatcher: Dispatcher,
    shared: Shared,
    pub progress: Progress,
    pub group: Option<MemoryGroup>,
}

impl<'a> Player<'a> {
    pub fn new(trace: &Trace, spec: &Spec, start: &'a StartState, seed: u64) -> Result<Self> {
        // The program had a limit on descriptors for each of its processes, and this is one process.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        Ok(Self {
            start,
            pace: spec.pace(),
            schedule: Schedule::new(spec.pacing),
            warmup: spec.warmup,
            ops: trace.file_ops()?.expect("the plan refuses a block trace"),
            held: None,
            counted: 0,
            warmup_limit_ns: 0,
            seeds: fastrand::Rng::with_seed(seed),
            dispatcher: Dispatcher::default(),
            shared: Shared {
                lanes: (0..trace.summary().threads()).map(|_| Lane::default()).collect(),
                ..Shared::default()
            },
            progress: Progress::default(),
            group: None,
        })
    }

    /// Plays the warm-up if one is left, and else the rest. `on_start` runs just before the clock starts.
    pub fn play(&mut self, top: BorrowedFd, on_start: impl FnOnce()) -> Result<(Figures, Clock)> {
        let (clock, shared) = (OnceLock::new(), std::mem::take(&mut self.shared));
        shared.queued_ns.store(0, SeqCst);
        let longest_bytes = (ALL_BUFFERS_BYTES / shared.lanes.len() as u64).clamp(MIB, 16 * MIB);
        let figures = std::thread::scope(|scope| {
            let (finish, finished) = mpsc::channel();
            let start_worker = |(lane, transfer_bytes): (_, &u64)| {
                let (send, batches) = mpsc::channel();
                let buffer = Buffer::new(longest_bytes.min(*transfer_bytes), self.seeds.u64(..));
                let caller = Caller { top, buffer };
                let (worker, finish) = (
                    Worker { caller, lane, shared: &shared, clock: &clock, free_ns: 0 },
                    finish.clone(),
                );
                let builder = std::thread::Builder::new().stack_size(256 << 10);
                builder.spawn_scoped(scope, move || worker.run(batches, finish)).map(|_| send)
            };
            let lanes = shared.lanes.iter().zip(&self.start.max_transfer_bytes);
            let workers = lanes.map(start_worker).collect::<std::io::Result<Vec<_>>>();
            let workers = workers.map_err(|cause| {
                Error::failed(format!(
                    "cannot start the trace's threads: {cause}; raise `ulimit -u`"
                ))
            });
            let figures = workers.and_then(|workers| {
                self.feed(&workers, &finished, &shared, || {
                    on_start();
                    clock.get_or_init(Clock::start);
                })
            });
            // Whatever has gone wrong, the workers must not wait for ever.
            let figures = figures.inspect_err(|error| drop(shared.failure.set(error.clone())));
            clock.get_or_init(Clock::start);
            figures
        });
        self.shared = shared;
        // What the next part allocates must not count against the page cache.
        self.group.iter().for_each(MemoryGroup::leave);
        self.shared.failure.take().map_or(figures, Err).map(|figures| (figures, *clock.wait()))
    }

    /// Of the part that was played last: how long its threads waited for a core, in sum.
    pub fn queued_ns(&self) -> u64 {
        self.shared.queued_ns.load(SeqCst)
    }

    fn feed(
        &mut self,
        workers: &[mpsc::Sender<Vec<Task>>],
        finished: &mpsc::Receiver<Vec<Task>>,
        shared: &Shared,
        start: impl FnOnce(),
    ) -> Result<Figures> {
        let mut figures = Figures {
            is_paced: self.pace == Pace::Trace && self.warmup.is_none(),
            operations: Some(OperationFigures::default()),
            ..Figures::default()
        };
        let mut start = Some(start);
        let (mut batches, mut in_flight, mut has_more) =
            (Vec::from_iter(workers.iter().map(|_| Vec::new())), 0, true);
        loop {
            while has_more && in_flight < WINDOW_OPS && !shared.is_stopping() {
                for _ in 0..ROUND_OPS {
                    let Some(task) = self.next_task()? else {
                        has_more = false;
                        break;
                    };
                    batches[task.op.thread as usize].push(task);
                    in_flight += 1;
                }
                for (worker, batch) in
                    workers.iter().zip(&mut batches).filter(|it| !it.1.is_empty())
                {
                    let _ = worker.send(std::mem::take(batch));
                }
            }
            if let Some(start) = start.take() {
                self.group.take_if(|group| group.join().is_err());
                start();
            }
            if in_flight == 0 {
                return Ok(figures);
            }
            // Only the very end is waited for closely, so that this thread seldom takes a core.
            if has_more {
                std::thread::sleep(Duration::from_millis(2));
            }
            for task in finished
                .recv_timeout(LONGEST_NAP / 5)
                .into_iter()
                .chain(finished.try_iter())
                .flatten()
            {
                in_flight -= 1;
                let op = task.op;
                if let (Some(kind), Some((arrival, end_ns))) = (OpKind::of(&op), task.times) {
                    figures.add_operation(kind, op.moved_bytes(), op.is_counted(), arrival, end_ns);
                }
            }
            self.progress.set(self.counted.saturating_sub(in_flight as u64));
            if let Some(group) = &mut self.group {
                group.allow_for_own_memory();
                if shared.lacks_memory.swap(false, SeqCst) {
                    group.raise_limit();
                }
            }
        }
    }

    /// Its `think_ns` is as the pace makes it.
    fn next_task(&mut self) -> Result<Option<Task>> {
        let Some(mut op) =
            self.held.take().map_or_else(|| self.ops.next_op(), |op| Ok(Some(op)))?
        else {
            return Ok(None);
        };
        let due_ns = self.schedule.advance(op.time_ns);
        if self.warmup.take_if(|end| end.is_reached(self.counted, op.time_ns)).is_some() {
            (self.held, self.schedule.summed_ns) = (Some(op), 0);
            return Ok(None);
        }
        self.counted += u64::from(op.is_counted());
        let has_rate_limit = op.flags.has(Flags::NOT_BEFORE);
        if has_rate_limit && self.warmup.is_some() {
            self.warmup_limit_ns = self.warmup_limit_ns.max(op.think_ns);
        }
        match self.pace {
            _ if self.warmup.is_some() => op.think_ns = 0,
            Pace::Asap => op.think_ns = 0,
            Pace::Trace => op = FileOp { think_ns: due_ns, ..op.with(Flags::NOT_BEFORE) },
            // The clock starts again after the warm-up.
            Pace::Program if has_rate_limit => {
                op.think_ns = op.think_ns.saturating_sub(self.warmup_limit_ns)
            }
            Pace::Program => {}
        }
        let mut task = self.dispatcher.task(op)?;
        if self.start.has_laid_out(&op) {
            task.op.call = Call::HadSize;
        }
        Ok(Some(task))
    }
}

impl Shared {
    fn is_stopping(&self) -> bool {
        interrupt::requested() || self.failure.get().is_some()
    }
}

impl Lane {
    fn step(&self) {
        let steps = self.steps.fetch_add(1, SeqCst) + 1;
        if self.has_waiters.load(SeqCst) {
            let mut waiters = self.waiters.lock().unwrap_or_else(PoisonError::into_inner);
            let due = Vec::from_iter(waiters.extract_if(.., |(awaited, _)| *awaited <= steps));
            self.has_waiters.store(!waiters.is_empty(), SeqCst);
            drop(waiters);
            due.iter().for_each(|(_, thread)| thread.unpark());
        }
    }

    fn await_step(&self, steps: u64, shared: &Shared) {
        if self.steps.load(SeqCst) >= steps {
            return;
        }
        let mut waiters = self.waiters.lock().unwrap_or_else(PoisonError::into_inner);
        waiters.push((steps, std::thread::current()));
        self.has_waiters.store(true, SeqCst);
        drop(waiters);
        while self.steps.load(SeqCst) < steps && !shared.is_stopping() {
            std::thread::park_timeout(LONGEST_NAP);
        }
    }
}

struct Worker<'a> {
    caller: Caller<'a>,
    lane: &'a Lane,
    shared: &'a Shared,
    clock: &'a OnceLock<Clock>,
    /// When its last operation ended.
    free_ns: u64,
}

impl Worker<'_> {
    fn run(mut self, batches: mpsc::Receiver<Vec<Task>>, finish: mpsc::Sender<Vec<Task>>) {
        let queued_before_ns = thread_queued_ns();
        for mut batch in batches {
            let clock = *self.clock.wait();
            batch.iter_mut().for_each(|task| self.perform(task, clock));
            let _ = finish.send(batch);
        }
        let queued_ns = thread_queued_ns().saturating_sub(queued_before_ns);
        self.shared.queued_ns.fetch_add(queued_ns, SeqCst);
    }

    fn perform(&mut self, task: &mut Task, clock: Clock) {
        let (shared, op) = (self.shared, task.op);
        if op.call == Call::Write {
            self.caller.buffer.prepare(op.len_bytes);
        }
        if let Some(cause) = task.cause {
            shared.lanes[cause.thread as usize].await_step(cause.steps, shared);
            self.free_ns = clock.now_ns();
        }
        task.awaited
            .iter()
            .rev()
            .for_each(|it| shared.lanes[it.thread as usize].await_step(it.steps, shared));
        let due_ns = op.think_ns.saturating_add(if op.flags.has(Flags::NOT_BEFORE) {
            0
        } else {
            self.free_ns
        });
        let mut start_ns = clock.now_ns();
        let ready_ns = start_ns.max(due_ns);
        while start_ns < due_ns && !shared.is_stopping() {
            if let Some(nap_ns) = (due_ns - start_ns).checked_sub(SLEEP_SLACK_NS) {
                std::thread::sleep(Duration::from_nanos(nap_ns).min(LONGEST_NAP));
            }
            start_ns = clock.now_ns();
        }
        if shared.is_stopping() {
            return;
        }
        self.lane.step();
        if let Err(cause) = self.call(task) {
            let what = format!("the call {:?} on file {} failed", op.call, op.file);
            let _ = shared.failure.set(advice::failure(&what, cause));
        }
        task.descriptor = None;
        self.free_ns = clock.now_ns();
        task.times = Some((Arrival { due_ns, ready_ns, issued_ns: start_ns }, self.free_ns));
        self.lane.step();
    }

    /// At a hard limit on memory a call fails, and the reader then raises the limit.
    fn call(&mut self, task: &Task) -> rustix::io::Result<()> {
        for _ in 0..100 {
            match self.caller.perform(task) {
                Err(Errno::NOMEM) => self.shared.lacks_memory.store(true, SeqCst),
                Err(Errno::INTR) => continue,
                outcome => return outcome,
            }
            std::thread::sleep(LONGEST_NAP / 4);
        }
        Err(Errno::NOMEM)
    }
}
