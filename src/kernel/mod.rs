//! The real kernel as a scheme: file operations as system calls, on real threads and a real file system.

mod calls;
mod cgroup;
mod dispatch;
mod file_system;
mod memory_journal;
mod player;
mod settings;
mod start_state;

pub use cgroup::MemoryGroup;
pub use file_system::{Mounted, Recipe, check_tools};
pub use player::Player;
pub use settings::{describe, dirty_expire_ns};
pub use start_state::StartState;
