//! Issues the steps in the order of the trace: as fast as the depth allows, or each at its time.

use super::driver::{Arrival, JobSource, Moment, Next, Observer, Stop};
use super::feed::Feed;
use super::step::{Action, Step};
use crate::base::error::Result;
use crate::device::Wait;
use crate::scheme::{Host, Job};
use crate::trace::Op;

const LOOKAHEAD: usize = 3;
/// Overdue requests go before background work, for at most this long at a time.
const LONGEST_CATCH_UP_NS: u64 = 500_000;

/// How things stood before the last step.
#[derive(Clone, Copy)]
struct Before {
    jobs_in_flight: usize,
    now_ns: u64,
    is_timer: bool,
}

#[derive(Default)]
pub struct InOrder {
    is_paced: bool,
    origin_ns: u64,
    puts_off_background: bool,
    is_after_barrier: bool,
    /// A timer's commit holds up the next request, and that counts in its latency. In a paced run
    /// it shows by itself.
    held_up_ns: u64,
    /// When the device was last polled. `None` if that has only just happened.
    polled_ns: Option<u64>,
    before: Option<Before>,
}

impl InOrder {
    pub fn new(is_paced: bool) -> Self {
        Self { is_paced, ..Self::default() }
    }

    /// A run of hits never waits. Without a poll, it would leave misses and checkpoints unattended.
    #[inline]
    fn must_poll_after(&mut self, before: Before, moment: &Moment, host: &Host) -> bool {
        self.held_up_ns = match before.is_timer && !self.is_paced {
            true => self.held_up_ns + moment.now_ns - before.now_ns,
            false => 0,
        };
        let can_wait = self.puts_off_background
            && moment.jobs_in_flight() == 0
            && self.polled_ns.is_some_and(|ns| moment.now_ns - ns < LONGEST_CATCH_UP_NS);
        moment.jobs_in_flight() <= before.jobs_in_flight && host.io.is_busy() && !can_wait
    }

    #[inline]
    fn poll(&mut self, wait: Wait) -> Result<Next> {
        self.polled_ns = None;
        Ok(Next::Poll(wait))
    }
}

impl JobSource for InOrder {
    fn begin(&mut self, now_ns: u64, has_real_clock: bool) {
        // Background work costs no time on a simulated clock, so there is nothing to put off.
        let puts_off_background = self.is_paced && has_real_clock;
        *self = Self { origin_ns: now_ns, puts_off_background, ..Self::new(self.is_paced) };
    }

    #[inline]
    fn next(
        &mut self,
        feed: &mut Feed,
        moment: &Moment,
        host: &Host,
        _: &mut impl Observer,
    ) -> Result<Next> {
        let now_ns = moment.now_ns;
        if let Some(before) = self.before.take()
            && self.must_poll_after(before, moment, host)
        {
            return self.poll(Wait::No);
        }
        if self.puts_off_background {
            self.polled_ns.get_or_insert(now_ns);
        }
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
            return self.poll(Wait::Until(due_ns));
        }
        let next = match &step.action {
            Action::Job(job) => {
                let (due_ns, issued_ns) = (due_ns - self.held_up_ns, now_ns - self.held_up_ns);
                let ready_ns = due_ns.max(moment.room_since_ns);
                Next::Job(job.clone(), Arrival { due_ns, ready_ns, issued_ns })
            }
            Action::Timer(timer) => Next::Timer(*timer),
            Action::Meet => Next::Stop(Stop::Meeting),
            Action::EndWarmup => Next::Stop(Stop::WarmupEnded),
            _ => unreachable!("the other steps are made only for played threads"),
        };
        feed.issued_ops = step.ops;
        feed.advance();
        let is_timer = matches!(next, Next::Timer(_));
        self.before = Some(Before { jobs_in_flight: moment.jobs_in_flight(), now_ns, is_timer });
        self.is_after_barrier = is_barrier;
        Ok(next)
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
