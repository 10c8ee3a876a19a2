//! Gives each operation a thread of the trace, a think time, and the operation that it waited for.
//!
//! A thread of the trace is called a lane here. A real thread has one lane for its system calls.
//! Each of its asynchronous requests takes a further lane while it is in flight.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::record;
use super::tracer::Cost;
use crate::trace::file_ops::{Cause, FileOp, MAX_THREADS};

const KEPT_STEPS: usize = 256;
const KEPT_ENDED_THREADS: usize = 256;
/// A thread that rests for this long, while every lane makes this many operations, is a background
/// thread. It keeps its place among the others' work, and not its time. Otherwise a timer that
/// ticks through the whole capture would stop any replay from ending sooner.
const RESTING_NS: u64 = 1_000_000;
const OVERTAKING_OPS: u64 = 8;

/// The latest operation that a thread's progress depends on.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    /// Its lane, and how many operations that lane had made with it. `None` is the start.
    op: Option<(u32, u64)>,
    end_ns: u64,
    /// The time since then that is no think time. It is negative if some earlier time is.
    excused_ns: i64,
    /// How many calls of all lanes there had been.
    calls: u64,
    is_asynchronous: bool,
}

/// The start of a call or of a request.
#[derive(Clone, Copy)]
pub struct Start {
    thread: u64,
    ns: u64,
    origin: Origin,
}

#[derive(Default)]
struct Thread {
    lane: Option<u32>,
    /// Its origin after each of its latest records, with the time of that record.
    steps: VecDeque<(u64, Origin)>,
    records: u64,
    waited_ns: u64,
}

#[derive(Default)]
struct Lane {
    ops: u64,
    end_ns: u64,
    is_taken: bool,
}

/// A sum over the threads, and its largest part.
#[derive(Default, Clone, Copy)]
pub struct Spread {
    pub sum_ns: u64,
    most_ns: u64,
}

impl Spread {
    /// How much longer it made the whole run, at least.
    pub fn delay_ns(self, cores: u64) -> u64 {
        self.most_ns.max(self.sum_ns / cores)
    }
}

pub struct Think {
    cost: Cost,
    first: Origin,
    threads: HashMap<u64, Thread>,
    ended: VecDeque<u64>,
    lanes: Vec<Lane>,
    /// The latest operations of all lanes.
    latest: VecDeque<Origin>,
    calls: u64,
    pub tracer: Spread,
    pub waited: Spread,
}

fn push_bounded<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() == KEPT_STEPS {
        list.pop_front();
    }
    list.push_back(item);
}

impl Think {
    pub fn new(cost: Cost, start_ns: u64) -> Self {
        let (threads, ended, lanes, latest, calls, tracer, waited) = Default::default();
        let first = Origin { end_ns: start_ns, ..Origin::default() };
        Self { cost, first, threads, ended, lanes, latest, calls, tracer, waited }
    }

    /// Takes every record but a part. The thread's origin stays until `stamp` gives it a later one.
    pub fn begin(&mut self, words: &[u64]) -> Start {
        let (id, start_ns) = (words[record::THREAD], words[record::START_NS]);
        let waker = self.threads.get(&words[record::WAKER]).filter(|_| words[record::WAKER] != id);
        let woken = waker.and_then(|waker| {
            let step = waker.steps.iter().rfind(|(ns, _)| *ns <= words[record::FREE_NS]);
            step.or(waker.steps.front()).filter(|(ns, _)| *ns <= start_ns).map(|it| it.1)
        });
        let thread = self.threads.entry(id).or_default();
        let own = thread.steps.back().map_or(self.first, |it| it.1);
        let mut origin = woken.filter(|it| it.end_ns >= own.end_ns).unwrap_or(own);
        origin.excused_ns += words[record::EXCUSED_NS] as i64 + self.cost.gap_ns as i64;
        push_bounded(&mut thread.steps, (words[record::END_NS], origin));

        thread.records += 1;
        thread.waited_ns += words[record::WAITED_NS];
        self.tracer.sum_ns += self.cost.whole_ns;
        self.tracer.most_ns = self.tracer.most_ns.max(thread.records * self.cost.whole_ns);
        self.waited.sum_ns += words[record::WAITED_NS];
        self.waited.most_ns = self.waited.most_ns.max(thread.waited_ns);
        Start { thread: id, ns: start_ns, origin }
    }

    /// For the operations of a call that the thread itself waits for.
    pub fn stamp(&mut self, ops: &mut [FileOp], start: Start, end_ns: u64) {
        let lane = match self.threads.get(&start.thread).and_then(|thread| thread.lane) {
            Some(lane) => lane,
            None => self.take_lane(start.ns),
        };
        self.threads.entry(start.thread).or_default().lane = Some(lane);
        if self.put_in_lane(ops, lane, start, start.origin) {
            self.end_op(lane, start.thread, end_ns, false);
        }
    }

    /// For the operations of an asynchronous request. Returns the lane, which `complete` frees.
    pub fn stamp_request(&mut self, ops: &mut [FileOp], start: Start) -> u32 {
        let lane = self.take_lane(start.ns);
        // In a full queue a request follows the one whose place it takes, and not the whole batch.
        let takes_place = start.origin.is_asynchronous && self.lanes[lane as usize].ops > 0;
        let origin =
            if takes_place { Origin { op: None, end_ns: 0, ..start.origin } } else { start.origin };
        self.put_in_lane(ops, lane, start, origin);
        lane
    }

    /// `thread` has learned that the lane's request is done.
    pub fn complete(&mut self, lane: u32, thread: u64, end_ns: u64) {
        self.end_op(lane, thread, end_ns, true);
        self.lanes[lane as usize].is_taken = false;
    }

    pub fn end_thread(&mut self, id: u64) {
        if let Some(lane) = self.threads.get_mut(&id).and_then(|thread| thread.lane.take()) {
            self.lanes[lane as usize].is_taken = false;
        }
        // Its parent has yet to be woken by it.
        self.ended.push_back(id);
        if self.ended.len() > KEPT_ENDED_THREADS
            && let Some(oldest) = self.ended.pop_front()
            && self.threads.get(&oldest).is_some_and(|thread| thread.lane.is_none())
        {
            self.threads.remove(&oldest);
        }
    }

    /// The lane that became free last before `start_ns`, or a new one.
    fn take_lane(&mut self, start_ns: u64) -> u32 {
        let free =
            self.lanes.iter().zip(0..).filter(|(it, _)| !it.is_taken && it.end_ns <= start_ns);
        let lane = match free.max_by_key(|(it, _)| it.end_ns) {
            Some((_, lane)) => lane,
            None if self.lanes.len() == MAX_THREADS as usize => {
                (self.calls % u64::from(MAX_THREADS)) as u32
            }
            None => {
                self.lanes.push(Lane::default());
                self.lanes.len() as u32 - 1
            }
        };
        self.lanes[lane as usize].is_taken = true;
        lane
    }

    /// Returns false if the operations are only declarations.
    fn put_in_lane(
        &mut self,
        ops: &mut [FileOp],
        lane: u32,
        start: Start,
        mut origin: Origin,
    ) -> bool {
        let own_end_ns = self.lanes[lane as usize].end_ns;
        let think_ns = |origin: Origin| {
            let since_ns = origin.end_ns.max(own_end_ns).saturating_add_signed(origin.excused_ns);
            start.ns.saturating_sub(since_ns)
        };
        let is_overtaken =
            self.calls - origin.calls > OVERTAKING_OPS * self.lanes.len().max(4) as u64;
        if think_ns(origin) > RESTING_NS && is_overtaken {
            origin =
                self.latest.iter().rfind(|it| it.end_ns <= start.ns).copied().unwrap_or(origin);
        }
        let cause = origin.op.filter(|(other, _)| *other != lane && origin.end_ns > own_end_ns);
        let cause = cause.map(|(other, ops)| Cause {
            thread: other as u16,
            later_ops: (self.lanes[other as usize].ops - ops).min(u16::MAX.into()) as u16,
        });
        self.lanes[lane as usize].ops += ops.len() as u64;
        for op in ops.iter_mut() {
            op.thread = lane;
        }
        let Some(first) = ops.iter_mut().find(|op| !op.call.is_declaration()) else { return false };
        first.think_ns = think_ns(origin);
        first.cause = cause;
        self.calls += 1;
        true
    }

    fn end_op(&mut self, lane: u32, thread: u64, end_ns: u64, is_asynchronous: bool) {
        let ended = &mut self.lanes[lane as usize];
        ended.end_ns = end_ns;
        let op = Some((lane, ended.ops));
        let origin = Origin { op, end_ns, excused_ns: 0, calls: self.calls, is_asynchronous };
        push_bounded(&mut self.latest, origin);
        let steps = &mut self.threads.entry(thread).or_default().steps;
        steps.pop_back_if(|(ns, _)| *ns == end_ns);
        push_bounded(steps, (end_ns, origin));
    }
}
