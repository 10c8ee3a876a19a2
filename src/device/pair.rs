//! The target and a cache drive, as one device. The target's clock is the clock of both.

use super::{Completion, Device, DeviceOp, DriveRole, OpId, Wait};
use crate::base::error::Result;
use crate::base::warning::Warning;
use crate::pmem::Memory;

/// A thread cannot sleep on both drives, so it asks each in turn while both are busy. After this
/// long with no answer it starts to nap, which also lets each drive check its timeout.
const LONGEST_SPIN_NS: u64 = 20_000_000;
const NAP_NS: u64 = 1_000_000;

pub struct Pair<'a> {
    /// By `DriveRole`.
    drives: [Box<dyn Device + 'a>; 2],
    in_flight: [usize; 2],
    last_event_ns: u64,
}

impl<'a> Pair<'a> {
    /// Both must run on the real clock.
    pub fn new(target: Box<dyn Device + 'a>, cache: Box<dyn Device + 'a>) -> Self {
        Self { drives: [target, cache], in_flight: [0; 2], last_event_ns: 0 }
    }

    fn wait_on(
        &mut self,
        role: DriveRole,
        wait: Wait,
        memory: &mut Memory,
        done: &mut Vec<Completion>,
    ) -> Result<()> {
        let (known, now_ns) = (done.len(), self.now_ns());
        let drive = &mut self.drives[role as usize];
        let own_wait = match wait {
            Wait::Until(ns) => {
                Wait::Until(drive.now_ns().saturating_add(ns.saturating_sub(now_ns)))
            }
            other => other,
        };
        drive.wait(own_wait, memory, done)?;
        if done.len() > known {
            self.in_flight[role as usize] -= done.len() - known;
            self.last_event_ns = self.now_ns();
            done[known..].iter_mut().for_each(|it| it.done_ns = self.last_event_ns);
        }
        Ok(())
    }
}

impl Device for Pair<'_> {
    fn submit(&mut self, id: OpId, op: &DeviceOp, memory: &mut Memory, now_ns: u64) -> Result<()> {
        self.in_flight[op.drive as usize] += 1;
        self.last_event_ns = now_ns;
        let drive = &mut self.drives[op.drive as usize];
        let own_now_ns = drive.now_ns();
        drive.submit(id, op, memory, own_now_ns)
    }

    fn wait(&mut self, wait: Wait, memory: &mut Memory, done: &mut Vec<Completion>) -> Result<()> {
        match self.in_flight {
            [_, 0] => return self.wait_on(DriveRole::Target, wait, memory, done),
            [0, _] => return self.wait_on(DriveRole::Cache, wait, memory, done),
            _ => {}
        }
        for role in [DriveRole::Target, DriveRole::Cache] {
            let now_ns = self.now_ns();
            let short_wait = match wait {
                _ if now_ns < self.last_event_ns + LONGEST_SPIN_NS => Wait::No,
                Wait::No => Wait::No,
                Wait::Completion => Wait::Until(now_ns + NAP_NS),
                Wait::Until(ns) => Wait::Until(ns.min(now_ns + NAP_NS)),
            };
            self.wait_on(role, short_wait, memory, done)?;
        }
        Ok(())
    }

    fn now_ns(&mut self) -> u64 {
        self.drives[DriveRole::Target as usize].now_ns()
    }

    fn keep_schedule(&mut self) {
        self.drives.iter_mut().for_each(|drive| drive.keep_schedule());
    }

    fn has_real_clock(&self) -> bool {
        true
    }

    fn spend(&mut self, ns: u64) {
        self.drives[DriveRole::Target as usize].spend(ns);
    }

    fn finish(&self) -> Result<Vec<Warning>> {
        let [target, cache] = &self.drives;
        Ok([target.finish()?, cache.finish()?].concat())
    }
}
