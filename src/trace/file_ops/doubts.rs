//! What a capture found when it checked itself. A native trace stores it.

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::base::units::format_size;
use crate::base::warning::Warning;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CaptureCheck {
    /// `kernel` or `strace`.
    pub method: String,
    /// How long the recording ran.
    pub recorded_s: f64,
    /// The bytes that the program dirtied, by the kernel's count. `None` if it keeps no count.
    pub dirtied_bytes: Option<u64>,
    /// The part of those that no recorded call explains.
    pub missing_bytes: Option<u64>,
    pub lost_events: u64,
    /// The wait for a processor that other programs held, summed over the threads.
    pub processor_wait_s: f64,
    /// An estimate: the recording's time, divided by the time with no tracer and no such wait.
    pub slowdown: f64,
    /// It was made with `--allow-incomplete`.
    pub allows_incomplete: bool,
}

impl CaptureCheck {
    pub fn lacks_most_writes(&self) -> bool {
        self.missing_bytes.unwrap_or(0) > self.dirtied_bytes.unwrap_or(0) / 2
    }

    pub fn refuse_if_incomplete(&self) -> Result<()> {
        if !self.lacks_most_writes() || self.allows_incomplete {
            return Ok(());
        }
        Err(Error::input(format!(
            "this capture is incomplete: it lacks {} of the {} that its program wrote, so a result \
             would be wrong; capture again as root with --method kernel, or pass --allow-incomplete",
            format_size(self.missing_bytes.unwrap_or(0)),
            format_size(self.dirtied_bytes.unwrap_or(0))
        )))
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Doubts {
    pub capture: Option<CaptureCheck>,
    pub warnings: Vec<Warning>,
}
