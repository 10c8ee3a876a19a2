//! `sweep`, `report` and `check`.

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Sandbox, await_that, finish, have_tool, signal};

const GRID: &str = "traces = [\"traces/varmail\"]\nschemes = [\"journal\", \"ubj\"]\ntarget = \"sim\"\n\
                    cache_sizes = [\"10%\", \"50%\"]\nset.start = [\"empty\", \"full\"]\n";

#[test]
fn shards_under_gnu_parallel_merge_to_the_whole_sweep() {
    if !have_tool("parallel") {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write("grid.toml", GRID);
    sandbox.run("sweep grid.toml --out whole").passed();
    sandbox.shell("HOME=$PWD parallel --will-cite $U sweep grid.toml --shard {}/3 --out shard{} ::: 1 2 3").passed();
    assert_eq!(
        ["shard1", "shard2", "shard3"].map(|shard| sandbox.names(&format!("{shard}/runs")).len()),
        [3, 3, 2]
    );
    sandbox
        .run("report shard3 shard1 shard2 shard1 -o page.html --csv merged.csv --charts charts")
        .passed();
    assert_eq!(sandbox.read("merged.csv"), sandbox.read("whole/summary.csv"));
    assert!(sandbox.read("page.html") == sandbox.read("whole/report.html"));
    assert_eq!(
        sandbox.read("charts/varmail-start-empty-by-cache-size-misses.csv").lines().count(),
        5
    );
}

#[test]
fn an_interrupted_sweep_resumes_and_a_changed_one_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write_iolog("trace", &[(0, "write 0 4096"), (400, "read 0 4096")]);
    let grid = "trace = \"trace\"\nschemes = \"direct,ubj\"\nrepeats = 3\npace = \"trace\"\n";
    sandbox.write("grid.toml", grid);
    let child = sandbox.spawn("sweep grid.toml --out out");
    await_that(|| {
        sandbox.path("out/runs").exists()
            && sandbox.names("out/runs").iter().any(|name| name.ends_with("json"))
    });
    signal(&child, Signal::INT);
    finish(child).refused(130, "resumes");
    let saved = format!("out/runs/{}", sandbox.names("out/runs")[0]);
    let before = sandbox.read(&saved);
    sandbox.run("sweep grid.toml --out out").passed();
    assert!(sandbox.read(&saved) == before && sandbox.read("out/summary.csv").lines().count() == 7);
    sandbox.write("grid.toml", format!("{grid}depth = 2\n"));
    sandbox.run("sweep grid.toml --out out").refused(2, "not a run of this experiment");
}

#[test]
fn a_sweep_is_not_resumed_after_an_input_file_has_changed() {
    let sandbox = Sandbox::new();
    let costs = include_str!("../../profiles/calls/ext4.toml");
    let log = |call| {
        format!(
            "7 1.0 openat(AT_FDCWD, \"/w/a\", O_RDWR|O_CREAT|O_EXCL, 0644) = 3\n\
             7 1.1 pwrite64(3, \"\"..., 4096, 0) = 4096\n7 1.2 {call}(3) = 0\n"
        )
    };
    sandbox.write("calls.toml", costs);
    sandbox.write("log", log("fsync"));
    let grid = "trace = \"log\"\ndir = \"/w\"\ntarget = \"sim\"\n";
    sandbox.write("asap.toml", grid);
    sandbox
        .write("program.toml", format!("{grid}pace = \"program\"\ncall-costs = \"calls.toml\"\n"));
    for saved in ["of which 0", "of which 3"] {
        for name in ["asap", "program"] {
            assert!(
                sandbox
                    .run(&format!("sweep {name}.toml --out {name}"))
                    .passed()
                    .err
                    .contains(saved)
            );
        }
    }
    sandbox.shell("sed -i 's/^write = .*/write = \"1ms\"/' calls.toml").passed();
    sandbox.run("sweep program.toml --out program").refused(2, "call costs has changed");
    // The two calls make the same block requests, but the models tell them apart.
    sandbox.write("log", log("fdatasync"));
    sandbox.run("sweep asap.toml --out asap").refused(2, "the trace has changed");
}

#[test]
fn a_sweep_may_grow_and_touches_nothing_that_is_not_its_own() {
    let sandbox = Sandbox::new();
    for (depths, saved) in [("[1]", "of which 0"), ("[1, 2]", "of which 8")] {
        sandbox.write("grid.toml", format!("{GRID}depth = {depths}\n"));
        assert!(sandbox.run("sweep grid.toml --out out").passed().err.contains(saved));
    }
    assert_eq!(sandbox.read_json("out/result.json")["runs"][0]["labels"]["depth"], "1");
    sandbox.shell("mkdir runs; echo mine > report.html; echo mine > notes").passed();
    sandbox.run("sweep grid.toml --out .").refused(2, "is not a sweep's");
    sandbox.write("grid.toml", "trace = \"traces/varmail\"\npmem = \"notes\"\n");
    sandbox
        .run("sweep grid.toml --out other --target new --overwrite-target")
        .refused(2, "not a ubjbench pool");
    assert_eq!([sandbox.read("report.html"), sandbox.read("notes")], ["mine\n"; 2]);
}

#[test]
fn a_sweep_lists_the_tenth_scheme_after_the_ninth() {
    let sandbox = Sandbox::new();
    let grid = "trace = \"traces/varmail\"\ntarget = \"sim\"\nschemes = \"ordered,ubj,ubj-plus\"\n";
    sandbox.write("grid.toml", grid);
    sandbox.run("sweep grid.toml --out out").passed();
    let result = sandbox.read_json("out/result.json");
    let schemes = [0, 1, 2].map(|index| &result["runs"][index]["scheme"]);
    assert_eq!(schemes, ["ordered", "ubj", "ubj-plus"]);
}

#[test]
fn a_bad_experiment_is_refused_by_line_before_any_run() {
    let sandbox = Sandbox::new();
    let faults = [
        ("dept = 4", "grid.toml:6: unknown key `dept`; did you mean `depth`"),
        ("depth = [4, 0]", "grid.toml:6: invalid value '0'"),
        ("depth = []", "grid.toml:6: `depth` needs a value"),
        ("overwrite-target = true", "cannot consent"),
        ("version = 3", "version 3 is not known"),
        ("profile = [\"nand-4k\", \"nand-3k\"]", "no profile or file is named `nand-3k`"),
    ];
    for (line, words) in faults {
        sandbox.write("grid.toml", format!("{GRID}{line}\n"));
        sandbox.run("sweep grid.toml --out out").refused(2, words);
        assert_eq!(sandbox.names("."), ["grid.toml"]);
    }
}

#[test]
fn a_worse_scheme_fails_the_gate() {
    let sandbox = Sandbox::new();
    for target in ["sim", "bench.img"] {
        let replay = |flags: &str| {
            sandbox
                .run(&format!("replay traces/varmail --target {target} {flags} --force"))
                .passed()
        };
        replay("--json baseline.json");
        replay("--scheme journal --json journal.json");
        sandbox.write(
            "worse.json",
            sandbox.read("journal.json").replace("\"scheme\": \"journal\"", "\"scheme\": \"ubj\""),
        );
        sandbox.run("check baseline.json baseline.json").passed();
        let said = sandbox.run("check baseline.json worse.json --markdown -");
        assert!(
            said.status == Some(1)
                && said.out.lines().any(
                    |line| line.contains("| device.write_bytes |") && line.ends_with("WORSE |")
                ),
            "{said:?}"
        );
        sandbox.run("check baseline.json journal.json").refused(2, "no run of ubj");
        replay("--depth 4 --json unlike.json");
        sandbox.run("check baseline.json unlike.json").refused(2, "depth was 16 and is 4");
    }
}

#[test]
fn the_gate_is_exact_in_simulation_and_tolerant_of_measurement() {
    let sandbox = Sandbox::new();
    // The target, each run's length, how many there are, the change in IOPS, and the outcome.
    let cases = [
        ("sim", 10.0, 1, 1.000001, 1, "FAILED"),
        ("null", 10.0, 7, 0.97, 0, "Passed:"),
        ("null", 10.0, 7, 2.0, 0, "better"),
        ("null", 10.0, 7, 0.8, 1, "WORSE"),
        ("null", 10.0, 7, 0.8, 0, "busy"),
        ("null", 10.0, 7, 0.8, 0, "too noisy"),
        ("null", 10.0, 1, 0.5, 1, "WORSE"),
        ("null", 10.0, 1, 0.85, 0, "cannot tell"),
        ("null", 0.05, 1, 0.5, 0, "too short"),
        ("null", 0.05, 1, 1.0, 0, "inconclusive"),
    ];
    for (target, elapsed_s, repeats, factor, status, words) in cases {
        let mut result =
            sandbox.run(&format!("replay traces/varmail --target {target} --json -")).json();
        let mut run = result["runs"][0].clone();
        run["elapsed_s"] = elapsed_s.into();
        run["warnings"] = match words {
            "busy" => serde_json::json!([{ "code": "busy-host", "message": "" }]),
            "too noisy" => serde_json::json!([{ "code": "memory-reclaimed", "message": "" }]),
            _ => serde_json::json!([]),
        };
        for (name, factor) in [("baseline.json", 1.0), ("result.json", factor)] {
            let repeat = |index: u32| {
                run["throughput"]["iops"] = (factor * f64::from(1000 + 5 * index)).into();
                run.clone()
            };
            result["runs"] = Value::from_iter((0..repeats).map(repeat));
            sandbox.write(name, result.to_string());
        }
        let said = sandbox.run("check baseline.json result.json");
        assert!(said.status == Some(status) && said.out.contains(words), "{words}: {said:?}");
    }
    sandbox.run("check baseline.json result.json --strict").refused(1, "--repeat");
}

#[test]
fn the_gate_never_writes_over_a_result_in_a_folder_that_it_reads() {
    let sandbox = Sandbox::new();
    for folder in ["base", "new"] {
        sandbox.run(&format!("replay traces/varmail --target sim --out {folder}")).passed();
    }
    for (file, role) in [("base/result.json", "the baseline"), ("new/result.json", "the result")] {
        let before = sandbox.read(file);
        sandbox.run(&format!("check base new --markdown {file} --force")).refused(2, role);
        assert!(sandbox.read(file) == before);
    }
    sandbox.run("check base new --markdown new/changes.md").passed();
}

#[test]
fn a_report_says_which_runs_of_a_sweep_it_lacks() {
    let sandbox = Sandbox::new();
    sandbox.write("grid.toml", GRID);
    sandbox
        .shell("for i in 1 2 3 4; do $U sweep grid.toml --shard $i/4 --out shard$i; done")
        .passed();
    let said = sandbox.run("report shard1 shard2 shard4 -o page.html").passed();
    let count = "INCOMPLETE: 2 of the sweep";
    assert!(
        said.out.contains(count) && said.out.replace('\n', " ").contains("Over 2 of 4 cases"),
        "{said:?}"
    );
    for text in [said.err, sandbox.read("page.html")] {
        assert!(
            text.contains("from shard 3/4")
                && text.contains("start full, trace traces/varmail, journal"),
            "{text}"
        );
    }
    assert!(sandbox.read("page.html").contains(count));
    // These two hold the runs of one scheme, and so look like a whole sweep.
    assert!(sandbox.shell("$U report shard[13]/runs/*").passed().out.contains("shards 2/4, 4/4"));
    // The first release wrote no manifest.
    for has_manifest in [true, false] {
        assert!(!sandbox.shell("$U report shard?").passed().err.contains("missing"));
        let said = sandbox.shell("$U report shard[123]; rm -f shard?/sweep-manifest.json").passed();
        assert!(
            said.out.contains("INCOMPLETE") && said.out.contains("at least 2") != has_manifest,
            "{said:?}"
        );
    }
}

#[test]
fn shards_that_name_their_targets_differently_are_one_whole_sweep() {
    let sandbox = Sandbox::new();
    sandbox.write_iolog("trace", &[(0, "write 0 4096")]);
    sandbox.write("grid.toml", "trace = \"trace\"\nschemes = \"direct\"\ndepth = [1, 2]\n");
    sandbox
        .shell(
            "for i in 1 2; do $U sweep grid.toml --shard $i/2 --out shard$i --target image$i; done",
        )
        .passed();
    assert!(!sandbox.run("report shard1 shard2").passed().out.contains("INCOMPLETE"));
    assert!(
        sandbox.run("report shard2").passed().out.contains("1 of the sweep's 2 runs is missing")
    );
}
