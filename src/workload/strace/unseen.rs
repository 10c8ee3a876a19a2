//! What strace cannot see: I/O through mappings, AIO and io_uring. The kernel's count of dirtied
//! bytes shows how much of that there was, once the recorded writes are taken from it.

use foldhash::HashMap;

use crate::base::range_map::RangeSet;
use crate::base::units::BLOCK_BYTES;
use crate::trace::file_ops::{Call, FileId, FileOp, Flags};
use crate::trace::source::Sink;
use crate::workload::calls::Explained;

/// Linux may write dirty data back this often, and a later write then dirties it again.
const WRITE_BACK_NS: u64 = 5_000_000_000;
const REMEDY: &str = "is missing from the trace; as root, `capture --method kernel` sees it";

#[derive(Default)]
pub struct Unseen {
    /// Written to files that are not followed.
    pub outside_bytes: u64,
    followed_bytes: u64,
    dirty_blocks: HashMap<FileId, RangeSet>,
    cleaned_ns: u64,
    /// The longest mapping of each file that the program can write through.
    writable_bytes: HashMap<FileId, u64>,
    /// The most that the program can have dirtied through those.
    most_mapped_bytes: u64,
    has_mapping: bool,
    /// The kind of asynchronous I/O that it uses.
    asynchronous: Option<&'static str>,
}

impl Unseen {
    pub fn note_asynchronous(&mut self, call: &[u8]) {
        let name = if call.starts_with(b"io_uring") { "io_uring" } else { "Linux AIO" };
        self.asynchronous.get_or_insert(name);
    }

    pub fn note_mapping(&mut self, file: FileId, writable_bytes: u64) {
        self.has_mapping = true;
        if writable_bytes > 0 {
            let longest = self.writable_bytes.entry(file).or_default();
            *longest = writable_bytes.max(*longest);
            self.allow_mapped(writable_bytes);
        }
    }

    /// A native trace stores its warnings, so they name no file.
    pub fn warn(&self, sink: &mut Sink) {
        if let Some(name) = self.asynchronous {
            sink.warn("strace-async-io", || {
                format!("the program uses {name}, which strace cannot see into: that I/O {REMEDY}")
            });
        }
        if self.has_mapping {
            sink.warn("strace-mmap", || {
                format!("the program maps a followed file into memory (mmap): I/O through a mapping {REMEDY}")
            });
        }
    }

    fn allow_mapped(&mut self, bytes: u64) {
        self.most_mapped_bytes = self.most_mapped_bytes.saturating_add(bytes);
    }

    pub fn add(&mut self, op: &FileOp) {
        if op.call == Call::SyncAll || op.time_ns - self.cleaned_ns > WRITE_BACK_NS {
            let periods = ((op.time_ns - self.cleaned_ns) / WRITE_BACK_NS).max(1);
            let mapped_bytes = self.writable_bytes.values().copied().fold(0, u64::saturating_add);
            self.allow_mapped(mapped_bytes.saturating_mul(periods));
            self.dirty_blocks.clear();
            self.cleaned_ns = op.time_ns;
        }
        if op.call == Call::Write && op.len_bytes > 0 {
            let blocks = op.offset_bytes / BLOCK_BYTES..op.end_bytes().div_ceil(BLOCK_BYTES);
            let dirty = self.dirty_blocks.entry(op.file).or_default();
            let new_blocks = blocks.end - blocks.start - dirty.remove(blocks.clone());
            self.followed_bytes += new_blocks * BLOCK_BYTES;
            if !op.flags.has(Flags::DIRECT) {
                dirty.set(blocks, ());
            }
        }
        let cleans = matches!(op.call, Call::Truncate | Call::StartWriteBack | Call::Evict);
        if cleans || op.is_sync() {
            self.dirty_blocks.remove(&op.file);
            self.allow_mapped(self.writable_bytes.get(&op.file).copied().unwrap_or(0));
        }
    }

    /// The kernel counts a whole large folio for a small write. So an excess counts as missing only
    /// as far as the program had a way to write unseen.
    pub fn explained(&self) -> Explained {
        Explained {
            followed_bytes: self.followed_bytes,
            outside_bytes: self.outside_bytes,
            most_missing_bytes: self.asynchronous.is_none().then_some(self.most_mapped_bytes),
            ..Explained::default()
        }
    }
}
