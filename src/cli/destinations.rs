//! Where the results of `replay` and `compare` go, checked before the run and written after it.

use std::path::{Path, PathBuf};

use super::output_check::check_output;
use super::table_flags::TableFlags;
use crate::base::error::{Error, Result};
use crate::base::output;
use crate::bench::Plan;
use crate::measure::RequestFile;
use crate::report::{Case, csv, hdr, html, json};
use crate::result::Results;
use crate::scheme::Kind;

/// By the part of a file's name that follows the scheme's.
const LATENCIES: [(&str, hdr::Pick); 3] =
    [("", |it| &it.service), (".response", |it| &it.response), (".device", |it| &it.device)];

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct Destinations {
    /// Write the result as JSON. With -, print only that on standard output
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Write result.json, summary.csv, timeline.csv, report.html and HDR histograms there
    #[arg(long, short, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Write a CSV row for every request
    #[arg(long, value_name = "FILE")]
    requests: Option<PathBuf>,

    /// Replace output files that exist
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    table: TableFlags,
}

/// The names of a scheme's files in `--out`, in the order of their contents.
fn histogram_names(scheme: Kind) -> impl Iterator<Item = String> {
    LATENCIES.iter().flat_map(move |(part, _)| {
        ["hlog", "hgrm"].map(|format| format!("{}{part}.{format}", scheme.name()))
    })
}

const RESULT_NAME: &str = "result.json";
const SHARED_NAMES: [&str; 3] = ["summary.csv", "timeline.csv", "report.html"];

impl Destinations {
    pub fn check(&self, plan: &Plan) -> Result<()> {
        self.table.baseline(&plan.spec.schemes)?;
        let mut paths: Vec<_> =
            self.json.iter().chain(&self.requests).chain(self.table.paths()).cloned().collect();
        if paths.iter().filter(|path| *path == Path::new("-")).count() > 1 {
            return Err(Error::input(
                "only one output can go to standard output; name a file for the other",
            ));
        }
        if let Some(folder) = &self.out {
            output::make_folder(folder)?;
            let names = SHARED_NAMES
                .map(String::from)
                .into_iter()
                .chain(plan.spec.schemes.iter().flat_map(|it| histogram_names(*it)));
            paths.push(folder.join(RESULT_NAME));
            paths.extend(names.map(|name| folder.join(name)));
        }
        if self.requests.is_some() && plan.spec.jobs() > 1 {
            return Err(Error::input("--requests logs one thread; leave out --jobs"));
        }
        if self.requests.as_deref() == Some(Path::new("-")) {
            return Err(Error::input(
                "--requests needs a file, as standard output takes the result",
            ));
        }
        let mut taken = plan.files();
        for path in &paths {
            check_output(path, self.force, &taken)?;
            taken.push((path, "another output"));
        }
        Ok(())
    }

    pub fn request_file(&self) -> Result<Option<RequestFile>> {
        self.requests.as_ref().map(|path| RequestFile::create(path, self.force)).transpose()
    }

    /// Tries every destination even if one fails, so that the run is not lost.
    pub fn write(&self, results: &Results) -> Result<()> {
        let cases = self.table.cases(&results.runs);
        let mut written = Vec::new();
        // The JSON goes first, as everything else can be made from it.
        let in_folder = self.out.as_ref().map(|folder| folder.join(RESULT_NAME));
        let text = json::text(results);
        for path in self.json.iter().chain(&in_folder) {
            // One rescued copy is enough.
            let write = if written.is_empty() { output::write_result } else { output::write_file };
            written.push(write(path, self.force, text.as_bytes()));
        }
        if let Some(folder) = &self.out {
            for (name, bytes) in folder_contents(results, &cases) {
                written.push(output::write_file(&folder.join(name), self.force, &bytes));
            }
        }
        written.extend(
            self.table
                .exports(&cases)
                .iter()
                .map(|(path, text)| output::write_file(path, self.force, text.as_bytes())),
        );
        if self.json.as_deref() != Some(Path::new("-")) {
            written.push(self.table.print(&cases));
        }
        written.into_iter().collect()
    }
}

fn folder_contents(results: &Results, cases: &[Case]) -> impl Iterator<Item = (String, Vec<u8>)> {
    let shared = [
        csv::summary(cases),
        csv::timeline(cases),
        html::page(cases, std::slice::from_ref(&results.host)),
    ];
    let histograms = cases.iter().flat_map(|case| &case.series).flat_map(|series| {
        let runs: Vec<_> = series.runs.iter().filter_map(|run| run.histograms.as_ref()).collect();
        let contents = LATENCIES
            .map(|(_, pick)| [hdr::log(&runs, pick), hdr::percentiles(&runs, pick).into_bytes()]);
        histogram_names(series.scheme).zip(contents.into_iter().flatten())
    });
    SHARED_NAMES.map(String::from).into_iter().zip(shared.map(String::into_bytes)).chain(histograms)
}
