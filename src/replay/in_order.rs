//! Issues the steps in the order of the trace: as fast as the depth allows, or each at its time.

use super::driver::{Arrival, JobSource, Moment, Next, Observer, Stop};
use super::feed::Feed;
use super::on_time::OnTime;
use super::step::{Action, Step};
use crate::base::error::Result;
use crate::device::Wait;
use crate::scheme::{Host, Job};
use crate::trace::Op;

const LOOKAHEAD: usize = 3;
/// Overdue requests go before background work, for at most this long at a time.
const LONGEST_CATCH_UP_NS: u64 = 500_000;

#[derive(Default)]
pub struct InOrder {
    is_paced: bool,
    origin_ns: u64,
    puts_off_background: bool,
    is_after_barrier: bool,
    /// A timer's commit holds up the next request, and that counts in its latency. In a paced run
    /// it shows by itself.
    held_up_ns: u64,
    /// When the last step started, if it was a timer in a closed loop.
    timer_start_ns: Option<u64>,
    on_time: OnTime,
    /// How many jobs were in flight before the last step.
    jobs_before: usize,
    /// When the device was last polled. `None` if that has only just happened.
    polled_ns: Option<u64>,
}

impl InOrder {
    pub fn new(is_paced: bool) -> Self {
        Self { is_paced, ..Self::default() }
    }

    /// `own_ns` is what the loop itself takes for each request.
    pub fn paced(own_ns: u64) -> Self {
        Self { on_time: OnTime::new(own_ns), ..Self::new(true) }
    }
}

impl JobSource for InOrder {
    fn begin(&mut self, now_ns: u64, has_real_clock: bool) {
        // Background work costs no time on a simulated clock, so there is nothing to put off.
        let puts_off_background = self.is_paced && has_real_clock;
        let on_time = OnTime::new(self.on_time.own_ns);
        *self =
            Self { origin_ns: now_ns, puts_off_background, on_time, ..Self::new(self.is_paced) };
    }

    #[inline]
    fn next(
        &mut self,
        feed: &mut Feed,
        moment: &Moment,
        _: &Host,
        _: &mut impl Observer,
    ) -> Result<Next> {
        let now_ns = moment.now_ns;
        let Some(step) = feed.peek()? else { return Ok(Next::Stop(Stop::TraceEnded)) };
        let due_ns = if self.is_paced { self.origin_ns + step.due_ns } else { now_ns };
        if due_ns.max(now_ns) >= moment.deadline_ns {
            return Ok(Next::Stop(Stop::TraceEnded));
        }
        let is_barrier =
            !self.is_paced && matches!(&step.action, Action::Job(job) if job.command.is_barrier());
        let needs_quiet = (is_barrier || self.is_after_barrier) && !step.joins_barrier;
        if moment.free_ids.is_empty() || needs_quiet && moment.jobs_in_flight() > 0 {
            return Ok(Next::Poll(Wait::Completion));
        }
        if due_ns > now_ns {
            self.polled_ns = None;
            return Ok(Next::Poll(Wait::Until(due_ns)));
        }
        let next = match &step.action {
            Action::Job(job) => {
                let (due_ns, issued_ns) = (due_ns - self.held_up_ns, now_ns - self.held_up_ns);
                let ready_ns = match self.is_paced {
                    true => self.on_time.issue(due_ns, issued_ns, moment.room_since_ns),
                    false => due_ns,
                };
                Next::Job(job.clone(), Arrival { due_ns, ready_ns, issued_ns })
            }
            Action::Timer(timer) => {
                self.timer_start_ns = (!self.is_paced).then_some(now_ns);
                Next::Timer(*timer)
            }
            Action::Meet => Next::Stop(Stop::Meeting),
            Action::EndWarmup => Next::Stop(Stop::WarmupEnded),
            _ => unreachable!("the other steps are made only for played threads"),
        };
        feed.issued_ops = step.ops;
        feed.advance();
        (self.is_after_barrier, self.jobs_before) = (is_barrier, moment.jobs_in_flight());
        Ok(next)
    }

    /// A run of hits never waits. Without a poll, it would leave misses and checkpoints unattended.
    #[inline]
    fn polls_after_step(&mut self, moment: &Moment, host: &Host) -> bool {
        self.on_time.end_step(moment.now_ns);
        self.held_up_ns = match self.timer_start_ns.take() {
            Some(start_ns) => self.held_up_ns + moment.now_ns - start_ns,
            None => 0,
        };
        if moment.jobs_in_flight() > self.jobs_before || !host.io.is_busy() {
            return false;
        }
        if !self.puts_off_background {
            return true;
        }
        let polled_ns = *self.polled_ns.get_or_insert(moment.now_ns);
        let can_wait =
            moment.jobs_in_flight() == 0 && moment.now_ns - polled_ns < LONGEST_CATCH_UP_NS;
        if !can_wait {
            self.polled_ns = None;
        }
        !can_wait
    }

    /// A scheme may prepare for a request only if a real program could have queued it by now. That
    /// is so in a closed loop, within the depth, and with no barrier before it.
    #[inline]
    fn queued_ahead<'a>(&self, feed: &'a Feed, free_jobs: usize) -> Option<&'a Job> {
        if self.is_paced || self.is_after_barrier || free_jobs < LOOKAHEAD {
            return None;
        }
        let transfer = |step: &'a Step| match &step.action {
            Action::Job(job) if job.op() != Op::Flush => Some(job),
            _ => None,
        };
        let [first, second, third] = feed.upcoming().first_chunk::<LOOKAHEAD>()?;
        transfer(first).and(transfer(second)).and(transfer(third))
    }
}
