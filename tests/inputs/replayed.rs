//! Traces that trouble other replayers, through to a result. Paced runs are on the simulated
//! drive's clock; `scripts/check/inputs.sh` has those that need a real one.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::helpers::*;

const HEADER: &str = "time_ms,device,op,offset_bytes,size_bytes\n";
const PACED: [&str; 4] = ["--target", "sim", "--pace", "trace"];
const SCHEMES: &str = "direct,nojournal,journal,ubj";

#[track_caller]
fn runs(command: &str, trace: &str, flags: &[&str]) -> Vec<Value> {
    let output = succeed(&[&[command, "-", "--json", "-"], flags].concat(), trace);
    serde_json::from_slice::<Value>(&output).unwrap()["runs"].as_array().unwrap().clone()
}

#[track_caller]
fn replay(trace: &str, flags: &[&str]) -> Value {
    runs("replay", trace, flags).remove(0)
}

fn folder_on_disk() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Each scheme's run on a real file of 64 MiB, with every read and the final image checked.
#[track_caller]
fn verified_on_a_small_file(trace: &str, flags: &[&str]) -> Vec<Value> {
    let folder = folder_on_disk();
    let path = folder.path().join("target");
    std::fs::File::create(&path).unwrap().set_len(64 << 20).unwrap();
    let target = ["--target", path.to_str().unwrap(), "--overwrite-target", "--verify"];
    let sizes = ["--cache-size", "16M", "--journal-size", "16M", "--schemes", SCHEMES];
    let all = runs("compare", trace, &[&target[..], &sizes, flags].concat());
    assert_eq!((all.len(), path.metadata().unwrap().len()), (4, 64 << 20));
    for run in &all {
        assert!(run["verify"]["checked_blocks"].as_u64().unwrap() > 0);
        assert_eq!(run["verify"]["mismatches"], 0);
        for count in ["reads", "writes", "flushes", "discards"] {
            assert_eq!(run["requests"][count], run["trace"][count], "{}", run["scheme"]);
        }
    }
    all
}

#[track_caller]
fn assert_lasts(run: &Value, expected_s: f64) {
    let elapsed_s = run["elapsed_s"].as_f64().unwrap();
    assert!((elapsed_s / expected_s - 1.0).abs() < 0.01, "{elapsed_s} s, not {expected_s}");
}

fn hits_and_misses(rows: &str) -> [Value; 2] {
    let run = replay(&format!("{HEADER}{rows}"), &["--target", "sim", "--depth", "1"]);
    ["hits", "misses"].map(|key| run["cache"][key].clone())
}

#[test]
fn pacing_follows_the_traces_times_and_not_the_gaps_between_them() {
    let rows = (1..=10_000).map(|ms| format!("{ms},0,read,{},4096\n", ms * 4096));
    let run = replay(&(HEADER.to_owned() + &String::from_iter(rows)), &PACED);
    assert_lasts(&run, 10.0);
    assert_eq!(run["latency_ns"]["lateness"]["count"], 10_000);
}

#[test]
fn times_that_jump_about_warn_and_add_no_waiting() {
    let rows = [23, 1_000_001, 1, 1_000_001].map(|us| format!("{us} f read 0 4096\n"));
    let run = replay(&format!("fio version 3 iolog\n{}", rows.concat()), &PACED);
    assert_lasts(&run, 1.0);
    warns(&run, "trace-time-steps-back", "1 record");
}

#[test]
fn fio_waits_are_kept_and_a_log_without_times_says_so() {
    let log = "fio version 2 iolog\nf wait 1000 0\nf read 0 4096\nf wait 1500 0\nf read 0 4096\n";
    assert_lasts(&replay(log, &PACED), 1.5);
    warns(&replay("fio version 2 iolog\nf read 0 4096\n", &PACED), "trace-untimed", "no times");
}

#[test]
fn an_excerpt_is_paced_from_its_first_request_and_in_its_own_unit() {
    let mqsim = "938000000 0 8 8 1\n1074000000 0 16 8 1\n";
    assert_lasts(&replay(mqsim, &PACED), 0.136);
    assert_lasts(&replay("0.0 0 8 8 1\n311000.0 0 16 8 1\n", &PACED), 311.0);
}

#[test]
fn an_idle_week_is_announced_and_can_be_interrupted_or_skipped() {
    let week = format!("{HEADER}0,0,write,0,4096\n604800000,0,read,0,4096\n");
    assert_lasts(&replay(&week, &PACED), 604_800.0);
    assert_lasts(&replay(&week, &[&PACED[..], &["--max-gap", "2s"]].concat()), 2.0);
    verified_on_a_small_file(&week, &[]);

    let folder = folder_on_disk();
    std::fs::write(folder.path().join("week.csv"), week).unwrap();
    let mut command = ubjbench();
    command.args(["replay", "week.csv", "--pace", "trace", "--json", "out.json"]);
    command.current_dir(folder.path()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut said = BufReader::new(child.stderr.take().unwrap()).lines();
    let announcement = said.next().unwrap().unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    said.for_each(drop);
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert!(announcement.contains("7.00 d"), "{announcement}");
}

#[test]
fn a_read_after_a_trim_does_not_return_the_cached_data() {
    let log = "fio version 2 iolog\nf write 0 8192\nf sync 0 0\nf trim 0 4096\nf read 0 8192\n";
    for run in verified_on_a_small_file(log, &["--depth", "1"]) {
        assert_eq!(run["device"]["discard_bytes"], 4096, "{}", run["scheme"]);
    }
}

#[test]
fn every_record_is_replayed_or_skipped_with_a_reason() {
    let rows = "0,0,write,0,4096\n1,0,read,0,0\n2,1,read,0,512\n3,0,wrote,0,512\n4,0,flush,,\n";
    let flags = ["--target", "sim", "--skip-bad", "--device", "0"];
    let run = replay(&format!("{HEADER}{rows}"), &flags);
    assert_eq!(run["trace"]["records"], 5);
    assert_eq!(run["trace"]["skipped"], json!({"empty": 1, "malformed": 1, "other_device": 1}));
    assert_eq!(run["latency_ns"]["service"]["all"]["count"], 2);
}

#[test]
fn a_bad_record_or_a_short_target_stops_the_run_before_anything_is_written() {
    let folder = folder_on_disk();
    let path = folder.path().join("target");
    let content = vec![0x5a; 1 << 20];
    std::fs::write(&path, &content).unwrap();
    let command = ["replay", "-", "--target", path.to_str().unwrap(), "--overwrite-target"];
    let good = HEADER.to_owned() + &"0,0,write,0,4096\n".repeat(20_000);
    refuses(&command, format!("{good}1,0,write,x,4096\n"), &["line 20002"]);
    refuses(&command, format!("{good}1,0,write,0,2097152\n"), &["target"]);
    assert!(std::fs::read(&path).unwrap() == content);
}

#[test]
fn a_device_that_a_trace_names_is_not_opened() {
    let folder = folder_on_disk();
    let path = folder.path().join("named");
    std::fs::write(&path, "precious").unwrap();
    let log = format!("fio version 2 iolog\n{0} add\n{0} open\n{0} write 0 4096\n", path.display());
    verified_on_a_small_file(&log, &[]);
    assert_eq!(std::fs::read(&path).unwrap(), b"precious");
}

#[test]
fn the_cache_holds_blocks_and_not_requests() {
    assert_eq!(hits_and_misses("0,0,write,0,8192\n1,0,read,4096,4096\n"), [1, 2]);
    assert_eq!(hits_and_misses(&format!("0,0,read,{},3584\n", 303_567 * 512)), [0, 2]);
}

#[test]
fn devices_do_not_hit_each_others_blocks() {
    assert_eq!(hits_and_misses("0,0,write,0,4096\n1,0,read,0,4096\n"), [1, 1]);
    assert_eq!(hits_and_misses("0,0,write,0,4096\n1,1,read,0,4096\n"), [0, 2]);
    verified_on_a_small_file(&format!("{HEADER}0,0,write,0,4096\n1,1,read,0,4096\n"), &[]);
}

#[test]
fn an_unaligned_request_in_a_bare_log_replays() {
    verified_on_a_small_file("fio version 3 iolog\n100 f read 1000 4096\n", &[]);
    verified_on_a_small_file("fio version 3 iolog\n1 f write 1000 77\n2 f read 999 5000\n", &[]);
}

#[test]
fn far_offsets_a_late_large_write_and_a_huge_discard_fit_a_small_target() {
    let far_bytes = 1_270_000_000_000_u64.next_multiple_of(4096);
    let small = (0..20).map(|n| format!("{n},0,write,{},4096\n", far_bytes + n * (1 << 26)));
    let large = [("write", 1_u64 << 22), ("read", 1 << 22), ("discard", 1 << 31), ("read", 8192)];
    let large = large.map(|(op, len_bytes)| format!("20,0,{op},{far_bytes},{len_bytes}\n"));
    let trace = HEADER.to_owned() + &String::from_iter(small) + &large.concat();
    verified_on_a_small_file(&trace, &["--depth", "512"]);
}

#[test]
fn energy_says_that_it_is_modelled_and_is_null_where_unknown() {
    let rows = (0..2000).map(|n| format!("{n},0,write,{},4096\n", n * 4096));
    let trace = HEADER.to_owned() + &String::from_iter(rows);
    let run = replay(&trace, &["--target", "sim", "--scheme", "direct"]);
    assert_eq!(run["basis"]["energy"], "modelled");
    assert!(run["energy_j"]["flash"].as_f64().unwrap() > 0.0);
    assert!(run["host_energy_j"].is_null() && run["power_log"]["energy_j"].is_null());
    assert_eq!(run["device"]["write_bytes"], 2000 * 4096);
}
