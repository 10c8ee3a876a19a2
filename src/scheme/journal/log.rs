//! The circular log, on the device or in persistent memory.

use std::ops::Range;

use super::records::{self, COMMIT_MAGIC, Cursor, SUPERBLOCK_MAGIC, TAGS_PER_DESCRIPTOR, Tag};
use super::{VOLATILE, largest_copies, ring_blocks};
use crate::base::error::Result;
use crate::base::units::BLOCK_LEN;
use crate::pmem::{LINE_BYTES, Region, Root};
use crate::scheme::cache::{Frames, Holes, Slot, SlotTable};
use crate::scheme::{Host, Mechanism, Purpose, Settings, TracePrefix};
use crate::trace::Op;

pub enum Medium {
    /// A superblock, then the ring.
    Device { superblock: u64, has_superblock: bool },
    /// A root record stands for both the superblock and the commit blocks.
    Memory { root: Root, ring: Frames },
}

pub struct Log {
    pub medium: Medium,
    pub run_id: u64,
    pub ring_blocks: u64,
    /// As recovery would find it.
    pub tail: Cursor,
    /// After the last transaction that was sealed.
    pub committed: Cursor,
    /// After the last that was appended.
    pub head: Cursor,
    /// Volatile blocks past the cache: the superblock, the commit block, then descriptors.
    staging: Slot,
    largest_transaction_blocks: u64,
    pub body_ops_in_flight: usize,
}

/// For the largest transaction.
pub fn descriptor_blocks(settings: &Settings) -> usize {
    (largest_copies(settings) as usize + Holes::LIMIT).div_ceil(TAGS_PER_DESCRIPTOR)
}

impl Log {
    pub fn new(settings: &Settings) -> Self {
        let medium = if settings.logs_on_device() {
            Medium::Device { superblock: settings.journal_first_block, has_superblock: false }
        } else {
            let ring =
                Frames { region: Region::Persistent, offset: settings.pool_offset + BLOCK_LEN };
            Medium::Memory { root: Root::new(settings.pool_offset, settings.run_id), ring }
        };
        Self {
            medium,
            run_id: settings.run_id,
            ring_blocks: u64::from(ring_blocks(settings)),
            tail: Cursor::START,
            committed: Cursor::START,
            head: Cursor::START,
            staging: settings.slots(),
            largest_transaction_blocks: largest_copies(settings)
                + descriptor_blocks(settings) as u64
                + 1,
            body_ops_in_flight: 0,
        }
    }

    pub fn is_in_memory(&self) -> bool {
        self.ring_blocks > 0 && !self.is_on_device()
    }

    pub fn is_on_device(&self) -> bool {
        matches!(self.medium, Medium::Device { .. })
    }

    pub fn used_blocks(&self) -> u64 {
        self.head.position - self.tail.position
    }

    pub fn largest_transaction_blocks(&self) -> u64 {
        self.largest_transaction_blocks
    }

    /// As in jbd2, a transaction starts only if the log could take the largest one.
    pub fn has_room(&self) -> bool {
        self.ring_blocks - self.used_blocks() >= self.largest_transaction_blocks
    }

    /// Writes a transaction's descriptors and copies. Its discards come first, as they replay.
    pub fn append(
        &mut self,
        host: &mut Host,
        table: &SlotTable,
        discards: &[Range<u64>],
        slots: &[Slot],
        mark: TracePrefix,
    ) {
        if let Medium::Device { superblock, has_superblock: has @ false } = &mut self.medium {
            *has = true;
            let (superblock, staged) = (*superblock, self.stage(host, SUPERBLOCK_MAGIC, self.tail));
            let is_new =
                host.io.transfer(Op::Write, superblock, VOLATILE.of(staged), Purpose::LogBody);
            self.body_ops_in_flight += usize::from(is_new);
        }
        let tags = discards.len() + slots.len();
        for (first, staged) in (0..tags).step_by(TAGS_PER_DESCRIPTOR).zip(self.staging + 2..) {
            let end = tags.min(first + TAGS_PER_DESCRIPTOR);
            let copies =
                &slots[first.saturating_sub(discards.len())..end.saturating_sub(discards.len())];
            let discards = discards.iter().take(end).skip(first).cloned().map(Tag::Discard);
            let tags = discards.chain(copies.iter().map(|slot| Tag::Copy(table.block(*slot))));
            let block = host.memory.ram.bytes_mut(VOLATILE.of(staged).offset, BLOCK_LEN);
            let place = (self.head.transaction, self.head.position);
            let len = records::write_descriptor(block, self.run_id, place, tags);
            self.push(host, staged, Some(len.next_multiple_of(LINE_BYTES)));
            for slot in copies {
                self.push(host, *slot, None);
            }
        }
        let position = self.head.position + u64::from(self.is_on_device());
        self.head = Cursor { position, transaction: self.head.transaction + 1, mark };
    }

    /// Memory takes only the used part of a descriptor.
    fn push(&mut self, host: &mut Host, slot: Slot, descriptor_len: Option<usize>) {
        let (index, from) = (self.head.position % self.ring_blocks, VOLATILE.of(slot));
        host.mechanisms.note_if(index == 0 && self.head.position > 0, Mechanism::LogWrap);
        self.head.position += 1;
        match (&self.medium, descriptor_len) {
            (Medium::Device { superblock, .. }, _) => {
                let is_new =
                    host.io.transfer(Op::Write, superblock + 1 + index, from, Purpose::LogBody);
                self.body_ops_in_flight += usize::from(is_new);
            }
            (Medium::Memory { ring, .. }, Some(len)) => {
                let memory = &mut host.memory;
                memory
                    .pmem
                    .stream(ring.of(index as Slot).offset, memory.ram.bytes(from.offset, len));
            }
            (Medium::Memory { ring, .. }, None) => {
                host.memory.persist(from, ring.of(index as Slot).offset);
            }
        }
    }

    fn stage(&self, host: &mut Host, magic: u64, cursor: Cursor) -> Slot {
        let slot = self.staging + Slot::from(magic == COMMIT_MAGIC);
        let block = host.memory.ram.bytes_mut(VOLATILE.of(slot).offset, BLOCK_LEN);
        records::write_cursor(block, magic, self.run_id, cursor);
        slot
    }

    /// Commits what was appended, which on a device must have been flushed. Returns whether it is
    /// durable already; if not, it is when the `LogCommit` write completes.
    pub fn seal(&mut self, host: &mut Host) -> Result<bool> {
        self.committed = self.head;
        if let Medium::Device { superblock, .. } = self.medium {
            let staged = self.stage(host, COMMIT_MAGIC, self.head);
            let block = superblock + 1 + (self.head.position - 1) % self.ring_blocks;
            host.io.write_durably(block, VOLATILE.of(staged), Purpose::LogCommit);
        }
        self.publish(host, self.tail)
    }

    /// Frees the log up to `tail`, whose blocks must have been flushed at home. Returns as `seal`
    /// does, with `LogTail`. The caller sets `self.tail` once it is durable.
    pub fn move_tail(&mut self, host: &mut Host, tail: Cursor) -> Result<bool> {
        if let Medium::Device { superblock, .. } = self.medium {
            let staged = self.stage(host, SUPERBLOCK_MAGIC, tail);
            host.io.write_durably(superblock, VOLATILE.of(staged), Purpose::LogTail);
        }
        self.publish(host, tail)
    }

    /// Returns false for a log on the device, which has no root record.
    pub fn publish(&mut self, host: &mut Host, tail: Cursor) -> Result<bool> {
        let Medium::Memory { root, .. } = &mut self.medium else { return Ok(false) };
        let Cursor { position, transaction, mark } = self.committed;
        root.publish(&mut host.memory.pmem, [tail.position, position, transaction, mark.0])?;
        Ok(true)
    }
}
