//! Drives a user's scheme. Changes and syncs take their turn in trace order, so a commit holds a
//! prefix of the trace. Reads wait only for changes to their own blocks.

use std::collections::VecDeque;
use std::task::Poll;

use foldhash::HashSet;

use super::CacheScheme;
use super::in_flight::Access;
use super::machine::State;
use crate::base::error::Result;
use crate::base::units::BLOCK_LEN;
use crate::scheme::{Host, Io, Job, JobId, JobRunner, Settings, Timer, TracePrefix, overlap};
use crate::trace::{Op, Role};

struct Read {
    job: Job,
    /// `None` until it has its turn.
    missing: Option<Vec<u64>>,
    has_stalled: bool,
}

struct Change {
    job: Job,
    next_block: u64,
    /// Blocks below this have been counted as a hit or a miss.
    counted_end: u64,
    /// Blocks below this have a place in the running transaction.
    admitted_end: u64,
    has_stalled: bool,
}

/// A request counts once, however often it waits.
fn note_stall(host: &mut Host, has_stalled: &mut bool) {
    host.counters.stalls += u64::from(!*has_stalled);
    *has_stalled = true;
}

pub struct Runner<S> {
    scheme: S,
    state: State,
    transaction_limit: u64,
    group_commit: bool,
    reads: Vec<Read>,
    spare_lists: Vec<Vec<u64>>,
    /// `None` is the commit timer.
    changes: VecDeque<Option<Change>>,
    mark: TracePrefix,
    running: HashSet<u64>,
    has_deaths: bool,
    /// The inodes whose fsync, and then whose fdatasync, needs a commit.
    changed_inodes: [HashSet<u32>; 2],
    wants_commit: bool,
    is_committing: bool,
    syncs: Vec<JobId>,
}

impl<S: CacheScheme> Runner<S> {
    pub fn new(scheme: S, state: State, settings: &Settings, mark: TracePrefix) -> Self {
        Self {
            scheme,
            state,
            transaction_limit: settings.transaction_blocks(),
            group_commit: settings.group_commit,
            reads: Vec::new(),
            spare_lists: Vec::new(),
            changes: VecDeque::new(),
            mark,
            running: HashSet::default(),
            has_deaths: false,
            changed_inodes: Default::default(),
            wants_commit: false,
            is_committing: false,
            syncs: Vec::new(),
        }
    }

    fn count(&self, host: &mut Host, block: u64) {
        *(if self.scheme.holds(block) {
            &mut host.counters.hits
        } else {
            &mut host.counters.misses
        }) += 1;
    }

    /// Returns whether the read has finished.
    fn read(&mut self, host: &mut Host, read: &mut Read) -> Result<bool> {
        let job = &read.job;
        if read.missing.is_none()
            && self.changes.iter().flatten().any(|it| must_follow(job, &it.job))
        {
            return Ok(false);
        }
        let missing = read.missing.get_or_insert_with(|| {
            job.blocks().for_each(|block| self.count(host, block));
            let mut list = self.spare_lists.pop().unwrap_or_default();
            list.extend(job.blocks());
            list
        });
        let mut kept = 0;
        for index in 0..missing.len() {
            let block = missing[index];
            // A long read must not evict its own blocks before it has taken them.
            let has_room = (kept as u64) < self.transaction_limit.min(256);
            if has_room {
                let found = self.state.lend(host, None, |it| self.scheme.read(it, block))?;
                if let Poll::Ready(place) = found {
                    let place = self.state.borrow(Access::Look, place, BLOCK_LEN);
                    host.copy_out(job, block, place.map_err(|it| it.at("the answer of `read`"))?);
                    continue;
                }
                // A wait for its own data is a miss, and not a stall.
                if !self.state.may_be_reading(block) {
                    note_stall(host, &mut read.has_stalled);
                }
            }
            (missing[kept], kept) = (block, kept + 1);
        }
        missing.truncate(kept);
        if kept == 0 {
            host.finished.push(job.id);
            self.spare_lists.extend(read.missing.take());
        }
        Ok(kept == 0)
    }

    /// Returns whether the running transaction is durable.
    fn commit(&mut self, host: &mut Host) -> Result<bool> {
        if !self.running.is_empty() || self.has_deaths {
            self.is_committing =
                self.state.lend(host, None, |it| self.scheme.commit(it, self.mark.0))?.is_pending();
            if self.is_committing {
                return Ok(false);
            }
            host.counters.commits += 1;
        }
        self.running.clear();
        self.changed_inodes.iter_mut().for_each(HashSet::clear);
        (self.has_deaths, self.wants_commit) = (false, false);
        host.finished.append(&mut self.syncs);
        Ok(true)
    }

    fn apply_changes(&mut self, host: &mut Host) -> Result<()> {
        loop {
            // With group commit, the syncs that are waiting in line share this one.
            let is_due = self.is_committing
                || self.wants_commit && (!self.group_commit || self.changes.is_empty());
            if is_due && !self.commit(host)? {
                return Ok(());
            }
            let Some(change) = self.changes.pop_front() else { return Ok(()) };
            let Some(mut change) = change else {
                self.wants_commit = true;
                continue;
            };
            if !self.apply(host, &mut change)? {
                let is_inside = change.next_block > change.job.blocks().start
                    && change.next_block < change.admitted_end;
                self.changes.push_front(Some(change));
                // The change may be waiting for what only the commit can free.
                if self.wants_commit && !is_inside && !self.is_committing && self.commit(host)? {
                    continue;
                }
                return Ok(());
            }
            self.pass(host, &change.job);
        }
    }

    fn pass(&mut self, host: &mut Host, job: &Job) {
        self.mark = TracePrefix::new(job.ordinal, 0);
        let needs_commit = match job.role {
            Role::Change { .. } | Role::Direct => {
                let data_too = job.role != Role::Change { data_too: false };
                self.changed_inodes[..=usize::from(data_too)]
                    .iter_mut()
                    .for_each(|it| _ = it.insert(job.inode));
                false
            }
            Role::Commit { data_only, .. } => {
                job.inode == 0 || self.changed_inodes[usize::from(data_only)].contains(&job.inode)
            }
            _ => job.is_full_flush() || job.fua,
        };
        self.wants_commit |= needs_commit;
        (if needs_commit { &mut self.syncs } else { &mut host.finished }).push(job.id);
    }

    /// Returns whether the whole job has been applied.
    fn apply(&mut self, host: &mut Host, change: &mut Change) -> Result<bool> {
        let (job, blocks) = (&change.job, change.job.blocks());
        if job.op == Op::Flush || blocks.is_empty() {
            return Ok(true);
        }
        if self.reads.iter().any(|read| must_follow(job, &read.job)) {
            return Ok(false);
        }
        if job.op == Op::Discard {
            let is_done =
                self.state.lend(host, None, |it| self.scheme.forget(it, blocks))?.is_ready();
            self.has_deaths |= is_done;
            if !is_done {
                note_stall(host, &mut change.has_stalled);
            }
            return Ok(is_done);
        }
        while change.next_block < blocks.end {
            let block = change.next_block;
            if block == change.admitted_end {
                let piece = block..blocks.end.min(block.saturating_add(self.transaction_limit));
                if block > blocks.start {
                    self.mark = TracePrefix::new(job.ordinal - 1, block - blocks.start);
                }
                let joining = piece.clone().filter(|it| !self.running.contains(it)).count();
                if (self.running.len() + joining) as u64 > self.transaction_limit
                    && !self.commit(host)?
                {
                    note_stall(host, &mut change.has_stalled);
                    return Ok(false);
                }
                host.counters.split_writes +=
                    u64::from(block == blocks.start && piece.end < blocks.end);
                change.admitted_end = piece.end;
            }
            if std::mem::replace(&mut change.counted_end, block + 1) == block {
                self.count(host, block);
            }
            let is_whole = job.covers_whole(block);
            let Poll::Ready(place) =
                self.state.lend(host, None, |it| self.scheme.write(it, block, is_whole))?
            else {
                if !self.state.may_be_reading(block) {
                    note_stall(host, &mut change.has_stalled);
                }
                return Ok(false);
            };
            let place = self.state.borrow(Access::Change, place, BLOCK_LEN);
            host.copy_in(job, block, place.map_err(|error| error.at("the answer of `write`"))?);
            self.running.insert(block);
            change.next_block += 1;
        }
        Ok(true)
    }
}

fn must_follow(job: &Job, other: &Job) -> bool {
    other.ordinal < job.ordinal && other.op != Op::Flush && overlap(&job.blocks(), &other.blocks())
}

impl<S: CacheScheme> JobRunner for Runner<S> {
    fn start(&mut self, host: &mut Host, job: Job) -> Result<()> {
        if job.op == Op::Read {
            let mut read = Read { job, missing: None, has_stalled: false };
            if !self.read(host, &mut read)? {
                self.reads.push(read);
            }
            return Ok(());
        }
        let first = job.blocks().start;
        self.changes.push_back(Some(Change {
            job,
            next_block: first,
            counted_end: first,
            admitted_end: first,
            has_stalled: false,
        }));
        if self.changes.len() == 1 { self.apply_changes(host) } else { Ok(()) }
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        self.changes.extend((timer == Timer::Commit).then_some(None));
        self.advance(host)
    }

    fn io_done(&mut self, _: &mut Host, io: &Io) -> Result<()> {
        self.state.completed(io);
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.state.lend(host, None, |it| self.scheme.advance(it))?;
        loop {
            self.apply_changes(host)?;
            let mut reads = std::mem::take(&mut self.reads);
            let (before, mut index) = (reads.len(), 0);
            while let Some(read) = reads.get_mut(index) {
                if self.read(host, read)? { drop(reads.remove(index)) } else { index += 1 }
            }
            self.reads = reads;
            if self.reads.len() == before {
                return Ok(());
            }
        }
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        self.wants_commit = true;
        self.advance(host)?;
        Ok(!self.wants_commit
            && self.state.lend(host, None, |it| self.scheme.drain(it))?.is_ready()
            && host.io.outstanding() == 0)
    }
}
