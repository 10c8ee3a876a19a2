//! The output of bcc's `biosnoop` and perf-tools' `iosnoop`. The name of a process may hold spaces,
//! and it or the disk's may be blank, so a row is read from its two ends.

use crate::base::error::{Error, Result};
use crate::base::units::SECTOR_BYTES;
use crate::base::warning::Warning;
use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::options::Format;
use crate::trace::record::UNTIMED;
use crate::trace::record::{Reader, Sink, Skip};
use crate::trace::request::{MAX_TRANSFER_BYTES, Op};
use crate::trace::rwbs::Command;
use crate::trace::text::clock_times::TimeOfDay;
use crate::trace::text::lines::{LineParser, Lines, Sample, Words};
use crate::trace::text::numbers::{self, quoted};
use crate::trace::text::{asides, remarks};

/// What the tool's options made of the columns.
#[derive(Debug, Clone, Copy)]
struct Columns {
    format: Format,
    is_timed: bool,
    /// The first column is the time of a request's start, and not of its completion.
    has_starts: bool,
    /// The last column is the latency in milliseconds.
    has_latency: bool,
    /// Those after the bytes, such as the latency.
    trailing: usize,
}

impl Columns {
    fn from_header(line: &[u8]) -> Option<Self> {
        let names = Vec::from_iter(Words(line).map(<[u8]>::to_ascii_uppercase));
        let names = Vec::from_iter(names.iter().map(Vec::as_slice));
        let bytes_at = names.iter().position(|name| *name == b"BYTES")?;
        let (format, times) = match &names[..bytes_at] {
            [times @ .., b"COMM", b"PID", b"DISK", b"T", b"SECTOR"] => (Format::Biosnoop, times),
            [times @ .., b"COMM", b"PID", b"TYPE", b"DEV", b"BLOCK"] => (Format::Iosnoop, times),
            _ => return None,
        };
        let is_known =
            |name: &&[u8]| matches!(*name, b"TIME(S)" | b"TIMESTAMP" | b"STARTS" | b"ENDS");
        let columns = Self {
            format,
            is_timed: !times.is_empty(),
            has_starts: matches!(times, [b"STARTS", ..]),
            has_latency: matches!(names[..], [.., b"LAT(MS)" | b"LATMS"]),
            trailing: names.len() - bytes_at - 1,
        };
        times.iter().all(is_known).then_some(columns)
    }

    fn find(sample: &Sample) -> Option<Self> {
        sample.lines().take(1000).find_map(Self::from_header)
    }
}

pub fn recognises(sample: &Sample) -> Option<Format> {
    Columns::find(sample).map(|columns| columns.format)
}

/// With `wants_issue_times`, a time of completion is moved back by the latency.
pub fn reader(input: Input, sample: &Sample, wants_issue_times: bool) -> Result<Reader> {
    let columns = Columns::find(sample).ok_or_else(|| {
        Error::input(
            "lacks the header line that biosnoop and iosnoop print; add it, or use --columns",
        )
    })?;
    let message = "the trace has no times, so every request is due at once and no timer fires; run iosnoop with -s";
    let warnings = Vec::from_iter((!columns.is_timed).then(|| Warning::new(UNTIMED, message)));
    let open = move || {
        let clock = TimeOfDay::default();
        Lines::open(&input, Snoop { columns, wants_issue_times, has_header: false, clock })
    };
    // Rows are printed as requests complete.
    Ok(Reader {
        sorts_by_time: true,
        warnings,
        ..Reader::new(&columns.format.name(), Origin::FirstRequest, open)
    })
}

struct Snoop {
    columns: Columns,
    wants_issue_times: bool,
    has_header: bool,
    clock: TimeOfDay,
}

impl Snoop {
    fn parse_row(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        let mut words = line
            .rsplit(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty())
            .skip(self.columns.trailing);
        let mut next = || {
            words.next().ok_or_else(|| Malformed(format!("{} has too few columns", quoted(line))))
        };
        let len_bytes = numbers::whole(next()?, "size")?;
        // A flush has no place, which prints as -1 or as the largest number.
        let sector = match next()? {
            b"-1" => u64::MAX,
            word => numbers::whole(word, "sector")?,
        };
        let (mut device, letters) = match (next()?, next()?) {
            (letters, disk) if self.columns.format == Format::Biosnoop => (disk, letters),
            pair => pair,
        };
        // With a blank disk, this was the process id.
        let mut thread = numbers::thread_id(device);
        if numbers::digits(device).is_some() {
            device = b"?";
        } else {
            thread = next().map_or(0, numbers::thread_id);
        }
        let time_ns = match Words(line).next().filter(|_| self.columns.is_timed) {
            Some(time) => numbers::time_ns(time, 1_000_000_000)
                .or_else(|cause| self.clock.advance(time).ok_or(cause))?,
            None => 0,
        };
        let len_bytes = if sector == u64::MAX { 0 } else { len_bytes };
        let kind = match Command::parse(letters)?.request() {
            // biosnoop calls every command a read or a write.
            Some(kind) if kind.op == Op::Discard || len_bytes <= MAX_TRANSFER_BYTES => kind,
            _ => {
                sink.skip(Skip::OtherCommand);
                return Ok(());
            }
        };
        if let Some(process) = Words(line).find(|word| word[0].is_ascii_alphabetic()) {
            sink.note_process(process);
        }
        let device = sink.device(device)?;
        let mut record =
            kind.record(time_ns, device, sector.saturating_mul(SECTOR_BYTES), len_bytes);
        record.thread = thread;
        if let Some(latency_ns) = self.latency_ns(line) {
            if self.columns.has_starts {
                record.set_latency(latency_ns);
            } else if self.wants_issue_times {
                sink.move_to_issue(&mut record, latency_ns);
            }
        }
        sink.push(record)
    }

    fn latency_ns(&self, line: &[u8]) -> Option<i128> {
        let last = Words(line).last().filter(|_| self.columns.has_latency && self.columns.is_timed);
        numbers::time_ns(last?, 1_000_000).ok()
    }
}

impl LineParser for Snoop {
    fn parse(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        let line = line.strip_prefix(b"^C").filter(|rest| !rest.is_empty()).unwrap_or(line);
        // Before the header come banners, and perhaps a compiler's warnings.
        let outcome = if self.has_header { self.parse_row(line, sink) } else { Ok(()) };
        if self.has_header && outcome.is_ok() {
            return outcome;
        }
        if let Some(columns) = Columns::from_header(line) {
            (self.columns, self.has_header) = (columns, true);
            return Ok(());
        }
        if remarks::is_remark(line, sink) || outcome.is_ok() {
            return Ok(());
        }
        // A process's name can have many words, but a row still ends with its address and size.
        let numbers_at_end = line.rsplit(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let numbers_at_end = numbers_at_end.take(3).filter(|word| numbers::is_number(word)).count();
        if asides::is_hex_dump(line) || numbers_at_end < 2 && asides::is_text_or_dump(line) {
            asides::skip(line, sink);
            return Ok(());
        }
        outcome
    }
}
