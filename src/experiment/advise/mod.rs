//! From a trace to a decision. Every figure comes from a simulated run that `replay` can repeat.

mod decision;
mod doubts;
mod drive;
mod judge;
mod question;
mod runs;
mod search;
mod time_parts;
mod upgrades;
mod working_set;

pub use drive::PresentDrive;
pub use question::Question;

use self::doubts::Uncertainty;
use self::judge::Judge;
use self::runs::Simulator;
use self::search::{Found, Stage, Trials, search};
use self::time_parts::WithoutStorage;
use self::upgrades::Upgrade;
use crate::base::error::Result;
use crate::base::output::OutputFile;
use crate::base::progress::Progress;
use crate::base::{interrupt, parallel};
use crate::result::MODEL_VERSION;
use crate::result::advice::{Advice, SCHEMA};
use crate::spec::{Pace, has_completions};
use crate::trace::{Excerpt, OutputFormat, Trace, TraceOptions, write_trace};
use crate::workload;

/// A trace above the first count is searched on its start, which has the second.
const LONG_TRACE_OPERATIONS: u64 = 100_000;
const START_OPERATIONS: u64 = 30_000;
/// If the drive is busy for less of a trace's time than this, no storage can gain a tenth.
const IDLE_DRIVE_SHARE: f64 = 0.09;

pub fn advise(question: &Question) -> Result<Advice> {
    let (trace, summary) = (question.trace, question.trace.summary());
    let progress = Progress::start("trying the options", Upgrade::ALL.len() as u64 + 1, true);
    let (pace, busy_share) = choose_pace(question)?;
    let simulator = Simulator { question, trace, pace };
    let (whole, without_storage) = stage(simulator)?;
    let start_trace = start_of(question)?;
    let start = match &start_trace {
        Some((trace, _)) => Some(stage(Simulator { trace, ..simulator })?.0),
        None => None,
    };
    let working_set = working_set::measure(trace)?;
    progress.add(1);
    let mut found = parallel::map(&Upgrade::ALL, parallel::cores(), |upgrade| {
        search(*upgrade, &whole, start.as_ref()).inspect(|_| progress.add(1))
    })?;
    drop(progress);

    let present = &whole.present;
    let time = without_storage.time_parts(&present.run);
    let judge = Judge {
        question,
        present,
        present_on_start: start.as_ref().map(|it| &it.present.run),
        uncertainty: Uncertainty::new(question, &present.run),
        time,
        busy_share,
    };
    let on_whole = Trials([(0, present.clone())].into());
    found.insert(0, Found { upgrade: Upgrade::Present, on_whole, on_start: Trials::default() });
    let options = Vec::from_iter(found.iter().map(|it| judge.outcome(it)));
    let efforts = found.iter().map(|it| it.upgrade.effort());
    let decision = decision::decide(&Vec::from_iter(efforts.zip(&options)));
    let unaided_s = time.own_work_s.map(|own_s| own_s + time.system_calls_s.unwrap_or(0.0));
    let speedup_limit = unaided_s.filter(|it| *it > 0.0).map(|it| time.elapsed_s / it);
    let mut advice = Advice {
        schema: SCHEMA,
        model_version: MODEL_VERSION,
        trace: summary.clone(),
        drive: question.drive.name.clone(),
        ram_bytes: question.ram_bytes,
        memory: question.shared.memory.clone(),
        pace,
        time,
        speedup_limit,
        speedup_limit_range: speedup_limit.map(|it| judge.uncertainty.range(it, it)),
        working_set,
        options,
        recommended: decision.recommended,
        recommended_today: decision.recommended_today,
        recommendation: decision.sentence,
        warnings: Vec::new(),
    };
    let runs = Vec::from_iter(found.iter().map(|it| &it.on_whole.chosen().run));
    advice.warnings = doubts::warnings(question, &advice, &runs, busy_share);
    Ok(advice)
}

/// For a block trace with times and no completions, it also gives the share of the time in which
/// the drive is busy. An idle drive must not be judged by its speed under full load.
fn choose_pace(question: &Question) -> Result<(Pace, Option<f64>)> {
    let (trace, summary) = (question.trace, question.trace.summary());
    if summary.file_ops.is_some() || has_completions(summary) {
        return Ok((Pace::Program, None));
    }
    if summary.untimed {
        return Ok((Pace::Asap, None));
    }
    let run = Simulator { question, trace, pace: Pace::Trace }.trial(Upgrade::Present, 0)?.run;
    let busy_share = (run.device.busy_s / run.elapsed_s).min(1.0);
    Ok((if busy_share < IDLE_DRIVE_SHARE { Pace::Trace } else { Pace::Asap }, Some(busy_share)))
}

fn stage(simulator: Simulator) -> Result<(Stage, WithoutStorage)> {
    let present = simulator.trial(Upgrade::Present, 0)?;
    let without_storage = WithoutStorage::new(&simulator)?;
    let least_s = without_storage.elapsed_s().unwrap_or(0.0);
    Ok((Stage { simulator, present, least_s }, without_storage))
}

/// The start of a long trace, with the folder that holds it. If it cannot be made, the search
/// only takes longer. A warm-up may be longer than the start, so there is then none.
fn start_of(question: &Question) -> Result<Option<(Trace, tempfile::TempDir)>> {
    let is_long = question.trace.summary().operation_count() > LONG_TRACE_OPERATIONS;
    if !is_long || question.shared.warmup.is_some() {
        return Ok(None);
    }
    let Ok(folder) = tempfile::tempdir() else { return Ok(None) };
    let path = folder.path().join("start.ubjt");
    let copy = || {
        let excerpt = Excerpt::first(question.trace, START_OPERATIONS)?;
        write_trace(
            question.trace,
            &excerpt,
            OutputFormat::Native,
            OutputFile::create(&path, false)?,
        )?;
        workload::open_observed(&path.to_string_lossy(), &TraceOptions::default(), &mut ())
    };
    let start = copy().ok();
    interrupt::check()?;
    let is_fit = |start: &Trace| {
        let (ours, whole) = (start.summary(), question.trace.summary());
        ours.operation_count() <= LONG_TRACE_OPERATIONS
            && (ours.file_ops.is_some() || has_completions(ours) || !has_completions(whole))
    };
    Ok(start.filter(is_fit).map(|start| (start, folder)))
}
