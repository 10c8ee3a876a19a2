//! The files that were there before a trace began, and the room that the trace needs.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use foldhash::HashMap;
use rustix::fs::{Advice, AtFlags, FallocateFlags, Mode, OFlags};
use rustix::io::ReadWriteFlags;

use super::advice;
use super::data::Buffer;
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::range_map::RangeSet;
use crate::base::units::{BLOCK_BYTES, MIB};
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
    fn fill(&self, file: &File, buffer: &mut Buffer) -> io::Result<()> {
        for (bytes, ()) in self.unwritten.runs() {
            let len_bytes = bytes.end - bytes.start;
            rustix::fs::fallocate(file, FallocateFlags::empty(), bytes.start, len_bytes)?;
        }
        for (bytes, ()) in self.written.runs() {
            buffer.write(file.as_fd(), bytes, ReadWriteFlags::empty())?;
        }
        file.set_len(self.size_bytes)
    }
}

/// What files take beyond one inode and their size.
#[derive(Default)]
struct Unseen {
    /// Where the blocks end that a file was given with `KEEP_SIZE`.
    kept_end_bytes: HashMap<FileId, u64>,
    further_names: HashMap<FileId, u64>,
}

impl Unseen {
    /// `tree` has applied `op`. `known_bytes` is the size of its file before that.
    fn learn_from(&mut self, op: &FileOp, known_bytes: u64, tree: &Tree) {
        let kept_end_bytes = self.kept_end_bytes.get(&op.file).copied();
        match (op.call, kept_end_bytes) {
            (Call::Allocate | Call::ZeroRange, _) if op.flags.has(Flags::KEEP_SIZE) => {
                self.kept_end_bytes
                    .insert(op.file, op.end_bytes().max(kept_end_bytes.unwrap_or(0)));
            }
            (Call::InsertRange, Some(end_bytes)) => {
                self.kept_end_bytes.insert(op.file, end_bytes.saturating_add(op.len_bytes));
            }
            (Call::Truncate, Some(_)) if op.len_bytes <= known_bytes => {
                self.kept_end_bytes.remove(&op.file);
            }
            (Call::Link | Call::HadName, _) => *self.further_names.entry(op.file).or_default() += 1,
            (Call::Delete, _) => {
                self.further_names.entry(op.file).and_modify(|it| *it = it.saturating_sub(1));
            }
            _ => {}
        }
        for file in [op.file, op.other].into_iter().filter(|it| !tree.exists(*it)) {
            self.kept_end_bytes.remove(&file);
            self.further_names.remove(&file);
        }
    }

    fn further_names(&self, file: FileId) -> u64 {
        self.further_names.get(&file).copied().unwrap_or(0)
    }

    fn most_bytes(&self, file: FileId, tree: &Tree) -> u64 {
        let kept_end_bytes = self.kept_end_bytes.get(&file).copied().unwrap_or(0);
        tree.size_bytes(file).max(kept_end_bytes).div_ceil(BLOCK_BYTES).saturating_mul(BLOCK_BYTES)
    }
}

#[derive(Default)]
pub struct StartState {
    files: BTreeMap<FileId, Earlier>,
    /// At least the most that is ever stored at one time.
    pub peak_bytes: u64,
    /// A further name counts as a file, as it does on tmpfs.
    pub peak_files: u64,
    /// By thread.
    pub max_transfer_bytes: Vec<u64>,
}

impl StartState {
    pub fn of(trace: &Trace) -> Result<Self> {
        let mut ops = trace.file_ops()?.expect("the plan refuses a block trace");
        let (mut state, mut tree, mut first_tree) =
            (Self::default(), Tree::default(), Tree::default());
        state.max_transfer_bytes = vec![0; trace.summary().threads() as usize];
        let mut unseen = Unseen::default();
        let (mut live_bytes, mut live_files, mut filled_bytes, mut peak_bytes) =
            (0u64, 0u64, 0u64, 0);
        while let Some(op) = ops.next_op()? {
            interrupt::check()?;
            let held = |tree: &Tree, unseen: &Unseen, state: &Self| {
                [op.file, op.other].map(|file| {
                    // Earlier files are added once, at the end.
                    let is_new = tree.exists(file) && !state.files.contains_key(&file);
                    (u64::from(is_new) + unseen.further_names(file), unseen.most_bytes(file, tree))
                })
            };
            let (before, known_bytes) = (held(&tree, &unseen, &state), tree.size_bytes(op.file));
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
            unseen.learn_from(&op, known_bytes, &tree);
            for (before, after) in before.into_iter().zip(held(&tree, &unseen, &state)) {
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
        if let Some(most_bytes) = self.max_transfer_bytes.get_mut(op.thread as usize) {
            *most_bytes = op.moved_bytes().max(*most_bytes);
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
    pub fn lay_out(&self, top: BorrowedFd, evicts: bool, seed: u64) -> Result<()> {
        let (mut files, mut buffer) = (Vec::from_iter(self.files.values()), Buffer::new(MIB, seed));
        files.sort_by_key(|file| (!file.is_folder, file.path.matches('/').count()));
        let open = |file: &Earlier| {
            rustix::fs::openat(
                top,
                &file.path,
                OFlags::WRONLY | OFlags::CREATE | OFlags::CLOEXEC,
                Mode::RUSR | Mode::WUSR,
            )
        };
        let mut lay_out = || -> io::Result<()> {
            for file in files.iter().take_while(|_| !interrupt::requested()) {
                match file.is_folder {
                    true => rustix::fs::mkdirat(top, &file.path, Mode::RWXU)?,
                    false => file.fill(&File::from(open(file)?), &mut buffer)?,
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
            advice::failure("cannot make the files that the trace starts with", cause)
        })
    }
}
