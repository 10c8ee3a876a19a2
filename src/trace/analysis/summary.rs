//! The totals of a trace: the `trace` object of every result.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::footprint::{Footprint, blocks_of};
use crate::trace::coarse_times::StepFinder;
use crate::trace::file_ops::{FileTotals, OpSummary};
use crate::trace::options::Events;
use crate::trace::request::{Op, Request};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, remote = "Self")]
pub struct Summary {
    pub name: String,
    pub format: String,
    /// The kernel events that stand for requests, in formats that have a choice.
    pub events: Option<Events>,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub discards: u64,
    pub read_bytes: u64,
    pub write_bytes: u64,
    pub discard_bytes: u64,
    /// From the earliest read or write to the latest. Zero, and `null` in JSON, if `untimed`.
    #[serde(deserialize_with = "zero_if_null")]
    pub duration_s: f64,
    /// The trace has no times, and every request comes at zero.
    pub untimed: bool,
    /// The step in which the trace's clock counts, if it is so large that many requests share a time.
    pub time_step_ns: Option<u64>,
    /// The requests of which the trace says how long they took, and which thread made them.
    pub requests_with_latency: u64,
    pub requests_with_thread: u64,
    pub footprint_bytes: u64,
    pub distinct_written_bytes: u64,
    /// The largest read or write.
    pub max_transfer_bytes: u64,
    pub metadata_writes: u64,
    pub fua_writes: u64,
    pub devices: u32,
    pub last_time_ns: u64,
    /// Records in the trace: each is either replayed or counted in `skipped`.
    pub records: u64,
    /// Records that are not replayed, by reason.
    pub skipped: BTreeMap<String, u64>,
    /// The file operations behind the requests, for a workload that comes from above the cache.
    pub file_level: Option<FileTotals>,
    /// More about those operations. `None` for a block trace, and in results from before they were kept.
    pub file_ops: Option<OpSummary>,
    /// Equal for equal streams of requests, whatever their format, on every machine and release.
    pub fingerprint: String,
}

impl Summary {
    /// `None` for a block trace.
    pub fn operations_fingerprint(&self) -> Option<&String> {
        self.file_ops.as_ref().map(|ops| &ops.fingerprint)
    }

    /// One for a block trace.
    pub fn threads(&self) -> u32 {
        self.file_ops.as_ref().map_or(1, |ops| ops.threads)
    }

    pub fn has_latencies_or_threads(&self) -> bool {
        self.requests_with_latency + self.requests_with_thread > 0
    }

    pub fn names_threads(&self) -> bool {
        2 * self.requests_with_thread >= self.request_count()
    }

    /// File operations, or the requests of a block trace.
    pub fn operation_count(&self) -> u64 {
        self.file_ops.as_ref().map_or(self.request_count(), |ops| ops.count)
    }

    pub fn request_count(&self) -> u64 {
        self.reads + self.writes + self.flushes + self.discards
    }
}

impl Serialize for Summary {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = Self::serialize(self, serde_json::value::Serializer)
            .map_err(serde::ser::Error::custom)?;
        if self.untimed {
            object["duration_s"] = serde_json::Value::Null;
        }
        object.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Summary {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::deserialize(deserializer)
    }
}

fn zero_if_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

/// Adds requests up.
#[derive(Default)]
pub struct Totals {
    summary: Summary,
    pub steps: StepFinder,
    touched: Footprint,
    written: Footprint,
    /// Room for the positions of a batch's writes.
    writes: Vec<usize>,
}

impl Totals {
    /// No branch here turns on whether a request reads or writes, which a processor cannot guess.
    pub fn add(&mut self, batch: &[Request]) {
        self.steps.add(batch);
        let summary = &mut self.summary;
        self.writes.resize(batch.len(), 0);
        let mut write_count = 0;
        for (index, request) in batch.iter().enumerate() {
            summary.last_time_ns = request.time_ns;
            summary.requests_with_latency += u64::from(request.latency_ns > 0);
            summary.requests_with_thread += u64::from(request.thread > 0);
            match request.op {
                Op::Flush => summary.flushes += 1,
                Op::Discard => {
                    summary.discards += 1;
                    summary.discard_bytes = summary.discard_bytes.saturating_add(request.len_bytes);
                }
                Op::Read | Op::Write => {
                    let is_read = u64::from(request.op == Op::Read);
                    summary.reads += is_read;
                    summary.read_bytes += is_read * request.len_bytes;
                    summary.max_transfer_bytes = summary.max_transfer_bytes.max(request.len_bytes);
                    self.touched.insert(request.device, blocks_of(request));
                    self.writes[write_count] = index;
                    write_count += 1 - is_read as usize;
                }
            }
        }
        for request in self.writes[..write_count].iter().map(|index| &batch[*index]) {
            summary.writes += 1;
            summary.write_bytes += request.len_bytes;
            summary.metadata_writes += u64::from(request.meta);
            summary.fua_writes += u64::from(request.fua);
            self.written.insert(request.device, blocks_of(request));
        }
    }

    /// The written blocks are among the touched ones, so one check serves both.
    pub fn check_memory(&self) -> crate::base::error::Result<()> {
        self.touched.check_memory()
    }

    /// Fills in what the requests alone can tell.
    pub fn finish(self) -> (Summary, Footprint) {
        let summary = Summary {
            footprint_bytes: self.touched.bytes(),
            distinct_written_bytes: self.written.bytes(),
            ..self.summary
        };
        (summary, self.touched)
    }
}

/// A hash of a stream of requests, without their latencies and threads. Results store it, so its definition may never change.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    pub fn add(&mut self, batch: &[Request]) {
        for request in batch {
            let op = match request.op {
                Op::Read => 1,
                Op::Write => 2,
                Op::Flush => 3,
                Op::Discard => 4,
            };
            let flags = u64::from(request.fua) << 3 | u64::from(request.meta) << 4;
            let kind = u64::from(request.device) << 8 | flags | op;
            for word in [request.time_ns, request.offset_bytes, request.len_bytes, kind] {
                self.0 = (self.0 ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_untimed_trace_has_a_null_duration_and_reads_back() {
        let summary = Summary { untimed: true, reads: 3, ..Summary::default() };
        let json = serde_json::to_value(&summary).unwrap();
        assert!(json["duration_s"].is_null());
        assert_eq!(serde_json::from_value::<Summary>(json).unwrap(), summary);
    }
}
