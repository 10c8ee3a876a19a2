//! The figures of whole file operations, from a model that plays threads or from the real kernel.

use std::ops::Range;

use crate::base::bins::Bins;
use crate::result::Requests;
use crate::result::latency::{ByKind, Distribution};
use crate::trace::file_ops::OpKind;

#[derive(Default)]
pub struct OperationFigures {
    pub latency: ByKind,
    /// From when each was due. Only a paced run has it.
    pub response: ByKind,
    last_due_ns: u64,
    last_start_ns: u64,
    pub requests: Requests,
    /// Those that count in operations a second.
    pub counted: u64,
    pub counted_ends: Bins,
    /// The end of the last one.
    pub end_ns: u64,
    pub finished: Bins,
    pub finished_bytes: Bins,
}

impl OperationFigures {
    /// For a paced run, in addition to `add`.
    #[inline]
    pub fn add_response(&mut self, kind: OpKind, due_ns: u64, span_ns: Range<u64>) {
        self.response.0[kind as usize]
            .get_or_insert_with(Distribution::default)
            .record(span_ns.end - due_ns);
        self.last_due_ns = self.last_due_ns.max(due_ns);
        self.last_start_ns = self.last_start_ns.max(span_ns.start);
    }

    /// How long after the end of the schedule the slowest thread began its last operation.
    pub fn final_lag_ns(&self) -> u64 {
        self.last_start_ns - self.last_due_ns
    }

    /// The times are from the start of the figures.
    #[inline]
    pub fn add(&mut self, kind: OpKind, bytes: u64, is_counted: bool, span_ns: Range<u64>) {
        self.latency.0[kind as usize]
            .get_or_insert_with(Distribution::default)
            .record(span_ns.end - span_ns.start);
        let requests = &mut self.requests;
        if kind == OpKind::Read {
            (requests.reads, requests.read_bytes) =
                (requests.reads + 1, requests.read_bytes + bytes);
        } else if kind == OpKind::Write || bytes > 0 {
            (requests.writes, requests.write_bytes) =
                (requests.writes + 1, requests.write_bytes + bytes);
        }
        requests.flushes += u64::from(kind == OpKind::Sync);
        if is_counted {
            self.counted += 1;
            self.counted_ends.add(span_ns.end, 1.0);
        }
        self.end_ns = self.end_ns.max(span_ns.end);
        if bytes > 0 {
            self.finished.add(span_ns.end, 1.0);
            self.finished_bytes.add(span_ns.end, bytes as f64);
        }
    }
}
