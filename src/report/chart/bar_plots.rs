//! Horizontal bars. Each has its name beside it, so none depends on its colour.

use super::canvas::{Anchor, Canvas, Frame, Lettering, Pen, WHITE};
use super::plot::{Axis, Bar, Part};
use super::scale::Scale;
use crate::base::units::format_number;

const BAR_PITCH: f64 = 20.0;
const NAME: Lettering = Lettering { anchor: Anchor::End, ..Lettering::PLAIN };

impl Canvas {
    pub fn estimates(&mut self, axis: &Axis, bars: &[Bar]) {
        let groups = Vec::from_iter(bars.chunk_by(|a, b| a.group == b.group));
        let headings = groups.iter().filter(|group| group[0].group.is_some()).count();
        let (left, top) =
            (20.0 + NAME.widest(bars.iter().map(|bar| bar.scheme.name())), self.bottom + 8.0);
        let right = self.width - 16.0 - Lettering::FAINT.widest(bars.iter().map(|bar| &bar.text));
        let bottom = top + BAR_PITCH * (bars.len() + headings) as f64;
        let ends = bars.iter().flat_map(|bar| [bar.value, bar.interval.map_or(0.0, |it| it.1)]);
        let scale = Scale::new(axis, ends, (left, right));
        self.x_axis(Frame { left, right, top, bottom }, &scale, &axis.title);
        let (mut y, place) = (top + 3.0, |value| scale.place(value).unwrap_or(left).max(left));
        for group in groups {
            if let Some(heading) = &group[0].group {
                let heading = Lettering::BOLD.shortened(heading, self.width - 24.0);
                self.text((12.0, y + 13.0), Lettering::BOLD, &heading);
                y += BAR_PITCH;
            }
            for bar in group {
                self.text((left - 7.0, y + 11.5), NAME, &bar.scheme.name());
                let size = (place(bar.value) - left, 14.0);
                self.rectangle((left, y), size, self.look(bar.scheme).colour, &bar.text);
                if let Some((low, high)) = bar.interval.map(|it| (place(it.0), place(it.1))) {
                    // The white edge shows it on a dark bar.
                    for pen in [Pen::solid(WHITE, 3.0), Pen::solid("#000000", 1.2)] {
                        self.stroke([(low, y + 3.0), (low, y + 11.0)], pen);
                        self.stroke([(high, y + 3.0), (high, y + 11.0)], pen);
                        self.stroke([(low, y + 7.0), (high, y + 7.0)], pen);
                    }
                }
                let end = place(bar.interval.map_or(bar.value, |it| it.1));
                self.text((end + 5.0, y + 11.5), Lettering::FAINT, &bar.text);
                y += BAR_PITCH;
            }
        }
    }

    pub fn stacks(&mut self, axis: &Axis, parts: &[Part], rows: &[(String, Vec<f64>)]) {
        let names = Vec::from_iter(parts.iter().map(|part| part.name));
        self.legend(&names, |canvas, index, _, (x, y)| {
            canvas.rectangle((x - 16.0, y - 7.0), (14.0, 14.0), parts[index].colour, "");
        });
        let (left, top) = (20.0 + NAME.widest(rows.iter().map(|row| &row.0)), self.bottom + 12.0);
        let (right, bottom) = (self.width - 48.0, top + BAR_PITCH * rows.len() as f64);
        let sums = rows.iter().map(|(_, values)| values.iter().sum());
        let scale = Scale::new(axis, sums, (left, right));
        self.x_axis(Frame { left, right, top, bottom }, &scale, &axis.title);
        for (index, (name, values)) in rows.iter().enumerate() {
            let (y, mut sum) = (top + BAR_PITCH * index as f64 + 3.0, 0.0);
            let place = |value| scale.place(value).unwrap_or(left);
            self.text((left - 7.0, y + 11.5), NAME, name);
            for (part, value) in parts.iter().zip(values).filter(|(_, value)| **value > 0.0) {
                let tip = format!("{name}, {}: {}", part.name, format_number(*value));
                let size = (place(sum + value) - place(sum), 14.0);
                self.rectangle((place(sum), y), size, part.colour, &tip);
                sum += value;
            }
            self.text((place(sum) + 5.0, y + 11.5), Lettering::FAINT, &format_number(sum));
        }
    }
}
