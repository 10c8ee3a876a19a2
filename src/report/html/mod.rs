//! Results as one page that needs no network and runs no script.

mod advice_page;
mod tables;

use super::chart::plot::Chart;
use super::{Case, chart, prose};
use crate::base::text::escape_markup as escape;
use crate::result::HostInfo;
pub use advice_page::advice_page;

/// A page with more sets of charts than this would be too heavy to open.
const MAX_CHART_SETS: usize = 40;

fn download(name: &str, kind: &str, media_type: &str, contents: &str) -> String {
    let encode = |byte: u8| match byte {
        _ if byte.is_ascii_alphanumeric() || b"-.,=/:()".contains(&byte) => {
            char::from(byte).to_string()
        }
        _ => format!("%{byte:02X}"),
    };
    let data = String::from_iter(contents.bytes().map(encode));
    format!(
        r#"<a download="{name}.{}" href="data:{media_type};charset=utf-8,{data}">{kind}</a>"#,
        kind.to_lowercase()
    )
}

fn gallery(charts: &[Chart], set_index: usize) -> String {
    if set_index >= MAX_CHART_SETS {
        return "<p>These charts are left out to keep the page light; <code>report --charts DIR</code> writes them all.</p>".into();
    }
    let figure = |chart: &Chart| {
        let svg = chart::draw(chart);
        let links = [
            download(&chart.name, "SVG", "image/svg+xml", &svg),
            download(&chart.name, "CSV", "text/csv", &chart.csv()),
        ];
        format!("<figure>{svg}<figcaption>Save as {}</figcaption></figure>", links.join(" or "))
    };
    let figures = charts.iter().filter(|chart| chart.is_on_page).map(figure);
    format!(r#"<div class="charts">{}</div>"#, String::from_iter(figures))
}

fn details(title: &str, is_open: bool, body: &str) -> String {
    format!(
        "<details{}><summary>{}</summary>{body}</details>",
        if is_open { " open" } else { "" },
        escape(title)
    )
}

fn how_to_rerun(case: &Case) -> String {
    let commands =
        Vec::from_iter(case.series.iter().map(|series| series.runs[0].config.command.as_str()))
            .join("\n");
    let config = serde_json::to_string_pretty(&case.first_run().config).unwrap_or_default();
    let every_setting = details(
        "Every setting, with the profiles' keys",
        false,
        &format!("<pre>{}</pre>", escape(&config)),
    );
    format!(
        "{}<pre>{}</pre>{every_setting}",
        tables::facts(prose::setting(case)),
        escape(&commands)
    )
}

fn warnings(cases: &[Case], hosts: &[HostInfo]) -> String {
    let warnings = prose::warnings(cases.iter().flat_map(Case::runs))
        .into_iter()
        .map(|it| (it.code, it.message));
    let mixed = (hosts.len() > 1).then(|| {
        (
            "several-hosts".into(),
            "the runs come from different hosts, whose measured times do not compare".into(),
        )
    });
    warning_box(warnings.chain(mixed).collect())
}

/// Each is a code and a message.
fn warning_box(all: Vec<(String, String)>) -> String {
    if all.is_empty() {
        String::new()
    } else {
        format!(
            r#"<div class="warnings" id="warnings"><b>Warnings that qualify this answer</b>{}</div>"#,
            tables::facts(all)
        )
    }
}

pub fn page(cases: &[Case], hosts: &[HostInfo]) -> String {
    let answer = escape(&prose::answer(cases));
    let legend = escape(
        &Vec::from_iter(prose::legend(cases).into_iter().chain(prose::all_model_errors(cases)))
            .join(" "),
    );
    let opening = gallery(&chart::opening(cases), 0).replacen("charts", "charts headline", 1);
    let overview = tables::overview(cases);
    let mut body = format!(
        r#"<h1>ubjbench report</h1><p class="answer">{answer}</p>{}{opening}{}<p>{legend} <em>Measured</em> figures come from a clock, and <em>counted</em> ones from the run itself. <em>Modelled</em> and <em>simulated</em> ones come from a profile of a drive.</p>"#,
        warnings(cases, hosts),
        if cases.len() <= 4 {
            overview
        } else {
            details("The table of every case", false, &overview)
        }
    );
    for (index, (title, charts)) in chart::across_cases(cases).iter().enumerate() {
        body += if index == 0 { "<h2>Across the cases</h2>" } else { "" };
        body += &details(title, index == 0 && !chart::has_few_runs(cases), &gallery(charts, index));
    }
    if let [case] = cases {
        body += &format!(
            "<h2>In detail</h2>{}{}",
            gallery(&chart::of_case(cases, 0), 0),
            details("Every figure", false, &tables::figures(case))
        );
    } else {
        body += "<h2>Each case</h2>";
        for (index, case) in cases.iter().enumerate() {
            body += &details(
                &case.title(),
                false,
                &(gallery(&chart::of_case(cases, index), index) + &tables::figures(case)),
            );
        }
    }
    body += "<h2>To run it again</h2>";
    body.extend(cases.iter().map(|case| {
        if cases.len() == 1 {
            how_to_rerun(case)
        } else {
            details(&case.title(), false, &how_to_rerun(case))
        }
    }));
    body += "<h2>Host</h2>";
    body.extend(hosts.iter().map(tables::host));
    document(&cases[0].first_run().trace.name, &body)
}

fn document(title: &str, body: &str) -> String {
    format!(
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,"><title>ubjbench: {}</title><style>{}</style></head>
<body>{body}</body></html>
"#,
        escape(title),
        include_str!("page.css")
    )
}
