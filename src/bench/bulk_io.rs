//! Passes over whole ranges of a target outside the timed run: the prefill, and reading it back.

use std::ops::Range;

use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::progress::Progress;
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN, SECTOR_BYTES};
use crate::device::{Device, DeviceOp, DriveRole, OpId, Wait};
use crate::pmem::{Memory, Region, Segment};
use crate::scheme::{Content, Payload};
use crate::trace::Op;

const BUFFER_BLOCKS: u64 = 1024;
const OP_BLOCKS: u64 = 128;
const MAX_OPS: usize = 128;

/// The memory that the device of a bulk pass must be opened on.
pub fn buffer() -> Result<Memory> {
    Memory::anonymous(BUFFER_BLOCKS as usize * BLOCK_LEN, 0)
}

pub fn total_blocks(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|blocks| blocks.end - blocks.start).sum()
}

pub struct BulkIo<'a> {
    pub device: &'a mut dyn Device,
    pub memory: &'a mut Memory,
    pub payload: &'a Payload,
    pub progress: Progress,
}

impl BulkIo<'_> {
    /// Writes version zero, and flushes it. Ctrl-C cuts it short.
    pub fn prefill(&mut self, ranges: &[Range<u64>]) -> Result<()> {
        for ops in batches(Op::Write, ranges).take_while(|_| !interrupt::requested()) {
            for (op, segment) in ops.iter().map(|op| (op, op.segments[0])) {
                let bytes = self.memory.ram.bytes_mut(segment.offset, segment.len);
                self.payload.fill(op.offset_bytes / SECTOR_BYTES, 0, bytes);
            }
            self.perform(&ops)?;
        }
        self.perform(&[DeviceOp::new(Op::Flush, DriveRole::Target, 0)])
    }

    pub fn read_back(
        &mut self,
        ranges: &[Range<u64>],
        mut visit: impl FnMut(u64, Content),
    ) -> Result<()> {
        for ops in batches(Op::Read, ranges) {
            self.perform(&ops)?;
            for op in ops {
                let contents = self
                    .payload
                    .identify(op.offset_bytes / SECTOR_BYTES, self.memory.peek(op.segments[0]));
                contents.for_each(|(sector, content)| visit(sector, content));
            }
        }
        Ok(())
    }

    fn perform(&mut self, ops: &[DeviceOp]) -> Result<()> {
        let now_ns = self.device.now_ns();
        for (id, op) in ops.iter().enumerate() {
            self.device.submit(id as OpId, op, self.memory, now_ns)?;
        }
        let mut done = Vec::new();
        while done.len() < ops.len() {
            self.device.wait(Wait::Completion, self.memory, &mut done)?;
        }
        self.progress.add(ops.iter().map(|op| op.len_bytes / BLOCK_BYTES).sum());
        Ok(())
    }
}

/// As many operations at a time as the buffer holds.
fn batches(op: Op, ranges: &[Range<u64>]) -> impl Iterator<Item = Vec<DeviceOp>> {
    let split = |range: &Range<u64>| {
        let end = range.end;
        range
            .clone()
            .step_by(OP_BLOCKS as usize)
            .map(move |first| (first, OP_BLOCKS.min(end - first)))
    };
    let mut pieces = ranges.iter().flat_map(split).peekable();
    std::iter::from_fn(move || {
        let (mut ops, mut used_blocks) = (Vec::new(), 0);
        while let Some((first, blocks)) = pieces
            .next_if(|(_, blocks)| used_blocks + blocks <= BUFFER_BLOCKS && ops.len() < MAX_OPS)
        {
            let (offset, len) = (used_blocks as usize * BLOCK_LEN, blocks as usize * BLOCK_LEN);
            let mut transfer = DeviceOp::new(op, DriveRole::Target, first * BLOCK_BYTES);
            transfer.push(Segment { region: Region::Volatile, offset, len });
            ops.push(transfer);
            used_blocks += blocks;
        }
        (!ops.is_empty()).then_some(ops)
    })
}
