//! No cache: each request goes to the device whole and unmerged.

use super::buffers::Buffers;
use super::claims::Claims;
use super::design::{Code, Sizes};
use super::{Host, Io, Job, JobId, JobRunner, Purpose, Settings, ensure, overlap};
use super::{LastCommit, Recovered};
use crate::base::error::Result;
use crate::base::units::SECTOR_BYTES;
use crate::pmem::{Region, Segment};
use crate::trace::{Command, Op};

pub const CODE: Code = Code {
    has_cache: false,
    follows_ext4: false,
    freezes: false,
    is_added: false,
    mechanisms: |_| Vec::new(),
    sizes: |settings| Sizes {
        transaction_blocks: u64::MAX,
        held_blocks: settings.cache_blocks.into(),
        ..Sizes::default()
    },
    create: |settings, _| Ok(Box::new(Direct::new(settings))),
    recover: |settings, _, _| {
        Ok(Recovered {
            scheme: Box::new(Direct::new(settings)),
            last_commit: LastCommit::default(),
        })
    },
};

pub struct Direct {
    chunk_len: usize,
    free_chunks: Vec<usize>,
    device_reorders: bool,
    /// By job: each that is unfinished, and whether it has gone to the device.
    jobs: Vec<Option<(Job, bool)>>,
    /// Those that have not gone, in trace order.
    waiting: Vec<JobId>,
    /// The blocks of the unfinished ones, if the order of overlapping jobs must be kept.
    claims: Option<Claims>,
    changes: usize,
    /// The sectors of the jobs that have finished since the last step.
    just_finished: Vec<std::ops::Range<u64>>,
    lacks_chunks: bool,
    /// A write has completed since the last flush was sent.
    pub unflushed: bool,
}

impl Direct {
    pub fn new(settings: &Settings) -> Self {
        let Buffers { chunk_len, chunks } = settings.direct_buffers();
        let first_offset = settings.direct_buffers_offset();
        let device_reorders = settings.device_reorders || settings.model().block_cache.is_some();
        Self {
            chunk_len,
            free_chunks: (0..chunks).rev().map(|chunk| first_offset + chunk * chunk_len).collect(),
            device_reorders,
            jobs: vec![None; settings.depth as usize],
            waiting: Vec::new(),
            changes: 0,
            just_finished: Vec::new(),
            lacks_chunks: false,
            claims: (device_reorders || settings.kind.has_cache())
                .then(|| Claims::for_depth(settings.depth)),
            unflushed: false,
        }
    }

    /// Whether an unfinished job has any block of `job`.
    pub fn covers(&self, job: &Job) -> bool {
        self.claims.as_ref().is_some_and(|it| it.latest(&job.blocks()).is_some())
    }

    /// Those that have not finished.
    pub fn writes(&self) -> impl Iterator<Item = &Job> {
        self.jobs
            .iter()
            .flatten()
            .map(|(job, _)| job)
            .filter(|job| job.op() == Op::Write)
            .take(self.changes)
    }

    fn must_follow(&self, job: &Job, (earlier, sent): &(Job, bool)) -> bool {
        match (job.op(), earlier.op()) {
            (Op::Flush, before) => matches!(before, Op::Write | Op::Discard),
            (Op::Read, Op::Read) => false,
            _ => (self.device_reorders || !sent) && overlap(&job.sectors, &earlier.sectors),
        }
    }

    /// Sends the job if nothing holds it back, and says whether it did. Without `may_overlap`, no
    /// job in flight has any of its blocks.
    fn try_send(&mut self, host: &mut Host, id: JobId, may_overlap: bool) -> bool {
        let job = &self.jobs[id as usize].as_ref().expect("it is unfinished").0;
        let holds_back =
            |other: &(Job, bool)| other.0.ordinal < job.ordinal && self.must_follow(job, other);
        let is_held = match may_overlap || job.op() == Op::Flush && self.changes > 0 {
            true => self.jobs.iter().flatten().any(holds_back),
            false => self
                .waiting
                .iter()
                .filter_map(|id| self.jobs[*id as usize].as_ref())
                .any(holds_back),
        };
        if is_held {
            return false;
        }
        let len = ((job.sectors.end - job.sectors.start) * SECTOR_BYTES) as usize;
        let purpose = Purpose::Job(job.id);
        match job.op() {
            Op::Flush => host.io.flush(purpose),
            Op::Discard => host.io.discard(job.blocks(), purpose),
            _ if len > self.free_chunks.len() * self.chunk_len => {
                self.lacks_chunks = true;
                return false;
            }
            Op::Read | Op::Write => {
                let op = &mut host.io.start(job.op(), job.sectors.start * SECTOR_BYTES, purpose).op;
                op.fua = job.command == Command::DurableWrite;
                for done in (0..len).step_by(self.chunk_len) {
                    let offset = self.free_chunks.pop().expect("the chunks were counted");
                    let len = self.chunk_len.min(len - done);
                    if job.op() == Op::Write && host.memory.moves_data {
                        let sector = job.sectors.start + done as u64 / SECTOR_BYTES;
                        host.payload.fill(
                            sector,
                            job.ordinal,
                            host.memory.ram.bytes_mut(offset, len),
                        );
                    }
                    op.push(Segment { region: Region::Volatile, offset, len });
                }
            }
        }
        self.unflushed &= job.op() != Op::Flush;
        if let Some((_, is_sent)) = &mut self.jobs[id as usize] {
            *is_sent = true;
        }
        true
    }

    fn finish(&mut self, host: &mut Host, id: JobId, io: &Io) {
        let (job, _) = self.jobs[id as usize].take().expect("a job in flight");
        if let Some(claims) = &mut self.claims {
            claims.remove(&job);
        }
        self.changes -= usize::from(matches!(job.op(), Op::Write | Op::Discard));
        self.just_finished.push(job.sectors.clone());
        let mut sector = job.sectors.start;
        for segment in &io.op.segments {
            if job.op() == Op::Read {
                host.received(&job, sector, *segment);
                sector += segment.len as u64 / SECTOR_BYTES;
            }
            let chunks = segment.offset..segment.offset + segment.len;
            self.free_chunks.extend(chunks.step_by(self.chunk_len).rev());
        }
        self.unflushed |= matches!(job.op(), Op::Write | Op::Discard);
        host.finished.push(id);
    }
}

impl JobRunner for Direct {
    fn start(&mut self, host: &mut Host, job: Job) -> Result<()> {
        let concerns_a_cache = matches!(
            job.command,
            Command::Forget { .. } | Command::StartWriteBack | Command::WriteBack | Command::Evict
        );
        if concerns_a_cache || job.op() == Op::Discard && job.sectors.is_empty() {
            host.finished.push(job.id);
            return Ok(());
        }
        let (id, may_overlap) = (job.id, self.covers(&job));
        if let Some(claims) = &mut self.claims {
            claims.add(&job);
        }
        self.changes += usize::from(matches!(job.op(), Op::Write | Op::Discard));
        self.jobs[id as usize] = Some((job, false));
        if !self.try_send(host, id, may_overlap) {
            self.waiting.push(id);
        }
        Ok(())
    }

    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        if let Purpose::Job(id) = io.purpose {
            self.finish(host, id, io);
        }
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        let mut index = 0;
        while let Some(&id) = self.waiting.get(index) {
            // A long scan is made only when a job that it could be waiting for has finished.
            let job = &self.jobs[id as usize].as_ref().expect("it is unfinished").0;
            let may_go = job.op() == Op::Flush
                || self.lacks_chunks
                || self.just_finished.iter().any(|it| overlap(it, &job.sectors));
            if (may_go || !self.device_reorders) && self.try_send(host, id, self.device_reorders) {
                self.waiting.remove(index);
            } else {
                index += 1;
            }
        }
        self.just_finished.clear();
        self.lacks_chunks &= !self.waiting.is_empty();
        Ok(())
    }

    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        let unfinished = || self.jobs.iter().flatten();
        let changes = unfinished().filter(|(job, _)| matches!(job.op(), Op::Write | Op::Discard));
        ensure(changes.count() == self.changes, "the count of unfinished changes is wrong")?;
        let is_listed = |(job, is_sent): &(Job, bool)| self.waiting.contains(&job.id) != *is_sent;
        ensure(unfinished().all(is_listed), "a job must wait exactly if it has not been sent")
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        if std::mem::take(&mut self.unflushed) {
            host.io.flush(Purpose::CheckpointFlush);
        }
        Ok(host.io.outstanding() == 0)
    }
}
