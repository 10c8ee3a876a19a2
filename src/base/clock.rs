//! The real clock, and meeting a deadline on it: sleep most of the way, then spin.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Longer than a wake-up takes to be late, on a quiet core.
const SPIN_NS: u64 = 400_000;
/// Short enough that Ctrl-C is seen at once.
pub const LONGEST_NAP: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub struct Clock {
    start_ns: u64,
}

/// `Instant` reads the same clock, and takes half as long again for its checks.
#[inline]
fn read_ns(clock: ClockId) -> u64 {
    let time = clock_gettime(clock);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

impl Clock {
    pub fn start() -> Self {
        Self { start_ns: read_ns(ClockId::Monotonic) }
    }

    #[inline]
    pub fn now_ns(self) -> u64 {
        read_ns(ClockId::Monotonic).saturating_sub(self.start_ns)
    }

    /// `None` when the deadline is too near to sleep.
    pub fn nap_before(self, deadline_ns: u64) -> Option<Duration> {
        let nap_ns = deadline_ns.checked_sub(self.now_ns() + SPIN_NS)?;
        Some(Duration::from_nanos(nap_ns).min(LONGEST_NAP))
    }

    pub fn spin_until(self, deadline_ns: u64) {
        while self.now_ns() < deadline_ns {}
    }
}

/// How long this thread has been ready to run with no core free, or zero if the kernel does not say.
pub fn thread_queued_ns() -> u64 {
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    figures.split(' ').nth(1).and_then(|ns| ns.parse().ok()).unwrap_or(0)
}

pub fn thread_cpu_ns() -> u64 {
    read_ns(ClockId::ThreadCPUTime)
}

/// How long the host of this virtual machine has kept its cores from running, summed over them.
pub fn stolen_ns() -> u64 {
    let figures = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks = figures.split_whitespace().nth(8).and_then(|it| it.parse::<u64>().ok());
    ticks.unwrap_or(0) * (1_000_000_000 / rustix::param::clock_ticks_per_second())
}
