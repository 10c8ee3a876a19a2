//! The shape of a line of strace's output: `[pid] [time] name(arguments) = result`.

use memchr::memmem;

use super::constants;
use crate::trace::numbers;
use crate::trace::source::{Malformed, Parsed, Words};

const SECOND_NS: u64 = 1_000_000_000;
/// Seconds since 1970 have ten digits, and neither a process id nor a pause between calls has.
const EPOCH_DIGITS: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stamp {
    /// `-ttt`.
    Epoch(i128),
    /// `-t` and `-tt`.
    OfDay(i128),
    /// `-r`, or `-ttt` on a machine whose clock starts in 1970.
    Small(i128),
}

pub struct Line<'a> {
    pub pid: Option<u64>,
    pub stamp: Option<Stamp>,
    pub body: &'a [u8],
}

impl<'a> Line<'a> {
    pub fn parse(text: &'a [u8]) -> Self {
        let mut line = Self { pid: None, stamp: None, body: text.trim_ascii_start() };
        loop {
            let mut words = Words(line.body);
            match words.next().unwrap_or_default() {
                b"[pid" => line.pid = words.next().and_then(leading_number),
                // A call's number (`-n`) or address (`-i`), or a second time (`-r` with `-t`).
                [b'[', ..] | [b'(', b'+', ..] => {
                    match line.body.iter().position(|b| b"])".contains(b)) {
                        Some(end) => words = Words(&line.body[end + 1..]),
                        None => return line,
                    }
                }
                word @ [b'0'..=b'9', ..] => match parse_stamp(word) {
                    Some(stamp) => line.stamp = line.stamp.or(Some(stamp)),
                    None if line.pid.is_none() => line.pid = leading_number(word),
                    None => return line,
                },
                _ => return line,
            }
            line.body = words.0.trim_ascii_start();
        }
    }
}

fn parse_stamp(word: &[u8]) -> Option<Stamp> {
    if let [h0, h1, b':', m0, m1, b':', seconds @ ..] = word {
        let minutes = numbers::digits(&[*h0, *h1])? * 60 + numbers::digits(&[*m0, *m1])?;
        let seconds_ns = numbers::time_ns(seconds, SECOND_NS).ok()?;
        return Some(Stamp::OfDay(i128::from(minutes * 60 * SECOND_NS) + seconds_ns));
    }
    let whole_digits = word.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let time_ns = numbers::time_ns(word, SECOND_NS).ok()?;
    match whole_digits {
        EPOCH_DIGITS.. => Some(Stamp::Epoch(time_ns)),
        _ => (whole_digits < word.len()).then_some(Stamp::Small(time_ns)),
    }
}

/// The time in the call, which `-T` adds at the end of its line.
pub fn duration_ns(body: &[u8]) -> Option<i128> {
    let text = body.strip_suffix(b">")?;
    let seconds = &text[memmem::rfind(text, b" <")? + 2..];
    numbers::time_ns(seconds, SECOND_NS).ok().filter(|ns| (0..1 << 60).contains(ns))
}

/// The id of a new process as the log's lines give it. In another PID namespace the call returns
/// another id, and `--decode-pids=pidns` adds ours in a comment.
pub fn child_pid(result: &[u8]) -> Option<u64> {
    leading_number(memmem::find(result, b"/* ").map_or(result, |at| &result[at + 3..]))
}

/// In decimal or hexadecimal.
pub fn leading_number(text: &[u8]) -> Option<u64> {
    let number = &text[..text.iter().take_while(|byte| byte.is_ascii_alphanumeric()).count()];
    numbers::whole(number, "").ok()
}

/// The name of the call that starts here.
pub fn call_name(body: &[u8]) -> Option<&[u8]> {
    let is_in_name = |byte: &&u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'?');
    let len = body.iter().take_while(is_in_name).count();
    (len > 0 && body.get(len) == Some(&b'(')).then(|| &body[..len])
}

pub struct Call<'a> {
    pub name: &'a [u8],
    arguments: Vec<&'a [u8]>,
    /// What follows ` = `; empty for a call that has not returned.
    pub result: &'a [u8],
}

impl<'a> Call<'a> {
    pub fn parse(name: &'a [u8], body: &'a [u8]) -> Self {
        let text = &body[name.len() + 1..];
        let (mut arguments, mut result) = (Vec::new(), &text[..0]);
        let (mut start, mut at, mut depth) = (0, 0, 0);
        while at < text.len() {
            match text[at] {
                b'"' => at += quoted_len(&text[at..], b'"'),
                b'<' if text.get(at + 1) == Some(&b'/') => at += quoted_len(&text[at..], b'>'),
                b'(' | b'[' | b'{' => depth += 1,
                b')' if depth == 0 => {
                    let rest = text[at + 1..].trim_ascii_start();
                    result = rest.strip_prefix(b"=").unwrap_or_default().trim_ascii_start();
                    break;
                }
                b')' | b']' | b'}' => depth -= 1,
                b',' if depth == 0 => {
                    arguments.push(text[start..at].trim_ascii());
                    start = at + 1;
                }
                _ => {}
            }
            at += 1;
        }
        arguments.push(text[start..at.min(text.len())].trim_ascii());
        Self { name, arguments, result }
    }

    /// Empty if there is none.
    pub fn argument(&self, index: usize) -> &'a [u8] {
        self.arguments.get(index).copied().unwrap_or_default()
    }

    /// Also reads the value before the call of one passed by address, as in `[5] => [9]`.
    pub fn number(&self, index: usize) -> Parsed<u64> {
        let text = self.argument(index);
        leading_number(text.strip_prefix(b"[").unwrap_or(text)).ok_or_else(|| {
            let (name, text) = (numbers::quoted(self.name), numbers::quoted(text));
            Malformed(format!("argument {} of {name} is {text}, not a number", index + 1))
        })
    }

    /// Flags, by name or as numbers. A name that does not matter here counts as zero.
    pub fn flags(&self, index: usize) -> u64 {
        self.constant(index).unwrap_or(0)
    }

    /// `None` if no part of the argument is known.
    pub fn constant(&self, index: usize) -> Option<u64> {
        value_of(self.argument(index))
    }

    /// The value after `label`, such as `flags=`, in any argument that is no text or descriptor.
    pub fn member(&self, label: &str) -> Option<u64> {
        let is_structure =
            |text: &&&[u8]| text.starts_with(b"{") || text.starts_with(label.as_bytes());
        self.arguments.iter().filter(is_structure).find_map(|text| {
            let value = &text[memmem::find(text, label.as_bytes())? + label.len()..];
            value_of(value.split(|byte| matches!(byte, b',' | b'}')).next()?)
        })
    }

    pub fn string(&self, index: usize) -> Option<Vec<u8>> {
        let text = self.argument(index);
        text.strip_prefix(b"\"")?;
        Some(unescaped(&text[1..quoted_len(text, b'"')]))
    }

    /// The type of the file in the answer of a `stat`.
    fn stated_type(&self) -> Option<u32> {
        Some(self.member("_mode=")? as u32 & libc::S_IFMT)
    }

    /// Whether the answer of a `stat` is about a pipe, a socket or a device.
    pub fn is_of_special_file(&self) -> bool {
        use libc::{S_IFBLK, S_IFCHR, S_IFIFO, S_IFSOCK};
        matches!(self.stated_type(), Some(S_IFIFO | S_IFSOCK | S_IFCHR | S_IFBLK))
    }

    /// The size in the answer of a `stat`, if that is about a regular file.
    pub fn stated_size(&self) -> Option<u64> {
        self.member("_size=").filter(|_| self.stated_type() == Some(libc::S_IFREG))
    }
}

/// Reads `A|B|0x40`, `A or B`, and `0x41 /* A|B */` from `-X verbose`.
fn value_of(text: &[u8]) -> Option<u64> {
    let text = &text[..memmem::find(text, b"/*").unwrap_or(text.len())];
    let value = |word: &[u8]| match word {
        [b'0', b'0'..=b'7', ..] => u64::from_str_radix(str::from_utf8(word).ok()?, 8).ok(),
        [b'0'..=b'9', ..] => leading_number(word),
        _ => constants::value_of(word),
    };
    text.split(|byte| matches!(byte, b'|' | b' ')).filter_map(value).reduce(|a, b| a | b)
}

pub fn is_deleted(descriptor: &[u8]) -> bool {
    memmem::find(descriptor, b"(deleted)").is_some()
}

/// What `strace -y` prints after a descriptor, as in `3</tmp/file>` or `4<pipe:[77]>`.
pub fn annotation(descriptor: &[u8]) -> Option<Vec<u8>> {
    let start =
        descriptor.iter().position(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_')?;
    let text = descriptor[start..].strip_prefix(b"<")?;
    Some(unescaped(&text[..text.iter().position(|byte| matches!(byte, b'<' | b'>'))?]))
}

/// The position of the closing mark of the text that starts here, or its length if it has none.
fn quoted_len(text: &[u8], closing: u8) -> usize {
    let mut at = 1;
    while at < text.len() && text[at] != closing {
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
    at.min(text.len())
}

fn unescaped(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some(&byte) = text.split_off_first() {
        let (radix, skip, most_digits) = match (byte, text.first()) {
            (b'\\', Some(b'x')) => (16, 1, 2),
            (b'\\', Some(b'0'..=b'7')) => (8, 0, 3),
            (b'\\', Some(escaped)) => {
                let control = b"tnvfr".iter().position(|letter| letter == escaped);
                plain.push(control.map_or(*escaped, |nth| b'\t' + nth as u8));
                text = &text[1..];
                continue;
            }
            _ => {
                plain.push(byte);
                continue;
            }
        };
        let digits =
            text[skip..].iter().take(most_digits).map_while(|d| char::from(*d).to_digit(radix));
        let (value, count) =
            digits.fold((0, 0), |(value, count), digit| (value * radix + digit, count + 1));
        plain.push(value as u8);
        text = &text[skip + count..];
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_each_style_of_prefix() {
        for (text, pid, stamp) in [
            ("close(3) = 0", None, None),
            (
                "41    1700000000.5 close(3) = 0",
                Some(41),
                Some(Stamp::Epoch(1_700_000_000_500_000_000)),
            ),
            ("[pid    41] 00:01:02 close(3) = 0", Some(41), Some(Stamp::OfDay(62_000_000_000))),
            ("     0.000020 [   3] close(3) = 0", None, Some(Stamp::Small(20_000))),
            ("41<sh> close(3) = 0", Some(41), None),
        ] {
            let line = Line::parse(text.as_bytes());
            assert_eq!((line.pid, line.stamp, line.body), (pid, stamp, &b"close(3) = 0"[..]));
        }
    }

    #[test]
    fn punctuation_in_names_and_data_does_not_split_arguments() {
        let text = br#"pwrite64(3</a, \"b)\76\303\251>(deleted), "x) = 9, \"", 7, 4096) = 7 <0.1>"#;
        let call = Call::parse(call_name(text).unwrap(), text);
        assert_eq!(annotation(call.argument(0)).unwrap(), "/a, \"b)>é".as_bytes());
        assert_eq!(call.string(1).unwrap(), b"x) = 9, \"");
        assert_eq!((call.number(3).unwrap(), leading_number(call.result)), (4096, Some(7)));
    }
}
