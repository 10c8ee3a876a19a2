//! The files that a run writes.

use crate::support::{Sandbox, figure};

#[test]
fn a_result_has_every_promised_key() {
    let result = Sandbox::new()
        .run("compare traces/varmail --verify --pace trace --speed 20 --json -")
        .json();
    assert!(result["schema"] == 1 && result["host"].is_object());
    let keys = [
        (
            "trace",
            "reads writes flushes discards read_bytes write_bytes duration_s footprint_bytes",
        ),
        ("throughput", "iops mib_per_s"),
        ("cache", "hits misses frozen_hits cow_copies commits checkpoints"),
        ("device", "read_bytes write_bytes journal_bytes flushes busy_s"),
        ("nand", "page_reads page_programs erases moved_pages write_amplification"),
        ("energy_j", "flash cpu dram bus total"),
        ("verify", "checked_blocks mismatches"),
    ];
    let clocks = ["service", "response", "device"].into_iter();
    let leaves = clocks
        .flat_map(|clock| {
            ["all", "read", "write", "flush"].map(|op| format!("latency_ns.{clock}.{op}"))
        })
        .chain(["latency_ns.lateness".into()]);
    let groups = keys
        .into_iter()
        .map(|(group, keys)| (group.to_string(), keys))
        .chain(leaves.map(|leaf| (leaf, "count mean p50 p90 p99 p999 max")));
    for (group, keys) in groups {
        for run in result["runs"].as_array().unwrap() {
            keys.split(' ').for_each(|key| assert!(figure(run, &format!("{group}.{key}")) >= 0.0));
            assert!(
                figure(run, "drain_s") < figure(run, "elapsed_s")
                    && figure(run, "device.busy_s") < figure(run, "elapsed_s")
            );
        }
    }
}

#[test]
fn results_are_never_replaced_unasked() {
    let (sandbox, command) = (Sandbox::new(), "replay traces/varmail --target sim --out out");
    sandbox.run(command).passed();
    let expected = "report.html result.json summary.csv timeline.csv ubj.device.hgrm ubj.device.hlog ubj.hgrm ubj.hlog ubj.response.hgrm ubj.response.hlog";
    assert_eq!(sandbox.names("out").join(" "), expected);
    sandbox.run(&format!("{command} --depth 2")).refused(2, "--force");
    assert_eq!(sandbox.read_json("out/result.json")["runs"][0]["config"]["depth"], 16);
    sandbox.run(&format!("{command} --depth 2 --force")).passed();
}

#[test]
fn a_link_is_written_through_and_never_replaced() {
    let sandbox = Sandbox::new();
    let replay = "$U replay traces/varmail --target sim --force --json";
    sandbox.shell(&format!("touch real; ln -s real link; ln -s /proc/self/fd/1 out; {replay} link && {replay} out > shown")).passed();
    assert!(sandbox.path("link").is_symlink() && sandbox.path("out").is_symlink());
    assert!(
        sandbox.read("shown").starts_with(&sandbox.read("real"))
            && sandbox.read_json("real")["schema"] == 1
    );
}

#[test]
fn every_column_of_the_summary_is_filled_by_some_run() {
    let sandbox = Sandbox::new();
    sandbox.write("meter.csv", "0,5\n1000,5\n");
    let summaries = ["ubj", "writecache-ssd --scm-size 1M"].map(|scheme| {
        let flags = "--target sim --verify --pace trace --power-log meter.csv --out out --force";
        sandbox.run(&format!("replay gen:varmail --scheme {scheme} {flags}")).passed();
        sandbox.read("out/summary.csv")
    });
    let lines = summaries.iter().flat_map(|summary| summary.lines());
    let rows = Vec::from_iter(lines.map(|line| Vec::from_iter(line.split(','))));
    assert!(rows.len() == 4 && rows.iter().all(|row| row.len() == rows[0].len()));
    for (column, name) in rows[0].iter().enumerate() {
        let is_empty = rows[1][column].is_empty() && rows[3][column].is_empty();
        assert_eq!(is_empty, name.starts_with("drive_counters"), "{name}");
    }
}

#[test]
fn the_recorded_command_gives_the_same_run() {
    let sandbox = Sandbox::new();
    let flags = "--target sim --cache-size 30% --set 'start=empty' --pace trace --max-gap 1ms --events Q --strip-journal";
    let run =
        &sandbox.runs(&format!("compare traces/varmail-journal --schemes ordered {flags}"))[0];
    assert!(
        *run == sandbox
            .runs(run["config"]["command"].as_str().unwrap().trim_start_matches("ubjbench "))[0]
    );
}

#[test]
fn a_name_stays_text_everywhere() {
    let sandbox = Sandbox::new();
    sandbox.write_iolog("=1+1<script>\u{1b}[2J\"&", &[(0, "write 0 4096"), (1, "sync 0 0")]);
    let said = sandbox
        .shell("$U compare =1* --target sim --out out && $U report out --charts charts")
        .passed();
    assert!(!said.out.contains('\u{1b}') && said.out.contains("\\u{1b}"));
    for page in ["out/report.html", "charts/latency.svg"].map(|name| sandbox.read(name)) {
        assert!(
            !page.contains("<script")
                && !page.contains('\u{1b}')
                && page.contains("&lt;script&gt;")
        );
    }
    for table in ["out/summary.csv", "out/timeline.csv"] {
        assert!(sandbox.read(table).lines().nth(1).unwrap().starts_with("\"'=1+1"));
    }
}

#[test]
fn repeats_take_turns_and_give_an_interval() {
    let sandbox = Sandbox::new();
    let said = sandbox.run("compare traces/varmail --schemes journal,ubj --target null --cache-size 4M --repeat 3 --json result.json").passed();
    let result = sandbox.read_json("result.json");
    let order = Vec::from_iter(
        result["runs"].as_array().unwrap().iter().map(|run| run["scheme"].as_str().unwrap()),
    );
    assert_eq!(order, ["journal", "ubj", "ubj", "journal", "journal", "ubj"]);
    assert!(said.out.contains("medians of 3 runs") && said.out.contains("75%"), "{}", said.out);
}
