//! Replays block traces through a UBJ cache and its rivals, and reports throughput, tail latency,
//! flash wear and energy.
//!
//! The main interface is the `ubjbench` command and its JSON. From Rust, [`compare`] makes the same
//! runs. To try an idea of your own, implement [`CacheScheme`], and then call
//! [`run_command_line_with`], or [`add_scheme`] and [`crash_test_scheme`].
#![deny(missing_docs)]

mod base;
mod bench;
mod cli;
mod crash;
mod device;
mod experiment;
mod kernel;
mod library;
mod measure;
mod pmem;
mod replay;
mod report;
mod result;
mod scheme;
mod spec;
mod ssd;
mod trace;
mod verify;
mod workload;

pub use cli::run_command_line;
pub use crash::{Block, Scheme, Storage};
pub use library::{
    Comparison, Error, add_checkpoint_policy, add_replacement_policy, add_scheme, compare,
    crash_test, crash_test_scheme, run_command_line_with,
};
pub use scheme::added::{Address, CacheScheme, Machine, Needs, Ticket};
pub use scheme::policy::{CheckpointPolicy, ReplacementPolicy};
