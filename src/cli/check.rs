//! `check`: fail on a regression.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::output_check::check_output;
use crate::base::error::{Error, Result};
use crate::base::units::parse_share;
use crate::base::warning::Warning;
use crate::base::{interrupt, output};
use crate::experiment::budget::{Budget, check_across_traces, parse_budget, run_trace};
use crate::experiment::check::{Findings, Tolerances, check};
use crate::experiment::folder::{self, Merged};
use crate::report::markdown::markdown_text;
use crate::report::terminal;
use crate::result::{Basis, HostInfo, Results, SCHEMA};

const HEADER: [&str; 7] = ["case", "scheme", "figure", "baseline", "result", "change", "verdict"];

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Simulated runs must match exactly. A measured figure fails if it is worse by more than the tolerance and the noise together.

Exit status: 0 passed, 1 failed, 2 not comparable.

Examples:
  ubjbench check baseline.json result.json --markdown changes.md
  ubjbench check before.ubjt after.ubjt --across-traces --budget device.flushes=25%"
)]
pub struct Check {
    /// The result to compare with: a file from --json, or a folder from --out or sweep
    baseline: PathBuf,

    /// The new result, in either of those forms
    result: PathBuf,

    /// Compare two recordings of one program. Each may be a trace, or the result of replaying one.
    /// The device's bytes and flushes may grow by 10%
    #[arg(long, conflicts_with_all = ["tolerance", "latency_tolerance", "strict"])]
    across_traces: bool,

    /// With --across-traces: how much worse a figure may get, as in device.flushes=25%; may be repeated
    #[arg(long, value_name = "KEY=SHARE", value_delimiter = ',', requires = "across_traces", value_parser = parse_budget)]
    budget: Vec<Budget>,

    /// How much worse a measured run's figures may be
    #[arg(long, value_name = "SHARE", default_value = "10%", value_parser = parse_share)]
    tolerance: f64,

    /// How much worse its latencies may be. They are noisier [default: 3 times --tolerance]
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    latency_tolerance: Option<f64>,

    /// Also fail if the runs are too short or too noisy to tell
    #[arg(long)]
    strict: bool,

    /// Write the table as Markdown. With -, print only that on standard output
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,

    /// Replace the Markdown file if it exists
    #[arg(long)]
    force: bool,
}

/// A result is a folder or a JSON object. A name that is no file may be a generator or a blktrace set.
fn is_trace(path: &Path) -> bool {
    if path.is_dir() {
        return folder::result_files(&[path.into()]).is_err();
    }
    let mut start = Vec::new();
    // A pipe can be read only once, so its name must decide.
    if path.is_file()
        && let Ok(file) = std::fs::File::open(path)
    {
        _ = file.take(64).read_to_end(&mut start);
    }
    !start.trim_ascii_start().starts_with(b"{") && path.extension().is_none_or(|it| it != "json")
}

impl Check {
    /// The runs, and the files that they are from.
    fn load(&self, path: &PathBuf) -> Result<(Merged, Vec<PathBuf>)> {
        if self.across_traces && is_trace(path) {
            let runs = run_trace(&path.to_string_lossy())?;
            return Ok((
                Merged { hosts: vec![HostInfo::detect()], runs, missing: None },
                vec![path.clone()],
            ));
        }
        let loaded = interrupt::abandonable(|| {
            let files = folder::result_files(std::slice::from_ref(path))?;
            Ok((folder::merge(&files)?, files))
        });
        loaded.map_err(|error| match path.is_file() && is_trace(path) {
            true => error.then("to compare two traces, add --across-traces"),
            false => error,
        })
    }

    pub fn run(self) -> Result<()> {
        let (baseline, baseline_files) = self.load(&self.baseline)?;
        let (result, result_files) = self.load(&self.result)?;
        if let Some(path) = &self.markdown {
            let taken: Vec<_> = [(&baseline_files, "the baseline"), (&result_files, "the result")]
                .into_iter()
                .flat_map(|(files, role)| files.iter().map(move |file| (file.as_path(), role)))
                .collect();
            check_output(path, self.force, &taken)?;
        }
        let tolerances = Tolerances {
            other: self.tolerance,
            latency: self.latency_tolerance.unwrap_or(3.0 * self.tolerance),
        };
        baseline.missing.iter().chain(&result.missing).for_each(output::warn);
        let findings = interrupt::abandonable(|| match self.across_traces {
            true => check_across_traces(&baseline.runs, &result.runs, &self.budget),
            false => check(&baseline.runs, &result.runs, tolerances),
        })?;
        if baseline.hosts != result.hosts
            && result.runs.iter().any(|run| run.basis.time == Basis::Measured)
        {
            output::warn(&Warning::new(
                "other-host",
                "the host or the build differs from the baseline's, which alone can move measured figures",
            ));
        }

        let failures = findings.moves.iter().filter(|it| it.fails).count();
        let closing = closing(&findings, failures, self.strict);
        if let Some(path) = &self.markdown {
            output::write_file(
                path,
                self.force,
                format!("{}**{closing}**\n", markdown(&findings)).as_bytes(),
            )?;
        }
        if self.markdown.as_deref() != Some(Path::new("-")) {
            let table = if findings.moves.is_empty() {
                String::new()
            } else {
                terminal::table(rows(&findings), 3) + "\n\n"
            };
            output::print(&(table + &closing))?;
        }
        let Merged { hosts, runs, .. } = result;
        Results { schema: SCHEMA, host: hosts[0].clone(), runs }.outcome()?;
        if failures > 0 && self.across_traces {
            let failed = findings.moves.iter().filter(|it| it.fails).map(|it| it.figure());
            Err(Error::failed(format!(
                "over budget: {}; if the change is meant, make it the new baseline, or raise --budget",
                Vec::from_iter(BTreeSet::from_iter(failed)).join(", ")
            )))
        } else if failures > 0 {
            Err(Error::failed(
                "the result does not match the baseline; if the change is meant, make it the new baseline",
            ))
        } else if self.strict && findings.undecided > 0 {
            Err(Error::failed(
                "the runs cannot rule out a regression; make both with a longer trace and more --repeat",
            ))
        } else {
            Ok(())
        }
    }
}

fn closing(findings: &Findings, failures: usize, is_strict: bool) -> String {
    let Findings { compared, moves, undecided, was_host_busy } = findings;
    let verdict = match (failures, undecided) {
        (0, 0) => "Passed",
        (0, _) if !is_strict => "Passed, but inconclusive",
        _ => "FAILED",
    };
    let counts = format!(
        "{verdict}: {compared} figures compared, {} moved, {failures} failed.",
        moves.len()
    );
    match undecided {
        0 => counts,
        _ if *was_host_busy => format!(
            "{counts} For {undecided} of them the runs are too noisy to tell, as the host was busy. \
             Stop other work and run again."
        ),
        _ => format!(
            "{counts} For {undecided} of them the runs are too short, too few or too noisy to tell. \
             Use a longer trace and --repeat 7."
        ),
    }
}

fn rows(findings: &Findings) -> impl Iterator<Item = Vec<String>> {
    [HEADER.map(String::from).into()]
        .into_iter()
        .chain(findings.moves.iter().map(|it| it.cells.to_vec()))
}

fn markdown(findings: &Findings) -> String {
    if findings.moves.is_empty() {
        return String::new();
    }
    let plain = |cell: &String| markdown_text(cell);
    let mut lines: Vec<_> = rows(findings)
        .map(|row| format!("| {} |\n", Vec::from_iter(row.iter().map(plain)).join(" | ")))
        .collect();
    lines.insert(1, "|---|---|---|--:|--:|--:|---|\n".into());
    lines.concat() + "\n"
}
