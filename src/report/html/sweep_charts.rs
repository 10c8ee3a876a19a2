//! Curves over each variable that differs between cases, with the other variables held still.

use std::collections::{BTreeMap, BTreeSet};

use super::chart::{Axis, Chart, Line, Plot, Point, Style};
use crate::base::text::slug;
use crate::base::units::{MIB, parse_duration_ns, parse_share, parse_size};
use crate::report::{Case, Metric};
use crate::scheme::Kind;

/// A figure's path, its name in a file, its axis, and how it is scaled for that.
type Figure = (&'static str, &'static str, &'static str, fn(f64) -> f64);

const FIGURES: [Figure; 8] = [
    ("throughput.iops", "iops", "throughput (IOPS)", |it| it),
    ("latency_ns.service.all.mean", "mean", "mean latency (µs)", |ns| ns / 1e3),
    ("latency_ns.response.all.p999", "p999", "response at p99.9 (µs)", |ns| ns / 1e3),
    ("cache.hit_ratio", "misses", "miss ratio (%)", |hits| 100.0 * (1.0 - hits)),
    ("device.write_bytes", "writes", "device writes (MiB)", |bytes| bytes / MIB as f64),
    ("nand.page_programs", "programs", "NAND programs (pages)", |it| it),
    ("energy_j.total", "energy", "SSD energy (J)", |it| it),
    ("total_energy_j", "total-energy", "energy of SSD and memory (J)", |it| it),
];

/// For each variable, a set of charts for each combination of the others.
pub fn charts(cases: &[Case]) -> Vec<(String, Vec<Chart>)> {
    let variables: BTreeSet<_> = cases.iter().flat_map(|case| case.labels.keys()).collect();
    let (leading_energy, _) = crate::report::prose::energy(cases.iter().flat_map(Case::runs));
    let mut sets = Vec::new();
    for variable in variables {
        let mut groups: Vec<(BTreeMap<String, String>, Vec<&Case>)> = Vec::new();
        for case in cases.iter().filter(|case| case.labels.contains_key(variable)) {
            let mut held = case.labels.clone();
            held.remove(variable);
            match groups.iter_mut().find(|(other, _)| *other == held) {
                Some((_, members)) => members.push(case),
                None => groups.push((held, vec![case])),
            }
        }
        for (held, members) in groups.into_iter().filter(|(_, members)| members.len() > 1) {
            let prefix = slug(&format!("{} by {variable}", super::file_words(&held)));
            let held =
                Vec::from_iter(held.iter().map(|(key, value)| format!("{key} {value}"))).join(", ");
            let charts = FIGURES
                .iter()
                .filter(|figure| figure.0 != "total_energy_j" || figure.0 == leading_energy)
                .filter_map(|figure| chart(variable, &prefix, &held, &members, figure));
            sets.push((
                if held.is_empty() {
                    format!("By {variable}")
                } else {
                    format!("By {variable}, with {held}")
                },
                charts.collect(),
            ));
        }
    }
    sets
}

/// Places for the values, if they are all quantities of one kind.
fn quantities(variable: &str, values: &[&String]) -> Option<Vec<f64>> {
    let duration: fn(&str) -> Option<f64> = |text| parse_duration_ns(text).ok().map(|ns| ns as f64);
    let size: fn(&str) -> Option<f64> = |text| parse_size(text).ok().map(|bytes| bytes as f64);
    // `5m` is minutes or mebibytes.
    let [first, second] =
        if variable.contains("size") { [size, duration] } else { [duration, size] };
    let parsers = [
        |text: &str| text.parse().ok().filter(|it: &f64| it.is_finite()),
        |text: &str| parse_share(text).ok(),
        first,
        second,
    ];
    parsers.iter().find_map(|parse| values.iter().map(|value| parse(value)).collect())
}

fn chart(
    variable: &str,
    prefix: &str,
    held: &str,
    members: &[&Case],
    (path, name, label, scale): &Figure,
) -> Option<Chart> {
    let (metric, values) =
        (Metric::at(path), Vec::from_iter(members.iter().map(|case| &case.labels[variable])));
    let places = quantities(variable, &values);
    let style = if places.is_some() { Style::MarkedCurve } else { Style::Marks };
    let mut placed: Vec<_> = places
        .unwrap_or_else(|| (0..values.len()).map(|it| it as f64).collect())
        .into_iter()
        .zip(members)
        .collect();
    placed.sort_by(|a, b| a.0.total_cmp(&b.0));
    let ticks: Vec<_> =
        placed.iter().map(|(x, case)| (*x, case.labels[variable].clone())).collect();

    let schemes: BTreeSet<_> =
        members.iter().flat_map(|case| &case.series).map(|series| series.scheme).collect();
    let line = |scheme: Kind| {
        let point = |(x, case): &(f64, &&Case)| {
            let estimate = case.of(scheme)?.estimate(metric)?;
            let (a, b) = (scale(estimate.low), scale(estimate.high));
            let interval = (a != b).then_some((a.min(b), a.max(b)));
            Some(Point {
                x: *x,
                x_text: case.labels[variable].clone(),
                y: scale(estimate.median),
                interval,
            })
        };
        Line { name: scheme.name(), scheme, points: placed.iter().filter_map(point).collect() }
    };
    let lines: Vec<_> =
        schemes.into_iter().map(line).filter(|line| !line.points.is_empty()).collect();
    let heights = || lines.iter().flat_map(|line| &line.points).map(|point| point.y);
    let (lowest, highest) =
        (heights().reduce(f64::min)?, heights().reduce(f64::max).filter(|it| *it > 0.0)?);
    let is_wide = |low: f64, high: f64| low > 0.0 && high > 30.0 * low;
    let x = Axis {
        label: variable.into(),
        is_time: false,
        is_log: is_wide(ticks[0].0, ticks[ticks.len() - 1].0),
        ticks,
    };
    let y = Axis {
        is_log: is_wide(lowest, highest),
        is_time: label.ends_with("(µs)"),
        ..Axis::linear(*label)
    };
    let (figure, basis) =
        (label.split(" (").next().unwrap_or(label), metric.source.label(members[0].first_run()));
    Some(Chart {
        name: format!("{prefix}-{name}"),
        title: format!("{}{} by {variable}", figure[..1].to_uppercase(), &figure[1..]),
        subtitle: if held.is_empty() { basis.into() } else { format!("{held}; {basis}") },
        plot: Plot::Lines { x, y, lines, style },
    })
}
