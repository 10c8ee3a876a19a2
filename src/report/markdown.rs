//! The short table as Markdown.

use super::summary_table::{Column, all_tables};
use super::{Case, prose};
use crate::base::text::printable;

/// The header, then a row for each scheme. Also gives the number of columns that hold words.
fn rows(cases: &[Case], columns: &[Column]) -> (Vec<Vec<String>>, usize) {
    let skipped = usize::from(cases.len() == 1);
    let names = cases
        .iter()
        .flat_map(|case| case.series.iter().map(|series| [case.title(), series.scheme.name()]));
    let header = ["case", "scheme"]
        .map(String::from)
        .into_iter()
        .skip(skipped)
        .chain(columns.iter().map(|it| it.metric.label.into()));
    let row = |(index, names): (usize, [String; 2])| {
        let cells = columns.iter().map(|column| match &column.cells[index] {
            (figure, Some(ratio)) => format!("{figure} ({ratio})"),
            (figure, None) => figure.clone(),
        });
        names.into_iter().skip(skipped).chain(cells).collect()
    };
    ([header.collect()].into_iter().chain(names.enumerate().map(row)).collect(), 2 - skipped)
}

pub fn markdown_text(text: &str) -> String {
    let escape = |c: char| {
        ["\\`*[]<>|&@~".contains(c).then_some('\\'), Some(if c == '\n' { ' ' } else { c })]
    };
    String::from_iter(printable(text).chars().flat_map(escape).flatten())
}

pub fn markdown(cases: &[Case]) -> String {
    let table = |(rows, words): (Vec<Vec<String>>, usize)| {
        let line = |row: &Vec<String>| {
            format!("| {} |\n", Vec::from_iter(row.iter().map(|it| markdown_text(it))).join(" | "))
        };
        let rule = format!("|{}{}\n", "---|".repeat(words), "--:|".repeat(rows[0].len() - words));
        line(&rows[0]) + &rule + &String::from_iter(rows[1..].iter().map(line)) + "\n"
    };
    String::from_iter(all_tables(cases).iter().map(|columns| table(rows(cases, columns))))
        + &markdown_text(&prose::closing(cases).join(" "))
        + "\n"
}
