//! `capture`: a program's I/O as a trace.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::inspect::describe_files;
use super::trace_output::TraceOutput;
use crate::base::error::{Error, Result};
use crate::base::output::{self, OutputFile};
use crate::base::units::{
    GIB, NS_PER_S, format_duration, format_size, parse_duration_ns, parse_size,
};
use crate::trace::file_ops::CaptureCheck;
use crate::trace::{Excerpt, OutputFormat, Summary, Trace, write_trace};
use crate::workload::capture::{self, Captured, Job, Running, Subject, Tracer};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Method {
    /// kernel where it is allowed, and strace elsewhere; blktrace with --device
    Auto,
    /// Use the kernel's own tracing, above the page cache. It sees every kind of I/O, and needs root
    Kernel,
    /// Follow system calls, above the page cache. It needs no root, is slow, and cannot see mmap,
    /// AIO or io_uring
    Strace,
    /// Record a block device, below the page cache; needs root
    Blktrace,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  ubjbench capture -o db.ubjt --dir data -- sqlite3 data/test.db 'CREATE TABLE t (x)'
  sudo ubjbench capture -o server.ubjt --dir /var/lib/postgresql --pid 1234 --duration 60s")]
pub struct Capture {
    /// The trace to write
    #[arg(short, long)]
    out: PathBuf,

    /// How to record
    #[arg(long, value_enum, default_value = "auto")]
    method: Method,

    /// The folder whose files are followed [default: the program's current one]. With blktrace: an
    /// empty or new folder for a scratch volume. All that is put there is discarded afterwards
    #[arg(long, value_name = "FOLDER")]
    dir: Option<PathBuf>,

    /// Record a process that already runs, with its threads and children; may be repeated
    #[arg(long, conflicts_with_all = ["command", "device", "scratch_size", "keep_cache"])]
    pid: Vec<u32>,

    /// With --pid: how long to record [default: until Ctrl-C, or until the process ends]
    #[arg(long, value_name = "TIME", value_parser = parse_duration_ns, conflicts_with = "command")]
    duration: Option<u64>,

    /// Let later commands run this trace even if it lacks over half of the program's writes
    #[arg(long)]
    allow_incomplete: bool,

    /// Record this block device instead of a scratch volume
    #[arg(long, value_name = "PATH", conflicts_with_all = ["dir", "scratch_size", "keep_cache"])]
    device: Option<PathBuf>,

    /// Size of the scratch volume, a sparse file in TMPDIR [default: 4G]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    scratch_size: Option<u64>,

    /// Let the page cache keep the scratch volume's files. I/O that the cache serves is not recorded
    #[arg(long)]
    keep_cache: bool,

    /// Let the command use every core under strace. It then runs more slowly, and its think time is
    /// less exact. The method kernel always does
    #[arg(long)]
    all_cores: bool,

    /// Write the trace's totals and warnings as JSON. With -, print only that on standard output
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    #[command(flatten)]
    output: TraceOutput,

    /// The program to run, and its arguments
    #[arg(required_unless_present = "pid", last = true)]
    command: Vec<OsString>,
}

impl Capture {
    pub fn run(self) -> Result<()> {
        self.output.check(&self.out)?;
        if let Some(path) = &self.json {
            if *path == self.out {
                return Err(Error::input("--out and --json name the same file; change one"));
            }
            OutputFile::check(path, self.output.force)?;
        }
        let Captured { trace, ending } = self.record()?;
        if let Err(error) = self.output.write(&trace, &Excerpt::default(), &self.out) {
            return Err(keep_copy(error, &trace));
        }
        describe(trace.summary());
        if let Some(path) = &self.json {
            let mut object = serde_json::json!(trace.summary());
            object["warnings"] = serde_json::json!(trace.warnings());
            output::write_json(path, self.output.force, &object)?;
        }
        match ending.status {
            _ if ending.interrupted => Err(Error::interrupted().at("the trace is kept")),
            Some(status) if !status.success() => {
                Err(Error::failed(format!("the command failed ({status}); its trace is kept")))
            }
            _ => Ok(()),
        }
    }

    fn record(&self) -> Result<Captured> {
        let is_stdout = |path: &PathBuf| path == Path::new("-");
        let prints_to_stderr = is_stdout(&self.out) || self.json.as_ref().is_some_and(is_stdout);
        let job = Job { words: self.command.clone(), prints_to_stderr };
        let has_scratch_flags = self.scratch_size.is_some() || self.keep_cache;
        match (self.method, &self.device, self.dir.as_deref()) {
            (Method::Blktrace, ..) if !self.pid.is_empty() => Err(Error::input(
                "--method blktrace records a device and not a process; leave out --pid or --method",
            )),
            (Method::Auto | Method::Blktrace, Some(device), _) => capture::on_device(&job, device),
            (Method::Blktrace, None, Some(folder)) => {
                let size_bytes = self.scratch_size.unwrap_or(4 * GIB);
                capture::on_scratch_volume(&job, folder, size_bytes, !self.keep_cache)
            }
            (Method::Blktrace, None, None) => Err(Error::input(
                "--method blktrace needs --dir, where a scratch volume is mounted for the command \
                 to work in, or --device",
            )),
            (_, None, _) if !has_scratch_flags => self.record_files(job),
            _ => Err(Error::input(
                "--device, --scratch-size and --keep-cache need --method blktrace",
            )),
        }
    }

    fn record_files(&self, job: Job) -> Result<Captured> {
        let subject = if self.pid.is_empty() {
            job.check()?;
            Subject::Command(job)
        } else {
            Subject::Running(Running::new(&self.pid, self.duration.map(Duration::from_nanos))?)
        };
        let folder = self.dir.clone().unwrap_or_else(|| subject.current_folder());
        if self.method != Method::Strace {
            match Tracer::load() {
                Ok(tracer) => {
                    return capture::with_kernel(tracer, &subject, &folder, self.allow_incomplete);
                }
                Err(cause) if self.method == Method::Kernel => {
                    return Err(Error::input(format!(
                        "--method kernel cannot be used here: {cause}. --method strace needs none of that"
                    )));
                }
                Err(cause) => output::note(&format!(
                    "Using strace, which can slow a program tenfold. The method kernel sees more, \
                     but {cause}."
                )),
            }
        }
        capture::with_strace(&subject, &folder, self.all_cores, self.allow_incomplete)
    }
}

/// The output's folder may have filled up, or the command may have removed it.
fn keep_copy(error: Error, trace: &Trace) -> Error {
    for folder in output::spare_folders() {
        let path = folder.join(format!("ubjbench-capture-{}.ubjt", std::process::id()));
        let write = |file| write_trace(trace, &Excerpt::default(), OutputFormat::Native, file);
        if OutputFile::create(&path, false).and_then(write).is_ok() {
            return error.then(format!("the trace is saved as {}", path.display()));
        }
    }
    error
}

fn describe(summary: &Summary) {
    let (Some(totals), Some(ops)) = (&summary.file_level, &summary.file_ops) else { return };
    output::note(&describe_files(totals));
    let [think, tracer] = [ops.think_s, ops.tracer_s].map(|s| format_duration(s * NS_PER_S));
    output::note(&format!(
        "Think time is {think} in all. Threads: {}. {tracer} of the tracer's own cost was taken out.",
        ops.threads
    ));
    if let Some(CaptureCheck {
        dirtied_bytes: Some(dirtied), missing_bytes: Some(missing), ..
    }) = ops.capture
    {
        let lacking = if missing == 0 { "none".into() } else { format_size(missing) };
        output::note(&format!(
            "The kernel counted {} that the program dirtied. The trace lacks {lacking} of that.",
            format_size(dirtied)
        ));
    }
}
