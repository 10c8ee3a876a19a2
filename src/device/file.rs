//! A real target behind an engine: finishes short transfers, retries what was interrupted, and
//! turns every other fault into an error that ends the run.

use std::io;
use std::time::Duration;

use super::engine::{Action, Call, Engine, NOTHING_ELSE_TO_DO, Outcome, timeout_message};
use super::{Completion, Device, DeviceOp, OpId, Wait};
use crate::base::clock::{Clock, LONGEST_NAP};
use crate::base::error::{Error, Result, remedy_for};
use crate::base::warning::Warning;
use crate::pmem::Memory;
use crate::trace::Op;

/// Interruptions in a row, with no progress, before a call counts as failed.
const MAX_RETRIES: u32 = 1000;

struct Pending {
    call: Call,
    /// `None` once it has completed.
    submitted_ns: Option<u64>,
    retries: u32,
}

pub struct Limits {
    pub size_bytes: u64,
    pub sector_bytes: u64,
    pub timeout: Duration,
    /// Ways to discard, best first.
    pub discards: &'static [Action],
}

pub struct FileDevice {
    name: String,
    engine: Box<dyn Engine>,
    limits: Limits,
    clock: Clock,
    pending: Vec<Pending>,
    outcomes: Vec<(OpId, Outcome)>,
    checked_timeouts_ns: u64,
    skipped_discards: u64,
    /// Calls on a range only make sense while the target is as large as it was.
    has_shrunk: Box<dyn Fn() -> bool>,
}

impl FileDevice {
    pub fn new(
        name: String,
        engine: Box<dyn Engine>,
        limits: Limits,
        has_shrunk: Box<dyn Fn() -> bool>,
    ) -> Self {
        Self {
            name,
            engine,
            limits,
            clock: Clock::start(),
            pending: Vec::new(),
            outcomes: Vec::new(),
            checked_timeouts_ns: 0,
            skipped_discards: 0,
            has_shrunk,
        }
    }

    fn failure(&self, id: OpId, cause: &io::Error) -> Error {
        let call = &self.pending[id as usize].call;
        if cause.kind() == io::ErrorKind::TimedOut && cause.raw_os_error().is_none() {
            return Error::failed(timeout_message(call, self.limits.timeout)).at(&self.name);
        }
        let remedy = if (self.has_shrunk)() {
            "the target has shrunk; keep other programs away from it"
        } else {
            remedy_for(cause)
        };
        Error::failed(format!("{}: {call} failed: {cause}; {remedy}", self.name))
    }

    fn send(&mut self, id: OpId) -> Result<()> {
        self.engine
            .submit(id, &self.pending[id as usize].call)
            .map_err(|cause| self.failure(id, &cause))
    }

    /// Returns whether the operation is complete. If not, the rest of it has been sent.
    fn settle(&mut self, id: OpId, outcome: Outcome) -> Result<bool> {
        let Pending { call, retries, .. } = &mut self.pending[id as usize];
        let is_transfer = matches!(call.action, Action::Read | Action::Write { .. });
        let cause = match outcome {
            Ok(len) if !is_transfer || len as u64 >= call.len_bytes => return Ok(true),
            Ok(0) => io::Error::other("it reached the end of the target"),
            Ok(len) => {
                // Direct I/O needs an aligned start, so part of a sector is done again.
                let whole = len as u64 / self.limits.sector_bytes * self.limits.sector_bytes;
                *retries = if whole > 0 { 0 } else { *retries };
                skip(call, whole as usize);
                io::ErrorKind::Interrupted.into()
            }
            Err(cause) => cause,
        };
        match cause.kind() {
            io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock if *retries < MAX_RETRIES => {
                *retries += 1
            }
            io::ErrorKind::Unsupported if !is_transfer && call.action != Action::Flush => {
                if self.limits.discards.first() == Some(&call.action) {
                    self.limits.discards = &self.limits.discards[1..];
                }
                let Some(next) = self.limits.discards.first() else {
                    self.skipped_discards += 1;
                    return Ok(true);
                };
                call.action = *next;
            }
            _ => return Err(self.failure(id, &cause)),
        }
        self.send(id).map(|()| false)
    }

    fn check_health(&mut self, now_ns: u64) -> Result<()> {
        if now_ns < self.checked_timeouts_ns + LONGEST_NAP.as_nanos() as u64 {
            return Ok(());
        }
        self.checked_timeouts_ns = now_ns;
        let timeout = self.limits.timeout;
        let waiting = self.pending.iter().filter_map(|it| Some((it.submitted_ns?, &it.call)));
        match waiting.min_by_key(|(submitted_ns, _)| *submitted_ns) {
            Some((since_ns, call)) if now_ns - since_ns > timeout.as_nanos() as u64 => {
                Err(Error::failed(timeout_message(call, timeout)).at(&self.name))
            }
            _ => self.check_size(),
        }
    }

    /// A write past the end of a file grows it again, which would hide the loss.
    fn check_size(&self) -> Result<()> {
        if (self.has_shrunk)() {
            let (name, size) = (&self.name, self.limits.size_bytes);
            return Err(Error::failed(format!(
                "{name}: it shrank below its {size} bytes during the run; keep other programs away from it"
            )));
        }
        Ok(())
    }
}

fn skip(call: &mut Call, mut len: usize) {
    (call.offset_bytes, call.len_bytes) =
        (call.offset_bytes + len as u64, call.len_bytes - len as u64);
    call.segments.retain_mut(|segment| {
        let skipped = len.min(segment.len);
        (*segment, len) = (segment.part(skipped, segment.len - skipped), len - skipped);
        segment.len > 0
    });
}

impl Device for FileDevice {
    fn submit(&mut self, id: OpId, op: &DeviceOp, _: &mut Memory, now_ns: u64) -> Result<()> {
        assert!(
            op.end_bytes() <= self.limits.size_bytes,
            "an operation past the end of the target"
        );
        while self.pending.len() <= id as usize {
            let call =
                Call { action: Action::Flush, offset_bytes: 0, len_bytes: 0, segments: Vec::new() };
            self.pending.push(Pending { call, submitted_ns: None, retries: 0 });
        }
        let Pending { call, submitted_ns, retries } = &mut self.pending[id as usize];
        call.action = match op.op {
            Op::Read => Action::Read,
            Op::Write => Action::Write { durable: op.fua },
            Op::Flush => Action::Flush,
            Op::Discard => *self.limits.discards.first().unwrap_or(&Action::PunchHole),
        };
        (call.offset_bytes, call.len_bytes) = (op.offset_bytes, op.len_bytes);
        call.segments.clone_from(&op.segments);
        (*submitted_ns, *retries) = (Some(now_ns), 0);
        self.send(id)
    }

    fn wait(&mut self, wait: Wait, _: &mut Memory, done: &mut Vec<Completion>) -> Result<()> {
        let patience = match wait {
            Wait::No => Duration::ZERO,
            Wait::Completion => NOTHING_ELSE_TO_DO,
            // Near the deadline the caller's loop is the spin.
            Wait::Until(deadline_ns) => {
                self.clock.nap_before(deadline_ns).unwrap_or_default().min(NOTHING_ELSE_TO_DO / 2)
            }
        };
        let mut outcomes = std::mem::take(&mut self.outcomes);
        self.engine.reap(patience, &mut outcomes).map_err(|cause| {
            Error::failed(format!("{}: the engine failed: {cause}; try --engine sync", self.name))
        })?;
        if !outcomes.is_empty() || !patience.is_zero() {
            let done_ns = self.clock.now_ns();
            for (id, outcome) in outcomes.drain(..) {
                if self.settle(id, outcome)? {
                    self.pending[id as usize].submitted_ns = None;
                    done.push(Completion { id, done_ns });
                }
            }
            self.check_health(done_ns)?;
        }
        self.outcomes = outcomes;
        Ok(())
    }

    fn keep_schedule(&mut self) {
        self.engine.keep_schedule();
    }

    fn has_real_clock(&self) -> bool {
        true
    }

    fn now_ns(&mut self) -> u64 {
        self.clock.now_ns()
    }

    fn spend(&mut self, ns: u64) {
        self.clock.spin_until(self.clock.now_ns() + ns);
    }

    fn finish(&self) -> Result<Vec<Warning>> {
        self.check_size()?;
        let skipped = (self.skipped_discards > 0).then(|| {
            let message = "the target cannot discard, so the trace's discards did nothing to it; use a target that can";
            Warning::new("discards-skipped", message)
        });
        Ok(skipped.into_iter().collect())
    }
}
