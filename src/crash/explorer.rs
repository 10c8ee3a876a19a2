//! Plays a life, builds crash states at each of its crash points, judges every recovery, and goes
//! on from one of them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use super::events::{Event, Images, Playback, crash_point};
use super::life::Life;
use super::script::Script;
use super::subject::Subject;
use super::{Coverage, Rules};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::units::{SECTOR_BYTES, SECTORS_PER_BLOCK};
use crate::device::power_loss as disk;
use crate::pmem::power_loss::Atomicity;
use crate::replay::Action;
use crate::scheme::{Content, Job, Promise, TracePrefix, overlap};
use crate::trace::{Command, Handle, Op};
use crate::verify::expectation::{Expectation, Reached};
use crate::verify::syncs;

/// The actions of the script that one episode covers, over several lives.
pub const EPISODE_ACTIONS: usize = 240;
/// One crash state in this many has its recovery crashed at every point too.
const NESTING_ODDS: u32 = 24;

/// A crash state, and what recovery made of it.
struct Survivor {
    images: Images,
    contents: Vec<Content>,
}

pub struct Explorer<'a> {
    pub subject: &'a mut dyn Subject,
    pub rules: &'a Rules,
    pub random: fastrand::Rng,
    pub atomicity: Atomicity,
    pub coverage: Coverage,
    /// Shows another thread that the episode is moving.
    pub beats: &'a AtomicU64,
}

impl Explorer<'_> {
    pub fn episode(&mut self, script: &Script, first_action: usize) -> Result<()> {
        let sectors = (self.subject.data_blocks() * SECTORS_PER_BLOCK) as usize;
        let mut start = Survivor {
            images: self.subject.blank_images(),
            contents: vec![Content::Zeros; sectors],
        };
        let (mut played, mut last_ordinal) = (0, 0);
        while played < EPISODE_ACTIONS {
            // Short lives matter too: they end before what the last crash left is overwritten.
            let longest = if self.random.bool() { 12 } else { 100 };
            let count = self.random.usize(1..=longest);
            let actions = script.window(
                first_action + played,
                count,
                last_ordinal,
                self.subject.data_blocks(),
                &mut self.random,
            );
            let drains = self.random.u8(..4) == 0;
            let life = Life {
                images: &start.images,
                is_first: played == 0,
                contents: &start.contents,
                actions: &actions,
                last_ordinal,
                drains,
            };
            start = self.explore(&life, true)?;
            last_ordinal +=
                actions.iter().filter(|it| matches!(it.1, Action::Job(_))).count() as u64;
            played += count;
            self.coverage.continued_runs += 1;
        }
        Ok(())
    }

    /// Returns one of the life's crash states, chosen at random.
    fn explore(&mut self, life: &Life, may_nest: bool) -> Result<Survivor> {
        let recording = self
            .subject
            .live(life, &mut self.random)
            .map_err(|error| error.at("with the power on"))?;
        let (events, jobs) = (recording.events, recording.jobs);
        let mut playback = Playback::new(life.images, self.atomicity, life.last_ordinal);
        let (mut chosen, mut states_seen) = (None, 0);
        for index in 0..=events.len() {
            if let Some(point) =
                crash_point(&events, index).filter(|_| index >= recording.format_events)
            {
                let images = playback.crash(&mut self.random);
                let mut state =
                    Survivor { images, contents: Vec::with_capacity(life.contents.len()) };
                let checked = self.check(life, &jobs, &playback, &mut state, may_nest);
                checked.map_err(|error| {
                    error.at(format!("crash at {point}, after request {}", playback.issued))
                })?;
                states_seen += 1;
                if self.random.u64(..states_seen) == 0 {
                    chosen = Some(state);
                }
            }
            if let Some(event) = events.get(index) {
                self.play(event, &mut playback);
            }
        }
        Ok(chosen.expect("the end is a crash point"))
    }

    fn play(&mut self, event: &Event, playback: &mut Playback) {
        self.coverage.sites.extend(event.site());
        match event {
            _ if event.site().is_none() || event.site() != self.rules.dropped_site() => {
                playback.apply(event)
            }
            Event::Disk(disk::Event::WriteSent { id, offset, bytes, .. }, drive, _) => {
                let without_fua = disk::Event::WriteSent {
                    id: *id,
                    offset: *offset,
                    bytes: bytes.clone(),
                    fua: false,
                };
                playback.apply(&Event::Disk(without_fua, *drive, None));
            }
            _ => {}
        }
    }

    fn check(
        &mut self,
        life: &Life,
        jobs: &[Job],
        playback: &Playback,
        state: &mut Survivor,
        may_nest: bool,
    ) -> Result<()> {
        interrupt::check()?;
        self.beats.fetch_add(1, Ordering::Relaxed);
        self.coverage.crash_states += 1;
        self.coverage.states_in_recovery +=
            u64::from(playback.issued == life.last_ordinal && !life.is_first);
        let mark = self
            .subject
            .recover(&state.images, &mut state.contents, &mut self.random)
            .map_err(|error| error.at("recovery failed"))?;
        if let Some(fault) = self.judge(life, jobs, playback, &state.contents, mark) {
            return Err(Error::failed(fault));
        }
        if may_nest && self.random.u32(..NESTING_ODDS) == 0 {
            let recovery = Life {
                images: &state.images,
                is_first: false,
                contents: &state.contents,
                actions: &[],
                last_ordinal: playback.issued,
                drains: true,
            };
            self.explore(&recovery, false).map_err(|error| error.at("then, in recovery"))?;
        }
        Ok(())
    }

    /// The first job of a handle that the commit cuts, although a transaction could hold it.
    fn cut_handle(&self, jobs: &[Job], mark: TracePrefix) -> Option<u64> {
        let (before, after) =
            jobs.split_at(jobs.partition_point(|job| job.ordinal <= mark.requests()));
        let is_change = |job: &&Job| job.command != Command::Read;
        // A life may start or end in the middle of a handle.
        let first = before.iter().filter(is_change).rfind(|job| job.handle != Handle::Middle)?;
        let last = after.iter().filter(is_change).find(|job| job.handle != Handle::Middle)?;
        let (Handle::First { blocks }, Handle::Last) = (first.handle, last.handle) else {
            return None;
        };
        // Data that is not logged may need a commit before it can enter its block.
        let is_part = |job: &&Job| (first.ordinal..=last.ordinal).contains(&job.ordinal);
        let has_unlogged_data = self.subject.promise() != Promise::LastCommit
            && jobs.iter().filter(is_part).any(|job| job.op() == Op::Write && !job.meta);
        let fits = u64::from(blocks) <= self.subject.atomic_blocks();
        (fits && !has_unlogged_data).then_some(first.ordinal)
    }

    /// Says how `found` breaks the promise, if it does.
    fn judge(
        &self,
        life: &Life,
        jobs: &[Job],
        playback: &Playback,
        found: &[Content],
        mark: Option<TracePrefix>,
    ) -> Option<String> {
        let last_ordinal = life.last_ordinal;
        let issued = || jobs.iter().take_while(|job| job.ordinal <= playback.issued);
        let finished: BTreeSet<_> = playback.acknowledged.iter().copied().collect();
        let is_barrier = |job: &&Job| {
            playback.is_drained
                || finished.contains(&job.ordinal)
                    && (job.command == Command::SyncAll
                        || job.command == Command::DurableWrite && self.subject.commits_on_fua())
        };
        let acknowledged =
            issued().filter(is_barrier).last().map_or(last_ordinal, |job| job.ordinal);
        let promised = syncs::promised(issued(), &finished);
        let is_file_level = self.subject.settings().is_some_and(|it| it.is_file_level);
        // Folding can put two files in one block. The sync of one promises nothing about a direct
        // write of the other.
        let unsynced_direct_writes = Vec::from_iter(issued().filter(|job| {
            job.command == Command::DirectWrite && !promised.durable.contains(&job.ordinal)
        }));
        let meets_other_file = |job: &Job| {
            job.op() == Op::Flush
                && unsynced_direct_writes.iter().any(|write| {
                    write.ordinal < job.ordinal && overlap(&write.sectors, &job.sectors)
                })
        };
        let is_durable = |job: &Job| {
            job.command == Command::DurableWrite && finished.contains(&job.ordinal)
                || promised.durable.contains(&job.ordinal) && !meets_other_file(job)
        };
        let fault_at = |promise, mark| {
            let reached = Reached { mark, flushed: acknowledged, synced: promised.committed };
            let mut expectation = Expectation::new(promise, is_file_level, reached);
            issued().for_each(|job| expectation.add(job, is_durable(job)));
            let mut sectors = (0..).zip(found.iter().zip(life.contents));
            sectors.find_map(|(sector, (found, before))| {
                Some(format!(
                    "at byte {} {}",
                    sector * SECTOR_BYTES,
                    expectation.fault(sector, *found, last_ordinal, Some(*before))?
                ))
            })
        };
        let promise = if self.rules.requires_atomicity {
            Promise::LastCommit
        } else {
            self.subject.promise()
        };
        match mark.filter(|_| promise == self.subject.promise()) {
            Some(mark) if mark > TracePrefix::new(playback.issued, 0) => {
                Some(format!("recovery claims request {}, which was never issued", mark.requests()))
            }
            Some(mark) if mark.blocks_of_next() % self.subject.atomic_blocks() != 0 => {
                Some(format!("request {} straddles two transactions", mark.requests() + 1))
            }
            Some(mark) if let Some(first) = self.cut_handle(jobs, mark) => Some(format!(
                "recovery shows half of the file operation that starts at request {first}"
            )),
            Some(mark) => fault_at(promise, mark)
                .map(|fault| format!("recovered to request {}, but {fault}", mark.requests())),
            None if promise == Promise::FlushedData => fault_at(promise, TracePrefix::default()),
            // With no word on which commit it reached, any whole number of requests will do.
            None => {
                let faults: Option<Vec<_>> = (acknowledged..=playback.issued)
                    .map(|requests| fault_at(promise, TracePrefix::new(requests, 0)))
                    .collect();
                faults.map(|faults| format!("a transaction is torn or lost: as of request {acknowledged}, {}, and no later request fits", faults[0]))
            }
        }
    }
}
