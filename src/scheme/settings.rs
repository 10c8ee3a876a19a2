//! Which scheme to run, how large its parts are, and what it promises after a crash.

use serde::{Deserialize, Serialize};

use super::design::{DataMode, DataOrder, LogPlace, Logs, Model, Promise, Sizes};
use super::policy::Policies;
use super::{Kind, direct};
use crate::base::units::BLOCK_LEN;
use crate::workload::Journaling;

pub const MIN_LOG_BLOCKS: u32 = 16;

/// A pool's header stores this, so a new field needs a default that says what earlier pools meant.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// Always a model, and never a real file system.
    pub kind: Kind,
    /// For `jbdscm` and `transcm`.
    pub scm_data_mode: DataMode,
    pub cache_blocks: u32,
    pub scm_blocks: u32,
    pub journal_blocks: u32,
    pub journal_first_block: u64,
    /// Where the scheme's part of the pool starts.
    pub pool_offset: usize,
    pub checkpoint_share: f64,
    /// Stamped into every stored record, so that those of other runs are never taken for ours.
    pub run_id: u64,
    pub depth: u32,
    pub max_transfer_bytes: u64,
    /// Flushes that arrive during a commit share the next one, which makes commits depend on timing.
    pub group_commit: bool,
    /// The device may reorder operations in flight, so `direct` keeps overlapping ones apart.
    pub device_reorders: bool,
    /// The requests come from file operations, and say which blocks are dead or must go home.
    #[serde(default)]
    pub is_file_level: bool,
    /// Some requests go round the cache.
    #[serde(default)]
    pub has_direct_io: bool,
    #[serde(default)]
    pub policies: Policies,
}

impl Settings {
    pub fn model(&self) -> &'static Model {
        self.kind.model().expect("only a model has settings")
    }

    /// `None` for the schemes that log nothing.
    pub fn data_mode(&self) -> Option<DataMode> {
        match self.model().logs {
            Logs::Nothing => None,
            Logs::Always(mode) => Some(mode),
            Logs::ByScmMode => Some(self.scm_data_mode),
        }
    }

    pub fn promise(&self) -> Promise {
        match self.data_mode() {
            Some(DataMode::Journal) => Promise::LastCommit,
            Some(DataMode::Ordered) => Promise::MetadataAndItsData,
            Some(DataMode::Writeback) => Promise::Metadata,
            None => Promise::FlushedData,
        }
    }

    /// A file system says which data is new. A block trace cannot, so `ordered` must take all.
    pub fn data_order(&self) -> DataOrder {
        match self.data_mode() {
            _ if self.is_file_level => DataOrder::WrittenBack,
            Some(DataMode::Ordered) => DataOrder::All,
            _ => DataOrder::None,
        }
    }

    /// Whether `Command::Forget` may come.
    pub fn can_forget_blocks(&self) -> bool {
        self.is_file_level
    }

    /// How the file system above the scheme is mounted.
    pub fn journaling(&self) -> Journaling {
        match self.data_mode() {
            None => Journaling::None,
            Some(DataMode::Ordered | DataMode::Writeback) => Journaling::Metadata,
            Some(DataMode::Journal) if self.model().code.follows_ext4 => Journaling::Data,
            Some(DataMode::Journal) => Journaling::Persistent,
        }
    }

    pub fn logs_on_device(&self) -> bool {
        self.kind.logs_in(LogPlace::Device)
    }

    /// The place of a log on the device.
    pub fn log_blocks(&self) -> Option<std::ops::Range<u64>> {
        self.logs_on_device().then(|| {
            self.journal_first_block..self.journal_first_block + u64::from(self.journal_blocks)
        })
    }

    /// Slots that serve reads and writes.
    pub fn slots(&self) -> u32 {
        if self.kind.logs_in(LogPlace::HalfOfCache) {
            self.cache_blocks / 2
        } else {
            self.cache_blocks
        }
    }

    pub fn sizes(&self) -> Sizes {
        (self.model().code.sizes)(self)
    }

    pub fn transaction_blocks(&self) -> u64 {
        self.sizes().transaction_blocks
    }

    /// The buffers of direct I/O come after the scheme's own memory.
    pub fn direct_buffers_offset(&self) -> usize {
        self.sizes().ram_bytes.next_multiple_of(BLOCK_LEN)
    }

    pub fn ram_bytes(&self) -> usize {
        let has_buffers = self.has_direct_io || !self.kind.has_cache();
        self.direct_buffers_offset()
            + if has_buffers { direct::Buffers::new(self).bytes() } else { 0 }
    }

    /// The scheme's part of the pool.
    pub fn pmem_bytes(&self) -> usize {
        self.sizes().pmem_bytes
    }
}
