//! Giving blocks to files and taking them back, with the metadata that records it.

use std::ops::Range;

use super::geometry::{self, GROUP_BLOCKS};
use super::{FileSystem, Ino};
use crate::base::units::BLOCK_BYTES;
use crate::trace::Op;
use crate::trace::source::Parsed;

const EXTENTS_IN_INODE: usize = 4;
const EXTENTS_PER_BLOCK: usize = 340;
/// A growing file is given room to double, up to 8 MiB, as by ext4's preallocation.
const MAX_ROOM_BLOCKS: u64 = 2048;
/// ext4 places a file of up to 64 KiB in one run (`mb_stream_req`).
const SMALL_FILE_BLOCKS: u64 = 16;

impl FileSystem {
    /// Maps the start of a hole, at least one block of it. No metadata says so yet.
    pub(super) fn take_blocks(
        &mut self,
        file: Ino,
        file_block: u64,
        blocks: u64,
    ) -> Parsed<Range<u64>> {
        let goal = self.inode(file).extents.goal(file_block);
        let is_growing = self.mount.is_some() && !self.is_beforehand && file_block > 0;
        let room = if is_growing { (2 * file_block).max(SMALL_FILE_BLOCKS) } else { file_block };
        let run = self.free_space.take(goal, blocks, room.min(MAX_ROOM_BLOCKS))?;
        self.inode(file).extents.fill_hole(file_block, run.clone());
        Ok(run)
    }

    /// As `take_blocks`, with the metadata.
    pub(super) fn allocate(
        &mut self,
        file: Ino,
        file_block: u64,
        blocks: u64,
    ) -> Parsed<Range<u64>> {
        let run = self.take_blocks(file, file_block, blocks)?;
        self.write_block_bitmaps(&run);
        self.change_extents(file, file_block)?;
        Ok(run)
    }

    /// Writes the metadata of the blocks that were taken or converted with none.
    pub(super) fn publish_blocks(&mut self, file: Ino, blocks: Range<u64>) -> Parsed {
        let dirty = &mut self.inode(file).dirty;
        let (delayed, converted) =
            (dirty.delayed.take(blocks.clone()), dirty.converted.take(blocks));
        for (blocks, ()) in delayed.runs() {
            self.inode(file)
                .extents
                .runs(blocks)
                .iter()
                .for_each(|run| self.write_block_bitmaps(run));
        }
        for (blocks, ()) in delayed.runs().chain(converted.runs()) {
            self.change_extents(file, blocks.start)?;
        }
        if !delayed.is_empty() || !converted.is_empty() {
            self.change_inode(file, true);
        }
        Ok(())
    }

    /// Writes the block that lists the extent of `file_block`, if the inode itself does not.
    pub(super) fn change_extents(&mut self, file: Ino, file_block: u64) -> Parsed {
        let is_mounted = self.mount.is_some();
        let inode = self.inode(file);
        // An unwritten part between two written ones makes three extents of one.
        let extents = inode.extents.count() + (2 * inode.unwritten.run_count()).saturating_sub(1);
        let lists = inode.extent_blocks.len();
        let list = if extents > EXTENTS_IN_INODE.max(lists * EXTENTS_PER_BLOCK) {
            let list = self.free_space.take(None, 1, 1)?;
            self.write_block_bitmaps(&list);
            self.write_new_metadata_block(list.start);
            self.inode(file).extent_blocks.push(list.start);
            list.start
        } else {
            let Some(last) = lists.checked_sub(1) else { return Ok(()) };
            let place = file_block * lists as u64 / inode.size_bytes.div_ceil(BLOCK_BYTES).max(1);
            let list =
                inode.extent_blocks[if is_mounted { last.min(place as usize) } else { last }];
            self.access_metadata(Op::Write, list * BLOCK_BYTES);
            list
        };
        self.owns_metadata(file, list);
        Ok(())
    }

    pub(super) fn release_blocks(&mut self, file: Ino, file_blocks: Range<u64>) {
        let inode = self.inode(file);
        // Delayed blocks were never in a bitmap.
        let delayed: Vec<_> = inode.dirty.delayed.within(file_blocks.clone()).collect();
        let delayed: Vec<_> =
            delayed.into_iter().flat_map(|(it, ())| inode.extents.punch(it)).collect();
        let mut runs = inode.extents.punch(file_blocks.clone());
        inode.unwritten.remove(file_blocks.clone());
        if inode.extents.count() == 0 {
            runs.extend(inode.extent_blocks.drain(..).map(|block| block..block + 1));
        } else if let (Some(&list), false) = (inode.extent_blocks.last(), runs.is_empty()) {
            self.access_metadata(Op::Write, list * BLOCK_BYTES);
        }
        self.forget_dirty_data(file, file_blocks);
        runs.iter().for_each(|run| self.write_block_bitmaps(run));
        self.access_inode(Op::Write, file);
        runs.into_iter().for_each(|run| self.free(run, true));
        delayed.into_iter().for_each(|run| self.free(run, false));
    }

    fn write_block_bitmaps(&mut self, run: &Range<u64>) {
        for group in run.start / GROUP_BLOCKS..run.end.div_ceil(GROUP_BLOCKS) {
            self.access_metadata(
                Op::Write,
                geometry::block_bit(run.start.max(group * GROUP_BLOCKS)),
            );
            self.access_metadata(Op::Write, geometry::descriptor(group));
        }
    }
}
