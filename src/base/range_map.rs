//! A value for each number in some ranges, stored as runs.

use std::collections::BTreeMap;
use std::ops::Range;

/// The end and the value of each run, by its start.
#[derive(Debug, Clone)]
pub struct RangeMap<T>(BTreeMap<u64, (u64, T)>);

pub type RangeSet = RangeMap<()>;

impl<T> Default for RangeMap<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Copy + PartialEq> RangeMap<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn run_count(&self) -> usize {
        self.0.len()
    }

    /// Neighbours with an equal value become one run.
    pub fn set(&mut self, mut range: Range<u64>, value: T) {
        if range.is_empty() {
            return;
        }
        self.remove(range.clone());
        if let Some(&(end, _)) = self.0.get(&range.end).filter(|run| run.1 == value) {
            self.0.remove(&range.end);
            range.end = end;
        }
        match self.0.range_mut(..range.start).next_back() {
            Some((_, before)) if *before == (range.start, value) => before.0 = range.end,
            _ => drop(self.0.insert(range.start, (range.end, value))),
        }
    }

    /// Returns how many of the numbers had a value.
    pub fn remove(&mut self, range: Range<u64>) -> u64 {
        let last = self.0.range(..range.end).next_back().map(|(_, run)| *run);
        let Some(last) = last.filter(|(end, _)| *end > range.start && !range.is_empty()) else {
            return 0;
        };
        if last.0 > range.end {
            self.0.insert(range.end, last);
        }
        let mut removed = 0;
        if let Some((_, (end, _))) = self.0.range_mut(..range.start).next_back() {
            removed += range.end.min(*end).saturating_sub(range.start);
            *end = range.start.min(*end);
        }
        let inside = self.0.extract_if(range.clone(), |_, _| true);
        removed + inside.map(|(start, (end, _))| end.min(range.end) - start).sum::<u64>()
    }

    /// Removes a range, and returns what it held.
    pub fn take(&mut self, range: Range<u64>) -> Self {
        if range == (0..u64::MAX) {
            return std::mem::take(self);
        }
        let taken = self.within(range.clone()).map(|(run, value)| (run.start, (run.end, value)));
        let taken = Self(taken.collect());
        self.remove(range);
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
        self.0.iter().map(|(start, (end, _))| end - start).sum()
    }

    pub fn get(&self, number: u64) -> Option<T> {
        let (_, (end, value)) = self.0.range(..=number).next_back()?;
        (number < *end).then_some(*value)
    }

    /// Whether one run holds the whole range.
    pub fn covers(&self, range: &Range<u64>) -> bool {
        self.0.range(..=range.start).next_back().is_some_and(|(_, (end, _))| range.end <= *end)
    }

    /// The runs inside `range`, cut to it, lowest first.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, T)> {
        let Range { start, end } = range;
        let before = self.0.range(..start).next_back();
        let runs = before.into_iter().chain(self.0.range(start..end.max(start)));
        runs.map(move |(first, (last, value))| (start.max(*first)..end.min(*last), *value))
            .filter(|(run, _)| !run.is_empty())
    }

    pub fn runs(&self) -> impl Iterator<Item = (Range<u64>, T)> {
        self.within(0..u64::MAX)
    }

    pub fn retain(&mut self, keeps: impl Fn(T) -> bool) {
        self.0.retain(|_, (_, value)| keeps(*value));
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
