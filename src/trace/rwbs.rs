//! The kernel's letters for a kind of request, such as `FWFS`: flush first, write, FUA, sync;
//! and blkparse's for what happened to it.

use super::malformed::{Malformed, Parsed};
use super::options::Events;
use super::record::Record;
use super::request::Op;
use super::text::numbers::quoted;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rwbs {
    pub op: Op,
    pub flush_first: bool,
    pub fua: bool,
    pub meta: bool,
}

/// Anything that the letters can stand for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Request(Rwbs),
    /// A write to a zoned drive, which chooses the place.
    ZoneAppend(Rwbs),
    ZoneReset {
        is_for_all: bool,
    },
    /// It neither reads, writes data, flushes nor discards. A write-zeroes is one.
    Other,
}

impl Command {
    #[inline]
    pub fn parse(letters: &[u8]) -> Parsed<Self> {
        let unknown = || Malformed(format!("{} is no kind of request (RWBS)", quoted(letters)));
        let mut rest = letters.iter().map(u8::to_ascii_uppercase).peekable();
        let flush_first = rest.next_if_eq(&b'F').is_some();
        let first = rest.next_if(|letter| b"RWDNFZ".contains(letter));
        let op = match first {
            Some(b'R') => Op::Read,
            Some(b'W') if rest.peek() == Some(&b'Z') => return Ok(Self::Other),
            Some(b'W') => Op::Write,
            Some(b'D') => Op::Discard,
            Some(b'Z') if rest.next_if_eq(&b'A').is_some() => Op::Write,
            Some(b'Z') if rest.next_if_eq(&b'R').is_some() => {
                return Ok(Self::ZoneReset { is_for_all: rest.next() == Some(b'A') });
            }
            _ if flush_first => Op::Flush,
            Some(_) => return Ok(Self::Other),
            None => return Err(unknown()),
        };
        let mut kind = Rwbs { flush_first, ..Rwbs::plain(op) };
        for letter in rest {
            match letter {
                b'F' => kind.fua = true,
                b'M' => kind.meta = true,
                // Before Linux 2.6.37 a barrier was a flush on both sides of a write.
                b'B' => (kind.flush_first, kind.fua) = (true, true),
                b'A' | b'S' | b'E' | b'U' | b'Z' => {}
                _ => return Err(unknown()),
            }
        }
        Ok(if (first, op) == (Some(b'Z'), Op::Write) {
            Self::ZoneAppend(kind)
        } else {
            Self::Request(kind)
        })
    }

    pub fn request(self) -> Option<Rwbs> {
        match self {
            Self::Request(kind) | Self::ZoneAppend(kind) => Some(kind),
            Self::ZoneReset { .. } | Self::Other => None,
        }
    }

    pub fn is_transfer(self) -> bool {
        self.request().is_some_and(|kind| matches!(kind.op, Op::Read | Op::Write))
    }
}

impl Rwbs {
    pub fn plain(op: Op) -> Self {
        Self { op, flush_first: false, fua: false, meta: false }
    }

    #[inline]
    pub fn record(self, time_ns: i128, device: u32, offset_bytes: u64, len_bytes: u64) -> Record {
        let Self { op, flush_first, fua, meta } = self;
        Record {
            flush_first,
            fua,
            meta,
            ..Record::new(time_ns, device, op, offset_bytes, len_bytes)
        }
    }
}

#[inline]
pub fn is_action(word: &[u8]) -> bool {
    matches!(word.len(), 1..=2) && word.iter().all(u8::is_ascii_alphabetic)
}

/// None for an action that never stands for a request, such as a merge.
#[inline]
pub fn event_of_action(word: &[u8]) -> Parsed<Option<Events>> {
    Ok(match word {
        b"Q" | b"q" => Some(Events::Q),
        b"D" | b"d" => Some(Events::D),
        b"C" | b"c" => Some(Events::C),
        b"I" | b"i" => Some(Events::I),
        _ if is_action(word) => None,
        _ => return Err(Malformed(format!("{} is no blkparse action", quoted(word)))),
    })
}
