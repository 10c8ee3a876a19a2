//! `kill -9`, and `recover` after it.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::support::{Sandbox, await_that, figure, finish};

const FILES: &str = "--pmem $SHM/pool --target target";

#[test]
fn a_hundred_killed_runs_recover_to_a_commit() {
    let schemes = [
        "ubj",
        "journal",
        "ubj-plus",
        "nvlog",
        "ordered",
        "writeback",
        "memjournal",
        "jbdscm",
        "transcm",
        "nojournal",
        "ubj-hybrid",
    ];
    let (sandbox, mut random, mut cut_short) = (Sandbox::new(), fastrand::Rng::with_seed(1), 0);
    let all_requests = {
        sandbox.run(&format!("replay traces/varmail {FILES}")).passed();
        figure(&sandbox.run(&format!("recover {FILES} --json -")).json(), "requests")
    };
    // A kill comes at a random time within this. It follows the speed of the machine: it grows
    // after a kill before the first commit, and shrinks after a kill that came too late.
    let mut window_us = 20_000;
    for (round, scheme) in schemes.iter().cycle().enumerate() {
        if round >= 100 && cut_short >= 40 {
            break;
        }
        assert!(round < 1000, "only {cut_short} runs were killed part way");
        let sizes =
            format!("--cache-size {}K --journal-size 1M --scm-size 1M", random.u32(256..4096));
        let pace = if random.bool() { "asap" } else { "trace --speed 20" };
        sandbox.run("recover --pmem $SHM/pool --abandon").passed();
        let mut child = sandbox.spawn(&format!(
            "replay traces/varmail --scheme {scheme} {sizes} --pace {pace} {FILES}"
        ));
        // Some are killed as they set up.
        let is_set_up = round % 7 != 0;
        if is_set_up {
            sandbox.await_started_pool();
        }
        std::thread::sleep(Duration::from_micros(random.u64(..window_us)));
        child.kill().unwrap();
        finish(child);
        let recover = || sandbox.run(&format!("recover {FILES} --verify traces/varmail --json -"));
        let first = recover();
        if !is_set_up && first.err.contains("describes no run") {
            continue;
        }
        let (first, second) = (first.json(), recover().json());
        assert_eq!(
            (&first["requests"], &first["verify"]),
            (&second["requests"], &second["verify"]),
            "{scheme}"
        );
        assert_eq!(figure(&second, "blocks_redone"), 0.0, "{scheme}");
        assert!(figure(&first, "verify.checked_blocks") > 4000.0, "{scheme}");
        let share = figure(&first, "requests") / all_requests;
        if !is_set_up || *scheme == "nojournal" {
            continue;
        } else if share == 0.0 {
            window_us = (window_us * 2).min(5_000_000);
        } else if share > 0.8 {
            window_us = (window_us / 2).max(100);
        } else {
            cut_short += 1;
        }
    }
}

#[test]
fn a_pool_that_describes_no_run_cannot_pass_verification() {
    let sandbox = crashed("ubj");
    sandbox.run("recover --pmem $SHM/pool --abandon").passed();
    for empty_it in ["true", "truncate -s 0 $SHM/pool"] {
        sandbox.shell(empty_it).passed();
        sandbox.run(&format!("recover {FILES} --verify trace")).refused(1, "describes no run");
        sandbox.run(&format!("recover {FILES}")).passed();
    }
}

/// Two commits, and then a write that is never committed.
pub fn crashed(scheme: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let commits = [(0, "write 0 16384"), (0, "sync 0 0"), (1, "write 4096 4096"), (1, "sync 0 0")];
    sandbox.write_iolog(
        "trace",
        &[&commits[..], &[(2, "write 8192 4096"), (600_000, "read 0 4096")]].concat(),
    );
    // With a depth of 1, no later write can join a commit, however slow the target is.
    let flags = "--pace trace --depth 1 --commit-interval never --cache-size 256K --journal-size 256K --scm-size 256K";
    let mut child = sandbox.spawn(&format!("replay trace --scheme {scheme} {flags} {FILES}"));
    sandbox.await_running_pool();
    // Copies show how far the run has come. One that is made during a commit may not recover.
    let count_commits =
        "cp $SHM/pool $SHM/copy; cp target copy; $U recover --pmem $SHM/copy --target copy";
    let waited = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        await_that(|| sandbox.shell(count_commits).out.contains("the first 4 requests"))
    }));
    child.kill().unwrap();
    finish(child);
    waited.unwrap();
    sandbox
}

#[test]
fn a_pool_with_committed_data_is_kept_for_its_own_target() {
    let sandbox = crashed("ubj");
    sandbox
        .run(&format!("replay trace {FILES} --overwrite-target"))
        .refused(2, "ubjbench recover --pmem");
    sandbox.shell("cp target formatted; printf XFSB | dd of=formatted conv=notrunc").passed();
    sandbox.run("recover --pmem $SHM/pool --target formatted").refused(2, "now holds an XFS");
    sandbox.run("replay trace --target other").passed();
    sandbox
        .run("recover --pmem $SHM/pool --target other")
        .refused(2, "is not the target of this pool's run");
    sandbox.run(&format!("recover {FILES} --verify traces/varmail")).refused(2, "is not the trace");
    let said = sandbox.run(&format!("recover {FILES} --verify trace")).passed();
    assert!(said.out.contains("transaction 2") && said.out.contains("4 blocks redone"), "{said:?}");
    sandbox.shell("dd if=/dev/zero of=target bs=512 count=1 seek=9 conv=notrunc").passed();
    sandbox.run(&format!("recover {FILES} --verify trace")).refused(1, "at byte 4608");
    sandbox.run(&format!("replay trace {FILES}")).passed();
}

/// A run's bytes are random, so one run in 65,536 writes a given signature of two bytes.
#[test]
fn a_signature_that_the_run_wrote_by_chance_does_not_stop_recovery() {
    for (offset, magic, name) in [(510, b"\x55\xaa", "boot sector"), (1080, b"\x53\xef", "ext2")] {
        let sandbox = crashed("ubj");
        let mut bytes = std::fs::read(sandbox.path("target")).unwrap();
        // The same change to every word of a sector gives what another version of it would hold.
        let sector_start = offset / 512 * 512;
        for (at, wanted) in (offset..).zip(magic) {
            let change = bytes[at] ^ wanted;
            for word in bytes[sector_start..][..512].chunks_mut(8) {
                word[at % 8] ^= change;
            }
        }
        std::fs::write(sandbox.path("target"), &bytes).unwrap();
        // Another program may change only a few bytes of the sector, as fdisk does.
        bytes[offset - 2] ^= 1;
        std::fs::write(sandbox.path("formatted"), &bytes).unwrap();

        sandbox.run("recover --pmem $SHM/pool --target formatted").refused(2, name);
        sandbox.run("doctor --target target --check").passed();
        sandbox.run(&format!("recover {FILES} --verify trace")).passed();
    }
}

#[test]
fn damage_is_reported_and_never_applied() {
    let (header, block) = (16 << 10, 4096);
    let places = [
        (
            "ubj",
            vec![0, 8, 17, 200, header, header + 130, header + block + 1, header + block + 72 + 64],
        ),
        ("jbdscm", vec![header, header + block + 50]),
        ("transcm", vec![header, header + block + 2]),
        ("ubj-hybrid", vec![header, header + block + 1, header + block + 14]),
        ("journal", vec![4 * block + 20, 5 * block + 50, 10 * block + 20]),
    ];
    for (scheme, offsets) in places {
        let sandbox = crashed(scheme);
        let path = if scheme == "journal" {
            sandbox.path("target")
        } else {
            sandbox.shared_memory.path().join("pool")
        };
        let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
        let flip = |offset| {
            let mut byte = [0];
            file.read_exact_at(&mut byte, offset)
                .and_then(|()| file.write_all_at(&[byte[0] ^ 4], offset))
                .unwrap();
        };
        for offset in offsets {
            flip(offset);
            let before = std::fs::read(sandbox.path("target")).unwrap();
            let said = sandbox.run(&format!("recover {FILES}"));
            assert!(
                said.status == Some(1) && said.err.contains("damaged"),
                "{scheme} at {offset}: {said:?}"
            );
            assert!(before == std::fs::read(sandbox.path("target")).unwrap());
            flip(offset);
        }
        sandbox.run(&format!("recover {FILES} --verify trace")).passed();
    }
}

#[test]
fn two_processes_share_neither_pool_nor_target() {
    let sandbox = Sandbox::new();
    sandbox.write_iolog("trace", &[(0, "write 0 4096"), (600_000, "read 0 4096")]);
    let mut first = sandbox.spawn(&format!("replay trace --pace trace {FILES}"));
    sandbox.await_running_pool();
    let others = [
        "replay trace --pmem $SHM/pool",
        "replay trace --target target",
        &format!("recover {FILES}"),
    ]
    .map(|it| sandbox.spawn(it));
    let said = others.map(finish);
    first.kill().unwrap();
    finish(first);
    said.into_iter().for_each(|said| said.refused(2, "in use"));
}

#[test]
fn a_pool_in_an_ordinary_file_is_never_silently_downgraded() {
    let sandbox = Sandbox::new();
    sandbox.write_iolog("trace", &[(0, "write 0 4096"), (1, "sync 0 0")]);
    let run = &sandbox.runs("replay trace --pmem pool --cache-size 1M --verify")[0];
    assert_eq!([&run["pmem"]["persist"], &run["pmem"]["survives"]], ["msync", "power-loss"]);
    assert!(crate::support::warns(run, "pool-on-disk"));
    if cfg!(target_arch = "x86_64") {
        let run =
            &sandbox.runs("replay trace --pmem pool --cache-size 1M --verify --persist clflush")[0];
        assert!(
            run["pmem"]["survives"] == "process-kill"
                && crate::support::warns(run, "not-persistent")
        );
    }
}

#[test]
fn a_crash_test_failure_says_how_to_see_it_again() {
    let sandbox = Sandbox::new();
    sandbox.run("crashtest traces/varmail --states 300").passed();
    let said = sandbox.run("crashtest traces/varmail --scheme nojournal --require-atomic --seed 7");
    assert!(
        said.status == Some(1)
            && said.err.contains("crash at")
            && said.err.contains("--seed 7 --episode"),
        "{said:?}"
    );
}

/// An fsync waits for a commit that started before its data was sent, and so needs a flush of its own.
#[test]
fn a_commit_under_way_does_not_flush_later_data() {
    Sandbox::new()
        .run("crashtest gen:varmail,threads=4 --schemes ordered,writeback --episode 300 --cache-size 64K --journal-size 96K")
        .passed();
}
