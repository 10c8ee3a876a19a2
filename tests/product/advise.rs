//! `advise`, held to the `replay` commands that it prints.

use serde_json::Value;

use crate::support::{Sandbox, figure, have_tool, warns};

const MAIL: &str = "gen:varmail,ops=1500,files=100";

fn advise(sandbox: &Sandbox, arguments: &str) -> Value {
    sandbox.run(&format!("advise {arguments} --json -")).json()
}

fn option<'a>(advice: &'a Value, name: &str) -> &'a Value {
    advice["options"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap()
}

fn replayed(sandbox: &Sandbox, command: &str) -> Value {
    let run = sandbox.runs(command.strip_prefix("ubjbench ").unwrap()).remove(0);
    assert!(!warns(&run, "flag-unused"), "{command}");
    run
}

#[track_caller]
fn assert_near(found: f64, wanted: f64, share: f64) {
    assert!((found - wanted).abs() <= share * wanted, "{found} is not {wanted}");
}

/// A program that thinks for a millisecond, writes a block, and may sync it.
fn write_program(sandbox: &Sandbox, name: &str, rounds: u64, syncs_every: u64) {
    let mut log =
        "7 1.000000 openat(AT_FDCWD, \"/w/a\", O_RDWR|O_CREAT|O_EXCL, 0644) = 3 <0.000001>\n"
            .to_string();
    for round in 1..=rounds {
        let (time_s, offset) = (1.0 + round as f64 / 1000.0, round % 16 * 4096);
        log += &format!("7 {time_s:.6} pwrite64(3, \"\"..., 4096, {offset}) = 4096 <0.000001>\n");
        if round % syncs_every == 0 {
            log += &format!("7 {:.6} fdatasync(3) = 0 <0.000001>\n", time_s + 1e-6);
        }
    }
    sandbox.write(&format!("{name}.log"), log);
    sandbox.run(&format!("convert {name}.log {name} --dir /w")).passed();
}

#[test]
fn every_command_repeats_its_option() {
    let sandbox = Sandbox::new();
    // That is far more DRAM than `advise` simulates.
    for trace in [MAIL, "traces/varmail"] {
        let advice = advise(&sandbox, &format!("{trace} --profile 980pro --ram 512M"));
        let options = advice["options"].as_array().unwrap();
        assert_eq!((options.len(), &options[0]["name"]), (9, &"present".into()));
        let present = replayed(&sandbox, options[0]["command"].as_str().unwrap());
        for option in options {
            let run = replayed(&sandbox, option["command"].as_str().unwrap());
            let ratio = |path| figure(&run, path) / figure(&present, path);
            assert_near(figure(option, "speedup"), 1.0 / ratio("elapsed_s"), 1e-9);
            assert_near(figure(option, "life_ratio"), ratio("nand.wear.lifetime_runs"), 1e-9);
            assert_eq!(option["p999_ns"], run["latency_ns"]["response"]["all"]["p999"]);
            assert_eq!(option["filled_s"], run["cliff"]["filled_s"]);
            assert!(figure(option, "speedup") <= figure(&advice, "speedup_limit"), "{option}");
            if trace != MAIL {
                continue;
            }
            // The DRAM stays in the machine, though UBJ does not use it. Half a GiB idles at 50 mW.
            let unused_w = if option["name"] == "ubj" { 0.05 } else { 0.0 };
            let total_j = figure(&run, "total_energy_j") + unused_w * figure(&run, "elapsed_s");
            assert_near(figure(option, "total_energy_j"), total_j, 1e-4);
        }
    }
}

#[test]
fn a_size_is_the_smallest_that_is_near_the_best() {
    let sandbox = Sandbox::new();
    // The second is long enough to be searched on its start, and its working set grows after that.
    let long = "gen:synthetic,requests=100k,read=0%,span=256M,flush-every=8,rate=1M";
    for (trace, name) in [("gen:varmail,ops=6k", "nvlog"), (long, "writecache")] {
        let advice = advise(&sandbox, &format!("{trace} --profile 980pro --ram 64M"));
        let option = option(&advice, name);
        assert_eq!(option["start_curve"][0].is_object(), trace == long);
        let (command, mib) =
            (option["command"].as_str().unwrap(), figure(option, "persistent_bytes") as u64 >> 20);
        let (before, after) = command.split_once("--scm-size ").unwrap();
        let elapsed_s = |mib: u64| {
            let command = format!("{before}--scm-size {mib}M {}", after.split_once(' ').unwrap().1);
            figure(&replayed(&sandbox, &command), "elapsed_s")
        };
        let best_s = [mib, 2 * mib, 1024].map(elapsed_s).into_iter().fold(f64::MAX, f64::min);
        assert!(mib > 1 && 0.95 * elapsed_s(mib) <= best_s, "{option}");
        assert!(0.95 * elapsed_s(mib / 2) > best_s, "{option}");
    }
}

#[test]
fn the_time_is_split_as_the_program_spends_it() {
    let sandbox = Sandbox::new();
    write_program(&sandbox, "syncs.ubjt", 500, 1);
    let advice = advise(&sandbox, "syncs.ubjt --profile 980pro --ram 64M");
    let parts = advice["time"].as_object().unwrap().iter().filter(|it| it.0 != "elapsed_s");
    let elapsed_s = figure(&advice, "time.elapsed_s");
    assert_near(parts.map(|it| it.1.as_f64().unwrap()).sum(), elapsed_s, 1e-9);
    assert_near(figure(&advice, "time.own_work_s"), 0.5, 0.02);
    // The drive is reported to make 522 flushed writes a second.
    assert_near(figure(&advice, "time.sync_waits_s"), 500.0 / 522.0, 0.15);
    assert_near(figure(&advice, "speedup_limit"), elapsed_s / 0.5, 0.03);
    // Every fast option reaches the limit, so the simplest one wins.
    assert_eq!(advice["recommended"], "plp-drive");
    assert!(!warns(&advice, "trace-too-short"));
}

#[test]
fn a_research_design_comes_with_what_can_be_had_today() {
    let sandbox = Sandbox::new();
    let advice = advise(&sandbox, &format!("{MAIL} --profile 980pro --ram 64M"));
    let [best, today] = ["recommended", "recommended_today"]
        .map(|key| option(&advice, advice[key].as_str().unwrap()));
    assert!(best["is_research"] == true && today["is_research"] == false);
    assert!(figure(best, "speedup") > figure(today, "speedup") / 0.85);
}

#[test]
fn a_program_that_waits_for_reads_needs_dram() {
    let sandbox = Sandbox::new();
    let advice = advise(&sandbox, "gen:webserver,ops=20k,files=300 --profile p5510 --ram 1M");
    assert_eq!(advice["recommended"], "more-dram");
    assert!(figure(&advice, "time.read_waits_s") > 0.5 * figure(&advice, "time.elapsed_s"));
}

#[test]
fn nothing_helps_a_program_that_does_not_wait() {
    let sandbox = Sandbox::new();
    write_program(&sandbox, "thinks.ubjt", 500, 1000);
    // The second has no completions, and its drive is idle.
    let idle = "gen:synthetic,requests=300,rate=100,flush-every=16";
    for trace in ["thinks.ubjt", idle] {
        let said = sandbox
            .run(&format!("advise {trace} --profile 980pro --ram 64M --json a --force"))
            .passed();
        assert!(said.out.contains("Nothing here would help you"), "{}", said.out);
        assert!(sandbox.read_json("a")["recommended"].is_null());
    }
}

#[test]
fn a_gain_in_the_drain_alone_is_not_recommended() {
    let sandbox = Sandbox::new();
    write_program(&sandbox, "brief.ubjt", 20, 1000);
    let advice = advise(&sandbox, "brief.ubjt --profile 980pro --ram 64M");
    let faster_drive = option(&advice, "plp-drive");
    assert!(figure(faster_drive, "speedup") > 1.3, "{faster_drive}");
    assert_near(figure(faster_drive, "program_speedup"), 1.0, 0.02);
    assert!(advice["recommended"].is_null() && warns(&advice, "long-drain"));
}

#[test]
fn a_short_trace_says_how_long_to_record() {
    let sandbox = Sandbox::new();
    let arguments = "advise gen:synthetic,requests=1000,span=8M --profile p5510 --ram 64M -o out";
    let said = sandbox.run(arguments).passed();
    let advice = sandbox.read_json("out/advice.json");
    let operations = 1000.0 * figure(&advice, "working_set.length_factor");
    let text = said.out.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        text.contains("too short") && text.contains(&format!("{operations} operations")),
        "{text}"
    );
    assert!(sandbox.read("out/report.html").contains("Speed by size"));
    sandbox.run(arguments).refused(2, "--force");
}

#[test]
fn bad_input_is_refused_before_a_drive_is_measured() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "kept");
    write_program(&sandbox, "t.ubjt", 10, 1);
    for (arguments, words) in [
        ("t.ubjt", "--profile"),
        ("t.ubjt --profile traces", "as --target"),
        ("t.ubjt --target file", "is not a folder"),
        ("t.ubjt --target /dev/null", "is not a folder"),
        ("t.ubjt --target . --ram 64", "with a unit"),
        ("t.ubjt --target . --memory flash", "optane"),
        ("t.ubjt --target . --json t.ubjt --force", "the trace"),
        ("missing --target .", "missing"),
    ] {
        let said = sandbox.run(&format!("advise {arguments}"));
        assert!(!said.err.contains("Measuring"), "{said:?}");
        said.refused(2, words);
    }
    assert_eq!(sandbox.read("file"), "kept");
}

#[test]
fn a_check_across_traces_holds_each_figure_to_its_budget() {
    let sandbox = Sandbox::new();
    for (name, rounds, syncs_every) in [("was", 1000, 10), ("same", 1050, 10), ("more", 1000, 5)] {
        write_program(&sandbox, name, rounds, syncs_every);
        sandbox
            .run(&format!("replay {name} --scheme ordered --target sim --json {name}.json"))
            .passed();
    }
    sandbox.run("check was.json same.json").refused(2, "--across-traces");
    for end in ["", ".json"] {
        let check = |other: &str, flags: &str| {
            sandbox.run(&format!("check was{end} {other}{end} --across-traces {flags}"))
        };
        check("same", "").passed();
        check("more", "").refused(1, "over budget: device.flushes;");
        check("more", "--budget flushes=110%").passed();
        check("same", "--budget device.flushes=2%").refused(1, "device.flushes");
        check("same", "--budget elapsed_s=0%,flushes=50%").refused(1, "over budget: elapsed_s;");
        check("same", "--budget flushs=2%").refused(2, "device.flushes");
        check("same", "--budget cache_drive.energy_j.total=2%").refused(2, "no such figure");
    }
    sandbox.run("check more was --across-traces").passed();
    sandbox.run("check was.json same.json --budget flushes=5%").refused(2, "--across-traces");
    sandbox
        .run("replay same --scheme ordered --target sim --cache-size 8M --json other.json")
        .passed();
    sandbox.run("check was.json other.json --across-traces").refused(2, "cache_bytes");
    sandbox.run("replay traces/varmail --scheme ordered --target sim --json blocks.json").passed();
    sandbox.run("check was.json blocks.json --across-traces").refused(2, "a block trace cannot");
}

#[test]
fn sqlite_fails_the_check_only_when_it_syncs_more() {
    if !have_tool("sqlite3") || !have_tool("strace") {
        return;
    }
    let sandbox = Sandbox::new();
    for (name, level) in [("was", "NORMAL"), ("same", "NORMAL"), ("full", "FULL")] {
        let script = format!(
            "mkdir {name} && seq -f 'INSERT INTO t VALUES (%g, randomblob(200));' 300 >rows.sql &&
            $U capture -o {name}.ubjt --dir {name} -- sqlite3 {name}/db 'PRAGMA journal_mode=WAL' \
                'PRAGMA synchronous={level}' 'CREATE TABLE t (k, v)' '.read rows.sql'"
        );
        sandbox.shell(&script).passed();
    }
    sandbox.run("check was.ubjt same.ubjt --across-traces").passed();
    sandbox.run("check was.ubjt full.ubjt --across-traces").refused(1, "device.flushes");
}
