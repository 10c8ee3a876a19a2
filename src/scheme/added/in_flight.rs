//! The device operations of a user's scheme that have not completed, and the memory that they hold.
//! The kernel works on that memory meanwhile, so no reference to it may be made.

use std::ops::Range;

use foldhash::HashSet;

use crate::base::units::BLOCK_LEN;
use crate::pmem::Segment;
use crate::scheme::{Io, Purpose};
use crate::trace::Op;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Look,
    Change,
}

/// What the device is doing with one block of memory.
#[derive(Clone, Copy, Default)]
struct Frame {
    is_filling: bool,
    writes: u32,
}

pub struct InFlight {
    pub tickets: HashSet<u64>,
    /// The blocks of the device that are being read.
    reads: HashSet<u64>,
    /// By `Region`.
    frames: [Vec<Frame>; 2],
}

fn frames_of(segment: Segment) -> Range<usize> {
    let first = segment.offset / BLOCK_LEN;
    first..if segment.len == 0 { first } else { (segment.offset + segment.len).div_ceil(BLOCK_LEN) }
}

impl InFlight {
    /// Takes the end of each `Region`.
    pub fn new(ends_bytes: [usize; 2]) -> Self {
        let frames = ends_bytes.map(|end| vec![Frame::default(); end.div_ceil(BLOCK_LEN)]);
        Self { tickets: HashSet::default(), reads: HashSet::default(), frames }
    }

    #[inline]
    pub fn allows(&self, access: Access, segment: Segment) -> bool {
        let is_held = |it: &Frame| it.is_filling || access == Access::Change && it.writes > 0;
        self.tickets.is_empty()
            || !self.frames[segment.region as usize][frames_of(segment)].iter().any(is_held)
    }

    pub fn is_reading_any(&self, blocks: Range<u64>) -> bool {
        match blocks.end - blocks.start {
            0 => false,
            1 => self.reads.contains(&blocks.start),
            _ => self.reads.iter().any(|block| blocks.contains(block)),
        }
    }

    /// `memory` is one whole frame.
    pub fn add_transfer(&mut self, op: Op, block: u64, memory: Segment) {
        let frame = &mut self.frames[memory.region as usize][memory.offset / BLOCK_LEN];
        if op == Op::Read {
            frame.is_filling = true;
            self.reads.insert(block);
        } else {
            frame.writes += 1;
        }
    }

    pub fn remove(&mut self, io: &Io) {
        if let Purpose::Ticket { number, .. } = io.purpose {
            self.tickets.remove(&number);
        }
        for segment in &io.op.segments {
            for frame in &mut self.frames[segment.region as usize][frames_of(*segment)] {
                frame.is_filling = false;
                frame.writes -= u32::from(io.op.op == Op::Write);
            }
        }
        if io.op.op == Op::Read {
            for block in io.blocks() {
                self.reads.remove(&block);
            }
        }
    }

    /// Everything has completed.
    pub fn clear(&mut self) {
        self.tickets.clear();
        self.reads.clear();
        for frames in &mut self.frames {
            frames.fill(Frame::default());
        }
    }
}
