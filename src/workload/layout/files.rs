//! The content of files: reading and writing.

use std::ops::Range;

use super::extents::Piece;
use super::{FileSystem, Ino, Journaling, WHOLE_FILE, geometry};
use crate::base::units::{BLOCK_BYTES, SECTOR_BYTES};
use crate::trace::file_ops::{FileOp, Flags};
use crate::trace::source::{Malformed, Parsed};
use crate::trace::{CacheRequest, Command, Op};

/// ext4's limit.
const MAX_FILE_BYTES: u64 = 16 << 40;
/// The kernel's coarse clock: a write within the same tick leaves the file's times as they are.
const TICK_NS: u64 = 4_000_000;

pub(super) fn byte_range(offset_bytes: u64, len_bytes: u64) -> Parsed<Range<u64>> {
    match offset_bytes.checked_add(len_bytes) {
        Some(end) if end <= MAX_FILE_BYTES => Ok(offset_bytes..end),
        _ => Err(Malformed("a file grows past ext4's limit of 16 TiB".into())),
    }
}

pub(super) fn blocks_around(bytes: &Range<u64>) -> Range<u64> {
    let first = bytes.start / BLOCK_BYTES;
    first..if bytes.is_empty() { first } else { bytes.end.div_ceil(BLOCK_BYTES) }
}

/// The start of a range of a file's blocks, as far as it is all of a kind.
enum Content {
    Written(Range<u64>),
    Unwritten(Range<u64>),
    Hole { blocks: u64 },
}

impl FileSystem {
    fn first_content(&mut self, file: Ino, blocks: Range<u64>) -> Content {
        let inode = self.inode(file);
        let (end, is_unwritten) = match inode.unwritten.within(blocks.clone()).next() {
            Some((run, ())) if run.start == blocks.start => (run.end, true),
            next => (next.map_or(blocks.end, |(run, ())| run.start), false),
        };
        match inode.extents.first_piece(blocks.start..end) {
            Piece::Mapped(run) if is_unwritten => Content::Unwritten(run),
            Piece::Mapped(run) => Content::Written(run),
            Piece::Hole { blocks } => Content::Hole { blocks },
        }
    }

    /// The request that a read or a write is made of. Before ext4 goes round the cache, it writes
    /// the range's dirty data back.
    fn transfer_request(&mut self, kind: Op, file: Ino, op: &FileOp) -> Parsed<CacheRequest> {
        let can_bypass = self.mount.is_some_and(|mount| mount.bypasses_cache_for(kind));
        let (cached, direct) = match kind {
            Op::Read => (Command::Read, Command::DirectRead),
            _ => (Command::Write, Command::DirectWrite),
        };
        if op.flags.has(Flags::DIRECT) && can_bypass {
            self.write_back_range(file, self.blocks_sent_with(op))?;
            return Ok(self.request(direct, Some(file)));
        }
        Ok(self.request(cached, None))
    }

    /// What a synchronous or a direct transfer sends home.
    fn blocks_sent_with(&self, op: &FileOp) -> Range<u64> {
        match self.mount.is_some_and(|mount| mount.syncs_ranges) {
            true => blocks_around(&(op.offset_bytes..op.end_bytes())),
            false => WHOLE_FILE,
        }
    }

    /// Holes and unwritten blocks read as zeros, with no access.
    pub(super) fn read(&mut self, file: Ino, op: &FileOp) -> Parsed {
        let bytes = byte_range(op.offset_bytes, op.len_bytes)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.assume_size(file, bytes.end)?;
        let request = self.transfer_request(Op::Read, file, op)?;
        let mut blocks = blocks_around(&bytes);
        while !blocks.is_empty() {
            blocks.start += match self.first_content(file, blocks.clone()) {
                Content::Written(run) => self.access_sectors(request, &bytes, blocks.start, run),
                Content::Unwritten(run) => run.end - run.start,
                Content::Hole { blocks } => blocks,
            };
        }
        let (is_mounted, tick) = (self.mount.is_some(), Some(self.time_ns / TICK_NS));
        let inode = self.inode(file);
        if is_mounted && !inode.has_new_access_time && inode.changed_tick != tick {
            inode.has_new_access_time = true;
            self.change_inode(file, false);
        }
        Ok(())
    }

    pub(super) fn write(&mut self, file: Ino, op: &FileOp) -> Parsed {
        let bytes = byte_range(op.offset_bytes, op.len_bytes)?;
        if bytes.is_empty() {
            return Ok(());
        }
        let request = self.transfer_request(Op::Write, file, op)?;
        let is_direct = request.command.is_direct();
        // Metadata must not point to a direct write's blocks before the write has ended.
        let delays = is_direct || self.mount.is_some_and(|mount| mount.delays_allocation());
        let (tick, grows) = (Some(self.time_ns / TICK_NS), bytes.end > self.inode(file).size_bytes);
        let inode = self.inode(file);
        let has_new_time = std::mem::replace(&mut inode.changed_tick, tick) != tick;
        (inode.size_bytes, inode.has_new_access_time) = (inode.size_bytes.max(bytes.end), false);
        let has_new_blocks = self.write_blocks(file, request, &bytes, delays)?;
        if !is_direct {
            self.dirty_data(file, blocks_around(&bytes));
        }
        // A size that ends in a new block reaches the inode only with that block.
        let last_block = (bytes.end - 1) / BLOCK_BYTES;
        let is_resized = grows && !self.inode(file).dirty.is_pending(last_block);
        if is_direct && grows {
            self.access_metadata(Op::Write, geometry::SUPERBLOCK);
        }
        let changes_data = is_resized || has_new_blocks && !delays;
        if has_new_time || changes_data {
            self.change_inode(file, changes_data);
        }
        if is_direct {
            self.publish_blocks(file, self.blocks_sent_with(op))?;
        }
        match op.flags {
            flags if flags.has(Flags::SYNC | Flags::DATA_SYNC) => {
                self.sync(file, !flags.has(Flags::SYNC), self.blocks_sent_with(op))
            }
            flags if flags.has(Flags::DIRECT) && !is_direct => {
                self.write_through(file, self.blocks_sent_with(op))
            }
            _ => Ok(()),
        }
    }

    /// Returns whether the file's extents change.
    fn write_blocks(
        &mut self,
        file: Ino,
        request: CacheRequest,
        bytes: &Range<u64>,
        delays: bool,
    ) -> Parsed<bool> {
        let (mut blocks, mut has_new_blocks) = (blocks_around(bytes), false);
        while !blocks.is_empty() {
            let first = blocks.start;
            let run = match self.first_content(file, blocks.clone()) {
                Content::Written(run) => {
                    blocks.start += self.access_sectors(request, bytes, first, run);
                    continue;
                }
                Content::Unwritten(run) => {
                    let converted = first..first + (run.end - run.start);
                    self.inode(file).unwritten.remove(converted.clone());
                    match delays {
                        true => self.inode(file).dirty.converted.set(converted, ()),
                        false => self.change_extents(file, first)?,
                    }
                    run
                }
                Content::Hole { blocks: count } if delays => {
                    let run = self.take_blocks(file, first, count)?;
                    self.inode(file).dirty.delayed.set(first..first + (run.end - run.start), ());
                    run
                }
                Content::Hole { blocks: count } => self.allocate(file, first, count)?,
            };
            // A new block is filled out with zeros, and so is written whole.
            self.access_data(request, run.start * BLOCK_BYTES..run.end * BLOCK_BYTES);
            (blocks.start, has_new_blocks) = (first + (run.end - run.start), true);
        }
        let logs_data =
            matches!(self.journaling(), Some(Journaling::Data | Journaling::Persistent));
        if logs_data && !request.command.is_direct() {
            self.mark_last_write(file, true);
        }
        Ok(has_new_blocks)
    }

    /// Touches the sectors of `bytes` that lie in `run`, which holds the file from `file_block`
    /// on. Returns the length of the run.
    fn access_sectors(
        &mut self,
        request: CacheRequest,
        bytes: &Range<u64>,
        file_block: u64,
        run: Range<u64>,
    ) -> u64 {
        let (run_offset_bytes, blocks) = (file_block * BLOCK_BYTES, run.end - run.start);
        let start = (bytes.start - bytes.start % SECTOR_BYTES).saturating_sub(run_offset_bytes);
        let end =
            (bytes.end.next_multiple_of(SECTOR_BYTES) - run_offset_bytes).min(blocks * BLOCK_BYTES);
        self.access_data(request, run.start * BLOCK_BYTES + start..run.start * BLOCK_BYTES + end);
        blocks
    }
}
