//! Sets up runs and turns them into results. Recovery after a real crash is here too.

pub mod bulk_io;
mod cache_drive;
#[cfg(test)]
mod fault_tests;
mod hardware;
mod jobs;
mod kernel_run;
mod kernel_warnings;
mod measured;
mod memory_check;
mod overhead;
mod plan;
mod pool;
pub mod recover;
mod run;
mod run_state;
pub mod seeds;
mod setup;
mod side_by_side;
mod summary;
mod warnings;

pub use plan::Plan;
pub use run::Bench;

use self::setup::Setup;
use crate::base::error::Result;
use crate::base::warning::Warning;
use crate::measure::power_log::add_power_log;
use crate::result::{MISSING_RUNS, Results, Run, add_model_errors};

impl<'a> Bench<'a> {
    /// For the plans of `seeds::plans`, which run one after another.
    pub fn of_seeds(plans: &'a [Plan<'a>]) -> Result<Self> {
        Ok(Self { later_plans: &plans[1..], ..Self::new(&plans[0])? })
    }

    /// Runs every scheme of the plan in turn, and the turns as often as asked. After Ctrl-C it
    /// gives the runs so far, of which the last is marked partial.
    pub fn run_all(&mut self) -> Result<Results> {
        let (results, outcome) = self.run_until_failure();
        outcome.map(|()| results)
    }

    /// As `run_all`, but a failure does not lose the runs before it. There may be none.
    pub fn run_until_failure(&mut self) -> (Results, Result<()>) {
        let mut runs = Vec::new();
        let outcome = self.run_plans(&mut runs);
        if let Err(error) = &outcome {
            let (done, total) = (runs.len(), self.runs.total);
            let message = format!("only {done} of the {total} runs were made: {error}");
            for run in &mut runs {
                run.warnings.push(Warning::new(MISSING_RUNS, message.clone()));
            }
        }
        if let Some(log) = &self.plan.spec.power_log {
            add_power_log(log, &mut runs);
        }
        add_model_errors(&mut runs);
        (Results::new(runs), outcome)
    }

    fn run_plans(&mut self, runs: &mut Vec<Run>) -> Result<()> {
        self.take_turns(runs)?;
        for plan in self.later_plans {
            if runs.iter().any(|run| run.partial) {
                break;
            }
            // The guard would take the target and the pool for in use while the old set-up has them.
            self.setup = Setup::default();
            (self.plan, self.setup) = (plan, Setup::new(plan)?);
            self.take_turns(runs)?;
        }
        Ok(())
    }

    fn take_turns(&mut self, runs: &mut Vec<Run>) -> Result<()> {
        let spec = &self.plan.spec;
        let turn = |repeat| turn_order(&spec.schemes, repeat).map(move |kind| (kind, repeat));
        let turns = Vec::from_iter(self.plan.repeats.clone().flat_map(turn));
        let mut made_ahead = self.run_side_by_side(&turns)?.into_iter();
        for (kind, repeat) in turns {
            let run = made_ahead.next().unwrap_or_else(|| self.run(kind, repeat))?;
            let is_last = run.partial;
            runs.push(run);
            self.runs.done += 1;
            if is_last {
                break;
            }
        }
        Ok(())
    }
}

/// Each repeat starts one further on, so that neither drift nor going first favours anything.
pub fn turn_order<T: Copy>(contenders: &[T], repeat: u32) -> impl Iterator<Item = T> {
    contenders.iter().copied().cycle().skip(repeat as usize - 1).take(contenders.len())
}
