//! Gives each request of a kernel's trace its latency, from the completion events that follow it.
//! Events carry no id, so they are matched by their range. The kernel merges and splits requests,
//! and so one completion may end several requests, or a part of one.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::record::Record;
use super::request::Op;

/// A request whose completion does not come within this many later requests gets no latency.
const WINDOW_REQUESTS: usize = 1 << 16;
/// If a range is asked for again after this long, the first completion was lost.
const LOST_AFTER_NS: i128 = 1_000_000_000;
const RECENT_FUA_WRITES: usize = 64;

/// The device, the operation and the offset of a transfer, and then its number.
type Key = (u32, Op, u64, u64);

#[derive(Default)]
pub struct Matcher {
    /// Each request, with its bytes that are not yet complete.
    window: VecDeque<(Record, u64)>,
    /// The number of the first request in the window.
    first: u64,
    /// The requests from this number on are not yet in the lists below. Many traces have no
    /// completions, and never need those lists.
    unlisted: u64,
    /// The end of each transfer that is not yet complete.
    open: BTreeMap<Key, u64>,
    /// By device.
    flushes: HashMap<u32, Flushes>,
    fua_writes: VecDeque<u64>,
}

#[derive(Default)]
struct Flushes {
    open: VecDeque<u64>,
    /// When the device last completed a flush command.
    completed_ns: Option<i128>,
}

impl Matcher {
    /// Takes the records, and puts in their place the requests whose turn has come.
    pub fn exchange(&mut self, records: &mut Vec<Record>, ended: bool) {
        for record in records.drain(..) {
            if !record.is_completion {
                self.window.push_back((record, record.len_bytes));
                continue;
            }
            let end = self.first + self.window.len() as u64;
            (self.unlisted.max(self.first)..end).for_each(|number| self.list(number));
            self.unlisted = end;
            if record.len_bytes == 0 {
                self.complete_empty(&record);
            } else {
                self.complete_range(&record);
            }
        }
        let held = self.window.len();
        let overdue = if ended { held.min(4096) } else { held.saturating_sub(WINDOW_REQUESTS) };
        let is_final = |(record, _): &&(Record, u64)| record.latency_ns > 0 && !record.fua;
        let due = overdue + self.window.range(overdue..).take_while(is_final).count();
        for (record, left_bytes) in self.window.drain(..due) {
            if left_bytes > 0 {
                self.open.remove(&key_of(&record, self.first));
            } else if record.op == Op::Flush
                && let Some(flushes) = self.flushes.get_mut(&record.device)
            {
                flushes.open.pop_front_if(|number| *number == self.first);
            }
            self.first += 1;
            records.push(record);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.window.is_empty()
    }

    fn request(&mut self, number: u64) -> &mut (Record, u64) {
        &mut self.window[(number - self.first) as usize]
    }

    fn list(&mut self, number: u64) {
        let record = self.request(number).0;
        if record.op == Op::Flush {
            return self.flushes.entry(record.device).or_default().open.push_back(number);
        }
        let key = key_of(&record, number);
        if let Some((&twin, _)) = self.open.range(key_of(&record, 0)..key).next()
            && record.time_ns - self.request(twin.3).0.time_ns > LOST_AFTER_NS
        {
            self.open.remove(&twin);
        }
        self.open.insert(key, record.offset_bytes + record.len_bytes);
        if record.fua {
            self.fua_writes.push_front(number);
            self.fua_writes.truncate(RECENT_FUA_WRITES);
        }
    }

    fn complete_range(&mut self, completion: &Record) {
        let Record { device, op, time_ns, .. } = *completion;
        let end_bytes = completion.offset_bytes.saturating_add(completion.len_bytes);
        let mut at_bytes = completion.offset_bytes;
        while at_bytes < end_bytes {
            let here = (device, op, at_bytes, 0);
            let next = self.open.range(here..(device, op, end_bytes, 0)).next();
            let found = next.filter(|(key, _)| key.2 == at_bytes).or_else(|| {
                // A later part of a request that was split.
                let before = self.open.range((device, op, 0, 0)..here).next_back();
                before.filter(|(_, its_end_bytes)| **its_end_bytes > at_bytes).or(next)
            });
            let Some((&key, &its_end_bytes)) = found else { return };
            let done_bytes = its_end_bytes.min(end_bytes) - at_bytes.max(key.2);
            let (record, left_bytes) = self.request(key.3);
            *left_bytes = left_bytes.saturating_sub(done_bytes);
            if *left_bytes == 0 {
                record.set_latency(time_ns - record.time_ns);
                self.open.remove(&key);
            }
            at_bytes = its_end_bytes;
        }
    }

    /// The kernel traces two kinds of completion with no data. One is for the flush command that
    /// the device ran. The other is for each request that had waited for that command.
    fn complete_empty(&mut self, completion: &Record) {
        let is_flush_command = completion.op == Op::Flush || completion.flush_first;
        if !is_flush_command && (completion.op != Op::Write || self.extend_fua_write(completion)) {
            return;
        }
        let flushes = self.flushes.entry(completion.device).or_default();
        let previous_ns = flushes.completed_ns;
        if is_flush_command {
            flushes.completed_ns = Some(completion.time_ns);
        } else if previous_ns.is_some() {
            return;
        }
        // One command serves all the flushes that came while the previous command ran.
        while let Some(number) = flushes.open.pop_front() {
            let record = &mut self.window[(number - self.first) as usize].0;
            record.set_latency(completion.time_ns - record.time_ns);
            let next = flushes.open.front().map(|it| &self.window[(it - self.first) as usize].0);
            if next.is_none_or(|it| Some(it.time_ns) > previous_ns) {
                return;
            }
        }
    }

    /// On a device without FUA, such a write ends only after a flush that follows its data.
    fn extend_fua_write(&mut self, completion: &Record) -> bool {
        for number in self.fua_writes.iter().take_while(|number| **number >= self.first) {
            let (record, left_bytes) = &mut self.window[(number - self.first) as usize];
            if key_of(record, 0) == key_of(completion, 0) && *left_bytes == 0 {
                record.set_latency(completion.time_ns - record.time_ns);
                return true;
            }
        }
        false
    }
}

fn key_of(record: &Record, number: u64) -> Key {
    (record.device, record.op, record.offset_bytes, number)
}
