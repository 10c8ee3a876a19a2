//! What a program did to a file, in the same words for every tracer. Flags have Linux's own values.

use std::ops::Range;

use super::NodeKind;
use crate::trace::file_ops::{FileId, Flags};

/// A path is absolute. It may still hold `..` and symbolic links.
pub enum Event {
    /// This path alone has been resolved already.
    Open {
        path: Vec<u8>,
        opening: Opening,
        truncates: bool,
    },
    /// An open of a file that the tracer has recognised by other means than its path.
    OpenKnown {
        file: FileId,
        truncates: bool,
    },
    Close(FileId),
    Use(Subject, Action),
    /// `sync`, or a `syncfs` of the followed file system.
    SyncAll,
    Make {
        path: Vec<u8>,
        kind: NodeKind,
    },
    Delete {
        path: Vec<u8>,
        is_folder: bool,
    },
    Rename {
        from: Vec<u8>,
        to: Vec<u8>,
        is_exchange: bool,
    },
    Link {
        from: Subject,
        to: Vec<u8>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Opening {
    Existing,
    Created,
    /// The tracer cannot tell which.
    CreatedIfMissing,
    /// `O_TMPFILE`. The path is that of the folder.
    Unnamed,
}

pub enum Subject {
    File(FileId),
    Path { path: Vec<u8>, follows_link: bool },
}

pub enum Action {
    Transfer {
        is_write: bool,
        offset_bytes: u64,
        len_bytes: u64,
        mode: Mode,
    },
    /// A page fault on a mapping. The range may reach past the end of the file.
    Fault {
        is_write: bool,
        bytes: Range<u64>,
    },
    Sync {
        data_only: bool,
    },
    /// `msync`, or an fsync of a range through io_uring.
    SyncPart(Range<u64>),
    SyncRange {
        offset_bytes: u64,
        len_bytes: u64,
        flags: u64,
    },
    Advise {
        offset_bytes: u64,
        len_bytes: u64,
        advice: u64,
    },
    Truncate {
        size_bytes: u64,
    },
    Allocate {
        mode: u64,
        offset_bytes: u64,
        len_bytes: u64,
    },
    /// The file now shares its blocks with another one, and is this long.
    Clone {
        size_bytes: u64,
    },
    List,
    Stat,
    SetAttributes,
    /// The words name the call for the user.
    NotModelled(&'static str),
}

/// How a read or a write is made: by the flags of its `open`, and by its own `RWF_` flags.
#[derive(Clone, Copy, Default)]
pub struct Mode {
    pub open_flags: u64,
    pub call_flags: u64,
}

const RWF_NOAPPEND: i32 = 0x20;
const RWF_DONTCACHE: i32 = 0x80;

/// Whether every bit of `flag` is set.
pub fn has(flags: u64, flag: i32) -> bool {
    flags & flag as u64 == flag as u64
}

impl Mode {
    /// On Linux `O_APPEND` outranks even the offset of a `pwrite`.
    pub fn appends(self) -> bool {
        has(self.call_flags, libc::RWF_APPEND)
            || has(self.open_flags, libc::O_APPEND) && !has(self.call_flags, RWF_NOAPPEND)
    }

    pub fn is_direct(self) -> bool {
        has(self.open_flags, libc::O_DIRECT)
    }

    pub fn drops_from_cache(self) -> bool {
        has(self.call_flags, RWF_DONTCACHE)
    }

    pub fn sync_flags(self) -> Flags {
        // `O_SYNC` includes the bit of `O_DSYNC`.
        if has(self.open_flags, libc::O_SYNC) || has(self.call_flags, libc::RWF_SYNC) {
            return Flags::SYNC;
        }
        let syncs_data =
            has(self.open_flags, libc::O_DSYNC) || has(self.call_flags, libc::RWF_DSYNC);
        Flags::DATA_SYNC.when(syncs_data)
    }
}
