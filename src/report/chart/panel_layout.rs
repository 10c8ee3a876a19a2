//! Lays out a figure: one legend, and under it rows of panels.

use super::canvas::{Canvas, Frame, LINE_PIXELS, Lettering};
use super::plot::{Curves, Line, Style};

pub struct Panel {
    /// The settings that set it apart from the other panels of its metric.
    pub heading: String,
    pub curves: Curves,
}

/// The panels of one metric. They have the same ticks, so only the first in a row names them.
pub type Group = Vec<Panel>;

const GAP: f64 = 20.0;
const RIGHT_MARGIN: f64 = 10.0;
const LEAST_WIDTH: f64 = 115.0;
const HEIGHTS: (f64, f64) = (110.0, 170.0);

fn y_title(panel: &Panel) -> Vec<String> {
    Lettering::CENTRED.lines_of(&panel.curves.y.title, HEIGHTS.0 + 20.0)
}

/// The room left of a panel, for the title and the ticks of its vertical axis.
fn gutter(panel: &Panel) -> f64 {
    let ticks = Lettering::Y_TICK.widest(panel.curves.y.ticks.iter().map(|tick| &tick.1));
    LINE_PIXELS * y_title(panel).len() as f64 + ticks + 10.0
}

fn least_width(panel: &Panel) -> f64 {
    let Curves { x, lines, style, .. } = &panel.curves;
    let (name, count) = (Lettering::X_TICK.widest(x.ticks.iter().map(|it| &it.1)), x.ticks.len());
    let ticks = match style {
        Style::Bars => count as f64 * (name + 6.0).max(12.0 * lines.len() as f64),
        Style::MarkedCurve => count.min(5) as f64 * (name + 2.0),
        // Every second name is enough on these axes.
        Style::Curve | Style::Strips => 3.0 * name,
    };
    LEAST_WIDTH.max(ticks).max(Lettering::CENTRED.width_of(&x.title) - GAP + 6.0)
}

/// How many of `count` things go in a row, so that the rows are as few and as even as can be.
fn per_row(count: usize, fits: impl Fn(usize) -> bool) -> usize {
    let most = (2..=count).take_while(|it| fits(*it)).last().unwrap_or(1);
    count.div_ceil(count.div_ceil(most))
}

/// `groups` is not empty, and no group is.
pub fn draw(groups: &[Group], width: f64) -> Canvas {
    let panels = || groups.iter().flatten();
    let mut lines = Vec::from_iter(panels().flat_map(|panel| &panel.curves.lines));
    let mut canvas = Canvas::new(width, lines.iter().map(|line| line.scheme));
    lines.sort_by_key(|line| canvas.schemes.iter().position(|it| *it == line.scheme));
    lines.dedup_by_key(|line: &mut &Line| line.scheme);
    canvas.bottom = -3.0;
    canvas.line_legend(&lines, panels().any(|panel| panel.curves.style != Style::Bars));
    canvas.bottom += 4.0;
    let gutter = panels().map(gutter).fold(0.0, f64::max);
    for alike in groups.chunk_by(are_alike) {
        draw_grid(&mut canvas, alike, gutter);
    }
    canvas
}

/// Such groups can share a grid, whose first row has the headings for all of them.
fn are_alike(a: &Group, b: &Group) -> bool {
    let is_bars = |group: &Group| group[0].curves.style == Style::Bars;
    is_bars(a) == is_bars(b) && a.iter().map(|it| &it.heading).eq(b.iter().map(|it| &it.heading))
}

/// Groups that are alike. Small groups share a row, and a large one takes several.
fn draw_grid(canvas: &mut Canvas, groups: &[Group], gutter: f64) {
    let least = groups.iter().flatten().map(least_width).fold(0.0, f64::max);
    let width_with = |side_by_side: usize, columns: usize| {
        let room = canvas.width / side_by_side as f64 - gutter - RIGHT_MARGIN;
        (room + GAP) / columns as f64 - GAP
    };
    let columns = per_row(groups[0].len(), |count| width_with(1, count) >= least);
    let is_whole = columns == groups[0].len();
    let side_by_side =
        per_row(groups.len(), |count| is_whole && width_with(count, columns) >= least);
    let width = width_with(side_by_side, columns);
    let parts = Vec::from_iter(groups.iter().flat_map(|group| group.chunks(columns)));
    let rows = Vec::from_iter(parts.chunks(side_by_side));
    let panel_at = |row: usize, part: usize, column: usize| rows.get(row)?.get(part)?.get(column);

    for (row, parts) in rows.iter().enumerate() {
        // The first row's headings also stand for the rows under it.
        let heading = |panel: &Panel| match is_whole && row > 0 {
            true => Vec::new(),
            false => Lettering::CENTRED.lines_of(&panel.heading, width + RIGHT_MARGIN),
        };
        let heading_lines = parts.iter().copied().flatten().map(|it| heading(it).len()).max();
        let top = canvas.bottom + 10.0 + LINE_PIXELS * heading_lines.unwrap_or(0) as f64;
        let bottom = top + (0.6 * width).clamp(HEIGHTS.0, HEIGHTS.1);
        let mut row_end = bottom + 19.0;
        for (part, panels) in parts.iter().enumerate() {
            let start = canvas.width * part as f64 / side_by_side as f64;
            for (column, panel) in panels.iter().enumerate() {
                let left = start + gutter + column as f64 * (width + GAP);
                let frame = Frame { left, right: left + width, top, bottom };
                canvas.curves(frame, &panel.curves);
                if column == 0 {
                    canvas.y_ticks(frame, &panel.curves);
                    canvas.y_title(left - self::gutter(panel), frame, &y_title(panel));
                }
                for (index, line) in heading(panel).iter().rev().enumerate() {
                    let at = (left + width / 2.0, top - 8.0 - LINE_PIXELS * index as f64);
                    canvas.text(at, Lettering::CENTRED, line);
                }
                let title = &panel.curves.x.title;
                let below = panel_at(row + 1, part, column);
                if !title.is_empty() && below.is_none_or(|it| it.curves.x.title != *title) {
                    canvas.x_title(frame, title);
                    row_end = canvas.bottom + 5.0;
                }
            }
        }
        canvas.bottom = row_end;
    }
}
