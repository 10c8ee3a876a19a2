//! Notices what the rest of the machine does to a run: it takes the processors, or it takes memory.

use std::fs;
use std::path::Path;

use crate::base::parallel;

/// The kernel's counts at one moment.
pub struct OtherWork {
    /// Of other processes, on the cores that this one may use.
    user_ticks: Option<i64>,
    /// How long some task of the machine has waited for a core. Zero if the kernel does not say.
    pressure_ns: u64,
    /// Those of the machine, and those of the run's group. Kernels differ in where they count a scan.
    scans: [Scans; 2],
}

/// Pages that the kernel has looked at in order to free memory.
#[derive(Clone, Copy)]
struct Scans {
    /// For a task that needed memory. That may be the run itself, at its own limit.
    direct_pages: u64,
    other_pages: u64,
}

impl Scans {
    fn of(table: &str) -> Self {
        let mut scans = Self { direct_pages: 0, other_pages: 0 };
        for (name, pages) in table.lines().filter_map(|line| line.split_once(' ')) {
            let pages = pages.parse().unwrap_or(0);
            match name {
                "pgscan_direct" => scans.direct_pages += pages,
                "pgscan_kswapd" | "pgscan_khugepaged" | "pgscan_proactive" => {
                    scans.other_pages += pages
                }
                _ => {}
            }
        }
        scans
    }

    fn outside_pages_since(self, earlier: Self, was_group_full: bool) -> u64 {
        let direct_pages = self.direct_pages.saturating_sub(earlier.direct_pages);
        let other_pages = self.other_pages.saturating_sub(earlier.other_pages);
        if was_group_full { other_pages } else { other_pages + direct_pages }
    }
}

impl OtherWork {
    /// `group` is the folder of the run's memory cgroup.
    pub fn read(group: Option<&Path>) -> Self {
        let of_machine = fs::read_to_string("/proc/vmstat").unwrap_or_default();
        let of_group = group
            .and_then(|it| fs::read_to_string(it.join("memory.stat")).ok())
            .unwrap_or_default();
        Self {
            user_ticks: others_user_ticks(),
            pressure_ns: pressure_ns().unwrap_or(0),
            scans: [&of_machine, &of_group].map(|it| Scans::of(it)),
        }
    }

    /// How long other programs kept the run from a core, as a part of its elapsed time.
    /// `queued_ns` is how long its `threads` waited for one, in sum.
    pub fn delay_ns_since(&self, earlier: &Self, queued_ns: u64, threads: u32) -> u64 {
        let cores = u64::from(threads).min(parallel::cores() as u64);
        // The kernel's own threads, such as the journal's, wait too. Only the pressure shows that.
        let waited_ns =
            (queued_ns / cores).max(self.pressure_ns.saturating_sub(earlier.pressure_ns));
        // The run's threads also wait for each other, which is no fault of the host.
        waited_ns.min(self.user_ns_since(earlier) / cores)
    }

    /// The processor time of other programs. Time in the kernel is left out, as much of that is
    /// the work of the run's own journal and device.
    fn user_ns_since(&self, earlier: &Self) -> u64 {
        let (Some(now), Some(then)) = (self.user_ticks, earlier.user_ticks) else { return 0 };
        // Each count is rounded to whole ticks.
        let ticks = (now - then - 2).max(0) as u64;
        ticks * 1_000_000_000 / rustix::param::clock_ticks_per_second()
    }

    /// Pages that were scanned for a reason other than the run's own limit. If such a scan finds
    /// only dirty pages, as it easily does in a new group, the kernel writes all dirty data back.
    pub fn scanned_pages_since(&self, earlier: &Self, was_group_full: bool) -> u64 {
        let since = |(now, then): (&Scans, Scans)| now.outside_pages_since(then, was_group_full);
        self.scans.iter().zip(earlier.scans).map(since).max().unwrap_or(0)
    }
}

fn pressure_ns() -> Option<u64> {
    let table = fs::read_to_string("/proc/pressure/cpu").ok()?;
    let (_, total_us) = table.lines().next()?.split_once("total=")?;
    Some(total_us.parse::<u64>().ok()?.saturating_mul(1000))
}

fn others_user_ticks() -> Option<i64> {
    let allowed = rustix::thread::sched_getaffinity(None).ok()?;
    let mut ticks = 0;
    for line in fs::read_to_string("/proc/stat").ok()?.lines() {
        let mut fields = line.split(' ');
        let core: Option<usize> = fields.next()?.strip_prefix("cpu").and_then(|it| it.parse().ok());
        if core.is_some_and(|core| core < rustix::thread::CpuSet::MAX_CPU && allowed.is_set(core)) {
            // Time at a normal priority, and time at a low one.
            ticks += fields.take(2).filter_map(|it| it.parse::<i64>().ok()).sum::<i64>();
        }
    }
    // The name of the process ends with a bracket, and `utime` is the twelfth field after it.
    let own = fs::read_to_string("/proc/self/stat").ok()?;
    let own_ticks: i64 = own.rsplit_once(") ")?.1.split(' ').nth(11)?.parse().ok()?;
    Some(ticks - own_ticks)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_for_the_runs_own_limit_is_not_from_outside() {
        let table = |direct: u64, proactive: u64| {
            let sum = direct + proactive;
            Scans::of(&format!(
                "pgscan_direct {direct}\npgscan_proactive {proactive}\npgscan_file {sum}\n"
            ))
        };
        assert_eq!(table(50, 7).outside_pages_since(table(10, 7), true), 0);
        assert_eq!(table(50, 7).outside_pages_since(table(10, 7), false), 40);
        assert_eq!(table(50, 9).outside_pages_since(table(10, 7), true), 2);
    }
}
