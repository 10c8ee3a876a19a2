//! Capture without root: strace follows the command's system calls.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use super::family::Family;
use super::host_wait::HostWait;
use super::survey::Survey;
use super::{
    Captured, Ending, Running, Subject, check_room, no_temporary_room, proc, real_path, tool,
};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::warning::Warning;
use crate::trace::TraceOptions;
use crate::trace::numbers;
use crate::trace::source::{Input, Words};
use crate::workload::calls::Recording;
use crate::workload::strace::{self, Intervals, Known, MappedBefore, OpenBefore};

/// Follows the files under `folder`.
///
/// Unless `all_cores` is set, strace and a command share one core. A stop then needs no signal
/// between cores, so it costs a quarter as much and nearly the same each time.
pub fn with_strace(
    subject: &Subject,
    folder: &Path,
    all_cores: bool,
    allows_incomplete: bool,
) -> Result<Captured> {
    let (start, survey) = (real_path(Path::new("."))?, Survey::of(subject, folder)?);
    let is_attached = matches!(subject, Subject::Running(_));
    let one_core = (!all_cores && !is_attached).then(OneCore::enter).flatten();
    let (tracer, probe) = Tracer::find(is_attached)?;
    let (mut command, log) = tracer.command()?;
    let (started, mut running, mut waited_ns) = (Instant::now(), Vec::new(), 0);
    let ending = match subject {
        Subject::Command(job) => {
            let mut wait = HostWait::start(one_core.as_ref().map(|_| sched_getcpu()));
            command.arg("--").args(&job.words);
            let mut ending = Family::run(job, command, Some(&|| first_pid(&log)), || wait.tick())?;
            waited_ns = wait.finish();
            // strace is our child too, so the count includes its log.
            let log_bytes = log.metadata().map_or(0, |found| found.len().next_multiple_of(4096));
            let is_counted =
                rustix::fs::fstatfs(&log).is_ok_and(|it| it.f_type != libc::TMPFS_MAGIC);
            if let Some(bytes) = ending.dirtied_bytes.as_mut().filter(|_| is_counted) {
                *bytes = bytes.saturating_sub(log_bytes);
            }
            ending
        }
        Subject::Running(given) => {
            let ids = proc::with_descendants(&given.ids);
            running.extend(ids.iter().map(|id| describe(*id)));
            attach(command, given, &ids, &log)?
        }
    };
    let duration_ns = started.elapsed().as_nanos() as u64;
    drop(one_core);

    let is_still_written = !is_attached && ending.status.is_none();
    let log = if is_still_written { copy_of(&log).map_err(no_temporary_room)? } else { log };
    let (name, mut warnings) = (survey.name_of_trace(subject), survey.warnings());
    let is_cut_short = !is_attached && !is_still_written && !ends_with_an_exit(&log);
    if is_cut_short || is_attached && check_room(&log, 0).is_err() {
        let message = "strace's log stops before the program's end; if the temporary folder \
                       filled up, set TMPDIR to one with room and capture again";
        warnings.push(Warning::new("trace-cut-short", message));
    }
    let mounts = survey.mounts.into_iter().map(|it| (it.folder, it.device == survey.mount.device));
    let known = Known {
        names: survey.names,
        outside_links: Some(survey.outside_links),
        mounts: mounts.collect(),
        running,
        recording: Some(Recording {
            method: "strace",
            duration_ns,
            dirtied_bytes: ending.dirtied_bytes,
            lost_events: 0,
            is_attached,
            is_cut_short,
            allows_incomplete,
        }),
        tracer_cost: Some(intervals_of(&log)?.tracer_cost(&probe, waited_ns)),
        has_gaps: false,
    };
    let folder = std::ffi::OsString::from_vec([&survey.folder[..], b"/"].concat());
    let input = Input::from_file(name.clone(), log)?;
    let mut reader = strace::reader(input, known, &start, Some(Path::new(&folder)));
    reader.warnings.extend(warnings);
    reader.if_empty = "give --dir the folder that the program works in; I/O through mmap, \
                       io_uring or Linux AIO needs --method kernel";
    // One line that cannot be read gives a warning, and does not cost the whole recording.
    let options = TraceOptions { skip_bad: true, ..TraceOptions::default() };
    let trace = crate::workload::scan(&name, reader, Vec::new(), &options, &mut ())?;
    Ok(Captured { trace, ending })
}

fn describe(id: u32) -> strace::Running {
    let descriptors = proc::descriptors(id).into_iter().map(|it| OpenBefore {
        number: it.number,
        path: it.path,
        flags: it.flags,
        position_bytes: it.position_bytes,
    });
    let mappings =
        proc::mappings(id).into_iter().filter(|it| it.is_shared).map(|it| MappedBefore {
            addresses: it.addresses,
            offset_bytes: it.offset_bytes,
            is_writable: it.is_writable,
            path: it.path,
        });
    strace::Running {
        threads: proc::threads(id).into_iter().map(u64::from).collect(),
        folder: proc::link(id, "cwd").unwrap_or_default().into_os_string().into_vec(),
        descriptors: descriptors.collect(),
        mappings: mappings.collect(),
    }
}

/// strace lets go of the processes when it gets SIGTERM, which the kernel sends however we end.
#[allow(unsafe_code)]
fn attach(mut command: Command, running: &Running, ids: &[u32], log: &File) -> Result<Ending> {
    for id in ids {
        command.args(["-p", &id.to_string()]);
    }
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
    let cannot = |cause: String| {
        Error::input(format!(
            "--pid {}: strace cannot attach ({cause}); run as root, or check kernel.yama.ptrace_scope",
            running.ids[0]
        ))
    };
    let mut said = tempfile::tempfile().map_err(no_temporary_room)?;
    command.stdin(Stdio::null()).stderr(said.try_clone().map_err(no_temporary_room)?);
    let mut strace = command.spawn().map_err(|cause| cannot(cause.to_string()))?;
    let ending = Family::watch(running, || {
        matches!(strace.try_wait(), Ok(None)) && check_room(log, 0).is_ok()
    });
    if let Ok(Some(status)) = strace.try_wait() {
        if status.code().is_none_or(|code| code == 0) {
            return Ok(ending);
        }
        let mut text = String::new();
        said.rewind().and_then(|()| said.read_to_string(&mut text)).map_err(no_temporary_room)?;
        return Err(cannot(tool::one_line(&text)));
    }
    // It fails only if strace has ended meanwhile.
    let _ = kill_process(Pid::from_child(&strace), Signal::TERM);
    strace.wait().map(|_| ending).map_err(|cause| cannot(cause.to_string()))
}

/// A log that stays as it is now.
fn copy_of(log: &File) -> io::Result<File> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut log.take(log.metadata()?.len()), &mut copy)?;
    copy.rewind().map(|()| copy)
}

/// Keeps this thread, and the programs that it starts, on one core until it is dropped.
struct OneCore(CpuSet);

impl OneCore {
    fn enter() -> Option<Self> {
        let (before, mut one) = (sched_getaffinity(None).ok()?, CpuSet::new());
        one.set(sched_getcpu());
        sched_setaffinity(None, &one).ok().map(|()| Self(before))
    }
}

impl Drop for OneCore {
    fn drop(&mut self) {
        // If this fails, the log is only read more slowly.
        let _ = sched_setaffinity(None, &self.0);
    }
}

fn intervals_of(mut log: &File) -> Result<Intervals> {
    let mut intervals = Intervals::default();
    for line in BufReader::new(log).split(b'\n') {
        interrupt::check()?;
        intervals.add(&line.map_err(no_temporary_room)?);
    }
    log.rewind().map(|()| intervals).map_err(no_temporary_room)
}

/// Best first. The filter spares other calls a stop. Older versions of strace lack these options.
const STYLES: [&[&str]; 4] = [
    &["--seccomp-bpf", "--decode-pids=pidns", "--timestamps=unix,ns", "--syscall-times=ns"],
    &["--decode-pids=pidns", "--timestamps=unix,ns", "--syscall-times=ns"],
    &["--seccomp-bpf", "-ttt", "-T"],
    &["-ttt", "-T"],
];
/// Calls with no work between them. They show that strace works, and what it costs.
const PROBE: [&str; 5] = ["dd", "if=/dev/zero", "of=/dev/null", "bs=1", "count=500"];

struct Tracer {
    program: std::path::PathBuf,
    style: &'static [&'static str],
    is_attached: bool,
}

impl Tracer {
    /// The log has no name, and with `-s 0` no file's content either.
    fn command(&self) -> Result<(Command, File)> {
        let log = tempfile::tempfile().map_err(no_temporary_room)?;
        // Our own id may belong to another PID namespace than that of /proc.
        let own_folder = real_path(Path::new("/proc/self"))?;
        let mut command = Command::new(&self.program);
        command.args(self.style).args([
            "-f",
            "-q",
            "-y",
            "-s",
            "0",
            "-e",
            &strace::call_filter(self.is_attached),
        ]);
        command.arg("-o").arg(own_folder.join(format!("fd/{}", log.as_raw_fd())));
        Ok((command, log))
    }

    /// The best style that works here, with the intervals of the probe.
    fn find(is_attached: bool) -> Result<(Self, Intervals)> {
        let (program, mut refusal) = (tool::require("strace", "strace")?, String::new());
        // A filter cannot be put on a running process.
        for style in STYLES.into_iter().filter(|it| !(is_attached && it.contains(&"--seccomp-bpf")))
        {
            let tracer = Self { program: program.clone(), style, is_attached };
            let (mut command, log) = tracer.command()?;
            match tool::run(command.arg("--").args(PROBE)) {
                Ok(()) => return Ok((tracer, intervals_of(&log)?)),
                Err(said) => refusal = said,
            }
        }
        Err(Error::failed(format!(
            "strace cannot trace here ({refusal}); in a container add the SYS_PTRACE capability, and \
         otherwise check that kernel.yama.ptrace_scope is below 2"
        )))
    }
}

/// strace shields itself from signals, and ends when the command does.
fn first_pid(log: &File) -> Option<Pid> {
    let mut start = [0; 16];
    log.read_exact_at(&mut start, 0).ok()?;
    Pid::from_raw(Words(&start).next().and_then(numbers::digits)?.try_into().ok()?)
}

fn ends_with_an_exit(log: &File) -> bool {
    let mut end = [0; 4];
    let at = log.metadata().map_or(0, |found| found.len().saturating_sub(4));
    log.read_exact_at(&mut end, at).is_ok() && end == *b"+++\n"
}
