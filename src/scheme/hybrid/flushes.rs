//! What has reached the device and is not yet durable there, and the flushes that make it so.

use std::collections::VecDeque;
use std::ops::Range;

use super::cells::Cells;
use crate::base::error::Result;
use crate::base::range_map::RangeSet;
use crate::scheme::{Host, Purpose};

/// So that no step is long.
const FREED_IN_A_STEP: usize = 64;

/// What one flush makes durable.
#[derive(Default)]
pub struct Arrivals {
    /// Blocks with changes that persistent memory does not have.
    pub only_at_home: RangeSet,
    /// Blocks whose cells are needless after the flush, each with the last version that is.
    pub with_cells: VecDeque<(Range<u64>, u64)>,
    /// The next commit must wait for the flush.
    pub is_owed: bool,
}

/// One flush is in flight at a time. They are numbered from 1.
#[derive(Default)]
pub struct Flushes {
    pub next: Arrivals,
    in_flight: Option<Arrivals>,
    is_wanted: bool,
    /// The device has answered. The flush counts as finished once its cells are free.
    pub is_answered: bool,
    pub finished: u64,
    /// Discards that have not completed, each with the last version of the cells that it ends.
    pub discarding: Vec<(Range<u64>, u64)>,
}

impl Flushes {
    fn both(&mut self) -> impl Iterator<Item = &mut Arrivals> {
        self.in_flight.iter_mut().chain([&mut self.next])
    }

    /// Makes the next commit wait until these blocks are durable. Returns whether any is not yet.
    pub fn owe(&mut self, blocks: Range<u64>) -> bool {
        let mut is_any_owed = false;
        for arrivals in self.both() {
            let is_owed = arrivals.only_at_home.within(blocks.clone()).next().is_some();
            arrivals.is_owed |= is_owed;
            is_any_owed |= is_owed;
        }
        is_any_owed
    }

    pub fn is_owed(&self) -> bool {
        self.next.is_owed || self.in_flight.as_ref().is_some_and(|it| it.is_owed)
    }

    /// Whether a flush will free cells of the block, with no further write.
    pub fn will_free(&self, block: u64) -> bool {
        let arrived = self.in_flight.iter().chain([&self.next]).flat_map(|it| &it.with_cells);
        arrived.chain(&self.discarding).any(|(blocks, _)| blocks.contains(&block))
    }

    /// The blocks have died.
    pub fn forget(&mut self, blocks: Range<u64>) {
        for arrivals in self.both() {
            arrivals.only_at_home.remove(blocks.clone());
        }
    }

    pub fn note_discarded(&mut self, blocks: Range<u64>) {
        let index = self.discarding.iter().position(|it| it.0 == blocks);
        self.next.with_cells.extend(index.map(|index| self.discarding.remove(index)));
        self.next.only_at_home.set(blocks, ());
        self.next.is_owed = true;
    }

    /// Gives the number of a flush that covers all that has arrived so far.
    pub fn request(&mut self, host: &mut Host) -> u64 {
        let number = self.finished + 1 + u64::from(self.in_flight.is_some());
        self.is_wanted = true;
        self.advance(host);
        number
    }

    /// Gives the number of the flush that a commit must wait for. It may have finished.
    pub fn request_owed(&mut self, host: &mut Host) -> u64 {
        if self.next.is_owed {
            return self.request(host);
        }
        self.finished + u64::from(self.is_owed())
    }

    /// Flushes if anything has arrived, so that the lists stay short.
    pub fn settle(&mut self, host: &mut Host) {
        if !self.next.only_at_home.is_empty() || !self.next.with_cells.is_empty() {
            self.request(host);
        }
    }

    pub fn advance(&mut self, host: &mut Host) {
        if self.is_wanted && self.in_flight.is_none() {
            (self.in_flight, self.is_wanted) = (Some(std::mem::take(&mut self.next)), false);
            host.io.flush(Purpose::CheckpointFlush);
        }
    }

    /// Frees the next of the cells that an answered flush has made needless.
    pub fn free_cells(&mut self, host: &mut Host, cells: &mut Cells) -> Result<()> {
        let Some(arrivals) = self.in_flight.as_mut().filter(|_| self.is_answered) else {
            return Ok(());
        };
        let (mut needless, count) = (Vec::new(), arrivals.with_cells.len().min(FREED_IN_A_STEP));
        for (blocks, last_version) in arrivals.with_cells.drain(..count) {
            cells.held.take(blocks, last_version, &mut needless);
        }
        if arrivals.with_cells.is_empty() {
            (self.in_flight, self.is_answered) = (None, false);
            self.finished += 1;
        }
        host.io.wants_turn |= self.is_answered;
        cells.release(host, needless)
    }
}
