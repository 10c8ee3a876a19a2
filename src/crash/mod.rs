//! Crash tests: simulated power loss under the production scheme code.
//!
//! An episode is a chain of lives. Each life recovers from a crash state of the one before, runs a
//! window of the trace, and is crashed at every fence and device operation.

mod custom;
mod disk;
mod events;
mod explorer;
mod life;
mod script;
mod sizes;
mod subject;
#[cfg(test)]
mod tests;
mod workers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;

use serde::Serialize;

use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::base::{hash, interrupt, parallel};
pub use crate::pmem::power_loss::Atomicity;
use crate::pmem::power_loss::Site;
use crate::replay::timing::Timers;
use crate::replay::view::View;
use crate::scheme::{Mechanism, Settings};
use crate::trace::Trace;
use crate::workload::Mount;
pub use custom::{Block, Custom, Scheme, Storage};
use explorer::{EPISODE_ACTIONS, Explorer};
use script::Script;
pub use sizes::Sizes;
pub use subject::{BuiltIn, Subject};

#[derive(Debug, Clone, Default)]
pub struct Rules {
    pub seed: u64,
    /// Episodes go on until this many states have been tried.
    pub states: u64,
    /// Run this episode alone.
    pub episode: Option<u64>,
    /// `None` tries both in turn.
    pub atomicity: Option<Atomicity>,
    /// Holds a scheme to the strongest promise, whatever it makes itself.
    pub requires_atomicity: bool,
    pub commit_interval_ns: Option<u64>,
    pub checkpoint_interval_ns: Option<u64>,
    /// The power-loss models ignore the flushes and fences from this place.
    #[cfg(test)]
    pub dropped_site: Option<Site>,
}

impl Rules {
    pub fn new(seed: u64, states: u64) -> Self {
        Self { seed, states, ..Self::default() }
    }

    fn dropped_site(&self) -> Option<Site> {
        cfg_select! {
            test => self.dropped_site,
            _ => None,
        }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Coverage {
    pub crash_states: u64,
    /// Of those, the ones in which a recovery was itself cut short.
    pub states_in_recovery: u64,
    /// Runs that went on from a recovered state.
    pub continued_runs: u64,
    pub episodes: u64,
    /// How often each mechanism of the scheme ran.
    pub mechanisms: BTreeMap<Mechanism, u64>,
    #[serde(skip)]
    sites: BTreeSet<Site>,
    pub violation: Option<Violation>,
}

impl Coverage {
    pub fn not_run(&self) -> Vec<Mechanism> {
        self.mechanisms.iter().filter(|(_, count)| **count == 0).map(|(it, _)| *it).collect()
    }

    fn add(&mut self, other: Self) {
        for (mechanism, count) in other.mechanisms {
            *self.mechanisms.entry(mechanism).or_default() += count;
        }
        self.crash_states += other.crash_states;
        self.states_in_recovery += other.states_in_recovery;
        self.continued_runs += other.continued_runs;
        self.episodes += other.episodes;
        self.sites.extend(other.sites);
        self.violation = other.violation;
    }
}

#[derive(Debug, Serialize)]
pub struct Violation {
    pub seed: u64,
    pub episode: u64,
    /// Names the crash point and what was wrong.
    pub message: String,
}

pub struct CrashTest<'a> {
    rules: Rules,
    trace: &'a Trace,
}

impl<'a> CrashTest<'a> {
    pub fn new(trace: &'a Trace, rules: Rules) -> Result<Self> {
        if trace.summary().writes == 0 {
            return Err(Error::input(format!(
                "{}: has no writes, so a crash could lose nothing; use a trace that writes",
                trace.summary().name
            )));
        }
        Ok(Self { rules, trace })
    }

    fn episodes(&self, settings: Option<&Settings>) -> Result<Episodes> {
        let Rules { commit_interval_ns, checkpoint_interval_ns, seed, .. } = self.rules;
        let mount = settings.and_then(|it| {
            Some(Mount {
                commit_interval_ns,
                dirty_expire_ns: Some(30_000_000_000),
                groups_syncs: seed.is_multiple_of(2),
                dirty_limit_blocks: it.cache_blocks.into(),
                ..it.mount()?
            })
        });
        let script = Script::new(
            View { trace: self.trace, mount },
            settings,
            Timers::new(commit_interval_ns, checkpoint_interval_ns),
            seed,
        )?;
        Ok(Episodes { rules: self.rules.clone(), script })
    }

    /// Stops at the first violation. An error is Ctrl-C. It stays on this thread, in which a user's
    /// scheme may keep state.
    pub fn run<S: Subject>(&self, make: impl Fn() -> Result<S>) -> Result<Coverage> {
        let episodes = self.episodes(make()?.settings())?;
        let mut total = Coverage::default();
        loop {
            let episode = episodes.first() + total.episodes;
            total.add(episodes.run(&mut make()?, episode, &AtomicU64::default())?);
            if episodes.are_enough(&total) {
                return Ok(total);
            }
        }
    }

    /// Gives the same result as `run`. A panic, or a call that never returns, is a violation too.
    pub fn run_on_all_cores<S: Subject>(
        &self,
        make: impl Fn() -> Result<S> + Send + Sync + 'static,
        progress: &Progress,
    ) -> Result<Coverage> {
        let episodes = self.episodes(make()?.settings())?;
        workers::run(episodes, make, parallel::cores(), workers::PATIENCE_LOOKS, progress)
    }
}

/// Each episode depends only on its number.
struct Episodes {
    rules: Rules,
    script: Script,
}

impl Episodes {
    fn first(&self) -> u64 {
        self.rules.episode.unwrap_or(0)
    }

    fn are_enough(&self, total: &Coverage) -> bool {
        total.violation.is_some()
            || self.rules.episode.is_some()
            || total.crash_states >= self.rules.states
    }

    fn violated(&self, episode: u64, message: &str) -> Coverage {
        let violation = Violation { seed: self.rules.seed, episode, message: message.into() };
        Coverage { episodes: 1, violation: Some(violation), ..Coverage::default() }
    }

    /// `subject` must be new. `beats` goes up with each crash state.
    fn run(&self, subject: &mut dyn Subject, episode: u64, beats: &AtomicU64) -> Result<Coverage> {
        let (rules, script) = (&self.rules, &self.script);
        let seed = hash::of_words(&[rules.seed, episode]);
        subject.vary(&mut fastrand::Rng::with_seed(hash::mix(seed)))?;
        let mut random = fastrand::Rng::with_seed(seed);
        let atomicity = rules.atomicity.unwrap_or(if random.u8(..4) == 0 {
            Atomicity::Page
        } else {
            Atomicity::Word
        });
        // Episodes tile the script from a place that the seed picks, so enough of them cover it all.
        let first_action = hash::mix(rules.seed) as usize % script.len()
            + episode as usize % script.len() * EPISODE_ACTIONS;
        let coverage = Coverage { episodes: 1, ..Coverage::default() };
        let mut explorer = Explorer { subject, rules, random, atomicity, coverage, beats };
        let outcome = explorer.episode(script, first_action);
        interrupt::check()?;
        let mut coverage = explorer.coverage;
        coverage.mechanisms = explorer.subject.mechanisms();
        if let Err(error) = outcome {
            coverage.violation = self.violated(episode, &error.to_string()).violation;
        }
        Ok(coverage)
    }
}
