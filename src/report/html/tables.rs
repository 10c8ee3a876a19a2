//! The page's tables.

use super::escape;
use crate::base::units::format_size;
use crate::report::{Case, Metric, Series, Source, prose};
use crate::result::HostInfo;

pub fn scrolling(rows: &str) -> String {
    format!(r#"<div class="scroll"><table>{rows}</table></div>"#)
}

fn figure_cell(case: &Case, series: &Series, metric: &Metric) -> String {
    let Some(estimate) = series.estimate(metric) else { return "<td>–</td><td></td>".into() };
    let ratio = prose::ratio(case, series, metric);
    let interval = (estimate.low < estimate.high).then(|| {
        format!(
            "<small>{} to {}</small>",
            metric.format(estimate.low),
            metric.format(estimate.high)
        )
    });
    format!(
        r#"<td>{}{}</td><td class="ratio">{}</td>"#,
        metric.format(estimate.median),
        interval.unwrap_or_default(),
        ratio.unwrap_or_default()
    )
}

fn scheme_name(series: &Series) -> String {
    format!(
        r#"<i style="background:{}"></i>{}"#,
        series.scheme.design().look.colour,
        series.scheme.name()
    )
}

/// The headline figures: a row for each scheme of each case.
pub fn overview(cases: &[Case]) -> String {
    let headlines = prose::headlines(cases).into_iter().map(|(metric, _)| metric);
    let is_metered = cases.iter().flat_map(Case::runs).any(|run| run.power_log.0.is_some());
    let meter = is_metered.then(|| Metric::at("power_log.energy_j"));
    let metrics: Vec<_> =
        headlines.chain(meter).chain([Metric::at("nand.wear.lifetime_runs")]).collect();
    let mut rows = String::new();
    let mut last_header = String::new();
    for case in cases {
        let heading = |metric: &&Metric| {
            format!(
                r#"<th colspan="2">{}<small>{}</small></th>"#,
                metric.label,
                metric.source.label(case.first_run())
            )
        };
        let header =
            format!("<tr><th>scheme</th>{}</tr>", String::from_iter(metrics.iter().map(heading)));
        if header != last_header {
            rows += &header;
            last_header = header;
        }
        if cases.len() > 1 {
            rows += &format!(
                r#"<tr class="group"><th colspan="{}">{}</th></tr>"#,
                1 + 2 * metrics.len(),
                escape(&case.title())
            );
        }
        for series in &case.series {
            let cells =
                String::from_iter(metrics.iter().map(|metric| figure_cell(case, series, metric)));
            rows += &format!("<tr><th>{}</th>{cells}</tr>", scheme_name(series));
        }
    }
    scrolling(&rows)
}

/// Every figure of one case, grouped by where it comes from. More schemes than this would not fit a table.
pub fn figures(case: &Case) -> String {
    const MOST_SCHEMES: usize = 4;
    let per_table = case.series.len().div_ceil(case.series.len().div_ceil(MOST_SCHEMES));
    case.series.chunks(per_table).map(|columns| figures_of(case, columns)).collect()
}

fn figures_of(case: &Case, columns: &[Series]) -> String {
    let names = String::from_iter(
        columns.iter().map(|series| format!(r#"<th colspan="2">{}</th>"#, scheme_name(series))),
    );
    let mut rows = format!("<tr><th></th>{names}</tr>");
    // The page has one measure of throughput, which comes first.
    let other_measure = if case.counts_operations { "iops" } else { "ops_per_s" };
    let mut metrics = Vec::from_iter(case.telling_metrics());
    metrics.retain(|metric| {
        !metric.path.contains(other_measure) && metric.path != "throughput.mib_per_s"
    });
    metrics.sort_by_key(|metric| !metric.path.starts_with("throughput"));
    for source in Source::ALL {
        for (index, metric) in metrics.iter().filter(|metric| metric.source == source).enumerate() {
            if index == 0 {
                let (span, label) = (2 * columns.len() + 1, source.label(case.first_run()));
                rows += &format!(r#"<tr class="group"><th colspan="{span}">{label}</th></tr>"#);
            }
            let cells =
                String::from_iter(columns.iter().map(|series| figure_cell(case, series, metric)));
            rows += &format!("<tr><th>{}</th>{cells}</tr>", metric.label);
        }
    }
    scrolling(&rows)
}

pub fn facts<K: AsRef<str>>(facts: impl IntoIterator<Item = (K, String)>) -> String {
    let fact = |(label, text): (K, String)| {
        format!("<dt>{}</dt><dd>{}</dd>", escape(label.as_ref()), escape(&text))
    };
    format!("<dl>{}</dl>", String::from_iter(facts.into_iter().map(fact)))
}

pub fn host(host: &HostInfo) -> String {
    let build = if host.debug_build { " (debug build)" } else { "" };
    let known = [
        ("ubjbench", Some(format!("{}{build}", host.ubjbench))),
        ("processor", host.cpu.as_ref().map(|cpu| format!("{cpu}, {}", host.arch))),
        ("cores", host.cpus.map(|count| count.to_string())),
        ("memory", host.memory_bytes.map(format_size)),
        ("system", host.os.clone()),
        ("kernel", host.kernel.clone()),
    ];
    facts(known.into_iter().filter_map(|(label, text)| Some((label, text?))))
}
