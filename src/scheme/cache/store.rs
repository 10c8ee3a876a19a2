//! What sets one caching scheme apart from another.

use std::ops::Range;

use super::evict::Hold;
use super::slots::{Slot, SlotTable};
use crate::base::error::Result;
use crate::scheme::{Host, Io, Job, TracePrefix};

/// Whether the running transaction can take a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Granted,
    CommitFirst,
    Wait,
}

/// Why a commit is wanted. A flush asks for more: data that is not logged must be durable too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Policy,
    Flush,
}

/// Where a missed block comes from.
pub enum Source {
    Device,
    Zeros,
    /// The store has put it in the slot.
    Supplied,
}

/// Counts commits in the order that they start, which is the order that they finish.
pub type Ticket = u64;

/// A method that answers "wait" has set going whatever will end the wait, and is asked again after
/// the next completion.
pub trait Store {
    /// Data that a sync sends home lies in the device's volatile cache until a flush.
    const SYNCS_TO_DEVICE: bool = false;
    /// A commit flushes nothing, even if the scheme has a log on the device.
    const ABSORBS_SYNCS: bool = false;

    fn table(&mut self) -> &mut SlotTable;

    fn hold(&self, slot: Slot) -> Hold;

    /// Works towards making a dirty victim clean, and says whether it is clean now. With `None`
    /// there is no victim at all, as every slot is running or out of date.
    fn clean(&mut self, host: &mut Host, victim: Option<Slot>) -> Result<bool>;

    fn source(&mut self, host: &mut Host, block: u64, slot: Slot) -> Source;
    fn is_frozen(&self, _slot: Slot) -> bool {
        false
    }
    /// The most blocks that one transaction holds.
    fn transaction_limit(&self) -> u64;
    fn admit(&mut self, host: &mut Host, blocks: Range<u64>, meta: bool) -> Admission;
    /// Applies `job` to one listed slot. False means wait.
    fn write(&mut self, host: &mut Host, job: &Job, slot: Slot) -> Result<bool>;
    /// Applies the discard if it is granted.
    fn discard(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission;
    /// Drops dead blocks if that is granted. Their committed versions stay safe until the next
    /// commit, which must then be a real one.
    fn forget(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission;

    /// Follows a `write_back` of the same blocks. Granted once the device alone has them,
    /// and nothing could write older data over them.
    fn release(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission;

    /// Sends dirty blocks home, and says whether some need a commit first. `None` means wait.
    fn write_back(
        &mut self,
        _: &mut Host,
        _blocks: Range<u64>,
        _waits: bool,
    ) -> Result<Option<bool>> {
        Ok(Some(false))
    }

    /// The first block that `write_back` has yet to bring home, or the end of the range.
    fn first_not_home(&self, blocks: Range<u64>) -> u64 {
        blocks.end
    }

    /// A sync of this file has had a `write_back` of these blocks.
    fn note_synced_blocks(&mut self, _: &mut Host, _inode: u32, _blocks: Range<u64>) {}

    /// A sync of this file has had its last `write_back`.
    fn note_file_sync(&mut self, _inode: u32) {}

    /// The commit interval has passed. A commit follows.
    fn note_commit_timer(&mut self) {}

    /// Everything dirty has grown old.
    fn expire(&mut self, _: &mut Host) {}

    /// Closes the running transaction. `None` means wait.
    fn commit(
        &mut self,
        host: &mut Host,
        mark: TracePrefix,
        cause: Cause,
    ) -> Result<Option<Ticket>>;
    /// The newest commit that has finished.
    fn durable(&self) -> Ticket;
    /// The checkpoint interval has passed.
    fn checkpoint(&mut self, host: &mut Host);
    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()>;
    /// Moves background work on.
    fn advance(&mut self, host: &mut Host) -> Result<()>;
    /// With everything committed: works towards having it durable at home, and says if it is.
    fn drain(&mut self, host: &mut Host) -> Result<bool>;

    /// For a crash test: finds a state that must never be. It may be slow.
    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        Ok(())
    }
}
