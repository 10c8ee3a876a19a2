//! Block events among others in the text of ftrace, trace-cmd, atrace, `perf script` or
//! `perf trace`. The columns before the time vary with the tool and its options, so none is counted on.

use super::blkparse::{self, KernelEvent, Stage};
use super::kernel_event::Requests;
use super::perf_trace;
use crate::base::warning::Warning;
use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::options::Events;
use crate::trace::record::UNTIMED;
use crate::trace::record::{Reader, Sink, Skip};
use crate::trace::rwbs::Command;
use crate::trace::table::SkippedEvents;
use crate::trace::text::lines::{LineParser, Lines, Sample, Words};
use crate::trace::text::numbers::{self, quoted};
use crate::trace::text::remarks;

pub fn recognises(sample: &Sample) -> bool {
    sample.lines().any(|line| line.starts_with(b"# tracer:") || is_timed_event(line))
        || is_untimed(sample)
        || is_from_perf_trace(sample)
}

/// Asked only about a file that no other reader takes: it has kernel events, but no block event yet.
pub fn has_other_events(sample: &Sample) -> bool {
    let has_event = |line: &&[u8]| {
        let has_processor = |word: &[u8]| matches!(word, [b'[', b'0'..=b'9', .., b']']);
        split_event(line).is_some_and(|(_, name, _)| name.ends_with(b":"))
            && Words(line).any(has_processor)
    };
    sample.lines().take(100).filter(has_event).count() > 1
}

fn is_from_perf_trace(sample: &Sample) -> bool {
    sample.lines().any(perf_trace::is_event)
}

fn is_timed_event(line: &[u8]) -> bool {
    split_event(line)
        .is_some_and(|(_, name, _)| event_of(name).is_some() || blkparse::is_device(name))
}

/// `perf script -F` can leave the times out, and some of ftrace's clocks do not count seconds.
fn is_untimed(sample: &Sample) -> bool {
    let has_event = |line: &[u8]| {
        split_untimed_event(line).is_some_and(|(_, name, _)| event_of(name).is_some())
    };
    sample.lines().any(has_event) && !sample.lines().any(is_timed_event)
}

/// `selected` is what `--device` keeps.
pub fn reader(input: Input, sample: &Sample, selected: Vec<String>) -> Reader {
    let is_untimed = is_untimed(sample);
    let message = "its events have no times in seconds, so every request is due at once and no timer fires; print \
                   the trace again in the tool's default format";
    let warnings = Vec::from_iter(is_untimed.then(|| Warning::new(UNTIMED, message)));
    let is_from_perf_trace = is_from_perf_trace(sample);
    let open = move || {
        let parser = Ftrace {
            is_untimed,
            is_from_perf_trace,
            requests: Requests::new(&selected),
            has_block_events: false,
            other_events: SkippedEvents::default(),
        };
        Lines::open(&input, parser)
    };
    Reader { sorts_by_time: true, warnings, ..Reader::new("ftrace", Origin::FirstRequest, open) }
}

/// Like `split_event`, with a time of zero. A line that has been through a word processor may have
/// a time that we cannot see, and is not taken.
fn split_untimed_event(line: &[u8]) -> Option<(&[u8], &[u8], Words<'_>)> {
    let mut words = Words(line);
    let name = words.find(|word| event_of(word).is_some() || stage_of(word).is_some())?;
    line[..line.len() - words.0.len()].is_ascii().then_some((b"0", name, words))
}

/// The time in seconds, the event's name, and its fields.
#[inline]
fn split_event(line: &[u8]) -> Option<(&[u8], &[u8], Words<'_>)> {
    memchr::memchr_iter(b':', line).find_map(|colon| {
        let is_in_time = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'.' | b',');
        let start = colon - line[..colon].iter().rev().take_while(is_in_time).count();
        let time = &line[start..colon];
        let is_word = (start == 0 || line[start - 1] <= b' ') && line.get(colon + 1) == Some(&b' ');
        if !is_word || time.iter().all(u8::is_ascii_digit) {
            return None;
        }
        let mut words = Words(&line[colon + 1..]);
        // perf may print the sampling period before the name.
        let name = words.find(|word| !word.iter().all(u8::is_ascii_digit))?;
        Some((time, name, words))
    })
}

#[inline]
fn event_of(name: &[u8]) -> Option<Events> {
    match name.strip_prefix(b"block:").unwrap_or(name) {
        b"block_bio_queue:" => Some(Events::Q),
        b"block_rq_issue:" => Some(Events::D),
        b"block_rq_complete:" => Some(Events::C),
        b"block_rq_insert:" => Some(Events::I),
        _ => None,
    }
}

#[inline]
fn stage_of(name: &[u8]) -> Option<Stage> {
    match name.strip_prefix(b"block:").unwrap_or(name) {
        b"block_split:" => Some(Stage::Split),
        b"block_bio_remap:" => Some(Stage::Remap),
        b"block_rq_requeue:" => Some(Stage::Requeue),
        b"block_getrq:" | b"block_bio_backmerge:" | b"block_bio_frontmerge:" => {
            Some(Stage::Progress)
        }
        _ => None,
    }
}

struct Ftrace {
    is_untimed: bool,
    is_from_perf_trace: bool,
    requests: Requests,
    has_block_events: bool,
    /// Those before the first block event.
    other_events: SkippedEvents,
}

impl Ftrace {
    #[inline]
    fn parse_event(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        let split = if self.is_untimed { split_untimed_event(line) } else { split_event(line) };
        let Some((time, name, mut words)) = split else {
            return parse_prose(line, sink);
        };
        let time_ns = || numbers::time_ns(time, 1_000_000_000);
        let Some(event) = event_of(name) else {
            if blkparse::is_device(name) {
                self.has_block_events = true;
                let (thread, requests) = (thread_of(line, time), &mut self.requests);
                return blkparse::parse_event(time_ns()?, thread, name, words, requests, sink);
            }
            // A volume, such as device-mapper's, has only this event for a completion.
            if name.ends_with(b"block_bio_complete:")
                && let Ok(time_ns) = time_ns()
                && let Ok(completion) = kernel_event(Events::C, time_ns, &mut Words(words.0))
            {
                completion.complete(sink);
            }
            if let Some((stage, device)) = stage_of(name).zip(words.next()) {
                stage.note(time_ns()?, device, words, &mut self.requests, sink);
            } else if name.starts_with(b"PERF_RECORD_LOST") {
                remarks::count_losses(line, sink);
            }
            refuse_hidden_event(line, name)?;
            if !self.has_block_events {
                self.other_events.add(name.strip_suffix(b":").unwrap_or(name));
            }
            sink.skip(Skip::OtherEvent);
            return Ok(());
        };
        self.has_block_events = true;
        let mut event = kernel_event(event, time_ns()?, &mut words)?;
        if let Some([b'[', process @ .., b']']) = words.0.rsplit(|byte| *byte == b' ').next() {
            sink.note_process(process);
        }
        if matches!(event.event, Events::Q | Events::I) {
            event.thread = thread_of(line, time);
        }
        event.push(&mut self.requests, sink)
    }
}

/// Reads an event's fields up to its count of sectors.
#[inline]
fn kernel_event<'a>(
    event: Events,
    time_ns: i128,
    words: &mut Words<'a>,
) -> Parsed<KernelEvent<'a>> {
    let fields = words.0.trim_ascii();
    let wrong = || Malformed(format!("{} is not `MAJ,MIN RWBS … SECTOR + COUNT`", quoted(fields)));
    let device = words.next().filter(|word| blkparse::is_device(word)).ok_or_else(wrong)?;
    let command = Command::parse(words.next().unwrap_or_default())?;
    let mut sector: &[u8] = b"";
    loop {
        match words.next().ok_or_else(wrong)? {
            b"+" => break,
            word => sector = word,
        }
    }
    let sector = numbers::whole(sector, "sector")?;
    let sectors = numbers::whole(words.next().unwrap_or_default(), "sector count")?;
    Ok(KernelEvent { event, time_ns, thread: 0, device, command, sector, sectors })
}

/// A line starts with `NAME-ID` or `NAME ID`. Then come perhaps `(PROCESS)`, `[CPU]` and flags, and
/// then `time`.
#[inline]
fn thread_of(line: &[u8], time: &[u8]) -> u32 {
    let before_time = time.first().and_then(|it| line.element_offset(it)).unwrap_or(0);
    let mut head = &line[..before_time];
    head = head[..memchr::memrchr(b'[', head).unwrap_or(head.len())].trim_ascii_end();
    if head.ends_with(b")") {
        head = head[..memchr::memrchr(b'(', head).unwrap_or(0)].trim_ascii_end();
    }
    head.rsplit(|byte| b" -/".contains(byte)).next().map_or(0, numbers::thread_id)
}

impl LineParser for Ftrace {
    #[inline]
    fn parse(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        if self.is_from_perf_trace
            && let Some(translated) = perf_trace::as_ftrace(line)?
        {
            return self.parse_event(&translated, sink);
        }
        self.parse_event(line, sink)
    }

    fn refusal(&self) -> Option<String> {
        let names = self.other_events.listed().filter(|_| !self.has_block_events)?;
        Some(format!(
            "holds no requests: its events are {names}, and ubjbench reads none of them; enable \
             block_bio_queue or block_rq_issue, or all of block_*, and trace again"
        ))
    }

    fn finish(&mut self, sink: &mut Sink) {
        self.requests.finish(sink);
    }

    fn is_partial(&self, line: &[u8]) -> bool {
        if self.is_from_perf_trace && perf_trace::is_event(line) {
            return !line.ends_with(b")") && !line.ends_with(b"]");
        }
        split_untimed_event(line)
            .or_else(|| split_event(line))
            .is_some_and(|(_, name, _)| event_of(name).is_some())
            && !line.ends_with(b"]")
    }

    /// `# entries-in-buffer/entries-written: 140080/250280`: the difference was overwritten.
    fn comment(&mut self, line: &[u8], sink: &mut Sink) {
        let counts = line.strip_prefix(b"# entries-in-buffer/entries-written:").and_then(|rest| {
            let mut counts = Words(rest).next()?.split(|byte| *byte == b'/').map(numbers::digits);
            counts.next()?.zip(counts.next()?)
        });
        if let Some((kept, written)) = counts {
            sink.lost_events = sink.lost_events.saturating_add(written.saturating_sub(kept));
        }
    }
}

/// A block event that damage has put out of place must not pass for prose or for another event.
fn refuse_hidden_event(line: &[u8], word: &[u8]) -> Parsed {
    let mut pieces = word.split(|byte| !byte.is_ascii());
    match pieces.any(|piece| event_of(piece).is_some()) {
        true => Err(Malformed(format!(
            "{} has no time in seconds and plain space before its event",
            quoted(line)
        ))),
        false => Ok(()),
    }
}

/// Banners, call stacks, and notes such as `CPU:1 [LOST 52 EVENTS]`.
#[cold]
fn parse_prose(line: &[u8], sink: &mut Sink) -> Parsed {
    Words(line).try_for_each(|word| refuse_hidden_event(line, word))?;
    remarks::count_losses(line, sink);
    sink.skip(Skip::Bookkeeping);
    Ok(())
}
