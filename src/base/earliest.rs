//! Numbers that each have a time, and leave in the order of those times.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A time and its number make one key, so that a comparison needs no branch.
#[derive(Default)]
pub struct EarliestFirst(BinaryHeap<Reverse<u128>>);

impl EarliestFirst {
    #[inline]
    pub fn add(&mut self, at_ns: u64, number: u64) {
        self.0.push(Reverse(u128::from(at_ns) << 64 | u128::from(number)));
    }

    #[inline]
    pub fn next_ns(&self) -> Option<u64> {
        self.0.peek().map(|Reverse(key)| (key >> 64) as u64)
    }

    /// The earliest time and its number, unless that is after `until_ns`. The lower number wins a tie.
    #[inline]
    pub fn take_until(&mut self, until_ns: u64) -> Option<(u64, u64)> {
        let at_ns = self.next_ns().filter(|at_ns| *at_ns <= until_ns)?;
        self.0.pop().map(|Reverse(key)| (at_ns, key as u64))
    }
}
