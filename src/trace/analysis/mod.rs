//! What is worked out from the requests of a trace.

pub mod footprint;
pub mod journal;
pub mod miss_ratio;
pub mod shape;
pub mod summary;
pub mod write_limit;
