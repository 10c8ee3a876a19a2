//! What fsync, fdatasync and sync ask of the cache in each mode of ext4 (fs/ext4/fsync.c).

use std::collections::BTreeSet;
use std::ops::Range;

use super::{FileSystem, Ino, Journaling, blocks_named_by, geometry};
use crate::base::range_map::RangeSet;
use crate::base::units::{BLOCK_BYTES, SECTOR_BYTES};
use crate::trace::file_ops::{FileId, FileOp, Flags};
use crate::trace::source::Parsed;
use crate::trace::{CacheRequest, Command, Op};

/// What has changed since the file's last sync.
#[derive(Default)]
pub struct Unsynced {
    /// Blocks of the file. Some may be on their way home already.
    pub blocks: RangeSet,
    /// With no journal: its own blocks of entries or extents, by their place on the volume.
    metadata: BTreeSet<u64>,
    /// With no journal: the folder of a new file, which is synced with it.
    pub new_in: Option<FileId>,
    /// The last operation that an fsync, and then an fdatasync, must commit.
    changing_ops: [u64; 2],
}

impl FileSystem {
    /// Writes the inode as the last step of a change. With `data_too`, the file's data cannot be
    /// found without the change.
    pub(super) fn change_inode(&mut self, file: Ino, data_too: bool) {
        self.access_inode(Op::Write, file);
        if self.mount.is_none() || self.is_beforehand {
            return;
        }
        let offset_bytes = geometry::inode(file.0.into()) / SECTOR_BYTES * SECTOR_BYTES;
        let is_inode = |it: &&CacheRequest| (it.op(), it.offset_bytes) == (Op::Write, offset_bytes);
        let last = self.requests.last().filter(is_inode);
        if last.is_none_or(|it| ![0, file.0 + 1].contains(&it.inode)) {
            let again = *self.requests.iter().rfind(is_inode).expect("it has just been written");
            self.requests.push(CacheRequest { command: Command::Write, ..again });
        }
        self.mark_last_write(file, data_too);
    }

    /// A commit that holds the last request holds the whole change.
    pub(super) fn mark_last_write(&mut self, file: Ino, data_too: bool) {
        let last = self.requests.last_mut().expect("a change has a write");
        let data_too = data_too || last.command == Command::Change { data_too: true };
        (last.command, last.inode) = (Command::Change { data_too }, file.0 + 1);
        let op_number = self.op_number;
        self.inode(file).unsynced.changing_ops[..=usize::from(data_too)].fill(op_number);
    }

    pub(super) fn owns_metadata(&mut self, file: Ino, block: u64) {
        if self.journaling() == Some(Journaling::None) && !self.is_beforehand {
            self.inode(file).unsynced.metadata.insert(block);
        }
    }

    pub(super) fn sync(&mut self, file: Ino, data_only: bool, blocks: Range<u64>) -> Parsed {
        let Some(journaling) = self.journaling() else { return self.sync_all() };
        match journaling {
            Journaling::None => {
                self.send_data_home(file, blocks)?;
                self.send_metadata_home(file);
                self.push_barrier(Command::FlushDevice, Some(file));
            }
            // A folder's fsync commits whatever is running.
            _ if self.inode(file).is_folder => {
                self.push_barrier(Command::Commit { data_only }, None);
                self.held.note_commit_of(self.op_number);
            }
            // The data is logged, and then written home as well.
            Journaling::Data if !self.inode(file).unsynced.blocks.is_empty() => {
                self.commit(file, Command::Commit { data_only }, data_only);
                self.send_data_home(file, blocks)?;
                self.push_barrier(Command::FlushDevice, Some(file));
            }
            _ => {
                self.send_data_home(file, blocks)?;
                self.commit(file, Command::CommitOrFlush { data_only }, data_only);
            }
        }
        Ok(())
    }

    /// `sync_file_range`. It commits nothing and flushes nothing.
    pub(super) fn sync_range(&mut self, file: Ino, op: &FileOp) -> Parsed {
        let blocks = blocks_named_by(op);
        if !op.flags.has(Flags::WAITS) {
            return self.write_back_range(file, blocks);
        }
        self.take_dirty_data(file, blocks.clone());
        let sent = self.inode(file).unsynced.blocks.take(blocks.clone());
        self.send_home(file, &sent, true);
        self.publish_blocks(file, blocks)
    }

    /// What a write with `O_DIRECT` becomes where ext4 cannot go round the cache.
    pub(super) fn write_through(&mut self, file: Ino, blocks: Range<u64>) -> Parsed {
        if self.journaling() != Some(Journaling::Data) {
            return Ok(());
        }
        self.commit(file, Command::Commit { data_only: true }, true);
        self.send_data_home(file, blocks)
    }

    pub(super) fn sync_all(&mut self) -> Parsed {
        // Logged data can go home only after its commit.
        if self.journaling() != Some(Journaling::Data) {
            self.write_back_all_files()?;
        }
        self.push_barrier(Command::SyncAll, None);
        self.held.note_commit_of(self.op_number);
        self.write_back_all_files()?;
        self.write_back_metadata();
        Ok(())
    }

    fn push_barrier(&mut self, command: Command, file: Option<Ino>) {
        self.requests.push(self.request(command, file));
    }

    fn commit(&mut self, file: Ino, command: Command, data_only: bool) {
        self.push_barrier(command, Some(file));
        let op_number = self.inode(file).unsynced.changing_ops[usize::from(data_only)];
        self.held.note_commit_of(op_number);
    }

    fn send_data_home(&mut self, file: Ino, blocks: Range<u64>) -> Parsed {
        if !self.mount.is_some_and(|mount| mount.absorbs_syncs && !mount.keeps_synced_data) {
            self.take_dirty_data(file, blocks.clone());
        }
        let unsynced = self.inode(file).unsynced.blocks.take(blocks.clone());
        self.send_home(file, &unsynced, true);
        self.publish_blocks(file, blocks)
    }

    /// The file's own metadata, and that of each folder above it in which it is new. Bitmaps stay
    /// dirty, as `e2fsck` can make them again.
    fn send_metadata_home(&mut self, file: Ino) {
        let request = self.request(Command::WriteBack, Some(file));
        let mut next = Some(file);
        while let Some(owner) = next {
            let unsynced = &mut self.inode(owner).unsynced;
            let (blocks, folder) = (std::mem::take(&mut unsynced.metadata), unsynced.new_in.take());
            for block in blocks.into_iter().chain([geometry::inode(owner.0.into()) / BLOCK_BYTES]) {
                self.push_blocks(request, block..block + 1);
            }
            next = folder.and_then(|folder| self.numbers.get(&folder).copied());
        }
    }
}
