//! Passing the gate: timers and all jobs but reads take effect here, in the order of their issue.

use super::{Admission, Cause, Gate, Store, Waiting, Work, Written};
use crate::base::error::Result;
use crate::scheme::{Host, Job, Mechanism, Timer, TracePrefix};
use crate::trace::{Command, Handle, Op};

/// Such a job must keep its place among the reads of its blocks.
#[inline]
fn changes_cached_blocks(job: &Job) -> bool {
    job.op() != Op::Flush || job.command == Command::Evict
}

impl<S: Store> Gate<S> {
    #[inline]
    pub(super) fn arrive(&mut self, host: &mut Host, mut work: Work) -> Result<()> {
        if !self.queue.is_empty() {
            // Earlier jobs are waiting, so this one must queue. Only a finished device operation
            // can release them.
            self.fill_edges_early(host, &mut work)?;
            self.enqueue(work);
            return Ok(());
        }
        if self.commits.wanted.is_none() && self.apply(host, &mut work)? {
            self.pass(host, &work.job);
        } else {
            self.enqueue(work);
        }
        let is_settled = self.queue.is_empty()
            && self.commits.wanted.is_none()
            && self.commits.waiters.is_empty()
            && self.syncs.is_idle();
        if is_settled { Ok(()) } else { self.open(host) }
    }

    fn enqueue(&mut self, work: Work) {
        if changes_cached_blocks(&work.job) {
            self.queued_blocks.add(&work.job);
        }
        self.queue.push_back(Waiting::Work(work));
    }

    /// A write of part of a block needs the rest of that block. Reading it now lets the read
    /// overlap the wait in the queue.
    fn fill_edges_early(&mut self, host: &mut Host, work: &mut Work) -> Result<()> {
        let job = &work.job;
        if job.op() != Op::Write || job.command.is_direct() {
            return Ok(());
        }
        let blocks = job.blocks();
        for (edge, block) in [blocks.start, blocks.end - 1].into_iter().enumerate() {
            if !job.covers_whole(block)
                && self.store.find(block).is_none()
                && self.queued_blocks.latest(&blocks).is_none()
                && !self.overlaps_direct_transfer(job)
                && !self.reads.precede(job)
            {
                work.filled_early[edge] = self.store.fill_early(host, block)?;
            }
        }
        Ok(())
    }

    /// Lets through as much as can go.
    pub(super) fn open(&mut self, host: &mut Host) -> Result<()> {
        let gathers = S::GATHERS_SYNCS && self.commits.groups;
        while !self.queue.is_empty() || self.commits.wanted.is_some() {
            let is_gathering = gathers && !self.queue.is_empty();
            if !is_gathering
                && self.commits.wanted.is_some()
                && self.may_commit_here()
                && !self.start_wanted_commit(host)?
                && !self.commits.groups
            {
                break;
            }
            if self.pass_next(host)? {
                continue;
            }
            // The first job may be waiting for something that only the commit can free.
            let may_help = is_gathering && self.commits.wanted.is_some() && self.may_commit_here();
            if !(may_help && self.start_wanted_commit(host)?) {
                break;
            }
        }
        self.finish_committed_jobs(host);
        if !self.syncs.is_idle() {
            self.advance_syncs(host);
        }
        Ok(())
    }

    /// A commit may not fall inside a handle, or inside a write that has been admitted.
    #[inline]
    fn may_commit_here(&self) -> bool {
        match self.queue.front() {
            Some(Waiting::Work(work)) if work.next_block < work.admitted_end => false,
            Some(Waiting::Work(work)) => !self.is_inside_handle(&work.job),
            _ => !self.is_handle_open,
        }
    }

    #[inline]
    fn is_inside_handle(&self, job: &Job) -> bool {
        self.is_handle_open && job.handle.has_earlier_part()
    }

    /// Returns whether anything has left the queue.
    #[inline]
    fn pass_next(&mut self, host: &mut Host) -> Result<bool> {
        match self.queue.pop_front() {
            None => return Ok(false),
            Some(Waiting::EndOfHandle) => self.is_handle_open = false,
            Some(Waiting::Timer(timer)) => {
                self.store.tick(host, timer)?;
                if timer == Timer::Commit {
                    self.commits.want(Cause::Policy);
                }
            }
            Some(Waiting::Work(mut work)) => {
                if !self.apply(host, &mut work)? {
                    self.queue.push_front(Waiting::Work(work));
                    return Ok(false);
                }
                if changes_cached_blocks(&work.job) {
                    self.queued_blocks.remove(&work.job);
                }
                self.pass(host, &work.job);
            }
        }
        Ok(true)
    }

    /// The job has been applied. It ends now, unless something else will end it.
    #[inline]
    fn pass(&mut self, host: &mut Host, job: &Job) {
        self.mark = TracePrefix::new(job.ordinal, 0);
        self.commits.is_all_synced = false;
        self.is_handle_open = job.handle.has_later_part();
        match job.command {
            Command::Change { data_too } => {
                self.rules.note_change(job.inode, job.ordinal, data_too);
                host.finished.push(job.id);
            }
            Command::Forget { was_on_disk: true } => {
                self.rules.note_freed(job.blocks(), job.ordinal);
                host.finished.push(job.id);
            }
            Command::SyncAll | Command::DurableWrite => {
                self.commits.is_all_synced = true;
                self.commits.want(Cause::Flush);
                self.commits.waiters.push_back((job.id, None));
            }
            Command::StartWriteBack => {
                self.rules.note_data_sent(job.inode, job.ordinal);
                host.finished.push(job.id);
            }
            // The rest end in the bypass or among the syncs.
            Command::WriteBack | Command::DirectRead | Command::DirectWrite => {
                self.rules.note_data_sent(job.inode, job.ordinal);
            }
            Command::Commit { .. } | Command::CommitOrFlush { .. } | Command::FlushDevice => {}
            _ => host.finished.push(job.id),
        }
    }

    /// Returns whether the whole job has been applied.
    #[inline]
    fn apply(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        let job = &work.job;
        if changes_cached_blocks(job) && self.reads.precede(job) {
            return Ok(false);
        }
        if job.op() == Op::Flush {
            return self.apply_sync_part(host, job);
        }
        let (blocks, command) = (job.blocks(), job.command);
        let has_started = work.admitted_end > blocks.start;
        if self.rules.has_freed_blocks()
            && !has_started
            && self.awaits_commit_of_freeing(host, job)?
        {
            work.stall(host);
            return Ok(false);
        }
        if command.is_direct() {
            return self.send_directly(host, work);
        }
        if self.overlaps_direct_transfer(job) {
            return Ok(false);
        }
        if let Handle::First { blocks } = job.handle
            && !has_started
            && !self.make_room_for_handle(host, work, blocks.into())?
        {
            return Ok(false);
        }
        if command.op() == Op::Discard && !blocks.is_empty() {
            return self.drop_blocks(host, work);
        }
        while work.next_block < blocks.end {
            if work.next_block == work.admitted_end && !self.admit_next_piece(host, work)? {
                return Ok(false);
            }
            let found = self.look_up(host, work);
            let written = self.store.write_block(host, &work.job, work.next_block, found)?;
            if let Written::Later { is_stall } = written {
                if is_stall {
                    work.stall(host);
                }
                return Ok(false);
            }
            work.next_block += 1;
        }
        Ok(true)
    }

    /// Commits first if the running transaction could not take the whole handle.
    #[inline]
    fn make_room_for_handle(
        &mut self,
        host: &mut Host,
        work: &mut Work,
        blocks: u64,
    ) -> Result<bool> {
        // A handle that no transaction could hold will be cut anyway.
        let blocks = if blocks > self.store.transaction_limit() { 0 } else { blocks };
        self.until_granted(host, work, |store, host| {
            Ok(if store.wants_early_commit(host) {
                Admission::CommitFirst
            } else {
                store.reserve(blocks)
            })
        })
    }

    fn drop_blocks(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        let (blocks, is_discard) = (work.job.blocks(), work.job.command == Command::Discard);
        let drop_blocks = if is_discard { S::discard } else { S::forget };
        let is_dropped =
            self.until_granted(host, work, |store, host| drop_blocks(store, host, blocks.clone()))?;
        let mechanism = if is_discard { Mechanism::Discard } else { Mechanism::DeadBlock };
        host.mechanisms.note_if(is_dropped, mechanism);
        Ok(is_dropped)
    }

    /// A piece is the whole write, unless no transaction could hold that.
    #[inline]
    fn admit_next_piece(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        let (blocks, first, meta) = (work.job.blocks(), work.next_block, work.job.meta);
        let end = blocks.end.min(first.saturating_add(self.store.transaction_limit()));
        if first > blocks.start {
            self.mark = TracePrefix::new(work.job.ordinal - 1, first - blocks.start);
        }
        let is_first_piece = first == blocks.start;
        let may_commit_early = !(is_first_piece && self.is_inside_handle(&work.job));
        let is_granted = self.until_granted(host, work, |store, host| {
            if may_commit_early && store.wants_early_commit(host) {
                return Ok(Admission::CommitFirst);
            }
            Ok(store.admit(host, first..end, meta))
        })?;
        if is_granted {
            host.counters.split_writes += u64::from(is_first_piece && end < blocks.end);
            work.admitted_end = end;
        }
        Ok(is_granted)
    }

    /// Asks the store, and commits if it needs that. Returns false if the job must wait.
    #[inline]
    pub(super) fn until_granted(
        &mut self,
        host: &mut Host,
        work: &mut Work,
        ask: impl Fn(&mut S, &mut Host) -> Result<Admission>,
    ) -> Result<bool> {
        loop {
            match ask(&mut self.store, host)? {
                Admission::Granted => return Ok(true),
                Admission::CommitFirst => {
                    self.commits.want(Cause::Policy);
                    if self.start_wanted_commit(host)? {
                        continue;
                    }
                }
                Admission::Wait => {}
            }
            work.stall(host);
            return Ok(false);
        }
    }
}
