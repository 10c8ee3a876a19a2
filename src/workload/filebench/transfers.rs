//! What the flowops that read and write do.

use super::file_set::Member;
use super::flowops::Files;
use super::handles::{Handle, Handles, Whole};
use super::model::{Action, Flowop};
use super::remark::Remark;
use crate::trace::MAX_TRANSFER_BYTES;
use crate::trace::file_ops::{Call, FileOp, Flags};

impl Files {
    fn push_transfer(&mut self, op: FileOp, handle: &Handle, flowop: &Flowop) {
        // On a read, only `directio` could have made a difference.
        let telling = Flags::DIRECT | Flags::SYNC.when(op.call == Call::Write);
        let flags = handle.flags & telling;
        if !flags.contains(flowop.flags & telling) {
            self.remark.get_or_insert(Remark::FlagAfterOpen);
        }
        let member = self.member(handle.place);
        member.size_bytes = member.size_bytes.max(op.end_bytes());
        self.output.ops.push(op.with(flags));
    }

    pub fn transfer(&mut self, flowop: &Flowop, handles: &mut Handles) -> Option<()> {
        let handle = self.handle(flowop, handles)?;
        let mut len_bytes = flowop.io_bytes.draw(&mut self.random);
        if len_bytes == 0 {
            (self.remark, len_bytes) = (Some(Remark::NoBytes), 1);
        } else if len_bytes > MAX_TRANSFER_BYTES {
            self.remark = Some(Remark::TooLarge { len_bytes });
        }
        let Member { file, size_bytes, planned_bytes, .. } = *self.member(handle.place);
        let is_read = matches!(flowop.action, Action::Read);
        let is_random = flowop.is_random && matches!(flowop.action, Action::Read | Action::Write);
        let mut offset_bytes = match flowop.action {
            Action::Append => size_bytes,
            Action::AppendRandom => {
                len_bytes = self.random.u64(1..=len_bytes);
                size_bytes
            }
            _ if is_random => self.random_offset_bytes(flowop, planned_bytes, len_bytes),
            _ if is_read && handle.position_bytes >= size_bytes => 0,
            _ => handle.position_bytes,
        };
        if is_read {
            offset_bytes = offset_bytes.min(size_bytes);
            len_bytes = len_bytes.min(size_bytes - offset_bytes);
        }
        let call = if is_read { Call::Read } else { Call::Write };
        let op = FileOp::over(call, file, offset_bytes, len_bytes);
        // A random transfer is a pread or a pwrite, which leaves the position alone.
        if !is_random {
            handle.position_bytes = op.end_bytes();
        }
        self.push_transfer(op, handle, flowop);
        Some(())
    }

    /// Filebench goes by the size that the set gives a file, and not by what was written since.
    fn random_offset_bytes(&mut self, flowop: &Flowop, planned_bytes: u64, len_bytes: u64) -> u64 {
        let span_bytes = match flowop.working_set_bytes {
            0 => planned_bytes,
            given_bytes => given_bytes,
        };
        if span_bytes < len_bytes {
            self.remark.get_or_insert(Remark::LargerThanFile);
        }
        self.random.u64(..(span_bytes / len_bytes).max(1)) * len_bytes
    }

    /// Moves one piece. Only the last is counted, as Filebench counts the whole as one operation.
    pub fn transfer_whole(&mut self, flowop: &Flowop, handles: &mut Handles) -> Option<()> {
        let (is_read, under_way) = (matches!(flowop.action, Action::ReadWhole), handles.whole);
        let source = handles.place_of(flowop.source_fd);
        let handle = self.handle(flowop, handles)?;
        let whole = under_way.unwrap_or_else(|| {
            let piece_bytes = match flowop.io_bytes.draw(&mut self.random) {
                0 => MAX_TRANSFER_BYTES,
                drawn_bytes => drawn_bytes.min(MAX_TRANSFER_BYTES),
            };
            // Only a read goes back to the start of the file.
            let end_bytes = if is_read {
                handle.position_bytes = 0;
                self.member(handle.place).size_bytes
            } else {
                let planned_bytes = self.member(source.unwrap_or(handle.place)).planned_bytes;
                handle.position_bytes.saturating_add(planned_bytes)
            };
            Whole { end_bytes, piece_bytes }
        });
        let len_bytes = whole.piece_bytes.min(whole.end_bytes - handle.position_bytes);
        let call = if is_read { Call::Read } else { Call::Write };
        let file = self.member(handle.place).file;
        let op = FileOp::over(call, file, handle.position_bytes, len_bytes);
        handle.position_bytes = op.end_bytes();
        let has_more = op.end_bytes() < whole.end_bytes;
        self.push_transfer(op.with(Flags::UNCOUNTED.when(has_more)), handle, flowop);
        handles.whole = has_more.then_some(whole);
        Some(())
    }
}
