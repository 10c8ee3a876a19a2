//! The device operations that a scheme has asked for and that have not completed.

use std::ops::Range;
use std::panic::Location;

use super::JobId;
use crate::base::units::BLOCK_BYTES;
use crate::device::{DeviceOp, DriveRole, OpId};
use crate::pmem::Segment;
use crate::pmem::power_loss::Site;
use crate::trace::Op;

/// The largest transfer that merging makes.
pub const MERGE_LIMIT_BYTES: u64 = 1 << 20;

/// Tells the scheme what to do when an operation completes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A request passed through whole.
    Job(JobId),
    Fill,
    /// Blocks going home that someone waits for.
    Writeback,
    /// Blocks going home in the background.
    Checkpoint,
    Discard,
    CommitFlush,
    CheckpointFlush,
    /// A flush for the sync of one file, or for direct writes.
    SyncFlush,
    LogBody,
    LogCommit,
    LogTail,
    /// Made by recovery or set-up, which wait for everything that they queue.
    Awaited,
    /// Of a user's scheme, or of a block cache.
    Ticket {
        number: u64,
        is_log: bool,
    },
}

#[derive(Clone)]
pub struct Io {
    pub op: DeviceOp,
    pub purpose: Purpose,
    /// Where a flush or a FUA was asked for.
    pub site: Option<Site>,
}

impl Io {
    pub fn blocks(&self) -> Range<u64> {
        self.op.offset_bytes / BLOCK_BYTES..self.op.end_bytes() / BLOCK_BYTES
    }

    pub fn is_journal(&self) -> bool {
        matches!(
            self.purpose,
            Purpose::LogBody
                | Purpose::LogCommit
                | Purpose::LogTail
                | Purpose::Ticket { is_log: true, .. }
        )
    }
}

/// Entries and their segment lists are reused, so a steady run allocates nothing.
#[derive(Default)]
pub struct IoQueue {
    entries: Vec<Io>,
    free: Vec<OpId>,
    /// Not yet given to the device, in the order asked.
    pub queued: Vec<OpId>,
    /// The scheme has left some background work for its next step, which must come without a wait.
    pub wants_turn: bool,
}

impl IoQueue {
    /// Queues an operation of no length yet.
    #[inline]
    pub fn start(&mut self, op: Op, offset_bytes: u64, purpose: Purpose) -> &mut Io {
        let id = self.free.pop().unwrap_or_else(|| {
            self.entries.push(Io::default());
            self.entries.len() as OpId - 1
        });
        self.queued.push(id);
        let io = &mut self.entries[id as usize];
        io.op.segments.clear();
        (io.op.op, io.op.offset_bytes, io.op.len_bytes, io.op.fua) = (op, offset_bytes, 0, false);
        (io.op.drive, io.purpose, io.site) = (DriveRole::Target, purpose, None);
        io
    }

    pub fn push(&mut self, op: DeviceOp, purpose: Purpose) {
        let io = self.start(op.op, op.offset_bytes, purpose);
        io.op = op;
    }

    /// Whether a transfer of `block` would join the operation queued last.
    #[inline]
    pub fn would_merge(&self, op: Op, block: u64, purpose: Purpose) -> bool {
        self.queued.last().map(|id| self.get(*id)).is_some_and(|last| {
            (last.op.op, last.purpose, last.op.end_bytes()) == (op, purpose, block * BLOCK_BYTES)
                && last.op.len_bytes < MERGE_LIMIT_BYTES
        })
    }

    /// Queues a transfer of one block. Returns whether it took a new operation.
    #[inline(always)]
    pub fn transfer(&mut self, op: Op, block: u64, memory: Segment, purpose: Purpose) -> bool {
        let merges = self.would_merge(op, block, purpose);
        let io = match self.queued.last() {
            Some(&last) if merges => &mut self.entries[last as usize],
            _ => self.start(op, block * BLOCK_BYTES, purpose),
        };
        io.op.push(memory);
        !merges
    }

    #[track_caller]
    pub fn write_durably(&mut self, block: u64, memory: Segment, purpose: Purpose) {
        let io = self.start(Op::Write, block * BLOCK_BYTES, purpose);
        io.op.push(memory);
        (io.op.fua, io.site) = (true, Some(Location::caller()));
    }

    /// Covers only the writes that have already completed.
    #[track_caller]
    pub fn flush(&mut self, purpose: Purpose) {
        self.flush_drive(DriveRole::Target, purpose);
    }

    #[track_caller]
    pub fn flush_drive(&mut self, drive: DriveRole, purpose: Purpose) {
        let io = self.start(Op::Flush, 0, purpose);
        (io.op.drive, io.site) = (drive, Some(Location::caller()));
    }

    pub fn discard(&mut self, blocks: Range<u64>, purpose: Purpose) {
        let io = self.start(Op::Discard, blocks.start * BLOCK_BYTES, purpose);
        io.op.len_bytes = (blocks.end - blocks.start) * BLOCK_BYTES;
    }

    #[inline]
    pub fn get(&self, id: OpId) -> &Io {
        &self.entries[id as usize]
    }

    /// Moves a completed operation into `io`, whose segment list is kept for reuse.
    #[inline]
    pub fn retire(&mut self, id: OpId, io: &mut Io) {
        std::mem::swap(&mut self.entries[id as usize], io);
        self.free.push(id);
    }

    /// The scheme will have something to do without any new job.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.outstanding() > 0 || self.wants_turn
    }

    /// Queued or in flight.
    #[inline]
    pub fn outstanding(&self) -> usize {
        self.entries.len() - self.free.len()
    }
}

impl Default for Io {
    fn default() -> Self {
        let op = DeviceOp::new(Op::Flush, DriveRole::Target, 0);
        Self { op, purpose: Purpose::Awaited, site: None }
    }
}
