//! Sends blocks and discards to their home on the device: sorted, merged, a window at a time.

use std::collections::VecDeque;
use std::ops::Range;

use super::block_order::BlockOrder;
use super::slots::{Frames, Slot};
use super::{SlotSet, SlotTable};
use crate::scheme::{Io, IoQueue, Purpose};
use crate::trace::Op;

/// The *window* is what may be in flight at once. It is enough to keep a drive busy. It is small
/// enough that a read never has to queue behind much.
const WINDOW_OPS: usize = 32;
const WINDOW_BLOCKS: u64 = 2048;
/// A step of a checkpoint handles this many slots, and starts this many operations. A request that
/// is due then waits for one step at most.
pub const SLICE_SLOTS: usize = 256;
const SLICE_OPS: usize = 4;
/// A checkpoint's batch comes after all others, and starts only when all its blocks are gathered.
const GATHERED_BATCH: u64 = u64::MAX;

/// The blocks that go home for one purpose.
#[derive(Default)]
struct Lane {
    /// It has left `waiting`, and has found no room yet.
    next: Option<(u64, Slot)>,
    waiting: BlockOrder,
    ops_in_flight: usize,
}

impl Lane {
    #[inline]
    fn has_blocks(&self) -> bool {
        self.next.is_some() || !self.waiting.is_empty()
    }
}

pub struct HomeWriter {
    frames: Frames,
    writeback: Lane,
    checkpoint: Lane,
    batches: u64,
    /// The next slot to look at, and the last transaction that the checkpoint covers.
    gathering: Option<(Slot, u64)>,
    blocks_in_flight: u64,
    discards: VecDeque<Range<u64>>,
    discards_in_flight: usize,
}

impl HomeWriter {
    pub fn new(frames: Frames) -> Self {
        Self {
            frames,
            writeback: Lane::default(),
            checkpoint: Lane::default(),
            batches: 0,
            gathering: None,
            blocks_in_flight: 0,
            discards: VecDeque::new(),
            discards_in_flight: 0,
        }
    }

    fn lane(&mut self, purpose: Purpose) -> &mut Lane {
        if purpose == Purpose::Writeback { &mut self.writeback } else { &mut self.checkpoint }
    }

    /// `Purpose::Writeback` goes ahead of `Purpose::Checkpoint`.
    pub fn queue(&mut self, purpose: Purpose, blocks: impl IntoIterator<Item = (u64, Slot)>) {
        let batch = self.batches;
        self.batches += 1;
        self.lane(purpose).waiting.add(batch, blocks);
    }

    /// Starts a checkpoint of the slots whose transactions are up to `through`.
    pub fn start_gathering(&mut self, through: u64) {
        self.gathering = Some((0, through));
    }

    /// Takes the next slice of `slots`.
    #[inline]
    pub fn gather(&mut self, io: &mut IoQueue, slots: &SlotSet, table: &SlotTable) {
        let Some((first, through)) = self.gathering else { return };
        let mut rest =
            std::iter::successors(slots.first_from(first), |slot| slots.first_from(slot + 1));
        let due =
            rest.by_ref().take(SLICE_SLOTS).filter(|slot| table.transaction(*slot) <= through);
        self.checkpoint.waiting.add(GATHERED_BATCH, due.map(|slot| (table.block(slot), slot)));
        self.gathering = rest.next().map(|slot| (slot, through));
        io.wants_turn |= self.gathering.is_some();
    }

    #[inline]
    fn take_next(&mut self, purpose: Purpose, table: &SlotTable) -> Option<(u64, Slot)> {
        let last_batch = GATHERED_BATCH - u64::from(self.gathering.is_some());
        let lane = self.lane(purpose);
        lane.next.take().or_else(|| lane.waiting.take(last_batch, table))
    }

    /// It completes before any write that is sent later. No write in flight may overlap it.
    pub fn queue_discard(&mut self, blocks: Range<u64>) {
        self.discards.push_back(blocks);
    }

    /// Fills the window. `claim` is asked at the last moment whether a block still has to go.
    #[inline]
    pub fn pump(
        &mut self,
        io: &mut IoQueue,
        table: &SlotTable,
        claim: impl FnMut(u64, Slot) -> bool,
    ) {
        let has_blocks = self.writeback.has_blocks() || self.checkpoint.has_blocks();
        if has_blocks || !self.discards.is_empty() {
            self.fill_window(io, table, claim);
        }
    }

    fn fill_window(
        &mut self,
        io: &mut IoQueue,
        table: &SlotTable,
        mut claim: impl FnMut(u64, Slot) -> bool,
    ) {
        while self.discards_in_flight < WINDOW_OPS
            && let Some(blocks) = self.discards.pop_front()
        {
            io.discard(blocks, Purpose::Discard);
            self.discards_in_flight += 1;
        }
        if self.discards_in_flight > 0 {
            return;
        }
        for purpose in [Purpose::Writeback, Purpose::Checkpoint] {
            let (mut slots, mut ops) = (0, 0);
            while let Some((block, slot)) = self.take_next(purpose, table) {
                let full = self.writeback.ops_in_flight + self.checkpoint.ops_in_flight
                    >= WINDOW_OPS
                    || self.blocks_in_flight >= WINDOW_BLOCKS;
                let is_slice_done =
                    purpose == Purpose::Checkpoint && (ops == SLICE_OPS || slots >= SLICE_SLOTS);
                if (full || is_slice_done) && !io.would_merge(Op::Write, block, purpose) {
                    self.lane(purpose).next = Some((block, slot));
                    io.wants_turn |= !full;
                    return;
                }
                slots += 1;
                if claim(block, slot) {
                    let is_new = io.transfer(Op::Write, block, self.frames.of(slot), purpose);
                    self.lane(purpose).ops_in_flight += usize::from(is_new);
                    self.blocks_in_flight += 1;
                    ops += usize::from(is_new);
                }
            }
        }
    }

    /// Takes note of one of its own operations, and gives the slots that it wrote.
    pub fn done<'a>(&mut self, io: &'a Io) -> impl Iterator<Item = Slot> + use<'a> {
        if io.purpose == Purpose::Discard {
            self.discards_in_flight -= 1;
        } else {
            self.lane(io.purpose).ops_in_flight -= 1;
            self.blocks_in_flight -= io.blocks().end - io.blocks().start;
        }
        self.frames.slots_in(&io.op)
    }

    pub fn is_discarding(&self) -> bool {
        self.discards_in_flight > 0 || !self.discards.is_empty()
    }

    pub fn is_checkpointing(&self) -> bool {
        self.checkpoint.ops_in_flight > 0
            || self.checkpoint.has_blocks()
            || self.gathering.is_some()
            || self.is_discarding()
    }
}

/// Discards that the device has not seen yet. A miss inside one reads zeros.
#[derive(Default)]
pub struct Holes(Vec<Range<u64>>);

impl Holes {
    /// A miss has to search them all. So a transaction holds at most this many.
    pub const LIMIT: usize = 256;

    pub fn add(&mut self, blocks: Range<u64>) {
        self.0.push(blocks);
    }

    pub fn remove(&mut self, blocks: &Range<u64>) {
        if let Some(index) = self.0.iter().position(|hole| hole == blocks) {
            self.0.swap_remove(index);
        }
    }

    #[inline]
    pub fn cover(&self, block: u64) -> bool {
        self.0.iter().any(|hole| hole.contains(&block))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
