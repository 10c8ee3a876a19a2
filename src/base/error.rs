//! The one error type. Its kind decides the exit status; its message names the place, the cause
//! and the remedy.

use std::fmt;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Failed,
    Input,
    Interrupted,
}

/// Boxed so that a `Result` on the timed path fits in registers.
#[derive(Debug, Clone)]
pub struct Error(Box<(Kind, String)>);

impl Error {
    /// Bad usage or bad input.
    #[cold]
    pub fn input(message: impl Into<String>) -> Self {
        Self(Box::new((Kind::Input, message.into())))
    }

    /// A run, a verification or a check went wrong.
    #[cold]
    pub fn failed(message: impl Into<String>) -> Self {
        Self(Box::new((Kind::Failed, message.into())))
    }

    #[cold]
    pub fn interrupted() -> Self {
        Self(Box::new((Kind::Interrupted, "interrupted".into())))
    }

    /// A fault in flags that did not come from the command line, so its usage does not apply.
    pub fn from_clap(error: clap::Error) -> Self {
        let said = error.render().to_string();
        let lines = said
            .lines()
            .map(str::trim)
            .take_while(|line| !line.starts_with("Usage") && !line.starts_with("For more"));
        Self::input(
            Vec::from_iter(lines.filter(|line| !line.is_empty()))
                .join(" ")
                .trim_start_matches("error: "),
        )
    }

    /// Puts `place` in front of the message.
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        self.0.1 = format!("{place}: {}", self.0.1);
        self
    }

    /// Adds what to do next.
    pub fn then(mut self, remedy: impl fmt::Display) -> Self {
        self.0.1 = format!("{}; {remedy}", self.0.1);
        self
    }

    pub fn exit_status(&self) -> u8 {
        match self.0.0 {
            Kind::Failed => 1,
            Kind::Input => 2,
            Kind::Interrupted => 130,
        }
    }
}

/// What to do about a failed call on a target, or on a file in it.
pub fn remedy_for(cause: &std::io::Error) -> &'static str {
    let Some(number) = cause.raw_os_error() else { return "try another target" };
    match number {
        libc::ENOSPC | libc::EDQUOT => "free some room there, or choose another target",
        libc::EFBIG => "raise `ulimit -f`, or choose a file system that takes larger files",
        libc::EMFILE | libc::ENFILE => "raise the limit on open files with `ulimit -n`",
        libc::ENOMEM | libc::ENOBUFS => "memory ran out, so free some or raise its limit",
        libc::EACCES | libc::EPERM => "check the target's permissions",
        libc::EINVAL | libc::EOPNOTSUPP | libc::ENOSYS | libc::EMLINK => {
            "the target does not take this call, so choose another target"
        }
        libc::ENOENT | libc::EEXIST | libc::ENOTEMPTY | libc::EBUSY | libc::ESTALE => {
            "keep other programs away from the target"
        }
        // A file system also turns read-only or reports damage after a fault of its device.
        libc::EIO
        | libc::ENXIO
        | libc::ENODEV
        | libc::ENODATA
        | libc::ENOLINK
        | libc::EREMOTEIO
        | libc::EILSEQ
        | libc::ETIMEDOUT
        | libc::EROFS
        | libc::EBADMSG
        | libc::EUCLEAN => "check the device and the kernel's log",
        _ => "try again, and report it as a bug of ubjbench if it stays",
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.1)
    }
}

impl std::error::Error for Error {}
