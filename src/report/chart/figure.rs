//! One figure for a paper: a panel for each metric and setting, one legend, and no title.

use super::canvas::{COLUMN_PIXELS, Canvas, POINTS_PER_PIXEL};
use super::panel_layout::{self, Group, Panel};
use super::plot::{Axis, Curves};
use super::run_curves::RunCurve;
use super::settings::{self, Settings};
use super::{headline_charts, pdf, scale, svg, sweep_charts};
use crate::base::error::{Error, Result};
use crate::base::text::suggest;
use crate::base::warning::Warning;
use crate::report::labels::Labels;
use crate::report::metrics::Unit;
use crate::report::{Case, METRICS, Metric, Source, prose};

/// Nine inches.
const PAGE_HEIGHT_POINTS: f64 = 648.0;
const MAX_PANELS: usize = 400;
const SHORT_NAMES: [(&str, &str); 4] = [
    ("reads", "device.read_bytes"),
    ("flushes", "device.flushes"),
    ("programs", "nand.page_programs"),
    ("life", "nand.wear.lifetime_runs"),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Width {
    /// One column of a paper with two: 3.33 inches
    Column,
    /// Both columns: 7 inches
    Page,
}

/// What the panels of one group show.
#[derive(Clone, Copy)]
enum Shown {
    Metric(&'static Metric),
    Misses,
    Curve(RunCurve),
}

fn shown_by(name: &str, cases: &[Case]) -> Result<Shown> {
    let headlines = prose::headlines(cases).map(|(metric, _)| Shown::Metric(metric));
    let is_paced = prose::is_paced(cases);
    // Only response time holds the queueing of a paced run.
    let time = if is_paced { "response" } else { "service" };
    let latencies = ["mean", "p50", "p99"]
        .map(|name| (name, Shown::Metric(Metric::at(&format!("latency_ns.{time}.all.{name}")))));
    let curves = [
        ("misses", Shown::Misses),
        ("cdf", Shown::Curve(RunCurve::Cdf { of_response: is_paced })),
        ("percentiles", Shown::Curve(RunCurve::Percentiles { of_response: is_paced })),
        ("throughput-over-time", Shown::Curve(RunCurve::Throughput)),
        ("power-over-time", Shown::Curve(RunCurve::Power)),
        ("frozen-over-time", Shown::Curve(RunCurve::Frozen)),
    ];
    let known = Vec::from_iter(
        (headline_charts::NAMES.into_iter().zip(headlines))
            .chain(SHORT_NAMES.map(|(name, path)| (name, Shown::Metric(Metric::at(path)))))
            .chain(latencies)
            .chain(curves)
            .chain(METRICS.iter().map(|metric| (metric.path, Shown::Metric(metric)))),
    );
    if let Some((_, shown)) = known.iter().find(|it| it.0.eq_ignore_ascii_case(name.trim())) {
        return Ok(*shown);
    }
    let names = Vec::from_iter(known.iter().map(|it| it.0));
    Err(Error::input(format!("--metrics: `{name}` is no metric; {}", suggest(name, &names))))
}

/// A label such as `of which flash` needs the row above it in a table.
fn title_of(metric: &Metric) -> String {
    let title = match (metric.label.strip_prefix("of which "), metric.unit) {
        (None, _) => metric.label.into(),
        (Some(part), Unit::Joules) => format!("{part} energy"),
        (Some(part), Unit::Bytes) => format!("{part} writes"),
        (Some(part), _) => format!("{part} time"),
    };
    if metric.source == Source::Model { format!("modelled {title}") } else { title }
}

/// A panel for each combination of the settings other than `by`.
fn metric_panels(
    settings: &Settings,
    by: Option<&str>,
    metric: &Metric,
    name: String,
    convert: fn(f64) -> f64,
) -> Group {
    let cases = settings.cases;
    let medians = cases.iter().flat_map(|case| &case.series).filter_map(|it| it.estimate(metric));
    let medians = Vec::from_iter(medians.map(|it| convert(it.median)));
    let is_log = metric.unit != Unit::Share && scale::is_wide(medians.iter().copied());
    // The axis ends a little above the greatest value, and should not reach a thousand units.
    let top = 1.35 * medians.iter().copied().fold(0.0, f64::max);
    // The ticks of a count have a k or an M, and those of a wide span of time have their own units.
    let (y, divisor) = match (metric.unit, metric.unit.for_values(&[top])) {
        (Unit::Count | Unit::Number | Unit::Large, _) => (Axis::linear(name), 1.0),
        (Unit::Nanoseconds, _) if is_log => (Axis::of_time(&name), 1e3),
        (_, (unit, divisor)) => (Axis::linear(format!("{name} ({unit})")), divisor),
    };
    let y = Axis { is_log, ..y };
    let all_values = settings.axis(by, &Vec::from_iter(cases));
    let panel = |(held, members): (Labels, Vec<&Case>)| {
        let value = |it: f64| convert(it) / divisor;
        let curves = sweep_charts::curves(&all_values, y.clone(), &members, metric, &value)?;
        Some(Panel { heading: settings.heading(&held), curves })
    };
    settings::groups(cases, by).into_iter().filter_map(panel).collect()
}

/// A panel for each case.
fn curve_panels(settings: &Settings, curve: RunCurve) -> Group {
    let panel = |case: &Case| {
        Some(Panel { heading: settings.heading(&case.labels), curves: curve.of(case)? })
    };
    settings.cases.iter().filter_map(panel).collect()
}

fn share_scales(group: &mut Group) {
    let curves = || group.iter().map(|panel| &panel.curves);
    let widest = curves().map(|it| &it.x).max_by_key(|axis| axis.ticks.len());
    let Some(widest) = widest else { return };
    let x_ticks = scale::ticks(widest, curves().flat_map(Curves::places));
    let y_ticks = scale::ticks(&group[0].curves.y, curves().flat_map(Curves::heights));
    for Panel { curves, .. } in group {
        (curves.x.ticks, curves.y.ticks) = (x_ticks.clone(), y_ticks.clone());
    }
}

pub struct Figure {
    canvas: Canvas,
    description: String,
}

impl Figure {
    /// With no `metrics` it shows those of the four headlines that the runs have.
    pub fn new(cases: &[Case], metrics: &[String], by: Option<&str>, width: Width) -> Result<Self> {
        let settings = Settings::of(cases);
        let by = settings.horizontal(by)?;
        let names = match metrics {
            [] => headline_charts::NAMES.into(),
            _ => Vec::from_iter(metrics.iter().map(String::as_str)),
        };
        let mut groups = Vec::new();
        for name in names {
            let mut group = match shown_by(name, cases)? {
                Shown::Curve(curve) => curve_panels(&settings, curve),
                Shown::Metric(metric) => {
                    metric_panels(&settings, by, metric, title_of(metric), |it| it)
                }
                Shown::Misses => {
                    let hit_ratio = Metric::at("cache.hit_ratio");
                    metric_panels(&settings, by, hit_ratio, "miss ratio".into(), |hits| 1.0 - hits)
                }
            };
            if group.is_empty() && !metrics.is_empty() {
                return Err(Error::input(format!(
                    "--metrics: none of these runs has `{name}`; leave it out"
                )));
            }
            share_scales(&mut group);
            groups.extend((!group.is_empty()).then_some(group));
        }
        let count = groups.iter().map(Vec::len).sum::<usize>();
        if !(1..=MAX_PANELS).contains(&count) {
            return Err(Error::input(format!(
                "the figure would have {count} panels; choose its contents with --metrics and --only"
            )));
        }
        let titles = Vec::from_iter(groups.iter().map(|group| group[0].curves.y.title.as_str()));
        let width_pixels = if width == Width::Column { COLUMN_PIXELS } else { 2.1 * COLUMN_PIXELS };
        Ok(Self {
            description: titles.join("; "),
            canvas: panel_layout::draw(&groups, width_pixels),
        })
    }

    pub fn svg(&self) -> String {
        svg::text(&self.canvas, &self.description, (POINTS_PER_PIXEL, "pt")) + "\n"
    }

    pub fn pdf(&self) -> Result<Vec<u8>> {
        pdf::bytes(&self.canvas)
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let wider = if self.canvas.width == COLUMN_PIXELS { "--width page, or " } else { "" };
        let (mut warnings, height_points) = (Vec::new(), self.canvas.bottom * POINTS_PER_PIXEL);
        if height_points > PAGE_HEIGHT_POINTS {
            let message = format!(
                "the figure is {:.0} inches tall, which is more than a page; use {wider}fewer panels with --metrics or --only",
                (height_points / 72.0).ceil()
            );
            warnings.push(Warning::new("figure-too-tall", message));
        }
        if self.canvas.has_cut_names {
            let message = format!(
                "the names under the bars do not fit, and are cut; use {wider}shorter names in the experiment file"
            );
            warnings.push(Warning::new("figure-names-cut", message));
        }
        warnings
    }
}
