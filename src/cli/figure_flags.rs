//! The flags of `report --figure`.

use std::path::PathBuf;

use crate::base::error::{Error, Result};
use crate::base::output;
use crate::report::Case;
use crate::report::chart::{Figure, Width};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Figure")]
pub struct FigureFlags {
    /// Write one figure for a paper, with a panel for each metric and setting. The name ends in
    /// .pdf or .svg
    #[arg(long, value_name = "FILE")]
    pub figure: Option<PathBuf>,

    /// The width at which the figure will be printed
    #[arg(long, value_enum, ignore_case = true, default_value = "column", requires = "figure")]
    width: Width,

    /// What the panels show, with commas between the names [default: throughput,p999,writes,energy].
    /// More names: mean, p50, p99, misses, reads, flushes, programs, life, and the figures of the
    /// CSV, such as cache.stalls.
    /// These have a panel for each case: cdf, percentiles, throughput-over-time, power-over-time,
    /// frozen-over-time
    #[arg(long, alias = "metric", value_name = "LIST", value_delimiter = ',', requires = "figure")]
    metrics: Vec<String>,

    /// The setting on the horizontal axis [default: the quantity with the most values, or else the
    /// trace]
    #[arg(long, value_name = "SETTING", requires = "figure")]
    by: Option<String>,
}

impl FigureFlags {
    /// The file's name and contents.
    pub fn output(&self, cases: &[Case]) -> Result<Option<(PathBuf, Vec<u8>)>> {
        let Some(path) = &self.figure else { return Ok(None) };
        let figure = Figure::new(cases, &self.metrics, self.by.as_deref(), self.width)?;
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let bytes = match extension.to_str() {
            Some("pdf") => figure.pdf(),
            Some("svg") => Ok(figure.svg().into_bytes()),
            _ => Err(Error::input("its name does not give a format; end it in .pdf or .svg")),
        };
        let bytes = bytes.map_err(|error| error.at(format!("--figure {}", path.display())))?;
        figure.warnings().iter().for_each(output::warn);
        Ok(Some((path.clone(), bytes)))
    }
}
