//! The requests that a crash test plays: windows of a trace, folded onto a disk so small that
//! blocks collide, the cache evicts and the log wraps.

use std::sync::Arc;

use crate::base::error::Result;
use crate::base::units::SECTORS_PER_BLOCK;
use crate::replay::Action;
use crate::replay::map::AddressMap;
use crate::replay::placer::Placer;
use crate::replay::timing::Timers;
use crate::replay::view::View;
use crate::scheme::{Job, Settings, Timer};
use crate::spec::MapKind;
use crate::trace::Command;

/// A longer trace is sampled, in runs of consecutive requests.
const KEPT_REQUESTS: u64 = 200_000;
const RUN_REQUESTS: u64 = 500;

pub struct Script {
    /// At their places in the trace's packed footprint. Each comes with its thread.
    actions: Vec<(u32, Action)>,
    has_block_cache: bool,
}

impl Script {
    pub fn new(
        view: View,
        settings: Option<&Settings>,
        mut timers: Timers,
        seed: u64,
    ) -> Result<Self> {
        let reach = view.reach()?;
        let mut placer = Placer::new(
            Arc::new(AddressMap::new(&reach, MapKind::Compact, None, "")?),
            512,
            settings,
        );
        let (mut random, total) = (fastrand::Rng::with_seed(seed), reach.requests);
        let (mut actions, mut is_kept) = (Vec::new(), true);
        let (mut run_end, mut is_mid_handle) = (RUN_REQUESTS, false);
        view.for_each_request(|request, thread| {
            let job = placer.place(request)?;
            if job.ordinal >= run_end && !is_mid_handle {
                run_end = job.ordinal + RUN_REQUESTS;
                is_kept = random.u64(..total) < KEPT_REQUESTS;
            }
            if job.command != Command::Read {
                is_mid_handle = job.handle.has_later_part();
            }
            let due = std::iter::from_fn(|| timers.next_until(request.time_ns))
                .map(|(_, timer)| Action::Timer(timer));
            actions
                .extend(due.chain([Action::Job(job)]).filter(|_| is_kept).map(|it| (thread, it)));
            Ok(())
        })?;
        Ok(Self { actions, has_block_cache: placer.has_block_cache })
    }

    pub fn len(&self) -> usize {
        self.actions.len()
    }

    /// `count` actions from `first`, going round the end, with jobs numbered from `last_ordinal + 1`.
    /// A short window of a trace seldom holds a timer, so a few more fire at random.
    pub fn window(
        &self,
        first: usize,
        count: usize,
        last_ordinal: u64,
        data_blocks: u64,
        random: &mut fastrand::Rng,
    ) -> Vec<(u32, Action)> {
        let (mut actions, mut ordinal) = (Vec::new(), last_ordinal);
        for index in first..first + count {
            let (thread, mut action) = self.actions[index % self.actions.len()].clone();
            if let Action::Job(job) = &mut action {
                ordinal += 1;
                (job.ordinal, job.sectors) = (ordinal, fold(job, data_blocks));
            }
            actions.push((thread, action));
            let timers = [Timer::Commit, Timer::Commit, Timer::Checkpoint, Timer::WriteBack];
            if let Some(timer) = timers.get(random.usize(..60)) {
                actions.push((thread, Action::Timer(*timer)));
            }
            if self.has_block_cache && random.u8(..20) == 0 {
                // Several in a row end a pause of its write-back.
                actions.extend(vec![(thread, Action::Timer(Timer::Second)); random.usize(1..=4)]);
            }
        }
        actions
    }
}

/// Keeps a request's alignment, and its length up to a third of the disk.
fn fold(job: &Job, data_blocks: u64) -> std::ops::Range<u64> {
    if job.sectors.is_empty() {
        return 0..0;
    }
    let blocks = job.blocks();
    let kept_blocks = (blocks.end - blocks.start - 1) % (data_blocks / 3).max(1) + 1;
    let first_block = (blocks.start % data_blocks).min(data_blocks - kept_blocks);
    let (head, tail) =
        (job.sectors.start % SECTORS_PER_BLOCK, blocks.end * SECTORS_PER_BLOCK - job.sectors.end);
    let start = first_block * SECTORS_PER_BLOCK + head;
    start..((first_block + kept_blocks) * SECTORS_PER_BLOCK - tail).max(start + 1)
}
