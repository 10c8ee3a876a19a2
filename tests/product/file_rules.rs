//! What Linux does with files, and so what the models must do. Each test is a tiny strace log.

use serde_json::Value;

use crate::support::{Sandbox, figure};

const MIB: f64 = 1_048_576.0;
const OPEN_A: &str = r#"openat(AT_FDCWD, "/w/a", O_RDWR|O_CREAT|O_EXCL, 0644) = 3"#;
const OPEN_B: &str = r#"openat(AT_FDCWD, "/w/b", O_RDWR|O_CREAT|O_EXCL, 0644) = 4"#;
const FILL_A: &str = r#"pwrite64(3, ""..., 1048576, 0) = 1048576"#;
const TOUCH_A: &str = r#"pwrite64(3, ""..., 4096, 0) = 4096"#;

/// The calls are `gap_ms` apart.
fn run(calls: &[&str], gap_ms: u64, scheme: &str, flags: &str) -> Value {
    let sandbox = Sandbox::new();
    let line = |(call, ms): (&&str, u64)| {
        format!("7 {}.{:03}000 {call}\n", 1_700_000_000 + ms / 1000, ms % 1000)
    };
    sandbox
        .write("log", String::from_iter(calls.iter().zip((0..).map(|it| it * gap_ms)).map(line)));
    sandbox
        .runs(&format!("replay log --dir /w --scheme {scheme} --target sim --verify {flags}"))
        .remove(0)
}

fn mib_written(calls: &[&str], gap_ms: u64, scheme: &str, flags: &str) -> f64 {
    (figure(&run(calls, gap_ms, scheme, flags), "device.write_bytes") / MIB).round()
}

#[test]
fn a_file_that_dies_young_is_never_written() {
    for death in [&["close(3) = 0", r#"unlink("/w/a") = 0"#][..], &["ftruncate(3, 0) = 0"]] {
        for scheme in ["nojournal", "ordered", "journal", "jbdscm", "transcm", "ubj", "ubj-hybrid"]
        {
            assert_eq!(
                mib_written(&[&[OPEN_A, FILL_A], death].concat(), 1, scheme, ""),
                0.0,
                "{scheme}"
            );
        }
    }
    assert_eq!(mib_written(&[OPEN_A, FILL_A], 1, "ordered", ""), 1.0);
}

#[test]
fn an_fsync_covers_its_own_file() {
    let rounds = [FILL_A, r#"pwrite64(4, ""..., 10, 0) = 10"#, "fsync(4) = 0"].repeat(5);
    for scheme in ["nojournal", "ordered"] {
        assert_eq!(
            mib_written(&[&[OPEN_A, OPEN_B][..], &rounds].concat(), 10, scheme, ""),
            1.0,
            "{scheme}"
        );
    }
}

#[test]
fn an_fdatasync_after_an_overwrite_commits_nothing() {
    let commits = |sync| {
        figure(
            &run(&[&[OPEN_A][..], &[TOUCH_A, sync].repeat(50)].concat(), 10, "ordered", ""),
            "cache.commits",
        )
    };
    assert!(commits("fdatasync(3) = 0") <= 2.0 && commits("fsync(3) = 0") >= 50.0);
}

#[test]
fn with_logged_data_an_fsync_also_writes_the_file_home() {
    let calls = [&[OPEN_A][..], &[FILL_A, "fsync(3) = 0"].repeat(3)].concat();
    let written = ["journal", "jbdscm", "ubj"].map(|scheme| mib_written(&calls, 10, scheme, ""));
    assert_eq!(written, [6.0, 3.0, 1.0]);
}

#[test]
fn dirty_data_goes_home_when_it_is_old_and_not_at_a_commit() {
    let calls = [&[OPEN_A][..], &[FILL_A; 8]].concat();
    for scheme in ["nojournal", "ordered"] {
        let written = ["1s", "30s", "never"]
            .map(|age| mib_written(&calls, 10_000, scheme, &format!("--dirty-expire {age}")));
        assert_eq!(written, [8.0, 3.0, 1.0], "{scheme}");
    }
}

#[test]
fn unwritten_extents_are_not_read() {
    let calls =
        [OPEN_A, "fallocate(3, 0, 0, 1048576) = 0", r#"pread64(3, ""..., 1048576, 0) = 1048576"#];
    assert!(figure(&run(&calls, 1, "ordered", ""), "device.read_bytes") < 0.1 * MIB);
}

#[test]
fn direct_io_goes_round_the_cache() {
    let open = r#"openat(AT_FDCWD, "/w/a", O_RDWR|O_CREAT|O_EXCL|O_DIRECT, 0644) = 3"#;
    for scheme in ["ordered", "ubj", "transcm"] {
        assert_eq!(mib_written(&[open, FILL_A, FILL_A, FILL_A], 1, scheme, ""), 3.0, "{scheme}");
    }
    // Only its reads do.
    let read = r#"pread64(3, ""..., 1048576, 0) = 1048576"#;
    let run = run(&[open, FILL_A, FILL_A, read, read], 1, "ubj-hybrid", "");
    let moved = ["write", "read"].map(|it| figure(&run, &format!("device.{it}_bytes")) / MIB);
    assert_eq!(moved.map(f64::round), [1.0, 2.0]);
}

#[test]
fn every_policy_serves_every_cache() {
    let sandbox = Sandbox::new();
    let misses = ["lru", "clock", "s3fifo", "clean-first"].map(|policy| {
        let flags =
            format!("--schemes all --target sim --verify --cache-size 20% --replacement {policy}");
        Vec::from_iter(
            sandbox
                .runs(&format!("compare gen:varmail,ops=3000 {flags}"))
                .iter()
                .map(|run| figure(run, "cache.misses")),
        )
    });
    assert!(misses.windows(2).all(|pair| pair[0] != pair[1]), "{misses:?}");
    sandbox.run("replay gen:varmail --replacement clok").refused(2, "clock");
}

#[test]
fn nvlog_absorbs_a_sync() {
    let calls = [&[OPEN_A][..], &[TOUCH_A, "fsync(3) = 0"].repeat(50)].concat();
    let run = run(&calls, 10, "nvlog", "");
    assert!(
        figure(&run, "device.flushes") < 5.0 && figure(&run, "pmem.copied_bytes") > 50.0 * 4096.0
    );
}

#[test]
fn ubj_hybrid_saves_only_the_synced_sectors_and_lets_them_die() {
    let small = r#"pwrite64(3, ""..., 100, 0) = 100"#;
    let calls = [
        &[OPEN_A, OPEN_B, r#"pwrite64(4, ""..., 1048576, 0) = 1048576"#, TOUCH_A][..],
        &[small, "fdatasync(3) = 0"].repeat(500),
        &["ftruncate(3, 0) = 0", "ftruncate(4, 0) = 0"],
    ];
    let run = run(&calls.concat(), 1, "ubj-hybrid", "");
    assert!((500.0 * 512.0..800.0 * 512.0).contains(&figure(&run, "pmem.copied_bytes")));
    assert!(
        figure(&run, "device.write_bytes") < 0.05 * MIB && figure(&run, "device.flushes") < 3.0
    );
}

#[test]
fn ubj_plus_writes_less_than_ubj_and_no_less_than_the_limit() {
    let sandbox = Sandbox::new();
    let work = "gen:varmail,ops=10k,pick=random --cache-size 8M";
    let limit = figure(
        &sandbox.run(&format!("miss-ratio {work} --json -")).json()["caches"][0],
        "fewest_write_bytes",
    );
    let runs =
        sandbox.runs(&format!("compare {work} --schemes ubj,ubj-plus --target sim --verify"));
    let [paper, plus] = [0, 1].map(|index| figure(&runs[index], "device.write_bytes"));
    assert!(0.0 < limit && limit <= plus && plus < 0.7 * paper, "{limit} {plus} {paper}");
}

/// The log fills while its only transactions are still being committed.
#[test]
fn large_transactions_in_a_small_log_come_to_an_end() {
    let flags = "--scheme journal --target sim --cache-size 1G --journal-size 16M";
    let runs = Sandbox::new()
        .runs(&format!("replay gen:synthetic,read=0%,size=64K,span=8M,requests=5000 {flags}"));
    assert!(figure(&runs[0], "cache.checkpoints") > 10.0);
}

/// Two threads wait for one commit. The first to wake writes again before the second has returned.
#[test]
fn syncs_share_a_commit_even_if_one_thread_goes_on_first() {
    let mut calls = Vec::from_iter((7..11).map(|thread| {
        (
            thread,
            format!(r#"openat(AT_FDCWD, "/w/{thread}", O_RDWR|O_CREAT|O_EXCL, 0644) = {thread}"#),
        )
    }));
    let append = |thread| (thread, format!(r#"write({thread}, ""..., 4096) = 4096"#));
    calls.extend((7..11).map(append));
    for _ in 0..50 {
        for thread in 7..11 {
            calls.extend([(thread, format!("fsync({thread}) = 0")), append(thread)]);
        }
    }
    let line =
        |(us, (thread, call)): (usize, &(u32, String))| format!("{thread} 1.{us:06} {call}\n");
    let sandbox = Sandbox::new();
    sandbox.write("log", String::from_iter(calls.iter().enumerate().map(line)));
    let run = &sandbox.runs("replay log --dir /w --scheme ordered --target sim --verify")[0];
    // Of 200 syncs, two at a time go together.
    assert!(figure(run, "cache.commits") <= 102.0, "{}", run["cache"]);
}
