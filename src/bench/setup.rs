//! What runs are played on: the target, the pool and the address map, claimed and sized once for
//! all the schemes.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::bulk_io::total_blocks;
use super::cache_drive;
use super::hardware::{Hardware, choose_engine};
use super::plan::Plan;
use super::pool::{HEADER_LEN, Pool};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::units::{BLOCK_BYTES, MIB, format_size};
use crate::base::warning::Warning;
use crate::device::{EngineKind, Target};
use crate::kernel::StartState;
use crate::measure::nvme::NvmeDrive;
use crate::measure::order_log::OrderLog;
use crate::replay::map::AddressMap;
use crate::replay::view::{Reach, View};
use crate::scheme::design::KernelFileSystem;
use crate::spec::{MapKind, PoolSpec};
use crate::workload::Mount;

/// Block numbers must fit the 44 bits of a checked word.
const NULL_BLOCKS: u64 = 1 << 43;

/// Where one view of the trace lies on the target.
pub struct Placement {
    pub mount: Option<Mount>,
    pub map: Arc<AddressMap>,
    /// The data blocks that the trace touches.
    pub touched: Vec<Range<u64>>,
    pub requests: u64,
}

#[derive(Default)]
pub struct Setup {
    /// `None` for `sim` and `null`.
    pub hardware: Option<Hardware>,
    /// Beside a real target, if a scheme keeps its cache on a second drive.
    pub cache_drive: Option<Hardware>,
    /// The target, if it is an NVMe drive that answers questions.
    pub nvme: Option<NvmeDrive>,
    pub pool: Option<Pool>,
    /// One for each way in which the models get the trace.
    pub(super) placements: Vec<Arc<Placement>>,
    /// For the real file systems.
    pub start_state: Option<Arc<StartState>>,
    pub file_system_blocks: u64,
    /// The target's last block is ours to label.
    pub has_label: bool,
    pub is_prefilled: bool,
    pub warnings: Vec<Warning>,
}

impl Setup {
    /// Writes to nothing that existed until every check has passed.
    pub fn new(plan: &Plan) -> Result<Self> {
        let (spec, mut warnings) = (&plan.spec, Vec::new());
        let mut hardware = None;
        let is_in_folder = plan.file_systems().any(|it| it == KernelFileSystem::Existing)
            && spec.target_path().is_some_and(Path::is_dir);
        let makes_file_system = plan.file_systems().any(KernelFileSystem::needs_target);
        let uses_target = makes_file_system || plan.all_settings().next().is_some();
        if let Some(path) = spec.target_path().filter(|_| !is_in_folder) {
            check_target_is_used(plan, path, uses_target)?;
        }
        let start_state = plan
            .file_systems()
            .next()
            .map(|_| StartState::of(plan.trace).map(Arc::new))
            .transpose()?;
        if let Some(real) = spec.real_target().filter(|_| uses_target) {
            let engine = choose_engine(real.engine, &mut warnings)?;
            let target = match &real.path {
                Some(path) if !is_in_folder => Target::open(path, real.may_overwrite)?,
                _ => Target::scratch(spec.folder())?,
            };
            warnings.extend(target.warning());
            plan.trace.sync_copy();
            if engine == EngineKind::UringPoll {
                target.check_polling()?;
            }
            let needs_zeros = spec.verifies || spec.pool_path().is_some();
            hardware = Some(Hardware { target, engine, timeout: real.timeout, needs_zeros });
        }
        let mut cache_drive = cache_drive::claim(plan, hardware.as_ref())?;
        let is_prefilled =
            hardware.is_some() && spec.real_target().is_some_and(|it| it.is_prefilled);
        let target = hardware.as_mut().map(|hardware| &mut hardware.target);
        let has_label = target.as_ref().is_some_and(|it| {
            it.can_grow() || it.labelled_run().is_some() || spec.pool_path().is_some()
        });
        let log_blocks = if plan.all_settings().any(|it| it.logs_on_device()) {
            u64::from(plan.spec.cache.journal_blocks)
        } else {
            0
        };
        let reserved_blocks = log_blocks + u64::from(has_label);
        let placements = place_views(plan, |reach, kind| {
            fit_map(plan, reach, kind, target.as_deref(), log_blocks, reserved_blocks)
        })?;
        let wanted_blocks = start_state
            .as_ref()
            .filter(|_| makes_file_system)
            .map_or(0, |start| wanted_blocks(plan, start));

        let order_len = placements
            .iter()
            .filter(|_| plan.logs_order())
            .map(|it| OrderLog::len(it.requests))
            .max()
            .unwrap_or(0);
        let pmem_bytes =
            plan.all_settings().map(|it| it.pmem_bytes()).max().unwrap_or(0) + order_len;
        let mut pool = None;
        if let Some(PoolSpec { path, persist, may_overwrite }) = spec.pool()
            && (path.is_some() || pmem_bytes > 0)
        {
            pool = Some(Pool::for_runs(
                path.as_deref(),
                HEADER_LEN + pmem_bytes,
                persist,
                *may_overwrite,
            )?);
        }
        let mut file_system_blocks = 0;
        if let Some(target) = target {
            let bytes = |blocks: fn(&Placement) -> u64| {
                let of_models =
                    placements.iter().map(|it| blocks(it) + log_blocks).max().unwrap_or(0);
                (of_models.max(wanted_blocks) + u64::from(has_label)).saturating_mul(BLOCK_BYTES)
            };
            if target.can_grow() {
                target.grow(bytes(|it| it.map.blocks), bytes(|it| total_blocks(&it.touched)))?;
            }
            // The label must outlive mkfs, which may clear the end of a device.
            let usable_blocks = (target.size_bytes / BLOCK_BYTES).saturating_sub(has_label.into());
            file_system_blocks = wanted_blocks.min(usable_blocks);
            if makes_file_system {
                target.make_mountable(usable_blocks * BLOCK_BYTES)?;
            }
        }
        if let Some(drive) = cache_drive.as_mut().filter(|it| it.target.can_grow()) {
            let size_bytes = cache_drive::size_bytes(plan);
            drive.target.grow(size_bytes, size_bytes)?;
        }
        let nvme = hardware.as_ref().and_then(|it| NvmeDrive::of(&it.target));
        Ok(Self {
            hardware,
            cache_drive,
            nvme,
            pool,
            placements,
            start_state,
            file_system_blocks,
            has_label,
            is_prefilled,
            warnings,
        })
    }

    pub fn placement(&self, mount: Option<Mount>) -> Arc<Placement> {
        self.placements.iter().find(|it| it.mount == mount).expect("every model was placed").clone()
    }

    /// It is the same for all the models.
    pub fn map_kind(&self) -> Option<MapKind> {
        self.placements.first().map(|it| it.map.kind)
    }
}

/// Room for any of the file systems to work unhurried.
fn wanted_blocks(plan: &Plan, start: &StartState) -> u64 {
    start.peak_bytes.saturating_mul(2).saturating_add(512 * MIB) / BLOCK_BYTES
        + u64::from(plan.spec.cache.journal_blocks)
}

/// A scheme that cannot run on the target would measure another disk under its name.
fn check_target_is_used(plan: &Plan, path: &Path, uses_target: bool) -> Result<()> {
    let is_device = path.exists() && !path.is_file();
    if plan.file_systems().any(|it| it == KernelFileSystem::Existing) && (is_device || !uses_target)
    {
        return Err(Error::input(format!(
            "{}: is not a folder, and the scheme `linux` works in one; name a folder that exists, or use linux-ext4",
            path.display()
        )));
    }
    Ok(())
}

fn place_views(
    plan: &Plan,
    fit: impl Fn(&Reach, MapKind) -> Result<AddressMap>,
) -> Result<Vec<Arc<Placement>>> {
    let mut views: Vec<(Option<Mount>, Reach)> = Vec::new();
    for mount in plan.all_settings().map(|settings| plan.mount(&settings)) {
        interrupt::check()?;
        if views.iter().all(|view| view.0 != mount) {
            views.push((mount, View { trace: plan.trace, mount }.reach()?));
        }
    }
    let place_all = |kind| -> Result<Vec<_>> {
        let place = |(mount, reach): &(Option<Mount>, Reach)| {
            let map = Arc::new(fit(reach, kind)?);
            Ok(Arc::new(Placement {
                mount: *mount,
                touched: map.touched(reach),
                map,
                requests: reach.requests,
            }))
        };
        views.iter().map(place).collect()
    };
    let placements = place_all(plan.spec.map)?;
    match placements.iter().all(|it| it.map.kind == placements[0].map.kind) {
        true => Ok(placements),
        false => place_all(MapKind::Compact),
    }
}

fn fit_map(
    plan: &Plan,
    reach: &Reach,
    kind: MapKind,
    target: Option<&Target>,
    log_blocks: u64,
    reserved_blocks: u64,
) -> Result<AddressMap> {
    let (name, size_blocks) = match target {
        Some(target)
            if target.can_grow() && (plan.spec.map != MapKind::Wrap || target.size_bytes == 0) =>
        {
            (target.path.display().to_string(), None)
        }
        Some(target) => (target.path.display().to_string(), Some(target.size_bytes / BLOCK_BYTES)),
        None if !plan.spec.is_simulated() => ("the null target".into(), Some(NULL_BLOCKS)),
        None => (
            format!("the simulated {}", plan.spec.as_written.profile),
            Some(plan.spec.drive.capacity_bytes() / BLOCK_BYTES),
        ),
    };
    let beside = match log_blocks {
        0 => String::new(),
        _ => format!(
            " beside the journal's {} (--journal-size)",
            format_size(log_blocks * BLOCK_BYTES)
        ),
    };
    if size_blocks.is_some_and(|blocks| blocks <= reserved_blocks) {
        return Err(Error::input(format!(
            "{name}: too small: it has no room for data{beside}; use a larger target"
        )));
    }
    let map =
        AddressMap::new(reach, kind, size_blocks.map(|blocks| blocks - reserved_blocks), &beside);
    map.and_then(|map| match map.blocks > NULL_BLOCKS {
        true => Err(Error::input("the trace's addresses are beyond any file; use --map compact")),
        false => Ok(map),
    })
    .map_err(|error| error.at(name))
}
