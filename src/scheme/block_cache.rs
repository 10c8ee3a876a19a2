//! A *block cache* lies between a scheme and its device, as a device-mapper cache lies below a file
//! system. The scheme takes it for the device, so any scheme can have one.

use super::{AwaitIo, Host, Io, IoQueue, Job, JobRunner, Timer};
use crate::base::error::Result;
use crate::device::OpId;

/// It must keep a drive's promise: a flush makes durable every write that has ended before it.
///
/// It gets the real device as `host.io`. It adds to `ended` each operation of the scheme that it
/// has completed.
pub trait BlockCache {
    /// Takes an operation of the scheme. Its memory is the cache's to use until it has ended.
    fn start(&mut self, id: OpId, io: &Io);
    /// One of its own operations has completed.
    fn io_done(&mut self, io: &Io);
    /// A second has passed by the trace's clock.
    fn tick(&mut self, host: &mut Host);
    /// Moves its work on, after a batch of `start` or `io_done`.
    fn advance(&mut self, host: &mut Host, ended: &mut Vec<OpId>) -> Result<()>;
    /// The scheme is drained. It works towards having all data durable at home, and says if it is.
    fn drain(&mut self, host: &mut Host) -> Result<bool>;
    /// How many blocks it holds that are not on their way home.
    fn held_blocks(&self) -> u64;
    /// Fails if it is in a state that must never be. Only a crash test calls it.
    fn check_invariants(&self) -> Result<()>;
}

/// Drains a cache that has been opened after a crash.
pub fn bring_home(cache: &mut dyn BlockCache, host: &mut Host, await_io: AwaitIo) -> Result<()> {
    while !cache.drain(host)? {
        let sent = Vec::from_iter(host.io.queued.iter().map(|id| host.io.get(*id).clone()));
        await_io(host)?;
        sent.iter().for_each(|io| cache.io_done(io));
    }
    Ok(())
}

/// A scheme on top of a block cache.
struct Stacked {
    scheme: Box<dyn JobRunner>,
    /// What the scheme takes for the device's queue.
    scheme_io: IoQueue,
    cache: Box<dyn BlockCache>,
    ended: Vec<OpId>,
    retired: Io,
}

/// Whatever is queued on `host.io` must be the scheme's. Nothing may be in flight.
pub fn stack(
    scheme: Box<dyn JobRunner>,
    cache: Option<Box<dyn BlockCache>>,
    host: &mut Host,
) -> Box<dyn JobRunner> {
    let Some(cache) = cache else { return scheme };
    let scheme_io = std::mem::take(&mut host.io);
    Box::new(Stacked { scheme, scheme_io, cache, ended: Vec::new(), retired: Io::default() })
}

impl Stacked {
    /// Runs one step of the scheme, and gives the cache the operations that it has queued.
    fn step<T>(
        &mut self,
        host: &mut Host,
        step: impl FnOnce(&mut Self, &mut Host) -> Result<T>,
    ) -> Result<T> {
        std::mem::swap(&mut host.io, &mut self.scheme_io);
        let outcome = step(self, host);
        std::mem::swap(&mut host.io, &mut self.scheme_io);
        for &id in &self.scheme_io.queued {
            self.cache.start(id, self.scheme_io.get(id));
        }
        self.scheme_io.queued.clear();
        self.cache.advance(host, &mut self.ended)?;
        // The scheme hears of what has ended in its next step, so that no step is long.
        host.io.wants_turn |=
            std::mem::take(&mut self.scheme_io.wants_turn) || !self.ended.is_empty();
        outcome
    }
}

impl JobRunner for Stacked {
    fn start(&mut self, host: &mut Host, job: Job) -> Result<()> {
        self.step(host, |it, host| it.scheme.start(host, job))
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        if timer == Timer::Second {
            self.cache.tick(host);
            return self.step(host, |_, _| Ok(()));
        }
        self.step(host, |it, host| it.scheme.tick(host, timer))
    }

    fn close_handle(&mut self, host: &mut Host) -> Result<()> {
        self.step(host, |it, host| it.scheme.close_handle(host))
    }

    fn io_done(&mut self, _: &mut Host, io: &Io) -> Result<()> {
        self.cache.io_done(io);
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.step(host, |it, host| {
            for id in it.ended.drain(..) {
                host.io.retire(id, &mut it.retired);
                it.scheme.io_done(host, &it.retired)?;
            }
            it.scheme.advance(host)
        })
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        Ok(self.step(host, |it, host| it.scheme.drain(host))? && self.cache.drain(host)?)
    }

    fn check_invariants(&self, host: &mut Host) -> Result<()> {
        self.cache.check_invariants()?;
        self.scheme.check_invariants(host)
    }
}
