//! The engine for machines that block io_uring: one system call at a time, in the order asked.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, fallocate};

use super::{Action, Call, Engine, Outcome, iovecs, timeout_message};
use crate::base::clock::LONGEST_NAP;
use crate::base::{output, process};
use crate::device::OpId;
use crate::pmem::Anchor;

/// After the timeout, the command waits this long for the call to return. It can then end in good
/// order, and save the runs that have finished.
const GRACE: Duration = Duration::from_secs(5);

/// The call being made, and since when.
type Current = Mutex<Option<(Instant, Call)>>;

pub struct Blocking {
    file: File,
    memory: [Anchor; 2],
    queue: VecDeque<(OpId, Call)>,
    spare_calls: Vec<Call>,
    vector: Vec<libc::iovec>,
    current: Arc<Current>,
    timeout: Duration,
}

impl Blocking {
    pub fn new(file: File, memory: [Anchor; 2], timeout: Duration) -> Self {
        let current = Arc::default();
        let watched = Arc::downgrade(&current);
        if process::is_command() {
            std::thread::spawn(move || watch(&watched, timeout));
        }
        Self {
            file,
            memory,
            queue: VecDeque::new(),
            spare_calls: Vec::new(),
            vector: Vec::new(),
            current,
            timeout,
        }
    }

    fn set_current(&self, now: Option<(Instant, Call)>) {
        if let Ok(mut current) = self.current.lock() {
            *current = now;
        }
    }

    fn make(&mut self, call: &Call) -> Outcome {
        self.vector.clear();
        self.vector.extend(iovecs(&self.memory, &call.segments));
        let (fd, offset) = (self.file.as_raw_fd(), call.offset_bytes as libc::off_t);
        let (vector, count) = (self.vector.as_ptr(), self.vector.len() as i32);
        let deallocate = |mode: FallocateFlags| {
            fallocate(
                &self.file,
                mode | FallocateFlags::KEEP_SIZE,
                call.offset_bytes,
                call.len_bytes,
            )
        };
        let transferred = match call.action {
            // SAFETY: `iovecs` checked that each range lies in `memory`, which is mapped.
            Action::Read => unsafe { libc::preadv(fd, vector, count, offset) },
            // SAFETY: as above.
            Action::Write { durable } => unsafe {
                libc::pwritev2(fd, vector, count, offset, if durable { libc::RWF_DSYNC } else { 0 })
            },
            Action::Flush => return Ok(rustix::fs::fdatasync(&self.file).map(|()| 0)?),
            Action::PunchHole => return Ok(deallocate(FallocateFlags::PUNCH_HOLE).map(|()| 0)?),
            Action::ZeroRange => return Ok(deallocate(FallocateFlags::ZERO_RANGE).map(|()| 0)?),
            Action::Trim => return trim(&self.file, call),
        };
        usize::try_from(transferred).map_err(|_| io::Error::last_os_error())
    }
}

pub fn trim(file: &File, call: &Call) -> Outcome {
    const BLKDISCARD: libc::Ioctl = 0x1277;
    let range = [call.offset_bytes, call.len_bytes];
    // SAFETY: this request reads two 64-bit numbers from its argument.
    match unsafe { libc::ioctl(file.as_raw_fd(), BLKDISCARD, range.as_ptr()) } {
        0 => Ok(0),
        _ => Err(io::Error::last_os_error()),
    }
}

fn watch(current: &Weak<Current>, timeout: Duration) {
    while let Some(current) = current.upgrade() {
        if let Ok(Some((since, call))) = current.lock().as_deref()
            && since.elapsed() > timeout.saturating_add(GRACE)
        {
            output::note(&format!("error: {}", timeout_message(call, timeout)));
            std::process::exit(1);
        }
        std::thread::sleep(LONGEST_NAP);
    }
}

impl Engine for Blocking {
    fn submit(&mut self, id: OpId, call: &Call) -> io::Result<()> {
        let mut segments = self.spare_calls.pop().map(|spare| spare.segments).unwrap_or_default();
        segments.clone_from(&call.segments);
        self.queue.push_back((id, Call { segments, ..*call }));
        Ok(())
    }

    fn reap(&mut self, patience: Duration, outcomes: &mut Vec<(OpId, Outcome)>) -> io::Result<()> {
        let Some((id, call)) = self.queue.pop_front() else {
            std::thread::sleep(patience);
            return Ok(());
        };
        let started = Instant::now();
        self.set_current(Some((started, Call { segments: Vec::new(), ..call })));
        let outcome = self.make(&call);
        self.set_current(None);
        let is_late = started.elapsed() > self.timeout;
        outcomes.push((id, if is_late { Err(io::ErrorKind::TimedOut.into()) } else { outcome }));
        self.spare_calls.push(call);
        Ok(())
    }
}
