//! Reads a table line by line, and tells its rows from the lines around them.

use super::layout::{Layout, MAX_HEADINGS, Row, is_blank_row};
use super::meaning::Role;
use super::objects::Objects;
use super::other_events::{SkippedEvents, is_other_event, stage_of};
use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::malformed::Parsed;
use crate::trace::options::Events;
use crate::trace::record::{Reader, Record, Sink, Skip};
use crate::trace::request::Op;
use crate::trace::text::lines::{LineParser, Lines};
use crate::trace::text::numbers::{self, quoted};
use crate::trace::text::{asides, remarks};

/// A comment with one of these before a `:` or a `=` says whose rows follow.
const SECTION_KEYS: [&str; 9] =
    ["file", "file_name", "filename", "file_id", "path", "device", "dev", "disk", "volume"];

impl Layout {
    pub fn into_reader(self, format: &str, origin: Origin, input: Input) -> Reader {
        Reader::new(format, origin, move || {
            let (headings, device_name) = (Vec::new(), Vec::new());
            let objects = self.names_objects.then(Objects::default);
            Lines::open(
                &input,
                Table {
                    layout: self.clone(),
                    headings,
                    has_data: false,
                    device_name,
                    objects,
                    unreplayed: 0,
                    has_operations: false,
                    other_events: SkippedEvents::default(),
                    section: None,
                },
            )
        })
    }
}

struct Table {
    layout: Layout,
    /// The lines above the data, which come again where files were joined.
    headings: Vec<Vec<u8>>,
    has_data: bool,
    device_name: Vec<u8>,
    objects: Option<Objects>,
    /// Requests that rows stand for, beyond the one of each row.
    unreplayed: u64,
    has_operations: bool,
    other_events: SkippedEvents,
    /// The latest comment that named a file or a device.
    section: Option<Vec<u8>>,
}

impl Table {
    #[inline]
    fn parse_row(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        let row = self.layout.split(line)?;
        let mut outcome = self.layout.interpret(&row)?;
        self.has_operations = true;
        if let Some(action) = row.get(Role::Event) {
            let is_transfer = outcome
                .is_ok_and(|found| found.len_bytes > 0 && matches!(found.op, Op::Read | Op::Write));
            let Some(event) = stage_of(action)? else {
                sink.skip(Skip::OtherEvent);
                return Ok(());
            };
            if !sink.wants(event, is_transfer) {
                if let (Events::C, Ok(record)) = (event, outcome)
                    && let Ok(name) = Self::device_name(&self.layout, &mut self.device_name, &row)
                    && let Some(device) = sink.devices.find(name)
                {
                    sink.push_completion(Record { device, ..record });
                }
                return Ok(());
            }
            if let Ok(record) = &mut outcome {
                record.thread = event.maker(record.thread);
            }
        }
        let mut record = match outcome {
            Ok(record) => record,
            Err(reason) => {
                sink.skip(reason);
                return Ok(());
            }
        };
        let mut name = Self::device_name(&self.layout, &mut self.device_name, &row)?;
        if let Some(objects) = &mut self.objects {
            objects.place(name, &mut record)?;
            name = b"0";
            let count = row.number(Role::Repeats).unwrap_or(1);
            self.unreplayed = self.unreplayed.saturating_add(count.saturating_sub(1));
        }
        record.device = sink.device(name)?;
        sink.note_process(row.cell(Role::Process));
        sink.push(record)
    }

    #[inline]
    fn device_name<'a>(layout: &Layout, name: &'a mut Vec<u8>, row: &Row<'a>) -> Parsed<&'a [u8]> {
        let mut last = row.get(Role::Device).unwrap_or(b"0");
        if row.get(Role::Subdevice).is_none() && numbers::digits(last).is_some() {
            return Ok(last);
        }
        name.clear();
        if let Some(second) = row.get(Role::Subdevice) {
            name.extend(last.iter().map(u8::to_ascii_lowercase));
            name.push(b',');
            last = second;
        }
        if layout.numbers_devices || last.is_empty() {
            numbers::whole(last, "device")?;
        }
        name.extend(last.iter().map(u8::to_ascii_lowercase));
        Ok(name)
    }

    #[cold]
    fn is_no_record(&mut self, line: &[u8], sink: &mut Sink) -> bool {
        let is_first_heading = !self.has_data
            && self.headings.len() < MAX_HEADINGS
            && self.layout.separator.is_heading(line);
        if is_first_heading {
            self.headings.push(line.to_vec());
        }
        is_blank_row(line)
            || remarks::is_remark(line, sink)
            || self.headings.iter().any(|heading| heading == line)
    }

    /// The name of the event, if the line is a row of another type. Such a row may have other columns.
    #[cold]
    fn other_event<'a>(&self, line: &'a [u8]) -> Option<&'a [u8]> {
        let layout = &self.layout;
        let stage = layout.loose_cell(line, Role::Event);
        if let Some(stage) = stage.filter(|stage| matches!(stage_of(stage), Ok(None))) {
            return Some(stage);
        }
        let name = layout.loose_cell(line, Role::Op).filter(|_| layout.has_other_events)?;
        let has_time = layout
            .loose_cell(line, Role::Time)
            .is_none_or(|time| time.first().is_some_and(u8::is_ascii_digit));
        (has_time && is_other_event(name) && !layout.is_header(line)).then_some(name)
    }
}

fn names_section(comment: &[u8]) -> bool {
    memchr::memchr2_iter(b':', b'=', comment).any(|at| {
        let before = comment[..at].trim_ascii_end();
        let key = before.rsplit(|byte| b" \t#,".contains(byte)).next().unwrap_or_default();
        SECTION_KEYS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(key))
    })
}

impl LineParser for Table {
    #[inline]
    fn parse(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        let outcome = self.parse_row(line, sink);
        if outcome.is_ok() {
            self.has_data = true;
            return outcome;
        }
        if self.is_no_record(line, sink) {
            return Ok(());
        }
        self.has_data = true;
        if let Some(name) = self.other_event(line) {
            self.other_events.add(name);
            sink.skip(Skip::OtherEvent);
        } else if self.layout.is_aside(line) {
            asides::skip(line, sink);
        } else {
            return outcome;
        }
        Ok(())
    }

    fn comment(&mut self, line: &[u8], sink: &mut Sink) {
        if self.layout.columns.contains(&Role::Device) || !names_section(line) {
            return;
        }
        let earlier = self.section.replace(line.to_vec());
        if self.has_data && earlier.is_some_and(|earlier| earlier != line) {
            sink.warn("trace-sections", || {
                format!(
                    "comments such as {} name several files or devices, but no column does. All \
                     rows are replayed on one device, so they may overlap. Add a column `device`",
                    quoted(line)
                )
            });
        }
    }

    fn refusal(&self) -> Option<String> {
        let names = self.other_events.listed().filter(|_| !self.has_operations)?;
        Some(format!(
            "no row is a read or a write: its operations are {names}; rename those that move \
             data to `read` and `write`, or name another column, as in --columns op=3"
        ))
    }

    fn finish(&mut self, sink: &mut Sink) {
        if let Some(names) = self.other_events.listed() {
            sink.warn("trace-other-events", || {
                format!(
                    "rows of {names} are skipped, as events that move no data; if one does move \
                     data, rename it to `read` or `write`"
                )
            });
        }
        if self.unreplayed > 0 {
            sink.warn("trace-merged-rows", || {
                format!(
                    "some rows stand for several identical requests (op_count) and do not give their times; each row \
                     is replayed once, so {} request(s) are left out and hit ratios are lower than the real ones",
                    self.unreplayed
                )
            });
        }
    }
}
