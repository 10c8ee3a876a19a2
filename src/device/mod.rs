//! Where device operations go: a real file or disk, a simulated SSD, or nowhere.

mod engine;
mod file;
mod guard;
mod label;
mod layers;
mod lending;
mod loop_status;
mod modelled;
mod mounts;
mod op;
mod pair;
mod pass_through;
pub mod power_loss;
mod signatures;
mod sysfs;
pub mod system_tool;
mod target;

#[cfg(test)]
pub use engine::faults;
pub use engine::{EngineKind, lacks_locked_memory, probe_io_uring};
pub use guard::{Claim, refuse_same_file};
pub use lending::LoopDevice;
pub use modelled::{MemoryDisk, Null, Simulated};
pub use op::{Completion, DeviceOp, DriveRole, OpId};
pub use pair::Pair;
pub use signatures::POOL_MAGIC;
pub use sysfs::{BlockDevice, KernelCounters};
pub use target::{Target, TargetKind};

use crate::base::error::Result;
use crate::base::warning::Warning;
use crate::pmem::Memory;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    No,
    /// For a completion, of which one must be due.
    Completion,
    /// For a completion or this time, whichever is first.
    Until(u64),
}

/// A device and the clock that goes with it. Operations in flight may complete in any order.
pub trait Device {
    /// The operation's memory belongs to the device until it completes.
    fn submit(&mut self, id: OpId, op: &DeviceOp, memory: &mut Memory, now_ns: u64) -> Result<()>;
    /// Appends what has completed. It may return early with nothing.
    fn wait(&mut self, wait: Wait, memory: &mut Memory, done: &mut Vec<Completion>) -> Result<()>;
    fn now_ns(&mut self) -> u64;
    fn has_real_clock(&self) -> bool {
        false
    }
    /// Lets time pass, for memory that is slower than the machine's own.
    fn spend(&mut self, _ns: u64) {}
    /// From now on the caller has times to keep, so a submission must not make it wait.
    fn keep_schedule(&mut self) {}
    /// The warm-up is over.
    fn restart_figures(&mut self) {}
    /// The last checks of a run.
    fn finish(&self) -> Result<Vec<Warning>> {
        Ok(Vec::new())
    }
}
