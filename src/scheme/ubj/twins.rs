//! A block's *twin* is the slot that held its previous version. A copy on write that goes back to
//! the twin copies only the sectors that have changed since. Recovery knows nothing of twins.

use std::collections::VecDeque;

use crate::scheme::cache::Slot;

/// A bit for each sector of a block.
pub type Sectors = u8;

#[derive(Clone, Copy)]
pub struct Twin {
    pub slot: Slot,
    pub differs: Sectors,
}

#[derive(Default)]
pub struct Twins {
    /// By the slot with the newest version. Empty if there are to be no twins.
    by_slot: Vec<Option<Twin>>,
    /// The slots that were last given a twin, oldest first.
    owners: VecDeque<Slot>,
    count: u32,
    limit: u32,
    /// The running slots that were copied from an outdated one, with that one.
    pub copies: Vec<(Slot, Slot)>,
}

impl Twins {
    pub fn new(slots: u32, limit: u32) -> Self {
        Self {
            by_slot: vec![None; if limit > 0 { slots as usize } else { 0 }],
            limit,
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.limit > 0
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn of(&self, owner: Slot) -> Option<Twin> {
        *self.by_slot.get(owner as usize)?
    }

    #[inline]
    pub fn take(&mut self, owner: Slot) -> Option<Twin> {
        let twin = self.by_slot.get_mut(owner as usize)?.take()?;
        self.count -= 1;
        Some(twin)
    }

    /// Returns a twin that has been given up to make room.
    pub fn add(&mut self, owner: Slot, twin: Twin) -> Option<Slot> {
        self.by_slot[owner as usize] = Some(twin);
        self.count += 1;
        self.owners.push_back(owner);
        let is_full = self.count > self.limit || self.owners.len() > 16 * self.limit as usize;
        if is_full { self.give_up_oldest() } else { None }
    }

    pub fn give_up_oldest(&mut self) -> Option<Slot> {
        std::iter::from_fn(|| self.owners.pop_front())
            .find(|owner| self.by_slot[*owner as usize].is_some())
            .and_then(|owner| self.take(owner))
            .map(|it| it.slot)
    }
}
