//! Finds what uses a device or a file: a mount in any namespace, swap, a volume, or a process.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, StatxFlags, makedev};

use crate::base::mount_table::mounts_of;
use crate::device::layers::Store;
use crate::device::mounts::{self, THIS_PROCESS};
use crate::device::sysfs::{BlockDevice, entries};

#[derive(Debug, Clone)]
pub struct Usage {
    /// Completes a sentence about the device, as in "is mounted on /home".
    pub state: String,
    pub remedy: &'static str,
    /// It may end by itself in a moment, as when a killed run lets go of its files.
    pub may_pass: bool,
}

impl Usage {
    fn lasting(state: impl Into<String>, remedy: &'static str) -> Self {
        Self { state: state.into(), remedy, may_pass: false }
    }

    pub fn held_exclusively() -> Self {
        Self {
            state: "is in use by another process or by the kernel".into(),
            remedy: "end that use",
            may_pass: true,
        }
    }
}

/// Everything on this machine that is in use, as far as we may look.
pub struct Usages(Vec<(Store, Usage)>);

impl Usages {
    pub fn survey() -> Self {
        let mut found = mounted(Path::new(THIS_PROCESS), "");
        for (id, process) in mounts::other_namespaces() {
            found.extend(mounted(&process, &format!(" in the mount namespace of process {id}")));
        }
        let swap = Usage::lasting("is active swap space", "run swapoff on it");
        let areas = mounts::swap_areas();
        found.extend(areas.iter().filter_map(|path| Some((Store::at(path)?, swap.clone()))));
        found.extend(open_for_writing());
        Self(found)
    }

    pub fn of(&self, store: &Store) -> Option<Usage> {
        let listed = self.0.iter().find(|(used, _)| used == store).map(|(_, usage)| usage.clone());
        listed.or_else(|| mounted_out_of_sight(&store.device()?))
    }
}

fn mounted(process: &Path, namespace: &str) -> Vec<(Store, Usage)> {
    let mut found = Vec::new();
    for mount in mounts_of(process) {
        let state = format!("is mounted on {}{namespace}", mount.folder.display());
        let usage = Usage::lasting(state, "unmount it");
        // Btrfs shows a number of its own, and EROFS and FUSE can mount a file with no device.
        let source = mount.source.strip_prefix("/").ok();
        let named = source.and_then(|source| identify(&process.join("root").join(source)));
        let stores = named.into_iter().chain([Store::Device(mount.device_number)]);
        found.extend(stores.map(|store| (store, usage.clone())));
    }
    found
}

/// Most file systems list their devices in sysfs. That shows a mount that no table does: one in a
/// namespace that we cannot see, one left by `umount --lazy`, or a further device of Btrfs.
fn mounted_out_of_sight(device: &BlockDevice) -> Option<Usage> {
    let name = device.name();
    let of_btrfs = entries(Path::new("/sys/fs/btrfs")).map(|volume| volume.join("devices"));
    entries(Path::new("/sys/fs")).chain(of_btrfs).any(|list| list.join(&name).exists()).then(|| {
        Usage::lasting("is mounted, perhaps in another mount namespace", "unmount it there")
    })
}

/// Uses only what the kernel has cached, so that a file server that is down cannot hang us.
fn identify(path: &Path) -> Option<Store> {
    let wanted = StatxFlags::TYPE | StatxFlags::INO;
    let found = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, wanted).ok()?;
    Some(match FileType::from_raw_mode(found.stx_mode.into()) {
        FileType::BlockDevice => Store::Device(makedev(found.stx_rdev_major, found.stx_rdev_minor)),
        _ => Store::File {
            device: makedev(found.stx_dev_major, found.stx_dev_minor),
            inode: found.stx_ino,
        },
    })
}

/// A virtual machine or a database may write to its storage with no lock and no exclusive claim.
fn open_for_writing() -> Vec<(Store, Usage)> {
    let (lineage, mut found) = (lineage(), Vec::new());
    for (id, process) in mounts::processes().filter(|(id, _)| Some(id) != lineage.first()) {
        let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
        let usage = Usage {
            state: format!("is in use: process {id} ({}) has it open for writing", name.trim()),
            remedy: "end that process",
            may_pass: true,
        };
        // The link to an open file has the permissions with which the file was opened.
        let is_writable =
            |link: &Path| link.symlink_metadata().is_ok_and(|it| it.mode() & 0o200 != 0);
        let links = entries(&process.join("fd")).filter(|link| is_writable(link));
        // A program that starts us often still holds the temporary file that it made for us.
        let counts = |store: &Store| matches!(store, Store::Device(_)) || !lineage.contains(&id);
        let stores = links.filter_map(|link| identify(&link)).filter(counts);
        found.extend(stores.map(|store| (store, usage.clone())));
    }
    found
}

/// This process, its parent, and so on, by the ids that `/proc` uses.
fn lineage() -> Vec<u32> {
    let field = |process: &str, name: &str| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u32>().ok())
    };
    std::iter::successors(field("self", "Pid:"), |id| field(&id.to_string(), "PPid:")).collect()
}

pub fn held_by_volume(device: &BlockDevice) -> Option<Usage> {
    let holder = device.holder()?;
    Some(Usage::lasting(format!("is held by {holder}"), "stop that volume or array"))
}

/// An exclusive open fails on a device that anything holds, in any namespace. While it lasts, it
/// keeps new mounts out. `None` means that we may not open the device.
pub fn hold(device: &BlockDevice) -> Result<Option<fs::File>, Usage> {
    match device.open_to_read(libc::O_EXCL) {
        Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => Err(Usage::held_exclusively()),
        opened => Ok(opened.ok()),
    }
}
