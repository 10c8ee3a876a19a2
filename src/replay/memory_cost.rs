//! The time that modelled memory charges as a run goes.

use crate::pmem::{Memory, MemoryProfile, Traffic};

pub struct MemoryCost {
    dram: MemoryProfile,
    persistent: MemoryProfile,
    /// The machine's own DRAM has already taken its time, so only the excess is charged.
    is_added: bool,
    charged_ns: u64,
    /// Of the volatile and the persistent memory.
    charged_traffic: [Traffic; 2],
}

impl MemoryCost {
    /// The memory's traffic must start from zero.
    pub fn new(dram: &MemoryProfile, persistent: &MemoryProfile, is_added: bool) -> Self {
        Self {
            dram: dram.clone(),
            persistent: persistent.clone(),
            is_added,
            charged_ns: 0,
            charged_traffic: Default::default(),
        }
    }

    /// The time for the traffic since the last call.
    #[inline]
    pub fn take_ns(&mut self, memory: &Memory) -> u64 {
        let traffic = [memory.ram_traffic, memory.pmem.traffic];
        if traffic == self.charged_traffic {
            return 0;
        }
        self.charged_traffic = traffic;
        let other_ns = match self.is_added {
            true => -self.dram.time_ns(&memory.pmem.traffic),
            false => self.dram.time_ns(&memory.ram_traffic),
        };
        let total_ns = (self.persistent.time_ns(&memory.pmem.traffic) + other_ns) as u64;
        let new_ns = total_ns.saturating_sub(self.charged_ns);
        self.charged_ns += new_ns;
        new_ns
    }
}
