//! A file or block device that a run may write to.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{FallocateFlags, OFlags};
use serde::{Deserialize, Serialize};

use super::Device;
use super::engine::{Action, EngineKind, lacks_locked_memory};
use super::file::{FileDevice, Limits};
use super::guard::{Claim, refuse_device_with_contents, refuse_unfit};
use super::label::Label;
use super::lending::{self, LoopDevice};
use super::pass_through::{DirectIo, Obstacle, direct_io, find_obstacle};
use super::signatures::{POOL_MAGIC, PROBE_BYTES, find_signature};
use super::sysfs::{BlockDevice, KernelCounters};
use crate::base::error::{Error, Result, remedy_for};
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN, SECTOR_BYTES, format_size};
use crate::base::warning::Warning;
use crate::pmem::{Mapping, Memory, huge_page_len, is_in_memory};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TargetKind {
    Scratch,
    File,
    BlockDevice,
    Sim,
    Null,
}

pub struct Target {
    pub kind: TargetKind,
    pub path: PathBuf,
    claim: Claim,
    /// In whole blocks.
    pub size_bytes: u64,
    pub sector_bytes: u64,
    is_direct: bool,
    is_our_file: bool,
    label: Option<Label>,
    /// What a file shows itself to hold. A device that shows anything is never opened.
    pub signature: Option<String>,
    block_device: Option<BlockDevice>,
    /// All I/O to a file goes through this, once it is attached.
    loop_device: Option<LoopDevice>,
}

fn size_of(mut file: &File) -> io::Result<u64> {
    Ok(file.seek(SeekFrom::End(0))? / BLOCK_BYTES * BLOCK_BYTES)
}

impl TargetKind {
    /// `sim` or `null`, in any case of letters. A file of such a name is written `./sim`.
    pub fn modelled(path: &Path) -> Option<Self> {
        [("sim", Self::Sim), ("null", Self::Null)]
            .into_iter()
            .find_map(|(word, kind)| path.as_os_str().eq_ignore_ascii_case(word).then_some(kind))
    }
}

impl Target {
    pub fn scratch(folder: &Path) -> Result<Self> {
        let claim = Claim::scratch(folder)
            .map_err(|error| error.at(format!("the folder {} (--target)", folder.display())))?;
        Self::over(TargetKind::Scratch, Path::new("the scratch target"), claim, true)
    }

    /// A missing file is created. Anything else must be ours or be given up by `has_consent`.
    pub fn open(path: &Path, has_consent: bool) -> Result<Self> {
        let open = || match fs::metadata(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                refuse_mistyped_word(path)?;
                Self::over(TargetKind::File, path, Claim::create(path)?, true)
            }
            Ok(found) if found.file_type().is_block_device() && !has_consent => {
                // Consent is asked for only where it could help.
                refuse_unfit(path, &found)?;
                Err(Error::input(
                    "is a block device, and a run destroys its data; if it is spare, add --overwrite-target",
                ))
            }
            _ => {
                let target = Self::examine(path, true)?;
                if !target.is_our_file && !has_consent {
                    return Err(Error::input(
                        "exists and ubjbench did not make it; name a new file, or add --overwrite-target to destroy its contents",
                    ));
                }
                Ok(target)
            }
        };
        open().map_err(|error| error.at(path.display()))
    }

    /// A file with no name, which shows what a new target at `path` would be like.
    pub fn like_new(path: &Path) -> Result<Self> {
        refuse_mistyped_word(path)?;
        Self::over(TargetKind::Scratch, path, Claim::scratch(&Claim::folder_for_new(path)?)?, true)
    }

    /// Opens what exists, if nothing about it forbids a run. Consent is the caller's business.
    pub fn examine(path: &Path, writes: bool) -> Result<Self> {
        let found =
            fs::metadata(path).map_err(|cause| Error::input(format!("{cause}; check the path")))?;
        let kind = match found.file_type() {
            kind if kind.is_file() => TargetKind::File,
            kind if kind.is_block_device() => TargetKind::BlockDevice,
            _ => {
                return Err(Error::input(
                    "is neither a file nor a block device; name one of those, `sim` or `null`",
                ));
            }
        };
        let mut target = Self::over(kind, path, Claim::existing(path, &found, writes)?, false)?;
        let probe_bytes = PROBE_BYTES.min(target.size_bytes);
        let start = target.read(0, probe_bytes)?;
        let end = target.read(target.size_bytes - probe_bytes, probe_bytes)?;
        if start.starts_with(POOL_MAGIC) {
            return Err(Error::input(
                "is a ubjbench pool; give it as --pmem, and name another target",
            ));
        }
        let signature = find_signature(&start, &end).map(String::from);
        if kind == TargetKind::BlockDevice {
            refuse_device_with_contents(path, &found, signature.as_deref())?;
        }
        // A file of ours that someone has since formatted is theirs.
        target.label = end
            .last_chunk::<BLOCK_LEN>()
            .and_then(|it| Label::read(target.size_bytes - BLOCK_BYTES, it));
        target.is_our_file = kind == TargetKind::File
            && signature.is_none()
            && target.label.is_some_and(|it| it.is_our_file);
        target.signature = signature;
        Ok(target)
    }

    fn over(kind: TargetKind, path: &Path, claim: Claim, is_our_file: bool) -> Result<Self> {
        let file = &claim.file;
        let cannot = |cause: io::Error| {
            Error::input(format!("cannot examine it: {cause}; choose another target"))
        };
        if huge_page_len(file).is_some() {
            return Err(Error::input(
                "is on hugetlbfs, which takes no writes; it can hold a --pmem, but choose another target",
            ));
        }
        let is_direct = rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok();
        let found = file.metadata().map_err(cannot)?;
        let sector_bytes = if is_direct { alignment_bytes(file, &found) } else { SECTOR_BYTES };
        if sector_bytes > BLOCK_BYTES {
            return Err(Error::input(format!(
                "needs I/O aligned to {sector_bytes} bytes, and blocks here are 4096; choose another target"
            )));
        }
        Ok(Self {
            kind,
            path: path.into(),
            size_bytes: size_of(file).map_err(cannot)?,
            sector_bytes,
            is_direct,
            is_our_file,
            label: None,
            signature: None,
            loop_device: None,
            block_device: BlockDevice::find(if kind == TargetKind::BlockDevice {
                found.rdev()
            } else {
                found.dev()
            }),
            claim,
        })
    }

    fn fault(&self, action: &str, cause: &io::Error) -> Error {
        Error::failed(format!(
            "{}: cannot {action}: {cause}; {}",
            self.path.display(),
            remedy_for(cause)
        ))
    }

    fn read(&self, offset_bytes: u64, len_bytes: u64) -> Result<Vec<u8>> {
        let read = |mut aligned: Mapping| {
            let bytes = aligned.bytes_mut(0, len_bytes as usize);
            self.claim.file.read_exact_at(bytes, offset_bytes).map(|()| bytes.to_vec())
        };
        let bytes = Mapping::anonymous(len_bytes as usize).and_then(read);
        bytes.map_err(|cause| {
            Error::input(format!("cannot read it: {cause}; {}", remedy_for(&cause)))
        })
    }

    /// Files of ours, and empty ones, are made as large as a run needs.
    pub fn can_grow(&self) -> bool {
        self.is_our_file
            || self.kind == TargetKind::File
                && self.claim.file.metadata().is_ok_and(|it| it.len() == 0)
    }

    /// `touched_bytes` of the first `size_bytes` will be written.
    pub fn grow(&mut self, size_bytes: u64, touched_bytes: u64) -> Result<()> {
        let file = &self.claim.file;
        let full = |why: String| {
            Error::input(format!(
                "{}: needs {} {why}; free some room, or name another --target",
                self.path.display(),
                format_size(touched_bytes)
            ))
        };
        let held_bytes = file.metadata().map_or(0, |found| found.blocks() * SECTOR_BYTES);
        if let Ok(room) = rustix::fs::fstatvfs(file)
            && room.f_blocks > 0
            && held_bytes + room.f_bavail * room.f_frsize < touched_bytes
        {
            return Err(full(format!(
                "and its file system has {} free",
                format_size(room.f_bavail * room.f_frsize)
            )));
        }
        if size_bytes > self.size_bytes {
            // Allocating in one call keeps the file in few extents. A sparse one would be too large.
            let is_sparse = touched_bytes * 2 <= size_bytes;
            let allocated = (!is_sparse).then(|| {
                rustix::io::retry_on_intr(|| {
                    rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, size_bytes)
                })
            });
            if let Some(Err(cause @ (rustix::io::Errno::NOSPC | rustix::io::Errno::DQUOT))) =
                allocated
            {
                return Err(full(format!("and cannot have it: {cause}")));
            }
            self.size_bytes = size_bytes;
            // Writing the label is what extends the file, so a killed run leaves it known as ours.
            self.write_label(0).map_err(|error| {
                Error::input(format!(
                    "{error}{}",
                    if is_sparse { ", or use --map compact" } else { "" }
                ))
            })?;
        }
        Ok(())
    }

    pub fn labelled_run(&self) -> Option<u64> {
        self.label.map(|label| label.run_id)
    }

    pub fn write_label(&mut self, run_id: u64) -> Result<()> {
        let (label, offset_bytes) =
            (Label { run_id, is_our_file: self.is_our_file }, self.size_bytes - BLOCK_BYTES);
        let write = |mut aligned: Mapping| {
            label.write(offset_bytes, aligned.bytes_mut(0, BLOCK_LEN));
            self.claim.file.write_all_at(aligned.bytes(0, BLOCK_LEN), offset_bytes)?;
            self.claim.file.sync_data()
        };
        Mapping::anonymous(BLOCK_LEN)
            .and_then(write)
            .map_err(|cause| self.fault("write its label", &cause))?;
        self.label = Some(label);
        Ok(())
    }

    pub fn keep(&mut self) {
        self.claim.keep();
    }

    /// With `needs_zeros`, a discarded range must read back as zeros.
    pub fn device(
        &self,
        engine: EngineKind,
        memory: &Memory,
        timeout: Duration,
        needs_zeros: bool,
    ) -> Result<Box<dyn Device>> {
        let (kind, opened) = self
            .loop_device
            .as_ref()
            .map_or((self.kind, &self.claim.file), |it| (TargetKind::BlockDevice, &it.file));
        let discards: &[Action] = match (kind, needs_zeros) {
            (_, true) => &[Action::PunchHole, Action::ZeroRange],
            (TargetKind::BlockDevice, false) => &[Action::Trim],
            (_, false) => &[Action::PunchHole],
        };
        let size_bytes = self.size_bytes;
        let start = || -> io::Result<_> {
            let file = self.claim.file.try_clone()?;
            let has_shrunk = Box::new(move || size_of(&file).is_ok_and(|now| now < size_bytes));
            let limits = Limits { size_bytes, sector_bytes: self.sector_bytes, timeout, discards };
            let engine = engine.open(opened, memory.anchors(), timeout)?;
            Ok(FileDevice::new(self.path.display().to_string(), engine, limits, has_shrunk))
        };
        let device = start().map_err(|cause| {
            let limit = if lacks_locked_memory(&cause) { "raise `ulimit -l`, or " } else { "" };
            let other = if engine == EngineKind::Sync {
                "check this process's limits"
            } else {
                "try --engine sync"
            };
            Error::failed(format!("cannot start the engine: {cause}; {limit}{other}"))
        })?;
        Ok(Box::new(device))
    }

    /// The kernel would accept polled calls on most devices, and quietly use interrupts for them.
    pub fn check_polling(&self) -> Result<()> {
        let polls = self.own_device().and_then(|device| device.disk_attribute("queue/io_poll"));
        if polls.as_deref() == Some("1") {
            return Ok(());
        }
        Err(Error::input(format!(
            "{}: is not a block device with poll queues, which --engine uring-poll needs; for an NVMe drive, load the nvme module with poll_queues=1 or more, or else use --engine uring",
            self.path.display()
        )))
    }

    /// The block device that gets the run's I/O and nothing else.
    pub fn own_device(&self) -> Option<BlockDevice> {
        match &self.loop_device {
            Some(attached) => BlockDevice::find(attached.number()?),
            None => self.block_device.clone().filter(|_| self.kind == TargetKind::BlockDevice),
        }
    }

    pub fn kernel_counters(&self) -> Option<KernelCounters> {
        self.own_device()?.counters()
    }

    /// Puts a loop device over the first `size_bytes` of a file, so that a file system can be made on it.
    pub fn make_mountable(&mut self, size_bytes: u64) -> Result<()> {
        if self.kind != TargetKind::BlockDevice {
            let attached = LoopDevice::attach(&self.claim.file, self.sector_bytes, size_bytes).map_err(|cause| {
            Error::input(format!("{}: cannot attach a loop device: {cause}; name a spare block device as --target, or use the scheme `linux`", self.path.display()))
        })?;
            self.loop_device = Some(attached);
        }
        Ok(())
    }

    fn hold(&self, file: &File) -> Result<OwnedFd> {
        file.try_clone()
            .map(OwnedFd::from)
            .map_err(|cause| self.fault("hand it to the kernel", &cause))
    }

    /// Lets `work` format and mount the target, which our exclusive open would forbid.
    pub fn lend<T>(&mut self, work: impl FnOnce(&Path, OwnedFd) -> Result<T>) -> Result<T> {
        if let Some(attached) = &self.loop_device {
            return work(&attached.path, self.hold(&attached.file)?);
        }
        let is_ours = |path: &PathBuf| {
            fs::metadata(path).ok().map(|it| it.rdev())
                == self.claim.file.metadata().ok().map(|it| it.rdev())
        };
        let path = self.path.canonicalize().ok().filter(is_ours);
        let path = path.ok_or_else(|| {
            Error::failed(format!(
                "{}: was replaced during the run; try again",
                self.path.display()
            ))
        })?;
        lending::reopen(&mut self.claim.file, false)
            .map_err(|cause| self.fault("hand it to the kernel", &cause))?;
        let outcome = self.hold(&self.claim.file).and_then(|held| work(&path, held));
        lending::reopen(&mut self.claim.file, true)
            .map_err(|cause| self.fault("take it back from the kernel", &cause))?;
        outcome
    }

    /// An attribute in sysfs of the disk that it is, or that it lies on.
    pub fn disk_attribute(&self, name: &str) -> Option<String> {
        self.block_device.as_ref()?.disk_attribute(name)
    }

    /// Whether both are known to lie on one disk.
    pub fn shares_disk_with(&self, other: &Self) -> bool {
        let disk_number = |target: &Self| target.disk_attribute("dev");
        disk_number(self).is_some() && disk_number(self) == disk_number(other)
    }

    /// Says so if the drive does not get the run's I/O as it was sent.
    pub fn warning(&self) -> Option<Warning> {
        let name = self.path.display();
        Some(match find_obstacle(&self.claim.file, self.is_direct)? {
            Obstacle::Memory(why) => Warning::new(
                "page-cache",
                format!("latencies and device bytes are not a drive's: {name} {why}"),
            ),
            Obstacle::FileSystem(why) => Warning::new(
                "file-system",
                format!(
                    "the drive does not get the I/O that is reported, so times, wear and joules are doubtful: {name} {why}"
                ),
            ),
        })
    }
}

/// Making a file of such a name would measure the real disk, when a model was meant.
fn refuse_mistyped_word(path: &Path) -> Result<()> {
    let typed = path.to_string_lossy();
    let meant = match typed.trim().trim_end_matches('/').to_lowercase().as_str() {
        "sim" | "simulate" | "simulated" | "simulation" | "simulator" => "sim",
        "null" | "nul" | "none" => "null",
        _ => return Ok(()),
    };
    Err(Error::input(format!(
        "did you mean `--target {meant}`? For a new file of this name, write ./{typed}"
    )))
}

fn alignment_bytes(file: &File, found: &Metadata) -> u64 {
    let told = if let DirectIo::AlignedTo(bytes) = direct_io(file) { Some(bytes) } else { None };
    let of_disk = || {
        let number = if found.file_type().is_block_device() { found.rdev() } else { found.dev() };
        BlockDevice::find(number)?.disk_attribute("queue/logical_block_size")?.parse().ok()
    };
    let unknown = if is_in_memory(file) { SECTOR_BYTES } else { BLOCK_BYTES };
    told.or_else(of_disk).unwrap_or(unknown).max(SECTOR_BYTES)
}
