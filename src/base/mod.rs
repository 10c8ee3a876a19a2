//! Small things that every layer needs.

pub mod bins;
pub mod clock;
pub mod earliest;
pub mod error;
pub mod hash;
pub mod image;
pub mod interrupt;
pub mod janitor;
pub mod keys;
pub mod maybe;
pub mod memory;
pub mod mount_table;
pub mod offload;
pub mod output;
pub mod parallel;
pub mod process;
pub mod progress;
pub mod range_map;
pub mod text;
pub mod timed_core;
pub mod units;
pub mod warning;
pub mod words;
