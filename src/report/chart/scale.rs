//! Maps values onto an axis, and chooses its ticks.

use super::plot::Axis;
use crate::base::units::format_number;
use crate::report::metrics::positive_span;

pub struct Scale {
    is_log: bool,
    low: f64,
    high: f64,
    pixels: (f64, f64),
    pub ticks: Vec<(f64, String)>,
}

/// As `format_number`, with no zeros at the end of the decimals.
pub fn without_zeros(value: f64) -> String {
    let text = format_number(value);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

/// Whether a linear axis would hide the small ones among these values.
pub fn is_wide(values: impl Iterator<Item = f64>) -> bool {
    let (low, high) = values.fold((f64::MAX, 0.0), |(low, high), it| (low.min(it), it.max(high)));
    low > 0.0 && high > 30.0 * low
}

fn tick_text(value: f64) -> String {
    let (scaled, suffix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(unit, _)| value >= *unit)
        .map_or((value, ""), |(unit, suffix)| (value / unit, suffix));
    without_zeros(scaled) + suffix
}

fn time_text(microseconds: f64) -> String {
    let (scale, unit) = [(1e6, "s"), (1e3, "ms"), (1.0, "µs")]
        .into_iter()
        .find(|it| microseconds >= it.0 * 0.9999)
        .unwrap_or((1e-3, "ns"));
    if microseconds == 0.0 {
        "0".into()
    } else {
        format!("{} {unit}", (microseconds / scale * 100.0).round() / 100.0)
    }
}

/// Ones and threes in each decade, from below `low` to above `high`.
fn round_log_values(low: f64, high: f64) -> Vec<f64> {
    let powers = low.log10().floor() as i32..=high.log10().ceil() as i32 + 1;
    let all = Vec::from_iter(powers.flat_map(|power| [1.0, 3.0].map(|it| it * 10f64.powi(power))));
    let first = all.iter().rposition(|value| *value <= low).unwrap_or(0);
    let last = all.iter().position(|value| *value >= high).unwrap_or(0).max(first + 1);
    all[first..=last].into()
}

/// A linear axis starts at zero, so that lengths compare.
fn round_linear_values(high: f64) -> Vec<f64> {
    let decade = 10f64.powf((high / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .into_iter()
        .map(|it| it * decade)
        .find(|step| high / step <= 6.0)
        .unwrap_or(10.0 * decade);
    (0..=(high / step - 1e-9).ceil() as u32).map(|index| f64::from(index) * step).collect()
}

/// The axis's own, or else round ones that hold the values.
pub fn ticks(axis: &Axis, values: impl Iterator<Item = f64>) -> Vec<(f64, String)> {
    if !axis.ticks.is_empty() {
        return axis.ticks.clone();
    }
    let (low, high) = positive_span(values).unwrap_or((1.0, 1.0));
    let tick = |value| (value, if axis.is_time { time_text(value) } else { tick_text(value) });
    if !axis.is_log {
        return round_linear_values(high).into_iter().map(tick).collect();
    }
    let mut ticks = Vec::from_iter(round_log_values(low, high).into_iter().map(tick));
    // A long axis names only its decades. A three stays where it is an end.
    if ticks.len() > 5 {
        let ends = [ticks[0].0, ticks[ticks.len() - 1].0];
        ticks.iter_mut().filter(|tick| tick.1.contains('3')).for_each(|tick| tick.1.clear());
        ticks.retain(|(value, name)| !name.is_empty() || ends.contains(value));
    }
    ticks
}

impl Scale {
    pub fn new(axis: &Axis, values: impl Iterator<Item = f64>, pixels: (f64, f64)) -> Self {
        let (is_log, ticks) = (axis.is_log, ticks(axis, values));
        let warp = |value: f64| if is_log { value.log10() } else { value };
        let (low, high) = (warp(ticks[0].0), warp(ticks[ticks.len() - 1].0));
        Self { is_log, low, high: if high > low { high } else { low + 1.0 }, pixels, ticks }
    }

    pub fn placed_ticks(&self) -> impl Iterator<Item = (f64, &str)> {
        self.ticks.iter().filter_map(|(value, name)| Some((self.place(*value)?, name.as_str())))
    }

    /// `None` for a value that a log axis has no place for.
    pub fn place(&self, value: f64) -> Option<f64> {
        let share =
            (if self.is_log { value.log10() } else { value } - self.low) / (self.high - self.low);
        share.is_finite().then_some(self.pixels.0 + share * (self.pixels.1 - self.pixels.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_hold_the_values() {
        let ticks = |axis: Axis, values: [f64; 2]| {
            Vec::from_iter(
                Scale::new(&axis, values.into_iter(), (0.0, 1.0)).ticks.into_iter().map(|it| it.1),
            )
            .join(" ")
        };
        assert_eq!(ticks(Axis::linear(""), [3.0, 2300.0]), "0 500 1k 1.5k 2k 2.5k");
        assert_eq!(ticks(Axis::log(""), [0.2, 120.0]), "0.1 1 10 100 ");
        assert_eq!(ticks(Axis::log(""), [4.0, 120.0]), "3 10 30 100 300");
        assert_eq!(
            ticks(Axis { is_time: true, ..Axis::log("") }, [0.2e3, 2e6]),
            "100 µs 1 ms 10 ms 100 ms 1 s "
        );
        assert_eq!(ticks(Axis::linear(""), [0.0, 0.0]), "0 0.2 0.4 0.6 0.8 1");
    }
}
