//! The settings that differ between cases, as axes and as headings.

use std::collections::BTreeMap;

use super::plot::{Axis, Style};
use super::scale::without_zeros;
use crate::base::error::{Error, Result};
use crate::base::text::suggest;
use crate::base::units::{parse_duration_ns, parse_share, parse_size};
use crate::report::Case;
use crate::report::labels::{Labels, in_words, is_size, short_value};
use crate::report::metrics::Unit;

/// One share of each footprint gives each trace a size of its own, which is no other setting.
fn sizes_that_follow_traces(cases: &[Case]) -> Vec<&'static str> {
    let follows = |key: &&str| {
        let mut of_trace = BTreeMap::new();
        cases.iter().all(|case| {
            let size = case.labels.get(*key);
            *of_trace.entry(case.trace_label()).or_insert(size) == size
        })
    };
    ["cache_bytes", "journal_bytes", "scm_bytes"].into_iter().filter(follows).collect()
}

/// The cases that differ only in `setting`, with the labels that they share.
pub fn groups<'a>(cases: &'a [Case], setting: Option<&str>) -> Vec<(Labels, Vec<&'a Case<'a>>)> {
    let mut groups = Vec::<(Labels, Vec<&Case>)>::new();
    let following =
        if setting == Some("trace") { sizes_that_follow_traces(cases) } else { Vec::new() };
    for case in cases {
        let mut held = case.labels.clone();
        held.retain(|key, _| !following.contains(&key.as_str()));
        if setting.is_some_and(|it| held.remove(it).is_none()) {
            continue;
        }
        match groups.iter_mut().find(|(other, _)| *other == held) {
            Some((_, members)) => members.push(case),
            None => groups.push((held, vec![case])),
        }
    }
    groups
}

/// The values of labels, for the name of a file. The trace comes first, without its folder.
pub fn file_words(labels: &Labels) -> String {
    let trace = labels.get("trace").map(|it| {
        let name = it.trim_end_matches('/').rsplit('/').next().unwrap_or(it);
        name.trim_start_matches("gen:").to_string()
    });
    let others = labels
        .iter()
        .filter(|(key, _)| *key != "trace")
        .map(|(key, value)| format!("{key} {value}"));
    Vec::from_iter(trace.into_iter().chain(others)).join(" ")
}

/// Places for the values, if they are all quantities of one kind.
fn quantities(setting: &str, values: &[&str]) -> Option<Vec<f64>> {
    // Cases that nothing else tells apart are numbered.
    if setting == "case" {
        return None;
    }
    let duration: fn(&str) -> Option<f64> = |text| parse_duration_ns(text).ok().map(|ns| ns as f64);
    let size: fn(&str) -> Option<f64> = |text| parse_size(text).ok().map(|bytes| bytes as f64);
    // `5m` is minutes or mebibytes.
    let [first, second] = if is_size(setting) { [size, duration] } else { [duration, size] };
    let parsers = [
        |text: &str| text.parse().ok().filter(|it: &f64| it.is_finite()),
        |text: &str| parse_share(text).ok(),
        first,
        second,
    ];
    parsers.iter().find_map(|parse| values.iter().map(|value| parse(value)).collect())
}

/// Whether sorted places are further apart on a log axis than on a linear one.
fn suit_log_axis(places: &[f64]) -> bool {
    let narrowest_share = |warp: fn(f64) -> f64| {
        let gaps = places.windows(2).map(|pair| warp(pair[1]) - warp(pair[0]));
        gaps.clone().fold(f64::MAX, f64::min) / gaps.sum::<f64>()
    };
    places[0] > 0.0 && narrowest_share(f64::ln) > 1.3 * narrowest_share(|it| it)
}

/// A horizontal axis with a place for each value of a setting.
pub struct SettingAxis<'a> {
    /// `None` if the cases have no setting that differs.
    pub setting: Option<&'a str>,
    pub axis: Axis,
    pub style: Style,
    pub places: BTreeMap<&'a str, f64>,
}

/// The values of each setting, in order of first appearance.
pub struct Settings<'a> {
    values: BTreeMap<&'a str, Vec<&'a str>>,
    pub cases: &'a [Case<'a>],
}

impl<'a> Settings<'a> {
    pub fn of(cases: &'a [Case<'a>]) -> Self {
        let mut values = BTreeMap::<_, Vec<_>>::new();
        for (setting, value) in cases.iter().flat_map(|case| &case.labels) {
            let known = values.entry(setting.as_str()).or_default();
            if !known.contains(&value.as_str()) {
                known.push(value.as_str());
            }
        }
        Self { values, cases }
    }

    pub fn names(&self) -> impl Iterator<Item = &'a str> {
        self.values.keys().copied()
    }

    fn is_in_every_case(&self, setting: &str) -> bool {
        self.cases.iter().all(|case| case.labels.contains_key(setting))
    }

    /// The setting for a figure's horizontal axis. By default it is the quantity with the most values.
    pub fn horizontal(&self, chosen: Option<&str>) -> Result<Option<&'a str>> {
        let usable = Vec::from_iter(self.names().filter(|it| self.is_in_every_case(it)));
        let Some(chosen) = chosen else {
            let merit = |setting: &&str| {
                let values = &self.values[setting];
                let has_curve = groups(self.cases, Some(setting)).len() < self.cases.len();
                (
                    has_curve && quantities(setting, values).is_some(),
                    *setting == "trace",
                    values.len(),
                )
            };
            let varied = usable.into_iter().filter(|setting| self.values[setting].len() > 1);
            return Ok(varied.rev().max_by_key(merit));
        };
        if let Some(setting) = usable.iter().find(|it| in_words(it) == in_words(chosen)) {
            return Ok(Some(setting));
        }
        let remedy =
            if usable.is_empty() { "leave it out".into() } else { suggest(chosen, &usable) };
        Err(Error::input(format!("--by {chosen} is not a setting of all these cases; {remedy}")))
    }

    fn short_value(&self, setting: &str, value: &str) -> String {
        short_value(setting, value, &self.values[setting])
    }

    /// Names those of `labels` that differ between the cases. The trace comes first.
    pub fn heading(&self, labels: &Labels) -> String {
        let mut parts = Vec::new();
        for (setting, value) in labels {
            if self.values[setting.as_str()].len() == 1 && self.is_in_every_case(setting) {
                continue;
            }
            match setting.as_str() {
                "trace" => parts.insert(0, self.short_value(setting, value)),
                _ => parts.push(format!(
                    "{} {}",
                    in_words(setting),
                    self.short_value(setting, value)
                )),
            }
        }
        parts.join(", ")
    }

    /// For the values that `members` have.
    pub fn axis(&self, setting: Option<&'a str>, members: &[&Case]) -> SettingAxis<'a> {
        let Some(name) = setting else {
            let axis = Axis { ticks: vec![(0.0, String::new())], ..Axis::linear("") };
            return SettingAxis { setting, axis, style: Style::Bars, places: [("", 0.0)].into() };
        };
        let mut values = self.values[name].clone();
        values.retain(|value| members.iter().any(|case| case.labels[name] == *value));
        let quantities = quantities(name, &values).filter(|_| values.len() > 1);
        let style = if quantities.is_some() { Style::MarkedCurve } else { Style::Bars };
        let places = quantities.unwrap_or_else(|| (0..values.len()).map(|it| it as f64).collect());
        let mut placed = Vec::from_iter(values.into_iter().zip(places));
        placed.sort_by(|a, b| a.1.total_cmp(&b.1));
        let places = Vec::from_iter(placed.iter().map(|it| it.1));

        let unit = match placed[0].0.ends_with('%') {
            _ if !is_size(name) || style == Style::Bars => None,
            true => Some(("% of footprint", 0.01)),
            false => Some(Unit::Bytes.for_values(&places)),
        };
        let tick = |(value, place): &(&str, f64)| match unit {
            Some((_, divisor)) => (*place, without_zeros(place / divisor)),
            None => (*place, self.short_value(name, value)),
        };
        let title = match unit {
            Some((unit, _)) => format!("{} ({unit})", in_words(name)),
            None if name == "trace" => String::new(),
            None => in_words(name),
        };
        let (ticks, is_log) = (placed.iter().map(tick).collect(), suit_log_axis(&places));
        let axis = Axis { title, ticks, is_log, ..Axis::linear(name) };
        SettingAxis { setting, axis, style, places: placed.into_iter().collect() }
    }
}
