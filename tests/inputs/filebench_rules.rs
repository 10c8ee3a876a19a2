//! Rules of Filebench 1.5 that its language does not show. The figures follow from its source.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::filebench::{as_generator, total, with_keys, workload};
use super::helpers::*;

fn path(name: &str) -> String {
    format!("tests/inputs/filebench/{name}.f")
}

fn file(name: &str) -> Value {
    inspect_named(&path(name), &[])
}

fn data_offsets(text: &str, keys: &str, op: &str) -> Vec<u64> {
    let requests = parsed(as_generator(text, keys, |name| rows_named(name, "", &[])));
    requests.iter().filter(|it| !it.meta && it.op == op).map(|it| it.offset).collect()
}

fn distinct(offsets: &[u64]) -> usize {
    HashSet::<&u64>::from_iter(offsets).len()
}

const READ_ONE: &str = "openfile filesetname=old,fd=1; readwholefile fd=1; closefile fd=1";

#[test]
fn files_are_picked_in_a_rotation_that_the_threads_share() {
    let reads = data_offsets(&workload("", &[(1, READ_ONE)]), "ops=240", "read");
    assert_eq!((distinct(&reads), &reads[..40]), (40, &reads[40..]));
    // The files were made in a random order, so their places do not rise.
    assert!(!reads[..40].is_sorted());
    let shared = workload("", &[(4, "read filesetname=old,iosize=4k; closefile")]);
    assert_eq!(distinct(&data_offsets(&shared, "ops=40", "read")), 40);
    assert!(distinct(&data_offsets(&shared, "ops=40,pick=random", "read")) < 35);
}

#[test]
fn opennext_keeps_the_first_128_files_that_it_opens() {
    let set = "define fileset name=many,entries=300,size=8k,prealloc";
    let text = workload(set, &[(1, "read filesetname=many,iosize=4k,opennext")]);
    let reads = data_offsets(&text, "ops=1000", "read");
    assert_eq!((distinct(&reads), reads[128]), (2 * 128, reads[0] + 4096));
}

#[test]
fn an_index_is_the_number_of_a_file() {
    let rotation = data_offsets(&workload("", &[(1, READ_ONE)]), "ops=120", "read");
    let indexed = |index: &str| {
        let flowops = READ_ONE.replacen("fd=1", "fd=1,indexed=$i", 1);
        data_offsets(&workload(&format!("set $i={index}"), &[(1, &flowops)]), "ops=600", "read")
    };
    assert_eq!(indexed("47"), [rotation[7]; 200]);
    let first_five = indexed("cvar(type=cvar-uniform,parameters=lower:0;upper:5)");
    assert!(distinct(&first_five) == 5 && first_five.iter().all(|it| rotation[..5].contains(it)));
}

#[test]
fn random_laws_have_filebenchs_parameters() {
    // Each file makes 2000 appends.
    for (name, mean_bytes) in [
        ("lognormal", (9.0f64 + 0.5 * 0.5 / 2.0).exp()),
        ("erlang", 8192.0),
        ("notype", (2560.0 + 10240.0) / 2.0),
        ("tabmean", 65536.0),
    ] {
        let found_bytes = total(&file(name), "write_bytes") as f64 / 2000.0;
        assert!((found_bytes / mean_bytes - 1.0).abs() < 0.05, "{name}: {found_bytes}");
    }
    let with = |variable: &str, flowops: &str| {
        with_keys(&workload(&format!("set $x={variable}"), &[(1, flowops)]), "ops=6000")
    };
    let append = "appendfile filename=big,iosize=$x";
    assert_eq!(
        with("randvar(mean=4k)", append)["fingerprint"],
        with("randvar(type=gamma,mean=4k)", append)["fingerprint"]
    );
    // A count from 1 to 3 is 1 or 2, so a loop has 2.5 operations on average.
    let loops = with(
        "randvar(type=uniform,min=1,mean=2)",
        "statfile filename=big,iters=$x; fsync filename=big",
    );
    assert!(total(&loops, "fsyncs").abs_diff(2400) < 60, "{}", loops["file_level"]);
}

#[test]
fn dsync_is_o_sync_and_only_the_flowop_that_opens_a_file_can_give_it() {
    let replay =
        ["replay", &path("dsync"), "--scheme", "ordered", "--target", "sim", "--json", "-"];
    let result: Value = serde_json::from_slice(&succeed(&replay, "")).unwrap();
    // The inode's time changes in each tick of 4 ms, and only O_SYNC commits that.
    assert_eq!(result["runs"][0]["cache"]["commits"], 251);
    let late = file("flag-after-open");
    assert_eq!((&late["flushes"], total(&late, "writes")), (&0.into(), 1667));
    warns(&late, "filebench-ignored", "line 5: `dsync`");
    let early = "openfile filesetname=old,fd=1,dsync; write fd=1,iosize=4k; closefile fd=1";
    let early = with_keys(&workload("", &[(1, early)]), "ops=30");
    assert_eq!((&early["flushes"], &early["warnings"]), (&10.into(), &json!([])));
}

#[test]
fn the_time_of_a_run_is_that_of_run_or_of_its_sleeps() {
    let slept = file("sleep-is-runtime");
    assert_eq!((&slept["file_ops"]["count"], &slept["warnings"]), (&15_000.into(), &json!([])));
    let with = |commands: &str| {
        with_keys(&(workload("", &[(1, "statfile filename=big")]) + commands), "rate=10")
    };
    let twice =
        "sleep 9\ncreate processes\nsleep 1\nstats clear\nsleep 2\nshutdown processes\nsleep 9";
    assert_eq!(with(twice)["file_ops"]["count"], 30);
    warns(&with("sleep 3"), "filebench-ignored", "the default time is used");
    assert_eq!(file("false-early")["warnings"], json!([]));
}

#[test]
fn a_finish_ends_the_other_threads_too() {
    let counted = "write name=w,filename=big,iosize=4k; finishoncount value=50,target=w";
    let trace = inspect(workload("", &[(1, counted), (1, "read filename=big,iosize=4k")]), &[]);
    assert_eq!((total(&trace, "writes"), &trace["warnings"]), (50, &json!([])));
    assert!(total(&trace, "reads") < 200);
}

#[test]
fn limits_and_finishes_count_the_work_of_their_process() {
    let writes = |flowop: &str, processes: u32, threads: u32| {
        let flowops = format!("write filename=big,iosize=4k; {flowop}");
        let text = workload("eventgen rate=100", &[(threads, &flowops)]) + "run 20";
        let text = text.replace("name=p ", &format!("name=p,instances={processes} "));
        total(&inspect(text, &[]), "writes")
    };
    // Each of four threads pays for the writes of all four.
    assert!(writes("iopslimit", 1, 4).abs_diff(500) <= 8);
    assert!(writes("iopslimit", 4, 1).abs_diff(2000) <= 8);
    assert_eq!(writes("finishoncount value=100", 3, 1), 300);
}

#[test]
fn only_createfile_makes_a_file_and_prealloc_is_rounded() {
    refuses(&["inspect", &path("reads-nothing")], "", &["line 4", "`prealloc`"]);
    let write = workload("", &[(1, "write filesetname=new,iosize=4k")]);
    refuses(&["inspect", "-"], write, &["line 7", "finds no file"]);
    let trace = file("no-requests");
    assert_eq!([total(&trace, "creates"), total(&trace, "deletes")], [1667; 2]);
}

#[test]
fn transfers_go_where_filebench_puts_them() {
    let writes = |flowops| data_offsets(&workload("", &[(1, flowops)]), "ops=600", "write");
    // The file has 256 blocks, and the working set 1024.
    assert!(distinct(&writes("write filename=big,iosize=4k,random,workingset=4m")) > 400);
    let mixed = writes("write filename=big,iosize=4k; read filename=big,iosize=4k,random");
    assert!(mixed[..256].windows(2).all(|pair| pair[1] == pair[0] + 4096));
    let whole = with_keys(&workload("", &[(1, "writewholefile filename=big")]), "ops=3");
    assert!(whole["distinct_written_bytes"].as_u64().unwrap() >= 3 << 20);
}

#[test]
fn an_iosize_is_never_changed_in_silence() {
    refuses(&["inspect", &path("iosize-3g")], "", &["line 6", "3.00 GiB"]);
    let with = |flowop| workload("set $s=randvar(mean=1k,round=4k)", &[(1, flowop)]) + "run 1";
    refuses(&["inspect", "-"], with("write filename=big,iosize=0"), &["line 7", "`iosize` of 0"]);
    warns(&inspect(with("write filename=big,iosize=$s"), &[]), "filebench-differs", "line 7");
    let too_large = with("read filesetname=old,iosize=64k,random");
    warns(&inspect(too_large, &[]), "filebench-differs", "larger than the file");
}

#[test]
fn more_files_than_fit_in_memory_are_refused() {
    for (name, key) in [
        (path("big-set"), "`entries`"),
        ("gen:webserver,files=1M".into(), "`files`"),
        ("gen:postmark,files=1M".into(), "`files`"),
    ] {
        let script = r#"ulimit -v 1000000; exec "$0" inspect "$1""#;
        let output = std::process::Command::new("sh").args(["-c", script, BINARY, &name]).output();
        let output = output.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(key), "{name}: {said}");
    }
}
