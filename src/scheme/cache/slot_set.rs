//! A set of slots as a tree of bitmaps: small enough to stay in the processor's cache, and walked
//! at a cost that depends on its members and not on the size of the cache.

use super::slots::Slot;

pub struct SlotSet {
    members: Vec<u64>,
    /// Each level has a bit for each word below that is not zero. The last level is one word.
    above: Vec<Vec<u64>>,
    len: usize,
    /// No member is in an earlier word.
    first_word: usize,
}

impl SlotSet {
    pub fn new(slots: u32) -> Self {
        let words = |bits: &usize| bits.div_ceil(64).max(1);
        let members = vec![0; words(&(slots as usize))];
        let sizes = std::iter::successors(Some(words(&members.len())), |below| {
            (*below > 1).then(|| words(below))
        });
        Self { members, above: sizes.map(|size| vec![0; size]).collect(), len: 0, first_word: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn contains(&self, slot: Slot) -> bool {
        self.members[slot as usize / 64] & 1 << (slot % 64) != 0
    }

    #[inline(always)]
    pub fn insert(&mut self, slot: Slot) {
        let (index, bit) = (slot as usize / 64, 1 << (slot % 64));
        let word = self.members[index];
        self.members[index] = word | bit;
        self.len += usize::from(word & bit == 0);
        if word == 0 {
            self.note_filled(index);
        }
    }

    #[inline]
    fn note_filled(&mut self, mut index: usize) {
        self.first_word = if self.len == 1 { index } else { self.first_word.min(index) };
        for level in &mut self.above {
            level[index / 64] |= 1 << (index % 64);
            index /= 64;
        }
    }

    /// Returns whether it was a member.
    #[inline(always)]
    pub fn remove(&mut self, slot: Slot) -> bool {
        let (index, bit) = (slot as usize / 64, 1 << (slot % 64));
        let word = self.members[index];
        if word & bit == 0 {
            return false;
        }
        self.members[index] = word ^ bit;
        self.len -= 1;
        if word == bit {
            self.note_emptied(index);
        }
        true
    }

    #[inline]
    fn note_emptied(&mut self, mut index: usize) {
        for level in &mut self.above {
            level[index / 64] &= !(1 << (index % 64));
            index /= 64;
            if level[index] != 0 {
                return;
            }
        }
    }

    /// The first word from this one on that has a member.
    fn next_word(&self, mut bit: usize) -> Option<usize> {
        for (height, level) in self.above.iter().enumerate() {
            let rest = level.get(bit / 64)? >> (bit % 64);
            if rest != 0 {
                let lowest = |word: usize, below: &Vec<u64>| {
                    word * 64 + below[word].trailing_zeros() as usize
                };
                let found = bit + rest.trailing_zeros() as usize;
                return Some(self.above[..height].iter().rev().fold(found, lowest));
            }
            bit = bit / 64 + 1;
        }
        None
    }

    #[inline(always)]
    pub fn first_from(&self, slot: Slot) -> Option<Slot> {
        let rest = self.members.get(slot as usize / 64)? >> (slot % 64);
        if rest != 0 {
            return Some(slot + rest.trailing_zeros());
        }
        let index = self.next_word(slot as usize / 64 + 1)?;
        Some(index as Slot * 64 + self.members[index].trailing_zeros())
    }

    /// Takes the lowest.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<Slot> {
        if self.len == 0 {
            return None;
        }
        let slot = self.first_from(self.first_word as Slot * 64)?;
        self.first_word = slot as usize / 64;
        self.remove(slot).then_some(slot)
    }

    /// Lowest first.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.first_from(0), |slot| self.first_from(slot + 1))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn matches_an_ordered_set() {
        let mut random = fastrand::Rng::with_seed(1);
        for slots in [1, 64, 65, 4096, 300_000] {
            let (mut set, mut plain) = (SlotSet::new(slots), BTreeSet::new());
            for _ in 0..2000 {
                let slot = random.u32(..slots) | if random.bool() { 0 } else { slots - 1 };
                match (random.u8(..5), slot.min(slots - 1)) {
                    (0, slot) => assert_eq!(set.remove(slot), plain.remove(&slot)),
                    (1, _) => assert_eq!(set.pop(), plain.pop_first()),
                    (_, slot) => _ = (set.insert(slot), plain.insert(slot)),
                }
                assert!(set.len() == plain.len() && set.iter().eq(plain.iter().copied()));
            }
        }
    }
}
