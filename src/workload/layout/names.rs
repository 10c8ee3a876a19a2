//! Folders and the life of inodes.

use super::extents::Piece;
use super::{FileSystem, Ino, Inode, geometry};
use crate::base::units::BLOCK_BYTES;
use crate::trace::file_ops::{Call, Entry, FileOp, Flags, ROOT};
use crate::trace::source::Parsed;
use crate::trace::{CacheRequest, Command, Op};

/// The leaves of a hashed folder split when full, and so are about this full on average.
const ENTRY_BYTES_PER_LEAF: u64 = BLOCK_BYTES * 3 / 4;

/// What a name decides: its place in the folder, and the room that it takes.
#[derive(Clone, Copy)]
struct Name {
    folder: Ino,
    hash: u64,
    bytes: u64,
}

impl FileSystem {
    fn name(&self, entry: Entry) -> Parsed<Name> {
        let text = entry.name();
        Ok(Name {
            folder: self.number_of(entry.folder)?,
            hash: u64::from(crc32c::crc32c(text.as_bytes())).wrapping_mul(0x9e37_79b9_7f4a_7c15),
            bytes: 8 + text.len().next_multiple_of(4) as u64,
        })
    }

    /// Only the last folder of the path is read, as the rest are in the name cache.
    pub(super) fn look_up(&mut self, file: Ino, op: &FileOp) -> Parsed {
        if op.file != ROOT {
            self.access_entry(Op::Read, self.name(op.entry)?);
        }
        self.access_inode(Op::Read, file);
        self.inode(file).references += u32::from(op.call == Call::Open);
        Ok(())
    }

    pub(super) fn list(&mut self, folder: Ino) {
        let request = CacheRequest { meta: true, ..self.request(Command::Read, None) };
        for run in self.inode(folder).extents.runs(0..u64::MAX) {
            self.access_data(request, run.start * BLOCK_BYTES..run.end * BLOCK_BYTES);
        }
    }

    pub(super) fn create(&mut self, op: &FileOp) -> Parsed {
        let file = Ino(self.free_inodes.pop_first().unwrap_or_else(|| {
            self.inodes.push(Inode::default());
            self.inodes.len() as u32 - 1
        }));
        self.numbers.insert(op.file, file);
        let inode = self.inode(file);
        (inode.file, inode.is_folder) =
            (op.file, op.call == Call::MakeFolder || op.flags.has(Flags::FOLDER));
        inode.references = u32::from(matches!(op.call, Call::Create | Call::CreateUnnamed));
        inode.unsynced.new_in = (op.call != Call::Existed).then_some(op.entry.folder);
        self.write_inode_bitmap(file);
        match op.call {
            // A file with no name is on the list of orphans, which the superblock heads.
            Call::CreateUnnamed => self.access_metadata(Op::Write, geometry::SUPERBLOCK),
            _ => self.add_entry(self.name(op.entry)?, file)?,
        }
        if op.call == Call::MakeFolder {
            self.add_folder_block(file)?;
        }
        self.change_inode(file, true);
        Ok(())
    }

    /// Gives a file another name.
    pub(super) fn link(&mut self, file: Ino, entry: Entry) -> Parsed {
        self.add_entry(self.name(entry)?, file)?;
        self.change_inode(file, false);
        Ok(())
    }

    pub(super) fn remove_entry(&mut self, entry: Entry, file: Ino) -> Parsed {
        let name = self.name(entry)?;
        self.access_entry(Op::Read, name);
        self.access_entry(Op::Write, name);
        self.access_inode(Op::Write, name.folder);
        self.access_inode(Op::Write, file);
        let folder = self.inode(name.folder);
        folder.entry_bytes = folder.entry_bytes.saturating_sub(name.bytes);
        self.release(file);
        Ok(())
    }

    pub(super) fn rename(&mut self, file: Ino, op: &FileOp) -> Parsed {
        let other = (op.other != ROOT).then(|| self.number_of(op.other)).transpose()?;
        if other.is_some() && op.call == Call::Rename {
            self.write_back_if_delayed(file)?;
        }
        let moved = [(Some(file), op.entry, op.to), (other, op.to, op.entry)];
        for (index, (file, from, to)) in moved.into_iter().enumerate().rev() {
            let Some(file) = file else { continue };
            if index == 1 && op.call == Call::Rename {
                self.remove_entry(from, file)?;
                continue;
            }
            // The hold keeps the file alive between its two names.
            self.inode(file).references += 1;
            self.remove_entry(from, file)?;
            self.link(file, to)?;
            self.release(file);
        }
        Ok(())
    }

    pub(super) fn close(&mut self, file: Ino) -> Parsed {
        if std::mem::take(&mut self.inode(file).dirty.goes_at_close) {
            self.write_back_if_delayed(file)?;
        }
        self.release(file);
        Ok(())
    }

    fn release(&mut self, file: Ino) {
        self.inode(file).references -= 1;
        if self.inode(file).references == 0 {
            // An inode is on the list of orphans while it is freed.
            self.access_metadata(Op::Write, geometry::SUPERBLOCK);
            self.release_blocks(file, 0..u64::MAX);
            self.write_inode_bitmap(file);
            let inode = std::mem::take(self.inode(file));
            self.numbers.remove(&inode.file);
            self.free_inodes.insert(file.0);
        }
    }

    fn add_entry(&mut self, name: Name, file: Ino) -> Parsed {
        let folder = name.folder;
        if self.inode(folder).size_bytes == 0 {
            self.beforehand(|model| model.add_folder_block(folder))?;
        }
        self.access_entry(Op::Read, name);
        self.inode(file).references += 1;
        let inode = self.inode(folder);
        (inode.entry_bytes, inode.is_folder) = (inode.entry_bytes + name.bytes, true);
        if inode.entry_bytes > inode.size_bytes / BLOCK_BYTES * ENTRY_BYTES_PER_LEAF {
            self.add_folder_block(folder)?;
        }
        self.access_entry(Op::Write, name);
        self.access_inode(Op::Write, folder);
        self.access_inode(Op::Write, file);
        Ok(())
    }

    fn add_folder_block(&mut self, folder: Ino) -> Parsed {
        let next = self.inode(folder).size_bytes.div_ceil(BLOCK_BYTES);
        let block = match self.inode(folder).extents.first_piece(next..next + 1) {
            Piece::Mapped(run) => run.start,
            Piece::Hole { .. } => self.allocate(folder, next, 1)?.start,
        };
        self.inode(folder).size_bytes = (next + 1) * BLOCK_BYTES;
        self.write_new_metadata_block(block);
        self.owns_metadata(folder, block);
        Ok(())
    }

    /// The hash of a name picks its leaf, and its place there.
    fn access_entry(&mut self, op: Op, name: Name) {
        let inode = self.inode(name.folder);
        let offset_bytes = ((u128::from(name.hash) * u128::from(inode.size_bytes)) >> 64) as u64;
        let leaf = offset_bytes / BLOCK_BYTES;
        if let Piece::Mapped(run) = inode.extents.first_piece(leaf..leaf + 1) {
            self.access_metadata(op, run.start * BLOCK_BYTES + offset_bytes % BLOCK_BYTES);
            if op == Op::Write {
                self.owns_metadata(name.folder, run.start);
            }
        }
    }

    fn write_inode_bitmap(&mut self, file: Ino) {
        let number = u64::from(file.0);
        self.access_metadata(Op::Write, geometry::inode_bit(number));
        self.access_metadata(Op::Write, geometry::descriptor(geometry::group_of_inode(number)));
    }
}
