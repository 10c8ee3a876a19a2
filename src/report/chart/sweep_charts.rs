//! Curves over each setting that differs between cases, with the other settings held still.

use std::collections::BTreeSet;

use super::plot::{Axis, Chart, Curves, Line, Plot, Point};
use super::scale::is_wide;
use super::settings::{self, SettingAxis, Settings};
use crate::base::text::slug;
use crate::base::units::MIB;
use crate::report::{Case, Metric, prose};
use crate::scheme::Kind;

/// A figure's path, its name in a file, its axis, and how it is scaled for that.
type Figure = (&'static str, &'static str, &'static str, fn(f64) -> f64);

const FIGURES: [Figure; 9] = [
    ("throughput.ops_per_s", "ops", "throughput (operations/s)", |it| it),
    ("throughput.iops", "iops", "throughput (IOPS)", |it| it),
    ("latency_ns.service.all.mean", "mean", "mean latency (µs)", |ns| ns / 1e3),
    ("latency_ns.response.all.p999", "p999", "response at p99.9 (µs)", |ns| ns / 1e3),
    ("cache.hit_ratio", "misses", "miss ratio (%)", |hits| 100.0 * (1.0 - hits)),
    ("device.write_bytes", "writes", "device writes (MiB)", |bytes| bytes / MIB as f64),
    ("nand.page_programs", "programs", "NAND programs (pages)", |it| it),
    ("energy_j.total", "energy", "SSD energy (J)", |it| it),
    ("total_energy_j", "total-energy", "energy of SSD and memory (J)", |it| it),
];

/// For each setting, a titled set of charts for each combination of the others.
pub fn charts(cases: &[Case]) -> Vec<(String, Vec<Chart>)> {
    let [throughput, _, _, energy] = prose::headlines(cases).map(|(metric, _)| metric.path);
    let is_left_out = |path| ["throughput.ops_per_s", "total_energy_j"].contains(&path);
    let figures =
        FIGURES.iter().filter(|it| !is_left_out(it.0) || [throughput, energy].contains(&it.0));
    let (settings, mut sets) = (Settings::of(cases), Vec::new());
    for setting in settings.names() {
        for (held, members) in settings::groups(cases, Some(setting)) {
            if members.len() == 1 {
                continue;
            }
            let prefix = slug(&format!("{} by {setting}", settings::file_words(&held)));
            let held =
                Vec::from_iter(held.iter().map(|(key, value)| format!("{key} {value}"))).join(", ");
            let x = settings.axis(Some(setting), &members);
            let chart = |(path, name, label, scale): &Figure| {
                let (metric, figure) = (Metric::at(path), label.split(" (").next()?);
                let y = if label.ends_with("(µs)") {
                    Axis::of_time(figure)
                } else {
                    Axis::linear(*label)
                };
                let mut curves = curves(&x, y, &members, metric, scale)?;
                curves.y.is_log = is_wide(curves.points().map(|it| it.y));
                let basis = metric.source.label(members[0].first_run());
                let has_values = curves.heights().any(|it| it > 0.0);
                has_values.then(|| Chart {
                    name: format!("{prefix}-{name}"),
                    title: format!("{}{} by {setting}", figure[..1].to_uppercase(), &figure[1..]),
                    subtitle: if held.is_empty() {
                        basis.into()
                    } else {
                        format!("{held}; {basis}")
                    },
                    plot: Plot::Curves(curves),
                    is_on_page: !path.starts_with("throughput") || *path == throughput,
                })
            };
            let with = if held.is_empty() { String::new() } else { format!(", with {held}") };
            sets.push((format!("By {setting}{with}"), figures.clone().filter_map(chart).collect()));
        }
    }
    sets
}

/// A line for each scheme, through its median in each of `members`.
pub fn curves(
    x: &SettingAxis,
    y: Axis,
    members: &[&Case],
    metric: &Metric,
    scale: &dyn Fn(f64) -> f64,
) -> Option<Curves> {
    let point = |case: &Case, scheme: Kind| {
        let estimate = case.of(scheme)?.estimate(metric)?;
        let value = x.setting.map_or("", |setting| &case.labels[setting]);
        let (a, b) = (scale(estimate.low), scale(estimate.high));
        Some(Point {
            x: x.places[value],
            x_text: value.into(),
            x_bytes: x.setting.and_then(|it| case.size_bytes(it, case.first_run())),
            y: scale(estimate.median),
            interval: (a != b).then_some((a.min(b), a.max(b))),
        })
    };
    let line = |scheme: Kind| {
        let mut points = Vec::from_iter(members.iter().filter_map(|case| point(case, scheme)));
        points.sort_by(|a, b| a.x.total_cmp(&b.x));
        (!points.is_empty()).then(|| Line::of(scheme, points))
    };
    let schemes = members.iter().flat_map(|case| &case.series).map(|series| series.scheme);
    let lines = Vec::from_iter(BTreeSet::from_iter(schemes).into_iter().filter_map(line));
    (!lines.is_empty()).then(|| Curves { x: x.axis.clone(), y, lines, style: x.style })
}
