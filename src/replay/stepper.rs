//! Turns a trace into what the replay loop does: jobs at their place on the target, and the policy
//! timers between them, each with the time that it is due.

use super::placer::Placer;
use super::program::{BlockPlanner, Planner, put_on_schedule, start_at_once};
use super::share::Share;
use super::step::{Action, Step};
use super::timing::{Schedule, Timers};
use super::view::View;
use crate::base::error::Result;
use crate::scheme::Counts;
use crate::spec::call_costs::CallCosts;
use crate::spec::{Pace, Spec, WarmupEnd};
use crate::trace::file_ops::FileOp;
use crate::trace::{CacheRequest, Command, Op, Request, RequestSource, Trace};
use crate::workload::{Lowering, Mount};

const BATCH_STEPS: usize = 4096;

enum Source {
    Blocks(Box<dyn RequestSource>, Vec<Request>),
    Files(Box<Lowering>),
}

impl Source {
    fn open(view: View) -> Result<Self> {
        Ok(match view.lowering()? {
            Some(lowering) => Self::Files(Box::new(lowering)),
            None => Self::Blocks(view.trace.requests()?, Vec::new()),
        })
    }
}

pub struct Stepper {
    source: Source,
    /// What the further passes are read from.
    again: Option<(Trace, Option<Mount>)>,
    passes_left: u32,
    pub share: Option<Share>,
    maker: Maker,
}

struct Maker {
    placer: Placer,
    timers: Timers,
    schedule: Schedule,
    warmup: Option<WarmupEnd>,
    ops: u64,
    /// In trace time.
    pass_start_ns: u64,
    /// `None` unless threads are played.
    planner: Option<Planner>,
    block_planner: Option<BlockPlanner>,
    is_paced: bool,
}

impl Stepper {
    /// With `costs` or at the program's pace, the steps are for `Threads`.
    pub fn new(view: View, spec: &Spec, placer: Placer, costs: Option<&CallCosts>) -> Result<Self> {
        let timers = Timers::new(spec.cache.commit_interval_ns, spec.cache.checkpoint_interval_ns);
        let timers =
            timers.with_write_back(spec.cache.dirty_expire_ns.filter(|_| view.mount.is_none()));
        let timers = timers.with_seconds(placer.has_block_cache);
        let passes_left = spec.most_passes() - 1;
        let again = (passes_left > 0).then(|| (view.trace.for_more_passes(), view.mount));
        let (schedule, warmup) = (Schedule::new(spec.pacing), spec.warmup);
        let planner = costs
            .map(|costs| Planner::new(costs.clone(), view.trace.summary().threads(), view.mount));
        let is_paced = spec.pace() == Pace::Trace;
        let block_planner = (spec.pace() == Pace::Program && planner.is_none())
            .then(|| BlockPlanner::new(view.trace.summary()));
        let maker = Maker {
            placer,
            timers,
            schedule,
            warmup,
            ops: 0,
            pass_start_ns: 0,
            planner,
            block_planner,
            is_paced,
        };
        Ok(Self { source: Source::open(view)?, again, passes_left, share: None, maker })
    }

    /// Appends the next few thousand steps, and none once the trace has ended.
    pub fn fill(&mut self, steps: &mut Vec<Step>) -> Result<()> {
        while steps.is_empty() {
            self.fill_from_pass(steps)?;
            match (&self.again, &self.share) {
                (_, Some(share)) if !steps.is_empty() => share.keep_own(steps),
                (Some((trace, mount)), _) if steps.is_empty() && self.passes_left > 0 => {
                    // The next pass starts one mean gap after the end of this one.
                    let summary = trace.summary();
                    let pass_ns =
                        summary.last_time_ns + summary.last_time_ns / summary.request_count();
                    self.maker.pass_start_ns =
                        self.maker.pass_start_ns.saturating_add(pass_ns).min(1 << 62);
                    if let Some(planner) = &mut self.maker.planner {
                        planner.start_again(pass_ns);
                    }
                    if let Some(planner) = &mut self.maker.block_planner {
                        planner.start_again(summary);
                    }
                    (self.source, self.passes_left) =
                        (Source::open(View { trace, mount: *mount })?, self.passes_left - 1);
                }
                _ => break,
            }
        }
        Ok(())
    }

    fn fill_from_pass(&mut self, steps: &mut Vec<Step>) -> Result<()> {
        let maker = &mut self.maker;
        match &mut self.source {
            Source::Blocks(source, requests) => {
                requests.clear();
                source.fill(requests)?;
                for request in requests.iter() {
                    maker.end_warmup(maker.placer.placed, request.time_ns, steps);
                    let first = steps.len();
                    maker.add_request(&request.into(), steps)?;
                    if let Some(planner) = &mut maker.block_planner {
                        planner.enclose(request, maker.schedule.summed_ns, steps, first);
                    }
                }
            }
            Source::Files(lowering) => {
                while steps.len() < BATCH_STEPS
                    && let Some((op, requests)) = lowering.next_op()?
                {
                    // Threads keep the schedule of operations, as the real kernel does.
                    let first_request = requests.first().filter(|_| maker.planner.is_none());
                    let time_ns = first_request.map_or(op.time_ns, |it| it.time_ns);
                    maker.end_warmup(maker.ops, time_ns, steps);
                    maker.ops += u64::from(op.is_counted());
                    let first = steps.len();
                    requests.iter().try_for_each(|request| maker.add_request(request, steps))?;
                    mark_parts(&mut steps[first..]);
                    maker.enclose(&op, steps, first)?;
                }
                // An operation may have no request, and is then counted with the last one before it.
                if let Some(last) = steps.last_mut() {
                    last.ops = maker.ops;
                }
            }
        }
        Ok(())
    }
}

impl Maker {
    #[inline]
    fn step(&self, due_ns: u64, action: Action) -> Step {
        Step { due_ns, ops: self.ops, joins_barrier: false, action }
    }

    /// If threads are played, makes one operation of the steps from `first` on.
    fn enclose(&mut self, op: &FileOp, steps: &mut Vec<Step>, first: usize) -> Result<()> {
        let time_ns = self.pass_start_ns + op.time_ns;
        if self.is_paced && self.planner.is_some() {
            // An operation with no request may end an idle time, and the timers must not wait for the next.
            self.add_timers(time_ns, steps);
        }
        let Some(planner) = &mut self.planner else { return Ok(()) };
        planner.enclose(op, steps, first)?;
        if self.is_paced && self.warmup.is_some() {
            start_at_once(&mut steps[first]);
        } else if self.is_paced {
            put_on_schedule(steps, first, self.schedule.advance(time_ns));
        }
        Ok(())
    }

    /// The timers that come before its end belong to the warm-up.
    #[inline]
    fn end_warmup(&mut self, earlier: u64, time_ns: u64, steps: &mut Vec<Step>) {
        if self.warmup.take_if(|end| end.is_reached(earlier, time_ns)).is_some() {
            if self.planner.is_none() && self.block_planner.is_none() {
                self.add_timers(time_ns, steps);
            }
            self.schedule.advance(time_ns);
            self.schedule.summed_ns = 0;
            steps.push(self.step(0, Action::EndWarmup));
        }
    }

    #[inline]
    fn add_timers(&mut self, until_ns: u64, steps: &mut Vec<Step>) {
        while let Some((time_ns, timer)) = self.timers.next_until(until_ns) {
            // A timer does not move the schedule on, so it works on a copy.
            let mut schedule = self.schedule;
            steps.push(self.step(schedule.advance(time_ns), Action::Timer(timer)));
        }
    }

    #[inline(always)]
    fn add_request(&mut self, request: &CacheRequest, steps: &mut Vec<Step>) -> Result<()> {
        let time_ns = self.pass_start_ns + request.time_ns;
        self.add_timers(time_ns, steps);
        if request.op() == Op::Write {
            self.timers.note_write(time_ns);
        }
        let due_ns = self.schedule.advance(time_ns);
        let job = self.placer.place(request)?;
        steps.push(self.step(due_ns, Action::Job(job)));
        Ok(())
    }
}

/// Makes the waits of one sync count as one flush, and hints to the cache as nothing.
fn mark_parts(steps: &mut [Step]) {
    // The last waits are those of whole syncs: one, or one for each sync of a group.
    let mut has_later_wait = false;
    for index in (0..steps.len()).rev() {
        let (earlier, rest) = steps.split_at_mut(index);
        let Step { action: Action::Job(job), joins_barrier, .. } = &mut rest[0] else { continue };
        match job.command {
            Command::Forget { .. } | Command::StartWriteBack | Command::Evict => {
                job.counts = Counts::Not;
            }
            command if command.op() == Op::Flush => {
                if let Some(Step { action: Action::Job(before), .. }) = earlier.last() {
                    *joins_barrier = command.is_commit() && before.command.is_commit()
                        || command.is_barrier() && before.command == command;
                }
                if has_later_wait {
                    job.counts = Counts::TowardsSync;
                }
                has_later_wait |= !*joins_barrier;
            }
            _ => {}
        }
    }
}
