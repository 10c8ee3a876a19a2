//! Keeps the figures of a run as it goes, with no allocation per request.

use super::model_log::{Entry, ModelLog};
use super::operations::OperationFigures;
use super::order_log::OrderLog;
use super::request_log::{Finished, RequestLog};
use crate::base::bins::Bins;
use crate::base::progress::Progress;
use crate::base::units::SECTOR_BYTES;
use crate::device::{DriveRole, OpId};
use crate::pmem::Memory;
use crate::replay::{Arrival, Observer, Operation};
use crate::result::latency::{ByOp, Distribution};
use crate::result::{DeviceTotals, Requests};
use crate::scheme::{Counts, Host, Io, Job, JobId};
use crate::trace::file_ops::OpKind;
use crate::trace::{Command, Op};
use crate::verify::SharedVerifier;

/// Everything that the end of a warm-up forgets.
#[derive(Default)]
pub struct Figures {
    pub origin_ns: u64,
    pub is_paced: bool,
    pub requests: Requests,
    pub device: DeviceTotals,
    pub cache_drive: DeviceTotals,
    /// By `DriveRole`.
    pub busy_ns: [u64; 2],
    pub fill: Option<Fill>,
    pub service: ByOp,
    /// Not kept in a closed loop, where it is the service time.
    pub response: ByOp,
    pub device_latency: ByOp,
    pub lateness: Distribution,
    /// How far behind its schedule the last request was issued.
    pub final_lag_ns: u64,
    /// What the device itself read from and wrote to each region of memory.
    pub transferred_bytes: [(u64, u64); 2],
    pub finished_transfers: Bins,
    pub finished_bytes: Bins,
    pub device_write_bytes: Bins,
    pub frozen_block_ns: Bins,
    pub max_frozen_blocks: u32,
    /// When threads are played, whole operations are timed in place of their requests.
    pub operations: Option<OperationFigures>,
}

/// The moment at which the scheme's persistent part first had to make room.
#[derive(Debug, Clone, Copy)]
pub struct Fill {
    /// From the start of the figures.
    pub at_ns: u64,
    /// The reads and writes that had finished.
    pub transfers: u64,
    /// Likewise the operations, where threads are played.
    pub operations: Option<u64>,
}

pub struct Recorder {
    pub figures: Figures,
    pub verifier: Option<SharedVerifier>,
    /// By `DriveRole`. Only real drives have them.
    pub model_logs: Vec<ModelLog>,
    pub request_log: Option<RequestLog>,
    pub order_log: Option<OrderLog>,
    pub progress: Progress,
    /// By job, with its thread as in `Finished`.
    jobs: Vec<(Job, Arrival, u32)>,
    issuing_thread: u32,
    /// That of the first part of the sync that is being issued.
    sync_arrival: Option<Arrival>,
    /// By device operation.
    submitted_ns: Vec<u64>,
    /// By `DriveRole`.
    outstanding: [usize; 2],
    busy_since_ns: [u64; 2],
    frozen_blocks: u32,
    frozen_since_ns: u64,
}

impl Recorder {
    pub fn new(depth: u32) -> Self {
        let job = Job::new(Command::SyncAll, 0..0);
        Self {
            figures: Figures::default(),
            verifier: None,
            model_logs: Vec::new(),
            request_log: None,
            order_log: None,
            sync_arrival: None,
            progress: Progress::default(),
            jobs: vec![(job, Arrival { due_ns: 0, ready_ns: 0, issued_ns: 0 }, 0); depth as usize],
            issuing_thread: 0,
            submitted_ns: Vec::new(),
            outstanding: [0; 2],
            busy_since_ns: [0; 2],
            frozen_blocks: 0,
            frozen_since_ns: 0,
        }
    }

    /// Starts the clock on figures that must be new.
    pub fn start(&mut self, origin_ns: u64, is_paced: bool) {
        (self.figures.origin_ns, self.figures.is_paced, self.frozen_since_ns) =
            (origin_ns, is_paced, origin_ns);
        for log in &mut self.model_logs {
            log.push(Entry::Restart(origin_ns));
        }
    }
}

#[inline]
fn count(totals: &mut DeviceTotals, io: &Io) {
    let op = &io.op;
    match op.op {
        Op::Read => {
            totals.reads += 1;
            totals.read_bytes += op.len_bytes;
        }
        Op::Write => {
            totals.writes += 1;
            totals.write_bytes += op.len_bytes;
            totals.fua_writes += u64::from(op.fua);
            totals.journal_bytes += if io.is_journal() { op.len_bytes } else { 0 };
        }
        Op::Flush => totals.flushes += 1,
        Op::Discard => {
            totals.discards += 1;
            totals.discard_bytes += op.len_bytes;
        }
    }
}

impl Observer for Recorder {
    #[inline]
    fn issued(&mut self, job: &Job, arrival: Arrival) {
        let timed = match (job.counts, job.op()) {
            (Counts::TowardsSync, _) => *self.sync_arrival.get_or_insert(arrival),
            (Counts::AsRequest, Op::Flush) if self.figures.operations.is_none() => {
                self.sync_arrival.take().unwrap_or(arrival)
            }
            _ => arrival,
        };
        self.jobs[job.id as usize] = (job.clone(), timed, self.issuing_thread);
        self.progress.set(job.ordinal);
        if self.figures.is_paced && self.figures.operations.is_none() {
            self.figures.lateness.record(arrival.issued_ns - arrival.ready_ns);
            self.figures.final_lag_ns = arrival.issued_ns - arrival.due_ns;
        }
        if let Some(verifier) = &self.verifier {
            verifier.issued(job);
        }
    }

    #[inline]
    fn stepped(&mut self, host: &mut Host, now_ns: u64) {
        if host.has_filled && self.figures.fill.is_none() {
            let figures = &mut self.figures;
            let requests = figures.operations.as_ref().map_or(figures.requests, |it| it.requests);
            let transfers = requests.reads + requests.writes;
            let operations = figures.operations.as_ref().map(|it| it.counted);
            figures.fill = Some(Fill { at_ns: now_ns - figures.origin_ns, transfers, operations });
        }
        if host.frozen_blocks != self.frozen_blocks {
            let figures = &mut self.figures;
            let (since_ns, until_ns) =
                (self.frozen_since_ns - figures.origin_ns, now_ns - figures.origin_ns);
            let block_ns = f64::from(self.frozen_blocks) * (until_ns - since_ns) as f64;
            figures.frozen_block_ns.spread(since_ns, until_ns, block_ns);
            figures.max_frozen_blocks = figures.max_frozen_blocks.max(host.frozen_blocks);
            (self.frozen_blocks, self.frozen_since_ns) = (host.frozen_blocks, now_ns);
        }
        if let Some(verifier) = &self.verifier {
            verifier.take_deliveries(host);
        }
    }

    #[inline]
    fn submitted(&mut self, id: OpId, io: &Io, _: &mut Memory, now_ns: u64) {
        if self.submitted_ns.len() <= id as usize {
            self.submitted_ns.resize(id as usize + 1, 0);
        }
        self.submitted_ns[id as usize] = now_ns;
        let drive = io.op.drive as usize;
        if self.outstanding[drive] == 0 {
            self.busy_since_ns[drive] = now_ns;
        }
        self.outstanding[drive] += 1;
    }

    #[inline]
    fn completed(&mut self, id: OpId, io: &Io, done_ns: u64) {
        let (figures, op, submitted_ns) =
            (&mut self.figures, &io.op, self.submitted_ns[id as usize]);
        if op.drive == DriveRole::Cache {
            count(&mut figures.cache_drive, io);
        } else {
            count(&mut figures.device, io);
            figures.device_latency.record(op.op, done_ns - submitted_ns);
            if op.op == Op::Write {
                figures.device_write_bytes.add(done_ns - figures.origin_ns, op.len_bytes as f64);
            }
        }
        for segment in &op.segments {
            let (read, written) = &mut figures.transferred_bytes[segment.region as usize];
            *(if op.op == Op::Write { read } else { written }) += segment.len as u64;
        }
        let drive = op.drive as usize;
        self.outstanding[drive] -= 1;
        let busy_ns = (self.outstanding[drive] == 0).then_some(self.busy_since_ns[drive]..done_ns);
        figures.busy_ns[drive] += busy_ns.as_ref().map_or(0, |busy| busy.end - busy.start);
        if let Some(log) = self.model_logs.get_mut(drive) {
            log.push(Entry::Operation(op.into(), submitted_ns..done_ns));
            if let Some(busy_ns) = busy_ns {
                log.push(Entry::Busy(busy_ns));
            }
        }
    }

    #[inline]
    fn finished(&mut self, id: JobId, now_ns: u64) {
        let (job, arrival, thread) = &self.jobs[id as usize];
        if let Some(verifier) = &self.verifier {
            verifier.finished(id);
        }
        if job.counts != Counts::AsRequest {
            return;
        }
        if self.figures.operations.is_none() {
            self.figures.add_request(job, arrival, now_ns);
        }
        if let Some(log) = &mut self.request_log {
            let times_ns =
                [arrival.due_ns, arrival.issued_ns, now_ns].map(|ns| ns - self.figures.origin_ns);
            log.push(Finished { job: job.clone(), thread: *thread, times_ns });
        }
    }

    #[inline]
    fn issued_by(&mut self, thread: u32) {
        self.issuing_thread = thread + 1;
        if let Some(log) = &mut self.order_log {
            log.push(thread);
        }
    }

    #[inline]
    fn operation_ended(&mut self, operation: &Operation, arrival: Arrival, now_ns: u64) {
        if let Some(kind) = operation.kind {
            self.figures.add_operation(
                kind,
                operation.bytes,
                operation.is_counted,
                arrival,
                now_ns,
            );
        }
    }
}

impl Figures {
    /// The models and the real kernel both come here, so their times mean the same.
    #[inline]
    pub fn add_operation(
        &mut self,
        kind: OpKind,
        bytes: u64,
        is_counted: bool,
        arrival: Arrival,
        end_ns: u64,
    ) {
        let Some(operations) = &mut self.operations else { return };
        let span_ns = arrival.issued_ns - self.origin_ns..end_ns - self.origin_ns;
        operations.add(kind, bytes, is_counted, span_ns.clone());
        if self.is_paced {
            operations.add_response(kind, arrival.due_ns - self.origin_ns, span_ns);
            self.lateness.record(arrival.issued_ns - arrival.ready_ns);
            self.final_lag_ns = operations.final_lag_ns();
        }
    }

    #[inline]
    fn add_request(&mut self, job: &Job, arrival: &Arrival, now_ns: u64) {
        self.service.record(job.op(), now_ns - arrival.issued_ns);
        if self.is_paced {
            self.response.record(job.op(), now_ns - arrival.due_ns);
        }
        let (totals, bytes) =
            (&mut self.requests, (job.sectors.end - job.sectors.start) * SECTOR_BYTES);
        match job.op() {
            Op::Read => {
                (totals.reads, totals.read_bytes) = (totals.reads + 1, totals.read_bytes + bytes)
            }
            Op::Write => {
                (totals.writes, totals.write_bytes) =
                    (totals.writes + 1, totals.write_bytes + bytes)
            }
            Op::Flush => totals.flushes += 1,
            Op::Discard => totals.discards += 1,
        }
        if matches!(job.op(), Op::Read | Op::Write) {
            self.finished_transfers.add(now_ns - self.origin_ns, 1.0);
            self.finished_bytes.add(now_ns - self.origin_ns, bytes as f64);
        }
    }

    /// Adds those of another thread of a closed loop.
    pub fn merge(&mut self, other: Self) {
        let (ours, theirs) = (&mut self.requests, other.requests);
        let requests = [
            (&mut ours.reads, theirs.reads),
            (&mut ours.writes, theirs.writes),
            (&mut ours.flushes, theirs.flushes),
            (&mut ours.discards, theirs.discards),
            (&mut ours.read_bytes, theirs.read_bytes),
            (&mut ours.write_bytes, theirs.write_bytes),
        ];
        let (ours, theirs) = (&mut self.device, &other.device);
        let device = [
            (&mut ours.reads, theirs.reads),
            (&mut ours.writes, theirs.writes),
            (&mut ours.fua_writes, theirs.fua_writes),
            (&mut ours.flushes, theirs.flushes),
            (&mut ours.discards, theirs.discards),
            (&mut ours.read_bytes, theirs.read_bytes),
            (&mut ours.write_bytes, theirs.write_bytes),
            (&mut ours.discard_bytes, theirs.discard_bytes),
        ];
        requests.into_iter().chain(device).for_each(|(sum, more)| *sum += more);
        for (ours, theirs) in self.transferred_bytes.iter_mut().zip(other.transferred_bytes) {
            *ours = (ours.0 + theirs.0, ours.1 + theirs.1);
        }
        self.busy_ns = self.busy_ns.max(other.busy_ns);
        self.service.merge(&other.service);
        self.device_latency.merge(&other.device_latency);
        self.finished_transfers.merge(other.finished_transfers);
        self.finished_bytes.merge(other.finished_bytes);
        self.device_write_bytes.merge(other.device_write_bytes);
    }
}
