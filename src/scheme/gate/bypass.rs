//! Direct transfers, which go round the cache.

use super::{Cause, Gate, Store, Work};
use crate::base::error::Result;
use crate::scheme::{Host, Job, JobRunner, Mechanism};
use crate::trace::Command;

impl<S: Store> Gate<S> {
    /// The cache first gives up its own copies of the blocks. Returns false if the job must wait.
    pub(super) fn send_directly(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        // A commit waits for direct writes, so a stream of them could hold it up for ever.
        if work.job.command == Command::DirectWrite && self.commits.wanted.is_some() {
            return Ok(false);
        }
        let blocks = work.job.blocks();
        let release = |store: &mut S, host: &mut Host| Ok(store.release(host, blocks.clone()));
        if self.store.write_back(host, blocks.clone(), false)?.is_none()
            || !self.until_granted(host, work, release)?
        {
            return Ok(false);
        }
        host.mechanisms.note(Mechanism::DirectTransfer);
        let bypass = self.bypass.as_mut().expect("the settings announce direct I/O");
        bypass.start(host, work.job.clone())?;
        Ok(true)
    }

    /// Whether an unfinished direct transfer has any of the job's blocks.
    #[inline]
    pub(super) fn overlaps_direct_transfer(&self, job: &Job) -> bool {
        self.bypass.as_ref().is_some_and(|it| it.covers(job))
    }

    /// Committed metadata may point to the data of direct writes, so that data must be durable
    /// first. Returns whether it is, or whether the commit's own flush will make it so.
    #[inline]
    pub(super) fn settle_direct_writes(&mut self, host: &mut Host, cause: Cause) -> bool {
        let Some(bypass) = &self.bypass else { return true };
        if bypass.writes().next().is_some() {
            return false;
        }
        if self.store.flushes_device_in_commit() && cause == Cause::Policy {
            return true;
        }
        if bypass.unflushed && !self.syncs.is_flushing {
            self.flush_device(host);
        }
        !self.syncs.is_flushing
    }
}
