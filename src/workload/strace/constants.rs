//! The values of the flags and constants that strace prints by name.

macro_rules! by_name {
    ($name:expr, $($constant:ident)*) => {
        $(if $name == stringify!($constant).as_bytes() {
            return Some(libc::$constant as u64);
        })*
    };
}

/// `None` for a name that does not matter here.
pub fn value_of(name: &[u8]) -> Option<u64> {
    by_name!(name,
        O_CREAT O_EXCL O_TRUNC O_APPEND O_SYNC O_DSYNC O_DIRECT O_DIRECTORY O_TMPFILE O_CLOEXEC
        RWF_SYNC RWF_DSYNC RWF_APPEND
        AT_SYMLINK_NOFOLLOW AT_SYMLINK_FOLLOW AT_REMOVEDIR RENAME_EXCHANGE
        F_DUPFD F_DUPFD_CLOEXEC F_SETFD F_SETFL FD_CLOEXEC CLOSE_RANGE_CLOEXEC SEEK_END
        FALLOC_FL_KEEP_SIZE FALLOC_FL_PUNCH_HOLE FALLOC_FL_ZERO_RANGE FALLOC_FL_COLLAPSE_RANGE
        FALLOC_FL_INSERT_RANGE FALLOC_FL_UNSHARE_RANGE
        SYNC_FILE_RANGE_WAIT_BEFORE SYNC_FILE_RANGE_WRITE SYNC_FILE_RANGE_WAIT_AFTER
        POSIX_FADV_WILLNEED POSIX_FADV_DONTNEED
        PROT_WRITE MAP_SHARED MAP_SHARED_VALIDATE MAP_ANONYMOUS MAP_DENYWRITE MS_SYNC
        S_IFREG S_IFDIR S_IFLNK S_IFIFO S_IFSOCK S_IFCHR S_IFBLK
        CLONE_VM CLONE_FS CLONE_FILES
    );
    Some(match name {
        b"__O_TMPFILE" => libc::O_TMPFILE as u64,
        b"RWF_NOAPPEND" => 0x20,
        b"RWF_DONTCACHE" => 0x80,
        b"FALLOC_FL_WRITE_ZEROES" => 0x80,
        b"SYNC_FILE_RANGE_WRITE_AND_WAIT" => 7,
        b"FICLONE" => 0x4004_9409,
        b"FICLONERANGE" => 0x4020_940d,
        b"FIDEDUPERANGE" => 0xc018_9436,
        b"FS_IOC_SETFLAGS" => 0x4008_6602,
        b"FS_IOC_FSSETXATTR" => 0x401c_5820,
        b"FITRIM" => 0xc018_5879,
        b"EXT4_IOC_MOVE_EXT" => 0xc028_660f,
        _ => return None,
    })
}
