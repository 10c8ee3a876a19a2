//! `report --figure`, and the other things that go into a paper.

use crate::support::{Sandbox, figure, have_tool};

const GRID: &str = r#"version = 2
traces = { mail = "gen:varmail,ops=600,files=100" }
schemes = ["ordered", "ubj", "ubj-plus"]
target = "sim"
pace = "program"
cache-size = ["512K", "1M", "2M"]
memory = ["dram", "optane"]
seeds = 2
"#;

fn swept() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("grid.toml", GRID);
    sandbox.run("sweep grid.toml --out out").passed();
    sandbox
}

fn texts(svg: &str) -> Vec<&str> {
    let ends = svg.split("</text>").filter_map(|part| Some(part.rsplit_once('>')?.1));
    ends.filter(|text| !text.trim().is_empty()).collect()
}

/// The value that each mark's tip gives, and the height of the middle of the mark.
fn circles(svg: &str) -> Vec<(f64, f64)> {
    let circle = |path: &str| {
        let (element, tip) = path.split_once("<title>ubj, ")?;
        let value = tip.split('<').next()?.split(": ").nth(1)?.parse().ok()?;
        let corners = element.split_once('z')?.0.split('L');
        let heights =
            Vec::from_iter(corners.filter_map(|it| it.split(' ').nth(1)?.parse::<f64>().ok()));
        Some((value, heights.iter().sum::<f64>() / heights.len() as f64))
    };
    svg.split("<path d=\"M").filter_map(circle).collect()
}

fn column(csv: &str, name: &str) -> Vec<String> {
    let mut reader = csv::Reader::from_reader(csv.as_bytes());
    let index = reader.headers().unwrap().iter().position(|it| it == name).unwrap();
    reader.records().map(|row| row.unwrap()[index].to_string()).collect()
}

#[test]
fn a_figure_has_one_legend_and_a_panel_for_each_metric_and_setting() {
    let sandbox = swept();
    sandbox.run("report out --figure f.svg --metrics throughput,writes").passed();
    let svg = sandbox.read("f.svg");
    let count = |text: &str| texts(&svg).iter().filter(|it| **it == text).count();
    for once in ["ordered", "ubj", "ubj-plus", "memory dram", "memory optane", "operations/s"] {
        assert_eq!(count(once), 1, "{once} in {:?}", texts(&svg));
    }
    assert!(count("cache size (KiB)") == 2 && count("2048") == 4, "{:?}", texts(&svg));
    assert!(circles(&svg).len() == 12 && svg.contains(r#"width="240.0pt""#));
}

#[test]
fn the_panels_of_a_metric_share_one_true_scale() {
    let sandbox = swept();
    // The two panels' own scales would differ, as one memory is slower.
    sandbox.run("report out --figure f.svg --metrics throughput --width page").passed();
    let mut marks = circles(&sandbox.read("f.svg"));
    marks.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (low, high) = (marks[0], marks[5]);
    for (value, height) in &marks {
        let expected = low.1 + (value - low.0) / (high.0 - low.0) * (high.1 - low.1);
        assert!((height - expected).abs() < 0.3 && high.1 < low.1 - 5.0, "{marks:?}");
    }
    let runs = sandbox.read_json("out/result.json")["runs"].take();
    let labels = serde_json::json!({"cache-size": "1M", "memory": "optane", "trace": "mail"});
    let seeds = runs.as_array().unwrap().iter();
    let seeds = seeds.filter(|run| run["scheme"] == "ubj" && run["labels"] == labels);
    let median = seeds.map(|run| figure(run, "throughput.ops_per_s")).sum::<f64>() / 2.0;
    assert!(marks.iter().any(|mark| (mark.0 - median).abs() <= 0.5), "{median} in {marks:?}");
}

#[test]
fn poppler_finds_the_font_the_width_and_the_text_of_a_pdf() {
    if !have_tool("pdffonts") {
        return;
    }
    let sandbox = swept();
    for (width, points) in [("column", 240), ("page", 504)] {
        let flags = format!("--figure f.pdf --width {width} --metrics p999,cdf --force");
        sandbox.run(&format!("report out {flags}")).passed();
        let said = sandbox.shell("pdffonts f.pdf && pdfinfo f.pdf && pdftotext f.pdf -").passed();
        let words = Vec::from_iter(said.out.split_whitespace()).join(" ");
        assert!(words.contains("Identity-H yes yes yes") && !words.contains(" no no "), "{words}");
        assert!(words.contains(&format!("Page size: {points} x")), "{words}");
        assert!(words.contains("ubj-plus") && words.contains("CDF (%)") && said.err.is_empty());
    }
}

#[test]
fn a_figure_that_cannot_be_made_writes_nothing() {
    let sandbox = swept();
    let refusals = [
        ("f.png", "end it in .pdf or .svg"),
        ("f.svg --metrics wites", "writes"),
        ("f.svg --metrics power_log.energy_j", "none of these runs has"),
        ("f.svg --by depth", "cache-size"),
        ("f.svg --only memory=pcm", "optane"),
        ("f.svg --only memroy=dram", "memory"),
    ];
    for (flags, words) in refusals {
        sandbox.run(&format!("report out -o page.html --figure {flags}")).refused(2, words);
    }
    let renamed = sandbox.read("out/result.json").replace(r#""mail""#, r#""郵便""#);
    sandbox.write("renamed.json", renamed);
    sandbox.run("report out renamed.json --figure f.pdf").refused(2, "as SVG");
    assert!(!sandbox.path("page.html").exists() && !sandbox.path("f.pdf").exists());
    let said = sandbox.run(
        "report out --figure f.svg --metrics cdf,percentiles,power-over-time,frozen-over-time",
    );
    assert!(said.passed().err.contains("figure-too-tall"));
}

#[test]
fn only_keeps_the_runs_that_it_names() {
    let only = "--only memory=optane --only scheme=ubj --only cache-size=1M --only cache-size=2M";
    let csv = swept().run(&format!("report out {only} --csv -")).passed().out;
    assert_eq!(column(&csv, "cache_bytes"), ["1048576", "1048576", "2097152", "2097152"]);
    assert_eq!(column(&csv, "trace_label"), ["mail"; 4]);
    assert_eq!(column(&csv, "memory"), ["optane"; 4]);
    assert_eq!(column(&csv, "trace")[1], "gen:varmail,ops=600,files=100,seed=2");
}

#[test]
fn a_cdf_agrees_with_the_log_of_requests() {
    let sandbox = Sandbox::new();
    let flags = "--target sim --cache-size 20% --requests log.csv -o out";
    sandbox.run(&format!("replay traces/varmail --scheme journal {flags}")).passed();
    sandbox.run("report out --charts charts").passed();
    let numbers = |file: &str, name: &str| {
        Vec::from_iter(
            column(&sandbox.read(file), name).iter().map(|it| it.parse::<f64>().unwrap()),
        )
    };
    let all_ns = numbers("log.csv", "service_ns");
    let [times_us, shares] =
        ["latency (µs)", "CDF (%)"].map(|it| numbers("charts/latency-cdf.csv", it));
    assert_eq!(shares.len(), 101);
    for (us, percent) in times_us.into_iter().zip(shares) {
        // A histogram keeps three digits.
        let [least, most] = [0.998e3, 1.002e3].map(|factor| {
            100.0 * all_ns.iter().filter(|ns| **ns <= us * factor).count() as f64
                / all_ns.len() as f64
        });
        assert!(least - 0.1 <= percent && percent <= most + 0.1, "{percent}% at {us} µs");
    }
}

#[test]
fn a_report_has_one_measure_of_throughput() {
    let sandbox = swept();
    let page = sandbox.read("out/report.html");
    assert!(page.contains("operations/s") && !page.contains("IOPS") && !page.contains("MiB/s"));
    // A block trace has no operations, so a report that holds one is in IOPS throughout.
    sandbox.run("compare traces/varmail --target sim --json blocks.json").passed();
    sandbox.run("report out blocks.json -o mixed.html").passed();
    let page = sandbox.read("mixed.html");
    assert!(page.contains("IOPS") && !page.contains("operations/s") && !page.contains("ops/s"));
}

#[test]
fn the_operations_over_time_add_up_to_those_of_the_run() {
    for pace in ["asap", "program"] {
        let flags = format!("--target sim --cache-size 30% --pace {pace}");
        let run = &Sandbox::new().runs(&format!("replay gen:varmail,ops=2k {flags}"))[0];
        let list = |key: &str| {
            Vec::from_iter(
                run["timeline"][key].as_array().unwrap().iter().map(|it| it.as_f64().unwrap()),
            )
        };
        let (ends_s, mut start_s, mut sum) = (list("end_s"), 0.0, 0.0);
        for (end_s, rate) in ends_s.into_iter().zip(list("ops_per_s")) {
            (sum, start_s) = (sum + rate * (end_s - start_s), end_s);
        }
        let filled_s = figure(run, "cliff.filled_s");
        let after_s = figure(run, "elapsed_s") - figure(run, "drain_s") - filled_s;
        let around_cliff = filled_s * figure(run, "cliff.ops_per_s_before")
            + after_s * figure(run, "cliff.ops_per_s_after");
        for total in [sum, around_cliff] {
            assert!((total - figure(run, "operations.count")).abs() < 0.01, "{total} at {pace}");
        }
    }
}

#[test]
fn latex_has_units_in_its_header_and_intervals_in_its_cells() {
    let sandbox = swept();
    let flags = "--only memory=dram --only cache-size=1M --baseline ordered";
    let latex = sandbox.run(&format!("report out {flags} --latex - --csv runs.csv")).passed().out;
    let rows = latex.lines().filter(|line| line.contains(" & "));
    let rows = Vec::from_iter(
        rows.map(|row| Vec::from_iter(row.split(" \\\\").next().unwrap().split(" & "))),
    );
    let index = rows[0].iter().position(|name| name.contains("writes")).unwrap();
    let divisor = if rows[1][index] == "(MiB)" { 1048576.0 } else { 1024.0 };
    let cell = rows.iter().find(|row| row[0] == "ubj").unwrap()[index];
    let numbers = cell.split(|c: char| "$^_{}".contains(c)).filter_map(|it| it.parse::<f64>().ok());
    let [median, above, below] = Vec::from_iter(numbers)[..] else { panic!("{latex}") };
    let csv = sandbox.read("runs.csv");
    let seeds = column(&csv, "scheme").into_iter().zip(column(&csv, "device.write_bytes"));
    for (_, bytes) in seeds.filter(|(scheme, _)| scheme == "ubj") {
        let value = bytes.parse::<f64>().unwrap() / divisor;
        let end = median + if value > median { above } else { below };
        assert!((end / value - 1.0).abs() < 0.011, "{value} in {latex}");
    }
    for row in rows.iter().filter(|row| row[0] == "ubj") {
        let is_bare = |cell: &&str| !cell.replace("\\sim", "").contains(char::is_alphabetic);
        assert!(row[1..].iter().all(is_bare), "{latex}");
    }
}

#[test]
fn every_latency_of_a_paced_figure_is_a_response_time() {
    let sandbox = Sandbox::new();
    let flags = "--target sim --cache-size 5% --depth 1 --pace trace --speed 1000 --json r.json";
    sandbox.run(&format!("replay traces/varmail {flags}")).passed();
    sandbox.run("report r.json --figure f.svg --metrics mean,p50,p99,p999,cdf").passed();
    let shown = texts(&sandbox.read("f.svg")).join(" ");
    assert!(shown.matches("response").count() == 5 && !shown.contains("latency"), "{shown}");
}

#[test]
fn merged_results_are_known_by_the_words_that_made_them() {
    let sandbox = Sandbox::new();
    let runs = [
        ("a", "traces/varmail --cache-size 50%"),
        ("b", "traces/webproxy --cache-size 50%"),
        ("c", "gen:varmail,ops=600 --cache-size 1M"),
        ("d", "gen:varmail,ops=600 --cache-size 2M --seeds 2"),
    ];
    for (name, flags) in runs {
        sandbox.run(&format!("compare {flags} --target sim --json {name}.json")).passed();
    }
    sandbox.run("report a.json b.json --figure f.svg --metrics writes").passed();
    let shown = texts(&sandbox.read("f.svg")).join(" ");
    assert!(shown.contains("varmail webproxy") && !shown.contains("size"), "{shown}");

    let only = "--only trace=varmail --only cache-size=1M --only cache-size=2M --only scheme=ubj";
    let csv = sandbox.run(&format!("report b.json c.json d.json {only} --csv -")).passed().out;
    assert_eq!(column(&csv, "cache_bytes"), ["1048576", "2097152", "2097152"]);
    assert_eq!(csv.matches("cache_bytes").count(), 1);

    let latex = sandbox.run("report c.json d.json --latex -").passed().out;
    let has_interval =
        |size: &str| latex.lines().any(|it| it.starts_with(size) && it.contains("^{+"));
    assert!(
        !has_interval("1 MiB") && has_interval("2 MiB") && latex.contains("fewer seeds"),
        "{latex}"
    );
}

#[test]
fn names_that_are_cut_still_differ_and_get_a_warning() {
    let sandbox = Sandbox::new();
    let names = ["financial", "exchange", "research", "printing"];
    let traces = names.map(|it| format!("{it}-server-2019-monday = \"gen:varmail,ops=100\"\n"));
    sandbox.write("e.toml", format!("target = \"sim\"\n[traces]\n{}", traces.concat()));
    sandbox.run("sweep e.toml --out out").passed();
    assert!(sandbox.run("report out --figure f.svg").passed().err.contains("figure-names-cut"));
    assert!(names.iter().all(|name| sandbox.read("f.svg").contains(name)));
}

#[test]
fn a_panel_never_stands_under_the_heading_of_another_setting() {
    let sandbox = Sandbox::new();
    let grid =
        "pace = [\"asap\", \"trace\"]\nverify = [false, true]\ncache-size = [\"1M\", \"2M\"]";
    sandbox.write("e.toml", format!("trace = \"gen:varmail,ops=100\"\ntarget = \"sim\"\n{grid}\n"));
    sandbox.run("sweep e.toml --out out").passed();
    // Each metric has two panels, but not the same two.
    let metrics = "latency_ns.lateness.p99,verify.checked_blocks";
    sandbox.run(&format!("report out --figure f.svg --metrics {metrics}")).passed();
    let shown = texts(&sandbox.read("f.svg")).join(" ");
    assert!(shown.contains("verify false") && shown.contains("pace asap"), "{shown}");
}
