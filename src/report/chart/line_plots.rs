//! Curves: all on one pair of axes, or a small strip for each.

use super::canvas::{AXIS, Canvas, Frame, GRID, Lettering, Pen, Xy};
use super::looks::tint;
use super::plot::{Curves, Line, Style};
use super::scale::Scale;
use crate::base::units::format_number;
use crate::scheme::design::Look;

const PLOT_HEIGHT: f64 = 200.0;
const STRIP_HEIGHT: f64 = 40.0;
const LEFT: f64 = 76.0;
const RIGHT_MARGIN: f64 = 26.0;
/// Along a dense curve.
const MARK_SPACING: f64 = 70.0;

impl Canvas {
    /// `lines` has one line for each entry.
    pub fn line_legend(&mut self, lines: &[&Line], has_strokes: bool) {
        let names = Vec::from_iter(lines.iter().map(|line| line.name.as_str()));
        self.legend(&names, |canvas, index, from, to| {
            let look = canvas.look(lines[index].scheme);
            if has_strokes {
                canvas.stroke([from, to], Pen::of(look));
            }
            let x = if has_strokes { (from.0 + to.0) / 2.0 } else { to.0 - 7.0 };
            canvas.mark(look, (x, from.1), "");
        });
    }

    /// One plot of the whole width, with its legend and the titles of its axes.
    pub fn lines(&mut self, curves: &Curves) {
        self.line_legend(&Vec::from_iter(&curves.lines), curves.style != Style::Bars);
        let (top, right) = (self.bottom + 16.0, self.width - RIGHT_MARGIN);
        let frame = Frame { left: LEFT, right, top, bottom: top + PLOT_HEIGHT };
        self.curves(frame, curves);
        self.y_ticks(frame, curves);
        self.y_title(4.0, frame, std::slice::from_ref(&curves.y.title));
        self.x_title(frame, &curves.x.title);
    }

    /// Their names. One that would touch its neighbour is left out.
    pub fn y_ticks(&mut self, frame: Frame, curves: &Curves) {
        let mut free_above = f64::MAX;
        let ys = Scale::new(&curves.y, curves.heights(), (frame.bottom, frame.top));
        for (y, name) in ys.placed_ticks() {
            if y <= free_above && !name.is_empty() {
                self.text((frame.left - 5.0, y + 4.2), Lettering::Y_TICK, name);
                free_above = y - 14.0;
            }
        }
    }

    /// The grid, the horizontal axis with its ticks, and the values.
    pub fn curves(&mut self, frame: Frame, curves: &Curves) {
        let slot = (frame.right - frame.left) / curves.x.ticks.len().max(1) as f64;
        let count = curves.lines.len() as f64;
        // The lines are moved a little apart, or equal values and intervals would hide each other.
        let (inset, pitch, tick_room) = match curves.style {
            Style::Bars => (slot / 2.0, (0.84 * slot / count).min(30.0), slot - 3.0),
            Style::MarkedCurve => (10.0, (12.0 / count).min(3.0), self.width),
            Style::Curve | Style::Strips => (0.0, 0.0, self.width),
        };
        let xs = Scale::new(&curves.x, curves.places(), (frame.left + inset, frame.right - inset));
        let ys = Scale::new(&curves.y, curves.heights(), (frame.bottom, frame.top));
        for (y, _) in ys.placed_ticks().filter(|tick| !tick.1.is_empty()) {
            self.stroke([(frame.left, y), (frame.right, y)], GRID);
        }
        let corner = (frame.left, frame.bottom);
        self.stroke([(frame.left, frame.top), corner, (frame.right, frame.bottom)], AXIS);
        self.x_ticks(frame, &xs, tick_room, 7.0);

        let mut marks = Vec::new();
        for (index, line) in curves.lines.iter().enumerate() {
            let (look, nudge) =
                (self.look(line.scheme), (index as f64 - (count - 1.0) / 2.0) * pitch);
            let placed = Vec::from_iter(line.points.iter().filter_map(|point| {
                Some(((xs.place(point.x)? + nudge, ys.place(point.y)?), point))
            }));
            let path = Vec::from_iter(placed.iter().map(|it| it.0));
            if curves.style != Style::Bars {
                self.stroke(&path[..], Pen::of(look));
            }
            if matches!(curves.style, Style::Curve | Style::Strips) {
                let places = spaced_along(&path, MARK_SPACING * (index as f64 + 0.5) / count);
                marks.extend(places.into_iter().map(|at| (look, at, line.name.clone())));
                continue;
            }
            for ((x, y), point) in placed {
                // On a log axis the length of a bar means nothing, so only a stem guides the eye.
                if curves.style == Style::Bars && curves.y.is_log {
                    self.stroke([(x, y), (x, frame.bottom)], Pen::solid("#c8c8c8", 1.0));
                } else if curves.style == Style::Bars {
                    let size = (pitch, frame.bottom - y);
                    self.rectangle((x - pitch / 2.0, y), size, &tint(look.colour), "");
                }
                if let Some((low, high)) = point.interval {
                    let ends = [low, high].map(|end| ys.place(end).unwrap_or(frame.bottom));
                    self.interval(look, x, ends);
                }
                let tip = format!("{}, {}: {}", line.name, point.x_text, format_number(point.y));
                marks.push((look, (x, y), tip));
            }
        }
        for (look, at, tip) in marks {
            self.mark(look, at, &tip);
        }
    }

    fn interval(&mut self, look: Look, x: f64, ends: [f64; 2]) {
        let pen = Pen::solid(look.colour, 1.0);
        self.stroke(ends.map(|y| (x, y)), pen);
        for y in ends {
            self.stroke([(x - 3.0, y), (x + 3.0, y)], pen);
        }
    }

    pub fn strips(&mut self, curves: &Curves) {
        let (top, right) = (self.bottom + 6.0, self.width - RIGHT_MARGIN);
        let xs = Scale::new(&curves.x, curves.places(), (LEFT, right));
        // The title of the vertical axis needs this much room.
        let pitch = (STRIP_HEIGHT + 22.0).max(170.0 / curves.lines.len() as f64);
        let bottom = top + curves.lines.len() as f64 * pitch;
        let frame = Frame { left: LEFT, right, top: top + 22.0, bottom };
        self.y_title(4.0, frame, std::slice::from_ref(&curves.y.title));
        self.x_axis(frame, &xs, &curves.x.title);
        for (index, line) in curves.lines.iter().enumerate() {
            let ceiling = frame.top + index as f64 * pitch;
            let floor = ceiling + pitch - 22.0;
            let ys = Scale::new(&curves.y, curves.heights(), (floor, ceiling));
            self.text((LEFT + 3.0, ceiling - 4.0), Lettering::BOLD, &line.name);
            for (tick, y, pen) in
                [(ys.ticks.first(), floor, AXIS), (ys.ticks.last(), ceiling, GRID)]
            {
                self.stroke([(LEFT, y), (right, y)], pen);
                self.text((LEFT - 5.0, y + 4.2), Lettering::Y_TICK, tick.map_or("", |it| &it.1));
            }
            let placed = line.points.iter().filter_map(|it| xs.place(it.x).zip(ys.place(it.y)));
            self.stroke(Vec::from_iter(placed), Pen::solid(self.look(line.scheme).colour, 1.6));
        }
    }
}

/// Places for the marks of a dense curve. The first is `lead_pixels` from its start.
fn spaced_along(path: &[Xy], lead_pixels: f64) -> Vec<Xy> {
    let (mut places, mut ahead_pixels) = (Vec::new(), lead_pixels);
    for (from, to) in path.iter().zip(path.iter().skip(1)) {
        let length = (to.0 - from.0).hypot(to.1 - from.1);
        while ahead_pixels < length {
            let share = ahead_pixels / length;
            places.push((from.0 + share * (to.0 - from.0), from.1 + share * (to.1 - from.1)));
            ahead_pixels += MARK_SPACING;
        }
        ahead_pixels -= length;
    }
    if places.is_empty() {
        places.extend(path.last());
    }
    places
}
