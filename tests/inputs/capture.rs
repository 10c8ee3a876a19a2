//! `capture` of simple commands. The blktrace method is tested in a guest, by `scripts/check/inputs.sh`.

use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::helpers::*;

fn capture(folder: &Path, method: &str, script: &str) -> Command {
    let mut command = ubjbench();
    command.current_dir(folder).args(["capture", "-o", "out.csv", "--dir", "data", "--json", "-"]);
    command.args(["--method", method]);
    command.args(["--", "sh", "-c", script]).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// With root, `auto` is the method kernel.
const METHODS: [&str; 2] = ["auto", "strace"];

fn workplace() -> Option<tempfile::TempDir> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("data")).unwrap();
    has_program("strace").then_some(folder)
}

#[test]
fn follows_children_under_the_folder_and_stores_no_content() {
    for method in METHODS {
        let Some(folder) = workplace() else { return };
        std::fs::write(folder.path().join("data/old log"), [0; 5120]).unwrap();
        std::os::unix::fs::symlink("data", folder.path().join("link")).unwrap();
        let script = "echo SECRET >>'data/old log'; echo outside >other; echo shown; \
                  dd if=/dev/zero of=link/new bs=4096 count=3 conv=fsync 2>/dev/null; rm link/new";
        let output = capture(folder.path(), method, script).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).lines().any(|line| line == "shown"));
        let trace: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let totals = serde_json::json!({"reads": 0, "writes": 4, "read_bytes": 0, "write_bytes": 7 + 3 * 4096, "fsyncs": 1, "creates": 1, "deletes": 1});
        assert_eq!((&trace["file_level"], doubts(&trace)), (&totals, vec![]));
        let stored = std::fs::read_to_string(folder.path().join("out.csv")).unwrap();
        assert!(!stored.contains("SECRET"));
        let append = parsed(rows(stored, &[])).into_iter().find(|request| !request.meta).unwrap();
        assert_eq!((append.offset % 4096, append.size), (1024, 512));
    }
}

/// What the script did to the files under `data`.
fn totals(folder: &Path, method: &str, script: &str) -> serde_json::Value {
    let output = capture(folder, method, script).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let trace: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(doubts(&trace), [""; 0]);
    trace["file_level"].clone()
}

#[test]
fn children_in_a_pid_namespace_keep_their_own_descriptors() {
    for method in METHODS {
        let Some(folder) = workplace() else { return };
        let unshare =
            if rustix::process::geteuid().is_root() { "unshare -pf" } else { "unshare -Urpf" };
        if !succeeds(&format!("{unshare} true"), "PID namespaces") {
            return;
        }
        // Each child inherits descriptor 1, and only some have it on a followed file.
        let script = "for n in 1 2 3 4; do for to in data/$n $n; do \
                  (exec >$to; dd if=/dev/zero bs=4096 count=$n status=none; true) & done; done; wait";
        let found = totals(folder.path(), method, &format!("{unshare} sh -c '{script}'"));
        assert_eq!((&found["write_bytes"], &found["creates"]), (&40_960.into(), &4.into()));
    }
}

#[test]
fn pipes_under_the_folder_are_no_disk_io_however_they_came_there() {
    for method in METHODS {
        let Some(folder) = workplace() else { return };
        let made = Command::new("mkfifo").arg(folder.path().join("data/old")).status().unwrap();
        assert!(made.success());
        let script = "mkdir data/d; mkfifo data/new data/d/p outside; ln data/new data/linked; \
                  mv data/d data/e; mv outside data/moved; \
                  for p in old new linked e/p moved; do \
                  dd if=data/$p of=/dev/null status=none & echo piped >data/$p; wait; done; \
                  exec 3<>data/new; rm data/new; echo piped >/dev/fd/3; echo ab >data/new";
        let expected = serde_json::json!({"reads": 0, "writes": 1, "read_bytes": 0, "write_bytes": 3, "fsyncs": 0, "creates": 1, "deletes": 0});
        assert_eq!(totals(folder.path(), method, script), expected);
    }
}

#[test]
fn a_child_that_the_shell_left_to_us_is_not_waited_for() {
    for method in METHODS {
        let Some(folder) = workplace() else { return };
        let script = format!(
            "exec {BINARY} capture --method {method} -o out.csv -- sh -c 'echo >f' 2> >(cat >&2)"
        );
        let mut shell = Command::new("timeout");
        shell.args(["60", "bash", "-c", &script]).current_dir(folder.path());
        let output = shell.output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn a_trace_whose_folder_is_gone_is_saved_elsewhere() {
    let Some(folder) = workplace() else { return };
    let mut command = ubjbench();
    command.args(["capture", "-o", "data/t.ubjt", "--", "sh", "-c", "echo ab >f; rmdir data"]);
    let output = command.env("TMPDIR", folder.path()).current_dir(folder.path()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    let (_, copy) = said.trim().rsplit_once("saved as ").unwrap_or_else(|| panic!("{said}"));
    assert!(!output.status.success());
    assert_eq!(inspect_named(copy, &[])["file_level"]["write_bytes"], 3);
}

#[test]
fn a_command_that_fails_or_is_stopped_keeps_its_trace() {
    for method in METHODS {
        let Some(folder) = workplace() else { return };
        let out = folder.path().join("out.csv");
        let failed = capture(folder.path(), method, "echo x >data/a; exit 3").output().unwrap();
        assert_eq!((failed.status.code(), out.exists()), (Some(1), true), "{failed:?}");
        std::fs::remove_file(&out).unwrap();
        let mut child = capture(folder.path(), method, "echo x >data/b; : >ready; exec sleep 60")
            .spawn()
            .unwrap();
        while !folder.path().join("ready").exists() && child.try_wait().unwrap().is_none() {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
        let stopped = child.wait_with_output().unwrap();
        assert_eq!((stopped.status.code(), out.exists()), (Some(130), true), "{stopped:?}");
    }
}

#[test]
fn mistakes_are_found_before_the_command_runs() {
    let Some(folder) = workplace() else { return };
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let (out, witness) = (path("out"), path("ran"));
    let refused = |flags: &[&str], part| {
        refuses(&[&["capture"], flags, &["--", "touch", &witness]].concat(), "", &[part]);
    };
    refused(&["-o", &path("no/folder")], "cannot write here");
    refused(&["-o", &out, "--dir", &path("missing")], "check the path");
    refused(&["-o", &out, "--method", "blktrace"], "needs --dir");
    refused(&["-o", &out, "--keep-cache"], "need --method blktrace");
    refused(&["-o", &out, "--device", "Cargo.toml"], "no block device");
    refused(&["-o", &out, "--pid", "1"], "cannot be used with");
    refuses(&["capture", "-o", &out, "--pid", "4194305"], "", &["no such process"]);
    refuses(&["capture", "-o", &out, "--", "no-such-program"], "", &["no such program"]);
    refuses(
        &["capture", "-o", &out, "--dir", &path("data"), "--", "true"],
        "",
        &["no requests", "--dir"],
    );
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}
