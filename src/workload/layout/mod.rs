//! A small model of ext4 that lowers file operations to requests for data and metadata blocks.
//!
//! It holds no data. Each operation names every block that it would look at or dirty in the buffer
//! cache. With a `Mount`, it also says which blocks are dead and what each sync covers. With none
//! it gives the block view: plain requests that any block trace could hold.

mod extents;
mod files;
mod free_space;
mod geometry;
mod handles;
mod lowering;
mod mount;
mod names;
mod reshape;
mod reuse;
mod space;
mod sync;
mod sync_group;
mod sync_rules;
mod write_back;

use std::collections::BTreeSet;
use std::ops::Range;

use extents::Extents;
use foldhash::HashMap;
use free_space::FreeSpace;
pub use lowering::{Lowering, with_block_view};
pub use mount::{Journaling, Mount, write_back_due_ns};
pub use sync_rules::{CommitNeed, CommitProgress, SyncRules};

use crate::base::range_map::RangeSet;
use crate::base::units::{BLOCK_BYTES, MIB, SECTOR_BYTES};
use crate::trace::file_ops::{Call, FileId, FileOp, Flags, ROOT};
use crate::trace::source::{Malformed, Parsed};
use crate::trace::{CacheRequest, Command, Handle, Op};

/// Longer transfers become several requests.
const MAX_REQUEST_BYTES: u64 = MIB;

/// Every block of a file.
const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// An inode's number, from zero. A freed number is used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ino(u32);

#[derive(Default)]
struct Inode {
    file: FileId,
    size_bytes: u64,
    extents: Extents,
    /// The blocks that list the extents, once the inode has no room for them.
    extent_blocks: Vec<u64>,
    /// Names and open descriptors.
    references: u32,
    is_folder: bool,
    entry_bytes: u64,
    /// The clock tick of the latest write to the file.
    changed_tick: Option<u64>,
    /// The access time is newer than the last write, so under `relatime` a read leaves it alone.
    has_new_access_time: bool,
    /// Blocks of the file that `fallocate` gave it and that nothing has written.
    unwritten: RangeSet,
    dirty: write_back::DirtyFile,
    unsynced: sync::Unsynced,
}

struct FileSystem {
    /// `None` for the block view.
    mount: Option<Mount>,
    inodes: Vec<Inode>,
    numbers: HashMap<FileId, Ino>,
    free_inodes: BTreeSet<u32>,
    free_space: FreeSpace,
    held: reuse::Held,
    dirty: write_back::Dirty,

    requests: Vec<CacheRequest>,
    /// The current operation describes the time before the trace.
    is_beforehand: bool,
    /// The number of the current operation, from 1.
    op_number: u64,
    time_ns: u64,
}

impl FileSystem {
    fn new(mount: Option<Mount>, threads: u32) -> Self {
        Self {
            mount,
            inodes: vec![Inode { references: 1, is_folder: true, ..Inode::default() }],
            numbers: HashMap::from_iter([(ROOT, Ino(0))]),
            free_inodes: BTreeSet::new(),
            free_space: FreeSpace::default(),
            held: reuse::Held::new(threads),
            dirty: write_back::Dirty::default(),
            requests: Vec::new(),
            is_beforehand: false,
            op_number: 0,
            time_ns: 0,
        }
    }

    /// Adds the operation's requests to `self.requests`. It leaves out metadata requests that only
    /// repeat one of the last few there.
    fn apply(&mut self, op: &FileOp) -> Parsed {
        self.op_number += 1;
        self.write_back_expired(op.time_ns)?;
        self.release_held_blocks(op.time_ns);
        self.time_ns = op.time_ns;
        match op.call {
            Call::Existed => return self.beforehand(|model| model.create(op)),
            Call::Create | Call::CreateUnnamed | Call::MakeFolder => return self.create(op),
            _ => {}
        }
        let file = self.number_of(op.file)?;
        match op.call {
            Call::HadSize => self.assume_size(file, op.len_bytes)?,
            Call::HadHole => self.assume_hole(file, op.len_bytes)?,
            Call::HadUnwritten => self.assume_unwritten(file, op.len_bytes)?,
            Call::HadName => self.beforehand(|model| model.link(file, op.entry))?,
            Call::Open | Call::Stat => self.look_up(file, op)?,
            Call::Close => self.close(file)?,
            Call::ListFolder => self.list(file),
            Call::Link => self.link(file, op.entry)?,
            Call::Delete => self.remove_entry(op.entry, file)?,
            Call::Rename | Call::Exchange => self.rename(file, op)?,
            Call::Read => self.read(file, op)?,
            Call::Write => self.write(file, op)?,
            Call::Fsync | Call::Fdatasync => {
                self.sync(file, op.call == Call::Fdatasync, blocks_named_by(op))?;
            }
            Call::SyncAll => self.sync_all()?,
            Call::StartWriteBack => self.sync_range(file, op)?,
            Call::Evict => self.evict(file, op)?,
            Call::ZeroRange => self.zero_range(file, op)?,
            Call::CollapseRange | Call::InsertRange => self.move_tail(file, op)?,
            Call::Truncate => self.truncate(file, op.len_bytes)?,
            Call::Allocate => self.reserve(file, op, !op.flags.has(Flags::KEEP_SIZE))?,
            Call::PunchHole => self.punch_hole(file, op)?,
            _ => self.change_inode(file, false),
        }
        self.write_back_excess()
    }

    fn number_of(&self, file: FileId) -> Parsed<Ino> {
        let number = self.numbers.get(&file).copied();
        number.ok_or_else(|| Malformed(format!("file {file} does not exist")))
    }

    fn journaling(&self) -> Option<Journaling> {
        self.mount.map(|mount| mount.journaling)
    }

    /// Makes a change that happened before the trace began, and so leaves no request.
    fn beforehand<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let was_beforehand = std::mem::replace(&mut self.is_beforehand, true);
        let outcome = change(self);
        self.is_beforehand = was_beforehand;
        outcome
    }

    fn inode(&mut self, file: Ino) -> &mut Inode {
        &mut self.inodes[file.0 as usize]
    }

    /// A request with no range yet. `file` is the one that its command is about.
    fn request(&self, command: Command, file: Option<Ino>) -> CacheRequest {
        CacheRequest {
            time_ns: self.time_ns,
            offset_bytes: 0,
            len_bytes: 0,
            device: 0,
            command,
            meta: false,
            handle: Handle::Alone,
            inode: file.map_or(0, |file| file.0 + 1),
        }
    }

    fn push_blocks(&mut self, request: CacheRequest, blocks: Range<u64>) {
        let (offset_bytes, end_bytes) = (blocks.start * BLOCK_BYTES, blocks.end * BLOCK_BYTES);
        self.requests.push(CacheRequest {
            offset_bytes,
            len_bytes: end_bytes - offset_bytes,
            ..request
        });
    }

    fn access_data(&mut self, request: CacheRequest, bytes: Range<u64>) {
        for offset_bytes in bytes.clone().step_by(MAX_REQUEST_BYTES as usize) {
            let len_bytes = (bytes.end - offset_bytes).min(MAX_REQUEST_BYTES);
            self.requests.push(CacheRequest { offset_bytes, len_bytes, ..request });
        }
    }

    /// Touches the sector around an address. As a partial write, it makes a scheme fetch or copy
    /// the rest of the block, as a file system must.
    fn access_metadata(&mut self, op: Op, address_bytes: u64) {
        let offset_bytes = address_bytes - address_bytes % SECTOR_BYTES;
        self.push_metadata(op, offset_bytes, SECTOR_BYTES);
    }

    /// A block that was free has no content to fetch.
    fn write_new_metadata_block(&mut self, block: u64) {
        self.push_metadata(Op::Write, block * BLOCK_BYTES, BLOCK_BYTES);
    }

    fn push_metadata(&mut self, op: Op, offset_bytes: u64, len_bytes: u64) {
        // A write is not a repeat of one that a flush has followed.
        let mut recent = self.requests.iter().rev().take(16).take_while(|it| it.op() != Op::Flush);
        let is_repeat = recent.any(|it| {
            it.offset_bytes == offset_bytes && it.len_bytes == len_bytes && it.op() == op
        });
        if is_repeat || self.is_beforehand {
            return;
        }
        let request =
            self.request(if op == Op::Read { Command::Read } else { Command::Write }, None);
        self.requests.push(CacheRequest { offset_bytes, len_bytes, meta: true, ..request });
        if op == Op::Write {
            self.dirty_metadata(offset_bytes / BLOCK_BYTES);
        }
    }

    fn access_inode(&mut self, op: Op, file: Ino) {
        self.access_metadata(op, geometry::inode(file.0.into()));
    }
}

/// The blocks of the file that a sync or a write-back covers.
fn blocks_named_by(op: &FileOp) -> Range<u64> {
    let Range { start, end } = op.range_or_rest_bytes();
    start / BLOCK_BYTES..if end == u64::MAX { end } else { end.div_ceil(BLOCK_BYTES) }
}

#[cfg(test)]
mod tests;
