//! The io_uring engine that polls. A ring that polls takes only reads and writes, so every other
//! call goes to a second ring.

use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use super::uring::{Completions, Uring};
use super::{Action, Call, Engine, Outcome};
use crate::device::OpId;
use crate::pmem::Anchor;

pub struct Polled {
    transfers: Uring,
    others: Uring,
}

impl Polled {
    pub fn new(file: File, memory: [Anchor; 2]) -> io::Result<Self> {
        let transfers = Uring::new(file.try_clone()?, memory.clone(), Completions::Polled)?;
        Ok(Self { transfers, others: Uring::new(file, memory, Completions::Interrupts)? })
    }
}

impl Engine for Polled {
    fn submit(&mut self, id: OpId, call: &Call) -> io::Result<()> {
        // A durable write may need a flush, which cannot be polled.
        match call.action {
            Action::Read | Action::Write { durable: false } => self.transfers.submit(id, call),
            _ => self.others.submit(id, call),
        }
    }

    fn keep_schedule(&mut self) {
        self.transfers.keep_schedule();
        self.others.keep_schedule();
    }

    fn reap(&mut self, patience: Duration, outcomes: &mut Vec<(OpId, Outcome)>) -> io::Result<()> {
        let (started, before) = (Instant::now(), outcomes.len());
        while self.transfers.is_busy() {
            self.transfers.reap(Duration::ZERO, outcomes)?;
            self.others.reap(Duration::ZERO, outcomes)?;
            if outcomes.len() > before || started.elapsed() >= patience {
                return Ok(());
            }
        }
        self.others.reap(patience, outcomes)
    }
}
