//! The in-place commit: no copy of data, no device I/O, and a cost that depends only on the
//! transaction.

use super::twins::{Sectors, Twin};
use super::{Descriptor, Ubj};
use crate::base::error::Result;
use crate::base::units::{BLOCK_LEN, SECTOR_LEN};
use crate::scheme::{Host, Mechanism, TracePrefix};

impl Ubj {
    #[inline]
    pub(super) fn freeze_running(&mut self, host: &mut Host, mark: TracePrefix) -> Result<()> {
        let transaction = self.state.committed + 1;
        // To hash more blocks would take longer than the fence that it saves.
        let is_one_block = self.running.len() == 1
            && self.unflushed.is_empty()
            && self.running_discards.is_empty()
            && !self.has_deaths;
        let mut only_slot = None;
        while let Some(slot) = self.running.pop() {
            if self.unflushed.remove(slot) {
                // One flush from the first sector that needs it to the last.
                let stale = self.changes.get(slot as usize).map_or(Sectors::MAX, |it| it[1]);
                let (start, end) = (
                    stale.trailing_zeros() as usize * SECTOR_LEN,
                    BLOCK_LEN - stale.leading_zeros() as usize * SECTOR_LEN,
                );
                host.memory.pmem.flush(self.layout.frames.of(slot).offset + start, end - start);
            }
            self.table.set_transaction(slot, transaction);
            self.describe(host, &self.descriptor(slot));
            self.frozen.insert(slot);
            only_slot = is_one_block.then_some(slot);
        }
        for blocks in std::mem::take(&mut self.running_discards) {
            // The live discards are a queue, so their places are a ring.
            let newest = self.frozen_discards.back().map(|it| it.place - self.layout.slots);
            let place = newest.map_or(0, |newest| (newest + 1) % self.layout.discard_places);
            let descriptor = Descriptor { place: self.layout.slots + place, blocks, transaction };
            self.describe(host, &descriptor);
            self.frozen_discards.push_back(descriptor);
        }
        // Old commits are released early. Nothing can reuse them before the publish below, and
        // their descriptors stay behind: each loses to a newer one until a checkpoint voids both.
        while let Some((owner, slot)) = self.twins.copies.pop() {
            if !self.writing.contains(slot) && self.outdated.remove(slot) {
                self.end_descriptor(host, &self.descriptor(slot), transaction);
                self.frozen.remove(slot);
                let twin = Twin { slot, differs: self.changes[owner as usize][0] };
                host.mechanisms.note(Mechanism::TwinMade);
                if let Some(displaced) = self.twins.add(owner, twin) {
                    host.mechanisms.note(Mechanism::TwinDisplaced);
                    self.table.release(displaced);
                }
            }
        }
        while let Some(slot) = self.outdated.pop() {
            self.end_descriptor(host, &self.descriptor(slot), transaction);
            self.frozen.remove(slot);
            if self.writing.contains(slot) {
                host.mechanisms.note(Mechanism::CommitDuringCheckpoint);
            } else {
                self.table.release(slot);
            }
        }
        (self.state.committed, self.state.mark, self.has_deaths) = (transaction, mark, false);
        if let Some(slot) = only_slot {
            let proof = self.layout.proof(transaction, slot, self.first_block_hash);
            host.frozen_blocks = self.frozen.len() as u32;
            self.root.publish_with_proof(&mut host.memory.pmem, self.state.into(), proof)?;
        } else {
            self.publish(host)?;
        }
        self.table.unpark_all();
        if !self.dying.is_empty() && self.writing.is_empty() {
            self.dying = Default::default();
        }
        host.counters.commits += 1;
        Ok(())
    }

    /// Takes a descriptor out of the live set, as of the commit of `transaction`.
    #[inline]
    pub(super) fn end_descriptor(
        &mut self,
        host: &mut Host,
        descriptor: &Descriptor,
        transaction: u64,
    ) {
        self.retire(descriptor);
        // Where blocks die or go home one by one, a newer descriptor may never come, or may go again.
        if let Some(tombstone) = self.tombstones.get_mut(descriptor.place as usize) {
            *tombstone = self.layout.tombstone(descriptor.place, transaction);
            host.memory
                .pmem
                .stream_word(self.layout.tombstone_offset(descriptor.place), *tombstone);
        }
    }

    #[inline]
    fn describe(&mut self, host: &mut Host, descriptor: &Descriptor) {
        let [start, end, transaction, checksum] = self.layout.encode(descriptor);
        // The tombstone stays, as a crash may keep it and the older descriptor that it buries.
        let tombstone = self.tombstones.get(descriptor.place as usize).copied().unwrap_or(0);
        let stored = [start, end, transaction, checksum, tombstone];
        host.memory.stream_record(self.layout.descriptor_offset(descriptor.place), &stored);
        self.state.digest = self.state.digest.wrapping_add(checksum);
    }
}
