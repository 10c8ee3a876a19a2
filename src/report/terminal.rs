//! Results as text.

use comfy_table::{CellAlignment, Table, presets};

use super::cases::{Case, Series};
use super::metrics::{Metric, Source};
use super::prose;
pub use super::prose::warnings;
use super::summary_table::{Column, headline_columns, latency_columns, persistent_columns};
use crate::base::text::{printable, wrapped};

const WIDTH: usize = 80;

/// The first `text_columns` are set left, and the others right.
pub fn table(rows: impl IntoIterator<Item = Vec<String>>, text_columns: usize) -> String {
    let mut table = Table::new();

    table.load_style(presets::NOTHING).add_rows(
        rows.into_iter().map(|row| Vec::from_iter(row.iter().map(|cell| one_line(cell)))),
    );
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((if index == 0 { 0 } else { 2 }, 0));
        column.set_cell_alignment(if index < text_columns {
            CellAlignment::Left
        } else {
            CellAlignment::Right
        });
    }
    table.trim_fmt()
}

fn is_narrow(table: &str) -> bool {
    table.lines().all(|line| line.chars().count() <= WIDTH)
}

/// As few tables as fit the width. `draw` makes one of some columns.
fn packed<T>(mut columns: &[T], draw: impl Fn(&[T]) -> String) -> Vec<String> {
    let mut tables = Vec::new();
    while !columns.is_empty() {
        let count = (2..=columns.len())
            .take_while(|count| is_narrow(&draw(&columns[..*count])))
            .last()
            .unwrap_or(1);
        tables.push(draw(&columns[..count]));
        columns = &columns[count..];
    }
    tables
}

/// With several cases, each has a line with its title above its rows.
fn by_scheme(cases: &[Case], columns: &[Column]) -> String {
    // A ratio shares its figure's cell, so that one heading stands over both.
    let cell = |column: &Column, index: usize| {
        let width = column
            .cells
            .iter()
            .filter_map(|it| Some(it.1.as_ref()?.chars().count() + 1))
            .max()
            .unwrap_or(0);
        format!(
            "{}{:>width$}",
            column.cells[index].0,
            column.cells[index].1.as_deref().unwrap_or_default()
        )
    };
    let header = ["scheme".into()]
        .into_iter()
        .chain(columns.iter().map(|it| it.metric.label.into()))
        .collect();
    let row = |(index, series): (usize, &Series)| {
        [series.scheme.name()]
            .into_iter()
            .chain(columns.iter().map(|column| cell(column, index)))
            .collect()
    };
    let text = table(
        [header].into_iter().chain(cases.iter().flat_map(|case| &case.series).enumerate().map(row)),
        1,
    );
    let mut lines = text.lines().map(String::from);
    let mut out = Vec::from_iter(lines.next());
    for case in cases {
        out.extend(
            (cases.len() > 1)
                .then(|| wrapped(&format!("-- {}", one_line(&case.title())), WIDTH, 3)),
        );
        out.extend(lines.by_ref().take(case.series.len()));
    }
    out.join("\n")
}

fn one_line(text: &str) -> String {
    printable(text).replace('\n', "\\n")
}

/// The short table first. With `is_full`, every figure of every case follows.
pub fn summary(cases: &[Case], is_full: bool) -> String {
    let mut parts = packed(&headline_columns(cases), |columns| by_scheme(cases, columns));
    if cases.len() == 1 {
        for columns in [latency_columns(cases), persistent_columns(cases)] {
            parts.extend(packed(&columns, |columns| by_scheme(cases, columns)));
        }
    }
    for case in cases.iter().filter(|_| is_full) {
        parts.extend(
            (cases.len() > 1)
                .then(|| wrapped(&format!("-- {}", one_line(&case.title())), WIDTH, 3)),
        );
        parts.extend(packed(&case.series, |columns| table(rows(case, columns), 1)));
    }
    if let [case] = cases {
        let line = |(label, text): (&str, String)| {
            format!(
                "{label:8}{}",
                wrapped(&one_line(&text), WIDTH - 8, 0).replace('\n', "\n        ")
            )
        };
        parts.push(Vec::from_iter(prose::setting(case).into_iter().map(line)).join("\n"));
    }
    parts.push(
        Vec::from_iter(prose::closing(cases).iter().map(|it| wrapped(&one_line(it), WIDTH, 0)))
            .join("\n"),
    );
    parts.join("\n\n")
}

fn rows(case: &Case, columns: &[Series]) -> Vec<Vec<String>> {
    let has_ratio =
        |series: &Series| case.baseline().is_some_and(|baseline| baseline.scheme != series.scheme);
    let row = |label: String, cells: &dyn Fn(&Series) -> [Option<String>; 2]| {
        let shown = |series| {
            cells(series)
                .map(Option::unwrap_or_default)
                .into_iter()
                .take(1 + usize::from(has_ratio(series)))
        };
        Vec::from_iter([label].into_iter().chain(columns.iter().flat_map(shown)))
    };
    let mut rows = vec![row(String::new(), &|series| [Some(series.scheme.name()), None])];
    for source in Source::ALL {
        let mut metrics =
            case.telling_metrics().filter(|metric| metric.source == source).peekable();
        rows.extend(metrics.peek().map(|_| vec![source.label(case.first_run()).to_string()]));
        for metric in metrics {
            let figure = |series: &Series| {
                series.estimate(metric).map_or("-".into(), |it| metric.format(it.median))
            };
            rows.push(row(format!("  {}", metric.label), &|series| {
                [Some(figure(series)), prose::ratio(case, series, metric)]
            }));
            let is_headline = prose::headlines(std::slice::from_ref(case))
                .iter()
                .any(|it| it.0.path == metric.path);
            if is_headline && columns.iter().any(|series| interval(series, metric).is_some()) {
                rows.push(row("    interval".into(), &|series| [interval(series, metric), None]));
            }
        }
    }
    rows
}

fn interval(series: &Series, metric: &Metric) -> Option<String> {
    let estimate = series.estimate(metric).filter(|it| it.low < it.high)?;
    let percent = |value: f64| 100.0 * (value / estimate.median - 1.0).abs();
    Some(format!("-{:.0}% +{:.0}%", percent(estimate.low), percent(estimate.high)))
}
