//! Devices with no hardware behind them. They keep data only when given a `MemoryDisk`.

use std::collections::BTreeMap;

use super::{Completion, Device, DeviceOp, OpId, Wait};
use crate::base::clock::Clock;
use crate::base::earliest::EarliestFirst;
use crate::base::error::Result;
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN};
use crate::pmem::Memory;
use crate::ssd::{Command, Drive};
use crate::trace::Op;

/// The contents of each drive, by `DriveRole`. They are sparse, and start as zeros.
#[derive(Default)]
pub struct MemoryDisk([BTreeMap<u64, Box<[u8; BLOCK_LEN]>>; 2]);

impl MemoryDisk {
    fn apply(&mut self, op: &DeviceOp, memory: &mut Memory) {
        let contents = &mut self.0[op.drive as usize];
        if op.op == Op::Discard {
            let blocks = op.offset_bytes / BLOCK_BYTES..op.end_bytes() / BLOCK_BYTES;
            contents.extract_if(blocks, |_, _| true).for_each(drop);
        }
        let mut offset = op.offset_bytes;
        for segment in &op.segments {
            let mut done = 0;
            while done < segment.len {
                let (block, skip) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
                let part = segment.part(done, (BLOCK_LEN - skip).min(segment.len - done));
                if op.op == Op::Write {
                    let stored = contents.entry(block).or_insert_with(|| Box::new([0; BLOCK_LEN]));
                    stored[skip..][..part.len].copy_from_slice(memory.peek(part));
                } else {
                    let stored = contents.get(&block).map_or(&[0; BLOCK_LEN], |stored| stored);
                    memory.poke(part, &stored[skip..][..part.len]);
                }
                (done, offset) = (done + part.len, offset + part.len as u64);
            }
        }
    }
}

/// Completes everything at once, on the real clock.
pub struct Null<'a> {
    disk: Option<&'a mut MemoryDisk>,
    clock: Clock,
    done: Vec<Completion>,
}

impl<'a> Null<'a> {
    pub fn new(disk: Option<&'a mut MemoryDisk>) -> Self {
        Self { disk, clock: Clock::start(), done: Vec::new() }
    }
}

impl Device for Null<'_> {
    fn submit(&mut self, id: OpId, op: &DeviceOp, memory: &mut Memory, now_ns: u64) -> Result<()> {
        self.disk.iter_mut().for_each(|disk| disk.apply(op, memory));
        self.done.push(Completion { id, done_ns: now_ns });
        Ok(())
    }

    fn wait(&mut self, wait: Wait, _: &mut Memory, done: &mut Vec<Completion>) -> Result<()> {
        if let (Wait::Until(deadline_ns), true) = (wait, self.done.is_empty()) {
            match self.clock.nap_before(deadline_ns) {
                Some(nap) => std::thread::sleep(nap),
                None => self.clock.spin_until(deadline_ns),
            }
        }
        done.append(&mut self.done);
        Ok(())
    }

    fn has_real_clock(&self) -> bool {
        true
    }

    fn now_ns(&mut self) -> u64 {
        self.clock.now_ns()
    }

    fn spend(&mut self, ns: u64) {
        self.clock.spin_until(self.clock.now_ns() + ns);
    }
}

/// The SSD model, in virtual time.
pub struct Simulated<'a> {
    /// By `DriveRole`.
    drives: &'a mut [Drive],
    disk: Option<&'a mut MemoryDisk>,
    now_ns: u64,
    pending: EarliestFirst,
}

impl<'a> Simulated<'a> {
    pub fn new(drives: &'a mut [Drive], disk: Option<&'a mut MemoryDisk>) -> Self {
        Self { drives, disk, now_ns: 0, pending: EarliestFirst::default() }
    }
}

impl From<&DeviceOp> for Command {
    fn from(op: &DeviceOp) -> Self {
        Self { op: op.op, offset_bytes: op.offset_bytes, len_bytes: op.len_bytes, fua: op.fua }
    }
}

impl Device for Simulated<'_> {
    fn submit(&mut self, id: OpId, op: &DeviceOp, memory: &mut Memory, now_ns: u64) -> Result<()> {
        self.disk.iter_mut().for_each(|disk| disk.apply(op, memory));
        let done_ns = self.drives[op.drive as usize].execute(op.into(), now_ns);
        self.pending.add(done_ns, id.into());
        Ok(())
    }

    fn wait(&mut self, wait: Wait, _: &mut Memory, done: &mut Vec<Completion>) -> Result<()> {
        let next_ns = self.pending.next_ns();
        self.now_ns = self.now_ns.max(match wait {
            Wait::No => 0,
            Wait::Completion => next_ns.unwrap_or(0),
            Wait::Until(deadline_ns) => next_ns.unwrap_or(u64::MAX).min(deadline_ns),
        });
        while let Some((done_ns, id)) = self.pending.take_until(self.now_ns) {
            done.push(Completion { id: id as OpId, done_ns });
        }
        Ok(())
    }

    fn now_ns(&mut self) -> u64 {
        self.now_ns
    }

    fn spend(&mut self, ns: u64) {
        self.now_ns += ns;
    }

    fn restart_figures(&mut self) {
        self.drives.iter_mut().for_each(|drive| drive.restart_figures(self.now_ns));
    }
}
