//! The words around the figures, shared by the terminal and the page.

use super::cases::{Case, Series};
use super::estimate::Estimate;
use super::metrics::{Better, Metric};
use crate::base::units::{NS_PER_S, format_duration, format_number, format_size};
use crate::base::warning::Warning;
use crate::device::TargetKind;
use crate::pmem::Survives;
use crate::result::{Basis, MISSING_RUNS, ModelError, Run};
use crate::scheme::Kind;
use crate::scheme::design::LogPlace;
use crate::spec::Pace;

pub fn is_paced(cases: &[Case]) -> bool {
    cases.iter().any(|case| case.first_run().config.pace == Pace::Trace)
}

/// The figures that answer the question first, and what a sentence calls each. Only response time
/// holds the queueing of a paced run; in a closed loop it is the service time.
pub fn headlines(cases: &[Case]) -> [(&'static Metric, &'static str); 4] {
    let tail = match is_paced(cases) {
        true => ("latency_ns.response.all.p999", "p99.9 response time"),
        false => ("latency_ns.service.all.p999", "p99.9 latency"),
    };
    let counts_ops = cases[0].counts_operations;
    [
        (if counts_ops { "throughput.ops_per_s" } else { "throughput.iops" }, "throughput"),
        tail,
        ("device.write_bytes", "device writes"),
        energy(cases.iter().flat_map(Case::runs)),
    ]
    .map(|(path, name)| (Metric::at(path), name))
}

/// The path and the name of the energy that leads. DRAM's joules are few beside the drive's, but
/// those of another memory or of a second drive can turn the answer round.
pub fn energy<'a>(mut runs: impl Iterator<Item = &'a Run>) -> (&'static str, &'static str) {
    match runs.any(|run| run.config.memory != "dram" || run.cache_drive.0.is_some()) {
        true => ("total_energy_j", "modelled energy (SSD and memory)"),
        false => ("energy_j.total", "modelled SSD energy"),
    }
}

/// A figure's ratio to the baseline's, with `~` if the difference is inside the noise.
pub fn ratio(case: &Case, series: &Series, metric: &Metric) -> Option<String> {
    let baseline = case
        .baseline()
        .filter(|it| it.scheme != series.scheme && metric.better != Better::Neither)?;
    let (ours, theirs) = (series.estimate(metric)?, baseline.estimate(metric)?);
    let mark = if ours.is_within_noise_of(&theirs) { "~" } else { "" };
    let ratio = ours
        .ratio_to(&theirs)
        .filter(|_| !series.typical().partial && !baseline.typical().partial)?;
    Some(format!(
        "{mark}{}×",
        if ratio > 0.0 && ratio < 1e-3 { format!("{ratio:.0e}") } else { format_number(ratio) }
    ))
}

fn listed(mut parts: Vec<String>) -> String {
    match parts.pop() {
        Some(last) if !parts.is_empty() => format!("{} and {last}", parts.join(", ")),
        last => last.unwrap_or_default(),
    }
}

fn subject<'a>(case: &'a Case) -> &'a Series<'a> {
    let is_baseline =
        |series: &&Series| case.baseline().is_some_and(|baseline| baseline.scheme == series.scheme);
    let rival = case
        .of(Kind::UBJ)
        .into_iter()
        .chain(case.series.iter().rev())
        .find(|series| !is_baseline(series));
    rival.unwrap_or(&case.series[0])
}

/// What stands in place of an answer when the figures cannot be trusted.
fn caveat<'a>(mut runs: impl Iterator<Item = &'a Run> + Clone) -> Option<String> {
    if runs.clone().any(|run| run.verify.0.as_ref().is_some_and(|verdict| verdict.mismatches > 0)) {
        return Some("FAILED VERIFICATION: these figures are not to be used.".into());
    }
    runs.any(|run| run.partial)
        .then(|| "PARTIAL: interrupted before the end, so these figures cannot be compared.".into())
}

/// The answer in a sentence.
pub fn answer(cases: &[Case]) -> String {
    let runs: Vec<_> = cases.iter().flat_map(Case::runs).collect();
    if let Some(caveat) = caveat(runs.iter().copied()) {
        return caveat;
    }
    let first = &cases[0];
    let (scheme, baseline) = (subject(first).scheme, first.baseline().map(|series| series.scheme));
    let describe = |(metric, name): (&Metric, &str)| {
        let figure = |case: &Case| {
            let ours = case.of(scheme)?.estimate(metric)?;
            let Some(baseline) = baseline else {
                return Some((ours.median, metric.format(ours.median)));
            };
            let theirs = case
                .of(baseline)
                .filter(|_| case.baseline().is_some_and(|it| it.scheme == baseline))?;
            Some((
                ours.ratio_to(&theirs.estimate(metric)?)?,
                ratio(case, case.of(scheme)?, metric)?,
            ))
        };
        let mut figures: Vec<_> = cases.iter().filter_map(figure).collect();
        figures.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (low, high) = (&figures.first()?.1, &figures.last()?.1);
        let span = if low == high { low.clone() } else { format!("{low} to {high}") };
        Some(match (baseline, metric.label) {
            (Some(_), _) => format!("{span} the {name}"),
            (None, unit @ ("IOPS" | "operations/s")) => format!("{span} {unit}"),
            (None, _) => format!("{name} of {span}"),
        })
    };
    let figures = listed(headlines(cases).into_iter().filter_map(describe).collect());
    let has_answer = |case: &&Case| {
        let is_alike = |baseline| case.baseline().is_some_and(|it| it.scheme == baseline);
        case.of(scheme).is_some() && baseline.is_none_or(is_alike)
    };
    let answering = cases.iter().filter(has_answer).count();
    let place = if cases.len() == 1 {
        format!("On {}", first.title())
    } else if answering == cases.len() {
        format!("Over {} cases", cases.len())
    } else {
        format!("Over {answering} of {} cases", cases.len())
    };
    let simulated = if runs.iter().all(|run| run.basis.time == Basis::Modelled) {
        ", in simulation"
    } else {
        ""
    };
    let against = baseline.map(|baseline| format!(" of {}", baseline.name())).unwrap_or_default();
    let missing = runs[0].warnings.iter().find(|warning| warning.code == MISSING_RUNS);
    // The warning's first clause gives the count, and the rest names the runs.
    let count = missing.and_then(|warning| warning.message.split(": ").next());
    let incomplete = count.map(|count| format!("INCOMPLETE: {count}. ")).unwrap_or_default();
    format!("{incomplete}{place}{simulated}, {} had {figures}{against}.", scheme.name())
}

fn lowercase(value: &impl serde::Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|it| it.as_str().map(String::from))
        .unwrap_or_default()
}

/// What was run, as labelled lines.
pub fn setting(case: &Case) -> Vec<(&'static str, String)> {
    let Run { trace, config, .. } = case.fullest_run();
    let path = config.target.as_deref().unwrap_or_default();
    let mut target = match config.target_kind {
        TargetKind::Scratch if case.runs().all(|run| run.config.engine.is_none()) => {
            "a new folder".into()
        }
        TargetKind::Scratch => "a scratch file".into(),
        TargetKind::Sim => "a simulated drive".into(),
        _ => path.to_string(),
    };
    target.extend(config.target_model.iter().map(|model| format!(" on {model}")));
    target.extend(config.engine.iter().map(|engine| format!(", {}", lowercase(engine))));
    let pace = match config.pace {
        Pace::Asap => "as fast as possible".into(),
        Pace::Trace => format!("paced at {}×", config.speed),
        Pace::Program if trace.file_ops.is_none() => format!(
            "at the program's inferred pace ({} as traced)",
            format_duration(trace.duration_s * NS_PER_S)
        ),
        Pace::Program => "at the program's pace".into(),
    };
    let counts = match &trace.file_ops {
        Some(ops) => format!(
            "{} file operations by {} thread{}",
            ops.count,
            ops.threads,
            if ops.threads == 1 { "" } else { "s" }
        ),
        None => {
            format!("{} reads, {} writes, {} flushes", trace.reads, trace.writes, trace.flushes)
        }
    };
    let cache_profile = case.runs().find_map(|run| run.cache_drive.0.as_ref()?.profile.as_ref());
    let cache_drive = cache_profile.map(|name| format!(", cache SSD {name}")).unwrap_or_default();
    let mut lines = vec![
        (
            "trace",
            format!("{}: {counts}, footprint {}", trace.name, format_size(trace.footprint_bytes)),
        ),
        (
            "target",
            format!("{target}, {} map, depth {}, {pace}", lowercase(&config.map), config.depth),
        ),
        ("models", format!("SSD {}, memory {}{cache_drive}", config.profile, config.memory)),
        ("SSD", case.first_run().profile_check.to_string()),
    ];
    let of_user = |uses: fn(Kind) -> bool| {
        case.runs().find(|run| uses(run.scheme.for_trace(trace.file_ops.is_some())))
    };
    if of_user(|kind| kind.has_cache() || kind.has_scm()).is_some() {
        let pool = case.runs().find_map(|run| {
            Some((run.pmem.backing?, run.pmem.persist.as_ref()?, run.pmem.survives?))
        });
        let pool = pool.map(|(backing, persist, survives)| {
            let survives = match survives {
                Survives::Nothing => "is scratch and survives nothing",
                Survives::ProcessKill => "survives a kill, not power loss",
                Survives::PowerLoss => "survives power loss",
            };
            format!("; the pool ({}, {persist}) {survives}", lowercase(&backing))
        });
        let sizes = [
            of_user(Kind::has_cache).map(|_| format_size(config.cache_bytes)),
            of_user(|kind| kind.logs_in(LogPlace::Device))
                .map(|run| format!("journal {}", format_size(run.config.journal_bytes))),
            of_user(Kind::has_scm).map(|run| format!("SCM {}", format_size(run.config.scm_bytes))),
        ];
        let sizes = Vec::from_iter(sizes.into_iter().flatten()).join(", ");
        lines.push(("cache", sizes + &pool.unwrap_or_default()));
    }
    lines
}

/// How far each model is from the real file system that ran beside it.
pub fn model_errors(case: &Case) -> Vec<String> {
    let sentence = |model: &Series| {
        let real = case.of(model.scheme.counterpart(model.typical().config.scm_mode)?)?;
        let ours = model.typical();
        let of_same_seed =
            real.runs.iter().find(|run| real.has_seeds() && run.repeat == ours.repeat);
        let error = ModelError::between(ours, of_same_seed.copied().unwrap_or(real.typical()));
        let parts = [
            (error.write_bytes_ratio, "bytes written"),
            (error.flushes_ratio, "flushes"),
            (error.elapsed_ratio, "time"),
        ];
        let parts = parts
            .into_iter()
            .filter_map(|(ratio, name)| Some(format!("{}× the {name}", format_number(ratio?))));
        Some(format!(
            "Model error: {} had {} of the real {}.",
            model.scheme.name(),
            listed(parts.collect()),
            error.against
        ))
    };
    case.series.iter().filter_map(sentence).collect()
}

pub fn all_model_errors(cases: &[Case]) -> Vec<String> {
    let about = |case: &Case| {
        if cases.len() > 1 { format!("On {}. ", case.title()) } else { String::new() }
    };
    cases
        .iter()
        .flat_map(|case| model_errors(case).into_iter().map(move |it| about(case) + &it))
        .collect()
}

/// What follows the tables: the answer, how far the models are off, and how to read the figures.
pub fn closing(cases: &[Case]) -> Vec<String> {
    [answer(cases)].into_iter().chain(all_model_errors(cases)).chain(legend(cases)).collect()
}

/// What the repeats say of the noise. If their number differs, this is about the most.
fn noise(cases: &[Case]) -> Option<String> {
    let all_series = cases.iter().flat_map(|case| &case.series);
    let counted =
        Vec::from_iter(all_series.filter_map(|it| Some((it, it.estimate_at("elapsed_s")?))));
    let (series, Estimate { count, confidence, .. }) =
        *counted.iter().max_by_key(|it| it.1.count)?;
    let is_measured = series.runs[0].basis.time == Basis::Measured;
    if count == 1 {
        let advice = "Each scheme ran once. Add --repeat 7 for confidence intervals.";
        return (is_measured && cases[0].baseline().is_some()).then(|| advice.into());
    }
    let runs = if series.has_seeds() { "seeds" } else { "runs" };
    let mut text = format!("Figures are medians of {count} {runs}. A ~ marks a difference inside ");
    let percent = 100.0 * confidence;
    text += &match count {
        ..6 => format!(
            "their range, which is only a {percent:.0}% confidence interval; six {runs} give 95%."
        ),
        _ => format!("the noise, where the {percent:.0}% confidence intervals overlap."),
    };
    if counted.iter().any(|it| it.1.count < count) {
        text += &format!(" Some figures have fewer {runs}, and so less confidence.");
    }
    if series.has_seeds() && !is_measured {
        text += " That noise is the workload's, and leaves out the error of the models.";
    }
    Some(text)
}

/// How to read the ratios and the repeats.
pub fn legend(cases: &[Case]) -> Option<String> {
    let baseline = cases[0].baseline();
    let ratios = baseline.map(|baseline| format!("Ratios are to {}.", baseline.scheme.name()));
    let runs = || cases.iter().flat_map(Case::runs);
    let assumed = runs().filter_map(|run| run.total_energy_assumed_share).reduce(f64::max);
    let energy = assumed.map(|share| match energy(runs()).0 {
        "total_energy_j" => format!(
            "Energy comes from models, and up to {:.0}% of a total rests on assumed values.",
            100.0 * share
        ),
        _ => "SSD energy comes from a model.".into(),
    });
    let life =
        runs().any(|run| run.nand.0.as_ref().is_some_and(|it| it.wear.lifetime_runs.is_some()));
    let life = life.then(|| "SSD life is how often the drive could do this same work.".into());
    Some(Vec::from_iter(ratios.into_iter().chain(noise(cases)).chain(energy).chain(life)).join(" "))
        .filter(|text| !text.is_empty())
}

/// Each kind of warning once, naming the schemes if it is not about them all.
pub fn warnings<'a>(runs: impl Iterator<Item = &'a Run>) -> Vec<Warning> {
    // With its schemes, and whether their messages differ.
    let (mut all_schemes, mut found) = (Vec::new(), Vec::<(&Warning, Vec<Kind>, bool)>::new());
    let add = |schemes: &mut Vec<Kind>, scheme| {
        schemes.extend(Some(scheme).filter(|it| !schemes.contains(it)))
    };
    for run in runs {
        add(&mut all_schemes, run.scheme);
        let earlier_runs = found.len();
        for warning in &run.warnings {
            let same = found.iter().position(|it| it.0 == warning);
            match same.or(found[..earlier_runs].iter().position(|it| it.0.code == warning.code)) {
                Some(index) => {
                    add(&mut found[index].1, run.scheme);
                    found[index].2 |= same.is_none();
                }
                None => found.push((warning, vec![run.scheme], false)),
            }
        }
    }
    let worded = |(warning, schemes, differ): (&Warning, Vec<Kind>, bool)| {
        let names: Vec<_> = schemes.iter().map(|scheme| scheme.name()).collect();
        let about = if schemes.len() < all_schemes.len() {
            format!("{}: ", names.join(", "))
        } else {
            String::new()
        };
        let whose = if differ {
            format!(" (the figures are from the first such run, of {})", names[0])
        } else {
            String::new()
        };
        Warning { code: warning.code.clone(), message: about + &warning.message + &whose }
    };
    found.into_iter().map(worded).collect()
}
