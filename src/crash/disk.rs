//! A disk in memory that completes operations in a random order, and checks that a scheme keeps
//! the rules that a real one needs.

use std::cell::Cell;
use std::rc::Rc;

use crate::base::error::{Error, Result};
use crate::base::image::Image;
use crate::base::units::BLOCK_LEN;
use crate::device::{Completion, Device, DeviceOp, OpId, Wait};
use crate::pmem::Memory;
use crate::trace::Op;

/// For each block of the disk, and for as many spare ones. A request, a recovery or a drain needs
/// only a few calls for each block.
const MOST_IDLE_CALLS: u64 = 100;
const SPARE_BLOCKS: u64 = 100;

pub struct ShuffledDisk<'a> {
    /// By `DriveRole`.
    images: &'a mut [Image; 2],
    random: fastrand::Rng,
    /// With what a write's memory held when it was sent.
    in_flight: Vec<(OpId, DeviceOp, Vec<u8>)>,
    idle_calls: Rc<Cell<u64>>,
}

/// What an operation stores.
pub fn sent_bytes(op: &DeviceOp, memory: &mut Memory) -> Vec<u8> {
    let mut bytes = Vec::new();
    match op.op {
        Op::Write => {
            op.segments.iter().for_each(|segment| bytes.extend_from_slice(memory.peek(*segment)))
        }
        Op::Discard => bytes.resize(op.len_bytes as usize, 0),
        Op::Read | Op::Flush => {}
    }
    bytes
}

impl<'a> ShuffledDisk<'a> {
    pub fn new(images: &'a mut [Image; 2], random: fastrand::Rng) -> Self {
        Self { images, random, in_flight: Vec::new(), idle_calls: Rc::default() }
    }

    /// The count of calls since a request last finished. Whoever sees one finish sets it to zero.
    pub fn idle_calls(&self) -> Rc<Cell<u64>> {
        self.idle_calls.clone()
    }

    fn check_progress(&self) -> Result<()> {
        let calls = self.idle_calls.get() + 1;
        self.idle_calls.set(calls);
        let blocks: usize = self.images.iter().map(|image| image.len_bytes() / BLOCK_LEN).sum();
        if calls > MOST_IDLE_CALLS * (blocks as u64 + SPARE_BLOCKS) {
            return Err(Error::failed(format!(
                "the scheme makes no progress: it has used or awaited the device {calls} times without finishing its work"
            )));
        }
        Ok(())
    }
}

impl Device for ShuffledDisk<'_> {
    fn submit(&mut self, id: OpId, op: &DeviceOp, memory: &mut Memory, _: u64) -> Result<()> {
        self.check_progress()?;
        let races = |(_, other, _): &(OpId, DeviceOp, Vec<u8>)| {
            let commutes = op.drive != other.drive || op.op == other.op && op.op != Op::Write;
            !commutes && op.offset_bytes < other.end_bytes() && other.offset_bytes < op.end_bytes()
        };
        if self.in_flight.iter().any(races) {
            return Err(Error::failed(format!(
                "two operations on byte {} were in flight together",
                op.offset_bytes
            )));
        }
        self.in_flight.push((id, op.clone(), sent_bytes(op, memory)));
        Ok(())
    }

    fn wait(&mut self, wait: Wait, memory: &mut Memory, done: &mut Vec<Completion>) -> Result<()> {
        self.check_progress()?;
        let mut must_complete = wait != Wait::No;
        while !self.in_flight.is_empty()
            && (std::mem::take(&mut must_complete) || self.random.u8(..4) == 0)
        {
            let (id, op, sent) =
                self.in_flight.swap_remove(self.random.usize(..self.in_flight.len()));
            if sent != sent_bytes(&op, memory) {
                return Err(Error::failed(format!(
                    "the memory of a write to byte {} changed in flight",
                    op.offset_bytes
                )));
            }
            let (image, mut offset) =
                (&mut self.images[op.drive as usize], op.offset_bytes as usize);
            image.write(offset, &sent);
            for segment in op.segments.iter().filter(|_| op.op == Op::Read) {
                memory.poke(*segment, &image.read(offset, segment.len));
                offset += segment.len;
            }
            done.push(Completion { id, done_ns: 0 });
        }
        Ok(())
    }

    fn now_ns(&mut self) -> u64 {
        0
    }
}
