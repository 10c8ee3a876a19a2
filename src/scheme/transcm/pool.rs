//! The buffer pool: a persistent write cache that goes to the device only when it evicts.

use std::ops::Range;

use super::layout::{Layout, Tag};
use crate::base::error::{Error, Result};
use crate::base::units::BLOCK_LEN;
use crate::pmem::{checked_word, unchecked_value};
use crate::scheme::cache::{HomeWriter, Slot, SlotSet, SlotTable, VOLATILE};
use crate::scheme::{Host, Io, Mechanism, Purpose};

/// A full pool evicts an eighth of itself, in batches of at most this. Each batch has one device
/// flush, and a commit waits for one batch at most.
const MOST_BATCH_BLOCKS: usize = 512;
/// A crash test has pools below this size. They evict block by block, so that it sees commits
/// between batches too.
const TINY_POOL_SLOTS: u32 = 64;

pub struct Pool {
    layout: Layout,
    run_id: u64,
    pub table: SlotTable,
    home: HomeWriter,
    /// The batch that is on its way home. None of its slots changes until its flush returns.
    batch: SlotSet,
    /// What is left of the eighth.
    blocks_to_evict: usize,
    /// Their blocks died in the running transaction, and they are freed once it has committed.
    doomed: SlotSet,
    /// A batch or discards are out, or their flush is.
    busy: bool,
    /// Nothing is stored until the pool is no longer busy.
    is_closed: bool,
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
            batch: SlotSet::new(layout.pool_slots),
            blocks_to_evict: 0,
            is_closed: false,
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

    /// Returns whether it is idle. If not, no further batch starts before the caller has had its turn.
    pub fn await_idle(&mut self) -> bool {
        self.is_closed |= self.busy;
        !self.busy
    }

    pub fn used_slots(&self) -> usize {
        self.table.len() as usize - self.table.free_count()
    }

    /// Returns whether `slots` are free now. If not, they will be after a wait.
    pub fn make_room(&mut self, host: &mut Host, slots: usize) -> bool {
        let lacking = slots.saturating_sub(self.table.free_count());
        if lacking > 0 && !self.busy {
            host.has_filled = true;
            if self.blocks_to_evict == 0 {
                self.blocks_to_evict = self.table.len() as usize / 8;
            }
            self.evict_oldest(host, lacking);
        }
        lacking == 0
    }

    /// Returns whether `blocks` can be stored now. If not, they can after a wait. With `in_place`,
    /// a block that the pool holds needs no free slot.
    pub fn can_store(
        &mut self,
        host: &mut Host,
        blocks: impl Iterator<Item = u64>,
        in_place: bool,
    ) -> bool {
        // The question comes again after every completion, and the answer below is not cheap.
        if self.is_closed {
            return false;
        }
        let mut is_in_the_way = self.doomed.iter().any(|slot| self.batch.contains(slot));
        let mut new_slots = 0;
        for found in blocks.map(|block| self.table.find(block)) {
            is_in_the_way |= found.is_some_and(|slot| self.batch.contains(slot));
            new_slots += usize::from(found.is_none() || !in_place);
        }
        self.is_closed = is_in_the_way || !self.make_room(host, new_slots);
        !self.is_closed
    }

    /// Starts the next batch of the eighth. A store that has waited for the last one goes first.
    pub fn go_on_evicting(&mut self, host: &mut Host) {
        if self.blocks_to_evict > 0 && !self.busy {
            self.evict_oldest(host, 0);
        }
    }

    fn evict_oldest(&mut self, host: &mut Host, least_blocks: usize) {
        let most_blocks = if self.table.len() < TINY_POOL_SLOTS { 1 } else { MOST_BATCH_BLOCKS };
        let blocks = self.blocks_to_evict.min(most_blocks).max(least_blocks);
        self.blocks_to_evict = self.blocks_to_evict.saturating_sub(blocks);
        let oldest = Vec::from_iter(self.table.oldest_first().take(blocks));
        if !oldest.is_empty() {
            self.evict(host, oldest);
        }
    }

    /// Returns whether the pool holds none of `blocks` now. If not, it will not after a wait.
    pub fn evict_range(&mut self, host: &mut Host, blocks: &Range<u64>) -> bool {
        let slots = self.table.find_all(blocks);
        let is_gone = slots.is_empty();
        if !is_gone && self.await_idle() {
            self.evict(host, slots);
        }
        is_gone
    }

    fn evict(&mut self, host: &mut Host, slots: Vec<Slot>) {
        self.home
            .queue(Purpose::Checkpoint, slots.iter().map(|slot| (self.table.block(*slot), *slot)));
        slots.iter().for_each(|slot| self.batch.insert(*slot));
        self.busy = true;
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

    /// Returns whether there are any. They need a pool that is not busy, and are durable once it is
    /// no longer busy again.
    pub fn send_discards(&mut self, host: &mut Host, tags: &[Tag]) -> bool {
        for tag in tags {
            if let Tag::Discard(blocks) = tag {
                self.home.queue_discard(blocks.clone());
                (self.busy, self.is_closed) = (true, true);
            }
        }
        self.advance(host);
        self.is_closed
    }

    pub fn advance(&mut self, host: &mut Host) {
        self.home.pump(&mut host.io, &self.table, |_, _| true);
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
        let was_closed = std::mem::take(&mut self.is_closed);
        (self.busy, self.flushing) = (false, false);
        if self.batch.is_empty() {
            return Ok(());
        }
        while let Some(slot) = self.batch.pop() {
            self.doomed.remove(slot);
            self.describe(host, slot, None);
            self.table.forget(slot);
        }
        host.counters.checkpoints += 1;
        host.memory.pmem.fence()?;
        if !was_closed {
            self.go_on_evicting(host);
        }
        Ok(())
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
