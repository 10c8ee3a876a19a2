//! The buffer pool: a persistent write cache that goes to the device only when it evicts.

use std::ops::Range;

use super::layout::{Layout, Tag};
use crate::base::error::{Error, Result};
use crate::base::units::BLOCK_LEN;
use crate::pmem::{checked_word, unchecked_value};
use crate::scheme::cache::{HomeWriter, Slot, SlotSet, SlotTable, VOLATILE};
use crate::scheme::{Host, Io, Mechanism, Purpose};

pub struct Pool {
    layout: Layout,
    run_id: u64,
    pub table: SlotTable,
    home: HomeWriter,
    evicting: Vec<Slot>,
    /// Their blocks died in the running transaction, and they are freed once it has committed.
    doomed: SlotSet,
    /// Evictions or discards are out. Nothing in the pool changes until their flush returns.
    busy: bool,
    flushing: bool,
}

impl Pool {
    fn empty(layout: Layout, run_id: u64) -> Self {
        let table = SlotTable::new(layout.pool_slots, layout.pool, None);
        let home = HomeWriter::new(layout.pool);
        Self {
            layout,
            run_id,
            table,
            home,
            evicting: Vec::new(),
            doomed: SlotSet::new(layout.pool_slots),
            busy: false,
            flushing: false,
        }
    }

    /// Needs a fence.
    pub fn format(layout: Layout, run_id: u64, host: &mut Host) -> Self {
        let pool = Self::empty(layout, run_id);
        (0..layout.pool_slots).for_each(|slot| pool.describe(host, slot, None));
        pool
    }

    pub fn recover(layout: Layout, run_id: u64, host: &mut Host) -> Result<Self> {
        let mut pool = Self::empty(layout, run_id);
        let mut twins = Vec::new();
        for slot in 0..layout.pool_slots {
            let offset = pool.descriptor_offset(slot);
            let [word] = host.memory.pmem.words(offset);
            let value = unchecked_value(word, run_id ^ u64::from(slot)).ok_or_else(|| {
                Error::failed(format!("the descriptor at byte {offset} is damaged"))
            })?;
            match value.checked_sub(1) {
                Some(block) if pool.table.find(block).is_some() => twins.push(slot),
                Some(block) => pool.table.list(slot, block),
                None => {}
            }
        }
        // `store_unlogged` was cut short, and either version of the block will do.
        host.mechanisms.note_if(!twins.is_empty(), Mechanism::T4);
        twins.into_iter().for_each(|slot| pool.describe(host, slot, None));
        host.memory.pmem.fence()?;
        pool.table.rebuild_free_list();
        Ok(pool)
    }

    fn descriptor_offset(&self, slot: Slot) -> usize {
        self.layout.descriptors_offset + slot as usize * 8
    }

    /// One atomic word: the block plus one, or zero for none.
    fn describe(&self, host: &mut Host, slot: Slot, block: Option<u64>) {
        let word = checked_word(block.map_or(0, |block| block + 1), self.run_id ^ u64::from(slot));
        host.memory.pmem.store_word(self.descriptor_offset(slot), word);
        host.memory.pmem.flush(self.descriptor_offset(slot), 8);
    }

    pub fn is_busy(&self) -> bool {
        self.busy
    }

    pub fn used_slots(&self) -> usize {
        self.table.len() as usize - self.table.free_count()
    }

    /// Returns whether `slots` are free now. If not, they will be after a wait.
    pub fn make_room(&mut self, host: &mut Host, slots: usize) -> bool {
        let lacking = slots.saturating_sub(self.table.free_count());
        if lacking > 0 && !self.busy {
            host.has_filled = true;
            // A batch shares one device flush.
            let oldest = self.table.oldest_first().take(lacking.max(self.table.len() as usize / 8));
            self.evict(host, oldest.collect());
        }
        !self.busy
    }

    /// Returns whether the pool holds none of `blocks` now. If not, it will not after a wait.
    pub fn evict_range(&mut self, host: &mut Host, blocks: &Range<u64>) -> bool {
        let slots = self.table.find_all(blocks);
        let is_gone = slots.is_empty();
        if !is_gone && !self.busy {
            self.evict(host, slots);
        }
        is_gone
    }

    fn evict(&mut self, host: &mut Host, slots: Vec<Slot>) {
        self.home
            .queue(Purpose::Checkpoint, slots.iter().map(|slot| (self.table.block(*slot), *slot)));
        (self.evicting, self.busy) = (slots, true);
        self.advance(host);
    }

    pub fn doom(&mut self, blocks: &Range<u64>) {
        self.table.find_all(blocks).into_iter().for_each(|slot| self.doomed.insert(slot));
    }

    /// A dead block has been written again.
    #[inline]
    pub fn revive(&mut self, block: u64) {
        if !self.doomed.is_empty()
            && let Some(slot) = self.table.find(block)
        {
            self.doomed.remove(slot);
        }
    }

    /// Returns whether there are any. They are durable once the pool is no longer busy.
    pub fn send_discards(&mut self, host: &mut Host, tags: &[Tag]) -> bool {
        for tag in tags {
            if let Tag::Discard(blocks) = tag {
                self.home.queue_discard(blocks.clone());
                self.busy = true;
            }
        }
        self.advance(host);
        self.busy
    }

    pub fn advance(&mut self, host: &mut Host) {
        self.home.pump(&mut host.io, |_, _| true);
        if self.busy && !self.flushing && !self.home.is_checkpointing() {
            self.flushing = true;
            host.io.flush(Purpose::CheckpointFlush);
        }
    }

    pub fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        if io.purpose != Purpose::CheckpointFlush {
            self.home.done(io).for_each(drop);
            return Ok(());
        }
        (self.busy, self.flushing) = (false, false);
        if self.evicting.is_empty() {
            return Ok(());
        }
        while let Some(slot) = self.evicting.pop() {
            self.doomed.remove(slot);
            self.describe(host, slot, None);
            self.table.forget(slot);
        }
        host.counters.checkpoints += 1;
        host.memory.pmem.fence()
    }

    /// Copies a committed transaction in. Needs a fence before any slot is used again.
    pub fn apply(&mut self, host: &mut Host, tags: &[Tag]) {
        let (mut dropped, mut copies, mut bytes) = (Vec::new(), 0.., [0; BLOCK_LEN]);
        // If a crash comes first they stay, which does no harm.
        while let Some(slot) = self.doomed.pop() {
            host.mechanisms.note(Mechanism::BufferPoolDeath);
            self.describe(host, slot, None);
            self.table.unlist(slot);
            dropped.push(slot);
        }
        for tag in tags {
            match *tag {
                Tag::Discard(ref blocks) => {
                    for slot in self.table.find_all(blocks) {
                        self.describe(host, slot, None);
                        self.table.unlist(slot);
                        dropped.push(slot);
                    }
                }
                Tag::Copy { block, pool_slot } => {
                    host.memory
                        .read(self.layout.copies.of(copies.next().unwrap_or_default()), &mut bytes);
                    host.memory.write_flushed(self.layout.pool.of(pool_slot).offset, &bytes);
                    if self.table.is_listed(pool_slot) {
                        self.table.touch(pool_slot);
                    } else {
                        self.describe(host, pool_slot, Some(block));
                        self.table.list(pool_slot, block);
                    }
                }
            }
        }
        dropped.retain(|slot| !self.table.is_listed(*slot));
        dropped.into_iter().for_each(|slot| self.table.release(slot));
    }

    /// Takes blocks that no transaction protects. Each goes to a free slot, of which there must be
    /// enough, so that a crash leaves its old version or its new one and never a mixture.
    pub fn store_unlogged(
        &mut self,
        host: &mut Host,
        cache: &SlotTable,
        slots: &[Slot],
    ) -> Result<()> {
        let mut placed = Vec::with_capacity(slots.len());
        for slot in slots {
            let pool_slot = self.table.take_free().expect("room was made");
            host.memory.persist(VOLATILE.of(*slot), self.layout.pool.of(pool_slot).offset);
            placed.push((cache.block(*slot), pool_slot));
        }
        host.memory.pmem.fence()?;
        placed.iter().for_each(|(block, slot)| self.describe(host, *slot, Some(*block)));
        host.memory.pmem.fence()?;
        for (block, slot) in placed {
            if let Some(old) = self.table.find(block) {
                self.describe(host, old, None);
                self.table.forget(old);
            }
            self.table.list(slot, block);
        }
        host.memory.pmem.fence()
    }
}
