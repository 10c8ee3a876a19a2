//! One run on a real file system, from the prefill to the unmount.

use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use super::measured::Measured;
use super::plan::Plan;
use super::run::{Bench, random_id};
use super::summary::summarise;
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::progress::Progress;
use crate::base::units::{BLOCK_BYTES, MIB, NS_PER_S, format_duration, format_size};
use crate::base::warning::Warning;
use crate::device::{BlockDevice, KernelCounters};
use crate::kernel::{self, MemoryGroup, Mounted, Player, Recipe, StartState};
use crate::measure::recorder::Figures;
use crate::result::{DeviceTotals, Run, unavailable};
use crate::scheme::design::KernelFileSystem;
use crate::scheme::{DataMode, Kind};

/// Room for any of the file systems to work unhurried.
pub fn wanted_blocks(plan: &Plan, start: &StartState) -> u64 {
    start.peak_bytes.saturating_mul(2).saturating_add(512 * MIB) / BLOCK_BYTES
        + u64::from(plan.journal_blocks)
}

impl Bench<'_> {
    pub(super) fn run_on_kernel(
        &mut self,
        kind: Kind,
        file_system: KernelFileSystem,
        repeat: u32,
    ) -> Result<Run> {
        let (plan, run_id) = (self.plan, random_id()?);
        let start = self.setup.start_state.clone().expect("a real file system is planned");
        let recipe = Recipe {
            file_system,
            size_bytes: self.setup.file_system_blocks * BLOCK_BYTES,
            files: start.peak_files,
            journal_bytes: u64::from(plan.journal_blocks) * BLOCK_BYTES,
            commit_interval_ns: plan.options.commit_interval.value,
        };
        let label = self.runs.label(&kind.name());
        let progress = |shown| {
            Progress::start(
                &label,
                plan.trace.summary().file_ops.as_ref().map_or(0, |it| it.count),
                shown,
            )
        };
        let shows_progress = self.shows_progress;
        let play = |mounted, device| {
            KernelRun { plan, start: &start, recipe, device, run_id }
                .play(mounted, progress(shows_progress))
        };
        let outcome = match file_system {
            KernelFileSystem::Tmpfs => {
                Mounted::in_memory(recipe).and_then(|mounted| play(mounted, None))
            }
            KernelFileSystem::Existing => {
                let folder = plan.options.folder();
                let device =
                    folder.metadata().ok().and_then(|found| BlockDevice::find(found.dev()));
                Mounted::in_folder(recipe, folder).and_then(|mounted| play(mounted, device))
            }
            _ => {
                self.prepare(
                    run_id,
                    run_id,
                    &Vec::from_iter(Some(0..self.setup.file_system_blocks)),
                )?;
                let target = &mut self.setup.hardware.as_mut().expect("it needs a target").target;
                let device = target.own_device();
                target.lend(|path, held| {
                    play(Mounted::on_device(recipe, path, held, run_id)?, device)
                })
            }
        };
        let outcome = outcome.map_err(|error| error.at(kind.name()))?;
        let counters = outcome.measured.kernel;
        let has = |pointer: &str| match pointer {
            "/cache/commits" => outcome.commits.is_some(),
            "/device/flushes" => counters.is_some_and(|it| it.flushes.is_some()),
            "/device/fua_writes" | "/device/journal_bytes" => false,
            _ => pointer.starts_with("/device/") && counters.is_some(),
        };
        let mut run = summarise(plan, &self.setup, kind, repeat, None, &outcome.measured);
        run.unavailable = unavailable::COUNTS.into_iter().filter(|pointer| !has(pointer)).collect();
        (run.cache.counters.commits, run.kernel) =
            (outcome.commits.unwrap_or(0), Some(outcome.settings));
        Ok(run)
    }
}

struct KernelRun<'a> {
    plan: &'a Plan<'a>,
    start: &'a StartState,
    recipe: Recipe,
    device: Option<BlockDevice>,
    run_id: u64,
}

struct Outcome {
    measured: Measured,
    commits: Option<u64>,
    settings: std::collections::BTreeMap<String, String>,
}

impl KernelRun<'_> {
    fn play(&self, mut mounted: Mounted, progress: Progress) -> Result<Outcome> {
        let (plan, file_system) = (self.plan, self.recipe.file_system);
        if !file_system.needs_target() {
            mounted.check_room(self.start.peak_bytes)?;
        }
        self.start.lay_out(mounted.top(), file_system == KernelFileSystem::Existing)?;
        mounted.mount_again()?;
        let mut player = Player::new(plan.trace, plan.options, self.start)?;
        let cache_bytes = u64::from(plan.cache_blocks) * BLOCK_BYTES;
        // tmpfs has nowhere to put what does not fit.
        let group = (file_system != KernelFileSystem::Tmpfs)
            .then(|| MemoryGroup::new(cache_bytes, self.run_id));
        let refusal = group.as_ref().and_then(|group| Some(group.as_ref().err()?.to_string()));
        (player.group, player.progress) = (group.and_then(std::io::Result::ok), progress);
        if plan.options.warmup.is_some() {
            player.play(mounted.top(), || ())?;
            mounted.sync()?;
        }
        let read = || {
            (
                self.device.as_ref().and_then(BlockDevice::counters),
                self.device.as_ref().and_then(|device| mounted.commits(device)),
                SystemTime::now(),
            )
        };
        let mut before = read();
        let (figures, clock) = player.play(mounted.top(), || before = read())?;
        let (is_partial, drain_from_ns) = (interrupt::requested(), clock.now_ns());
        mounted.sync()?;
        let (drain_ns, after) = (clock.now_ns() - drain_from_ns, read());
        let limit_bytes = player.group.take().and_then(|it| it.limit_bytes());
        let elapsed_ns = figures.operations.as_ref().map_or(0, |it| it.end_ns) + drain_ns;

        let kernel = after.0.zip(before.0).map(|(after, before)| after - before);
        let figures = Figures {
            device: kernel.map(totals).unwrap_or_default(),
            busy_ns: kernel.map_or(0, |it| it.more.busy_ms * 1_000_000),
            ..figures
        };
        let mut settings = kernel::describe(&mounted);
        settings.extend(limit_bytes.map(|bytes| ("memory_limit_bytes".into(), bytes.to_string())));
        let warnings = self.warnings(limit_bytes, refusal, elapsed_ns);
        Ok(Outcome {
            measured: Measured {
                figures,
                is_partial,
                started: Some(before.2),
                elapsed_ns,
                drain_ns,
                kernel,
                warnings,
                ..Measured::default()
            },
            commits: after.1.zip(before.1).map(|(after, before)| after.saturating_sub(before)),
            settings,
        })
    }

    /// The model of a journal in memory takes its mode and its size from other flags.
    fn unlike_its_model(&self) -> Option<String> {
        let plan = self.plan;
        let stands_for_this = |kind: &&Kind| {
            kind.counterpart(DataMode::Ordered).and_then(Kind::kernel)
                == Some(self.recipe.file_system)
        };
        let model = plan.schemes.iter().filter(|kind| kind.has_scm()).find(stands_for_this)?;
        if plan.options.scm_mode == DataMode::Ordered && plan.scm_blocks == plan.journal_blocks {
            return None;
        }
        Some(format!(
            "{} does not have the same journal as this file system; to compare the two, add --scm-mode ordered, and give --scm-size and --journal-size the same value",
            model.name()
        ))
    }

    fn warnings(
        &self,
        limit_bytes: Option<u64>,
        refusal: Option<String>,
        elapsed_ns: u64,
    ) -> Vec<Warning> {
        let (options, file_system) = (self.plan.options, self.recipe.file_system);
        let cache_bytes = u64::from(self.plan.cache_blocks) * BLOCK_BYTES;
        let bound = match limit_bytes {
            _ if file_system == KernelFileSystem::Tmpfs => None,
            Some(bytes) => (bytes > cache_bytes).then(|| format!("the kernel needed {} of memory, which is more than --cache-size; raise --cache-size for a fair comparison", format_size(bytes))),
            None => Some(format!(
                "no memory cgroup could be had ({}), so the page cache was not held to --cache-size; run as root, or under `systemd-run --user --scope`",
                refusal.as_deref().unwrap_or("this process may not join it")
            )),
        };
        let ours_ns = options.dirty_expire.value.unwrap_or(u64::MAX);
        let has_models = self.plan.schemes.iter().any(|kind| kind.model().is_some());
        let span_ns =
            elapsed_ns.max(if has_models { self.plan.trace.summary().last_time_ns } else { 0 });
        let expire = kernel::dirty_expire_ns().filter(|ns| *ns != ours_ns && span_ns > ours_ns.min(*ns) && file_system != KernelFileSystem::Tmpfs).map(|ns| {
            format!("this kernel writes dirty data back after {}, and not as --dirty-expire says; add --dirty-expire {}ms to make the models do the same", format_duration(ns as f64), (ns / 1_000_000).max(1))
        });
        let commit_s = self.recipe.commit_interval_s();
        let is_rounded =
            options.commit_interval.value.is_some_and(|ns| ns as f64 != commit_s as f64 * NS_PER_S);
        let commit = (is_rounded && matches!(file_system, KernelFileSystem::Ext4 { data: Some(_), .. })).then(|| format!("ext4 takes whole seconds, so it committed every {commit_s} s; give --commit-interval in whole seconds"));
        let shared = (file_system == KernelFileSystem::Existing && self.device.is_some()).then(|| "the device's counts include the I/O of other programs; keep those idle, or use linux-ext4".to_string());
        let verify = options
            .verify
            .then(|| "--verify checks the models only, and not a real file system".to_string());
        let found = [
            ("cache-unbounded", bound),
            ("kernel-write-back", expire),
            ("commit-rounded", commit),
            ("model-differs", self.unlike_its_model()),
            ("shared-device", shared),
            ("not-verified", verify),
        ];
        found.into_iter().filter_map(|(code, message)| Some(Warning::new(code, message?))).collect()
    }
}

fn totals(counters: KernelCounters) -> DeviceTotals {
    let KernelCounters { read_bytes, write_bytes, flushes, more } = counters;
    let flushes = flushes.unwrap_or(0);
    DeviceTotals {
        reads: more.reads,
        writes: more.writes,
        flushes,
        discards: more.discards,
        read_bytes,
        write_bytes,
        discard_bytes: more.discard_bytes,
        ..DeviceTotals::default()
    }
}
