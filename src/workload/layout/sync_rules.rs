//! The rules of ext4 that depend on how far the commits have come. The rest of the model works
//! ahead of the replay, so it cannot know that. The gate asks these rules during the run.
//!
//! An *ordinal* is the place of a request in the order of issue, counting from 1.

use std::ops::Range;

use crate::base::range_map::RangeMap;
use crate::trace::{Command, Op};

/// How far the commits have come. Each field is the ordinal of a request.
#[derive(Debug, Clone, Copy, Default)]
pub struct CommitProgress {
    /// The last request that is in a finished commit.
    pub durable: u64,
    /// The last request that the newest commit holds. That commit may not have finished.
    pub covered: u64,
    /// The last request before the newest commit started. It is below `covered` if a later call
    /// for a commit found nothing to do.
    pub started_after: u64,
}

/// Which commit a request must wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CommitNeed {
    None,
    /// The one that has started already.
    Newest,
    /// One that has not started yet.
    Next,
}

impl CommitProgress {
    fn need_of(self, ordinal: u64) -> CommitNeed {
        if ordinal <= self.durable {
            CommitNeed::None
        } else if ordinal <= self.covered {
            CommitNeed::Newest
        } else {
            CommitNeed::Next
        }
    }
}

/// The ordinals of an inode's latest requests.
#[derive(Clone, Copy, Default)]
struct Inode {
    /// The change that an fsync must commit. ext4 keeps it in `i_sync_tid`.
    change: u64,
    /// The change that an fdatasync must commit, which is ext4's `i_datasync_tid`.
    data_change: u64,
    /// The request that sent its data to the device.
    data_sent: u64,
}

#[derive(Default)]
pub struct SyncRules {
    inodes: Vec<Inode>,
    /// The request that freed each block, until that request is in a finished commit.
    freed: RangeMap<u64>,
    /// Some data reaches the device outside a transaction.
    guards_freed_blocks: bool,
    /// That includes the data that goes through the cache.
    orders_data: bool,
}

impl SyncRules {
    /// `orders_data` is ext4's `data=ordered`.
    pub fn new(has_journal: bool, orders_data: bool, has_direct_io: bool) -> Self {
        let guards_freed_blocks = orders_data || has_journal && has_direct_io;
        Self { guards_freed_blocks, orders_data, ..Self::default() }
    }

    #[inline]
    fn inode(&mut self, number: u32) -> &mut Inode {
        if self.inodes.len() <= number as usize {
            self.inodes.resize(number as usize + 1, Inode::default());
        }
        &mut self.inodes[number as usize]
    }

    #[inline]
    pub fn note_change(&mut self, inode: u32, ordinal: u64, data_too: bool) {
        let inode = self.inode(inode);
        inode.change = ordinal;
        if data_too {
            inode.data_change = ordinal;
        }
    }

    pub fn note_data_sent(&mut self, inode: u32, ordinal: u64) {
        self.inode(inode).data_sent = ordinal;
    }

    /// Committed metadata may still point to these blocks.
    pub fn note_freed(&mut self, blocks: Range<u64>, ordinal: u64) {
        if self.guards_freed_blocks {
            self.freed.set(blocks, ordinal);
        }
    }

    #[inline]
    pub fn note_durable(&mut self, ordinal: u64) {
        if !self.freed.is_empty() {
            self.freed.retain(|freed_by| freed_by > ordinal);
        }
    }

    /// For a `Commit` or a `CommitOrFlush`: the commit that it waits for, and whether it must then
    /// flush the device.
    pub fn sync_needs(
        &mut self,
        command: Command,
        inode: u32,
        ordinal: u64,
        commits: CommitProgress,
    ) -> (CommitNeed, bool) {
        let known = *self.inode(inode);
        let change = match command {
            _ if inode == 0 => ordinal,
            Command::Commit { data_only: true } | Command::CommitOrFlush { data_only: true } => {
                known.data_change
            }
            _ => known.change,
        };
        let need = commits.need_of(change);
        // A commit flushes the data that was sent before it started. jbd2 asks the same in
        // `jbd2_trans_will_send_data_barrier`.
        let is_flushed_by_commit = match need {
            CommitNeed::None => false,
            CommitNeed::Newest => known.data_sent <= commits.started_after,
            CommitNeed::Next => true,
        };
        (need, matches!(command, Command::CommitOrFlush { .. }) && !is_flushed_by_commit)
    }

    #[inline]
    pub fn has_freed_blocks(&self) -> bool {
        !self.freed.is_empty()
    }

    /// The request that must be in a finished commit before this one may go on.
    ///
    /// Data that is not logged may not enter a freed block before the freeing has committed. A crash
    /// could otherwise bring back the old file with the new data in it. The allocator nearly always
    /// avoids such a block, but it cannot know in what order the threads will run.
    pub fn freeing_before(&self, command: Command, meta: bool, blocks: Range<u64>) -> Option<u64> {
        let is_unlogged = command.is_direct() || self.orders_data && !meta;
        if command.op() != Op::Write || !is_unlogged {
            return None;
        }
        self.freed.within(blocks).map(|(_, ordinal)| ordinal).max()
    }
}
