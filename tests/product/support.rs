//! A folder to run the command in, and loop devices that detach themselves.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_ubjbench");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Sandbox {
    folder: tempfile::TempDir,
    /// `$SHM` in a command.
    pub shared_memory: tempfile::TempDir,
}

#[derive(Debug)]
pub struct Said {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl From<Output> for Said {
    fn from(output: Output) -> Self {
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into());
        Self { status: output.status.code(), out, err }
    }
}

impl Said {
    #[track_caller]
    pub fn passed(self) -> Self {
        assert_eq!(self.status, Some(0), "{self:#?}");
        self
    }

    /// One error with these words, and no figures.
    #[track_caller]
    pub fn refused(self, status: i32, words: &str) {
        let errors: Vec<_> = self.err.lines().filter(|line| line.starts_with("error")).collect();
        assert!(
            self.status == Some(status) && errors.len() == 1 && self.err.contains(words),
            "wanted {words:?}: {self:#?}"
        );
        assert!(!self.out.contains("p99.9"), "{self:#?}");
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.passed().out).unwrap()
    }
}

impl Sandbox {
    /// On the build's own file system, as `/tmp` may be memory. `traces` leads to the project's.
    pub fn new() -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        std::os::unix::fs::symlink(Path::new(ROOT).join("traces"), folder.path().join("traces"))
            .unwrap();
        Self { folder, shared_memory: tempfile::tempdir_in("/dev/shm").unwrap() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn read_json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    /// What has been made in a folder.
    pub fn names(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut names: Vec<_> = entries.filter(|name| name != "traces").collect();
        names.sort();
        names
    }

    /// Each line is a time in milliseconds, then an operation as fio writes it.
    pub fn write_iolog(&self, name: &str, lines: &[(u64, &str)]) {
        let lines =
            String::from_iter(lines.iter().map(|(ms, line)| format!("{} f {line}\n", ms * 1000)));
        self.write(name, format!("fio version 3 iolog\n0 f add\n0 f open\n{lines}"));
    }

    /// `$U` in the script is the binary.
    fn command(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command
            .args(["-c", script])
            .current_dir(self.folder.path())
            .env("U", BINARY)
            .env("SHM", self.shared_memory.path());
        command.env("UBJBENCH_CACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("cache"));
        command.env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap()));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn shell(&self, script: &str) -> Said {
        self.command(script).output().unwrap().into()
    }

    pub fn spawn(&self, arguments: &str) -> Child {
        self.command(&format!("exec \"$U\" {arguments}")).spawn().unwrap()
    }

    pub fn run(&self, arguments: &str) -> Said {
        finish(self.spawn(arguments))
    }

    #[track_caller]
    pub fn runs(&self, arguments: &str) -> Vec<Value> {
        self.run(&format!("{arguments} --json -")).json()["runs"].as_array().unwrap().clone()
    }

    /// Returns once a run on `$SHM/pool` has started to commit.
    pub fn await_running_pool(&self) {
        self.await_pool_state(|state| state == 1);
    }

    /// The same for an idle pool, but the run may also have ended.
    pub fn await_started_pool(&self) {
        self.await_pool_state(|state| state != 0);
    }

    fn await_pool_state(&self, is_wanted: impl Fn(u8) -> bool) {
        let pool = self.shared_memory.path().join("pool");
        let state = || {
            let mut byte = [0];
            std::os::unix::fs::FileExt::read_at(&fs::File::open(&pool).ok()?, &mut byte, 16)
                .ok()
                .map(|_| byte[0])
        };
        await_that(|| state().is_some_and(&is_wanted));
    }
}

pub fn finish(child: Child) -> Said {
    child.wait_with_output().unwrap().into()
}

pub fn signal(child: &Child, signal: rustix::process::Signal) {
    rustix::process::kill_process(rustix::process::Pid::from_child(child), signal).unwrap();
}

#[track_caller]
pub fn await_that(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60), "it never happened");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// The number at a path such as `device.write_bytes`.
#[track_caller]
pub fn figure(run: &Value, path: &str) -> f64 {
    let Some(number) = path.split('.').fold(run, |value, key| &value[key]).as_f64() else {
        panic!("no number at {path}")
    };
    number
}

pub fn warns(run: &Value, code: &str) -> bool {
    run["warnings"].as_array().unwrap().iter().any(|warning| warning["code"] == code)
}

/// Says so if the test must skip, which CI does not allow.
pub fn have(is_there: bool, what: &str) -> bool {
    if !is_there {
        assert!(std::env::var_os("CI").is_none(), "CI must have {what}");
        // Straight to the stream, as the test harness hides what `eprintln` prints.
        let test = std::thread::current().name().unwrap_or_default().to_string();
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("skipped {test}: it needs {what}\n").as_bytes(),
        );
    }
    is_there
}

pub fn have_root() -> bool {
    let may_mount = Command::new("unshare")
        .args(["--mount", "true"])
        .output()
        .is_ok_and(|output| output.status.success());
    have(may_mount && Path::new("/dev/loop-control").exists(), "root, with mounts and loop devices")
}

pub fn have_tool(name: &str) -> bool {
    have(Sandbox::new().shell(&format!("command -v {name}")).status == Some(0), name)
}

pub struct LoopDevice<'a> {
    sandbox: &'a Sandbox,
    pub path: String,
}

impl<'a> LoopDevice<'a> {
    pub fn attach(sandbox: &'a Sandbox, size: &str, flags: &str) -> Self {
        let script = format!(
            "truncate -s {size} backing && losetup --find --show --direct-io=on {flags} backing"
        );
        Self { sandbox, path: sandbox.shell(&script).passed().out.trim().into() }
    }

    /// Read and written, by the kernel's count.
    pub fn bytes(&self) -> [f64; 2] {
        let stat = fs::read_to_string(self.path.replace("/dev/", "/sys/block/") + "/stat").unwrap();
        [2, 6].map(|field| {
            stat.split_whitespace().nth(field).unwrap().parse::<f64>().unwrap() * 512.0
        })
    }
}

impl Drop for LoopDevice<'_> {
    fn drop(&mut self) {
        self.sandbox.shell(&format!("partx --delete {0}; losetup --detach {0}", self.path));
    }
}
