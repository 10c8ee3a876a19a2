//! The least of eBPF that capture needs. The programs are assembled while ubjbench runs, for the
//! layout of the running kernel, so no compiler or other tool is needed.

mod assembler;
mod btf;
mod system;

pub use assembler::{Alu, Code, Helper, Label, Operand, Reg, Test};
pub use btf::{Btf, Field};
pub use system::{Map, Ring, attach, follow_at_exec};
