//! One file operation as a system call.

use std::io;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use rustix::fs::{self, Advice, AtFlags, FallocateFlags, Mode, OFlags, RenameFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::data::Buffer;
use crate::replay::Arrival;
use crate::trace::file_ops::{Call, FileOp, Flags, Progress};

/// It closes when the last task that has it is done.
#[derive(Default)]
pub struct Descriptor {
    file: OnceLock<OwnedFd>,
    is_direct: AtomicBool,
}

pub struct Task {
    pub op: FileOp,
    /// From the top folder.
    pub path: String,
    pub new_path: String,
    /// With none, the file is opened for this one operation.
    pub descriptor: Option<Arc<Descriptor>>,
    /// Its think time starts when this has ended.
    pub cause: Option<Progress>,
    pub awaited: Vec<Progress>,
    /// When it started, and when it ended.
    pub times: Option<(Arrival, u64)>,
}

pub struct Caller<'a> {
    pub top: BorrowedFd<'a>,
    pub buffer: Buffer,
}

impl Caller<'_> {
    fn open(&self, task: &Task, flags: OFlags) -> rustix::io::Result<OwnedFd> {
        let open = |access| {
            fs::openat(
                self.top,
                &task.path,
                access | flags | OFlags::CLOEXEC,
                Mode::RUSR | Mode::WUSR,
            )
        };
        match task.op.flags.has(Flags::FOLDER) {
            true => open(OFlags::RDONLY),
            false => open(OFlags::RDWR).or_else(|cause| {
                if cause == Errno::ISDIR { open(OFlags::RDONLY) } else { Err(cause) }
            }),
        }
    }

    pub fn perform(&mut self, task: &Task) -> rustix::io::Result<()> {
        let (top, path, new_path, op) = (self.top, &task.path, &task.new_path, &task.op);
        let keep = |file| {
            if let Some(descriptor) = &task.descriptor {
                let _ = descriptor.file.set(file);
            }
        };
        match op.call {
            Call::Existed | Call::MakeFolder
                if op.call == Call::MakeFolder || op.flags.has(Flags::FOLDER) =>
            {
                fs::mkdirat(top, path, Mode::RWXU)
            }
            Call::Existed | Call::Create => self.open(task, OFlags::CREATE).map(keep),
            Call::CreateUnnamed => self.open(task, OFlags::TMPFILE).map(keep),
            Call::Open => self.open(task, OFlags::empty()).map(keep),
            Call::HadSize | Call::HadHole | Call::HadUnwritten | Call::Close => Ok(()),
            Call::Stat => fs::statat(top, path, AtFlags::empty()).map(drop),
            Call::Delete if op.flags.has(Flags::FOLDER) => {
                fs::unlinkat(top, path, AtFlags::REMOVEDIR)
            }
            Call::Delete => match fs::unlinkat(top, path, AtFlags::empty()) {
                Err(Errno::ISDIR) => fs::unlinkat(top, path, AtFlags::REMOVEDIR),
                outcome => outcome,
            },
            Call::Link | Call::HadName if !path.is_empty() => {
                fs::linkat(top, path, top, new_path, AtFlags::empty())
            }
            Call::Rename => fs::renameat(top, path, top, new_path),
            Call::Exchange => fs::renameat_with(top, path, top, new_path, RenameFlags::EXCHANGE),
            Call::SyncAll => fs::syncfs(top),
            _ => match &task.descriptor {
                Some(descriptor) => self.perform_on(descriptor, task),
                None => self.perform_on(
                    &Descriptor {
                        file: self.open(task, OFlags::empty())?.into(),
                        is_direct: false.into(),
                    },
                    task,
                ),
            },
        }
    }

    fn perform_on(&mut self, descriptor: &Descriptor, task: &Task) -> rustix::io::Result<()> {
        let (file, op) = (descriptor.file.get().ok_or(Errno::BADF)?.as_fd(), &task.op);
        let allocate = |flags| {
            if op.len_bytes == 0 {
                Ok(())
            } else {
                fs::fallocate(file, flags, op.offset_bytes, op.len_bytes)
            }
        };
        match op.call {
            Call::Read | Call::Write => {
                let wants_direct = op.flags.has(Flags::DIRECT);
                set_direct(descriptor, file, wants_direct);
                match self.transfer(file, op) {
                    // This device's sectors are larger than those that the program had.
                    Err(Errno::INVAL) => {
                        descriptor.is_direct.store(true, Ordering::Relaxed);
                        set_direct(descriptor, file, false);
                        self.transfer(file, op)
                    }
                    outcome => outcome,
                }
            }
            Call::Fsync => fs::fsync(file),
            Call::Fdatasync if op.len_bytes > 0 => sync_mapped(file, op),
            Call::Fdatasync => fs::fdatasync(file),
            Call::StartWriteBack => start_write_back(file, op),
            Call::Evict => {
                fs::fadvise(file, op.offset_bytes, NonZeroU64::new(op.len_bytes), Advice::DontNeed)
            }
            Call::ZeroRange => {
                let mut flags = FallocateFlags::ZERO_RANGE;
                flags.set(FallocateFlags::KEEP_SIZE, op.flags.has(Flags::KEEP_SIZE));
                match allocate(flags) {
                    // tmpfs has no such call.
                    Err(Errno::OPNOTSUPP) => {
                        allocate(FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE)?;
                        allocate(flags - FallocateFlags::ZERO_RANGE)
                    }
                    outcome => outcome,
                }
            }
            Call::CollapseRange | Call::InsertRange => {
                let collapses = op.call == Call::CollapseRange;
                let flags = match collapses {
                    true => FallocateFlags::COLLAPSE_RANGE,
                    false => FallocateFlags::INSERT_RANGE,
                };
                match allocate(flags) {
                    // tmpfs and Btrfs have neither. The data is noise, so only the size matters.
                    Err(Errno::OPNOTSUPP) => {
                        fs::ftruncate(file, op.size_after_bytes(fs::fstat(file)?.st_size as u64))
                    }
                    outcome => outcome,
                }
            }
            Call::Truncate => fs::ftruncate(file, op.len_bytes),
            Call::Allocate if op.flags.has(Flags::KEEP_SIZE) => allocate(FallocateFlags::KEEP_SIZE),
            Call::Allocate => allocate(FallocateFlags::empty()),
            Call::PunchHole => allocate(FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE),
            Call::ListFolder => fs::Dir::read_from(file).map(|entries| entries.for_each(drop)),
            Call::Link | Call::HadName => fs::linkat(
                fs::CWD,
                format!("/proc/self/fd/{}", file.as_raw_fd()),
                self.top,
                &task.new_path,
                AtFlags::SYMLINK_FOLLOW,
            ),
            _ => fs::fchmod(file, Mode::RWXU),
        }
    }

    fn transfer(&mut self, file: BorrowedFd, op: &FileOp) -> rustix::io::Result<()> {
        if op.call == Call::Write {
            let mut flags = ReadWriteFlags::empty();
            flags.set(ReadWriteFlags::SYNC, op.flags.has(Flags::SYNC));
            flags.set(ReadWriteFlags::DSYNC, op.flags.has(Flags::DATA_SYNC));
            return self.buffer.write(file, op.offset_bytes..op.end_bytes(), flags);
        }
        self.buffer.read(file, op.offset_bytes..op.end_bytes())
    }
}

/// A file system that has no direct I/O takes the transfer through its cache.
fn set_direct(descriptor: &Descriptor, file: BorrowedFd, is_direct: bool) {
    if descriptor.is_direct.swap(is_direct, Ordering::Relaxed) != is_direct {
        let _ = fs::fcntl_setfl(file, if is_direct { OFlags::DIRECT } else { OFlags::empty() });
    }
}

/// `msync` is the only call that syncs a part of a file.
fn sync_mapped(file: BorrowedFd, op: &FileOp) -> rustix::io::Result<()> {
    let mut options = memmap2::MmapOptions::new();
    options.offset(op.offset_bytes).len(op.len_bytes as usize);
    options.map_raw(&file).and_then(|mapping| mapping.flush()).map_err(errno_of)
}

#[allow(unsafe_code)]
fn start_write_back(file: BorrowedFd, op: &FileOp) -> rustix::io::Result<()> {
    let waits = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let flags = libc::SYNC_FILE_RANGE_WRITE | if op.flags.has(Flags::WAITS) { waits } else { 0 };
    let (offset, len) = (op.offset_bytes as i64, op.len_bytes as i64);
    // SAFETY: the call takes an open descriptor and numbers, and touches no memory of ours.
    match unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, flags) } {
        0 => Ok(()),
        _ => Err(errno_of(io::Error::last_os_error())),
    }
}

fn errno_of(cause: io::Error) -> Errno {
    Errno::from_io_error(&cause).unwrap_or(Errno::IO)
}
