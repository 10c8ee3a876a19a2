//! Which data is dirty, and when Linux writes it back unasked (fs/fs-writeback.c).
//!
//! Linux keeps one age for each file: the time at which it first became dirty. When that is too
//! old, or too much is dirty in all, the whole file goes home. Metadata counts as one more file.

use std::collections::BTreeSet;
use std::ops::Range;

use foldhash::HashSet;

use super::{FileSystem, Ino, Journaling, WHOLE_FILE, blocks_named_by, write_back_due_ns};
use crate::base::range_map::RangeSet;
use crate::base::units::BLOCK_BYTES;
use crate::trace::Command;
use crate::trace::file_ops::FileOp;
use crate::trace::source::Parsed;

/// The sets hold blocks of the file.
#[derive(Default)]
pub struct DirtyFile {
    blocks: RangeSet,
    since_ns: Option<u64>,
    /// Blocks that have an address, which the metadata will show only at write-back.
    pub delayed: RangeSet,
    /// Blocks that were unwritten, and whose extents will change at write-back.
    pub converted: RangeSet,
    /// It was truncated to nothing, so ext4 writes it back when it is closed (`auto_da_alloc`).
    pub goes_at_close: bool,
}

impl DirtyFile {
    pub fn is_pending(&self, block: u64) -> bool {
        self.delayed.get(block).or(self.converted.get(block)).is_some()
    }
}

#[derive(Default)]
pub struct Dirty {
    /// Oldest first.
    files: BTreeSet<(u64, Ino)>,
    data_blocks: u64,
    metadata: HashSet<u64>,
    metadata_since_ns: Option<u64>,
    /// When the write-back timer started. `None` while it sleeps.
    awake_ns: Option<u64>,
}

impl FileSystem {
    fn writes_back(&self) -> bool {
        self.journaling().is_some_and(|it| it != Journaling::Persistent)
    }

    pub(super) fn dirty_data(&mut self, file: Ino, blocks: Range<u64>) {
        if !self.writes_back() {
            return;
        }
        let inode = &mut self.inodes[file.0 as usize];
        self.dirty.data_blocks +=
            blocks.end - blocks.start - inode.dirty.blocks.remove(blocks.clone());
        inode.dirty.blocks.set(blocks.clone(), ());
        inode.unsynced.blocks.set(blocks, ());
        if inode.dirty.since_ns.is_none() {
            inode.dirty.since_ns = Some(self.time_ns);
            self.dirty.files.insert((self.time_ns, file));
            self.dirty.awake_ns.get_or_insert(self.time_ns);
        }
    }

    pub(super) fn dirty_metadata(&mut self, block: u64) {
        if self.writes_back() {
            self.dirty.metadata.insert(block);
            self.dirty.metadata_since_ns.get_or_insert(self.time_ns);
            self.dirty.awake_ns.get_or_insert(self.time_ns);
        }
    }

    pub(super) fn forget_dirty_data(&mut self, file: Ino, blocks: Range<u64>) {
        let inode = &mut self.inodes[file.0 as usize];
        for set in
            [&mut inode.dirty.delayed, &mut inode.dirty.converted, &mut inode.unsynced.blocks]
        {
            set.remove(blocks.clone());
        }
        self.take_dirty_data(file, blocks);
    }

    /// Those blocks then count as clean.
    pub(super) fn take_dirty_data(&mut self, file: Ino, blocks: Range<u64>) -> RangeSet {
        let dirty = &mut self.inodes[file.0 as usize].dirty;
        let taken = dirty.blocks.take(blocks);
        self.dirty.data_blocks -= taken.count();
        if let Some(since_ns) = dirty.since_ns.take_if(|_| dirty.blocks.is_empty()) {
            self.dirty.files.remove(&(since_ns, file));
        }
        taken
    }

    pub(super) fn send_home(&mut self, file: Ino, blocks: &RangeSet, waits: bool) {
        let command = if waits { Command::WriteBack } else { Command::StartWriteBack };
        let request = self.request(command, Some(file));
        for (blocks, ()) in blocks.runs() {
            for run in self.inode(file).extents.runs(blocks) {
                self.push_blocks(request, run);
            }
        }
    }

    /// Starts the file's data on its way home. Nothing waits for it.
    pub(super) fn write_back(&mut self, file: Ino) -> Parsed {
        self.write_back_range(file, WHOLE_FILE)
    }

    pub(super) fn write_back_range(&mut self, file: Ino, blocks: Range<u64>) -> Parsed {
        let dirty = self.take_dirty_data(file, blocks.clone());
        self.send_home(file, &dirty, false);
        self.publish_blocks(file, blocks)
    }

    /// `POSIX_FADV_DONTNEED`. Only whole blocks go, and only those that are clean already.
    pub(super) fn evict(&mut self, file: Ino, op: &FileOp) -> Parsed {
        if self.mount.is_some() {
            let (bytes, size_bytes) = (op.range_or_rest_bytes(), self.inode(file).size_bytes);
            let end = if bytes.end >= size_bytes { u64::MAX } else { bytes.end / BLOCK_BYTES };
            let request = self.request(Command::Evict, None);
            for run in self.inode(file).extents.runs(bytes.start.div_ceil(BLOCK_BYTES)..end) {
                self.push_blocks(request, run);
            }
        }
        self.write_back_range(file, blocks_named_by(op))
    }

    /// What ext4 does when a file replaces another, so that a crash does not leave it empty.
    pub(super) fn write_back_if_delayed(&mut self, file: Ino) -> Parsed {
        if self.inode(file).dirty.delayed.is_empty() { Ok(()) } else { self.write_back(file) }
    }

    pub(super) fn write_back_all_files(&mut self) -> Parsed {
        while let Some(&(_, file)) = self.dirty.files.first() {
            self.write_back(file)?;
        }
        Ok(())
    }

    pub(super) fn write_back_metadata(&mut self) {
        let mut blocks = RangeSet::default();
        self.dirty.metadata.drain().for_each(|block| blocks.set(block..block + 1, ()));
        self.dirty.metadata_since_ns = None;
        let request = self.request(Command::StartWriteBack, None);
        blocks.runs().for_each(|(run, ())| self.push_blocks(request, run));
    }

    /// The oldest files go until the rest are within the limit.
    pub(super) fn write_back_excess(&mut self) -> Parsed {
        while self.mount.is_some_and(|mount| self.dirty.data_blocks > mount.dirty_limit_blocks)
            && let Some(&(_, file)) = self.dirty.files.first()
        {
            self.write_back(file)?;
        }
        Ok(())
    }

    /// Makes the timed write-backs that are due up to `until_ns`, each at its own time.
    pub(super) fn write_back_expired(&mut self, until_ns: u64) -> Parsed {
        let Some(expire_ns) = self.mount.and_then(|mount| mount.dirty_expire_ns) else {
            return Ok(());
        };
        loop {
            let file = self.dirty.files.first().map(|(since_ns, file)| (*since_ns, Some(*file)));
            let metadata = self.dirty.metadata_since_ns.map(|since_ns| (since_ns, None));
            let Some((since_ns, file)) = file.into_iter().chain(metadata).min() else {
                self.dirty.awake_ns = None;
                return Ok(());
            };
            let due_ns =
                write_back_due_ns(self.dirty.awake_ns.unwrap_or(since_ns), since_ns, expire_ns);
            if due_ns > until_ns {
                return Ok(());
            }
            self.release_held_blocks(due_ns);
            self.time_ns = due_ns;
            match file {
                Some(file) => self.write_back(file)?,
                None => self.write_back_metadata(),
            }
        }
    }
}
