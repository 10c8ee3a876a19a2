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
}

pub enum Plot {
    Lines {
        x: Axis,
        y: Axis,
        lines: Vec<Line>,
        style: Style,
    },
    /// Horizontal and stacked. Each row has a value for each part.
    Bars {
        axis: Axis,
        parts: Vec<(String, String)>,
        rows: Vec<(String, Vec<f64>)>,
    },
    /// A horizontal bar for each scheme, with a line over its interval.
    Estimates {
        axis: Axis,
        bars: Vec<Bar>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Curve,
    MarkedCurve,
    /// For categories, between which a line would mean nothing.
    Marks,
    /// A small panel for each line, all on the same axes.
    Panels,
}

#[derive(Clone, Default)]
pub struct Axis {
    /// With its unit.
    pub label: String,
    pub is_log: bool,
    /// The values are microseconds, and the ticks get a unit of their own.
    pub is_time: bool,
    /// Places and their names. Round numbers are chosen if there are none.
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    pub fn shown_label(&self) -> &str {
        self.label.trim_end_matches(if self.is_time { " (µs)" } else { "" })
    }

    pub fn linear(label: impl Into<String>) -> Self {
        Self { label: label.into(), ..Self::default() }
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

pub struct Point {
    pub x: f64,
    /// What the CSV gives for `x`.
    pub x_text: String,
    pub y: f64,
    pub interval: Option<(f64, f64)>,
}

pub fn colour(scheme: Kind) -> &'static str {
    scheme.design().look.colour
}

impl Chart {
    pub fn csv(&self) -> String {
        match &self.plot {
            Plot::Lines { x, y, lines, .. } => {
                let header = ["scheme", &x.label, &y.label, "low", "high"].map(String::from).into();
                let row = |line: &Line, point: &Point| {
                    let [low, high] = point.interval.map_or_else(Default::default, |it| {
                        [it.0, it.1].map(|end| end.to_string())
                    });
                    vec![line.name.clone(), point.x_text.clone(), point.y.to_string(), low, high]
                };
                csv::text(
                    [header].into_iter().chain(
                        lines
                            .iter()
                            .flat_map(|line| line.points.iter().map(move |point| row(line, point))),
                    ),
                )
            }
            Plot::Estimates { axis, bars } => {
                let header =
                    ["case", "scheme", &axis.label, "low", "high"].map(String::from).into();
                let row = |bar: &Bar| {
                    let [low, high] = bar.interval.map_or_else(Default::default, |it| {
                        [it.0, it.1].map(|end| end.to_string())
                    });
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
                    .chain(parts.iter().map(|(name, _)| name.clone()))
                    .collect();
                let row = |(name, values): &(String, Vec<f64>)| {
                    [name.clone()].into_iter().chain(values.iter().map(f64::to_string)).collect()
                };
                csv::text([header].into_iter().chain(rows.iter().map(row)))
            }
        }
    }
}
