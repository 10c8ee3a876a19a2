//! A small record that changes atomically: two copies, and one word that says which is current.
//!
//! A copy may also have a *proof*, from which recovery can tell whether all that was written with
//! it has arrived. Such a copy counts even before the word names it.
//!
//! It is stored as a checked sequence number, and two copies of four words. To *publish* it is to
//! write the other copy, fence, store the new number non-temporally, and fence. That one store is
//! the commit point.
//!
//! With a proof there is one fence, which is the commit point. The number is then stored with no
//! flush. Recovery ends with an ordinary publish, which replaces a copy that it has refused.

use std::cmp::Reverse;

use super::persistent::Pmem;
use super::traffic::LINE_BYTES;
use crate::base::error::{Error, Result};
use crate::base::hash;

const VALUE_BITS: u32 = 44;
const VALUE_MASK: u64 = (1 << VALUE_BITS) - 1;

/// A value of up to 44 bits with its own checksum, so that one store publishes both. Never zero.
pub fn checked_word(value: u64, salt: u64) -> u64 {
    assert!(value <= VALUE_MASK);
    value | (hash::of_words(&[value, salt]) | 1) << VALUE_BITS
}

/// The value of a word whose checksum may be wrong.
pub fn claimed_value(word: u64) -> u64 {
    word & VALUE_MASK
}

pub fn unchecked_value(word: u64, salt: u64) -> Option<u64> {
    Some(claimed_value(word)).filter(|value| checked_word(*value, salt) == word)
}

pub type Proof = [u64; 2];

/// Three cache lines: the word, then the copies for even and odd sequence numbers.
pub struct Root {
    offset: usize,
    run_id: u64,
    sequence: u64,
}

impl Root {
    pub fn new(offset: usize, run_id: u64) -> Self {
        Self { offset, run_id, sequence: 0 }
    }

    fn copy_offset(&self) -> usize {
        self.offset + LINE_BYTES * (1 + self.sequence as usize % 2)
    }

    fn checksum(&self, [a, b, c, d]: [u64; 4]) -> u64 {
        hash::of_words(&[self.run_id, self.sequence, a, b, c, d])
    }

    /// Everything flushed before this call is durable before the new `fields` are, and they are
    /// durable when it returns.
    #[inline]
    pub fn publish(&mut self, pmem: &mut Pmem, fields: [u64; 4]) -> Result<()> {
        self.sequence += 1;
        let [a, b, c, d] = fields;
        pmem.stream_words(self.copy_offset(), &[a, b, c, d, self.checksum(fields)]);
        pmem.fence()?;
        pmem.stream_word(self.offset, checked_word(self.sequence, self.run_id));
        pmem.fence()
    }

    /// As `publish`, with one fence. A crash may keep the fields and lose what was flushed before
    /// them, so `proof` must cover all of that. It must hold until the next publish has returned.
    #[inline]
    pub fn publish_with_proof(
        &mut self,
        pmem: &mut Pmem,
        fields: [u64; 4],
        [first, second]: Proof,
    ) -> Result<()> {
        self.sequence += 1;
        let [a, b, c, d] = fields;
        let line = [a, b, c, d, self.checksum(fields), self.sequence, first, second];
        pmem.stream_words(self.copy_offset(), &line);
        pmem.fence()?;
        // It needs no flush. If it survives, recovery knows that a bad copy is damaged, and not torn.
        pmem.store_word(self.offset, checked_word(self.sequence, self.run_id));
        Ok(())
    }

    pub fn load(&mut self, pmem: &mut Pmem) -> Result<[u64; 4]> {
        self.load_with_proofs(pmem, |_, _, _| false)
    }

    /// `holds` checks the proof of each copy that is newer than the word, newest first. A copy that
    /// it refuses must be replaced by a `publish` before any other change.
    pub fn load_with_proofs(
        &mut self,
        pmem: &mut Pmem,
        mut holds: impl FnMut(&mut Pmem, [u64; 4], Proof) -> bool,
    ) -> Result<[u64; 4]> {
        let damaged =
            |offset| Error::failed(format!("the root record at byte {offset} is damaged"));
        let [word] = pmem.words(self.offset);
        let named = unchecked_value(word, self.run_id).ok_or_else(|| damaged(self.offset))?;
        let mut copies = [1, 2].map(|line| pmem.words::<8>(self.offset + line * LINE_BYTES));
        copies.sort_by_key(|[.., sequence, _, _]| Reverse(*sequence));
        for [a, b, c, d, checksum, sequence, proof @ ..] in copies {
            self.sequence = sequence;
            let fields = [a, b, c, d];
            if sequence > named && checksum == self.checksum(fields) && holds(pmem, fields, proof) {
                return Ok(fields);
            }
        }
        self.sequence = named;
        let [a, b, c, d, checksum] = pmem.words(self.copy_offset());
        if checksum != self.checksum([a, b, c, d]) {
            return Err(damaged(self.copy_offset()));
        }
        Ok([a, b, c, d])
    }
}
