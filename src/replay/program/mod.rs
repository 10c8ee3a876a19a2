//! File operations as the program would run them: a thread has one operation outstanding. Between
//! two it spends its think time, or with `--pace trace` it waits until the next is due.

mod on_schedule;
mod planner;
mod threads;

pub use on_schedule::{put_on_schedule, start_at_once};
pub use planner::Planner;
pub use threads::Threads;
