//! One pass over a trace: records in, requests out.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use super::analysis::journal::{LogArea, LogFinder};
use super::analysis::summary::Fingerprint;
use super::clock::{Clock, MAX_TIME_NS};
use super::devices::Selection;
use super::options::Events;
use super::record::{Reader, Record, RecordSource, Sink, Skip};
use super::request::{Op, Request};
use crate::base::error::{Error, Result};
use crate::base::interrupt;

/// How far a record can move when a trace is sorted.
const SORT_WINDOW_RECORDS: usize = 1 << 18;

/// The choices that make every pass over a trace the same.
#[derive(Clone)]
pub struct Plan {
    pub events: Events,
    pub devices: Vec<String>,
    pub skip_bad: bool,
    pub sort: bool,
    pub strip: Vec<LogArea>,
}

pub struct Pass {
    source: Box<dyn RecordSource>,
    ended: bool,
    sorter: Option<Sorter>,
    strip: Vec<LogArea>,
    /// The device flushed by the latest request, if that was a flush.
    just_flushed: Option<u32>,
    pub sink: Sink,
    pub selection: Selection,
    pub clock: Clock,
    pub log_finder: Option<LogFinder>,
    /// The times of the earliest and the latest read or write.
    pub transfer_span_ns: (i128, i128),
    pub fingerprint: Fingerprint,
}

impl Pass {
    pub fn start(reader: &Reader, plan: &Plan) -> Result<Self> {
        Ok(Self {
            source: (reader.open)()?,
            ended: false,
            sorter: plan.sort.then(Sorter::default),
            strip: plan.strip.clone(),
            just_flushed: None,
            sink: Sink::new(plan.events, plan.skip_bad),
            selection: Selection::new(&plan.devices),
            clock: Clock::new(reader.origin),
            log_finder: None,
            transfer_span_ns: (i128::MAX, i128::MIN),
            fingerprint: Fingerprint::default(),
        })
    }

    /// Appends at least one request, unless the trace has ended.
    pub fn fill(&mut self, batch: &mut Vec<Request>, interruptible: bool) -> Result<()> {
        let before = batch.len();
        while batch.len() == before && !self.is_drained() {
            if interruptible {
                interrupt::check()?;
            }
            self.ended = self.ended || !self.source.read(&mut self.sink)?;
            let mut records = std::mem::take(&mut self.sink.records);
            if let Some(sorter) = &mut self.sorter {
                sorter.exchange(&mut records, self.ended);
            }
            for record in records.drain(..) {
                self.admit(record, batch);
            }
            self.sink.records = records;
        }
        if self.clock.now_ns() > MAX_TIME_NS {
            return Err(Error::input(format!(
                "its times span over a century by record {}; check --time-unit and the times",
                self.sink.seen
            )));
        }
        self.fingerprint.add(&batch[before..]);
        Ok(())
    }

    fn is_drained(&self) -> bool {
        self.ended && self.sorter.as_ref().is_none_or(|sorter| sorter.window.is_empty())
    }

    #[inline]
    fn admit(&mut self, mut record: Record, batch: &mut Vec<Request>) {
        if !self.selection.keeps(record.device, &self.sink.devices) {
            return self.sink.withdraw(Skip::OtherDevice);
        }
        if self.strip.iter().any(|log| log.holds(&record)) {
            self.sink.withdraw(Skip::Journal);
            let commits = record.fua || record.flush_first;
            if !commits || self.just_flushed == Some(record.device) {
                return;
            }
            record = Record::new(record.time_ns, record.device, Op::Flush, 0, 0);
        }
        let own_time_ns = self.clock.advance(record.time_ns);
        if matches!(record.op, Op::Read | Op::Write) {
            let (earliest_ns, latest_ns) = self.transfer_span_ns;
            self.transfer_span_ns = (earliest_ns.min(own_time_ns), latest_ns.max(own_time_ns));
        }
        if let (Op::Write, Some(finder)) = (record.op, &mut self.log_finder) {
            finder.add_write(&record);
        }
        self.just_flushed = (record.op == Op::Flush).then_some(record.device);
        let Record { offset_bytes, len_bytes, op, fua, meta, .. } = record;
        let (time_ns, device) =
            (self.clock.now_ns() as u64, self.selection.renumber(record.device));
        if record.flush_first {
            batch.push(Request::flush(time_ns, device));
        }
        batch.push(Request { offset_bytes, len_bytes, op, fua, meta, time_ns, device });
    }
}

/// Sorts records by time within a sliding window, keeping the order of equal times.
#[derive(Default)]
struct Sorter {
    window: BinaryHeap<Reverse<Arrival>>,
    arrivals: u64,
}

struct Arrival(u64, Record);

impl Sorter {
    /// Takes the records, and puts in their place those whose turn has come.
    fn exchange(&mut self, records: &mut Vec<Record>, ended: bool) {
        for record in records.drain(..) {
            self.arrivals += 1;
            self.window.push(Reverse(Arrival(self.arrivals, record)));
        }
        let held = self.window.len();
        let due = if ended { held.min(4096) } else { held.saturating_sub(SORT_WINDOW_RECORDS) };
        records.extend((0..due).filter_map(|_| self.window.pop()).map(|Reverse(next)| next.1));
    }
}

impl Ord for Arrival {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.1.time_ns, self.0).cmp(&(other.1.time_ns, other.0))
    }
}

impl PartialOrd for Arrival {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Arrival {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Arrival {}
