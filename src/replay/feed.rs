//! Brings steps to the replay loop from a thread that reads the trace ahead of it.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use super::step::Step;
use super::stepper::Stepper;
use crate::base::error::{Error, Result};
use crate::base::timed_core::TimedCore;

const BATCHES_AHEAD: usize = 16;

pub struct Feed {
    batch: Vec<Step>,
    next: usize,
    prefetched: VecDeque<Vec<Step>>,
    /// `None` once it has sent the empty batch that ends the trace.
    reader: Option<Reader>,
    /// How long the loop has waited for the reader.
    pub waited: Duration,
    /// How many file operations have been issued, if no threads are played.
    pub issued_ops: u64,
}

struct Reader {
    filled: Receiver<Result<Vec<Step>>>,
    emptied: SyncSender<Vec<Step>>,
    timed_core: TimedCore,
}

impl From<Vec<Step>> for Feed {
    fn from(batch: Vec<Step>) -> Self {
        let (prefetched, waited) = (VecDeque::new(), Duration::ZERO);
        Self { batch, next: 0, prefetched, reader: None, waited, issued_ops: 0 }
    }
}

impl Feed {
    /// Returns with the first batches read, so that a short trace is not parsed on the clock.
    pub fn start(mut stepper: Stepper) -> Result<Self> {
        let (send, filled) = sync_channel(BATCHES_AHEAD);
        let (emptied, spares) = sync_channel::<Vec<Step>>(BATCHES_AHEAD);
        let timed_core = TimedCore::of_this_thread();
        let mut loop_core = timed_core.clone();
        std::thread::spawn(move || {
            loop {
                loop_core.avoid();
                let mut steps = spares.try_recv().unwrap_or_default();
                steps.clear();

                let made = stepper.fill(&mut steps);
                let is_last = made.is_err() || steps.is_empty();
                if send.send(made.map(|()| steps)).is_err() || is_last {
                    return;
                }
            }
        });
        let mut feed =
            Self { reader: Some(Reader { filled, emptied, timed_core }), ..Vec::new().into() };
        while feed.prefetched.len() < BATCHES_AHEAD && feed.reader.is_some() {
            feed.receive()?;
        }
        feed.waited = Duration::ZERO;
        Ok(feed)
    }

    fn receive(&mut self) -> Result<()> {
        let Some(reader) = &self.reader else { return Ok(()) };
        reader.timed_core.update();
        let since = Instant::now();
        let batch =
            reader.filled.recv().map_err(|_| Error::failed("the trace's reader stopped"))??;
        self.waited += since.elapsed();
        if batch.is_empty() {
            self.reader = None;
        }
        self.prefetched.push_back(batch);
        Ok(())
    }

    #[inline]
    pub fn peek(&mut self) -> Result<Option<&Step>> {
        if self.next == self.batch.len() {
            self.refill()?;
        }
        Ok(self.batch.get(self.next))
    }

    /// What is at hand from the next step on, which may be nothing.
    #[inline]
    pub fn upcoming(&self) -> &[Step] {
        &self.batch[self.next..]
    }

    #[inline]
    pub fn advance(&mut self) {
        self.next += 1;
    }

    #[cold]
    fn refill(&mut self) -> Result<()> {
        if self.prefetched.is_empty() {
            self.receive()?;
        }
        let used =
            std::mem::replace(&mut self.batch, self.prefetched.pop_front().unwrap_or_default());
        if let Some(reader) = &self.reader {
            // If the reader has enough spare batches, this one is dropped.
            let _ = reader.emptied.try_send(used);
        }
        self.next = 0;
        Ok(())
    }
}
