//! The upper level of trace: what a program's threads did to its files. The layout in `workload`
//! turns these operations into requests, and `kernel` makes them as real system calls.

mod doubts;
mod op;
mod order;
mod totals;
mod tree;

pub use doubts::{CaptureCheck, Doubts};
pub use op::{Call, Cause, Entry, FIELDS, FileId, FileOp, Flags, MAX_THREADS, OpKind, ROOT};
pub use order::{Order, Progress, add_latest};
pub use totals::{FileTotals, OpCounter, OpSummary};
pub use tree::Tree;
