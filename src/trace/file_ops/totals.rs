//! The totals of a trace's file operations.

use serde::{Deserialize, Serialize};

use super::doubts::CaptureCheck;
use super::op::{Call, FileOp, Flags};
use crate::base::units::NS_PER_S;

/// What a program did to its files. Bytes are as it asked, before rounding to sectors.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct FileTotals {
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub write_bytes: u64,
    pub fsyncs: u64,
    pub creates: u64,
    pub deletes: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OpSummary {
    pub count: u64,
    pub threads: u32,
    /// Reads and writes with `O_DIRECT`.
    pub direct: u64,
    /// Summed over the threads.
    pub think_s: f64,
    /// The tracer's own cost, which was taken out of the think time.
    pub tracer_s: f64,
    /// Equal for equal streams of operations.
    pub fingerprint: String,
    /// `None` if `capture` did not make the trace, or did not check it.
    pub capture: Option<CaptureCheck>,
}

#[derive(Debug, Clone, Default)]
pub struct OpCounter {
    pub totals: FileTotals,
    pub tracer_ns: u64,
    pub capture: Option<CaptureCheck>,
    summary: OpSummary,
    think_ns: u64,
    hash: u64,
}

impl OpCounter {
    #[inline]
    pub fn add(&mut self, op: &FileOp) {
        let Self { totals, summary, .. } = self;
        match op.call {
            Call::Read | Call::Write if op.len_bytes == 0 => {}
            Call::Read => {
                totals.reads += 1;
                totals.read_bytes = totals.read_bytes.saturating_add(op.len_bytes);
            }
            Call::Write => {
                totals.writes += 1;
                totals.write_bytes = totals.write_bytes.saturating_add(op.len_bytes);
            }
            Call::Fsync | Call::Fdatasync => totals.fsyncs += 1,
            Call::Create | Call::CreateUnnamed => totals.creates += 1,
            Call::Delete => totals.deletes += u64::from(!op.flags.has(Flags::FOLDER)),
            _ => {}
        }
        summary.count += u64::from(op.is_counted());
        summary.threads = summary.threads.max(op.thread + 1);
        summary.direct += u64::from(op.flags.has(Flags::DIRECT));
        if !op.flags.has(Flags::NOT_BEFORE) {
            self.think_ns = self.think_ns.saturating_add(op.think_ns);
        }
        // Results store the hash, so its definition may never change.
        let [fields @ .., cause] = op.fields();
        for word in fields.into_iter().chain([op.call as u64 + 1 + (cause << 8)]) {
            self.hash = (self.hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        }
    }

    /// `None` for a block trace.
    pub fn summary(&self) -> Option<OpSummary> {
        (self.summary.threads > 0).then(|| OpSummary {
            think_s: self.think_ns as f64 / NS_PER_S,
            tracer_s: self.tracer_ns as f64 / NS_PER_S,
            fingerprint: format!("{:016x}", self.hash),
            capture: self.capture.clone(),
            ..self.summary.clone()
        })
    }
}
