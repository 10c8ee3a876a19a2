//! Infers what each request of a block trace waited for, from the times of the trace's issues and
//! completions. `docs/block-programs.md` gives the errors of these rules.
//!
//! A wait is for a *count* of a thread's completions, and not for certain requests. Another drive
//! may complete a deep queue in another order, and the program would not care.
//!
//! In a *burst*, a thread issues requests at its usual short step. It then waits only for room in its
//! queue, whose depth is the most that it has had in flight so far. A thread may also wait for one
//! completion of another thread's:
//!
//! - If it has written, and a journal's commit has since begun and ended: for that commit, as `fsync`.
//! - If it is the journal's thread and begins a commit: for the latest completion.
//! - Likewise if it issues sooner after completions than chance would have it, as behind a lock.
//! - Likewise if it is new, or has slept through many completions or through a pause of all threads.
//!
//! Without thread ids, a request goes to the thread that has been idle for longest, or to a new one.
//! Beyond 1,024 threads, a new one takes the place of an earlier one, so memory does not grow.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::journal_commits::{Commits, Habits};
use super::thread_slots::ThreadSlots;
use crate::trace::file_ops::Progress;
use crate::trace::{Op, Request, Summary};

/// A thread that sleeps while every thread completes this many requests has no pace of its own.
const STALE_COMPLETIONS: u64 = 16;
/// An idle time of this many mean gaps is a pause of the whole program.
const PAUSE_GAPS: f64 = 16.0;
/// The weight of the latest value in a running mean.
const RECENT_WEIGHT: f64 = 1.0 / 64.0;
/// A thread is woken by other threads' completions if the drive's age at its requests is below this
/// share of what chance would give. Independent threads come to 1 or more, and PostgreSQL's to 0.5.
const WOKEN_AGE_SHARE: f64 = 0.75;
const AGE_WEIGHT: f64 = 1.0 / 256.0;
/// That is judged only after so many gaps' worth of other threads' requests.
const LEAST_EVIDENCE: f64 = 4.0;
/// A request belongs to a burst if it comes within so many of its thread's usual steps.
const BURST_STEPS: f64 = 2.0;
/// Far more than any queue holds. It bounds the memory if a trace's latencies are nonsense.
const MOST_IN_FLIGHT: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dependency {
    /// The request's thread, and how many of that thread's requests must have ended.
    pub own: Progress,
    /// The same for another thread.
    pub cause: Option<Progress>,
    /// When the waits were over in the trace. From then on the thread thought.
    pub free_ns: u64,
}

/// A point in the trace.
#[derive(Default, Clone, Copy)]
struct Mark {
    time_ns: u64,
    completions: u64,
    /// For how long, so far, some request was in flight.
    busy_ns: u64,
    /// The drive's age, summed over all the time so far.
    age_ns_ns: f64,
}

#[derive(Default)]
struct Thread {
    issued: u64,
    finished: u64,
    most_in_flight: u64,
    /// Its latest request.
    previous: Option<Request>,
    /// Its latest issue or completion.
    latest: Mark,
    /// The drive's age at its requests, and what that would have been by chance.
    found_age_ns: f64,
    chance_age_ns: f64,
    evidence: f64,
    /// Near the median of its gaps that held no completion of its own, and so no wait.
    step_ns: Option<f64>,
    habits: Habits,
}

pub struct Inference {
    slots: ThreadSlots,
    threads: Vec<Thread>,
    /// When each request ends, and its thread.
    in_flight: BinaryHeap<Reverse<(u64, u32)>>,
    now: Mark,
    /// The drive's *age* is for how long it has been busy with no completion. It counts from here.
    aged_from_ns: u64,
    /// With its time.
    latest_completion: Option<(Progress, u64)>,
    commits: Commits,
    latest_issue_ns: u64,
    mean_gap_ns: f64,
    mean_latency_ns: f64,
    /// When the latest pause of the whole program ended.
    resumed_ns: u64,
}

impl Thread {
    /// How many of its own requests it has waited for, and until when.
    fn own_wait(&mut self, request: &Request) -> (u64, u64) {
        let all = (self.finished, self.latest.time_ns);
        let Some(previous) = self.previous.filter(|_| request.op != Op::Flush) else { return all };
        let gap_ns = (request.time_ns - previous.time_ns) as f64;
        if self.latest.time_ns == previous.time_ns {
            let step_ns = self.step_ns.get_or_insert(gap_ns.max(1.0));
            *step_ns *= if gap_ns > *step_ns { 1.0 + RECENT_WEIGHT } else { 1.0 - RECENT_WEIGHT };
            *step_ns = step_ns.max(1.0);
        }
        // In a burst, requests complete by chance. Only the room in the thread's queue holds it up.
        let for_room = (self.issued + 1).saturating_sub(self.most_in_flight);
        let is_in_burst = self.step_ns.is_some_and(|step_ns| gap_ns <= BURST_STEPS * step_ns);
        if is_in_burst && for_room < self.finished { (for_room, previous.time_ns) } else { all }
    }
}

impl Inference {
    pub fn new(summary: &Summary) -> Self {
        Self {
            slots: ThreadSlots::new(summary.names_threads()),
            threads: Vec::new(),
            in_flight: BinaryHeap::new(),
            now: Mark::default(),
            aged_from_ns: 0,
            latest_completion: None,
            commits: Commits::default(),
            latest_issue_ns: 0,
            mean_gap_ns: 0.0,
            mean_latency_ns: 0.0,
            resumed_ns: 0,
        }
    }

    pub fn threads(&self) -> u32 {
        self.threads.len() as u32
    }

    /// How many requests are in flight if every thread is at its busiest.
    pub fn most_in_flight(&self) -> u64 {
        self.threads.iter().map(|thread| thread.most_in_flight).sum()
    }

    /// Takes the requests in the order of the trace.
    pub fn add(&mut self, request: &Request) -> Dependency {
        self.complete_until(request.time_ns);
        self.note_gap(request.time_ns);
        let (number, is_new) = self.slots.slot_for(request.thread);
        if number == self.threads() {
            self.threads.push(Thread::default());
        }
        let thread = &mut self.threads[number as usize];
        if is_new {
            let Thread { issued, finished, most_in_flight, latest, .. } = *thread;
            *thread = Thread { issued, finished, most_in_flight, latest, ..Thread::default() };
        }
        // A write that asked for a flush first does not start before that flush has ended.
        let follows_own_flush = request.op == Op::Write
            && thread
                .previous
                .is_some_and(|it| (it.op, it.time_ns) == (Op::Flush, request.time_ns));
        let (steps, own_ns) = match follows_own_flush {
            true => (thread.issued, request.time_ns),
            false => thread.own_wait(request),
        };
        let cause = self.cause_of(number).filter(|(_, time_ns)| *time_ns > own_ns);
        self.issue(number, request, follows_own_flush);
        Dependency {
            own: Progress { thread: number, steps },
            cause: cause.map(|(progress, _)| progress),
            free_ns: cause.map_or(own_ns, |(_, time_ns)| time_ns),
        }
    }

    /// The completion of another thread's that this thread has waited for, if any.
    fn cause_of(&mut self, number: u32) -> Option<(Progress, u64)> {
        let now = self.now;
        let age_ns = if self.in_flight.is_empty() { 0 } else { now.time_ns - self.aged_from_ns };
        let stale_completions = STALE_COMPLETIONS * self.threads.len() as u64;
        let thread = &mut self.threads[number as usize];
        let Some(previous) = thread.previous else { return self.latest_completion };
        let since = thread.latest;
        if now.completions - since.completions > stale_completions
            || since.time_ns < self.resumed_ns
        {
            return self.latest_completion;
        }
        if thread.finished < thread.issued || since.time_ns == now.time_ns {
            return None;
        }
        let gap_ns = (now.time_ns - since.time_ns) as f64;
        let busy_share = (now.busy_ns - since.busy_ns) as f64 / gap_ns;
        let kept = 1.0 - AGE_WEIGHT * busy_share;
        thread.evidence += busy_share;
        thread.found_age_ns = thread.found_age_ns * kept + age_ns as f64;
        thread.chance_age_ns =
            thread.chance_age_ns * kept + (now.age_ns_ns - since.age_ns_ns) / gap_ns;
        let is_woken = thread.evidence >= LEAST_EVIDENCE
            && thread.found_age_ns < WOKEN_AGE_SHARE * thread.chance_age_ns;
        if is_woken || thread.habits.is_between_commits() {
            return self.latest_completion;
        }
        if previous.op == Op::Write && !previous.fua {
            return self.commits.first_after(previous.time_ns, now.time_ns);
        }
        None
    }

    fn issue(&mut self, number: u32, request: &Request, follows_own_flush: bool) {
        let mut latency_ns = request.latency_ns;
        if latency_ns == 0 {
            latency_ns = self.mean_latency_ns as u64 + 1;
        } else {
            add_to_mean(&mut self.mean_latency_ns, latency_ns as f64);
        }
        let end_ns = request.time_ns + latency_ns;
        if self.in_flight.is_empty() {
            self.aged_from_ns = request.time_ns;
        }
        self.in_flight.push(Reverse((end_ns, number)));
        let thread = &mut self.threads[number as usize];
        let is_idle = thread.finished == thread.issued;
        thread.issued += 1;
        thread.most_in_flight = thread.most_in_flight.max(thread.issued - thread.finished);
        (thread.previous, thread.latest) = (Some(*request), self.now);
        if let Some(start_ns) = thread.habits.add(request, is_idle, follows_own_flush) {
            self.commits.add(start_ns..end_ns, Progress { thread: number, steps: thread.issued });
        }
    }

    fn complete_until(&mut self, time_ns: u64) {
        while let Some(&Reverse((end_ns, number))) = self.in_flight.peek()
            && (end_ns <= time_ns || self.in_flight.len() >= MOST_IN_FLIGHT)
        {
            self.move_to(end_ns.min(time_ns));
            self.in_flight.pop();
            self.now.completions += 1;
            self.aged_from_ns = self.now.time_ns;
            let thread = &mut self.threads[number as usize];
            (thread.finished, thread.latest) = (thread.finished + 1, self.now);
            let progress = Progress { thread: number, steps: thread.finished };
            self.latest_completion = Some((progress, self.now.time_ns));
            self.slots.release(number);
        }
        self.move_to(time_ns);
    }

    fn move_to(&mut self, time_ns: u64) {
        if !self.in_flight.is_empty() {
            let span_ns = time_ns - self.now.time_ns;
            let mean_age_ns = (self.now.time_ns - self.aged_from_ns + span_ns / 2) as f64;
            self.now.busy_ns += span_ns;
            self.now.age_ns_ns += mean_age_ns * span_ns as f64;
        }
        self.now.time_ns = time_ns;
    }

    fn note_gap(&mut self, time_ns: u64) {
        let gap_ns = time_ns - std::mem::replace(&mut self.latest_issue_ns, time_ns);
        let idle_ns = match self.latest_completion {
            Some((_, end_ns)) if self.in_flight.is_empty() => time_ns - end_ns,
            _ => 0,
        };
        let pause_ns = PAUSE_GAPS * self.mean_gap_ns;
        if idle_ns as f64 > pause_ns {
            self.resumed_ns = time_ns;
        }
        // One pause must not hide the next.
        add_to_mean(&mut self.mean_gap_ns, (gap_ns as f64).min(pause_ns.max(1e6)));
    }
}

fn add_to_mean(mean: &mut f64, value: f64) {
    *mean += (value - *mean) * if *mean == 0.0 { 1.0 } else { RECENT_WEIGHT };
}
