//! Finds the smallest size at which an option has nearly its best speed.
//!
//! A short trace runs at every size. A long one does that on its start only. The whole trace then
//! runs at the size that was found, and at larger ones if they might be faster.

use std::collections::BTreeMap;

use super::runs::{Simulator, Trial};
use super::upgrades::Upgrade;
use crate::base::error::Result;
use crate::base::units::NS_PER_S;
use crate::spec::Pace;

const NEAR_BEST_SHARE: f64 = 0.95;
/// A ladder ends at this share of the speed that storage with no cost would give.
const NEAR_LIMIT_SHARE: f64 = 0.99;

/// A trace, with what every option is compared with on it.
pub struct Stage<'a> {
    pub simulator: Simulator<'a>,
    pub present: Trial,
    /// No option can take less. It is zero if that is not known.
    pub least_s: f64,
}

/// By size.
#[derive(Default)]
pub struct Trials(pub BTreeMap<u64, Trial>);

pub struct Found {
    pub upgrade: Upgrade,
    pub on_whole: Trials,
    pub on_start: Trials,
}

/// A write that is split between transactions is not atomic, which is a weaker promise.
fn is_sound(trial: &Trial) -> bool {
    trial.run.cache.counters.split_writes == 0
}

/// On a schedule every size takes as long, so the wait of a request decides.
fn cost_s(trial: &Trial) -> f64 {
    match trial.run.config.pace {
        Pace::Trace => trial.run.latency_ns.response.all.mean.unwrap_or(0.0) / NS_PER_S,
        _ => trial.run.elapsed_s,
    }
}

impl Trials {
    fn usable(&self) -> impl Iterator<Item = &Trial> {
        let has_sound = self.0.values().any(is_sound);
        self.0.values().filter(move |trial| is_sound(trial) || !has_sound)
    }

    fn best_s(&self) -> f64 {
        self.usable().map(cost_s).fold(f64::INFINITY, f64::min)
    }

    pub fn chosen(&self) -> &Trial {
        let best_s = self.best_s();
        let near = self.usable().find(|it| NEAR_BEST_SHARE * cost_s(it) <= best_s);
        near.expect("the best trial is near itself")
    }
}

impl Stage<'_> {
    fn sizes_bytes(&self, upgrade: Upgrade) -> Vec<u64> {
        upgrade.sizes_bytes(self.simulator.trace.summary(), self.simulator.question.ram_bytes)
    }

    /// Returns whether a larger size could take less than `share` of this one's time.
    fn try_size(&self, upgrade: Upgrade, size: u64, share: f64, all: &mut Trials) -> Result<bool> {
        let trial = self.simulator.trial(upgrade, size)?;
        let (run, counters) = (&trial.run, trial.run.cache.counters);
        let has_own_cache =
            matches!(upgrade, Upgrade::MoreDram | Upgrade::Ubj) || run.trace.file_ops.is_none();
        let has_lacked_room = match upgrade {
            _ if counters.evictions > 0 && has_own_cache => true,
            // Write-back starts at a share of these caches, long before they are full.
            Upgrade::MoreDram => run.elapsed_s != self.present.run.elapsed_s,
            Upgrade::Ubj => counters.checkpoints > 1,
            _ => run.cliff.0.is_some() || counters.stalls > 0,
        };
        let may_gain =
            has_lacked_room && share * cost_s(&trial) > self.least_s || !is_sound(&trial);
        all.0.insert(size, trial);
        Ok(may_gain)
    }

    fn ladder(&self, upgrade: Upgrade) -> Result<Trials> {
        let mut trials = Trials::default();
        for size_bytes in self.sizes_bytes(upgrade) {
            if !self.try_size(upgrade, size_bytes, NEAR_LIMIT_SHARE, &mut trials)? {
                break;
            }
        }
        Ok(trials)
    }

    /// Bisects between a guess and the largest size.
    fn upwards_from(&self, upgrade: Upgrade, guess_bytes: u64) -> Result<Trials> {
        let mut sizes = self.sizes_bytes(upgrade);
        sizes.retain(|size| *size > guess_bytes);
        let mut trials = Trials::default();
        if !self.try_size(upgrade, guess_bytes, NEAR_BEST_SHARE, &mut trials)? {
            return Ok(trials);
        }
        let mut next = sizes.last().copied();
        while let Some(size_bytes) = next {
            self.try_size(upgrade, size_bytes, NEAR_BEST_SHARE, &mut trials)?;
            let chosen_bytes = trials.chosen().size_bytes;
            let too_small = trials.0.range(..chosen_bytes).next_back().map_or(0, |it| *it.0);
            let open = Vec::from_iter(
                sizes.iter().filter(|it| (too_small + 1..chosen_bytes).contains(it)),
            );
            // The answer is most often just above the guess.
            next = open.get(open.len() / 3).map(|it| **it);
        }
        Ok(trials)
    }
}

pub fn search(upgrade: Upgrade, whole: &Stage, start: Option<&Stage>) -> Result<Found> {
    let trials = start.unwrap_or(whole).ladder(upgrade)?;
    if start.is_none() {
        return Ok(Found { upgrade, on_whole: trials, on_start: Trials::default() });
    }
    let on_whole = whole.upwards_from(upgrade, trials.chosen().size_bytes)?;
    Ok(Found { upgrade, on_whole, on_start: trials })
}
