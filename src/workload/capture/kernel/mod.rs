//! Capture through the kernel's own tracing: eBPF probes at its tracepoints.
//!
//! While the program runs, the probes send records through a ring, and we only pack them into a
//! temporary file. They become file operations afterwards.

mod arguments;
mod bpf;
mod files;
mod probes;
mod reader;
mod record;
mod requests;
mod shape;
mod spool;
mod think;
mod tracer;

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use foldhash::HashMap;
use rustix::time::{ClockId, clock_gettime};

use files::Files;
use reader::{Beginning, Pass};
use record::kernel_device;
use spool::SpoolWriter;
pub use tracer::Tracer;

use super::family::Family;
use super::survey::Survey;
use super::{Captured, Subject, no_temporary_room, proc};
use crate::base::error::{Error, Result};
use crate::base::warning::Warning;
use crate::trace::TraceOptions;
use crate::trace::source::Reader;
use crate::workload::calls::paths::Scope;
use crate::workload::calls::{Mappings, Recorder, Recording};

fn now_ns() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

/// Follows the files under `folder`.
pub fn with_kernel(
    mut tracer: Tracer,
    subject: &Subject,
    folder: &Path,
    allows_incomplete: bool,
) -> Result<Captured> {
    let mut survey = Survey::of(subject, folder)?;
    let mut spool = SpoolWriter::new().map_err(no_temporary_room)?;
    let (start_ns, mut mappings) = (now_ns(), HashMap::default());
    let ending = match subject {
        Subject::Command(job) => {
            let mut command = Command::new(&job.words[0]);
            tracer.follow_command(command.args(&job.words[1..]));
            Family::run(job, command, None, || tracer.ring.drain(|words| spool.add(words)))?
        }
        Subject::Running(running) => {
            for id in follow_all(&tracer, &running.ids)? {
                mappings.insert(id.into(), open_before(id, &mut survey));
                tracer.ring.drain(|words| spool.add(words));
            }
            Family::watch(running, || {
                tracer.ring.drain(|words| spool.add(words));
                spool.failure.is_none()
            })
        }
    };
    let duration_ns = now_ns() - start_ns;
    // The probes stop one by one. Meanwhile a `write` could be taken for a store to a mapping.
    tracer.ring.drain(|words| spool.add(words));
    let counts =
        tracer.stop().map_err(|cause| Error::failed(format!("cannot stop tracing: {cause}")))?;
    let (spool, failure) = spool.finish();

    let mut files = Files::default();
    for ((device, inode), file) in &survey.inodes {
        files.add_inode((kernel_device(*device), *inode), *file);
    }
    let (name, mut warnings) = (survey.name_of_trace(subject), survey.warnings());
    if survey.mount.kind == "btrfs" {
        let message = "on btrfs, files of two subvolumes can have the same number, and this method \
                       may then take one for the other; ext4 and XFS have no such limit";
        warnings.push(Warning::new("capture-limits", message));
    }
    let beginning = Beginning {
        spool,
        files,
        mappings,
        recording: Recording {
            method: "kernel",
            duration_ns,
            dirtied_bytes: ending.dirtied_bytes,
            lost_events: counts.lost_events,
            is_attached: matches!(subject, Subject::Running(_)),
            is_cut_short: failure.is_some(),
            allows_incomplete,
        },
        sight: tracer.sight.clone(),
        cost: tracer.cost,
        start_ns,
        device: kernel_device(survey.mount.device),
        shows_mappings: ["ext2", "ext3", "ext4", "xfs"].contains(&&*survey.mount.kind),
        cores: std::thread::available_parallelism().map_or(1, |it| it.get() as u64),
        recorder: Recorder::new(
            survey.names,
            Scope(Some(survey.folder)),
            Some(survey.outside_links),
        ),
    };
    if let Some(cause) = failure {
        let message = format!(
            "the recording stops before the program's end, as the temporary folder took no more \
             ({cause}); set TMPDIR to one with room and capture again"
        );
        warnings.push(Warning::new("trace-cut-short", message));
    }
    if counts.foreign_calls > 0 {
        let message =
            "a 32-bit program ran, whose calls this method cannot read; use --method strace";
        warnings.push(Warning::new("capture-limits", message));
    }
    if tracer.sight.ring.is_none() {
        let message = "this kernel does not show I/O through io_uring; Linux 6.0 does";
        warnings.push(Warning::new("capture-limits", message));
    }
    drop(tracer);
    let reader = Reader {
        warnings,
        if_empty: "give --dir the folder that the program works in",
        ..Reader::of_file_ops("kernel", move || Ok(Pass::new(beginning.clone())))
    };
    let trace =
        crate::workload::scan(&name, reader, Vec::new(), &TraceOptions::default(), &mut ())?;
    Ok(Captured { trace, ending })
}

/// Follows the processes with all their children. Returns those that it found.
fn follow_all(tracer: &Tracer, ids: &[u32]) -> Result<BTreeSet<u32>> {
    let mut followed = BTreeSet::new();
    for id in ids {
        tracer.follow_process(*id).map_err(|cause| {
            Error::input(format!("--pid {id}: cannot follow it: {cause}; check that it still runs"))
        })?;
    }
    // The probes follow each child that starts after its parent was marked. The second look finds
    // those that started during the first.
    for _ in 0..2 {
        for id in proc::with_descendants(ids) {
            if tracer.follow_process(id).is_ok() {
                followed.insert(id);
            }
        }
    }
    Ok(followed)
}

/// Makes the files known that a running process has open, and returns its mappings of them.
fn open_before(id: u32, survey: &mut Survey) -> Mappings {
    for descriptor in proc::descriptors(id) {
        survey.add_open_file(&descriptor.path, descriptor.key, descriptor.size_bytes);
    }
    let mut mappings = Mappings::default();
    for mapping in proc::mappings(id) {
        if let Some(file) =
            survey.add_open_file(&mapping.path, mapping.key, 0).filter(|_| mapping.is_shared)
        {
            let to_offset = mapping.offset_bytes.wrapping_sub(mapping.addresses.start);
            mappings.set(mapping.addresses, (file, to_offset));
        }
    }
    mappings
}
