//! Rebuilding the cache from its descriptors. `crashtest` counts these cases:
//!
//! - U1: a descriptor with a wrong checksum was torn. It is erased.
//! - U2: one after the last committed transaction is erased, as that number will be used again.
//! - U3: one of a transaction that was checkpointed is erased.
//! - U4: one whose block has a newer descriptor is erased.
//! - U5: one whose block a later discard covers is erased.
//! - U6: any other freezes its slot again, or makes its discard due again.
//! - U7: live descriptors that do not add up to the root's sum were damaged. That is an error.
//! - U8: one that a committed tombstone ends is erased. So is an uncommitted tombstone.
//! - U9: a commit with one fence that the sequence number does not name yet counts if it is whole.
//! - U10: if it is not whole, the commit before it counts.

use std::cmp::Reverse;

use super::{Descriptor, State, Ubj};
use crate::base::error::{Error, Result};
use crate::scheme::{Host, LastCommit, Mechanism, MechanismCounts};

impl Ubj {
    pub(super) fn recover(self, host: &mut Host) -> Result<(Self, LastCommit)> {
        let mut ubj = self;
        let layout = ubj.layout;
        let root = ubj.root.load_with_proofs(&mut host.memory.pmem, |pmem, fields, proof| {
            let is_whole = layout.is_proven(pmem, State::from(fields).committed, proof);
            host.mechanisms.note(if is_whole { Mechanism::U9 } else { Mechanism::U10 });
            is_whole
        });
        ubj.state = root?.into();
        let committed = ubj.state.committed;
        let places = 0..layout.slots + layout.discard_places;

        let mut found: Vec<_> =
            places.clone().filter_map(|place| ubj.unfinished_descriptor(host, place)).collect();
        // Within a transaction the discards, whose places are higher, come before the blocks.
        found.sort_by_key(|it| (it.transaction, Reverse(it.place)));
        for descriptor in found {
            ubj.replay(descriptor, &mut host.mechanisms);
        }
        ubj.order_discards();
        ubj.table.rebuild_free_list();

        let blocks = ubj.frozen.iter().map(|slot| ubj.descriptor(slot));
        let live: Vec<_> = blocks.chain(ubj.frozen_discards.iter().cloned()).collect();
        let digest = live.iter().fold(0u64, |sum, it| sum.wrapping_add(layout.checksum(it)));
        if digest != ubj.state.digest {
            // U7
            return Err(Error::failed(format!(
                "a descriptor between bytes {} and {} is damaged",
                layout.descriptor_offset(places.start),
                layout.descriptor_offset(places.end)
            )));
        }

        // The dropped transaction's number will be used again, and the words of a torn descriptor
        // could pair up with those of another, so all but the live ones are erased.
        let pmem = &mut host.memory.pmem;
        let mut is_live = vec![false; places.len()];
        live.iter().for_each(|descriptor| is_live[descriptor.place as usize] = true);
        for place in places.filter(|place| !is_live[*place as usize]) {
            let offset = layout.descriptor_offset(place);
            if pmem.words(offset) != [0; 4] {
                pmem.store(offset, &[0; 32]);
                pmem.flush(offset, 32);
            }
        }

        // A tombstone of the dropped transaction must not come to life when its number is used again.
        for (slot, tombstone) in (0..).zip(&mut ubj.tombstones) {
            match layout.load_tombstone(pmem, slot) {
                Some(transaction) if transaction <= committed => {
                    *tombstone = layout.tombstone(slot, transaction)
                }
                Some(_) => pmem.stream_word(layout.tombstone_offset(slot), 0),
                None => {}
            }
        }
        // The next commit may have only one fence, so all of that must be durable first.
        ubj.publish(host)?;
        let (transaction, mark) = (ubj.state.committed, ubj.state.mark);
        let blocks_to_redo = ubj.frozen.len() as u64;
        Ok((ubj, LastCommit { transaction, mark, blocks_to_redo }))
    }

    /// The place's descriptor, if it is of a committed transaction that is not yet at home.
    fn unfinished_descriptor(&self, host: &mut Host, place: u32) -> Option<Descriptor> {
        let pmem = &mut host.memory.pmem;
        let Some(descriptor) = self.layout.load(pmem, place) else {
            let is_torn = pmem.words(self.layout.descriptor_offset(place)) != [0; 4];
            host.mechanisms.note_if(is_torn, Mechanism::U1);
            return None;
        };
        let since = descriptor.transaction + 1..=self.state.committed;
        let case = if descriptor.transaction > self.state.committed {
            Mechanism::U2
        } else if descriptor.transaction <= self.state.checkpointed {
            Mechanism::U3
        } else if self.layout.load_tombstone(pmem, place).is_some_and(|at| since.contains(&at)) {
            Mechanism::U8
        } else {
            return Some(descriptor);
        };
        host.mechanisms.note(case);
        None
    }

    fn replay(&mut self, descriptor: Descriptor, cases: &mut MechanismCounts) {
        let is_block = descriptor.place < self.layout.slots;
        for older in self.table.find_all(&descriptor.blocks) {
            cases.note(if is_block { Mechanism::U4 } else { Mechanism::U5 });
            self.table.unlist(older);
            self.frozen.remove(older);
        }
        cases.note(Mechanism::U6);
        if is_block {
            self.table.list(descriptor.place, descriptor.blocks.start);
            self.frozen.insert(descriptor.place);
            self.table.set_transaction(descriptor.place, descriptor.transaction);
        } else {
            self.holes.add(descriptor.blocks.clone());
            self.frozen_discards.push_back(descriptor);
        }
    }

    /// Restores the order of the ring, so that new discards take the places that are free.
    fn order_discards(&mut self) {
        let (first, places) = (self.layout.slots, self.layout.discard_places);
        let discards = self.frozen_discards.make_contiguous();
        discards.sort_by_key(|it| it.place);
        let starts_ring = |index: usize| {
            let (before, it) =
                (&discards[(index + discards.len() - 1) % discards.len()], &discards[index]);
            before.transaction > it.transaction
                || (before.place - first + 1) % places != it.place - first
        };
        let oldest = (0..discards.len()).find(|index| starts_ring(*index));
        discards.rotate_left(oldest.unwrap_or(0));
    }
}
