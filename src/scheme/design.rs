//! The description of a scheme. Everything outside the scheme's own files reads this, and none of
//! it matches on which scheme it is.

use serde::{Deserialize, Serialize};

use super::{AwaitIo, Host, JobRunner, Mechanism, Recovered, Settings};
use crate::base::error::Result;

#[derive(Debug, Clone, Copy)]
pub struct Design {
    pub name: &'static str,
    pub about: &'static str,
    pub look: Look,
    pub engine: Engine,
}

/// How charts draw it. Lines differ by their dashes and marks too, so that they work in grey.
#[derive(Debug, Clone, Copy)]
pub struct Look {
    pub colour: &'static str,
    /// An SVG `stroke-dasharray`.
    pub dashes: &'static str,
    pub mark: Mark,
}

#[derive(Debug, Clone, Copy)]
pub enum Mark {
    Square,
    Diamond,
    Up,
    Down,
    Circle,
}

#[derive(Debug, Clone, Copy)]
pub enum Engine {
    Model(Model),
    Kernel(KernelFileSystem),
    /// A scheme that a stored result names, and that this program does not have.
    Absent,
}

#[derive(Debug, Clone, Copy)]
pub struct Model {
    pub logs: Logs,
    pub log_place: LogPlace,
    pub min_cache_blocks: u32,
    /// The scheme that runs the real thing. `Kind::counterpart` says when it applies.
    pub counterpart: Option<&'static str>,
    pub code: Code,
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
}

/// What the schemes of one folder share.
#[derive(Debug, Clone, Copy)]
pub struct Code {
    pub has_cache: bool,
    /// It sends dirty data home when ext4 would. The others follow rules of their own.
    pub follows_ext4: bool,
    /// Its cache holds frozen blocks, whose share the results report.
    pub freezes: bool,
    /// A user has written it.
    pub is_added: bool,
    pub sizes: fn(&Settings) -> Sizes,
    /// Those that some trace and some sizes can make it run.
    pub mechanisms: fn(&Settings) -> Vec<Mechanism>,
    /// Starts with an empty cache, whatever the memory and the journal held before.
    pub create: fn(&Settings, &mut Host) -> Result<Box<dyn JobRunner>>,
    pub recover: fn(&Settings, &mut Host, AwaitIo) -> Result<Recovered>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Sizes {
    pub ram_bytes: usize,
    /// The scheme's part of the pool.
    pub pmem_bytes: usize,
    /// The most blocks in one transaction.
    pub transaction_blocks: u64,
    /// How many blocks can be changed before any must go home.
    pub held_blocks: u64,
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
