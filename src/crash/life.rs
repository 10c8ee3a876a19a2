//! A life is one stretch of running, from power on. It goes through the same loop as a real run.

use super::disk::ShuffledDisk;
use super::events::{Event, EventList, EventRecorder, Images};
use crate::base::error::{Error, Result};
use crate::base::range_map::RangeMap;
use crate::replay::{Action, Driver, Feed, InOrder, Operation, Step, Threads};
use crate::scheme::{Content, Host, Job, JobRunner};
use crate::trace::{Command, Handle};
use crate::verify::Verifier;

pub struct Life<'a> {
    pub images: &'a Images,
    /// The media are blank, and need formatting in place of recovery.
    pub is_first: bool,
    /// What each sector holds once recovery is done.
    pub contents: &'a [Content],
    /// Each with the thread that it is from.
    pub actions: &'a [(u32, Action)],
    /// That of the last job of the lives before.
    pub last_ordinal: u64,
    pub drains: bool,
}

pub struct Recording {
    pub events: Vec<Event>,
    /// The promise starts after this many events, which are those of the formatting.
    pub format_events: usize,
    /// In the order of their issue.
    pub jobs: Vec<Job>,
}

/// How the jobs of a life are issued. Every pace gets its turn.
#[derive(Clone, Copy)]
pub struct Style {
    is_closed_loop: bool,
    /// Zero unless threads are played.
    threads: u32,
    depth: u32,
}

impl Style {
    pub fn any(random: &mut fastrand::Rng, most_depth: u32, has_threads: bool) -> Self {
        let (pace, depth) = (random.u8(..2 + u8::from(has_threads)), random.u32(1..=most_depth));
        let threads = if pace == 2 { random.u32(1..=depth) } else { 0 };
        Self { is_closed_loop: pace == 0, threads, depth }
    }

    pub fn groups_commits(self) -> bool {
        !self.is_closed_loop
    }
}

impl Life<'_> {
    /// `open` formats or recovers the scheme. It may add events of its own to the list.
    pub fn record<'s>(
        &self,
        style: Style,
        host: &mut Host,
        random: &mut fastrand::Rng,
        open: impl FnOnce(&mut Host, &mut Driver<EventRecorder>) -> Result<Box<dyn JobRunner + 's>>,
    ) -> Result<Recording> {
        let mut initial = RangeMap::default();
        for (sector, content) in (0..).zip(self.contents) {
            initial.set(sector..sector + 1, *content);
        }
        host.deliveries = Some(Vec::new());
        let mut images = self.images.disks.clone();
        let mut disk = ShuffledDisk::new(&mut images, random.fork());
        let (events, verifier) = (EventList::default(), Verifier::new(initial, style.depth));
        let recorder = EventRecorder::new(events.clone(), verifier, style.depth, disk.idle_calls());
        let mut driver = Driver::new(&mut disk, recorder, style.depth);
        let mut scheme = open(host, &mut driver)?;
        driver.await_io(host)?;
        let format_events = if self.is_first { events.borrow().len() } else { 0 };

        let mut feed = Feed::from(self.steps(style.threads));
        if style.threads > 0 {
            let mut threads = Threads::new(style.threads, style.depth - style.threads, 1);
            threads.last_ordinal = self.last_ordinal;
            driver.replay(&mut *scheme, host, &mut feed, &mut threads)?;
        } else {
            driver.replay(
                &mut *scheme,
                host,
                &mut feed,
                &mut InOrder::new(!style.is_closed_loop),
            )?;
        }
        if self.drains {
            driver.drain(&mut *scheme, host)?;
            events.borrow_mut().push(Event::Drained);
        }
        host.io = Default::default();
        let EventRecorder { jobs, verifier, .. } = driver.observer;
        match verifier.tally.verdict.first_mismatch {
            Some(mismatch) => Err(Error::failed(mismatch)),
            None => Ok(Recording { events: events.take(), format_events, jobs }),
        }
    }

    /// With threads, each run of one thread's actions is an operation. No thread waits for another.
    fn steps(&self, threads: u32) -> Vec<Step> {
        let mut steps = Vec::new();
        for run in self.actions.chunk_by(|a, b| a.0 == b.0) {
            let thread = run[0].0.checked_rem(threads);
            steps.extend(thread.map(|thread| Action::Begin(Operation::unpaid(thread))));
            steps.extend(run.iter().map(|(_, action)| action.clone()));
            steps.extend(thread.map(|_| Action::End));
        }
        // The script may end inside a handle. A thread would then hold up the others for ever.
        let last_change = steps.iter_mut().rev().find_map(|step| match step {
            Action::Job(job) if job.command != Command::Read => Some(job),
            _ => None,
        });
        if let Some(job) = last_change.filter(|job| threads > 0 && job.handle.has_later_part()) {
            job.handle = if job.handle.has_earlier_part() { Handle::Last } else { Handle::Alone };
        }
        steps.into_iter().map(Step::from).collect()
    }
}
