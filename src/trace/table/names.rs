//! The meaning of a column, from its name.

use super::meaning::{LENGTH_UNITS, Meaning, Role, TIME_UNITS, time_unit_ns};
use super::name_words::meaning_by_words;
use crate::base::units::SECTOR_BYTES;

/// The names of each role, in lower case without punctuation, and without any unit at the end.
const NAMES: [(Role, &str); 8] = [
    (
        Role::Time,
        "time timestamp ts t arrival arrivaltime starttime issuetime submittime inittime reltime \
         relativetime timeoffset datetime",
    ),
    (
        Role::Op,
        "op operation opcode type iotype optype reqtype requesttype rw rwflag rwbs readwrite \
         direction dir ddir action cmd command mode",
    ),
    (
        Role::Offset,
        "offset off fileoffset byteoffset diskoffset iooffset address addr position pos lba slba \
         startlba lbn lsn sector startsector sectornumber blkno block blockno blocknumber \
         startblock blockaddress",
    ),
    (
        Role::Size,
        "size length len iosize reqsize requestsize transfersize blocksize bs nbytes bytes \
         sectors nsectors nrsector nrsectors numsectors sectorcount blocks nblocks bcount",
    ),
    (
        Role::Device,
        "device dev deviceid devid devno devicenumber disk diskid disknumber disknum volume \
         volumeid vol lun asu host hostname file filename nsid namespace major minor",
    ),
    (Role::Fua, "fua"),
    (Role::Meta, "meta metadata"),
    (Role::Process, "process comm"),
];

/// The same for the optional roles. They are given only to columns that have no other.
const OPTIONAL_NAMES: [(Role, &str); 3] = [
    (Role::Latency, "latency lat iolatency response responsetime servicetime duration"),
    (Role::End, "end endtime finish finishtime completetime completiontime"),
    (Role::Thread, "thread threadid tid pid"),
];

impl Meaning {
    pub fn of_optional(name: &str) -> Option<Self> {
        let name = normalised(name);
        [""].into_iter().chain(TIME_UNITS.split_whitespace()).find_map(|unit_name| {
            let role = role_among(&OPTIONAL_NAMES, name.strip_suffix(unit_name)?)?;
            let unit = if unit_name.is_empty() { None } else { time_unit_ns(unit_name) };
            (unit.is_none() || role != Role::Thread).then_some(Self { role, unit, ..Self::IGNORED })
        })
    }

    pub fn of(name: &str) -> Self {
        Self::of_known_name(name).or_else(|| meaning_by_words(name)).unwrap_or(Self::IGNORED)
    }

    fn of_known_name(name: &str) -> Option<Self> {
        let rank = Self::KNOWN_NAME;
        let name = normalised(name);
        let with_unit = |role: Role, unit_name: &str, unit: Option<u64>| {
            let stem = name.strip_suffix(unit_name)?;
            let named = role_of(stem).or(role_of(stem.strip_suffix("in").unwrap_or(stem)))?;
            let fits = named == role || role == Role::Size && named == Role::Offset;
            fits.then_some(Self { role: named, unit, in_blocks: false, rank })
        };
        if let Some(role) = role_of(&name) {
            let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
            let unit = match () {
                () if has(&["sector"]) => Some(SECTOR_BYTES),
                () => has(&["byte"]).then_some(1),
            };
            let in_blocks = has(&["lba", "lbn", "lsn", "blk", "block", "bcount"]);
            return Some(Self { role, unit, in_blocks: in_blocks && name != "blocksize", rank });
        }
        let as_time = |unit| with_unit(Role::Time, unit, time_unit_ns(unit));
        let as_length = |(unit, bytes)| with_unit(Role::Size, unit, Some(bytes));
        let found = TIME_UNITS.split_whitespace().find_map(as_time);
        found.or_else(|| LENGTH_UNITS.into_iter().find_map(as_length))
    }
}

fn role_of(name: &str) -> Option<Role> {
    role_among(&NAMES, name)
}

fn role_among(roles: &[(Role, &str)], name: &str) -> Option<Role> {
    let found = roles.iter().find(|(_, names)| names.split_whitespace().any(|known| known == name));
    found.map(|(role, _)| *role)
}

pub fn normalised(name: &str) -> String {
    let name = name.to_lowercase().replace(['µ', 'μ'], "u");
    name.chars().filter(|character| character.is_alphanumeric()).collect()
}
