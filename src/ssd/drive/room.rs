//! Something with limited room that is given back at known times: the write buffer, and the
//! drive's command queue.

use crate::base::earliest::EarliestFirst;

pub struct Room {
    free: u64,
    returning: EarliestFirst,
    /// Callers are served in order.
    last_granted_ns: u64,
}

impl Room {
    pub fn new(capacity: u64) -> Self {
        Self { free: capacity, returning: EarliestFirst::default(), last_granted_ns: 0 }
    }

    /// Returns when `amount` can be had.
    #[inline]
    pub fn take(&mut self, amount: u64, now_ns: u64) -> u64 {
        self.last_granted_ns = self.last_granted_ns.max(now_ns);
        loop {
            let until_ns = if self.free < amount { u64::MAX } else { self.last_granted_ns };
            let Some((at_ns, returned)) = self.returning.take_until(until_ns) else { break };
            self.free += returned;
            self.last_granted_ns = self.last_granted_ns.max(at_ns);
        }
        self.free = self.free.saturating_sub(amount);
        self.last_granted_ns
    }

    #[inline]
    pub fn give_back(&mut self, amount: u64, at_ns: u64) {
        self.returning.add(at_ns, amount);
    }
}
