//! What a format's reader produces: records as the file has them, and an account of the rest.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::clock::Origin;
use super::devices::DeviceNames;
use super::file_ops::{Doubts, FileOp, OpCounter};
use super::malformed::{Malformed, Parsed};
use super::options::Events;
use super::request::{MAX_TRANSFER_BYTES, Op, Request};
use crate::base::error::{Error, Result};
use crate::base::units::format_size;
use crate::base::warning::Warning;

/// No request may end past 1 EiB.
pub const MAX_ADDRESS_BYTES: u64 = 1 << 60;
/// An hour. A longer latency is a mistake of the trace's, and counts as unknown.
pub const MAX_LATENCY_NS: i128 = 3_600_000_000_000;
/// How many records a reader handles in one call, give or take.
pub const BATCH_RECORDS: usize = 4096;

/// A request before its time is repaired and its device renumbered.
#[derive(Debug, Clone, Copy)]
pub struct Record {
    /// On the trace's own clock, which may start in 1601 or run below zero.
    pub time_ns: i128,
    pub offset_bytes: u64,
    pub len_bytes: u64,
    /// As in `Request`.
    pub latency_ns: u64,
    pub thread: u32,
    /// From `Sink::device`.
    pub device: u32,
    pub op: Op,
    pub flush_first: bool,
    pub fua: bool,
    pub meta: bool,
    /// It is no request. It says that the device has completed this range.
    pub is_completion: bool,
}

impl Record {
    pub fn new(time_ns: i128, device: u32, op: Op, offset_bytes: u64, len_bytes: u64) -> Self {
        Self { time_ns, offset_bytes, len_bytes, op, ..Request::flush(0, device).into() }
    }

    /// A flush at the same time, by the same thread.
    pub fn as_flush(&self) -> Self {
        let Self { time_ns, device, latency_ns, thread, .. } = *self;
        Self { latency_ns, thread, ..Self::new(time_ns, device, Op::Flush, 0, 0) }
    }

    /// A clock that counts in large steps may show no time at all, which must not read as unknown.
    #[inline]
    pub fn set_latency(&mut self, latency_ns: i128) {
        self.latency_ns = match latency_ns {
            0..=MAX_LATENCY_NS => latency_ns.max(1) as u64,
            _ => 0,
        };
    }
}

impl From<Request> for Record {
    fn from(request: Request) -> Self {
        Self {
            time_ns: request.time_ns.into(),
            offset_bytes: request.offset_bytes,
            len_bytes: request.len_bytes,
            latency_ns: request.latency_ns,
            thread: request.thread,
            device: request.device,
            op: request.op,
            flush_first: false,
            fua: request.fua,
            meta: request.meta,
            is_completion: false,
        }
    }
}

/// The code of the warning by which a reader says that its trace has no times.
pub const UNTIMED: &str = "trace-untimed";

/// Why a record is not replayed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Skip {
    /// Another stage of a request that is counted once, or an event that is no block I/O.
    OtherEvent,
    /// A note of the tracer's, or the opening or closing of a file.
    Bookkeeping,
    /// A command that neither reads, writes, flushes nor discards.
    OtherCommand,
    Empty,
    /// The trace does not say whether it read or wrote.
    NoDirection,
    OtherDevice,
    /// A system call on something other than the files being followed.
    OtherFile,
    FailedCall,
    Journal,
    Malformed,
    CutShort,
}

/// The JSON keys of the reasons, in their order.
const SKIP_KEYS: [&str; 11] = [
    "other_event",
    "bookkeeping",
    "other_command",
    "empty",
    "no_direction",
    "other_device",
    "other_file",
    "failed_call",
    "journal",
    "malformed",
    "cut_short",
];

pub trait RecordSource: Send {
    /// Hands the next records to `sink`, and returns whether more may follow.
    fn read(&mut self, sink: &mut Sink) -> Result<bool>;
}

pub type Opener = dyn Fn() -> Result<Box<dyn RecordSource>> + Send + Sync;

/// A trace whose format is settled, ready to be read any number of times.
#[derive(Clone)]
pub struct Reader {
    pub format: String,
    pub open: Arc<Opener>,
    /// For a trace of file operations: a source that hands those to the sink.
    pub open_file_ops: Option<Arc<Opener>>,
    pub origin: Origin,
    /// The order of records is an accident of tracing, and their times are the truth.
    pub sorts_by_time: bool,
    /// Readings that had to be assumed.
    pub warnings: Vec<Warning>,
    /// The remedy if it turns out to hold no request.
    pub if_empty: &'static str,
}

impl Reader {
    pub fn new<S: RecordSource + 'static>(
        format: &str,
        origin: Origin,
        open: impl Fn() -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        Self {
            format: format.into(),
            open: Arc::new(move || Ok(Box::new(open()?))),
            open_file_ops: None,
            origin,
            sorts_by_time: false,
            if_empty: "check that the capture saw I/O and was copied whole, or name another --format",
            warnings: Vec::new(),
        }
    }

    /// It gives no requests until the layout has replaced its `open`.
    pub fn of_file_ops<S: RecordSource + 'static>(
        format: &str,
        open: impl Fn() -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        let reader = Self::new(format, Origin::Own, open);
        Self { open_file_ops: Some(reader.open.clone()), ..reader }
    }
}

/// Takes a reader's records, and counts the ones that it leaves out.
pub struct Sink {
    pub(super) records: Vec<Record>,
    pub(super) devices: DeviceNames,
    /// Records of the file that were replayed or skipped.
    pub(super) seen: u64,
    /// Reads and writes of each kind in `Events::ALL`, whichever is wanted.
    pub(super) transfers_by_event: [u64; 4],
    pub(super) has_kernel_events: bool,
    pub(super) journal_thread: Option<String>,
    pub(super) first_malformed: Option<String>,
    pub(super) warnings: Vec<Warning>,
    /// Events that the tracer admits to having lost.
    pub lost_events: u64,
    pub file_ops: Vec<FileOp>,
    pub op_counter: OpCounter,
    skipped: [u64; SKIP_KEYS.len()],
    wanted: Events,
    skip_bad: bool,
}

impl Sink {
    pub(super) fn new(wanted: Events, skip_bad: bool) -> Self {
        Self {
            records: Vec::new(),
            devices: DeviceNames::default(),
            seen: 0,
            transfers_by_event: [0; 4],
            has_kernel_events: false,
            journal_thread: None,
            first_malformed: None,
            warnings: Vec::new(),
            lost_events: 0,
            file_ops: Vec::new(),
            op_counter: OpCounter::default(),
            skipped: [0; _],
            wanted,
            skip_bad,
        }
    }

    #[inline]
    pub fn device(&mut self, name: &[u8]) -> Parsed<u32> {
        self.devices.number_of(name)
    }

    /// Takes the request that one record of the file stands for.
    #[inline(always)]
    pub fn push(&mut self, record: Record) -> Parsed {
        if record.len_bytes == 0 && record.op != Op::Flush && !record.flush_first {
            self.skip(Skip::Empty);
            return Ok(());
        }
        self.push_part(record)?;
        self.count_record();
        Ok(())
    }

    /// Takes one of several requests that a record leads to; `count_record` counts that record.
    #[inline(always)]
    pub fn push_part(&mut self, record: Record) -> Parsed {
        let Record { op, offset_bytes, len_bytes, .. } = record;
        if op == Op::Flush || len_bytes == 0 {
            self.records.push(record.as_flush());
            return Ok(());
        }
        if len_bytes > MAX_TRANSFER_BYTES && op != Op::Discard {
            return Err(too_long(len_bytes));
        }
        if offset_bytes.saturating_add(len_bytes) > MAX_ADDRESS_BYTES {
            return Err(too_far());
        }
        self.records.push(Record { fua: record.fua & (op == Op::Write), ..record });
        Ok(())
    }

    /// Takes a completion event that `wants` has skipped. A pass finds the request that it ends.
    #[inline]
    pub(super) fn push_completion(&mut self, record: Record) {
        self.has_kernel_events = true;
        self.records.push(Record { is_completion: true, ..record });
    }

    /// Takes one of the file operations that a record leads to; `count_record` counts that record.
    #[inline]
    pub fn push_op(&mut self, op: FileOp) {
        self.op_counter.add(&op);
        self.file_ops.push(op);
    }

    /// The batch is large enough to hand on.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.records.len() + self.file_ops.len() >= BATCH_RECORDS
    }

    #[inline]
    pub fn count_record(&mut self) {
        self.seen += 1;
    }

    #[inline]
    pub fn skip(&mut self, reason: Skip) {
        self.count_record();
        self.withdraw(reason);
    }

    /// Leaves out a record that has been counted already.
    #[inline]
    pub(super) fn withdraw(&mut self, reason: Skip) {
        self.skipped[reason as usize] += 1;
    }

    pub(super) fn skipped(&self, reason: Skip) -> u64 {
        self.skipped[reason as usize]
    }

    pub(super) fn skipped_by_reason(&self) -> BTreeMap<String, u64> {
        let counts = SKIP_KEYS.into_iter().zip(self.skipped).filter(|(_, count)| *count > 0);
        counts.map(|(key, count)| (key.into(), count)).collect()
    }

    /// Whether a kernel event is of the kind that stands for a request; skips it if not.
    #[inline]
    pub(super) fn wants(&mut self, event: Events, is_transfer: bool) -> bool {
        self.transfers_by_event[event as usize] += u64::from(is_transfer);
        self.has_kernel_events = true;
        if event != self.wanted {
            self.skip(Skip::OtherEvent);
        }
        event == self.wanted
    }

    /// For `--events D` on a format whose times are those of completions.
    pub(super) fn move_to_issue(&mut self, record: &mut Record, latency_ns: i128) {
        self.transfers_by_event[Events::D as usize] += 1;
        record.set_latency(latency_ns);
        record.time_ns -= i128::from(record.latency_ns);
    }

    #[inline]
    pub(super) fn note_process(&mut self, name: &[u8]) {
        let is_journal = name.starts_with(b"jbd2/") || name.starts_with(b"kjournald");
        if is_journal && self.journal_thread.is_none() {
            self.journal_thread = Some(String::from_utf8_lossy(name).into());
        }
    }

    /// Keeps the first warning of each code.
    pub fn warn(&mut self, code: &'static str, message: impl FnOnce() -> String) {
        if self.warnings.iter().all(|warning| warning.code != code) {
            self.warnings.push(Warning::new(code, message()));
        }
    }

    pub fn take_doubts(&mut self, doubts: Doubts) {
        self.op_counter.capture = doubts.capture;
        for warning in doubts.warnings {
            if !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
    }

    /// An error, unless the user asked to go on.
    #[cold]
    pub(super) fn reject(&mut self, place: &str, Malformed(cause): Malformed) -> Result<()> {
        if !self.skip_bad {
            return Err(Error::input(format!(
                "{place}: {cause}; correct it, or pass --skip-bad to leave such records out"
            )));
        }
        self.skip(Skip::Malformed);
        self.first_malformed.get_or_insert_with(|| format!("{place}: {cause}"));
        Ok(())
    }

    #[cold]
    pub(super) fn cut_short(&mut self, place: &str) {
        self.skip(Skip::CutShort);
        self.warn("trace-cut-short", || {
            format!(
                "{place}: the trace is cut off here, as by an interrupted capture or copy, and \
                 only the whole records before are used; copy it again if it should be longer"
            )
        });
    }
}

#[cold]
fn too_long(len_bytes: u64) -> Malformed {
    let (size, limit) = (format_size(len_bytes), format_size(MAX_TRANSFER_BYTES));
    Malformed(format!("a request of {size} is past the limit of {limit} (is --size-unit right?)"))
}

#[cold]
fn too_far() -> Malformed {
    let limit = format_size(MAX_ADDRESS_BYTES);
    Malformed(format!(
        "the request ends past the address limit of {limit} (is --offset-unit right?)"
    ))
}
