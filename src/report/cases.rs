//! Sorts runs into cases, which share a trace and a configuration, and within each by scheme.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::estimate::Estimate;
use super::json::find;
use super::labels::{Labels, in_words, is_size};
use super::metrics::{METRICS, Metric};
use crate::base::units::parse_size;
use crate::result::{Basis, Run};
use crate::scheme::Kind;
use crate::spec::{Pace, config_keys_of};

/// The repeats of one scheme.
pub struct Series<'a> {
    pub scheme: Kind,
    pub runs: Vec<&'a Run>,
    pub json: Vec<Value>,
}

impl Series<'_> {
    /// An interrupted run counts only if there is no other. Identical simulated runs count once.
    fn counted(&self) -> impl Iterator<Item = (&Run, &Value)> {
        let (has_whole, mut simulated) =
            (self.runs.iter().any(|run| !run.partial), BTreeSet::new());
        self.runs.iter().copied().zip(&self.json).filter(move |(run, _)| {
            let is_new = run.basis.time == Basis::Measured
                || simulated.insert((&run.trace.fingerprint, run.elapsed_s.to_bits()));
            is_new && !(has_whole && run.partial)
        })
    }

    pub fn has_seeds(&self) -> bool {
        self.runs.iter().any(|run| run.first_seed.is_some())
    }

    pub fn estimate(&self, metric: &Metric) -> Option<Estimate> {
        self.estimate_at(metric.path)
    }

    pub fn estimate_at(&self, path: &str) -> Option<Estimate> {
        Estimate::of(self.values_at(path))
    }

    /// A figure's value in each run that has it.
    pub fn values_at(&self, path: &str) -> Vec<f64> {
        self.counted().filter_map(|(_, json)| find(json, path)?.as_f64()).collect()
    }

    /// The repeat of median length, for the figures that cannot be pooled.
    pub fn typical(&self) -> &Run {
        let mut runs: Vec<_> = self.counted().map(|(run, _)| run).collect();
        runs.sort_by(|a, b| a.elapsed_s.total_cmp(&b.elapsed_s));
        runs[(runs.len() - 1) / 2]
    }
}

pub struct Case<'a> {
    /// What sets it apart from the other cases.
    pub labels: Labels,
    pub series: Vec<Series<'a>>,
    /// From `--baseline`.
    pub chosen_baseline: Option<Kind>,
    /// Throughput is in operations a second if all the runs of a report have that, and else in IOPS.
    pub counts_operations: bool,
}

impl<'a> Case<'a> {
    pub fn first_run(&self) -> &'a Run {
        self.series[0].runs[0]
    }

    /// The first run with the fewest unused flags. Its `config` best describes the case.
    pub fn fullest_run(&self) -> &'a Run {
        let first_runs = self.series.iter().map(|series| series.runs[0]);
        first_runs.min_by_key(|run| run.config.unused_flags.len()).expect("a case has a run")
    }

    pub fn runs(&self) -> impl Iterator<Item = &'a Run> {
        self.series.iter().flat_map(|series| series.runs.iter().copied())
    }

    pub fn of(&self, scheme: Kind) -> Option<&Series<'a>> {
        self.series.iter().find(|series| series.scheme == scheme)
    }

    /// What ratios are taken to: the chosen scheme, or `journal`, or else the first scheme.
    pub fn baseline(&self) -> Option<&Series<'a>> {
        self.chosen_baseline
            .and_then(|it| self.of(it))
            .or(self.of(Kind::JOURNAL))
            .or(self.series.first())
            .filter(|_| self.series.len() > 1)
    }

    /// The name that a sweep gave the trace, or else the trace's own.
    pub fn trace_label(&self) -> &str {
        self.labels.get("trace").map_or(trace_name(self.first_run()), String::as_str)
    }

    /// Its labels, with the trace even if no other case has another.
    pub fn labels_with_trace(&self) -> Labels {
        let mut labels = self.labels.clone();
        labels.insert("trace".into(), self.trace_label().into());
        labels
    }

    /// What a setting that is a size came to in one of its runs.
    pub fn size_bytes(&self, setting: &str, run: &Run) -> Option<u64> {
        if run.config.unused_flags.contains(&format!("--{setting}")) {
            return None;
        }
        match in_words(setting).as_str() {
            "cache size" => Some(run.config.cache_bytes),
            "journal size" => Some(run.config.journal_bytes),
            "scm size" => Some(run.config.scm_bytes),
            _ if is_size(setting) => parse_size(self.labels.get(setting)?).ok(),
            _ => None,
        }
    }

    pub fn title(&self) -> String {
        let others = self
            .labels
            .iter()
            .filter(|(key, _)| *key != "trace")
            .map(|(key, value)| format!(", {key} {value}"));
        self.trace_label().to_string() + &String::from_iter(others)
    }

    /// Leaves out those that are zero or missing throughout, and those that only repeat another.
    pub fn telling_metrics(&self) -> impl Iterator<Item = &'static Metric> {
        let is_paced = self.first_run().config.pace == Pace::Trace;
        METRICS.iter().filter(move |metric| {
            let is_basic =
                ["cache.hit_ratio", "device.write_bytes", "device.flushes", "nand.page_programs"]
                    .contains(&metric.path);
            let tells = |series: &Series| {
                series.estimate(metric).is_some_and(|it| is_basic || it.high > 0.0)
            };
            (is_paced || !metric.path.contains("response.all")) && self.series.iter().any(tells)
        })
    }
}

/// The seeds of one generator all go by the first one's name.
fn trace_name(run: &Run) -> &str {
    run.first_seed.as_ref().map_or(&run.trace.name, |first| &first.trace)
}

/// The settings that decide a run's figures. Names of files do not: their contents are in it.
fn essence(run: &Run) -> BTreeMap<String, String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let mut essence = BTreeMap::from([("trace".to_string(), run.trace.fingerprint.clone())]);
    essence.insert("model_version".into(), run.model_version.to_string());
    essence.extend(
        run.trace.file_ops.iter().map(|ops| ("trace.operations".into(), ops.fingerprint.clone())),
    );
    for (key, value) in
        serde_json::to_value(&run.config).unwrap_or_default().as_object().into_iter().flatten()
    {
        match value {
            _ if ["command", "target", "cache_target", "profile", "memory", "unused_flags"]
                .contains(&key.as_str()) => {}
            Value::Object(keys) => essence
                .extend(keys.iter().map(|(inner, value)| (format!("{key}.{inner}"), text(value)))),
            _ => _ = essence.insert(key.clone(), text(value)),
        }
    }
    if let Some(first) = &run.first_seed {
        essence.insert("trace".into(), first.fingerprint.clone());
        let operations = first.operations_fingerprint.clone();
        essence.extend(operations.map(|it| ("trace.operations".into(), it)));
        let sizes = [
            ("cache_bytes", first.cache_bytes),
            ("journal_bytes", first.journal_bytes),
            ("scm_bytes", first.scm_bytes),
        ];
        essence.extend(sizes.map(|(key, bytes)| (key.into(), bytes.to_string())));
    }
    essence
}

/// Each setting in which two runs differ, with its two values.
pub fn config_differences(a: &Run, b: &Run) -> Vec<(String, [String; 2])> {
    let mut essences = [essence(a), essence(b)];
    if let (Some(_), Some(_)) = (a.pmem.backing, b.pmem.backing) {
        for (essence, run) in essences.iter_mut().zip([a, b]) {
            essence.insert(
                "pmem".into(),
                format!("{:?} by {}", run.pmem.backing, run.pmem.persist.as_deref().unwrap_or("")),
            );
        }
    }
    // A run with an unused flag would have been the same with any value of it.
    let unused_flags = a.config.unused_flags.iter().chain(&b.config.unused_flags);
    let unused = Vec::from_iter(unused_flags.flat_map(|flag| config_keys_of(flag)));
    let is_used = |key: &&String| !unused.iter().any(|it| key.split('.').next() == Some(it));
    let keys: BTreeSet<_> = essences.iter().flat_map(BTreeMap::keys).filter(is_used).collect();
    let values =
        |key: &String| essences.each_ref().map(|it| it.get(key).cloned().unwrap_or("none".into()));
    keys.into_iter().map(|key| (key.clone(), values(key))).filter(|(_, [a, b])| a != b).collect()
}

/// In order of first appearance.
pub fn cases(runs: &[Run]) -> Vec<Case<'_>> {
    let mut cases: Vec<Case> = Vec::new();
    let counts_operations = runs.iter().all(|run| run.throughput.ops_per_s.is_some());
    for run in runs {
        let is_alike = |case: &Case| {
            let like = case.of(run.scheme).map_or(case.first_run(), |series| series.runs[0]);
            (&like.labels, &like.config.target) == (&run.labels, &run.config.target)
                && [like, case.fullest_run()]
                    .iter()
                    .all(|it| config_differences(it, run).is_empty())
        };
        let index = cases.iter().position(is_alike).unwrap_or_else(|| {
            cases.push(Case {
                labels: run.labels.clone(),
                series: Vec::new(),
                chosen_baseline: None,
                counts_operations,
            });
            cases.len() - 1
        });
        let all = &mut cases[index].series;
        let index =
            all.iter().position(|series| series.scheme == run.scheme).unwrap_or_else(|| {
                all.push(Series { scheme: run.scheme, runs: Vec::new(), json: Vec::new() });
                all.len() - 1
            });
        all[index].runs.push(run);
        all[index].json.push(serde_json::to_value(run).unwrap_or_default());
    }
    label_by_differences(&mut cases);
    cases
}

/// Results that no sweep labelled are told apart by the settings that differ.
fn label_by_differences(cases: &mut [Case]) {
    let titles: BTreeSet<_> = cases.iter().map(Case::title).collect();
    if titles.len() == cases.len() && cases.iter().all(|case| !case.labels.is_empty()) {
        return;
    }
    let settings = |case: &Case| {
        let (run, mut settings) = (case.fullest_run(), essence(case.fullest_run()));
        settings.retain(|key, _| !key.contains('.'));
        let target = run.config.target.clone().unwrap_or("scratch".into());
        let named = [
            ("trace", trace_name(run)),
            ("target", &target),
            ("profile", &run.config.profile),
            ("memory", &run.config.memory),
        ];
        settings.extend(named.map(|(key, value)| (key.to_string(), value.to_string())));
        settings
    };
    let all: Vec<_> = cases.iter().map(settings).collect();
    for (index, case) in cases.iter_mut().enumerate() {
        let differing = all[index]
            .iter()
            .filter(|(key, value)| all.iter().any(|other| other.get(*key) != Some(value)));
        case.labels.extend(differing.map(|(key, value)| (key.clone(), value.clone())));
        if all.iter().filter(|other| **other == all[index]).count() > 1 {
            case.labels.insert("case".into(), (index + 1).to_string());
        }
    }
}
