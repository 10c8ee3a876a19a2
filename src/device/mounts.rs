//! Finds the mount namespaces and the swap space of this machine.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::sysfs::entries;
use crate::base::mount_table::{read_table, unescape};

pub const THIS_PROCESS: &str = "/proc/self";

/// The id of each process, with its folder under `/proc`.
pub fn processes() -> impl Iterator<Item = (u32, PathBuf)> {
    entries(Path::new("/proc"))
        .filter_map(|folder| Some((folder.file_name()?.to_str()?.parse().ok()?, folder)))
}

/// One process for each mount namespace that we may look into, apart from our own.
pub fn other_namespaces() -> impl Iterator<Item = (u32, PathBuf)> {
    let namespace = |process: &Path| fs::read_link(process.join("ns/mnt")).ok();
    let mut seen = BTreeSet::from_iter(namespace(Path::new(THIS_PROCESS)));
    processes().filter(move |(_, folder)| namespace(folder).is_some_and(|it| seen.insert(it)))
}

/// The devices and files that are active swap space.
pub fn swap_areas() -> Vec<PathBuf> {
    let table = read_table(Path::new("/proc/swaps"));
    table.lines().skip(1).filter_map(|line| line.split_whitespace().next()).map(unescape).collect()
}
