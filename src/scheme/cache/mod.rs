//! What the built-in caches share: a table of slots, eviction, filling misses and sending blocks
//! home. A *slot* is the memory for one block.

mod block_order;
mod home;
mod slot_set;
mod slots;

use std::ops::Range;

pub use home::{Holes, HomeWriter, SLICE_SLOTS};
pub use slot_set::SlotSet;
pub use slots::{Frames, Slot, SlotTable, VOLATILE};

use super::gate::{Blocks, Fetch, Written};
use super::{Host, Io, Job, Mechanism, Purpose};
use crate::base::error::Result;
use crate::base::units::BLOCK_LEN;
use crate::pmem::Segment;
use crate::trace::Op;

/// Those that every cache has.
pub const MECHANISMS: [Mechanism; 5] = [
    Mechanism::Commit,
    Mechanism::Eviction,
    Mechanism::Stall,
    Mechanism::Discard,
    Mechanism::DeadBlock,
];

/// What keeps a slot from being evicted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    None,
    /// It is in the running transaction, and cannot leave before a commit.
    Running,
    /// The device does not have its data.
    Dirty,
    /// It is dirty, and a clean block should leave in its place.
    Kept,
    /// The device is working on it.
    Busy,
}

/// Where a missed block comes from.
pub enum Source {
    Device,
    Zeros,
    /// The cache has put it in the slot.
    Supplied,
}

/// A cache that keeps its blocks in a `SlotTable`. It gets `Blocks` from this module.
pub trait SlotCache {
    fn table(&mut self) -> &mut SlotTable;
    fn hold(&self, slot: Slot) -> Hold;
    /// Works towards making a dirty victim clean, and says whether it is clean now. `None` means
    /// that there is no victim, because every slot is running or out of date.
    fn clean(&mut self, host: &mut Host, victim: Option<Slot>) -> Result<bool>;
    fn source(&mut self, host: &mut Host, block: u64, slot: Slot) -> Source;
    /// Applies `job` to the block in a listed slot. False means wait.
    fn write(&mut self, host: &mut Host, job: &Job, slot: Slot) -> Result<bool>;
    fn is_frozen(&self, _slot: Slot) -> bool {
        false
    }
}

/// A free slot, which may need an eviction. `None` means wait.
#[inline(always)]
pub fn take_slot<S: SlotCache>(cache: &mut S, host: &mut Host) -> Result<Option<Slot>> {
    if let Some(slot) = cache.table().take_free() {
        return Ok(Some(slot));
    }
    while let Some(victim) = choose_victim(cache) {
        let can_leave = match cache.hold(victim) {
            Hold::Running => {
                cache.table().park(victim);
                continue;
            }
            Hold::Kept => {
                cache.table().set_aside(victim);
                continue;
            }
            Hold::None => true,
            Hold::Dirty => cache.clean(host, Some(victim))?,
            Hold::Busy => false,
        };
        if !can_leave {
            // The cleaning may have freed another slot.
            return Ok(cache.table().take_free());
        }
        host.counters.evictions += 1;
        cache.table().evict(victim);
        return Ok(Some(victim));
    }
    cache.clean(host, None)?;
    Ok(cache.table().take_free())
}

#[inline(always)]
fn choose_victim<S: SlotCache>(cache: &mut S) -> Option<Slot> {
    if cache.table().policy.is_none() {
        return cache.table().oldest_first().next();
    }
    // The policy leaves the table for a moment, so that it can look at the cache.
    let mut policy = cache.table().policy.take()?;
    let victim = policy.victim(&|slot| cache.hold(slot) == Hold::None);
    cache.table().policy = Some(policy);
    victim
}

/// Gives a missed block a slot. With `needs_data`, it also starts to fill the slot. `None` means wait.
#[inline(always)]
fn bring_in<S: SlotCache>(
    cache: &mut S,
    host: &mut Host,
    block: u64,
    needs_data: bool,
) -> Result<Option<Slot>> {
    cache.table().note_miss(block);
    let Some(slot) = take_slot(cache, host)? else { return Ok(None) };
    cache.table().list(slot, block);
    if !needs_data {
        return Ok(Some(slot));
    }
    let frame = cache.table().frames.of(slot);
    match cache.source(host, block, slot) {
        Source::Supplied => {}
        Source::Zeros => host.memory.write(frame, &[0; BLOCK_LEN]),
        Source::Device => {
            cache.table().set_filling(slot, true);
            host.io.transfer(Op::Read, block, frame, Purpose::Fill);
        }
    }
    Ok(Some(slot))
}

impl<S: SlotCache> Blocks for S {
    type Place = Slot;

    fn slot_count(&mut self) -> u32 {
        self.table().len()
    }

    #[inline]
    fn find(&mut self, block: u64) -> Option<Slot> {
        self.table().find(block)
    }

    #[inline]
    fn is_frozen_at(&self, slot: Slot) -> bool {
        self.is_frozen(slot)
    }

    #[inline]
    fn read_block(&mut self, host: &mut Host, block: u64, found: Option<Slot>) -> Result<Fetch> {
        let slot = match found {
            Some(slot) => Some(self.table().touch(slot)),
            None => bring_in(self, host, block, true)?,
        };
        Ok(match slot {
            None => Fetch::NoRoom,
            Some(slot) if self.table().is_filling(slot) => Fetch::Filling(slot),
            Some(slot) => Fetch::Ready(self.table().frames.of(slot)),
        })
    }

    #[inline]
    fn write_block(
        &mut self,
        host: &mut Host,
        job: &Job,
        block: u64,
        found: Option<Slot>,
    ) -> Result<Written> {
        let slot = match found {
            Some(slot) => Some(self.table().touch(slot)),
            None => bring_in(self, host, block, !job.covers_whole(block))?,
        };
        Ok(match slot {
            Some(slot) if self.table().is_filling(slot) => Written::Later { is_stall: false },
            Some(slot) if self.write(host, job, slot)? => Written::Yes,
            _ => Written::Later { is_stall: true },
        })
    }

    #[inline]
    fn expect(&mut self, block: u64) {
        self.table().expect(block);
    }

    #[inline]
    fn expect_run(&mut self, blocks: Range<u64>) {
        self.table().expect_run(blocks);
    }

    fn fill_early(&mut self, host: &mut Host, block: u64) -> Result<bool> {
        Ok(bring_in(self, host, block, true)?.is_some())
    }

    #[inline]
    fn filled(&mut self, io: &Io, mut deliver: impl FnMut(u64, Slot, Segment)) {
        let frames = self.table().frames;
        for (block, slot) in io.blocks().zip(frames.slots_in(&io.op)) {
            self.table().set_filling(slot, false);
            deliver(block, slot, frames.of(slot));
        }
    }

    fn evict_clean(&mut self, blocks: Range<u64>) {
        for slot in self.table().find_all(&blocks) {
            if self.hold(slot) == Hold::None {
                self.table().forget(slot);
            }
        }
    }
}
