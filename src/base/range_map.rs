//! A value for each number in some ranges, stored as runs. It is the `rangemap` crate's map, but it
//! takes empty ranges, and cuts what it finds to the range that was asked for.

use std::ops::Range;

#[derive(Debug, Clone)]
pub struct RangeMap<T: Clone + Eq>(rangemap::RangeMap<u64, T>);

pub type RangeSet = RangeMap<()>;

impl<T: Clone + Eq> Default for RangeMap<T> {
    fn default() -> Self {
        Self(rangemap::RangeMap::new())
    }
}

impl<T: Copy + Eq> RangeMap<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn run_count(&self) -> usize {
        self.0.len()
    }

    /// Neighbours with an equal value become one run.
    pub fn set(&mut self, range: Range<u64>, value: T) {
        if !range.is_empty() {
            self.0.insert(range, value);
        }
    }

    /// Returns how many of the numbers had a value.
    pub fn remove(&mut self, range: Range<u64>) -> u64 {
        let count = self.within(range.clone()).map(|(run, _)| run.end - run.start).sum();
        if count > 0 {
            self.0.remove(range);
        }
        count
    }

    /// Removes a range, and returns what it held.
    pub fn take(&mut self, range: Range<u64>) -> Self {
        if range == (0..u64::MAX) {
            return std::mem::take(self);
        }
        let taken = Self(self.within(range.clone()).collect());
        if !taken.is_empty() {
            self.0.remove(range);
        }
        taken
    }

    /// Moves everything from `from` on, so that `from` becomes `to`.
    pub fn shift(&mut self, from: u64, to: u64) {
        for (run, value) in self.take(from..u64::MAX).runs() {
            self.set(run.start - from + to..run.end - from + to, value);
        }
    }

    /// How many numbers have a value.
    pub fn count(&self) -> u64 {
        self.runs().map(|(run, _)| run.end - run.start).sum()
    }

    pub fn get(&self, number: u64) -> Option<T> {
        self.0.get(&number).copied()
    }

    /// Whether one run holds the whole range.
    pub fn covers(&self, range: &Range<u64>) -> bool {
        self.0.get_key_value(&range.start).is_some_and(|(run, _)| range.end <= run.end)
    }

    /// The runs inside `range`, cut to it, lowest first.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, T)> {
        let Range { start, end } = range;
        let cut = move |run: &Range<u64>| start.max(run.start)..end.min(run.end);
        let runs = self.0.overlapping(range).map(move |(run, value)| (cut(run), *value));
        runs.filter(|(run, _)| !run.is_empty())
    }

    pub fn runs(&self) -> impl Iterator<Item = (Range<u64>, T)> {
        self.0.iter().map(|(run, value)| (run.clone(), *value))
    }

    pub fn retain(&mut self, keeps: impl Fn(T) -> bool) {
        if !self.0.iter().all(|(_, value)| keeps(*value)) {
            self.0 = self.runs().filter(|(_, value)| keeps(*value)).collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_an_array() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut map, mut array) = (RangeMap::default(), [None; 64]);
        let mut any_range = || {
            let start = random.usize(..64);
            (start..(start + random.usize(..12)).min(64), random.u8(..4))
        };
        let wide = |range: &Range<usize>| range.start as u64..range.end as u64;
        for _ in 0..4000 {
            let (range, value) = any_range();
            if value == 0 {
                let had = array[range.clone()].iter().flatten().count() as u64;
                assert_eq!(map.remove(wide(&range)), had);
            } else {
                map.set(wide(&range), value);
            }
            array[range].fill(Some(value).filter(|value| *value > 0));
            assert!((0..64).all(|number| map.get(number as u64) == array[number]));
            let runs = array.chunk_by(|a, b| a == b).filter(|run| run[0].is_some());
            assert_eq!(map.run_count(), runs.count());
            let (asked, _) = any_range();
            let listed = map.within(wide(&asked)).flat_map(|(run, it)| run.map(move |_| it));
            assert!(listed.eq(array[asked].iter().flatten().copied()));
        }
    }
}
