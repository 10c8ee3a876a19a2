//! Some traces count time in large steps, such as whole seconds. All the requests of one step then
//! seem to arrive at once, and queue behind each other as they never did.

use super::request::{Op, Request};
use crate::base::units::format_duration;
use crate::base::warning::Warning;

const STEPS_NS: std::ops::RangeInclusive<u64> = 1_000_000..=60_000_000_000;
/// Fewer times than this can have a large common divisor by chance.
const LEAST_TIMES: u64 = 4;
const LEAST_TIES: u64 = 20;
const MOST_HELD_REQUESTS: usize = 1 << 18;

/// Finds the step of a trace's clock.
#[derive(Default)]
pub struct StepFinder {
    /// The greatest common divisor of the gaps so far.
    step_ns: u64,
    latest_ns: Option<u64>,
    times: u64,
    /// Reads and writes that have the time of the one before.
    ties: u64,
}

impl StepFinder {
    pub fn add(&mut self, batch: &[Request]) {
        if self.step_ns > 0 && self.step_ns < *STEPS_NS.start() {
            return;
        }
        for request in batch.iter().filter(|it| matches!(it.op, Op::Read | Op::Write)) {
            let previous_ns = self.latest_ns.replace(request.time_ns);
            if previous_ns == self.latest_ns {
                self.ties += 1;
                continue;
            }
            self.times += 1;
            let mut gap_ns = request.time_ns - previous_ns.unwrap_or(request.time_ns);
            while gap_ns > 0 {
                (self.step_ns, gap_ns) = (gap_ns, self.step_ns % gap_ns);
            }
        }
    }

    /// `None` unless the step is large, and at least a quarter of the requests share their time.
    pub fn coarse_step_ns(&self) -> Option<u64> {
        let is_common = self.ties >= LEAST_TIES && 3 * self.ties >= self.times;
        let is_coarse = STEPS_NS.contains(&self.step_ns) && self.times >= LEAST_TIMES && is_common;
        is_coarse.then_some(self.step_ns)
    }
}

pub fn warning(step_ns: u64, is_spread: bool) -> Warning {
    let step = format_duration(step_ns as f64).replace(".00", "");
    if is_spread {
        let message = format!(
            "the trace's times count in steps of {step}, and the requests of each step are spread \
             evenly over it. Real requests come in bursts, so the true tail latency may be higher"
        );
        return Warning::new("trace-times-spread", message);
    }
    let message = format!(
        "the trace's times count in steps of {step}, so all the requests of a step seem to arrive \
         at once. With --pace trace they then queue, and the tail latency is far too high; \
         --spread-times spreads them over their step"
    );
    Warning::new("trace-coarse-times", message)
}

/// Spreads the requests that have one time evenly over the step that starts at it.
pub struct Spreader {
    step_ns: u64,
    /// They all have one time.
    held: Vec<Request>,
    /// No request may get an earlier time than this.
    reached_ns: u64,
}

impl Spreader {
    pub fn new(step_ns: u64) -> Self {
        Self { step_ns, held: Vec::new(), reached_ns: 0 }
    }

    /// Takes the requests from `first` on, and puts in their place those whose step has ended.
    pub fn exchange(&mut self, batch: &mut Vec<Request>, first: usize, ended: bool) {
        for request in batch.split_off(first) {
            if let Some(held) = self.held.first() {
                if request.time_ns > held.time_ns {
                    self.release(held.time_ns + self.step_ns, batch);
                } else if self.held.len() == MOST_HELD_REQUESTS {
                    // More are to come, so half of the remaining time is kept for them.
                    let start_ns = self.reached_ns.max(held.time_ns);
                    self.release(start_ns.midpoint(held.time_ns + self.step_ns), batch);
                }
            }
            self.held.push(request);
        }
        if let Some(held) = self.held.first().filter(|_| ended) {
            self.release(held.time_ns + self.step_ns, batch);
        }
    }

    fn release(&mut self, end_ns: u64, batch: &mut Vec<Request>) {
        let (start_ns, count) = (self.reached_ns.max(self.held[0].time_ns), self.held.len() as u64);
        let span_ns = end_ns.saturating_sub(start_ns);
        for (request, nth) in self.held.drain(..).zip(0..) {
            batch.push(Request { time_ns: start_ns + span_ns * nth / count, ..request });
        }
        self.reached_ns = start_ns + span_ns;
    }
}
