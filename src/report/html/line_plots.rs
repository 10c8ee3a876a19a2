//! Curves: all on one pair of axes, or a small panel for each.

use super::canvas::{Canvas, RIGHT, WIDTH, mark};
use super::chart::{Axis, Line, Style, colour};
use super::scale::Scale;
use crate::base::units::format_number;

const PLOT_HEIGHT: f64 = 200.0;
const PANEL_HEIGHT: f64 = 40.0;
const LEFT: f64 = 76.0;

fn path(points: impl Iterator<Item = (f64, f64)>) -> String {
    format!("M{}", Vec::from_iter(points.map(|(x, y)| format!("{x:.1} {y:.1}"))).join("L"))
}

impl Canvas {
    pub fn lines(&mut self, x_axis: &Axis, y_axis: &Axis, lines: &[Line], style: Style) {
        self.legend(
            &Vec::from_iter(lines.iter().map(|line| line.name.clone())),
            |canvas, index, x, y| {
                if style != Style::Marks {
                    canvas.series_stroke(lines[index].scheme, &format!("M{x:.1} {y:.1}h22"));
                }
                canvas.body += &mark(lines[index].scheme, x + 11.0, y, "");
            },
        );
        let (left, top) = (LEFT, self.bottom + 16.0);
        self.bottom = top + PLOT_HEIGHT;
        let points = || lines.iter().flat_map(|line| &line.points);
        let slot_pixels = (RIGHT - left) / x_axis.ticks.len().max(1) as f64;
        let inset = if style == Style::Marks { slot_pixels / 2.0 } else { 0.0 };
        let xs = Scale::new(x_axis, points().map(|point| point.x), (left + inset, RIGHT - inset));
        let heights = points().flat_map(|point| {
            [point.y].into_iter().chain(point.interval.into_iter().flat_map(|it| [it.0, it.1]))
        });
        let ys = Scale::new(y_axis, heights, (self.bottom, top));
        for (y, name) in ys.ticks.iter().filter_map(|(value, name)| Some((ys.place(*value)?, name)))
        {
            self.rule((left, y), (RIGHT, y), if y >= self.bottom { "#777" } else { "#e4e4e4" });
            self.text(left - 7.0, y + 4.5, r#"text-anchor="end""#, name);
        }
        self.y_label(top, y_axis);
        self.x_axis(&xs, x_axis, top, if style == Style::Marks { slot_pixels } else { WIDTH });

        for (index, line) in lines.iter().enumerate() {
            let nudge = (index as f64 - (lines.len() - 1) as f64 / 2.0)
                * (1.5 * inset / lines.len() as f64).min(12.0);
            let placed: Vec<_> = line
                .points
                .iter()
                .filter_map(|it| Some((xs.place(it.x)? + nudge, ys.place(it.y)?, it)))
                .collect();
            if style != Style::Marks && !placed.is_empty() {
                self.series_stroke(line.scheme, &path(placed.iter().map(|it| (it.0, it.1))));
            }
            // A dense curve has a few marks, at other places than its neighbours, so that it can be told in grey.
            let (first, step) = if style == Style::Curve { (index % 8, 8) } else { (0, 1) };
            for (x, y, point) in placed.into_iter().skip(first).step_by(step) {
                if let Some((low, high)) =
                    point.interval.and_then(|(low, high)| ys.place(low).zip(ys.place(high)))
                {
                    self.rule((x, low), (x, high), colour(line.scheme));
                }
                let tip = format!("{}, {}: {}", line.name, point.x_text, format_number(point.y));
                self.body += &mark(line.scheme, x, y, &tip);
            }
        }
    }

    fn y_label(&mut self, top: f64, axis: &Axis) {
        self.text(
            -(top + self.bottom) / 2.0,
            16.0,
            r#"transform="rotate(-90)" text-anchor="middle""#,
            axis.shown_label(),
        );
    }

    pub fn panels(&mut self, x_axis: &Axis, y_axis: &Axis, lines: &[Line]) {
        let top = self.bottom + 6.0;
        let points = || lines.iter().flat_map(|line| &line.points);
        let xs = Scale::new(x_axis, points().map(|point| point.x), (LEFT, RIGHT));
        // The label of the vertical axis needs this much room.
        let height = PANEL_HEIGHT.max(150.0 / lines.len() as f64 - 22.0);
        self.bottom = top + lines.len() as f64 * (height + 22.0);
        self.y_label(top, y_axis);
        self.x_axis(&xs, x_axis, top + 22.0, WIDTH);
        for (line, floor) in
            lines.iter().zip((1..).map(|count| top + f64::from(count) * (height + 22.0)))
        {
            let ys = Scale::new(y_axis, points().map(|point| point.y), (floor, floor - height));
            self.text(LEFT + 3.0, floor - height - 4.0, r#"font-weight="bold""#, &line.name);
            for (tick, y, shade) in
                [(ys.ticks.first(), floor, "#777"), (ys.ticks.last(), floor - height, "#e4e4e4")]
            {
                self.rule((LEFT, y), (RIGHT, y), shade);
                self.text(LEFT - 7.0, y + 4.5, r#"text-anchor="end""#, tick.map_or("", |it| &it.1));
            }
            let placed = line.points.iter().filter_map(|it| xs.place(it.x).zip(ys.place(it.y)));
            self.stroke(
                &path(placed),
                colour(line.scheme),
                r#"stroke-width="1.6" stroke-linejoin="round""#,
            );
        }
    }
}
