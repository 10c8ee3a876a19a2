//! Hands items to another thread in batches, through a bounded queue, to keep work off a timed loop.

use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::timed_core::TimedCore;

const BATCH_ITEMS: usize = 2048;
const QUEUED_BATCHES: usize = 128;

pub struct Offload<T, S> {
    batch: Vec<T>,
    full: SyncSender<Vec<T>>,
    emptied: Receiver<Vec<T>>,
    worker: JoinHandle<S>,
    timed_core: TimedCore,
    /// How long the caller has waited for the worker to catch up.
    pub waited: Duration,
}

impl<T: Send + 'static, S: Send + 'static> Offload<T, S> {
    pub fn start(mut state: S, consume: impl Fn(&mut S, T) + Send + 'static) -> Self {
        let (full, batches) = sync_channel::<Vec<T>>(QUEUED_BATCHES);
        let (give_back, emptied) = sync_channel(QUEUED_BATCHES + 2);
        let timed_core = TimedCore::of_this_thread();
        let mut caller_core = timed_core.clone();
        let worker = std::thread::spawn(move || {
            caller_core.avoid();
            for mut batch in batches {
                caller_core.avoid();
                batch.drain(..).for_each(|item| consume(&mut state, item));
                let _ = give_back.try_send(batch);
            }
            state
        });
        Self {
            batch: Vec::with_capacity(BATCH_ITEMS),
            full,
            emptied,
            worker,
            timed_core,
            waited: Duration::ZERO,
        }
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        self.batch.push(item);
        if self.batch.len() == BATCH_ITEMS {
            self.send();
        }
    }

    #[cold]
    fn send(&mut self) {
        self.timed_core.update();
        let empty = self.emptied.try_recv().unwrap_or_else(|_| Vec::with_capacity(BATCH_ITEMS));
        if let Err(TrySendError::Full(batch)) =
            self.full.try_send(std::mem::replace(&mut self.batch, empty))
        {
            let since = Instant::now();
            // It fails only if the worker has panicked, which `finish` passes on.
            let _ = self.full.send(batch);
            self.waited += since.elapsed();
        }
    }

    pub fn finish(mut self) -> S {
        self.send();
        drop(self.full);
        self.worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
