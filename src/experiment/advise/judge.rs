//! Sets what a search found beside the present system.

use super::doubts::Uncertainty;
use super::question::Question;
use super::runs::Trial;
use super::search::{Found, Trials};
use super::upgrades::{Effort, Upgrade};
use crate::result::Run;
use crate::result::advice::{Outcome, SizePoint, TimeParts};
use crate::spec::Pace;

/// After a later fill, too little is left to give a speed.
const LATEST_FILL_SHARE: f64 = 0.9;

pub struct Judge<'a> {
    pub question: &'a Question<'a>,
    pub present: &'a Trial,
    pub present_on_start: Option<&'a Run>,
    pub uncertainty: Uncertainty,
    pub time: TimeParts,
    pub busy_share: Option<f64>,
}

fn ratio(figure: Option<f64>, base: Option<f64>) -> Option<f64> {
    Some(figure? / base.filter(|it| *it > 0.0)?)
}

fn point(trial: &Trial, present: &Run) -> SizePoint {
    let life = |run: &Run| run.nand.0.as_ref()?.wear.lifetime_runs;
    SizePoint {
        size_bytes: trial.size_bytes,
        speedup: ratio(Some(present.elapsed_s), Some(trial.run.elapsed_s)).unwrap_or(1.0),
        life_ratio: ratio(life(&trial.run), life(present)),
    }
}

/// When a run had finished this share of its reads and writes.
fn time_at_share_s(run: &Run, share: f64) -> Option<f64> {
    let (ends_s, iops) = (&run.timeline.end_s, &run.timeline.iops);
    let starts_s = [0.0].into_iter().chain(ends_s.iter().copied());
    let bins = starts_s
        .zip(ends_s)
        .zip(iops)
        .map(|((start_s, end_s), iops)| (start_s, end_s - start_s, iops));
    let mut wanted = share * bins.clone().map(|(_, width_s, iops)| width_s * iops).sum::<f64>();
    for (start_s, width_s, iops) in bins.filter(|bin| *bin.2 > 0.0) {
        if wanted <= width_s * iops {
            return Some(start_s + wanted / iops);
        }
        wanted -= width_s * iops;
    }
    None
}

/// A trace has fast and slow phases, so both runs are timed on the same rest of it.
fn speedup_after_fill(run: &Run, present: &Run) -> Option<f64> {
    let share = run.cliff.0?.filled_share.filter(|it| *it <= LATEST_FILL_SHARE)?;
    let present_s = present.elapsed_s - present.drain_s - time_at_share_s(present, share)?;
    let run_s = run.elapsed_s - run.drain_s - time_at_share_s(run, share)?;
    ratio(Some(present_s), Some(run_s)).filter(|it| *it > 0.0)
}

impl Judge<'_> {
    pub fn outcome(&self, found: &Found) -> Outcome {
        let (upgrade, trial, present) = (found.upgrade, found.on_whole.chosen(), &self.present.run);
        let (run, size_bytes) = (&trial.run, trial.size_bytes);
        let SizePoint { speedup, life_ratio, .. } = point(trial, present);
        // A measurement gives a drive's speed, and neither its flash nor its power.
        let is_comparable =
            upgrade != Upgrade::ProtectedDrive || self.question.drive.measured_error.is_none();
        let curve = |trials: &Trials, present: Option<&Run>| match present {
            Some(present) if size_bytes > 0 => {
                trials.0.values().map(|it| point(it, present)).collect()
            }
            _ => Vec::new(),
        };
        let program_speedup = self.program_speedup(upgrade, run, speedup);
        let is_dram = upgrade == Upgrade::MoreDram;
        Outcome {
            name: upgrade.name(),
            action: upgrade.action(size_bytes),
            is_research: upgrade.effort() == Effort::Research,
            scheme: run.scheme,
            persistent_bytes: if is_dram { 0 } else { size_bytes },
            added_dram_bytes: if is_dram { size_bytes } else { 0 },
            speedup,
            program_speedup,
            speedup_range: self.uncertainty.range(program_speedup, speedup),
            p999_ns: run.latency_ns.response.all.p999,
            life_ratio: life_ratio.filter(|_| is_comparable),
            total_energy_j: trial.total_energy_j,
            energy_ratio: ratio(trial.total_energy_j, self.present.total_energy_j)
                .filter(|_| is_comparable),
            filled_s: run.cliff.0.map(|it| it.filled_s),
            speedup_after_fill: speedup_after_fill(run, present),
            command: run.config.command.clone(),
            curve: curve(&found.on_whole, Some(present)),
            start_curve: curve(&found.on_start, self.present_on_start),
        }
    }

    /// A run can gain where its program would not.
    fn program_speedup(&self, upgrade: Upgrade, run: &Run, speedup: f64) -> f64 {
        let (time, mut all) = (self.time, vec![speedup]);
        // A program does not wait for the drain, so a gain in the drain alone is no gain.
        let without_drain =
            ratio(Some(time.elapsed_s - time.drain_s), Some(run.elapsed_s - run.drain_s));
        all.extend(without_drain);
        if let Some(share) = self.busy_share.filter(|_| run.config.pace == Pace::Asap) {
            all.push(1.0 / (1.0 - share + share / speedup));
        }
        // The writes of a block trace have left the page cache already, so DRAM cannot absorb them.
        // More of it saves only reads, and another place for the journal saves only syncs.
        let saved_s = match upgrade {
            Upgrade::MoreDram => Some(time.read_waits_s),
            Upgrade::Journal => Some(time.sync_waits_s),
            _ => None,
        };
        if let Some(saved_s) = saved_s.filter(|_| run.trace.file_ops.is_none()) {
            all.extend(ratio(Some(time.elapsed_s), Some(time.elapsed_s - saved_s)));
        }
        all.into_iter().fold(speedup, f64::min)
    }
}
