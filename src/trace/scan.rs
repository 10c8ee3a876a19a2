//! A trace that has been read to its end and found sound.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use super::analysis::footprint::Footprint;
use super::analysis::journal::{LogArea, LogFinder};
use super::analysis::summary::{Fingerprint, Summary, Totals};
use super::clock::Origin;
use super::coarse_times;
use super::copy::NativeCopy;
use super::file_op_pass::{FileOpPass, changed_in_use};
use super::formats::native;
use super::input::Input;
use super::options::{Events, TraceOptions};
use super::pass::{Pass, Plan};
use super::record::UNTIMED;
use super::record::{BATCH_RECORDS, Reader, Record, RecordSource, Sink, Skip};
use super::request::{Request, RequestSource};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::progress::Progress;
use crate::base::units::{BLOCK_BYTES, NS_PER_S};
use crate::base::warning::Warning;

pub struct Trace {
    reader: Reader,
    plan: Plan,
    files: Vec<PathBuf>,
    summary: Summary,
    footprint: Footprint,
    fingerprint: Fingerprint,
    device_names: Vec<String>,
    warnings: Vec<Warning>,
    /// The file of the native copy, if `reader` reads one.
    copy: Option<File>,
}

/// Sees the requests while they are checked, which saves a second pass.
pub trait Observer {
    /// The scan starts, or starts again with other choices.
    fn reset(&mut self);
    fn add(&mut self, batch: &[Request]);
    /// Whether the requests will be read again after the scan.
    fn reads_again(&self) -> bool {
        false
    }
}

impl Observer for () {
    fn reset(&mut self) {}
    fn add(&mut self, _: &[Request]) {}
    fn reads_again(&self) -> bool {
        true
    }
}

impl Trace {
    /// Reads the whole trace, again if the first pass shows that it must be read another way.
    pub fn scan(
        name: &str,
        reader: Reader,
        files: Vec<PathBuf>,
        options: &TraceOptions,
        observer: &mut dyn Observer,
    ) -> Result<Self> {
        let mut scan = Scan::new(name, &reader, options, observer)?;
        let (pass, totals) = scan.settle()?;
        let Scan { plan, mut warnings, copy, .. } = scan;
        let (earliest_ns, latest_ns) = pass.transfer_span_ns;
        let device_names = pass.selection.kept_names(&pass.sink.devices);
        if options.events.is_none() && plan.events != Events::Q {
            let message = format!(
                "the trace has no queue (Q) events, so its {} events are used: they show requests \
                 after merging and at later times. --events chooses the kind",
                plan.events.meaning()
            );
            warnings.insert(reader.warnings.len(), Warning::new("trace-events", message));
        }
        warnings.extend(pass.sink.warnings.iter().cloned());
        warnings.extend(pass.clock.warnings());
        warnings.extend(loss_warnings(&pass.sink));
        let found_ns = totals.steps.coarse_step_ns().filter(|_| reader.open_file_ops.is_none());
        let time_step_ns = plan.spread_ns.or(found_ns);
        if let Some(step_ns) = time_step_ns {
            warnings.push(coarse_times::warning(step_ns, options.spread_times));
        } else if options.spread_times {
            let message = "--spread-times has no effect, because the trace's times are not coarse; leave it out";
            warnings.push(Warning::new("flag-unused", message));
        }
        let (summary, footprint) = totals.finish();
        let file_ops = pass.sink.op_counter.summary();
        let summary = Summary {
            name: name.into(),
            format: reader.format.clone(),
            events: (pass.sink.transfers_by_event != [0; 4]).then_some(plan.events),
            duration_s: latest_ns.saturating_sub(earliest_ns).max(0) as f64 / NS_PER_S,
            untimed: warnings.iter().any(|warning| warning.code == UNTIMED),
            time_step_ns,
            devices: device_names.len() as u32,
            records: pass.sink.seen,
            skipped: pass.sink.skipped_by_reason(),
            file_level: file_ops.as_ref().map(|_| pass.sink.op_counter.totals),
            file_ops,
            fingerprint: format!("{:016x}", pass.fingerprint.0),
            ..summary
        };
        let fingerprint = pass.fingerprint;
        let mut trace = Self {
            reader,
            plan,
            files,
            summary,
            footprint,
            fingerprint,
            device_names,
            warnings,
            copy: None,
        };
        copy.and_then(NativeCopy::finish).into_iter().for_each(|file| trace.read_from_copy(file));
        Ok(trace)
    }

    /// The copy holds the requests after every choice of the plan.
    fn read_from_copy(&mut self, file: File) {
        let name = format!("the temporary copy of {}", self.summary.name);
        let input = file.try_clone().ok().and_then(|file| Input::from_file(name, file).ok());
        if let Some(reader) = input.and_then(|input| native::reader(input).ok()) {
            self.plan = Plan::plain(self.plan.events);
            (self.reader, self.copy) = (reader, Some(file));
        }
    }

    /// Writes the native copy out now, or the kernel might do it during a timed run.
    pub fn sync_copy(&self) {
        self.copy.iter().for_each(|file| _ = file.sync_data());
    }

    /// Devices are renumbered in order of first appearance, as in any trace.
    pub fn from_requests(name: &str, requests: Vec<Request>) -> Result<Self> {
        let requests: Arc<[Request]> = requests.into();
        let open = move || Ok(Listed { requests: requests.clone(), next: 0 });
        let reader = Reader::new("generated", Origin::Own, open);
        Self::scan(name, reader, Vec::new(), &TraceOptions::default(), &mut ())
    }

    /// A copy that can be read again, and has no footprint.
    pub fn for_more_passes(&self) -> Self {
        let (files, footprint, device_names, warnings) = Default::default();
        Self {
            reader: self.reader.clone(),
            plan: self.plan.clone(),
            files,
            summary: self.summary.clone(),
            footprint,
            fingerprint: self.fingerprint,
            device_names,
            warnings,
            copy: None,
        }
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The blocks that reads and writes touch.
    pub fn footprint(&self) -> &Footprint {
        &self.footprint
    }

    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// The files that the trace is read from.
    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// What the trace calls each device, by `Request::device`.
    pub fn device_names(&self) -> &[String] {
        &self.device_names
    }

    /// A fresh pass, the same each time. It fails at its end if a file has changed since the scan.
    pub fn requests(&self) -> Result<Box<dyn RequestSource>> {
        let pass = Pass::start(&self.reader, &self.plan)?;
        Ok(Box::new(CheckedPass { pass, expected: self.fingerprint }))
    }

    pub fn for_each_request(&self, mut visit: impl FnMut(&Request) -> Result<()>) -> Result<()> {
        let (mut source, mut batch) = (self.requests()?, Vec::new());
        loop {
            batch.clear();
            source.fill(&mut batch)?;
            if batch.is_empty() {
                return Ok(());
            }
            batch.iter().try_for_each(&mut visit)?;
        }
    }

    /// A fresh pass over the file operations, or `None` for a block trace.
    pub fn file_ops(&self) -> Result<Option<FileOpPass>> {
        let (Some(open), Some(summary)) = (&self.reader.open_file_ops, &self.summary.file_ops)
        else {
            return Ok(None);
        };
        let sink = Sink::new(self.plan.events, self.plan.skip_bad);
        Ok(Some(FileOpPass::new(open()?, sink, summary.clone())))
    }
}

/// So many requests of the largest size are added up in a small part of a second.
const SLICE_REQUESTS: usize = 256;

struct Scan<'a> {
    name: &'a str,
    reader: &'a Reader,
    options: &'a TraceOptions,
    observer: &'a mut dyn Observer,
    plan: Plan,
    warnings: Vec<Warning>,
    copy: Option<NativeCopy>,
}

impl<'a> Scan<'a> {
    fn new(
        name: &'a str,
        reader: &'a Reader,
        options: &'a TraceOptions,
        observer: &'a mut dyn Observer,
    ) -> Result<Self> {
        if reader.open_file_ops.is_some() && (options.durable_writes || options.spread_times) {
            let flag = if options.durable_writes { "--durable-writes" } else { "--spread-times" };
            return Err(Error::input(format!(
                "{name}: {flag} is for block traces, and this one has file operations, with the \
                 program's own syncs and times; leave it out"
            )));
        }
        let given_log = options.journal_blocks.as_deref().filter(|_| options.strip_journal);
        let plan = Plan {
            devices: options.device.clone(),
            skip_bad: options.skip_bad,
            strip: Vec::from_iter(given_log.map(LogArea::parse_blocks).transpose()?),
            durable_writes: options.durable_writes,
            ..Plan::plain(options.events.unwrap_or_else(|| likely_events(reader)))
        };
        Ok(Self {
            name,
            reader,
            options,
            observer,
            plan,
            warnings: reader.warnings.clone(),
            copy: None,
        })
    }

    fn settle(&mut self) -> Result<(Pass, Totals)> {
        loop {
            let (pass, totals) = self.read_all()?;
            if self.choose_events(&pass)? || self.choose_order(&pass) {
                continue;
            }
            let named = |error: Error| error.at(self.name);
            pass.selection.check_all_found(&pass.sink.devices).map_err(named)?;
            if pass.selection.kept_names(&pass.sink.devices).is_empty() {
                return Err(named(no_requests(self.reader, &pass.sink)));
            }
            if !self.choose_spreading(&totals) && !self.choose_stripping(&pass) {
                return Ok((pass, totals));
            }
        }
    }

    fn read_all(&mut self) -> Result<(Pass, Totals)> {
        let mut pass = Pass::start(self.reader, &self.plan)?;
        pass.log_finder = self.plan.strip.is_empty().then(LogFinder::new);
        self.observer.reset();
        // Our own formats and generators are as fast as the copy would be.
        let is_worth_copying = self.reader.origin != Origin::Own && self.observer.reads_again();
        self.copy = is_worth_copying.then(NativeCopy::start).flatten();
        let mut totals = Totals::default();
        // Parsing takes one core, and adding up another.
        let (send, batches) = std::sync::mpsc::sync_channel(8);
        let parse = move || loop {
            let mut batch = Vec::with_capacity(BATCH_RECORDS);
            pass.fill(&mut batch, true)?;
            if batch.is_empty() || send.send(batch).is_err() {
                return Ok(pass);
            }
        };
        let pass: Result<Pass> = std::thread::scope(|scope| {
            let parser = scope.spawn(parse);
            // Returning drops the queue, which stops the parser.
            let progress = Progress::counting("reading the trace");
            for batch in batches {
                progress.add(batch.len() as u64);
                for slice in batch.chunks(SLICE_REQUESTS) {
                    interrupt::check()?;
                    totals.add(slice);
                    totals.check_memory().map_err(|error| error.at(self.name))?;
                    self.observer.add(slice);
                    self.copy.take_if(|copy| copy.add(slice).is_err());
                }
            }
            parser.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        Ok((pass?, totals))
    }

    /// Like the other choices, returns whether the plan has changed.
    fn choose_events(&mut self, pass: &Pass) -> Result<bool> {
        let has = |events: &Events| pass.sink.transfers_by_event[*events as usize] > 0;
        let best = Events::ALL.into_iter().find(has);
        let problem = match (self.options.events, best) {
            (Some(_), None) => {
                format!("holds no kernel events as {}; leave --events out", self.reader.format)
            }
            (Some(asked), Some(best)) if !has(&asked) => {
                format!("has no {} events; try --events {best:?}", asked.meaning())
            }
            (None, Some(best)) if best != self.plan.events => {
                self.plan.events = best;
                return Ok(true);
            }
            _ => return Ok(false),
        };
        Err(Error::input(problem).at(self.name))
    }

    fn choose_order(&mut self, pass: &Pass) -> bool {
        let sort = self.reader.sorts_by_time && !self.plan.sort && pass.clock.steps_back > 0;
        if sort {
            self.plan.sort = true;
            let message = format!(
                "time steps back at {} record(s), as when a tracer's per-CPU buffers are written \
                 in turn; the requests are put in order of time",
                pass.clock.steps_back
            );
            self.warnings.push(Warning::new("trace-time-sorted", message));
        }
        sort
    }

    fn choose_spreading(&mut self, totals: &Totals) -> bool {
        if !self.options.spread_times || self.plan.spread_ns.is_some() {
            return false;
        }
        self.plan.spread_ns = totals.steps.coarse_step_ns();
        self.plan.spread_ns.is_some()
    }

    fn choose_stripping(&mut self, pass: &Pass) -> bool {
        let Some(finder) = &pass.log_finder else {
            let message = format!(
                "{} writes to the file system's journal are left out, and its commits kept as \
                 flushes. Blocks that were only logged and never written home are missing; a \
                 capture without a journal is more faithful",
                pass.sink.skipped(Skip::Journal)
            );
            self.warnings.push(Warning::new("trace-journal-stripped", message));
            return false;
        };
        let (logs, commits) = finder.finish();
        if self.options.strip_journal && !logs.is_empty() {
            self.plan.strip = logs;
            return true;
        }
        self.warnings.extend(journal_warning(&logs, commits, &pass.sink, self.options));
        false
    }
}

/// The best kind among a trace's first events. If the guess is wrong, the scan starts again.
fn likely_events(reader: &Reader) -> Events {
    let mut sink = Sink::new(Events::Q, true);
    if reader.origin != Origin::Own {
        // The scan will meet any fault again, and report it.
        let _ = (reader.open)().and_then(|mut source| source.read(&mut sink));
    }
    Events::ALL
        .into_iter()
        .find(|it| sink.transfers_by_event[*it as usize] > 0)
        .unwrap_or(Events::Q)
}

fn journal_warning(
    logs: &[LogArea],
    commits: u64,
    sink: &Sink,
    options: &TraceOptions,
) -> Option<Warning> {
    let twice = "so a journaling scheme would log that log again";
    let message = if !logs.is_empty() {
        let place = |LogArea { bytes, .. }: &LogArea| {
            format!("{}-{}", bytes.start / BLOCK_BYTES, (bytes.end - 1) / BLOCK_BYTES)
        };
        let places = logs.iter().map(place).collect::<Vec<_>>().join(", ");
        format!(
            "the trace holds a file system's own journal ({commits} commits in blocks {places}), \
             {twice}; pass --strip-journal, or capture on a file system without one"
        )
    } else if let Some(thread) = &sink.journal_thread {
        format!(
            "the trace names the journal thread `{thread}`, {twice}, but does not show where the \
             log lies; to remove it pass --strip-journal with --journal-blocks"
        )
    } else {
        let message = "--strip-journal found no journal and removed nothing; if there is one, \
                       give its place with --journal-blocks";
        return options.strip_journal.then(|| Warning::new("trace-no-journal", message));
    };
    Some(Warning::new("trace-has-journal", message))
}

/// In a warning, a quotation from the trace follows this.
pub(super) const FIRST_BAD_RECORD: &str = "; the first is at ";

fn loss_warnings(sink: &Sink) -> Vec<Warning> {
    let mut warnings = Vec::new();
    if let Some(first) = &sink.first_malformed {
        let count = sink.skipped(Skip::Malformed);
        let message = format!("{count} malformed record(s) left out{FIRST_BAD_RECORD}{first}");
        warnings.push(Warning::new("trace-bad-records", message));
    }
    if let count @ 1.. = sink.skipped(Skip::NoDirection) {
        let message = format!("{count} record(s) left out that say neither read nor write");
        warnings.push(Warning::new("trace-no-direction", message));
    }
    if sink.lost_events > 0 {
        let message = format!(
            "{} event(s) were lost or filtered out when the trace was made, so requests may be \
             missing; capture again with larger buffers",
            sink.lost_events
        );
        warnings.push(Warning::new("trace-lost-events", message));
    }
    warnings
}

fn no_requests(reader: &Reader, sink: &Sink) -> Error {
    let counts = sink.skipped_by_reason().into_iter();
    let counts = counts.map(|(reason, count)| format!("{count} {}", reason.replace('_', " ")));
    let skipped = match counts.collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => none,
        reasons => format!(" (skipped: {reasons})"),
    };
    let Reader { format, if_empty, .. } = reader;
    Error::input(format!("holds no requests when read as {format}{skipped}; {if_empty}"))
}

struct CheckedPass {
    pass: Pass,
    expected: Fingerprint,
}

impl RequestSource for CheckedPass {
    fn fill(&mut self, batch: &mut Vec<Request>) -> Result<()> {
        let before = batch.len();
        self.pass.fill(batch, false)?;
        if batch.len() == before && self.pass.fingerprint != self.expected {
            return Err(changed_in_use());
        }
        Ok(())
    }
}

struct Listed {
    requests: Arc<[Request]>,
    next: usize,
}

impl RecordSource for Listed {
    fn read(&mut self, sink: &mut Sink) -> Result<bool> {
        for request in self.requests[self.next..].iter().take(BATCH_RECORDS) {
            self.next += 1;
            sink.device(request.device.to_string().as_bytes())
                .and_then(|device| sink.push(Record { device, ..Record::from(*request) }))
                .map_err(|cause| Error::input(format!("request {}: {}", self.next, cause.0)))?;
        }
        Ok(self.next < self.requests.len())
    }
}
