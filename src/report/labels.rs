//! The labels of cases, in the words that a reader would use.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::units::{parse_size, round_size};

/// Settings by their names.
pub type Labels = BTreeMap<String, String>;

/// A sweep says `cache-size`, and merged results say `cache_bytes`. Both are `cache size`.
pub fn in_words(setting: &str) -> String {
    setting.replace("_bytes", " size").replace(['-', '_'], " ")
}

pub fn is_size(setting: &str) -> bool {
    in_words(setting).contains("size")
}

/// A trace without its folder and its endings, and a generator without its keys.
fn bare_name(trace: &str) -> &str {
    let (name, end) = match trace.strip_prefix("gen:") {
        Some(recipe) => (recipe, ','),
        None => (trace.trim_end_matches('/').rsplit('/').next().unwrap_or(trace), '.'),
    };
    // A sweep may name a trace by a number, such as 0.5.
    let is_ending = |at: &usize| *at > 0 && name[at + 1..].starts_with(char::is_alphabetic);
    &name[..name.find(end).filter(is_ending).unwrap_or(name.len())]
}

/// As short as it can be and still differ from the setting's other values. None is listed twice.
pub fn short_value(setting: &str, value: &str, all_values: &[&str]) -> String {
    let shorten = |value: &str| match value.parse() {
        _ if setting == "trace" => bare_name(value).to_string(),
        Ok(bytes) if setting.ends_with("_bytes") => round_size(bytes),
        _ => value.into(),
    };
    let are_distinct =
        BTreeSet::from_iter(all_values.iter().map(|it| shorten(it))).len() == all_values.len();
    if are_distinct { shorten(value) } else { value.trim_start_matches("gen:").into() }
}

/// Whether `typed` is a way to write this value of a setting.
pub fn means(setting: &str, typed: &str, value: &str) -> bool {
    let is_same_size = || parse_size(typed).is_ok_and(|bytes| parse_size(value) == Ok(bytes));
    typed == value
        || is_size(setting) && is_same_size()
        || setting == "trace" && typed == bare_name(value)
}
