//! Asks a loop device what it is attached to. Sysfs gives only a name, and a name can mislead.
#![allow(unsafe_code)]

use rustix::ioctl::{Getter, Opcode, ioctl};

use super::sysfs::BlockDevice;

const LOOP_GET_STATUS64: Opcode = 0x4C05;

/// `struct loop_info64` of `linux/loop.h`.
#[repr(C)]
struct LoopInfo {
    file_system_device: u64,
    inode: u64,
    /// Zero unless the loop device is attached to a block device.
    backing_device: u64,
    _rest: [u64; 26],
}

const _: () = assert!(size_of::<LoopInfo>() == 232);

/// What a loop device is attached to.
pub enum Backing {
    File { device: u64, inode: u64 },
    Device(u64),
}

/// `None` if we may not open the device.
pub fn backing(device: &BlockDevice) -> Option<Backing> {
    let file = device.open_to_read(0).ok()?;
    // SAFETY: this request fills a whole `loop_info64`, and any bytes are a valid `LoopInfo`.
    let info = unsafe { ioctl(&file, Getter::<LOOP_GET_STATUS64, LoopInfo>::new()) }.ok()?;
    Some(match info.backing_device {
        0 => Backing::File { device: info.file_system_device, inode: info.inode },
        number => Backing::Device(number),
    })
}
