//! Whether a target passes each read, write and flush to a drive as it is. If it does not, a run's
//! times and bytes are not the drive's.

use std::fs::File;
use std::path::Path;

use rustix::fs::{AtFlags, StatxAttributes, StatxFlags};

use super::layers::{Link, Stack, Store};
use super::mounts::THIS_PROCESS;
use super::sysfs::BlockDevice;
use crate::base::mount_table::{Mount, mounts_of};
use crate::pmem::is_in_memory;

/// These write a file's blocks in place, and send direct I/O straight to the device.
const PASSING_FILE_SYSTEMS: [&str; 4] = ["ext2", "ext3", "ext4", "xfs"];
const COPYING_FILE_SYSTEMS: [&str; 5] = ["btrfs", "zfs", "bcachefs", "f2fs", "nilfs2"];
const REMOTE_FILE_SYSTEMS: [&str; 10] =
    ["nfs", "nfs4", "cifs", "smb3", "ceph", "lustre", "gpfs", "beegfs", "9p", "virtiofs"];
const BETTER_PLACE: &str = "name a --target on ext4 or XFS, or a device";

/// What stands between a target and the drive. Each text completes a sentence about the target.
#[derive(Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Memory answers in place of the drive.
    Memory(String),
    /// The drive gets other I/O than the run sent.
    FileSystem(String),
}

/// What direct I/O on a file needs, by the word of its file system.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DirectIo {
    AlignedTo(u64),
    /// Such a file may still accept `O_DIRECT`, and then goes through the page cache.
    Impossible,
    NotSaid,
}

pub fn direct_io(file: &File) -> DirectIo {
    let asked = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok();
    match asked.filter(|it| it.stx_mask & StatxFlags::DIOALIGN.bits() != 0) {
        Some(told) if told.stx_dio_offset_align == 0 => DirectIo::Impossible,
        Some(told) => DirectIo::AlignedTo(told.stx_dio_offset_align.into()),
        None => DirectIo::NotSaid,
    }
}

/// `accepts_direct` says whether the file took the flag `O_DIRECT`.
pub fn find_obstacle(file: &File, accepts_direct: bool) -> Option<Obstacle> {
    match Store::of(&file.metadata().ok()?) {
        Store::File { device, .. } => {
            in_file_system(file, accepts_direct).or_else(|| under_device(device))
        }
        Store::Device(number) => under_device(number),
        Store::Unreachable(_) => None,
    }
}

fn under_device(number: u64) -> Option<Obstacle> {
    Stack::of_device(&BlockDevice::find(number)?)?.layers().iter().find_map(|layer| {
        let name = layer.store.device().map(|device| device.name()).unwrap_or_default();
        if name.starts_with("ram") || name.starts_with("zram") {
            return Some(Obstacle::Memory(format!(
                "is in memory, on {name}; {BETTER_PLACE} on a drive"
            )));
        }
        let above = layer.above.as_ref().filter(|_| layer.link == Link::Loop)?;
        if above.number_attribute("loop/dio") == Some(0) {
            return Some(Obstacle::Memory(
                "is on a loop device that uses the page cache; attach it with --direct-io=on"
                    .into(),
            ));
        }
        let backing =
            layer.reachable_path().filter(|_| matches!(layer.store, Store::File { .. }))?;
        let through = |why| format!("lies on the file {}, which {why}", backing.display());
        Some(match find_obstacle(&File::open(backing).ok()?, true)? {
            Obstacle::Memory(why) => Obstacle::Memory(through(why)),
            Obstacle::FileSystem(why) => Obstacle::FileSystem(through(why)),
        })
    })
}

fn in_file_system(file: &File, accepts_direct: bool) -> Option<Obstacle> {
    let found = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::empty());
    if is_in_memory(file) || found.is_ok_and(|it| it.stx_attributes.contains(StatxAttributes::DAX))
    {
        return Some(Obstacle::Memory(
            "is in memory, not on a drive; run in a folder on the drive, or name a --target there"
                .into(),
        ));
    }
    let (mount, direct) = (mount_of(file), direct_io(file));
    // Before Linux 6.1, only the mount's options show this.
    if mount.as_ref().is_some_and(|mount| mount.has_option("data=journal")) {
        return Some(Obstacle::Memory(format!(
            "is behind the page cache, as ext4 has no direct I/O with data=journal; mount it with data=ordered, or {BETTER_PLACE}"
        )));
    }
    if !accepts_direct || direct == DirectIo::Impossible {
        return Some(Obstacle::Memory(format!(
            "is behind the page cache, as its file system has no direct I/O for it; {BETTER_PLACE}"
        )));
    }
    let mount = mount?;
    if mount.kind == "overlay"
        && !drops_flushes(&mount)
        && let Some(upper) = mount.path_option("upperdir").and_then(|path| File::open(path).ok())
        && mount_of(&upper).is_some_and(|under| under.kind != "overlay")
    {
        return in_file_system(&upper, true);
    }
    what_it_changes(&mount, direct)
        .map(|why| Obstacle::FileSystem(format!("{why}; {BETTER_PLACE}")))
}

fn what_it_changes(mount: &Mount, direct: DirectIo) -> Option<String> {
    let kind = mount.kind.as_str();
    // A container cannot see what lies under its overlay, but ext4 and XFS give their alignment.
    let passes =
        PASSING_FILE_SYSTEMS.contains(&kind) || kind == "overlay" && direct != DirectIo::NotSaid;
    let change = if COPYING_FILE_SYSTEMS.contains(&kind) {
        "which writes changed blocks to new places and adds writes of its own"
    } else if REMOTE_FILE_SYSTEMS.contains(&kind) {
        "where another machine stands between the run and the drive"
    } else if !passes {
        "which is not known to pass writes to the drive unchanged"
    } else if drops_flushes(mount) {
        "mounted so that flushes do not reach the drive"
    } else {
        return None;
    };
    Some(format!("is on {kind}, {change}"))
}

fn drops_flushes(mount: &Mount) -> bool {
    ["nobarrier", "barrier=0", "volatile", "fsync=volatile"].iter().any(|it| mount.has_option(it))
}

fn mount_of(file: &File) -> Option<Mount> {
    let found = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID).ok()?;
    let has_id = found.stx_mask & StatxFlags::MNT_ID.bits() != 0;
    let number = rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor);
    let is_it = |mount: &Mount| match has_id {
        true => mount.id == found.stx_mnt_id,
        false => mount.device_number == number,
    };
    mounts_of(Path::new(THIS_PROCESS)).into_iter().find(is_it)
}
