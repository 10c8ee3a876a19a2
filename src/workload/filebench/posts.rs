//! The posts by which threads wake each other.

use super::model::{Action, Flowop, Workload, flattened};

/// One thread's use of the posts to one name.
#[derive(Clone)]
struct Waiter {
    thread: u32,
    /// What it has taken, and what it is waiting to take.
    taken: u64,
    wanted: u64,
    high_water: Option<u64>,
}

#[derive(Clone, Default)]
struct Semaphore {
    posted: u64,
    waiters: Vec<Waiter>,
}

/// By the name of a `Block` flowop.
#[derive(Clone)]
pub struct Posts(Vec<Semaphore>);

impl Posts {
    pub fn new(workload: &Workload) -> Self {
        let mut semaphores = vec![Semaphore::default(); workload.names];
        for (thread, spec) in (0..).zip(&workload.threads) {
            for block in
                flattened(&spec.flowops).iter().filter(|it| matches!(it.action, Action::Block))
            {
                let waiters = &mut semaphores[block.name].waiters;
                if waiters.last().is_none_or(|last| last.thread != thread) {
                    waiters.push(Waiter {
                        thread,
                        taken: 0,
                        wanted: 0,
                        high_water: block.high_water,
                    });
                }
            }
        }
        Self(semaphores)
    }

    /// False if the thread must wait for more posts.
    pub fn take(&mut self, block: &Flowop, thread: u32, count: u64) -> bool {
        let Semaphore { posted, waiters } = &mut self.0[block.name];
        let at = waiters.partition_point(|waiter| waiter.thread < thread);
        let waiter = &mut waiters[at];
        let has_enough = *posted - waiter.taken >= count;
        (waiter.taken, waiter.wanted) =
            if has_enough { (waiter.taken + count, 0) } else { (waiter.taken, count) };
        has_enough
    }

    /// False if the post must wait, because a thread is too far behind with the earlier ones.
    pub fn post(&mut self, post: &Flowop, count: u64) -> bool {
        let Semaphore { posted, waiters } = &mut self.0[post.target.unwrap_or(0)];
        let is_behind = |waiter: &Waiter| {
            let unused = posted.saturating_sub(waiter.taken.saturating_add(waiter.wanted));
            waiter.high_water.is_some_and(|high_water| unused >= high_water.max(1))
        };
        let may_post = !(post.is_blocking && waiters.iter().any(is_behind));
        *posted = posted.saturating_add(if may_post { count } else { 0 });
        may_post
    }

    /// Whether the thread has been found waiting at this flowop.
    pub fn is_waiting(&self, block: &Flowop, thread: u32) -> bool {
        let waiters = &self.0[block.name].waiters;
        waiters[waiters.partition_point(|waiter| waiter.thread < thread)].wanted > 0
    }
}
