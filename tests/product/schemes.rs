//! What the schemes do with real captures, and with the cases that their papers work through.

use crate::support::{LoopDevice, Sandbox, figure, have_root, warns};

/// In simulation, which runs the same schemes. `scripts/check/product.sh` does it on a real file.
#[test]
fn every_capture_verifies_under_every_scheme() {
    let sandbox = Sandbox::new();
    for row in sandbox.read("traces/expected.tsv").lines().skip(1).step_by(3) {
        let cells: Vec<_> = row.split('\t').collect();
        for (cache, depth) in [("5%", 32), ("50%", 1), ("200%", 32)] {
            let flags =
                format!("--cache-size {cache} --depth {depth} --journal-size 20% --scm-size 10%");
            for run in sandbox.runs(&format!(
                "compare traces/{} --schemes all --target sim --verify {flags}",
                cells[0]
            )) {
                let replayed = ["reads", "writes", "read_bytes", "write_bytes"]
                    .map(|key| run["requests"][key].to_string());
                assert_eq!(replayed, cells[1..5]);
                assert!(figure(&run, "verify.checked_blocks") * 4096.0 > cells[6].parse().unwrap());
            }
        }
    }
}

#[test]
fn with_room_for_everything_ubj_writes_each_block_once() {
    let runs = Sandbox::new()
        .runs("compare traces/varmail --checkpoint-interval never --checkpoint-threshold 100%");
    let [_, journal, ubj] = &runs[..] else { panic!() };
    assert_eq!(figure(ubj, "device.write_bytes"), 8_691_712.0);
    assert_eq!(
        figure(journal, "device.write_bytes") - figure(journal, "device.journal_bytes"),
        8_691_712.0
    );
    assert!((22.5e6..22.7e6).contains(&figure(journal, "device.journal_bytes")));
    assert!(warns(ubj, "not-persistent") && !warns(journal, "not-persistent"));
}

#[test]
fn figure_5_has_one_copy_on_write_and_one_device_write() {
    let sandbox = Sandbox::new();
    let (write, read) = ("write 0 4096", "read 8192 4096");
    sandbox.write_iolog(
        "trace",
        &[(0, read), (10_000, write), (40_000, write), (50_000, write), (100_000, read)],
    );
    let run = &sandbox.runs(
        "replay trace --commit-interval 30s --checkpoint-interval 90s --target sim --pace trace",
    )[0];
    let paths = [
        "cache.cow_copies",
        "cache.commits",
        "cache.checkpoints",
        "device.writes",
        "device.write_bytes",
        "drain_s",
    ];
    assert_eq!(paths.map(|path| figure(run, path)), [1.0, 2.0, 1.0, 1.0, 4096.0, 0.0]);
}

#[test]
fn a_commit_costs_the_log_what_it_costs_jbd2() {
    let sandbox = Sandbox::new();
    for (blocks, descriptors) in [(1, 1), (253, 1), (254, 2)] {
        sandbox
            .write_iolog("trace", &[(0, &format!("write 0 {}", blocks * 4096)), (1, "sync 0 0")]);
        let run = &sandbox.runs("replay trace --scheme journal --target sim")[0];
        // The superblock is written twice besides: with the first commit, and when the tail moves.
        assert_eq!(
            figure(run, "device.journal_bytes") / 4096.0,
            f64::from(blocks + descriptors + 1 + 2)
        );
    }
}

#[test]
fn misses_are_those_of_a_plain_lru() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(5));
    let (mut order, mut misses, mut lines) = (Vec::new(), 0.0, Vec::new());
    for _ in 0..5000 {
        let block = random.u64(..200).min(random.u64(..200));
        misses += if order.contains(&block) { 0.0 } else { 1.0 };
        order.retain(|other| *other != block);
        order.insert(0, block);
        order.truncate(64);
        lines.extend([
            format!("{} {} 4096", ["read", "write"][random.usize(..2)], block * 4096),
            "sync 0 0".into(),
        ]);
    }
    sandbox.write_iolog("trace", &Vec::from_iter(lines.iter().map(|line| (0, line.as_str()))));
    for run in sandbox.runs("compare trace --schemes nojournal,journal,jbdscm,transcm --cache-size 256K --depth 1 --target sim") {
        assert_eq!(figure(&run, "cache.misses"), misses, "{}", run["scheme"]);
    }
    assert_eq!(
        figure(
            &sandbox.run("miss-ratio trace --cache-size 4K,256K --json -").json()["caches"][1],
            "misses"
        ),
        misses
    );
}

#[test]
fn a_warm_up_is_left_out_of_every_figure() {
    let sandbox = Sandbox::new();
    sandbox.write_iolog(
        "trace",
        &[
            (0, "write 0 40960"),
            (1, "read 81920 4096"),
            (2000, "read 0 4096"),
            (2500, "write 4096 4096"),
        ],
    );
    for warmup in ["2", "50%", "1s"] {
        let run =
            &sandbox.runs(&format!("replay trace --warmup {warmup} --target sim --pace trace"))[0];
        let paths = [
            "cache.hits",
            "cache.misses",
            "device.read_bytes",
            "device.write_bytes",
            "nand.host_pages",
            "latency_ns.service.all.count",
        ];
        assert_eq!(paths.map(|path| figure(run, path)), [2.0, 0.0, 0.0, 4096.0, 1.0, 2.0]);
        assert!((0.5..0.51).contains(&figure(run, "elapsed_s")));
    }
    sandbox.run("replay trace --warmup 4").refused(2, "nothing to measure");
}

#[test]
fn a_commit_at_a_timer_shows_in_the_tail() {
    let trace = "gen:synthetic,read=0%,span=16M,requests=8000,rate=1000";
    let run = &Sandbox::new().runs(&format!("replay {trace} --scheme transcm --target sim"))[0];
    assert!(
        figure(run, "latency_ns.service.all.max")
            > 0.5e9 * (figure(run, "elapsed_s") - figure(run, "drain_s"))
    );
}

#[test]
fn slower_memory_costs_time_and_joules_apart_from_the_drive() {
    let run = |memory| {
        Sandbox::new()
            .runs(&format!("replay traces/varmail --target sim --memory {memory}"))
            .remove(0)
    };
    let (dram, pcm) = (run("dram"), run("pcm"));
    assert!(
        figure(&pcm, "latency_ns.service.write.p50")
            > figure(&dram, "latency_ns.service.write.p50")
    );
    assert!(
        figure(&pcm, "memory_energy_j.persistent")
            > 2.0 * figure(&dram, "memory_energy_j.persistent")
    );
    assert_eq!(pcm["nand"]["page_programs"], dram["nand"]["page_programs"]);
}

#[test]
fn reported_bytes_are_the_kernels() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    let device = LoopDevice::attach(&sandbox, "64M", "");
    for (scheme, engine) in [
        ("direct", "uring"),
        ("nojournal", "sync"),
        ("journal", "uring"),
        ("ubj", "uring"),
        ("transcm", "sync"),
    ] {
        let flags = format!(
            "--scheme {scheme} --engine {engine} --cache-size 50% --journal-size 8M --no-prefill"
        );
        let written_before = device.bytes()[1];
        let run = &sandbox.runs(&format!(
            "replay traces/varmail {flags} --target {} --overwrite-target",
            device.path
        ))[0];
        // The guard reads too, so only the run's own sample of the counters can speak for reads.
        assert_eq!(
            figure(run, "device.write_bytes"),
            device.bytes()[1] - written_before,
            "{scheme}"
        );
        assert_eq!(run["device"]["read_bytes"], run["device"]["kernel"]["read_bytes"], "{scheme}");
    }
}

/// The bytes that `nvlog` stores for each sync of a small overwrite, beyond the first 10 syncs.
/// The overwrites go round `files` files.
fn nvlog_bytes_per_small_sync(files: usize) -> f64 {
    let stored_bytes = |syncs: usize| {
        let mut calls = Vec::new();
        for fd in 3..3 + files {
            calls
                .push(format!("openat(AT_FDCWD, \"/w/{fd}\", O_RDWR|O_CREAT|O_EXCL, 0644) = {fd}"));
            calls.push(format!("pwrite64({fd}, \"\"..., 4096, 0) = 4096"));
            calls.push(format!("fsync({fd}) = 0"));
        }
        for fd in (3..3 + files).cycle().take(syncs) {
            calls.push(format!("pwrite64({fd}, \"\"..., 100, 0) = 100"));
            calls.push(format!("fdatasync({fd}) = 0"));
        }
        let sandbox = Sandbox::new();
        sandbox.write(
            "log",
            String::from_iter(calls.iter().map(|it| format!("7 1700000000.000000 {it}\n"))),
        );
        let runs = sandbox.runs("replay log --dir /w --scheme nvlog --target sim --verify");
        figure(&runs[0], "pmem.copied_bytes")
    };
    (stored_bytes(40) - stored_bytes(10)) / 30.0
}

#[test]
fn nvlog_logs_whole_blocks_until_a_file_has_repeated_small_syncs() {
    // An entry has a header of 64 bytes, and the root takes 72 bytes for each commit.
    assert_eq!(nvlog_bytes_per_small_sync(40), 4096.0 + 64.0 + 72.0);
    assert_eq!(nvlog_bytes_per_small_sync(1), 512.0 + 64.0 + 72.0);
}

#[test]
fn a_warning_advises_only_the_flags_that_were_not_given() {
    let sandbox = Sandbox::new();
    let flags = ["--memory optane", "--add-memory-latency"];
    for given in [&flags[..0], &flags[..1], &flags[1..], &flags] {
        let command = format!("replay gen:synthetic,requests=9 --target null {}", given.join(" "));
        let said = sandbox.run(&command).passed().err;
        let warning = said.lines().find(|line| line.contains("not-persistent")).unwrap();
        for flag in flags {
            assert_eq!(warning.contains(flag), !given.contains(&flag), "{given:?}: {warning}");
        }
    }
}

/// 4,000 different blocks are written and flushed one by one, into room for about 1,000.
#[test]
fn the_cliff_comes_when_the_persistent_part_is_full() {
    let trace = "gen:synthetic,requests=4000,read=0%,span=4G,flush-every=1";
    let flags = "--target sim --profile 980pro --depth 1 --cache-size 64M";
    let sandbox = Sandbox::new();
    let runs = |size| {
        let schemes = "ordered,writecache,ubj-hybrid,nvlog,transcm,jbdscm";
        sandbox.runs(&format!("compare {trace} --schemes {schemes} {flags} --scm-size {size}"))
    };
    assert!(runs("256M").iter().all(|run| run["cliff"]["filled_s"].is_null()));
    let runs = runs("4M");
    assert!(runs[0]["cliff"]["filled_s"].is_null());
    // dm-writecache starts at a half, and ubj-hybrid at seven eighths.
    assert!((0.12..0.13).contains(&figure(&runs[1], "cliff.filled_share")));
    assert!((0.21..0.23).contains(&figure(&runs[2], "cliff.filled_share")));
    for run in &runs[1..] {
        let [share, before, after] =
            ["filled_share", "iops_before", "iops_after"].map(|key| figure(&run["cliff"], key));
        assert!(share < 0.26 && after < before, "{}: {}", run["scheme"], run["cliff"]);
    }
}

#[test]
fn ubj_commits_one_whole_block_with_one_fence() {
    let sandbox = Sandbox::new();
    for (keys, fences) in [("size=4K", 1.0), ("size=8K", 2.0), ("size=512,align=512", 2.0)] {
        let trace = format!("gen:synthetic,requests=100,read=0%,span=1M,flush-every=1,{keys}");
        let run = &sandbox.runs(&format!("replay {trace} --target sim --cache-size 8M"))[0];
        // The last checkpoint has two.
        assert_eq!(figure(run, "pmem.fences"), 100.0 * fences + 2.0, "{keys}");
    }
}

#[test]
fn simulated_runs_side_by_side_give_what_each_gives_alone() {
    let sandbox = Sandbox::new();
    let flags = "gen:varmail,ops=2000 --target sim --cache-size 30%";
    let runs = sandbox.runs(&format!("compare {flags} --schemes journal,ubj,nojournal --repeat 2"));
    let order = Vec::from_iter(runs.iter().map(|run| run["scheme"].as_str().unwrap()));
    assert_eq!(order, ["journal", "ubj", "nojournal", "ubj", "nojournal", "journal"]);
    for (run, scheme) in runs.iter().zip(order).take(3) {
        let alone = &sandbox.runs(&format!("replay {flags} --scheme {scheme}"))[0];
        for key in ["elapsed_s", "latency_ns", "device", "cache"] {
            assert_eq!(run[key], alone[key], "{scheme} {key}");
        }
    }
}
