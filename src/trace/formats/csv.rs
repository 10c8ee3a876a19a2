//! Any other table: read by the names in its header or by `--columns`, and our own CSV.

use std::io::{self, Write};

use crate::base::error::{Error, Result};
use crate::base::text::suggest;
use crate::base::units::{SECTOR_BYTES, format_duration};
use crate::base::warning::Warning;
use crate::trace::clock::Origin;
use crate::trace::encode::Encode;
use crate::trace::input::Input;
use crate::trace::options::{Events, TraceOptions, parse_length_unit, parse_time_unit};
use crate::trace::record::Reader;
use crate::trace::record::UNTIMED;
use crate::trace::request::{Op, Request};
use crate::trace::rwbs::is_action;
use crate::trace::table::{
    Header, Layout, Meaning, OpCodes, Role, Separator, UNIX_DATES_NS, is_other_event, sample_rows,
    stage_named,
};
use crate::trace::text::lines::Sample;
use crate::trace::text::numbers;

const OWN_HEADER: &str = "time_ns,device,op,offset_bytes,size_bytes,fua,meta";
const ROLES: [(&str, Role); 10] = [
    ("time", Role::Time),
    ("op", Role::Op),
    ("offset", Role::Offset),
    ("size", Role::Size),
    ("device", Role::Device),
    ("fua", Role::Fua),
    ("meta", Role::Meta),
    ("latency", Role::Latency),
    ("end", Role::End),
    ("thread", Role::Thread),
];
const IGNORED: Meaning = Meaning::IGNORED;

pub fn recognises(sample: &Sample) -> bool {
    Header::find(sample, separator_of(sample)).is_some_and(|header| header.recognised() > 1)
}

pub fn has_addresses(sample: &Sample) -> bool {
    let header =
        Header::find(sample, separator_of(sample)).filter(|header| header.recognised() > 1);
    header.is_some_and(|header| header.meanings.iter().any(|meaning| meaning.role == Role::Offset))
}

/// The first rows, without other text among them. If all look like text, they are rows of many words.
fn cells_of_rows(sample: &Sample, separator: Separator) -> Vec<Vec<&[u8]>> {
    let (text, rows): (Vec<_>, Vec<_>) =
        sample_rows(sample, separator).partition(|line| separator.is_text_or_dump(line));
    let lines = if rows.is_empty() { text } else { rows };
    lines.into_iter().map(|line| separator.cells(line)).collect()
}

/// The separator that finds most numbers in the rows, or else suits the header best.
fn separator_of(sample: &Sample) -> Separator {
    let merit = |separator: &Separator| {
        let rows = cells_of_rows(sample, *separator);
        let header = Header::find(sample, *separator);
        let fits =
            header.as_ref().is_some_and(|header| usual_width(&rows) == Some(header.names.len()));
        let lines = sample_rows(sample, *separator).filter(|line| !separator.is_text_or_dump(line));
        let cells = lines.flat_map(|line| separator.cells(line));
        let numbers = cells.filter(|cell| numbers::is_number(cell)).count();
        (numbers, fits, header.map_or(0, |header| header.recognised()))
    };
    Separator::ALL.into_iter().rev().max_by_key(merit).unwrap_or(Separator::Blanks)
}

pub fn reader(input: Input, sample: &Sample, options: &TraceOptions) -> Result<Reader> {
    let flags =
        ["--columns", "--time-unit", "--offset-unit", "--size-unit", "--read-code", "--default-op"];
    options.refuse_flags_except("csv", &flags)?;
    let separator = separator_of(sample);
    let reader = reader_with(separator, input.clone(), sample, options);
    // Tabs that only line columns up leave empty cells, where `--columns` expects none.
    match reader {
        Ok((_, true)) if separator == Separator::Byte(b'\t') => {
            reader_with(Separator::Blanks, input, sample, options).or(reader)
        }
        _ => reader,
    }
    .map(|(reader, _)| reader)
}

/// Also returns whether a column that is needed is empty in all the first rows.
fn reader_with(
    separator: Separator,
    input: Input,
    sample: &Sample,
    options: &TraceOptions,
) -> Result<(Reader, bool)> {
    let mut header = Header::find(sample, separator);
    let mut rows = cells_of_rows(sample, separator);
    if let Some(header) = &mut header {
        header.weigh(&rows, options.default_op.is_none());
        header.add_optional_roles();
        // Events of other types may have other columns and units.
        let operation = header.meanings.iter().position(|meaning| meaning.role == Role::Op);
        if let Some(column) = operation.filter(|_| options.columns.is_none()) {
            rows.retain(|row| !row.get(column).is_some_and(|cell| is_other_event(cell)));
        }
    }
    let width = usual_width(&rows).or(header.as_ref().map(Header::width)).unwrap_or(1);
    let mut meanings = match (&options.columns, &header) {
        (Some(list), _) => parse_columns(list, header.as_ref(), width)?,
        (None, Some(header)) => header_meanings(header, width)?,
        (None, None) => Vec::new(),
    };
    let mut warnings = Vec::from_iter(mark_event_column(&mut meanings, &rows));
    check_roles(&mut meanings, options)?;
    let mut table = Guesses { meanings, rows, assumed: Vec::new() };
    let offset_unit_bytes = table.offset_unit_bytes(options);
    let mut layout = Layout {
        separator,
        width: width..=width.max(header.as_ref().map_or(0, Header::width)),
        time_unit_ns: table.time_unit_ns(options),
        completion_unit_ns: table.meaning(Role::Latency).unit.or(table.meaning(Role::End).unit),
        offset_unit_bytes,
        size_unit_bytes: table.size_unit_bytes(options),
        op_codes: OpCodes::Words,
        numbers_devices: false,
        names_objects: false,
        has_other_events: true,
        columns: table.meanings.iter().map(|meaning| meaning.role).collect(),
    };
    layout.apply(options)?;
    let numbered_rows = table.cells(Role::Op).filter(|cell| numbers::is_number(cell)).count();
    if layout.op_codes == OpCodes::Words && 2 * numbered_rows > table.rows.len() {
        return Err(Error::input(
            "its operations are numbers, and formats disagree on which is a read; say which with \
             --read-code 0 or --read-code 1",
        ));
    }
    if !table.assumed.is_empty() {
        let message = format!("the file gives no unit, so {}", table.assumed.join(", "));
        warnings.push(Warning::new("trace-unit-assumed", message));
    }
    if !layout.columns.contains(&Role::Time) {
        let message = "no column gives the time, so every request is due at once and no timer \
                       fires; if one does, name it with --columns";
        warnings.push(Warning::new(UNTIMED, message));
    }
    let is_own = header
        .is_some_and(|header| OWN_HEADER.split(',').all(|name| header.position(name).is_some()));
    let origin = if is_own { Origin::OwnIfNear } else { Origin::FirstRequest };
    let is_empty =
        |role: Role| table.cells(role).next().is_some() && table.cells(role).all(<[u8]>::is_empty);
    let lacks_cells = [Role::Time, Role::Op, Role::Offset, Role::Size].into_iter().any(is_empty);
    Ok((Reader { warnings, ..layout.into_reader("csv", origin, input) }, lacks_cells))
}

fn usual_width(rows: &[Vec<&[u8]>]) -> Option<usize> {
    let mut widths = Vec::from_iter(rows.iter().map(Vec::len));
    widths.sort_unstable();
    widths.get(widths.len() / 2).copied()
}

fn header_meanings(header: &Header, width: usize) -> Result<Vec<Meaning>> {
    if width > header.names.len() {
        return Err(Error::input(format!(
            "its header has {} columns and its rows {width}, as when a number holds a comma; \
             correct that, or list the columns with --columns",
            header.names.len()
        )));
    }
    Ok(header.meanings.clone())
}

/// `time:us,_,op` lists columns in order; `time=Stamp:us` and `op=3` pick them out, and leave the
/// rest to the header.
fn parse_columns(list: &str, header: Option<&Header>, width: usize) -> Result<Vec<Meaning>> {
    let by_name = list.contains('=');
    let mut named = header.filter(|_| by_name).map_or(Vec::new(), |h| h.meanings.clone());
    named.resize(width, IGNORED);
    let mut given = vec![None; width];
    for (index, item) in list.split(',').enumerate() {
        let wrong = |cause: &str| Error::input(format!("--columns `{item}`: {cause}"));
        let (item, unit) = item.rsplit_once(':').map_or((item, None), |(a, b)| (a, Some(b)));
        let (name, place) = item.split_once('=').map_or((item, None), |(a, b)| (a, Some(b.trim())));
        let column = match place {
            None if by_name => return Err(wrong("give every column as ROLE=COLUMN, or none")),
            None => Some(index),
            Some(place) => match place.parse::<usize>() {
                Ok(number) => number.checked_sub(1),
                Err(_) => header.and_then(|header| header.position(place)),
            },
        };
        let Some(column) = column.filter(|column| *column < width) else {
            let names = header.map_or(String::new(), |h| format!(" ({})", h.names.join(", ")));
            return Err(wrong(&format!("no such column; the file has 1 to {width}{names}")));
        };
        let mut meaning = Meaning::of_optional(name).unwrap_or_else(|| Meaning::of(name));
        if meaning.role == Role::Ignored && !matches!(name.trim(), "" | "_" | "-") {
            return Err(wrong(&suggest(name, &ROLES.map(|(name, _)| name))));
        }
        meaning.unit = match (unit, meaning.role) {
            (None, _) if named[column].role == meaning.role => named[column].unit.or(meaning.unit),
            (None, Role::Latency | Role::End) => {
                let own_name = header.and_then(|header| header.names.get(column));
                meaning.unit.or_else(|| Meaning::of_optional(own_name?)?.unit)
            }
            (None, _) => meaning.unit,
            (Some(unit), Role::Time | Role::Latency | Role::End) => Some(parse_time_unit(unit)?),
            (Some(unit), Role::Offset | Role::Size) => Some(parse_length_unit(unit)?),
            (Some(_), _) => return Err(wrong("only times, offset and size have a unit")),
        };
        given[column] = Some(meaning);
    }
    let is_given = |role| given.iter().flatten().any(|meaning: &Meaning| meaning.role == role);
    let fallback = |named: &Meaning| if is_given(named.role) { IGNORED } else { *named };
    Ok(given.iter().zip(&named).map(|(given, named)| given.unwrap_or(fallback(named))).collect())
}

/// A table may have a row for each stage of a request, as one made with `blkparse -f` has. Left
/// unnoticed, that would make every request count several times.
fn mark_event_column(meanings: &mut [Meaning], rows: &[Vec<&[u8]>]) -> Option<Warning> {
    let holds_actions = |column: &usize| {
        let cells = || rows.iter().filter_map(|row| row.get(*column).copied());
        let has = |letter: &[u8]| cells().any(|cell| cell == letter);
        // `D` alone is also a discard.
        let has_letters = (has(b"Q") || has(b"D") && has(b"C"))
            && cells().all(|cell| is_action(cell) && cell != b"W");
        let stages = Vec::from_iter(cells().filter_map(stage_named));
        let has_words = stages.iter().any(|stage| *stage != stages[0])
            && 4 * stages.len() >= cells().count()
            && stages.iter().any(|stage| matches!(stage, Events::Q | Events::D));
        matches!(meanings[*column].role, Role::Op | Role::Ignored) && (has_letters || has_words)
    };
    let column = (0..meanings.len()).find(holds_actions)?;
    meanings[column].role = Role::Event;
    let message = format!(
        "column {} is read as the stage of a request, so only the rows of one stage count; --events \
         chooses which",
        column + 1
    );
    Some(Warning::new("trace-event-column", message))
}

fn check_roles(meanings: &mut [Meaning], options: &TraceOptions) -> Result<()> {
    if let Some(second) = meanings.iter_mut().filter(|m| m.role == Role::Device).nth(1) {
        second.role = Role::Subdevice;
    }
    for (name, role) in ROLES {
        let problem = match (meanings.iter().filter(|meaning| meaning.role == role).count(), role) {
            (0, Role::Offset | Role::Size) => format!("no column is known to be the {name}"),
            (0, Role::Op) if options.default_op.is_none() => {
                "no column is known to be the operation (--default-op stands in for one)".into()
            }
            (2.., _) => format!("several columns could be the {name}"),
            _ => continue,
        };
        return Err(Error::input(format!(
            "{problem}; say which is with --columns, as in {name}=2, or list them all in order, \
             as in time:us,op,offset:sectors,size:bytes"
        )));
    }
    Ok(())
}

/// Chooses the units that neither the header nor a flag gives, and notes each choice.
struct Guesses<'a> {
    meanings: Vec<Meaning>,
    rows: Vec<Vec<&'a [u8]>>,
    assumed: Vec<String>,
}

impl Guesses<'_> {
    fn meaning(&self, role: Role) -> Meaning {
        self.meanings.iter().copied().find(|meaning| meaning.role == role).unwrap_or(IGNORED)
    }

    fn cells(&self, role: Role) -> impl Iterator<Item = &[u8]> {
        let column = self.meanings.iter().position(|meaning| meaning.role == role);
        self.rows.iter().filter_map(move |row| row.get(column?).copied())
    }

    fn mostly_whole_sectors(&self, role: Role) -> bool {
        let values = self.cells(role).filter_map(numbers::digits).filter(|value| *value > 0);
        let (whole, odd): (Vec<_>, Vec<_>) = values.partition(|value| value % SECTOR_BYTES == 0);
        whole.len() >= odd.len()
    }

    fn time_unit_ns(&mut self, options: &TraceOptions) -> u64 {
        let first = self.cells(Role::Time).find_map(|cell| numbers::time_ns(cell, 1).ok());
        let (None, None, Some(first)) = (self.meaning(Role::Time).unit, &options.time_unit, first)
        else {
            return self.meaning(Role::Time).unit.unwrap_or(1);
        };
        let is_date =
            |unit_ns: &u64| UNIX_DATES_NS.contains(&first.saturating_mul((*unit_ns).into()));
        let is_file_time = (120_000_000_000_000_000..150_000_000_000_000_000).contains(&first);
        let has_point =
            self.cells(Role::Time).any(|cell| cell.contains(&b'.') || cell.contains(&b','));
        let unit_ns = match [1, 1000, 1_000_000, 1_000_000_000].into_iter().find(is_date) {
            Some(unit_ns) => unit_ns,
            None if is_file_time => 100,
            None if has_point => 1_000_000_000,
            None => 1000,
        };
        let unit = format_duration(unit_ns as f64).replace(".00", "");
        self.assumed.push(format!("times are read in units of {unit} (--time-unit changes that)"));
        unit_ns
    }

    fn offset_unit_bytes(&mut self, options: &TraceOptions) -> u64 {
        let Meaning { unit, in_blocks, .. } = self.meaning(Role::Offset);
        match (unit, &options.offset_unit) {
            (None, None) => self.assume("addresses", "--offset-unit", in_blocks),
            _ => unit.unwrap_or(1),
        }
    }

    fn size_unit_bytes(&mut self, options: &TraceOptions) -> u64 {
        let (offset, size) = (self.meaning(Role::Offset), self.meaning(Role::Size));
        if size.unit.is_some() || options.size_unit.is_some() {
            return size.unit.unwrap_or(1);
        }
        let addresses_blocks = offset.in_blocks
            || offset.unit > Some(1)
            || options
                .offset_unit
                .as_ref()
                .is_some_and(|u| parse_length_unit(u).is_ok_and(|u| u > 1));
        let in_sectors =
            size.in_blocks || addresses_blocks && !self.mostly_whole_sectors(Role::Size);
        self.assume("sizes", "--size-unit", in_sectors)
    }

    fn assume(&mut self, what: &str, flag: &str, in_sectors: bool) -> u64 {
        let (unit, bytes) =
            if in_sectors { ("512-byte sectors", SECTOR_BYTES) } else { ("bytes", 1) };
        self.assumed.push(format!("{what} are read as {unit} ({flag} changes that)"));
        bytes
    }
}

/// Writes every field, in units that the header names.
pub struct Encoder {
    /// There are columns for the latency and the thread.
    pub is_long: bool,
}

impl Encode for Encoder {
    fn start(&mut self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{OWN_HEADER}{}", if self.is_long { ",latency_ns,thread" } else { "" })
    }

    fn request(&mut self, request: &Request, out: &mut dyn Write) -> io::Result<()> {
        let Request { time_ns, offset_bytes, len_bytes, device, op, fua, meta, .. } = *request;
        let op = match op {
            Op::Read => "read",
            Op::Write => "write",
            Op::Flush => "flush",
            Op::Discard => "discard",
        };
        let (fua, meta) = (u8::from(fua), u8::from(meta));
        write!(out, "{time_ns},{device},{op},{offset_bytes},{len_bytes},{fua},{meta}")?;
        if self.is_long {
            // An empty cell is unknown.
            for value in [request.latency_ns, request.thread.into()] {
                if value > 0 { write!(out, ",{value}") } else { write!(out, ",") }?;
            }
        }
        writeln!(out)
    }
}
