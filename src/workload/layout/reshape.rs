//! Which parts of a file have blocks: at the start, and after a truncation or an `fallocate`.

use std::ops::Range;

use super::extents::Piece;
use super::files::{blocks_around, byte_range};
use super::{FileSystem, Ino, geometry};
use crate::base::units::BLOCK_BYTES;
use crate::trace::Op;
use crate::trace::file_ops::{Call, FileOp, Flags};
use crate::trace::source::Parsed;

impl FileSystem {
    /// Learns that a file is at least this long; what was not known of it was there beforehand.
    pub(super) fn assume_size(&mut self, file: Ino, size_bytes: u64) -> Parsed {
        let known_bytes = self.inode(file).size_bytes;
        if size_bytes > known_bytes {
            let blocks = blocks_around(&byte_range(known_bytes, size_bytes - known_bytes)?);
            self.beforehand(|model| model.fill_holes(file, blocks))?;
            self.inode(file).size_bytes = size_bytes;
        }
        Ok(())
    }

    pub(super) fn assume_hole(&mut self, file: Ino, size_bytes: u64) -> Parsed {
        byte_range(0, size_bytes)?;
        let inode = self.inode(file);
        inode.size_bytes = inode.size_bytes.max(size_bytes);
        Ok(())
    }

    pub(super) fn assume_unwritten(&mut self, file: Ino, size_bytes: u64) -> Parsed {
        let known_bytes = self.inode(file).size_bytes;
        let part =
            FileOp::over(Call::Allocate, 0, known_bytes, size_bytes.saturating_sub(known_bytes));
        self.beforehand(|model| model.reserve(file, &part, true))
    }

    pub(super) fn truncate(&mut self, file: Ino, size_bytes: u64) -> Parsed {
        byte_range(0, size_bytes)?;
        let inode = self.inode(file);
        let shrinks = size_bytes < std::mem::replace(&mut inode.size_bytes, size_bytes);
        inode.dirty.goes_at_close |= size_bytes == 0;
        if shrinks && self.mount.is_some() {
            // A file is on the list of orphans while it shrinks.
            self.access_metadata(Op::Write, geometry::SUPERBLOCK);
        }
        self.release_blocks(file, size_bytes.div_ceil(BLOCK_BYTES)..u64::MAX);
        self.change_inode(file, true);
        Ok(())
    }

    /// Gives blocks to a range without writing them, as `fallocate` does.
    pub(super) fn reserve(&mut self, file: Ino, op: &FileOp, grows: bool) -> Parsed {
        let bytes = byte_range(op.offset_bytes, op.len_bytes)?;
        for filled in self.fill_holes(file, blocks_around(&bytes))? {
            if self.mount.is_some() {
                self.inode(file).unwritten.set(filled, ());
            }
        }
        let inode = self.inode(file);
        inode.size_bytes = inode.size_bytes.max(if grows { bytes.end } else { 0 });
        self.change_inode(file, true);
        Ok(())
    }

    /// Returns the blocks of the file that were holes.
    fn fill_holes(&mut self, file: Ino, mut blocks: Range<u64>) -> Parsed<Vec<Range<u64>>> {
        let mut filled = Vec::new();
        while !blocks.is_empty() {
            let first = blocks.start;
            let run = match self.inode(file).extents.first_piece(blocks.clone()) {
                Piece::Mapped(run) => run,
                Piece::Hole { blocks: count } => {
                    let run = self.allocate(file, first, count)?;
                    filled.push(first..first + (run.end - run.start));
                    run
                }
            };
            blocks.start += run.end - run.start;
        }
        Ok(filled)
    }

    pub(super) fn punch_hole(&mut self, file: Ino, op: &FileOp) -> Parsed {
        let bytes = byte_range(op.offset_bytes, op.len_bytes)?;
        let first = bytes.start.div_ceil(BLOCK_BYTES);
        self.release_blocks(file, first..first.max(bytes.end / BLOCK_BYTES));
        self.change_inode(file, true);
        Ok(())
    }

    /// The whole blocks of the range lose their data, and become unwritten.
    pub(super) fn zero_range(&mut self, file: Ino, op: &FileOp) -> Parsed {
        self.reserve(file, op, !op.flags.has(Flags::KEEP_SIZE))?;
        let first = op.offset_bytes.div_ceil(BLOCK_BYTES);
        let blocks = first..first.max(op.end_bytes() / BLOCK_BYTES);
        if self.mount.is_none() || blocks.is_empty() {
            return Ok(());
        }
        self.release_blocks(file, blocks.clone());
        self.reserve(file, op, false)
    }

    /// Collapses or inserts a range. ext4 first writes back the data that will move.
    pub(super) fn move_tail(&mut self, file: Ino, op: &FileOp) -> Parsed {
        let range = blocks_around(&byte_range(op.offset_bytes, op.len_bytes)?);
        let size_bytes = op.size_after_bytes(self.inode(file).size_bytes);
        byte_range(0, size_bytes)?;
        let (mut from, mut to) = (range.start, range.end);
        if op.call == Call::CollapseRange {
            self.release_blocks(file, range);
            (from, to) = (to, from);
        }
        self.write_back_range(file, from..u64::MAX)?;
        let inode = self.inode(file);
        inode.size_bytes = size_bytes;
        inode.extents.shift(from, to);
        inode.unwritten.shift(from, to);
        inode.unsynced.blocks.shift(from, to);
        self.change_extents(file, to)?;
        self.change_inode(file, true);
        Ok(())
    }
}
