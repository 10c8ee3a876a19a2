//! Tells a change between two sets of measured runs from their noise. `docs/check.md` gives the
//! method, and its measured rate of false alarms.
//!
//! Figures are compared as logarithms, so noise is a share of the figure. The test is Yuen's: a
//! t-test on means that leave out the extreme runs, so that one slow run neither fails nor excuses.

use std::f64::consts::{FRAC_2_PI, SQRT_2};

/// The chance of a false alarm that one whole check may have.
const FALSE_ALARM_CHANCE: f64 = 0.05;
/// One run in this many is left out at each end.
const TRIM_DIVISOR: usize = 5;
/// With this many degrees of freedom, Student's distribution is as good as the normal one.
const MANY_DEGREES: usize = 1000;
/// Stands for a figure of zero, which has no logarithm.
const NEARLY_ZERO: f64 = 1e-12;
/// Repeats follow one another closely, so they do not show how the machine drifts between two
/// commands. This share of the assumed noise is added for that.
const DRIFT_SHARE: f64 = 0.25;

/// The noise to assume in a time, as the standard deviation of its logarithm. A short run is at the
/// mercy of a single stall.
pub fn assumed_time_noise(elapsed_s: f64) -> f64 {
    (0.2 / elapsed_s.sqrt()).clamp(0.1, 0.6)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// By more than the tolerance, and beyond doubt.
    Worse,
    /// The runs rule out that it is worse by more than the tolerance.
    Acceptable,
    CannotTell,
}

pub struct Question {
    pub is_higher_better: bool,
    /// The share of the baseline by which the figure may be worse.
    pub tolerance: f64,
    /// For runs too few to show their own noise. Zero for a figure that only counts.
    pub assumed_noise: f64,
    /// How many noisy figures the whole check compares. Each gets its share of the false alarms.
    pub noisy_figures: usize,
}

impl Question {
    /// Neither list may be empty.
    pub fn judge(&self, baseline: &[f64], result: &[f64]) -> Verdict {
        let [before, after] = [baseline, result].map(Trimmed::of);
        let excess = match self.is_higher_better {
            true => before.mean - after.mean + (1.0 - self.tolerance).max(0.0).ln(),
            false => after.mean - before.mean - self.tolerance.ln_1p(),
        };
        let chance = self.chance_from_noise(excess.abs(), &before, &after);
        if excess > 0.0 && chance < FALSE_ALARM_CHANCE / self.noisy_figures.max(1) as f64 {
            Verdict::Worse
        } else if excess <= 0.0 && chance < FALSE_ALARM_CHANCE {
            Verdict::Acceptable
        } else {
            Verdict::CannotTell
        }
    }

    /// The chance that noise alone moves the difference this far in one direction.
    fn chance_from_noise(&self, distance: f64, before: &Trimmed, after: &Trimmed) -> f64 {
        let beyond = |error: f64, degrees| match error > 0.0 && distance.is_finite() {
            true => student_tail(distance / error, degrees),
            false => 0.0,
        };
        let if_assumed = beyond(SQRT_2 * self.assumed_noise, MANY_DEGREES);
        let degrees = before.kept + after.kept - 2;
        if degrees == 0 {
            return if_assumed;
        }
        let variance = (before.squares + after.squares) / degrees as f64;
        let of_means = variance / before.kept as f64 + variance / after.kept as f64;
        let drift = DRIFT_SHARE * self.assumed_noise;
        let if_observed = beyond((of_means + drift * drift).sqrt(), degrees);
        // Two or three quiet runs say little of their noise, but must not show less than one does.
        if variance.sqrt() <= self.assumed_noise {
            if_observed.min(if_assumed)
        } else {
            if_observed
        }
    }
}

/// The logarithms of a figure's runs, without the extreme ones.
struct Trimmed {
    kept: usize,
    mean: f64,
    /// The sum of squared deviations, with each extreme run moved to the nearest kept one.
    squares: f64,
}

impl Trimmed {
    fn of(values: &[f64]) -> Self {
        let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
        let mut logs = Vec::from_iter(values.iter().map(|value| value.max(NEARLY_ZERO).ln()));
        logs.sort_by(f64::total_cmp);
        let dropped = logs.len() / TRIM_DIVISOR;
        let kept = &logs[dropped..logs.len() - dropped];
        let moved = Vec::from_iter(logs.iter().map(|log| log.clamp(kept[0], kept[kept.len() - 1])));
        let centre = mean(&moved);
        let squares = moved.iter().map(|log| (log - centre).powi(2)).sum();
        Self { kept: kept.len(), mean: mean(kept), squares }
    }
}

/// The chance that Student's t exceeds `t`, by the finite series for whole degrees of freedom.
fn student_tail(t: f64, degrees: usize) -> f64 {
    let angle = (t / (degrees as f64).sqrt()).atan();
    let (sine, cosine) = angle.sin_cos();
    let is_odd = degrees % 2 == 1;
    let (mut sum, mut term) = (0.0, if is_odd { cosine } else { 1.0 });
    for power in (usize::from(is_odd)..degrees - 1).step_by(2) {
        sum += term;
        term *= cosine * cosine * (power + 1) as f64 / (power + 2) as f64;
    }
    let within = if is_odd { FRAC_2_PI * (angle + sine * sum) } else { sine * sum };
    (1.0 - within) / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn about_time(assumed_noise: f64) -> Question {
        Question { is_higher_better: false, tolerance: 0.1, assumed_noise, noisy_figures: 13 }
    }

    #[test]
    fn tails_match_the_printed_tables() {
        let rows = [
            (6.314, 1, 0.05),
            (9.925, 2, 0.005),
            (2.571, 5, 0.025),
            (4.144, 10, 0.001),
            (3.098, 1000, 0.001),
        ];
        for (t, degrees, chance) in rows {
            assert!((student_tail(t, degrees) / chance - 1.0).abs() < 0.002, "{t} {degrees}");
        }
    }

    #[test]
    fn alike_runs_seldom_fail_and_twice_the_time_seldom_passes() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut failed_share = |repeats: usize, noise: f64, factor: f64| {
            let mut runs = |scale: f64| {
                let mut normal = || (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
                Vec::from_iter((0..repeats).map(|_| scale * (noise * normal()).exp()))
            };
            let mut fails = || about_time(0.1).judge(&runs(1.0), &runs(factor)) == Verdict::Worse;
            (0..1000).filter(|_| fails()).count() as f64 / 1000.0
        };
        // Thirteen such figures must stay under 5% together, even with twice the assumed noise.
        for (repeats, noise) in [(1, 0.1), (2, 0.1), (3, 0.2), (7, 0.2), (20, 0.2)] {
            assert!(13.0 * failed_share(repeats, noise, 1.0) < 0.05, "{repeats}");
        }
        for (repeats, least_share) in [(1, 0.9), (3, 0.9), (7, 0.99)] {
            assert!(failed_share(repeats, 0.1, 2.0) > least_share, "{repeats}");
        }
    }

    #[test]
    fn one_slow_run_of_the_baseline_excuses_nothing() {
        let baseline = [1.0, 1.01, 0.99, 1.02, 9.0];
        assert_eq!(about_time(0.1).judge(&baseline, &[1.5, 1.51, 1.49, 1.5, 1.52]), Verdict::Worse);
        assert_eq!(
            about_time(0.1).judge(&baseline, &[1.0, 1.01, 0.99, 1.0, 7.0]),
            Verdict::Acceptable
        );
    }
}
