//! Which option to recommend, and the sentence that says so.

use super::upgrades::Effort;
use crate::base::units::format_ratio;
use crate::result::advice::Outcome;

/// A predicted gain has been off by 13% even on a calibrated drive, so closer speeds cannot be told apart.
const NEAR_BEST_SHARE: f64 = 0.85;
/// An option helps if it gains this much, and the low end of its range gains half of that.
const LEAST_GAIN: f64 = 0.1;
const LEAST_LIFE_RATIO: f64 = 1.5;

pub struct Decision {
    pub recommended: Option<&'static str>,
    pub recommended_today: Option<&'static str>,
    pub sentence: String,
}

type Rated<'a> = (Effort, &'a Outcome);

/// The simplest, and then the smallest, of those whose `gain` is near the best.
fn simplest<'a>(candidates: &[Rated<'a>], gain: fn(&Outcome) -> f64) -> Option<&'a Outcome> {
    let best = candidates.iter().map(|it| gain(it.1)).fold(0.0, f64::max);
    let near = candidates.iter().filter(|it| gain(it.1) >= NEAR_BEST_SHARE * best);
    near.min_by_key(|(effort, outcome)| (*effort, outcome.size_bytes())).map(|it| it.1)
}

fn in_mid_sentence(outcome: &Outcome) -> String {
    outcome.action[..1].to_lowercase() + &outcome.action[1..]
}

pub fn decide(options: &[Rated]) -> Decision {
    let mut helpful = options.to_vec();
    helpful.retain(|(_, it)| {
        it.speedup >= 1.0 + LEAST_GAIN && it.speedup_range[0] >= 1.0 + LEAST_GAIN / 2.0
    });
    let Some(best) = simplest(&helpful, |it| it.speedup) else {
        return Decision { recommended: None, recommended_today: None, sentence: no_help(options) };
    };
    helpful.retain(|(effort, _)| *effort < Effort::Research);
    let today = if best.is_research { simplest(&helpful, |it| it.speedup) } else { Some(best) };
    let speed = |outcome: &Outcome| format!("{} as fast", format_ratio(outcome.speedup));
    let rest = match today {
        _ if !best.is_research => String::new(),
        Some(today) => {
            format!("; until you can, {}, to run {}", in_mid_sentence(today), speed(today))
        }
        None => "; nothing that you can have today would help".into(),
    };
    Decision {
        recommended: Some(best.name),
        recommended_today: today.map(|it| it.name),
        sentence: format!("{}, to run {}{rest}.", best.action, speed(best)),
    }
}

/// Another drive has a life of its own, which says nothing of the present one.
fn no_help(options: &[Rated]) -> String {
    let life = |outcome: &Outcome| outcome.life_ratio.unwrap_or(0.0);
    let mut sparing = options.to_vec();
    sparing.retain(|(effort, it)| {
        *effort != Effort::OtherDrive
            && life(it) >= LEAST_LIFE_RATIO
            && it.speedup >= 1.0 - LEAST_GAIN
    });
    match simplest(&sparing, life) {
        Some(outcome) => format!(
            "Nothing here would help you to run faster, but the drive lasts {} as long if you {}.",
            format_ratio(life(outcome)),
            in_mid_sentence(outcome)
        ),
        None => "Nothing here would help you.".into(),
    }
}
