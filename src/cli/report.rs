//! `report`: results as a page, a figure or a table.

use std::path::PathBuf;

use super::figure_flags::FigureFlags;
use super::output_check::check_output;
use super::table_flags::TableFlags;
use crate::base::error::Result;
use crate::base::{interrupt, output};
use crate::experiment::folder;
use crate::report::{Case, Selector, chart, csv, html, select, terminal};
use crate::result::HostInfo;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  ubjbench report result.json -o report.html
  ubjbench report shard1 shard2 -o report.html --csv summary.csv
  ubjbench report cache --figure cache.pdf --width page --metrics throughput,writes --latex cache.tex
  ubjbench report cache --figure tail.svg --metrics cdf,percentiles --only cache-size=50%")]
pub struct Report {
    /// Files from --json, or folders from --out or sweep
    #[arg(required = true, value_name = "RESULT")]
    results: Vec<PathBuf>,

    /// The page to write [default: only print the table]
    #[arg(long, short, value_name = "FILE.html")]
    out: Option<PathBuf>,

    /// Also write a CSV row for each run
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,

    /// Also write each chart of the page there as SVG, with its data as CSV
    #[arg(long, value_name = "DIR")]
    charts: Option<PathBuf>,

    /// Keep only the runs with this value of a setting or this scheme, as in memory=optane or
    /// scheme=ubj. It may be repeated, also for more values of one setting
    #[arg(long, value_name = "KEY=VALUE")]
    only: Vec<Selector>,

    /// Replace output files that exist
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    figure: FigureFlags,

    #[command(flatten)]
    table: TableFlags,
}

impl Report {
    pub fn run(self) -> Result<()> {
        let inputs = interrupt::abandonable(|| folder::result_files(&self.results))?;
        let mut merged = interrupt::abandonable(|| folder::merge(&inputs))?;
        merged.runs = interrupt::abandonable(|| select(merged.runs, &self.only))?;
        self.table.baseline(&Vec::from_iter(merged.runs.iter().map(|run| run.scheme)))?;
        let cases = interrupt::abandonable(|| Ok(self.table.cases(&merged.runs)))?;
        let outputs = interrupt::abandonable(|| self.outputs(&cases, &merged.hosts))?;
        self.charts.iter().try_for_each(|folder| output::make_folder(folder))?;
        let named_count = self
            .out
            .iter()
            .chain(&self.csv)
            .chain(self.table.paths())
            .chain(&self.figure.figure)
            .count();
        let mut taken: Vec<_> = inputs.iter().map(|path| (path.as_path(), "a result")).collect();
        for (index, (path, _)) in outputs.iter().enumerate() {
            interrupt::check()?;
            check_output(path, self.force, &taken)?;
            // The charts are many, and their names differ.
            taken.extend((index < named_count).then_some((path.as_path(), "another output")));
        }
        for (path, bytes) in &outputs {
            interrupt::check()?;
            output::write_file(path, self.force, bytes)?;
        }
        terminal::warnings(merged.runs.iter()).iter().for_each(output::warn);
        if outputs.iter().any(|(path, _)| path.as_os_str() == "-") {
            Ok(())
        } else {
            self.table.print(&cases)
        }
    }

    /// Each file's name and contents, with the charts last.
    fn outputs(&self, cases: &[Case], hosts: &[HostInfo]) -> Result<Vec<(PathBuf, Vec<u8>)>> {
        let mut outputs = Vec::from_iter(self.figure.output(cases)?);
        let mut texts = Vec::new();
        texts.extend(self.out.clone().map(|path| (path, html::page(cases, hosts))));
        texts.extend(self.csv.clone().map(|path| (path, csv::summary(cases))));
        texts.extend(self.table.exports(cases));
        if let Some(folder) = &self.charts {
            for (name, svg, csv) in chart::files(cases) {
                texts.extend([
                    (folder.join(format!("{name}.svg")), svg),
                    (folder.join(format!("{name}.csv")), csv),
                ]);
            }
        }
        outputs.extend(texts.into_iter().map(|(path, text)| (path, text.into_bytes())));
        Ok(outputs)
    }
}
