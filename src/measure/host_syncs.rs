//! Times what ext4 adds to a sync, beside the device's own time.
//!
//! Each kind of sync takes turns with direct I/O that asks the same of the device. The difference
//! is the file system's share: its work, and the hand-overs between its threads.

use std::fs::{self, File, Permissions};
use std::io::{self, IoSlice};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::io::ReadWriteFlags;

use crate::base::units::{BLOCK_BYTES, BLOCK_LEN};
use crate::device::BlockDevice;
use crate::spec::call_costs::{CallCosts, Cost};

const LEAST_ROUNDS: usize = 5;
/// A sync is timed in a row of its own kind, as a program makes them. The first of a row pays for
/// the change of kind.
const ROW: usize = 4;
const LONG_BLOCKS: usize = 64;
/// What a commit logs beside its last block: a descriptor and the inode.
const LOGGED_FOR_INODE: usize = 2;
/// A new block adds the bitmap and its group's descriptor.
const LOGGED_FOR_NEW_BLOCK: usize = 4;

/// Whether jbd2 keeps a journal for the file system of `folder`.
pub fn has_journal(folder: &Path) -> bool {
    let Some(device) = folder.metadata().ok().and_then(|found| BlockDevice::find(found.dev()))
    else {
        return false;
    };
    let mut journals = fs::read_dir("/proc/fs/jbd2").into_iter().flatten().flatten();
    journals.any(|it| it.file_name().to_string_lossy().starts_with(&format!("{}-", device.name())))
}

struct Trial {
    memory: Vec<u8>,
    buffered: File,
    direct: File,
    growing: File,
    grown_bytes: u64,
}

impl Trial {
    fn new(folder: &Path) -> io::Result<Self> {
        let memory = vec![1; (LONG_BLOCKS + 1) * BLOCK_LEN];
        let [buffered, direct, growing] =
            ["buffered", "direct", "growing"].map(|it| folder.join(it));
        for path in [&buffered, &direct] {
            // One long write would leave a large folio, which every sync would then have to walk.
            let file = File::create_new(path)?;
            for block in 0..LONG_BLOCKS as u64 {
                file.write_all_at(&memory[..BLOCK_LEN], block * BLOCK_BYTES)?;
            }
            file.sync_all()?;
        }
        Ok(Self {
            memory,
            buffered: File::options().write(true).open(buffered)?,
            direct: File::options().write(true).custom_flags(libc::O_DIRECT).open(direct)?,
            growing: File::create_new(growing)?,
            grown_bytes: 0,
        })
    }

    fn blocks(&self, count: usize) -> &[u8] {
        &self.memory[self.memory.as_ptr().align_offset(BLOCK_LEN)..][..count * BLOCK_LEN]
    }

    /// The time of the sync alone.
    fn overwrite(&self, blocks: usize) -> io::Result<Duration> {
        self.buffered.write_all_at(self.blocks(blocks), 0)?;
        timed(|| self.buffered.sync_data())
    }

    fn change_inode(&self) -> io::Result<Duration> {
        self.buffered.set_permissions(Permissions::from_mode(0o600))?;
        timed(|| self.buffered.sync_all())
    }

    fn append(&mut self) -> io::Result<Duration> {
        self.growing.write_all_at(self.blocks(1), self.grown_bytes)?;
        self.grown_bytes += BLOCK_BYTES;
        timed(|| self.growing.sync_data())
    }

    /// Writes of these lengths and a flush. With `commits`, a durable write of one block follows.
    fn directly(&self, lengths: &[usize], commits: bool) -> io::Result<Duration> {
        timed(|| {
            for blocks in lengths {
                self.direct.write_all_at(self.blocks(*blocks), 0)?;
            }
            self.direct.sync_data()?;
            if commits {
                let block = [IoSlice::new(self.blocks(1))];
                rustix::io::pwritev2(&self.direct, &block, 0, ReadWriteFlags::DSYNC)?;
            }
            Ok(())
        })
    }
}

fn timed(work: impl FnOnce() -> io::Result<()>) -> io::Result<Duration> {
    let started = Instant::now();
    work().map(|()| started.elapsed())
}

fn row_ns(mut once: impl FnMut() -> io::Result<Duration>) -> io::Result<f64> {
    once()?;
    let sum: Duration = (0..ROW).map(|_| once()).sum::<io::Result<_>>()?;
    Ok(sum.as_nanos() as f64 / ROW as f64)
}

/// Works in `folder` for about `budget`, and sets the costs of syncs to the medians.
pub fn measure(folder: &Path, budget: Duration, costs: &mut CallCosts) -> io::Result<()> {
    let (mut trial, started) = (Trial::new(folder)?, Instant::now());
    let mut rounds = Vec::new();
    while rounds.len() < LEAST_ROUNDS || started.elapsed() < budget {
        rounds.push([
            row_ns(|| trial.overwrite(1))? - row_ns(|| trial.directly(&[1], false))?,
            row_ns(|| trial.overwrite(LONG_BLOCKS))?
                - row_ns(|| trial.directly(&[LONG_BLOCKS], false))?,
            row_ns(|| trial.change_inode())?
                - row_ns(|| trial.directly(&[LOGGED_FOR_INODE], true))?,
            row_ns(|| trial.append())?
                - row_ns(|| trial.directly(&[1, LOGGED_FOR_NEW_BLOCK], true))?,
        ]);
    }
    let [short, long, commit, append] = std::array::from_fn(|kind| {
        rounds.sort_by(|a, b| a[kind].total_cmp(&b[kind]));
        rounds[rounds.len() / 2][kind].max(0.0)
    });
    let block = (long - short).max(0.0) / (LONG_BLOCKS - 1) as f64;
    for (cost, ns) in [
        (Cost::WriteBack, short - block),
        (Cost::WriteBackBlock, block),
        (Cost::Commit, commit),
        (Cost::Allocation, append - short - commit),
    ] {
        costs.times_ns[cost as usize] = ns as u64;
    }
    Ok(())
}
