//! Reads. One that cannot finish at once waits in the list for its kind of wait. So no step has to
//! look through all of them.

use std::collections::{BTreeSet, VecDeque};

use super::{Fetch, Gate, Store, Work};
use crate::base::error::Result;
use crate::pmem::Segment;
use crate::scheme::claims::Claims;
use crate::scheme::{Host, Io, Job, JobId, overlap};

/// The most blocks of one read that may have the answer `Fetch::Later` at a time.
const MOST_LATER_BLOCKS: u64 = 256;

pub struct Reads {
    /// By job.
    works: Vec<Option<Work>>,
    /// The blocks of the reads that have had their turn. A change to those blocks must wait.
    started: Claims,
    /// The reads that must follow a change, each with the ordinal of that change.
    awaiting_change: BTreeSet<(u64, JobId)>,
    /// Oldest first. While the first finds no room, the others would find none.
    awaiting_room: VecDeque<JobId>,
    /// By slot: the first read that waits for the device to fill it.
    awaiting_fill: Vec<Option<JobId>>,
    /// Any further reads of those slots. There are seldom any.
    also_awaiting_fill: Vec<(u32, JobId)>,
    /// The blocks that had the answer `Fetch::Later`, oldest first.
    to_ask_again: Vec<(JobId, u64)>,
}

impl Reads {
    pub fn new(depth: u32, slots: u32) -> Self {
        Self {
            works: vec![None; depth as usize],
            started: Claims::for_depth(depth),
            awaiting_change: BTreeSet::new(),
            awaiting_room: VecDeque::new(),
            awaiting_fill: vec![None; slots as usize],
            also_awaiting_fill: Vec::new(),
            to_ask_again: Vec::new(),
        }
    }

    #[inline]
    fn work(&mut self, id: JobId) -> &mut Work {
        self.works[id as usize].as_mut().expect("the read is unfinished")
    }

    #[inline]
    pub fn must_ask_again(&self) -> bool {
        !self.to_ask_again.is_empty()
    }

    /// Whether an earlier read of the same blocks is unfinished.
    #[inline]
    pub fn precede(&self, change: &Job) -> bool {
        let blocks = change.blocks();
        if self.started.latest(&blocks).is_some() {
            return true;
        }
        if self.awaiting_change.is_empty() {
            return false;
        }
        // A read that waits for this change or a later one was issued after it. So it cannot hold
        // this change back.
        let unstarted = self.awaiting_change.range(..(change.ordinal, 0));
        unstarted
            .filter_map(|(_, id)| self.works[*id as usize].as_ref())
            .any(|read| read.job.ordinal < change.ordinal && overlap(&read.job.blocks(), &blocks))
    }

    /// Gives a read one block that it has waited for. Returns whether the read has finished.
    #[inline]
    fn deliver(&mut self, host: &mut Host, id: JobId, block: u64, memory: Segment) -> bool {
        let work = self.work(id);
        host.copy_out(&work.job, block, memory);
        work.awaited_blocks -= 1;
        self.finish_if_done(host, id)
    }

    #[inline]
    fn finish_if_done(&mut self, host: &mut Host, id: JobId) -> bool {
        let is_done =
            |it: &mut Work| it.awaited_blocks == 0 && it.next_block == it.job.blocks().end;
        let Some(work) = self.works[id as usize].take_if(is_done) else { return false };
        self.started.remove(&work.job);
        host.finished.push(id);
        true
    }
}

impl<S: Store> Gate<S> {
    #[inline]
    pub(super) fn start_read(&mut self, host: &mut Host, mut work: Work) -> Result<()> {
        let id = work.job.id;
        if let Some(change) = self.queued_blocks.latest(&work.job.blocks()) {
            self.reads.awaiting_change.insert((change, id));
        } else if self.overlaps_direct_transfer(&work.job) {
            self.reads.awaiting_change.insert((0, id));
        } else {
            let has_room = self.read(host, &mut work)?;
            if has_room && work.awaited_blocks == 0 {
                host.finished.push(id);
                return Ok(());
            }
            self.reads.started.add(&work.job);
            if !has_room {
                self.reads.awaiting_room.push_back(id);
            }
        }
        self.reads.works[id as usize] = Some(work);
        Ok(())
    }

    /// The waiting reads copy the data out at once, so the slots may be evicted after this.
    pub(super) fn deliver_fill(&mut self, host: &mut Host, io: &Io) {
        let reads = &mut self.reads;
        self.store.filled(io, |block, slot, memory| {
            let Some(first) = reads.awaiting_fill[slot as usize].take() else { return };
            reads.deliver(host, first, block, memory);
            while let Some(index) = reads.also_awaiting_fill.iter().position(|it| it.0 == slot) {
                let (_, id) = reads.also_awaiting_fill.remove(index);
                reads.deliver(host, id, block, memory);
            }
        });
    }

    /// Returns whether any of them finished.
    pub(super) fn resume_reads(&mut self, host: &mut Host) -> Result<bool> {
        let mut has_finished = self.reads.must_ask_again() && self.ask_again(host)?;
        let mut next = (0, 0);
        while let Some(&(change, id)) = self.reads.awaiting_change.range(next..).next()
            && change <= self.mark.requests()
        {
            next = (change, id + 1);
            let job = self.reads.work(id).job.clone();
            if !self.overlaps_direct_transfer(&job) {
                self.reads.started.add(&job);
                self.reads.awaiting_change.remove(&(change, id));
                self.reads.awaiting_room.push_back(id);
            }
        }
        while let Some(&id) = self.reads.awaiting_room.front() {
            let mut work = self.reads.works[id as usize].take().expect("the read is unfinished");
            let has_room = self.read(host, &mut work)?;
            self.reads.works[id as usize] = Some(work);
            if !has_room {
                break;
            }
            self.reads.awaiting_room.pop_front();
            has_finished |= self.reads.finish_if_done(host, id);
        }
        Ok(has_finished)
    }

    /// Returns whether any read finished.
    fn ask_again(&mut self, host: &mut Host) -> Result<bool> {
        let mut has_finished = false;
        for (id, block) in std::mem::take(&mut self.reads.to_ask_again) {
            let found = self.store.find(block);
            match self.store.read_block(host, block, found)? {
                Fetch::Ready(memory) => {
                    has_finished |= self.reads.deliver(host, id, block, memory);
                    continue;
                }
                Fetch::Later { is_stall: true } => self.reads.work(id).stall(host),
                _ => {}
            }
            self.reads.to_ask_again.push((id, block));
        }
        Ok(has_finished)
    }

    /// Returns whether every block has been copied out, or is on its way.
    #[inline]
    fn read(&mut self, host: &mut Host, work: &mut Work) -> Result<bool> {
        let (id, end) = (work.job.id, work.job.blocks().end);
        while work.next_block < end {
            // A long read must not evict its own blocks before it has taken them.
            if self.reads.must_ask_again()
                && u64::from(work.awaited_blocks)
                    >= self.store.transaction_limit().min(MOST_LATER_BLOCKS)
            {
                return Ok(false);
            }
            let (block, found) = (work.next_block, self.look_up(host, work));
            match self.store.read_block(host, block, found)? {
                Fetch::Ready(memory) => host.copy_out(&work.job, block, memory),
                Fetch::Filling(slot) => {
                    // After a miss nobody else waits, and it is faster not to look.
                    let first = &mut self.reads.awaiting_fill[slot as usize];
                    if found.is_none() || first.is_none() {
                        *first = Some(id);
                    } else {
                        self.reads.also_awaiting_fill.push((slot, id));
                    }
                    work.awaited_blocks += 1;
                }
                Fetch::Later { is_stall } => {
                    if is_stall {
                        work.stall(host);
                    }
                    self.reads.to_ask_again.push((id, block));
                    work.awaited_blocks += 1;
                }
                Fetch::NoRoom => {
                    work.stall(host);
                    return Ok(false);
                }
            }
            work.next_block += 1;
        }
        Ok(true)
    }
}
