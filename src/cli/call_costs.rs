//! `call-costs`: what system calls cost on this host, as a profile for simulated runs.

use std::path::PathBuf;
use std::time::Duration;

use crate::base::error::{Error, Result};
use crate::base::output::{self, OutputFile};
use crate::measure::host_calls;

const SYNC_BUDGET: Duration = Duration::from_secs(3);

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  ubjbench call-costs -o calls.toml
  ubjbench compare gen:varmail --target sim --pace program --call-costs calls.toml")]
pub struct CallCosts {
    /// A folder on the file system to time. The command makes a few MiB of files there and removes them
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    dir: PathBuf,

    /// The profile to write; - is standard output
    #[arg(short, long, value_name = "FILE", default_value = "-")]
    out: PathBuf,

    /// Replace the profile if it exists
    #[arg(long)]
    force: bool,
}

impl CallCosts {
    pub fn run(self) -> Result<()> {
        OutputFile::check(&self.out, self.force)?;
        let costs = host_calls::measure(&self.dir, SYNC_BUDGET).map_err(|cause| {
            Error::input(format!(
                "{}: cannot time system calls there: {cause}; name another --dir",
                self.dir.display()
            ))
        })?;
        if !host_calls::has_journal(&self.dir) {
            output::note(
                "The folder is not on ext4 with a journal, so syncs keep their built-in costs. Name a --dir that is, to measure those too.",
            );
        }
        output::write_result(&self.out, self.force, costs.profile_text().as_bytes())
    }
}
