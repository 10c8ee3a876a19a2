//! Joins a log to the runs that it covers.

use std::time::Duration;

use super::PowerLog;
use crate::base::maybe::Maybe;
use crate::base::warning::Warning;
use crate::result::Run;
use crate::spec::PowerLogSpec;

/// Sets a meter's figures beside the model's. A fault in the log no longer stops anything.
pub fn add_power_log(PowerLogSpec { path, columns }: &PowerLogSpec, runs: &mut [Run]) {
    let read = || PowerLog::load(path, columns.as_deref());
    let meter = |log: &PowerLog, run: &Run| {
        Some(log.meter(run.histograms.as_ref()?.started, run.elapsed_s))
    };
    let mut log = read();
    // A meter that is still logging needs a moment to pass the end of the last run.
    for _ in 0..25 {
        let covers =
            |log: &PowerLog| runs.last().and_then(|run| meter(log, run)?.energy_j).is_some();
        if log.as_ref().is_ok_and(|log| log.has_clock_times() && !covers(log)) {
            std::thread::sleep(Duration::from_millis(100));
            log = read();
        }
    }
    for run in runs {
        run.power_log = Maybe(log.as_ref().ok().and_then(|log| meter(log, run)));
        run.warnings.extend(log.iter().flat_map(|log| log.warnings.clone()));
        let message = match &log {
            Err(error) => error.to_string(),
            Ok(_) if run.power_log.0.is_some_and(|metered| metered.energy_j.is_some()) => continue,
            Ok(_) => format!(
                "{} does not cover the whole run; start the meter earlier and stop it later",
                path.display()
            ),
        };
        run.warnings.push(Warning::new("power-log", message));
    }
}
