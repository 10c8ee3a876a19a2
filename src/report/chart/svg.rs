//! A canvas as an SVG that stands alone, with no style sheet.

use super::canvas::{Anchor, Canvas, Lettering, Shape};
use crate::base::text::escape_markup;

fn element(shape: &Shape) -> String {
    match shape {
        Shape::Path { points, fill, pen, tip } => {
            let points = Vec::from_iter(points.iter().map(|(x, y)| format!("{x:.1} {y:.1}")));
            let mut text = format!(
                r#"<path d="M{}{}" fill="{}" stroke="{}" stroke-width="{}""#,
                points.join("L"),
                if fill.is_some() { "z" } else { "" },
                fill.as_deref().unwrap_or("none"),
                pen.colour,
                pen.width_pixels
            );
            if !pen.dashes.is_empty() {
                let dashes = Vec::from_iter(pen.dashes.iter().map(u8::to_string));
                text += &format!(r#" stroke-dasharray="{}""#, dashes.join(" "));
            }
            if tip.is_empty() {
                return text + "/>";
            }
            format!("{text}><title>{}</title></path>", escape_markup(tip))
        }
        Shape::Text { at: (x, y), text, lettering } => {
            let Lettering { size_pixels, colour, anchor, is_bold, is_turned } = *lettering;
            let place = match is_turned {
                true => format!(r#"transform="translate({x:.1} {y:.1}) rotate(-90)""#),
                false => format!(r#"x="{x:.1}" y="{y:.1}""#),
            };
            let anchor = match anchor {
                Anchor::Start => "",
                Anchor::Middle => r#" text-anchor="middle""#,
                Anchor::End => r#" text-anchor="end""#,
            };
            let weight = if is_bold { r#" font-weight="bold""# } else { "" };
            format!(
                r#"<text {place} font-size="{size_pixels}" fill="{colour}"{anchor}{weight}>{}</text>"#,
                escape_markup(text)
            )
        }
    }
}

/// A pixel of the canvas is `scale` of `unit` long. A screen reader says `description`.
pub fn text(canvas: &Canvas, description: &str, (scale, unit): (f64, &str)) -> String {
    let (width, height) = (canvas.width, canvas.bottom.ceil());
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{:.1}{unit}" height="{:.1}{unit}" role="img" aria-label="{}" font-family="Helvetica, Arial, sans-serif" stroke-linejoin="round"><rect width="100%" height="100%" fill="#fff"/>{}</svg>"##,
        width * scale,
        height * scale,
        escape_markup(description),
        String::from_iter(canvas.shapes.iter().map(element))
    )
}
