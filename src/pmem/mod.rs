//! The memory that caches live in: mappings, ordering for persistence, and a power-loss simulator.

mod backing;
mod cpu;
mod dax;
mod huge_slice;
mod mapping;
mod memory;
mod persistent;
pub mod power_loss;
mod profile;
mod root;
mod traffic;

pub use backing::{Backing, Survives, huge_page_len, is_in_memory};
pub use cpu::{FlushInstruction, prefetch, vectorised};
pub use dax::{dax_device_size, dax_devices, is_persistent_dax};
pub use huge_slice::HugeSlice;
pub use mapping::{Anchor, Mapping};
pub use memory::{Memory, Region, Segment};
pub use persistent::{Persist, Pmem};
pub use profile::{MemoryProfile, Usage};
pub use root::{Proof, Root, checked_word, claimed_value, unchecked_value};
pub use traffic::{LINE_BYTES, Traffic};
