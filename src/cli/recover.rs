//! `recover`: finish a crashed run's committed work.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::output_check::check_output;
use crate::base::error::{Error, Result};
use crate::base::output;
use crate::base::units::{NS_PER_S, format_duration};
use crate::bench::recover::{Outcome, Recovery, abandon};
use crate::device::EngineKind;
use crate::spec::{PERSIST_CHOICES, positive_duration};

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  ubjbench recover --pmem /dev/shm/pool --target bench.img --verify gen:varmail")]
pub struct Recover {
    /// The pool of the run that crashed
    #[arg(long, value_name = "PATH")]
    pmem: PathBuf,

    /// The target of the run that crashed
    #[arg(long, value_name = "PATH", required_unless_present = "abandon")]
    target: Option<PathBuf>,

    /// The second drive of that run, if its scheme was writecache-ssd
    #[arg(long, value_name = "PATH")]
    cache_target: Option<PathBuf>,

    /// The trace of that run. The target is checked against the part that was committed
    #[arg(long, value_name = "TRACE")]
    verify: Option<String>,

    /// Give up what the pool holds, so that new runs can use it
    #[arg(long, conflicts_with_all = ["target", "cache_target", "verify", "json"])]
    abandon: bool,

    /// How stores to the pool are made durable
    #[arg(long, default_value = "auto", value_parser = PERSIST_CHOICES)]
    persist: String,

    /// How calls reach the kernel [default: uring, or sync where io_uring is blocked]
    #[arg(long, value_enum, ignore_case = true)]
    engine: Option<EngineKind>,

    /// Stop when the target has not answered an operation for this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = positive_duration)]
    io_timeout: u64,

    /// Write the figures as JSON. With -, print only that on standard output
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Replace the JSON file if it exists
    #[arg(long)]
    force: bool,

    /// This flag has no effect. The target's label already shows that the run was allowed to write
    #[arg(long, hide = true)]
    overwrite_target: bool,
}

impl Recover {
    pub fn run(self) -> Result<()> {
        let Some(target) = &self.target else {
            abandon(&self.pmem, &self.persist)?;
            return output::print("The pool is free for new runs.");
        };
        if let Some(path) = &self.json {
            let trace = Path::new(self.verify.as_deref().unwrap_or_default());
            check_output(
                path,
                self.force,
                &[
                    (&self.pmem, "the pool"),
                    (target, "the target"),
                    (trace, "the trace"),
                    (self.cache_target.as_deref().unwrap_or(target), "the cache drive"),
                ],
            )?;
        }
        let recovery = Recovery {
            pool: &self.pmem,
            target,
            cache_target: self.cache_target.as_deref(),
            persist: &self.persist,
            engine: self.engine,
            io_timeout: Duration::from_nanos(self.io_timeout),
            verify: self.verify.as_deref(),
        };
        let outcome = recovery.run()?;
        outcome.warnings.iter().for_each(output::warn);
        self.json.iter().try_for_each(|path| output::write_json(path, self.force, &outcome))?;
        if self.json.as_deref() != Some(Path::new("-")) {
            output::print(&describe(&outcome))?;
        }
        if self.verify.is_some() && outcome.scheme.is_none() {
            return Err(Error::failed(format!(
                "{}: describes no run, so --verify could check nothing; check the path, or leave out --verify if the run was killed while it was being set up",
                self.pmem.display()
            )));
        }
        match outcome.verify.0.and_then(|verdict| verdict.first_mismatch) {
            Some(first) => {
                Err(Error::failed(format!("the target is not as the commit left it: {first}")))
            }
            None => Ok(()),
        }
    }
}

fn describe(outcome: &Outcome) -> String {
    let Some(scheme) = outcome.scheme else {
        return "Nothing was recovered or verified: the pool describes no run.".into();
    };
    let time = |seconds: f64| format_duration(seconds * NS_PER_S);
    let mut text = format!(
        "Recovered {} to transaction {}, which holds the first {} requests.\n{} blocks redone in {}; the cache was open after {}.",
        scheme.name(),
        outcome.transaction,
        outcome.requests,
        outcome.blocks_redone,
        time(outcome.elapsed_s),
        time(outcome.open_s)
    );
    text.extend(outcome.verify.0.iter().map(|it| {
        format!("\nVerified {} blocks: {} mismatches.", it.checked_blocks, it.mismatches)
    }));
    text
}
