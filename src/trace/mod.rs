//! Block traces. A format's reader turns bytes into records; a pass turns records into requests
//! with sound times and device numbers; a scan makes one pass to check and summarise them all.

mod analysis;
mod clock;
mod coarse_times;
mod command;
mod completions;
mod copy;
mod devices;
mod encode;
mod file_op_pass;
pub mod file_ops;
mod formats;
mod input;
mod malformed;
mod options;
mod pass;
mod record;
mod request;
mod rwbs;
mod scan;
mod table;
mod text;
mod write;

pub use analysis::footprint::Extent;
pub use analysis::shape::{Shape, ShapeObserver};
pub use analysis::summary::Summary;
pub use analysis::write_limit::WriteLimit;
pub use command::{CacheRequest, Command, Handle};
pub use devices::abridged;
pub use file_op_pass::{FileOpPass, changed_in_use};
pub use file_ops::FileTotals;
pub use formats::reader_for;
pub use input::Inputs;
pub use options::{Format, TraceOptions};
pub use request::{MAX_TRANSFER_BYTES, Op, Request, RequestSource};
pub use scan::{Observer, Trace};
pub use text::numbers;
pub use write::{Excerpt, OutputFormat, write_trace};

/// What it takes to add a source of records from a layer above.
pub mod source {
    pub use super::clock::Origin;
    pub use super::formats::native::{put_difference, take_difference};
    pub use super::input::Input;
    pub use super::malformed::{Malformed, Parsed};
    pub use super::record::Skip;
    pub use super::record::UNTIMED;
    pub use super::text::bytes::Bytes;
    pub use super::text::lines::{LineParser, Lines, Sample, Words, is_comment};

    pub use super::record::{BATCH_RECORDS, Reader, Record, RecordSource, Sink};
}
