//! Block traces at the program's pace, and with durable writes.

use serde_json::Value;

use crate::support::{ROOT, Sandbox, figure, finish, signal, warns};

const HEADER: &str = "time_us,op,offset_bytes,size_bytes,fua,meta,latency_us,thread\n";
/// On this drive a request takes no time, so a run takes just the think time on its longest path.
const INSTANT: &str = "--scheme ubj --target sim --pace program";

fn program_s(run: &Value) -> f64 {
    figure(run, "elapsed_s") - figure(run, "drain_s")
}

#[track_caller]
fn assert_near(found: f64, wanted: f64, share: f64) {
    assert!((found / wanted - 1.0).abs() <= share, "{found} is not within {share} of {wanted}");
}

/// The time that a trace of writes takes if the drive takes none.
fn thinking_s(rows: impl IntoIterator<Item = String>, flags: &str) -> f64 {
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|row| row.split(',').next().unwrap().parse::<u64>().unwrap());
    let sandbox = Sandbox::new();
    sandbox.write("trace.csv", HEADER.to_string() + &rows.join("\n"));
    program_s(&sandbox.runs(&format!("replay trace.csv {INSTANT} {flags}"))[0])
}

fn write(time_us: u64, latency_us: u64, thread: u64) -> String {
    format!("{time_us},write,{},4096,0,0,{latency_us},{thread}", thread << 20)
}

#[test]
fn a_run_on_one_drive_predicts_the_run_on_another() {
    let sandbox = Sandbox::new();
    let programs = [
        "gen:varmail,ops=2k --pace program",
        "gen:varmail,ops=4k,threads=8 --pace program",
        "gen:synthetic,requests=5k,read=100% --depth 48",
    ];
    for program in programs {
        let on = |profile| format!("--scheme direct --target sim --profile {profile}");
        let true_s = program_s(&sandbox.runs(&format!("replay {program} {}", on("sata-mlc")))[0]);
        let record = format!("$U replay {program} {} --requests log --force", on("nvme-tlc"));
        // Each row gets a thread, and the rows go in the order of their issue.
        sandbox.shell(&format!("{record} && sed '1d; s/$/1/' log | sort -t, -k3n >trace")).passed();
        let columns = "--columns _,_,_,op,offset:bytes,size:bytes,time:ns,latency:ns,_,thread";
        let command = format!("replay trace {columns} {} --pace program", on("sata-mlc"));
        assert_near(program_s(&sandbox.runs(&command)[0]), true_s, 0.1);
    }
}

#[test]
fn threads_think_side_by_side() {
    // Each thinks for about 3 ms and waits for 1 ms, at its own rhythm.
    let thread = |id: u64| {
        let (mut random, mut time_us) = (fastrand::Rng::with_seed(id), 0);
        (0..500).map(move |_| {
            time_us += 1000 + random.u64(1000..5000);
            write(time_us, 1000, id)
        })
    };
    assert_near(thinking_s((1..=4).flat_map(thread), ""), 1.5, 0.08);
}

#[test]
fn threads_that_take_turns_wait_for_each_other() {
    let rows = || (0..2000).map(|nth| write(1100 * nth, 1000, 1 + nth % 3));
    assert_near(thinking_s(rows(), ""), 0.2, 0.08);
    assert_near(thinking_s(rows(), "--loop 3"), 0.6, 0.08);
    assert_near(thinking_s(rows(), "--warmup 50%"), 0.1, 0.08);
}

#[test]
fn a_rare_thread_follows_the_busy_one() {
    let busy = (0..2000).map(|nth| write(1100 * nth, 1000, 1));
    let rare = (0..10).map(|nth| write(220_000 * nth + 500, 300, 2));
    assert_near(thinking_s(busy.chain(rare), ""), 0.2, 0.02);
}

#[test]
fn the_wait_for_a_journal_is_no_think_time() {
    // The program thinks for 5 ms after each commit. A third thread keeps the drive busy, so the
    // program does not seem to be woken by completions.
    let busy = (0..1170).map(|nth| write(3701 * nth, 3700, 3));
    for marks_commits in [true, false] {
        let sync = |nth: u64| {
            let at = |us: u64| 14_500 * nth + us;
            let flush = format!("{},flush,0,0,0,0,4000,2", at(5500));
            let mut rows = vec![write(at(0), 500, 1)];
            rows.push(format!("{},write,0,4096,0,1,5000,2", at(500)));
            rows.extend(marks_commits.then_some(flush));
            rows.push(format!("{},write,4096,4096,{},1,4000,2", at(5500), u8::from(marks_commits)));
            rows
        };
        let found_s = thinking_s((0..300).flat_map(sync).chain(busy.clone()), "");
        assert_near(found_s, 1.5, 0.05);
    }
}

#[test]
fn a_timer_fires_within_a_long_think_time() {
    let sandbox = Sandbox::new();
    sandbox.write("t.csv", [HEADER, &write(0, 100, 1), "\n", &write(60_000_000, 100, 1)].concat());
    let run = &sandbox.runs(&format!("replay t.csv {INSTANT}"))[0];
    assert_near(program_s(run), 60.0, 0.001);
    // The block is frozen from the commit at 5 s on.
    assert_near(figure(run, "cache.mean_frozen_share") * 32768.0, 55.0 / 60.0, 0.01);
}

#[test]
fn more_threads_than_slots_are_played() {
    assert_near(thinking_s((0..3000).map(|nth| write(1100 * nth, 1000, 1 + nth)), ""), 0.3, 0.02);
}

#[test]
fn a_trace_that_says_too_little_is_refused_or_labelled() {
    let sandbox = Sandbox::new();
    sandbox.run("replay gen:synthetic --pace program").refused(2, "blktrace -d DEVICE");
    let snoop = format!("replay {ROOT}/tests/inputs/field/biosnoop.txt {INSTANT}");
    sandbox.run(&snoop).refused(2, "--events D");
    assert!(!warns(&sandbox.runs(&format!("{snoop} --events D"))[0], "program-estimated"));
    let rows = (0..99).map(|nth| write(1100 * nth, if nth % 9 == 8 { 0 } else { 1000 }, 0) + "\n");
    sandbox
        .write("t.csv", HEADER.to_string() + &String::from_iter(rows).replace(",0,0\n", ",,0\n"));
    let said = sandbox.run(&format!("replay t.csv {INSTANT}")).passed();
    assert!(said.err.contains("names no threads") && said.err.contains("11 requests"), "{said:?}");
}

#[test]
fn every_scheme_passes_verification() {
    let flags = "--target sim --cache-size 4M --scm-size 2M --pace program --verify --loop 2";
    let runs =
        Sandbox::new().runs(&format!("compare traces/varmail-ordered --schemes all {flags}"));
    assert!(runs.len() > 10);
    for run in &runs {
        assert_eq!(figure(run, "requests.writes"), 2.0 * figure(run, "trace.writes"));
        assert!(figure(run, "verify.checked_blocks") > 0.0, "{}", run["scheme"]);
    }
}

#[test]
fn a_killed_run_recovers_in_the_order_that_its_threads_took() {
    let sandbox = Sandbox::new();
    // The threads overwrite each other, and the slow one falls behind its place in the trace.
    let row = |nth: u64| {
        let (thread, offset) = (1 + nth % 2, 4096 * (nth % 37));
        format!("{},write,{offset},4096,1,0,{},{thread}\n", 500 * nth, 1100 - 200 * thread)
    };
    sandbox.write("t.csv", HEADER.to_string() + &String::from_iter((0..400_000).map(row)));
    let child = sandbox
        .spawn("replay t.csv --pace program --cache-size 1M --pmem $SHM/pool --target image");
    sandbox.await_started_pool();
    std::thread::sleep(std::time::Duration::from_millis(100));
    signal(&child, rustix::process::Signal::KILL);
    finish(child);
    let outcome = sandbox.run("recover --pmem $SHM/pool --target image --verify t.csv --json -");
    assert_eq!(figure(&outcome.json(), "verify.checked_blocks"), 37.0);
}

#[test]
fn durable_writes_give_every_scheme_one_promise() {
    let sandbox = Sandbox::new();
    let command =
        "compare gen:synthetic,requests=2k,read=0% --schemes direct,journal,ubj --target sim";
    assert!(sandbox.runs(command).iter().all(|run| warns(run, "trace-no-flushes")));
    let runs = sandbox.runs(&format!("{command} --durable-writes --depth 1"));
    assert!(runs.iter().all(|run| !warns(run, "trace-no-flushes")));
    assert_eq!(figure(&runs[0], "device.fua_writes"), 2000.0);
    assert_eq!([1, 2].map(|nth| figure(&runs[nth], "cache.commits")), [2000.0; 2]);
    assert!(runs[0]["config"]["command"].as_str().unwrap().contains("--durable-writes"));
    let shared = &sandbox.runs(&format!("{command} --durable-writes --depth 16"))[1];
    assert!(figure(shared, "cache.commits") < 500.0);
    sandbox.run("replay gen:varmail --durable-writes").refused(2, "is for block traces");
}
