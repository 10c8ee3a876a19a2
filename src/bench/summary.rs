//! Turns what a run measured into its result.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::measured::Measured;
use super::plan::Plan;
use super::setup::Setup;
use super::{overhead, warnings};
use crate::base::bins::{Bins, edges_ns};
use crate::base::maybe::Maybe;
use crate::base::units::{GIB, MIB, NS_PER_S};
use crate::device::{DriveRole, TargetKind};
use crate::measure::recorder::Fill;
use crate::pmem::{Persist, Traffic, Usage};
use crate::result::latency::{Histograms, Latencies};
use crate::result::{
    Bases, Basis, Cache, CacheDrive, Cliff, Config, DeviceTotals, Harness, MODEL_VERSION,
    MemoryEnergy, Operations, PmemTotals, Run, Throughput, Timeline,
};
use crate::scheme::{Counters, Host, Kind, Settings};
use crate::spec::{DEFAULT_CACHE_PROFILE, Pacing, TargetSpec};
use crate::ssd::Checked;

fn seconds(ns: u64) -> f64 {
    ns as f64 / NS_PER_S
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

/// `model` is `None` for a real file system.
pub fn summarise(
    plan: &Plan,
    setup: &Setup,
    kind: Kind,
    repeat: u32,
    model: Option<(&Settings, &Host)>,
    measured: &Measured,
) -> Run {
    let (figures, ssd, is_simulated) =
        (&measured.figures, measured.ssd.as_ref(), plan.spec.is_simulated());
    let (whole_ops, settings) = (figures.operations.as_ref(), model.map(|it| it.0));
    let (requests, elapsed_s) =
        (whole_ops.map_or(figures.requests, |it| it.requests), seconds(measured.elapsed_ns));
    let trace = plan.trace.summary();
    let ops = trace
        .file_ops
        .as_ref()
        .map(|all| (whole_ops.map_or(measured.ops, |it| it.counted), all.count));
    // Each scheme makes other requests of file operations, so rates count the trace's own, which are the same for all.
    let (transfers, moved_bytes) = match ops.map(|(done, all)| done as f64 / all.max(1) as f64) {
        Some(share) => (
            share * (trace.reads + trace.writes) as f64,
            share * (trace.read_bytes + trace.write_bytes) as f64,
        ),
        None => (
            (requests.reads + requests.writes) as f64,
            (requests.read_bytes + requests.write_bytes) as f64,
        ),
    };
    let (latency_ns, histograms) = latencies(measured);
    let modelled = ssd.map(|_| Basis::Modelled);
    let freezing_blocks =
        settings.filter(|it| it.model().code.freezes).map(|it| f64::from(it.cache_blocks));
    let scales = [
        ratio(transfers, (requests.reads + requests.writes) as f64),
        ratio(moved_bytes, (requests.read_bytes + requests.write_bytes) as f64),
    ];
    let timeline =
        timeline(measured, freezing_blocks, scales.map(|it| it.unwrap_or(1.0)), model.is_some());
    let mut run = Run {
        scheme: kind,
        model_version: MODEL_VERSION,
        repeat,
        first_seed: plan.first_seed.clone(),
        partial: measured.is_partial,
        labels: BTreeMap::new(),
        config: config(plan, setup, kind),
        warnings: [&plan.warnings[..], &setup.warnings, &measured.warnings].concat(),
        trace: plan.trace.summary().clone(),
        basis: Bases {
            time: if is_simulated { Basis::Modelled } else { Basis::Measured },
            nand: modelled,
            energy: modelled,
            memory_energy: Basis::Modelled,
        },
        requests,
        elapsed_s,
        drain_s: seconds(measured.drain_ns),
        throughput: Throughput {
            iops: ratio(transfers, elapsed_s),
            ops_per_s: ops.and_then(|(done, _)| ratio(done as f64, elapsed_s)),
            mib_per_s: ratio(moved_bytes / MIB as f64, elapsed_s),
        },
        latency_ns,
        operations: Operations {
            count: ops.map(|(done, _)| done),
            latency_ns: whole_ops.map(|it| it.latency.leaves()),
            call_costs: measured.call_costs.as_ref().map(|it| it.keys()),
        },
        kernel: None,
        model_error: Maybe(None),
        unavailable: match settings.is_some_and(|it| it.model().code.is_added) {
            true => vec![
                "/cache/frozen_hits",
                "/cache/cow_copies",
                "/cache/checkpoints",
                "/cache/evictions",
            ],
            false => Vec::new(),
        },
        cache: cache(model.map(|it| it.1.counters).unwrap_or_default(), freezing_blocks, measured),
        device: DeviceTotals {
            busy_s: seconds(figures.busy_ns[DriveRole::Target as usize]),
            kernel: Maybe(measured.kernel),
            ..figures.device.clone()
        },
        cache_drive: Maybe(kind.has_cache_drive().then(|| cache_drive(plan, measured))),
        cliff: Maybe(cliff(measured, requests.reads + requests.writes, scales[0].unwrap_or(1.0))),
        pmem: pmem(setup, settings, model.map(|it| it.1.memory.pmem.traffic).unwrap_or_default()),
        nand: Maybe(ssd.map(|ssd| ssd.nand.clone())),
        energy_j: Maybe(ssd.map(|ssd| ssd.energy)),
        energy_j_per_gib: ssd.and_then(|ssd| ratio(ssd.energy.total, moved_bytes / GIB as f64)),
        packages: ssd.map(|ssd| ssd.packages.clone()).unwrap_or_default(),
        memory_energy_j: model
            .map(|(settings, host)| memory_energy(plan, settings, host, measured))
            .unwrap_or_default(),
        total_energy_j: None,
        total_energy_assumed_share: None,
        profile_check: plan.spec.drive.check.clone(),
        drive_counters: Maybe(measured.drive_counters.clone()),
        power_log: Maybe(None),
        host_energy_j: measured.host_energy_j.clone(),
        verify: Maybe(measured.verdict.clone()),
        harness: Maybe((!is_simulated && model.is_some()).then(|| Harness {
            own_ns_per_request: overhead::own_ns_per_request(),
            cpu_ns_per_request: measured.cpu_ns as f64 / requests.count().max(1) as f64,
            waited_s: measured.waited.as_secs_f64(),
        })),
        latency_curve: histograms.curve(),
        latency_cdf: histograms.cdf(),
        timeline,
        histograms: Some(histograms),
    };
    run.add_totals();
    let found = warnings::find(plan, setup, settings, measured, &run);
    run.warnings.extend(found);
    run
}

fn config(plan: &Plan, setup: &Setup, kind: Kind) -> Config {
    let (spec, hardware) = (&plan.spec, setup.hardware.as_ref());
    let (cache, written) = (&spec.cache, &spec.as_written);
    let [cache_bytes, journal_bytes, scm_bytes] = cache.sizes_bytes();
    let (speed, max_gap_ns) = match spec.pacing {
        Pacing::Trace { speed, max_gap_ns } => (speed, max_gap_ns),
        _ => (1.0, None),
    };
    Config {
        command: plan.command(kind),
        target: written.target.clone(),
        target_kind: match spec.target {
            TargetSpec::Simulated => TargetKind::Sim,
            TargetSpec::Null(_) => TargetKind::Null,
            TargetSpec::Real(..) => hardware.map_or(TargetKind::Scratch, |it| it.target.kind),
        },
        target_model: hardware.and_then(|it| it.target.disk_attribute("device/model")),
        engine: hardware.map(|it| it.engine),
        map: setup.map_kind().unwrap_or(spec.map),
        prefill: setup.is_prefilled,
        cache_bytes,
        journal_bytes,
        scm_bytes,
        scm_mode: cache.scm_mode,
        commit_interval_s: cache.commit_interval_ns.map(seconds),
        checkpoint_interval_s: cache.checkpoint_interval_ns.map(seconds),
        checkpoint_threshold: cache.checkpoint_share,
        dirty_expire_s: cache.dirty_expire_ns.map(seconds),
        dirty_share: Some(cache.dirty_share),
        replacement: Some(cache.replacement.clone()),
        checkpoint_policy: cache.checkpoint_policy.clone(),
        plus_without: cache.plus_without.clone(),
        passes: spec.passes,
        runtime_s: spec.runtime_ns.map(seconds),
        jobs: Some(spec.jobs()).filter(|it| *it > 1),
        call_cost_keys: spec.call_cost_keys(),
        pace: spec.pace(),
        speed,
        max_gap_s: max_gap_ns.map(seconds),
        depth: spec.depth,
        warmup: written.warmup.clone(),
        verify: spec.verifies,
        seed: spec.seed,
        profile: written.profile.clone(),
        profile_keys: spec.drive.resolved.clone(),
        cache_target: spec
            .cache_drive
            .as_ref()
            .and_then(|it| Some(it.path.as_ref()?.to_string_lossy().into())),
        cache_profile_keys: match &spec.cache_drive {
            Some(drive) if written.cache_profile.is_some() => drive.profile.resolved.clone(),
            _ => BTreeMap::new(),
        },
        memory: written.memory.clone(),
        memory_keys: spec.memory.resolved.clone(),
        add_memory_latency: spec.adds_memory_latency,
        unused_flags: written.unused_flags.clone(),
    }
}

fn cache_drive(plan: &Plan, measured: &Measured) -> CacheDrive {
    let (figures, ssd) = (&measured.figures, measured.cache_ssd.as_ref());
    let profile = plan.spec.as_written.cache_profile.as_deref().unwrap_or(DEFAULT_CACHE_PROFILE);
    CacheDrive {
        device: DeviceTotals {
            busy_s: seconds(figures.busy_ns[DriveRole::Cache as usize]),
            ..figures.cache_drive.clone()
        },
        profile: ssd.map(|_| profile.into()),
        is_metered: plan
            .spec
            .cache_drive
            .as_ref()
            .is_some_and(|it| it.profile.check.checked == Checked::Meter),
        nand: Maybe(ssd.map(|ssd| ssd.nand.clone())),
        energy_j: Maybe(ssd.map(|ssd| ssd.energy)),
    }
}

/// `scale` turns the run's own reads and writes into those that its rates count.
fn cliff(measured: &Measured, all_transfers: u64, scale: f64) -> Option<Cliff> {
    let Fill { at_ns, transfers, operations } = measured.figures.fill?;
    let operations = operations.zip(measured.figures.operations.as_ref().map(|it| it.counted));
    let rest_ns = (measured.elapsed_ns - measured.drain_ns).saturating_sub(at_ns);
    Some(Cliff {
        filled_s: seconds(at_ns),
        filled_share: ratio(transfers as f64, all_transfers as f64),
        iops_before: ratio(scale * transfers as f64, seconds(at_ns)),
        iops_after: ratio(scale * (all_transfers - transfers) as f64, seconds(rest_ns)),
        ops_per_s_before: operations.and_then(|(before, _)| ratio(before as f64, seconds(at_ns))),
        ops_per_s_after: operations
            .and_then(|(before, all)| ratio((all - before) as f64, seconds(rest_ns))),
    })
}

fn latencies(measured: &Measured) -> (Latencies, Histograms) {
    let figures = &measured.figures;
    let service = figures
        .operations
        .as_ref()
        .map_or_else(|| figures.service.summarise(), |it| it.latency.summarise());
    let device = figures.device_latency.summarise();
    let response = match &figures.operations {
        _ if !figures.is_paced => service.clone(),
        Some(operations) => operations.response.summarise(),
        None => figures.response.summarise(),
    };
    let (started, elapsed) = (
        measured.started.unwrap_or(SystemTime::UNIX_EPOCH),
        Duration::from_nanos(measured.elapsed_ns),
    );
    (
        Latencies {
            service: service.0,
            response: response.0,
            device: device.0,
            lateness: figures.lateness.leaf(),
        },
        Histograms { started, elapsed, service: service.1, response: response.1, device: device.1 },
    )
}

fn cache(counters: Counters, freezing_blocks: Option<f64>, measured: &Measured) -> Cache {
    let figures = &measured.figures;
    let share = |blocks: f64| freezing_blocks.map(|all| blocks / all);
    Cache {
        counters,
        hit_ratio: ratio(counters.hits as f64, (counters.hits + counters.misses) as f64),
        mean_frozen_share: share(
            figures.frozen_block_ns.rates(&[0, measured.elapsed_ns.max(1)])[0],
        ),
        max_frozen_share: share(figures.max_frozen_blocks.into()),
    }
}

fn pmem(setup: &Setup, settings: Option<&Settings>, traffic: Traffic) -> PmemTotals {
    let is_used = settings.is_some_and(|it| it.pmem_bytes() > 0);
    let pool = setup.pool.as_ref().filter(|_| is_used);
    PmemTotals {
        persist: is_used.then(|| pool.map_or(Persist::Modelled, |pool| pool.persist).name().into()),
        backing: pool.map(|pool| pool.backing),
        survives: pool.map(|pool| pool.survives()),
        copied_bytes: traffic.written_bytes,
        read_bytes: traffic.read_bytes,
        flushed_lines: traffic.flushed_lines,
        fences: traffic.fences,
    }
}

fn memory_energy(
    plan: &Plan,
    settings: &Settings,
    host: &Host,
    measured: &Measured,
) -> MemoryEnergy {
    let usage =
        |copies: Traffic, (read_bytes, written_bytes): (u64, u64), size_bytes: usize| Usage {
            read_bytes: copies.read_bytes + read_bytes,
            written_bytes: copies.written_bytes + written_bytes,
            size_bytes: size_bytes as u64,
            elapsed_s: seconds(measured.elapsed_ns),
        };
    let (memory, [of_ram, of_pmem]) = (&host.memory, measured.figures.transferred_bytes);
    // The buffers of direct transfers stand for the program's own memory.
    let volatile =
        plan.spec.dram.joules(usage(memory.ram_traffic, of_ram, settings.direct_buffers_offset()));
    let persistent =
        plan.spec.memory.joules(usage(memory.pmem.traffic, of_pmem, settings.pmem_bytes()));
    MemoryEnergy {
        volatile: volatile.total,
        persistent: persistent.total,
        total: volatile.total + persistent.total,
        idle: Some(volatile.idle + persistent.idle),
        assumed: Some(volatile.assumed + persistent.assumed),
    }
}

/// `scales` turn the run's transfers and bytes into those that its rates count.
fn timeline(
    measured: &Measured,
    freezing_blocks: Option<f64>,
    scales: [f64; 2],
    is_model: bool,
) -> Timeline {
    let (figures, edges) = (&measured.figures, edges_ns(measured.elapsed_ns.max(1)));
    let rates =
        |bins: &Bins, scale: f64| bins.rates(&edges).into_iter().map(|rate| rate * scale).collect();
    let to_mib_per_s = NS_PER_S / MIB as f64;
    let (transfers, bytes) = figures
        .operations
        .as_ref()
        .map_or((&figures.finished_transfers, &figures.finished_bytes), |it| {
            (&it.finished, &it.finished_bytes)
        });
    Timeline {
        end_s: edges[1..].iter().copied().map(seconds).collect(),
        iops: rates(transfers, NS_PER_S * scales[0]),
        ops_per_s: figures
            .operations
            .as_ref()
            .map(|it| rates(&it.counted_ends, NS_PER_S))
            .unwrap_or_default(),
        mib_per_s: rates(bytes, to_mib_per_s * scales[1]),
        device_write_mib_per_s: if is_model {
            rates(&figures.device_write_bytes, to_mib_per_s)
        } else {
            Vec::new()
        },
        power_w: measured.ssd.as_ref().map(|ssd| ssd.power_w.clone()).unwrap_or_default(),
        frozen_share: freezing_blocks
            .map(|all| rates(&figures.frozen_block_ns, 1.0 / all))
            .unwrap_or_default(),
    }
}
