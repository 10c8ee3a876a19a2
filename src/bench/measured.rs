//! What one run measured, before it is turned into a result.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use crate::base::warning::Warning;
use crate::device::KernelCounters;
use crate::measure::recorder::Figures;
use crate::result::DriveCounters;
use crate::spec::call_costs::CallCosts;
use crate::ssd;
use crate::verify::Verdict;

#[derive(Default)]
pub struct Measured {
    pub figures: Figures,
    /// Read and written before the figures began.
    pub warmup_bytes: u64,
    /// The file operations of a model that plays no threads.
    pub ops: u64,
    pub call_costs: Option<CallCosts>,
    pub is_partial: bool,
    pub started: Option<SystemTime>,
    pub elapsed_ns: u64,
    pub drain_ns: u64,
    pub cpu_ns: u64,
    pub queued_ns: u64,
    pub stolen_ns: u64,
    pub waited: Duration,
    pub kernel: Option<KernelCounters>,
    pub drive_counters: Option<DriveCounters>,
    pub host_energy_j: Option<BTreeMap<String, f64>>,
    pub ssd: Option<ssd::Summary>,
    pub cache_ssd: Option<ssd::Summary>,
    pub verdict: Option<Verdict>,
    pub warnings: Vec<Warning>,
}
