//! What `/proc` says of processes. A process may end at any moment, and then has nothing.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::process::{Signal, pidfd_send_signal};

use crate::base::mount_table;
use crate::workload::calls::paths;

fn read(id: u32, name: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{id}/{name}")).unwrap_or_default()).into()
}

fn numbered_entries(folder: impl AsRef<Path>) -> Vec<u32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// The text after `label` on a line of its own.
fn value<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(label)).map(str::trim)
}

/// Our id as `/proc` has it. That differs from our own in some PID namespaces.
///
/// If `/proc` does not show us, this is an id that no process has. It may not be 0: that is the
/// parent of the first process, and every process would count as our descendant.
pub fn own_id() -> u32 {
    let link = fs::read_link("/proc/self").unwrap_or_default();
    link.to_str().and_then(|text| text.parse().ok()).unwrap_or(u32::MAX)
}

/// The process that a thread belongs to.
pub fn process_of(thread: u32) -> Option<u32> {
    value(&read(thread, "status"), "Tgid:")?.parse().ok()
}

/// Whether it runs, and its parent.
fn state_and_parent(id: u32) -> Option<(bool, u32)> {
    let stat = read(id, "stat");
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()? != "Z", fields.next()?.parse().ok()?))
}

pub fn is_running(id: u32) -> bool {
    // The first thread may end before the others.
    state_and_parent(id).is_some_and(|(runs, _)| runs || threads(id).len() > 1)
}

/// The processes, and then their children and all further descendants. We are never among those.
pub fn with_descendants(ids: &[u32]) -> Vec<u32> {
    let mut children = BTreeMap::<u32, Vec<u32>>::new();
    let own_id = own_id();
    for id in numbered_entries("/proc") {
        if let Some((_, parent)) =
            state_and_parent(id).filter(|_| id != own_id && !ids.contains(&id))
        {
            children.entry(parent).or_default().push(id);
        }
    }
    let (mut found, mut next) = (ids.to_vec(), 0);
    while let Some(id) = found.get(next) {
        found.extend(children.remove(id).unwrap_or_default());
        next += 1;
    }
    found
}

pub fn threads(id: u32) -> Vec<u32> {
    numbered_entries(format!("/proc/{id}/task"))
}

/// The folder in `/proc` names the process, so the signal cannot reach another with its number.
pub fn signal(id: u32, signal: Signal) {
    if let Ok(folder) = fs::File::open(format!("/proc/{id}")) {
        // It fails only for a process that has ended, or that is not ours to end.
        let _ = pidfd_send_signal(folder, signal);
    }
}

/// With those of its threads, and of the children that it has waited for.
pub fn dirtied_bytes(id: u32) -> Option<u64> {
    value(&read(id, "io"), "write_bytes:")?.parse().ok()
}

/// How long a thread has run, and how long it has waited for a processor.
pub fn run_and_wait_ns(thread: u32) -> Option<(u64, u64)> {
    let text = read(thread, "schedstat");
    let mut fields = text.split(' ');
    Some((fields.next()?.parse().ok()?, fields.next()?.parse().ok()?))
}

/// How long a core has been busy with programs, or all the cores together.
pub fn busy_ns(core: Option<usize>) -> Option<u64> {
    let label = core.map_or("cpu ".into(), |core| format!("cpu{core} "));
    let stat = fs::read_to_string("/proc/stat").ok()?;
    let user_nice_and_system = value(&stat, &label)?.split(' ').take(3);
    let ticks: u64 = user_nice_and_system.filter_map(|it| it.parse::<u64>().ok()).sum();
    Some(ticks * (1_000_000_000 / rustix::param::clock_ticks_per_second()))
}

pub fn link(id: u32, name: &str) -> Option<PathBuf> {
    fs::read_link(format!("/proc/{id}/{name}")).ok()
}

/// An open regular file or folder.
pub struct Descriptor {
    pub number: u64,
    pub path: Vec<u8>,
    /// Its device and its inode.
    pub key: (u64, u64),
    pub size_bytes: u64,
    pub flags: u64,
    pub position_bytes: u64,
}

pub fn descriptors(id: u32) -> Vec<Descriptor> {
    let describe = |number: u32| {
        let path = link(id, &format!("fd/{number}"))?.into_os_string().into_vec();
        let found = fs::metadata(format!("/proc/{id}/fd/{number}")).ok();
        let found = found.filter(|it| it.is_file() || it.is_dir())?;
        let info = read(id, &format!("fdinfo/{number}"));
        Some(Descriptor {
            number: number.into(),
            path,
            key: (found.dev(), found.ino()),
            size_bytes: if found.is_file() { found.len() } else { 0 },
            flags: u64::from_str_radix(value(&info, "flags:")?, 8).ok()?,
            position_bytes: value(&info, "pos:")?.parse().ok()?,
        })
    };
    numbered_entries(format!("/proc/{id}/fd")).into_iter().filter_map(describe).collect()
}

/// A mapping of a file.
pub struct Mapping {
    pub addresses: Range<u64>,
    pub offset_bytes: u64,
    pub is_shared: bool,
    pub is_writable: bool,
    pub key: (u64, u64),
    pub path: Vec<u8>,
}

pub fn mappings(id: u32) -> Vec<Mapping> {
    let hex = |text| u64::from_str_radix(text, 16).ok();
    let text = read(id, "maps");
    let parse = |line| {
        let [addresses, rights, offset, device, inode, path] =
            Vec::from_iter(str::splitn(line, 6, ' '))[..]
        else {
            return None;
        };
        let ((start, end), (major, minor)) = (addresses.split_once('-')?, device.split_once(':')?);
        Some(Mapping {
            addresses: hex(start)?..hex(end)?,
            offset_bytes: hex(offset)?,
            is_shared: rights.ends_with('s'),
            is_writable: rights.contains('w'),
            key: (rustix::fs::makedev(hex(major)? as u32, hex(minor)? as u32), inode.parse().ok()?),
            path: Some(path.trim_start()).filter(|it| it.starts_with('/'))?.into(),
        })
    };
    text.lines().filter_map(parse).collect()
}

#[derive(Clone, Default)]
pub struct Mount {
    pub folder: Vec<u8>,
    pub device: u64,
    /// The type of its file system.
    pub kind: String,
    /// Every write to it is synchronous.
    pub is_synchronous: bool,
}

/// A later mount hides an earlier one on the same folder.
pub fn mounts(id: u32) -> Vec<Mount> {
    let describe = |mount: mount_table::Mount| Mount {
        folder: paths::resolved(b"", mount.folder.as_os_str().as_bytes()),
        device: mount.device_number,
        is_synchronous: mount.has_option("sync") || mount.has_option("dirsync"),
        kind: mount.kind,
    };
    mount_table::mounts_of(Path::new(&format!("/proc/{id}"))).into_iter().map(describe).collect()
}
