//! The four bar charts that answer the question: throughput, tail latency, writes and energy.

use super::plot::{Axis, Bar, Chart, Plot};
use crate::base::units::{MIB, format_number};
use crate::report::metrics::Unit;
use crate::report::{Case, Metric, Series, prose};

/// Those of `prose::headlines`, in a file's name and in `--metrics`.
pub const NAMES: [&str; 4] = ["throughput", "p999", "writes", "energy"];

/// Several cases share a chart as ratios to their baselines, since their figures may be far apart.
pub fn charts(cases: &[Case], prefix: &str) -> Vec<Chart> {
    let baseline = cases[0].baseline().map(|it| it.scheme).filter(|_| cases.len() > 1);
    let chart = |((metric, title), name): ((&Metric, &str), &str)| {
        let (label, unit) = match (baseline, metric.unit) {
            (Some(scheme), _) => (format!("ratio to {}", scheme.name()), 1.0),
            (_, Unit::Nanoseconds) => ("latency (µs)".into(), 1e3),
            (_, Unit::Bytes) => ("MiB".into(), MIB as f64),
            (_, Unit::Joules) => ("joules".into(), 1.0),
            _ => (metric.label.into(), 1.0),
        };
        let bar = |case: &Case, series: &Series| {
            let estimate = series.estimate(metric)?;
            let divisor = match baseline {
                Some(scheme) => {
                    Some(case.of(scheme)?.estimate(metric)?.median).filter(|it| *it > 0.0)?
                }
                None => unit,
            };
            Some(Bar {
                group: (cases.len() > 1).then(|| case.title()),
                scheme: series.scheme,
                value: estimate.median / divisor,
                interval: (estimate.low < estimate.high)
                    .then_some((estimate.low / divisor, estimate.high / divisor)),
                text: if baseline.is_some() {
                    format_number(estimate.median / divisor) + "×"
                } else {
                    metric.format(estimate.median)
                },
            })
        };
        let bars = Vec::from_iter(
            cases
                .iter()
                .flat_map(|case| case.series.iter().filter_map(move |series| bar(case, series))),
        );
        let about = if let [case] = cases { format!("{}; ", case.title()) } else { String::new() };
        let lines =
            if bars.iter().any(|bar| bar.interval.is_some()) { ", with intervals" } else { "" };
        let axis = label.strip_suffix(" (µs)").map_or(Axis::linear(&label), Axis::of_time);
        (!bars.is_empty()).then(|| Chart {
            name: format!("{prefix}bars-{name}"),
            title: if title.starts_with('p') {
                title.into()
            } else {
                title[..1].to_uppercase() + &title[1..]
            },
            subtitle: format!("{about}{}{lines}", metric.source.label(cases[0].first_run())),
            plot: Plot::Estimates { axis, bars },
            is_on_page: true,
        })
    };
    prose::headlines(cases).into_iter().zip(NAMES).filter_map(chart).collect()
}
