//! The CSV of Windows Process Monitor. Each file is a device of its own. The offset and the length
//! lie inside the `Detail` cell, with their thousands marked.

use memchr::memmem;

use crate::base::error::{Error, Result};
use crate::base::warning::Warning;
use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::record::UNTIMED;
use crate::trace::record::{Reader, Record, Sink, Skip};
use crate::trace::request::Op;
use crate::trace::table::Separator;
use crate::trace::text::clock_times::TimeOfDay;
use crate::trace::text::lines::{LineParser, Lines, Sample};
use crate::trace::text::numbers::quoted;

#[derive(Clone, Copy)]
struct Columns {
    separator: Separator,
    time: Option<usize>,
    operation: usize,
    path: usize,
    result: Option<usize>,
    detail: usize,
}

impl Columns {
    fn from_header(line: &[u8]) -> Option<Self> {
        Separator::ALL.into_iter().filter(|it| *it != Separator::Blanks).find_map(|separator| {
            let names = separator.cells(line);
            let named = |name: &str| {
                names.iter().position(|cell| cell.eq_ignore_ascii_case(name.as_bytes()))
            };
            Some(Self {
                separator,
                time: named("Time of Day").or(named("Relative Time")),
                operation: named("Operation")?,
                path: named("Path")?,
                result: named("Result"),
                detail: named("Detail")?,
            })
        })
    }

    fn find(sample: &Sample) -> Option<Self> {
        sample.lines().take(20).find_map(Self::from_header)
    }
}

pub fn recognises(sample: &Sample) -> bool {
    Columns::find(sample).is_some()
}

pub fn reader(input: Input, sample: &Sample) -> Result<Reader> {
    let columns = Columns::find(sample).ok_or_else(|| {
        Error::input("has no header with Operation, Path and Detail; show those columns in Process Monitor and save again")
    })?;
    let message = "these are a program's requests to files, not a disk's: each file is replayed as a device of its \
                   own, with no metadata. For the disk's requests, record with `xperf -on DISK_IO`";
    let untimed =
        "there is no column Time of Day, so every request is due at once and no timer fires";
    let mut warnings = vec![Warning::new("trace-file-level", message)];
    warnings.extend(columns.time.is_none().then(|| Warning::new(UNTIMED, untimed)));
    let open = move || {
        Lines::open(
            &input,
            Procmon { columns, has_header: false, clock: TimeOfDay::default(), files: Vec::new() },
        )
    };
    Ok(Reader { warnings, ..Reader::new("procmon", Origin::FirstRequest, open) })
}

struct Procmon {
    columns: Columns,
    has_header: bool,
    clock: TimeOfDay,
    /// By device.
    files: Vec<FileState>,
}

#[derive(Clone, Copy, Default)]
struct FileState {
    /// The furthest that a request has reached, which is where an append goes.
    end_bytes: u64,
    /// The program has read it, and written it, through the cache.
    is_cached: [bool; 2],
}

/// The number after `label`, whichever mark groups its thousands. `None` is -1, the end of the file.
fn number_after(detail: &[u8], label: &str) -> Parsed<Option<u64>> {
    let wrong =
        || Malformed(format!("the detail {} has no number after `{label}`", quoted(detail)));
    let rest = &detail[memmem::find(detail, label.as_bytes()).ok_or_else(wrong)? + label.len()..];
    let text = &rest[..memmem::find(rest, b", ").unwrap_or(rest.len())];
    if text == b"-1" {
        return Ok(None);
    }
    let digits = String::from_iter(
        text.iter()
            .filter(|byte| byte.is_ascii_alphanumeric() || **byte == b'-')
            .map(|byte| char::from(*byte)),
    );
    digits.parse().map(Some).map_err(|_| wrong())
}

impl LineParser for Procmon {
    fn parse(&mut self, line: &[u8], sink: &mut Sink) -> Parsed {
        if !self.has_header {
            self.has_header = Columns::from_header(line).is_some();
            return Ok(());
        }
        let (columns, cells) = (self.columns, self.columns.separator.cells(line));
        let cell = |at: usize| {
            cells
                .get(at)
                .copied()
                .ok_or_else(|| Malformed(format!("{} has too few columns", quoted(line))))
        };
        let op = match &cell(columns.operation)?.to_ascii_lowercase()[..] {
            b"readfile" | b"irp_mj_read" | b"fastio_read" => Op::Read,
            b"writefile" | b"irp_mj_write" | b"fastio_write" => Op::Write,
            b"flushbuffersfile" | b"irp_mj_flush_buffers" => Op::Flush,
            _ => {
                sink.skip(Skip::OtherEvent);
                return Ok(());
            }
        };
        if columns
            .result
            .map(cell)
            .transpose()?
            .is_some_and(|result| !result.eq_ignore_ascii_case(b"SUCCESS"))
        {
            sink.skip(Skip::FailedCall);
            return Ok(());
        }
        let time_ns = match columns.time.map(cell).transpose()? {
            Some(time) => self
                .clock
                .advance(time)
                .ok_or_else(|| Malformed(format!("{} is no time of day", quoted(time))))?,
            None => 0,
        };
        let device = sink.device(&cell(columns.path)?.to_ascii_lowercase())?;
        if op == Op::Flush {
            return sink.push(Record::new(time_ns, device, op, 0, 0));
        }
        self.files.resize(self.files.len().max(device as usize + 1), FileState::default());
        let (file, detail) = (&mut self.files[device as usize], cell(columns.detail)?);
        let offset_bytes = number_after(detail, "Offset: ")?.unwrap_or(file.end_bytes);
        let len_bytes = number_after(detail, "Length: ")?.unwrap_or(0);
        let is_cached = &mut file.is_cached[usize::from(op == Op::Write)];
        // Windows' cache moves the same bytes again as paging I/O. A mapped file has only that.
        if *is_cached && memmem::find(detail, b"Paging I/O").is_some() {
            sink.skip(Skip::OtherEvent);
            return Ok(());
        }
        *is_cached |= memmem::find(detail, b"Non-cached").is_none();
        file.end_bytes = file.end_bytes.max(offset_bytes.saturating_add(len_bytes));
        sink.push(Record::new(time_ns, device, op, offset_bytes, len_bytes))
    }
}
