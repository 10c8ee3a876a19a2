//! Drives the parser of a text format over a file, line by line.

use super::bytes::Bytes;
use super::search::until_blank;
use crate::base::error::{Error, Result};
use crate::base::units::format_size;
use crate::trace::input::Input;
use crate::trace::malformed::Parsed;
use crate::trace::record::{BATCH_RECORDS, RecordSource, Sink};

pub const MAX_LINE_BYTES: usize = 1 << 20;
/// How much of a file's start decides its format.
const SAMPLE_BYTES: usize = 1 << 18;

pub trait LineParser: Send {
    /// Takes a line that is neither blank nor a `#` comment, without the white space around it.
    fn parse(&mut self, line: &[u8], sink: &mut Sink) -> Parsed;

    /// Whether a last line that lacks its line end lacks more, though it might parse.
    fn is_partial(&self, _line: &[u8]) -> bool {
        false
    }

    fn comment(&mut self, _line: &[u8], _sink: &mut Sink) {}

    fn finish(&mut self, _sink: &mut Sink) {}

    /// Asked at the end: why the file as a whole is no trace, and the remedy.
    fn refusal(&self) -> Option<String> {
        None
    }
}

pub struct Lines<P> {
    bytes: Bytes,
    parser: P,
    line_number: u64,
    after_carriage_return: bool,
}

impl<P: LineParser> Lines<P> {
    pub fn open(input: &Input, parser: P) -> Result<Self> {
        let bytes = Bytes::text(input)?;
        Ok(Self { bytes, parser, line_number: 0, after_carriage_return: false })
    }

    fn place(&self) -> String {
        format!("{}: line {}", self.bytes.name, self.line_number)
    }

    /// The length of the line at the start of the window, or none if it has no line end.
    #[inline]
    fn find_line_end(&mut self) -> Result<Option<usize>> {
        let mut searched = 0;
        loop {
            let window = self.bytes.peek(searched + 1)?;
            let found = memchr::memchr2(b'\n', b'\r', &window[searched..]).map(|at| searched + at);
            if found.unwrap_or(window.len()) > MAX_LINE_BYTES {
                return Err(Error::input(format!(
                    "{}: line {}: longer than the limit of {}; check that this is a text trace",
                    self.bytes.name,
                    self.line_number + 1,
                    format_size(MAX_LINE_BYTES as u64)
                )));
            }
            if found.is_some() || window.len() == searched {
                return Ok(found);
            }
            searched = window.len();
        }
    }

    fn read_last_line(&mut self, sink: &mut Sink) {
        self.line_number += 1;
        let line = trimmed(self.bytes.window());
        let is_whole = !self.bytes.cut_short
            && (matches!(line, [] | [0x1a])
                || is_comment(line)
                || !self.parser.is_partial(line) && self.parser.parse(line, sink).is_ok());
        if !is_whole {
            sink.cut_short(&self.place());
        }
        self.parser.finish(sink);
    }
}

impl<P: LineParser> RecordSource for Lines<P> {
    fn read(&mut self, sink: &mut Sink) -> Result<bool> {
        for _ in 0..BATCH_RECORDS {
            let Some(len) = self.find_line_end()? else {
                self.read_last_line(sink);
                return match self.parser.refusal() {
                    Some(cause) => Err(Error::input(cause).at(&self.bytes.name)),
                    None => Ok(false),
                };
            };
            let window = self.bytes.window();
            let ends_pair = self.after_carriage_return && window[0] == b'\n';
            self.after_carriage_return = window[len] == b'\r';
            self.line_number += u64::from(!ends_pair);
            match trimmed(&window[..len]) {
                [] => {}
                line if is_comment(line) => self.parser.comment(line, sink),
                line => {
                    if let Err(cause) = self.parser.parse(line, sink) {
                        sink.reject(&self.place(), cause)?;
                    }
                }
            }
            self.bytes.consume(len + 1);
            if sink.is_full() {
                break;
            }
        }
        Ok(true)
    }
}

/// A spreadsheet's error in the first cell is a damaged row, not a comment.
#[inline]
pub fn is_comment(line: &[u8]) -> bool {
    const ERRORS: [&str; 7] = ["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"];
    line.starts_with(b"#") && !ERRORS.iter().any(|error| line.starts_with(error.as_bytes()))
}

/// Joined files leave a byte-order mark at the start of any line. A leading tab stays, because
/// it may end an empty cell.
#[inline]
fn trimmed(line: &[u8]) -> &[u8] {
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii_end();
    &line[line.iter().take_while(|byte| **byte == b' ').count()..]
}

/// The first lines of a file, by which its format is told.
pub struct Sample(Vec<u8>);

impl Sample {
    pub fn of(input: &Input) -> Result<Self> {
        let mut text = Bytes::text(input)?.peek(SAMPLE_BYTES)?.to_vec();
        if text.len() >= SAMPLE_BYTES {
            text.truncate(memchr::memrchr2(b'\n', b'\r', &text).unwrap_or(text.len()));
        }
        Ok(Self(text))
    }

    /// Trimmed, and none blank.
    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        let ends = memchr::memchr2_iter(b'\n', b'\r', &self.0).chain([self.0.len()]);
        let lines = ends.map(move |end| &self.0[std::mem::replace(&mut start, end + 1)..end]);
        lines.map(trimmed).filter(|line| !line.is_empty())
    }
}

/// Splits a line at runs of white space.
#[derive(Clone)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let start = self.0.iter().position(|byte| *byte > b' ')?;
        let rest = &self.0[start..];
        let word;
        (word, self.0) = rest.split_at(until_blank(rest));
        Some(word)
    }
}
