//! The font that a PDF embeds. Its widths lay out every chart, and are close to Helvetica's.

use std::sync::LazyLock;

use skrifa::instance::{LocationRef, Size};
use skrifa::{FontRef, MetadataProvider};

pub fn file() -> &'static [u8] {
    dejavu::sans_condensed::regular()
}

static FONT: LazyLock<FontRef> =
    LazyLock::new(|| FontRef::new(file()).expect("the built-in font is whole"));

/// A character's number in the font, and its width as a share of the font's size.
pub fn glyph(character: char) -> Option<(u32, f32)> {
    let id = FONT.charmap().map(character)?;
    let width = FONT.glyph_metrics(Size::new(1.0), LocationRef::default()).advance_width(id)?;
    Some((id.to_u32(), width))
}

pub fn width_pixels(text: &str, size_pixels: f64) -> f64 {
    let widths = text.chars().map(|character| glyph(character).map_or(1.0, |it| it.1));
    size_pixels * f64::from(widths.sum::<f32>())
}

/// The end of a name says more than its start, so the start is cut.
pub fn shortened(text: &str, size_pixels: f64, room_pixels: f64) -> String {
    if width_pixels(text, size_pixels) <= room_pixels {
        return text.into();
    }
    let mut kept = String::new();
    for character in text.chars().rev() {
        if width_pixels(&format!("…{character}{kept}"), size_pixels) > room_pixels {
            break;
        }
        kept.insert(0, character);
    }
    format!("…{kept}")
}

/// Breaks at spaces. The last line is filled first, so that a unit does not stand alone.
pub fn lines_of(text: &str, size_pixels: f64, room_pixels: f64) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in text.split_whitespace().rev() {
        match lines.first_mut() {
            Some(line) if width_pixels(&format!("{word} {line}"), size_pixels) <= room_pixels => {
                *line = format!("{word} {line}");
            }
            _ => lines.insert(0, shortened(word, size_pixels, room_pixels)),
        }
    }
    lines
}
