//! What a target may hold after a crash and a recovery, by the promise of its scheme.

use crate::base::range_map::{RangeMap, RangeSet};
use crate::base::units::SECTORS_PER_BLOCK;
use crate::scheme::{Content, Job, Promise, TracePrefix};
use crate::trace::{Command, Op};

/// How far a run had come when it crashed.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reached {
    /// The commit that recovery says it reached.
    pub mark: TracePrefix,
    /// The last flush of everything that finished before the crash.
    pub flushed: u64,
    /// The last request that a finished sync of one file had to commit.
    pub synced: u64,
}

pub struct Expectation {
    promise: Promise,
    is_file_level: bool,
    reached: Reached,
    /// The last change to each sector that must have survived, with its ordinal. A dead sector may
    /// hold anything.
    floor: RangeMap<(u64, Option<Content>)>,
    /// The last write to each sector, where that is newer than the floor.
    dirty: RangeMap<u64>,
    /// The last discard of each sector that may or may not have survived.
    doubtful_discards: RangeMap<u64>,
    /// Sectors of a file whose deletion has not committed, so that the file is back.
    revived: RangeSet,
    /// Writes after the commit that must not be seen. Sorted.
    forbidden: Vec<u64>,
    /// Writes that went round the cache, and so may be seen whatever has committed. Sorted.
    direct: Vec<u64>,
}

impl Expectation {
    pub fn new(promise: Promise, is_file_level: bool, reached: Reached) -> Self {
        Self {
            promise,
            is_file_level,
            reached,
            floor: RangeMap::default(),
            dirty: RangeMap::default(),
            doubtful_discards: RangeMap::default(),
            revived: RangeSet::default(),
            forbidden: Vec::new(),
            direct: Vec::new(),
        }
    }

    /// A sync that found nothing to commit leaves no mark of its own.
    fn committed(&self) -> TracePrefix {
        let Reached { mark, flushed, synced } = self.reached;
        mark.max(TracePrefix::new(flushed.max(synced), 0))
    }

    /// Jobs come in the order of their issue. `is_durable` is for a FUA write that has finished,
    /// and for a write-back or a direct write that a finished sync has followed.
    pub fn add(&mut self, job: &Job, is_durable: bool) {
        let is_in_mark = job.ordinal <= self.reached.mark.requests();
        match (job.command, job.effect()) {
            (Command::Forget { was_on_disk }, _) => self.add_death(job, was_on_disk),
            (Command::WriteBack | Command::StartWriteBack, _)
                if is_durable || is_in_mark && self.promise == Promise::MetadataAndItsData =>
            {
                for (sectors, ordinal) in self.dirty.within(job.sectors.clone()) {
                    self.floor.set(sectors, (ordinal, Some(Content::Version(ordinal))));
                }
            }
            (command, Some(content)) => {
                self.add_change(job, content, is_durable || command.is_direct() && is_in_mark)
            }
            _ => {}
        }
    }

    fn add_death(&mut self, job: &Job, was_on_disk: bool) {
        self.dirty.remove(job.sectors.clone());
        if job.ordinal <= self.committed().requests() || self.promise == Promise::FlushedData {
            self.floor.set(job.sectors.clone(), (job.ordinal, None));
        } else if was_on_disk {
            self.revived.set(job.sectors.clone(), ());
        }
    }

    fn add_change(&mut self, job: &Job, content: Content, is_durable: bool) {
        let (committed, is_direct) = (self.committed(), job.command.is_direct());
        let orders_data = self.promise == Promise::MetadataAndItsData;
        let is_logged_metadata =
            job.meta && job.op() == Op::Write && self.promise != Promise::FlushedData;
        // With file operations, a commit orders only the data that has been written back.
        let is_covered = !is_direct
            && (is_logged_metadata
                || self.promise == Promise::LastCommit
                || orders_data && !self.is_file_level);
        let floor_end = match job.ordinal.checked_sub(committed.requests() + 1) {
            _ if is_durable || job.ordinal <= self.reached.flushed => job.sectors.end,
            None if is_covered => job.sectors.end,
            Some(0) if is_covered => {
                (job.blocks().start + committed.blocks_of_next()) * SECTORS_PER_BLOCK
            }
            _ => 0,
        };
        self.floor
            .set(job.sectors.start..floor_end.min(job.sectors.end), (job.ordinal, Some(content)));
        self.dirty.remove(job.sectors.clone());
        if floor_end >= job.sectors.end {
            return;
        }
        if job.op() == Op::Discard {
            return self.doubtful_discards.set(job.sectors.clone(), job.ordinal);
        }
        if self.is_file_level {
            self.dirty.set(job.sectors.clone(), job.ordinal);
        }
        let spoils_a_file =
            (is_direct || orders_data) && self.revived.within(job.sectors.clone()).next().is_some();
        if is_logged_metadata || spoils_a_file {
            self.forbidden.push(job.ordinal);
        } else if is_direct {
            self.direct.push(job.ordinal);
        }
    }

    /// Says what is wrong with `found`. Before the jobs, whose ordinals are above `start`, the
    /// sector held `initial`, if that is known.
    pub fn fault(
        &self,
        sector: u64,
        found: Content,
        start: u64,
        initial: Option<Content>,
    ) -> Option<String> {
        let (ordinal, expected) = self.floor.get(sector).unwrap_or((start, initial));
        let (expected, is_exact) = (expected?, self.promise == Promise::LastCommit);
        let is_newer = match found {
            // A payload names its sector, so that request did write here.
            Content::Version(version) if is_exact => {
                version > ordinal && self.direct.binary_search(&version).is_ok()
            }
            Content::Version(version) => {
                version > ordinal && self.forbidden.binary_search(&version).is_err()
            }
            Content::Zeros => {
                !is_exact
                    && self.doubtful_discards.get(sector).is_some_and(|discard| discard > ordinal)
            }
            Content::Unknown => false,
        };
        (found != expected && !is_newer)
            .then(|| format!("the target holds {found}, not {expected}"))
    }
}
