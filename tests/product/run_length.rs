//! `--loop`, `--runtime` and `--jobs`.

use crate::support::{Sandbox, figure, warns};

const BLOCKS: &str =
    "gen:synthetic,requests=3000,read=40%,discard=2%,size=512-24K,align=512,span=16M";

#[test]
fn a_loop_plays_the_whole_trace_again() {
    let sandbox = Sandbox::new();
    let cases = [
        (BLOCKS, "trace", "requests.write_bytes"),
        ("gen:varmail,ops=1300,threads=4", "program", "operations.count"),
    ];
    for (trace, pace, path) in cases {
        let runs = |passes| {
            sandbox.runs(&format!("compare {trace} --schemes ordered,ubj --target sim --verify --pace {pace} --loop {passes}"))
        };
        for (once, thrice) in runs(1).iter().zip(runs(3)) {
            assert_eq!(3.0 * figure(once, path), figure(&thrice, path));
        }
    }
}

#[test]
fn a_runtime_cuts_a_long_trace_and_repeats_a_short_one() {
    let sandbox = Sandbox::new();
    for (runtime, seconds) in [("100ms", 0.1), ("3s", 3.0)] {
        let run = sandbox.runs(&format!("replay gen:synthetic,requests=1000,rate=1000 --target sim --pace trace --runtime {runtime}")).remove(0);
        let transfers = figure(&run, "requests.reads") + figure(&run, "requests.writes");
        assert!(
            (transfers / (1000.0 * seconds) - 1.0).abs() < 0.2 && run["partial"] == false,
            "{transfers}"
        );
    }
    assert!(warns(&sandbox.runs("replay gen:synthetic,requests=10 --target null")[0], "short-run"));
}

#[test]
fn jobs_keep_overlapping_requests_in_order() {
    let sandbox = Sandbox::new();
    let run = |jobs| {
        sandbox
            .runs(&format!(
                "replay {BLOCKS},flush-every=200 --scheme direct --verify --jobs {jobs}"
            ))
            .remove(0)
    };
    let (one, three) = (run(1), run(3));
    assert_eq!(one["requests"], three["requests"]);
    assert_eq!(
        one["latency_ns"]["service"]["all"]["count"],
        three["latency_ns"]["service"]["all"]["count"]
    );
    assert_eq!(one["verify"], three["verify"]);
    sandbox.run(&format!("replay {BLOCKS} --jobs 2")).refused(2, "--scheme direct");
}

#[test]
fn the_announced_duration_counts_loops_and_the_runtime() {
    let sandbox = Sandbox::new();
    // A pass takes 10 ms, and the next starts 5 ms later.
    sandbox.write_iolog("trace", &[(0, "write 0 4096"), (10, "write 0 4096")]);
    for (flags, duration) in [
        ("", "10.0 ms"),
        ("--loop 3", "40.0 ms"),
        ("--loop 3 --runtime 1s", "40.0 ms"),
        ("--loop 3 --runtime 20ms", "20.0 ms"),
        ("--runtime 70ms", "70.0 ms"),
    ] {
        let said =
            sandbox.run(&format!("replay trace --pace trace --target null {flags}")).passed();
        assert!(said.err.contains(&format!("will take {duration}.")), "{flags}: {said:?}");
    }
}
