//! Requests that go round the cache, and the rule that protects freed blocks from them and from
//! other data that goes home outside a transaction.

use super::{Cache, Cause, Store, Work};
use crate::base::error::Result;
use crate::scheme::{Host, Job, JobRunner, Mechanism};
use crate::trace::{Op, Role};

impl<S: Store> Cache<S> {
    /// The cache first gives up its own copies of the blocks.
    pub(super) fn send_directly(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        // A commit waits for direct writes, so more of them could hold it up for ever.
        if work.job.op == Op::Write && self.wanted_commit.is_some() {
            return Ok(false);
        }
        let blocks = work.job.blocks();
        if self.store.write_back(host, blocks.clone(), false)?.is_none()
            || !self.until_granted(host, work, |store, host| store.release(host, blocks.clone()))?
        {
            return Ok(false);
        }
        host.mechanisms.note(Mechanism::DirectTransfer);
        let bypass = self.bypass.as_mut().expect("the settings announce direct I/O");
        bypass.start(host, work.job.clone()).map(|()| true)
    }

    #[inline]
    pub(super) fn awaits_direct_write(&self, job: &Job) -> bool {
        self.bypass.as_ref().is_some_and(|it| it.covers(job))
    }

    pub(super) fn flush_device(&mut self, host: &mut Host) {
        self.bypass.iter_mut().for_each(|it| it.unflushed = false);
        self.syncs.start_flush(host);
    }

    /// Committed metadata may point to what direct writes wrote, so that must be durable first.
    /// Returns whether it is, or will be by the flush of a log on the device.
    #[inline]
    pub(super) fn settle_direct_writes(&mut self, host: &mut Host, cause: Cause) -> bool {
        let Some(bypass) = &self.bypass else { return true };
        if bypass.writes().next().is_some() {
            return false;
        }
        if self.logs_on_device && cause == Cause::Policy {
            return true;
        }
        if bypass.unflushed && !self.syncs.is_flushing {
            self.flush_device(host);
        }
        !self.syncs.is_flushing
    }

    /// Unlogged data may not enter a freed block before the freeing has committed. The layout
    /// nearly always sees to that, but it cannot know in what order threads will run.
    #[inline]
    pub(super) fn awaits_commit_of_freeing(&mut self, host: &mut Host, job: &Job) -> Result<bool> {
        let is_unlogged = job.role == Role::Direct || self.orders_data && !job.meta;
        if self.freed.is_empty() || job.op != Op::Write || !is_unlogged {
            return Ok(false);
        }
        let freed_at =
            self.freed.within(job.blocks()).map(|(_, ordinal)| ordinal).max().unwrap_or(0);
        if freed_at > self.last_commit.0 {
            self.want_commit(Cause::Policy);
            self.start_wanted_commit(host)?;
        }
        Ok(freed_at > self.durable_ordinal())
    }
}
