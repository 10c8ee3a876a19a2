//! Refuses a trace that could fill a file system which other programs use too.

use std::os::fd::BorrowedFd;

use super::StartState;
use crate::base::error::{Error, Result};
use crate::base::memory::available_memory_bytes;
use crate::base::units::format_size;

/// Whether the file system keeps its files in memory alone, as tmpfs and ramfs do.
pub fn is_in_memory(folder: BorrowedFd) -> bool {
    const TMPFS_MAGIC: u32 = 0x0102_1994;
    const RAMFS_MAGIC: u32 = 0x8584_58f6;
    rustix::fs::fstatfs(folder)
        .is_ok_and(|it| matches!(it.f_type as u32, TMPFS_MAGIC | RAMFS_MAGIC))
}

/// A tenth of what is free must stay free.
pub fn check_room(folder: BorrowedFd, start: &StartState) -> Result<()> {
    let (mut free_bytes, mut free_inodes) = (u64::MAX, u64::MAX);
    // A total of zero means that the file system sets no limit.
    if let Ok(found) = rustix::fs::fstatvfs(folder) {
        if found.f_blocks > 0 {
            free_bytes = found.f_bavail.saturating_mul(found.f_frsize);
        }
        if found.f_files > 0 {
            free_inodes = found.f_favail;
        }
    }
    if is_in_memory(folder) {
        free_bytes = free_bytes.min(available_memory_bytes().unwrap_or(u64::MAX));
    }
    let fits = |needed: u64, free: u64| needed <= free - free / 10;
    let (needed, free) = if !fits(start.peak_bytes, free_bytes) {
        (format_size(start.peak_bytes), format!("{} is", format_size(free_bytes)))
    } else if !fits(start.peak_files, free_inodes) {
        (format!("{} inodes", start.peak_files), format!("{free_inodes} are"))
    } else {
        return Ok(());
    };
    Err(Error::input(format!(
        "the trace's files need up to {needed}, and only {free} free; use a smaller trace, or a larger file system"
    )))
}
