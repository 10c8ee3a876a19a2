//! Applying writes, discards, flushes and timers, strictly in trace order.

use super::{Admission, AtGate, Cache, Cause, Store, Work, take_slot};
use crate::base::error::Result;
use crate::scheme::{Host, Job, Mechanism, Timer, TracePrefix};
use crate::trace::{Op, Role};

/// Such a job keeps its place among the reads of its blocks. The range of any other flush only
/// says what to send.
#[inline]
fn changes_cached_blocks(job: &Job) -> bool {
    job.op != Op::Flush || job.role == Role::Evict
}

impl<S: Store> Cache<S> {
    #[inline]
    pub(super) fn arrive_at_gate(&mut self, host: &mut Host, mut work: Work) -> Result<()> {
        if !self.gate.is_empty() {
            // Behind others it changes nothing, and they move only on a completion.
            self.fill_edges_early(host, &mut work)?;
            self.wait_at_gate(work);
            return Ok(());
        }
        if self.wanted_commit.is_none() && self.apply(host, &mut work)? {
            self.pass(host, &work);
        } else {
            self.wait_at_gate(work);
        }
        let is_settled = self.gate.is_empty()
            && self.wanted_commit.is_none()
            && self.committing.is_empty()
            && self.syncs.is_idle();
        if is_settled { Ok(()) } else { self.open_gate(host) }
    }

    fn wait_at_gate(&mut self, work: Work) {
        if changes_cached_blocks(&work.job) {
            self.gated.add(&work.job);
        }
        self.gate.push_back(AtGate::Work(work));
    }

    /// Lets through as much as can go.
    pub(super) fn open_gate(&mut self, host: &mut Host) -> Result<()> {
        loop {
            let inside_request = matches!(self.gate.front(), Some(AtGate::Work(it)) if it.next_block < it.admitted_end);
            if !inside_request && !self.start_wanted_commit(host)? && !self.group_commit {
                break;
            }
            match self.gate.pop_front() {
                None => break,
                Some(AtGate::Timer(Timer::Commit)) => {
                    self.store.note_commit_timer();
                    self.want_commit(Cause::Policy);
                }
                Some(AtGate::Timer(Timer::Checkpoint)) => self.store.checkpoint(host),
                Some(AtGate::Timer(Timer::WriteBack)) => self.store.expire(host),
                Some(AtGate::Work(mut work)) => {
                    if !self.apply(host, &mut work)? {
                        self.gate.push_front(AtGate::Work(work));
                        break;
                    }
                    if changes_cached_blocks(&work.job) {
                        self.gated.remove(&work.job);
                    }
                    self.pass(host, &work);
                }
            }
        }
        while let Some(&(id, Some(ticket))) = self.committing.front()
            && ticket <= self.store.durable()
        {
            self.committing.pop_front();
            host.finished.push(id);
        }
        if !self.syncs.is_idle() {
            self.advance_file_syncs(host);
        }
        Ok(())
    }

    pub(super) fn want_commit(&mut self, cause: Cause) {
        self.wanted_commit = self.wanted_commit.max(Some(cause));
    }

    /// Returns false if a commit is wanted and cannot start yet.
    #[inline]
    pub(super) fn start_wanted_commit(&mut self, host: &mut Host) -> Result<bool> {
        let Some(cause) = self.wanted_commit else { return Ok(true) };
        if !self.settle_direct_writes(host, cause) {
            return Ok(false);
        }
        self.durable_ordinal();
        let Some(ticket) = self.store.commit(host, self.mark, cause)? else { return Ok(false) };
        if ticket != self.last_commit.1 {
            self.started_ordinal = self.mark.requests();
        }
        self.last_commit = (self.mark.requests(), ticket);
        self.syncs.commit_started(ticket);
        self.wanted_commit = None;
        for (_, awaited) in self.committing.iter_mut().rev().take_while(|it| it.1.is_none()) {
            *awaited = Some(ticket);
        }
        Ok(true)
    }

    #[inline]
    fn pass(&mut self, host: &mut Host, work: &Work) {
        self.mark = TracePrefix::new(work.job.ordinal, 0);
        let job = &work.job;
        self.changed = !(job.is_full_flush() || job.fua);
        match job.role {
            Role::Change { data_too } => self.syncs.note_change(job, data_too),
            Role::Dead { was_on_disk: true }
                if self.orders_data || self.has_journal && self.bypass.is_some() =>
            {
                self.freed.set(job.blocks(), job.ordinal)
            }
            Role::Plain | Role::Dead { .. } => {}
            Role::WriteBack { .. } | Role::Direct => return self.syncs.note_sent(job),
            // These end in the bypass, or among the file syncs.
            _ => return,
        }
        if self.changed {
            host.finished.push(job.id);
        } else {
            self.want_commit(Cause::Flush);
            self.committing.push_back((job.id, None));
        }
    }

    /// Returns whether the whole job has been applied.
    #[inline]
    fn apply(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        let job = &work.job;
        if changes_cached_blocks(job) && self.reads.precede(job) {
            return Ok(false);
        }
        if job.op == Op::Flush {
            return if job.role == Role::Plain {
                Ok(true)
            } else {
                self.start_file_sync(host, work)
            };
        }
        let (blocks, role) = (job.blocks(), job.role);
        let has_started = work.admitted_end > blocks.start;
        if !has_started && self.awaits_commit_of_freeing(host, job)? {
            work.stall(host);
            return Ok(false);
        }
        if role == Role::Direct {
            return self.send_directly(host, work);
        }
        if self.awaits_direct_write(job) {
            return Ok(false);
        }
        if job.op == Op::Discard && !blocks.is_empty() {
            let drop_blocks = if role == Role::Plain { S::discard } else { S::forget };
            let is_dropped = self.until_granted(host, work, |store, host| {
                drop_blocks(store, host, blocks.clone())
            })?;
            let mechanism =
                if role == Role::Plain { Mechanism::Discard } else { Mechanism::DeadBlock };
            host.mechanisms.note_if(is_dropped, mechanism);
            return Ok(is_dropped);
        }
        while work.next_block < blocks.end {
            if work.next_block == work.admitted_end && !self.admit_next_piece(host, work)? {
                return Ok(false);
            }
            if !self.write_next_block(host, work)? {
                return Ok(false);
            }
            work.next_block += 1;
        }
        Ok(true)
    }

    /// A piece is the whole write, unless no transaction could hold that.
    #[inline]
    fn admit_next_piece(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        let (blocks, first, meta) = (work.job.blocks(), work.next_block, work.job.meta);
        let end = blocks.end.min(first.saturating_add(self.store.transaction_limit()));
        if first > blocks.start {
            self.mark = TracePrefix::new(work.job.ordinal - 1, first - blocks.start);
        }
        let granted =
            self.until_granted(host, work, |store, host| store.admit(host, first..end, meta))?;
        if granted {
            host.counters.split_writes += u64::from(first == blocks.start && end < blocks.end);
            work.admitted_end = end;
        }
        Ok(granted)
    }

    #[inline]
    pub(super) fn until_granted(
        &mut self,
        host: &mut Host,
        work: &mut Work,
        ask: impl Fn(&mut S, &mut Host) -> Admission,
    ) -> Result<bool> {
        loop {
            match ask(&mut self.store, host) {
                Admission::Granted => return Ok(true),
                Admission::CommitFirst => {
                    self.want_commit(Cause::Policy);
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

    #[inline]
    fn write_next_block(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        let block = work.next_block;
        let found = self.store.table().find(block);
        self.count(host, work, found);
        let slot = match found {
            Some(slot) => {
                self.store.table().touch(slot);
                Some(slot)
            }
            None if work.job.covers_whole(block) => {
                self.store.table().note_miss(block);
                take_slot(&mut self.store, host)?
                    .inspect(|slot| self.store.table().list(*slot, block))
            }
            None => self.fill(host, block)?,
        };
        if slot.is_some_and(|slot| self.store.table().is_filling(slot)) {
            return Ok(false);
        }
        let written = match slot {
            Some(slot) => self.store.write(host, &work.job, slot)?,
            None => false,
        };
        if !written {
            work.stall(host);
        }
        Ok(written)
    }
}
