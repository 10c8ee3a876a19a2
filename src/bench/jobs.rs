//! `--jobs`: several threads drive the target under `direct`, each with its own ring.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use super::hardware::{Hardware, open_device};
use super::measured::Measured;
use super::run_state::RunState;
use crate::base::error::Result;
use crate::replay::share::Share;
use crate::replay::{Driver, Stop};
use crate::scheme;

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

pub fn play(state: &RunState, hardware: Option<&Hardware>) -> Result<Measured> {
    let (meeting, counters) = (&Meeting::default(), || hardware?.target.kernel_counters());
    let before = counters();
    let outcomes = std::thread::scope(|scope| {
        let start = |index| {
            scope.spawn(move || {
                let outcome = play_share(state, hardware, index, meeting);
                meeting.leave();
                outcome
            })
        };
        let threads = Vec::from_iter((0..state.plan.spec.jobs()).map(start));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join()))
    });
    let mut shares =
        outcomes.into_iter().map(|it| it.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
    let mut all = shares.next().expect("there is a job")?;
    for share in shares {
        let share = share?;
        all.figures.merge(share.figures);
        all.cpu_ns += share.cpu_ns;
        all.is_partial |= share.is_partial;
        all.waited = all.waited.max(share.waited);
        all.elapsed_ns = all.elapsed_ns.max(share.elapsed_ns);
        all.queued_ns = all.queued_ns.max(share.queued_ns);
        all.ops = all.ops.max(share.ops);
    }
    all.kernel = counters().zip(before).map(|(after, before)| after - before);
    Ok(all)
}

fn play_share(
    state: &RunState,
    hardware: Option<&Hardware>,
    index: u32,
    meeting: &Meeting,
) -> Result<Measured> {
    let (jobs, trace) = (state.plan.spec.jobs(), state.plan.trace.summary());
    let mut host = state.host(None)?;
    let mut scheme = scheme::create(&state.settings, &mut host)?;
    let mut device = open_device(hardware, &host.memory, None)?;
    let share = Share::new(index, jobs, state.placement.map.blocks, trace.max_transfer_bytes);
    let mut input = state.input(None, Some(share))?;
    let mut driver = Driver::new(&mut *device, state.recorder(index), state.settings.depth);
    if !meeting.attend(jobs) {
        // Another thread has failed, and its error is the run's.
        return Ok(Measured::default());
    }
    // A thread that has stopped will not come, and then the rest of the trace has no order.
    let goes_on = |stop| {
        let all_came = stop == Stop::Meeting && meeting.attend(jobs);
        if !all_came {
            meeting.leave();
        }
        all_came
    };
    let measured = state.measure(&mut driver, &mut *scheme, &mut host, &mut input, goes_on)?;
    let figures = driver.observer.figures;
    Ok(Measured { figures, warnings: device.finish()?, ..measured })
}
