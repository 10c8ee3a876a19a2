//! The plain facts that a description of a scheme is made of.

use serde::{Deserialize, Serialize};

bitflags::bitflags! {
    /// The settings that a scheme uses. Each is named after its flag.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Uses: u16 {
        const CACHE_SIZE = 1;
        const JOURNAL_SIZE = 1 << 1;
        const SCM_SIZE = 1 << 2;
        const SCM_MODE = 1 << 3;
        const COMMIT_INTERVAL = 1 << 4;
        const CHECKPOINT_INTERVAL = 1 << 5;
        /// With `--checkpoint-threshold`.
        const CHECKPOINT_POLICY = 1 << 6;
        const REPLACEMENT = 1 << 7;
        /// `--plus-without`.
        const PLUS_PARTS = 1 << 8;
        const DIRTY_EXPIRE = 1 << 9;
        const DIRTY_SHARE = 1 << 10;
        /// `--memory`, `--add-memory-latency` and `--persist`.
        const PERSISTENT_MEMORY = 1 << 11;
        /// `--cache-profile` and `--cache-target`.
        const CACHE_DRIVE = 1 << 12;
    }
}

/// How charts draw it. Lines differ by their dashes and marks too, so that they work in grey.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Look {
    /// As `#rrggbb`.
    pub colour: &'static str,
    /// The lengths of the dashes and the gaps, in turn. A solid line has none.
    pub dashes: &'static [u8],
    pub mark: Mark,
    pub is_hollow: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Circle,
    Square,
    Diamond,
    Up,
    Down,
    Left,
    Right,
    Star,
    Plus,
    Cross,
    Hourglass,
    Bowtie,
}

/// What a commit protects.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Logs {
    Nothing,
    Always(DataMode),
    /// What `--scm-mode` says.
    ByScmMode,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogPlace {
    None,
    /// `--journal-size` of the target.
    Device,
    /// Half of `--cache-size`, as persistent memory.
    HalfOfCache,
    /// `--scm-size` of persistent memory, beside the cache.
    Scm,
    /// Both of those.
    DeviceAndScm,
    /// The cache is itself persistent.
    InPlace,
    /// `--scm-size` of persistent memory, which keeps what it is given until it needs the room.
    InPlaceInScm,
}

/// A real file system, on which file operations are made as system calls.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KernelFileSystem {
    Ext4 {
        data: Option<DataMode>,
        fast_commit: bool,
        /// The journal is on a second device, which is in memory.
        journal_in_memory: bool,
    },
    Xfs,
    Btrfs,
    Tmpfs,
    /// Whatever file system a folder is on.
    Existing,
}

impl KernelFileSystem {
    pub fn needs_target(self) -> bool {
        !matches!(self, Self::Tmpfs | Self::Existing)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum DataMode {
    Journal,
    Ordered,
    Writeback,
}

/// Which of the data that is not logged must be at home before any commit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DataOrder {
    None,
    /// The data that a write-back has asked for.
    WrittenBack,
    All,
}

/// What a crash may leave.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Promise {
    /// Exactly the state at one commit.
    LastCommit,
    /// Metadata as at one commit; data as at that commit or newer.
    MetadataAndItsData,
    /// Metadata as at one commit; data as at the last flush or newer.
    Metadata,
    /// Everything as at the last flush or newer.
    FlushedData,
}

/// A part of `ubj-plus` that can be left out, to see what it contributes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum PlusPart {
    /// Frozen blocks go home a few at a time, and only when their slots will be needed
    LateWrites,
    /// A transaction is committed while it is still small
    EarlyCommits,
    /// A copy on write reuses the block's previous slot, and copies only what differs
    Twins,
}
