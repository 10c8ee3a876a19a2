//! Charts: those of the page, each with its title, and the one figure for a paper.

mod bar_plots;
mod canvas;
mod case_charts;
mod figure;
mod font;
mod headline_charts;
mod line_plots;
mod looks;
mod panel_layout;
mod pdf;
pub mod plot;
mod run_curves;
mod scale;
mod settings;
mod svg;
mod sweep_charts;

use std::collections::BTreeSet;

use canvas::{COLUMN_PIXELS, Canvas, Lettering};
pub use figure::{Figure, Width};
use plot::{Chart, Plot, Style};
use settings::file_words;
pub use sweep_charts::charts as across_cases;

use super::Case;
use crate::base::text::slug;

/// With more runs than this side by side, curves say more than bars.
const MAX_BARS: usize = 40;

/// With its title and its legend.
pub fn draw(chart: &Chart) -> String {
    let mut canvas = Canvas::new(COLUMN_PIXELS, chart.plot.schemes());
    let title = Lettering { size_pixels: 15.0, ..Lettering::BOLD };
    for (y, lettering, text) in
        [(21.0, title, &chart.title), (39.0, Lettering::FAINT, &chart.subtitle)]
    {
        canvas.text((12.0, y), lettering, &lettering.shortened(text, COLUMN_PIXELS - 30.0));
    }
    canvas.bottom = 42.0;
    match &chart.plot {
        Plot::Curves(curves) if curves.style == Style::Strips => canvas.strips(curves),
        Plot::Curves(curves) => canvas.lines(curves),
        Plot::Estimates { axis, bars } => canvas.estimates(axis, bars),
        Plot::Bars { axis, parts, rows } => canvas.stacks(axis, parts, rows),
    }
    canvas.bottom += 10.0;
    svg::text(&canvas, &chart.title, (1.0, ""))
}

fn prefix_of(cases: &[Case], case: &Case) -> String {
    if cases.len() > 1 { slug(&file_words(&case.labels_with_trace())) + "-" } else { String::new() }
}

/// A page of one case has its bars among the opening charts instead.
pub fn of_case(cases: &[Case], index: usize) -> Vec<Chart> {
    let prefix = prefix_of(cases, &cases[index]);
    let bars = headline_charts::charts(&cases[index..=index], &prefix)
        .into_iter()
        .filter(|_| cases.len() > 1);
    bars.chain(case_charts::charts(&cases[index], &prefix)).collect()
}

pub fn has_few_runs(cases: &[Case]) -> bool {
    cases.iter().map(|case| case.series.len()).sum::<usize>() <= MAX_BARS
}

pub fn opening(cases: &[Case]) -> Vec<Chart> {
    if has_few_runs(cases) { headline_charts::charts(cases, "") } else { Vec::new() }
}

/// Every chart's name, SVG and CSV.
pub fn files(cases: &[Case]) -> impl Iterator<Item = (String, String, String)> {
    let swept = across_cases(cases).into_iter().flat_map(|(_, charts)| charts);
    let charts = opening(cases)
        .into_iter()
        .chain(swept)
        .chain((0..cases.len()).flat_map(|index| of_case(cases, index)));
    let mut taken = BTreeSet::new();
    charts.map(move |chart| {
        let mut names = [chart.name.clone()]
            .into_iter()
            .chain((2..).map(|number| format!("{}-{number}", chart.name)));
        (
            names.find(|name| taken.insert(name.clone())).unwrap_or_default(),
            draw(&chart),
            chart.csv(),
        )
    })
}
