//! Turns the flags into a specification, or says why they make none.

use std::time::Duration;

use super::block_program;
use super::call_costs::{self, CallCosts};
use super::values::{Room, Typed, Warmup};
use super::{
    AsWritten, CacheDriveSpec, CacheSpec, CostSource, DEFAULT_CACHE_PROFILE, Options, Pace, Pacing,
    PoolSpec, PowerLogSpec, RealTarget, Spec, TargetSpec, WarmupEnd, flags_of, unused,
};
use crate::base::error::{Error, Result};
use crate::base::units::{BLOCK_BYTES, format_size};
use crate::base::warning::Warning;
use crate::device::TargetKind;
use crate::pmem::MemoryProfile;
use crate::scheme::policy::{ON_DEMAND, THRESHOLD};
use crate::scheme::{Kind, MIN_LOG_BLOCKS};
use crate::ssd::Profile;
use crate::trace::{Summary, Trace};

/// 4 TiB, which keeps slot numbers well inside 32 bits.
const MAX_BLOCKS: u64 = 1 << 30;
const PAPER_CHECKPOINT_SHARE: f64 = 0.25;

impl Spec {
    pub fn new(options: &Options, trace: &Trace, schemes: &[Kind]) -> Result<Self> {
        let has_files = trace.summary().file_ops.is_some();
        let schemes = &Vec::from_iter(schemes.iter().map(|kind| kind.for_trace(has_files)));
        // A wrong value is an error even in a flag that nothing uses.
        let mut spec = parse(options, trace.summary(), schemes)?;
        let mut used = options.clone();
        let unused = unused::reset(&mut used, &spec, has_files);
        if !unused.is_empty() {
            spec = parse(&used, trace.summary(), schemes)?;
        }
        for (flag, reason) in unused {
            let message = format!("{flag} has no effect, because {reason}; leave it out");
            spec.warnings.push(Warning::new("flag-unused", message));
            spec.as_written.unused_flags.push(flag);
        }
        Ok(spec)
    }
}

fn refuse_if(is_wrong: bool, message: impl Into<String>) -> Result<()> {
    if is_wrong { Err(Error::input(message.into())) } else { Ok(()) }
}

fn parse(options: &Options, trace: &Summary, schemes: &[Kind]) -> Result<Spec> {
    let (pacing, target) = (pacing(options)?, target(options)?);
    refuse_if(
        options.repeat > 1 && options.seeds > 1,
        "--seeds makes one repeat for each seed; leave out --repeat",
    )?;
    let call_costs = cost_source(options, trace, &target)?;
    check_schemes(options, trace, schemes)?;
    let warmup = options.warmup.as_ref().map(|it| warmup_end(it.value, trace)).transpose()?;
    let mut warnings = Vec::new();
    if pacing == Pacing::Program && trace.file_ops.is_none() {
        warnings = block_program::check(trace)?;
    }
    let power_log = |path| PowerLogSpec { path, columns: options.power_columns.clone() };
    let cache = cache(options, trace, schemes, &mut warnings)?;
    Ok(Spec {
        schemes: schemes.into(),
        target,
        map: options.map,
        pacing,
        call_costs,
        depth: options.depth,
        passes: options.passes,
        runtime_ns: options.runtime.as_ref().map(|it| it.value),
        warmup,
        drive: Profile::load(&options.profile, &options.set)?,
        dram: MemoryProfile::load("dram")?,
        memory: MemoryProfile::load(&options.memory)?,
        cache_drive: cache_drive(options, schemes, &cache)?,
        cache,
        adds_memory_latency: options.add_memory_latency,
        power_log: options.power_log.clone().map(power_log),
        verifies: options.verify,
        repeats: options.repeat.max(options.seeds),
        seed: options.seed,
        as_written: AsWritten {
            flags: flags_of(&Options { repeat: 1, ..options.clone() }),
            unused_flags: Vec::new(),
            target: options.target.as_ref().map(|path| path.to_string_lossy().into()),
            profile: options.profile.clone(),
            cache_profile: options.cache_profile.clone(),
            memory: options.memory.clone(),
            call_costs: options.call_costs.clone(),
            warmup: options.warmup.as_ref().map(|it| it.text.clone()),
        },
        warnings,
    })
}

fn pacing(options: &Options) -> Result<Pacing> {
    let Options { pace, jobs, speed, .. } = *options;
    let max_gap_ns = options.max_gap.as_ref().map(|it| it.value);
    let modelled = options.modelled_target();
    refuse_if(
        jobs > 1 && options.verify && modelled.is_some(),
        "--jobs with --verify needs a real target",
    )?;
    let is_simulated = modelled == Some(TargetKind::Sim);
    refuse_if(
        jobs > 1 && (pace != Pace::Asap || options.warmup.is_some() || is_simulated),
        "--jobs needs --pace asap, no --warmup, and a target other than `sim`",
    )?;
    refuse_if(
        pace != Pace::Trace && (speed != 1.0 || max_gap_ns.is_some()),
        "--speed and --max-gap need --pace trace",
    )?;
    Ok(match pace {
        Pace::Asap => Pacing::Asap { jobs },
        Pace::Trace => Pacing::Trace { speed, max_gap_ns },
        Pace::Program => Pacing::Program,
    })
}

fn target(options: &Options) -> Result<TargetSpec> {
    let pool = PoolSpec {
        path: options.pmem.clone(),
        persist: options.persist.clone(),
        may_overwrite: options.overwrite_target && !options.keeps_foreign_pool,
    };
    let real = RealTarget {
        path: options.target.clone(),
        scratch_folder: options.scratch_folder.clone(),
        may_overwrite: options.overwrite_target,
        is_prefilled: !options.no_prefill,
        engine: options.engine,
        timeout: Duration::from_nanos(options.io_timeout.value),
    };
    match options.modelled_target() {
        Some(TargetKind::Sim) if pool.path.is_some() => {
            Err(Error::input("--target sim models its memory and uses no pool; leave out --pmem"))
        }
        Some(TargetKind::Sim) => Ok(TargetSpec::Simulated),
        Some(_) => Ok(TargetSpec::Null(pool)),
        None => Ok(TargetSpec::Real(real, pool)),
    }
}

fn cache_drive(
    options: &Options,
    schemes: &[Kind],
    cache: &CacheSpec,
) -> Result<Option<CacheDriveSpec>> {
    let is_used = schemes.iter().any(|kind| kind.has_cache_drive());
    if !is_used && options.cache_profile.is_none() {
        return Ok(None);
    }
    let name = options.cache_profile.as_deref().unwrap_or(DEFAULT_CACHE_PROFILE);
    let profile = Profile::load(name, &[]).map_err(|error| error.at("--cache-profile"))?;
    if !is_used {
        return Ok(None);
    }
    let (path, modelled) = (options.cache_target.clone(), options.modelled_target());
    refuse_if(
        path.as_deref().is_some_and(|path| TargetKind::modelled(path) != modelled),
        "--cache-target and --target must both be real, both `sim` or both `null`, as they share one clock; leave out --cache-target, or change one of them",
    )?;
    let bytes = u64::from(cache.scm_blocks) * BLOCK_BYTES;
    refuse_if(
        modelled == Some(TargetKind::Sim) && bytes > profile.capacity_bytes(),
        format!(
            "--scm-size {} is more than the {} of the cache drive {name}; lower it, or choose a larger --cache-profile",
            format_size(bytes),
            format_size(profile.capacity_bytes())
        ),
    )?;
    Ok(Some(CacheDriveSpec {
        profile,
        path: path.filter(|_| modelled.is_none()),
        may_overwrite: options.overwrite_target && !options.keeps_foreign_cache_target,
    }))
}

fn cost_source(
    options: &Options,
    trace: &Summary,
    target: &TargetSpec,
) -> Result<Option<CostSource>> {
    if options.pace == Pace::Asap || trace.file_ops.is_none() {
        refuse_if(
            options.call_costs.is_some(),
            "--call-costs needs --pace program or --pace trace, and a trace of file operations",
        )?;
        return Ok(None);
    }
    let default = if let TargetSpec::Simulated = target { call_costs::BUILT_IN } else { "host" };
    Ok(Some(match options.call_costs.as_deref().unwrap_or(default) {
        "host" => CostSource::Host,
        name => CostSource::Profile(CallCosts::load(name)?),
    }))
}

/// Refuses a scheme that cannot run with this trace or these flags.
fn check_schemes(options: &Options, trace: &Summary, schemes: &[Kind]) -> Result<()> {
    let real = schemes.iter().find(|kind| kind.kernel().is_some()).map(|kind| kind.name());
    if let Some(name) = real.as_ref().filter(|_| trace.file_ops.is_none()) {
        return Err(Error::input(format!(
            "{}: is a block trace, and {name} needs file operations; use a trace from `ubjbench capture`, an strace log, a .f file or a workload such as gen:varmail",
            trace.name,
        )));
    }
    refuse_if(
        options.jobs > 1 && schemes != [Kind::DIRECT],
        "--jobs is for the scheme `direct` alone, as a cache runs on one thread; use `replay --scheme direct`",
    )?;
    let Some(name) = real else { return Ok(()) };
    refuse_if(
        options.passes.is_some() || options.runtime.is_some(),
        format!(
            "{name} plays a trace once and to its end, so it takes neither --loop nor --runtime; use a workload of the length that you want"
        ),
    )?;
    refuse_if(
        options.modelled_target().is_some(),
        format!(
            "{name} is the real kernel, which cannot run on `sim` or `null`; leave out --target, or name a file or a spare device"
        ),
    )
}

fn warmup_end(warmup: Warmup, trace: &Summary) -> Result<WarmupEnd> {
    let requests = trace.request_count();
    let (mut count, time_ns) = match warmup {
        Warmup::Requests(count) => (count, u64::MAX),
        Warmup::Share(share) => ((requests as f64 * share) as u64, u64::MAX),
        Warmup::TraceNs(ns) => (u64::MAX, ns),
    };
    refuse_if(
        count >= requests && time_ns > trace.last_time_ns,
        "--warmup takes the whole trace and leaves nothing to measure; lower it",
    )?;
    // Every scheme must cut at the same operation, whatever requests it makes of them.
    if let Some(ops) = &trace.file_ops
        && count < requests
    {
        count = (u128::from(count) * u128::from(ops.count) / u128::from(requests)) as u64;
    }
    Ok(WarmupEnd { count, time_ns })
}

fn cache(
    options: &Options,
    trace: &Summary,
    schemes: &[Kind],
    warnings: &mut Vec<Warning>,
) -> Result<CacheSpec> {
    let threshold = options.checkpoint_threshold.as_ref().map(|it| it.value);
    refuse_if(
        threshold.is_some() && options.checkpoint_policy.as_deref() == Some(ON_DEMAND),
        "--checkpoint-policy on-demand has no threshold; leave out --checkpoint-threshold",
    )?;
    let least_cache_blocks = schemes.iter().map(|kind| kind.min_cache_blocks()).max().unwrap_or(0);
    let mut size = |flag, room, least| size_blocks(flag, room, least, trace, warnings);
    Ok(CacheSpec {
        cache_blocks: size("--cache-size", &options.cache_size, least_cache_blocks)?,
        journal_blocks: size("--journal-size", &options.journal_size, MIN_LOG_BLOCKS)?,
        scm_blocks: size("--scm-size", &options.scm_size, MIN_LOG_BLOCKS)?,
        scm_mode: options.scm_mode,
        commit_interval_ns: options.commit_interval.value,
        checkpoint_interval_ns: options.checkpoint_interval.value,
        checkpoint_share: threshold.unwrap_or(PAPER_CHECKPOINT_SHARE),
        checkpoint_policy: options
            .checkpoint_policy
            .clone()
            .or(threshold.map(|_| THRESHOLD.into())),
        replacement: options.replacement.clone(),
        plus_without: options.plus_without.clone(),
        dirty_expire_ns: options.dirty_expire.value,
        dirty_share: options.dirty_share.value,
    })
}

fn size_blocks(
    flag: &str,
    room: &Typed<Room>,
    least_blocks: u32,
    trace: &Summary,
    warnings: &mut Vec<Warning>,
) -> Result<u32> {
    let blocks = match room.value {
        Room::Bytes(bytes) => bytes,
        Room::OfFootprint(share) => (trace.footprint_bytes as f64 * share) as u64,
    } / BLOCK_BYTES;
    let given = format!("{flag} {}", room.text);
    refuse_if(blocks > MAX_BLOCKS, format!("{given} is too large; the limit is 4T"))?;
    if blocks >= least_blocks.into() {
        return Ok(blocks as u32);
    }
    let least = format_size(u64::from(least_blocks) * BLOCK_BYTES);
    if let Room::Bytes(_) = room.value {
        return Err(Error::input(format!("{given} is too small; use {least} or more")));
    }
    let message = format!("{given} is less than the schemes can work with, so it is {least}");
    warnings.push(Warning::new("size-raised", message));
    Ok(least_blocks)
}
