//! The charts of one case, with a line or a bar for each scheme.

use super::plot::{Axis, Bar, Chart, Part, Plot};
use super::run_curves::RunCurve::{self, Cdf, DataRate, Frozen, Percentiles, Power, Throughput};
use crate::base::units::MIB;
use crate::report::Source::{self, Clock, Counter, Model};
use crate::report::{Case, Metric};
use crate::result::Run;
use crate::spec::Pace;

pub fn charts(case: &Case, prefix: &str) -> Vec<Chart> {
    let runs: Vec<_> = case.series.iter().map(|series| series.typical()).collect();
    let curves = |curve: RunCurve| curve.of(case).map(Plot::Curves);
    let if_paced = |curve| if runs[0].config.pace == Pace::Trace { curves(curve) } else { None };
    #[rustfmt::skip]
    let plots = [
        ("latency", "Service time by percentile", Clock, curves(Percentiles { of_response: false })),
        ("latency-cdf", "CDF of service time", Clock, curves(Cdf { of_response: false })),
        ("response", "Response time by percentile", Clock, if_paced(Percentiles { of_response: true })),
        ("response-cdf", "CDF of response time", Clock, if_paced(Cdf { of_response: true })),
        ("rate", "Throughput over time", Clock, curves(Throughput)),
        ("throughput", "Data moved over time", Clock, curves(DataRate)),
        ("power", "SSD power over time", Model, curves(Power)),
        ("frozen", "Frozen share over time", Counter, curves(Frozen)),
        ("energy", "SSD energy by component", Model, energy_by_component(&runs)),
        ("packages", "Flash energy by package", Model, energy_by_package(&runs)),
        ("bytes", "Where the written bytes went", Counter, written_bytes(&runs)),
    ];
    let chart = |(name, title, source, plot): (&str, &str, Source, Option<Plot>)| {
        Some(Chart {
            name: format!("{prefix}{name}"),
            title: title.into(),
            subtitle: format!("{}; {}", case.title(), source.label(runs[0])),
            plot: plot?,
            is_on_page: name != "throughput",
        })
    };
    plots.into_iter().filter_map(chart).collect()
}

/// Neighbours differ in lightness, so that they can be told apart in grey.
fn parts(names: [&'static str; 4]) -> Vec<Part> {
    let colours = ["#222255", "#88ccee", "#aa4466", "#f4eec8"];
    names.into_iter().zip(colours).map(|(name, colour)| Part { name, colour }).collect()
}

fn bars(label: &str, parts: Vec<Part>, rows: Vec<(String, Vec<f64>)>) -> Option<Plot> {
    (!rows.is_empty() && !parts.is_empty()).then(|| Plot::Bars {
        axis: Axis::linear(label),
        parts,
        rows,
    })
}

fn energy_by_component(runs: &[&Run]) -> Option<Plot> {
    let row = |run: &&Run| {
        run.energy_j.0.map(|it| (run.scheme.name(), vec![it.flash, it.cpu, it.dram, it.bus]))
    };
    bars(
        "energy (J)",
        parts(["flash", "cpu (controller)", "dram", "bus"]),
        runs.iter().filter_map(row).collect(),
    )
}

/// The bar is the median package, and the line runs from the least to the most.
fn energy_by_package(runs: &[&Run]) -> Option<Plot> {
    let bar = |run: &&Run| {
        let mut joules = Vec::from_iter(run.packages.iter().map(|package| package.energy_j));
        joules.sort_by(f64::total_cmp);
        let (value, interval) =
            (*joules.get(joules.len() / 2)?, Some((joules[0], joules[joules.len() - 1])));
        Some(Bar {
            group: None,
            scheme: run.scheme,
            value,
            interval,
            text: Metric::at("energy_j.total").format(value),
        })
    };
    let bars = Vec::from_iter(runs.iter().filter_map(bar));
    (!bars.is_empty()).then(|| Plot::Estimates {
        axis: Axis::linear("joules: median package, least to most"),
        bars,
    })
}

fn written_bytes(runs: &[&Run]) -> Option<Plot> {
    let row = |name: String, bytes: [u64; 4]| {
        (name, Vec::from_iter(bytes.map(|it| it as f64 / MIB as f64)))
    };
    let mut rows = vec![row("the trace".into(), [runs[0].requests.write_bytes, 0, 0, 0])];
    for run in runs.iter().filter(|run| !run.unavailable.contains(&"/device/write_bytes")) {
        let (name, journal_bytes) = (run.scheme.name(), run.device.journal_bytes);
        rows.push(row(
            format!("{name}: device"),
            [0, journal_bytes, run.device.write_bytes.saturating_sub(journal_bytes), 0],
        ));
        let programmed =
            run.nand.0.as_ref().map(|nand| nand.page_programs.saturating_mul(nand.page_bytes));
        rows.extend(programmed.map(|bytes| row(format!("{name}: NAND"), [0, 0, 0, bytes])));
    }
    bars("written (MiB)", parts(["host", "journal", "home", "NAND (modelled)"]), rows)
        .filter(|_| runs[0].requests.write_bytes > 0)
}
