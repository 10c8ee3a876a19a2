//! The second drive of a scheme that keeps its cache on one. A real one gets the target's guard.

use super::hardware::Hardware;
use super::plan::Plan;
use crate::base::error::{Error, Result};
use crate::base::units::{BLOCK_BYTES, format_size};
use crate::base::warning::Warning;
use crate::device::{EngineKind, Target};

/// Claims it, and writes nothing. `None` if no scheme has one, or if the target is not real.
pub fn claim(plan: &Plan, target: Option<&Hardware>) -> Result<Option<Hardware>> {
    let (Some(spec), Some(target)) = (&plan.spec.cache_drive, target) else { return Ok(None) };
    let claimed = match &spec.path {
        Some(path) => Target::open(path, spec.may_overwrite),
        None => {
            Target::scratch(plan.spec.folder()).or_else(|_| Target::scratch(&std::env::temp_dir()))
        }
    };
    let drive = claimed.map_err(|error| error.at("--cache-target"))?;
    if !drive.can_grow() && drive.size_bytes < size_bytes(plan) {
        return Err(Error::input(format!(
            "{}: has {}, and the cache needs {}; lower --scm-size, or name a larger --cache-target",
            drive.path.display(),
            format_size(drive.size_bytes),
            format_size(size_bytes(plan))
        )));
    }
    let engine = match target.engine {
        EngineKind::UringPoll if drive.check_polling().is_err() => EngineKind::Uring,
        engine => engine,
    };
    Ok(Some(Hardware { target: drive, engine, timeout: target.timeout, needs_zeros: false }))
}

/// The cache, and a last block for the label.
pub fn size_bytes(plan: &Plan) -> u64 {
    (u64::from(plan.spec.cache.scm_blocks) + 1) * BLOCK_BYTES
}

pub fn warnings(plan: &Plan, target: &Target, drive: &Target) -> Vec<Warning> {
    let mut found = Vec::from_iter(drive.warning());
    if drive.shares_disk_with(target) {
        let message = "the cache and the target are on the same drive, so the cache cannot show what a second drive would gain; give --cache-target a file or a device on another drive";
        found.push(Warning::new("cache-on-same-drive", message));
    }
    let is_named = plan.spec.cache_drive.as_ref().is_some_and(|it| it.path.is_some());
    if !is_named && plan.spec.pool_path().is_some() {
        let message = "the cache is in a scratch file, so `recover` can do nothing after a crash; name a file with --cache-target";
        found.push(Warning::new("cache-is-scratch", message));
    }
    found
}
