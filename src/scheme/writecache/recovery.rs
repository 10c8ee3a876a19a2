//! Finding the entries after a crash. The file system's journal is then recovered through the cache.
//!
//! - W1: an entry that was not committed is erased.
//! - W2: so is the older of two for one block.
//! - W3: any other is kept.

use super::Writecache;
use super::locked::Step;
use super::records::Stored;
use crate::base::error::Result;
use crate::base::units::MIB;
use crate::scheme::{AwaitIo, Host, Mechanism, Purpose};
use crate::trace::Op;

impl Writecache {
    pub(super) fn load(&mut self, host: &mut Host, await_io: AwaitIo) -> Result<()> {
        if self.records.is_on_drive {
            for offset in (0..self.records.metadata_len()).step_by(MIB as usize) {
                let read = self.records.transfer(Op::Read, offset, MIB as usize);
                host.io.push(read, Purpose::Awaited);
                await_io(host)?;
            }
        }
        let (mut found, mut dropped) = (self.records.load(host)?, Vec::new());
        found.sort_by_key(|it| it.transaction);
        for Stored { entry, block, transaction } in found {
            self.free.remove(entry);
            if transaction > self.records.commits {
                host.mechanisms.note(Mechanism::W1);
                dropped.push(entry);
                continue;
            }
            if let Some(older) = self.table.find(block) {
                host.mechanisms.note(Mechanism::W2);
                self.table.unlist(older);
                dropped.push(older);
            }
            host.mechanisms.note(Mechanism::W3);
            self.table.list(entry, block);
            self.table.set_transaction(entry, transaction);
        }
        if !dropped.is_empty() {
            self.steps.push_back(Step::Free(dropped));
        }
        Ok(())
    }
}
