//! UBJ's records in persistent memory.
//!
//! The root has the last committed and the last checkpointed transaction, the place in the trace,
//! and the sum of the live descriptors' checksums. A 64-byte descriptor follows for each slot and for
//! up to 256 discards: first block, end, transaction, checksum and tombstone. The slots come last.
//!
//! A *tombstone* is a checked word with the number of a transaction. Once that has committed, the
//! slot's older descriptors no longer count. So a dead block is dropped, and `ubj-plus` thaws a few.
//!
//! - A commit: flush the data, write the descriptors, publish. Then outdated slots are reused.
//! - A commit of one whole block, written once: the root's copy also has the block's slot and a
//!   proof, which is the XXH3 hash of the transaction's number and the data. It needs one fence.
//! - A checkpoint: discards, blocks, a device flush, (in `ubj-plus` their tombstones,) publish, thaw.

use std::ops::Range;

use twox_hash::XxHash3_64;

use crate::base::hash;
use crate::base::units::BLOCK_LEN;
use crate::pmem::{LINE_BYTES, Pmem, Proof, Region, checked_word, unchecked_value};
use crate::scheme::cache::{Frames, Holes};
use crate::scheme::{Settings, TracePrefix};

/// The root record's block, a descriptor for each slot and then for each discard, then the slots.
#[derive(Debug, Clone, Copy)]
pub struct Layout {
    pub root_offset: usize,
    pub slots: u32,
    pub discard_places: u32,
    pub frames: Frames,
    pub end: usize,
    run_id: u64,
}

impl Layout {
    pub fn new(settings: &Settings) -> Self {
        let slots = settings.cache_blocks;
        let discard_places = slots.min(Holes::LIMIT as u32);
        let descriptor_bytes = (slots + discard_places) as usize * LINE_BYTES;
        let offset =
            settings.pool_offset + BLOCK_LEN + descriptor_bytes.next_multiple_of(BLOCK_LEN);
        Self {
            root_offset: settings.pool_offset,
            slots,
            discard_places,
            frames: Frames { region: Region::Persistent, offset },
            end: offset + slots as usize * BLOCK_LEN,
            run_id: settings.run_id,
        }
    }

    #[inline]
    pub fn descriptor_offset(&self, place: u32) -> usize {
        self.root_offset + BLOCK_LEN + place as usize * LINE_BYTES
    }

    /// The word after a descriptor. It says that the slot's older versions ended with a transaction.
    #[inline]
    pub fn tombstone_offset(&self, place: u32) -> usize {
        self.descriptor_offset(place) + 32
    }

    #[inline]
    pub fn tombstone(&self, place: u32, transaction: u64) -> u64 {
        checked_word(transaction, self.run_id ^ u64::from(place))
    }

    /// The transaction of the place's tombstone, if it has one.
    pub fn load_tombstone(&self, pmem: &mut Pmem, place: u32) -> Option<u64> {
        let [word] = pmem.words(self.tombstone_offset(place));
        unchecked_value(word, self.run_id ^ u64::from(place))
    }

    /// The stored form. Its last word is the checksum, which ties it to its place and its run.
    #[inline]
    pub fn encode(&self, descriptor: &Descriptor) -> [u64; 4] {
        let Descriptor { place, blocks: Range { start, end }, transaction } = *descriptor;
        let checksum = hash::of_words(&[self.run_id ^ u64::from(place), start, end, transaction]);
        [start, end, transaction, checksum]
    }

    #[inline]
    pub fn checksum(&self, descriptor: &Descriptor) -> u64 {
        self.encode(descriptor)[3]
    }

    /// For a transaction whose only change is one block in `slot`.
    #[inline]
    pub fn proof(&self, transaction: u64, slot: u32, block_hash: u64) -> Proof {
        // With the transaction, an older proof cannot pass for this one where the slot is unchanged.
        [slot.into(), hash::of_words(&[self.run_id, transaction, block_hash])]
    }

    /// Whether the descriptor and the data of such a transaction are whole.
    pub fn is_proven(&self, pmem: &mut Pmem, transaction: u64, proof: Proof) -> bool {
        let Some(slot) = u32::try_from(proof[0]).ok().filter(|slot| *slot < self.slots) else {
            return false;
        };
        let block_hash = hash_of_block(pmem.bytes(self.frames.of(slot).offset, BLOCK_LEN));
        self.load(pmem, slot).is_some_and(|it| it.transaction == transaction)
            && proof == self.proof(transaction, slot, block_hash)
    }

    /// `None` if it is blank, torn or damaged.
    pub fn load(&self, pmem: &mut Pmem, place: u32) -> Option<Descriptor> {
        let stored @ [start, end, transaction, _] = pmem.words(self.descriptor_offset(place));
        Some(Descriptor { place, blocks: start..end, transaction })
            .filter(|it| self.encode(it) == stored)
    }
}

#[inline]
pub fn hash_of_block(data: &[u8]) -> u64 {
    XxHash3_64::oneshot(data)
}

/// Says that a slot holds a block, or that blocks were discarded, as of a transaction.
#[derive(Debug, Clone)]
pub struct Descriptor {
    /// A slot's number, or above those, a place for a discard.
    pub place: u32,
    pub blocks: Range<u64>,
    pub transaction: u64,
}

/// The root record.
#[derive(Debug, Clone, Copy, Default)]
pub struct State {
    pub committed: u64,
    /// Every transaction up to this one is at home, so its descriptors mean nothing.
    pub checkpointed: u64,
    pub mark: TracePrefix,
    /// The sum of the live descriptors' checksums. It tells a damaged descriptor from a torn one.
    pub digest: u64,
}

impl From<State> for [u64; 4] {
    fn from(state: State) -> Self {
        [state.committed, state.checkpointed, state.mark.0, state.digest]
    }
}

impl From<[u64; 4]> for State {
    fn from([committed, checkpointed, mark, digest]: [u64; 4]) -> Self {
        Self { committed, checkpointed, mark: TracePrefix(mark), digest }
    }
}
