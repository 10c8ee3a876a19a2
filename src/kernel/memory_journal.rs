//! A journal for ext4 on a loop device in memory. The memory has no name and the device detaches
//! itself, so both go when the mount and this process have gone.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use rustix::fs::{MemfdFlags, memfd_create};

use crate::base::error::{Error, Result};
use crate::base::janitor::Janitor;
use crate::base::memory::available_memory_bytes;
use crate::base::units::{BLOCK_BYTES, SECTOR_BYTES, format_size};
use crate::device::{BlockDevice, LoopDevice};

/// It formats the memory and not the device, whose name passes to another user if we are killed.
const FORMAT: &str = r#"mkfs.ext4 -q -F -b "$1" -O journal_dev /proc/self/fd/4 && ready """#;

pub struct MemoryJournal(LoopDevice);

impl MemoryJournal {
    pub fn new(journal_bytes: u64) -> Result<Self> {
        if let Some(free_bytes) = available_memory_bytes().filter(|it| *it < journal_bytes) {
            return Err(Error::input(format!(
                "the journal needs {} of memory and {} is available; lower --journal-size",
                format_size(journal_bytes),
                format_size(free_bytes)
            )));
        }
        Self::attach(journal_bytes).map_err(|cause| {
            Error::failed(format!(
                "cannot make a journal on a loop device in memory: {cause}; check that `losetup --find` names a device"
            ))
        })
    }

    fn attach(journal_bytes: u64) -> io::Result<Self> {
        // The first block describes the device, and is no part of the journal.
        let size_bytes = BLOCK_BYTES + journal_bytes;
        let mut memory = File::from(memfd_create("ubjbench-journal", MemfdFlags::CLOEXEC)?);
        // A page that was first written during the run would count against --cache-size.
        io::copy(&mut io::repeat(0).take(size_bytes), &mut memory)?;
        let block_bytes = BLOCK_BYTES.to_string();
        Janitor::start(FORMAT, &[block_bytes.as_ref()], Some(memory.try_clone()?.into()))?;
        LoopDevice::attach(&memory, SECTOR_BYTES, size_bytes).map(Self)
    }

    pub fn path(&self) -> &Path {
        &self.0.path
    }

    pub fn device(&self) -> Option<BlockDevice> {
        BlockDevice::find(self.0.number()?)
    }
}
