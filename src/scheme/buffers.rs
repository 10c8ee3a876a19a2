//! The memory through which transfers go round a cache.

use crate::base::units::BLOCK_LEN;

/// Equal chunks, as many to a request as it needs, so one large request does not size them all.
pub struct Buffers {
    pub chunk_len: usize,
    pub chunks: usize,
}

impl Buffers {
    const BUDGET_BYTES: usize = 32 << 20;

    pub fn new(depth: u32, max_transfer_bytes: u64) -> Self {
        let largest = (max_transfer_bytes as usize).max(1);
        // A transfer may have 1024 segments at most.
        let chunk_len = largest.min(64 << 10).max(largest / 512).next_multiple_of(BLOCK_LEN);
        let (depth, per_request) = (depth as usize, largest.div_ceil(chunk_len));
        let budget = Self::BUDGET_BYTES / chunk_len + 4 * per_request + depth;
        Self { chunk_len, chunks: (depth * per_request).min(budget) }
    }

    pub fn bytes(&self) -> usize {
        self.chunk_len * self.chunks
    }
}
