//! The simulated run of one option at one size.

use super::question::Question;
use super::upgrades::{PROTECTED_DRIVE, Upgrade, ample_dram_bytes};
use crate::base::error::{Error, Result};
use crate::base::units::{BLOCK_BYTES, GIB, KIB, MIB};
use crate::bench::{Bench, Plan};
use crate::result::Run;
use crate::scheme::{DataMode, Kind};
use crate::spec::{CostSource, Options, Pace, Room, Spec, Typed};
use crate::trace::Trace;

#[derive(Clone, Copy)]
pub struct Simulator<'a> {
    pub question: &'a Question<'a>,
    /// The question's trace, or its start.
    pub trace: &'a Trace,
    pub pace: Pace,
}

#[derive(Clone)]
pub struct Trial {
    pub size_bytes: u64,
    pub run: Run,
    /// With the idle power of all the present DRAM, also where the run does not use it.
    pub total_energy_j: Option<f64>,
}

/// Its text always has a unit, so it differs from a flag's default and is in every command.
fn room(bytes: u64) -> Typed<Room> {
    let units = [(GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")];
    let (unit_bytes, unit) =
        units.into_iter().find(|it| bytes.is_multiple_of(it.0)).unwrap_or((1, "B"));
    Typed { text: format!("{}{unit}", bytes / unit_bytes), value: Room::Bytes(bytes) }
}

impl Simulator<'_> {
    fn has_files(&self) -> bool {
        self.trace.summary().file_ops.is_some()
    }

    fn spec(&self, upgrade: Upgrade, size_bytes: u64) -> Result<Spec> {
        let Question { drive, ram_bytes, shared, .. } = self.question;
        let mut options = Options {
            target: Some("sim".into()),
            pace: self.pace,
            profile: drive.profile.clone(),
            set: drive.changes.clone(),
            scm_size: room(size_bytes.max(MIB)),
            ..shared.clone()
        };
        let cache_bytes = match upgrade {
            Upgrade::Ubj => size_bytes,
            Upgrade::MoreDram if self.has_files() => ram_bytes + size_bytes,
            _ if self.has_files() => *ram_bytes,
            // The present DRAM has already taken its hits out of a block trace. A scheme gets only
            // as much of it as it needs for copies of its persistent blocks.
            Upgrade::MoreDram => size_bytes,
            _ => size_bytes.clamp(MIB, *ram_bytes),
        };
        options.cache_size = room(cache_bytes);
        match upgrade {
            Upgrade::ProtectedDrive => {
                (options.profile, options.set) = (PROTECTED_DRIVE.into(), Vec::new());
            }
            Upgrade::Journal => options.scm_mode = DataMode::Ordered,
            _ => {}
        }
        // This drops the flags that the scheme does not use.
        let mut spec = Spec::new(&options, self.trace, &[upgrade.scheme(self.has_files())])?;
        spec.warnings.retain(|warning| warning.code != "flag-unused");
        Ok(spec)
    }

    /// The tables of a server's whole DRAM would not fit a small machine. The command keeps the true size.
    fn plan(&self, mut spec: Spec) -> Result<Plan<'_>> {
        if spec.schemes != [Kind::UBJ] {
            let ample_blocks = ample_dram_bytes(self.trace.summary()) / BLOCK_BYTES;
            let ample_blocks = u32::try_from(ample_blocks).unwrap_or(u32::MAX);
            spec.cache.cache_blocks = spec.cache.cache_blocks.min(ample_blocks);
        }
        Plan::of_spec(self.trace, self.question.trace_options, spec)
    }

    pub fn trial(&self, upgrade: Upgrade, size_bytes: u64) -> Result<Trial> {
        let plan = self.plan(self.spec(upgrade, size_bytes)?)?;
        let run = only_run(Bench::new(&plan)?)?;
        let added_bytes = if upgrade == Upgrade::MoreDram { size_bytes } else { 0 };
        let has_dram_cache = upgrade != Upgrade::Ubj && plan.spec.schemes[0].has_cache();
        let simulated_bytes = if has_dram_cache { run.config.cache_bytes } else { 0 };
        let other_bytes = (self.question.ram_bytes + added_bytes).saturating_sub(simulated_bytes);
        let other_j = plan.spec.dram.idle_joules(other_bytes, run.elapsed_s);
        Ok(Trial { size_bytes, total_energy_j: run.total_energy_j.map(|it| it + other_j), run })
    }

    /// A run in which storage takes no time. `nvlog`'s file system is the one that spends nothing on a sync.
    pub fn without_storage(&self, pays_for_calls: bool) -> Result<Run> {
        let upgrade = if self.has_files() { Upgrade::Nvlog } else { Upgrade::Present };
        let mut plan = self.plan(self.spec(upgrade, 0)?)?;
        if !pays_for_calls && let Some(mut costs) = plan.costs_to_charge()? {
            costs.times_ns.fill(0);
            plan.spec.call_costs = Some(CostSource::Profile(costs));
        }
        only_run(Bench { skips_storage: true, ..Bench::new(&plan)? })
    }
}

fn only_run(mut bench: Bench) -> Result<Run> {
    let mut results = bench.run_all()?;
    results.outcome()?;
    let run = results.runs.pop().ok_or_else(Error::interrupted)?;
    Ok(Run { histograms: None, ..run })
}
