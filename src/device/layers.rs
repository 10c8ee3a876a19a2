//! Follows a device down to the storage that it really covers: from a partition to its disk, from a
//! loop device to what it is attached to, and from a volume or an array to its members.

use std::fs::{self, Metadata};
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::loop_status::{self, Backing};
use super::sysfs::BlockDevice;
use super::system_tool;
use crate::base::mount_table::parse_device_number;
use crate::base::units::SECTOR_BYTES;

const EVERY_BYTE: Range<u64> = 0..u64::MAX;

/// Something that holds bytes, known by its identity and not by one of its names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Store {
    /// A block device, by its number.
    Device(u64),
    File {
        device: u64,
        inode: u64,
    },
    /// A loop device's file, if all that we can learn of it is its name.
    Unreachable(PathBuf),
}

impl Store {
    pub fn of(found: &Metadata) -> Self {
        match found.file_type().is_block_device() {
            true => Self::Device(found.rdev()),
            false => Self::File { device: found.dev(), inode: found.ino() },
        }
    }

    pub fn at(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().as_ref().map(Self::of)
    }

    pub fn device(&self) -> Option<BlockDevice> {
        if let Self::Device(number) = self { BlockDevice::find(*number) } else { None }
    }
}

/// How a layer is reached from the one above it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    /// Nothing is above it.
    Top,
    Partition,
    /// The kernel lets a loop device share its storage with anything else.
    Loop,
    /// The device mapper or RAID, which holds its members exclusively.
    Volume,
}

/// The bytes of one store that lie under a device.
#[derive(Debug, Clone)]
pub struct Layer {
    pub store: Store,
    /// It leads to the store, unless that has been deleted or is in another mount namespace.
    pub path: PathBuf,
    pub bytes: Range<u64>,
    /// If not, the device lies somewhere within `bytes`, as a thin volume does in its pool.
    is_exact: bool,
    pub link: Link,
    /// The device directly above.
    pub above: Option<BlockDevice>,
}

impl Layer {
    /// The path, if it leads to the store.
    pub fn reachable_path(&self) -> Option<&Path> {
        (Store::at(&self.path).as_ref() == Some(&self.store)).then_some(&self.path)
    }

    /// Whether two stacks first meet here, and may write to the same bytes.
    fn collides_with(&self, other: &Self) -> bool {
        let overlaps = self.bytes.start < other.bytes.end && other.bytes.start < self.bytes.end;
        // Volumes with layouts that we cannot read are kept apart by the kernel, which made them.
        let is_kept_apart = !(self.is_exact && other.is_exact)
            && [self, other].iter().all(|layer| layer.link == Link::Volume);
        self.store == other.store && self.above != other.above && overlaps && !is_kept_apart
    }
}

/// A file or device, followed by every layer under it.
pub struct Stack(Vec<Layer>);

impl Stack {
    pub fn new(store: Store, path: &Path) -> Self {
        let mut layers = vec![Layer {
            store,
            path: path.into(),
            bytes: EVERY_BYTE,
            is_exact: true,
            link: Link::Top,
            above: None,
        }];
        // The kernel refuses cycles only among loop devices, so the depth is bounded here.
        const MAX_LAYERS: usize = 1 << 16;
        let mut next = 0;
        while next < layers.len().min(MAX_LAYERS) {
            layers.extend(layers_under(&layers[next]));
            next += 1;
        }
        Self(layers)
    }

    pub fn of_device(device: &BlockDevice) -> Option<Self> {
        Some(Self::new(Store::Device(device.number()?), &device.path()))
    }

    pub fn top(&self) -> &Layer {
        &self.0[0]
    }

    pub fn layers(&self) -> &[Layer] {
        &self.0
    }

    pub fn contains(&self, store: &Store) -> bool {
        self.0.iter().any(|layer| layer.store == *store)
    }

    /// The highest of our layers in which both stacks may write to the same bytes.
    pub fn collision_with(&self, other: &Self) -> Option<&Layer> {
        self.0.iter().find(|ours| other.0.iter().any(|theirs| ours.collides_with(theirs)))
    }
}

/// A run of a device's bytes, and where it lies in the store under it.
struct Mapping {
    bytes: Range<u64>,
    store: Store,
    path: PathBuf,
    /// `None` if the layout is not a simple shift.
    offset_bytes: Option<u64>,
}

impl Mapping {
    fn onto(device: &BlockDevice, bytes: Range<u64>, offset_bytes: Option<u64>) -> Option<Self> {
        let store = Store::Device(device.number()?);
        Some(Self { bytes, store, path: device.path(), offset_bytes })
    }
}

fn layers_under(upper: &Layer) -> Vec<Layer> {
    let Some(device) = upper.store.device() else { return Vec::new() };
    let whole = 0..device.size_bytes().unwrap_or(u64::MAX);
    let (link, mappings) = if let Some(disk) = device.disk() {
        let start_bytes = device.number_attribute("start").map(|it| it * SECTOR_BYTES);
        (Link::Partition, Vec::from_iter(Mapping::onto(&disk, whole, start_bytes)))
    } else if let Some(mapping) = loop_mapping(&device, whole.clone()) {
        (Link::Loop, vec![mapping])
    } else {
        (Link::Volume, volume_mappings(&device, whole))
    };
    let lower = |Mapping { bytes, store, path, offset_bytes }| {
        let used = upper.bytes.start.max(bytes.start)..upper.bytes.end.min(bytes.end);
        let shifted = |offset: u64| {
            offset.saturating_add(used.start - bytes.start)
                ..offset.saturating_add(used.end - bytes.start)
        };
        (!used.is_empty()).then(|| Layer {
            store,
            path,
            bytes: offset_bytes.map_or(EVERY_BYTE, shifted),
            is_exact: upper.is_exact && offset_bytes.is_some(),
            link,
            above: Some(device.clone()),
        })
    };
    mappings.into_iter().filter_map(lower).collect()
}

fn loop_mapping(device: &BlockDevice, whole: Range<u64>) -> Option<Mapping> {
    let path = device.backing_path()?;
    // The name misleads if the file was deleted, or was attached in another mount namespace.
    let store = match loop_status::backing(device) {
        Some(Backing::File { device, inode }) => Store::File { device, inode },
        Some(Backing::Device(number)) => Store::Device(number),
        None => Store::at(&path).unwrap_or_else(|| Store::Unreachable(path.clone())),
    };
    let path = store.device().map_or(path, |backing| backing.path());
    Some(Mapping {
        bytes: whole,
        store,
        path,
        offset_bytes: device.number_attribute("loop/offset"),
    })
}

fn volume_mappings(device: &BlockDevice, whole: Range<u64>) -> Vec<Mapping> {
    let table = device.attribute("dm/name").and_then(|name| {
        let answer =
            system_tool::run("dmsetup", &["table".as_ref(), "--".as_ref(), name.as_ref()])?;
        let text = String::from_utf8_lossy(&answer.stdout);
        text.lines().map(shifted_segment).collect::<Option<Vec<_>>>().filter(|it| !it.is_empty())
    });
    let anywhere_in = |member| Mapping::onto(&member, whole.clone(), None);
    table.unwrap_or_else(|| device.members().into_iter().filter_map(anywhere_in).collect())
}

/// A line of a device-mapper table, if it maps a run of sectors to a run of the same length.
fn shifted_segment(line: &str) -> Option<Mapping> {
    let ([start, len, "linear", member, offset]
    | [start, len, "crypt", _, _, _, member, offset, ..]) =
        Vec::from_iter(line.split_whitespace())[..]
    else {
        return None;
    };
    let bytes = |sectors: &str| sectors.parse::<u64>().ok()?.checked_mul(SECTOR_BYTES);
    let member = BlockDevice::find(parse_device_number(member)?)?;
    Mapping::onto(&member, bytes(start)?..bytes(start)? + bytes(len)?, Some(bytes(offset)?))
}
