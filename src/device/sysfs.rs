//! What the kernel says about a block device in sysfs.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::mount_table::parse_device_number;
use crate::base::units::SECTOR_BYTES;

/// The kernel's own count of what reached a block device.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KernelCounters {
    pub read_bytes: u64,
    pub write_bytes: u64,
    /// `None` where the kernel does not count them, as for a partition, a volume or an array.
    #[serde(default)]
    pub flushes: Option<u64>,
    #[serde(skip)]
    pub more: MoreCounters,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MoreCounters {
    pub reads: u64,
    pub writes: u64,
    pub discards: u64,
    pub discard_bytes: u64,
    pub busy_ms: u64,
}

impl std::ops::Sub for KernelCounters {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        let since = |field: fn(&Self) -> u64| field(&self).wrapping_sub(field(&earlier));
        Self {
            read_bytes: since(|it| it.read_bytes),
            write_bytes: since(|it| it.write_bytes),
            flushes: self.flushes.map(|_| since(|it| it.flushes.unwrap_or(0))),
            more: MoreCounters {
                reads: since(|it| it.more.reads),
                writes: since(|it| it.more.writes),
                discards: since(|it| it.more.discards),
                discard_bytes: since(|it| it.more.discard_bytes),
                busy_ms: since(|it| it.more.busy_ms),
            },
        }
    }
}

/// A device's folder under `/sys`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlockDevice(PathBuf);

pub fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

impl BlockDevice {
    pub fn find(number: u64) -> Option<Self> {
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok().map(Self)
    }

    pub fn name(&self) -> String {
        file_name(&self.0)
    }

    /// Every disk and partition.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::linked_from(Path::new("/sys/class/block"))
    }

    fn linked_from(folder: &Path) -> impl Iterator<Item = Self> + use<> {
        entries(folder).filter_map(|link| link.canonicalize().ok()).map(Self)
    }

    /// Where its node is, if it has one. Sysfs writes a `/` in a name as `!`.
    pub fn path(&self) -> PathBuf {
        Path::new("/dev").join(self.name().replace('!', "/"))
    }

    pub fn number(&self) -> Option<u64> {
        parse_device_number(&self.attribute("dev")?)
    }

    pub fn size_bytes(&self) -> Option<u64> {
        Some(self.number_attribute("size")? * SECTOR_BYTES)
    }

    pub fn number_attribute(&self, name: &str) -> Option<u64> {
        self.attribute(name)?.parse().ok()
    }

    pub fn attribute(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.0.join(name)).ok().map(|text| text.trim().into())
    }

    /// The whole disk, if this is a partition.
    pub fn disk(&self) -> Option<Self> {
        self.attribute("partition").and(self.0.parent()).map(|parent| Self(parent.into()))
    }

    /// An attribute that only a whole disk has.
    pub fn disk_attribute(&self, name: &str) -> Option<String> {
        self.disk().as_ref().unwrap_or(self).attribute(name)
    }

    pub fn partitions(&self) -> Vec<Self> {
        entries(&self.0).filter(|entry| entry.join("partition").exists()).map(Self).collect()
    }

    pub fn counters(&self) -> Option<KernelCounters> {
        let fields: Vec<u64> =
            self.attribute("stat")?.split_whitespace().map_while(|it| it.parse().ok()).collect();
        let field = |index: usize| fields.get(index).copied().unwrap_or(0);
        // Only a whole disk with a request queue counts flushes. A volume or an array shows zero.
        let counts_flushes = self.0.join("mq").exists();
        if counts_flushes && self.attribute("queue/iostats").as_deref() == Some("0") {
            return None;
        }
        Some(KernelCounters {
            read_bytes: fields.get(2)? * SECTOR_BYTES,
            write_bytes: fields.get(6)? * SECTOR_BYTES,
            flushes: fields.get(15).copied().filter(|_| counts_flushes),
            more: MoreCounters {
                reads: fields[0],
                writes: fields[4],
                discards: field(11),
                discard_bytes: field(13) * SECTOR_BYTES,
                busy_ms: field(9),
            },
        })
    }

    /// The devices that this volume or array is made of.
    pub fn members(&self) -> Vec<Self> {
        Self::linked_from(&self.0.join("slaves")).collect()
    }

    /// The name of a volume or array that is made of this device.
    pub fn holder(&self) -> Option<String> {
        entries(&self.0.join("holders")).next().as_deref().map(file_name)
    }

    /// The name of what this is attached to, if it is a loop device.
    pub fn backing_path(&self) -> Option<PathBuf> {
        let mut name = fs::read(self.0.join("loop/backing_file")).ok()?;
        name.pop_if(|last| *last == b'\n');
        Some(OsString::from_vec(name).into())
    }

    /// Fails if its node is missing or stands for another device, as can happen in a container.
    pub fn open_to_read(&self, flags: i32) -> io::Result<File> {
        let node = fs::metadata(self.path())?;
        if !node.file_type().is_block_device() || Some(node.rdev()) != self.number() {
            return Err(io::ErrorKind::NotFound.into());
        }
        OpenOptions::new().read(true).custom_flags(flags).open(self.path())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_that_the_kernel_does_not_keep_is_absent() {
        let folder = tempfile::tempdir().unwrap();
        let (device, path) = (BlockDevice(folder.path().into()), |name| folder.path().join(name));
        fs::write(path("stat"), "1 0 8 0 2 0 16 0 0 0 0 0 0 0 0 0 0").unwrap();
        assert_eq!(device.counters().map(|it| (it.write_bytes, it.flushes)), Some((8192, None)));
        fs::create_dir(path("mq")).unwrap();
        assert_eq!(device.counters().unwrap().flushes, Some(0));
        fs::create_dir(path("queue")).unwrap();
        fs::write(path("queue/iostats"), "0\n").unwrap();
        assert_eq!(device.counters(), None);
    }
}
