//! When things are due: the policy timers, and the schedule of a paced run.

use crate::base::error::Result;
use crate::scheme::Timer;
use crate::spec::Pacing;
use crate::trace::Trace;
use crate::workload::write_back_due_ns;

const SECOND_NS: u64 = 1_000_000_000;
/// A block cache does nothing more after this long with no request.
const MOST_IDLE_SECONDS: u32 = 10;

/// Policy timers, which fire at whole multiples of their interval in trace time.
#[derive(Debug, Clone, Copy)]
pub struct Timers {
    intervals_ns: [u64; 2],
    next_ns: [u64; 2],
    /// For a block trace, which Linux's flusher sees as one file.
    dirty_expire_ns: Option<u64>,
    write_back_ns: u64,
    /// The next `Timer::Second`, and how many have fired since the last request.
    second_ns: u64,
    idle_seconds: u32,
}

impl Timers {
    pub fn new(commit_ns: Option<u64>, checkpoint_ns: Option<u64>) -> Self {
        let intervals_ns = [commit_ns, checkpoint_ns].map(|it| it.unwrap_or(u64::MAX));
        Self {
            intervals_ns,
            next_ns: intervals_ns,
            dirty_expire_ns: None,
            write_back_ns: u64::MAX,
            second_ns: u64::MAX,
            idle_seconds: 0,
        }
    }

    pub fn with_write_back(self, dirty_expire_ns: Option<u64>) -> Self {
        Self { dirty_expire_ns, ..self }
    }

    pub fn with_seconds(self, are_wanted: bool) -> Self {
        Self { second_ns: if are_wanted { SECOND_NS } else { u64::MAX }, ..self }
    }

    #[inline]
    pub fn note_write(&mut self, time_ns: u64) {
        if let (u64::MAX, Some(expire_ns)) = (self.write_back_ns, self.dirty_expire_ns) {
            self.write_back_ns = write_back_due_ns(time_ns, time_ns, expire_ns);
        }
    }

    /// The next timer up to the request at `time_ns`. Those that would find nothing new are skipped.
    #[inline]
    pub fn next_until(&mut self, time_ns: u64) -> Option<(u64, Timer)> {
        let [commit_ns, checkpoint_ns] = self.next_ns;
        let after = |ns: u64, interval_ns: u64| (ns / interval_ns + 1).saturating_mul(interval_ns);
        let others_ns = commit_ns.min(checkpoint_ns).min(self.write_back_ns);
        if others_ns.min(self.second_ns) > time_ns.min(u64::MAX - 1) {
            self.idle_seconds = 0;
            None
        } else if self.second_ns < others_ns {
            self.idle_seconds += 1;
            let from_ns =
                if self.idle_seconds < MOST_IDLE_SECONDS { self.second_ns } else { time_ns };
            Some((std::mem::replace(&mut self.second_ns, after(from_ns, SECOND_NS)), Timer::Second))
        } else if self.write_back_ns < commit_ns.min(checkpoint_ns) {
            Some((std::mem::replace(&mut self.write_back_ns, u64::MAX), Timer::WriteBack))
        } else if commit_ns <= checkpoint_ns {
            self.next_ns[0] = after(time_ns, self.intervals_ns[0]);
            Some((commit_ns, Timer::Commit))
        } else {
            self.next_ns[1] = after(time_ns.min(commit_ns - 1), self.intervals_ns[1]);
            Some((checkpoint_ns, Timer::Checkpoint))
        }
    }
}

/// Trace time as replay time. Gaps are summed before they are scaled, so no error adds up.
#[derive(Debug, Clone, Copy)]
pub struct Schedule {
    speed: f64,
    max_gap_ns: u64,
    last_time_ns: u64,
    pub summed_ns: u64,
}

impl Schedule {
    pub fn new(pacing: Pacing) -> Self {
        let (speed, max_gap_ns) = match pacing {
            Pacing::Trace { speed, max_gap_ns } => (speed, max_gap_ns.unwrap_or(u64::MAX)),
            _ => (1.0, u64::MAX),
        };
        Self { speed, max_gap_ns, last_time_ns: 0, summed_ns: 0 }
    }

    #[inline]
    pub fn advance(&mut self, time_ns: u64) -> u64 {
        self.summed_ns += time_ns.saturating_sub(self.last_time_ns).min(self.max_gap_ns);
        self.last_time_ns = time_ns.max(self.last_time_ns);
        // The cap leaves room to add a clock reading.
        (if self.speed == 1.0 { self.summed_ns } else { self.scaled_ns() }).min(1 << 62)
    }

    /// Inlined, the division would be made at every speed.
    #[inline(never)]
    fn scaled_ns(&self) -> u64 {
        (self.summed_ns as f64 / self.speed) as u64
    }
}

/// How long the whole trace takes at its own pace.
pub fn paced_duration_ns(trace: &Trace, pacing: Pacing) -> Result<u64> {
    let mut schedule = Schedule::new(pacing);
    let shortens_gaps = schedule.max_gap_ns < u64::MAX;
    if shortens_gaps && let Some(mut ops) = trace.file_ops()? {
        while let Some(op) = ops.next_op()? {
            schedule.advance(op.time_ns);
        }
    } else if shortens_gaps {
        trace.for_each_request(|request| Ok(_ = schedule.advance(request.time_ns)))?;
    }
    Ok(schedule.advance(trace.summary().last_time_ns))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_gap_has_only_the_timers_that_could_matter() {
        let mut timers = Timers::new(Some(50), Some(20));
        let fired: Vec<_> = std::iter::from_fn(|| timers.next_until(1_000_000)).collect();
        assert_eq!(fired, [(20, Timer::Checkpoint), (50, Timer::Commit), (60, Timer::Checkpoint)]);
        assert_eq!(timers.next_until(1_000_020), Some((1_000_020, Timer::Checkpoint)));
    }
}
