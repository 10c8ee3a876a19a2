//! Real drives, and the devices through which a run reaches them.

use std::time::Duration;

use crate::base::error::{Error, Result};
use crate::base::warning::Warning;
use crate::device::{Device, EngineKind, MemoryDisk, Null, Pair, Target, probe_io_uring};
use crate::pmem::Memory;

/// A real target and the way to reach it.
pub struct Hardware {
    pub target: Target,
    pub engine: EngineKind,
    pub timeout: Duration,
    /// A discarded range will be read back and must be zeros.
    pub needs_zeros: bool,
}

impl Hardware {
    pub fn device(&self, memory: &Memory) -> Result<Box<dyn Device>> {
        self.target.device(self.engine, memory, self.timeout, self.needs_zeros)
    }
}

/// With no hardware it is the null device, which keeps its data in `disk` if there is one.
pub fn open_device<'a>(
    hardware: Option<&Hardware>,
    memory: &Memory,
    disk: Option<&'a mut MemoryDisk>,
) -> Result<Box<dyn Device + 'a>> {
    match hardware {
        Some(hardware) => hardware.device(memory),
        None => Ok(Box::new(Null::new(disk))),
    }
}

/// The target alone, or with the cache's drive beside it.
pub fn with_cache_drive<'a>(
    target: Box<dyn Device + 'a>,
    cache_drive: Option<&Hardware>,
    memory: &Memory,
) -> Result<Box<dyn Device + 'a>> {
    let Some(drive) = cache_drive else { return Ok(target) };
    Ok(Box::new(Pair::new(target, drive.device(memory)?)))
}

pub fn choose_engine(asked: Option<EngineKind>, warnings: &mut Vec<Warning>) -> Result<EngineKind> {
    match (asked, probe_io_uring()) {
        (Some(engine), _) if !engine.is_built() => Err(Error::input(
            "this build has no tokio-uring engine; build with that feature, or use --engine uring",
        )),
        (Some(EngineKind::Sync), _) | (_, Ok(())) => Ok(asked.unwrap_or(EngineKind::Uring)),
        (Some(_), Err(cause)) => Err(Error::input(format!(
            "io_uring is not available: {cause}; use --engine sync, or see `ubjbench doctor`"
        ))),
        (None, Err(cause)) => {
            let message = format!(
                "io_uring is not available ({cause}), so the sync engine makes one call at a time and every scheme is \
                 slower; `ubjbench doctor` says how to allow it"
            );
            warnings.push(Warning::new("no-io-uring", message));
            Ok(EngineKind::Sync)
        }
    }
}
