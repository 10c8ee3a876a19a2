//! The command line: one file per command.

mod advise;
mod calibrate;
mod call_costs;
mod check;
mod crashtest;
mod destinations;
mod doctor;
mod figure_flags;
mod foreign_flags;
mod inputs;
mod manual;
mod miss_ratio;
mod output_check;
mod recover;
mod replay;
mod report;
mod sweep;
mod table_flags;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::base::error::Result;
use crate::base::{interrupt, output, process};

#[derive(Debug, Parser)]
#[command(name = "ubjbench", version, about, max_term_width = 100)]
#[command(after_help = "Examples:
  ubjbench compare gen:varmail
  ubjbench advise db.ubjt --profile 980pro --ram 16G
  ubjbench inspect app.blktrace.0
  ubjbench compare app.blktrace.0 --schemes all --cache-size 70% --out app

Exit status: 0 done; 1 a run, a verification or a check failed; 2 bad usage or input; 130 interrupted.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Replay a trace through one scheme
    Replay(replay::Replay),
    /// Replay a trace through several schemes, and show the results side by side
    Compare(replay::Compare),
    /// Say what would make a program's storage faster, and how much of it you need
    Advise(advise::Advise),
    #[command(flatten)]
    Inputs(inputs::Command),
    /// Count the misses of a cache exactly; touches no device
    MissRatio(miss_ratio::MissRatio),
    /// Run every combination that an experiment file lists
    Sweep(sweep::Sweep),
    /// Make one HTML page of results
    Report(report::Report),
    /// Fail if a result is worse than a baseline
    Check(check::Check),
    /// Simulate power loss at every step of a scheme, and check that it recovers
    Crashtest(crashtest::Crashtest),
    /// Finish the committed work of a run that crashed
    Recover(recover::Recover),
    /// Fit an SSD profile to a real drive, or to a power meter's readings
    Calibrate(calibrate::Calibrate),
    /// Measure what system calls cost on this host, for --pace program on `sim`
    CallCosts(call_costs::CallCosts),
    /// Say what this machine supports, and how to get the rest
    Doctor(doctor::Doctor),
    /// Print a shell's completion script
    Completions(manual::Completions),
    /// Print the man page
    Man(manual::Man),
}

impl Command {
    fn run(self) -> Result<()> {
        match self {
            Self::Replay(command) => command.run(),
            Self::Compare(command) => command.run(),
            Self::Advise(command) => command.run(),
            Self::Inputs(command) => command.run(),
            Self::MissRatio(command) => command.run(),
            Self::Sweep(command) => command.run(),
            Self::Report(command) => command.run(),
            Self::Check(command) => command.run(),
            Self::Crashtest(command) => command.run(),
            Self::Recover(command) => command.run(),
            Self::Calibrate(command) => command.run(),
            Self::CallCosts(command) => command.run(),
            Self::Doctor(command) => command.run(),
            Self::Completions(command) => command.run(Cli::command()),
            Self::Man(command) => command.run(Cli::command()),
        }
    }
}

/// Runs the `ubjbench` command with this process's arguments.
pub fn run_command_line() -> ExitCode {
    let command = Cli::parse().command;
    process::become_command();
    match interrupt::install().and_then(|()| command.run()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(&format!("error: {error}"));
            ExitCode::from(error.exit_status())
        }
    }
}
