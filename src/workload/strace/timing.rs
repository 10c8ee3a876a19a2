//! The threads of a log, and the time that each spent between its file operations.
//!
//! The start and the end of a call are each an event. `capture` runs the program and strace on one
//! core, so the interval before an event is the work of that event's thread, plus strace's own.
//! Most calls follow another at once. The median interval of each kind is therefore strace's cost.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::syntax::{Line, Stamp, call_name, duration_ns};
use crate::trace::file_ops::{FileOp, Flags, MAX_THREADS};

/// In a longer interval the core was idle or computing, so the time passed for every thread.
const LONG_NS: u64 = 1_000_000;
/// A thread that others overtake by this many operations each has been waiting for them.
const OVERTAKING_OPS: u64 = 64;
const MAX_SAMPLES: usize = 50_000;
/// strace's cost scatters on both sides of its median. So an interval below that counts against the
/// thread's next think times, up to this much in all.
const MAX_DEBT_NS: i64 = 200_000;
/// strace's cost varies with the call, but not beyond this multiple of its cost for the probe.
const MAX_COST_OVER_PROBE: f64 = 1.5;

/// What strace's cost for an event depends on.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Kind {
    call: Vec<u8>,
    is_end: bool,
    /// The event before it was of the same thread.
    follows_own: bool,
}

/// Finds the events of each line, with the interval before each.
#[derive(Clone, Default)]
struct Events {
    last: Option<(u64, i128)>,
}

impl Events {
    fn of(&mut self, pid: u64, time_ns: i128, body: &[u8]) -> [Option<(Kind, u64)>; 2] {
        let resumed =
            body.strip_prefix(b"<... ").and_then(|rest| rest.split(|byte| *byte == b' ').next());
        let Some(call) = resumed.or(call_name(body)) else { return [None, None] };
        let mut event = |is_end, at_ns: i128| {
            let (last_pid, last_ns) = self.last.unwrap_or((pid, at_ns));
            self.last = Some((pid, at_ns.max(last_ns)));
            let kind = Kind { call: call.into(), is_end, follows_own: last_pid == pid };
            (kind, (at_ns - last_ns).clamp(0, 1 << 60) as u64)
        };
        match resumed {
            Some(_) => [None, Some(event(true, time_ns))],
            None => {
                [Some(event(false, time_ns)), duration_ns(body).map(|ns| event(true, time_ns + ns))]
            }
        }
    }
}

/// Collects the intervals of a log that `capture` made.
#[derive(Default)]
pub struct Intervals {
    events: Events,
    by_kind: HashMap<Kind, Vec<u64>>,
    /// The sum of the long ones.
    long_ns: u64,
}

fn median(mut values: Vec<u64>) -> u64 {
    let middle = values.len() / 2;
    if values.is_empty() { 0 } else { *values.select_nth_unstable(middle).1 }
}

impl Intervals {
    pub fn add(&mut self, text: &[u8]) {
        let Line { pid, stamp: Some(Stamp::Epoch(time_ns) | Stamp::Small(time_ns)), body } =
            Line::parse(text)
        else {
            return;
        };
        for (kind, interval_ns) in
            self.events.of(pid.unwrap_or(0), time_ns, body).into_iter().flatten()
        {
            self.long_ns += if interval_ns > LONG_NS { interval_ns } else { 0 };
            let samples = self.by_kind.entry(kind).or_default();
            samples.extend((samples.len() < MAX_SAMPLES).then_some(interval_ns));
        }
    }

    /// `probe` is from a program that makes cheap calls and nothing else. It keeps a program that
    /// computes before every call from having that taken for strace's cost. `waited_ns` is how long
    /// other programs kept the core.
    pub fn tracer_cost(self, probe: &Self, waited_ns: u64) -> TracerCost {
        let limits_ns = [false, true].map(|is_end| {
            let samples = probe.by_kind.iter().filter(|(kind, _)| kind.is_end == is_end);
            (median(samples.flat_map(|(_, it)| it.clone()).collect()) as f64 * MAX_COST_OVER_PROBE)
                as u64
        });
        let cost = |(kind, samples): (Kind, Vec<u64>)| {
            // After another thread's event, the interval also holds a part of that thread's call.
            let limit_ns =
                if kind.follows_own { limits_ns[usize::from(kind.is_end)] } else { LONG_NS / 4 };
            (kind, median(samples).min(limit_ns))
        };
        let waited_share = (waited_ns as f64 / self.long_ns.max(1) as f64).min(1.0);
        TracerCost { by_kind: self.by_kind.into_iter().map(cost).collect(), waited_share }
    }
}

#[derive(Clone)]
pub struct TracerCost {
    by_kind: HashMap<Kind, u64>,
    /// Another program keeps a core for milliseconds at a time. The log cannot tell that from a
    /// sleep, so every long interval loses this share.
    waited_share: f64,
}

#[derive(Clone, Default)]
struct Thread {
    number: Option<u32>,
    /// Its own intervals since its last operation, without the long ones.
    own_ns: i64,
    /// `Timing::shared_ns` at the end of its last operation, and at the start of its latest call.
    shared_at_end_ns: u64,
    shared_at_start_ns: u64,
    /// `Timing::ops` after its last operation, and at the start of its latest call.
    ops_at_end: u64,
    ops_at_start: u64,
    /// `Timing::idle_ns` at the start of its latest call.
    idle_at_start_ns: u64,
}

#[derive(Clone, Default)]
pub struct Timing {
    /// `None` for a log that `capture` did not make. All its time then counts as the program's.
    cost: Option<TracerCost>,
    events: Events,
    threads: BTreeMap<u64, Thread>,
    free_numbers: BTreeSet<u32>,
    numbers: u32,
    /// The time that has passed for every thread.
    shared_ns: u64,
    /// The time since the last operation of any thread.
    idle_ns: u64,
    /// The short interval that ended the current call. It is think time unless the call is followed.
    in_call_ns: i64,
    ops: u64,
    pub removed_ns: u64,
    pub waited_ns: u64,
}

impl Timing {
    pub fn new(cost: Option<TracerCost>) -> Self {
        Self { cost, ..Self::default() }
    }

    /// Takes every line, in the order of the log.
    pub fn observe(&mut self, pid: u64, time_ns: i128, body: &[u8]) {
        for (kind, interval_ns) in self.events.of(pid, time_ns, body).into_iter().flatten() {
            let cost_ns =
                self.cost.as_ref().map(|cost| cost.by_kind.get(&kind).copied().unwrap_or(0));
            let excess_ns = interval_ns as i64 - cost_ns.unwrap_or(0) as i64;
            let is_long = excess_ns > LONG_NS as i64;
            let waited_share =
                self.cost.as_ref().filter(|_| is_long).map_or(0.0, |it| it.waited_share);
            let waited_ns = (excess_ns as f64 * waited_share) as u64;
            let own_ns = (excess_ns.max(0) as u64).saturating_sub(waited_ns);
            self.waited_ns += waited_ns;
            self.removed_ns += cost_ns.unwrap_or(0);
            self.idle_ns = self.idle_ns.saturating_add(own_ns);
            let is_shared = cost_ns.is_none() || is_long;
            self.shared_ns = self.shared_ns.saturating_add(if is_shared { own_ns } else { 0 });
            let (thread, short_ns) =
                (self.threads.entry(pid).or_default(), if is_shared { 0 } else { excess_ns });
            thread.own_ns += short_ns;
            self.in_call_ns = if kind.is_end { short_ns } else { 0 };
            if !kind.is_end {
                (thread.shared_at_start_ns, thread.ops_at_start, thread.idle_at_start_ns) =
                    (self.shared_ns, self.ops, self.idle_ns);
            }
        }
    }

    /// Gives a thread and a think time to the operations of the call that has just ended.
    pub fn stamp(&mut self, pid: u64, ops: &mut [FileOp]) {
        let thread = self.threads.entry(pid).or_default();
        let overtaken_by = thread.ops_at_start.saturating_sub(thread.ops_at_end);
        let was_waiting = thread.number.is_none()
            || self.cost.is_some() && overtaken_by > OVERTAKING_OPS * u64::from(self.numbers);
        let number = *thread.number.get_or_insert_with(|| {
            self.free_numbers.pop_first().unwrap_or_else(|| {
                self.numbers = self.numbers.saturating_add(1);
                (self.numbers - 1) % MAX_THREADS
            })
        });
        ops.iter_mut().for_each(|op| op.thread = number);
        let Some(first) = ops.iter_mut().find(|op| !op.call.is_declaration()) else { return };
        let own_ns = thread.own_ns - self.in_call_ns;
        first.think_ns = match was_waiting {
            true => thread.idle_at_start_ns,
            false => {
                own_ns.max(0) as u64
                    + thread.shared_at_start_ns.saturating_sub(thread.shared_at_end_ns)
            }
        };
        *first = first.with(Flags::AFTER_ALL.when(was_waiting && self.ops > 0));
        (self.ops, self.idle_ns) = (self.ops + 1, 0);
        (thread.own_ns, thread.shared_at_end_ns, thread.ops_at_end) =
            (own_ns.clamp(-MAX_DEBT_NS, 0), self.shared_ns, self.ops);
    }

    pub fn exit(&mut self, pid: u64) {
        self.free_numbers.extend(self.threads.remove(&pid).and_then(|thread| thread.number));
    }
}
