//! Sets up runs and turns them into results. Recovery after a real crash is here too.

pub mod bulk_io;
#[cfg(test)]
mod fault_tests;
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
mod setup;
mod summary;
mod warnings;

pub use plan::Plan;
pub use run::Bench;

use crate::base::error::Result;
use crate::result::Results;

impl Bench<'_> {
    /// Runs every scheme of the plan in turn, and the turns as often as asked. After Ctrl-C it
    /// gives the runs so far, of which the last is marked partial.
    pub fn run_all(&mut self) -> Result<Results> {
        let (plan, mut runs) = (self.plan, Vec::new());
        'turns: for repeat in 1..=plan.options.repeat {
            for kind in turn_order(&plan.schemes, repeat) {
                let run = self.run(kind, repeat)?;
                let is_last = run.partial;
                runs.push(run);
                self.runs.done += 1;
                if is_last {
                    break 'turns;
                }
            }
        }
        summary::add_power_log(plan, &mut runs);
        summary::add_model_errors(&mut runs);
        Ok(Results::new(runs))
    }
}

/// Each repeat starts one further on, so that neither drift nor going first favours anything.
pub fn turn_order<T: Copy>(contenders: &[T], repeat: u32) -> impl Iterator<Item = T> {
    contenders.iter().copied().cycle().skip(repeat as usize - 1).take(contenders.len())
}
