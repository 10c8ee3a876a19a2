//! `--pace program` on a block trace: makes each request an operation of the thread that made it.

use super::dependencies::Inference;
use crate::base::error::Result;
use crate::base::interrupt;
use crate::replay::step::{Action, Operation, Start, Step};
use crate::trace::file_ops::Progress;
use crate::trace::{Request, Summary, Trace};

/// As many requests as a Linux NVMe queue holds.
const MOST_DEPTH: u64 = 1024;

/// What the program of a block trace needs of the replay loop.
#[derive(Debug, Clone, Copy)]
pub struct Concurrency {
    pub threads: u32,
    pub depth: u32,
}

impl Concurrency {
    pub fn of(trace: &Trace) -> Result<Self> {
        let mut inference = Inference::new(trace.summary());
        trace.for_each_request(|request| {
            inference.add(request);
            interrupt::check()
        })?;
        let depth = inference.most_in_flight().min(MOST_DEPTH) as u32;
        Ok(Self { threads: inference.threads(), depth })
    }
}

pub struct BlockPlanner {
    inference: Inference,
    /// By thread: the requests of earlier passes over the trace, and those of all passes.
    earlier: Vec<u64>,
    planned: Vec<u64>,
    /// A pass starts when the last request of the one before has ended.
    latest_thread: Option<u32>,
    end_of_pass: Option<Progress>,
    head: Vec<Step>,
}

impl BlockPlanner {
    pub fn new(summary: &Summary) -> Self {
        let (earlier, planned, latest_thread, end_of_pass, head) = Default::default();
        let inference = Inference::new(summary);
        Self { inference, earlier, planned, latest_thread, end_of_pass, head }
    }

    pub fn start_again(&mut self, summary: &Summary) {
        (self.inference, self.earlier) = (Inference::new(summary), self.planned.clone());
        let end_of = |thread| Progress { thread, steps: self.planned[thread as usize] };
        self.end_of_pass = self.latest_thread.map(end_of);
    }

    /// Makes operations of the steps from `first` on, which are timers and then the request's job.
    /// `due_ns` is the request's time on the clock of the steps.
    pub fn enclose(&mut self, request: &Request, due_ns: u64, steps: &mut Vec<Step>, first: usize) {
        let dependency = self.inference.add(request);
        let thread = dependency.own.thread;
        if thread as usize == self.planned.len() {
            self.planned.push(0);
            self.earlier.push(0);
        }
        self.planned[thread as usize] += 1;
        self.latest_thread = Some(thread);
        let in_run =
            |it: Progress| Progress { steps: it.steps + self.earlier[it.thread as usize], ..it };
        let cause = match dependency.cause {
            None if dependency.own.steps == 0 => self.end_of_pass,
            cause => cause.map(in_run),
        };
        let mut waits = [Some(in_run(dependency.own)), cause];
        // A timer that fell in the think time fires there, and so cuts that time in two.
        let mut left_ns = request.time_ns - dependency.free_ns;
        self.head.extend(steps.drain(first..));
        for step in self.head.drain(..) {
            let after_ns = due_ns.saturating_sub(step.due_ns).min(left_ns);
            let start = Start::AfterThinking { ns: left_ns - after_ns };
            left_ns = after_ns;
            steps.push(Action::Begin(Operation { start, ..Operation::unpaid(thread) }).into());
            let waits = std::mem::take(&mut waits).into_iter().flatten();
            steps.extend(waits.map(|it| Step::from(Action::AwaitCause(it))));
            steps.extend([step, Action::End.into()]);
        }
    }
}
