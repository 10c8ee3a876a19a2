//! A canvas as a PDF of one page, with its font embedded.

use krilla::color::rgb;
use krilla::configure::{ConfigurationBuilder, PdfVersion};
use krilla::geom::{PathBuilder, Point, Transform};
use krilla::page::PageSettings;
use krilla::paint::{Fill, LineJoin, Paint, Stroke, StrokeDash};
use krilla::surface::Surface;
use krilla::text::{Font, GlyphId, KrillaGlyph};
use krilla::{Document, SerializeSettings};

use super::canvas::{Anchor, Canvas, Lettering, POINTS_PER_PIXEL, Pen, Shape, Xy};
use super::{font, looks};
use crate::base::error::{Error, Result};

fn paint(colour: &str) -> Paint {
    let [red, green, blue] = looks::channels(colour);
    rgb::Color::new(red, green, blue).into()
}

fn fill_of(colour: &str) -> Fill {
    Fill { paint: paint(colour), ..Fill::default() }
}

fn draw_path(surface: &mut Surface, points: &[Xy], fill: Option<&str>, pen: Pen) {
    let mut path = PathBuilder::new();
    path.move_to(points[0].0 as f32, points[0].1 as f32);
    for (x, y) in &points[1..] {
        path.line_to(*x as f32, *y as f32);
    }
    if fill.is_some() {
        path.close();
    }
    let Some(path) = path.finish() else { return };
    let array = Vec::from_iter(pen.dashes.iter().copied().map(f32::from));
    surface.set_fill(fill.map(fill_of));
    surface.set_stroke(Some(Stroke {
        paint: paint(pen.colour),
        width: pen.width_pixels as f32,
        line_join: LineJoin::Round,
        dash: (!array.is_empty()).then_some(StrokeDash { array, offset: 0.0 }),
        ..Stroke::default()
    }));
    surface.draw_path(&path);
}

fn draw_text(
    surface: &mut Surface,
    font: &Font,
    (x, y): Xy,
    text: &str,
    lettering: Lettering,
) -> Result<()> {
    let mut glyphs = Vec::new();
    for (at, character) in text.char_indices() {
        let Some((id, width)) = font::glyph(character) else {
            return Err(Error::input(format!(
                "the PDF's font has no `{character}`, which `{text}` needs; write the figure as SVG, or give the trace another name in the experiment file"
            )));
        };
        let range = at..at + character.len_utf8();
        glyphs.push(KrillaGlyph::new(GlyphId::new(id), width, 0.0, 0.0, 0.0, range, None));
    }
    let share_before = match lettering.anchor {
        Anchor::Start => 0.0,
        Anchor::Middle => 0.5,
        Anchor::End => 1.0,
    };
    let (cos, sin) = if lettering.is_turned { (0.0, -1.0) } else { (1.0, 0.0) };
    surface.push_transform(&Transform::from_row(cos, sin, -sin, cos, x as f32, y as f32));
    surface.set_fill(Some(fill_of(lettering.colour)));
    surface.set_stroke(None);
    let start = Point::from_xy(-share_before * lettering.width_of(text) as f32, 0.0);
    surface.draw_glyphs(start, &glyphs, font.clone(), text, lettering.size_pixels as f32, false);
    surface.pop();
    Ok(())
}

pub fn bytes(canvas: &Canvas) -> Result<Vec<u8>> {
    // pdfLaTeX warns of a later version.
    let configuration = ConfigurationBuilder::new().with_version(PdfVersion::Pdf14).finish();
    let configuration = configuration.expect("no validator is asked for");
    let mut document =
        Document::new_with(SerializeSettings { configuration, ..SerializeSettings::default() });
    let font = Font::new(font::file().into(), 0).expect("the built-in font is whole");
    let [width, height, scale] =
        [canvas.width, canvas.bottom.ceil(), 1.0].map(|it| (it * POINTS_PER_PIXEL) as f32);
    let mut page =
        document.start_page_with(PageSettings::from_wh(width, height).expect("it has an area"));
    let mut surface = page.surface();
    surface.push_transform(&Transform::from_scale(scale, scale));
    let drawn = canvas.shapes.iter().try_for_each(|shape| match shape {
        Shape::Path { points, fill, pen, .. } => {
            draw_path(&mut surface, points, fill.as_deref(), *pen);
            Ok(())
        }
        Shape::Text { at, text, lettering } => {
            draw_text(&mut surface, &font, *at, text, *lettering)
        }
    });
    surface.pop();
    surface.finish();
    page.finish();
    drawn?;
    document.finish().map_err(|cause| {
        Error::failed(format!("cannot make the PDF: {cause:?}; write the figure as SVG"))
    })
}
