//! Estimates how long other programs kept a command under strace from its processor.
//!
//! The kernel counts each thread's wait for a processor, but that includes its wait behind strace
//! and behind the command's other threads. It also counts how long a core was busy, but the command
//! may have been asleep meanwhile. The true wait is at most the smaller of the two.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::{family, proc};

const PERIOD: Duration = Duration::from_millis(100);
/// The kernel samples a core's work at each tick, so a small share of it is noise.
const NOISE_SHARE: f64 = 0.05;

pub struct HostWait {
    /// `None` for all of them.
    core: Option<usize>,
    started: Instant,
    sampled: Instant,
    busy_before_ns: u64,
    own_before_ns: u64,
    waits_ns: HashMap<u32, u64>,
    /// Of the threads that have ended.
    ended_ns: u64,
}

fn own_ns() -> u64 {
    family::usage_of_children().1 + proc::run_and_wait_ns(proc::own_id()).map_or(0, |it| it.0)
}

impl HostWait {
    pub fn start(core: Option<usize>) -> Self {
        Self {
            core,
            started: Instant::now(),
            sampled: Instant::now(),
            busy_before_ns: proc::busy_ns(core).unwrap_or(0),
            own_before_ns: own_ns(),
            waits_ns: HashMap::new(),
            ended_ns: 0,
        }
    }

    pub fn tick(&mut self) {
        if self.sampled.elapsed() < PERIOD {
            return;
        }
        let threads = family::descendants().into_iter().flat_map(proc::threads);
        let now =
            HashMap::from_iter(threads.filter_map(|id| Some((id, proc::run_and_wait_ns(id)?.1))));
        let ended = self.waits_ns.iter().filter(|(id, _)| !now.contains_key(id));
        self.ended_ns += ended.map(|(_, wait_ns)| wait_ns).sum::<u64>();
        (self.waits_ns, self.sampled) = (now, Instant::now());
    }

    /// For after the command has been waited for.
    pub fn finish(self) -> u64 {
        let cores = match self.core {
            Some(_) => 1,
            None => std::thread::available_parallelism().map_or(1, |it| it.get() as u64),
        };
        let busy_ns = proc::busy_ns(self.core).unwrap_or(0).saturating_sub(self.busy_before_ns);
        let others_ns = busy_ns.saturating_sub(own_ns() - self.own_before_ns) / cores;
        if (others_ns as f64) < NOISE_SHARE * self.started.elapsed().as_nanos() as f64 {
            return 0;
        }
        // The time after the last sample is taken to be like that before it.
        let sampled = (self.sampled - self.started).max(PERIOD);
        let scale = self.started.elapsed().as_secs_f64() / sampled.as_secs_f64();
        let waited_ns = (self.ended_ns + self.waits_ns.values().sum::<u64>()) as f64 * scale;
        others_ns.min(waited_ns as u64)
    }
}
