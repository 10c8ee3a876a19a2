//! Results as CSV.

use std::collections::BTreeSet;

use super::cases::Case;
use super::json::find;
use super::metrics::METRICS;
use crate::base::text::printable;
use crate::result::Run;

/// Text that a spreadsheet would take for a formula gets an apostrophe in front.
fn inert(cell: &str) -> String {
    let is_formula =
        cell.trim_start().starts_with(['=', '+', '-', '@']) && cell.parse::<f64>().is_err();
    printable(&format!("{}{cell}", if is_formula { "'" } else { "" }))
}

pub fn text(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut writer = ::csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    for row in rows {
        writer.write_record(row.iter().map(|cell| inert(cell))).expect("memory takes every write");
    }
    String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into()
}

fn label_keys<'a>(cases: &'a [Case]) -> BTreeSet<&'a str> {
    cases
        .iter()
        .flat_map(|case| case.labels.keys())
        .map(String::as_str)
        .filter(|key| *key != "trace")
        .collect()
}

fn label_cells(case: &Case, run: &Run, keys: &BTreeSet<&str>) -> Vec<String> {
    // Such a label is the first seed's size.
    let own_bytes = |key: &str| case.size_bytes(key, run).filter(|_| key.ends_with("_bytes"));
    let labels = keys.iter().map(|key| match own_bytes(key) {
        Some(bytes) => bytes.to_string(),
        None => case.labels.get(*key).cloned().unwrap_or_default(),
    });
    [run.trace.name.clone()].into_iter().chain(labels).collect()
}

fn header<'a>(keys: &BTreeSet<&'a str>, others: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    ["trace"].into_iter().chain(keys.iter().copied()).chain(others).map(String::from).collect()
}

/// The settings that get a column in bytes: the three sizes of every run, then those of a sweep.
fn size_settings<'a>(cases: &'a [Case]) -> Vec<&'a str> {
    let mut settings = vec!["cache-size", "journal-size", "scm-size"];
    let keys = label_keys(cases);
    for key in &keys {
        let is_size = cases.iter().any(|case| case.size_bytes(key, case.first_run()).is_some());
        if is_size && !settings.contains(key) && !key.ends_with("_bytes") {
            settings.push(key);
        }
    }
    // Merged results that differ in a size already have its column.
    settings.retain(|setting| !keys.contains(in_bytes(setting).as_str()));
    settings
}

fn in_bytes(setting: &str) -> String {
    setting.replace("-size", "") + "_bytes"
}

/// These columns come last, so that the others keep their places.
fn closing_header(sizes: &[&str]) -> Vec<String> {
    let sizes = sizes.iter().map(|it| in_bytes(it));
    ["trace_label", "footprint_bytes"].map(String::from).into_iter().chain(sizes).collect()
}

fn closing_cells(case: &Case, run: &Run, sizes: &[&str]) -> Vec<String> {
    let bytes = sizes.iter().map(|it| case.size_bytes(it, run).map(|it| it.to_string()));
    let trace = [case.trace_label().into(), run.trace.footprint_bytes.to_string()];
    trace.into_iter().chain(bytes.map(Option::unwrap_or_default)).collect()
}

/// A row for each run. Columns are named by their paths in the JSON, and empty where that is null.
pub fn summary(cases: &[Case]) -> String {
    let (keys, sizes) = (label_keys(cases), size_settings(cases));
    let mut rows = vec![header(
        &keys,
        ["scheme", "repeat", "partial", "basis.time"]
            .into_iter()
            .chain(METRICS.iter().map(|it| it.path)),
    )];
    rows[0].extend(closing_header(&sizes));
    for case in cases {
        for (run, json) in
            case.series.iter().flat_map(|series| series.runs.iter().zip(&series.json))
        {
            let basis = json["basis"]["time"].as_str().unwrap_or_default().to_string();
            let figures = METRICS.iter().map(|metric| {
                find(json, metric.path).filter(|it| !it.is_null()).map(ToString::to_string)
            });
            let about = [run.scheme.name(), run.repeat.to_string(), run.partial.to_string(), basis];
            rows.push(
                label_cells(case, run, &keys)
                    .into_iter()
                    .chain(about)
                    .chain(figures.map(Option::unwrap_or_default))
                    .chain(closing_cells(case, run, &sizes))
                    .collect(),
            );
        }
    }
    text(rows)
}

/// A row for each bin of each run.
pub fn timeline(cases: &[Case]) -> String {
    let (keys, sizes) = (label_keys(cases), size_settings(cases));
    let mut rows = vec![header(
        &keys,
        [
            "scheme",
            "repeat",
            "end_s",
            "iops",
            "mib_per_s",
            "device_write_mib_per_s",
            "power_w",
            "frozen_share",
            "ops_per_s",
        ],
    )];
    rows[0].extend(closing_header(&sizes));
    for (case, run) in cases.iter().flat_map(|case| case.runs().map(move |run| (case, run))) {
        let it = &run.timeline;
        let columns = [
            &it.end_s,
            &it.iops,
            &it.mib_per_s,
            &it.device_write_mib_per_s,
            &it.power_w,
            &it.frozen_share,
            &it.ops_per_s,
        ];
        for bin in 0..it.end_s.len() {
            let figures =
                columns.map(|column| column.get(bin).map(f64::to_string).unwrap_or_default());
            rows.push(
                label_cells(case, run, &keys)
                    .into_iter()
                    .chain([run.scheme.name(), run.repeat.to_string()])
                    .chain(figures)
                    .chain(closing_cells(case, run, &sizes))
                    .collect(),
            );
        }
    }
    text(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_never_formulas_and_numbers_stay_numbers() {
        let row = ["=1+1", " @x", "-2.5", "-cmd", "a,\"b\""].map(String::from).into();
        assert_eq!(text([row]), "'=1+1,' @x,-2.5,'-cmd,\"a,\"\"b\"\"\"\n");
    }
}
