//! Which option to recommend, and the sentence that says so.

use super::upgrades::Effort;
use crate::base::units::{format_duration, format_ratio};
use crate::result::advice::Outcome;

/// A predicted gain has been off by 13% even on a calibrated drive, so closer speeds cannot be told apart.
const NEAR_BEST_SHARE: f64 = 0.85;
/// An option helps if it gains this much, and the low end of its range gains half of that.
const LEAST_GAIN: f64 = 0.1;
/// A smaller change in the drive's life or in the p99.9 is not worth a mention.
const LEAST_LIFE_RATIO: f64 = 1.5;
const LEAST_TAIL_RATIO: u64 = 3;
const LEAST_TAIL_NS: u64 = 1_000_000;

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

/// The first option is the present system.
pub fn decide(options: &[Rated]) -> Decision {
    let mut helpful = options.to_vec();
    helpful.retain(|(_, it)| {
        it.program_speedup >= 1.0 + LEAST_GAIN && it.speedup_range[0] >= 1.0 + LEAST_GAIN / 2.0
    });
    let Some(best) = simplest(&helpful, |it| it.program_speedup) else {
        return Decision { recommended: None, recommended_today: None, sentence: no_help(options) };
    };
    helpful.retain(|(effort, _)| *effort < Effort::Research);
    let today =
        if best.is_research { simplest(&helpful, |it| it.program_speedup) } else { Some(best) };
    let speed = |outcome: &Outcome| format!("{} as fast", format_ratio(outcome.program_speedup));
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

/// A program that mostly waits for its clients ends no sooner, but it may answer them sooner.
fn shorter_tail(options: &[Rated]) -> Option<String> {
    let present_ns = options[0].1.p999_ns?;
    let is_shorter =
        |ns: u64| ns <= present_ns / LEAST_TAIL_RATIO && present_ns - ns >= LEAST_TAIL_NS;
    let mut shorter = options.to_vec();
    shorter.retain(|(_, it)| it.p999_ns.is_some_and(is_shorter));
    let (_, outcome) = shorter.into_iter().min_by_key(|(effort, it)| (*effort, it.size_bytes()))?;
    let [from, to] = [present_ns, outcome.p999_ns?].map(|ns| format_duration(ns as f64));
    Some(format!("the p99.9 falls from {from} to {to} if you {}", in_mid_sentence(outcome)))
}

/// Another drive has a life of its own, which says nothing of the present one.
fn longer_life(options: &[Rated]) -> Option<String> {
    let life = |outcome: &Outcome| outcome.life_ratio.unwrap_or(0.0);
    let mut sparing = options.to_vec();
    sparing.retain(|(effort, it)| *effort != Effort::OtherDrive && life(it) >= LEAST_LIFE_RATIO);
    let outcome = simplest(&sparing, life)?;
    let ratio = format_ratio(life(outcome));
    Some(format!("the drive lasts {ratio} as long if you {}", in_mid_sentence(outcome)))
}

fn no_help(options: &[Rated]) -> String {
    let mut harmless = options.to_vec();
    harmless.retain(|(_, it)| it.program_speedup >= 1.0 - LEAST_GAIN);
    match shorter_tail(&harmless).or_else(|| longer_life(&harmless)) {
        Some(benefit) => format!("Nothing here would help you to run faster, but {benefit}."),
        None => "Nothing here would help you.".into(),
    }
}
