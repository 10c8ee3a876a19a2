//! What the replay loop itself costs: it is timed over a scheme that does nothing.

use std::sync::LazyLock;

use super::bulk_io;
use crate::base::clock::thread_cpu_ns;
use crate::base::error::Result;
use crate::device::Null;
use crate::measure::recorder::Recorder;
use crate::replay::{Action, Driver, Feed, InOrder, Step};
use crate::scheme::{Host, Io, Job, JobRunner, Payload};
use crate::trace::Command;

const REQUESTS: u64 = 20_000;

/// It ends every job at once.
pub struct Nothing;

impl JobRunner for Nothing {
    fn start(&mut self, host: &mut Host, job: Job) -> Result<()> {
        host.finished.push(job.id);
        Ok(())
    }

    fn io_done(&mut self, _: &mut Host, _: &Io) -> Result<()> {
        Ok(())
    }

    fn advance(&mut self, _: &mut Host) -> Result<()> {
        Ok(())
    }

    fn drain(&mut self, _: &mut Host) -> Result<bool> {
        Ok(true)
    }

    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        Ok(())
    }
}

fn measure() -> Result<f64> {
    let job = |ordinal| Job { ordinal, ..Job::new(Command::Read, 0..8) };
    let steps: Vec<_> =
        (1..=REQUESTS).map(|ordinal| Step::from(Action::Job(job(ordinal)))).collect();
    let (mut feed, mut device) = (Feed::from(steps), Null::new(None));
    let mut host = Host::new(bulk_io::buffer()?, Payload::new(0));
    let mut driver = Driver::new(&mut device, Recorder::new(1), 1);
    let before_ns = thread_cpu_ns();
    driver.replay(&mut Nothing, &mut host, &mut feed, &mut InOrder::new(false))?;
    Ok((thread_cpu_ns() - before_ns) as f64
        / driver.observer.figures.requests.count().max(1) as f64)
}

/// `None` after Ctrl-C, which stops the loop that would be timed.
pub fn own_ns_per_request() -> Option<f64> {
    static MEASURED: LazyLock<Option<f64>> =
        LazyLock::new(|| measure().ok().filter(|_| !crate::base::interrupt::requested()));
    *MEASURED
}
