//! What the user can do about a system call that has failed.

use std::io;

use rustix::io::Errno;

use crate::base::error::Error;

/// `what` says which step failed.
pub fn failure(what: &str, cause: impl Into<io::Error>) -> Error {
    let cause = cause.into();
    Error::failed(format!("{what}: {cause}; {}", remedy(Errno::from_io_error(&cause))))
}

fn remedy(cause: Option<Errno>) -> &'static str {
    match cause {
        Some(Errno::NOSPC) => {
            "the file system has no more room or no more inodes; use a larger --target"
        }
        Some(Errno::DQUOT) => {
            "your disk quota is used up; use a smaller trace, or another --target"
        }
        Some(Errno::NOMEM) => "free some memory, or raise --cache-size",
        Some(Errno::MFILE | Errno::NFILE) => {
            "the trace has more files open than this process may; raise the hard limit, which `ulimit -Hn` shows"
        }
        Some(Errno::FBIG) => {
            "a file is larger than this file system or `ulimit -f` allows; raise that limit, or use another file system"
        }
        Some(
            Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL | Errno::MLINK | Errno::NAMETOOLONG,
        ) => {
            "this file system cannot do what the traced program did; use one of the kind that the program had"
        }
        Some(Errno::ACCESS | Errno::PERM) => {
            "this user may not do that on this file system; name another folder as --target, or use linux-ext4"
        }
        // After an error, a file system may make itself read-only.
        Some(
            Errno::IO
            | Errno::NXIO
            | Errno::NODEV
            | Errno::ROFS
            | Errno::UCLEAN
            | Errno::BADMSG
            | Errno::TIMEDOUT,
        ) => "check the device and the kernel's log",
        _ => {
            "the files are not as the trace expects; keep other programs out of the run's folder, and check that the trace lacks no calls"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fault_of_the_device_sends_the_user_to_the_device() {
        let blames_device = |cause: Errno| failure("x", cause).to_string().contains("the device");
        assert!(blames_device(Errno::IO));
        let others = [Errno::NOMEM, Errno::MFILE, Errno::FBIG, Errno::OPNOTSUPP, Errno::NOENT];
        assert!(!others.into_iter().any(blames_device));
    }
}
