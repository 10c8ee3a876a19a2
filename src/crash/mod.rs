//! Crash tests: simulated power loss under the production scheme code.
//!
//! An episode is a chain of lives. Each life recovers from a crash state of the one before, runs a
//! window of the trace, and is crashed at every fence and device operation.

mod custom;
mod disk;
mod events;
mod explorer;
mod script;
mod subject;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use serde::Serialize;

use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::base::units::BLOCK_BYTES;
use crate::base::{hash, parallel};
pub use crate::pmem::power_loss::Atomicity;
use crate::pmem::power_loss::Site;
use crate::replay::timing::Timers;
use crate::replay::view::View;
use crate::scheme::design::LogPlace;
use crate::scheme::policy::Policies;
use crate::scheme::{DataMode, Kind, Settings};
use crate::trace::Trace;
use crate::workload::Mount;
pub use custom::{Block, Custom, Scheme, Storage};
use explorer::{EPISODE_ACTIONS, Explorer};
use script::Script;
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
    #[serde(skip)]
    sites: BTreeSet<Site>,
    pub violation: Option<Violation>,
}

impl Coverage {
    fn add(&mut self, other: Self) {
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

/// The sizes of a scheme under test, in blocks.
#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    pub cache: u32,
    pub journal: u32,
    pub scm: u32,
}

pub fn settings(
    kind: Kind,
    scm_data_mode: DataMode,
    sizes: Sizes,
    depth: u32,
    trace: &Trace,
) -> Settings {
    let file_ops = trace.summary().file_ops.as_ref();
    let settings = Settings {
        kind,
        scm_data_mode,
        cache_blocks: sizes.cache,
        scm_blocks: sizes.scm,
        journal_blocks: sizes.journal,
        journal_first_block: 0,
        pool_offset: 0,
        checkpoint_share: 0.5,
        run_id: 1,
        depth,
        max_transfer_bytes: 0,
        group_commit: false,
        device_reorders: true,
        is_file_level: file_ops.is_some(),
        has_direct_io: file_ops.is_some_and(|ops| ops.direct > 0),
        policies: Policies::default(),
    };
    // Enough blocks to overflow the cache.
    let data_blocks = 2 * settings.sizes().held_blocks + 4;
    Settings {
        journal_first_block: data_blocks,
        max_transfer_bytes: data_blocks * BLOCK_BYTES / 3,
        ..settings
    }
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

    fn script(&self, settings: Option<&Settings>) -> Result<Script> {
        let Rules { commit_interval_ns, checkpoint_interval_ns, seed, .. } = self.rules;
        let mount = settings.filter(|it| it.is_file_level).map(|it| Mount {
            journaling: it.journaling(),
            commit_interval_ns,
            dirty_expire_ns: Some(30_000_000_000),
            syncs_ranges: true,
            absorbs_syncs: it.kind.logs_in(LogPlace::DeviceAndScm),
            groups_syncs: seed.is_multiple_of(2),
            dirty_limit_blocks: it.cache_blocks.into(),
        });
        Script::new(
            View { trace: self.trace, mount },
            settings,
            Timers::new(commit_interval_ns, checkpoint_interval_ns),
            seed,
        )
    }

    /// Stops at the first violation. An error is Ctrl-C. The episodes are shared between `threads`,
    /// and the result does not depend on how many there are.
    pub fn run<S: Subject>(
        &self,
        make: impl Fn() -> Result<S> + Sync,
        threads: usize,
        progress: &Progress,
    ) -> Result<Coverage> {
        let (rules, script) = (&self.rules, self.script(make()?.settings())?);
        let (next, is_enough) =
            (AtomicU64::new(rules.episode.unwrap_or(0)), AtomicBool::new(false));
        // The sum of the episodes in their order, and those that came too early for it.
        let sum = Mutex::new((Coverage::default(), BTreeMap::new()));
        let work = |_: &()| {
            let mut subject = make()?;
            while !is_enough.load(Relaxed) {
                let episode = next.fetch_add(1, Relaxed);
                let found = self.episode(&mut subject, &script, episode)?;
                let (total, early) = &mut *sum.lock().expect("adding does not panic");
                early.insert(episode, found);
                while !is_enough.load(Relaxed)
                    && let Some(found) =
                        early.remove(&(rules.episode.unwrap_or(0) + total.episodes))
                {
                    progress.add(found.crash_states);
                    total.add(found);
                    is_enough.store(
                        total.violation.is_some()
                            || rules.episode.is_some()
                            || total.crash_states >= rules.states,
                        Relaxed,
                    );
                }
            }
            Ok(())
        };
        // A user's scheme may keep state in its thread.
        if threads == 1 {
            work(&())?
        } else {
            parallel::map(&vec![(); threads], threads, work).map(drop)?
        }
        Ok(sum.into_inner().expect("adding does not panic").0)
    }

    fn episode(
        &self,
        subject: &mut dyn Subject,
        script: &Script,
        episode: u64,
    ) -> Result<Coverage> {
        let rules = &self.rules;
        let mut random = fastrand::Rng::with_seed(hash::of_words(&[rules.seed, episode]));
        let atomicity = rules.atomicity.unwrap_or(if random.u8(..4) == 0 {
            Atomicity::Page
        } else {
            Atomicity::Word
        });
        // Episodes tile the script from a place that the seed picks, so enough of them cover it all.
        let first_action = hash::mix(rules.seed) as usize % script.len()
            + episode as usize % script.len() * EPISODE_ACTIONS;
        let mut explorer =
            Explorer { subject, rules, random, atomicity, coverage: Coverage::default() };
        let outcome = explorer.episode(script, first_action);
        crate::base::interrupt::check()?;
        let violation = outcome.err().map(|error| Violation {
            seed: rules.seed,
            episode,
            message: error.to_string(),
        });
        Ok(Coverage { episodes: 1, violation, ..explorer.coverage })
    }
}
