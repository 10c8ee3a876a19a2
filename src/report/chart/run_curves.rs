//! Curves within one run: its latencies, and its course over time. Of several repeats, the one of
//! median length is shown.

use super::plot::{Axis, Curves, Line, Point, Style};
use crate::report::Case;
use crate::result::Run;
use crate::result::latency::Curve;

#[derive(Clone, Copy)]
pub enum RunCurve {
    /// The share of the requests that took at most each time.
    Cdf {
        of_response: bool,
    },
    /// The same data, with the tail stretched.
    Percentiles {
        of_response: bool,
    },
    Throughput,
    DataRate,
    Power,
    Frozen,
}

impl RunCurve {
    pub fn of(self, case: &Case) -> Option<Curves> {
        let over_time = |title: &str, scale: f64, values: fn(&Run) -> &[f64]| {
            let lines = lines(case, |run| {
                let points = run.timeline.end_s.iter().zip(values(run));
                points.map(|(end_s, value)| Point::at(*end_s, value * scale)).collect()
            })?;
            let (x, y) = (Axis::linear("time (s)"), Axis::linear(title));
            Some(Curves { x, y, lines, style: Style::Strips })
        };
        match self {
            Self::Cdf { of_response } => cdf(case, of_response),
            Self::Percentiles { of_response } => percentiles(case, of_response),
            Self::Throughput if case.counts_operations => {
                over_time("operations/s", 1.0, |run| &run.timeline.ops_per_s)
            }
            Self::Throughput => over_time("IOPS", 1.0, |run| &run.timeline.iops),
            Self::DataRate => over_time("MiB/s", 1.0, |run| &run.timeline.mib_per_s),
            Self::Power => {
                let mut curves = over_time("power (W)", 1.0, |run| &run.timeline.power_w)?;
                curves.y.title = "modelled power (W)".into();
                Some(curves)
            }
            Self::Frozen => {
                over_time("frozen (% of the cache)", 100.0, |run| &run.timeline.frozen_share)
            }
        }
    }
}

fn lines(case: &Case, points: impl Fn(&Run) -> Vec<Point>) -> Option<Vec<Line>> {
    let lines = case.series.iter().map(|series| Line::of(series.scheme, points(series.typical())));
    let lines = Vec::from_iter(lines.filter(|line| !line.points.is_empty()));
    (!lines.is_empty()).then_some(lines)
}

/// Each percentile, with its latency in microseconds.
fn latencies_us(curve: &Curve, of_response: bool) -> impl Iterator<Item = (f64, f64)> {
    let values_ns = if of_response { &curve.response_ns } else { &curve.service_ns };
    curve.percentile.iter().zip(values_ns).map(|(percentile, ns)| (*percentile, *ns as f64 / 1e3))
}

fn latency_axis(of_response: bool) -> Axis {
    let title = if of_response { "response time" } else { "latency" }.into();
    Axis { title, is_log: true, ..Axis::of_time("latency") }
}

fn cdf(case: &Case, of_response: bool) -> Option<Curves> {
    let lines = lines(case, |run| {
        // An older result has only the coarser curve.
        let is_older = run.latency_cdf.percentile.is_empty();
        let curve = if is_older { &run.latency_curve } else { &run.latency_cdf };
        latencies_us(curve, of_response).map(|(percentile, us)| Point::at(us, percentile)).collect()
    })?;
    let ticks = [0, 25, 50, 75, 100].map(|it| (f64::from(it), it.to_string())).into();
    let y = Axis { ticks, ..Axis::linear("CDF (%)") };
    Some(Curves { x: latency_axis(of_response), y, lines, style: Style::Curve })
}

/// Each further nine gets the same width.
fn percentiles(case: &Case, of_response: bool) -> Option<Curves> {
    let point = |(percentile, us): (f64, f64)| Point {
        x: 100.0 / (100.0 - percentile),
        ..Point::at(percentile, us)
    };
    let lines =
        lines(case, |run| latencies_us(&run.latency_curve, of_response).map(point).collect())?;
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
    Some(Curves { x, y: latency_axis(of_response), lines, style: Style::Curve })
}
