//! Where the present system's time goes. Threads work side by side, so their times cannot be added
//! up. The parts are differences between runs that each leave one cost out.

use super::runs::Simulator;
use crate::base::error::Result;
use crate::base::parallel;
use crate::result::Run;
use crate::result::advice::TimeParts;
use crate::result::latency::Leaf;
use crate::spec::Pace;

/// The runs in which storage takes no time. There are none unless the pace is the program's.
pub struct WithoutStorage {
    with_calls: Option<Run>,
    own_work_s: Option<f64>,
}

impl WithoutStorage {
    pub fn new(simulator: &Simulator) -> Result<Self> {
        let pays_for_calls: &[bool] = match simulator.pace {
            Pace::Program if simulator.trace.summary().file_ops.is_some() => &[true, false],
            Pace::Program => &[true],
            _ => &[],
        };
        let run = |pays: &bool| simulator.without_storage(*pays);
        let runs = parallel::map(pays_for_calls, parallel::cores(), run)?;
        let own_work_s = runs.last().map(|run| run.elapsed_s);
        Ok(Self { with_calls: runs.into_iter().next(), own_work_s })
    }

    pub fn elapsed_s(&self) -> Option<f64> {
        self.with_calls.as_ref().map(|run| run.elapsed_s)
    }

    pub fn time_parts(&self, present: &Run) -> TimeParts {
        let (elapsed_s, drain_s) = (present.elapsed_s, present.drain_s);
        let running_s = elapsed_s - drain_s;
        // On a schedule, the program could have waited only while the drive was busy.
        let idle_s =
            (present.config.pace == Pace::Trace).then_some(elapsed_s - present.device.busy_s);
        let unaided_s = self.elapsed_s().or(idle_s).map(|it| it.clamp(0.0, running_s));
        let own_work_s = unaided_s.map(|all| self.own_work_s.map_or(all, |it| it.min(all)));
        let system_calls_s = unaided_s.zip(own_work_s).map(|(all, own)| all - own);

        let floors_ns = self.with_calls.as_ref().map_or([0.0; 3], summed_latencies_ns);
        let sums_ns = summed_latencies_ns(present);
        let waits_ns = [0, 1, 2].map(|kind| (sums_ns[kind] - floors_ns[kind]).max(0.0));
        let waits_s = running_s - unaided_s.unwrap_or(0.0);
        let part_s = |kind: usize| waits_s * waits_ns[kind] / waits_ns.iter().sum::<f64>().max(1.0);
        TimeParts {
            elapsed_s,
            own_work_s,
            system_calls_s: system_calls_s.filter(|_| present.trace.file_ops.is_some()),
            sync_waits_s: part_s(0),
            read_waits_s: part_s(1),
            other_waits_s: (waits_s - part_s(0) - part_s(1)).max(0.0),
            drain_s,
        }
    }
}

/// Of syncs, of reads and of all else. A write with FUA counts as a sync.
fn summed_latencies_ns(run: &Run) -> [f64; 3] {
    let sum_ns = |leaf: Leaf| leaf.mean.unwrap_or(0.0) * leaf.count as f64;
    let (service, trace) = (run.latency_ns.service, &run.trace);
    let fua_share = match trace.file_ops {
        Some(_) => 0.0,
        None => trace.fua_writes as f64 / trace.writes.max(1) as f64,
    };
    let syncs_ns = sum_ns(service.flush) + fua_share * sum_ns(service.write);
    [syncs_ns, sum_ns(service.read), sum_ns(service.all) - syncs_ns - sum_ns(service.read)]
}
