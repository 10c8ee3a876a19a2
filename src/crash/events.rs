//! A record of everything that a run did to its media, from which any crash of it can be built.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::disk::sent_bytes;
use crate::base::error::Result;
use crate::base::image::Image;
use crate::device::{DriveRole, OpId, power_loss as disk};
use crate::pmem::Memory;
use crate::pmem::power_loss::{self as pmem, Atomicity, Site};
use crate::replay::{Arrival, Observer};
use crate::scheme::{Host, Io, Job, JobId, JobRunner};
use crate::trace::{Command, Op};
use crate::verify::Verifier;

pub enum Event {
    Pmem(pmem::Event),
    /// With the place that asked for a flush or a FUA.
    Disk(disk::Event, DriveRole, Option<Site>),
    Issued(u64),
    /// A flush or a FUA write has finished.
    Acknowledged(u64),
    /// The run has ended, which acknowledges everything.
    Drained,
}

impl Event {
    /// Where it was asked for, if it is there to order things.
    pub fn site(&self) -> Option<Site> {
        match self {
            Self::Pmem(pmem::Event::Flush { site, .. } | pmem::Event::Fence { site }) => Some(site),
            Self::Disk(_, _, site) => *site,
            _ => None,
        }
    }
}

pub type EventList = Rc<RefCell<Vec<Event>>>;

/// Also checks every read.
pub struct EventRecorder {
    pub events: EventList,
    pub jobs: Vec<Job>,
    pub verifier: Verifier,
    /// By job: its ordinal, if its end is an acknowledgement.
    acknowledges: Vec<Option<u64>>,
    /// The disk's count of calls since a request last finished.
    idle_calls: Rc<Cell<u64>>,
}

impl EventRecorder {
    pub fn new(
        events: EventList,
        verifier: Verifier,
        depth: u32,
        idle_calls: Rc<Cell<u64>>,
    ) -> Self {
        Self {
            events,
            jobs: Vec::new(),
            verifier,
            acknowledges: vec![None; depth as usize],
            idle_calls,
        }
    }
}

impl Observer for EventRecorder {
    fn issued(&mut self, job: &Job, _: Arrival) {
        self.events.borrow_mut().push(Event::Issued(job.ordinal));
        self.acknowledges[job.id as usize] =
            (job.op() == Op::Flush || job.command == Command::DurableWrite).then_some(job.ordinal);
        self.verifier.issued(job);
        self.jobs.push(job.clone());
    }

    fn stepped(&mut self, host: &mut Host, _: u64) {
        self.events
            .borrow_mut()
            .extend(host.memory.pmem.take_events().into_iter().map(Event::Pmem));
        self.verifier.take_deliveries(host);
    }

    fn examine(&mut self, scheme: &dyn JobRunner, host: &mut Host) -> Result<()> {
        scheme.check_invariants(host)
    }

    fn submitted(&mut self, id: OpId, io: &Io, memory: &mut Memory, _: u64) {
        let (offset, fua) = (io.op.offset_bytes as usize, io.op.fua);
        let event = match io.op.op {
            Op::Read => return,
            Op::Flush => disk::Event::FlushSent { id },
            Op::Write | Op::Discard => {
                disk::Event::WriteSent { id, offset, bytes: sent_bytes(&io.op, memory).into(), fua }
            }
        };
        self.events.borrow_mut().push(Event::Disk(event, io.op.drive, io.site));
    }

    fn completed(&mut self, id: OpId, io: &Io, _: u64) {
        if io.op.op != Op::Read {
            self.events.borrow_mut().push(Event::Disk(
                disk::Event::Completed { id },
                io.op.drive,
                None,
            ));
        }
    }

    fn finished(&mut self, id: JobId, _: u64) {
        self.events.borrow_mut().extend(self.acknowledges[id as usize].map(Event::Acknowledged));
        self.verifier.finished(id);
        self.idle_calls.set(0);
    }
}

/// What the media hold.
pub struct Images {
    pub pmem: Image,
    /// By `DriveRole`.
    pub disks: [Image; 2],
}

/// Plays the events back into the power-loss models.
pub struct Playback {
    pmem: pmem::Media,
    disks: [disk::Media; 2],
    /// The last job issued.
    pub issued: u64,
    /// The flushes and FUA writes that have finished.
    pub acknowledged: Vec<u64>,
    pub is_drained: bool,
}

impl Playback {
    pub fn new(images: &Images, atomicity: Atomicity, issued: u64) -> Self {
        Self {
            pmem: pmem::Media::new(&images.pmem, atomicity),
            disks: images.disks.each_ref().map(disk::Media::new),
            issued,
            acknowledged: Vec::new(),
            is_drained: false,
        }
    }

    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::Pmem(event) => self.pmem.apply(event),
            Event::Disk(event, drive, _) => self.disks[*drive as usize].apply(event),
            Event::Issued(ordinal) => self.issued = *ordinal,
            Event::Acknowledged(ordinal) => self.acknowledged.push(*ordinal),
            Event::Drained => self.is_drained = true,
        }
    }

    /// One state that a power cut now could leave.
    pub fn crash(&self, random: &mut fastrand::Rng) -> Images {
        Images {
            pmem: self.pmem.crash(random),
            disks: self.disks.each_ref().map(|it| it.crash(random)),
        }
    }
}

/// Names the crash point just before `events[index]`, if that is one. Most is in doubt just before
/// a fence or a completion, and most is owed just after an acknowledgement.
pub fn crash_point(events: &[Event], index: usize) -> Option<String> {
    match (index.checked_sub(1).map(|before| &events[before]), events.get(index)) {
        (_, None) => Some("the end".into()),
        (Some(Event::Acknowledged(ordinal)), _) => {
            Some(format!("the acknowledgement of request {ordinal}"))
        }
        (_, Some(Event::Pmem(pmem::Event::Fence { site }))) => Some(format!("the fence at {site}")),
        (Some(Event::Disk(disk::Event::WriteSent { offset, .. }, ..)), _) => {
            Some(format!("a device write at byte {offset}"))
        }
        (Some(Event::Disk(disk::Event::FlushSent { .. }, ..)), _) => Some("a device flush".into()),
        (_, Some(Event::Disk(disk::Event::Completed { .. }, ..))) => {
            Some("a completion on the device".into())
        }
        _ => None,
    }
}
