//! The real kernel as a scheme: file operations as system calls, on real threads and a real file system.

mod advice;
mod calls;
mod cgroup;
mod data;
mod dispatch;
mod file_system;
mod memory_journal;
mod other_work;
mod player;
mod room;
mod settings;
mod start_state;

pub use cgroup::MemoryGroup;
pub use file_system::{Mounted, Recipe, check_tools};
pub use other_work::OtherWork;
pub use player::Player;
pub use room::{check_room, is_in_memory};
pub use settings::{describe, dirty_expire_ns};
pub use start_state::StartState;
