//! The schemes' own slot table with nothing behind it, to count misses while a trace is read.

use serde::Serialize;

use super::cache::{SlotTable, VOLATILE};
use super::policy::Policies;
use crate::base::units::BLOCK_BYTES;
use crate::trace::{Observer, Op, Request};

/// A trace's limits leave 48 bits for a block and 16 for a device.
pub const DEVICE_SHIFT: u32 = 48;

#[derive(Serialize)]
pub struct MissCount {
    pub cache_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub miss_ratio: Option<f64>,
    /// The least that any cache of this size could write to the device.
    pub fewest_write_bytes: u64,
}

struct Counted {
    table: SlotTable,
    hits: u64,
    misses: u64,
}

impl Counted {
    fn new(blocks: u32, policies: &Policies) -> Self {
        Self {
            table: SlotTable::new(blocks, VOLATILE, policies.replacement(blocks)),
            hits: 0,
            misses: 0,
        }
    }

    #[inline]
    fn access(&mut self, block: u64) {
        if let Some(slot) = self.table.find(block) {
            self.hits += 1;
            self.table.touch(slot);
            return;
        }
        self.misses += 1;
        self.table.note_miss(block);
        let slot = self.table.take_free().unwrap_or_else(|| {
            let chosen = self.table.policy.as_mut().and_then(|policy| policy.victim(&|_| true));
            let victim =
                chosen.or(self.table.oldest_first().next()).expect("a full cache has a victim");
            self.table.evict(victim);
            victim
        });
        self.table.list(slot, block);
    }

    fn add(&mut self, request: &Request) {
        let base = u64::from(request.device) << DEVICE_SHIFT;
        let (start, end) = (request.offset_bytes, request.offset_bytes + request.len_bytes);
        match request.op {
            Op::Read | Op::Write => (start / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES))
                .for_each(|block| self.access(base + block)),
            Op::Discard if start.div_ceil(BLOCK_BYTES) < end / BLOCK_BYTES => {
                let blocks =
                    base + start.div_ceil(BLOCK_BYTES)..base.saturating_add(end / BLOCK_BYTES);
                for slot in self.table.find_all(&blocks) {
                    self.table.forget(slot);
                }
            }
            Op::Discard | Op::Flush => {}
        }
    }
}

pub struct MissCounter(Vec<Counted>, Policies);

impl MissCounter {
    /// No block is ever dirty here.
    pub fn new(sizes_in_blocks: &[u32], replacement: &str) -> Self {
        let policies = Policies { replacement: replacement.into(), ..Policies::default() };
        Self(
            sizes_in_blocks.iter().map(|blocks| Counted::new(*blocks, &policies)).collect(),
            policies,
        )
    }

    pub fn counts(&self, fewest_blocks: &[u64]) -> Vec<MissCount> {
        let count =
            |(Counted { table, hits, misses }, fewest_blocks): (&Counted, &u64)| MissCount {
                fewest_write_bytes: fewest_blocks * BLOCK_BYTES,
                cache_bytes: u64::from(table.len()) * BLOCK_BYTES,
                hits: *hits,
                misses: *misses,
                miss_ratio: (*misses > 0).then(|| *misses as f64 / (hits + misses) as f64),
            };
        self.0.iter().zip(fewest_blocks).map(count).collect()
    }
}

impl Observer for MissCounter {
    fn reset(&mut self) {
        self.0
            .iter_mut()
            .filter(|cache| cache.misses > 0)
            .for_each(|cache| *cache = Counted::new(cache.table.len(), &self.1));
    }

    fn add(&mut self, batch: &[Request]) {
        for cache in &mut self.0 {
            for (index, request) in batch.iter().enumerate() {
                if let Some(later) = batch.get(index + 4) {
                    cache.table.expect(
                        (u64::from(later.device) << DEVICE_SHIFT)
                            + later.offset_bytes / BLOCK_BYTES,
                    );
                }
                cache.add(request);
            }
        }
    }
}
