//! A trace as the program would run it. With file operations, a thread has one operation
//! outstanding. Between two it spends its think time, or with `--pace trace` it waits until the next
//! is due. In a block trace, the waits and the think times are inferred.

mod block_planner;
mod dependencies;
mod journal_commits;
mod on_schedule;
mod planner;
mod thread_slots;
mod threads;

pub use block_planner::{BlockPlanner, Concurrency};
pub use dependencies::Inference;
pub use on_schedule::{put_on_schedule, start_at_once};
pub use planner::Planner;
pub use threads::Threads;
