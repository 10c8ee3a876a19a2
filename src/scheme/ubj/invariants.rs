//! What holds between any two steps of UBJ. A slot's state is spread over several sets, and a
//! mistake there may corrupt data only much later. So a crash test checks this after every step.

use super::twins::Twin;
use super::{SECTOR_LEN, Ubj};
use crate::base::error::{Error, Result};
use crate::base::units::SECTORS_PER_BLOCK;
use crate::scheme::Host;
use crate::scheme::cache::Slot;

fn require(holds: bool, slot: Slot, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::failed(format!("slot {slot} {fault}"))) }
}

impl Ubj {
    pub(super) fn check_slots(&self, host: &mut Host) -> Result<()> {
        let mut taken_slots = self.twins.count();
        for slot in 0..self.layout.slots {
            let (is_listed, is_frozen) = (self.table.is_listed(slot), self.frozen.contains(slot));
            let is_running = self.running.contains(slot);
            require(
                !is_running || is_listed && !is_frozen,
                slot,
                "is running, but frozen or unlisted",
            )?;
            require(
                is_running || !self.unflushed.contains(slot),
                slot,
                "is unflushed, but not running",
            )?;
            require(
                self.outdated.contains(slot) == (is_frozen && !is_listed),
                slot,
                "must be out of date exactly if it is frozen and unlisted",
            )?;
            if let Some(twin) = self.twins.of(slot) {
                require(
                    is_frozen && is_listed,
                    slot,
                    "has a twin, but no newest committed version",
                )?;
                self.check_twin(host, slot, twin)?;
            }
            taken_slots += u32::from(self.is_in_use(slot));
        }
        let (free_slots, slots) = (self.table.free_count() as u32, self.layout.slots);
        if taken_slots + free_slots != slots {
            return Err(Error::failed(format!(
                "{taken_slots} slots are taken and {free_slots} are free, but there are {slots}"
            )));
        }
        Ok(())
    }

    fn is_in_use(&self, slot: Slot) -> bool {
        self.table.is_listed(slot) || self.frozen.contains(slot) || self.writing.contains(slot)
    }

    fn check_twin(&self, host: &mut Host, owner: Slot, twin: Twin) -> Result<()> {
        require(!self.is_in_use(twin.slot), twin.slot, "is a twin, but is in use")?;
        for sector in (0..SECTORS_PER_BLOCK as usize).filter(|it| twin.differs & 1 << it == 0) {
            let [ours, theirs] = [owner, twin.slot].map(|slot| {
                let sector = self.layout.frames.of(slot).part(sector * SECTOR_LEN, SECTOR_LEN);
                host.memory.peek(sector).to_vec()
            });
            require(ours == theirs, owner, "differs from its twin in a sector that is not marked")?;
        }
        Ok(())
    }
}
