//! Everything that a scheme can touch. It offers no system call and no clock.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::io::IoQueue;
use super::payload::{Content, Payload};
use super::{Job, JobId, Mechanism, MechanismCounts};
use crate::base::units::{BLOCK_LEN, SECTOR_BYTES, SECTORS_PER_BLOCK};
use crate::pmem::{Memory, Segment};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub frozen_hits: u64,
    pub cow_copies: u64,
    pub commits: u64,
    pub checkpoints: u64,
    pub evictions: u64,
    /// Requests that waited for a slot, for log space or for a block that was being written.
    pub stalls: u64,
    /// Writes too large for one transaction, which were committed in pieces.
    pub split_writes: u64,
}

/// One sector as a read returned it.
pub struct Delivery {
    pub job: JobId,
    pub sector: u64,
    pub content: Content,
}

/// The application's own buffer.
#[repr(align(64))]
struct Buffer([u8; BLOCK_LEN]);

pub struct Host {
    pub memory: Memory,
    pub io: IoQueue,
    pub counters: Counters,
    pub mechanisms: MechanismCounts,
    pub frozen_blocks: u32,
    /// The persistent part has had to send blocks home to make room.
    pub has_filled: bool,
    pub payload: Payload,
    /// Jobs that are done, for the replay loop to take.
    pub finished: Vec<JobId>,
    /// What reads returned, when a verifier wants to know.
    pub deliveries: Option<Vec<Delivery>>,
    buffer: Box<Buffer>,
}

/// The part of `block` that `job` covers: its first sector, and its bytes within the block.
#[inline]
fn share_of(job: &Job, block: u64) -> (u64, Range<usize>) {
    let block_start = block * SECTORS_PER_BLOCK;
    let first = job.sectors.start.max(block_start);
    let end = job.sectors.end.min(block_start + SECTORS_PER_BLOCK);
    let byte = |sector: u64| ((sector - block_start) * SECTOR_BYTES) as usize;
    (first, byte(first)..byte(end))
}

impl Host {
    pub fn new(memory: Memory, payload: Payload) -> Self {
        Self {
            memory,
            io: IoQueue::default(),
            counters: Counters::default(),
            mechanisms: MechanismCounts::default(),
            frozen_blocks: 0,
            has_filled: false,
            payload,
            finished: Vec::new(),
            deliveries: None,
            buffer: Box::new(Buffer([0; BLOCK_LEN])),
        }
    }

    pub fn times_run(&self, mechanism: Mechanism) -> u64 {
        match mechanism {
            Mechanism::Commit => self.counters.commits,
            Mechanism::Checkpoint => self.counters.checkpoints,
            Mechanism::Eviction => self.counters.evictions,
            Mechanism::Stall => self.counters.stalls,
            Mechanism::SplitWrite => self.counters.split_writes,
            Mechanism::CopyOnWrite => self.counters.cow_copies,
            _ => self.mechanisms.of(mechanism),
        }
    }

    /// Copies a write's share of `block` into the slot that holds it.
    #[inline]
    pub fn copy_in(&mut self, job: &Job, block: u64, slot: Segment) {
        let share = self.produce(job, block);
        self.memory.write(slot.part(share.start, share.len()), &self.buffer.0[share]);
    }

    /// As `copy_in` for a whole block in persistent memory, which is then flushed.
    #[inline]
    #[track_caller]
    pub fn copy_in_flushed(&mut self, job: &Job, block: u64, slot: Segment) {
        self.produce(job, block);
        self.memory.write_flushed(slot.offset, &self.buffer.0);
    }

    /// The block that `copy_in_flushed` has just copied, unless no data is moved.
    #[inline]
    pub fn last_block(&self) -> &[u8] {
        if self.memory.moves_data { &self.buffer.0 } else { &[] }
    }

    #[inline]
    fn produce(&mut self, job: &Job, block: u64) -> Range<usize> {
        let (first_sector, share) = share_of(job, block);
        if self.memory.moves_data {
            self.payload.fill(first_sector, job.ordinal, &mut self.buffer.0[share.clone()]);
        }
        share
    }

    /// Copies a read's share of `block` out of the slot that holds it.
    #[inline]
    pub fn copy_out(&mut self, job: &Job, block: u64, slot: Segment) {
        let (first_sector, share) = share_of(job, block);
        let buffer = &mut self.buffer.0[share.clone()];
        self.memory.read(slot.part(share.start, share.len()), buffer);
        // The copy is the work being timed, whether or not anything reads it.
        std::hint::black_box(&mut *buffer);
        if let Some(deliveries) = &mut self.deliveries {
            deliver(deliveries, &self.payload, job, first_sector, buffer);
        }
    }

    /// A read that the device put straight into the application's memory.
    pub fn received(&mut self, job: &Job, first_sector: u64, memory: Segment) {
        if let Some(deliveries) = &mut self.deliveries {
            deliver(deliveries, &self.payload, job, first_sector, self.memory.peek(memory));
        }
    }
}

fn deliver(to: &mut Vec<Delivery>, payload: &Payload, job: &Job, first_sector: u64, bytes: &[u8]) {
    let sectors = payload.identify(first_sector, bytes);
    to.extend(sectors.map(|(sector, content)| Delivery { job: job.id, sector, content }));
}
