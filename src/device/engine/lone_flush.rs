//! Makes a flush in the calling thread when that thread would only wait for it.
//!
//! io_uring hands every flush to a worker thread. A program's own fsync has no such hand-over. So it
//! would be a cost of the harness, and one that only the schemes that flush would pay.

use std::io;
use std::time::Duration;

use super::sync::Blocking;
use super::uring::Uring;
use super::{Action, Call, Engine, NOTHING_ELSE_TO_DO, Outcome};
use crate::device::OpId;

const FLUSH: Call =
    Call { action: Action::Flush, offset_bytes: 0, len_bytes: 0, segments: Vec::new() };

pub struct LoneFlush {
    ring: Uring,
    blocking: Blocking,
    /// A flush that came while the device was idle, and that neither engine has yet.
    held: Option<OpId>,
    /// The caller looks for completions once before it waits. Only that one look delays the flush.
    has_looked: bool,
}

impl LoneFlush {
    pub fn new(ring: Uring, blocking: Blocking) -> Self {
        Self { ring, blocking, held: None, has_looked: false }
    }

    fn release(&mut self) -> io::Result<()> {
        match self.held.take() {
            Some(id) => self.ring.submit(id, &FLUSH),
            None => Ok(()),
        }
    }
}

impl Engine for LoneFlush {
    fn submit(&mut self, id: OpId, call: &Call) -> io::Result<()> {
        self.release()?;
        if call.action == Action::Flush && !self.ring.is_busy() {
            (self.held, self.has_looked) = (Some(id), false);
            return Ok(());
        }
        self.ring.submit(id, call)
    }

    fn keep_schedule(&mut self) {
        self.ring.keep_schedule();
    }

    fn reap(&mut self, patience: Duration, outcomes: &mut Vec<(OpId, Outcome)>) -> io::Result<()> {
        if let Some(id) = self.held.take_if(|_| patience == NOTHING_ELSE_TO_DO) {
            self.blocking.submit(id, &FLUSH)?;
            return self.blocking.reap(patience, outcomes);
        }
        if self.held.is_some()
            && patience.is_zero()
            && !std::mem::replace(&mut self.has_looked, true)
        {
            return Ok(());
        }
        self.release()?;
        self.ring.reap(patience, outcomes)
    }
}
