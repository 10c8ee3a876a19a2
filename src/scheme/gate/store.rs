//! What the gate needs of a cache.
//!
//! No method may block. One that answers "wait" has started whatever will end the wait. The gate
//! asks it again after the next device operation has completed.

use std::ops::Range;

use crate::base::error::Result;
use crate::pmem::Segment;
use crate::scheme::{Host, Io, Job, Timer, TracePrefix};

/// Whether the running transaction can take a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Granted,
    CommitFirst,
    Wait,
}

impl Admission {
    #[inline]
    pub fn if_it_fits(blocks: u64, room_blocks: u64) -> Self {
        if blocks <= room_blocks { Self::Granted } else { Self::CommitFirst }
    }
}

/// Why a commit is wanted. A flush asks for more: data that is not logged must be durable too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Policy,
    Flush,
}

/// What a write-back that a sync waits for still needs, beside the blocks that must reach home.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SyncNeed {
    Nothing,
    /// The write-back itself ends only after a commit.
    CommitNow,
    /// The sync of its file must end with a commit, even if no metadata has changed.
    CommitAtEnd,
}

/// Counts commits in the order that they start, which is also the order that they finish.
pub type Ticket = u64;

/// The answer to a read of one block.
pub enum Fetch {
    Ready(Segment),
    /// The device is filling this slot. `Blocks::filled` will name the slot.
    Filling(u32),
    /// Ask again after each completion. The other blocks of the request can go on meanwhile.
    Later {
        is_stall: bool,
    },
    /// There is no slot for the block, and so none for any other.
    NoRoom,
}

/// The answer to a write of one block.
pub enum Written {
    Yes,
    /// A wait for the block's own data is a miss, and not a stall.
    Later {
        is_stall: bool,
    },
}

/// Where a cache keeps each block.
pub trait Blocks {
    type Place: Copy;

    /// `Fetch::Filling` names only slots below this.
    fn slot_count(&mut self) -> u32 {
        0
    }
    /// `None` is a miss.
    fn find(&mut self, block: u64) -> Option<Self::Place>;
    fn is_frozen_at(&self, _: Self::Place) -> bool {
        false
    }
    /// `found` is what `find` has just said.
    fn read_block(&mut self, _: &mut Host, block: u64, found: Option<Self::Place>)
    -> Result<Fetch>;
    /// Copies the job's share of the block into the cache.
    fn write_block(
        &mut self,
        _: &mut Host,
        _: &Job,
        block: u64,
        found: Option<Self::Place>,
    ) -> Result<Written>;
    /// A hint that the block will soon be looked up.
    fn expect(&mut self, _block: u64) {}
    /// A hint that the blocks are about to be looked up, one after another.
    fn expect_run(&mut self, _blocks: Range<u64>) {}
    /// Starts to read a missing block that a write will need. Returns whether it did.
    fn fill_early(&mut self, _: &mut Host, _block: u64) -> Result<bool> {
        Ok(false)
    }
    /// A read with `Purpose::Fill` has completed. `deliver` takes each block, its slot and its memory.
    fn filled(&mut self, _: &Io, _deliver: impl FnMut(u64, u32, Segment)) {}
    /// Drops those of the blocks that could leave at once.
    fn evict_clean(&mut self, _blocks: Range<u64>) {}
}

/// How a cache makes its blocks durable. This is what sets one scheme apart from another.
pub trait Store: Blocks {
    /// Data that a sync sends home lies in the device's volatile cache until a flush.
    const SYNCS_TO_DEVICE: bool = false;
    /// No write is admitted during a commit. So the syncs that wait at the gate pass it first, and
    /// share the commit.
    const GATHERS_SYNCS: bool = false;

    fn flushes_device_in_commit(&self) -> bool {
        false
    }
    /// Sees each job as it arrives. It may turn a direct transfer into an ordinary one.
    fn route(&mut self, _: &mut Job) {}

    /// The most blocks that one transaction holds.
    fn transaction_limit(&self) -> u64 {
        u64::MAX
    }
    /// Whether the running transaction can take this many more blocks. They are within the limit.
    fn reserve(&mut self, _blocks: u64) -> Admission {
        Admission::Granted
    }
    /// It would like a commit before the next handle or write, although there is room.
    fn wants_early_commit(&self, _: &mut Host) -> bool {
        false
    }
    /// Whether the running transaction can take a write of these blocks.
    fn admit(&mut self, _: &mut Host, _blocks: Range<u64>, _meta: bool) -> Admission {
        Admission::Granted
    }
    /// Applies the discard if it is granted.
    fn discard(&mut self, _: &mut Host, blocks: Range<u64>) -> Result<Admission>;
    /// Drops dead blocks if that is granted. Their committed versions stay safe until the next
    /// commit. That commit must be a real one, even if nothing else has changed.
    fn forget(&mut self, _: &mut Host, _blocks: Range<u64>) -> Result<Admission> {
        Ok(Admission::Granted)
    }
    /// Comes before a direct transfer, after a `write_back` of the same blocks. It is granted once
    /// only the device has the blocks, and nothing could write older data over them.
    fn release(&mut self, _: &mut Host, _blocks: Range<u64>) -> Admission {
        Admission::Granted
    }

    /// Sends dirty blocks home, and says whether some of them need a commit first. `None` means wait.
    fn write_back(&mut self, _: &mut Host, _: Range<u64>, _waits: bool) -> Result<Option<bool>> {
        Ok(Some(false))
    }
    /// Takes a write-back that a sync waits for. `None` means wait.
    fn sync_blocks(&mut self, host: &mut Host, job: &Job) -> Result<Option<SyncNeed>> {
        let needs_commit = self.write_back(host, job.blocks(), true)?;
        Ok(needs_commit.map(|it| if it { SyncNeed::CommitNow } else { SyncNeed::Nothing }))
    }
    /// The first block that `write_back` has yet to bring home, or the end of the range.
    fn first_not_home(&self, blocks: Range<u64>) -> u64 {
        blocks.end
    }
    /// Sees each `WriteBack` and each commit of a file, once it has been accepted.
    fn note_sync_part(&mut self, _: &mut Host, _: &Job) {}

    /// Closes the running transaction. `None` means wait.
    fn commit(&mut self, _: &mut Host, mark: TracePrefix, _: Cause) -> Result<Option<Ticket>>;
    /// The newest commit that has finished.
    fn durable(&self) -> Ticket;
    /// A timer has had its turn. After `Timer::Commit`, the gate asks for a commit.
    fn tick(&mut self, _: &mut Host, _: Timer) -> Result<()> {
        Ok(())
    }

    fn io_done(&mut self, _: &mut Host, _: &Io) -> Result<()> {
        Ok(())
    }
    /// Moves background work on.
    fn advance(&mut self, _: &mut Host) -> Result<()> {
        Ok(())
    }
    /// Everything is committed. It works towards having all durable at home, and says if it is.
    fn drain(&mut self, _: &mut Host) -> Result<bool> {
        Ok(true)
    }
    /// Fails if the store is in a state that must never be. Only a crash test calls it.
    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        Ok(())
    }
}
