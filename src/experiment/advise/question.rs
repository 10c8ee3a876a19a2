//! What the advice is about.

use super::drive::PresentDrive;
use crate::spec::Options;
use crate::trace::{Trace, TraceOptions};

pub struct Question<'a> {
    pub trace: &'a Trace,
    pub trace_options: &'a TraceOptions,
    pub drive: PresentDrive,
    pub ram_bytes: u64,
    /// The flags that every run gets.
    pub shared: Options,
}
