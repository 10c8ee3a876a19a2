//! `convert`: a trace in another format.

use std::path::PathBuf;

use super::trace_output::TraceOutput;
use crate::base::error::Result;
use crate::trace::{Excerpt, TraceOptions};
use crate::workload;

#[derive(Debug, clap::Args)]
pub struct Convert {
    /// A file, a blktrace set, - for standard input, or gen:NAME[,key=value…]
    trace: String,

    /// The file to write, or - for standard output
    out: PathBuf,

    #[command(flatten)]
    output: TraceOutput,

    #[command(flatten)]
    excerpt: Excerpt,

    #[command(flatten)]
    options: TraceOptions,
}

impl Convert {
    pub fn run(self) -> Result<()> {
        self.output.check(&self.out)?;
        let trace = workload::open_observed(&self.trace, &self.options, &mut ())?;
        self.output.write(&trace, &self.excerpt, &self.out)
    }
}
