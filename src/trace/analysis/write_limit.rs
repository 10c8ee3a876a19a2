//! The fewest device writes that any cache of a size could make, if it knew the future.
//!
//! A write is saved if its block stays in the cache until it is written again, or dies. That takes
//! one slot for the whole time in between. So the best cache fits the most such intervals into its
//! slots. Taking them in the order of their ends, each into the slot that was freed last before its
//! start, is known to be optimal.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

struct Slots {
    never_used: u32,
    /// When each other slot is free from.
    free_from: BTreeSet<u64>,
    saved_writes: u64,
}

pub struct WriteLimit {
    caches: Vec<Slots>,
    /// When each live block was last written.
    written_at: BTreeMap<u64, u64>,
    time: u64,
    writes: u64,
}

impl WriteLimit {
    pub fn new(sizes_in_blocks: &[u32]) -> Self {
        let slots = |blocks: &u32| Slots {
            never_used: *blocks,
            free_from: BTreeSet::new(),
            saved_writes: 0,
        };
        Self {
            caches: sizes_in_blocks.iter().map(slots).collect(),
            written_at: BTreeMap::new(),
            time: 0,
            writes: 0,
        }
    }

    pub fn write(&mut self, block: u64) {
        (self.time, self.writes) = (self.time + 1, self.writes + 1);
        if let Some(start) = self.written_at.insert(block, self.time) {
            self.caches.iter_mut().for_each(|slots| slots.keep(start..self.time));
        }
    }

    pub fn kill(&mut self, blocks: Range<u64>) {
        for (_, start) in self.written_at.extract_if(blocks, |_, _| true) {
            self.time += 1;
            self.caches.iter_mut().for_each(|slots| slots.keep(start..self.time));
        }
    }

    /// For each size. Every live block goes home in the end.
    pub fn fewest_blocks(&self) -> Vec<u64> {
        self.caches.iter().map(|slots| self.writes - slots.saved_writes).collect()
    }
}

impl Slots {
    fn keep(&mut self, interval: Range<u64>) {
        match self.free_from.range(..=interval.start).next_back().copied() {
            Some(time) => _ = self.free_from.remove(&time),
            None if self.never_used > 0 => self.never_used -= 1,
            None => return,
        }
        self.free_from.insert(interval.end);
        self.saved_writes += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tries every choice of dirty blocks to keep after each step. A step is a block and whether it dies.
    fn search(steps: &[(u8, bool)], dirty: u8, slots: u32) -> u32 {
        let Some(((block, dies), rest)) = steps.split_first() else { return dirty.count_ones() };
        let dirty = if *dies { dirty & !(1 << block) } else { dirty | 1 << block };
        let choices = (0..=dirty).filter(|kept| kept & !dirty == 0 && kept.count_ones() <= slots);
        choices.map(|kept| (dirty ^ kept).count_ones() + search(rest, kept, slots)).min().unwrap()
    }

    #[test]
    fn matches_a_search_of_every_choice() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let steps = Vec::from_iter((0..9).map(|_| (random.u8(..4), random.u8(..5) == 0)));
            let mut limit = WriteLimit::new(&[1, 2, 3]);
            for (block, dies) in steps.iter().map(|it| (u64::from(it.0), it.1)) {
                if dies { limit.kill(block..block + 1) } else { limit.write(block) }
            }
            assert_eq!(
                limit.fewest_blocks(),
                [1, 2, 3].map(|slots| u64::from(search(&steps, 0, slots))),
                "{steps:?}"
            );
        }
    }
}
