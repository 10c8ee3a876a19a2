//! Blocks that wait to go home, batch after batch, and within a batch in the order of their numbers.
//!
//! To sort a large batch at once would be a long step. So a batch is kept as short *slices*. Each is
//! sorted when its first block is due, and the slices are merged as blocks leave.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::{Slot, SlotTable};

const SLICE_BLOCKS: usize = 256;
const MOST_SPARE_SLICES: usize = 64;
/// The caller looks at each slot that it takes, so those that come soon are prefetched.
const FETCHED_AHEAD: usize = 8;

#[derive(PartialEq, Eq)]
struct Slice {
    /// The batch, then the high half that all its block numbers share, then its lowest key.
    rank: (u64, u32, u64),
    /// Each is the low half of a block's number, and then its slot. One word sorts fastest.
    keys: Vec<u64>,
    /// How many have left. The keys are sorted if any has.
    taken: usize,
}

/// The lowest rank is the greatest, so that it is the top of a heap.
impl Ord for Slice {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        other.rank.cmp(&self.rank)
    }
}

impl PartialOrd for Slice {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Default)]
pub struct BlockOrder {
    /// The slice with the lowest rank. It often stays so, as neighbouring blocks share a slice.
    first: Option<Slice>,
    others: BinaryHeap<Slice>,
    spare_keys: Vec<Vec<u64>>,
}

impl BlockOrder {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    /// A batch may be added in several parts.
    #[inline]
    pub fn add(&mut self, batch: u64, blocks: impl IntoIterator<Item = (u64, Slot)>) {
        let (mut keys, mut shared_high) = (self.spare_keys.pop().unwrap_or_default(), 0);
        blocks.into_iter().for_each(|(block, slot)| {
            let high = (block >> 32) as u32;
            if high != shared_high || keys.len() == SLICE_BLOCKS {
                self.add_slice(batch, shared_high, std::mem::take(&mut keys));
                (keys, shared_high) = (self.spare_keys.pop().unwrap_or_default(), high);
            }
            keys.push(block << 32 | u64::from(slot));
        });
        self.add_slice(batch, shared_high, keys);
    }

    fn add_slice(&mut self, batch: u64, high: u32, keys: Vec<u64>) {
        let Some(lowest) = keys.iter().copied().min() else { return self.spare_keys.push(keys) };
        let slice = Slice { rank: (batch, high, lowest), keys, taken: 0 };
        self.others.extend(self.first.replace(slice));
        self.choose_first();
    }

    #[inline]
    fn choose_first(&mut self) {
        if let Some(first) = &mut self.first
            && self.others.peek().is_some_and(|other| other.rank < first.rank)
            && let Some(mut other) = self.others.peek_mut()
        {
            std::mem::swap(first, &mut other);
        }
    }

    /// Takes the next block, if its batch is not after `last_batch`.
    #[inline]
    pub fn take(&mut self, last_batch: u64, table: &SlotTable) -> Option<(u64, Slot)> {
        let slice = self.first.as_mut().filter(|it| it.rank.0 <= last_batch)?;
        let (_, high, key) = slice.rank;
        if slice.taken == 0 {
            slice.keys.sort_unstable();
            slice.keys.iter().take(FETCHED_AHEAD).for_each(|it| table.expect_slot(*it as Slot));
        }
        if let Some(later) = slice.keys.get(slice.taken + FETCHED_AHEAD) {
            table.expect_slot(*later as Slot);
        }
        slice.taken += 1;
        if let Some(&next) = slice.keys.get(slice.taken) {
            slice.rank.2 = next;
            self.choose_first();
        } else {
            let mut keys = std::mem::take(&mut slice.keys);
            keys.clear();
            self.spare_keys.extend((self.spare_keys.len() < MOST_SPARE_SLICES).then_some(keys));
            self.first = self.others.pop();
        }
        Some((u64::from(high) << 32 | key >> 32, key as Slot))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn matches_an_ordered_set() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut order, mut plain, mut slots) = (BlockOrder::default(), BTreeSet::new(), 0..);
        let table = SlotTable::new(1, super::super::VOLATILE, None);
        for _ in 0..200 {
            let (batch, span) = (random.u64(..4), [100, 1 << 33, 1 << 43][random.usize(..3)]);
            let blocks = (0..random.u32(..700)).map(|_| random.u64(..span)).zip(&mut slots);
            let blocks = Vec::from_iter(blocks);
            plain.extend(blocks.iter().map(|it| (batch, *it)));
            order.add(batch, blocks);
            let last_batch = random.u64(..5);
            for _ in 0..random.u32(..1500) {
                let first = plain.first().copied().filter(|it| it.0 <= last_batch);
                assert_eq!(order.take(last_batch, &table), first.map(|it| it.1));
                if first.is_some() {
                    plain.pop_first();
                }
            }
            assert_eq!(order.is_empty(), plain.is_empty());
        }
    }
}
