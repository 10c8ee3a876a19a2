//! Capture as root: blktrace records what reaches a block device while the command runs.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::scratch::{self, ScratchVolume};
use super::tool::{self, Janitor};
use super::{Captured, Ending, Job, no_temporary_room, page_cache, real_path};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::warning::Warning;
use crate::trace::{self, Inputs, Trace, TraceOptions};

const OTHER_METHOD: &str = "or use --method strace, which needs no privileges";
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// Records everything that reaches `device`, whoever sends it. The device is never written.
pub fn on_device(job: &Job, device: &Path) -> Result<Captured> {
    job.check()?;
    let device = real_path(device)?;
    if !device.metadata().is_ok_and(|found| found.file_type().is_block_device()) {
        return Err(Error::input(format!(
            "--device {}: is no block device; `lsblk` lists them",
            device.display()
        )));
    }
    let tracer = Tracer::start(&Blktrace::find()?, &device)?;
    let ending = run(job)?;
    // Buffered writes would otherwise reach the device after the capture.
    rustix::fs::sync();
    tracer.finish(job, ending)
}

/// Records a fresh volume that is mounted at `folder` for the length of the command.
pub fn on_scratch_volume(
    job: &Job,
    folder: &Path,
    size_bytes: u64,
    thin_cache: bool,
) -> Result<Captured> {
    job.check()?;
    let blktrace = Blktrace::find()?;
    let volume = ScratchVolume::mount(folder, size_bytes)?;
    scratch::write_back(&volume.folder)?;
    let tracer = Tracer::start(&blktrace, &volume.device()?)?;
    let ending =
        if thin_cache { page_cache::keep_thin(&volume.folder, || run(job)) } else { run(job) }?;
    scratch::write_back(&volume.folder)?;
    tracer.finish(job, ending)
}

fn run(job: &Job) -> Result<Ending> {
    let mut command = Command::new(&job.words[0]);
    // Entered anew, because the scratch volume may have been mounted on it.
    command.args(&job.words[1..]).current_dir(real_path(Path::new("."))?);
    job.run(command)
}

struct Blktrace {
    program: PathBuf,
    debugfs: String,
}

impl Blktrace {
    fn find() -> Result<Self> {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let is_root = rustix::process::geteuid().is_root();
        let debugfs = debugfs_if_allowed(
            is_root,
            &read("/sys/kernel/security/lockdown"),
            &read("/proc/mounts"),
        );
        let debugfs = debugfs.map_err(|why| Error::input(format!("{why}, {OTHER_METHOD}")))?;
        Ok(Self { program: tool::require("blktrace", "blktrace")?, debugfs })
    }
}

fn debugfs_if_allowed(
    is_root: bool,
    lockdown: &str,
    mounts: &str,
) -> std::result::Result<String, &'static str> {
    if !is_root {
        return Err("blktrace needs root; run this with sudo");
    }
    if lockdown.contains('[') && !lockdown.contains("[none]") {
        return Err("the kernel is in lockdown, as under Secure Boot, and refuses blktrace; \
                    capture in a virtual machine");
    }
    let place = mounts.lines().find_map(|line| match Vec::from_iter(line.split(' '))[..] {
        [_, place, "debugfs", ..] => Some(place.to_owned()),
        _ => None,
    });
    place.ok_or("blktrace needs debugfs; run `mount -t debugfs none /sys/kernel/debug`")
}

/// A running blktrace. Its files go when this does.
struct Tracer {
    janitor: Janitor,
    output: BufReader<std::process::ChildStdout>,
    folder: TempDir,
    device: PathBuf,
}

impl Tracer {
    fn start(blktrace: &Blktrace, device: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("ubjbench-capture-").tempdir();
        let folder = folder.map_err(no_temporary_room)?;
        let arguments = [
            blktrace.program.as_os_str(),
            device.as_os_str(),
            blktrace.debugfs.as_ref(),
            folder.path().as_os_str(),
        ];
        // A replay needs only when each request was queued, and when it completed.
        let mut janitor = Janitor::start(
            r#""$1" -d "$2" -r "$3" -D "$4" -o capture -a queue -a complete -b 1024 -n 8 >"$4/log" 2>&1 & echo $!"#,
            r#"kill $! 2>/dev/null; wait; if [ ! -e "$4/wanted" ]; then rm -rf -- "$4"; fi"#,
            &arguments,
        )?;
        let output =
            BufReader::new(janitor.0.stdout.take().expect("the janitor's output is a pipe"));
        let mut tracer = Self { janitor, output, folder, device: device.into() };
        tracer.wait_until_recording()?;
        Ok(tracer)
    }

    /// blktrace gives no sign, but once it has made its files and all its threads sleep, it waits
    /// for events.
    fn wait_until_recording(&mut self) -> Result<()> {
        let mut pid = String::new();
        let _ = self.output.read_line(&mut pid);
        let (started, mut quiet_looks) = (Instant::now(), 0);
        while quiet_looks < 3 {
            interrupt::check()?;
            std::thread::sleep(Duration::from_millis(30));
            let states = thread_states(pid.trim());
            if states.iter().all(|state| *state == 'Z') || started.elapsed() > START_TIMEOUT {
                return Err(Error::failed(format!(
                    "blktrace could not start on {} ({}). The kernel refuses it in lockdown, \
                     without CONFIG_BLK_DEV_IO_TRACE, or while the device is traced already; \
                     capture in a virtual machine, {OTHER_METHOD}",
                    self.device.display(),
                    tool::one_line(&self.log())
                )));
            }
            let is_quiet = states.len() > 1 && states.iter().all(|state| *state == 'S');
            // On a busy device it may never rest, but then it has long been recording.
            let is_busy = states.len() > 1 && started.elapsed() > START_TIMEOUT / 12;
            quiet_looks = if is_quiet || is_busy { quiet_looks + 1 } else { 0 };
        }
        Ok(())
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    fn finish(mut self, job: &Job, ending: Ending) -> Result<Captured> {
        std::fs::write(self.folder.path().join("wanted"), "").map_err(no_temporary_room)?;
        self.janitor.finish();
        let name = format!("the I/O of {} on {}", job.program(), self.device.display());
        let remedy = "check that the command works on that device, or under --dir";
        let inputs = Inputs::find(&self.folder.path().to_string_lossy())
            .map_err(|_| Error::input(format!("{name}: blktrace saw no requests; {remedy}")))?;
        let options = TraceOptions::default();
        let mut reader = trace::reader_for(&inputs, &options)?;
        reader.warnings.extend(loss_warning(&self.log()));
        reader.if_empty = remedy;
        Ok(Captured { trace: Trace::scan(&name, reader, Vec::new(), &options, &mut ())?, ending })
    }
}

/// One letter for each thread, and none for a process that is gone.
fn thread_states(pid: &str) -> Vec<char> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let state = |thread: std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("stat"))
            .ok()?
            .rsplit_once(") ")?
            .1
            .chars()
            .next()
    };
    threads.filter_map(state).collect()
}

/// blktrace ends with a line such as `Total: 9216 events (dropped 12), 432 KiB data`.
fn loss_warning(log: &str) -> Option<Warning> {
    let dropped = log.split_once("(dropped ").and_then(|(_, rest)| rest.split_once(')'));
    let message = match dropped {
        Some(("0", _)) => return None,
        Some((count, _)) => format!(
            "blktrace dropped {count} events, so requests are missing; set TMPDIR to a faster \
             folder on another device, such as /dev/shm, and capture again"
        ),
        None => format!(
            "blktrace did not end properly, so requests may be missing: {}",
            tool::one_line(log)
        ),
    };
    Some(Warning::new("capture-dropped-events", message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn says_why_the_kernel_would_refuse() {
        let mounts = "proc /proc proc rw 0 0\nnone /sys/kernel/debug debugfs rw 0 0\n";
        let open = "[none] integrity confidentiality";
        assert_eq!(debugfs_if_allowed(true, open, mounts).unwrap(), "/sys/kernel/debug");
        assert!(debugfs_if_allowed(false, open, mounts).unwrap_err().contains("root"));
        assert!(
            debugfs_if_allowed(true, "none [integrity]", mounts).unwrap_err().contains("lockdown")
        );
        assert!(debugfs_if_allowed(true, "", "").unwrap_err().contains("mount -t debugfs"));
    }

    #[test]
    fn reports_dropped_events_and_a_missing_summary() {
        assert_eq!(loss_warning("  Total:  9216 events (dropped 0),  432 KiB data"), None);
        let dropped = loss_warning("  Total:  9216 events (dropped 12),  432 KiB data");
        assert!(dropped.unwrap().message.contains("dropped 12 events"));
        assert!(loss_warning("No space left on device").unwrap().message.contains("No space"));
    }
}
