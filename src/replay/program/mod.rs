//! File operations as the program would run them: a thread has one operation outstanding. Between
//! two it spends its think time, or with `--pace trace` it waits until the next is due.

mod on_schedule;
mod planner;
mod threads;

pub use on_schedule::{put_on_schedule, start_at_once};
pub use planner::Planner;
pub use threads::Threads;

use crate::trace::file_ops::OpKind;

#[derive(Debug, Clone, Copy)]
pub struct Operation {
    pub thread: u32,
    /// `None` for a step that is no system call.
    pub kind: Option<OpKind>,
    pub bytes: u64,
    pub start: Start,
    /// The processor time of the system call and the file system above the cache.
    pub cost_ns: u64,
    /// What it takes longer if it waits for a commit.
    pub commit_ns: u64,
    /// It counts in operations a second.
    pub is_counted: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Start {
    AfterThinking {
        ns: u64,
    },
    /// From the start of the run.
    NotBefore {
        ns: u64,
    },
    /// From the start of the measured part. Its response time counts from then.
    Due {
        ns: u64,
    },
}
