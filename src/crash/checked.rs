//! A scheme whose invariants are checked after every step.

use crate::base::error::Result;
use crate::scheme::{Host, Io, Job, JobRunner, Timer};

pub struct Checked(pub Box<dyn JobRunner>);

impl JobRunner for Checked {
    fn start(&mut self, host: &mut Host, job: Job) -> Result<()> {
        self.0.start(host, job)?;
        self.0.check_invariants(host)
    }

    fn expect(&mut self, job: &Job) {
        self.0.expect(job);
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        self.0.tick(host, timer)?;
        self.0.check_invariants(host)
    }

    /// `advance` follows, and checks.
    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        self.0.io_done(host, io)
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.0.advance(host)?;
        self.0.check_invariants(host)
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        let is_drained = self.0.drain(host)?;
        self.0.check_invariants(host).map(|()| is_drained)
    }
}
