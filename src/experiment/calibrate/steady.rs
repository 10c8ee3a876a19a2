//! Fits a drive's wear and its tails in the steady state. Each fit moves two values.
//!
//! They are fitted by least squares of the logarithm of the error. A point that is very
//! far off counts for little. Wear is simulated on one channel with short blocks, which is quick.

use super::draft::{Compared, Draft};
use super::least_squares::fit_pair;
use crate::base::error::{Error, Result};
use crate::base::parallel;
use crate::base::units::format_number;
use crate::ssd::fit::steady::{reads_under_writes, steady_writes};
use crate::ssd::fit::{Origin, microseconds};
use crate::ssd::{Aspect, Profile};

/// The points are dealt into this many groups at most. Each group is left out of one fit.
const GROUPS: usize = 3;
/// Above this share of its steady rate a drive is saturated, and latency depends on the host's queue.
const SATURATED_SHARE: f64 = 0.97;
/// Where a fit starts if the base never suspends a program.
const USUAL_SUSPEND_NS: f64 = 100e3;

/// 4 KiB writes that went on until the drive was steady.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct WearPoint {
    /// The share of the capacity that was written over.
    pub fill: f64,
    /// Of Zipf's law. 0 is uniform.
    pub exponent: f64,
    pub amplification: f64,
    pub iops: f64,
}

/// 4 KiB reads, while a full drive takes 4 KiB writes at a set rate.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct TailPoint {
    pub writes_per_s: f64,
    pub p50_ns: f64,
    pub p99_ns: f64,
}

trait Point: Copy + PartialOrd + Sync {
    const ASPECT: Aspect;
    /// The names of its two figures, and the unit that each is shown in.
    const FIGURES: [(&str, f64); 2];

    fn workload(&self) -> String;
    fn measured(&self) -> [f64; 2];
    fn modelled(&self, draft: &Draft) -> Result<[f64; 2]>;
}

fn filled(draft: &Draft, fill: f64) -> Result<Profile> {
    let mut draft = draft.clone();
    draft.set("fill", format!("{}%", 100.0 * fill), Origin::Fitted);
    draft.profile()
}

impl Point for WearPoint {
    const ASPECT: Aspect = Aspect::Wear;
    const FIGURES: [(&str, f64); 2] = [("write_amplification", 1.0), ("write_rate", 1.0)];

    fn workload(&self) -> String {
        let pattern = match self.exponent {
            0.0 => "uniform".into(),
            exponent => format!("zipf {exponent}"),
        };
        format!("{:.0}% full, {pattern}", 100.0 * self.fill)
    }

    fn measured(&self) -> [f64; 2] {
        [self.amplification, self.iops]
    }

    fn modelled(&self, draft: &Draft) -> Result<[f64; 2]> {
        steady_writes(&filled(draft, self.fill)?, self.exponent)
    }
}

impl Point for TailPoint {
    const ASPECT: Aspect = Aspect::Tails;
    const FIGURES: [(&str, f64); 2] = [("read_p50", 1e3), ("read_p99", 1e3)];

    fn workload(&self) -> String {
        format!("{} writes a second", format_number(self.writes_per_s))
    }

    fn measured(&self) -> [f64; 2] {
        [self.p50_ns, self.p99_ns]
    }

    fn modelled(&self, draft: &Draft) -> Result<[f64; 2]> {
        reads_under_writes(&filled(draft, 1.0)?, self.writes_per_s)
    }
}

/// `apply` writes the two values into a draft as keys. The draft gets the fit to all the points.
fn fit<P: Point>(
    draft: &mut Draft,
    points: &[P],
    against: &str,
    start: [f64; 2],
    apply: impl Fn(&mut Draft, [f64; 2]) + Sync,
) -> Result<Vec<Compared>> {
    // In one order, so that the order of a table's rows does not change the fit.
    let mut points = points.to_vec();
    points.sort_by(|a, b| a.partial_cmp(b).expect("a table's numbers are finite"));
    let mut workloads = Vec::from_iter(points.iter().map(P::workload));
    workloads.dedup();
    let group_of = |it: &P| workloads.iter().position(|known| *known == it.workload());
    let group_of = |it: &P| group_of(it).map(|index| index % GROUPS);
    let modelled = |values, point: &P| {
        let mut draft = draft.clone();
        apply(&mut draft, values);
        point.modelled(&draft)
    };
    let fit_without = |left_out: &Option<usize>| {
        fit_pair(start, |values| {
            let mut ratios = Vec::new();
            for point in points.iter().filter(|it| group_of(it) != *left_out) {
                let (ours, theirs) = (modelled(values, point)?, point.measured());
                ratios.extend([ours[0] / theirs[0], ours[1] / theirs[1]]);
            }
            Ok(ratios)
        })
    };
    let is_held_out = workloads.len() > 1;
    let groups = if is_held_out { workloads.len().min(GROUPS) } else { 0 };
    let left_out = Vec::from_iter((0..groups).map(Some).chain([None]));
    let fits = parallel::map(&left_out, parallel::cores(), fit_without)?;
    let mut rows = Vec::new();
    for point in &points {
        let ours = modelled(fits[group_of(point).unwrap_or(0)], point)?;
        for (index, (figure, unit)) in P::FIGURES.into_iter().enumerate() {
            let (measured, modelled) = (point.measured()[index] / unit, ours[index] / unit);
            let workload = point.workload();
            rows.push(Compared { workload, figure, measured, modelled, is_held_out });
        }
    }
    apply(draft, fits[groups]);
    draft.record(P::ASPECT, against, &rows)?;
    Ok(rows)
}

/// Fits the spare blocks and the time of a program. The capacity stays as it is.
pub fn fit_wear(draft: &mut Draft, points: &[WearPoint], against: &str) -> Result<Vec<Compared>> {
    let base = filled(draft, 1.0)?;
    let (data_blocks, spare_blocks, least_spare_blocks) = base.plane_blocks();
    let apply = |draft: &mut Draft, [more_blocks, program_ns]: [f64; 2]| {
        let spare_blocks = least_spare_blocks + more_blocks.round() as u32;
        let blocks = data_blocks + spare_blocks;
        // A profile rounds its spare blocks down.
        let spare = (f64::from(spare_blocks) + 0.5) / f64::from(blocks);
        draft.set("spare", format!("{:.3}%", 100.0 * spare), Origin::Fitted);
        draft.set("blocks_per_plane", blocks.to_string(), Origin::TiedTo("spare"));
        draft.set("program_time", microseconds(program_ns), Origin::Fitted);
    };
    let full_uniform = points.iter().find(|it| it.fill == 1.0 && it.exponent == 0.0);
    draft.steady_writes_per_s = full_uniform.map(|it| it.iops);
    let more_blocks = spare_blocks.saturating_sub(least_spare_blocks).max(data_blocks / 8).max(1);
    fit(draft, points, against, [more_blocks.into(), base.program_ns() as f64], apply)
}

/// Fits the time of a read, and how long it waits until a program or an erase pauses.
pub fn fit_tails(draft: &mut Draft, points: &[TailPoint], against: &str) -> Result<Vec<Compared>> {
    let base = filled(draft, 1.0)?;
    let steady_per_s = match draft.steady_writes_per_s {
        Some(measured) => measured,
        None => steady_writes(&base, 0.0)?[1],
    };
    let is_usable = |point: &TailPoint| point.writes_per_s < SATURATED_SHARE * steady_per_s;
    let points = Vec::from_iter(points.iter().copied().filter(is_usable));
    if points.is_empty() {
        return Err(Error::input(format!(
            "{against}: every row offers more than the drive's steady {} writes a second; \
             add rows with fewer writes, or fit a table of wear first",
            format_number(steady_per_s)
        )));
    }
    let apply = |draft: &mut Draft, [read_ns, suspend_ns]: [f64; 2]| {
        draft.set("read_time", microseconds(read_ns), Origin::Fitted);
        draft.set("program_suspend", microseconds(suspend_ns), Origin::Fitted);
        draft.set("erase_suspend", microseconds(suspend_ns), Origin::TiedTo("program_suspend"));
    };
    let suspend_ns = base.program_suspend_ns().map_or(USUAL_SUSPEND_NS, |ns| ns as f64);
    fit(draft, &points, against, [base.read_times_ns().0, suspend_ns].map(|it| it.max(1e3)), apply)
}
