//! What watches a run: its figures, its logs, and the meters around it.

pub mod host_calls;
mod host_syncs;
pub mod model_log;
pub mod nvme;
pub mod operations;
pub mod order_log;
pub mod power_log;
pub mod rapl;
pub mod recorder;
pub mod request_log;

pub use rapl::{POWERCAP, Rapl};
pub use request_log::RequestFile;
