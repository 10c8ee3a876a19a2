//! Shares the episodes of a crash test between threads. The calling thread only watches, so it can
//! answer a signal and report a scheme that never returns.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use super::subject::Subject;
use super::{Coverage, Episodes};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::progress::Progress;

const LOOK_PERIOD: Duration = Duration::from_millis(100);
/// The largest crash state takes well under a second. This counts looks and not time, so that a
/// process that was suspended is not taken for a scheme that hangs.
pub const PATIENCE_LOOKS: u32 = 300;

/// What the watcher can see of one thread.
#[derive(Default)]
struct Pulse {
    episode: AtomicU64,
    /// Goes up with each crash state.
    beats: AtomicU64,
}

/// A thread that is stuck cannot be ended, and stays until the process ends.
pub fn run<S: Subject>(
    episodes: Episodes,
    make: impl Fn() -> Result<S> + Send + Sync + 'static,
    threads: usize,
    patience_looks: u32,
    progress: &Progress,
) -> Result<Coverage> {
    let first = episodes.first();
    let shared = Arc::new((episodes, make, AtomicU64::new(first)));
    let (sender, finished) = channel();
    let threads = if shared.0.rules.episode.is_some() { 1 } else { threads };
    let mut watched = Vec::new();
    for _ in 0..threads {
        let (shared, sender, pulse) = (shared.clone(), sender.clone(), Arc::new(Pulse::default()));
        watched.push((pulse.clone(), 0, 0));
        std::thread::spawn(move || work(&shared.0, &shared.1, &shared.2, &pulse, &sender));
    }
    let episodes = &shared.0;
    // The episodes are added in their order, so the sum does not depend on the threads.
    let (mut total, mut waiting) = (Coverage::default(), BTreeMap::new());
    let mut looked = Instant::now();
    loop {
        interrupt::check()?;
        if let Ok((episode, found)) = finished.recv_timeout(LOOK_PERIOD) {
            waiting.insert(episode, found);
        }
        if looked.elapsed() >= LOOK_PERIOD {
            looked = Instant::now();
            for (pulse, last_beats, silent_looks) in &mut watched {
                let beats = pulse.beats.load(Relaxed);
                *silent_looks = if beats == *last_beats { *silent_looks + 1 } else { 0 };
                *last_beats = beats;
                if *silent_looks == patience_looks {
                    let episode = pulse.episode.load(Relaxed);
                    let message = "the scheme makes no progress: a call of it does not return";
                    waiting.entry(episode).or_insert(Ok(episodes.violated(episode, message)));
                }
            }
        }
        while let Some(found) = waiting.remove(&(first + total.episodes)) {
            let found = found?;
            progress.add(found.crash_states);
            total.add(found);
            if episodes.are_enough(&total) {
                return Ok(total);
            }
        }
    }
}

/// Goes on until nobody listens, or an episode has failed.
fn work<S: Subject>(
    episodes: &Episodes,
    make: &impl Fn() -> Result<S>,
    next: &AtomicU64,
    pulse: &Pulse,
    finished: &Sender<(u64, Result<Coverage>)>,
) {
    loop {
        let episode = next.fetch_add(1, Relaxed);
        pulse.episode.store(episode, Relaxed);
        let run = AssertUnwindSafe(|| episodes.run(&mut make()?, episode, &pulse.beats));
        let found = catch_unwind(run)
            .unwrap_or_else(|_| Ok(episodes.violated(episode, "the scheme panicked")));
        let is_last = !found.as_ref().is_ok_and(|it| it.violation.is_none());
        if finished.send((episode, found)).is_err() || is_last || episodes.rules.episode.is_some() {
            return;
        }
    }
}
