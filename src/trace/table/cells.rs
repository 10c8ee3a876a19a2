//! Splits a row into cells, as programs and spreadsheets write them.

use crate::trace::text::asides;
use crate::trace::text::lines::{Words, is_comment};
use crate::trace::text::numbers;
use crate::trace::text::search::until_byte;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Separator {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

impl Separator {
    /// In order of preference. Tabs come before blanks because only they can hold an empty cell.
    pub const ALL: [Self; 5] =
        [Self::Byte(b','), Self::Byte(b';'), Self::Byte(b'\t'), Self::Byte(b'|'), Self::Blanks];

    /// Hands each cell to `take`, without its padding and quotes.
    #[inline]
    pub fn split<'a>(self, line: &'a [u8], mut take: impl FnMut(&'a [u8])) {
        let Self::Byte(separator) = self else {
            return Words(line).for_each(|word| take(unquoted(word)));
        };
        let mut rest = line;
        loop {
            let mut len = until_byte(rest, separator);
            let mut cell = &rest[..len];
            // Nearly every cell has neither padding nor quotes, which sort below all else.
            if cell.first().zip(cell.last()).is_some_and(|(first, last)| *first.min(last) <= b'"') {
                (cell, len) = dressed_cell(rest, separator);
            }
            take(cell);
            let Some(after) = rest.get(len + 1..) else { return };
            rest = after;
        }
    }

    pub fn cells(self, line: &[u8]) -> Vec<&[u8]> {
        let mut cells = Vec::new();
        self.split(line, |cell| cells.push(cell));
        cells
    }

    /// Whether the line has too few numbers for a row, or is a hex dump.
    pub fn is_text_or_dump(self, line: &[u8]) -> bool {
        if self == Self::Blanks {
            return asides::is_text_or_dump(line);
        }
        let has_number = self.cells(line).into_iter().any(numbers::is_number);
        !has_number && asides::has_word(line) || asides::is_hex_dump(line)
    }

    /// A title or a header, as opposed to a row of data, however damaged.
    pub fn is_heading(self, line: &[u8]) -> bool {
        let cells = self.cells(line);
        let numbers = cells.iter().filter(|cell| looks_numeric(cell)).count();
        let starts_as_data = cells.first().is_some_and(|cell| looks_numeric(cell));
        is_comment(line) || !starts_as_data && (numbers < 2 || 3 * numbers < cells.len())
    }
}

/// A number, even one with its thousands marked or its digits rounded away.
fn looks_numeric(cell: &[u8]) -> bool {
    let is_in_number =
        |byte: &u8| byte.is_ascii_digit() || ".,' \u{a0}E+".as_bytes().contains(byte);
    numbers::is_number(cell)
        || cell.first().is_some_and(u8::is_ascii_digit) && cell.iter().all(is_in_number)
}

/// The first cell without its padding and quotes, and its length with them.
fn dressed_cell(text: &[u8], separator: u8) -> (&[u8], usize) {
    let mut len = text.iter().take_while(|byte| **byte == b' ').count();
    if text.get(len) == Some(&b'"') {
        len += quoted_len(&text[len..]);
    }
    len += until_byte(&text[len..], separator);
    (unquoted(text[..len].trim_ascii()), len)
}

/// Up to the closing quote; a doubled quote does not close.
fn quoted_len(cell: &[u8]) -> usize {
    let mut at = 1;
    while let Some(found) = memchr::memchr(b'"', &cell[at..]) {
        at += found + 1;
        if cell.get(at) != Some(&b'"') {
            return at;
        }
        at += 1;
    }
    0
}

#[inline]
fn unquoted(cell: &[u8]) -> &[u8] {
    match cell {
        [b'"', inner @ .., b'"'] => inner.trim_ascii(),
        _ => cell,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_the_csv_crate() {
        let rows = [["1", "", "a,b", "2.5"], ["", "x y", "", ""]];
        for style in [csv::QuoteStyle::Necessary, csv::QuoteStyle::Always] {
            for row in rows {
                let mut writer = csv::WriterBuilder::new().quote_style(style).from_writer(vec![]);
                writer.write_record(row).unwrap();
                let line = writer.into_inner().unwrap();
                let cells = Separator::Byte(b',').cells(line.trim_ascii_end());
                assert_eq!(cells, row.map(str::as_bytes));
            }
        }
    }
}
