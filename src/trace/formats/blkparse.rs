//! blkparse's default text: `maj,min cpu sequence seconds pid ACTION RWBS sector + count [process]`.

use super::kernel_event::{Place, Requests};
use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::options::Events;
use crate::trace::record::{Reader, Sink, Skip};
use crate::trace::rwbs::{Command, event_of_action, is_action};
use crate::trace::text::lines::{LineParser, Lines, Sample, Words};
use crate::trace::text::numbers::{self, quoted};
use crate::trace::text::{asides, remarks};

const SECOND_NS: i128 = 1_000_000_000;
/// A time before the first prints as just under 2^64 ns, with the seconds whole or cut to 32 bits.
const WRAPS_NS: [i128; 2] = [1 << 64, 1_266_874_889_709_551_616];
/// What blkparse says on standard error, which may have been saved with the events.
const NOTES: [&str; 5] =
    ["input file ", " not found for (", "sector alias", "bad fs action", "bad pc action"];

pub fn recognises(sample: &Sample) -> bool {
    sample.lines().take(1000).any(|line| {
        let words = Vec::from_iter(Words(line).take(7));
        matches!(words[..], [device, cpu, _, time, _, action, _] if is_device(device)
            && numbers::digits(cpu).is_some()
            && numbers::is_number(time)
            && is_action(action))
    })
}

/// `selected` is what `--device` keeps.
pub fn reader(input: Input, selected: Vec<String>) -> Reader {
    let open = move || {
        Lines::open(
            &input,
            Blkparse {
                among_events: false,
                ends_in_bracket: false,
                requests: Requests::new(&selected),
            },
        )
    };
    Reader { sorts_by_time: true, ..Reader::new("blkparse", Origin::FirstRequest, open) }
}

/// `8,16`.
#[inline]
pub fn is_device(word: &[u8]) -> bool {
    let comma = word.iter().position(|byte| !byte.is_ascii_digit());
    comma.is_some_and(|at| {
        at > 0
            && word[at] == b','
            && at + 1 < word.len()
            && word[at + 1..].iter().all(u8::is_ascii_digit)
    })
}

struct Blkparse {
    /// Titles come before the events and a summary after. Any other text among them gets a warning.
    among_events: bool,
    ends_in_bracket: bool,
    requests: Requests,
}

impl LineParser for Blkparse {
    #[inline]
    fn parse(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        let mut words = Words(line);
        let device = words.next().unwrap_or_default();
        if !is_device(device) {
            return self.parse_prose(line, sink);
        }
        (self.among_events, self.ends_in_bracket) = (true, line.ends_with(b"]"));
        let mut time_ns = numbers::time_ns(words.nth(2).unwrap_or_default(), SECOND_NS as u64)?;
        if let Some(wrap_ns) =
            WRAPS_NS.iter().find(|ns| (1..86_400 * SECOND_NS).contains(&(*ns - time_ns)))
        {
            time_ns -= wrap_ns;
        }
        let thread = words.next().map_or(0, numbers::thread_id);
        parse_event(time_ns, thread, device, words, &mut self.requests, sink)
    }

    fn finish(&mut self, sink: &mut Sink) {
        self.requests.finish(sink);
    }

    fn is_partial(&self, line: &[u8]) -> bool {
        let is_event = line.trim_ascii_start().first().is_some_and(u8::is_ascii_digit);
        is_event && self.ends_in_bracket && !line.ends_with(b"]")
    }
}

impl Blkparse {
    #[cold]
    fn parse_prose(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        // The terminal's echo of Ctrl-C lands in front of whatever comes next.
        if let Some(rest @ [_, ..]) = line.strip_prefix(b"^C") {
            return self.parse(rest, sink);
        }
        let text = String::from_utf8_lossy(line).trim().to_lowercase();
        if starts_summary(&text) {
            self.among_events = false;
        }
        // `Skips: 2 forward (1,340 -   3.1%)`
        if let Some((_, skipped)) =
            text.strip_prefix("skips:").and_then(|rest| rest.split_once('('))
        {
            let count = skipped.split(' ').next().unwrap_or_default().replace(',', "");
            sink.lost_events = sink.lost_events.saturating_add(count.parse().unwrap_or(0));
        }
        let looks_like_event = text.contains(" + ") && text.ends_with(']');
        let is_note = NOTES.iter().any(|note| text.contains(note));
        if !looks_like_event && (remarks::is_remark(line, sink) || is_note || !self.among_events) {
            return Ok(());
        }
        if !looks_like_event && asides::is_text_or_dump(line) {
            asides::skip(line, sink);
            return Ok(());
        }
        Err(Malformed(format!("{} does not start with a device such as 8,0", quoted(line))))
    }
}

/// `CPU0 (sda):`, blktrace's own `=== sda ===`, or with `blkparse -s` a program, as in `dd (412)`.
fn starts_summary(text: &str) -> bool {
    let process_id = text
        .strip_suffix(')')
        .and_then(|text| text.rsplit_once(" ("))
        .map(|(_, id)| id.trim_end_matches(", ..."));
    text.ends_with("):")
        || ["throughput (", "reads queued:", "=== "].iter().any(|opening| text.starts_with(opening))
        || process_id.is_some_and(|id| numbers::digits(id.as_bytes()).is_some())
}

/// Reads a line from its action on. ftrace's `blk` tracer prints the same.
#[inline]
pub fn parse_event(
    time_ns: i128,
    thread: u32,
    device: &[u8],
    mut words: Words,
    requests: &mut Requests,
    sink: &mut Sink,
) -> Parsed {
    let action = words.next().unwrap_or_default();
    let Some(event) = event_of_action(action)? else {
        let stage = match action {
            b"X" => Some(Stage::Split),
            b"A" => Some(Stage::Remap),
            b"R" => Some(Stage::Requeue),
            b"G" | b"M" | b"F" => Some(Stage::Progress),
            _ => None,
        };
        stage.and_then(|stage| stage.note(time_ns, device, words, requests, sink));
        sink.skip(Skip::OtherEvent);
        return Ok(());
    };
    let command = Command::parse(words.next().unwrap_or_default())?;
    let rest = words.0;
    let (sector, sectors) = match (words.next(), words.next()) {
        (Some(sector), Some(b"+")) => {
            let sectors = numbers::whole(words.next().unwrap_or_default(), "sector count")?;
            (numbers::whole(sector, "sector")?, sectors)
        }
        // In parentheses is a passthrough command or, with `blkparse -t`, the time spent.
        (Some([b'[' | b'(', ..]), _) => (0, 0),
        (Some(sector), Some([b'[' | b'(', ..])) => (numbers::digits(sector).unwrap_or(0), 0),
        _ => {
            let rest = quoted(rest.trim_ascii());
            return Err(Malformed(format!("{rest} is not `SECTOR + COUNT [PROCESS]`")));
        }
    };
    if let Some([b'[', process @ .., b']']) = words.next() {
        sink.note_process(process);
    }
    KernelEvent { event, time_ns, thread, device, command, sector, sectors }.push(requests, sink)
}

/// An event that stands for no request, but tells whether a request will be traced again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Split,
    Remap,
    Requeue,
    Progress,
}

impl Stage {
    /// `words` hold `SECTOR / REST` or `SECTOR + COUNT`, and for a remap then `<- (MAJ,MIN) SECTOR`.
    /// A line that does not is passed over.
    #[inline]
    pub fn note(
        self,
        time_ns: i128,
        device: &[u8],
        mut words: Words,
        requests: &mut Requests,
        sink: &Sink,
    ) -> Option<()> {
        if self == Self::Progress && !requests.awaits_remainder() {
            return None;
        }
        let sector = words
            .by_ref()
            .take_while(|word| !matches!(*word, b"+" | b"/"))
            .last()
            .and_then(numbers::digits)?;
        let second = numbers::digits(words.next()?)?;
        let place = Place { time_ns, device: 0, sector, sectors: second };
        let on_device = || Some(Place { device: sink.devices.find(device)?, ..place });
        match self {
            Self::Split => requests.note_split(&on_device()?, second),
            Self::Requeue => requests.note_requeue(&on_device()?),
            Self::Progress => requests.note_progress(&on_device()?),
            Self::Remap => {
                let from = words.nth(1)?.strip_prefix(b"(")?.strip_suffix(b")")?;
                requests.note_remap(&place, from, numbers::digits(words.next()?)?, sink);
            }
        }
        Some(())
    }
}

/// A block event as the kernel's text formats give it.
pub struct KernelEvent<'a> {
    pub event: Events,
    pub time_ns: i128,
    pub thread: u32,
    pub device: &'a [u8],
    pub command: Command,
    pub sector: u64,
    pub sectors: u64,
}

impl KernelEvent<'_> {
    #[inline]
    pub fn push(self, requests: &mut Requests, sink: &mut Sink) -> Parsed {
        if sink.wants(self.event, self.sectors() > 0 && self.command.is_transfer()) {
            let place = self.place_on(sink.device(self.device)?);
            return requests.push(self.event, self.command, place, self.thread, sink);
        }
        if requests.awaits_remainder()
            && let Some(device) = sink.devices.find(self.device)
        {
            requests.note_progress(&self.place_on(device));
        }
        if self.event == Events::C {
            self.complete(sink);
        }
        Ok(())
    }

    #[inline]
    pub fn complete(&self, sink: &mut Sink) {
        if let Some(device) = sink.devices.find(self.device) {
            self.place_on(device).complete(self.command, sink);
        }
    }

    /// A request with no place on the device has a sector of -1.
    fn sectors(&self) -> u64 {
        if self.sector == u64::MAX { 0 } else { self.sectors }
    }

    fn place_on(&self, device: u32) -> Place {
        Place { time_ns: self.time_ns, device, sector: self.sector, sectors: self.sectors() }
    }
}
