//! The eviction loop that every cache shares.

use std::ops::Range;

use super::{Slot, Store};
use crate::base::error::Result;
use crate::scheme::Host;

/// What stands between a slot and its eviction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    None,
    /// It is in the running transaction, and cannot leave before a commit.
    Running,
    /// The device does not have its data.
    Dirty,
    /// The same, and a clean block should leave in its place.
    Kept,
    /// The device is working on it.
    Busy,
}

/// Drops the blocks of a range that could be evicted at once.
pub fn drop_clean<S: Store>(store: &mut S, blocks: &Range<u64>) {
    for slot in store.table().find_all(blocks) {
        if store.hold(slot) == Hold::None {
            store.table().forget(slot);
        }
    }
}

/// A free slot, made by eviction if need be. `None` means wait.
#[inline]
pub fn take_slot<S: Store>(store: &mut S, host: &mut Host) -> Result<Option<Slot>> {
    if let Some(slot) = store.table().take_free() {
        return Ok(Some(slot));
    }
    loop {
        let victim = match store.table().policy.take() {
            None => store.table().oldest_first().next(),
            Some(mut policy) => {
                let victim = policy.victim(&|slot| store.hold(slot) == Hold::None);
                store.table().policy = Some(policy);
                victim
            }
        };
        match victim.map(|slot| (slot, store.hold(slot))) {
            Some((slot, Hold::Running)) => store.table().park(slot),
            Some((slot, Hold::Kept)) => store.table().set_aside(slot),
            Some((slot, hold))
                if hold == Hold::None
                    || hold == Hold::Dirty && store.clean(host, Some(slot))? =>
            {
                host.counters.evictions += 1;
                store.table().evict(slot);
                return Ok(Some(slot));
            }
            Some(_) => return Ok(store.table().take_free()),
            None => return store.clean(host, None).map(|_| store.table().take_free()),
        }
    }
}
