//! The background checkpoint: discards, then each block's newest committed version, then a device
//! flush, and only then the thaw. One runs at a time, so a block is never in flight twice.

use super::{Descriptor, Ubj};
use crate::base::error::Result;
use crate::scheme::cache::{SLICE_SLOTS, Slot};
use crate::scheme::{Host, Io, Mechanism, Purpose};

#[derive(Default)]
pub struct Progress {
    /// The interval has passed since the last one started.
    pub wanted: bool,
    /// The newest transaction that the running checkpoint covers.
    through: Option<u64>,
    flushing: bool,
    /// It has only some of the frozen blocks.
    is_partial: bool,
    /// The sum of the checksums of the live descriptors that it covers.
    due_digest: u64,
    /// It has been published, and its slots are being thawed.
    thawing: bool,
    written: Vec<Slot>,
}

impl Ubj {
    #[inline]
    pub(super) fn checkpoint_if_due(&mut self, host: &mut Host) {
        if self.plus.writes_late {
            self.clean_ahead(host);
            return;
        }
        let is_full =
            self.checkpoint_policy.is_due(self.frozen.len() as u64, self.layout.slots.into());
        host.has_filled |= is_full;
        if is_full || self.checkpoint.wanted {
            self.start_checkpoint(host);
        }
    }

    #[inline]
    pub(super) fn is_checkpointing(&self) -> bool {
        self.checkpoint.through.is_some()
    }

    pub(super) fn start_checkpoint(&mut self, host: &mut Host) {
        if self.is_checkpointing() {
            return;
        }
        self.checkpoint.wanted = false;
        if self.state.checkpointed < self.state.committed {
            self.home.start_gathering(self.state.committed);
            self.begin(host, false);
        }
    }

    /// A checkpoint of these slots and of every discard. It does nothing while another runs.
    pub(super) fn checkpoint_some(&mut self, host: &mut Host, slots: Vec<Slot>) {
        let has_work = !slots.is_empty() || !self.frozen_discards.is_empty();
        if has_work && !self.is_checkpointing() {
            self.home.queue(
                Purpose::Checkpoint,
                slots.into_iter().map(|slot| (self.table.block(slot), slot)),
            );
            host.mechanisms.note(Mechanism::PartialCheckpoint);
            self.begin(host, true);
        }
    }

    fn begin(&mut self, host: &mut Host, is_partial: bool) {
        (self.checkpoint.through, self.checkpoint.is_partial) =
            (Some(self.state.committed), is_partial);
        self.checkpoint.due_digest = self.state.digest;
        for discard in &self.frozen_discards {
            self.home.queue_discard(discard.blocks.clone());
        }
        self.advance_checkpoint(host);
    }

    pub(super) fn advance_checkpoint(&mut self, host: &mut Host) {
        if self.checkpoint.thawing {
            return self.thaw(host);
        }
        let Some(through) = self.checkpoint.through.filter(|_| !self.checkpoint.flushing) else {
            return;
        };
        self.home.gather(&mut host.io, &self.frozen, &self.table);
        // A slot released since the start needs no write: a newer commit covers its block.
        self.home.pump(&mut host.io, &self.table, |_, slot| {
            let goes = self.frozen.contains(slot) && self.table.transaction(slot) <= through;
            if goes {
                self.writing.insert(slot);
            }
            goes
        });
        if !self.home.is_checkpointing() {
            self.checkpoint.flushing = true;
            host.io.flush(Purpose::CheckpointFlush);
        }
    }

    pub(super) fn checkpoint_io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        if io.purpose == Purpose::CheckpointFlush {
            return self.publish_checkpoint(host);
        }
        for slot in self.home.done(io) {
            self.writing.remove(slot);
            if self.frozen.contains(slot) {
                self.checkpoint.written.push(slot);
            } else {
                self.table.release(slot);
            }
        }
        Ok(())
    }

    /// Takes a descriptor out of the live set, as of the next `publish`.
    #[inline]
    pub(super) fn retire(&mut self, descriptor: &Descriptor) {
        // A slot that is still to be thawed has no live descriptor.
        if descriptor.transaction > self.state.checkpointed {
            let (checksum, checkpoint) = (self.layout.checksum(descriptor), &mut self.checkpoint);
            self.state.digest = self.state.digest.wrapping_sub(checksum);
            if Some(descriptor.transaction) <= checkpoint.through {
                checkpoint.due_digest = checkpoint.due_digest.wrapping_sub(checksum);
            }
        }
    }

    fn is_written(&self, slot: Slot) -> bool {
        self.frozen.contains(slot) && Some(self.table.transaction(slot)) <= self.checkpoint.through
    }

    fn publish_checkpoint(&mut self, host: &mut Host) -> Result<()> {
        let (through, is_partial) =
            (self.checkpoint.through.expect("a checkpoint is running"), self.checkpoint.is_partial);
        // A partial checkpoint is recorded as a transaction of its own, which has only tombstones.
        let transaction = self.state.committed + 1;
        while let Some(discard) = self.frozen_discards.pop_front_if(|it| it.transaction <= through)
        {
            self.holes.remove(&discard.blocks);
            if is_partial {
                self.end_descriptor(host, &discard, transaction);
            }
        }
        if is_partial {
            while let Some(slot) = self.checkpoint.written.pop() {
                if self.is_written(slot) {
                    self.end_descriptor(host, &self.descriptor(slot), transaction);
                    self.thaw_slot(slot);
                }
            }
            self.state.committed = transaction;
        } else {
            self.state.digest = self.state.digest.wrapping_sub(self.checkpoint.due_digest);
            self.state.checkpointed = through;
        }
        self.checkpoint.thawing = true;
        self.publish(host)
    }

    fn thaw_slot(&mut self, slot: Slot) {
        self.frozen.remove(slot);
        self.release_twin(slot);
        self.table.put_back(slot);
        if self.outdated.remove(slot) {
            self.twins.copies.retain(|(_, source)| *source != slot);
            self.table.release(slot);
        }
    }

    /// Takes the next slice.
    fn thaw(&mut self, host: &mut Host) {
        for _ in 0..SLICE_SLOTS {
            let written = self.checkpoint.written.pop();
            written
                .filter(|slot| self.is_written(*slot))
                .into_iter()
                .for_each(|slot| self.thaw_slot(slot));
        }
        host.frozen_blocks = self.frozen.len() as u32;
        host.io.wants_turn = true;
        if self.checkpoint.written.is_empty() {
            (self.checkpoint.through, self.checkpoint.flushing, self.checkpoint.thawing) =
                (None, false, false);
            host.counters.checkpoints += 1;
            self.checkpoint_if_due(host);
        }
    }
}
