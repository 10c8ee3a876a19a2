//! Results as people and programs read them: one file for each format.

pub mod advice;
mod cases;
pub mod chart;
pub mod csv;
mod estimate;
pub mod hdr;
pub mod html;
pub mod json;
mod labels;
pub mod latex;
pub mod markdown;
mod metrics;
mod prose;
mod selection;
mod summary_table;
pub mod terminal;

pub use cases::{Case, Series, cases, config_differences};
pub use metrics::{Better, METRICS, Metric, Source};
pub use selection::{Selector, select};
