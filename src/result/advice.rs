//! What `advise` found. Its JSON is a public interface, so keys are only ever added.
//! `docs/advise.md` lists them.

use serde::Serialize;

use crate::base::warning::Warning;
use crate::scheme::Kind;
use crate::spec::Pace;
use crate::trace::Summary;

pub const SCHEMA: u64 = 1;

#[derive(Debug, Clone, Serialize)]
pub struct Advice {
    pub schema: u64,
    pub model_version: u32,
    pub trace: Summary,
    /// A profile, or the words for a drive that was measured.
    pub drive: String,
    pub ram_bytes: u64,
    pub memory: String,
    pub pace: Pace,
    pub time: TimeParts,
    /// The speed-up if storage took no time. `None` if the trace does not show the program's time.
    pub speedup_limit: Option<f64>,
    pub speedup_limit_range: Option<[f64; 2]>,
    pub working_set: WorkingSet,
    /// The first is the present system.
    pub options: Vec<Outcome>,
    pub recommended: Option<&'static str>,
    /// The same choice among the options that are no research designs.
    pub recommended_today: Option<&'static str>,
    pub recommendation: String,
    pub warnings: Vec<Warning>,
}

/// The blocks that a trace has touched, and not yet deleted.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct WorkingSet {
    /// At its largest.
    pub bytes: u64,
    /// The share of that size which it gained in the last quarter of the requests.
    pub last_quarter_share: f64,
    /// How many times as long the trace should be. `None` if it is long enough.
    pub length_factor: Option<f64>,
}

/// The parts add up to `elapsed_s`.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct TimeParts {
    pub elapsed_s: f64,
    /// `None` if the trace does not show it. In a block trace, system calls are own work.
    pub own_work_s: Option<f64>,
    pub system_calls_s: Option<f64>,
    pub sync_waits_s: f64,
    pub read_waits_s: f64,
    pub other_waits_s: f64,
    pub drain_s: f64,
}

/// One option at its chosen size. Ratios are to the present system.
#[derive(Debug, Clone, Serialize)]
pub struct Outcome {
    pub name: &'static str,
    /// What to do, in words that can start a sentence.
    pub action: String,
    pub is_research: bool,
    pub scheme: Kind,
    /// Of persistent memory, or of the second drive.
    pub persistent_bytes: u64,
    pub added_dram_bytes: u64,
    pub speedup: f64,
    /// The part of that which the program would feel. The recommendation goes by it.
    pub program_speedup: f64,
    pub speedup_range: [f64; 2],
    pub p999_ns: Option<u64>,
    pub life_ratio: Option<f64>,
    pub total_energy_j: Option<f64>,
    pub energy_ratio: Option<f64>,
    /// `None` if the persistent part never filled.
    pub filled_s: Option<f64>,
    pub speedup_after_fill: Option<f64>,
    pub command: String,
    /// The sizes that were tried on the whole trace, from the smallest.
    pub curve: Vec<SizePoint>,
    /// Those that were tried on the start of a long trace.
    pub start_curve: Vec<SizePoint>,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct SizePoint {
    /// What is added to the present system.
    pub size_bytes: u64,
    pub speedup: f64,
    pub life_ratio: Option<f64>,
}

impl Outcome {
    pub fn size_bytes(&self) -> u64 {
        self.persistent_bytes + self.added_dram_bytes
    }
}
