//! Reading bytes, lines and numbers quickly.

pub mod asides;
pub mod bytes;
pub mod clock_times;
pub mod fixed;
pub mod lines;
pub mod numbers;
pub mod remarks;
pub mod search;
