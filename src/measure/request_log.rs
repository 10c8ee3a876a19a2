//! `--requests`: a CSV row for every request, written on another thread.

use std::io::{self, Write};
use std::path::Path;

use crate::base::error::Result;
use crate::base::offload::Offload;
use crate::base::output::OutputFile;
use crate::base::units::SECTOR_BYTES;
use crate::scheme::{Job, Kind};
use crate::trace::Op;

pub struct Finished {
    pub job: Job,
    /// From 1. Zero if no threads are played.
    pub thread: u32,
    /// Due, issued and finished.
    pub times_ns: [u64; 3],
}

pub struct RequestFile {
    file: OutputFile,
    written: io::Result<()>,
}

pub type RequestLog = Offload<Finished, RequestFile>;

impl RequestFile {
    pub fn create(path: &Path, replace: bool) -> Result<Self> {
        let mut file = OutputFile::create(path, replace)?;
        let header = "scheme,repeat,request,op,target_offset_bytes,len_bytes,due_ns,service_ns,response_ns,thread";
        let written = writeln!(file, "{header}");
        Ok(Self { file, written })
    }

    pub fn start_run(self, scheme: Kind, repeat: u32) -> RequestLog {
        let scheme = scheme.name();
        Offload::start(
            self,
            move |log, Finished { job, thread, times_ns: [due, issued, finished] }| {
                let op = match job.op() {
                    Op::Read => "read",
                    Op::Write => "write",
                    Op::Flush => "flush",
                    Op::Discard => "discard",
                };
                let (offset, len) = (
                    job.sectors.start * SECTOR_BYTES,
                    (job.sectors.end - job.sectors.start) * SECTOR_BYTES,
                );
                let (ordinal, service, response) = (job.ordinal, finished - issued, finished - due);
                if log.written.is_ok() {
                    log.written = writeln!(
                        log.file,
                        "{scheme},{repeat},{ordinal},{op},{offset},{len},{due},{service},{response},{thread}"
                    );
                }
            },
        )
    }

    pub fn finish(self) -> Result<()> {
        self.written.map_err(|cause| self.file.write_error(&cause))?;
        self.file.finish()
    }
}
