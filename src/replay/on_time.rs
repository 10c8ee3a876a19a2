//! When each request of a paced run would have been issued, had the replayer taken no time and never
//! been stopped. The rest of its wait is *lateness*.
//!
//! A request must wait for the scheme to take those before it, and for room in the depth, as it
//! would in a program. Those waits are the scheme's.

/// A longer step may be a fault of ours or of the machine, so the rest of it counts as lateness.
const LONGEST_FAIR_STEP_NS: u64 = 100_000;

#[derive(Default)]
pub struct OnTime {
    /// The loop's own part of each step.
    pub own_ns: u64,
    /// When the scheme would have been free for the next request.
    free_ns: u64,
    /// When the step that is under way really began, and when the last one really ended.
    began_ns: Option<u64>,
    ended_ns: u64,
}

impl OnTime {
    pub fn new(own_ns: u64) -> Self {
        Self { own_ns, ..Self::default() }
    }

    /// Returns when the request would have been issued. The depth has had room since `room_ns`.
    #[inline]
    pub fn issue(&mut self, due_ns: u64, now_ns: u64, room_ns: u64) -> u64 {
        if let Some(waited_ns) = room_ns.checked_sub(self.ended_ns) {
            // A replayer that was not behind might only have waited longer. So the wait also makes
            // up for as much lateness.
            self.free_ns = room_ns.min(self.free_ns + 2 * waited_ns);
        }
        (self.free_ns, self.began_ns) = (self.free_ns.max(due_ns), Some(now_ns));
        self.free_ns
    }

    #[inline]
    pub fn end_step(&mut self, now_ns: u64) {
        if let Some(began_ns) = self.began_ns.take() {
            self.free_ns +=
                (now_ns - began_ns).saturating_sub(self.own_ns).min(LONGEST_FAIR_STEP_NS);
            self.ended_ns = now_ns;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// All are due at zero. Each has a pause before it, which may be for room, and a step.
    fn lateness_us(own_us: u64, requests: &[(u64, bool, u64)]) -> Vec<u64> {
        let (mut on_time, mut now_ns, mut room_ns) = (OnTime::new(own_us * 1000), 0, 0);
        let play = |&(pause_us, is_for_room, step_us): &(u64, bool, u64)| {
            now_ns += pause_us * 1000;
            room_ns = if is_for_room { now_ns } else { room_ns };
            let late_ns = now_ns - on_time.issue(0, now_ns, room_ns);
            now_ns += step_us * 1000;
            on_time.end_step(now_ns);
            late_ns / 1000
        };
        requests.iter().map(play).collect()
    }

    #[test]
    fn only_the_replayers_own_time_and_long_steps_are_lateness() {
        let quick = (0, false, 10);
        assert_eq!(lateness_us(0, &[quick, (5000, true, 10), quick]), [0, 0, 0]);
        assert_eq!(lateness_us(1, &[quick, quick, quick]), [0, 1, 2]);
        assert_eq!(lateness_us(0, &[(0, false, 900), quick]), [0, 800]);
        let stopped = [(700, false, 10), quick, (200, true, 10), (600, true, 10)];
        assert_eq!(lateness_us(0, &stopped), [700, 700, 500, 0]);
    }
}
