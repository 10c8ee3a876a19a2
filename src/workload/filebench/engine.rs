//! Runs a workload's threads in turns, and gives their file operations times.
//!
//! Trace time is made up: each operation takes one gap of `Run::gap_ns`, whichever thread makes
//! it. When every thread sleeps, the time moves on to the first that wakes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use fastrand::Rng;
use foldhash::HashMap;

use super::flowops::{Files, Outcome};
use super::handles::Handles;
use super::model::{Action, Flowop, Quit, ThreadSpec, Work, Workload};
use super::pool::Pick;
use super::posts::Posts;
use crate::base::units::{MIB, NS_PER_S, format_duration};
use crate::trace::file_ops::{Call, FileOp, Flags};
use crate::trace::source::{Malformed, Parsed, Sink};

/// A turn of `hog` copies one byte.
const HOG_NS_PER_TURN: u64 = 1;
const MAX_STEPS_WITH_NO_OP: u64 = 20_000_000;
/// A thread that finds no file while the others make so many operations is not just unlucky.
const STALL_OPS: u64 = 1000;

/// How long a run is, and how its trace time passes.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    /// With `None`, the workload's own time limit applies.
    pub ops: Option<u64>,
    pub gap_ns: f64,
    /// A large transfer takes this long for each byte, where that is longer than the gap.
    pub ns_per_byte: f64,
    pub pick: Pick,
}

impl Run {
    /// The most files that can exist at one time.
    pub fn most_files(&self, workload: &Workload) -> u64 {
        let (mut entries, mut existing) = (0, 0);
        for set in &workload.sets {
            let count = u64::from(set.files + set.leaf_folders);
            (entries, existing) = (entries + count, existing + count * set.existing_percent / 100);
        }
        let ops = self.ops.unwrap_or((workload.run_ns as f64 / self.gap_ns) as u64);
        // A name that never gets a file still takes a little memory.
        entries.min(ops.saturating_add(existing + entries / 16))
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Done {
    ops: u64,
    transfers: u64,
    bytes: u64,
}

impl Done {
    fn of(self, work: Work) -> u64 {
        match work {
            Work::Calls | Work::Ops => self.ops,
            Work::Transfers => self.transfers,
            Work::Bytes => self.bytes,
        }
    }
}

/// A place in one list of flowops.
#[derive(Clone)]
struct Frame {
    flowops: Arc<[Flowop]>,
    next: usize,
    /// Of the flowop at `next`, once it has started.
    repeats_left: Option<u64>,
}

#[derive(Clone, Default)]
struct Thread {
    /// Its own loop, then the composite flowops that it is in.
    frames: Vec<Frame>,
    handles: Handles,
    process: usize,
    has_finished: bool,
    done_by_name: HashMap<usize, Done>,
    /// By the line of each of its rate limits, the work that it has waited for.
    paid: HashMap<usize, u64>,
    /// The line at which it finds no file, and the count of all operations when that began.
    stalled: Option<(usize, u64)>,
    think_ns: u64,
    not_before_ns: Option<u64>,
    was_woken: bool,
}

/// What becomes of a thread after a step.
enum Next {
    Runs,
    SleepsUntil(u64),
    AwaitsPost,
    AwaitsRoom,
    AwaitsFile,
    Ends,
    /// It has reached a finish, and so have all other instances of its definition.
    EndsRun,
}

#[derive(Clone)]
pub struct Engine {
    workload: Arc<Workload>,
    run: Run,
    files: Files,
    /// Apart from the files' own, so that one thread draws the same whatever its turns.
    turns: Rng,
    /// The set and the member that are declared next.
    declared: (usize, usize),
    threads: Vec<Thread>,
    ready: Vec<u32>,
    sleeping: BinaryHeap<Reverse<(u64, u32)>>,
    awaiting_post: Vec<u32>,
    awaiting_room: Vec<u32>,
    awaiting_file: Vec<u32>,
    done: Done,
    done_by_process: Vec<Done>,
    posts: Posts,
    has_finished_thread: bool,
    used_events: f64,
    gaps: u64,
    /// Trace time beyond the gaps.
    extra_ns: u64,
    steps_with_no_op: u64,
}

impl Engine {
    pub fn new(workload: Workload, run: Run, random: Rng) -> Self {
        let thread = |spec: &ThreadSpec| {
            let frame = Frame { flowops: spec.flowops.clone(), next: 0, repeats_left: None };
            Thread { frames: vec![frame], process: spec.process, ..Thread::default() }
        };
        Self {
            run,
            turns: Rng::with_seed(!random.get_seed()),
            files: Files::new(&workload.sets, run.pick, random),
            declared: (0, 0),
            threads: workload.threads.iter().map(thread).collect(),
            ready: (0..workload.threads.len() as u32).collect(),
            sleeping: BinaryHeap::new(),
            awaiting_post: Vec::new(),
            awaiting_room: Vec::new(),
            awaiting_file: Vec::new(),
            done: Done::default(),
            done_by_process: vec![Done::default(); workload.threads.len()],
            posts: Posts::new(&workload),
            has_finished_thread: false,
            used_events: 0.0,
            gaps: 0,
            extra_ns: 0,
            steps_with_no_op: 0,
            workload: Arc::new(workload),
        }
    }

    fn time_ns(&self) -> u64 {
        ((self.run.gap_ns * self.gaps as f64) as u64).saturating_add(self.extra_ns)
    }

    /// Hands over the next few operations, or returns false at the end.
    pub fn step(&mut self, sink: &mut Sink) -> Parsed<bool> {
        if let (set, nth) = self.declared
            && set < self.files.sets.len()
        {
            let exists = self.files.sets[set].declare(nth, &mut self.files.output);
            self.declared = if exists { (set, nth + 1) } else { (set + 1, 0) };
            self.files.output.ops.drain(..).for_each(|op| sink.push_op(op));
            return Ok(true);
        }
        let goes_on = self.take_turn(sink)?;
        if !goes_on {
            self.explain_end(sink)?;
        }
        Ok(goes_on)
    }

    fn is_at_limit(&self) -> bool {
        self.run.ops.map_or(self.time_ns() >= self.workload.run_ns, |ops| self.done.ops >= ops)
    }

    /// Warns if the run did not end in the way that was asked for.
    fn explain_end(&self, sink: &mut Sink) -> Parsed {
        let (made, is_at_limit) = (self.done.ops, self.is_at_limit());
        let is_stalled = |(_, since): &(usize, u64)| !is_at_limit || made - since >= STALL_OPS;
        let stalled = self.threads.iter().filter_map(|thread| thread.stalled).find(is_stalled);
        let is_timed = self.workload.quit == Quit::Timeout;
        let message = match (stalled, self.run.ops) {
            (Some((line, _)), _) if made == 0 => {
                return Err(Malformed(format!(
                    "line {line}: this flowop finds no file, so nothing runs; check the set's \
                     `entries` and `prealloc`. Without `prealloc`, no file exists at the start"
                )));
            }
            (Some((line, since)), _) if is_timed || since == 0 => format!(
                "line {line}: a thread found no file for this flowop, and stopped there after \
                 {since} of the run's {made} operations; check the set's `entries` and `prealloc`"
            ),
            _ if is_timed && !is_at_limit && !self.has_finished_thread => format!(
                "after {made} operations every thread waits for a post; check the targets of \
                 `wakeup` and `sempost`"
            ),
            (_, Some(ops)) if !is_at_limit => {
                format!("the workload ends by itself after {made} operations, before ops={ops}")
            }
            (_, None) if is_at_limit && self.workload.ends_itself => format!(
                "the time limit of {} ended the run after {made} operations, before the workload \
                 was done; give `run` more seconds, or raise `rate` in gen:filebench",
                format_duration(self.workload.run_ns as f64)
            ),
            _ => return Ok(()),
        };
        sink.warn("filebench-ended-early", || message);
        Ok(())
    }

    fn take_turn(&mut self, sink: &mut Sink) -> Parsed<bool> {
        let Some(at) = self.pick_thread().filter(|_| !self.is_at_limit()) else { return Ok(false) };
        self.steps_with_no_op += 1;
        if self.steps_with_no_op > MAX_STEPS_WITH_NO_OP {
            return Err(Malformed(
                "the threads go round their loops with no file operation; add a flowop that works on a file".into(),
            ));
        }
        let number = self.ready[at];
        match self.step_thread(number, sink)? {
            Next::Runs => return Ok(true),
            Next::EndsRun => {
                self.has_finished_thread = true;
                return Ok(false);
            }
            Next::SleepsUntil(wake_ns) => self.sleeping.push(Reverse((wake_ns, number))),
            Next::AwaitsFile | Next::Ends if self.workload.quit == Quit::FirstDone => {
                return Ok(false);
            }
            Next::AwaitsPost => self.awaiting_post.push(number),
            Next::AwaitsRoom => self.awaiting_room.push(number),
            Next::AwaitsFile => self.awaiting_file.push(number),
            Next::Ends => self.has_finished_thread = true,
        }
        self.ready.swap_remove(at);
        Ok(true)
    }

    /// A place in `ready`.
    fn pick_thread(&mut self) -> Option<usize> {
        if self.ready.is_empty() {
            self.extra_ns += self.sleeping.peek()?.0.0.saturating_sub(self.time_ns());
        }
        while let Some(&Reverse((_, number))) =
            self.sleeping.peek().filter(|it| it.0.0 <= self.time_ns())
        {
            self.sleeping.pop();
            self.ready.push(number);
        }
        Some(self.turns.u32(..self.ready.len() as u32) as usize)
    }

    fn step_thread(&mut self, number: u32, sink: &mut Sink) -> Parsed<Next> {
        let frames = &mut self.threads[number as usize].frames;
        let (depth, frame) = (frames.len() - 1, frames.last_mut().expect("a thread has its loop"));
        let flowops = frame.flowops.clone();
        let Some(flowop) = flowops.get(frame.next) else {
            frame.next = 0;
            frames.truncate(depth.max(1));
            return Ok(if flowops.is_empty() && depth == 0 { Next::Ends } else { Next::Runs });
        };
        let draw_repeats = || flowop.repeats.draw_count(&mut self.files.random);
        if *frame.repeats_left.get_or_insert_with(draw_repeats) == 0 {
            (frame.next, frame.repeats_left) = (frame.next + 1, None);
            return Ok(Next::Runs);
        }
        let (is_complete, next) = self.perform(number, flowop);
        if let Some(remark) = self.files.remark.take() {
            remark.report(flowop.line, sink)?;
        }
        self.hand_over(number, flowop, sink);
        let left = &mut self.threads[number as usize].frames[depth].repeats_left;
        *left = left.map(|left| left - u64::from(is_complete));
        Ok(next)
    }

    /// In Filebench the first thread to reach a finish ends the whole run. Here its fellow instances
    /// reach theirs first, so that the count does not depend on the order of turns.
    fn finish(&mut self, number: u32) -> Next {
        self.threads[number as usize].has_finished = true;
        let own_loop = &self.workload.threads[number as usize].flowops;
        let is_behind = |(spec, thread): (&ThreadSpec, &Thread)| {
            Arc::ptr_eq(&spec.flowops, own_loop) && !thread.has_finished
        };
        let mut threads = self.workload.threads.iter().zip(&self.threads);
        if threads.any(is_behind) { Next::Ends } else { Next::EndsRun }
    }

    /// Also returns whether this repeat of the flowop is complete.
    fn perform(&mut self, number: u32, flowop: &Flowop) -> (bool, Next) {
        let now_ns = self.time_ns();
        let thread = &mut self.threads[number as usize];
        let mut value = || flowop.value.draw_count(&mut self.files.random);
        let counted = match flowop.target {
            Some(name) => thread.done_by_name.get(&name).copied().unwrap_or_default(),
            None => self.done_by_process[thread.process],
        };
        match flowop.action {
            Action::Composite(ref flowops) => {
                thread.frames.push(Frame { flowops: flowops.clone(), next: 0, repeats_left: None });
            }
            Action::Hog => {
                let busy_ns = value().saturating_mul(HOG_NS_PER_TURN);
                thread.think_ns = thread.think_ns.saturating_add(busy_ns);
                return (true, Next::SleepsUntil(now_ns.saturating_add(busy_ns)));
            }
            Action::Delay => {
                let delay_ns =
                    (flowop.value.draw_real(&mut self.files.random).min(1e6) * NS_PER_S) as u64;
                thread.think_ns = thread.think_ns.saturating_add(delay_ns);
                return (true, Next::SleepsUntil(now_ns.saturating_add(delay_ns)));
            }
            Action::Limit(work) if self.workload.events_per_s > 0 => {
                // As in Filebench, each thread pays for all the work of its process.
                let done = counted.of(work);
                let owed = done.saturating_sub(thread.paid.insert(flowop.line, done).unwrap_or(0));
                self.used_events += match work {
                    Work::Calls => 1.0,
                    Work::Bytes => owed as f64 / MIB as f64,
                    Work::Ops | Work::Transfers => owed as f64,
                };
                let wake_ns =
                    (self.used_events * NS_PER_S / self.workload.events_per_s as f64) as u64;
                thread.not_before_ns = Some(wake_ns);
                return (true, Next::SleepsUntil(wake_ns));
            }
            Action::FinishOn(work) if counted.of(work) >= value() => {
                return (true, self.finish(number));
            }
            Action::Block => {
                // Arriving here makes room for the posts that were held up.
                if !self.posts.is_waiting(flowop, number) {
                    self.ready.append(&mut self.awaiting_room);
                }
                if !self.posts.take(flowop, number, value()) {
                    return (false, Next::AwaitsPost);
                }
                thread.was_woken = true;
            }
            Action::Post => {
                if !self.posts.post(flowop, value()) {
                    return (false, Next::AwaitsRoom);
                }
                self.ready.append(&mut self.awaiting_post);
            }
            Action::Limit(_) | Action::FinishOn(_) | Action::Nothing => {}
            _ => {
                let outcome = self.files.perform(flowop, &mut thread.handles);
                let stalled = thread.stalled.unwrap_or((flowop.line, self.done.ops));
                thread.stalled = matches!(outcome, Outcome::NoFile).then_some(stalled);
                return match outcome {
                    Outcome::Complete => (true, Next::Runs),
                    Outcome::Partial => (false, Next::Runs),
                    Outcome::NoFile => (false, Next::AwaitsFile),
                };
            }
        }
        (true, Next::Runs)
    }

    fn hand_over(&mut self, number: u32, flowop: &Flowop, sink: &mut Sink) {
        if self.files.output.ops.is_empty() {
            return;
        }
        let (time_ns, mut longest_ns) = (self.time_ns(), 0.0f64);
        let thread = &mut self.threads[number as usize];
        for op in self.files.output.ops.drain(..) {
            let mut op = FileOp { time_ns, thread: number, ..op };
            if !op.call.is_declaration() {
                let not_before_ns = thread.not_before_ns.take();
                op.think_ns = not_before_ns.unwrap_or(std::mem::take(&mut thread.think_ns));
                op = op.with(
                    Flags::NOT_BEFORE.when(not_before_ns.is_some())
                        | Flags::AFTER_ALL.when(std::mem::take(&mut thread.was_woken)),
                );
            }
            let is_transfer = matches!(op.call, Call::Read | Call::Write);
            let of_name = thread.done_by_name.entry(flowop.name).or_default();
            for done in [&mut self.done, &mut self.done_by_process[thread.process], of_name] {
                done.ops += u64::from(op.is_counted());
                done.transfers += u64::from(is_transfer && op.is_counted());
                done.bytes = done.bytes.saturating_add(op.len_bytes);
            }
            longest_ns = longest_ns.max(op.len_bytes as f64 * self.run.ns_per_byte);
            sink.push_op(op);
            sink.count_record();
        }
        self.extra_ns = self.extra_ns.saturating_add((longest_ns - self.run.gap_ns) as u64);
        (self.gaps, self.steps_with_no_op) = (self.gaps + 1, 0);
        self.ready.append(&mut self.awaiting_file);
    }
}
