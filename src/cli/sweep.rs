//! `sweep`: a grid of runs.

use std::path::PathBuf;

use crate::base::error::{Error, Result};
use crate::base::{interrupt, output, parallel};
use crate::experiment::sweep::{self, Shard};
use crate::experiment::{Grid, Overrides, folder};
use crate::report::{self, csv, html, json, terminal};
use crate::result::{Results, SCHEMA};

/// Made from the saved runs, so a resumed sweep may replace them.
const SUMMARIES: [&str; 3] = ["result.json", "summary.csv", "report.html"];

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Any flag of replay can be a key in an experiment file. Every combination of the listed values is run:
  traces = [\"gen:varmail\", \"gen:fileserver\"]
  schemes = [\"journal\", \"ubj\"]
  cache-size = [\"25%\", \"50%\", \"100%\"]
  target = \"sim\"

Examples:
  ubjbench sweep cache.toml --out cache
  parallel ubjbench sweep cache.toml --shard {}/4 --out shard{} ::: 1 2 3 4"
)]
pub struct Sweep {
    /// The experiment file, in TOML
    experiment: PathBuf,

    /// The folder where each run is saved. Give the same folder again to resume
    #[arg(long, short, value_name = "DIR")]
    out: PathBuf,

    /// Do only part i of n, counting from 1; `report` merges the folders
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,

    /// How many simulated runs go at one time [default: one for each core]
    #[arg(long, short, value_name = "N")]
    jobs: Option<std::num::NonZeroUsize>,

    /// Use the values in the file's [full] table
    #[arg(long)]
    full: bool,

    /// Repeat each run with this many seeds of its generator, whatever the file says of repeats
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    seeds: Option<u32>,

    /// The target for the runs that are not on `sim` or `null`, whatever the file says
    #[arg(long, value_name = "PATH")]
    target: Option<String>,

    /// The pool (persistent memory) for the runs that are not on `sim` or `null`
    #[arg(long, value_name = "PATH")]
    pmem: Option<String>,

    /// The second drive of writecache-ssd, for the runs that are not on `sim` or `null`
    #[arg(long, value_name = "PATH")]
    cache_target: Option<String>,

    /// Allow the runs to destroy the data on a block device, or in a file that ubjbench did not
    /// make. It covers a pool or a second drive only if --pmem or --cache-target names it here
    #[arg(long)]
    overwrite_target: bool,
}

impl Sweep {
    pub fn run(self) -> Result<()> {
        let keeps_foreign_pool = self.pmem.is_none();
        let keeps_foreign_cache_target = self.cache_target.is_none();
        let given =
            [("target", self.target), ("pmem", self.pmem), ("cache-target", self.cache_target)];
        let real_target =
            given.into_iter().filter_map(|(flag, value)| Some((flag, value?))).collect();
        let overrides = Overrides { is_full_size: self.full, real_target };
        let mut grid = interrupt::abandonable(|| Grid::load(&self.experiment, &overrides))?;
        for point in &mut grid.points {
            (point.options.overwrite_target, point.options.keeps_foreign_pool) =
                (self.overwrite_target, keeps_foreign_pool);
            point.options.keeps_foreign_cache_target = keeps_foreign_cache_target;
            if let Some(seeds) = self.seeds {
                (point.options.seeds, point.options.repeat) = (seeds, 1);
            }
        }
        let is_resumed = !folder::json_files(&self.out.join(folder::RUNS)).is_empty();
        if let Some(path) = SUMMARIES
            .iter()
            .map(|name| self.out.join(name))
            .find(|path| !is_resumed && path.exists())
        {
            return Err(Error::input(format!(
                "{}: exists and is not a sweep's; choose a new --out",
                path.display()
            )));
        }
        let threads = self.jobs.map_or_else(parallel::cores, usize::from);
        let mut files =
            sweep::Sweep { grid: &grid, folder: &self.out, shard: self.shard, threads }.run()?;
        if self.shard.is_some() {
            return output::print(
                "This shard is done. `ubjbench report` merges the shards' folders.",
            );
        }

        files.sort_by_cached_key(|file| folder::grid_order(file));
        let summarise = || {
            let folder::Merged { hosts, runs, .. } = folder::merge(&files)?;
            let results = Results { schema: SCHEMA, host: hosts[0].clone(), runs };
            let cases = report::cases(&results.runs);
            let texts = [json::text(&results), csv::summary(&cases), html::page(&cases, &hosts)];
            Ok((texts, terminal::warnings(results.runs.iter()), terminal::summary(&cases, false)))
        };
        let (texts, warnings, overview) = interrupt::abandonable(summarise)?;
        for (name, text) in SUMMARIES.iter().zip(texts) {
            output::write_file(&self.out.join(name), true, text.as_bytes())?;
        }
        warnings.iter().for_each(output::warn);
        output::print(&format!(
            "{overview}\nThe report is {}.",
            self.out.join("report.html").display()
        ))
    }
}
