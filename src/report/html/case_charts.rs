//! The charts of one case, with a line or a bar for each scheme.

use super::chart::{Axis, Bar, Chart, Line, Plot, Point, Style};
use crate::base::units::MIB;
use crate::report::Metric;
use crate::report::{Case, Source};
use crate::result::{Run, Timeline};
use crate::spec::Pace;

pub fn charts(case: &Case, prefix: &str) -> Vec<Chart> {
    let runs: Vec<_> = case.series.iter().map(|series| series.typical()).collect();
    let is_paced = runs[0].config.pace == Pace::Trace;
    let plots = [
        (
            "latency",
            "Service time by percentile",
            Source::Clock,
            latency(&runs, |run| &run.latency_curve.service_ns),
        ),
        (
            "response",
            "Response time by percentile",
            Source::Clock,
            latency(&runs, |run| &run.latency_curve.response_ns).filter(|_| is_paced),
        ),
        (
            "throughput",
            "Throughput over time",
            Source::Clock,
            over_time(&runs, "MiB/s", 1.0, |it| &it.mib_per_s),
        ),
        (
            "power",
            "SSD power over time",
            Source::Model,
            over_time(&runs, "power (W)", 1.0, |it| &it.power_w),
        ),
        (
            "frozen",
            "Frozen share over time",
            Source::Counter,
            over_time(&runs, "frozen (% of the cache)", 100.0, |it| &it.frozen_share),
        ),
        ("energy", "SSD energy by component", Source::Model, energy_by_component(&runs)),
        ("packages", "Flash energy by package", Source::Model, energy_by_package(&runs)),
        ("bytes", "Where the written bytes went", Source::Counter, written_bytes(&runs)),
    ];
    let chart = |(name, title, source, plot): (&str, &str, Source, Option<Plot>)| {
        let subtitle = format!("{}; {}", case.title(), source.label(runs[0]));
        Some(Chart { name: format!("{prefix}{name}"), title: title.into(), subtitle, plot: plot? })
    };
    plots.into_iter().filter_map(chart).collect()
}

fn lines(runs: &[&Run], points: impl Fn(&Run) -> Vec<Point>) -> Option<Vec<Line>> {
    let lines = runs.iter().map(|run| Line {
        name: run.scheme.name(),
        scheme: run.scheme,
        points: points(run),
    });
    Some(Vec::from_iter(lines.filter(|line| !line.points.is_empty())))
        .filter(|lines| !lines.is_empty())
}

/// Each further nine gets the same width.
fn latency(runs: &[&Run], values_ns: fn(&Run) -> &Vec<u64>) -> Option<Plot> {
    let point = |(percentile, ns): (&f64, &u64)| Point {
        x: 100.0 / (100.0 - percentile),
        x_text: percentile.to_string(),
        y: *ns as f64 / 1e3,
        interval: None,
    };
    let lines = lines(runs, |run| {
        run.latency_curve.percentile.iter().zip(values_ns(run)).map(point).collect()
    })?;
    let rarest =
        lines.iter().flat_map(|line| &line.points).map(|point| point.x).fold(10.0, f64::max);
    let tick = |nines: i32| {
        (
            10f64.powi(nines),
            format!("{:.*}", (nines - 2).max(0) as usize, 100.0 - 100.0 / 10f64.powi(nines)),
        )
    };
    let x = Axis {
        ticks: (0..=(rarest.log10() - 1e-6).ceil().min(12.0) as i32).map(tick).collect(),
        ..Axis::log("percentile (%)")
    };
    Some(Plot::Lines {
        x,
        y: Axis { is_time: true, ..Axis::log("latency (µs)") },
        lines,
        style: Style::Curve,
    })
}

fn over_time(
    runs: &[&Run],
    label: &str,
    scale: f64,
    values: fn(&Timeline) -> &Vec<f64>,
) -> Option<Plot> {
    let point = |(end_s, value): (&f64, &f64)| Point {
        x: *end_s,
        x_text: end_s.to_string(),
        y: value * scale,
        interval: None,
    };
    let lines = lines(runs, |run| {
        run.timeline.end_s.iter().zip(values(&run.timeline)).map(point).collect()
    })?;
    Some(Plot::Lines {
        x: Axis::linear("time (s)"),
        y: Axis::linear(label),
        lines,
        style: Style::Panels,
    })
}

/// Neighbours differ in lightness, so that they can be told apart in grey.
fn parts(names: [&str; 4]) -> Vec<(String, String)> {
    names
        .into_iter()
        .zip(["#222255", "#88ccee", "#aa4466", "#f4eec8"])
        .map(|(name, fill)| (name.into(), fill.into()))
        .collect()
}

fn bars(label: &str, parts: Vec<(String, String)>, rows: Vec<(String, Vec<f64>)>) -> Option<Plot> {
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
