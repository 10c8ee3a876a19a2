//! The latency and the thread of each request.

use super::helpers::{inspect, long_rows, rows, sample, succeed, warning, warns};

/// The latency in microseconds and the thread of each request. Zero is unknown.
fn latencies(content: impl AsRef<[u8]>, flags: &[&str]) -> Vec<(u64, u64)> {
    let pair = |row: &String| {
        let number = |at| row.split(',').nth(at).unwrap().parse::<u64>().unwrap_or(0);
        (number(7) / 1000, number(8))
    };
    long_rows("-", content, flags).iter().map(pair).collect()
}

/// Each event is its time in microseconds, its thread, and the rest of blkparse's line.
fn blkparse(events: &[(u64, u32, &str)]) -> String {
    let line = |(us, thread, rest): &(u64, u32, &str)| {
        format!("8,0 0 1 {}.{:06}000 {thread} {rest} [x]\n", us / 1_000_000, us % 1_000_000)
    };
    events.iter().map(line).collect()
}

fn field(name: &str) -> String {
    std::fs::read_to_string(format!("tests/inputs/field/{name}")).unwrap()
}

#[test]
fn a_completion_may_end_several_requests_or_a_part_of_one() {
    let trace = blkparse(&[
        (0, 1, "Q W 0 + 8"),
        (1, 1, "Q W 8 + 8"),
        (2, 2, "Q R 100 + 32"),
        (3, 3, "Q R 0 + 8"),
        (4, 4, "Q R 0 + 8"),
        (5, 5, "Q R 900 + 8"),
        (10, 0, "C W 0 + 16"),
        (20, 0, "C R 116 + 16"),
        (30, 0, "C R 100 + 16"),
        (40, 0, "C R 0 + 8"),
        (50, 0, "C R 0 + 8"),
        (60, 0, "C R 7000 + 8"),
    ]);
    assert_eq!(latencies(trace, &[]), [(10, 1), (9, 1), (28, 2), (37, 3), (46, 4), (0, 5)]);
}

#[test]
fn a_lost_completion_does_not_shift_the_later_ones() {
    let trace =
        blkparse(&[(0, 1, "Q W 0 + 8"), (2_000_000, 1, "Q W 0 + 8"), (2_000_070, 0, "C W 0 + 8")]);
    assert_eq!(latencies(trace, &[]), [(0, 1), (70, 1)]);
}

#[test]
fn flushes_share_a_command_and_a_fua_write_waits_for_its_own() {
    let trace = blkparse(&[
        (0, 1, "Q FWS"),
        (10, 2, "Q FWS"),
        (20, 3, "Q FWS"),
        (100, 0, "C FN 0"),
        (101, 0, "C WS 0"),
        (200, 0, "C FN 0"),
        (201, 0, "C WS 0"),
        (202, 0, "C WS 0"),
        (300, 4, "Q FWFSM 64 + 8"),
        (400, 0, "C FN 0"),
        (450, 0, "C WSM 64 + 8"),
        (550, 0, "C FN 0"),
        (551, 0, "C WSM 64"),
    ]);
    assert_eq!(latencies(trace, &[]), [(100, 1), (190, 2), (180, 3), (251, 4), (251, 4)]);
}

#[test]
fn a_thread_is_taken_only_from_an_event_that_its_maker_caused() {
    let trace = blkparse(&[(0, 7, "Q R 0 + 8"), (5, 99, "D R 0 + 8"), (25, 0, "C R 0 + 8")]);
    assert_eq!(latencies(&trace, &[]), [(25, 7)]);
    assert_eq!(latencies(&trace, &["--events", "D"]), [(20, 0)]);
    assert_eq!(inspect(&trace, &["--events", "C"])["requests_with_latency"], 0);
}

#[test]
fn each_form_of_ftrace_names_its_thread() {
    let heads = ["my db-41 [001] ..... ", "db-41 (   40) [001] d..2 ", "db 41 [001] ", "db 40/41 "];
    for head in heads {
        for end in ["block_rq_complete: 8,0 R () 8 + 8 [0]", "block_bio_complete: 8,0 R 8 + 8 [0]"]
        {
            let trace = format!(
                "{head}5.000000: block_bio_queue: 8,0 R 8 + 8 [db]\n<idle>-0 [000] 5.000090: {end}\n"
            );
            assert_eq!(latencies(trace, &[]), [(90, 41)], "{head}{end}");
        }
    }
}

#[test]
fn tables_give_their_latencies_in_their_own_units() {
    let msr = "128166372003061629,hm,0,Read,0,4096,1500\n128166372004061629,hm,0,Read,0,4096,?\n";
    assert_eq!(latencies(msr, &[]), [(150, 0), (0, 0)]);
    let systor = "Timestamp,Response,IOType,LUN,Offset,Size\n1455000000.5,0.00025,R,0,0,4096\n";
    assert_eq!(latencies(systor, &[]), [(250, 0)]);
    let table =
        |name: &str| format!("time_us,op,offset_bytes,size_bytes,{name},tid\n5,R,0,512,8,3\n");
    assert_eq!(latencies(table("Latency (ms)"), &[]), [(8000, 3)]);
    assert_eq!(latencies(table("end_time"), &[]), [(3, 3)]);
    // Its unit may differ from the time's, so it is not guessed.
    assert_eq!(latencies(table("latency"), &[]), [(0, 3)]);
    assert_eq!(latencies(table("latency"), &["--columns", "latency=5:ms,_=tid"]), [(8000, 0)]);
}

#[test]
fn times_of_completion_are_moved_back_on_request() {
    assert_eq!(latencies(field("iosnoop-ts.txt"), &[])[0], (400, 412));
    assert_eq!(latencies(field("biosnoop.txt"), &[])[0], (0, 412));
    assert_eq!(latencies(field("etw.csv"), &["--events", "D"])[0], (300, 77));
    let biosnoop = "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)\n\
                    1.000 a 1 vdq R 0 512 1.00\n1.001 b 2 vdq R 8 512 5.00\n";
    assert_eq!(
        long_rows("-", biosnoop, &["--events", "D"]),
        ["0,0,read,4096,512,0,0,5000000,2", "3000000,0,read,0,512,0,0,1000000,1"]
    );
}

#[test]
fn convert_keeps_them_or_says_that_it_does_not() {
    let wanted = long_rows("traces/varmail-ordered", "", &[]);
    assert!(wanted.iter().all(|row| !row.ends_with(',') && !row.contains(",,")));
    for format in ["native", "csv"] {
        let copy = succeed(&["convert", "traces/varmail-ordered", "-", "--to", format], "");
        assert!(long_rows("-", copy, &[]) == wanted, "{format}");
    }
    let lossy = super::helpers::run(&["convert", "traces/webproxy", "-", "--to", "fio"], "");
    assert!(String::from_utf8_lossy(&lossy.stderr).contains("lose their latency"));
    // Every release reads version 1.
    assert_eq!(succeed(&["convert", "-", "-", "--to", "native"], sample("spc"))[8], 1);
}

/// Eight requests in each of the seconds.
fn in_whole_seconds(seconds: &[u64]) -> String {
    let rows = seconds.iter().map(|second| format!("{second},W,0,4096\n").repeat(8));
    "time_s,op,offset_bytes,size_bytes\n".to_string() + &String::from_iter(rows)
}

#[test]
fn coarse_times_are_found_and_can_be_spread() {
    let trace = in_whole_seconds(&[10, 12, 13, 20]);
    let found = inspect(&trace, &[]);
    warns(&found, "trace-coarse-times", "steps of 1 s");
    assert_eq!(found["time_step_ns"], 1_000_000_000);
    warns(&inspect(&trace, &["--spread-times"]), "trace-times-spread", "evenly");
    let time_ms = |row: &String| row.split(',').next().unwrap().parse::<u64>().unwrap() / 1_000_000;
    let wanted = [0, 2000, 3000, 10_000].map(|start| (0..8).map(move |nth| start + 125 * nth));
    assert_eq!(
        Vec::from_iter(rows(&trace, &["--spread-times"]).iter().map(time_ms)),
        Vec::from_iter(wanted.into_iter().flatten())
    );
}

#[test]
fn times_that_are_regular_or_few_are_not_coarse() {
    let regular =
        succeed(&["convert", "gen:synthetic,requests=500,rate=10", "-", "--to", "csv"], "");
    for trace in [regular, in_whole_seconds(&[1, 2, 2, 3]).into_bytes()] {
        assert_eq!(warning(&inspect(&trace, &[]), "trace-coarse-times"), None);
        warns(&inspect(&trace, &["--spread-times"]), "flag-unused", "not coarse");
    }
}

#[test]
fn a_step_with_more_requests_than_are_held_stays_in_its_step() {
    let trace = in_whole_seconds(&[&[0; 40_000][..], &[1, 2, 3]].concat());
    let spread = succeed(&["convert", "-", "-", "--to", "native", "--spread-times"], trace);
    assert_eq!(inspect(&spread, &[])["warnings"].as_array().unwrap().len(), 0);
    assert_eq!(rows(&spread, &["--until", "1s"]).len(), 320_000);
}
