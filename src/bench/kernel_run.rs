//! One run on a real file system, from the prefill to the unmount.

use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use super::kernel_warnings::{self, MemoryUse};
use super::measured::Measured;
use super::plan::Plan;
use super::run::{Bench, random_id};
use super::summary::summarise;
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::progress::Progress;
use crate::base::units::BLOCK_BYTES;
use crate::device::{BlockDevice, KernelCounters};
use crate::kernel::{self, MemoryGroup, Mounted, OtherWork, Player, Recipe, StartState};
use crate::measure::recorder::Figures;
use crate::result::{DeviceTotals, Run, unavailable};
use crate::scheme::Kind;
use crate::scheme::design::KernelFileSystem;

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
            journal_bytes: u64::from(plan.spec.cache.journal_blocks) * BLOCK_BYTES,
            commit_interval_ns: plan.spec.cache.commit_interval_ns,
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
                let folder = plan.spec.folder();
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
            // The kernel counts a request that only flushes as a write too, and does not say how
            // many there were.
            "/device/writes" => counters.is_some_and(|it| it.flushes == Some(0)),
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

/// The kernel's counts at one moment.
struct Reading {
    counters: Option<KernelCounters>,
    commits: Option<u64>,
    other_work: OtherWork,
    time: SystemTime,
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
            kernel::check_room(mounted.top(), self.start)?;
        }
        let evicts = file_system == KernelFileSystem::Existing;
        self.start.lay_out(mounted.top(), evicts, self.run_id)?;
        mounted.mount_again()?;
        let mut player = Player::new(plan.trace, &plan.spec, self.start, self.run_id)?;
        // Such a file system has nowhere to put what does not fit in a limit.
        let is_in_memory = kernel::is_in_memory(mounted.top());
        let group = (!is_in_memory).then(|| MemoryGroup::new(self.cache_bytes(), self.run_id));
        let refusal = group.as_ref().and_then(|group| Some(group.as_ref().err()?.to_string()));
        (player.group, player.progress) = (group.and_then(std::io::Result::ok), progress);
        if plan.spec.warmup.is_some() {
            player.play(mounted.top(), || ())?;
            mounted.sync()?;
        }
        let group_folder = player.group.as_ref().map(|group| group.folder().to_owned());
        let read = || Reading {
            counters: self.device.as_ref().and_then(BlockDevice::counters),
            commits: self.device.as_ref().and_then(|device| mounted.commits(device)),
            other_work: OtherWork::read(group_folder.as_deref()),
            time: SystemTime::now(),
        };
        let mut before = read();
        let (figures, clock) = player.play(mounted.top(), || before = read())?;
        let (is_partial, drain_from_ns) = (interrupt::requested(), clock.now_ns());
        mounted.sync()?;
        let (drain_ns, after) = (clock.now_ns() - drain_from_ns, read());
        let elapsed_ns = figures.operations.as_ref().map_or(0, |it| it.end_ns) + drain_ns;
        let was_full = player.group.as_ref().is_some_and(MemoryGroup::was_full);
        let memory = MemoryUse {
            is_in_memory,
            limit_bytes: player.group.take().and_then(|it| it.limit_bytes()),
            refusal,
            scanned_pages: after.other_work.scanned_pages_since(&before.other_work, was_full),
        };

        let kernel = after.counters.zip(before.counters).map(|(after, before)| after - before);
        let figures = Figures {
            device: kernel.map(totals).unwrap_or_default(),
            busy_ns: [kernel.map_or(0, |it| it.more.busy_ms * 1_000_000), 0],
            ..figures
        };
        let mut settings = kernel::describe(&mounted);
        if let Some(bytes) = memory.limit_bytes {
            settings.insert("memory_limit_bytes".into(), bytes.to_string());
        }
        let threads = plan.trace.summary().threads();
        let delay_ns =
            after.other_work.delay_ns_since(&before.other_work, player.queued_ns(), threads);
        Ok(Outcome {
            measured: Measured {
                figures,
                is_partial,
                started: Some(before.time),
                elapsed_ns,
                drain_ns,
                queued_ns: delay_ns.min(elapsed_ns),
                kernel,
                warnings: kernel_warnings::find(
                    plan,
                    self.recipe,
                    &memory,
                    self.device.is_some(),
                    elapsed_ns,
                ),
                ..Measured::default()
            },
            commits: after.commits.zip(before.commits).map(|(now, then)| now.saturating_sub(then)),
            settings,
        })
    }

    fn cache_bytes(&self) -> u64 {
        u64::from(self.plan.spec.cache.cache_blocks) * BLOCK_BYTES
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
