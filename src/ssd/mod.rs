//! The SSD model: flash translation, timing and energy. `docs/ssd-model.md` describes it.

mod aspect;
mod check;
mod drive;
mod energy;
pub mod fit;
mod ftl;
mod placement;
mod profile;
mod sleep;
mod summary;
#[cfg(test)]
mod tests;

pub use aspect::{Aspect, AspectCheck};
pub use check::{Checked, ProfileCheck};
pub use drive::{Command, Drive};
pub use energy::Energy;
pub use profile::Profile;
pub use summary::{Nand, Package, Summary};
