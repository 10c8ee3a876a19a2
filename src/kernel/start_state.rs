//! The files that were there before a trace began, and the room that the trace needs.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{Advice, AtFlags, FallocateFlags, Mode, OFlags};

use super::calls::Noise;
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::range_map::RangeSet;
use crate::base::units::BLOCK_BYTES;
use crate::trace::file_ops::{Call, Entry, FileId, FileOp, Flags, Tree};
use crate::trace::{Trace, changed_in_use};

#[derive(Default)]
struct Earlier {
    path: String,
    /// Its other names, each with its path.
    links: Vec<(Entry, String)>,
    is_folder: bool,
    size_bytes: u64,
    /// Every other part of it is a hole.
    written: RangeSet,
    unwritten: RangeSet,
}

impl Earlier {
    fn fill(&self, file: &File, noise: &Noise) -> io::Result<()> {
        for (bytes, ()) in self.unwritten.runs() {
            let len_bytes = bytes.end - bytes.start;
            rustix::fs::fallocate(file, FallocateFlags::empty(), bytes.start, len_bytes)?;
        }
        for (bytes, ()) in self.written.runs() {
            noise.fill(file, bytes)?;
        }
        file.set_len(self.size_bytes)
    }
}

#[derive(Default)]
pub struct StartState {
    files: BTreeMap<FileId, Earlier>,
    /// At least the most that is ever stored at one time.
    pub peak_bytes: u64,
    pub peak_files: u64,
    pub max_read_bytes: u64,
}

impl StartState {
    pub fn of(trace: &Trace) -> Result<Self> {
        let mut ops = trace.file_ops()?.expect("the plan refuses a block trace");
        let (mut state, mut tree, mut first_tree) =
            (Self::default(), Tree::default(), Tree::default());
        let (mut live_bytes, mut live_files, mut filled_bytes, mut peak_bytes) =
            (0u64, 0u64, 0u64, 0);
        while let Some(op) = ops.next_op()? {
            interrupt::check()?;
            let held = |tree: &Tree| {
                [op.file, op.other].map(|file| {
                    (
                        u64::from(tree.exists(file)),
                        tree.size_bytes(file).div_ceil(BLOCK_BYTES).saturating_mul(BLOCK_BYTES),
                    )
                })
            };
            let (before, known_bytes) = (held(&tree), tree.size_bytes(op.file));
            tree.apply(&op).map_err(|_| changed_in_use())?;
            if op.call == Call::Existed && first_tree.apply(&op).is_ok() {
                let (path, is_folder) = (first_tree.path_of(op.entry), op.flags.has(Flags::FOLDER));
                state.files.insert(op.file, Earlier { path, is_folder, ..Earlier::default() });
            }
            if op.call == Call::HadName
                && let Some(file) = state.files.get_mut(&op.file)
                && first_tree.apply(&op).is_ok()
            {
                file.links.push((op.entry, first_tree.path_of(op.entry)));
            }
            state.learn_from(&op, known_bytes);
            for (before, after) in before.into_iter().zip(held(&tree)) {
                live_files = (live_files + after.0).saturating_sub(before.0);
                live_bytes = live_bytes.saturating_add(after.1).saturating_sub(before.1);
            }
            if matches!(op.call, Call::Write | Call::Allocate | Call::ZeroRange) {
                filled_bytes =
                    filled_bytes.saturating_add(op.len_bytes).saturating_add(2 * BLOCK_BYTES);
            }
            (peak_bytes, state.peak_files) =
                (live_bytes.max(peak_bytes), live_files.max(state.peak_files));
        }
        // A sparse file takes only what is written to it. An earlier file is there from the start.
        let stored = state.files.values().map(|it| it.written.count() + it.unwritten.count());
        let earlier_bytes = stored.fold(0, u64::saturating_add);
        state.peak_files += state.files.len() as u64;
        state.peak_bytes = peak_bytes
            .min(filled_bytes)
            .saturating_add(earlier_bytes)
            .saturating_add(state.peak_files * BLOCK_BYTES);
        Ok(state)
    }

    fn learn_from(&mut self, op: &FileOp, known_bytes: u64) {
        for entry in [op.entry, op.to] {
            self.files.entry(entry.folder).and_modify(|folder| folder.is_folder = true);
        }
        if op.call == Call::Read {
            self.max_read_bytes = self.max_read_bytes.max(op.len_bytes);
        }
        let Some(file) = self.files.get_mut(&op.file) else { return };
        file.is_folder |= op.call == Call::ListFolder || op.flags.has(Flags::FOLDER);
        let learned = file.size_bytes..op.end_bytes();
        if op.end_bytes() <= known_bytes || learned.is_empty() {
            return;
        }
        match op.call {
            Call::HadSize | Call::Read => file.written.set(learned, ()),
            Call::HadUnwritten => file.unwritten.set(learned, ()),
            Call::HadHole => {}
            _ => return,
        }
        file.size_bytes = op.end_bytes();
    }

    /// Whether `lay_out` makes the name that `op` declares. It cannot if the folder is a new one.
    pub fn has_laid_out(&self, op: &FileOp) -> bool {
        let Some(file) = self.files.get(&op.file) else { return false };
        match op.call {
            Call::Existed => true,
            Call::HadName => file.links.iter().any(|(entry, _)| *entry == op.entry),
            _ => false,
        }
    }

    /// With `evicts`, each file leaves the page cache once it is written.
    pub fn lay_out(&self, top: BorrowedFd, evicts: bool) -> Result<()> {
        let (mut files, noise) = (Vec::from_iter(self.files.values()), Noise::new());
        files.sort_by_key(|file| (!file.is_folder, file.path.matches('/').count()));
        let open = |file: &Earlier| {
            rustix::fs::openat(
                top,
                &file.path,
                OFlags::WRONLY | OFlags::CREATE | OFlags::CLOEXEC,
                Mode::RUSR | Mode::WUSR,
            )
        };
        let lay_out = || -> io::Result<()> {
            for file in files.iter().take_while(|_| !interrupt::requested()) {
                match file.is_folder {
                    true => rustix::fs::mkdirat(top, &file.path, Mode::RWXU)?,
                    false => file.fill(&File::from(open(file)?), &noise)?,
                }
                for (_, path) in &file.links {
                    rustix::fs::linkat(top, &file.path, top, path, AtFlags::empty())?;
                }
            }
            if evicts {
                rustix::fs::syncfs(top)?;
                for file in files.iter().filter(|it| !it.is_folder && !interrupt::requested()) {
                    rustix::fs::fadvise(open(file)?, 0, None, Advice::DontNeed)?;
                }
            }
            Ok(())
        };
        lay_out().map_err(|cause| {
            Error::failed(format!(
                "cannot make the files that the trace starts with: {cause}; use a larger --target"
            ))
        })
    }
}
