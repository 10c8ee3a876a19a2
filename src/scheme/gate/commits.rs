//! Starting commits, and knowing how far they have come.

use std::collections::VecDeque;

use super::{Cause, Gate, Store, Ticket};
use crate::base::error::Result;
use crate::scheme::{Host, Job, JobId};
use crate::workload::CommitProgress;

#[derive(Default)]
pub struct Commits {
    /// Jobs go on through the gate while a wanted commit cannot start, and then share that commit.
    pub groups: bool,
    /// A commit has been asked for, and has not started.
    pub wanted: Option<Cause>,
    pub newest: Ticket,
    pub progress: CommitProgress,
    /// The last job that passed the gate makes everything durable, or no job has passed.
    pub is_all_synced: bool,
    /// The jobs that make everything durable, each with the commit that ends it. `None` stands for
    /// the wanted commit.
    pub waiters: VecDeque<(JobId, Option<Ticket>)>,
}

impl Commits {
    pub fn new(groups: bool) -> Self {
        Self { groups, is_all_synced: true, ..Self::default() }
    }

    pub fn want(&mut self, cause: Cause) {
        self.wanted = self.wanted.max(Some(cause));
    }
}

impl<S: Store> Gate<S> {
    /// Returns false if a commit is wanted and cannot start yet.
    #[inline]
    pub(super) fn start_wanted_commit(&mut self, host: &mut Host) -> Result<bool> {
        match self.commits.wanted {
            Some(cause) => self.start_commit(host, cause),
            None => Ok(true),
        }
    }

    fn start_commit(&mut self, host: &mut Host, cause: Cause) -> Result<bool> {
        if !self.settle_direct_writes(host, cause) {
            return Ok(false);
        }
        // The newest commit is about to be replaced, so see first whether it has finished.
        self.commit_progress();
        let Some(ticket) = self.store.commit(host, self.mark, cause)? else { return Ok(false) };
        let commits = &mut self.commits;
        commits.progress.covered = self.mark.requests();
        if ticket != commits.newest {
            commits.progress.started_after = self.mark.requests();
        }
        (commits.newest, commits.wanted) = (ticket, None);
        for (_, awaited) in commits.waiters.iter_mut().rev().take_while(|it| it.1.is_none()) {
            *awaited = Some(ticket);
        }
        self.syncs.note_commit_started(ticket);
        Ok(true)
    }

    #[inline]
    pub(super) fn commit_progress(&mut self) -> CommitProgress {
        let progress = &mut self.commits.progress;
        if progress.durable < progress.covered && self.commits.newest <= self.store.durable() {
            progress.durable = progress.covered;
            self.rules.note_durable(progress.durable);
        }
        *progress
    }

    #[inline]
    pub(super) fn finish_committed_jobs(&mut self, host: &mut Host) {
        while let Some(&(id, Some(ticket))) = self.commits.waiters.front()
            && ticket <= self.store.durable()
        {
            self.commits.waiters.pop_front();
            host.finished.push(id);
        }
    }

    /// Whether a write must wait because the freeing of its blocks has not committed. It asks for
    /// that commit.
    pub(super) fn awaits_commit_of_freeing(&mut self, host: &mut Host, job: &Job) -> Result<bool> {
        let Some(freeing) = self.rules.freeing_before(job.command, job.meta, job.blocks()) else {
            return Ok(false);
        };
        if freeing > self.commits.progress.covered {
            self.commits.want(Cause::Policy);
            self.start_wanted_commit(host)?;
        }
        Ok(freeing > self.commit_progress().durable)
    }
}
