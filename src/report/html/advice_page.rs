//! The page of `advise`: its screen, and each option's gain by size.

use super::{document, escape, gallery, tables, warning_box};
use crate::base::units::{MIB, round_size};
use crate::report::advice::{HEADER, LEGEND, cells, groups, setting, where_time_goes};
use crate::report::chart::plot::{Axis, Chart, Curves, Line, Plot, Point, Style};
use crate::result::advice::{Advice, Outcome, SizePoint};

/// More names than this would run into each other.
const MOST_TICKS: usize = 6;

/// A name for its file, its title, its axis, and its value.
type Figure = (&'static str, &'static str, &'static str, fn(&SizePoint) -> Option<f64>);

const FIGURES: [Figure; 2] = [
    ("speed", "Speed by size", "speed ÷ the present system's", |it| Some(it.speedup)),
    ("life", "Life of the drive by size", "life ÷ the present system's", |it| it.life_ratio),
];

fn table(advice: &Advice) -> String {
    let row = |cells: Vec<String>, tag: &str| {
        let rest = cells[1..].iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
        format!("<tr><th>{}</th>{}</tr>", escape(&cells[0]), String::from_iter(rest))
    };
    let mut rows = row(HEADER.map(String::from).into(), "th");
    for (title, outcomes) in groups(advice) {
        if !title.is_empty() {
            rows +=
                &format!(r#"<tr class="group"><th colspan="{}">{title}</th></tr>"#, HEADER.len());
        }
        rows.extend(outcomes.iter().map(|it| row(cells(it, title.is_empty()), "td")));
    }
    tables::scrolling(&rows)
}

fn chart(advice: &Advice, figure: Figure, is_of_start: bool) -> Option<Chart> {
    let (name, title, label, value) = figure;
    let line = |outcome: &Outcome| {
        let curve = if is_of_start { &outcome.start_curve } else { &outcome.curve };
        let point = |it: &SizePoint| {
            let x = it.size_bytes as f64 / MIB as f64;
            let (x_text, x_bytes) = (round_size(it.size_bytes), Some(it.size_bytes));
            Some(Point { x_text, x_bytes, ..Point::at(x, value(it)?) })
        };
        let points = Vec::from_iter(curve.iter().filter_map(point));
        (!points.is_empty()).then(|| Line {
            name: outcome.name.into(),
            scheme: outcome.scheme,
            points,
        })
    };
    let lines = Vec::from_iter(advice.options.iter().filter_map(line));
    let points = || lines.iter().flat_map(|line| &line.points);
    let doublings = points().map(|it| it.x).reduce(f64::max)?.log2().ceil().max(1.0) as usize;
    let step = doublings.div_ceil(MOST_TICKS - 1);
    let tick = |power: usize| ((1u64 << power) as f64, round_size(MIB << power));
    let ticks = (0..doublings + step).step_by(step).map(tick).collect();
    let is_wide = points().any(|it| it.y > 10.0);
    let part = if is_of_start { "start" } else { "whole" };
    Some(Chart {
        name: format!("{name}-{part}"),
        title: title.into(),
        subtitle: format!("simulated, on the {part} of {}", advice.trace.name),
        is_on_page: true,
        plot: Plot::Curves(Curves {
            x: Axis { ticks, ..Axis::log("added size") },
            y: Axis { is_log: is_wide, ..Axis::linear(label) },
            lines,
            style: Style::MarkedCurve,
        }),
    })
}

pub fn advice_page(advice: &Advice) -> String {
    let charts = [false, true].into_iter().flat_map(|is_of_start| {
        FIGURES.into_iter().filter_map(move |figure| chart(advice, figure, is_of_start))
    });
    let warnings = advice.warnings.iter().map(|it| (it.code.clone(), it.message.clone()));
    let commands = advice.options.iter().map(|it| format!("# {}\n{}", it.action, it.command));
    let body = format!(
        r#"<h1>ubjbench advice</h1><p class="answer">{}</p>{}<p>{}</p><p>{}</p>{}<p>{}</p><h2>Gain by size</h2><p>A curve ends where a larger size can gain no more speed.</p>{}<h2>To run it again</h2><pre>{}</pre>"#,
        escape(&advice.recommendation),
        warning_box(warnings.collect()),
        escape(&setting(advice)),
        escape(&where_time_goes(advice)),
        table(advice),
        escape(LEGEND),
        gallery(&Vec::from_iter(charts), 0).replacen("charts", "charts headline", 1),
        escape(&Vec::from_iter(commands).join("\n"))
    );
    document(&advice.trace.name, &body)
}
