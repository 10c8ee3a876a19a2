//! How the modelled file system is mounted, which decides what its operations ask of a cache.

use serde::{Deserialize, Serialize};

use crate::trace::Op;

/// What the journal protects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Journaling {
    None,
    /// ext4's `data=ordered` and `data=writeback`.
    Metadata,
    /// ext4's `data=journal`.
    Data,
    /// Everything, in a persistent cache that writes back by its own rules.
    Persistent,
}

/// A pool's header stores this, so that recovery can lower the trace as the run did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mount {
    pub journaling: Journaling,
    pub commit_interval_ns: Option<u64>,
    /// Linux's `dirty_expire_centisecs`.
    pub dirty_expire_ns: Option<u64>,
    /// Write-back starts above this many dirty blocks, as at Linux's `dirty_background_ratio`.
    pub dirty_limit_blocks: u64,
    /// A sync gives the data to persistent memory, in the caller's own thread.
    #[serde(default)]
    pub absorbs_syncs: bool,
    /// That memory decides when such data goes home. Otherwise the data stays dirty.
    #[serde(default)]
    pub keeps_synced_data: bool,
    /// For `--pace asap`: syncs of different threads that are neighbours in the trace go together.
    #[serde(default)]
    pub groups_syncs: bool,
    /// Reads and writes of those threads may lie between such syncs. It is false only in the pools
    /// of releases that did not allow that.
    #[serde(default)]
    pub groups_past_transfers: bool,
    /// A synchronous or direct write sends only its own range home. It is false only in the pools
    /// of releases that sent the whole file.
    #[serde(default)]
    pub syncs_ranges: bool,
}

/// Linux looks for expired data this often, by the default of `dirty_writeback_centisecs`.
const WRITE_BACK_PERIOD_NS: u64 = 5_000_000_000;

/// When data that became dirty at `dirtied_ns` is written back. The timer runs only while something
/// is dirty (`wb_wakeup_delayed`), which has been so since `awake_ns`.
pub fn write_back_due_ns(awake_ns: u64, dirtied_ns: u64, expire_ns: u64) -> u64 {
    let periods = (dirtied_ns - awake_ns).saturating_add(expire_ns).div_ceil(WRITE_BACK_PERIOD_NS);
    awake_ns.saturating_add(periods.saturating_mul(WRITE_BACK_PERIOD_NS))
}

impl Mount {
    /// With no timers, and no limit on dirty data.
    pub fn new(journaling: Journaling) -> Self {
        Self {
            journaling,
            commit_interval_ns: None,
            dirty_expire_ns: None,
            dirty_limit_blocks: u64::MAX,
            absorbs_syncs: false,
            keeps_synced_data: false,
            groups_syncs: false,
            syncs_ranges: true,
            groups_past_transfers: true,
        }
    }

    /// Whether `O_DIRECT` goes round the cache. ext4 cannot do that when it logs data. And a sync
    /// can keep only data that is in the cache.
    pub(super) fn bypasses_cache_for(self, transfer: Op) -> bool {
        self.journaling != Journaling::Data && !(self.keeps_synced_data && transfer == Op::Write)
    }

    /// ext4 turns delayed allocation off when it logs data.
    pub(super) fn delays_allocation(self) -> bool {
        matches!(self.journaling, Journaling::None | Journaling::Metadata)
    }
}
