//! What a system call and the file system cost above the cache. `--pace program` charges it to
//! every model alike.

use std::collections::BTreeMap;

use crate::base::error::Result;
use crate::base::keys::{Family, Keys, NANOSECONDS};
use crate::base::units::BLOCK_BYTES;
use crate::trace::file_ops::{Call, FileOp, Flags};

pub const BUILT_IN: &str = "ext4";

/// The times come first, in the order of `Cost`.
const KEYS: [&str; COSTS + 1] = [
    "open",
    "close",
    "stat",
    "create",
    "delete",
    "rename",
    "change",
    "read",
    "write",
    "read_block",
    "write_block",
    "new_block",
    "free_block",
    "write_back",
    "write_back_block",
    "allocation",
    "commit",
    "cores",
];
const COSTS: usize = 17;
/// A file must have this many of the times. Earlier releases stored only those, and the rest count as zero.
pub const FIRST_COSTS: usize = 13;

const FAMILY: Family = Family {
    flag: "--call-costs",
    keys: &KEYS,
    built_in: &[(BUILT_IN, include_str!("../../profiles/calls/ext4.toml"))],
};

#[derive(Debug, Clone, Copy)]
pub enum Cost {
    Open,
    Close,
    Stat,
    Create,
    Delete,
    Rename,
    /// A change to an inode alone.
    Change,
    Read,
    Write,
    /// For each block of a read, beside the copy, which the scheme makes itself.
    ReadBlock,
    WriteBlock,
    /// For each block by which a file grows, on top of `WriteBlock`.
    NewBlock,
    FreeBlock,
    /// For a sync that sends data to the device, beside the device's own time.
    WriteBack,
    WriteBackBlock,
    /// For such a sync that must give the data its blocks.
    Allocation,
    /// For a sync that commits: the hand-over to the journal's thread and back, and that thread's work.
    Commit,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CallCosts {
    /// By `Cost`.
    pub times_ns: [u64; COSTS],
    /// How many calls can run at once.
    pub cores: u32,
}

impl CallCosts {
    pub fn load(name: &str) -> Result<Self> {
        let (keys, mut times_ns) = (Keys::load(&FAMILY, name)?, [0; COSTS]);
        let given = keys.resolved();
        for (nth, (time_ns, key)) in times_ns.iter_mut().zip(KEYS).enumerate() {
            if nth >= FIRST_COSTS && !given.contains_key(key) {
                continue;
            }
            *time_ns = keys.quantity(key, NANOSECONDS)?.min(1e9) as u64;
        }
        Ok(Self { times_ns, cores: keys.count("cores")?.clamp(1, 4096) })
    }

    pub fn keys(&self) -> BTreeMap<String, String> {
        let values =
            self.times_ns.iter().map(|ns| format!("{ns}ns")).chain([self.cores.to_string()]);
        KEYS.into_iter().map(String::from).zip(values).collect()
    }

    pub fn profile_text(&self) -> String {
        let lines = KEYS.iter().zip(self.times_ns).map(|(key, ns)| format!("{key} = \"{ns}ns\"\n"));
        format!("version = 1\n{}cores = {}\n", String::from_iter(lines), self.cores)
    }

    /// What a sync adds for the data that it sends to the device.
    pub fn of_write_back(&self, blocks: u64, allocates: bool) -> u64 {
        if blocks == 0 {
            return 0;
        }
        let ns = |cost: Cost| self.times_ns[cost as usize];
        let allocation_ns = if allocates { ns(Cost::Allocation) } else { 0 };
        ns(Cost::WriteBack) + blocks.saturating_mul(ns(Cost::WriteBackBlock)) + allocation_ns
    }

    /// The sizes are those of the files that the operation names.
    pub fn of(&self, op: &FileOp, before_bytes: u64, after_bytes: u64) -> u64 {
        let ns = |cost: Cost| self.times_ns[cost as usize];
        let [before, after, moved] =
            [before_bytes, after_bytes, op.moved_bytes()].map(|bytes| bytes.div_ceil(BLOCK_BYTES));
        // A direct transfer takes no page of the cache.
        let cached = if op.flags.has(Flags::DIRECT) { 0 } else { moved };
        let call_ns = match op.call {
            _ if op.flags.has(Flags::MAPPED) => 0,
            Call::Read => ns(Cost::Read) + cached * ns(Cost::ReadBlock),
            Call::Write => {
                ns(Cost::Write)
                    + cached * ns(Cost::WriteBlock)
                    + after.saturating_sub(before).min(cached) * ns(Cost::NewBlock)
            }
            Call::Open => ns(Cost::Open),
            Call::Close => ns(Cost::Close),
            Call::Stat
            | Call::ListFolder
            | Call::Fsync
            | Call::Fdatasync
            | Call::SyncAll
            | Call::Evict
            | Call::StartWriteBack => ns(Cost::Stat),
            Call::Create | Call::CreateUnnamed | Call::MakeFolder => ns(Cost::Create),
            Call::Delete | Call::Link => ns(Cost::Delete),
            Call::Rename | Call::Exchange => ns(Cost::Rename),
            _ => ns(Cost::Change),
        };
        call_ns.saturating_add(before.saturating_sub(after).saturating_mul(ns(Cost::FreeBlock)))
    }
}
