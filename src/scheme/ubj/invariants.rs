//! What holds between any two steps of UBJ. A slot's state is spread over several sets, and a
//! mistake there may corrupt data only much later. So a crash test checks this after every step.

use super::Ubj;
use super::twins::Twin;
use crate::base::error::Result;
use crate::base::units::{SECTOR_LEN, SECTORS_PER_BLOCK};
use crate::scheme::cache::Slot;
use crate::scheme::{Host, ensure_of_slot};

impl Ubj {
    pub(super) fn check_slots(&self, host: &mut Host) -> Result<()> {
        let mut unlisted_slots = self.twins.count();
        for slot in 0..self.layout.slots {
            let (is_listed, is_frozen) = (self.table.is_listed(slot), self.frozen.contains(slot));
            let is_running = self.running.contains(slot);
            ensure_of_slot(
                !is_running || is_listed && !is_frozen,
                slot,
                "is running, but frozen or unlisted",
            )?;
            ensure_of_slot(
                is_running || !self.unflushed.contains(slot),
                slot,
                "is unflushed, but not running",
            )?;
            ensure_of_slot(
                self.outdated.contains(slot) == (is_frozen && !is_listed),
                slot,
                "must be out of date exactly if it is frozen and unlisted",
            )?;
            if let Some(twin) = self.twins.of(slot) {
                ensure_of_slot(
                    is_frozen && is_listed,
                    slot,
                    "has a twin, but no newest committed version",
                )?;
                self.check_twin(host, slot, twin)?;
            }
            unlisted_slots += u32::from(self.is_in_use(slot) && !is_listed);
        }
        self.table.check_invariants(unlisted_slots)
    }

    fn is_in_use(&self, slot: Slot) -> bool {
        self.table.is_listed(slot) || self.frozen.contains(slot) || self.writing.contains(slot)
    }

    fn check_twin(&self, host: &mut Host, owner: Slot, twin: Twin) -> Result<()> {
        ensure_of_slot(!self.is_in_use(twin.slot), twin.slot, "is a twin, but is in use")?;
        for sector in (0..SECTORS_PER_BLOCK as usize).filter(|it| twin.differs & 1 << it == 0) {
            let [ours, theirs] = [owner, twin.slot].map(|slot| {
                let sector = self.layout.frames.of(slot).part(sector * SECTOR_LEN, SECTOR_LEN);
                host.memory.peek(sector).to_vec()
            });
            ensure_of_slot(
                ours == theirs,
                owner,
                "differs from its twin in a sector that is not marked",
            )?;
        }
        Ok(())
    }
}
