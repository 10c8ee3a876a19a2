//! Both methods of `capture` on small programs, held to what the kernel sends to a loop device.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::helpers::*;

const METHODS: [&str; 2] = ["kernel", "strace"];
const PROGRAMS: &str =
    concat!("python3 -S ", env!("CARGO_MANIFEST_DIR"), "/tests/inputs/programs.py");
const MIB: f64 = 1_048_576.0;

/// A new file system on a loop device, mounted on `data` in a folder of its own.
struct Volume {
    folder: tempfile::TempDir,
    device: String,
}

impl Volume {
    fn new(kind: &str) -> Option<Self> {
        let needs =
            format!("test $(id -u) = 0 && command -v mkfs.{kind} strace python3 fio && losetup -f");
        if !succeeds(&needs, "root, loop devices, mkfs, strace, python3 and fio") {
            return None;
        }
        let mut volume = Self { folder: tempfile::tempdir().unwrap(), device: String::new() };
        let flags = if kind == "ext4" { "-b 4096 -E lazy_journal_init=1" } else { "" };
        volume.shell(&format!(
            "mkdir data && truncate -s 400M image && mkfs.{kind} -q {flags} image"
        ));
        volume.device = volume.shell("losetup --find --show image").trim().into();
        volume.mount();
        Some(volume)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn try_shell(&self, script: &str) -> Output {
        let mut shell = Command::new("timeout");
        shell.args(["120", "sh", "-c", script]).env("UBJBENCH", BINARY);
        shell.current_dir(self.folder.path()).output().unwrap()
    }

    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let output = self.try_shell(script);
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.shell(&format!("$UBJBENCH {words} --json -"))).unwrap()
    }

    /// Nothing is in the page cache afterwards.
    fn mount(&self) {
        let device = &self.device;
        self.shell(&format!(
            "umount data; mount -o noinit_itable {device} data || mount {device} data; sync -f data"
        ));
    }

    /// The bytes that the device has read and written.
    fn counts(&self) -> [f64; 2] {
        let name = Path::new(&self.device).file_name().unwrap().to_str().unwrap();
        let stat = std::fs::read_to_string(format!("/sys/block/{name}/stat")).unwrap();
        let fields = Vec::from_iter(stat.split_whitespace().map(|it| it.parse::<f64>().unwrap()));
        [512.0 * fields[2], 512.0 * fields[6]]
    }

    /// Runs `script` in `data`, and leaves the trace in `t.ubjt`.
    #[track_caller]
    fn capture(&self, method: &str, script: &str) -> Value {
        std::fs::write(self.path("script"), format!("set -e; cd data; {script}")).unwrap();
        let line = format!(
            "$UBJBENCH capture --method {method} --force -o t.ubjt --dir data --json - -- sh script"
        );
        serde_json::from_str(&self.shell(&line)).unwrap()
    }

    /// What `ordered` reads and writes. The trace must also replay on a real file system.
    #[track_caller]
    fn modelled(&self) -> [f64; 2] {
        self.json("replay t.ubjt --scheme linux-tmpfs");
        let result =
            self.json("replay t.ubjt --scheme ordered --target sim --cache-size 256M --verify");
        ["read_bytes", "write_bytes"].map(|key| result["runs"][0]["device"][key].as_f64().unwrap())
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.try_shell(&format!("umount data || umount -l data; losetup -d {}", self.device));
    }
}

fn number(value: &Value, pointer: &str) -> f64 {
    value.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("{pointer}: {value}"))
}

#[test]
fn each_kind_of_call_moves_the_bytes_that_it_moves_in_the_kernel() {
    let Some(volume) = Volume::new("ext4") else { return };
    let programs = "range_sync synchronous_write eviction sparse unwritten zero_range moved_tail \
                    other_file_system hard_links attributes copies mapped";
    for (program, method) in programs.split(' ').flat_map(|it| METHODS.map(|method| (it, method))) {
        if (program, method) == ("mapped", "strace") {
            continue;
        }
        // Work elsewhere on the machine can make the kernel write early. That never happens thrice.
        let attempt = |_| {
            volume.shell(&format!("cd data; rm -rf *; {PROGRAMS} {program} setup"));
            volume.mount();
            let before = volume.counts();
            let trace = volume.capture(method, &format!("{PROGRAMS} {program}"));
            volume.shell("sync -f data");
            assert_eq!(doubts(&trace), [""; 0], "{program} by {method}");
            let (after, model) = (volume.counts(), volume.modelled());
            let real = [after[0] - before[0], after[1] - before[1]];
            // The kernel reads ahead a little, and the model's metadata is not in the same blocks.
            let is_near =
                |nth: usize| (model[nth] - real[nth]).abs() < 0.2 * real[nth] + 0.25 * MIB;
            (is_near(0) && is_near(1), real, model)
        };
        let mut attempts = Vec::new();
        let is_right = (0..3).map(attempt).inspect(|it| attempts.push(*it)).any(|it| it.0);
        assert!(is_right, "{program} by {method}: {attempts:?}");
    }
}

#[test]
fn every_engine_of_fio_is_seen_whole_on_ext4_and_xfs() {
    for kind in ["ext4", "xfs"] {
        let Some(volume) = Volume::new(kind) else { return };
        volume.shell("dd if=/dev/zero of=data/f bs=4k count=512 conv=fsync status=none");
        for engine in [
            "psync",
            "pvsync2 --direct=1",
            "mmap",
            "libaio",
            "libaio --direct=1 --iodepth=8",
            "io_uring --iodepth=4",
            "io_uring --direct=1 --iodepth=8 --registerfiles",
            "io_uring --direct=1 --iodepth=8 --fixedbufs",
            "io_uring --nonvectored=0 --sqthread_poll=1",
        ] {
            let job = format!(
                "fio --name=f --filename=f --size=2M --bs=4k --rw=randwrite --ioengine={engine}"
            );
            let trace = volume.capture("kernel", &format!("{job} --fsync=64 >/dev/null"));
            let context = format!("{engine} on {kind}: {trace}");
            assert_eq!(number(&trace, "/file_level/write_bytes"), 2.0 * MIB, "{context}");
            // With fixed buffers, fio names a buffer in most of its syncs, and the kernel refuses those.
            let has_syncs = number(&trace, "/file_level/fsyncs") >= 7.0;
            assert!(has_syncs || engine.contains("fixedbufs"), "{context}");
            assert_eq!(doubts(&trace), [""; 0], "{context}");
            let is_direct = engine.contains("direct");
            assert_eq!(
                number(&trace, "/file_ops/direct"),
                if is_direct { 512.0 } else { 0.0 },
                "{context}"
            );
            // Requests that are in flight together are in different threads of the trace.
            assert!(
                !engine.contains("depth=8") || number(&trace, "/file_ops/threads") > 2.0,
                "{context}"
            );
            volume.modelled();
        }
    }
}

#[test]
fn threads_that_share_a_position_do_not_overwrite_each_other() {
    let Some(volume) = Volume::new("ext4") else { return };
    for method in METHODS {
        let trace = volume.capture(method, &format!("rm -f f; {PROGRAMS} shared_position"));
        assert!(number(&trace, "/distinct_written_bytes") > 0.9 * 25.0 * MIB, "{trace}");
    }
}

#[test]
fn a_read_into_a_mapping_writes_the_mapped_file() {
    let Some(volume) = Volume::new("ext4") else { return };
    volume.shell(&format!("cd data; {PROGRAMS} read_into_mapping setup"));
    let trace = volume.capture("kernel", &format!("{PROGRAMS} read_into_mapping"));
    assert_eq!(number(&trace, "/file_level/write_bytes"), 2.0 * MIB, "{trace}");
}

#[test]
fn a_recording_leaves_room_and_a_cut_one_is_refused() {
    let Some(volume) = Volume::new("ext4") else { return };
    let capture = "$UBJBENCH capture --dir data --force -o t.ubjt --json - --method";
    // strace's log cannot be stopped while its command runs, so it fills the folder.
    for (method, blocks, has_room) in [("kernel", 200_000, true), ("strace", 20_000, false)] {
        let script = format!(
            "mkdir -p small; unshare -m sh -c 'mount -t tmpfs -o size=768k none small; \
             TMPDIR=small {capture} {method} -- sh -c \"dd if=/dev/zero of=data/{method} bs=512 \
             count={blocks} status=none; sleep 1; head -c 100000 /dev/zero >small/f && : >{method}; :\"'"
        );
        let trace: Value = serde_json::from_str(&volume.shell(&script)).unwrap();
        warns(&trace, "capture-incomplete", "--allow-incomplete");
        assert_eq!(volume.path(method).exists(), has_room, "{method}");
        let stored = std::fs::read(volume.path("t.ubjt")).unwrap();
        assert!(!String::from_utf8_lossy(&stored).contains("/data"), "the trace holds a name");
    }
}

#[test]
fn links_and_moved_folders_replay_on_the_real_kernel() {
    let Some(volume) = Volume::new("ext4") else { return };
    let script = "cd in; mkdir lib; ln -s lib lib64; mkdir lib64/p; echo ab >lib64/p/f; stat lib64/p/f; \
                  rm lib64/p/f; rmdir lib/p; cat old/../sub/g; \
                  mv ../away here; cat here/h; echo cd >>here/h; ls here; mv here ../back; \
                  mv sub ../out; mv ../out again; rm -r again; ln ../lone linked; cat linked; \
                  mkdir here; rmdir ../alias/here";
    for method in METHODS {
        volume.shell(
            "cd data; rm -rf *; mkdir -p in/sub/deep away; ln -s sub/deep in/older; ln -s sub in/old; \
             ln -s in alias; echo 1234 >in/sub/g; echo 123456 >away/h; echo 12 >lone",
        );
        std::fs::write(volume.path("script"), format!("set -e; cd data; ({script}) >/dev/null"))
            .unwrap();
        let line = format!(
            "$UBJBENCH capture --method {method} --force -o t.ubjt --dir data/in --json - -- sh script"
        );
        let trace: Value = serde_json::from_str(&volume.shell(&line)).unwrap();
        let totals = ["read_bytes", "write_bytes"]
            .map(|key| number(&trace["file_level"], &format!("/{key}")));
        assert_eq!(totals, [5.0 + 7.0 + 3.0, 6.0], "{method}");
        volume.modelled();
    }
}

#[test]
fn a_trace_that_lacks_its_writes_says_so_and_is_refused() {
    let Some(volume) = Volume::new("ext4") else { return };
    volume.shell(&format!("cd data; {PROGRAMS} mapped setup"));
    let trace = volume.capture("strace", &format!("{PROGRAMS} mapped"));
    assert_eq!(doubts(&trace), ["strace-mmap", "capture-incomplete"]);
    assert!(number(&trace, "/file_ops/capture/missing_bytes") >= MIB);
    volume.shell("$UBJBENCH convert t.ubjt copy.ubjt && $UBJBENCH inspect copy.ubjt");
    let refused = volume.try_shell("$UBJBENCH compare copy.ubjt --target sim");
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("--allow-incomplete"));
    let result = volume.json("compare copy.ubjt --target sim --allow-incomplete");
    warns(&result["runs"][0], "capture-incomplete", "lacks");
    let stored = std::fs::read(volume.path("t.ubjt")).unwrap();
    assert!(!String::from_utf8_lossy(&stored).contains("data"), "the trace holds a name");
}

#[test]
fn calls_that_no_model_has_are_named() {
    let Some(volume) = Volume::new("xfs") else { return };
    for method in METHODS {
        let trace = volume.capture(
            method,
            &format!("{PROGRAMS} unmodelled; chroot / true; cp --reflink=always f {method}"),
        );
        for part in ["1× read-ahead", "1× ioctl", "1× clone", "1× mount or new root"] {
            warns(&trace, "calls-not-modelled", part);
        }
    }
}

#[test]
fn a_thread_that_waits_for_another_does_so_in_the_replay() {
    let Some(volume) = Volume::new("ext4") else { return };
    volume.capture("kernel", &format!("{PROGRAMS} relay"));
    // On a slow drive the syncs take nearly all the time. Taking turns, they can share no commit.
    let result = volume.json("replay t.ubjt --scheme ordered --target sim --pace program --profile sata-mlc --set program_time=20ms");
    let run = &result["runs"][0];
    let sync_s = number(run, "/operations/latency_ns/sync/mean") * 200.0 / 1e9;
    assert!(number(run, "/elapsed_s") > 0.8 * sync_s, "{sync_s} s of syncs: {run}");
}

struct Server(Child);

impl Server {
    fn start(volume: &Volume) -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("exec {PROGRAMS} server")]).current_dir(volume.path("data"));
        let mut child = shell.stdout(Stdio::piped()).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        Self(child)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "it never came about");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_running_server_is_recorded_with_its_open_files_and_survives() {
    let Some(volume) = Volume::new("ext4") else { return };
    let server = Server::start(&volume);
    let (id, size_bytes) = (server.0.id(), || volume.path("data/log").metadata().unwrap().len());
    for method in METHODS {
        let trace = volume
            .json(&format!("capture --method {method} --pid {id} --duration 2s --force -o t.ubjt"));
        // Every other write is to the log, which was opened with O_DSYNC. The rest are to a deleted file.
        let (writes, flushes) = (number(&trace, "/file_level/writes"), number(&trace, "/flushes"));
        assert!(flushes >= 2.0 && (writes - 2.0 * flushes).abs() <= 1.0, "{method}: {trace}");
        assert_eq!(
            (doubts(&trace), &trace["file_ops"]["capture"]["method"]),
            (vec![], &method.into())
        );
        volume.modelled();

        let mut capture = Command::new(BINARY);
        capture.args([
            "capture",
            "--method",
            method,
            "--pid",
            &id.to_string(),
            "-o",
            "killed.ubjt",
        ]);
        let mut capture =
            capture.current_dir(volume.path(".")).stderr(Stdio::piped()).spawn().unwrap();
        BufReader::new(capture.stderr.take().unwrap()).read_line(&mut String::new()).unwrap();
        let grows = || {
            let before_bytes = size_bytes();
            wait_until(|| size_bytes() > before_bytes + 40_960);
        };
        grows();
        capture.kill().and_then(|()| capture.wait()).unwrap();
        let status = || std::fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        wait_until(|| status().contains("TracerPid:\t0\n"));
        grows();
    }
}

#[test]
fn ctrl_c_keeps_the_trace_of_a_command_that_left_a_daemon() {
    let Some(volume) = Volume::new("ext4") else { return };
    for method in METHODS {
        let daemon = format!(
            "setsid sh -c 'echo ab >data/f; echo $$ >new; mv new {method}; exec sleep 100' &"
        );
        let mut capture = Command::new(BINARY);
        capture.args(["capture", "--method", method, "--dir", "data", "--force", "-o", "t.ubjt"]);
        capture.args(["--", "sh", "-c", &daemon]).current_dir(volume.path("."));
        let mut capture = capture.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        wait_until(|| volume.path(method).exists());
        kill_process(Pid::from_child(&capture), Signal::INT).unwrap();
        wait_until(|| capture.try_wait().unwrap().is_some());
        assert_eq!(capture.wait().unwrap().code(), Some(130));
        assert_eq!(volume.json("inspect t.ubjt")["file_level"]["write_bytes"], 3, "{method}");
        // A daemon cannot outlive its strace, but the probes leave it alone.
        if method == "kernel" {
            volume.shell("kill $(cat kernel)");
        }
    }
}
