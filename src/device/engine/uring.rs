//! The io_uring engine. Calls gather, and go to the kernel a few at a time at the next reap.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU8;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, Fixed, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};

use super::locked_memory::{lacks_locked_memory, when_available};
use super::trimmer::Trimmer;
use super::{Action, Call, Engine, Outcome, iovecs};
use crate::device::OpId;
use crate::pmem::Anchor;

/// One page of them. Calls go to the kernel in small batches, so more would never be used.
const SUBMISSION_ENTRIES: u32 = 64;
/// The first that fits in locked memory is taken. The kernel keeps completions that find no room.
const COMPLETION_ENTRIES: [u32; 2] = [1024, 128];
const TARGET: Fixed = Fixed(0);
/// The kernel's limit for one registered buffer.
const MAX_REGISTERED_LEN: usize = 1 << 30;
/// With more in flight, the device's queue may be full, and the kernel would make a submission wait.
const SAFE_CALLS: usize = 48;
const SAFE_BYTES: u64 = 1 << 20;
/// Each call takes the kernel some microseconds. A caller with a schedule and no time to spare
/// submits this many, and then looks at its schedule again.
const HURRIED_CALLS: usize = 4;
/// Marks the read that waits for a trim. It is above every operation's id.
const TRIM_ENDED: u64 = u64::MAX;
/// Where those reads put their byte. Nothing looks at it.
static BELL_BYTE: AtomicU8 = AtomicU8::new(0);

/// How the kernel learns that the device has finished a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Completions {
    Interrupts,
    /// Only when we ask. A reap must then have no patience, as its wait has no time limit.
    Polled,
}

pub struct Uring {
    ring: IoUring,
    completions: Completions,
    file: File,
    memory: [Anchor; 2],
    /// Each region's index among the registered buffers.
    registered: [Option<u16>; 2],
    /// By operation. The kernel may read a list until its call completes.
    vectors: Vec<Vec<libc::iovec>>,
    /// Not yet in the ring.
    queued: VecDeque<squeue::Entry>,
    in_flight: usize,
    /// Of the calls that are queued or in flight.
    unfinished_bytes: u64,
    keeps_schedule: bool,
    /// It starts with the first trim.
    trimmer: Option<Trimmer>,
}

fn ring_with(completion_entries: u32, completions: Completions) -> io::Result<IoUring> {
    let mut plain = IoUring::builder();
    plain.setup_cqsize(completion_entries);
    if completions == Completions::Polled {
        plain.setup_iopoll();
    }
    // Completions then run when we ask for them, not by interrupting us. It needs Linux 6.1.
    let mut deferring = plain.clone();
    deferring.setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag();
    deferring.build(SUBMISSION_ENTRIES).or_else(|cause| match lacks_locked_memory(&cause) {
        true => Err(cause),
        false => plain.build(SUBMISSION_ENTRIES),
    })
}

fn new_ring(completions: Completions) -> io::Result<IoUring> {
    let [large, small] = COMPLETION_ENTRIES;
    let ring = when_available(|| {
        ring_with(large, completions).or_else(|_| ring_with(small, completions))
    })?;
    if !ring.params().is_feature_ext_arg() {
        return Err(io::Error::other("it needs Linux 5.11 or later"));
    }
    Ok(ring)
}

/// A large batch saves system calls. But the device sees nothing of it until the kernel has prepared
/// all of it, so the device must have enough other work for that time.
fn batch_calls(calls_at_device: usize) -> usize {
    (calls_at_device / 4).clamp(2, SUBMISSION_ENTRIES as usize / 2)
}

pub fn probe_io_uring() -> io::Result<()> {
    new_ring(Completions::Interrupts).map(drop)
}

impl Uring {
    pub fn new(file: File, memory: [Anchor; 2], completions: Completions) -> io::Result<Self> {
        let ring = new_ring(completions)?;
        ring.submitter().register_files(&[file.as_raw_fd()])?;
        // Registering fails on a low memlock limit, on DAX and on most file systems. It only saves
        // time, so less is tried and then none.
        let register = |regions: &&[usize]| {
            let whole = |anchor: &Anchor| libc::iovec {
                iov_base: anchor.address(0, 0).cast(),
                iov_len: anchor.len(),
            };
            let buffers: Vec<_> = regions.iter().map(|region| whole(&memory[*region])).collect();
            buffers.iter().all(|buffer| (1..=MAX_REGISTERED_LEN).contains(&buffer.iov_len))
                // SAFETY: `memory` keeps the buffers mapped for longer than the ring lives.
                && unsafe { ring.submitter().register_buffers(&buffers) }.is_ok()
        };
        let regions = [&[0, 1][..], &[0], &[1]].into_iter().find(register).unwrap_or(&[]);
        let registered =
            [0, 1].map(|region| regions.iter().position(|it| *it == region).map(|it| it as u16));
        Ok(Self {
            ring,
            completions,
            file,
            memory,
            registered,
            vectors: Vec::new(),
            queued: VecDeque::new(),
            in_flight: 0,
            unfinished_bytes: 0,
            keeps_schedule: false,
            trimmer: None,
        })
    }

    pub fn is_busy(&self) -> bool {
        self.in_flight + self.queued.len() > 0
    }

    fn transfer(&mut self, id: OpId, call: &Call) -> squeue::Entry {
        if self.vectors.len() <= id as usize {
            self.vectors.resize_with(id as usize + 1, Vec::new);
        }
        let vector = &mut self.vectors[id as usize];
        vector.extend(iovecs(&self.memory, &call.segments));
        self.unfinished_bytes += call.len_bytes;
        let (offset, count) = (call.offset_bytes, vector.len() as u32);
        let (address, len) = (vector[0].iov_base.cast::<u8>(), vector[0].iov_len as u32);
        let index = self.registered[call.segments[0].region as usize].filter(|_| count == 1);
        let flags =
            if call.action == (Action::Write { durable: true }) { libc::RWF_DSYNC } else { 0 };
        match (call.action, index) {
            (Action::Read, Some(index)) => {
                opcode::ReadFixed::new(TARGET, address, len, index).offset(offset).build()
            }
            (Action::Read, None) => {
                opcode::Readv::new(TARGET, vector.as_ptr(), count).offset(offset).build()
            }
            (_, Some(index)) => opcode::WriteFixed::new(TARGET, address, len, index)
                .offset(offset)
                .rw_flags(flags)
                .build(),
            (_, None) => opcode::Writev::new(TARGET, vector.as_ptr(), count)
                .offset(offset)
                .rw_flags(flags)
                .build(),
        }
    }

    fn start_trim(&mut self, id: OpId, call: &Call) -> io::Result<()> {
        let trimmer = match self.trimmer.take() {
            Some(trimmer) => self.trimmer.insert(trimmer),
            None => self.trimmer.insert(Trimmer::start(self.file.try_clone()?)?),
        };
        trimmer.submit(id, call)?;
        let read = opcode::Read::new(Fd(trimmer.bell.as_raw_fd()), BELL_BYTE.as_ptr(), 1);
        self.queued.push_back(read.build().user_data(TRIM_ENDED));
        Ok(())
    }

    /// Whether a worker thread of the kernel should submit the next call. That takes longer. But the
    /// call would wait behind the others anyway, so it loses little.
    fn must_hand_over(&self) -> bool {
        self.keeps_schedule
            && (self.in_flight + self.queued.len() >= SAFE_CALLS
                || self.unfinished_bytes > SAFE_BYTES)
    }

    fn enter(&mut self, patience: Duration) -> io::Result<()> {
        let timeout = Timespec::from(patience);
        let wanted = usize::from(!patience.is_zero());
        let entered =
            self.ring.submitter().submit_with_args(wanted, &SubmitArgs::new().timespec(&timeout));
        match entered {
            // The last two ask us to reap first.
            Err(cause)
                if matches!(
                    cause.raw_os_error(),
                    Some(libc::ETIME | libc::EINTR | libc::EAGAIN | libc::EBUSY)
                ) =>
            {
                Ok(())
            }
            other => other.map(drop),
        }
    }

    /// Moves queued calls into the ring, and submits all but the last batch.
    fn fill_ring(&mut self, most_calls: usize) -> io::Result<()> {
        for _ in 0..most_calls {
            let Some(entry) = self.queued.front() else { break };
            // SAFETY: the buffers lie in `memory` and their list in `vectors`, and `drop` keeps both
            // until the call completes.
            if unsafe { self.ring.submission().push(entry) }.is_err() {
                // The kernel takes no more until some are reaped.
                break;
            }
            self.queued.pop_front();
            self.in_flight += 1;
            let batched = self.ring.submission().len();
            if batched >= batch_calls(self.in_flight - batched) && !self.queued.is_empty() {
                self.enter(Duration::ZERO)?;
            }
        }
        Ok(())
    }

    fn collect(&mut self, outcomes: &mut Vec<(OpId, Outcome)>) -> io::Result<()> {
        for entry in self.ring.completion() {
            self.in_flight -= 1;
            let result = entry.result();
            let outcome =
                usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
            if entry.user_data() == TRIM_ENDED {
                outcome?;
                outcomes.extend(self.trimmer.as_ref().and_then(|it| it.outcomes.try_recv().ok()));
                continue;
            }
            let id = entry.user_data() as OpId;
            for part in self.vectors.get_mut(id as usize).into_iter().flat_map(|it| it.drain(..)) {
                self.unfinished_bytes -= part.iov_len as u64;
            }
            outcomes.push((id, outcome));
        }
        Ok(())
    }
}

impl Engine for Uring {
    fn submit(&mut self, id: OpId, call: &Call) -> io::Result<()> {
        let fallocate = |mode| {
            let mode = mode | libc::FALLOC_FL_KEEP_SIZE;
            opcode::Fallocate::new(TARGET, call.len_bytes)
                .offset(call.offset_bytes)
                .mode(mode)
                .build()
        };
        let flags =
            if self.must_hand_over() { squeue::Flags::ASYNC } else { squeue::Flags::empty() };
        let entry = match call.action {
            Action::Read | Action::Write { .. } => self.transfer(id, call),
            Action::Flush => opcode::Fsync::new(TARGET).flags(FsyncFlags::DATASYNC).build(),
            Action::PunchHole => fallocate(libc::FALLOC_FL_PUNCH_HOLE),
            Action::ZeroRange => fallocate(libc::FALLOC_FL_ZERO_RANGE),
            Action::Trim => return self.start_trim(id, call),
        };
        self.queued.push_back(entry.flags(flags).user_data(id.into()));
        Ok(())
    }

    fn keep_schedule(&mut self) {
        self.keeps_schedule = true;
    }

    fn reap(&mut self, patience: Duration, outcomes: &mut Vec<(OpId, Outcome)>) -> io::Result<()> {
        let is_hurried = self.keeps_schedule && patience.is_zero();
        self.fill_ring(if is_hurried { HURRIED_CALLS } else { usize::MAX })?;
        let queue = self.ring.submission();
        let needs_kernel = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        if needs_kernel || !patience.is_zero() || self.completions == Completions::Polled {
            self.enter(patience)?;
        }
        self.collect(outcomes)
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        // A trim has gone to its thread at once, so the wait for it must stay.
        self.queued.retain(|entry| entry.get_user_data() == TRIM_ENDED);
        let (started, patience) = (Instant::now(), Duration::from_secs(1));
        let wait = if self.completions == Completions::Polled { Duration::ZERO } else { patience };
        while self.is_busy()
            && started.elapsed() < patience
            && self.reap(wait, &mut Vec::new()).is_ok()
        {}
        // A device that has stopped answering may still use these.
        if self.is_busy() {
            std::mem::forget((self.memory.clone(), std::mem::take(&mut self.vectors)));
            return;
        }
        if let Some(trimmer) = self.trimmer.take() {
            trimmer.stop();
        }
        // The kernel frees a ring some time after we exit. Until then `umount` would find the target busy.
        let _ = self.ring.submitter().unregister_files();
    }
}
