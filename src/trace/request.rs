//! One request of a trace, whatever format it came in.

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Op {
    Read,
    Write,
    /// Everything written before it must be durable when it completes. It has no range.
    Flush,
    Discard,
}

/// The largest read or write that a trace may hold.
pub const MAX_TRANSFER_BYTES: u64 = 1 << 30;

/// Only a flush has a length of zero. A write that asks for a flush first is two requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request {
    /// Trace time. It never steps back.
    pub time_ns: u64,
    pub offset_bytes: u64,
    pub len_bytes: u64,
    /// How long it took on the traced drive. Zero if the trace does not say.
    pub latency_ns: u64,
    /// The id of the thread that made it. Zero if the trace does not say.
    pub thread: u32,
    /// Counts from zero without gaps, in order of first appearance.
    pub device: u32,
    pub op: Op,
    /// Force unit access: this write must be durable when it completes.
    pub fua: bool,
    /// File system metadata, as the trace flags it.
    pub meta: bool,
}

impl Request {
    pub fn flush(time_ns: u64, device: u32) -> Self {
        let (offset_bytes, len_bytes, fua, meta) = (0, 0, false, false);
        let (latency_ns, thread, op) = (0, 0, Op::Flush);
        Self { time_ns, offset_bytes, len_bytes, latency_ns, thread, device, op, fua, meta }
    }
}

/// One pass over a trace.
pub trait RequestSource: Send {
    /// Appends the next few thousand requests to `batch`, and none once the trace has ended.
    fn fill(&mut self, batch: &mut Vec<Request>) -> crate::base::error::Result<()>;
}
