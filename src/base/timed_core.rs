//! Keeps a helper thread off the core of the timed thread that it serves.
//!
//! Linux often wakes a thread on its waker's core, above all in a virtual machine. The timed thread
//! would then stop for milliseconds, and that would show in the tail latency.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

/// The timed thread and its helper each have a clone.
#[derive(Clone)]
pub struct TimedCore {
    core: Arc<AtomicUsize>,
    /// `None` if the kernel does not say.
    allowed: Option<CpuSet>,
    avoided: Option<usize>,
}

impl TimedCore {
    pub fn of_this_thread() -> Self {
        let core = Arc::new(AtomicUsize::new(sched_getcpu()));
        Self { core, allowed: sched_getaffinity(None).ok(), avoided: None }
    }

    /// The timed thread calls it before it wakes the helper, as it may have moved.
    pub fn update(&self) {
        self.core.store(sched_getcpu(), Ordering::Relaxed);
    }

    /// The helper calls it before each piece of work.
    pub fn avoid(&mut self) {
        let core = self.core.load(Ordering::Relaxed);
        if self.avoided.replace(core) == Some(core) || core >= CpuSet::MAX_CPU {
            return;
        }
        let Some(mut others) = self.allowed else { return };
        others.unset(core);
        // It fails if there is no other core, and the helper then stays where it is.
        let _ = sched_setaffinity(None, &others);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_helper_leaves_the_core_unless_there_is_no_other() {
        let mut timed = TimedCore::of_this_thread();
        let (core, allowed) = (timed.core.load(Ordering::Relaxed), timed.allowed.unwrap());
        let helper = std::thread::spawn(move || {
            timed.avoid();
            sched_getaffinity(None).unwrap()
        });
        let left = helper.join().unwrap();
        assert_eq!(left.is_set(core), allowed.count() == 1);
        assert_eq!(left.count(), (allowed.count() - 1).max(1));
    }
}
