//! What a chart holds, apart from how it is drawn.

use crate::report::csv;
use crate::scheme::Kind;

pub struct Chart {
    /// Safe in a file name.
    pub name: String,
    pub title: String,
    /// Says which case it is, and whether it is measured or modelled.
    pub subtitle: String,
    pub plot: Plot,
    /// A page has one measure of throughput. The others stay among the files, which scripts read.
    pub is_on_page: bool,
}

pub enum Plot {
    Curves(Curves),
    /// Horizontal and stacked. Each row has a value for each part.
    Bars {
        axis: Axis,
        parts: Vec<Part>,
        rows: Vec<(String, Vec<f64>)>,
    },
    /// A horizontal bar for each scheme, with a line over its interval.
    Estimates {
        axis: Axis,
        bars: Vec<Bar>,
    },
}

pub struct Part {
    pub name: &'static str,
    pub colour: &'static str,
}

pub struct Curves {
    pub x: Axis,
    pub y: Axis,
    pub lines: Vec<Line>,
    pub style: Style,
}

impl Curves {
    pub fn points(&self) -> impl Iterator<Item = &Point> {
        self.lines.iter().flat_map(|line| &line.points)
    }

    pub fn places(&self) -> impl Iterator<Item = f64> {
        self.points().map(|point| point.x)
    }

    /// With the ends of their intervals.
    pub fn heights(&self) -> impl Iterator<Item = f64> {
        self.points().flat_map(|point| {
            let (low, high) = point.interval.unwrap_or((point.y, point.y));
            [low, high]
        })
    }
}

impl Plot {
    pub fn schemes(&self) -> Vec<Kind> {
        match self {
            Self::Curves(curves) => curves.lines.iter().map(|line| line.scheme).collect(),
            Self::Estimates { bars, .. } => bars.iter().map(|bar| bar.scheme).collect(),
            Self::Bars { .. } => Vec::new(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Curve,
    MarkedCurve,
    /// For categories, between which a line would mean nothing.
    Bars,
    /// Where there is room, a small strip for each line, all on the same axes.
    Strips,
}

#[derive(Clone, Default)]
pub struct Axis {
    /// The heading of its column in the CSV, with its unit.
    pub label: String,
    pub title: String,
    pub is_log: bool,
    /// The values are microseconds, and the ticks get a unit of their own.
    pub is_time: bool,
    /// Places and their names. Round numbers are chosen if there are none.
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    pub fn linear(label: impl Into<String>) -> Self {
        let label = label.into();
        Self { title: label.clone(), label, ..Self::default() }
    }

    pub fn of_time(title: &str) -> Self {
        Self { label: format!("{title} (µs)"), is_time: true, ..Self::linear(title) }
    }

    pub fn log(label: impl Into<String>) -> Self {
        Self { is_log: true, ..Self::linear(label) }
    }
}

pub struct Bar {
    /// The case, if the chart has several.
    pub group: Option<String>,
    pub scheme: Kind,
    pub value: f64,
    pub interval: Option<(f64, f64)>,
    /// The value with its unit.
    pub text: String,
}

pub struct Line {
    pub name: String,
    /// It gives the colour and the mark.
    pub scheme: Kind,
    pub points: Vec<Point>,
}

impl Line {
    pub fn of(scheme: Kind, points: Vec<Point>) -> Self {
        Self { name: scheme.name(), scheme, points }
    }
}

pub struct Point {
    pub x: f64,
    /// What the CSV gives for `x`.
    pub x_text: String,
    /// If `x` is a size.
    pub x_bytes: Option<u64>,
    pub y: f64,
    pub interval: Option<(f64, f64)>,
}

impl Point {
    pub fn at(x: f64, y: f64) -> Self {
        Self { x, x_text: x.to_string(), x_bytes: None, y, interval: None }
    }
}

fn ends(interval: Option<(f64, f64)>) -> [String; 2] {
    interval.map_or_else(Default::default, |(low, high)| [low.to_string(), high.to_string()])
}

impl Chart {
    pub fn csv(&self) -> String {
        match &self.plot {
            Plot::Curves(curves @ Curves { x, y, lines, .. }) => {
                let has_bytes = curves.points().all(|point| point.x_bytes.is_some());
                let mut header =
                    ["scheme", &x.label, &y.label, "low", "high"].map(String::from).to_vec();
                header.extend(has_bytes.then(|| format!("{} (bytes)", x.label)));
                let mut rows = vec![header];
                for line in lines {
                    for point in &line.points {
                        let mut row =
                            vec![line.name.clone(), point.x_text.clone(), point.y.to_string()];
                        row.extend(ends(point.interval));
                        row.extend(point.x_bytes.filter(|_| has_bytes).map(|it| it.to_string()));
                        rows.push(row);
                    }
                }
                csv::text(rows)
            }
            Plot::Estimates { axis, bars } => {
                let header =
                    ["case", "scheme", &axis.label, "low", "high"].map(String::from).into();
                let row = |bar: &Bar| {
                    let [low, high] = ends(bar.interval);
                    vec![
                        bar.group.clone().unwrap_or_default(),
                        bar.scheme.name(),
                        bar.value.to_string(),
                        low,
                        high,
                    ]
                };
                csv::text([header].into_iter().chain(bars.iter().map(row)))
            }
            Plot::Bars { axis, parts, rows } => {
                let header = [axis.label.clone()]
                    .into_iter()
                    .chain(parts.iter().map(|part| part.name.into()))
                    .collect();
                let row = |(name, values): &(String, Vec<f64>)| {
                    [name.clone()].into_iter().chain(values.iter().map(f64::to_string)).collect()
                };
                csv::text([header].into_iter().chain(rows.iter().map(row)))
            }
        }
    }
}
