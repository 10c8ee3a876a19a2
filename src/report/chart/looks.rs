//! The mark, the dashes and the colour by which a reader knows a scheme.

use std::f64::consts::{PI, TAU};

use crate::scheme::Kind;
use crate::scheme::catalogue::OTHER_LOOK;
use crate::scheme::design::{Look, Mark};

/// Users' schemes all have one look. So the second one in a chart borrows a look that the chart does
/// not use, and so on.
pub fn among(scheme: Kind, schemes: &[Kind]) -> Look {
    let is_users = |kind: &&Kind| kind.design().look == OTHER_LOOK;
    let place = schemes.iter().filter(is_users).position(|other| *other == scheme);
    let mut unused = Kind::all().iter().filter(|kind| !is_users(kind) && !schemes.contains(kind));
    match place {
        Some(place @ 1..) => unused.nth(place - 1).map_or(OTHER_LOOK, |kind| kind.design().look),
        _ => scheme.design().look,
    }
}

/// The corners of a mark, in pixels from its middle.
pub fn outline(mark: Mark) -> Vec<(f64, f64)> {
    let corners = |count: usize, radii: &[f64]| {
        let corner = |index: usize| {
            let (angle, radius) = (TAU * index as f64 / count as f64, radii[index % radii.len()]);
            (radius * angle.sin(), -radius * angle.cos())
        };
        Vec::from_iter((0..count).map(corner))
    };
    let turned = |points: &[(f64, f64)], angle: f64| {
        let (sin, cos) = angle.sin_cos();
        Vec::from_iter(points.iter().map(|(x, y)| (x * cos - y * sin, x * sin + y * cos)))
    };
    let (triangle, diamond) = (corners(3, &[6.0]), corners(4, &[5.6]));
    let arm = [(-1.6, -5.6), (1.6, -5.6), (1.6, -1.6)];
    let plus = [0.0, 0.5, 1.0, 1.5].map(|turns| turned(&arm, turns * PI)).concat();
    let hourglass = [(-4.4, -4.6), (4.4, -4.6), (0.8, 0.0), (4.4, 4.6), (-4.4, 4.6), (-0.8, 0.0)];
    match mark {
        Mark::Circle => corners(18, &[4.3]),
        Mark::Square => turned(&diamond, PI / 4.0),
        Mark::Diamond => diamond,
        Mark::Up => triangle,
        Mark::Right => turned(&triangle, PI / 2.0),
        Mark::Down => turned(&triangle, PI),
        Mark::Left => turned(&triangle, -PI / 2.0),
        Mark::Star => corners(10, &[6.6, 2.8]),
        Mark::Plus => plus,
        Mark::Cross => turned(&plus, PI / 4.0),
        Mark::Hourglass => hourglass.into(),
        Mark::Bowtie => turned(&hourglass, PI / 2.0),
    }
}

pub fn channels(colour: &str) -> [u8; 3] {
    let [_, red, green, blue] =
        u32::from_str_radix(&colour[1..], 16).expect("a colour is #rrggbb").to_be_bytes();
    [red, green, blue]
}

/// Light enough for a mark of the full colour to show on it.
pub fn tint(colour: &str) -> String {
    let [red, green, blue] = channels(colour).map(|it| 255 - (255 - it) / 5 * 2);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_schemes_of_a_chart_share_a_mark_or_a_line() {
        let users = |name: &str| serde_json::from_value::<Kind>(name.into()).unwrap();
        let built_in = Kind::all().iter().copied().filter(|it| it.design().look != OTHER_LOOK);
        let all = Vec::from_iter(built_in.chain([users("first")]));
        for schemes in [all, vec![Kind::DIRECT, users("first"), users("second"), users("third")]] {
            let looks = Vec::from_iter(schemes.iter().map(|scheme| among(*scheme, &schemes)));
            for (index, ours) in looks.iter().enumerate() {
                for theirs in &looks[..index] {
                    assert_ne!((ours.mark, ours.is_hollow), (theirs.mark, theirs.is_hollow));
                    assert_ne!(ours.dashes, theirs.dashes);
                }
            }
        }
    }
}
