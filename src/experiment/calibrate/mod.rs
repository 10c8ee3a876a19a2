//! Fits a profile to a drive: to tables of measurements, or to a target that it measures.

mod draft;
mod least_squares;
mod metered;
pub mod points;
mod probe;
pub mod steady;
pub mod sync;
pub mod table;
pub mod timing;

pub use draft::{Compared, Draft};
pub use metered::measure_with_meter;
