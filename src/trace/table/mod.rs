//! Traces with one request a row. A format of this kind is a list of columns and their units.

mod cells;
mod header;
mod known;
mod layout;
mod meaning;
mod name_words;
mod names;
mod objects;
mod operations;
mod other_events;
mod parser;

pub use cells::Separator;
pub use header::Header;
pub use known::{TableFormat, UNIX_DATES_NS, detect, form_of, near_miss};
pub use layout::{Layout, Row, sample_rows};
pub use meaning::{Meaning, Role};
pub use objects::check_object_count;
pub use operations::{OpCodes, scsi_operation};
pub use other_events::{SkippedEvents, is_other_event, stage_named};
