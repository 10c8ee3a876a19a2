//! Ways of making system calls on the target. An engine makes each call once and reports what the
//! kernel said; retries and messages are `FileDevice`'s.

#[cfg(test)]
pub mod faults;
mod locked_memory;
mod lone_flush;
mod polled;
mod sync;
#[cfg(feature = "tokio-uring")]
mod tokio;
mod trimmer;
mod uring;

use std::fs::File;
use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::OpId;
use crate::pmem::{Anchor, Segment};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum EngineKind {
    /// io_uring, with many operations in flight
    Uring,
    /// io_uring that polls the device for finished reads and writes, with no interrupts
    UringPoll,
    /// io_uring through the tokio-uring runtime
    TokioUring,
    /// One blocking call at a time
    Sync,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Read,
    Write {
        durable: bool,
    },
    Flush,
    /// Frees the range, which then reads as zeros.
    PunchHole,
    /// Makes the range read as zeros, by writing them if it must.
    ZeroRange,
    /// A block device's own discard, after which the contents are undefined.
    Trim,
}

#[derive(Debug, Clone)]
pub struct Call {
    pub action: Action,
    pub offset_bytes: u64,
    pub len_bytes: u64,
    pub segments: Vec<Segment>,
}

/// Bytes transferred, for a read or a write.
pub type Outcome = io::Result<usize>;

/// The patience of a caller that can do nothing before the next outcome. Any other caller has less.
pub const NOTHING_ELSE_TO_DO: Duration = crate::base::clock::LONGEST_NAP;

/// An engine holds the anchors, so the memory of a call in flight stays mapped on every path.
pub trait Engine {
    fn submit(&mut self, id: OpId, call: &Call) -> io::Result<()>;
    /// Waits up to `patience` for one outcome, and appends all that there are.
    fn reap(&mut self, patience: Duration, outcomes: &mut Vec<(OpId, Outcome)>) -> io::Result<()>;
    /// See `Device::keep_schedule`.
    fn keep_schedule(&mut self) {}
}

impl EngineKind {
    pub fn is_built(self) -> bool {
        self != Self::TokioUring || cfg!(feature = "tokio-uring")
    }

    /// An engine that blocks cannot return from a call that hangs, so a call that took longer
    /// than `timeout` fails when it returns. If it does not return, the command ends its process.
    pub(super) fn open(
        self,
        file: &File,
        memory: [Anchor; 2],
        timeout: Duration,
    ) -> io::Result<Box<dyn Engine>> {
        let file = file.try_clone()?;
        let engine: Box<dyn Engine> = match self {
            Self::Uring => {
                let blocking = sync::Blocking::new(file.try_clone()?, memory.clone(), timeout);
                let ring = uring::Uring::new(file, memory, uring::Completions::Interrupts)?;
                Box::new(lone_flush::LoneFlush::new(ring, blocking))
            }
            Self::UringPoll => Box::new(polled::Polled::new(file, memory)?),
            Self::Sync => Box::new(sync::Blocking::new(file, memory, timeout)),
            #[cfg(feature = "tokio-uring")]
            Self::TokioUring => Box::new(tokio::Tokio::new(file, memory)?),
            #[cfg(not(feature = "tokio-uring"))]
            Self::TokioUring => return Err(io::ErrorKind::Unsupported.into()),
        };
        #[cfg(test)]
        let engine = faults::wrap(engine);
        Ok(engine)
    }
}

impl std::fmt::Display for Call {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = match self.action {
            Action::Flush => return f.write_str("a flush"),
            Action::Read => "read",
            Action::Write { .. } => "write",
            Action::PunchHole | Action::ZeroRange | Action::Trim => "discard",
        };
        write!(f, "a {name} of {} bytes at offset {}", self.len_bytes, self.offset_bytes)
    }
}

pub fn timeout_message(call: &Call, timeout: Duration) -> String {
    format!(
        "{call} got no answer in {}; check the device and the kernel's log, or raise --io-timeout",
        crate::base::units::format_duration(timeout.as_nanos() as f64)
    )
}

fn iovecs(memory: &[Anchor; 2], segments: &[Segment]) -> impl Iterator<Item = libc::iovec> {
    segments.iter().map(|segment| libc::iovec {
        iov_base: memory[segment.region as usize].address(segment.offset, segment.len).cast(),
        iov_len: segment.len,
    })
}

pub use locked_memory::lacks_locked_memory;
pub use uring::probe_io_uring;
