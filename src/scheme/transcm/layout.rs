//! TranSCM's records in persistent memory.
//!
//! The root has the transaction, the place in the trace, and the count and the CRC of its tags. Then
//! come a checked word for each slot of the buffer pool, the tags, the copies and the buffer pool.
//!
//! - A commit: copies and tags, publish; any discards and a device flush; apply to the buffer pool;
//!   publish with no tags.
//! - An eviction: blocks, a device flush, clear their words, fence.

use std::ops::Range;

use crate::base::units::BLOCK_LEN;
use crate::base::words;
use crate::pmem::Region;
use crate::scheme::Settings;
use crate::scheme::cache::{Frames, Holes, Slot};

pub const TAG_LEN: usize = 16;

/// The root record's block, the pool's descriptors, the transaction area (tags, then copies), and
/// the buffer pool. A quarter of the memory holds copies.
#[derive(Debug, Clone, Copy)]
pub struct Layout {
    pub descriptors_offset: usize,
    pub tags_offset: usize,
    pub copies: Frames,
    pub copy_blocks: u32,
    pub pool: Frames,
    pub pool_slots: u32,
    pub end: usize,
}

impl Layout {
    pub fn new(settings: &Settings) -> Self {
        let (blocks, copy_blocks) = (settings.scm_blocks as usize, settings.scm_blocks / 4);
        let descriptors_offset = settings.pool_offset + BLOCK_LEN;
        let tags_offset = descriptors_offset + (blocks * 8).next_multiple_of(BLOCK_LEN);
        let tag_bytes = (copy_blocks as usize + Holes::LIMIT) * TAG_LEN;
        let frames = |offset| Frames { region: Region::Persistent, offset };
        let copies = frames(tags_offset + tag_bytes.next_multiple_of(BLOCK_LEN));
        let pool = frames(copies.of(copy_blocks).offset);
        let end = settings.pool_offset + blocks * BLOCK_LEN;
        let pool_slots = ((end - pool.offset) / BLOCK_LEN) as u32;
        Self { descriptors_offset, tags_offset, copies, copy_blocks, pool, pool_slots, end }
    }
}

/// One step of a transaction. It names its slot, so that applying it twice is harmless.
#[derive(Debug, Clone)]
pub enum Tag {
    Discard(Range<u64>),
    /// The next copy in the transaction area.
    Copy {
        block: u64,
        pool_slot: Slot,
    },
}

const COPY_FLAG: u64 = 1 << 63;

impl Tag {
    pub fn encode(&self) -> [u8; TAG_LEN] {
        let mut bytes = [0; TAG_LEN];
        match *self {
            Self::Discard(Range { start, end }) => words::write(&mut bytes, &[start, end]),
            Self::Copy { block, pool_slot } => {
                words::write(&mut bytes, &[block, COPY_FLAG | u64::from(pool_slot)])
            }
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Self {
        match words::read(bytes) {
            [block, slot] if slot & COPY_FLAG != 0 => Self::Copy { block, pool_slot: slot as Slot },
            [start, end] => Self::Discard(start..end),
        }
    }
}
