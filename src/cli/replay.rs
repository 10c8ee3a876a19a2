//! `replay` and `compare`: one scheme, or several in turn.

use super::destinations::Destinations;
use crate::base::error::Result;
use crate::base::output;
use crate::base::units::format_duration;
use crate::bench::{Bench, Plan, seeds};
use crate::replay::paced_duration_ns;
use crate::report::terminal;
use crate::scheme::{Kind, Schemes};
use crate::spec::{Options, Pace};
use crate::trace::TraceOptions;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  ubjbench replay gen:varmail --scheme ubj --cache-size 70% --verify
  ubjbench replay app.blktrace.0 --pace trace --max-gap 1s --target /dev/nvme1n1 --overwrite-target
  ubjbench replay gen:ssd-random-write --scheme direct --target sim --pace trace --profile nand-4k")]
pub struct Replay {
    #[arg(long, alias = "schemes", value_enum, ignore_case = true, default_value = "ubj")]
    scheme: Kind,

    #[command(flatten)]
    shared: Shared,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  ubjbench compare gen:varmail
  ubjbench compare gen:fileserver --schemes all --target sim --cache-size 50% --out fileserver
  ubjbench compare app.blktrace.0 --target /mnt/ssd/bench.img --repeat 7 --json result.json")]
pub struct Compare {
    /// The schemes to run, with commas between them. `all` means the fourteen models: direct,
    /// nojournal, journal, ordered, writeback, memjournal, jbdscm, transcm, ubj, ubj-plus, nvlog,
    /// ubj-hybrid, writecache, writecache-ssd.
    /// These schemes use the real kernel, and need a trace of file operations: linux-ext4,
    /// linux-ext4-journal, linux-ext4-nojournal, linux-ext4-fastcommit, linux-ext4-extjournal,
    /// linux-xfs, linux-btrfs, linux-tmpfs, linux [default: nojournal,journal,ubj]
    #[arg(long, visible_alias = "scheme", value_name = "LIST")]
    schemes: Option<Schemes>,

    #[command(flatten)]
    shared: Shared,
}

#[derive(Debug, clap::Args)]
struct Shared {
    /// A file, a blktrace set, a Filebench .f file, - for standard input, or gen:NAME[,key=value…]
    trace: String,

    #[command(flatten)]
    options: Options,

    #[command(flatten)]
    destinations: Destinations,

    #[command(flatten)]
    trace_options: TraceOptions,
}

impl Replay {
    pub fn run(self) -> Result<()> {
        self.shared.run(&[self.scheme])
    }
}

impl Compare {
    pub fn run(self) -> Result<()> {
        self.shared.run(&self.schemes.unwrap_or_default().0)
    }
}

impl Shared {
    fn run(&self, schemes: &[Kind]) -> Result<()> {
        let traces = seeds::open_traces(&self.trace, &self.trace_options, self.options.seeds)?;
        let plans = seeds::plans(&traces, &self.trace_options, &self.options, schemes)?;
        let plan = &plans[0];
        self.destinations.check(plan)?;
        let mut bench = Bench::of_seeds(&plans)?;
        (bench.request_file, bench.shows_progress) = (self.destinations.request_file()?, true);
        let early_warnings = [&plan.warnings[..], &bench.setup.warnings].concat();
        early_warnings.iter().for_each(output::warn);
        announce_duration(plan)?;

        let (results, outcome) = bench.run_until_failure();
        if results.runs.is_empty() {
            return outcome;
        }
        let written = self.destinations.write(&results);
        let logged = bench.request_file.take().map_or(Ok(()), |file| file.finish());
        let warnings = terminal::warnings(results.runs.iter());
        warnings.iter().filter(|warning| !early_warnings.contains(warning)).for_each(output::warn);
        let saved = written.and(logged);
        match (outcome.and(results.outcome()), saved) {
            // Both matter, and the second says where the result went.
            (Err(error), Err(unsaved)) => Err(error.then(format!("also {unsaved}"))),
            (outcome, saved) => outcome.and(saved),
        }
    }
}

fn announce_duration(plan: &Plan) -> Result<()> {
    let spec = &plan.spec;
    if spec.pace() != Pace::Trace || spec.is_simulated() {
        return Ok(());
    }
    let pass_ns = paced_duration_ns(plan.trace, spec.pacing)? as f64;
    // A pass starts one mean gap after the one before it.
    let gap_ns = pass_ns / plan.trace.summary().request_count() as f64;
    let passes = f64::from(spec.passes.unwrap_or(1));
    let looped_ns = passes * (pass_ns + gap_ns) - gap_ns;
    let (run_ns, remedy) = match spec.runtime_ns.map(|it| it as f64) {
        Some(runtime_ns) if spec.passes.is_none() || runtime_ns < looped_ns => {
            (runtime_ns, "a lower --runtime shortens it")
        }
        _ => (looped_ns, "--speed or --max-gap shortens it"),
    };
    let duration_ns = run_ns * (plan.spec.schemes.len() * spec.repeats as usize) as f64;
    // A warm-up is not paced.
    let bound = if spec.warmup.is_some() { "at most " } else { "" };
    let remedy = if duration_ns > 60e9 { format!("; {remedy}") } else { String::new() };
    output::note(&format!(
        "At the trace's pace this will take {bound}{}{remedy}.",
        format_duration(duration_ns)
    ));
    Ok(())
}
