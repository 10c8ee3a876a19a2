//! The result: the one type that every output is made from. Its JSON is a stored format and a
//! public interface, so keys are only ever added, each with a default. `docs/results.md` lists them.

pub mod advice;
pub mod host_info;
pub mod latency;
pub mod unavailable;

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub use self::host_info::HostInfo;
pub use self::latency::Histograms;
use self::latency::{Curve, Latencies, Leaf};
use crate::base::error::{Error, Result};
use crate::base::maybe::Maybe;
use crate::base::text::read_file;
use crate::base::warning::Warning;
use crate::device::{EngineKind, KernelCounters, TargetKind};
use crate::pmem::{Backing, Survives};
use crate::scheme::{Counters, DataMode, Kind, PlusPart};
use crate::spec::{MapKind, Pace};
use crate::ssd::{Checked, Energy, Nand, Package, ProfileCheck};
use crate::trace::Summary;
use crate::verify::Verdict;

pub const SCHEMA: u64 = 1;
/// Goes up whenever a model is corrected, so that the same command gives other figures.
pub const MODEL_VERSION: u32 = 5;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Results {
    pub schema: u64,
    pub host: HostInfo,
    pub runs: Vec<Run>,
}

impl Results {
    pub fn new(runs: Vec<Run>) -> Self {
        Self { schema: SCHEMA, host: HostInfo::detect(), runs }
    }

    pub fn load(path: &Path) -> Result<Self> {
        let wrong = |cause: &dyn std::fmt::Display| {
            Error::input(format!(
                "{}: not a result: {cause}; name a file from --json, --out or sweep",
                path.display()
            ))
        };
        let json: serde_json::Value =
            serde_json::from_str(&read_file(path)?).map_err(|cause| wrong(&cause))?;
        if let Some(schema) = json["schema"].as_u64().filter(|schema| *schema > SCHEMA) {
            return Err(Error::input(format!(
                "{}: schema {schema} is newer than this release; upgrade ubjbench",
                path.display()
            )));
        }
        let mut results: Self = serde_json::from_value(json).map_err(|cause| wrong(&cause))?;
        for run in results.runs.iter_mut().filter(|run| run.model_version < MODEL_VERSION) {
            let message = "this run is from an earlier release, whose models have since been corrected; run it again for figures that you will publish";
            run.warnings.retain(|warning| warning.code != "old-models");
            run.warnings.push(Warning::new("old-models", message));
            run.add_totals();
        }
        if results.runs.is_empty() { Err(wrong(&"it has no runs")) } else { Ok(results) }
    }

    /// What the exit status must say of runs that reached their end.
    pub fn outcome(&self) -> Result<()> {
        for run in &self.runs {
            if let Some(Verdict { mismatches, first_mismatch: Some(first), .. }) = &run.verify.0 {
                return Err(Error::failed(format!(
                    "{} failed verification in {mismatches} blocks, first {first}; its figures are not to be used",
                    run.scheme.name()
                )));
            }
        }
        if self.runs.iter().any(|run| run.partial) { Err(Error::interrupted()) } else { Ok(()) }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Run {
    pub scheme: Kind,
    #[serde(default = "first_model_version")]
    pub model_version: u32,
    /// Counts from 1.
    pub repeat: u32,
    /// For a later seed of `--seeds`. The run counts as a repeat of the first seed's run.
    #[serde(default)]
    pub first_seed: Option<FirstSeed>,
    /// It was interrupted, and covers only `requests`.
    pub partial: bool,
    /// The values that a sweep varied.
    pub labels: BTreeMap<String, String>,
    pub config: Config,
    pub warnings: Vec<Warning>,
    pub trace: Summary,
    pub basis: Bases,
    pub requests: Requests,
    pub elapsed_s: f64,
    pub drain_s: f64,
    pub throughput: Throughput,
    pub latency_ns: Latencies,
    /// For a trace of file operations.
    #[serde(default)]
    pub operations: Operations,
    /// For a real file system: the kernel's settings, by their names.
    #[serde(default)]
    pub kernel: Option<BTreeMap<String, String>>,
    /// For a model that ran beside the real thing.
    #[serde(default)]
    pub model_error: Maybe<ModelError>,
    pub cache: Cache,
    pub device: DeviceTotals,
    /// For a scheme with its cache on a second drive. The other figures of a drive are the target's.
    #[serde(default)]
    pub cache_drive: Maybe<CacheDrive>,
    /// For a scheme whose persistent part has filled.
    #[serde(default)]
    pub cliff: Maybe<Cliff>,
    pub pmem: PmemTotals,
    pub nand: Maybe<Nand>,
    pub energy_j: Maybe<Energy>,
    /// For each GiB that the trace read or wrote.
    pub energy_j_per_gib: Option<f64>,
    pub packages: Vec<Package>,
    pub memory_energy_j: MemoryEnergy,
    /// The drives' joules and the memory's together.
    #[serde(default)]
    pub total_energy_j: Option<f64>,
    /// The share of that total which rests on values that nobody measured.
    #[serde(default)]
    pub total_energy_assumed_share: Option<f64>,
    /// How the SSD profile was checked against a real drive.
    #[serde(default)]
    pub profile_check: ProfileCheck,
    /// What an NVMe target itself counted and measured.
    #[serde(default)]
    pub drive_counters: Maybe<DriveCounters>,
    pub power_log: Maybe<Metered>,
    /// By RAPL zone. Zones nest, so they do not add up.
    pub host_energy_j: Option<BTreeMap<String, f64>>,
    pub verify: Maybe<Verdict>,
    pub harness: Maybe<Harness>,
    pub latency_curve: Curve,
    /// At each whole percentile.
    #[serde(default)]
    pub latency_cdf: Curve,
    pub timeline: Timeline,
    /// Only in a run that has just been made.
    #[serde(skip)]
    pub histograms: Option<Histograms>,
    /// The counts that this run does not have, from `unavailable::COUNTS`. They are `null` in JSON.
    #[serde(skip)]
    pub unavailable: Vec<&'static str>,
}

impl Run {
    /// Operations are timed only where threads are played. Elsewhere they are taken to be spread
    /// over the run as its reads and writes are.
    fn add_operation_rates(&mut self) {
        let Throughput { ops_per_s: Some(ops_per_s), iops: Some(iops), .. } = self.throughput
        else {
            return;
        };
        if !self.timeline.ops_per_s.is_empty() || iops <= 0.0 {
            return;
        }
        let as_operations = |rate: f64| rate * ops_per_s / iops;
        self.timeline.ops_per_s = self.timeline.iops.iter().copied().map(as_operations).collect();
        if let Some(cliff) = &mut self.cliff.0 {
            cliff.ops_per_s_before = cliff.iops_before.map(as_operations);
            cliff.ops_per_s_after = cliff.iops_after.map(as_operations);
        }
    }

    /// Fills in the figures that follow from others. An older result has only those others.
    pub fn add_totals(&mut self) {
        self.add_operation_rates();
        if let Some(wear) = self.nand.0.as_mut().map(|nand| &mut nand.wear)
            && self.device.write_bytes > 0
        {
            let runs = wear.lifetime_write_bytes.map(|it| it / self.device.write_bytes as f64);
            wear.lifetime_runs = wear.lifetime_runs.or(runs);
        }
        let Some(drive_j) = self.energy_j.0.map(|it| it.total) else { return };
        if self.unavailable.contains(&"/memory_energy_j/total") {
            return;
        }
        let (memory, is_metered) =
            (self.memory_energy_j, self.profile_check.checked == Checked::Meter);
        let assumed_j =
            memory.assumed.unwrap_or(memory.total) + if is_metered { 0.0 } else { drive_j };
        let cache_drive = self.cache_drive.0.as_ref();
        let cache_drive_j = cache_drive.and_then(|it| it.energy_j.0).map_or(0.0, |it| it.total);
        let is_cache_metered = cache_drive.is_some_and(|it| it.is_metered);
        let assumed_j = assumed_j + if is_cache_metered { 0.0 } else { cache_drive_j };
        let total_j = drive_j + cache_drive_j + memory.total;
        self.total_energy_j = Some(total_j);
        self.total_energy_assumed_share = (total_j > 0.0).then(|| assumed_j / total_j);
    }
}

/// The code of the warning that some runs of a comparison or a sweep were not made.
pub const MISSING_RUNS: &str = "missing-runs";

fn first_model_version() -> u32 {
    1
}

/// What the first seed had where the seeds differ. A size may be a share of each seed's footprint.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FirstSeed {
    pub trace: String,
    pub fingerprint: String,
    pub operations_fingerprint: Option<String>,
    pub cache_bytes: u64,
    pub journal_bytes: u64,
    pub scm_bytes: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Operations {
    pub count: Option<u64>,
    /// By kind of operation. It is `None` for a block trace, and for a model at `--pace asap`.
    pub latency_ns: Option<BTreeMap<String, Leaf>>,
    /// What a model was charged for system calls.
    pub call_costs: Option<BTreeMap<String, String>>,
}

/// A model's figures, divided by those of the real file system that it stands for.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ModelError {
    pub against: String,
    pub write_bytes_ratio: Option<f64>,
    pub flushes_ratio: Option<f64>,
    pub elapsed_ratio: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Config {
    /// Runs it again.
    pub command: String,
    pub target: Option<String>,
    pub target_kind: TargetKind,
    pub target_model: Option<String>,
    pub engine: Option<EngineKind>,
    pub map: MapKind,
    pub prefill: bool,
    pub cache_bytes: u64,
    pub journal_bytes: u64,
    pub scm_bytes: u64,
    pub scm_mode: DataMode,
    pub commit_interval_s: Option<f64>,
    pub checkpoint_interval_s: Option<f64>,
    pub checkpoint_threshold: f64,
    pub pace: Pace,
    pub speed: f64,
    pub max_gap_s: Option<f64>,
    pub depth: u32,
    pub warmup: Option<String>,
    pub verify: bool,
    pub seed: u64,
    pub profile: String,
    pub profile_keys: BTreeMap<String, String>,
    #[serde(default)]
    pub cache_target: Option<String>,
    /// Empty unless `--cache-profile` was given.
    #[serde(default)]
    pub cache_profile_keys: BTreeMap<String, String>,
    pub memory: String,
    pub memory_keys: BTreeMap<String, String>,
    pub add_memory_latency: bool,
    #[serde(default)]
    pub dirty_expire_s: Option<f64>,
    #[serde(default)]
    pub dirty_share: Option<f64>,
    #[serde(default)]
    pub replacement: Option<String>,
    /// `None` leaves it to each scheme.
    #[serde(default)]
    pub checkpoint_policy: Option<String>,
    #[serde(default)]
    pub plus_without: Vec<PlusPart>,
    #[serde(default, rename = "loop")]
    pub passes: Option<u32>,
    #[serde(default)]
    pub runtime_s: Option<f64>,
    /// `None` is one.
    #[serde(default)]
    pub jobs: Option<u32>,
    /// Empty unless the costs of system calls came from a profile.
    #[serde(default)]
    pub call_cost_keys: BTreeMap<String, String>,
    /// The flags that were given, and that no scheme of the comparison used. The keys above hold
    /// their defaults.
    #[serde(default)]
    pub unused_flags: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Basis {
    Measured,
    Modelled,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Bases {
    /// Elapsed time, throughput and latency.
    pub time: Basis,
    pub nand: Option<Basis>,
    pub energy: Option<Basis>,
    pub memory_energy: Basis,
}

/// What was replayed on the clock.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Requests {
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub discards: u64,
    pub read_bytes: u64,
    pub write_bytes: u64,
}

impl Requests {
    pub fn count(&self) -> u64 {
        self.reads + self.writes + self.flushes + self.discards
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Throughput {
    pub iops: Option<f64>,
    pub mib_per_s: Option<f64>,
    /// File operations.
    #[serde(default)]
    pub ops_per_s: Option<f64>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Cache {
    #[serde(flatten)]
    pub counters: Counters,
    pub hit_ratio: Option<f64>,
    /// Over time, for `ubj`.
    pub mean_frozen_share: Option<f64>,
    pub max_frozen_share: Option<f64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DeviceTotals {
    pub reads: u64,
    pub writes: u64,
    pub fua_writes: u64,
    pub flushes: u64,
    pub discards: u64,
    pub read_bytes: u64,
    pub write_bytes: u64,
    pub journal_bytes: u64,
    pub discard_bytes: u64,
    pub busy_s: f64,
    pub kernel: Maybe<KernelCounters>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CacheDrive {
    pub device: DeviceTotals,
    /// The rest is not available on `null`.
    pub profile: Option<String>,
    /// The profile's power was fitted to a meter.
    pub is_metered: bool,
    pub nand: Maybe<Nand>,
    pub energy_j: Maybe<Energy>,
}

/// A persistent part has *filled* when it first has to send blocks home to make room.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Cliff {
    pub filled_s: f64,
    /// The share of the run's reads and writes that had finished by then.
    pub filled_share: Option<f64>,
    pub iops_before: Option<f64>,
    /// Up to the start of the drain.
    pub iops_after: Option<f64>,
    /// For file operations.
    pub ops_per_s_before: Option<f64>,
    pub ops_per_s_after: Option<f64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PmemTotals {
    /// These three are `None` for a scheme with no persistent memory.
    pub persist: Option<String>,
    pub backing: Option<Backing>,
    pub survives: Option<Survives>,
    pub copied_bytes: u64,
    pub read_bytes: u64,
    pub flushed_lines: u64,
    pub fences: u64,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct MemoryEnergy {
    pub volatile: f64,
    pub persistent: f64,
    pub total: f64,
    /// The part of the total that the memory draws when it does nothing.
    #[serde(default)]
    pub idle: Option<f64>,
    /// The part of the total that rests on assumed values.
    #[serde(default)]
    pub assumed: Option<f64>,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Harness {
    /// The loop and its records alone, timed on requests that do nothing.
    pub own_ns_per_request: Option<f64>,
    /// The replay thread in all: the loop, the scheme, system calls and spinning.
    pub cpu_ns_per_request: f64,
    /// For the trace's reader and the SSD model.
    pub waited_s: f64,
}

/// Each figure is the drive's own measurement, or `None` if the drive has none.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct DriveCounters {
    /// Counted in steps of 512,000 bytes.
    pub host_write_bytes: Option<u64>,
    /// Written to flash, with the drive's own cleaning.
    pub media_write_bytes: Option<u64>,
    pub media_write_source: Option<MediaSource>,
    /// The mean of one reading for each whole second of the run.
    pub mean_w: Option<f64>,
    pub power_samples: Option<u64>,
    /// `mean_w` over the run's time.
    pub energy_j: Option<f64>,
    /// The rise of the drive's lifetime counter, which moves in whole watt-hours.
    pub energy_wh: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MediaSource {
    /// It counts bytes.
    Ocp,
    /// It counts in steps of 10^9 bytes.
    EnduranceGroup,
}

/// What a power meter logged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Metered {
    /// Over the run, if the log covers it.
    pub energy_j: Option<f64>,
    pub mean_w: Option<f64>,
    pub whole_log_j: f64,
    pub whole_log_s: f64,
}

/// Each list has one value for each bin, or is empty if the figure is not available.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Timeline {
    pub end_s: Vec<f64>,
    pub iops: Vec<f64>,
    #[serde(default)]
    pub ops_per_s: Vec<f64>,
    pub mib_per_s: Vec<f64>,
    pub device_write_mib_per_s: Vec<f64>,
    pub power_w: Vec<f64>,
    pub frozen_share: Vec<f64>,
}

impl ModelError {
    pub fn between(model: &Run, real: &Run) -> Self {
        let ratio = |ours: f64, theirs: f64| (theirs > 0.0).then(|| ours / theirs);
        // A device with no FUA takes each such write as a write and a flush, and the kernel counts that.
        let flushes = model
            .device
            .kernel
            .0
            .and_then(|it| it.flushes)
            .unwrap_or(model.device.flushes + model.device.fua_writes);
        Self {
            against: real.scheme.name(),
            write_bytes_ratio: ratio(
                model.device.write_bytes as f64,
                real.device.write_bytes as f64,
            ),
            flushes_ratio: ratio(flushes as f64, real.device.flushes as f64),
            // At any other pace the model leaves out the system calls, which the kernel cannot.
            elapsed_ratio: ratio(model.elapsed_s, real.elapsed_s)
                .filter(|_| model.config.pace == Pace::Program),
        }
    }
}

/// Holds each model to the real file system of the same repeat.
pub fn add_model_errors(runs: &mut [Run]) {
    for index in 0..runs.len() {
        let model = &runs[index];
        let counterpart = model.scheme.counterpart(model.config.scm_mode);
        let real = runs.iter().find(|it| {
            (Some(it.scheme), it.repeat) == (counterpart, model.repeat)
                && !it.partial
                && !model.partial
        });
        runs[index].model_error = Maybe(real.map(|real| ModelError::between(model, real)));
    }
}
