//! One operation of a program on a file. It holds no name and no content.

/// A file or a folder. No two live files have the same number.
pub type FileId = u64;

/// The folder that holds everything else.
pub const ROOT: FileId = 0;

/// The most threads that a trace may have at one time.
pub const MAX_THREADS: u32 = 4096;

/// A name in a folder. A number stands for the name, and `digits` keeps the name's length.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Entry {
    pub folder: FileId,
    pub number: u64,
    pub digits: u8,
}

impl Entry {
    pub fn name(&self) -> String {
        format!("{:01$}", self.number, usize::from(self.digits))
    }
}

/// The native format stores a call by its place in this list, so new ones go at the end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    /// Not an action: `file` was at `entry` before the trace began.
    #[default]
    Existed,
    /// Not an action: `file` was at least `len_bytes` long already.
    HadSize,
    /// Makes an empty file at `entry`, and opens it.
    Create,
    /// The same with no name, as `O_TMPFILE` does.
    CreateUnnamed,
    MakeFolder,
    Open,
    Close,
    Stat,
    ListFolder,
    /// Gives `file` the further name `entry`.
    Link,
    /// Removes `entry`, which names a file or a folder.
    Delete,
    /// Moves `file` from `entry` to `to`, in place of `other` if that is not `ROOT`.
    Rename,
    /// Swaps `file` at `entry` with `other` at `to`.
    Exchange,
    Read,
    Write,
    Fsync,
    /// With a length it syncs only that range, as `msync` does.
    Fdatasync,
    /// `sync` or `syncfs`.
    SyncAll,
    /// Starts to write the dirty data of a range, and promises nothing.
    StartWriteBack,
    /// Sets the size to `len_bytes`.
    Truncate,
    Allocate,
    PunchHole,
    /// A change of mode, owner, times or extended attributes.
    SetAttributes,
    /// Not an action: `file` had the further name `entry` already.
    HadName,
    /// Not an action: `file` was at least `len_bytes` long, and what was not yet known of it was a hole.
    HadHole,
    /// The same, but that part had blocks that nothing had written.
    HadUnwritten,
    /// Starts to write the dirty data of a range, and drops its clean data from the cache.
    Evict,
    /// Makes a range read as zeros, and keeps blocks for it.
    ZeroRange,
    /// Removes a range. What follows it moves down.
    CollapseRange,
    /// Adds a hole. What follows it moves up.
    InsertRange,
}

impl Call {
    #[rustfmt::skip]
    pub const ALL: [Self; 30] = {
        use Call::*;
        [
            Existed, HadSize, Create, CreateUnnamed, MakeFolder, Open, Close, Stat, ListFolder,
            Link, Delete, Rename, Exchange, Read, Write, Fsync, Fdatasync, SyncAll, StartWriteBack,
            Truncate, Allocate, PunchHole, SetAttributes, HadName, HadHole, HadUnwritten, Evict,
            ZeroRange, CollapseRange, InsertRange,
        ]
    };

    /// It describes the files as they were before the trace, and takes no time.
    pub fn is_declaration(self) -> bool {
        use Call::*;
        matches!(self, Existed | HadSize | HadName | HadHole | HadUnwritten)
    }
}

bitflags::bitflags! {
    /// The native format stores these bits.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u16 {
        /// The file is known to be a folder.
        const FOLDER = 1;
        /// `O_DIRECT`.
        const DIRECT = 1 << 1;
        /// `O_SYNC`: the write ends with an fsync.
        const SYNC = 1 << 2;
        /// `O_DSYNC`: the write ends with an fdatasync.
        const DATA_SYNC = 1 << 3;
        /// An allocation leaves the size as it is.
        const KEEP_SIZE = 1 << 4;
        /// Its thread had been waiting for the others, so it follows all earlier operations.
        const AFTER_ALL = 1 << 5;
        /// It is a part of a larger step of the workload, and is not counted by itself.
        const UNCOUNTED = 1 << 6;
        /// It is under a rate limit. Its `think_ns` is then its earliest start, from the start of the run.
        const NOT_BEFORE = 1 << 7;
        /// A page fault on a mapped file, and no system call. Its cost is in the think time.
        const MAPPED = 1 << 8;
        /// A write-back returns only when its data has reached the device.
        const WAITS = 1 << 9;
    }
}

impl Flags {
    /// Whether any of `flags` is set.
    pub fn has(self, flags: Self) -> bool {
        self.intersects(flags)
    }

    pub fn when(self, applies: bool) -> Self {
        if applies { self } else { Self::empty() }
    }
}

/// The operation of another thread that a thread was waiting for. Its think time starts when that
/// operation ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cause {
    pub thread: u16,
    /// How many more operations of that thread lie between the two in the trace.
    pub later_ops: u16,
}

/// A field that the call does not use is zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FileOp {
    pub call: Call,
    pub flags: Flags,
    /// Counts from zero. A thread that has ended gives its number to a later one.
    pub thread: u32,
    /// Trace time. It never steps back.
    pub time_ns: u64,
    /// The time that the program spent on other things before this operation.
    pub think_ns: u64,
    pub file: FileId,
    pub offset_bytes: u64,
    pub len_bytes: u64,
    pub entry: Entry,
    pub to: Entry,
    pub other: FileId,
    pub cause: Option<Cause>,
}

impl FileOp {
    pub fn on(call: Call, file: FileId) -> Self {
        Self { call, file, ..Self::default() }
    }

    pub fn at(call: Call, file: FileId, entry: Entry) -> Self {
        Self { entry, ..Self::on(call, file) }
    }

    pub fn over(call: Call, file: FileId, offset_bytes: u64, len_bytes: u64) -> Self {
        Self { offset_bytes, len_bytes, ..Self::on(call, file) }
    }

    pub fn with(self, flags: Flags) -> Self {
        Self { flags: self.flags | flags, ..self }
    }

    pub fn end_bytes(&self) -> u64 {
        self.offset_bytes.saturating_add(self.len_bytes)
    }

    /// The range of a sync, a write-back or an eviction. No length means the rest of the file.
    pub fn range_or_rest_bytes(&self) -> std::ops::Range<u64> {
        self.offset_bytes..if self.len_bytes == 0 { u64::MAX } else { self.end_bytes() }
    }

    /// The size of its file afterwards.
    pub fn size_after_bytes(&self, before_bytes: u64) -> u64 {
        use Call::*;
        match self.call {
            Truncate => self.len_bytes,
            Allocate | ZeroRange if self.flags.has(Flags::KEEP_SIZE) => before_bytes,
            HadSize | HadHole | HadUnwritten | Read | Write | Allocate | ZeroRange => {
                before_bytes.max(self.end_bytes())
            }
            CollapseRange => before_bytes.saturating_sub(self.len_bytes),
            InsertRange => before_bytes.saturating_add(self.len_bytes),
            _ => before_bytes,
        }
    }

    /// What it reads or writes.
    pub fn moved_bytes(&self) -> u64 {
        if matches!(self.call, Call::Read | Call::Write) { self.len_bytes } else { 0 }
    }

    /// It counts in operations a second.
    pub fn is_counted(&self) -> bool {
        !self.call.is_declaration() && !self.flags.has(Flags::UNCOUNTED)
    }

    /// It returns only when the file's data is durable.
    pub fn is_sync(&self) -> bool {
        matches!(self.call, Call::Fsync | Call::Fdatasync | Call::SyncAll)
            || self.call == Call::Write && self.flags.has(Flags::SYNC | Flags::DATA_SYNC)
    }

    /// Every field but the call, in the order of the native format.
    pub fn fields(&self) -> [u64; FIELDS] {
        let Self { entry, to, .. } = self;
        [
            self.time_ns,
            self.think_ns,
            self.file,
            self.offset_bytes,
            self.len_bytes,
            self.thread.into(),
            self.flags.bits().into(),
            entry.number,
            entry.folder,
            entry.digits.into(),
            to.number,
            to.folder,
            to.digits.into(),
            self.other,
            self.cause.map_or(0, |it| u64::from(it.later_ops) << 16 | (u64::from(it.thread) + 1)),
        ]
    }

    /// `None` if a field is out of its range.
    pub fn from_fields(call: Call, fields: [u64; FIELDS]) -> Option<Self> {
        let [time_ns, think_ns, file, offset_bytes, len_bytes, thread, flags, .., other, cause] =
            fields;
        let cause = match (cause & 0xffff).checked_sub(1) {
            None => None,
            Some(thread) if thread >= MAX_THREADS.into() => return None,
            Some(thread) => {
                Some(Cause { thread: thread as u16, later_ops: (cause >> 16).try_into().ok()? })
            }
        };
        let entry_at = |at: usize| {
            let digits = fields[at + 2].try_into().ok()?;
            Some(Entry { number: fields[at], folder: fields[at + 1], digits })
        };
        Some(Self {
            call,
            flags: Flags::from_bits_retain(flags.try_into().ok()?),
            thread: thread.try_into().ok().filter(|thread| *thread < MAX_THREADS)?,
            time_ns,
            think_ns,
            file,
            offset_bytes,
            len_bytes,
            entry: entry_at(7)?,
            to: entry_at(10)?,
            other,
            cause,
        })
    }
}

pub const FIELDS: usize = 15;

/// The groups in which the latency of operations is reported.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpKind {
    Read,
    Write,
    /// A sync, or a write that ends with one.
    Sync,
    Create,
    Open,
    Close,
    Stat,
    Delete,
    Rename,
    Other,
}

impl OpKind {
    /// In the order of the variants.
    pub const NAMES: [&str; 10] =
        ["read", "write", "sync", "create", "open", "close", "stat", "delete", "rename", "other"];

    /// `None` for a declaration.
    pub fn of(op: &FileOp) -> Option<Self> {
        Some(match op.call {
            call if call.is_declaration() => return None,
            _ if op.is_sync() => Self::Sync,
            Call::Read => Self::Read,
            Call::Write => Self::Write,
            Call::Create | Call::CreateUnnamed | Call::MakeFolder => Self::Create,
            Call::Open => Self::Open,
            Call::Close => Self::Close,
            Call::Stat | Call::ListFolder => Self::Stat,
            Call::Delete => Self::Delete,
            Call::Rename | Call::Exchange => Self::Rename,
            _ => Self::Other,
        })
    }
}
