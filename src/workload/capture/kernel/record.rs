//! What the probes in the kernel send to ubjbench. A record is a row of 64-bit words, and the
//! constants here are places in that row. Times are on the monotonic clock.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A system call has succeeded.
    Call,
    /// A part of a path, or a request of `io_submit`, for the `Call` that follows it.
    Part,
    /// A page of a mapped file was first read. The arguments are the first page and the last.
    MappedRead,
    /// A store to a mapping dirtied a folio. The arguments are its first page and its order.
    MappedWrite,
    /// The same for a buffered write through io_uring, which has a record of its own.
    AsynchronousDirtying,
    /// `NUMBER` is the opcode, and `HANDLE_OF_REQUEST` names the request.
    RingSubmission,
    RingCompletion,
    /// The first argument is the new process.
    Fork,
    /// The first argument is how many threads its process has left.
    Exit,
}

impl Kind {
    pub const ALL: [Self; 9] = {
        use Kind::*;
        [
            Call,
            Part,
            MappedRead,
            MappedWrite,
            AsynchronousDirtying,
            RingSubmission,
            RingCompletion,
            Fork,
            Exit,
        ]
    };
}

pub const KIND: usize = 0;
pub const THREAD: usize = 1;
pub const START_NS: usize = 2;
pub const END_NS: usize = 3;
pub const PROCESS: usize = 4;
/// The latest recorded event that the thread's progress depends on ended at this time, in the
/// thread `WAKER`. That is the thread itself, unless another one has woken it since.
pub const FREE_NS: usize = 5;
pub const WAKER: usize = 6;
/// The part of the time since then that was not the program's own.
pub const EXCUSED_NS: usize = 7;
/// How long this thread has waited behind other programs since its last record.
pub const WAITED_NS: usize = 8;
/// How much the kernel's count of dirtied bytes rose in the call.
pub const DIRTIED_BYTES: usize = 9;
pub const NUMBER: usize = 10;
pub const RESULT: usize = 11;
pub const ARGUMENTS: usize = 12;
pub const HANDLE_OF_REQUEST: usize = ARGUMENTS;
/// Two open files, each with the words below.
pub const FILES: [usize; 2] = [18, 18 + FILE_WORDS];
/// A submission has the start of the kernel's request in place of the second file.
pub const REQUEST: usize = FILES[1];
pub const REQUEST_WORDS: usize = 8;
/// What two arguments point to after the call.
pub const POINTED: [usize; 2] = [FILES[1] + FILE_WORDS, FILES[1] + FILE_WORDS + 1];
pub const WORDS: usize = POINTED[1] + 1;

/// The address of the kernel's open file, or zero if that is no regular file or folder.
pub const HANDLE: usize = 0;
pub const DEVICE: usize = 1;
pub const INODE: usize = 2;
pub const SIZE_BYTES: usize = 3;
pub const POSITION_BYTES: usize = 4;
pub const OPEN_FLAGS: usize = 5;
pub const TYPE: usize = 6;
/// The kernel's `f_mode`, after an open.
pub const OPEN_MODE: usize = 7;
/// The kernel's count of references, before a close.
pub const REFERENCES: usize = 8;
const FILE_WORDS: usize = 9;

/// A `Part` has `KIND`, `THREAD` and `START_NS`, and then these.
pub const PART_ROLE: usize = 3;
pub const PART_LEN: usize = 4;
pub const PART_BYTES: usize = 5;
pub const MAX_PART_LEN: usize = 256;

/// Each role is for the first path. That of the second path is one more.
pub mod role {
    /// One name of the folder that the path starts in. The deepest comes first.
    pub const FOLDER: u64 = 0;
    /// A piece of the path as the program gave it.
    pub const TEXT: u64 = 2;
    /// A folder had too many levels.
    pub const TOO_DEEP: u64 = 4;
    /// The program's `iocb`, and then its open file with the words above.
    pub const AIO_REQUEST: u64 = 5;
    /// The first `iovec`s of the request before it.
    pub const AIO_VECTORS: u64 = 6;
}

pub const IOCB_WORDS: usize = 6;
pub const AIO_REQUEST_WORDS: usize = IOCB_WORDS + FILE_WORDS;

/// A device and an inode's number, as the kernel has them.
pub type InodeKey = (u64, u64);

#[derive(Clone, Copy)]
pub struct OpenFile {
    pub handle: u64,
    pub key: InodeKey,
    pub size_bytes: u64,
    pub position_bytes: u64,
    pub flags: u64,
    pub is_folder: bool,
    pub was_created: bool,
    pub references: u64,
}

impl OpenFile {
    pub fn from_words(words: &[u64]) -> Option<Self> {
        const FMODE_CREATED: u64 = 0x10_0000;
        let words = words.get(..FILE_WORDS).filter(|it| it[HANDLE] != 0)?;
        Some(Self {
            handle: words[HANDLE],
            key: (words[DEVICE], words[INODE]),
            size_bytes: words[SIZE_BYTES],
            position_bytes: words[POSITION_BYTES],
            flags: words[OPEN_FLAGS],
            is_folder: words[TYPE] as u32 & libc::S_IFMT == libc::S_IFDIR,
            was_created: words[OPEN_MODE] & FMODE_CREATED != 0,
            references: words[REFERENCES],
        })
    }
}

/// Turns a device number of `stat` into the kernel's own form.
pub fn kernel_device(device: u64) -> u64 {
    u64::from(rustix::fs::major(device)) << 20 | u64::from(rustix::fs::minor(device))
}
