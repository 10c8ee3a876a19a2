//! The rows of a meter's log, among its titles, headers and comments.

use std::path::Path;
use std::time::UNIX_EPOCH;

use csv::StringRecord;

use super::columns::{Choice, Columns, check_title, is_header};
use crate::base::error::{Error, Result};
use crate::base::text::read_file;

pub struct Reading {
    pub line: usize,
    /// In the unit of the file. A date is in seconds.
    pub time: f64,
    pub is_date: bool,
    pub watts: f64,
}

pub fn fault(path: &Path, line: usize, message: &str) -> Error {
    Error::input(format!("{}:{line}: {message}", path.display()))
}

fn number(cell: &str) -> Option<f64> {
    cell.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}

fn date_s(cell: &str) -> Option<f64> {
    let date = humantime::parse_rfc3339_weak(&cell.to_uppercase()).ok()?;
    Some(date.duration_since(UNIX_EPOCH).ok()?.as_secs_f64())
}

fn has_digit(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_digit())
}

struct Line<'a> {
    number: usize,
    text: &'a str,
    cells: StringRecord,
}

impl Line<'_> {
    fn is_comment(&self) -> bool {
        self.text.starts_with('#')
    }

    fn has_values(&self) -> bool {
        !self.is_comment()
            && self.cells.iter().any(|it| number(it).or_else(|| date_s(it)).is_some())
    }
}

fn split_lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    // The last row decides, as a title may hold anything.
    let last_row = text.lines().rfind(|line| has_digit(line) && !line.starts_with('#'));
    let last_row = last_row.unwrap_or("").trim();
    let delimiter = *b"\t;, ".iter().find(|it| last_row.contains(**it as char)).unwrap_or(&b',');
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter).trim(csv::Trim::All);
    text.lines().zip(1..).map(move |(text, number)| {
        let bytes = text.trim_start_matches('#').as_bytes();
        let mut cells = reader.from_reader(bytes).records().flatten().next().unwrap_or_default();
        if delimiter == b' ' {
            cells = cells.iter().filter(|cell| !cell.is_empty()).collect();
        }
        Line { number, text, cells }
    })
}

/// The header is the last line above the rows that has several cells. A title has only one.
fn choose_columns(
    path: &Path,
    headings: &[Line],
    first: &Line,
    choice: &Choice,
) -> Result<Columns> {
    let width = first.cells.len();
    let header = headings.iter().rfind(|line| {
        line.cells.iter().filter(|cell| !cell.is_empty()).count() > 1
            && (!line.is_comment() || is_header(&line.cells, width))
    });
    if header.is_none() && !choice.gives_power() {
        for title in headings {
            check_title(title.text).map_err(|message| fault(path, title.number, &message))?;
        }
    }
    let columns = choice.columns(header.map(|line| &line.cells), width);
    columns.map_err(|message| fault(path, header.unwrap_or(first).number, &message))
}

/// `None` if the log has no row.
pub fn read(path: &Path, choice: &Choice) -> Result<Option<(Columns, Vec<Reading>)>> {
    let text = read_file(path)?;
    let mut lines = split_lines(&text).peekable();
    let headings = Vec::from_iter(std::iter::from_fn(|| lines.next_if(|it| !it.has_values())));
    let Some(first) = lines.peek() else { return Ok(None) };
    let columns = choose_columns(path, &headings, first, choice)?;
    // A meter's last words, such as `^C`, have no digit.
    let with_digits = text.lines().zip(1..).filter(|(line, _)| has_digit(line));
    let last_line = with_digits.last().map_or(0, |(_, number)| number);
    let mut readings = Vec::<Reading>::new();
    let mut decimal_mark = None;
    for line in lines.take_while(|line| line.number <= last_line) {
        let is_repeated = headings.iter().any(|heading| heading.text == line.text);
        let is_remark = !has_digit(line.text) && line.cells.iter().skip(1).all(str::is_empty);
        if line.is_comment() || is_repeated || is_remark {
            continue;
        }
        let refuse = |message| Err(fault(path, line.number, message));
        if line.cells.iter().skip(columns.width).any(|cell| !cell.is_empty()) {
            return refuse(
                "more cells than expected; name the columns in a header or with --power-columns, \
                 and write decimal commas only between semicolons",
            );
        }
        let time_cell = line.cells.get(columns.time.index).unwrap_or_default();
        let watts = columns.power.watts(|index| number(line.cells.get(index)?));
        let Some((time, watts)) = number(time_cell).or_else(|| date_s(time_cell)).zip(watts) else {
            // A meter that is still running may be half way through its last row.
            if line.number == last_line && !text.ends_with('\n') {
                break;
            }
            return refuse("expected a time (a number, or as 2026-01-31T12:00:00Z) and watts");
        };
        for cell in line.cells.iter().filter(|cell| number(cell).is_some()) {
            if let Some(mark) = cell.chars().find(|c| ".,".contains(*c))
                && *decimal_mark.get_or_insert(mark) != mark
            {
                return refuse(
                    "the numbers have both `.` and `,`, so one of them may mark thousands; save \
                     the log with no thousands separators",
                );
            }
        }
        if readings.last().is_some_and(|last| last.time > time) {
            return refuse("the time steps back; sort the rows by time");
        }
        let is_date = number(time_cell).is_none();
        readings.push(Reading { line: line.number, time, is_date, watts });
    }
    Ok(Some((columns, readings)))
}
