//! Fits a profile's timing and power to a meter's readings.
//!
//! Power has six constants, which `power.rs` fits by least squares. Timing has seven, which
//! `timing.rs` finds by a seeded random search. Each working state above the lowest also gets the cap
//! that the drive really stays under, which is lower than the one that it announces.
//!
//! Sleep takes its watts from the sleeping rows. An `idle` row is one if its state is not 0 and no
//! workload ran in that state. A base with no sleeping state gets one, whose entry and exit are
//! assumed to take 2 ms and 10 ms. Idle rows are in every fit of the held-out check.
//!
//! Wear and tails are fitted in `experiment/calibrate/steady.rs`.

mod keys;
mod point;
mod power;
pub mod steady;
mod sustained;
mod timing;

use std::collections::{BTreeMap, BTreeSet};

pub use self::keys::{FittedKey, Origin, microseconds, needed_features};
pub use self::point::{Load, Point, Readings};
use self::power::{BUSY, IDLE, Problem};
use self::sustained::{Sustained, simulate};
use self::timing::{Search, TIMES, Target, Values};
use super::Profile;
use super::ftl::Start;
use crate::base::error::Result;
use crate::base::interrupt;

/// Each round simulates every load, and then searches again with what that showed.
const ROUNDS: u64 = 4;

/// What a profile gives for one point.
#[derive(Debug, Clone, Copy)]
pub struct Prediction {
    pub bytes_per_ns: f64,
    pub watts_at_own_rate: f64,
    pub watts_at_meters_rate: f64,
}

impl Prediction {
    pub fn new(profile: &Profile, point: &Point) -> Self {
        let mut profile = Profile { power_state: point.state, ..profile.clone() };
        profile.policy.start = Start::Full;
        let Sustained { request_ns, energy } = simulate(&profile, point.load);
        let watts =
            |request_ns| profile.power.drive_busy_w(profile.dies) + energy.sum() / request_ns;
        Self {
            bytes_per_ns: point.load.request_bytes as f64 / request_ns,
            watts_at_own_rate: watts(request_ns),
            watts_at_meters_rate: watts(point.request_ns()),
        }
    }

    /// Relative errors: in watts at the meter's rate, in joules per GiB at its own, and in rate.
    pub fn errors(&self, point: &Point) -> [f64; 3] {
        let rate = self.bytes_per_ns / point.bytes_per_ns;
        [self.watts_at_meters_rate / point.watts, self.watts_at_own_rate / point.watts / rate, rate]
            .map(|ratio| ratio - 1.0)
    }
}

struct Fitter<'a> {
    base: &'a Profile,
    readings: &'a Readings,
    /// The states above the lowest that was measured.
    capped_states: Vec<usize>,
    usual: &'a Values,
}

impl<'a> Fitter<'a> {
    /// Simulates each load on a fresh drive with no cap, whose constants for work are all 1.
    fn simulate_all(&self, values: &Values) -> Result<Vec<Sustained>> {
        let mut profile = Profile { caps_w: Vec::new(), ..self.base.clone() };
        profile.policy.start = Start::Full;
        (profile.power.command_nj, profile.power.channel_byte_nj) = (1.0, 1.0);
        values.apply_times(&mut profile);
        let mut by_load = BTreeMap::new();
        let one = |point: &Point| {
            interrupt::check()?;
            Ok(*by_load.entry(point.load).or_insert_with(|| simulate(&profile, point.load)))
        };
        self.readings.points.iter().map(one).collect()
    }

    /// Fits the power to a simulation with these times, and sets up the search for better times.
    fn round(&self, values: &Values) -> Result<Round<'a>> {
        let (points, simulated) = (&self.readings.points, self.simulate_all(values)?);
        let energies = Vec::from_iter(simulated.iter().map(|it| it.energy));
        let problem = Problem::new(points, &energies, self.readings.idle_w);
        let constants = problem.solve(values.program_ns() / self.usual.program_ns());
        let target = |(point, simulated): (&Point, &Sustained)| Target {
            point: *point,
            correction: simulated.request_ns / values.rough_request_ns(self.base, point.load),
            cap: (self.capped_states.iter().position(|state| *state == point.state))
                .map(|cap| (cap, power::request_nj(&constants, simulated.energy))),
        };
        let targets = points.iter().zip(&simulated).map(target).collect();
        let search = Search { base: self.base, usual: self.usual, targets };
        let caps = Vec::from_iter(TIMES..TIMES + self.capped_states.len());
        Ok(Round { values: search.improve(values.clone(), &caps, 0), problem, constants, search })
    }

    /// A correction holds only near where it was made, so a later round can be worse.
    fn best_round(&self) -> Result<Round<'a>> {
        let mut first = self.round(self.usual)?.search;
        // The base may be far from the drive, and its corrections would mislead.
        first.targets.iter_mut().for_each(|target| target.correction = 1.0);
        let mut rounds = vec![self.round(&first.explore())?];
        let all = Vec::from_iter(0..TIMES + self.capped_states.len());
        for seed in 1..ROUNDS {
            let last = &rounds[rounds.len() - 1];
            rounds.push(self.round(&last.search.improve(last.values.clone(), &all, seed))?);
        }
        let cost = |round: &Round| round.search.cost(&round.values);
        Ok(rounds.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).expect("there are rounds"))
    }
}

struct Round<'a> {
    values: Values,
    problem: Problem,
    constants: power::Constants,
    search: Search<'a>,
}

/// The keys that fit `base` to the readings. With `judges_times`, it also finds out which times
/// the readings determine, which is slow.
pub fn fit(base: &Profile, readings: &Readings, judges_times: bool) -> Result<Vec<FittedKey>> {
    let states = BTreeSet::from_iter(readings.points.iter().map(|point| point.state));
    let capped_states = Vec::from_iter(states.into_iter().skip(1));
    let usual = Values::of(base, capped_states.len());
    let fitter = Fitter { base, readings, capped_states, usual: &usual };
    let Round { values, problem, constants, search } = fitter.best_round()?;

    let time_key = |index| {
        let (key, ns) = values.time(index, base);
        keys::key(key, keys::microseconds(ns), judges_times && search.determines(&values, index))
    };
    let mut fitted = Vec::from_iter((0..TIMES).map(time_key));
    fitted.extend(keys::power_keys(base, &constants, |index| problem.determines(index)));
    let busy_w = constants[IDLE] + constants[BUSY];
    let caps = fitter.capped_states.iter().enumerate();
    let caps_w = caps.filter_map(|(cap, state)| Some((*state, busy_w + values.headroom_w(cap)?)));
    fitted.extend(keys::cap_key(base, readings, busy_w, &Vec::from_iter(caps_w)));
    fitted.extend(keys::sleep_keys(base, readings.asleep_w, constants[IDLE]));
    Ok(fitted)
}
