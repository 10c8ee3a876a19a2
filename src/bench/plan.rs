//! Everything about a set of runs that can be checked before any file is touched.

use std::path::Path;
use std::sync::OnceLock;

use super::pool::HEADER_LEN;
use crate::base::error::{Error, Result};
use crate::base::output::folder_of;
use crate::base::text::shell_word;
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN, MIB, format_size};
use crate::base::warning::Warning;
use crate::device::{TargetKind, refuse_same_file};
use crate::kernel;
use crate::measure::host_calls;
use crate::measure::power_log::PowerLog;
use crate::pmem::MemoryProfile;
use crate::replay::call_costs::{self, CallCosts};
use crate::replay::options::{Options, Pace, Room, Typed, flags_of};
use crate::replay::timing::WarmupEnd;
use crate::scheme::design::{KernelFileSystem, LogPlace};
use crate::scheme::policy::{ON_DEMAND, Policies, THRESHOLD};
use crate::scheme::{Kind, MIN_LOG_BLOCKS, Settings};
use crate::ssd::Profile;
use crate::trace::{Trace, TraceOptions};
use crate::workload::Mount;

/// 4 TiB, which keeps slot numbers well inside 32 bits.
const MAX_BLOCKS: u64 = 1 << 30;
const PAPER_CHECKPOINT_SHARE: f64 = 0.25;

pub struct Plan<'a> {
    pub trace: &'a Trace,
    pub trace_options: &'a TraceOptions,
    pub options: &'a Options,
    pub schemes: Vec<Kind>,
    pub profile: Profile,
    pub dram: MemoryProfile,
    pub memory: MemoryProfile,
    /// For played threads, unless they are to be measured.
    pub call_costs: Option<CallCosts>,
    pub cache_blocks: u32,
    pub journal_blocks: u32,
    pub scm_blocks: u32,
    pub warnings: Vec<Warning>,
}

impl Options {
    /// `sim` and `null`, as against a path.
    pub fn modelled_target(&self) -> Option<TargetKind> {
        match self.target.as_deref().and_then(Path::to_str) {
            Some("sim") => Some(TargetKind::Sim),
            Some("null") => Some(TargetKind::Null),
            _ => None,
        }
    }

    pub fn is_simulated(&self) -> bool {
        self.modelled_target() == Some(TargetKind::Sim)
    }

    pub fn target_path(&self) -> Option<&Path> {
        self.target.as_deref().filter(|_| self.modelled_target().is_none())
    }

    /// Where the scheme `linux` works.
    pub fn folder(&self) -> &Path {
        match self.target_path() {
            Some(path) if path.is_dir() => path,
            Some(path) if path.is_file() || !path.exists() => folder_of(path),
            _ => Path::new("."),
        }
    }

    pub fn checkpoint_share(&self) -> f64 {
        self.checkpoint_threshold.as_ref().map_or(PAPER_CHECKPOINT_SHARE, |it| it.value)
    }

    /// `None` leaves it to each scheme.
    pub fn chosen_checkpoint_policy(&self) -> Option<&str> {
        self.checkpoint_policy.as_deref().or(self.checkpoint_threshold.as_ref().map(|_| THRESHOLD))
    }

    fn call_cost_profile(&self, trace: &Trace) -> Option<&str> {
        let default = self.is_simulated().then_some(call_costs::BUILT_IN);
        self.call_costs
            .as_deref()
            .or(default)
            .filter(|name| *name != "host" && self.plays_threads(trace))
    }

    /// Refuses a flag that would be ignored.
    fn check(&self, trace: &Trace) -> Result<()> {
        let conflicts = [
            (
                self.jobs > 1 && self.verify && self.modelled_target().is_some(),
                "--jobs with --verify needs a real target",
            ),
            (
                self.jobs > 1
                    && (self.pace != Pace::Asap || self.warmup.is_some() || self.is_simulated()),
                "--jobs needs --pace asap, no --warmup, and a target other than `sim`",
            ),
            (
                !self.plays_threads(trace) && self.call_costs.is_some(),
                "--call-costs needs --pace program or --pace trace, and a trace of file operations",
            ),
            (
                self.checkpoint_threshold.is_some()
                    && self.checkpoint_policy.as_deref() == Some(ON_DEMAND),
                "--checkpoint-policy on-demand has no threshold; leave out --checkpoint-threshold",
            ),
            (
                self.pace != Pace::Trace && (self.speed != 1.0 || self.max_gap.is_some()),
                "--speed and --max-gap need --pace trace",
            ),
            (
                self.is_simulated() && self.pmem.is_some(),
                "--target sim models its memory and uses no pool; leave out --pmem",
            ),
        ];
        conflicts
            .iter()
            .find(|(applies, _)| *applies)
            .map_or(Ok(()), |(_, message)| Err(Error::input(*message)))
    }
}

/// Refuses what needs file operations and has none, and the real kernel on a target that is not real.
fn check_level(trace: &Trace, options: &Options, schemes: &[Kind]) -> Result<()> {
    let real = schemes.iter().find(|kind| kind.kernel().is_some()).map(|kind| kind.name());
    let needs_files =
        real.clone().or((options.pace == Pace::Program).then(|| "--pace program".into()));
    match (needs_files.filter(|_| trace.summary().file_ops.is_none()), real) {
        (Some(what), _) => Err(Error::input(format!(
            "{}: is a block trace, and {what} needs file operations; use a trace from `ubjbench capture`, an strace log, a .f file or a workload such as gen:varmail",
            trace.summary().name
        ))),
        (None, Some(name)) if options.passes.is_some() || options.runtime.is_some() => {
            Err(Error::input(format!(
                "{name} plays a trace once and to its end, so it takes neither --loop nor --runtime; use a workload of the length that you want"
            )))
        }
        _ if options.jobs > 1 && schemes != [Kind::DIRECT] => Err(Error::input(
            "--jobs is for the scheme `direct` alone, as a cache runs on one thread; use `replay --scheme direct`",
        )),
        (None, Some(name)) if options.modelled_target().is_some() => Err(Error::input(format!(
            "{name} is the real kernel, which cannot run on `sim` or `null`; leave out --target, or name a file or a spare device"
        ))),
        _ => Ok(()),
    }
}

impl<'a> Plan<'a> {
    pub fn new(
        trace: &'a Trace,
        trace_options: &'a TraceOptions,
        options: &'a Options,
        schemes: &[Kind],
    ) -> Result<Self> {
        options.check(trace)?;
        check_level(trace, options, schemes)?;
        WarmupEnd::of(trace, options)?;
        let mut warnings = trace.warnings().to_vec();
        let mut blocks = |flag, room: &Typed<Room>, least: u32| {
            let bytes = match room.value {
                Room::Bytes(bytes) => bytes,
                Room::OfFootprint(share) => (trace.summary().footprint_bytes as f64 * share) as u64,
            };
            let (blocks, least_size) =
                (bytes / BLOCK_BYTES, format_size(u64::from(least) * BLOCK_BYTES));
            match room.value {
                _ if blocks > MAX_BLOCKS => {
                    return Err(Error::input(format!(
                        "{flag} {} is too large; the limit is 4T",
                        room.text
                    )));
                }
                _ if blocks >= least.into() => {}
                Room::Bytes(_) => {
                    return Err(Error::input(format!(
                        "{flag} {} is too small; use {least_size} or more",
                        room.text
                    )));
                }
                Room::OfFootprint(_) => {
                    let message = format!(
                        "{flag} {} is less than the schemes can work with, so it is {least_size}",
                        room.text
                    );
                    warnings.push(Warning::new("size-raised", message));
                }
            }
            Ok((blocks as u32).max(least))
        };
        let least_cache_blocks =
            schemes.iter().map(|kind| kind.min_cache_blocks()).max().unwrap_or(0);
        let plan = Self {
            trace,
            trace_options,
            options,
            schemes: schemes.into(),
            profile: Profile::load(&options.profile, &options.set)?,
            dram: MemoryProfile::load("dram")?,
            memory: MemoryProfile::load(&options.memory)?,
            call_costs: options.call_cost_profile(trace).map(CallCosts::load).transpose()?,
            cache_blocks: blocks("--cache-size", &options.cache_size, least_cache_blocks)?,
            journal_blocks: blocks("--journal-size", &options.journal_size, MIN_LOG_BLOCKS)?,
            scm_blocks: blocks("--scm-size", &options.scm_size, MIN_LOG_BLOCKS)?,
            warnings,
        };
        for (kind, file_system) in schemes.iter().filter_map(|kind| Some((kind, kind.kernel()?))) {
            kernel::check_tools(file_system, u64::from(plan.journal_blocks) * BLOCK_BYTES)
                .map_err(|error| error.at(kind.name()))?;
        }
        plan.check_files()?;
        plan.check_memory()?;
        Ok(plan)
    }

    /// The files that a run reads or writes, with their roles. The target and the pool come last.
    pub fn files(&self) -> Vec<(&Path, &'static str)> {
        let options = self.options;
        let traces = self.trace.files().iter().map(|file| (Some(file.as_path()), "the trace"));
        let is_file = |name: &'a String| Some(Path::new(name)).filter(|path| path.is_file());
        let others = [
            (is_file(&options.profile), "the profile"),
            (is_file(&options.memory), "the memory profile"),
            (options.call_costs.as_ref().and_then(is_file), "the profile of call costs"),
            (options.power_log.as_deref(), "the power log"),
            (options.target_path(), "the target"),
            (options.pmem.as_deref(), "the pool"),
        ];
        traces.chain(others).filter_map(|(path, role)| Some((path?, role))).collect()
    }

    fn check_files(&self) -> Result<()> {
        let files = self.files();
        for (index, (path, role)) in files.iter().enumerate() {
            if ["the target", "the pool"].contains(role) {
                refuse_same_file(path, &files[..index])?;
            }
        }
        let Some(path) = &self.options.power_log else { return Ok(()) };
        if !PowerLog::load(path, self.options.power_columns.as_deref())?.has_clock_times()
            && self.schemes.len() * self.options.repeat as usize > 1
        {
            return Err(Error::input(format!(
                "{}: its times are not clock times, so they cannot be matched to several runs; log seconds since 1970",
                path.display()
            )));
        }
        Ok(())
    }

    /// Data is skipped only where no device takes it and no copy of it is timed.
    pub fn moves_data(&self, kind: Kind) -> bool {
        let is_passed_to_nothing = !kind.has_cache() && self.options.modelled_target().is_some();
        self.options.verify || !(self.options.is_simulated() || is_passed_to_nothing)
    }

    pub fn settings(&self, kind: Kind, journal_first_block: u64, run_id: u64) -> Settings {
        let (options, summary) = (self.options, self.trace.summary());
        let follows_ext4 = kind.model().is_some_and(|it| it.code.follows_ext4);
        let checkpoint = options.chosen_checkpoint_policy().unwrap_or(if follows_ext4 {
            ON_DEMAND
        } else {
            THRESHOLD
        });
        // The layout cuts a transfer where it will, and never makes one above this.
        let max_transfer_bytes =
            if summary.file_ops.is_some() { MIB } else { summary.max_transfer_bytes };
        Settings {
            kind,
            scm_data_mode: self.options.scm_mode,
            cache_blocks: self.cache_blocks,
            scm_blocks: self.scm_blocks,
            journal_blocks: self.journal_blocks,
            journal_first_block,
            pool_offset: HEADER_LEN,
            checkpoint_share: options.checkpoint_share(),
            run_id,
            depth: options.depth
                + if options.plays_threads(self.trace) { summary.threads() } else { 0 },
            // Widening to whole sectors may add some at each end.
            max_transfer_bytes: max_transfer_bytes + 2 * BLOCK_LEN as u64,
            group_commit: options.pace != Pace::Asap,
            is_file_level: summary.file_ops.is_some(),
            has_direct_io: summary.file_ops.as_ref().is_some_and(|ops| ops.direct > 0),
            policies: Policies {
                replacement: options.replacement.clone(),
                checkpoint: checkpoint.into(),
                left_out: options.plus_without.clone(),
            },
            device_reorders: self.options.modelled_target().is_none(),
        }
    }

    /// Those of the models. Good for sizes only.
    pub fn all_settings(&self) -> impl Iterator<Item = Settings> {
        self.schemes
            .iter()
            .filter(|kind| kind.model().is_some())
            .map(|kind| self.settings(*kind, 0, 0))
    }

    pub fn file_systems(&self) -> impl Iterator<Item = KernelFileSystem> {
        self.schemes.iter().filter_map(|kind| kind.kernel())
    }

    /// How the file system above a model is mounted. `None` for a block trace.
    pub fn mount(&self, settings: &Settings) -> Option<Mount> {
        settings.is_file_level.then(|| Mount {
            journaling: settings.journaling(),
            commit_interval_ns: self.options.commit_interval.value,
            dirty_expire_ns: self.options.dirty_expire.value,
            syncs_ranges: true,
            groups_past_transfers: true,
            absorbs_syncs: settings.kind.logs_in(LogPlace::DeviceAndScm),
            groups_syncs: self.options.pace == Pace::Asap,
            dirty_limit_blocks: (f64::from(settings.slots()) * self.options.dirty_share.value)
                as u64,
        })
    }

    /// For played threads. The host is measured once, so that every scheme is charged the same.
    pub fn costs_to_charge(&self) -> Result<Option<CallCosts>> {
        static OF_HOST: OnceLock<std::io::Result<CallCosts>> = OnceLock::new();
        if !self.options.plays_threads(self.trace) || self.call_costs.is_some() {
            return Ok(self.call_costs.clone());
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
        self.options.pmem.is_some()
            && self.options.most_passes() == 1
            && self.options.plays_threads(self.trace)
            && self.trace.summary().threads() > 1
    }

    /// Leaves out consent, which must be given afresh.
    pub fn command(&self, kind: Kind) -> String {
        let start = ["ubjbench", "replay", &self.trace.summary().name, "--scheme", &kind.name()]
            .map(String::from);
        let once = Options { repeat: 1, ..self.options.clone() };
        let words = start.into_iter().chain(flags_of(self.trace_options)).chain(flags_of(&once));
        words.map(|word| shell_word(&word)).collect::<Vec<_>>().join(" ")
    }
}
