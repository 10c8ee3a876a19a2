//! Records the I/O of a command, or of processes that already run.

mod blktrace;
mod family;
mod host_wait;
mod kernel;
mod page_cache;
mod proc;
mod scratch;
mod strace;
mod survey;
mod tool;

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

pub use blktrace::{on_device, on_scratch_volume};
pub use kernel::{Tracer, with_kernel};
pub use strace::with_strace;

use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::trace::Trace;

/// Ctrl-C reaches the command by itself, and it gets this long to act on that.
const GRACE: Duration = Duration::from_secs(2);
/// After SIGTERM the processes get this long. The trace is then written without them.
const PATIENCE: Duration = Duration::from_secs(5);

pub enum Subject {
    Command(Job),
    Running(Running),
}

/// Processes to record with their children.
pub struct Running {
    ids: Vec<u32>,
    /// With none, the recording goes on until they end or until Ctrl-C.
    duration: Option<Duration>,
}

/// The command to record.
pub struct Job {
    /// The program, then its arguments.
    pub words: Vec<OsString>,
    /// Standard output carries something else.
    pub prints_to_stderr: bool,
}

pub struct Captured {
    pub trace: Trace,
    pub ending: Ending,
}

pub struct Ending {
    /// `None` if there is no command, or it has not ended.
    pub status: Option<ExitStatus>,
    pub interrupted: bool,
    /// By the kernel's count.
    dirtied_bytes: Option<u64>,
}

impl Subject {
    fn name(&self) -> String {
        match self {
            Self::Command(job) => job.program(),
            Self::Running(running) => format!("process {}", running.ids[0]),
        }
    }

    /// The folder that it works in.
    pub fn current_folder(&self) -> PathBuf {
        match self {
            Self::Command(_) => ".".into(),
            Self::Running(running) => proc::link(running.ids[0], "cwd").unwrap_or(".".into()),
        }
    }
}

impl Running {
    /// A thread's id stands for its process.
    pub fn new(given: &[u32], duration: Option<Duration>) -> Result<Self> {
        if proc::own_id() != std::process::id() {
            return Err(Error::input(
                "--pid: /proc belongs to another PID namespace; mount this one's there",
            ));
        }
        let mut ids = Vec::new();
        for given in given {
            let found = proc::process_of(*given)
                .filter(|id| proc::is_running(*id) && *id != proc::own_id());
            let Some(id) = found else {
                return Err(Error::input(format!(
                    "--pid {given}: no such process; check it with ps"
                )));
            };
            if !ids.contains(&id) {
                ids.push(id);
            }
        }
        Ok(Self { ids, duration })
    }
}

impl Job {
    fn program(&self) -> String {
        self.words[0].to_string_lossy().into()
    }

    /// Fails before anything is set up if the program cannot be found.
    pub fn check(&self) -> Result<()> {
        match tool::find(Path::new(&self.words[0]), &[]) {
            Some(_) => Ok(()),
            None => Err(Error::input(format!(
                "{}: no such program; check its name, and put it after `--`",
                self.program()
            ))),
        }
    }

    fn spawn(&self, mut command: Command) -> Result<Child> {
        if self.prints_to_stderr {
            command.stdout(io::stderr());
        }
        command.spawn().map_err(|cause| self.cannot_run(cause))
    }

    fn cannot_run(&self, cause: io::Error) -> Error {
        Error::failed(format!("cannot run {}: {cause}", self.program()))
    }

    /// Runs the command alone to its end. A signal to us is passed on to it, and ends the capture
    /// without losing it.
    fn run(&self, command: Command) -> Result<Ending> {
        let mut child = self.spawn(command)?;
        let (mut asked_at, mut is_passed_on) = (None, false);
        loop {
            let status = child.try_wait().map_err(|cause| self.cannot_run(cause))?;
            let waited = match interrupt::requested() {
                true => asked_at.get_or_insert_with(Instant::now).elapsed(),
                false => Duration::ZERO,
            };
            if status.is_some() || waited > GRACE + PATIENCE {
                let interrupted = interrupt::take_request_and_finish();
                return Ok(Ending { status, interrupted, dirtied_bytes: None });
            }
            if waited > GRACE && !is_passed_on {
                is_passed_on = kill_process(Pid::from_child(&child), Signal::TERM).is_ok();
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

fn real_path(path: &Path) -> Result<PathBuf> {
    path.canonicalize().map_err(|cause| {
        Error::input(format!("{}: {cause}; check the path and its permissions", path.display()))
    })
}

/// A recording may take half of the room that was free. The recorded server may need the rest.
/// `next_bytes` are about to be added to it.
fn check_room(recording: &File, next_bytes: u64) -> io::Result<()> {
    let room = rustix::fs::fstatvfs(recording)?;
    let has_limit = room.f_blocks > 0;
    let left_bytes = room.f_bavail.saturating_mul(room.f_frsize).saturating_sub(next_bytes);
    if has_limit && recording.metadata()?.len() + next_bytes > left_bytes {
        return Err(io::Error::other("half of its free room is used"));
    }
    Ok(())
}

fn no_temporary_room(cause: io::Error) -> Error {
    Error::failed(format!(
        "cannot write in {}: {cause}; set TMPDIR to a folder with room",
        std::env::temp_dir().display()
    ))
}
