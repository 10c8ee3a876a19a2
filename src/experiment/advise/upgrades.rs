//! What a user could change, and the sizes that are worth trying for each change.

use crate::base::memory::available_memory_bytes;
use crate::base::parallel;
use crate::base::units::{GIB, MIB, round_size};
use crate::scheme::Kind;
use crate::trace::Summary;

/// It is fitted to a meter, and has power-loss protection.
pub const PROTECTED_DRIVE: &str = "p5510";
/// ext4 does not mount with a journal device of 4 MiB.
const LEAST_JOURNAL_BYTES: u64 = 8 * MIB;
/// The default of `--journal-size`.
const EXT4_JOURNAL_BYTES: u64 = 128 * MIB;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Upgrade {
    Present,
    MoreDram,
    ProtectedDrive,
    WritecacheSsd,
    Writecache,
    /// In `data=ordered`. With `data=journal` a sync writes its data home too, so that is no faster.
    Journal,
    Nvlog,
    UbjHybrid,
    Ubj,
}

/// From the simplest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    None,
    Dram,
    OtherDrive,
    SecondDrive,
    PersistentMemory,
    Research,
}

impl Upgrade {
    pub const ALL: [Self; 8] = [
        Self::MoreDram,
        Self::ProtectedDrive,
        Self::WritecacheSsd,
        Self::Writecache,
        Self::Journal,
        Self::Nvlog,
        Self::UbjHybrid,
        Self::Ubj,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Present => "present",
            Self::MoreDram => "more-dram",
            Self::ProtectedDrive => "plp-drive",
            Self::WritecacheSsd => "writecache-ssd",
            Self::Writecache => "writecache",
            Self::Journal => "pmem-journal",
            Self::Nvlog => "nvlog",
            Self::UbjHybrid => "ubj-hybrid",
            Self::Ubj => "ubj",
        }
    }

    pub fn action(self, size_bytes: u64) -> String {
        let size = round_size(size_bytes);
        let memory = format!("{size} of persistent memory");
        match self {
            Self::Present => "Change nothing".into(),
            Self::MoreDram => format!("Add {size} of DRAM"),
            Self::ProtectedDrive => {
                format!("Use a drive with power-loss protection like {PROTECTED_DRIVE}")
            }
            Self::WritecacheSsd => {
                format!("Use dm-writecache on {size} of an SSD with power-loss protection")
            }
            Self::Writecache => format!("Use dm-writecache on {memory}"),
            Self::Journal => format!("Put ext4's journal in {memory}"),
            Self::Nvlog | Self::UbjHybrid | Self::Ubj => {
                format!("Use the research design {} with {memory}", self.name())
            }
        }
    }

    pub fn effort(self) -> Effort {
        match self {
            Self::Present => Effort::None,
            Self::MoreDram => Effort::Dram,
            Self::ProtectedDrive => Effort::OtherDrive,
            Self::WritecacheSsd => Effort::SecondDrive,
            Self::Writecache | Self::Journal => Effort::PersistentMemory,
            Self::Nvlog | Self::UbjHybrid | Self::Ubj => Effort::Research,
        }
    }

    /// A block trace was taken below the page cache and the file system, so it gets neither again.
    pub fn scheme(self, has_files: bool) -> Kind {
        let name = match self {
            Self::Present | Self::MoreDram | Self::ProtectedDrive if has_files => "ordered",
            Self::Present | Self::ProtectedDrive => "direct",
            Self::MoreDram => "nojournal",
            Self::Journal => "jbdscm",
            _ => self.name(),
        };
        Kind::named(name).expect("a built-in scheme")
    }

    /// What it adds to the present system, from the least. Each step doubles the memory in use.
    pub fn sizes_bytes(self, trace: &Summary, ram_bytes: u64) -> Vec<u64> {
        let doubling = |least: u64, enough: u64| {
            let mut sizes = vec![least];
            let mut last = least;
            while last < enough && 2 * last <= affordable_bytes() {
                last *= 2;
                sizes.push(last);
            }
            sizes
        };
        // UBJ starts to write back when it is a quarter full, and dm-writecache at a half.
        let enough_bytes = (4 * trace.footprint_bytes).max(128 * MIB);
        match self {
            Self::Present | Self::ProtectedDrive => vec![0],
            Self::MoreDram => {
                let totals = doubling(2 * ram_bytes, ample_dram_bytes(trace));
                totals.into_iter().map(|total| total - ram_bytes).collect()
            }
            Self::Journal => doubling(LEAST_JOURNAL_BYTES, enough_bytes),
            // These lie below ext4, so its journal goes through them too.
            Self::WritecacheSsd | Self::Writecache if trace.file_ops.is_some() => {
                doubling(MIB, enough_bytes + 4 * EXT4_JOURNAL_BYTES)
            }
            _ => doubling(MIB, enough_bytes),
        }
    }
}

/// A volatile cache of this size evicts nothing, and never has a tenth of its blocks dirty. So a
/// larger one gives the same run. The factor of two is for the layouts of other file systems.
pub fn ample_dram_bytes(trace: &Summary) -> u64 {
    let needed_bytes = trace.footprint_bytes.max(10 * trace.distinct_written_bytes);
    (2 * needed_bytes).max(64 * MIB).next_power_of_two()
}

/// The largest cache that every core can simulate at once. Its tables take a fortieth of its size.
fn affordable_bytes() -> u64 {
    let share_bytes = available_memory_bytes().unwrap_or(GIB) / parallel::cores() as u64;
    share_bytes.saturating_mul(10).min(1024 * GIB)
}
