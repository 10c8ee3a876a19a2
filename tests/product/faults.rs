//! Things that go wrong for real: bad traces, Ctrl-C, and targets that fill, shrink or hang.

use rustix::process::Signal;

use crate::support::{
    LoopDevice, Sandbox, await_that, figure, finish, have_root, have_tool, signal, warns,
};

fn engines() -> impl Iterator<Item = &'static str> {
    ["uring", "sync", "tokio-uring"]
        .into_iter()
        .filter(|engine| *engine != "tokio-uring" || cfg!(feature = "tokio-uring"))
}

#[test]
fn bad_input_gets_one_message_and_leaves_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("empty", "");
    sandbox.write("cut", "fio version 3 iolog\n0 f add\n0 f open\n1 f wri");
    let cases = [
        ("missing", "missing"),
        ("empty", "empty"),
        ("cut", "cut"),
        ("traces/varmail --cache-size 1K", "--cache-size 1K is too small"),
        ("traces/varmail --cache-size 3T", "of memory"),
        ("traces/varmail --speed 2", "--pace trace"),
        ("traces/varmail --schemes ubj,jornal", "did you mean `journal`"),
        ("traces/varmail --pmem no/folder", "no/folder"),
    ];
    for (arguments, words) in cases {
        sandbox
            .run(&format!("compare {arguments} --target new --json result.json"))
            .refused(2, words);
        assert_eq!(sandbox.names("."), ["cut", "empty"]);
    }
}

fn slow_trace(sandbox: &Sandbox) {
    let lines =
        (0..3000).flat_map(|step| [(step * 20, "write 40960 8192"), (step * 20, "sync 0 0")]);
    sandbox.write_iolog("trace", &Vec::from_iter(lines));
}

const FILES: &str = "--pmem $SHM/pool --target target";

#[test]
fn ctrl_c_drains_and_marks_the_result_partial() {
    let sandbox = Sandbox::new();
    slow_trace(&sandbox);
    let child = sandbox.spawn(&format!(
        "compare trace --schemes ubj,journal --pace trace --verify {FILES} --out out"
    ));
    sandbox.await_running_pool();
    std::thread::sleep(std::time::Duration::from_millis(500));
    signal(&child, Signal::INT);
    let said = finish(child);
    assert!(said.status == Some(130) && said.out.contains("PARTIAL"), "{said:?}");
    let run = &sandbox.read_json("out/result.json")["runs"][0];
    assert!(
        run["partial"] == true && warns(run, "partial") && figure(run, "requests.writes") < 3000.0
    );
    assert_eq!(
        [figure(run, "verify.checked_blocks"), figure(run, "verify.mismatches")],
        [2.0, 0.0]
    );
    sandbox.run("check out out").refused(2, "interrupted");
    sandbox.run(&format!("replay trace {FILES}")).passed();
}

#[test]
fn a_second_ctrl_c_leaves_at_once_and_the_next_run_clears_up() {
    let sandbox = Sandbox::new();
    slow_trace(&sandbox);
    let child =
        sandbox.spawn(&format!("replay trace --pace trace {FILES} --requests requests.csv"));
    sandbox.await_running_pool();
    // Both arrive before it can act on the first.
    [Signal::STOP, Signal::INT, Signal::TERM, Signal::CONT]
        .into_iter()
        .for_each(|it| signal(&child, it));
    let said = finish(child);
    assert!(said.status == Some(130) && said.out.is_empty(), "{said:?}");
    assert_eq!(sandbox.names(".").len(), 3);
    sandbox.run(&format!("recover {FILES} --verify trace")).passed();
    sandbox.run("replay trace --json result.json").passed();
    assert_eq!(sandbox.names("."), ["result.json", "target", "trace"]);
}

#[test]
fn a_target_that_shrinks_stops_the_run() {
    for engine in engines() {
        let sandbox = Sandbox::new();
        slow_trace(&sandbox);
        let child = sandbox.spawn(&format!(
            "replay trace --scheme journal --journal-size 4M --pace trace --engine {engine} {FILES}"
        ));
        sandbox.await_running_pool();
        sandbox.shell("truncate -s 4096 target").passed();
        finish(child).refused(1, "keep other programs away");
    }
}

#[test]
fn a_device_that_runs_out_of_room_stops_the_run() {
    if !have_root() {
        return;
    }
    for engine in engines() {
        let script = format!(
            "mount -t tmpfs -o size=4M none $SHM; truncate -s 64M $SHM/thin; D=$(losetup --find --show $SHM/thin); \
             $U replay traces/varmail --engine {engine} --no-prefill --target $D --overwrite-target; s=$?; losetup -d $D; exit $s"
        );
        Sandbox::new().shell(&format!("unshare --mount bash -c '{script}'")).refused(1, "failed");
    }
}

#[test]
fn a_target_that_stops_answering_stops_the_run() {
    if !(have_root() && have_tool("mkfs.ext4")) {
        return;
    }
    let sandbox = Sandbox::new();
    slow_trace(&sandbox);
    let device = LoopDevice::attach(&sandbox, "32M", "");
    sandbox.shell(&format!("mkdir mount && mkfs.ext4 -q {}", device.path)).passed();
    for engine in engines() {
        // The kernel lets no process end while one of its writes is frozen, so the thaw comes first.
        let script = format!(
            "mount {} mount; rm -f mount/t err; $U replay trace --scheme direct --pace trace --engine {engine} --io-timeout 1s --target mount/t 2> err & \
             for _ in $(seq 1200); do grep -q \"will take\" err && break; sleep 0.05; done; sleep 1; fsfreeze -f mount; sleep 2.5; fsfreeze -u mount; wait $!; s=$?; cat err >&2; exit $s",
            device.path
        );
        sandbox.shell(&format!("unshare --mount bash -c '{script}'")).refused(1, "no answer");
    }
}

#[test]
fn a_killed_run_leaves_no_scratch_file() {
    let sandbox = Sandbox::new();
    slow_trace(&sandbox);
    let mut child = sandbox.spawn("replay trace --pace trace");
    let process = format!("/proc/{}", child.id());
    let mapped_for_writing = || {
        let maps = std::fs::read_to_string(format!("{process}/maps")).unwrap();
        let shared = maps.lines().filter(|line| line.contains(" rw-s "));
        Vec::from_iter(shared.filter_map(|line| Some(line[line.find('/')?..].to_string())))
    };
    await_that(|| !mapped_for_writing().is_empty());
    let pools = mapped_for_writing();
    child.kill().unwrap();
    finish(child);
    for pool in pools {
        assert!(!std::path::Path::new(&pool).exists(), "{pool} is left");
    }
    assert_eq!(sandbox.names("."), ["trace"]);
}

#[test]
fn a_footprint_past_the_limit_is_refused_and_never_aborts() {
    let said =
        Sandbox::new().shell("ulimit -d 300000; $U inspect gen:synthetic,requests=200M,span=1000T");
    said.refused(2, "the limit for the list of those is 73.2 MiB");
}

#[test]
fn the_first_ctrl_c_ends_work_that_would_wait_or_run_for_long() {
    let sandbox = Sandbox::new();
    let values = Vec::from_iter((1..=300).map(|value| value.to_string())).join(", ");
    let grid = format!(
        "trace = \"traces/varmail\"\ntarget = \"sim\"\ndepth = [{values}]\nseed = [{values}]\n"
    );
    sandbox.write("grid.toml", grid);
    sandbox.shell("mkfifo pipe").passed();
    for command in [
        "inspect - <>pipe",
        "inspect pipe",
        "report pipe",
        "inspect gen:synthetic,requests=1G,size=1G,span=100G",
        "sweep grid.toml --out out",
    ] {
        let child = sandbox.spawn(command);
        // The second thread is the one that watches for the signal.
        await_that(|| std::fs::read_dir(format!("/proc/{}/task", child.id())).unwrap().count() > 1);
        std::thread::sleep(std::time::Duration::from_millis(100));
        signal(&child, Signal::INT);
        finish(child).refused(130, "interrupted");
    }
}

#[test]
fn a_timeout_of_the_sync_engine_is_an_error_for_a_caller_of_the_library() {
    let sandbox = Sandbox::new();
    let target = sandbox.path("target").display().to_string();
    // One request, so that nothing waits in the queue. No system call is as quick as this.
    let flags =
        ["--schemes", "direct", "--engine", "sync", "--io-timeout", "1ns", "--target", &target];
    let error = ubjbench::compare("gen:synthetic,requests=1", &flags).unwrap_err();
    assert!(error.exit_status() == 1 && error.to_string().contains("no answer"), "{error}");
}

#[test]
fn a_later_failure_keeps_the_finished_runs() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write_iolog("trace", &[(0, "write 0 4096"), (1, "sync 0 0")]);
    // The device has room for the trace's block, but not for a journal.
    let script = "mount -t tmpfs -o size=4M none $SHM; truncate -s 64M $SHM/thin; D=$(losetup --find --show $SHM/thin); \
                  $U compare trace --schemes direct,journal --journal-size 8M --target $D --overwrite-target --out out; s=$?; losetup -d $D; exit $s";
    let said = sandbox.shell(&format!("unshare --mount bash -c '{script}'"));
    assert!(said.status == Some(1) && said.out.contains("INCOMPLETE"), "{said:?}");
    let runs = sandbox.read_json("out/result.json")["runs"].as_array().unwrap().clone();
    assert!(runs.len() == 1 && runs[0]["scheme"] == "direct" && warns(&runs[0], "missing-runs"));
}

#[test]
fn a_result_that_does_not_fit_its_folder_is_saved_elsewhere() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    let script = "mkdir full; mount -t tmpfs -o size=8K none full; \
                  TMPDIR=$SHM $U compare traces/varmail --target sim --out full";
    let said = sandbox.shell(&format!("unshare --mount bash -c '{script}'"));
    assert_eq!(said.status, Some(1), "{said:?}");
    let (_, copy) = said.err.split_once("the result is saved as ").expect(&said.err);
    assert_eq!(sandbox.read_json(copy.trim())["runs"].as_array().unwrap().len(), 3);
}
