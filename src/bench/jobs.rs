//! `--jobs`: several threads drive the target under `direct`, each with its own ring.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use super::measured::Measured;
use super::plan::Plan;
use super::run::{Bench, RunState};
use super::setup::Hardware;
use crate::base::clock::{Clock, thread_cpu_ns, thread_queued_ns};
use crate::base::error::Result;
use crate::device::{Device, Null, OpId};
use crate::measure::recorder::Recorder;
use crate::pmem::Memory;
use crate::replay::placer::Placer;
use crate::replay::share::Share;
use crate::replay::view::View;
use crate::replay::{Arrival, Driver, Feed, InOrder, Observer, Stepper, Stop};
use crate::scheme::{self, Host, Io, Job, JobId};
use crate::verify::Verifier;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A barrier that a thread can leave for good, after which nobody waits.
#[derive(Default)]
struct Meeting {
    /// All arrivals so far, and whether a thread has left.
    state: Mutex<(u64, bool)>,
    changed: Condvar,
}

impl Meeting {
    /// Returns whether all came.
    fn attend(&self, threads: u32) -> bool {
        let mut state = lock(&self.state);
        state.0 += 1;
        let all = state.0.next_multiple_of(threads.into());
        self.changed.notify_all();
        let state =
            self.changed.wait_while(state, |(arrivals, has_left)| *arrivals < all && !*has_left);
        state.unwrap_or_else(PoisonError::into_inner).0 >= all
    }

    fn leave(&self) {
        lock(&self.state).1 = true;
        self.changed.notify_all();
    }
}

/// One thread's records, and the verifier that all share.
struct Watcher<'a> {
    recorder: Recorder,
    verifier: Option<&'a Mutex<Verifier>>,
    first_id: JobId,
}

impl Observer for Watcher<'_> {
    #[inline]
    fn issued(&mut self, job: &Job, arrival: Arrival) {
        self.recorder.issued(job, arrival);
        if let Some(verifier) = self.verifier {
            lock(verifier).issued(&Job { id: self.first_id + job.id, ..job.clone() });
        }
    }

    #[inline]
    fn stepped(&mut self, host: &mut Host, _: u64) {
        let Some(verifier) = self.verifier else { return };
        for delivery in host.deliveries.iter_mut().flatten() {
            delivery.job += self.first_id;
        }
        lock(verifier).take_deliveries(host);
    }

    #[inline]
    fn submitted(&mut self, id: OpId, io: &Io, memory: &mut Memory, now_ns: u64) {
        self.recorder.submitted(id, io, memory, now_ns);
    }

    #[inline]
    fn completed(&mut self, id: OpId, io: &Io, done_ns: u64) {
        self.recorder.completed(id, io, done_ns);
    }

    #[inline]
    fn finished(&mut self, id: JobId, now_ns: u64) {
        self.recorder.finished(id, now_ns);
        if let Some(verifier) = self.verifier {
            lock(verifier).finished(self.first_id + id);
        }
    }
}

impl Bench<'_> {
    pub(super) fn play_on_jobs(&self, state: &RunState) -> Result<(Measured, Option<Verifier>)> {
        let (spec, meeting) = (&self.plan.spec, Meeting::default());
        let verifier = spec.verifies.then(|| Mutex::new(self.verifier(state)));
        let counters = || self.setup.hardware.as_ref()?.target.kernel_counters();
        let before = counters();
        let work = Work {
            plan: self.plan,
            hardware: self.setup.hardware.as_ref(),
            sector_bytes: self.sector_bytes(),
            state,
        };
        let outcomes: Vec<Result<Measured>> = std::thread::scope(|scope| {
            let (work, meeting, verifier) = (&work, &meeting, verifier.as_ref());
            let job = |index| {
                scope.spawn(move || {
                    let outcome = work.play_share(index, meeting, verifier);
                    meeting.leave();
                    outcome
                })
            };
            let threads = Vec::from_iter((0..spec.jobs()).map(job));
            threads
                .into_iter()
                .map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        });
        let mut shares = outcomes.into_iter().collect::<Result<Vec<_>>>()?.into_iter();
        let mut all = shares.next().expect("there is a job");
        for share in shares {
            all.figures.merge(share.figures);
            (all.cpu_ns, all.waited, all.is_partial) = (
                all.cpu_ns + share.cpu_ns,
                all.waited.max(share.waited),
                all.is_partial || share.is_partial,
            );
            (all.elapsed_ns, all.queued_ns, all.ops) = (
                all.elapsed_ns.max(share.elapsed_ns),
                all.queued_ns.max(share.queued_ns),
                all.ops.max(share.ops),
            );
        }
        all.kernel = counters().zip(before).map(|(after, before)| after - before);
        Ok((all, verifier.map(|it| it.into_inner().unwrap_or_else(PoisonError::into_inner))))
    }
}

/// What the threads share.
struct Work<'a> {
    plan: &'a Plan<'a>,
    hardware: Option<&'a Hardware>,
    sector_bytes: u64,
    state: &'a RunState,
}

impl Work<'_> {
    fn play_share(
        &self,
        index: u32,
        meeting: &Meeting,
        verifier: Option<&Mutex<Verifier>>,
    ) -> Result<Measured> {
        let (plan, spec, state, placement) =
            (self.plan, &self.plan.spec, self.state, &self.state.placement);
        let mut host = state.host(plan, None)?;
        let mut scheme = scheme::create(&state.settings, &mut host)?;
        let mut device: Box<dyn Device> = match self.hardware {
            Some(hardware) => hardware.device(&host.memory)?,
            None => Box::new(Null::new(None)),
        };
        let placer = Placer::new(placement.map.clone(), self.sector_bytes, Some(&state.settings));
        let mut stepper =
            Stepper::new(View { trace: plan.trace, mount: placement.mount }, spec, placer, None)?;
        stepper.share = Some(Share::new(
            index,
            spec.jobs(),
            placement.map.blocks,
            plan.trace.summary().max_transfer_bytes,
        ));
        let mut feed = Feed::start(stepper)?;
        let watcher =
            Watcher { recorder: Recorder::new(spec.depth), verifier, first_id: index * spec.depth };
        let mut driver = Driver::new(&mut *device, watcher, spec.depth);

        let mut stop = if meeting.attend(spec.jobs()) { Stop::Meeting } else { Stop::Interrupted };
        let (clock, started, cpu_before_ns, queued_before_ns) =
            (Clock::start(), SystemTime::now(), thread_cpu_ns(), thread_queued_ns());
        let origin_ns = driver.restart_figures();
        driver.deadline_ns = spec.runtime_ns.map_or(u64::MAX, |it| origin_ns.saturating_add(it));
        driver.observer.recorder.start(origin_ns, false);
        while stop == Stop::Meeting {
            stop = driver.replay(&mut *scheme, &mut host, &mut feed, &mut InOrder::new(false))?;
            // A thread that has stopped will not come, and then the rest of the trace has no order.
            if stop == Stop::Meeting && !meeting.attend(spec.jobs()) {
                stop = Stop::TraceEnded;
            }
            driver.catch_up();
        }
        meeting.leave();
        let drain_from_ns = clock.now_ns();
        driver.drain(&mut *scheme, &mut host)?;
        let measured = Measured {
            is_partial: crate::base::interrupt::requested(),
            started: Some(started),
            elapsed_ns: clock.now_ns(),
            drain_ns: clock.now_ns() - drain_from_ns,
            cpu_ns: thread_cpu_ns() - cpu_before_ns,
            queued_ns: thread_queued_ns().saturating_sub(queued_before_ns),
            waited: feed.waited,
            ops: feed.issued_ops,
            figures: driver.observer.recorder.figures,
            ..Measured::default()
        };
        Ok(Measured { warnings: device.finish()?, ..measured })
    }
}
