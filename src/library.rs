//! The functions that other Rust programs may call.

use std::marker::PhantomData;
use std::process::ExitCode;

use clap::Parser;

use crate::base::error;
use crate::base::output;
use crate::bench::{Bench, seeds};
use crate::crash::{BuiltIn, CrashTest, Custom, Rules, Scheme, Sizes, Subject};
use crate::report::{self, json, terminal};
use crate::result::Results;
use crate::scheme::added::{self, CacheScheme};
use crate::scheme::policy::{CHECKPOINTS, CheckpointPolicy, REPLACEMENTS, ReplacementPolicy};
use crate::scheme::{DataMode, Kind, Schemes, is_fit_name};
use crate::spec::Options;
use crate::trace::{Trace, TraceOptions};
use crate::workload;

/// What went wrong. It displays as the command's message would.
#[derive(Debug, Clone)]
pub struct Error(error::Error);

impl Error {
    /// The status that the command would exit with: 1 for a failure, 2 for bad input.
    pub fn exit_status(&self) -> u8 {
        self.0.exit_status()
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

/// The runs that [`compare`] made. It displays as the command's table.
#[derive(Debug, Clone)]
pub struct Comparison(Results);

impl Comparison {
    /// The number at a path of a run's JSON, such as `energy_j.total`: the median over a scheme's
    /// repeats. `None` if the scheme did not run or the figure is not available.
    pub fn figure(&self, scheme: &str, path: &str) -> Option<f64> {
        let cases = report::cases(&self.0.runs);
        Some(
            cases[0]
                .series
                .iter()
                .find(|series| series.scheme.name() == scheme)?
                .estimate_at(path)?
                .median,
        )
    }

    /// The whole result, warnings included, as `--json` writes it.
    pub fn to_json(&self) -> String {
        json::text(&self.0)
    }
}

impl std::fmt::Display for Comparison {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&terminal::summary(&report::cases(&self.0.runs), false))
    }
}

#[derive(Parser)]
#[command(name = "compare", no_binary_name = true)]
struct Flags {
    #[arg(long, alias = "scheme")]
    schemes: Option<Schemes>,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    trace_options: TraceOptions,
}

/// Does what `ubjbench compare TRACE FLAGS…` does, and prints nothing. The flags for output files
/// are not taken. A failed `--verify` is an error.
///
/// ```
/// let runs = ubjbench::compare("gen:synthetic", &["--schemes", "journal,ubj", "--target", "sim"])?;
/// assert_eq!(runs.figure("ubj", "device.journal_bytes"), Some(0.0));
/// # Ok::<(), ubjbench::Error>(())
/// ```
pub fn compare(trace: &str, flags: &[&str]) -> Result<Comparison, Error> {
    let run = || {
        let Flags { schemes, options, trace_options } =
            Flags::try_parse_from(flags).map_err(error::Error::from_clap)?;
        let traces = seeds::open_traces(trace, &trace_options, options.seeds)?;
        let schemes = schemes.unwrap_or_default().0;
        let plans = seeds::plans(&traces, &trace_options, &options, &schemes)?;
        let results = Bench::of_seeds(&plans)?.run_all()?;
        results.outcome().map(|()| Comparison(results))
    };
    run().map_err(Error)
}

fn check_name(name: &str, is_added: impl FnOnce() -> bool) -> Result<(), Error> {
    let cause = match is_fit_name(name) {
        false => "is not a fit name; use up to 32 small letters, digits and dashes, and not `all`",
        true if !is_added() => "is the name of something built in; choose another",
        true => return Ok(()),
    };
    Err(Error(error::Error::input(format!("`{name}` {cause}"))))
}

/// From now on `S::NAME` is a scheme for every function here and for the command line. It comes last in `all`.
pub fn add_scheme<S: CacheScheme>() -> Result<(), Error> {
    check_name(S::NAME, || Kind::add(added::design::<S>()).is_some())
}

/// Runs the whole `ubjbench` command with `S` added. Call it from `main`.
pub fn run_command_line_with<S: CacheScheme>() -> ExitCode {
    match add_scheme::<S>() {
        Ok(()) => crate::cli::run_command_line(),
        Err(error) => {
            output::note(&format!("error: {error}"));
            error.exit_status().into()
        }
    }
}

/// From now on `--replacement` takes `name`. `make` gets the number of slots in the cache.
pub fn add_replacement_policy(
    name: &'static str,
    make: fn(u32) -> Box<dyn ReplacementPolicy>,
) -> Result<(), Error> {
    check_name(name, || REPLACEMENTS.add(name, Some(make)))
}

/// From now on `--checkpoint-policy` takes `name`. `make` gets `--checkpoint-threshold`, from 0 to 1.
pub fn add_checkpoint_policy(
    name: &'static str,
    make: fn(f64) -> Box<dyn CheckpointPolicy>,
) -> Result<(), Error> {
    check_name(name, || CHECKPOINTS.add(name, make))
}

/// Plays `trace` through the scheme of this name, which may be an added one. It cuts the power at
/// every fence and device operation, and again during recovery, until at least `states` crash states
/// have been tried. Returns how many were. The error for a broken promise names the crash point.
pub fn crash_test_scheme(name: &str, trace: &str, states: u64, seed: u64) -> Result<u64, Error> {
    try_crashes(trace, Rules::new(seed, states), |trace| {
        let kind = Kind::named(name).filter(|kind| kind.model().is_some());
        let kind = kind.ok_or_else(|| {
            error::Error::input(format!("no model is named `{name}`; call add_scheme first"))
        })?;
        let sizes = Sizes::default();
        BuiltIn::new(sizes.usual_settings(kind, DataMode::Journal, 8, trace), sizes)
    })
}

/// As [`crash_test_scheme`], for a [`Scheme`], which is simpler to write but cannot be benchmarked.
pub fn crash_test<S: Scheme>(trace: &str, states: u64, seed: u64) -> Result<u64, Error> {
    const { assert!(S::DATA_BLOCKS > 0, "a scheme needs a block to hold") };
    try_crashes(trace, Rules::new(seed, states), |_| Ok(Custom::<S>(PhantomData)))
}

fn try_crashes<S: Subject>(
    trace: &str,
    rules: Rules,
    make: impl Fn(&Trace) -> error::Result<S>,
) -> Result<u64, Error> {
    let run = || {
        let trace = workload::open(trace, &TraceOptions::default())?;
        let coverage = CrashTest::new(&trace, rules)?.run(|| make(&trace))?;
        match coverage.violation {
            Some(it) => Err(error::Error::failed(format!(
                "seed {}, episode {}: {}",
                it.seed, it.episode, it.message
            ))),
            None => Ok(coverage.crash_states),
        }
    };
    run().map_err(Error)
}
