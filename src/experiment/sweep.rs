//! Runs a grid, saving each run as it finishes.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::folder::json_files;
use super::grid::{Grid, Point};
use super::inputs::Inputs;
use super::manifest::{self, PlannedRun, RUNS};
use crate::base::clock::LONGEST_NAP;
use crate::base::error::{Error, Result};
use crate::base::output::{self, OutputFile};
use crate::base::progress::Runs;
use crate::base::{hash, interrupt, parallel};
use crate::bench::{Bench, Plan, seeds, turn_order};
use crate::device::TargetKind;
use crate::pmem::MemoryProfile;
use crate::report::json;
use crate::result::Results;
use crate::scheme::Kind;
use crate::spec::{Options, Pace, flags_of};
use crate::ssd::Profile;
use crate::trace::Trace;

/// Part `index` of `count`, from 1.
#[derive(Debug, Clone, Copy)]
pub struct Shard {
    index: usize,
    count: usize,
}

impl std::str::FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let shard = text.split_once('/').and_then(|(index, count)| {
            Some(Self { index: index.parse().ok()?, count: count.parse().ok()? })
        });
        shard
            .filter(|it| (1..=it.count).contains(&it.index))
            .ok_or("write it as i/n, with i from 1 to n")
    }
}

pub struct Sweep<'a> {
    pub grid: &'a Grid,
    pub folder: &'a Path,
    pub shard: Option<Shard>,
    pub threads: usize,
}

struct Task {
    point: usize,
    scheme: Kind,
    repeat: u32,
    /// Ends the name of its file, and stands for its settings.
    suffix: String,
    /// The same, without the names that the command line may give the target and the pool.
    id: String,
    file: PathBuf,
    /// As they were when the sweep started.
    inputs: Arc<Inputs>,
}

impl Sweep<'_> {
    /// Returns the files of all the grid's runs that are done.
    pub fn run(&self) -> Result<Vec<PathBuf>> {
        let traces = interrupt::abandonable(|| self.open_traces())?;
        let plan = |index: usize, repeat: u32| {
            let point = &self.grid.points[index];
            seeds::plan_of(
                repeat,
                &traces[&trace_key(point)],
                &point.trace_options,
                &point.options,
                &self.grid.schemes,
            )
        };
        let mut tasks = Vec::new();
        for (index, point) in self.grid.points.iter().enumerate() {
            interrupt::check()?;
            for repeat in 1..=point.options.seeds {
                let plan = plan(index, repeat).map_err(|error| error.at(title(point)))?;
                tasks.extend(self.tasks(index, &plan)?);
            }
        }
        self.adopt_saved_runs(&mut tasks)?;
        self.write_manifest(&tasks)?;

        let ours = tasks.iter().enumerate().filter(|(index, task)| self.is_ours(*index, task));
        let (done, waiting): (Vec<_>, Vec<_>) =
            ours.map(|(_, task)| task).partition(|task| task.file.exists());
        let (total, finished) = (done.len() + waiting.len(), AtomicUsize::new(done.len()));
        output::note(&format!("{total} runs, of which {} are already saved.", done.len()));
        let at_start = Runs::new(total, done.len());
        let perform = |task: &&Task| {
            let (point, name) = (&self.grid.points[task.point], task.scheme.name());
            perform(
                &plan(task.point, task.repeat)?,
                point,
                task,
                Runs { done: finished.load(Ordering::Relaxed), ..at_start },
            )
            .map_err(|error| error.at(format!("{}, {name}", title(point))))?;
            let count = finished.fetch_add(1, Ordering::Relaxed) + 1;
            let left = Runs { done: count, ..at_start }
                .time_left()
                .map(|it| format!(", {it}"))
                .unwrap_or_default();
            output::note(&format!(
                "run {count} of {total}{left}: {}, {name}, repeat {}",
                title(point),
                task.repeat
            ));
            Ok(())
        };
        let (simulated, mut measured): (Vec<_>, Vec<_>) =
            waiting.into_iter().partition(|task| self.is_simulated(task));
        // Every case gets one repeat before any gets its next, so that drift favours no case either.
        measured.sort_by_key(|task| task.repeat);
        let outcome = parallel::map(&simulated, self.threads, perform).and_then(|_| {
            let _turn = if measured.is_empty() { None } else { wait_for_turn()? };
            measured.iter().try_for_each(perform)
        });
        outcome.map_err(|error| {
            error.then("the finished runs are saved, and the same command resumes")
        })?;
        Ok(tasks.into_iter().map(|task| task.file).filter(|file| file.exists()).collect())
    }

    fn open_traces(&self) -> Result<BTreeMap<Vec<String>, Vec<Trace>>> {
        let mut traces = BTreeMap::new();
        for point in &self.grid.points {
            if let Entry::Vacant(entry) = traces.entry(trace_key(point)) {
                let Point { trace, trace_options, options, .. } = point;
                entry.insert(seeds::open_traces(trace, trace_options, options.seeds)?);
            }
        }
        Ok(traces)
    }

    fn tasks(&self, point: usize, plan: &Plan) -> Result<Vec<Task>> {
        // The names of saved runs stand for the flags as they were given, with any unused ones.
        let Point { labels, options, .. } = &self.grid.points[point];
        let profile = Profile::load(&options.profile, &options.set)?;
        let memory = MemoryProfile::load(&options.memory)?;
        let digest_of = |options: &Options| {
            let summary = plan.trace.summary();
            // A result must be made again if it saw threads or think times, and those have changed.
            let ops = summary.file_ops.as_ref().filter(|_| options.pace != Pace::Asap);
            let essence = (
                ops.map_or(&summary.fingerprint, |ops| &ops.fingerprint),
                flags_of(options),
                flags_of(plan.trace_options),
                labels.get("trace"),
                &profile.resolved,
                &memory.resolved,
            );
            let mut bytes = serde_json::to_vec(&essence).unwrap_or_default();
            // It comes last, so that the folders of sweeps without it keep their names.
            if let Some(drive) =
                plan.spec.cache_drive.as_ref().filter(|_| options.cache_profile.is_some())
            {
                bytes.extend(serde_json::to_vec(&drive.profile.resolved).unwrap_or_default());
            }
            hash::of_words(&Vec::from_iter(bytes.into_iter().map(u64::from)))
        };
        let once =
            Options { repeat: 1, profile: String::new(), memory: String::new(), ..options.clone() };
        let digest = digest_of(&once);
        let [target, pmem, cache_target] =
            ["target", "pmem", "cache-target"].map(|key| labels.get(key).map(PathBuf::from));
        let portable_digest = match once.modelled_target() {
            Some(_) => digest,
            None => digest_of(&Options { target, pmem, cache_target, ..once }),
        };
        let inputs = Arc::new(Inputs::of(plan));
        let task = |scheme: Kind, repeat| {
            let suffix =
                format!("-{digest:016x}-{}-{}-{repeat}.json", scheme.rank(), scheme.name());
            Task {
                point,
                scheme,
                repeat,
                file: self.folder.join(RUNS).join(format!("{point:05}{suffix}")),
                suffix,
                inputs: inputs.clone(),
                id: format!("{portable_digest:016x}-{}-{repeat}", scheme.name()),
            }
        };
        let turn =
            |repeat| turn_order(&self.grid.schemes, repeat).map(move |scheme| task(scheme, repeat));
        Ok(plan.repeats.clone().flat_map(turn).collect())
    }

    /// A grid may have grown since its runs were saved, but a folder never mixes two experiments.
    fn adopt_saved_runs(&self, tasks: &mut [Task]) -> Result<()> {
        let runs = self.folder.join(RUNS);
        output::make_folder(&runs)?;
        OutputFile::check(&runs.join("probe"), false)?;
        let mut by_suffix: BTreeMap<_, _> =
            tasks.iter_mut().map(|task| (task.suffix.clone(), task)).collect();
        for file in json_files(&runs) {
            interrupt::check()?;
            let Some(task) = by_suffix.get_mut(&manifest::suffix_of(&file)) else {
                return Err(Error::input(format!(
                    "{}: is not a run of this experiment as it now stands; choose a new --out, or move the old runs away",
                    file.display()
                )));
            };
            let mut saved = Results::load(&file)
                .map_err(|error| error.then("delete it to have it run again"))?;
            if let Some(input) = task.inputs.differing_in(&saved.runs[0]) {
                return Err(Error::input(format!(
                    "{}: is not a run of this experiment as it now stands, because {input} has changed; choose a new --out, or move the old runs away",
                    file.display()
                )));
            }
            let labels = &self.grid.points[task.point].labels;
            if saved.runs[0].labels != *labels {
                saved.runs[0].labels.clone_from(labels);
                output::write_file(&file, true, json::text(&saved).as_bytes())?;
            }
            task.file = file;
        }
        Ok(())
    }

    fn is_simulated(&self, task: &Task) -> bool {
        self.grid.points[task.point].options.modelled_target() == Some(TargetKind::Sim)
    }

    fn write_manifest(&self, tasks: &[Task]) -> Result<()> {
        let planned = |(index, task): (usize, &Task)| PlannedRun {
            id: task.id.clone(),
            suffix: task.suffix.clone(),
            title: format!(
                "{}, {}, repeat {}",
                title(&self.grid.points[task.point]),
                task.scheme.name(),
                task.repeat
            ),
            shard: self.shard.map(|Shard { count, .. }| {
                format!("{}/{count}", self.shard_of(index, task, count))
            }),
        };
        manifest::write(self.folder, tasks.iter().enumerate().map(planned).collect())
    }

    /// Measured runs that will be compared stay on one host.
    fn shard_of(&self, index: usize, task: &Task, shard_count: usize) -> usize {
        (if self.is_simulated(task) { index } else { task.point }) % shard_count + 1
    }

    fn is_ours(&self, index: usize, task: &Task) -> bool {
        self.shard.is_none_or(|shard| self.shard_of(index, task, shard.count) == shard.index)
    }
}

fn trace_key(point: &Point) -> Vec<String> {
    [point.trace.clone(), point.options.seeds.to_string()]
        .into_iter()
        .chain(flags_of(&point.trace_options))
        .collect()
}

fn title(point: &Point) -> String {
    Vec::from_iter(point.labels.iter().map(|(key, value)| format!("{key} {value}"))).join(", ")
}

fn perform(plan: &Plan, point: &Point, task: &Task, runs: Runs) -> Result<()> {
    interrupt::check()?;
    let mut bench = Bench::new(plan)?;
    (bench.shows_progress, bench.runs) = (!plan.spec.is_simulated(), runs);
    let mut run = bench.run(task.scheme, task.repeat)?;
    if let Some(input) = task.inputs.differing_in(&run) {
        return Err(Error::input(format!(
            "{input} has changed since the sweep started; change it back"
        )));
    }
    run.labels = point.labels.clone();
    let results = Results::new(vec![run]);
    results.outcome()?;
    output::write_result(&task.file, false, json::text(&results).as_bytes())
}

/// Sweeps on one host measure one at a time. Shared memory's folder is the lock, as it is local to
/// the host and nothing need be made or left there.
fn wait_for_turn() -> Result<Option<File>> {
    let Ok(folder) = File::open("/dev/shm") else { return Ok(None) };
    let is_taken = || matches!(folder.try_lock(), Err(std::fs::TryLockError::WouldBlock));
    if is_taken() {
        output::note("Waiting for another sweep on this host to finish measuring.");
        while is_taken() {
            interrupt::check()?;
            std::thread::sleep(LONGEST_NAP);
        }
    }
    Ok(Some(folder))
}
