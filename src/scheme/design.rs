//! The description of a scheme, and the settings that it is built with. Everything outside the
//! scheme's own files reads these, and none of it matches on which scheme it is.

use serde::{Deserialize, Serialize};

use super::buffers::Buffers;
pub use super::facts::{
    DataMode, DataOrder, KernelFileSystem, LogPlace, Logs, Look, Mark, PlusPart, Promise, Uses,
};
use super::policy::Policies;
use super::{AwaitIo, BlockCache, Host, JobRunner, Mechanism, Recovered};
use crate::base::error::Result;
use crate::base::units::BLOCK_LEN;
use crate::workload::{Journaling, Mount};

/// A scheme. `kind.rs` finds one by its name.
#[derive(Clone, Copy)]
pub struct Kind(pub(super) &'static Design);

#[derive(Debug, Clone, Copy)]
pub struct Design {
    pub name: &'static str,
    pub about: &'static str,
    pub look: Look,
    pub uses: Uses,
    pub engine: Engine,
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
    pub block_cache: Option<BlockCacheCode>,
    /// What runs in its place on a block trace. It has the same name.
    pub on_block_traces: Option<Kind>,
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

#[derive(Debug, Clone, Copy)]
pub struct BlockCacheCode {
    /// It has `--scm-size` of a second drive, and not of persistent memory.
    pub is_on_drive: bool,
    pub sizes: fn(&Settings) -> BlockCacheSizes,
    pub mechanisms: fn(&Settings) -> Vec<Mechanism>,
    pub open: OpenBlockCache,
}

/// Makes an empty block cache. With an `AwaitIo`, it finds what a crash has left instead.
type OpenBlockCache = fn(&Settings, &mut Host, Option<AwaitIo>) -> Result<Box<dyn BlockCache>>;

#[derive(Debug, Clone, Copy, Default)]
pub struct BlockCacheSizes {
    pub ram_bytes: usize,
    pub pmem_bytes: usize,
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

impl Kind {
    /// The description that holds for this kind of trace.
    pub fn for_trace(self, has_files: bool) -> Self {
        self.model().and_then(|it| it.on_block_traces).filter(|_| !has_files).unwrap_or(self)
    }

    pub fn design(self) -> &'static Design {
        self.0
    }

    pub fn name(self) -> String {
        self.0.name.into()
    }

    pub fn model(self) -> Option<&'static Model> {
        if let Engine::Model(model) = &self.0.engine { Some(model) } else { None }
    }

    pub fn kernel(self) -> Option<KernelFileSystem> {
        if let Engine::Kernel(file_system) = self.0.engine { Some(file_system) } else { None }
    }

    pub fn logs_in(self, place: LogPlace) -> bool {
        let is_one_of_both = matches!(place, LogPlace::Device | LogPlace::Scm);
        self.model().is_some_and(|model| {
            model.log_place == place || model.log_place == LogPlace::DeviceAndScm && is_one_of_both
        })
    }

    /// It has `--scm-size` beside its cache: of persistent memory, or of a second drive.
    pub fn has_scm(self) -> bool {
        self.0.uses.contains(Uses::SCM_SIZE)
    }

    pub fn has_cache_drive(self) -> bool {
        self.model().and_then(|it| it.block_cache).is_some_and(|it| it.is_on_drive)
    }

    pub fn has_cache(self) -> bool {
        self.model().is_none_or(|model| model.code.has_cache)
    }

    pub fn min_cache_blocks(self) -> u32 {
        self.model().map_or(0, |model| model.min_cache_blocks)
    }

    /// The settings that can change its figures.
    pub fn uses(self, scm_mode: DataMode, plus_without: &[PlusPart], has_files: bool) -> Uses {
        let mut uses = self.for_trace(has_files).0.uses;
        if uses.contains(Uses::PLUS_PARTS) && plus_without.contains(&PlusPart::LateWrites) {
            uses |= Uses::CHECKPOINT_POLICY;
        }
        // The model of ext4 above a volatile cache decides when dirty data goes home.
        let writes_back = |model: &Model| model.journaling(scm_mode) != Journaling::Persistent;
        if has_files && self.model().is_some_and(writes_back) {
            uses |= Uses::CACHE_SIZE | Uses::DIRTY_EXPIRE | Uses::DIRTY_SHARE;
        }
        uses
    }
}

impl Model {
    fn data_mode(&self, scm_mode: DataMode) -> Option<DataMode> {
        match self.logs {
            Logs::Nothing => None,
            Logs::Always(mode) => Some(mode),
            Logs::ByScmMode => Some(scm_mode),
        }
    }

    fn journaling(&self, scm_mode: DataMode) -> Journaling {
        match self.data_mode(scm_mode) {
            None => Journaling::None,
            Some(DataMode::Ordered | DataMode::Writeback) => Journaling::Metadata,
            Some(DataMode::Journal) if self.code.follows_ext4 => Journaling::Data,
            Some(DataMode::Journal) => Journaling::Persistent,
        }
    }
}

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
        self.model().data_mode(self.scm_data_mode)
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

    /// How the file system above the scheme is mounted, with no timers and no limit on dirty data.
    /// `None` for a block trace.
    pub fn mount(&self) -> Option<Mount> {
        let keeps_synced_data = self.kind.logs_in(LogPlace::InPlaceInScm);
        self.is_file_level.then(|| Mount {
            absorbs_syncs: self.kind.logs_in(LogPlace::DeviceAndScm) || keeps_synced_data,
            keeps_synced_data,
            ..Mount::new(self.model().journaling(self.scm_data_mode))
        })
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

    pub fn direct_buffers(&self) -> Buffers {
        Buffers::new(self.depth, self.max_transfer_bytes)
    }

    /// For the cache drive's label. It differs from the target's, so that `recover` cannot take one
    /// drive for the other.
    pub fn cache_drive_id(&self) -> u64 {
        !self.run_id
    }

    /// A block cache's DRAM comes after those buffers.
    pub fn block_cache_ram_offset(&self) -> usize {
        let has_buffers = self.has_direct_io || !self.kind.has_cache();
        self.direct_buffers_offset() + if has_buffers { self.direct_buffers().bytes() } else { 0 }
    }

    pub fn ram_bytes(&self) -> usize {
        self.block_cache_ram_offset() + self.block_cache_sizes().ram_bytes
    }

    pub fn has_cache_drive(&self) -> bool {
        self.kind.has_cache_drive()
    }

    pub fn open_block_cache(
        &self,
        host: &mut Host,
        await_io: Option<AwaitIo>,
    ) -> Result<Option<Box<dyn BlockCache>>> {
        let Some(code) = self.model().block_cache else { return Ok(None) };
        (code.open)(self, host, await_io).map(Some)
    }

    fn block_cache_sizes(&self) -> BlockCacheSizes {
        self.model().block_cache.map(|code| (code.sizes)(self)).unwrap_or_default()
    }

    /// A block cache's part of the pool comes after the scheme's own.
    pub fn block_cache_pmem_offset(&self) -> usize {
        self.sizes().pmem_bytes.next_multiple_of(BLOCK_LEN)
    }

    /// The scheme's part of the pool.
    pub fn pmem_bytes(&self) -> usize {
        match self.block_cache_sizes().pmem_bytes {
            0 => self.sizes().pmem_bytes,
            bytes => self.block_cache_pmem_offset() + bytes,
        }
    }

    /// Those that some trace and some sizes can make it run.
    pub fn mechanisms(&self) -> Vec<Mechanism> {
        let mut all = (self.model().code.mechanisms)(self);
        if let Some(code) = self.model().block_cache {
            // Only a block trace has discards, and it has no cache above the block cache.
            all.retain(|it| *it != Mechanism::Discard);
            all.extend((code.mechanisms)(self));
        }
        all
    }
}
