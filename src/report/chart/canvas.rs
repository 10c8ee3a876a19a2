//! What every chart is drawn on: a list of paths and texts, which becomes an SVG or a PDF.

use std::collections::BTreeSet;

use super::font;
use super::looks::{self, outline};
use super::scale::Scale;
use crate::base::text::printable;
use crate::scheme::Kind;
use crate::scheme::design::Look;

/// In pixels, from the top left corner.
pub type Xy = (f64, f64);

/// One column of a two-column paper. The 13-pixel font then prints at nearly 8 points.
pub const COLUMN_PIXELS: f64 = 400.0;
pub const POINTS_PER_PIXEL: f64 = 0.6;
pub const LINE_PIXELS: f64 = 15.0;
pub const GRID: Pen = Pen::solid("#e4e4e4", 1.0);
pub const AXIS: Pen = Pen::solid("#777777", 1.0);
pub const WHITE: &str = "#ffffff";
const SAMPLE_PIXELS: f64 = 38.0;

#[derive(Clone, Copy)]
pub struct Pen {
    /// As `#rrggbb`.
    pub colour: &'static str,
    pub width_pixels: f64,
    pub dashes: &'static [u8],
}

impl Pen {
    pub const fn solid(colour: &'static str, width_pixels: f64) -> Self {
        Self { colour, width_pixels, dashes: &[] }
    }

    pub fn of(look: Look) -> Self {
        Self { colour: look.colour, width_pixels: 1.7, dashes: look.dashes }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Anchor {
    Start,
    Middle,
    End,
}

#[derive(Clone, Copy)]
pub struct Lettering {
    pub size_pixels: f64,
    pub colour: &'static str,
    pub anchor: Anchor,
    pub is_bold: bool,
    /// It reads from the bottom to the top.
    pub is_turned: bool,
}

impl Lettering {
    pub const PLAIN: Self = Self {
        size_pixels: 13.0,
        colour: "#000000",
        anchor: Anchor::Start,
        is_bold: false,
        is_turned: false,
    };
    pub const BOLD: Self = Self { is_bold: true, ..Self::PLAIN };
    pub const FAINT: Self = Self { colour: "#555555", ..Self::PLAIN };
    pub const CENTRED: Self = Self { anchor: Anchor::Middle, ..Self::PLAIN };
    pub const X_TICK: Self = Self { size_pixels: 12.0, ..Self::CENTRED };
    pub const Y_TICK: Self = Self { anchor: Anchor::End, ..Self::X_TICK };

    pub fn width_of(self, text: &str) -> f64 {
        font::width_pixels(&printable(text), self.layout_pixels())
    }

    pub fn widest(self, texts: impl IntoIterator<Item = impl AsRef<str>>) -> f64 {
        texts.into_iter().map(|text| self.width_of(text.as_ref())).fold(0.0, f64::max)
    }

    pub fn shortened(self, text: &str, room_pixels: f64) -> String {
        font::shortened(&printable(text), self.layout_pixels(), room_pixels)
    }

    /// If they all end alike, their ends are cut and not their starts.
    fn all_shortened(self, texts: &[&str], room_pixels: f64) -> Vec<String> {
        let ends = Vec::from_iter(texts.iter().map(|text| self.shortened(text, room_pixels)));
        if BTreeSet::from_iter(&ends).len() == ends.len() {
            return ends;
        }
        let reversed = |text: &str| String::from_iter(text.chars().rev());
        texts.iter().map(|text| reversed(&self.shortened(&reversed(text), room_pixels))).collect()
    }

    pub fn lines_of(self, text: &str, room_pixels: f64) -> Vec<String> {
        font::lines_of(&printable(text), self.layout_pixels(), room_pixels)
    }

    /// Bold letters are wider.
    fn layout_pixels(self) -> f64 {
        if self.is_bold { 1.12 * self.size_pixels } else { self.size_pixels }
    }
}

pub enum Shape {
    /// A path with a fill is closed. `tip` shows under the mouse.
    Path { points: Vec<Xy>, fill: Option<String>, pen: Pen, tip: String },
    /// `at` is on the baseline.
    Text { at: Xy, text: String, lettering: Lettering },
}

/// The rectangle in which a plot's values lie.
#[derive(Clone, Copy)]
pub struct Frame {
    pub left: f64,
    pub right: f64,
    pub top: f64,
    pub bottom: f64,
}

/// Grows downwards.
#[derive(Default)]
pub struct Canvas {
    pub shapes: Vec<Shape>,
    pub width: f64,
    pub bottom: f64,
    /// All that it shows, in the order of the legend.
    pub schemes: Vec<Kind>,
    /// The name of some tick was too long for its room.
    pub has_cut_names: bool,
}

impl Canvas {
    pub fn new(width: f64, schemes: impl IntoIterator<Item = Kind>) -> Self {
        let mut canvas = Self { width, ..Self::default() };
        for scheme in schemes {
            if !canvas.schemes.contains(&scheme) {
                canvas.schemes.push(scheme);
            }
        }
        canvas
    }

    pub fn look(&self, scheme: Kind) -> Look {
        looks::among(scheme, &self.schemes)
    }

    pub fn text(&mut self, at: Xy, lettering: Lettering, text: &str) {
        if !text.is_empty() {
            self.shapes.push(Shape::Text { at, text: printable(text), lettering });
        }
    }

    pub fn stroke(&mut self, points: impl Into<Vec<Xy>>, pen: Pen) {
        let points = points.into();
        if points.len() > 1 {
            self.shapes.push(Shape::Path { points, fill: None, pen, tip: String::new() });
        }
    }

    pub fn rectangle(&mut self, (x, y): Xy, (width, height): Xy, fill: &str, tip: &str) {
        let points = vec![(x, y), (x + width, y), (x + width, y + height), (x, y + height)];
        let pen = Pen::solid("#333333", 0.5);
        self.shapes.push(Shape::Path { points, fill: Some(fill.into()), pen, tip: tip.into() });
    }

    pub fn mark(&mut self, look: Look, (x, y): Xy, tip: &str) {
        let points = outline(look.mark).into_iter().map(|(dx, dy)| (x + dx, y + dy)).collect();
        // A white edge keeps a mark apart from those that it covers.
        let (fill, pen) = match look.is_hollow {
            true => (WHITE, Pen::solid(look.colour, 1.3)),
            false => (look.colour, Pen::solid(WHITE, 0.4)),
        };
        self.shapes.push(Shape::Path { points, fill: Some(fill.into()), pen, tip: tip.into() });
    }

    /// Centred rows of even length. `sample` draws entry number `index` between two points.
    pub fn legend(&mut self, names: &[&str], sample: impl Fn(&mut Self, usize, Xy, Xy)) {
        let widths = Vec::from_iter(
            names.iter().map(|name| SAMPLE_PIXELS + 16.0 + Lettering::PLAIN.width_of(name)),
        );
        let column_widths = |count: usize| {
            let widest =
                |column| widths[column..].iter().step_by(count).copied().fold(0.0, f64::max);
            Vec::from_iter((0..count).map(widest))
        };
        let columns = (1..=names.len())
            .map(|rows| column_widths(names.len().div_ceil(rows)))
            .find(|columns| columns.len() == 1 || columns.iter().sum::<f64>() <= self.width + 4.0);
        let Some(columns) = columns else { return };
        let left = (self.width - columns.iter().sum::<f64>() + 12.0) / 2.0;
        for (index, name) in names.iter().enumerate() {
            let column = index % columns.len();
            self.bottom += if column == 0 { 17.0 } else { 0.0 };
            let (x, y) = (left + columns[..column].iter().sum::<f64>(), self.bottom - 4.5);
            sample(self, index, (x, y), (x + SAMPLE_PIXELS, y));
            self.text((x + SAMPLE_PIXELS + 4.0, self.bottom), Lettering::PLAIN, name);
        }
    }

    /// The ticks under a frame. If their names would touch, only every second one is named, or
    /// every third. A name reaches at most `overhang_pixels` past the frame's sides.
    pub fn x_ticks(&mut self, frame: Frame, scale: &Scale, room_pixels: f64, overhang_pixels: f64) {
        let (places, whole_names): (Vec<_>, Vec<_>) =
            scale.placed_ticks().filter(|tick| !tick.1.is_empty()).unzip();
        self.has_cut_names |= Lettering::X_TICK.widest(&whole_names) > room_pixels;
        let (left, right) =
            (frame.left - overhang_pixels, (frame.right + overhang_pixels).min(self.width - 1.0));
        let mut names = Vec::new();
        for (x, name) in
            places.into_iter().zip(Lettering::X_TICK.all_shortened(&whole_names, room_pixels))
        {
            self.stroke([(x, frame.bottom), (x, frame.bottom + 3.0)], AXIS);
            let half_width = Lettering::X_TICK.width_of(&name) / 2.0;
            names.push((x.max(left + half_width).min(right - half_width), half_width, name));
        }
        let are_apart = |step: &usize| {
            let shown = Vec::from_iter(names.iter().step_by(*step));
            shown.windows(2).all(|pair| pair[1].0 - pair[0].0 >= pair[0].1 + pair[1].1 + 2.0)
        };
        for (x, _, name) in names.iter().step_by((1..).find(are_apart).unwrap_or(1)) {
            self.text((*x, frame.bottom + 15.0), Lettering::X_TICK, name);
        }
    }

    /// A grid line for each tick, their names, and the title of the axis.
    pub fn x_axis(&mut self, frame: Frame, scale: &Scale, title: &str) {
        for (x, _) in scale.placed_ticks() {
            self.stroke([(x, frame.top), (x, frame.bottom)], GRID);
        }
        self.x_ticks(frame, scale, self.width, self.width);
        self.x_title(frame, title);
    }

    pub fn x_title(&mut self, frame: Frame, title: &str) {
        self.bottom = frame.bottom + 34.0;
        let title = Lettering::CENTRED.shortened(title, self.width - 8.0);
        let most = self.width - Lettering::CENTRED.width_of(&title) / 2.0 - 4.0;
        let x = ((frame.left + frame.right) / 2.0).min(most);
        self.text((x, self.bottom), Lettering::CENTRED, &title);
    }

    /// Its first line starts at `left`.
    pub fn y_title(&mut self, left: f64, frame: Frame, lines: &[String]) {
        for (count, line) in (1..).zip(lines) {
            let at =
                (left + f64::from(count) * LINE_PIXELS - 3.0, (frame.top + frame.bottom) / 2.0);
            self.text(at, Lettering { is_turned: true, ..Lettering::CENTRED }, line);
        }
    }
}
