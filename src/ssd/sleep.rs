//! A drive's sleep: which states it enters when it has been idle, and what waking costs.
//!
//! Linux never uses a state whose exit takes over `apst_max_latency`. After the primary timeout, the
//! drive enters the deepest state whose entry and exit take 15 ms or less. After the secondary timeout
//! more, it enters the deepest within 100 ms. With a primary timeout of 0, each state is entered
//! after 50 times its entry and exit time.

use std::ops::Range;

const MS: u64 = 1_000_000;
/// Linux's limits on entry plus exit time, for the state that each of its two timeouts leads to.
const PRIMARY_TOLERANCE_NS: u64 = 15 * MS;
const SECONDARY_TOLERANCE_NS: u64 = 100 * MS;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SleepState {
    /// Of the whole drive.
    pub watts: f64,
    pub entry_ns: u64,
    pub exit_ns: u64,
}

/// A state, and how long after its last work the drive begins to enter it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Sleep {
    pub after_ns: u64,
    pub state: SleepState,
}

/// The parameters by which Linux sets an NVMe drive's autonomous power state transitions (APST).
#[derive(Debug, Clone, Copy)]
pub struct Apst {
    pub max_latency_ns: u64,
    pub primary_timeout_ns: u64,
    pub secondary_timeout_ns: u64,
}

impl Apst {
    pub const LINUX: Self = Self {
        max_latency_ns: 100 * MS,
        primary_timeout_ns: 100 * MS,
        secondary_timeout_ns: 2000 * MS,
    };
}

/// The states that Linux would use, from the lightest. `states` has the deepest last.
pub fn under_apst(states: &[SleepState], apst: Apst) -> Vec<Sleep> {
    let wakes_in_time =
        |it: &&SleepState| apst.max_latency_ns > 0 && it.exit_ns <= apst.max_latency_ns;
    let (mut steps, mut has_secondary) = (Vec::new(), apst.secondary_timeout_ns == 0);
    for &state in states.iter().rev().filter(wakes_in_time) {
        let latency_ns = state.entry_ns + state.exit_ns;
        if apst.primary_timeout_ns == 0 {
            steps.push(Sleep { after_ns: (50 * latency_ns).next_multiple_of(MS), state });
        } else if latency_ns <= PRIMARY_TOLERANCE_NS {
            steps.push(Sleep { after_ns: apst.primary_timeout_ns, state });
            break;
        } else if latency_ns <= SECONDARY_TOLERANCE_NS && !has_secondary {
            steps.push(Sleep { after_ns: apst.secondary_timeout_ns, state });
            has_secondary = true;
        }
    }
    steps.reverse();
    // Each timeout starts when the drive has entered the state before.
    let mut entered_ns = 0;
    for step in &mut steps {
        step.after_ns += entered_ns;
        entered_ns = step.after_ns + step.state.entry_ns;
    }
    steps
}

/// How long a command waits for a drive that has been idle for `idle_ns`. An entry that has begun
/// is finished first.
#[inline]
pub fn wake_ns(steps: &[Sleep], idle_ns: u64) -> u64 {
    steps.iter().rfind(|step| step.after_ns < idle_ns).map_or(0, |step| {
        (step.after_ns + step.state.entry_ns).saturating_sub(idle_ns) + step.state.exit_ns
    })
}

/// The parts of an idle time that are spent asleep, each with its watts. Entry is not sleep.
pub fn spells(steps: &[Sleep], idle_ns: Range<u64>) -> impl Iterator<Item = (Range<u64>, f64)> {
    steps.iter().enumerate().filter_map(move |(index, step)| {
        let next_ns = steps.get(index + 1).map_or(u64::MAX, |next| idle_ns.start + next.after_ns);
        let spell = idle_ns.start + step.after_ns + step.state.entry_ns..idle_ns.end.min(next_ns);
        (!spell.is_empty()).then_some((spell, step.state.watts))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each state is its entry and exit in microseconds. The result is in milliseconds and indexes.
    fn chosen(states: &[(u64, u64)], apst: Apst) -> Vec<(u64, usize)> {
        let state = |(index, (entry_us, exit_us)): (usize, &(u64, u64))| SleepState {
            watts: index as f64,
            entry_ns: entry_us * 1000,
            exit_ns: exit_us * 1000,
        };
        let steps = under_apst(&Vec::from_iter(states.iter().enumerate().map(state)), apst);
        steps.iter().map(|step| (step.after_ns / MS, step.state.watts as usize)).collect()
    }

    #[test]
    fn real_drives_get_the_states_that_linux_gives_them() {
        let samsung_980_pro = [(2000, 1200), (500, 9500)];
        let wd_sn850x = [(5000, 10_000), (3900, 45_700)];
        let linux = Apst::LINUX;
        assert_eq!(chosen(&samsung_980_pro, linux), [(100, 1)]);
        assert_eq!(chosen(&wd_sn850x, linux), [(100, 0), (2105, 1)]);
        assert_eq!(chosen(&wd_sn850x, Apst { secondary_timeout_ns: 0, ..linux }), [(100, 0)]);
        assert_eq!(chosen(&samsung_980_pro, Apst { max_latency_ns: 5 * MS, ..linux }), [(100, 0)]);
        assert_eq!(chosen(&samsung_980_pro, Apst { max_latency_ns: 0, ..linux }), []);
        let old_rule = Apst { primary_timeout_ns: 0, ..linux };
        assert_eq!(chosen(&samsung_980_pro, old_rule), [(160, 0), (662, 1)]);
        assert_eq!(chosen(&[(60_000, 60_000)], linux), []);
    }
}
