//! Windows event traces as xperf dumps them: a row for each event, with its name first. The rows
//! between `BeginHeader` and `EndHeader` name each event's columns.

use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::record::{Reader, Record, Sink, Skip};
use crate::trace::request::Op;
use crate::trace::table::Separator;
use crate::trace::text::lines::{LineParser, Lines, Sample};
use crate::trace::text::numbers::{self, quoted};

/// xperf writes commas, and a spreadsheet may change them.
const SEPARATORS: [u8; 3] = *b",;\t";
const EVENTS: [(&[u8], Op); 3] =
    [(b"DiskRead", Op::Read), (b"DiskWrite", Op::Write), (b"DiskFlush", Op::Flush)];
const NAMES: [&[u8]; 6] =
    [b"TimeStamp", b"ByteOffset", b"IOSize", b"DiskNum", b"ThreadID", b"ElapsedTime"];
/// The columns of `NAMES` for each of `EVENTS`, in a file that has lost its header.
const USUAL_COLUMNS: [[usize; 6]; 3] = [[1, 5, 6, 8, 3, 7], [1, 5, 6, 8, 3, 7], [1, 0, 0, 6, 3, 5]];

fn event_named(name: &[u8]) -> Option<usize> {
    EVENTS.iter().position(|(known, _)| known.eq_ignore_ascii_case(name))
}

/// The event's name, and the separator after it.
fn split_name(line: &[u8]) -> (&[u8], Separator) {
    let [comma, semicolon, tab] = SEPARATORS;
    let end = memchr::memchr3(comma, semicolon, tab, line);
    let name = line[..end.unwrap_or(line.len())].trim_ascii();
    let name = name.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\"")).unwrap_or(name);
    (name.trim_ascii(), Separator::Byte(end.map_or(comma, |at| line[at])))
}

pub fn recognises(sample: &Sample) -> bool {
    sample.lines().take(1000).any(|line| match split_name(line).1.cells(line)[..] {
        [name, ..] if name.eq_ignore_ascii_case(b"BeginHeader") => true,
        [name, _, process, _, _, offset, _, _, _, ..] => {
            event_named(name).is_some()
                && process.ends_with(b")")
                && (offset.starts_with(b"0x") || offset == NAMES[1])
        }
        _ => false,
    })
}

/// With `wants_issue_times`, a time, which is that of the completion, is moved back by the latency.
pub fn reader(input: Input, wants_issue_times: bool) -> Reader {
    let open = move || Lines::open(&input, Etw { columns: USUAL_COLUMNS, wants_issue_times });
    let if_empty = "record disk events, as with `xperf -on DISK_IO`, and dump them with `xperf -i FILE.etl -o FILE.csv`";
    Reader { sorts_by_time: true, if_empty, ..Reader::new("etw", Origin::FirstRequest, open) }
}

struct Etw {
    columns: [[usize; 6]; 3],
    wants_issue_times: bool,
}

impl LineParser for Etw {
    fn parse(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        let (name, separator) = split_name(line);
        let Some(event) = event_named(name) else {
            count_losses(line, separator, sink);
            sink.skip(Skip::OtherEvent);
            return Ok(());
        };
        let cells = separator.cells(line);
        if cells.get(1).is_some_and(|cell| cell.eq_ignore_ascii_case(NAMES[0])) {
            let position =
                |name: &[u8]| cells.iter().position(|cell| cell.eq_ignore_ascii_case(name));
            self.columns[event] = NAMES.map(|name| position(name).unwrap_or(usize::MAX));
            sink.skip(Skip::Bookkeeping);
            return Ok(());
        }
        let cell = |nth: usize| {
            let lacks =
                || Malformed(format!("{} has no {}", quoted(line), NAMES[nth].escape_ascii()));
            cells.get(self.columns[event][nth]).copied().ok_or_else(lacks)
        };
        let op = EVENTS[event].1;
        let (offset_bytes, len_bytes) = match op {
            Op::Flush => (0, 0),
            _ => (numbers::whole(cell(1)?, "offset")?, numbers::whole(cell(2)?, "size")?),
        };
        let time_ns = numbers::time_ns(cell(0)?, 1000)?;
        numbers::whole(cell(3)?, "disk")?;
        let device = sink.device(cell(3)?)?;
        let mut record = Record::new(time_ns, device, op, offset_bytes, len_bytes);
        record.thread = cell(4).map_or(0, numbers::thread_id);
        if self.wants_issue_times {
            sink.move_to_issue(&mut record, numbers::time_ns(cell(5)?, 1000)?);
        }
        sink.push(record)
    }
}

/// The row after the header has, among others, `Events Lost: 12, Buffers lost: 0`.
fn count_losses(line: &[u8], separator: Separator, sink: &mut Sink) {
    if line.starts_with(b"OS Version") {
        let counts = separator.cells(line).into_iter().filter_map(|cell| {
            let colon = memchr::memchr(b':', cell)?;
            cell[..colon]
                .to_ascii_lowercase()
                .ends_with(b" lost")
                .then(|| numbers::digits(cell[colon + 1..].trim_ascii()))?
        });
        sink.lost_events = counts.fold(sink.lost_events, u64::saturating_add);
    }
}
