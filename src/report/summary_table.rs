//! The short table, with a row for each scheme. The terminal and the exports all show this one.

use super::cases::{Case, Series};
use super::metrics::Metric;
use super::prose;

/// A figure, and its ratio to the baseline's.
pub struct Column {
    pub metric: &'static Metric,
    pub cells: Vec<(String, Option<String>)>,
}

impl Column {
    pub fn of(metric: &'static Metric, cases: &[Case]) -> Self {
        let cell = |case: &Case, series: &Series| {
            let figure = series.estimate(metric).map_or("-".into(), |it| metric.format(it.median));
            (figure, prose::ratio(case, series, metric))
        };
        let cells =
            cases.iter().flat_map(|case| case.series.iter().map(move |series| cell(case, series)));
        Self { metric, cells: cells.collect() }
    }

    fn is_empty(&self) -> bool {
        self.cells.iter().all(|cell| cell.0 == "-")
    }
}

pub fn headline_columns(cases: &[Case]) -> Vec<Column> {
    let headlines = prose::headlines(cases).into_iter().map(|(metric, _)| metric);
    // The last headline is the model's energy, and a meter's stands beside it.
    let metrics =
        headlines.chain(["power_log.energy_j", "nand.wear.lifetime_runs"].map(Metric::at));
    metrics.map(|metric| Column::of(metric, cases)).filter(|column| !column.is_empty()).collect()
}

/// Reads, writes and syncs apart.
pub fn latency_columns(cases: &[Case]) -> Vec<Column> {
    let paths = ["read", "write", "flush"]
        .into_iter()
        .flat_map(|kind| ["p50", "p999"].map(|it| format!("latency_ns.response.{kind}.{it}")));
    paths
        .map(|path| Column::of(Metric::at(&path), cases))
        .filter(|column| !column.is_empty())
        .collect()
}

/// When each persistent part filled, and the speed on each side of that. Then the cache's own drive.
pub fn persistent_columns(cases: &[Case]) -> Vec<Column> {
    let [before, after] = match cases[0].counts_operations {
        true => ["cliff.ops_per_s_before", "cliff.ops_per_s_after"],
        false => ["cliff.iops_before", "cliff.iops_after"],
    };
    let paths = [
        "cliff.filled_s",
        before,
        after,
        "cache_drive.device.write_bytes",
        "cache_drive.nand.wear.lifetime_runs",
    ];
    let columns = paths.map(|path| Column::of(Metric::at(path), cases));
    columns.into_iter().filter(|column| !column.is_empty()).collect()
}

/// Those of the three tables that have a column.
pub fn all_tables(cases: &[Case]) -> Vec<Vec<Column>> {
    let tables = [headline_columns(cases), latency_columns(cases), persistent_columns(cases)];
    tables.into_iter().filter(|columns| !columns.is_empty()).collect()
}
