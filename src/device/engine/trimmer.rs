//! Trims a block device on another thread. A trim can take milliseconds, and io_uring has no
//! operation for it before Linux 6.12.

use std::fs::File;
use std::io::{self, PipeReader, Write};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;

use super::{Call, Outcome, sync};
use crate::device::OpId;

pub struct Trimmer {
    calls: Sender<(OpId, Call)>,
    pub outcomes: Receiver<(OpId, Outcome)>,
    /// It gets one byte after each outcome. So a ring can wait for trims along with its other calls.
    pub bell: PipeReader,
    worker: JoinHandle<()>,
}

impl Trimmer {
    pub fn start(file: File) -> io::Result<Self> {
        let ((calls, received), (send, outcomes)) = (channel(), channel());
        let (bell, mut ringer) = io::pipe()?;
        let worker = std::thread::Builder::new().spawn(move || {
            for (id, call) in received {
                if send.send((id, sync::trim(&file, &call))).is_err()
                    || ringer.write_all(&[0]).is_err()
                {
                    return;
                }
            }
        })?;
        Ok(Self { calls, outcomes, bell, worker })
    }

    pub fn submit(&self, id: OpId, call: &Call) -> io::Result<()> {
        self.calls.send((id, call.clone())).map_err(io::Error::other)
    }

    /// Returns when its thread has closed the device. No trim may be unfinished.
    pub fn stop(self) {
        drop(self.calls);
        let _ = self.worker.join();
    }
}
