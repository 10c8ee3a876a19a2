//! How far the advice can be trusted: a range for each gain, and the warnings.

use super::question::Question;
use super::working_set::MOST_LENGTH_FACTOR;
use crate::base::units::{NS_PER_S, format_duration, format_size};
use crate::base::warning::Warning;
use crate::result::Run;
use crate::result::advice::{Advice, TimeParts, WorkingSet};
use crate::spec::Pace;
use crate::trace::Summary;

/// The worst errors of a predicted run time: docs/validation.md and docs/block-programs.md.
const FILE_TRACE_ERROR: f64 = 0.36;
/// Of the predictions for a faster drive, since every option is meant to be faster.
const BLOCK_TRACE_ERROR: f64 = 0.91;
/// The worst error of a gain on a calibrated profile: docs/calibration.md.
const CALIBRATED_DRIVE_ERROR: f64 = 0.13;
/// Reports of one sync span a factor of five on drives with power-loss protection, and of ten on
/// others. A guess in the middle is off by the root of that.
const UNCHECKED_SYNC_SPANS: [f64; 2] = [5.0, 10.0];
const SYNC_UNCHECKED: &str = "profile-sync-unchecked";

/// A speed-up is one, plus the time that is saved divided by the time that is left. The drive's
/// model decides the first, and the program's model the second. So their errors multiply.
#[derive(Debug, Clone, Copy)]
pub struct Uncertainty {
    factor: f64,
}

impl Uncertainty {
    pub fn new(question: &Question, present: &Run) -> Self {
        let has = |code| present.warnings.iter().any(|warning| warning.code == code);
        let check = &present.profile_check;
        let of_syncs = check.sync.iter().flat_map(|it| it.errors.values().copied());
        let drive = match question.drive.measured_error {
            Some(error) => 1.0 + error.max(CALIBRATED_DRIVE_ERROR),
            None if has(SYNC_UNCHECKED) => {
                let protection = present.config.profile_keys.get("power_loss_protection");
                UNCHECKED_SYNC_SPANS[usize::from(protection.is_none_or(|it| it != "true"))].sqrt()
            }
            None => 1.0 + of_syncs.chain(check.rate_error).fold(CALIBRATED_DRIVE_ERROR, f64::max),
        };
        let Some(ops) = &present.trace.file_ops else {
            return Self { factor: drive * (1.0 + BLOCK_TRACE_ERROR) };
        };
        let mut factor = drive * (1.0 + FILE_TRACE_ERROR);
        if let Some(capture) = &ops.capture {
            let missing_share = capture.missing_bytes.unwrap_or(0) as f64
                / capture.dirtied_bytes.unwrap_or(0).max(1) as f64;
            factor /= 1.0 - missing_share.min(0.9);
            factor *= if has("capture-distorted") { capture.slowdown.max(1.0) } else { 1.0 };
        }
        Self { factor }
    }

    /// The range round two readings of one speed-up.
    pub fn range(self, lowest: f64, highest: f64) -> [f64; 2] {
        let scaled = |speedup: f64, factor: f64| match speedup >= 1.0 {
            true => 1.0 + (speedup - 1.0) * factor,
            false => 1.0 / (1.0 + (1.0 / speedup - 1.0) / factor),
        };
        [scaled(lowest, 1.0 / self.factor), scaled(highest, self.factor)]
    }
}

/// `busy_share` is the drive's, on the schedule of a trace that has no completions.
pub fn warnings(
    question: &Question,
    advice: &Advice,
    runs: &[&Run],
    busy_share: Option<f64>,
) -> Vec<Warning> {
    let present = runs[0];
    let own = [
        ("trace-too-short", too_short(&advice.trace, advice.working_set)),
        ("program-time-unknown", no_program_time(advice.pace, busy_share)),
        ("long-drain", long_drain(advice.time)),
        ("cold-start", cold_start(advice, present)),
    ];
    let mut all =
        Vec::from_iter(own.into_iter().filter_map(|(code, it)| Some(Warning::new(code, it?))));
    all.extend(question.trace.warnings().iter().chain(&question.drive.warnings).cloned());
    // A run's other warnings are about flags that the search has chosen.
    let mut codes = vec!["program-estimated", "tracer-cost"];
    if question.drive.measured_error.is_none() {
        codes.push("profile-poor-fit");
    }
    all.extend(present.warnings.iter().filter(|it| codes.contains(&it.code.as_str())).cloned());
    let mut of_options = runs.iter().flat_map(|run| &run.warnings);
    all.extend(of_options.find(|it| it.code == "trace-no-flushes").cloned());
    let is_unchecked = present.warnings.iter().any(|it| it.code == SYNC_UNCHECKED);
    if is_unchecked && question.drive.measured_error.is_none() {
        let message = "the cost of a sync was never checked for this profile, so the ranges are wide; \
                       give a folder on your drive as --target to measure it";
        all.push(Warning::new(SYNC_UNCHECKED, message));
    }
    all
}

fn too_short(trace: &Summary, working_set: WorkingSet) -> Option<String> {
    let factor = working_set.length_factor?;
    let recorded_s = trace.file_ops.as_ref().and_then(|ops| Some(ops.capture.as_ref()?.recorded_s));
    let length = match recorded_s.unwrap_or(trace.duration_s) {
        seconds if seconds > 0.0 && !trace.name.starts_with("gen:") => {
            format_duration(factor * seconds * NS_PER_S)
        }
        _ => format!("{:.0} operations", factor * trace.operation_count() as f64),
    };
    let remedy = match factor < MOST_LENGTH_FACTOR {
        true => format!("Record {factor} times as long, which is {length}"),
        false => format!(
            "Record at least {factor} times as long, which is {length}. A program that only appends never stops growing"
        ),
    };
    Some(format!(
        "the trace is too short to size a cache, because its working set still grows: {:.0}% of its {} is new in the last quarter. {remedy}",
        100.0 * working_set.last_quarter_share,
        format_size(working_set.bytes)
    ))
}

fn no_program_time(pace: Pace, busy_share: Option<f64>) -> Option<String> {
    let busy =
        busy_share.map(|share| format!("The drive is busy for {:.1}% of its time", 100.0 * share));
    let effect = match (pace, busy) {
        (Pace::Program, _) => return None,
        (Pace::Trace, Some(busy)) => {
            format!(
                "{busy}, so the trace ran at its own pace, and the sizes are chosen by mean latency"
            )
        }
        (_, Some(busy)) => format!(
            "The speeds are those of the storage alone. {busy}, and the low ends allow for that"
        ),
        (_, None) => "The speeds are those of the storage alone, and a program gains less".into(),
    };
    Some(format!(
        "the trace has no completion times, so it does not show when the program waited. {effect}. `ubjbench capture` and blktrace record enough"
    ))
}

fn long_drain(time: TimeParts) -> Option<String> {
    let percent = 100.0 * time.drain_s / time.elapsed_s;
    (percent > 10.0).then(|| {
        format!(
            "{percent:.0}% of the time is the write-back after the end, for which a program does not wait. The table's speeds include it, and the recommendation does not; use a longer trace"
        )
    })
}

/// If nothing was evicted, every read that waited was the first of its block.
fn cold_start(advice: &Advice, present: &Run) -> Option<String> {
    let is_cached = advice.trace.file_ops.as_ref().is_some_and(|ops| ops.direct == 0);
    let is_cold =
        is_cached && present.config.warmup.is_none() && present.cache.counters.evictions == 0;
    let best = advice.options.iter().map(|it| it.speedup).fold(1.0, f64::max);
    let reads_s = advice.time.read_waits_s;
    (is_cold && reads_s > 0.2 * advice.time.elapsed_s / best).then(|| {
        format!(
            "every run starts with an empty cache, and waits {} to fill it; for a program that has run for long, add --warmup 30%",
            format_duration(reads_s * NS_PER_S)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_scales_the_gain_or_the_loss_and_keeps_its_side_of_one() {
        let uncertainty = Uncertainty { factor: 2.0 };
        assert_eq!(uncertainty.range(1.0, 1.0), [1.0, 1.0]);
        assert_eq!(uncertainty.range(3.0, 3.0), [2.0, 5.0]);
        assert_eq!(uncertainty.range(1.0 / 3.0, 1.0 / 3.0), [0.2, 0.5]);
        assert_eq!(uncertainty.range(1.0, 3.0), [1.0, 5.0]);
    }
}
