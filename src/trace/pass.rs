//! One pass over a trace: records in, requests out.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use super::analysis::journal::{LogArea, LogFinder};
use super::analysis::summary::Fingerprint;
use super::clock::{Clock, MAX_TIME_NS};
use super::coarse_times::Spreader;
use super::completions::Matcher;
use super::devices::Selection;
use super::options::Events;
use super::record::{Reader, Record, RecordSource, Sink, Skip};
use super::request::{Op, Request};
use crate::base::error::{Error, Result};
use crate::base::interrupt;

/// How far a request can move when a trace is sorted.
const SORT_WINDOW_REQUESTS: usize = 1 << 18;

/// The choices that make every pass over a trace the same.
#[derive(Clone)]
pub struct Plan {
    pub events: Events,
    pub devices: Vec<String>,
    pub skip_bad: bool,
    pub sort: bool,
    pub strip: Vec<LogArea>,
    /// The step of time to spread requests over.
    pub spread_ns: Option<u64>,
    pub durable_writes: bool,
}

impl Plan {
    /// It leaves the requests as they are.
    pub fn plain(events: Events) -> Self {
        let (devices, strip, spread_ns) = Default::default();
        let (skip_bad, sort, durable_writes) = (false, false, false);
        Self { events, devices, skip_bad, sort, strip, spread_ns, durable_writes }
    }
}

pub struct Pass {
    source: Box<dyn RecordSource>,
    ended: bool,
    sorter: Option<Sorter>,
    matcher: Matcher,
    spreader: Option<Spreader>,
    strip: Vec<LogArea>,
    durable_writes: bool,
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
            matcher: Matcher::default(),
            spreader: plan.spread_ns.map(Spreader::new),
            strip: plan.strip.clone(),
            durable_writes: plan.durable_writes,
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
            if self.sink.has_kernel_events {
                let is_sorted = self.is_sorted();
                self.matcher.exchange(&mut records, is_sorted);
            }
            for record in records.drain(..) {
                self.admit(record, batch);
            }
            self.sink.records = records;
            if self.clock.now_ns() > MAX_TIME_NS {
                return Err(Error::input(format!(
                    "its times span over a century by record {}; check --time-unit and the times",
                    self.sink.seen
                )));
            }
            let is_drained = self.is_drained();
            if let Some(spreader) = &mut self.spreader {
                spreader.exchange(batch, before, is_drained);
            }
        }
        self.fingerprint.add(&batch[before..]);
        Ok(())
    }

    fn is_drained(&self) -> bool {
        self.is_sorted() && self.matcher.is_empty()
    }

    fn is_sorted(&self) -> bool {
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
            record = record.as_flush();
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
        let Record { offset_bytes, len_bytes, latency_ns, thread, op, meta, .. } = record;
        let (time_ns, device) =
            (self.clock.now_ns() as u64, self.selection.renumber(record.device));
        let flush = Request { latency_ns, thread, ..Request::flush(time_ns, device) };
        if record.flush_first {
            batch.push(flush);
        }
        let fua = record.fua | (self.durable_writes & (op == Op::Write));
        batch.push(Request { offset_bytes, len_bytes, op, fua, meta, ..flush });
    }
}

/// Sorts records by time within a sliding window, keeping the order of equal times.
#[derive(Default)]
struct Sorter {
    window: BinaryHeap<Reverse<Arrival>>,
    arrivals: u64,
    /// Those in the window that are no completions.
    requests: usize,
}

struct Arrival(u64, Record);

impl Sorter {
    /// Takes the records, and puts in their place those whose turn has come.
    fn exchange(&mut self, records: &mut Vec<Record>, ended: bool) {
        for record in records.drain(..) {
            self.arrivals += 1;
            self.requests += usize::from(!record.is_completion);
            self.window.push(Reverse(Arrival(self.arrivals, record)));
        }
        while (ended && records.len() < 4096
            || self.requests > SORT_WINDOW_REQUESTS
            || self.window.len() > 3 * SORT_WINDOW_REQUESTS)
            && let Some(Reverse(Arrival(_, record))) = self.window.pop()
        {
            self.requests -= usize::from(!record.is_completion);
            records.push(record);
        }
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
