//! The system calls that matter, and where each has its arguments. Numbers are argument positions.

#[derive(Clone, Copy)]
pub struct PathAt {
    /// The descriptor of the folder that the path starts in. With none, it is the current folder.
    pub folder: Option<usize>,
    pub name: usize,
}

/// Whether a call acts on what a symbolic link at the end of its path leads to.
#[derive(Clone, Copy)]
pub enum Follows {
    Always,
    Never,
    /// Unless this argument has `AT_SYMLINK_NOFOLLOW`.
    Unless(usize),
    /// If this argument has `AT_SYMLINK_FOLLOW`.
    If(usize),
}

#[derive(Clone, Copy)]
pub enum Target {
    /// The first argument.
    Descriptor,
    Path(PathAt, Follows),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Usage {
    Fsync,
    Fdatasync,
    SyncRange,
    Advise,
    ReadAhead,
    Truncate,
    Allocate,
    List,
    /// A look at the inode alone.
    Stat,
    SetAttributes,
    Ioctl,
}

#[derive(Clone, Copy)]
pub enum OpenFlags {
    At(usize),
    /// They are the first member of the structure that this argument points to.
    Inside(usize),
    OfCreat,
}

/// One side of a copy: a descriptor, and a pointer to its offset.
#[derive(Clone, Copy)]
pub struct Side {
    pub descriptor: usize,
    pub offset: Option<usize>,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Open(PathAt, OpenFlags),
    Transfer {
        is_write: bool,
        offset: Option<usize>,
        flags: Option<usize>,
    },
    Copy {
        from: Side,
        to: Side,
    },
    Use(Target, Usage),
    /// A file may then have a path that is not under the followed folder.
    ChangeMounts,
    SyncAll,
    SyncFileSystem,
    Map,
    Remap,
    SyncMapped,
    MakeFolder(PathAt),
    /// The link's text is the first argument.
    MakeSymbolicLink(PathAt),
    /// The mode follows the path.
    MakeNode(PathAt),
    Delete {
        path: PathAt,
        flags: Option<usize>,
    },
    DeleteFolder(PathAt),
    Rename {
        from: PathAt,
        to: PathAt,
        flags: Option<usize>,
    },
    Link {
        from: Target,
        to: PathAt,
    },
    // Each tracer follows the rest in its own way.
    Close,
    CloseRange,
    Duplicate,
    /// It closes the descriptor in its second argument.
    DuplicateOnto,
    Control,
    Seek,
    StatOpen,
    ChangeFolder(Target),
    Spawn,
    Execute,
    SetUpAsynchronous,
    SubmitAio,
    ReapAio,
    EnterRing,
}

use Follows::*;
use Kind::*;
use Target::{Descriptor, Path};

const fn plain(name: usize) -> PathAt {
    PathAt { folder: None, name }
}

const fn at(folder: usize) -> PathAt {
    PathAt { folder: Some(folder), name: folder + 1 }
}

const fn side(descriptor: usize, offset: Option<usize>) -> Side {
    Side { descriptor, offset }
}

/// Each row has the names of some calls, with a space between them.
#[rustfmt::skip]
const CALLS: &[(&str, Kind)] = &[
    ("read readv", Transfer { is_write: false, offset: None, flags: None }),
    ("write writev", Transfer { is_write: true, offset: None, flags: None }),
    ("pread64 preadv pread", Transfer { is_write: false, offset: Some(3), flags: None }),
    ("pwrite64 pwritev pwrite", Transfer { is_write: true, offset: Some(3), flags: None }),
    ("preadv2", Transfer { is_write: false, offset: Some(3), flags: Some(5) }),
    ("pwritev2", Transfer { is_write: true, offset: Some(3), flags: Some(5) }),
    ("sendfile sendfile64", Copy { from: side(1, Some(2)), to: side(0, None) }),
    ("copy_file_range splice", Copy { from: side(0, Some(1)), to: side(2, Some(3)) }),
    ("open", Open(plain(0), OpenFlags::At(1))),
    ("creat", Open(plain(0), OpenFlags::OfCreat)),
    ("openat open_by_handle_at", Open(at(0), OpenFlags::At(2))),
    ("openat2", Open(at(0), OpenFlags::Inside(2))),
    ("fsync", Use(Descriptor, Usage::Fsync)),
    ("fdatasync", Use(Descriptor, Usage::Fdatasync)),
    ("sync_file_range", Use(Descriptor, Usage::SyncRange)),
    ("chroot pivot_root mount move_mount", ChangeMounts),
    ("sync", SyncAll),
    ("syncfs", SyncFileSystem),
    ("mmap mmap2", Map),
    ("mremap", Remap),
    ("msync", SyncMapped),
    ("fadvise64 fadvise64_64", Use(Descriptor, Usage::Advise)),
    ("readahead", Use(Descriptor, Usage::ReadAhead)),
    ("truncate truncate64", Use(Path(plain(0), Always), Usage::Truncate)),
    ("ftruncate ftruncate64", Use(Descriptor, Usage::Truncate)),
    ("fallocate", Use(Descriptor, Usage::Allocate)),
    ("ioctl", Use(Descriptor, Usage::Ioctl)),
    ("getdents getdents64", Use(Descriptor, Usage::List)),
    ("stat stat64 access getxattr listxattr", Use(Path(plain(0), Always), Usage::Stat)),
    ("lstat lstat64 readlink lgetxattr llistxattr", Use(Path(plain(0), Never), Usage::Stat)),
    ("newfstatat fstatat fstatat64 faccessat2", Use(Path(at(0), Unless(3)), Usage::Stat)),
    ("statx getxattrat listxattrat", Use(Path(at(0), Unless(2)), Usage::Stat)),
    ("faccessat", Use(Path(at(0), Always), Usage::Stat)),
    ("readlinkat", Use(Path(at(0), Never), Usage::Stat)),
    ("chmod chown utime utimes setxattr removexattr", Use(Path(plain(0), Always), Usage::SetAttributes)),
    ("lchown lsetxattr lremovexattr", Use(Path(plain(0), Never), Usage::SetAttributes)),
    ("fchmodat futimesat", Use(Path(at(0), Always), Usage::SetAttributes)),
    ("setxattrat removexattrat", Use(Path(at(0), Unless(2)), Usage::SetAttributes)),
    ("utimensat fchmodat2", Use(Path(at(0), Unless(3)), Usage::SetAttributes)),
    ("fchownat file_setattr", Use(Path(at(0), Unless(4)), Usage::SetAttributes)),
    ("fchmod fchown fsetxattr fremovexattr", Use(Descriptor, Usage::SetAttributes)),
    ("mkdir", MakeFolder(plain(0))),
    ("mkdirat", MakeFolder(at(0))),
    ("symlink", MakeSymbolicLink(plain(1))),
    ("symlinkat", MakeSymbolicLink(at(1))),
    ("mknod", MakeNode(plain(0))),
    ("mknodat", MakeNode(at(0))),
    ("unlink", Delete { path: plain(0), flags: None }),
    ("unlinkat", Delete { path: at(0), flags: Some(2) }),
    ("rmdir", DeleteFolder(plain(0))),
    ("rename", Rename { from: plain(0), to: plain(1), flags: None }),
    ("renameat", Rename { from: at(0), to: at(2), flags: None }),
    ("renameat2", Rename { from: at(0), to: at(2), flags: Some(4) }),
    ("link", Link { from: Path(plain(0), Never), to: plain(1) }),
    ("linkat", Link { from: Path(at(0), If(4)), to: at(2) }),
    ("close", Close),
    ("close_range", CloseRange),
    ("dup", Duplicate),
    ("dup2 dup3", DuplicateOnto),
    ("fcntl fcntl64", Control),
    ("lseek _llseek", Seek),
    ("fstat fstat64", StatOpen),
    ("chdir", ChangeFolder(Path(plain(0), Always))),
    ("fchdir", ChangeFolder(Descriptor)),
    ("clone clone3 fork vfork", Spawn),
    ("execve execveat", Execute),
    ("io_uring_setup io_setup", SetUpAsynchronous),
    ("io_submit", SubmitAio),
    ("io_getevents io_pgetevents", ReapAio),
    ("io_uring_enter", EnterRing),
];

pub fn calls() -> impl Iterator<Item = (&'static str, Kind)> {
    CALLS.iter().flat_map(|(names, kind)| names.split(' ').map(|name| (name, *kind)))
}
