//! What a column of a table holds, and in what unit.

use crate::base::units::{BLOCK_BYTES, SECTOR_BYTES};
use crate::trace::options::parse_time_unit;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Time,
    Op,
    Offset,
    Size,
    Device,
    /// A second column of the device's name, such as the disk of a host.
    Subdevice,
    Fua,
    Meta,
    Process,
    /// The stage, such as blkparse's action, in a table with a row for each stage of a request.
    Event,
    /// How many identical requests the row stands for.
    Repeats,
    /// How long the request took.
    Latency,
    /// When it completed.
    End,
    Thread,
    /// It serves only to recognise the format.
    Extra,
    Ignored,
}

impl Role {
    /// A request is whole without it, so a cell that makes no sense is taken as unknown.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::Latency | Self::End | Self::Thread | Self::Ignored)
    }
}

/// Longest first where one ends another.
pub const TIME_UNITS: &str = "nanoseconds microseconds milliseconds seconds nanos micros millis \
                          nsecs usecs msecs nsec usec msec secs sec 100ns ns us ms s";
pub const LENGTH_UNITS: [(&str, u64); 8] = [
    ("bytes", 1),
    ("byte", 1),
    ("sectors", SECTOR_BYTES),
    ("sector", SECTOR_BYTES),
    ("kib", 1024),
    ("kb", 1024),
    ("4k", BLOCK_BYTES),
    ("b", 1),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Meaning {
    pub role: Role,
    /// In nanoseconds or bytes, where the name gives it.
    pub unit: Option<u64>,
    /// The name speaks of blocks, whose size it does not give.
    pub in_blocks: bool,
    /// Of several columns with one role, the highest is taken.
    pub rank: u8,
}

impl Meaning {
    /// The rank of a name that is known as a whole, and not only by its words.
    pub const KNOWN_NAME: u8 = u8::MAX;
    pub const IGNORED: Self = Self { role: Role::Ignored, unit: None, in_blocks: false, rank: 0 };
}

pub fn time_unit_ns(name: &str) -> Option<u64> {
    let prefixes = [("nano", 1), ("micro", 1000), ("milli", 1_000_000)];
    let spelt_out = prefixes.into_iter().find(|(prefix, _)| name.starts_with(prefix));
    spelt_out
        .map(|(_, unit_ns)| unit_ns)
        .or_else(|| parse_time_unit(&name.replace("secs", "sec")).ok())
}
