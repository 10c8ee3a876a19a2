//! The short tables as LaTeX that needs no package. Each column has one unit, in its header.

use std::collections::BTreeSet;

use super::estimate::Estimate;
use super::labels::{in_words, short_value};
use super::metrics::positive_span;
use super::summary_table::{self, all_tables};
use super::{Case, prose};
use crate::base::text::printable;

fn escaped(text: &str) -> String {
    let escape = |c: char| match c {
        '&' | '%' | '$' | '#' | '_' | '{' | '}' => format!("\\{c}"),
        '\\' => "\\textbackslash{}".into(),
        '^' => "\\textasciicircum{}".into(),
        '~' => "$\\sim$".into(),
        '×' => "$\\times$".into(),
        'µ' => "$\\mu$".into(),
        '<' | '>' | '|' => format!("${c}$"),
        '[' | ']' | '*' => format!("{{{c}}}"),
        '\n' => " ".into(),
        _ => c.into(),
    };
    printable(text).chars().map(escape).collect()
}

/// A long heading takes two lines, so that it does not widen its column.
fn stacked(heading: &str) -> String {
    let spaces = heading.match_indices(' ').map(|(at, _)| at).filter(|_| heading.len() > 10);
    match spaces.min_by_key(|at| at.abs_diff(heading.len() / 2)) {
        Some(at) => format!(
            "\\shortstack[r]{{\\strut {}\\\\{}}}",
            escaped(&heading[..at]),
            escaped(&heading[at + 1..])
        ),
        None => escaped(heading),
    }
}

/// Its texts are LaTeX. There is a cell for each scheme of each case.
struct Column {
    name: String,
    unit: String,
    cells: Vec<String>,
}

/// The scheme, after each setting that differs between the cases.
fn name_columns(cases: &[Case]) -> Vec<Column> {
    let mut keys =
        Vec::from_iter(BTreeSet::from_iter(cases.iter().flat_map(|it| it.labels.keys())));
    keys.retain(|key| cases.iter().any(|case| case.labels.get(*key) != cases[0].labels.get(*key)));
    keys.sort_by_key(|key| *key != "trace");
    let column = |name: &str, cells| Column { name: stacked(name), unit: String::new(), cells };
    let rows =
        || cases.iter().flat_map(|case| case.series.iter().map(move |series| (case, series)));
    let setting = |key: &String| {
        let values =
            Vec::from_iter(rows().map(|(case, _)| case.labels.get(key).map_or("", |it| it)));
        let distinct = Vec::from_iter(BTreeSet::from_iter(values.iter().copied()));
        let cell = |value: &&str| escaped(&short_value(key, value, &distinct));
        column(&in_words(key), values.iter().map(cell).collect())
    };
    let schemes =
        column("scheme", rows().map(|(_, series)| escaped(&series.scheme.name())).collect());
    keys.into_iter().map(setting).chain([schemes]).collect()
}

/// Enough for three digits of the least value, or for two if the values are far apart.
fn decimals(values: impl Iterator<Item = f64>) -> usize {
    let Some((least, greatest)) = positive_span(values) else { return 0 };
    let digits = if greatest > 20.0 * least { 2.0 } else { 3.0 };
    (digits - 1.0 - least.log10().floor()).clamp(0.0, 9.0) as usize
}

/// The medians with their intervals, and then their ratios if they have any.
fn figure_columns(cases: &[Case], column: &summary_table::Column) -> Vec<Column> {
    let (metric, all_series) = (column.metric, cases.iter().flat_map(|case| &case.series));
    let estimates = Vec::from_iter(all_series.map(|series| series.estimate(metric)));
    let medians = Vec::from_iter(estimates.iter().flatten().map(|it| it.median));
    let (unit, divisor) = metric.unit.for_values(&medians);
    let decimals = decimals(medians.iter().map(|it| it / divisor));
    let varies = estimates.iter().flatten().any(|it| it.low < it.high);
    let number = |value: f64| format!("{:.decimals$}", value / divisor);
    let cell = |estimate: &Option<Estimate>| match *estimate {
        None => "--".into(),
        Some(Estimate { median, low, high, count: 2.., .. }) if varies => {
            format!(
                "${}^{{+{}}}_{{-{}}}$",
                number(median),
                number(high - median),
                number(median - low)
            )
        }
        Some(estimate) => number(estimate.median),
    };
    let mut columns = vec![Column {
        name: stacked(metric.label),
        unit: if unit.is_empty() { String::new() } else { format!("({})", escaped(unit)) },
        cells: estimates.iter().map(cell).collect(),
    }];
    let ratios = column.cells.iter().map(|(_, ratio)| ratio.as_deref().unwrap_or_default());
    if ratios.clone().any(|ratio| !ratio.is_empty()) {
        let cells = ratios.map(|ratio| escaped(ratio.trim_end_matches('×'))).collect();
        columns.push(Column { name: "ratio".into(), unit: escaped("(×)"), cells });
    }
    columns
}

fn table(cases: &[Case], figures: &[summary_table::Column]) -> String {
    let mut columns = name_columns(cases);
    let name_count = columns.len();
    columns.extend(figures.iter().flat_map(|column| figure_columns(cases, column)));
    let line = |cell: &dyn Fn(&Column) -> &str| {
        Vec::from_iter(columns.iter().map(cell)).join(" & ") + " \\\\"
    };
    // An interval stands above and below its figure, and would touch the next row's.
    let has_intervals = columns.iter().flat_map(|it| &it.cells).any(|cell| cell.contains("^{+"));
    let stretch = if has_intervals { "\\renewcommand{\\arraystretch}{1.35}" } else { "" };
    let mut text = format!(
        "\n{{\\setlength{{\\tabcolsep}}{{3pt}}{stretch}%\n\\begin{{tabular}}{{{}{}}}\n\\hline\n{}\n{}\n\\hline\n",
        "l".repeat(name_count),
        "r".repeat(columns.len() - name_count),
        line(&|column| &column.name),
        line(&|column| &column.unit)
    );
    let mut first_row = 0;
    for case in cases {
        for row in first_row..first_row + case.series.len() {
            text += &(line(&|column| &column.cells[row]) + "\n");
        }
        first_row += case.series.len();
        text += "\\hline\n";
    }
    text + "\\end{tabular}%\n}\n"
}

pub fn latex(cases: &[Case]) -> String {
    let mut remarks = prose::closing(cases);
    let mut elapsed =
        cases.iter().flat_map(|it| &it.series).filter_map(|it| it.estimate_at("elapsed_s"));
    if elapsed.any(|it| it.count > 1) {
        remarks.push("The small numbers lead from a median to the ends of its interval.".into());
    }
    let comments = remarks.iter().map(|it| format!("% {}\n", escaped(it)));
    let tables = all_tables(cases);
    String::from_iter(comments.chain(tables.iter().map(|columns| table(cases, columns))))
}
