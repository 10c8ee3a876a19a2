//! Everything about a set of runs that can be checked before any file is touched.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::OnceLock;

use super::pool::HEADER_LEN;
use crate::base::error::{Error, Result};
use crate::base::text::shell_word;
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN, MIB};
use crate::base::warning::Warning;
use crate::device::refuse_same_file;
use crate::kernel;
use crate::measure::host_calls;
use crate::measure::power_log::PowerLog;
use crate::replay::Concurrency;
use crate::result::FirstSeed;
use crate::scheme::design::KernelFileSystem;
use crate::scheme::policy::{ON_DEMAND, Policies, THRESHOLD};
use crate::scheme::{Kind, Settings};
use crate::spec::call_costs::CallCosts;
use crate::spec::{CostSource, Options, Pace, Spec, flags_of};
use crate::trace::{Trace, TraceOptions};
use crate::workload::Mount;

pub struct Plan<'a> {
    pub trace: &'a Trace,
    pub trace_options: &'a TraceOptions,
    pub spec: Spec,
    /// For a block trace at the program's pace.
    pub concurrency: Option<Concurrency>,
    pub warnings: Vec<Warning>,
    /// Those of the specification's repeats that play this trace.
    pub repeats: RangeInclusive<u32>,
    /// For a later seed of `--seeds`.
    pub first_seed: Option<FirstSeed>,
}

impl<'a> Plan<'a> {
    pub fn new(
        trace: &'a Trace,
        trace_options: &'a TraceOptions,
        options: &Options,
        schemes: &[Kind],
    ) -> Result<Self> {
        Self::of_spec(trace, trace_options, Spec::new(options, trace, schemes)?)
    }

    pub fn of_spec(trace: &'a Trace, trace_options: &'a TraceOptions, spec: Spec) -> Result<Self> {
        for kind in &spec.schemes {
            let Some(file_system) = kind.kernel() else { continue };
            kernel::check_tools(file_system, u64::from(spec.cache.journal_blocks) * BLOCK_BYTES)
                .map_err(|error| error.at(kind.name()))?;
        }
        let warnings = [trace.warnings(), &spec.warnings].concat();
        let is_inferred = spec.pace() == Pace::Program && trace.summary().file_ops.is_none();
        let concurrency = is_inferred.then(|| Concurrency::of(trace)).transpose()?;
        let (repeats, first_seed) = (1..=spec.repeats, None);
        let plan = Self { trace, trace_options, spec, concurrency, warnings, repeats, first_seed };
        plan.check_files()?;
        plan.check_memory()?;
        Ok(plan)
    }

    /// The files that a run reads or writes, with their roles. Those that it writes come last.
    pub fn files(&self) -> Vec<(&Path, &'static str)> {
        fn file_named(name: &str) -> Option<&Path> {
            Some(Path::new(name)).filter(|path| path.is_file())
        }
        let (spec, written) = (&self.spec, &self.spec.as_written);
        let traces = self.trace.files().iter().map(|file| (Some(file.as_path()), "the trace"));
        let others = [
            (file_named(&written.profile), "the profile"),
            (written.cache_profile.as_deref().and_then(file_named), "the cache drive's profile"),
            (file_named(&written.memory), "the memory profile"),
            (written.call_costs.as_deref().and_then(file_named), "the profile of call costs"),
            (spec.power_log.as_ref().map(|log| log.path.as_path()), "the power log"),
            (spec.target_path(), "the target"),
            (spec.pool_path(), "the pool"),
            (spec.cache_drive.as_ref().and_then(|it| it.path.as_deref()), "the cache drive"),
        ];
        traces.chain(others).filter_map(|(path, role)| Some((path?, role))).collect()
    }

    fn check_files(&self) -> Result<()> {
        let files = self.files();
        for (index, (path, role)) in files.iter().enumerate() {
            if ["the target", "the pool", "the cache drive"].contains(role) {
                refuse_same_file(path, &files[..index])?;
            }
        }
        let Some(log) = &self.spec.power_log else { return Ok(()) };
        if !PowerLog::load(&log.path, log.columns.as_deref())?.has_clock_times()
            && self.spec.schemes.len() * self.spec.repeats as usize > 1
        {
            return Err(Error::input(format!(
                "{}: its times are not clock times, so they cannot be matched to several runs; log seconds since 1970",
                log.path.display()
            )));
        }
        Ok(())
    }

    pub fn settings(&self, kind: Kind, journal_first_block: u64, run_id: u64) -> Settings {
        let (spec, cache, summary) = (&self.spec, &self.spec.cache, self.trace.summary());
        let kind = kind.for_trace(summary.file_ops.is_some());
        let follows_ext4 = kind.model().is_some_and(|it| it.code.follows_ext4);
        let own_policy = if follows_ext4 { ON_DEMAND } else { THRESHOLD };
        // The layout cuts a transfer where it will, and never makes one above this.
        let max_transfer_bytes =
            if summary.file_ops.is_some() { MIB } else { summary.max_transfer_bytes };
        Settings {
            kind,
            scm_data_mode: cache.scm_mode,
            cache_blocks: cache.cache_blocks,
            scm_blocks: cache.scm_blocks,
            journal_blocks: cache.journal_blocks,
            journal_first_block,
            pool_offset: HEADER_LEN,
            checkpoint_share: cache.checkpoint_share,
            run_id,
            depth: match self.concurrency {
                Some(concurrency) => concurrency.depth.max(spec.depth),
                None if spec.call_costs.is_some() => spec.depth + summary.threads(),
                None => spec.depth,
            },
            // Widening to whole sectors may add some at each end.
            max_transfer_bytes: max_transfer_bytes + 2 * BLOCK_LEN as u64,
            // Durable writes that are in flight together may share a commit, as they share a drive.
            group_commit: spec.pace() != Pace::Asap || self.trace_options.durable_writes,
            is_file_level: summary.file_ops.is_some(),
            has_direct_io: summary.file_ops.as_ref().is_some_and(|ops| ops.direct > 0),
            policies: Policies {
                replacement: cache.replacement.clone(),
                checkpoint: cache.checkpoint_policy.as_deref().unwrap_or(own_policy).into(),
                left_out: cache.plus_without.clone(),
            },
            device_reorders: spec.real_target().is_some(),
        }
    }

    /// Those of the models. Good for sizes only.
    pub fn all_settings(&self) -> impl Iterator<Item = Settings> {
        self.spec
            .schemes
            .iter()
            .filter(|kind| kind.model().is_some())
            .map(|kind| self.settings(*kind, 0, 0))
    }

    pub fn file_systems(&self) -> impl Iterator<Item = KernelFileSystem> {
        self.spec.schemes.iter().filter_map(|kind| kind.kernel())
    }

    /// How the file system above a model is mounted. `None` for a block trace.
    pub fn mount(&self, settings: &Settings) -> Option<Mount> {
        let cache = &self.spec.cache;
        Some(Mount {
            commit_interval_ns: cache.commit_interval_ns,
            dirty_expire_ns: cache.dirty_expire_ns,
            groups_syncs: self.spec.pace() == Pace::Asap,
            dirty_limit_blocks: (f64::from(settings.slots()) * cache.dirty_share) as u64,
            ..settings.mount()?
        })
    }

    /// For played threads. The host is measured once, so that every scheme is charged the same.
    pub fn costs_to_charge(&self) -> Result<Option<CallCosts>> {
        static OF_HOST: OnceLock<std::io::Result<CallCosts>> = OnceLock::new();
        match &self.spec.call_costs {
            None => return Ok(None),
            Some(CostSource::Profile(costs)) => return Ok(Some(costs.clone())),
            Some(CostSource::Host) => {}
        }
        let measure = || {
            let sync_budget = std::time::Duration::from_millis(300);
            host_calls::measure(Path::new("."), sync_budget)
                .or_else(|_| host_calls::measure(&std::env::temp_dir(), sync_budget))
        };
        OF_HOST.get_or_init(measure).as_ref().cloned().map(Some).map_err(|cause| {
        Error::input(format!("cannot time system calls in the current folder: {cause}; run in a folder that you may write to, or add --call-costs ext4"))
    })
    }

    /// Whether a named pool keeps the order in which threads issue their requests.
    pub fn logs_order(&self) -> bool {
        let threads = match self.concurrency {
            Some(concurrency) => concurrency.threads,
            None if self.spec.call_costs.is_some() => self.trace.summary().threads(),
            None => 1,
        };
        self.spec.pool_path().is_some() && self.spec.most_passes() == 1 && threads > 1
    }

    /// Leaves out consent, which must be given afresh.
    pub fn command(&self, kind: Kind) -> String {
        let start = ["ubjbench", "replay", &self.trace.summary().name, "--scheme", &kind.name()]
            .map(String::from);
        let words = start
            .into_iter()
            .chain(flags_of(self.trace_options))
            .chain(self.spec.as_written.flags.clone());
        words.map(|word| shell_word(&word)).collect::<Vec<_>>().join(" ")
    }
}
