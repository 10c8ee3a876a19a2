//! What a cache can be asked to do. A block trace uses five of the commands. The model of a file
//! system uses the others too.

use std::ops::Range;

use super::request::{Op, Request};
use crate::base::units::BLOCK_BYTES;

/// A block's *home* is its own place on the device. A block is *dirty* while its home is out of date.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Command {
    Read,
    Write,
    /// A write that must be durable when it ends, as with FUA.
    DurableWrite,
    /// The write that ends a change to its inode. An fsync of that inode must commit it. With
    /// `data_too`, an fdatasync must commit it as well.
    Change {
        data_too: bool,
    },
    /// A read that goes round the cache, as with `O_DIRECT`.
    DirectRead,
    /// A write that goes round the cache.
    DirectWrite,
    /// The blocks read as zeros from now on.
    Discard,
    /// No file holds the blocks any more. The cache drops them, and the device hears nothing.
    /// With `was_on_disk`, committed metadata may still point to them.
    Forget {
        was_on_disk: bool,
    },
    /// Drops the clean blocks of the range from the cache.
    Evict,
    /// Sends the dirty blocks of the range home, and does not wait for them.
    StartWriteBack,
    /// The same, but it ends when they are at home. A later sync of its inode makes them durable.
    WriteBack,
    /// Commits if its inode has a change that is not committed. With no inode, it commits whatever
    /// there is. With `data_only`, only the changes that an fdatasync needs count.
    Commit {
        data_only: bool,
    },
    /// The same, and it flushes the device if no commit does that.
    CommitOrFlush {
        data_only: bool,
    },
    /// Flushes the device, after the write-backs of its inode have ended.
    FlushDevice,
    /// Makes everything before it durable.
    SyncAll,
}

impl Command {
    /// The kind of request that it counts as in the figures.
    #[inline]
    pub fn op(self) -> Op {
        match self {
            Self::Read | Self::DirectRead => Op::Read,
            Self::Write | Self::DurableWrite | Self::Change { .. } | Self::DirectWrite => Op::Write,
            Self::Discard | Self::Forget { .. } => Op::Discard,
            _ => Op::Flush,
        }
    }

    #[inline]
    pub fn is_direct(self) -> bool {
        matches!(self, Self::DirectRead | Self::DirectWrite)
    }

    #[inline]
    pub fn is_commit(self) -> bool {
        matches!(self, Self::Commit { .. } | Self::CommitOrFlush { .. })
    }

    /// A barrier is one of the waits that a sync is made of.
    #[inline]
    pub fn is_barrier(self) -> bool {
        self.is_commit() || matches!(self, Self::FlushDevice | Self::SyncAll)
    }
}

/// Where a change stands among those of its file operation that must be in one transaction. They
/// come one after another. Only reads and timers may lie between them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Handle {
    Alone,
    /// Together they add at most this many blocks to the transaction.
    First {
        blocks: u16,
    },
    Middle,
    Last,
}

impl Handle {
    #[inline]
    pub fn has_earlier_part(self) -> bool {
        matches!(self, Self::Middle | Self::Last)
    }

    #[inline]
    pub fn has_later_part(self) -> bool {
        matches!(self, Self::First { .. } | Self::Middle)
    }
}

/// A command, with its range in the trace's own addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CacheRequest {
    pub time_ns: u64,
    pub offset_bytes: u64,
    pub len_bytes: u64,
    pub device: u32,
    pub command: Command,
    /// It is about the file system's metadata.
    pub meta: bool,
    /// The inode that the command is about, counting from 1. Zero is none.
    pub inode: u32,
    pub handle: Handle,
}

impl CacheRequest {
    #[inline]
    pub fn op(&self) -> Op {
        self.command.op()
    }

    /// Every block of which it covers a part.
    #[inline]
    pub fn blocks(&self) -> Range<u64> {
        self.offset_bytes / BLOCK_BYTES..(self.offset_bytes + self.len_bytes).div_ceil(BLOCK_BYTES)
    }

    /// The blocks that it covers whole. The range may be empty.
    #[inline]
    pub fn whole_blocks(&self) -> Range<u64> {
        self.offset_bytes.div_ceil(BLOCK_BYTES)..(self.offset_bytes + self.len_bytes) / BLOCK_BYTES
    }
}

impl From<&Request> for CacheRequest {
    #[inline]
    fn from(request: &Request) -> Self {
        let Request { time_ns, offset_bytes, len_bytes, device, op, fua, meta, .. } = *request;
        let command = match op {
            Op::Read => Command::Read,
            Op::Write if fua => Command::DurableWrite,
            Op::Write => Command::Write,
            Op::Flush => Command::SyncAll,
            Op::Discard => Command::Discard,
        };
        Self {
            time_ns,
            offset_bytes,
            len_bytes,
            device,
            command,
            meta,
            inode: 0,
            handle: Handle::Alone,
        }
    }
}
