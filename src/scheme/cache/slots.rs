//! Which block each slot holds, in least-recently-used order.

use std::ops::Range;

use crate::base::error::Result;
use crate::base::units::BLOCK_LEN;
use crate::device::DeviceOp;
use crate::pmem::{HugeSlice, Region, Segment, prefetch};
use crate::scheme::policy::ReplacementPolicy;
use crate::scheme::{ensure, ensure_of_slot};

pub type Slot = u32;

const NONE: Slot = Slot::MAX;
const RUN_BLOCKS: u64 = 64;

/// Half a cache line, so that one miss brings all that is known of a slot.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Node {
    block: u64,
    transaction: u64,
    older: Slot,
    newer: Slot,
    next_in_bucket: Slot,
    listed: bool,
    filling: bool,
    parked: bool,
    aside: bool,
}

/// Where a run of slots lies in memory.
#[derive(Debug, Clone, Copy)]
pub struct Frames {
    pub region: Region,
    pub offset: usize,
}

/// A volatile cache starts its memory.
pub const VOLATILE: Frames = Frames { region: Region::Volatile, offset: 0 };

impl Frames {
    #[inline]
    pub fn of(self, slot: Slot) -> Segment {
        Segment {
            region: self.region,
            offset: self.offset + slot as usize * BLOCK_LEN,
            len: BLOCK_LEN,
        }
    }

    /// The slots that `op` transfers, in order.
    pub fn slots_in(self, op: &DeviceOp) -> impl Iterator<Item = Slot> {
        op.segments.iter().flat_map(move |segment| {
            let first = ((segment.offset - self.offset) / BLOCK_LEN) as Slot;
            first..first + (segment.len / BLOCK_LEN) as Slot
        })
    }
}

/// A slot is *listed* while lookups find it.
///
/// The index is chained through the nodes. A general hash map would rehash during the run, and that
/// pause would show in the tail latency.
pub struct SlotTable {
    pub frames: Frames,
    /// The slots, then the heads of three rings: the LRU order, the parked slots, and those set aside.
    nodes: HugeSlice<Node>,
    buckets: HugeSlice<Slot>,
    bucket_shift: u32,
    expected: (usize, Slot),
    free: Vec<Slot>,
    aside_count: u32,
    /// `None` for LRU. A policy hears of every listed slot that is not parked.
    pub policy: Option<Box<dyn ReplacementPolicy>>,
}

impl SlotTable {
    pub fn new(slots: u32, frames: Frames, policy: Option<Box<dyn ReplacementPolicy>>) -> Self {
        let alone = |slot| Node {
            block: 0,
            transaction: 0,
            older: slot,
            newer: slot,
            next_in_bucket: NONE,
            listed: false,
            filling: false,
            parked: false,
            aside: false,
        };
        // Most lookups of a missing block then end at an empty bucket, and wait for no node.
        let buckets = (4 * slots as usize).next_power_of_two();
        Self {
            frames,
            nodes: HugeSlice::from_fn(slots as usize + 3, |slot| alone(slot as Slot)),
            buckets: HugeSlice::from_fn(buckets + RUN_BLOCKS as usize, |_| NONE),
            bucket_shift: 64 - buckets.ilog2(),
            expected: (0, NONE),
            aside_count: 0,
            free: (0..slots).rev().collect(),
            policy,
        }
    }

    #[inline]
    pub fn len(&self) -> u32 {
        self.nodes.len() as u32 - 3
    }

    #[inline]
    fn node(&mut self, slot: Slot) -> &mut Node {
        &mut self.nodes[slot as usize]
    }

    /// Neighbouring blocks get neighbouring buckets, so a long request waits for memory only once.
    #[inline]
    fn bucket(&self, block: u64) -> usize {
        let first = (block / RUN_BLOCKS).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.bucket_shift;
        (first + block % RUN_BLOCKS) as usize
    }

    #[inline]
    pub fn find(&self, block: u64) -> Option<Slot> {
        let mut slot = self.buckets[self.bucket(block)];
        while slot != NONE && self.nodes[slot as usize].block != block {
            slot = self.nodes[slot as usize].next_in_bucket;
        }
        (slot != NONE).then_some(slot)
    }

    /// Prefetches what a lookup of `block` will need. That takes three calls. This call fetches the
    /// block's bucket, the next call its node, and the third call that node's neighbours.
    #[inline]
    pub fn expect(&mut self, block: u64) {
        let bucket = self.bucket(block);
        prefetch(&self.buckets[bucket]);
        let slot = self.buckets[self.expected.0];
        self.expect_slot(slot);
        if let Some(node) = self.nodes.get(self.expected.1 as usize) {
            let linked = [node.older, node.newer, node.next_in_bucket];
            linked.iter().filter_map(|slot| self.nodes.get(*slot as usize)).for_each(prefetch);
        }
        self.expected = (bucket, slot);
    }

    #[inline]
    pub fn expect_slot(&self, slot: Slot) {
        if let Some(node) = self.nodes.get(slot as usize) {
            prefetch(node);
        }
    }

    /// Prefetches for the lookups of a long request, so that they wait for memory together.
    #[inline]
    pub fn expect_run(&self, blocks: Range<u64>) {
        for block in blocks.take(RUN_BLOCKS as usize) {
            self.expect_slot(self.buckets[self.bucket(block)]);
        }
    }

    /// Costs the smaller of the range and the cache.
    pub fn find_all(&self, blocks: &Range<u64>) -> Vec<Slot> {
        if blocks.end - blocks.start <= u64::from(self.len()) {
            return blocks.clone().filter_map(|block| self.find(block)).collect();
        }
        let holds = |node: &Node| node.listed && blocks.contains(&node.block);
        (0..self.len()).filter(|slot| holds(&self.nodes[*slot as usize])).collect()
    }

    /// The block that the slot holds, or held when it was unlisted.
    #[inline]
    pub fn block(&self, slot: Slot) -> u64 {
        self.nodes[slot as usize].block
    }

    /// For a slot with a committed version that is not at home: the commit that made it.
    #[inline]
    pub fn transaction(&self, slot: Slot) -> u64 {
        self.nodes[slot as usize].transaction
    }

    #[inline]
    pub fn set_transaction(&mut self, slot: Slot, transaction: u64) {
        self.node(slot).transaction = transaction;
    }

    /// Whether lookups find this slot.
    #[inline]
    pub fn is_listed(&self, slot: Slot) -> bool {
        self.nodes[slot as usize].listed
    }

    #[inline]
    pub fn is_filling(&self, slot: Slot) -> bool {
        self.nodes[slot as usize].filling
    }

    #[inline]
    pub fn set_filling(&mut self, slot: Slot, filling: bool) {
        self.node(slot).filling = filling;
    }

    /// Lists a slot that was taken, as the most recently used.
    #[inline]
    pub fn list(&mut self, slot: Slot, block: u64) {
        let bucket = self.bucket(block);
        let next_in_bucket = std::mem::replace(&mut self.buckets[bucket], slot);
        let node = self.node(slot);
        (node.block, node.next_in_bucket, node.listed) = (block, next_in_bucket, true);
        self.link_newest(self.len(), slot);
        if let Some(policy) = &mut self.policy {
            policy.inserted(slot, block);
        }
    }

    /// Tells the policy, before a slot is taken for the block.
    #[inline]
    pub fn note_miss(&mut self, block: u64) {
        if let Some(policy) = &mut self.policy {
            policy.missed(block);
        }
    }

    /// The slot stays taken until it is released.
    #[inline]
    pub fn unlist(&mut self, slot: Slot) {
        self.take_out(slot, false);
    }

    /// As `unlist`, for the victim.
    #[inline(always)]
    pub fn evict(&mut self, slot: Slot) {
        // The next victims are likely to be its neighbours in the order.
        let next = &self.nodes[self.nodes[slot as usize].newer as usize];
        prefetch(&self.nodes[next.newer as usize]);
        prefetch(&self.buckets[self.bucket(next.block)]);
        self.take_out(slot, true);
    }

    #[inline(always)]
    fn take_out(&mut self, slot: Slot, is_victim: bool) {
        if let Some(policy) = &mut self.policy
            && !std::mem::take(&mut self.nodes[slot as usize].parked)
        {
            policy.removed(slot, is_victim);
        }
        self.leave_ring(slot);
        let Node { block, next_in_bucket, .. } = self.nodes[slot as usize];
        let bucket = self.bucket(block);
        let mut before = self.buckets[bucket];
        if before == slot {
            self.buckets[bucket] = next_in_bucket;
        } else {
            while self.node(before).next_in_bucket != slot {
                before = self.node(before).next_in_bucket;
            }
            self.node(before).next_in_bucket = next_in_bucket;
        }
        self.node(slot).listed = false;
    }

    #[inline]
    pub fn take_free(&mut self) -> Option<Slot> {
        self.free.pop()
    }

    pub fn free_count(&self) -> usize {
        self.free.len()
    }

    #[inline]
    pub fn release(&mut self, slot: Slot) {
        self.free.push(slot);
    }

    pub fn forget(&mut self, slot: Slot) {
        self.unlist(slot);
        self.release(slot);
    }

    /// `unlisted_slots` is how many the cache has taken and does not list.
    pub fn check_invariants(&self, unlisted_slots: u32) -> Result<()> {
        let mut listed_slots = 0;
        for slot in (0..self.len()).filter(|slot| self.is_listed(*slot)) {
            let is_found = self.find(self.block(slot)) == Some(slot);
            ensure_of_slot(
                is_found,
                slot,
                "is listed, but a lookup of its block does not find it",
            )?;
            listed_slots += 1;
        }
        ensure(self.free.iter().all(|slot| !self.is_listed(*slot)), "a free slot is listed")?;
        let known_slots = listed_slots + unlisted_slots + self.free.len() as u32;
        ensure(known_slots == self.len(), "a slot has been lost, or freed twice")
    }

    /// After recovery has listed slots of its own choosing.
    pub fn rebuild_free_list(&mut self) {
        self.free = (0..self.len()).rev().filter(|slot| !self.is_listed(*slot)).collect();
    }

    /// Makes the slot the most recently used, and returns it.
    #[inline]
    pub fn touch(&mut self, slot: Slot) -> Slot {
        if let Some(policy) = &mut self.policy {
            let node = &mut self.nodes[slot as usize];
            if std::mem::take(&mut node.parked) {
                policy.inserted(slot, node.block)
            } else {
                policy.used(slot)
            }
        }
        self.leave_ring(slot);
        self.link_newest(self.len(), slot);
        slot
    }

    #[inline]
    pub fn oldest_first(&self) -> impl Iterator<Item = Slot> {
        self.ring(self.len())
    }

    /// The slots whose dirty blocks go home with a dirty victim, as one at a time would idle the drive.
    pub fn leaving_with(&self, victim: Slot) -> impl Iterator<Item = Slot> {
        self.oldest_first().take((self.len() as usize / 8).clamp(1, 2048)).chain([victim])
    }

    #[inline]
    fn ring(&self, head: Slot) -> impl Iterator<Item = Slot> {
        let newer =
            move |slot: &Slot| Some(self.nodes[*slot as usize].newer).filter(|it| *it != head);
        std::iter::successors(newer(&head), newer)
    }

    /// Takes a slot out of the order until the next commit. It cannot be evicted before then, and
    /// this spares each search for a victim from passing over it again.
    pub fn park(&mut self, slot: Slot) {
        self.move_out_of_order(slot, self.len() + 1);
    }

    /// Keeps a dirty victim in the cache, and out of the order until it is used or put back.
    pub fn set_aside(&mut self, slot: Slot) {
        self.move_out_of_order(slot, self.len() + 2);
        self.node(slot).aside = true;
        self.aside_count += 1;
    }

    pub fn aside_count(&self) -> u32 {
        self.aside_count
    }

    pub fn aside_oldest_first(&self) -> impl Iterator<Item = Slot> {
        self.ring(self.len() + 2)
    }

    /// If the slot is set aside, it becomes the oldest in the order.
    pub fn put_back(&mut self, slot: Slot) {
        if self.node(slot).aside {
            self.touch(slot);
            self.unlink(slot);
            let oldest = self.node(self.len()).newer;
            self.link_newest(oldest, slot);
        }
    }

    #[inline]
    fn leave_ring(&mut self, slot: Slot) {
        self.aside_count -= u32::from(std::mem::take(&mut self.node(slot).aside));
        self.unlink(slot);
    }

    fn move_out_of_order(&mut self, slot: Slot, head: Slot) {
        if let Some(policy) = &mut self.policy {
            self.nodes[slot as usize].parked = true;
            policy.removed(slot, false);
        }
        self.unlink(slot);
        self.link_newest(head, slot);
    }

    /// Puts the parked slots back, as the oldest.
    #[inline]
    pub fn unpark_all(&mut self) {
        let (order, parked) = (self.len(), self.len() + 1);
        let Node { newer: first, older: last, .. } = *self.node(parked);
        if first != parked {
            let mut slot = first;
            while let Some(policy) = self.policy.as_mut().filter(|_| slot != parked) {
                let node = &mut self.nodes[slot as usize];
                policy.inserted(slot, node.block);
                (node.parked, slot) = (false, node.newer);
            }
            let oldest = self.node(order).newer;
            self.join(order, first);
            self.join(last, oldest);
            self.join(parked, parked);
        }
    }

    #[inline]
    fn join(&mut self, older: Slot, newer: Slot) {
        self.node(older).newer = newer;
        self.node(newer).older = older;
    }

    #[inline]
    fn unlink(&mut self, slot: Slot) {
        let Node { older, newer, .. } = *self.node(slot);
        self.join(older, newer);
    }

    #[inline]
    fn link_newest(&mut self, head: Slot, slot: Slot) {
        let newest = self.node(head).older;
        self.join(newest, slot);
        self.join(slot, head);
    }
}
