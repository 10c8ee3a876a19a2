//! Fits a profile's timing to a real target, then tries it on a workload that it was not fitted to.

use std::collections::BTreeMap;

use super::points::Base;
use super::profile_text::profile_text;
use crate::base::error::Result;
use crate::base::units::{BLOCK_BYTES, MIB, NS_PER_S, SECTOR_BYTES};
use crate::base::warning::Warning;
use crate::bench::{Bench, Plan};
use crate::result::Run;
use crate::scheme::Kind;
use crate::spec::{MapKind, Options};
use crate::ssd::{Checked, Profile, ProfileCheck};
use crate::trace::{Op, Request, Trace, TraceOptions};

pub(super) const REGION_BYTES: u64 = 256 * MIB;
const FITTING_ROUNDS: usize = 2;
const BISECTIONS: usize = 12;

struct Probe {
    name: &'static str,
    depth: u32,
    trace: Trace,
}

/// A workload on the drive and on the fitted model.
pub struct Comparison {
    pub name: &'static str,
    pub is_fitted: bool,
    pub measured: Run,
    pub modelled: Run,
}

pub struct TimingFit<'a> {
    pub comparisons: Vec<Comparison>,
    pub check: ProfileCheck,
    /// The fitted profile, as a start for a fit of its power.
    pub base: Base<'a>,
    /// The profile, as TOML.
    pub text: String,
    pub warnings: Vec<Warning>,
}

fn probe(
    name: &'static str,
    depth: u32,
    count: u64,
    mut shape: impl FnMut(u64, &mut fastrand::Rng) -> (Op, u64),
) -> Result<Probe> {
    let mut random = fastrand::Rng::with_seed(count + u64::from(depth));
    let request = |index| match shape(index, &mut random) {
        (Op::Flush, _) => Request::flush(0, 0),
        (op, len_bytes) => {
            let place = if len_bytes == MIB { index } else { random.u64(..) };
            Request {
                op,
                len_bytes,
                offset_bytes: place % (REGION_BYTES / len_bytes) * len_bytes,
                ..Request::flush(0, 0)
            }
        }
    };
    Ok(Probe { name, depth, trace: Trace::from_requests(name, (0..count).map(request).collect())? })
}

/// The last is held out of the fit.
fn probes() -> Result<[Probe; 7]> {
    let mixed = |index: u64, random: &mut fastrand::Rng| match random.u8(..10) {
        _ if index % 200 == 199 => (Op::Flush, 0),
        chance => (if chance < 7 { Op::Read } else { Op::Write }, BLOCK_BYTES << random.u32(..5)),
    };
    Ok([
        probe("1 MiB sequential reads, depth 8", 8, 256, |_, _| (Op::Read, MIB))?,
        probe("1 MiB sequential writes, depth 8", 8, 512, |_, _| (Op::Write, MIB))?,
        probe("4 KiB random reads, depth 32", 32, 16_000, |_, _| (Op::Read, BLOCK_BYTES))?,
        probe("4 KiB random reads, depth 1", 1, 3000, |_, _| (Op::Read, BLOCK_BYTES))?,
        probe("4 KiB random writes, depth 1", 1, 3000, |_, _| (Op::Write, BLOCK_BYTES))?,
        probe("4 KiB writes, each flushed", 1, 1000, |index, _| {
            ([Op::Write, Op::Flush][index as usize % 2], BLOCK_BYTES)
        })?,
        probe("4 to 64 KiB, 70% reads, depth 8", 8, 10_000, mixed)?,
    ])
}

/// The run of median length.
pub(super) fn run(trace: &Trace, depth: u32, options: &Options) -> Result<Run> {
    let (options, trace_options) =
        (Options { depth, map: MapKind::Identity, ..options.clone() }, TraceOptions::default());
    let plan = Plan::new(trace, &trace_options, &options, &[Kind::DIRECT])?;
    let mut results = Bench::new(&plan)?.run_all()?;
    results.outcome()?;
    results.runs.sort_by(|a, b| a.elapsed_s.total_cmp(&b.elapsed_s));
    Ok(results.runs.swap_remove(results.runs.len() / 2))
}

/// A base profile with some keys changed.
#[derive(Default)]
struct Model<'a> {
    base: &'a str,
    counts: BTreeMap<&'static str, u32>,
    times_ns: BTreeMap<&'static str, f64>,
}

impl Model<'_> {
    fn changes(&self) -> Vec<String> {
        let times = self.times_ns.iter().map(|(key, ns)| format!("{key}={ns:.2}ns"));
        times.chain(self.counts.iter().map(|(key, count)| format!("{key}={count}"))).collect()
    }

    fn simulate(&self, probe: &Probe) -> Result<Run> {
        let (target, profile) = (Some("sim".into()), self.base.into());
        let options = Options { target, profile, set: self.changes(), ..Options::default() };
        run(&probe.trace, probe.depth, &options)
    }

    /// A drive that writes more slowly than the base has fewer dies. Slower programs would give the
    /// same rate, and overstate both their joules and how long a read waits behind one.
    fn shed_dies(&mut self, writes: &Probe, wanted_s: f64) -> Result<()> {
        for key in ["dies_per_chip", "chips_per_channel", "channels"] {
            loop {
                let simulated = self.simulate(writes)?;
                match simulated.config.profile_keys[key].trim().parse::<u32>() {
                    Ok(count) if count > 1 && 1.5 * simulated.elapsed_s < wanted_s => {
                        self.counts.insert(key, count / 2)
                    }
                    _ => break,
                };
            }
        }
        Ok(())
    }

    /// Moves one time until the probe takes as long as it did on the drive.
    fn fit(&mut self, key: &'static str, probe: &Probe, wanted_s: f64) -> Result<()> {
        let (mut low, mut high) = (1f64, wanted_s * NS_PER_S);
        for _ in 0..BISECTIONS {
            let middle = (low * high).sqrt();
            self.times_ns.insert(key, middle);
            *(if self.simulate(probe)?.elapsed_s < wanted_s { &mut low } else { &mut high }) =
                middle;
        }
        self.times_ns.insert(key, (low * high).sqrt());
        Ok(())
    }
}

/// `options` names the target and the base profile.
pub fn fit_timing(options: &Options, on_probe: impl Fn(&str)) -> Result<TimingFit<'_>> {
    let probes = probes()?;
    let measure = |probe: &Probe| {
        on_probe(probe.name);
        run(&probe.trace, probe.depth, options)
    };
    let measured = probes.iter().map(measure).collect::<Result<Vec<_>>>()?;
    let model =
        fit(&options.profile, &probes, &Vec::from_iter(measured.iter().map(|run| run.elapsed_s)))?;
    let of_target = ["page-cache", "no-io-uring", "debug-build"];
    let warnings = measured[0]
        .warnings
        .iter()
        .filter(|it| of_target.contains(&it.code.as_str()))
        .cloned()
        .collect();
    let mut comparisons = Vec::new();
    for (index, (probe, measured)) in probes.iter().zip(measured).enumerate() {
        comparisons.push(Comparison {
            name: probe.name,
            is_fitted: index + 1 < probes.len(),
            measured,
            modelled: model.simulate(probe)?,
        });
    }
    let check = check(&comparisons[probes.len() - 1]);
    let text = text(&model, &comparisons[0].modelled, &check);
    let base = Base { name: model.base, changes: model.changes() };
    Ok(TimingFit { comparisons, check, base, text, warnings })
}

fn check(held_out: &Comparison) -> ProfileCheck {
    let drive = held_out.measured.config.target_model.as_deref();
    ProfileCheck {
        checked: Checked::Timing,
        against: Some(drive.unwrap_or("a real target").into()),
        held_out_points: Some(1),
        rate_error: Some((held_out.measured.elapsed_s / held_out.modelled.elapsed_s - 1.0).abs()),
        ..ProfileCheck::default()
    }
}

fn fit<'a>(base: &'a str, probes: &[Probe; 7], elapsed_s: &[f64]) -> Result<Model<'a>> {
    let sector_ns = |index: usize| {
        let summary = probes[index].trace.summary();
        elapsed_s[index] * NS_PER_S
            / ((summary.read_bytes + summary.write_bytes) / SECTOR_BYTES) as f64
    };
    let faster_stream = usize::from(sector_ns(1) < sector_ns(0));
    let profile = Profile::load(base, &[])?;
    let program_time = profile.program_time_key();
    let steps = [
        ("link_sector_time", faster_stream),
        (program_time, 1),
        ("command_time", 2),
        ("read_overhead", 3),
        ("write_overhead", 4),
        ("flush_overhead", 5),
    ];
    let least_times =
        steps.iter().filter(|(key, _)| *key != program_time).map(|(key, _)| (*key, 1.0));
    let mut model = Model { base, times_ns: least_times.collect(), ..Model::default() };
    model.shed_dies(&probes[1], elapsed_s[1])?;
    model.times_ns.insert(program_time, 1.0);
    // The chips keep the base's speed unless the drive is too fast for that to be possible.
    let (mut read_ns, mut channel_sector_ns) = profile.read_times_ns();
    for _ in 0..BISECTIONS {
        let is_too_slow = |index: usize| {
            model.simulate(&probes[index]).map(|run| run.elapsed_s > 0.7 * elapsed_s[index])
        };
        if ![0, 1, 2, 3].map(is_too_slow).into_iter().collect::<Result<Vec<_>>>()?.contains(&true) {
            break;
        }
        (read_ns, channel_sector_ns) = (0.7 * read_ns, 0.7 * channel_sector_ns);
        model.times_ns.extend([("read_time", read_ns), ("channel_sector_time", channel_sector_ns)]);
    }
    for (key, index) in steps.into_iter().cycle().take(FITTING_ROUNDS * steps.len()) {
        // Where the link already sets the pace of writes, programs must only keep up with it.
        let slack = if key == program_time && faster_stream == 1 { 1.02 } else { 1.0 };
        model.fit(key, &probes[index], slack * elapsed_s[index])?;
    }
    Ok(model)
}

fn text(model: &Model, simulated: &Run, check: &ProfileCheck) -> String {
    let heading = format!(
        "Timing fitted to a real target by `ubjbench calibrate`. Currents and powers were NOT measured:\n\
         they are those of {:?}, so the joules are that drive's at this one's speed.",
        model.base
    );
    let note = |key: &str| {
        (model.times_ns.contains_key(key) || model.counts.contains_key(key))
            .then(|| "fitted".into())
    };
    profile_text(&heading, &simulated.config.profile_keys, note, check)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fit_to_another_modelled_drive_predicts_its_held_out_workload() {
        let (probes, drive) = (probes().unwrap(), Model { base: "sata-mlc", ..Model::default() });
        let elapsed_s = probes.each_ref().map(|probe| drive.simulate(probe).unwrap().elapsed_s);
        let error = |model: &Model| {
            (model.simulate(&probes[6]).unwrap().elapsed_s / elapsed_s[6] - 1.0).abs()
        };
        let before = error(&Model { base: "nvme-tlc", ..Model::default() });
        let after = error(&fit("nvme-tlc", &probes, &elapsed_s).unwrap());
        assert!(after < 0.3 && after < before / 2.0, "from {before} to {after}");
    }
}
