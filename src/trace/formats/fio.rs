//! fio's iolog, versions 2 and 3. Each file that the log names is a device of its own.

use std::io::{self, Write};

use crate::base::error::{Error, Result};
use crate::base::units::GIB;
use crate::trace::clock::Origin;
use crate::trace::encode::Encode;
use crate::trace::input::Input;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::options::{TraceOptions, parse_time_unit};
use crate::trace::record::UNTIMED;
use crate::trace::record::{Reader, Record, Sink, Skip};
use crate::trace::request::Op;
use crate::trace::request::Request;
use crate::trace::text::lines::{LineParser, Lines, Sample, Words};
use crate::trace::text::numbers::{self, quoted};

/// The version that a header line gives.
#[inline]
fn header_version(line: &[u8]) -> Option<u8> {
    match line.split_at_checked(12)? {
        (start, [version @ b'0'..=b'9', rest @ ..])
            if start.eq_ignore_ascii_case(b"fio version ")
                && rest.eq_ignore_ascii_case(b" iolog") =>
        {
            Some(version - b'0')
        }
        _ => None,
    }
}

pub fn recognises(sample: &Sample) -> bool {
    sample.lines().take(20).any(|line| header_version(line).is_some())
}

pub fn reader(input: Input, sample: &Sample, options: &TraceOptions) -> Result<Reader> {
    options.refuse_flags_except("fio", &["--time-unit"])?;
    let Some(version @ 2..=3) = sample.lines().take(20).find_map(header_version) else {
        return Err(Error::input(
            "does not start with `fio version 2 iolog` or `fio version 3 iolog`; add that line",
        ));
    };
    let time_unit_ns = options.time_unit.as_deref().map(parse_time_unit).transpose()?;
    let open = move || Lines::open(&input, Iolog { time_unit_ns, ..Iolog::default() });
    Ok(Reader::new(&format!("fio-iolog-v{version}"), Origin::OwnIfNear, open))
}

#[derive(Default)]
struct Iolog {
    time_unit_ns: Option<u64>,
    /// Zero before the first header.
    version: u8,
    /// fio appends to a log, and each run counts time from its own start.
    run_start_ns: i128,
    latest_ns: i128,
    is_timed: bool,
    /// The files that were added under a name with a space.
    spaced_names: Vec<Vec<u8>>,
    /// The file of the line before, with a space on each side, and its device.
    usual_file: (Vec<u8>, u32),
}

#[derive(Clone, Copy)]
enum Action {
    Request(Op),
    Wait,
    FileChange,
}

const ACTIONS: [(&[u8], Action); 12] = [
    (b"read", Action::Request(Op::Read)),
    (b"write", Action::Request(Op::Write)),
    (b"sync", Action::Request(Op::Flush)),
    (b"datasync", Action::Request(Op::Flush)),
    (b"syncfs", Action::Request(Op::Flush)),
    (b"trim", Action::Request(Op::Discard)),
    (b"wait", Action::Wait),
    (b"add", Action::FileChange),
    (b"open", Action::FileChange),
    (b"close", Action::FileChange),
    (b"unlink", Action::FileChange),
    // It starts writeback and promises nothing, so it is no flush.
    (b"sync_file_range", Action::FileChange),
];

#[inline]
fn action_named(word: &[u8]) -> Option<Action> {
    match word {
        b"read" => Some(Action::Request(Op::Read)),
        b"write" => Some(Action::Request(Op::Write)),
        _ => ACTIONS
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(word))
            .map(|(_, action)| *action),
    }
}

impl Iolog {
    fn start_run(&mut self, version: u8, sink: &mut Sink) -> Parsed {
        if !(2..=3).contains(&version) {
            return Err(Malformed(format!("iolog version {version} is neither 2 nor 3")));
        }
        if self.version != 0 {
            sink.warn("trace-appended-runs", || {
                "the log holds several runs, because fio appends to it; they are replayed one \
                 after another. Delete the log before a run to record that run alone"
                    .into()
            });
        }
        (self.version, self.run_start_ns) = (version, self.latest_ns);
        Ok(())
    }

    /// The file's name and the words after it, where that name holds a space. Only a name that the
    /// log has added is believed, as a torn line looks the same.
    #[cold]
    fn split_spaced_name<'a>(&mut self, rest: &'a [u8]) -> Option<(&'a [u8], Words<'a>)> {
        const MAX_SPACED_NAMES: usize = 4096;
        let rest = rest.trim_ascii_start();
        if let Some(name) =
            rest.strip_suffix(b" add").filter(|_| self.spaced_names.len() < MAX_SPACED_NAMES)
        {
            self.spaced_names.push(name.into());
        }
        let names = self
            .spaced_names
            .iter()
            .filter(|name| rest.starts_with(name) && rest.get(name.len()) == Some(&b' '));
        let (name, after) = rest.split_at(names.map(Vec::len).max()?);
        Some((name, Words(after)))
    }

    fn wait_until(&mut self, time: &[u8], sink: &mut Sink) -> Parsed {
        let since_start_ns = numbers::time_ns(time, self.time_unit_ns.unwrap_or(1_000_000))?;
        self.latest_ns = self.latest_ns.max(self.run_start_ns.saturating_add(since_start_ns));
        self.is_timed = true;
        if self.time_unit_ns.is_none() {
            sink.warn("trace-unit-assumed", || {
                "`wait` is read as milliseconds since the start, as fio runs it, though its \
                 manual says microseconds since the last wait; --time-unit changes the unit"
                    .into()
            });
        }
        sink.skip(Skip::Bookkeeping);
        Ok(())
    }
}

impl Iolog {
    /// A read or a write as fio prints it, on the same file as the one before.
    #[inline(always)]
    fn parse_usual_line(&self, line: &[u8]) -> Option<Record> {
        let (file, device) = &self.usual_file;
        let (rest, len_bytes) = numbers::split_last_number(line)?;
        let (rest, offset_bytes) = numbers::split_last_number(rest.strip_suffix(b" ")?)?;
        let action = rest.last_chunk::<6>()?;
        // No branch turns on which it is, as a processor cannot guess that.
        let (is_read, is_write) = (action == b" read ", action == b"write ");
        let rest =
            rest.get(..rest.len() - 5 - usize::from(is_write)).filter(|_| is_read | is_write)?;
        let time = rest.strip_suffix(&file[..]).filter(|_| !file.is_empty())?;
        let time_ns =
            i128::from(numbers::digits(time)?) * i128::from(self.time_unit_ns.unwrap_or(1000));
        let op = if is_write { Op::Write } else { Op::Read };
        Some(Record::new(self.run_start_ns + time_ns, *device, op, offset_bytes, len_bytes))
    }

    #[inline(always)]
    fn push(&mut self, record: Record, sink: &mut Sink) -> Parsed {
        self.latest_ns = self.latest_ns.max(record.time_ns).min(1 << 110);
        sink.push(record)
    }

    #[inline(never)]
    fn parse_line(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        self.usual_file.0.clear();
        if let Some(version) = header_version(line) {
            return self.start_run(version, sink);
        }
        let mut words = Words(line);
        let time_ns = match self.version {
            0 if Words(line).filter_map(numbers::digits).count() < 2 => return Ok(()),
            0 => return Err(Malformed("a record comes before the iolog's header".into())),
            2 => self.latest_ns,
            _ => {
                self.run_start_ns
                    + numbers::time_ns(
                        words.next().unwrap_or_default(),
                        self.time_unit_ns.unwrap_or(1000),
                    )?
            }
        };
        let rest = words.0;
        let (mut file, mut action) =
            (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        if (action_named(action).is_none() || !self.spaced_names.is_empty())
            && let Some(spaced) = self.split_spaced_name(rest)
        {
            (file, words) = spaced;
            action = words.next().unwrap_or_default();
        }
        let mut next = || words.next().unwrap_or_default();
        let (offset, len) = (next(), next());
        let record = match action_named(action) {
            Some(Action::Wait) => return self.wait_until(offset, sink),
            Some(Action::FileChange) => {
                sink.skip(Skip::Bookkeeping);
                return Ok(());
            }
            Some(Action::Request(Op::Flush)) => {
                Record::new(time_ns, sink.device(file)?, Op::Flush, 0, 0)
            }
            Some(Action::Request(op)) => {
                let (offset, len) =
                    (numbers::whole(offset, "offset")?, numbers::whole(len, "length")?);
                Record::new(time_ns, sink.device(file)?, op, offset, len)
            }
            None => {
                return Err(Malformed(format!(
                    "{} has no iolog action (read, write, trim, sync, datasync, wait, add, open \
                     or close) after the file's name",
                    quoted(line)
                )));
            }
        };
        if let extra @ [_, ..] = next() {
            return Err(Malformed(format!("{} follows the length", quoted(extra))));
        }
        self.is_timed |= self.version == 3;
        if self.version == 3 && self.spaced_names.is_empty() {
            [b" ", file, b" "].iter().for_each(|part| self.usual_file.0.extend_from_slice(part));
            self.usual_file.1 = record.device;
        }
        self.push(record, sink)
    }
}

impl LineParser for Iolog {
    #[inline]
    fn parse(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        let parsed = match self.parse_usual_line(line) {
            Some(record) => self.push(record, sink),
            None => self.parse_line(line, sink),
        };
        parsed.map_err(|Malformed(cause)| {
            let remedy = "several fio jobs share one log; give each job its own write_iolog";
            Malformed(match memchr::memmem::find(line, b"fio version ") {
                Some(1..) => format!("the line is torn by another header, as when {remedy}"),
                _ => format!("{cause} (lines get torn when {remedy})"),
            })
        })
    }

    fn finish(&mut self, sink: &mut Sink) {
        if !self.is_timed {
            sink.warn(UNTIMED, || {
                "the log has no times, so every request is due at once and no timer fires; fio \
                 3.31 and later write version 3, which has them"
                    .into()
            });
        }
    }
}

/// Writes version 3. It names plain files in the current folder, so that fio run on the log
/// without `replay_redirect` harms no disk.
#[derive(Default)]
pub struct Encoder {
    files: u32,
    latest_us: u64,
}

impl Encode for Encoder {
    fn start(&mut self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "fio version 3 iolog")
    }

    fn request(&mut self, request: &Request, out: &mut dyn Write) -> io::Result<()> {
        /// fio reads a length into 32 bits.
        const MAX_LEN_BYTES: u64 = 2 * GIB;
        self.latest_us = request.time_ns / 1000;
        let mut line = |device: u32, action: std::fmt::Arguments| {
            writeln!(out, "{} ubjbench-device-{device}.img {action}", self.latest_us)
        };
        while self.files <= request.device {
            line(self.files, format_args!("add"))?;
            line(self.files, format_args!("open"))?;
            self.files += 1;
        }
        let action = match request.op {
            Op::Read => "read",
            Op::Write => "write",
            Op::Discard | Op::Flush => "trim",
        };
        let end_bytes = request.offset_bytes + request.len_bytes;
        for offset in (request.offset_bytes..end_bytes).step_by(MAX_LEN_BYTES as usize) {
            let len = (end_bytes - offset).min(MAX_LEN_BYTES);
            line(request.device, format_args!("{action} {offset} {len}"))?;
        }
        if request.op == Op::Flush || request.fua {
            line(request.device, format_args!("datasync 0 0"))?;
        }
        Ok(())
    }

    fn end(&mut self, out: &mut dyn Write) -> io::Result<()> {
        (0..self.files).try_for_each(|device| {
            writeln!(out, "{} ubjbench-device-{device}.img close", self.latest_us)
        })
    }

    fn loss(&self, request: &Request) -> Option<&'static str> {
        match request {
            Request { fua: true, .. } => Some("FUA writes become a write and a flush"),
            Request { meta: true, .. } => Some("requests lose a metadata flag"),
            _ => None,
        }
    }
}
