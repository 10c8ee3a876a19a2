//! Passes a trace's file operations through the layout as they are needed.

use std::collections::VecDeque;
use std::sync::Arc;

use super::handles::mark_handles;
use super::sync_group::SyncGroup;
use super::{FileSystem, Mount};
use crate::base::error::{Error, Result};
use crate::trace::file_ops::{Call, FileOp, Flags, ROOT};
use crate::trace::source::{Malformed, Reader, Record, RecordSource, Sink};
use crate::trace::{CacheRequest, FileOpPass, Trace};

fn refusal(model: &FileSystem, Malformed(cause): Malformed) -> Error {
    Error::input(format!("file operation {}: {cause}; choose a smaller workload", model.op_number))
}

/// Makes a reader of file operations give their block view. Any other reader stays as it is.
pub fn with_block_view(reader: Reader) -> Reader {
    let Some(open_ops) = reader.open_file_ops.clone() else { return reader };
    let open = move || -> Result<Box<dyn RecordSource>> {
        let model = FileSystem::new(None, 1);
        Ok(Box::new(BlockView { ops: open_ops()?, has_more: true, waiting: Vec::new(), model }))
    };
    Reader { open: Arc::new(open), ..reader }
}

struct BlockView {
    ops: Box<dyn RecordSource>,
    has_more: bool,
    /// The next operation is last.
    waiting: Vec<FileOp>,
    model: FileSystem,
}

impl RecordSource for BlockView {
    fn read(&mut self, sink: &mut Sink) -> Result<bool> {
        if self.waiting.is_empty() {
            self.has_more = self.ops.read(sink)?;
            self.waiting.extend(sink.file_ops.drain(..).rev());
        }
        let mut lower = || {
            let device = sink.device(b"0")?;
            while let Some(op) = self.waiting.pop_if(|_| !sink.is_full()) {
                // The operations of one moment, such as a Postmark transaction, share their metadata requests.
                let requests = &mut self.model.requests;
                let kept =
                    if op.time_ns == self.model.time_ns { requests.len().min(16) } else { 0 };
                requests.drain(..requests.len() - kept);
                self.model.apply(&op)?;
                for request in &self.model.requests[kept..] {
                    let CacheRequest { time_ns, offset_bytes, len_bytes, meta, .. } = *request;
                    let record =
                        Record::new(time_ns.into(), device, request.op(), offset_bytes, len_bytes);
                    sink.push_part(Record { meta, ..record })?;
                }
            }
            Ok(())
        };
        lower().map_err(|cause| refusal(&self.model, cause))?;
        Ok(self.has_more || !self.waiting.is_empty())
    }
}

/// One pass over a trace, as a file system with one `Mount` would send it to its cache.
pub struct Lowering {
    /// `None` once the last operation has been given.
    ops: Option<FileOpPass>,
    /// These were read to see whether one of them joins a group.
    ahead: VecDeque<FileOp>,
    /// A reader that only looks at the blocks can save the time.
    pub marks_handles: bool,
    group: SyncGroup,
    threads: u32,
    model: FileSystem,
}

impl Lowering {
    /// `None` for a block trace.
    pub fn start(trace: &Trace, mount: Mount) -> Result<Option<Self>> {
        let threads = trace.summary().file_ops.as_ref().map_or(1, |ops| ops.threads);
        let model = FileSystem::new(Some(mount), threads);
        Ok(trace.file_ops()?.map(|ops| Self {
            ops: Some(ops),
            ahead: VecDeque::new(),
            marks_handles: true,
            group: SyncGroup::default(),
            threads,
            model,
        }))
    }

    /// One more operation follows those of the trace. It writes back what is still dirty, so that
    /// delayed allocation is paid for.
    pub fn next_op(&mut self) -> Result<Option<(FileOp, &[CacheRequest])>> {
        let Some(ops) = &mut self.ops else { return Ok(None) };
        let model = &mut self.model;
        model.requests.clear();
        let (op, outcome) = match self
            .ahead
            .pop_front()
            .map_or_else(|| ops.next_op(), |op| Ok(Some(op)))?
        {
            Some(op) => {
                let outcome = model.apply(&op);
                if op.is_sync()
                    && self.threads > 1
                    && model.mount.is_some_and(|mount| mount.groups_syncs)
                {
                    if model.mount.is_some_and(|mount| mount.groups_past_transfers) {
                        self.group.bring_sync_forward(&op, &mut self.ahead, ops, self.threads)?;
                    } else {
                        self.ahead.extend(ops.next_op()?);
                    }
                    self.group.add(&op, self.ahead.front(), self.threads, &mut model.requests);
                }
                (op, outcome)
            }
            None => {
                self.ops = None;
                let op =
                    FileOp { time_ns: model.time_ns, ..FileOp::on(Call::StartWriteBack, ROOT) };
                let delays = model.mount.is_some_and(Mount::delays_allocation);
                (
                    op.with(Flags::AFTER_ALL | Flags::UNCOUNTED),
                    if delays { model.write_back_all_files() } else { Ok(()) },
                )
            }
        };
        outcome.map_err(|cause| refusal(model, cause))?;
        if let Some(mount) = model.mount.filter(|_| self.marks_handles) {
            mark_handles(&mut model.requests, mount.journaling);
        }
        Ok(Some((op, &model.requests)))
    }
}
