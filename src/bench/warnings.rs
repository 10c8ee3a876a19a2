//! Reasons to doubt a result, each with its remedy. `docs/results.md` lists the codes.

use std::sync::Arc;

use super::measured::Measured;
use super::plan::Plan;
use super::setup::Setup;
use crate::base::units::{BLOCK_BYTES, NS_PER_S, format_duration, format_size};
use crate::base::warning::Warning;
use crate::device::TargetKind;
use crate::pmem::{Backing, Persist, Survives};
use crate::replay::map::AddressMap;
use crate::result::Run;
use crate::scheme::{DataMode, Settings};
use crate::spec::{MapKind, Pace};

const SHORT_RUN_NS: u64 = 500_000_000;
/// A sync on a slow drive with power-loss protection, and on one without.
const PROTECTED_SYNC_NS: u64 = 50_000;
const UNPROTECTED_SYNC_NS: u64 = 2_000_000;

struct Evidence<'a> {
    plan: &'a Plan<'a>,
    setup: &'a Setup,
    settings: &'a Settings,
    measured: &'a Measured,
    run: &'a Run,
}

pub fn find(
    plan: &Plan,
    setup: &Setup,
    settings: Option<&Settings>,
    measured: &Measured,
    run: &Run,
) -> Vec<Warning> {
    let Some(settings) = settings else { return of_real_kernel(plan, setup, measured, run) };
    let evidence = Evidence { plan, setup, settings, measured, run };
    let found = [
        ("partial", partial(run)),
        ("debug-build", evidence.debug_build()),
        ("not-persistent", evidence.not_persistent()),
        ("pool-on-disk", evidence.pool_on_disk()),
        ("more-memory", evidence.more_memory()),
        ("cache-alone", evidence.cache_alone()),
        ("trace-no-flushes", evidence.no_flushes()),
        ("tracer-cost", evidence.tracer_in_think_time()),
        ("unequal-work", evidence.unequal_work()),
        ("short-run", evidence.short_run()),
        ("aliasing", evidence.aliasing()),
        ("widened", evidence.widened()),
        ("discards-zeroed", evidence.discards_zeroed()),
        ("no-metadata", evidence.no_metadata()),
        ("cache-never-filled", evidence.cache_never_filled()),
        ("split-writes", evidence.split_writes()),
        ("fell-behind", evidence.fell_behind()),
        ("replayer-late", evidence.replayer_late()),
        ("harness-bound", evidence.harness_bound()),
        ("busy-host", evidence.busy_host()),
        ("verify-timed", evidence.verify_timed()),
        ("other-traffic", evidence.other_traffic()),
        ("profile-too-slow", evidence.profile_too_slow()),
        ("profile-too-small", evidence.profile_too_small()),
        ("profile-poor-fit", measured.ssd.as_ref().and_then(|_| plan.spec.drive.check.poor_fit())),
        ("profile-sync-unchecked", evidence.sync_unchecked()),
        ("slc-unfolded", measured.ssd.as_ref().and_then(|ssd| ssd.unfolded_warning())),
        ("no-cleaning", evidence.no_cleaning()),
        ("still-buffered", evidence.still_buffered()),
        ("static-placement", evidence.static_placement()),
    ];
    found.into_iter().filter_map(|(code, message)| Some(Warning::new(code, message?))).collect()
}

/// The doubts about time, which need no model.
fn of_real_kernel(plan: &Plan, setup: &Setup, measured: &Measured, run: &Run) -> Vec<Warning> {
    let settings = &plan.settings(run.scheme, 0, 0);
    let evidence = Evidence { plan, setup, settings, measured, run };
    let found = [
        ("partial", partial(run)),
        ("tracer-cost", evidence.tracer_in_think_time()),
        ("short-run", evidence.short_run()),
        ("fell-behind", evidence.fell_behind()),
        ("replayer-late", evidence.replayer_late()),
        ("busy-host", evidence.busy_host()),
    ];
    found.into_iter().filter_map(|(code, message)| Some(Warning::new(code, message?))).collect()
}

fn partial(run: &Run) -> Option<String> {
    let count = run.requests.count();
    run.partial
        .then(|| format!("the run was interrupted, and its figures cover only {count} requests"))
}

fn when(applies: bool, message: &str) -> Option<String> {
    applies.then(|| message.into())
}

impl Evidence<'_> {
    fn is_measured(&self) -> bool {
        !self.plan.spec.is_simulated()
    }

    fn map(&self) -> Arc<AddressMap> {
        self.setup.placement(self.plan.mount(self.settings)).map.clone()
    }

    fn unequal_work(&self) -> Option<String> {
        let message = "with --runtime a faster scheme does more work, so compare rates and not totals such as bytes or joules; use --loop instead to give every scheme the same work";
        when(
            self.plan.spec.runtime_ns.is_some()
                && self.plan.spec.schemes.len() > 1
                && self.plan.spec.pace() != Pace::Trace,
            message,
        )
    }

    fn short_run(&self) -> Option<String> {
        (self.is_measured() && self.measured.elapsed_ns < SHORT_RUN_NS && !self.run.partial).then(|| {
        let more = if self.run.scheme.model().is_some() { ", or --loop" } else { "" };
        format!("the run took only {}, so one short pause of the machine can change its figures a lot; use a longer trace{more}", format_duration(self.measured.elapsed_ns as f64))
    })
    }

    fn cache_alone(&self) -> Option<String> {
        let message = "--pace asap leaves out the program's own time and its system calls, so the speeds describe the cache alone; use --pace program to see how fast the whole program would run";
        when(self.settings.is_file_level && self.plan.spec.pace() == Pace::Asap, message)
    }

    fn no_flushes(&self) -> Option<String> {
        let trace = &self.run.trace;
        let has_no_syncs = trace.writes > 0 && trace.flushes + trace.fua_writes == 0;
        let has_cache = self.plan.spec.schemes.iter().any(|it| it.has_cache() || it.has_scm());
        let message = "the trace has no flushes, so a cache ends a write before it would survive power loss, and the schemes do not make the same promise. \
                       If the traced drive made every write durable, as a storage array does, add --durable-writes";
        when(has_no_syncs && has_cache && !self.settings.is_file_level, message)
    }

    fn tracer_in_think_time(&self) -> Option<String> {
        let ops =
            self.run.trace.file_ops.as_ref().filter(|_| self.plan.spec.pace() == Pace::Program)?;
        let message = "the think time includes the tracer's own cost, so the predicted run time is too long and gains are too small; record the program with `ubjbench capture`";
        when(self.run.trace.format == "strace" && ops.tracer_s == 0.0 && ops.think_s > 0.0, message)
    }

    fn debug_build(&self) -> Option<String> {
        when(
            cfg!(debug_assertions) && self.is_measured(),
            "this is a debug build, which is slow; build with --release",
        )
    }

    fn not_persistent(&self) -> Option<String> {
        let pool = self.setup.pool.as_ref().filter(|_| self.settings.pmem_bytes() > 0)?;
        match (pool.backing, pool.persist) {
            (Backing::SharedMemory, _) => return Some(self.pool_in_dram()),
            (Backing::File, Persist::Lines(_)) => Some(
                "cache-line flushes do not make an ordinary file durable, so the pool would not survive power loss; \
                 use --persist msync, or give --pmem a DAX file or device",
            ),
            (Backing::FsDax | Backing::DeviceDax, _) if pool.survives() != Survives::PowerLoss => Some(
                "the kernel does not list this DAX memory as persistent (it may be CXL, high-bandwidth or emulated \
                 memory), so the pool would not survive power loss; give --pmem a file or device on an NVDIMM",
            ),
            _ => None,
        }
        .map(String::from)
    }

    fn pool_in_dram(&self) -> String {
        let is_slower = self.plan.spec.memory.resolved != self.plan.spec.dram.resolved;
        let missing_flags = match (is_slower, self.plan.spec.adds_memory_latency) {
            (true, true) => {
                return "the pool is in DRAM, so it would not survive power loss, and its delays come from a model; give --pmem a DAX file or device".into();
            }
            (true, false) => "--add-memory-latency",
            (false, true) => "--memory optane",
            (false, false) => "--memory optane --add-memory-latency",
        };
        format!(
            "the pool is in DRAM, so it would not survive power loss and is faster than persistent memory; give --pmem a DAX file or device, or add {missing_flags} to model the delays"
        )
    }

    fn pool_on_disk(&self) -> Option<String> {
        let message = "the pool is an ordinary file, so the kernel writes it to a drive; those writes are in the times but NOT in the \
                       device bytes, NAND figures or joules, so this scheme looks better than it is; give --pmem a DAX file or device, or leave --pmem out";
        when(self.run.pmem.backing == Some(Backing::File), message)
    }

    fn more_memory(&self) -> Option<String> {
        (self.settings.kind.has_scm() && !self.plan.spec.schemes.iter().all(|kind| kind.has_scm())).then(|| {
            let size = format_size(self.run.config.scm_bytes);
            let part = if self.settings.has_cache_drive() { "a second drive" } else { "persistent memory (SCM)" };
            format!("this scheme has {size} of {part} in addition to the cache that every scheme has; --scm-size sets the amount")
        })
    }

    fn aliasing(&self) -> Option<String> {
        let message = "--map wrap lets different blocks of the trace share one place on the target, which raises hit ratios; use a target that fits the trace";
        when(self.map().aliases(), message)
    }

    fn widened(&self) -> Option<String> {
        let (requests, trace) = (self.run.requests, &self.run.trace);
        let more_bytes = (self.measured.warmup_bytes + requests.read_bytes + requests.write_bytes)
            .saturating_sub(trace.read_bytes + trace.write_bytes);
        (more_bytes > 0 && !self.settings.is_file_level && self.plan.spec.most_passes() == 1).then(|| {
            format!("unaligned requests were widened to whole sectors, which moved {} more than the trace says", format_size(more_bytes))
        })
    }

    fn discards_zeroed(&self) -> Option<String> {
        let hardware = self.setup.hardware.as_ref()?;
        let is_zeroed = hardware.needs_zeros && hardware.target.kind == TargetKind::BlockDevice;
        let message = "discards were done by zeroing, so that they can be checked, and the kernel counts those as writes; \
                       leave out --verify and --pmem to send real discards";
        when(is_zeroed && self.run.device.discards > 0, message)
    }

    fn no_metadata(&self) -> Option<String> {
        let needs_flag =
            matches!(self.settings.data_mode(), Some(DataMode::Ordered | DataMode::Writeback));
        let message = "the trace flags no write as metadata, so nothing was logged; use a blktrace or a generator, which have the flag";
        when(
            needs_flag && self.run.trace.writes > 0 && self.run.trace.metadata_writes == 0,
            message,
        )
    }

    fn cache_never_filled(&self) -> Option<String> {
        let is_large = 2 * self.run.config.cache_bytes > self.run.trace.footprint_bytes;
        let remedy = if is_large { "--cache-size 50%" } else { "a smaller --cache-size" };
        let message = &format!(
            "the cache never evicted a block, so the run does not show how a full cache behaves; try {remedy}"
        );
        let counts_evictions =
            self.settings.kind.has_cache() && !self.settings.model().code.is_added;
        when(counts_evictions && self.run.cache.counters.evictions == 0, message)
    }

    fn split_writes(&self) -> Option<String> {
        let count = self.run.cache.counters.split_writes;
        (count > 0).then(|| {
            format!("{count} writes were too large for one transaction and were committed in pieces; raise the cache's or the log's size")
        })
    }

    fn fell_behind(&self) -> Option<String> {
        let lag_ns = self.measured.figures.final_lag_ns;
        (lag_ns > (self.measured.elapsed_ns / 100).max(10_000_000)).then(|| {
            let lag = format_duration(lag_ns as f64);
            // A thread has one operation at a time, whatever the depth.
            let more = if self.settings.is_file_level { "" } else { " or raise --depth" };
            format!(
                "the last request was issued {lag} behind the trace's schedule; lower --speed{more}"
            )
        })
    }

    fn replayer_late(&self) -> Option<String> {
        let latency = &self.run.latency_ns;
        let late_ns = latency.lateness.p999.filter(|ns| *ns > 1_000_000 && self.is_measured())?;
        let makes_tail = 4 * late_ns > latency.response.all.p999.unwrap_or(0);
        if !makes_tail && latency.lateness.p99 <= Some(1_000_000) {
            return None;
        }
        let [late, stolen] =
            [late_ns, self.measured.stolen_ns].map(|ns| format_duration(ns as f64));
        let remedy = match self.measured.stolen_ns > late_ns / 2 {
            true => format!(
                "the host of this virtual machine stopped its cores for {stolen}, so measure tails on a machine with cores of its own"
            ),
            false => "run on a quiet core".into(),
        };
        Some(format!(
            "0.1% of requests were issued over {late} late, which counts in their response time; {remedy}"
        ))
    }

    fn harness_bound(&self) -> Option<String> {
        let (harness, requests) = (self.run.harness.0?, self.run.requests.count() as f64);
        let elapsed_ns = self.measured.elapsed_ns as f64;
        let own_share =
            (harness.own_ns_per_request? * requests + harness.waited_s * NS_PER_S) / elapsed_ns;
        let is_closed_loop = self.plan.spec.pace() == Pace::Asap;
        if self.plan.spec.pace() != Pace::Trace && own_share > 0.25 {
            let percent = (100.0 * own_share).min(100.0);
            let remedy = match harness.waited_s * NS_PER_S > 0.05 * elapsed_ns {
                true => "; `ubjbench convert` to the native format makes a trace faster to read",
                false => "",
            };
            return Some(format!(
                "ubjbench itself took {percent:.0}% of the time, so the true throughput may be higher{remedy}"
            ));
        }
        let is_saturated = self.measured.cpu_ns as f64 > 0.9 * elapsed_ns;
        let message = "the replay thread was always busy, so the processor limited the speed; the device's true throughput may be higher";
        when(is_closed_loop && is_saturated && !self.settings.kind.has_cache(), message)
    }

    fn busy_host(&self) -> Option<String> {
        let share = self.measured.queued_ns as f64 / self.measured.elapsed_ns as f64;
        (self.is_measured() && share > 0.1 && self.measured.queued_ns > 10_000_000).then(|| {
            format!("the replay waited for a core {:.0}% of the time, and its figures include that wait; stop other work on this host", 100.0 * share)
        })
    }

    fn verify_timed(&self) -> Option<String> {
        let message = "the measured time includes the checks of --verify; leave it out for times that you will publish";
        when(self.plan.spec.verifies && self.is_measured(), message)
    }

    fn other_traffic(&self) -> Option<String> {
        let (kernel, ours) = (self.measured.kernel?, &self.run.device);
        // The kernel counts a discard that is done by writing zeros as a write.
        let is_explained = (ours.write_bytes..=ours.write_bytes + ours.discard_bytes)
            .contains(&kernel.write_bytes);
        (kernel.read_bytes != ours.read_bytes || !is_explained).then(|| {
            format!(
                "the kernel counted {} bytes read and {} written, but the run read {} and wrote {}; keep other programs off the device",
                kernel.read_bytes, kernel.write_bytes, ours.read_bytes, ours.write_bytes
            )
        })
    }

    fn profile_too_slow(&self) -> Option<String> {
        let least_ns = self.measured.ssd.as_ref()?.least_time_ns;
        (self.is_measured() && least_ns > self.measured.elapsed_ns as f64).then(|| {
            format!(
                "the profile's chips would need {} for this work, so it is slower than the drive and its joules are doubtful; \
                 choose a faster --profile, or make one with `ubjbench calibrate`",
                format_duration(least_ns)
            )
        })
    }

    fn profile_too_small(&self) -> Option<String> {
        let used_bytes = self.map().blocks * BLOCK_BYTES;
        let other_map = if self.map().kind == MapKind::Compact { "" } else { "--map compact or " };
        let message = &format!(
            "the run's addresses go beyond the profile's capacity, so the NAND model wraps them back to its start; use {other_map}a larger --profile"
        );
        when(
            self.setup.hardware.is_some() && used_bytes > self.plan.spec.drive.filled_bytes(),
            message,
        )
    }

    /// The run depends on the cost of a sync if what real drives of the kind take would be a tenth of it.
    fn sync_unchecked(&self) -> Option<String> {
        let (drive, device) = (&self.plan.spec.drive, &self.run.device);
        let syncs = device.flushes + device.fua_writes;
        let real_ns = if drive.protects_buffer() { PROTECTED_SYNC_NS } else { UNPROTECTED_SYNC_NS };
        let matters = syncs >= 10 && syncs * real_ns > self.measured.elapsed_ns / 10;
        let is_checked = drive.check.sync.as_ref().is_some_and(|it| !it.changed_since);
        let message = "the run's time depends on what a flush or a FUA write costs, and that cost was never checked for this profile; \
                       real drives differ a hundredfold here, so measure yours with `ubjbench calibrate`";
        when(!self.is_measured() && matters && !is_checked, message)
    }

    fn no_cleaning(&self) -> Option<String> {
        let nand = self.run.nand.0.as_ref().filter(|it| it.host_pages > 0 && it.erases == 0)?;
        if self.plan.spec.drive.starts_steady() {
            let message = "the run wrote too little for the modelled drive to start cleaning (garbage collection), so it does not show the wear of a drive in long use; use a longer trace";
            return when(nand.moved_pages == 0, message);
        }
        Some("the modelled drive never had to clean (collect garbage), so the wear and the joules of writes are those of a new drive; try --set start=steady".into())
    }

    fn still_buffered(&self) -> Option<String> {
        let backlog_ns = self.measured.ssd.as_ref()?.backlog_ns;
        (!self.is_measured() && backlog_ns > self.measured.elapsed_ns / 10).then(|| {
            let backlog = format_duration(backlog_ns as f64);
            format!("after the run, the drive's buffer needed {backlog} more to empty; the joules include that but the time does not, so the drive could not keep up these rates; use a longer trace")
        })
    }

    fn static_placement(&self) -> Option<String> {
        let message = "only ftl=page rotates writes over the dies, so this FTL ran with static placement; for a fair comparison, give every FTL --set placement=static";
        when(self.measured.ssd.is_some() && self.plan.spec.drive.ignores_rotation(), message)
    }
}
