//! `--only`: keeps the runs that have some values of their settings.

use std::collections::BTreeSet;

use super::cases::cases;
use super::labels::{Labels, in_words, means};
use crate::base::error::{Error, Result};
use crate::base::text::suggest;
use crate::result::Run;

#[derive(Debug, Clone)]
pub struct Selector {
    key: String,
    value: String,
}

impl std::str::FromStr for Selector {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let (key, value) =
            text.split_once('=').ok_or("write a setting and its value, as in memory=optane")?;
        Ok(Self { key: key.trim().into(), value: value.trim().into() })
    }
}

impl Selector {
    /// Its setting's name and value among a run's labels.
    fn label_in<'a>(&self, labels: &'a Labels) -> Option<(&'a String, &'a String)> {
        labels.iter().find(|(key, _)| in_words(key) == in_words(&self.key))
    }

    fn is_met_by(&self, labels: &Labels) -> bool {
        self.label_in(labels).is_some_and(|(key, value)| means(key, &self.value, value))
    }
}

/// A run is kept if it has one of the given values of each key.
pub fn select(runs: Vec<Run>, selectors: &[Selector]) -> Result<Vec<Run>> {
    if selectors.is_empty() {
        return Ok(runs);
    }
    let mut labelled = Vec::<(Labels, &Run)>::new();
    for case in cases(&runs) {
        for run in case.runs() {
            let mut labels = case.labels_with_trace();
            labels.insert("scheme".into(), run.scheme.name());
            labelled.push((labels, run));
        }
    }
    for selector @ Selector { key, value } in selectors {
        let values =
            BTreeSet::from_iter(labelled.iter().filter_map(|it| Some(selector.label_in(&it.0)?.1)));
        let keys = BTreeSet::from_iter(labelled.iter().flat_map(|it| it.0.keys()));
        let (cause, typed, known) = match labelled.iter().any(|it| selector.is_met_by(&it.0)) {
            true => continue,
            false if values.is_empty() => ("the runs do not differ in that setting", key, keys),
            false => ("no run has that value", value, values),
        };
        let remedy = suggest(typed, &Vec::from_iter(known.into_iter().map(String::as_str)));
        return Err(Error::input(format!("--only {key}={value}: {cause}; {remedy}")));
    }
    labelled.retain(|(labels, _)| {
        let is_met = |key: &str| {
            selectors.iter().any(|it| in_words(&it.key) == in_words(key) && it.is_met_by(labels))
        };
        selectors.iter().all(|selector| is_met(&selector.key))
    });
    if labelled.is_empty() {
        return Err(Error::input("no run has all the values of --only; leave one of them out"));
    }
    Ok(labelled.into_iter().map(|(_, run)| run.clone()).collect())
}
