//! The specification of a run. The flags are parsed into it once, and nothing below reads a flag.

mod block_program;
pub mod call_costs;
mod options;
mod parse;
mod unused;
mod values;

use std::path::{Path, PathBuf};
use std::time::Duration;

pub use block_program::has_completions;
use call_costs::CallCosts;
pub use options::{MapKind, Options, PERSIST_CHOICES, Pace, flags_of};
pub use unused::config_keys_of;
pub use values::{Room, Typed, Warmup, interval, positive_duration, typed, warmup};

use crate::base::output::folder_of;
use crate::base::units::BLOCK_BYTES;
use crate::base::warning::Warning;
use crate::device::EngineKind;
use crate::pmem::MemoryProfile;
use crate::scheme::{DataMode, Kind, PlusPart};
use crate::ssd::Profile;

/// A small cache drive is worth having only with power-loss protection, which this one has.
pub const DEFAULT_CACHE_PROFILE: &str = "p5510";

pub struct Spec {
    pub schemes: Vec<Kind>,
    pub target: TargetSpec,
    pub map: MapKind,
    pub pacing: Pacing,
    /// `Some` if the threads of file operations are played. Each then waits for its last operation, and pays for its calls.
    pub call_costs: Option<CostSource>,
    pub depth: u32,
    pub passes: Option<u32>,
    pub runtime_ns: Option<u64>,
    pub warmup: Option<WarmupEnd>,
    pub cache: CacheSpec,
    pub drive: Profile,
    /// `Some` if a scheme keeps its cache on a second drive.
    pub cache_drive: Option<CacheDriveSpec>,
    pub dram: MemoryProfile,
    pub memory: MemoryProfile,
    pub adds_memory_latency: bool,
    pub power_log: Option<PowerLogSpec>,
    pub verifies: bool,
    pub repeats: u32,
    pub seed: u64,
    pub as_written: AsWritten,
    pub warnings: Vec<Warning>,
}

pub enum TargetSpec {
    /// It models the memory too, and so has no pool.
    Simulated,
    Null(PoolSpec),
    Real(RealTarget, PoolSpec),
}

pub struct RealTarget {
    /// `None` is a scratch file.
    pub path: Option<PathBuf>,
    pub scratch_folder: Option<PathBuf>,
    pub may_overwrite: bool,
    pub is_prefilled: bool,
    /// `None` is the best that works here.
    pub engine: Option<EngineKind>,
    pub timeout: Duration,
}

pub struct CacheDriveSpec {
    pub profile: Profile,
    /// On a real target, `None` is a scratch file.
    pub path: Option<PathBuf>,
    pub may_overwrite: bool,
}

pub struct PoolSpec {
    /// `None` is scratch shared memory.
    pub path: Option<PathBuf>,
    pub persist: String,
    pub may_overwrite: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Pacing {
    Asap { jobs: u32 },
    Trace { speed: f64, max_gap_ns: Option<u64> },
    Program,
}

pub enum CostSource {
    /// They are measured before the first run.
    Host,
    Profile(CallCosts),
}

/// A scheme reads only the settings that its `Uses` names.
pub struct CacheSpec {
    pub cache_blocks: u32,
    pub journal_blocks: u32,
    pub scm_blocks: u32,
    pub scm_mode: DataMode,
    pub commit_interval_ns: Option<u64>,
    pub checkpoint_interval_ns: Option<u64>,
    pub checkpoint_share: f64,
    /// `None` leaves it to each scheme.
    pub checkpoint_policy: Option<String>,
    pub replacement: String,
    pub plus_without: Vec<PlusPart>,
    pub dirty_expire_ns: Option<u64>,
    pub dirty_share: f64,
}

pub struct PowerLogSpec {
    pub path: PathBuf,
    pub columns: Option<String>,
}

/// The warm-up ends at the first request or file operation that has `count` before it, or that
/// comes at `time_ns`.
#[derive(Debug, Clone, Copy)]
pub struct WarmupEnd {
    count: u64,
    time_ns: u64,
}

/// The user's own words, for messages and results.
pub struct AsWritten {
    /// The flags that make one run again. Consent to overwrite is never among them.
    pub flags: Vec<String>,
    /// The flags that were given and that nothing uses. Their defaults have taken their place.
    pub unused_flags: Vec<String>,
    pub target: Option<String>,
    pub profile: String,
    pub cache_profile: Option<String>,
    pub memory: String,
    pub call_costs: Option<String>,
    pub warmup: Option<String>,
}

impl CacheSpec {
    /// Of the cache, the journal and the SCM.
    pub fn sizes_bytes(&self) -> [u64; 3] {
        [self.cache_blocks, self.journal_blocks, self.scm_blocks]
            .map(|blocks| u64::from(blocks) * BLOCK_BYTES)
    }
}

impl Spec {
    pub fn is_simulated(&self) -> bool {
        matches!(self.target, TargetSpec::Simulated)
    }

    pub fn real_target(&self) -> Option<&RealTarget> {
        if let TargetSpec::Real(target, _) = &self.target { Some(target) } else { None }
    }

    pub fn target_path(&self) -> Option<&Path> {
        self.real_target()?.path.as_deref()
    }

    pub fn pool(&self) -> Option<&PoolSpec> {
        match &self.target {
            TargetSpec::Simulated => None,
            TargetSpec::Null(pool) | TargetSpec::Real(_, pool) => Some(pool),
        }
    }

    pub fn pool_path(&self) -> Option<&Path> {
        self.pool()?.path.as_deref()
    }

    /// Where scratch files go, and where the scheme `linux` works.
    pub fn folder(&self) -> &Path {
        match self.target_path() {
            Some(path) if path.is_dir() => path,
            Some(path) if path.is_file() || !path.exists() => folder_of(path),
            _ => {
                let named = self.real_target().and_then(|it| it.scratch_folder.as_deref());
                named.unwrap_or(Path::new("."))
            }
        }
    }

    pub fn pace(&self) -> Pace {
        match self.pacing {
            Pacing::Asap { .. } => Pace::Asap,
            Pacing::Trace { .. } => Pace::Trace,
            Pacing::Program => Pace::Program,
        }
    }

    /// How many real threads send requests.
    pub fn jobs(&self) -> u32 {
        if let Pacing::Asap { jobs } = self.pacing { jobs } else { 1 }
    }

    /// How often the trace is played at most.
    pub fn most_passes(&self) -> u32 {
        self.passes.unwrap_or(if self.runtime_ns.is_some() { u32::MAX } else { 1 })
    }

    /// Data is skipped only where no device takes it and no copy of it is timed.
    pub fn moves_data(&self, kind: Kind) -> bool {
        match self.target {
            TargetSpec::Simulated => self.verifies,
            TargetSpec::Null(_) => self.verifies || kind.has_cache() || kind.has_scm(),
            TargetSpec::Real(..) => true,
        }
    }

    /// The keys of the profile of call costs. There are none if the costs do not come from one.
    pub fn call_cost_keys(&self) -> std::collections::BTreeMap<String, String> {
        match &self.call_costs {
            Some(CostSource::Profile(costs)) => costs.keys(),
            _ => Default::default(),
        }
    }
}

impl WarmupEnd {
    #[inline]
    pub fn is_reached(&self, earlier: u64, time_ns: u64) -> bool {
        earlier >= self.count || time_ns >= self.time_ns
    }
}
