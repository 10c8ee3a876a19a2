//! From a trace to a decision. Every figure comes from a simulated run that `replay` can repeat.

mod decision;
mod doubts;
mod drive;
mod runs;
mod search;
mod time_parts;
mod upgrades;

pub use drive::PresentDrive;

use self::doubts::Uncertainty;
use self::runs::{Simulator, Trial};
use self::search::{Found, Stage, Trials, search};
use self::time_parts::WithoutStorage;
use self::upgrades::{Effort, Upgrade};
use crate::base::error::Result;
use crate::base::output::OutputFile;
use crate::base::progress::Progress;
use crate::base::{interrupt, parallel};
use crate::result::advice::{Advice, Outcome, SCHEMA, SizePoint, TimeParts};
use crate::result::{MODEL_VERSION, Run};
use crate::spec::{Options, Pace, has_completions};
use crate::trace::{Excerpt, OutputFormat, Trace, TraceOptions, WorkingSet, write_trace};
use crate::workload;

/// A trace above the first count is searched on its start, which has the second.
const LONG_TRACE_OPERATIONS: u64 = 100_000;
const START_OPERATIONS: u64 = 30_000;
/// If the drive is busy for less of a trace's time than this, no storage can gain a tenth.
const IDLE_DRIVE_SHARE: f64 = 0.09;

pub struct Question<'a> {
    pub trace: &'a Trace,
    pub trace_options: &'a TraceOptions,
    pub drive: PresentDrive,
    pub ram_bytes: u64,
    /// The flags that every run gets.
    pub shared: Options,
}

pub fn advise(question: &Question) -> Result<Advice> {
    let (trace, summary) = (question.trace, question.trace.summary());
    let all_forms = Upgrade::all(summary);
    let progress = Progress::start("trying the options", all_forms.len() as u64 + 1, true);
    let (pace, busy_share) = choose_pace(question)?;
    let simulator = Simulator { question, trace, pace };
    let (whole, without_storage) = stage(simulator)?;
    let start_trace = start_of(question)?;
    let start = match &start_trace {
        Some((trace, _)) => Some(stage(Simulator { trace, ..simulator })?.0),
        None => None,
    };
    let working_set = WorkingSet::of(trace)?;
    progress.add(1);
    let mut found = parallel::map(&all_forms, parallel::cores(), |forms| {
        search(forms, &whole, start.as_ref()).inspect(|_| progress.add(1))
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
        speedup_limit_range: speedup_limit.map(|it| judge.uncertainty.range(&[it])),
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
    let least_s = match simulator.pace {
        Pace::Trace => present.run.elapsed_s - present.run.device.busy_s,
        _ => without_storage.elapsed_s().unwrap_or(0.0),
    };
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

/// Sets what a search found beside the present system.
struct Judge<'a> {
    question: &'a Question<'a>,
    present: &'a Trial,
    present_on_start: Option<&'a Run>,
    uncertainty: Uncertainty,
    time: TimeParts,
    busy_share: Option<f64>,
}

fn ratio(figure: Option<f64>, base: Option<f64>) -> Option<f64> {
    Some(figure? / base.filter(|it| *it > 0.0)?)
}

fn point(trial: &Trial, present: &Run) -> SizePoint {
    let life = |run: &Run| run.nand.0.as_ref()?.wear.lifetime_runs;
    SizePoint {
        size_bytes: trial.size_bytes,
        speedup: ratio(Some(present.elapsed_s), Some(trial.run.elapsed_s)).unwrap_or(1.0),
        life_ratio: ratio(life(&trial.run), life(present)),
    }
}

impl Judge<'_> {
    fn outcome(&self, found: &Found) -> Outcome {
        let (upgrade, trial, present) = (found.upgrade, found.on_whole.chosen(), &self.present.run);
        let (run, size_bytes) = (&trial.run, trial.size_bytes);
        let SizePoint { speedup, life_ratio, .. } = point(trial, present);
        // A measurement gives a drive's speed, and neither its flash nor its power.
        let is_comparable =
            upgrade != Upgrade::ProtectedDrive || self.question.drive.measured_error.is_none();
        let present_iops = present.throughput.iops.map(|iops| iops * present.elapsed_s);
        let present_iops = ratio(present_iops, Some(present.elapsed_s - present.drain_s));
        let curve = |trials: &Trials, present: Option<&Run>| match present {
            Some(present) if size_bytes > 0 => {
                trials.0.values().map(|it| point(it, present)).collect()
            }
            _ => Vec::new(),
        };
        let is_dram = upgrade == Upgrade::MoreDram;
        Outcome {
            name: upgrade.name(),
            action: upgrade.action(size_bytes),
            is_research: upgrade.effort() == Effort::Research,
            scheme: run.scheme,
            persistent_bytes: if is_dram { 0 } else { size_bytes },
            added_dram_bytes: if is_dram { size_bytes } else { 0 },
            speedup,
            speedup_range: self.uncertainty.range(&self.readings(upgrade, run, speedup)),
            p999_ns: run.latency_ns.response.all.p999,
            life_ratio: life_ratio.filter(|_| is_comparable),
            total_energy_j: trial.total_energy_j,
            energy_ratio: ratio(trial.total_energy_j, self.present.total_energy_j)
                .filter(|_| is_comparable),
            filled_s: run.cliff.0.map(|it| it.filled_s),
            speedup_after_fill: ratio(run.cliff.0.and_then(|it| it.iops_after), present_iops),
            command: run.config.command.clone(),
            curve: curve(&found.on_whole, Some(present)),
            start_curve: curve(&found.on_start, self.present_on_start),
        }
    }

    /// What the program's speed-up may be, where a run cannot say.
    fn readings(&self, upgrade: Upgrade, run: &Run, speedup: f64) -> Vec<f64> {
        let (time, mut all) = (self.time, vec![speedup]);
        // A program does not wait for the drain, so a gain in the drain alone is no gain.
        let without_drain =
            ratio(Some(time.elapsed_s - time.drain_s), Some(run.elapsed_s - run.drain_s));
        all.extend(without_drain.map(|it| it.min(speedup)));
        if let Some(share) = self.busy_share.filter(|_| run.config.pace == Pace::Asap) {
            all.push(1.0 / (1.0 - share + share / speedup));
        }
        // The writes of a block trace have left the page cache already. More of it saves only reads.
        if upgrade == Upgrade::MoreDram && run.trace.file_ops.is_none() {
            let limit = ratio(Some(time.elapsed_s), Some(time.elapsed_s - time.read_waits_s));
            all.extend(limit.map(|it| it.min(speedup)));
        }
        all
    }
}
