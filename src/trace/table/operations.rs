//! The ways in which tables write an operation.

use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::record::Skip;
use crate::trace::request::Op;
use crate::trace::rwbs::{Command, Rwbs};
use crate::trace::text::numbers::{self, quoted};

/// How the operation is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpCodes {
    Words,
    WordsOrBlank,
    /// This digit is a read and the other of 0 and 1 a write.
    ReadIs(u8),
    /// Hexadecimal flags, of which the lowest marks a read.
    LowBitReads,
    /// Decimal flags, of which the lowest marks a write.
    LowBitWrites,
    /// Each code, with its operation if it has one.
    Numbered(&'static [(&'static [u8], Option<Op>)]),
    Scsi,
    Always(Op),
}

impl OpCodes {
    #[inline]
    pub fn decode(self, cell: &[u8]) -> Parsed<std::result::Result<Rwbs, Skip>> {
        let direction = |is_read| if is_read { Op::Read } else { Op::Write };
        let op = match (self, cell) {
            (Self::Always(op), _) => Some(op),
            (Self::WordsOrBlank, []) => return Ok(Err(Skip::NoDirection)),
            (Self::ReadIs(code), [digit @ (b'0' | b'1')]) => Some(direction(digit - b'0' == code)),
            (Self::ReadIs(code), _) if let Ok(digit @ 0..=1) = numbers::whole(cell, "") => {
                Some(direction(digit == u64::from(code)))
            }
            (Self::LowBitReads, [digit @ b'0'..=b'9']) => Some(direction(digit & 1 == 1)),
            (Self::LowBitReads, _) => {
                numbers::hexadecimal(cell).map(|bits| direction(bits & 1 == 1))
            }
            (Self::LowBitWrites, _) => numbers::digits(cell).map(|bits| direction(bits & 1 == 0)),
            (Self::Numbered(codes), _) => match codes.iter().find(|(code, _)| *code == cell) {
                Some((_, None)) => return Ok(Err(Skip::NoDirection)),
                found => found.and_then(|(_, op)| *op),
            },
            (Self::Scsi, _) => {
                match numbers::hexadecimal(cell).and_then(|code| u8::try_from(code).ok()) {
                    Some(code) => {
                        return Ok(scsi_operation(code).map(Rwbs::plain).ok_or(Skip::OtherCommand));
                    }
                    None => None,
                }
            }
            _ if let Some(op) = op_of_word(cell) => Some(op),
            _ if may_be_rwbs(cell)
                && let Ok(command) = Command::parse(cell) =>
            {
                return Ok(command.request().ok_or(Skip::OtherCommand));
            }
            _ => None,
        };
        op.map(|op| Ok(Rwbs::plain(op))).ok_or_else(|| self.unknown(cell))
    }

    #[cold]
    fn unknown(self, cell: &[u8]) -> Malformed {
        let expected = match self {
            Self::ReadIs(_) => "0 or 1",
            Self::LowBitReads | Self::Scsi => "a hexadecimal code",
            Self::LowBitWrites | Self::Numbered(_) => "one of this format's numbers",
            _ if matches!(cell, b"0" | b"1") => "a word (say which digit reads with --read-code)",
            _ => "read, write, flush, discard, R, W, F or D",
        };
        Malformed(format!("the operation {} is not {expected}", quoted(cell)))
    }
}

/// A word in capitals, such as `FREE` or `RESUME`, may have only such letters, but has some twice.
#[inline]
fn may_be_rwbs(cell: &[u8]) -> bool {
    let is_new = |at: usize| cell[at] == b'F' || !cell[..at].contains(&cell[at]);
    (0..cell.len()).all(|at| cell[at].is_ascii_uppercase() && is_new(at))
}

#[inline]
fn op_of_word(word: &[u8]) -> Option<Op> {
    let mut lower_case = [0; 9];
    lower_case.iter_mut().zip(word).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
    match lower_case.get(..word.len())? {
        b"r" | b"read" | b"rd" | b"rd_in" | b"diskread" => Some(Op::Read),
        b"w" | b"write" | b"wr" | b"wr_in" | b"diskwrite" => Some(Op::Write),
        b"pread" | b"pread64" | b"readv" | b"preadv" | b"readfile" => Some(Op::Read),
        b"pwrite" | b"pwrite64" | b"writev" | b"pwritev" | b"writefile" => Some(Op::Write),
        b"f" | b"flush" | b"sync" | b"fsync" | b"datasync" | b"fdatasync" => Some(Op::Flush),
        b"d" | b"t" | b"discard" | b"trim" | b"unmap" => Some(Op::Discard),
        _ => None,
    }
}

/// `None` for a command that neither reads, writes nor flushes.
pub fn scsi_operation(code: u8) -> Option<Op> {
    match code {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Op::Read),
        0x0a | 0x2a | 0x8a | 0xaa => Some(Op::Write),
        0x35 | 0x91 => Some(Op::Flush),
        _ => None,
    }
}
