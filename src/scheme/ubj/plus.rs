//! What `ubj-plus` does differently from the paper's UBJ: a frozen block goes home only when its
//! slot will soon be needed, a few blocks at a time.

use super::Ubj;
use crate::scheme::cache::Slot;
use crate::scheme::{Host, Mechanism, PlusPart, Settings};

pub const MECHANISMS: &[Mechanism] = &[
    Mechanism::PartialCheckpoint,
    Mechanism::IdleCheckpoint,
    Mechanism::EarlyCommit,
    Mechanism::TwinMade,
    Mechanism::TwinReused,
    Mechanism::TwinDisplaced,
    Mechanism::TwinEvicted,
];

// Shares of the cache. They were chosen on varmail, fileserver and Postmark.
/// Clean or free slots that are kept ahead of need.
const RESERVE_DIVISOR: u32 = 32;
const BATCH_DIVISOR: u32 = 32;
const TRANSACTION_DIVISOR: u32 = 32;
const TWIN_DIVISOR: u32 = 32;
/// No step handles more slots than this, so none is long.
const MOST_BLOCKS: u32 = 256;
const MOST_BATCH_BLOCKS: u32 = 64;

#[derive(Default)]
pub struct Plus {
    pub writes_late: bool,
    reserve_slots: u32,
    batch_blocks: u32,
    /// A commit comes before the next request once the transaction has this many blocks.
    pub commit_blocks: Option<u32>,
    pub twin_slots: u32,
    committed_at_last_timer: u64,
    /// A block that has not changed since this commit is idle, and goes home.
    committed_at_previous_timer: u64,
    /// The next slot to look at for idle blocks.
    sweep: Option<Slot>,
}

impl Plus {
    pub fn new(settings: &Settings) -> Self {
        let (slots, has) =
            (settings.cache_blocks, |part| !settings.policies.left_out.contains(&part));
        let share = |divisor: u32| (slots / divisor).clamp(1, MOST_BLOCKS);
        let writes_late = has(PlusPart::LateWrites);
        Self {
            writes_late,
            reserve_slots: (slots / RESERVE_DIVISOR).max(1),
            batch_blocks: share(BATCH_DIVISOR).clamp(4, MOST_BATCH_BLOCKS),
            commit_blocks: has(PlusPart::EarlyCommits).then(|| share(TRANSACTION_DIVISOR)),
            twin_slots: if has(PlusPart::Twins) {
                (slots / TWIN_DIVISOR).min(MOST_BLOCKS)
            } else {
                0
            },
            ..Self::default()
        }
    }

    pub fn note_checkpoint_timer(&mut self, committed: u64) {
        self.committed_at_previous_timer =
            std::mem::replace(&mut self.committed_at_last_timer, committed);
        self.sweep = (self.committed_at_previous_timer > 0).then_some(0);
    }
}

impl Ubj {
    #[inline]
    fn lacks_clean_slots(&self) -> bool {
        let taken = (self.frozen.len() + self.running.len()) as u32 + self.twins.count();
        self.layout.slots - taken < self.plus.reserve_slots
    }

    /// Starts a small checkpoint if LRU has reached a frozen block, or the clean slots are running out.
    #[inline]
    pub(super) fn clean_ahead(&mut self, host: &mut Host) {
        if self.is_checkpointing() {
            return;
        }
        if self.table.aside_count() > 0 || self.lacks_clean_slots() {
            self.clean_coldest(host);
        } else if self.plus.sweep.is_some() {
            self.clean_old(host);
        }
    }

    pub(super) fn clean_coldest(&mut self, host: &mut Host) {
        if self.is_checkpointing() {
            return;
        }
        host.has_filled = true;
        let (table, batch) = (&self.table, self.plus.batch_blocks as usize);
        let is_frozen = |slot: &Slot| self.frozen.contains(*slot);
        let in_order = table
            .oldest_first()
            .take(batch + self.plus.reserve_slots as usize + MOST_BLOCKS as usize);
        let mut coldest = Vec::from_iter(
            table.aside_oldest_first().chain(in_order).filter(is_frozen).take(batch),
        );
        if coldest.is_empty() {
            // Every frozen slot may be out of date. Writing one home frees it without a commit.
            coldest.extend(self.frozen.iter().take(batch));
        }
        self.checkpoint_some(host, coldest);
    }

    fn clean_old(&mut self, host: &mut Host) {
        let is_old = |slot: &Slot| {
            self.frozen.contains(*slot)
                && self.table.is_listed(*slot)
                && self.table.transaction(*slot) <= self.plus.committed_at_previous_timer
        };
        let slots = self.plus.sweep.unwrap_or(0)..self.layout.slots;
        let old = Vec::from_iter(slots.filter(is_old).take(self.plus.batch_blocks as usize));
        self.plus.sweep = old.last().map(|slot| slot + 1);
        host.mechanisms.note_if(!old.is_empty(), Mechanism::IdleCheckpoint);
        self.checkpoint_some(host, old);
    }
}
