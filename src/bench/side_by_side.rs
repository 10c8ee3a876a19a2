//! Simulated runs do not disturb each other, so several go on at once.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use super::Bench;
use super::setup::Setup;
use crate::base::error::Result;
use crate::base::parallel;
use crate::base::progress::Runs;
use crate::result::Run;
use crate::scheme::Kind;

impl Bench<'_> {
    /// How many of its runs may go on at once.
    fn runs_at_once(&self) -> usize {
        let spec = &self.plan.spec;
        // A file of requests takes one run after another. To verify keeps a whole target in memory.
        let are_independent = spec.is_simulated()
            && self.plan.file_systems().next().is_none()
            && self.request_file.is_none()
            && !spec.verifies;
        if !are_independent || self.runs.total == 1 {
            return 1;
        }
        parallel::cores().min(self.plan.runs_that_fit_in_memory())
    }

    /// The outcomes are in the order of `turns`. After a failure or Ctrl-C, no more are started.
    /// There are none if the runs must go one at a time.
    pub(super) fn run_side_by_side(&self, turns: &[(Kind, u32)]) -> Result<Vec<Result<Run>>> {
        let threads = self.runs_at_once();
        if threads == 1 {
            return Ok(Vec::new());
        }
        let Self { plan, shows_progress, skips_storage, runs, .. } = *self;
        let placements = self.setup.placements.clone();
        let (first_ending, done) = (AtomicUsize::new(usize::MAX), AtomicUsize::new(runs.done));
        let (numbered, bar) = (Vec::from_iter(turns.iter().enumerate()), Mutex::new(()));
        let first_has_started = AtomicBool::new(false);
        let run = |&(index, &(kind, repeat)): &(usize, &(Kind, u32))| {
            if index > first_ending.load(Ordering::Relaxed) {
                return Ok(None);
            }
            // One run at a time shows its progress, and the first run does so first.
            let may_show = index == 0 || first_has_started.load(Ordering::Acquire);
            let own_bar = may_show.then(|| bar.try_lock().ok()).flatten();
            first_has_started.fetch_or(index == 0, Ordering::Release);
            let mut bench = Bench {
                plan,
                later_plans: &[],
                setup: Setup { placements: placements.clone(), ..Setup::default() },
                request_file: None,
                shows_progress: shows_progress && own_bar.is_some(),
                skips_storage,
                runs: Runs { done: done.load(Ordering::Relaxed), ..runs },
            };
            let outcome = bench.run(kind, repeat);
            if !outcome.as_ref().is_ok_and(|run| !run.partial) {
                first_ending.fetch_min(index, Ordering::Relaxed);
            }
            done.fetch_add(1, Ordering::Relaxed);
            Ok(Some(outcome))
        };
        Ok(parallel::map(&numbered, threads, run)?.into_iter().flatten().collect())
    }
}
