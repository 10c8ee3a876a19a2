//! File operations at `--pace program` and `--pace trace`: think time, threads and the cost of calls.

use std::time::Duration;

use serde_json::Value;

use crate::support::{Sandbox, figure, finish, warns};

const FREE_CALLS: &str = "open close stat create delete rename change read write read_block write_block new_block free_block";

/// Each of `threads` processes makes 100 calls on a file of its own, a millisecond apart.
fn stats(threads: u64, costs: &str) -> Value {
    let sandbox = Sandbox::new();
    let call = |step: u64| {
        let (thread, ms) = (step % threads, step / threads);
        let call = match ms {
            0 => format!(
                "openat(AT_FDCWD, \"/w/{thread}\", O_RDWR|O_CREAT|O_EXCL, 0644) = {}",
                3 + thread
            ),
            _ => format!("pwrite64({}, \"\"..., 10, 0) = 10", 3 + thread),
        };
        format!("{} 1700000000.{ms:03}000 {call} <0.000000>\n", 10 + thread)
    };
    sandbox.write("log", String::from_iter((0..101 * threads).map(call)));
    let free = FREE_CALLS
        .split(' ')
        .filter(|key| !costs.contains(&format!("{key} =")))
        .map(|key| format!("{key} = '0ns'\n"));
    sandbox.write("costs.toml", String::from_iter(free) + costs);
    sandbox
        .runs("replay log --dir /w --target sim --pace program --call-costs costs.toml")
        .remove(0)
}

fn program_ms(run: &Value) -> f64 {
    (1e3 * (figure(run, "elapsed_s") - figure(run, "drain_s"))).round()
}

#[test]
fn a_thread_thinks_and_then_pays_for_its_call() {
    let run = stats(1, "cores = 1");
    assert!((100.0..103.0).contains(&program_ms(&run)), "{run}");
    assert!(warns(&run, "tracer-cost") && !warns(&run, "cache-alone"));
    let run = stats(1, "cores = 1\nwrite = '2ms'");
    assert!((300.0..303.0).contains(&program_ms(&run)), "{run}");
    assert_eq!(figure(&run, "operations.latency_ns.write.count"), 100.0);
    assert_eq!((figure(&run, "operations.latency_ns.write.p50") / 1e6).round(), 2.0);
}

#[test]
fn threads_think_together_and_share_the_cores() {
    let ms = [4, 1].map(|cores| program_ms(&stats(4, &format!("cores = {cores}\nwrite = '2ms'"))));
    assert!((300.0..305.0).contains(&ms[0]) && (800.0..805.0).contains(&ms[1]), "{ms:?}");
}

#[test]
fn threads_share_commits_and_a_simulation_repeats_exactly() {
    let sandbox = Sandbox::new();
    let runs = |threads| {
        sandbox.runs(&format!("compare gen:varmail,ops=6500,threads={threads} --schemes all --target sim --pace program --cache-size 50% --verify"))
    };
    let (alone, together) = (runs(1), runs(16));
    assert_eq!(together, runs(16));
    assert!(figure(&together[2], "cache.commits") < 0.7 * figure(&alone[2], "cache.commits"));
    for run in &together {
        let ops = figure(run, "throughput.ops_per_s") * figure(run, "elapsed_s");
        assert_eq!(
            (ops.round(), figure(run, "operations.count")),
            (figure(run, "trace.file_ops.count"), ops.round())
        );
    }
}

#[test]
fn every_scheme_is_charged_the_same_and_cut_at_the_same_operation() {
    let sandbox = Sandbox::new();
    for pace in ["program", "asap", "trace --speed 100"] {
        let runs = sandbox.runs(&format!("compare gen:fileserver,ops=2200,threads=4,pick=random --schemes ordered,ubj --warmup 50% --verify --pace {pace}"));
        assert_eq!(runs[0]["operations"]["call_costs"], runs[1]["operations"]["call_costs"]);
        assert!(
            runs.iter().all(|run| figure(run, "operations.count") == 1101.0),
            "{pace}: {}",
            runs[0]["operations"]
        );
        assert_eq!(warns(&runs[0], "cache-alone"), pace == "asap");
    }
    assert!(sandbox.names(".").is_empty());
}

#[test]
fn costs_measured_here_serve_a_simulation() {
    let sandbox = Sandbox::new();
    sandbox.run("call-costs -o calls.toml").passed();
    let runs = sandbox
        .runs("replay gen:varmail,ops=500 --target sim --pace program --call-costs calls.toml");
    let create = runs[0]["config"]["call_cost_keys"]["create"].as_str().unwrap().to_string();
    assert!(create != "0ns" && sandbox.read("calls.toml").contains(&create));
    sandbox
        .run("replay traces/varmail --pace program --call-costs ext4")
        .refused(2, "of file operations");
    sandbox.run("replay gen:varmail --call-costs ext4").refused(2, "needs --pace program");
}

#[test]
fn killed_runs_of_many_threads_recover_to_a_commit() {
    let (sandbox, mut random, mut cut_short) = (Sandbox::new(), fastrand::Rng::with_seed(1), 0);
    let (trace, files) = ("gen:varmail,ops=20k,threads=8", "--pmem $SHM/pool --target target");
    let schemes = "ubj ubj-plus nvlog journal ordered jbdscm transcm writeback ubj-hybrid writecache writecache-ssd";
    let paces = ["program", "trace --speed 100"];
    for (scheme, pace) in schemes.split(' ').flat_map(|it| paces.map(|pace| (it, pace))) {
        let cache = if scheme == "writecache-ssd" { "--cache-target cache" } else { "" };
        let files = format!("{files} {cache}");
        let sizes = "--cache-size 2M --journal-size 2M --scm-size 2M --call-costs ext4";
        let mut child = sandbox
            .spawn(&format!("replay {trace} --scheme {scheme} --pace {pace} {sizes} {files}"));
        sandbox.await_running_pool();
        std::thread::sleep(Duration::from_millis(random.u64(150..400)));
        child.kill().unwrap();
        finish(child);
        let outcome = sandbox.run(&format!("recover {files} --verify {trace} --json -")).json();
        cut_short += u32::from(figure(&outcome, "requests") > 0.0);
    }
    assert!(cut_short >= 4, "only {cut_short} runs had committed anything");
}

/// A log of one process that makes a file, and then these calls on it, each at its time in seconds.
fn write_log(sandbox: &Sandbox, calls: impl IntoIterator<Item = (f64, &'static str)>) {
    let create = (0.0, "openat(AT_FDCWD, \"/w/a\", O_RDWR|O_CREAT|O_EXCL, 0644) = 3");
    let line = |(s, call): (f64, &str)| format!("7 {:.6} {call} <0.000000>\n", 1000.0 + s);
    sandbox.write("log", String::from_iter([create].into_iter().chain(calls).map(line)));
}

const WRITE: &str = "pwrite64(3, \"\"..., 4096, 0) = 4096";

#[test]
fn at_the_traces_pace_a_late_thread_queues_and_the_wait_counts_as_response() {
    let sandbox = Sandbox::new();
    // A write is due every millisecond, and takes three.
    write_log(&sandbox, (1..=100).map(|ms| (f64::from(ms) / 1e3, WRITE)));
    let costs = FREE_CALLS
        .split(' ')
        .map(|key| format!("{key} = '{}ms'\n", if key == "write" { 3 } else { 0 }));
    sandbox.write("costs.toml", String::from_iter(costs) + "cores = 8");
    let run = |speed: &str| {
        let flags = "--dir /w --target sim --pace trace --call-costs costs.toml";
        sandbox.runs(&format!("replay log {flags} --speed {speed}")).remove(0)
    };
    let ms = |run: &Value, path: &str| (figure(run, &format!("latency_ns.{path}")) / 1e6).round();
    let (late, in_time) = (run("1"), run("0.1"));
    assert_eq!((ms(&late, "service.write.p50"), warns(&late, "fell-behind")), (3.0, true));
    // The last is due at 100 ms, and ends at 301 ms.
    assert!((201.0..204.0).contains(&ms(&late, "response.write.max")), "{late}");
    assert_eq!(ms(&late, "lateness.max"), 0.0);
    assert_eq!((ms(&in_time, "response.write.p50"), warns(&in_time, "fell-behind")), (3.0, false));
    assert!((1003.0..1005.0).contains(&program_ms(&in_time)));
}

#[test]
fn one_thread_shares_no_commits_however_far_behind_it_is() {
    let sandbox = Sandbox::new();
    let [program, trace] = ["program", "trace"].map(|pace| {
        let work = "gen:varmail,ops=3k,rate=50k --scheme ordered --target sim --verify";
        sandbox.runs(&format!("replay {work} --pace {pace}")).remove(0)
    });
    assert_eq!(program["requests"], trace["requests"]);
    for path in ["cache.commits", "device.write_bytes", "device.flushes"] {
        assert_eq!(figure(&program, path), figure(&trace, path), "{path}");
    }
}

#[test]
fn timers_and_write_back_keep_their_own_times_while_the_threads_are_idle() {
    let sandbox = Sandbox::new();
    write_log(&sandbox, [(0.001, WRITE), (100.0, "close(3) = 0")]);
    let run = &sandbox.runs("replay log --dir /w --scheme ordered --target sim --pace trace")[0];
    let numbers = |key: &str| {
        Vec::from_iter(run["timeline"][key].as_array().unwrap().iter().filter_map(Value::as_f64))
    };
    let bins = numbers("end_s").into_iter().zip(numbers("device_write_mib_per_s"));
    let writes_s = Vec::from_iter(bins.filter(|(_, rate)| *rate > 0.0).map(|(end_s, _)| end_s));
    // The first commit is at 5 s, and the data is old enough at 30 s.
    for expected_s in [5.0..8.0, 30.0..38.0] {
        assert!(writes_s.iter().any(|end_s| expected_s.contains(end_s)), "{writes_s:?}");
    }
    assert!(figure(run, "latency_ns.response.all.max") < 1e7, "{run}");
}
