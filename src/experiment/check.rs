//! The regression gate: exact on simulated runs, and by tolerance and noise on measured ones.

use std::collections::BTreeMap;

use serde_json::Value;

use super::noise::{Question, Verdict, assumed_time_noise};
use crate::base::error::{Error, Result};
use crate::base::units::format_number;
use crate::report::{Better, Case, METRICS, Metric, Series, Source, cases, config_differences};
use crate::result::{Basis, Run};
use crate::spec::Pace;
use crate::workload::generators::pick_advice;

/// Settings that the first models did not have.
const LATER_SETTINGS: [&str; 6] = [
    "model_version",
    "trace.operations",
    "dirty_expire_s",
    "dirty_share",
    "replacement",
    "checkpoint_policy",
];

/// Parts of a run that describe it and are not its figures.
const DESCRIPTIONS: [&str; 6] = ["config", "trace", "warnings", "labels", "repeat", "first_seed"];

/// A few stalls decide a tail, and hardly move the length of the run.
const LATENCY_NOISE_FACTOR: f64 = 3.0;

#[derive(Debug, Clone, Copy)]
pub struct Tolerances {
    pub latency: f64,
    pub other: f64,
}

/// A figure that moved.
pub struct Move {
    pub fails: bool,
    /// Case, scheme, figure, baseline, result, change and verdict.
    pub cells: [String; 7],
}

impl Move {
    pub fn new(
        case: &Case,
        series: &Series,
        figure: &str,
        [was, is]: [String; 2],
        change: Option<f64>,
        verdict: &str,
        fails: bool,
    ) -> Self {
        let change = change
            .map(|it| format!("{}{}%", if it > 0.0 { "+" } else { "" }, format_number(100.0 * it)));
        let (title, scheme, change) =
            (case.title(), series.scheme.name(), change.unwrap_or_default());
        Self { fails, cells: [title, scheme, figure.into(), was, is, change, verdict.into()] }
    }

    pub fn figure(&self) -> &str {
        &self.cells[2]
    }
}

#[derive(Default)]
pub struct Findings {
    pub compared: usize,
    pub moves: Vec<Move>,
    /// Measured figures that could be worse than the tolerance allows, or could be noise.
    pub undecided: usize,
    /// Other work kept some run off the processor, so no time can be judged.
    pub was_host_busy: bool,
}

pub(super) fn refuse_partial(baseline: &[Run], result: &[Run]) -> Result<()> {
    if baseline.iter().chain(result).any(|run| run.partial) {
        return Err(Error::input("an interrupted run cannot be compared; run it again to its end"));
    }
    Ok(())
}

pub fn check(baseline: &[Run], result: &[Run], tolerances: Tolerances) -> Result<Findings> {
    refuse_partial(baseline, result)?;
    // The work that delays one run also slows its neighbours, even if they did not notice.
    let mut warnings = baseline.iter().chain(result).flat_map(|run| &run.warnings);
    let was_host_busy = warnings.any(|warning| warning.code == "busy-host");
    let (ours, mut findings) = (cases(result), Findings { was_host_busy, ..Findings::default() });
    let theirs = cases(baseline);
    let all_series = theirs.iter().flat_map(|case| &case.series);
    let noisy_figures = all_series
        .filter(|series| series.runs[0].basis.time == Basis::Measured)
        .map(|series| gated(series).filter(|metric| assumed_noise(metric, series) > 0.0).count())
        .sum();
    for case in theirs {
        for before in &case.series {
            let after = counterpart(&case, before, &ours, false)?;
            refuse_other_seeds(&case, before, after)?;
            let mut add = |fails, figure: &str, shown, change, verdict: &str| {
                findings
                    .moves
                    .push(Move::new(&case, before, figure, shown, change, verdict, fails));
            };
            let is_simulated = before.runs[0].basis.time == Basis::Modelled;
            findings.compared += if is_simulated
                && before.runs[0].model_version != after.runs[0].model_version
            {
                // The older result lacks the keys that came later.
                let figure = |series: &Series, metric: &Metric| {
                    Value::from(series.values_at(metric.path).first().copied())
                };
                let known = METRICS.iter().filter(|metric| before.estimate(metric).is_some());
                known
                    .map(|it| {
                        compare_exactly(it.path, &figure(before, it), &figure(after, it), &mut add)
                    })
                    .sum::<usize>()
            } else if is_simulated {
                let mut count = 0;
                for ((trace, was), (_, is)) in by_seed(before).into_iter().zip(by_seed(after)) {
                    let mut add = |fails, figure: &str, shown, change, verdict: &str| {
                        let seed =
                            if before.has_seeds() { format!(" on {trace}") } else { String::new() };
                        add(fails, figure, shown, change, &format!("{verdict}{seed}"));
                    };
                    for (key, was) in was.as_object().into_iter().flatten() {
                        if !DESCRIPTIONS.contains(&key.as_str()) {
                            count += compare_exactly(key, was, &is[key], &mut add);
                        }
                    }
                }
                count
            } else {
                let gate = MeasuredGate { before, after, tolerances, noisy_figures, was_host_busy };
                let verdicts =
                    Vec::from_iter(gated(before).map(|metric| gate.compare(metric, &mut add)));
                findings.undecided +=
                    verdicts.iter().filter(|it| **it == Verdict::CannotTell).count();
                verdicts.len()
            };
        }
    }
    let versions =
        [baseline, result].map(|runs| runs.iter().map(|run| run.model_version).min().unwrap_or(0));
    match versions {
        [was, is] if was != is && findings.moves.iter().any(|it| it.fails) => {
            Err(Error::input(format!(
                "the figures differ because the models were corrected: the baseline has version {was} of the models, and the result has version {is}; make a new baseline with this release"
            )))
        }
        _ => Ok(findings),
    }
}

/// The name of each seed's trace, with one run of it. A series with no seeds has one such pair.
fn by_seed<'a>(series: &'a Series) -> Vec<(&'a str, &'a Value)> {
    let mut runs = BTreeMap::new();
    for (run, json) in series.runs.iter().zip(&series.json) {
        let seed = if run.first_seed.is_some() { run.repeat } else { 1 };
        runs.entry(seed).or_insert((run.trace.name.as_str(), json));
    }
    runs.into_values().collect()
}

fn refuse_other_seeds(case: &Case, before: &Series, after: &Series) -> Result<()> {
    let [was, is] = [before, after].map(|series| by_seed(series).len());
    if was == is {
        return Ok(());
    }
    Err(Error::input(format!(
        "unlike configurations for {} on {}: the number of seeds was {was} and is {is}; make a new baseline, or run it with --seeds {was}",
        before.scheme.name(),
        case.title()
    )))
}

fn differences(a: &Run, b: &Run, is_across_traces: bool) -> Vec<(String, [String; 2])> {
    let mut found = config_differences(a, b);
    if is_across_traces {
        // The map follows from a trace's addresses.
        let are_of_one_kind = a.trace.file_ops.is_some() == b.trace.file_ops.is_some();
        found.retain(|(key, _)| !(are_of_one_kind && (key.starts_with("trace") || key == "map")));
        return found;
    }
    let is_later = |(key, [was, _]): &(String, [String; 2])| {
        LATER_SETTINGS.contains(&key.as_str()) || was == "none"
    };
    found.retain(|difference| a.model_version == b.model_version || !is_later(difference));
    found
}

/// The same scheme under the same configuration, or else how the nearest run differs.
pub(super) fn counterpart<'a>(
    case: &Case,
    wanted: &Series,
    cases: &'a [Case],
    is_across_traces: bool,
) -> Result<&'a Series<'a>> {
    let (candidates, run) = (cases.iter().filter_map(|it| it.of(wanted.scheme)), wanted.runs[0]);
    let distance = |series: &&Series| {
        let other = series.runs[0];
        let is_renamed = is_across_traces && other.trace.name != run.trace.name;
        (differences(run, other, is_across_traces).len(), other.labels != run.labels, is_renamed)
    };
    let about = format!("{} on {}", wanted.scheme.name(), case.title());
    let nearest = candidates.clone().min_by_key(distance).ok_or_else(|| {
        Error::input(format!("the result has no run of {about}; run the baseline's command"))
    })?;
    let differences = differences(run, nearest.runs[0], is_across_traces);
    let as_near = candidates.filter(|other| distance(other) == distance(&nearest));
    if differences.is_empty() && is_across_traces && as_near.count() > 1 {
        return Err(Error::input(format!(
            "several runs of the result could stand for {about}; give each trace the same name in both sweeps, or check one trace at a time"
        )));
    }
    if differences.is_empty() {
        return Ok(nearest);
    }
    let told =
        differences.iter().take(6).map(|(key, [was, is])| format!("{key} was {was} and is {is}"));
    let told = Vec::from_iter(told).join(", ");
    let has_other_trace = differences.iter().any(|(key, _)| key.starts_with("trace"));
    let remedy = match (is_across_traces, has_other_trace) {
        (true, true) => {
            "a block trace cannot be compared with file operations, so record both in one way"
                .into()
        }
        (true, false) => {
            "make both with the same release and flags, and give sizes in bytes and not as shares"
                .into()
        }
        (false, true) => format!(
            "for two recordings of one program add --across-traces, or else make a new baseline, or run `{}`{}",
            run.config.command,
            pick_advice(&run.trace.name)
        ),
        (false, false) => format!("make a new baseline, or run `{}`", run.config.command),
    };
    Err(Error::input(format!("unlike configurations for {about}: {told}; {remedy}")))
}

type Add<'a> = &'a mut dyn FnMut(bool, &str, [String; 2], Option<f64>, &str);

pub(super) fn change(was: f64, is: f64) -> Option<f64> {
    (was != 0.0).then(|| is / was - 1.0)
}

/// Returns how many figures there were.
fn compare_exactly(path: &str, was: &Value, is: &Value, add: Add) -> usize {
    match was {
        Value::Object(fields) => {
            return fields
                .iter()
                .map(|(key, was)| compare_exactly(&format!("{path}.{key}"), was, &is[key], add))
                .sum();
        }
        // The baseline may be from before this figure was added.
        Value::Null => {}
        Value::Array(items) if items.is_empty() => {}
        _ if was == is => {}
        Value::Array(_) => add(true, path, ["a list".into(), "another".into()], None, "CHANGED"),
        _ => {
            let change = was.as_f64().zip(is.as_f64()).and_then(|(was, is)| change(was, is));
            let is_worse =
                |metric: &Metric| (is.as_f64() > was.as_f64()) == (metric.better == Better::Lower);
            let verdict = match METRICS
                .iter()
                .find(|metric| metric.path == path && metric.better != Better::Neither)
            {
                Some(metric) if is_worse(metric) => "WORSE",
                Some(_) => "CHANGED (better)",
                None => "CHANGED",
            };
            add(true, path, [was, is].map(ToString::to_string), change, verdict);
        }
    }
    usize::from(!was.is_null())
}

/// The figures of a measured baseline that have a better side.
fn gated(baseline: &Series) -> impl Iterator<Item = &'static Metric> {
    METRICS.iter().filter(|metric| {
        metric.better != Better::Neither
            && metric.source != Source::Meter
            && baseline.estimate(metric).is_some()
    })
}

fn is_latency(metric: &Metric) -> bool {
    metric.source == Source::Clock && metric.path.starts_with("latency")
}

fn assumed_noise(metric: &Metric, baseline: &Series) -> f64 {
    let run = baseline.typical();
    // Joules follow the time, as a drive draws power even when it is idle.
    let is_timed = metric.source == Source::Clock || metric.path.contains("energy");
    // In a paced run, timing also decides which flushes share a commit.
    let follows_commits =
        ["device.", "pmem.", "nand."].iter().any(|group| metric.path.starts_with(group));
    let is_paced = run.config.pace == Pace::Trace;
    // A paced run is mostly idle, so its length says little of how many stalls it has met.
    let of_work = assumed_time_noise(if is_paced { run.device.busy_s } else { run.elapsed_s });
    if is_latency(metric) {
        LATENCY_NOISE_FACTOR * of_work
    } else if is_timed {
        assumed_time_noise(run.elapsed_s)
    } else if follows_commits && is_paced {
        of_work
    } else {
        0.0
    }
}

struct MeasuredGate<'a> {
    before: &'a Series<'a>,
    after: &'a Series<'a>,
    tolerances: Tolerances,
    noisy_figures: usize,
    was_host_busy: bool,
}

impl MeasuredGate<'_> {
    /// The kernel may then have written far too much. That moves every figure of the run.
    fn was_memory_reclaimed(&self) -> bool {
        let runs = self.before.runs.iter().chain(&self.after.runs);
        runs.flat_map(|run| &run.warnings).any(|warning| warning.code == "memory-reclaimed")
    }

    fn compare(&self, metric: &Metric, add: Add) -> Verdict {
        let medians =
            [self.before, self.after].map(|series| series.estimate(metric).map(|it| it.median));
        let shown = medians.map(|median| median.map_or("-".into(), |it| metric.format(it)));
        let [Some(was), Some(is)] = medians else {
            add(true, metric.path, shown, None, "MISSING");
            return Verdict::Worse;
        };
        let question = Question {
            is_higher_better: metric.better == Better::Higher,
            tolerance: if is_latency(metric) {
                self.tolerances.latency
            } else {
                self.tolerances.other
            },
            assumed_noise: assumed_noise(metric, self.before),
            noisy_figures: self.noisy_figures,
        };
        let [before, after] = [self.before, self.after].map(|series| series.values_at(metric.path));
        let is_disturbed = self.was_host_busy && question.assumed_noise > 0.0;
        let verdict = if is_disturbed || self.was_memory_reclaimed() {
            Verdict::CannotTell
        } else {
            question.judge(&before, &after)
        };
        let has_moved = (is - was).abs() > was * question.tolerance;
        let word = match verdict {
            Verdict::Worse => "WORSE",
            _ if !has_moved => return verdict,
            Verdict::CannotTell => "cannot tell",
            // It is better if the baseline, judged against it, is worse.
            Verdict::Acceptable if question.judge(&after, &before) == Verdict::Worse => "better",
            Verdict::Acceptable => "inside the noise",
        };
        add(verdict == Verdict::Worse, metric.path, shown, change(was, is), word);
        verdict
    }
}
