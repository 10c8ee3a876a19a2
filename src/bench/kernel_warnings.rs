//! Reasons to doubt a run that only a real file system has.

use super::plan::Plan;
use crate::base::units::{BLOCK_BYTES, NS_PER_S, format_duration, format_size};
use crate::base::warning::Warning;
use crate::kernel::{self, Recipe};
use crate::scheme::design::{KernelFileSystem, Uses};
use crate::scheme::{DataMode, Kind};

/// What became of the page cache during a run.
pub struct MemoryUse {
    /// The file system has no device.
    pub is_in_memory: bool,
    /// `None` with no memory cgroup.
    pub limit_bytes: Option<u64>,
    /// Why no cgroup could be made.
    pub refusal: Option<String>,
    /// By the kernel, to free memory for a reason other than the limit.
    pub scanned_pages: u64,
}

pub fn find(
    plan: &Plan,
    recipe: Recipe,
    memory: &MemoryUse,
    has_counts: bool,
    elapsed_ns: u64,
) -> Vec<Warning> {
    let is_shared = recipe.file_system == KernelFileSystem::Existing && has_counts;
    let shared =
        "the device's counts include the I/O of other programs; keep those idle, or use linux-ext4";
    let not_verified = "--verify checks the models only, and not a real file system";
    let is_verify_given = plan.spec.verifies
        || plan.spec.as_written.unused_flags.iter().any(|flag| flag == "--verify");
    let found = [
        ("cache-unbounded", cache_unbounded(plan, recipe, memory)),
        ("memory-reclaimed", memory_reclaimed(memory)),
        ("kernel-write-back", kernel_write_back(plan, elapsed_ns).filter(|_| !memory.is_in_memory)),
        ("commit-rounded", commit_rounded(plan, recipe)),
        ("model-differs", model_differs(plan, recipe)),
        ("shared-device", is_shared.then(|| shared.into())),
        ("not-verified", is_verify_given.then(|| not_verified.into())),
    ];
    found.into_iter().filter_map(|(code, message)| Some(Warning::new(code, message?))).collect()
}

fn cache_unbounded(plan: &Plan, recipe: Recipe, memory: &MemoryUse) -> Option<String> {
    match memory.limit_bytes {
        _ if recipe.file_system == KernelFileSystem::Tmpfs => None,
        _ if memory.is_in_memory => Some(
            "the folder's file system keeps its files in memory, so --cache-size does not apply and no drive was measured; name a folder on a drive as --target".into(),
        ),
        Some(bytes) if bytes <= u64::from(plan.spec.cache.cache_blocks) * BLOCK_BYTES => None,
        Some(bytes) => Some(format!(
            "the kernel needed {} of memory, which is more than --cache-size; raise --cache-size for a fair comparison",
            format_size(bytes)
        )),
        None => Some(format!(
            "no memory cgroup could be had ({}), so the page cache was not held to --cache-size; run as root, or under `systemd-run --user --scope`",
            memory.refusal.as_deref().unwrap_or("this process may not join it")
        )),
    }
}

fn memory_reclaimed(memory: &MemoryUse) -> Option<String> {
    let message = "during the run, the kernel freed memory for a reason other than --cache-size. That can make it write dirty data early and drop cached data, so the device's counts may be far too high; run again, or use --repeat";
    (memory.scanned_pages > 0 && !memory.is_in_memory).then(|| message.into())
}

fn kernel_write_back(plan: &Plan, elapsed_ns: u64) -> Option<String> {
    let kernel_ns = kernel::dirty_expire_ns()?;
    let cache = &plan.spec.cache;
    let follows = |it: &Kind| it.uses(cache.scm_mode, &[], true).contains(Uses::DIRTY_EXPIRE);
    let ours_ns = cache.dirty_expire_ns.unwrap_or(u64::MAX);
    let span_ns = elapsed_ns.max(plan.trace.summary().last_time_ns);
    let differs = kernel_ns != ours_ns && span_ns > ours_ns.min(kernel_ns);
    if !(differs && plan.spec.schemes.iter().any(follows)) {
        return None;
    }
    Some(format!(
        "this kernel writes dirty data back after {}, and not as --dirty-expire says; add --dirty-expire {}ms to make the models do the same",
        format_duration(kernel_ns as f64),
        (kernel_ns / 1_000_000).max(1)
    ))
}

fn commit_rounded(plan: &Plan, recipe: Recipe) -> Option<String> {
    let (asked_ns, commit_s) = (plan.spec.cache.commit_interval_ns?, recipe.commit_interval_s());
    let has_journal = matches!(recipe.file_system, KernelFileSystem::Ext4 { data: Some(_), .. });
    if !has_journal || asked_ns as f64 == commit_s as f64 * NS_PER_S {
        return None;
    }
    Some(format!(
        "ext4 takes whole seconds, so it committed every {commit_s} s; give --commit-interval in whole seconds"
    ))
}

/// The model of a journal in memory takes its mode and its size from other flags.
fn model_differs(plan: &Plan, recipe: Recipe) -> Option<String> {
    let stands_for_this = |kind: &&Kind| {
        kind.counterpart(DataMode::Ordered).and_then(Kind::kernel) == Some(recipe.file_system)
    };
    let model = plan.spec.schemes.iter().filter(|kind| kind.has_scm()).find(stands_for_this)?;
    if plan.spec.cache.scm_mode == DataMode::Ordered
        && plan.spec.cache.scm_blocks == plan.spec.cache.journal_blocks
    {
        return None;
    }
    Some(format!(
        "{} does not have the same journal as this file system; to compare the two, add --scm-mode ordered, and give --scm-size and --journal-size the same value",
        model.name()
    ))
}
