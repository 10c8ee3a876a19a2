//! Lines that come between a trace's records and are no records: hex dumps, stack traces, and the
//! traced program's own output. They are skipped, but never in silence.

use super::lines::Words;
use super::numbers::{self, quoted};
use crate::trace::record::{Sink, Skip};

/// So many groups of hex digits in a row are a dump.
const DUMP_GROUPS: usize = 8;

#[cold]
pub fn skip(line: &[u8], sink: &mut Sink) {
    sink.skip(Skip::Bookkeeping);
    sink.warn("trace-other-lines", || {
        format!(
            "lines that are no records are skipped, and counted as bookkeeping; the first is {}. \
             If it should be a record, correct it",
            quoted(line)
        )
    });
}

/// No table has such a row, whatever its columns: a request needs two numbers at least.
pub fn is_never_a_row(line: &[u8]) -> bool {
    let pieces = line.split(|byte| byte.is_ascii_whitespace() || b",;|\"".contains(byte));
    let mut numbers = pieces.filter(|piece| piece.first().is_some_and(u8::is_ascii_digit));
    numbers.nth(1).is_none() && has_word(line) || has_hex_groups(line)
}

/// For a line that failed to parse, in a format whose records are mostly numbers between blanks.
pub fn is_text_or_dump(line: &[u8]) -> bool {
    let numbers = Words(line).filter(|word| numbers::is_number(word)).count();
    has_word(line) && 2 * numbers < Words(line).count() || is_hex_dump(line)
}

/// Three letters in a row, in any alphabet.
pub fn has_word(line: &[u8]) -> bool {
    line.windows(3).any(|part| part.iter().all(|it| it.is_ascii_alphabetic() || !it.is_ascii()))
}

/// As hexdump, xxd, od and strace print them. The last line may be short, and is known by its offset.
pub fn is_hex_dump(line: &[u8]) -> bool {
    let mut words = Words(line).skip_while(|word| *word == b"|");
    let offset = words.next().unwrap_or_default();
    let offset = offset.strip_prefix(b"0x").unwrap_or(offset);
    let offset = offset.strip_suffix(b":").unwrap_or(offset);
    let is_offset = offset.len() >= 4 && offset[0] == b'0' && is_hex(offset);
    let starts_dump = match words.next() {
        Some(group) => offset.ends_with(b"0") && matches!(group.len(), 2 | 4) && is_hex(group),
        None => offset.len() >= 7,
    };
    is_offset && starts_dump || line == b"*" || has_hex_groups(line)
}

fn has_hex_groups(line: &[u8]) -> bool {
    let (mut run, mut run_digits) = (0, 0);
    for word in Words(line) {
        let is_group = matches!(word.len(), 2 | 4) && is_hex(word);
        run = if is_group && word.len() == run_digits { run + 1 } else { usize::from(is_group) };
        run_digits = word.len();
        if run == DUMP_GROUPS {
            return true;
        }
    }
    false
}

fn is_hex(word: &[u8]) -> bool {
    word.iter().all(u8::is_ascii_hexdigit)
}

/// Whether the line gives several numbers their names, as in `size: 512, offset=0` or in JSON.
pub fn has_named_values(line: &[u8]) -> bool {
    let names_a_number = |at: &usize| {
        let name = line[..*at].trim_ascii_end();
        name.last().is_some_and(|byte| byte.is_ascii_alphabetic() || *byte == b'"')
            && line[at + 1..].trim_ascii_start().first().is_some_and(u8::is_ascii_digit)
    };
    memchr::memchr2_iter(b':', b'=', line).filter(names_a_number).nth(1).is_some()
}
