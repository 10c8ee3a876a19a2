//! What a request of Linux AIO or of io_uring asks for.

use super::bpf::Field;
use super::probes::{RingLayout, opcode};
use super::record::{IOCB_WORDS, OpenFile, REQUEST_WORDS};
use crate::workload::calls::{Action, Mode};

/// `words` are an `iocb` (include/uapi/linux/aio_abi.h) and its open file.
pub fn of_aio(words: &[u64], vectors: &[u64]) -> Option<(OpenFile, Action)> {
    let open = OpenFile::from_words(words.get(IOCB_WORDS..)?)?;
    let (command, count, offset_bytes) = (words[2] as u16, words[4], words[5]);
    let len_bytes = match command {
        0 | 1 => count,
        2 | 3 => return Some((open, Action::Sync { data_only: command == 3 })),
        // The vectors that the probe did not send are taken to be like those that it did.
        7 | 8 => {
            let sent_bytes =
                vectors.iter().skip(1).step_by(2).fold(0u64, |sum, it| sum.saturating_add(*it));
            sent_bytes.saturating_mul(count) / (vectors.len() as u64 / 2).max(1)
        }
        _ => return None,
    };
    let is_write = matches!(command, 1 | 8);
    let left_bytes =
        if is_write { i32::MAX as u64 } else { open.size_bytes.saturating_sub(offset_bytes) };
    let mode = Mode { open_flags: open.flags, call_flags: words[1] >> 32 };
    Some((
        open,
        Action::Transfer { is_write, offset_bytes, len_bytes: len_bytes.min(left_bytes), mode },
    ))
}

/// The start of the kernel's request, as it was at its submission.
pub struct RingRequest {
    pub opcode: u64,
    pub words: [u64; REQUEST_WORDS],
}

impl RingRequest {
    pub fn get(&self, field: Field) -> u64 {
        let bytes = self.words.iter().flat_map(|word| word.to_le_bytes());
        let bytes = bytes.skip(field.offset as usize).take(field.bytes.min(8) as usize);
        bytes.zip(0..).map(|(byte, nth)| u64::from(byte) << (8 * nth)).sum()
    }

    /// `open` is as it was at the completion.
    pub fn action(&self, layout: &RingLayout, open: &OpenFile, result: u64) -> Option<Action> {
        const FSYNC_DATA_ONLY: u64 = 1;
        let is_write = opcode::WRITES.contains(&self.opcode);
        if is_write || opcode::READS.contains(&self.opcode) {
            let offset_bytes = match self.get(layout.transfer_offset) {
                u64::MAX => open.position_bytes.saturating_sub(result),
                given => given,
            };
            let mode = Mode { open_flags: open.flags, call_flags: self.get(layout.transfer_flags) };
            return Some(Action::Transfer { is_write, offset_bytes, len_bytes: result, mode });
        }
        let [offset_bytes, len_bytes, flags, mode] = layout.sync.map(|field| self.get(field));
        let data_only = flags & FSYNC_DATA_ONLY != 0;
        Some(match self.opcode {
            opcode::FSYNC if data_only && len_bytes > 0 => {
                Action::SyncPart(offset_bytes..offset_bytes.saturating_add(len_bytes))
            }
            opcode::FSYNC => Action::Sync { data_only },
            opcode::SYNC_RANGE => Action::SyncRange { offset_bytes, len_bytes, flags },
            opcode::ALLOCATE => Action::Allocate { mode, offset_bytes, len_bytes },
            opcode::TRUNCATE => Action::Truncate { size_bytes: self.get(layout.truncated_size) },
            opcode::ADVISE => {
                let [offset_bytes, len_bytes, advice] = layout.advice.map(|field| self.get(field));
                Action::Advise { offset_bytes, len_bytes, advice }
            }
            _ => return None,
        })
    }
}
