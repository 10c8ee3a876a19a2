//! The `linux-*` schemes.

use std::fs;

use crate::support::{
    LoopDevice, Sandbox, await_that, figure, finish, have, have_root, have_tool, warns,
};

const WORK: &str = "gen:varmail,ops=1300,threads=4";

fn is_attached(sandbox: &Sandbox) -> bool {
    sandbox.shell("losetup --all | grep -F \"$(pwd -P)/\"").status == Some(0)
}

/// It asks the system and not the product, so that a product that makes no group fails the test.
fn have_memory_cgroup() -> bool {
    let script = "test -w /sys/fs/cgroup/memory/cgroup.procs || { test -w /sys/fs/cgroup/cgroup.procs && grep -qw memory /sys/fs/cgroup/cgroup.subtree_control; }";
    have(Sandbox::new().shell(script).status == Some(0), "a memory cgroup that it may change")
}

#[test]
fn every_file_system_runs_and_leaves_nothing() {
    if !(have_root() && have_tool("mkfs.xfs") && have_tool("mkfs.btrfs")) {
        return;
    }
    let sandbox = Sandbox::new();
    let schemes = "ordered,linux-ext4,linux-ext4-journal,linux-ext4-nojournal,linux-ext4-fastcommit,linux-xfs,linux-btrfs,linux-tmpfs,linux";
    let said = sandbox
        .run(&format!("compare {WORK} --schemes {schemes} --pace program --no-prefill --out out"))
        .passed();
    assert!(said.out.contains("Model error: ordered had"), "{said:?}");
    let runs = sandbox.read_json("out/result.json")["runs"].as_array().unwrap().clone();
    assert!((0.8..1.25).contains(&figure(&runs[0], "model_error.write_bytes_ratio")));
    for run in &runs[1..] {
        assert_eq!(
            (&run["requests"], figure(run, "operations.count")),
            (&runs[0]["requests"], 1300.0)
        );
        assert!(
            run["cache"]["hits"].is_null()
                && run["energy_j"]["total"].is_null()
                && run["kernel"]["version"].is_string()
        );
        assert_eq!(
            figure(run, "latency_ns.service.flush.count"),
            figure(run, "trace.file_level.fsyncs")
        );
    }
    assert!(
        runs[1..7].iter().all(|run| figure(run, "device.flushes") > 10.0)
            && runs[7]["device"]["write_bytes"].is_null()
    );
    // The kernel's count of writes would include the requests that only flush.
    assert!(runs[1..7].iter().all(|run| run["device"]["writes"].is_null()));
    sandbox.run("report out/result.json -o again.html").passed();
    sandbox.run("check out out").passed();
    await_that(|| !is_attached(&sandbox));
    assert_eq!(sandbox.names("."), ["again.html", "out"]);
}

#[test]
fn a_device_is_guarded_counted_and_wiped_even_after_a_kill() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    let device = LoopDevice::attach(&sandbox, "400M", "");
    let has_signature = || sandbox.shell(&format!("blkid -p {}", device.path)).status == Some(0);
    let flags =
        format!("--scheme linux-ext4 --no-prefill --journal-size 8M --target {}", device.path);
    sandbox.run(&format!("replay {WORK} {flags}")).refused(2, "--overwrite-target");

    let mut child = sandbox
        .spawn(&format!("replay gen:varmail,rate=10 --pace trace {flags} --overwrite-target"));
    let journal = device.path.replace("/dev", "/proc/fs/jbd2") + "-8";
    await_that(|| fs::exists(&journal).unwrap());
    assert!(
        has_signature()
            && !fs::read_to_string("/proc/mounts").unwrap().contains(&format!("{} ", device.path))
    );
    child.kill().unwrap();
    finish(child);
    await_that(|| !has_signature());

    let before = device.bytes()[1];
    let runs = sandbox.runs(&format!("replay {WORK} {flags} --overwrite-target"));
    assert!(
        (1e6..device.bytes()[1] - before).contains(&figure(&runs[0], "device.write_bytes"))
            && !has_signature()
    );
    sandbox.shell(&format!("mkfs.ext4 -q {}", device.path)).passed();
    sandbox.run(&format!("replay {WORK} {flags} --overwrite-target")).refused(2, "wipefs");
}

#[test]
fn a_file_stays_ours_after_any_file_system_and_after_a_kill() {
    if !(have_root() && have_tool("mkfs.xfs")) {
        return;
    }
    let (sandbox, flags) = (Sandbox::new(), "--no-prefill --target disk --scheme");
    sandbox.run(&format!("replay {WORK} {flags} linux-xfs")).passed();
    let mut child =
        sandbox.spawn(&format!("replay gen:varmail,rate=10 --pace trace {flags} linux-ext4"));
    await_that(|| sandbox.shell("blkid -p disk | grep ext4").status == Some(0));
    child.kill().unwrap();
    finish(child);
    await_that(|| !is_attached(&sandbox));
    sandbox.run(&format!("replay {WORK} {flags} ubj")).passed();
}

#[test]
fn a_journal_in_memory_spares_the_target_as_its_model_does() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    let compare = |flags: &str| {
        sandbox.runs(&format!(
            "compare gen:varmail,ops=1300,threads=1 --pace program --no-prefill --schemes jbdscm,linux-ext4-extjournal{flags}"
        ))
    };
    let runs = compare(",linux-ext4 --scm-mode ordered");
    let (model, outside, inside) = (&runs[0], &runs[1], &runs[2]);
    assert_eq!(model["model_error"]["against"], "linux-ext4-extjournal");
    assert!((0.8..1.25).contains(&figure(model, "model_error.write_bytes_ratio")), "{model}");
    assert!(figure(outside, "device.write_bytes") < 0.6 * figure(inside, "device.write_bytes"));
    assert!(figure(outside, "cache.commits") >= 100.0 && !warns(outside, "model-differs"));

    // By default jbdscm logs data too. This is also the smallest journal.
    let runs = compare(" --journal-size 4M");
    assert!(runs[0]["model_error"]["against"].is_null() && warns(&runs[1], "model-differs"));
}

#[test]
fn a_journal_in_memory_goes_after_a_kill() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    let mut child = sandbox.spawn(
        "replay gen:varmail,rate=10 --pace trace --scheme linux-ext4-extjournal --no-prefill --journal-size 12340K",
    );
    // No other test has a journal of this size. The device has one block more.
    let journal = || {
        let list = "losetup --list --raw --output NAME,SIZELIMIT,BACK-FILE";
        sandbox.shell(&format!("{list} | grep ' {} .*ubjbench-journal'", 12344 << 10)).out
    };
    await_that(|| !journal().is_empty());
    let figures = journal().split(' ').next().unwrap().replace("/dev", "/proc/fs/jbd2");
    await_that(|| fs::exists(&figures).unwrap());
    child.kill().unwrap();
    finish(child);
    await_that(|| journal().is_empty() && !is_attached(&sandbox));
    assert!(sandbox.names(".").is_empty());
}

#[test]
fn the_page_cache_is_held_to_the_cache_size() {
    if !(have_root() && have_memory_cgroup()) {
        return;
    }
    let sandbox = Sandbox::new();
    let [small, large] = ["8M", "256M"].map(|size| {
        sandbox
            .runs(&format!(
                "replay gen:webserver,ops=70k --warmup 1% --scheme linux-ext4 --no-prefill --cache-size {size}"
            ))
            .remove(0)
    });
    let read = |run| figure(run, "device.read_bytes");
    assert!(
        large["kernel"]["memory_limit_bytes"] == "268435456" && !warns(&large, "cache-unbounded")
    );
    assert!(read(&small) > 2.0 * read(&large), "{} and {}", read(&small), read(&large));
}

#[test]
fn the_replays_own_memory_takes_nothing_from_the_page_cache() {
    if !(have_root() && have_memory_cgroup()) {
        return;
    }
    // The files have 10.2 MiB. If they no longer fit, each is read many times.
    let work = "gen:webserver,files=570,ops=150k,append=1 --scheme linux-ext4 --no-prefill";
    let sandbox = Sandbox::new();
    let [tight, large] = ["12M", "256M"].map(|size| {
        figure(&sandbox.runs(&format!("replay {work} --cache-size {size}"))[0], "device.read_bytes")
    });
    assert!(tight < 3.0 * large, "{tight} bytes read, and {large} with room to spare");
}

#[test]
fn a_folder_needs_no_root_and_goes_after_a_kill() {
    let sandbox = Sandbox::new();
    let mut child = sandbox.spawn("replay gen:varmail,rate=10 --pace trace --scheme linux");
    await_that(|| !sandbox.names(".").is_empty());
    child.kill().unwrap();
    finish(child);
    await_that(|| sandbox.names(".").is_empty());
    if have_root() {
        let as_nobody = |scheme| {
            sandbox.shell(&format!("chmod 777 $SHM; cp $U $SHM/u; cd $SHM; setpriv --reuid 65534 --regid 65534 --clear-groups ./u replay {WORK} --scheme {scheme}"))
        };
        as_nobody("linux").passed();
        as_nobody("linux-ext4").refused(2, "needs root");
    }
}

#[test]
fn what_the_kernel_cannot_run_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.run("compare traces/varmail --schemes ubj,linux").refused(2, "is a block trace");
    sandbox.run("compare gen:varmail --schemes linux-tmpfs --target sim").refused(2, "real kernel");
    sandbox.run("replay gen:varmail --scheme linux --target nowhere/").refused(2, "not a folder");
    sandbox.write("log", "7 1.0 openat(AT_FDCWD, \"/w/a\", O_RDONLY) = 3\n7 1.1 pread64(3, \"\"..., 1, 4000000000000) = 1\n");
    sandbox.run("replay log --dir /w --scheme linux-tmpfs").refused(2, "is free");
    sandbox.run("crashtest gen:varmail --schemes linux-ext4").refused(2, "real kernel");
    assert_eq!(
        sandbox
            .runs("compare gen:varmail,ops=100 --schemes all --target sim")
            .iter()
            .filter(|run| !run["kernel"].is_null())
            .count(),
        0
    );
}

/// An strace log of one process, with a call every millisecond.
fn write_log(sandbox: &Sandbox, calls: impl IntoIterator<Item = String>) {
    let line = |(ms, call)| format!("7 {:.6} {call} <0.000005>\n", 1000.0 + ms as f64 / 1e3);
    sandbox.write("log", String::from_iter(calls.into_iter().enumerate().map(line)));
}

fn create(number: u32) -> String {
    format!("openat(AT_FDCWD, \"/w/{number}\", O_RDWR|O_CREAT|O_EXCL, 0644) = {}", 3 + number)
}

#[test]
fn the_kernel_and_its_model_both_count_response_from_when_an_operation_was_due() {
    if !have_root() {
        return;
    }
    // All is due within 3 ms, and no drive is that fast.
    let work = "gen:varmail,ops=3k,rate=1000k --pace trace --no-prefill";
    let runs = Sandbox::new().runs(&format!("compare {work} --schemes linux-ext4,ordered"));
    for run in &runs {
        let busy_ns = 1e9 * (figure(run, "elapsed_s") - figure(run, "drain_s"));
        assert!(figure(run, "latency_ns.response.all.max") > 0.5 * busy_ns, "{run}");
        assert!(figure(run, "latency_ns.service.all.p50") < 0.1 * busy_ns, "{run}");
        assert_eq!(
            figure(run, "latency_ns.lateness.count"),
            figure(run, "latency_ns.response.all.count")
        );
        assert!(warns(run, "fell-behind"));
    }
    assert_eq!(runs[0]["requests"], runs[1]["requests"]);
    assert!(
        (0.85..1.2).contains(&figure(&runs[1], "model_error.write_bytes_ratio")),
        "{}",
        runs[1]
    );
}

#[test]
fn a_run_that_shares_its_core_says_so() {
    let sandbox = Sandbox::new();
    let run = sandbox.shell(
        "taskset -pc $(taskset -pc $$ | grep -o '[0-9]*$') $$ >/dev/null
         for _ in 1 2 3; do timeout 120 sh -c 'while :; do :; done' & spinners+=($!); done
         trap 'kill ${spinners[@]}' EXIT
         $U replay gen:webserver,ops=150k --scheme linux-tmpfs --json -",
    );
    assert!(warns(&run.json()["runs"][0], "busy-host"));
}

#[test]
fn a_folder_is_not_filled_with_blocks_or_with_inodes() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    let replay = || {
        let script = "mount -t tmpfs -o size=64M,nr_inodes=200 none small && $U replay log --dir /w --scheme linux --target small";
        sandbox.shell(&format!("mkdir -p small; unshare --mount sh -c '{script}'"))
    };
    let keep = |number: u32, mib: u64| {
        [
            create(number),
            format!("fallocate({}, FALLOC_FL_KEEP_SIZE, 0, {}) = 0", 3 + number, mib << 20),
        ]
    };
    write_log(&sandbox, keep(0, 2048));
    replay().refused(2, "need up to 2");
    write_log(&sandbox, (0..300).map(create));
    replay().refused(2, "inodes, and only");
    let link = |number| format!("link(\"/w/0\", \"/w/{number}\") = 0");
    write_log(&sandbox, [create(0)].into_iter().chain((1..300).map(link)));
    replay().refused(2, "inodes, and only");

    // The room of a file is free again when the file has gone.
    let remove =
        |number| [format!("close({}) = 0", 3 + number), format!("unlink(\"/w/{number}\") = 0")];
    write_log(&sandbox, (0..4).flat_map(|number| [keep(number, 40), remove(number)].concat()));
    replay().passed();
}

#[test]
fn a_folder_in_memory_may_hold_more_than_the_cache_size() {
    let sandbox = Sandbox::new();
    write_log(&sandbox, [create(0), format!("pwrite64(3, \"\"..., {0}, 0) = {0}", 24 << 20)]);
    let run = &sandbox.runs("replay log --dir /w --scheme linux --cache-size 8M --target $SHM")[0];
    assert!(run["kernel"]["memory_limit_bytes"].is_null() && warns(run, "cache-unbounded"));
}

#[test]
fn too_many_open_files_are_no_fault_of_the_device() {
    let sandbox = Sandbox::new();
    write_log(&sandbox, (0..100).map(create));
    sandbox.shell("ulimit -n 50; $U replay log --dir /w --scheme linux").refused(1, "ulimit -Hn");
}

#[test]
fn a_rate_limit_does_not_make_the_measured_part_wait_out_the_warm_up() {
    let sandbox = Sandbox::new();
    // 100 s of work, of which the last half second is measured.
    sandbox.write(
        "slow.f",
        "define file name=f,path=/w,size=1m,prealloc
         eventgen rate=100
         define process name=p { thread name=t,memsize=1m {
           flowop read name=r,filename=f,iosize=4k,random
           flowop eventlimit name=l
         } }
         run 100",
    );
    let run = &sandbox.runs("replay slow.f --scheme linux-tmpfs --pace program --warmup 99.5%")[0];
    assert!((0.2..30.0).contains(&figure(run, "elapsed_s")), "{run}");
}
