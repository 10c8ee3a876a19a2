//! Recovery: ext4's journal first, and then the log over what that leaves at home.
//!
//! - N1: the journal is ahead of the log. That commit sent everything home, so the log is dropped.
//! - N2: any other log is applied in order.

use super::Nvlog;
use crate::base::error::Result;
use crate::scheme::cache::VOLATILE;
use crate::scheme::journal::Journal;
use crate::scheme::{AwaitIo, Host, LastCommit, Mechanism, Purpose, Settings};
use crate::trace::Op;

impl Nvlog {
    pub fn recover(
        settings: &Settings,
        host: &mut Host,
        await_io: AwaitIo,
    ) -> Result<(Self, LastCommit)> {
        let mut log = super::Log::new(settings);
        let mut entries = log.load(host)?;
        let (journal, on_device) = Journal::recover(settings, host, await_io)?;
        // Only a commit that sent everything home can be ahead of the log.
        if on_device.mark > log.mark {
            host.mechanisms.note_if(!entries.is_empty(), Mechanism::N1);
            entries.clear();
        }
        host.mechanisms.note_if(!entries.is_empty(), Mechanism::N2);
        // The sort keeps the order of each block's entries.
        entries.sort_by_key(|entry| entry.block);
        let blocks = Vec::from_iter(entries.chunk_by(|a, b| a.block == b.block));
        for batch in blocks.chunks(settings.slots().min(1024) as usize) {
            for op in [Op::Read, Op::Write] {
                for (entries, slot) in batch.iter().zip(0..) {
                    entries
                        .iter()
                        .filter(|_| op == Op::Write)
                        .for_each(|entry| entry.apply(host, VOLATILE.of(slot)));
                    host.io.transfer(op, entries[0].block, VOLATILE.of(slot), Purpose::Awaited);
                }
                await_io(host)?;
            }
        }
        if !blocks.is_empty() {
            host.io.flush(Purpose::Awaited);
            await_io(host)?;
        }
        (log.tail, log.mark) = (log.head, log.mark.max(on_device.mark));
        log.publish(host)?;
        let last_commit = LastCommit {
            transaction: log.commits,
            mark: log.mark,
            blocks_to_redo: on_device.blocks_to_redo + blocks.len() as u64,
        };
        Ok((Self::over(journal, log), last_commit))
    }
}
