//! Turns rows into records, given what each column means.

use std::ops::RangeInclusive;

use super::cells::Separator;
use super::meaning::{Meaning, Role};
use super::operations::OpCodes;
use crate::base::error::Result;
use crate::base::units::SECTOR_BYTES;
use crate::base::warning::Warning;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::options::{DefaultOp, TraceOptions, parse_length_unit, parse_time_unit};
use crate::trace::record::{Record, Skip};
use crate::trace::request::Op;
use crate::trace::text::asides;
use crate::trace::text::clock_times::{date_ns, time_of_day_ns};
use crate::trace::text::lines::{Sample, is_comment};
use crate::trace::text::numbers::{self, quoted};

const SAMPLE_ROWS: usize = 200;
/// Every format searches the sample, so a file with no rows must not be searched to its end.
const SAMPLE_LINES: usize = 4000;
/// Lines of titles and headers above the data.
pub const MAX_HEADINGS: usize = 100;

#[derive(Debug, Clone)]
pub struct Layout {
    pub separator: Separator,
    pub columns: Vec<Role>,
    /// How many cells a row may have.
    pub width: RangeInclusive<usize>,
    pub time_unit_ns: u64,
    /// That of the latency or the end. `None` is the unit of the time.
    pub completion_unit_ns: Option<u64>,
    pub offset_unit_bytes: u64,
    pub size_unit_bytes: u64,
    pub op_codes: OpCodes,
    /// The last column of a device's name is a number, so anything else there is damage.
    pub numbers_devices: bool,
    /// The device's columns name files or objects, which all lie on one device.
    pub names_objects: bool,
    /// A published format has only its own operations, so any other word there is damage.
    pub has_other_events: bool,
}

/// The cell of each role, if the table has that role.
pub struct Row<'a>([Option<&'a [u8]>; Role::Ignored as usize + 1]);

impl<'a> Row<'a> {
    #[inline]
    pub fn cell(&self, role: Role) -> &'a [u8] {
        self.get(role).unwrap_or_default()
    }

    #[inline]
    pub fn get(&self, role: Role) -> Option<&'a [u8]> {
        self.0[role as usize]
    }

    pub fn number(&self, role: Role) -> Option<u64> {
        numbers::digits(self.cell(role))
    }
}

/// The first rows of data.
pub fn sample_rows(sample: &Sample, separator: Separator) -> impl Iterator<Item = &[u8]> {
    all_sample_rows(sample, separator).take(SAMPLE_ROWS)
}

pub fn all_sample_rows(sample: &Sample, separator: Separator) -> impl Iterator<Item = &[u8]> {
    let headings = sample.lines().take(MAX_HEADINGS).take_while(|line| separator.is_heading(line));
    let lines = sample.lines().skip(headings.count()).take(SAMPLE_LINES);
    lines.filter(|line| !is_comment(line) && !is_blank_row(line) && !asides::is_never_a_row(line))
}

pub fn is_blank_row(line: &[u8]) -> bool {
    line.iter().all(|byte| b",;|\t \"".contains(byte))
}

impl Layout {
    /// The flags outrank whatever the format or the header says.
    pub fn apply(&mut self, options: &TraceOptions) -> Result<()> {
        let replace = |unit: &mut u64, flag: &Option<String>, parse: fn(&str) -> Result<u64>| {
            flag.as_deref().map_or(Ok(()), |text| parse(text).map(|given| *unit = given))
        };
        replace(&mut self.time_unit_ns, &options.time_unit, parse_time_unit)?;
        replace(&mut self.offset_unit_bytes, &options.offset_unit, parse_length_unit)?;
        replace(&mut self.size_unit_bytes, &options.size_unit, parse_length_unit)?;
        if let Some(code) = options.read_code {
            self.op_codes = OpCodes::ReadIs(code);
        }
        if let Some(op) = options.default_op.filter(|_| !self.columns.contains(&Role::Op)) {
            self.op_codes =
                OpCodes::Always(if op == DefaultOp::Read { Op::Read } else { Op::Write });
        }
        Ok(())
    }

    #[inline]
    pub fn split<'a>(&self, line: &'a [u8]) -> Parsed<Row<'a>> {
        let (mut row, mut count, mut filled) = (Row([None; _]), 0, 0);
        self.separator.split(line, |cell| {
            row.0[*self.columns.get(count).unwrap_or(&Role::Ignored) as usize] = Some(cell);
            count += 1;
            filled = if cell.is_empty() { filled } else { count };
        });
        if count >= *self.width.start() && filled <= *self.width.end() {
            return Ok(row);
        }
        self.split_unusual(line, count)
    }

    #[cold]
    fn split_unusual<'a>(&self, line: &'a [u8], count: usize) -> Parsed<Row<'a>> {
        let mut cells = self.separator.cells(line);
        let process = self.columns.iter().position(|role| *role == Role::Process);
        let (least, most) = (*self.width.start(), *self.width.end());
        let last_used = self.columns.iter().rposition(|role| !role.is_optional()).unwrap_or(0);
        match (self.separator, process) {
            // The name of a process may hold spaces.
            (Separator::Blanks, Some(at)) if count > most => {
                drop(cells.drain(at..at + count - most))
            }
            // Empty cells at the end went with the line's trailing white space.
            (Separator::Byte(b'\t'), _) if count < least && count > last_used => {}
            _ => {
                let expected = if count < least { least } else { most };
                let cause = format!("{} has {count} column(s), not {expected}", quoted(line));
                return Err(Malformed(cause));
            }
        }
        let mut row = Row([None; _]);
        self.columns.iter().zip(cells).for_each(|(role, cell)| row.0[*role as usize] = Some(cell));
        Ok(row)
    }

    /// The request of a row, on device 0, or the reason that it has none.
    #[inline]
    pub fn interpret(&self, row: &Row) -> Parsed<std::result::Result<Record, Skip>> {
        let time_ns = match row.0[Role::Time as usize] {
            Some(text) => {
                numbers::time_ns(text, self.time_unit_ns).or_else(|e| clock_time_ns(text, e))?
            }
            None => 0,
        };
        let kind = match self.op_codes.decode(row.cell(Role::Op))? {
            Ok(kind) => kind,
            Err(reason) => return Ok(Err(reason)),
        };
        let offset = count_in(row.cell(Role::Offset), "address", kind.op)?;
        let offset_bytes = offset.saturating_mul(self.offset_unit_bytes);
        let len = count_in(row.cell(Role::Size), "size", kind.op)?;
        let len_bytes = len.saturating_mul(self.size_unit_bytes);
        let mut record = kind.record(time_ns, 0, offset_bytes, len_bytes);
        record.fua |= is_set(row.cell(Role::Fua))?;
        record.meta |= is_set(row.cell(Role::Meta))?;
        let unit_ns = self.completion_unit_ns.unwrap_or(self.time_unit_ns);
        if let Some(Ok(latency_ns)) = row.get(Role::Latency).map(|it| numbers::time_ns(it, unit_ns))
        {
            record.set_latency(latency_ns);
        } else if let Some(text) = row.get(Role::End)
            && let Ok(end_ns) = numbers::time_ns(text, unit_ns).or_else(|e| clock_time_ns(text, e))
        {
            record.set_latency(end_ns.saturating_sub(time_ns));
        }
        record.thread = row.get(Role::Thread).map_or(0, numbers::thread_id);
        Ok(Ok(record))
    }

    /// The cell of a role, in a line that may have other columns than the table.
    pub fn loose_cell<'a>(&self, line: &'a [u8], role: Role) -> Option<&'a [u8]> {
        let column = self.columns.iter().position(|it| *it == role)?;
        self.separator.cells(line).get(column).copied()
    }

    /// A new header may move the columns, so it must not be skipped.
    pub fn is_header(&self, line: &[u8]) -> bool {
        let cells = self.separator.cells(line);
        let has_role =
            |cell: &&&[u8]| Meaning::of(&String::from_utf8_lossy(cell)).role != Role::Ignored;
        let named = cells.iter().filter(has_role).count();
        named >= 3 && !cells.iter().any(|cell| numbers::is_number(cell))
    }

    /// Whether a line that failed to parse is no row at all, as opposed to a damaged one.
    #[cold]
    pub fn is_aside(&self, line: &[u8]) -> bool {
        let operation = self.loose_cell(line, Role::Op);
        if operation.is_some_and(|it| OpCodes::Words.decode(it).is_ok()) || self.is_header(line) {
            return false;
        }
        self.separator.is_text_or_dump(line)
    }

    pub fn names_operation(&self, row: &Row) -> bool {
        matches!(self.op_codes, OpCodes::Words | OpCodes::WordsOrBlank)
            && matches!(self.op_codes.decode(row.cell(Role::Op)), Ok(Ok(_)))
    }

    pub fn sample_records(&self, sample: &Sample) -> Vec<Record> {
        let record = |line| self.interpret(&self.split(line).ok()?).ok()?.ok();
        sample_rows(sample, self.separator).filter_map(record).collect()
    }

    /// Converters change units without a word, and the values then give it away. A unit that a flag
    /// gives is not doubted.
    pub fn unit_doubt(&self, sample: &Sample, options: &TraceOptions) -> Option<Warning> {
        const LEAST_RECORDS: usize = 8;
        /// In sectors, this is a multiple of 512.
        const LARGE_BYTES: u64 = SECTOR_BYTES * SECTOR_BYTES;
        let mut records = self.sample_records(sample);
        records.retain(|record| record.len_bytes > 0);
        let count = Some(records.len()).filter(|count| *count >= LEAST_RECORDS)?;
        let all = |test: fn(&Record) -> bool| records.iter().all(test);
        let size_doubt = match self.size_unit_bytes {
            _ if options.size_unit.is_some() => None,
            1 if all(|it| it.len_bytes < SECTOR_BYTES) => Some(("below 512", "bytes", "sectors")),
            SECTOR_BYTES if all(|it| it.len_bytes % LARGE_BYTES == 0) => {
                Some(("a multiple of 512", "sectors", "bytes"))
            }
            _ => None,
        };
        let mut doubts = Vec::from_iter(size_doubt.map(|(seen, read_as, other)| {
            format!("sizes are read as {read_as}, yet each of the first {count} is {seen}; if they are {other}, pass --size-unit {other}")
        }));
        let are_offsets_doubtful = options.offset_unit.is_none()
            && self.offset_unit_bytes == SECTOR_BYTES
            && all(|it| it.offset_bytes % LARGE_BYTES == 0)
            && records.iter().filter(|it| it.offset_bytes > 0).count() >= count / 2
            && (size_doubt.is_some() || !all(|it| it.len_bytes % LARGE_BYTES == 0));
        doubts.extend(are_offsets_doubtful.then(|| {
            format!("addresses are read as sectors, yet each of the first {count} is a multiple of 512; if they are bytes, pass --offset-unit bytes")
        }));
        (!doubts.is_empty()).then(|| Warning::new("trace-unit-doubtful", doubts.join(". Also, ")))
    }
}

/// A flush needs no address or size.
#[inline(always)]
fn count_in(cell: &[u8], what: &str, op: Op) -> Parsed<u64> {
    if cell.is_empty() && op == Op::Flush { Ok(0) } else { numbers::whole(cell, what) }
}

#[cold]
fn clock_time_ns(text: &[u8], not_a_number: Malformed) -> Parsed<i128> {
    date_ns(text).or_else(|| time_of_day_ns(text)).ok_or(not_a_number)
}

#[inline]
fn is_set(cell: &[u8]) -> Parsed<bool> {
    match cell {
        b"" | b"0" => Ok(false),
        b"1" => Ok(true),
        _ => match &cell.to_ascii_lowercase()[..] {
            b"false" | b"no" => Ok(false),
            b"true" | b"yes" => Ok(true),
            _ => Err(Malformed(format!("the flag {} is neither 0 nor 1", quoted(cell)))),
        },
    }
}
