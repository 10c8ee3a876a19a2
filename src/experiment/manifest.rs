//! The list of every run of a sweep, kept in each shard's folder so that a report can say which runs
//! it lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::base::output::{self, folder_of};
use crate::base::text::read_file;
use crate::base::warning::Warning;
use crate::result::MISSING_RUNS;
use crate::result::Run;

/// Where a sweep keeps a file for each run.
pub const RUNS: &str = "runs";
const FILE_NAME: &str = "sweep-manifest.json";
const FORMAT_VERSION: u64 = 1;
/// A warning names no more missing runs than this.
const MAX_NAMED_RUNS: usize = 6;

#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u64,
    runs: Vec<PlannedRun>,
}

#[derive(Serialize, Deserialize)]
pub struct PlannedRun {
    /// The same in every shard, even if their hosts name the target differently.
    pub id: String,
    /// How the name of its file ends, if this shard makes it.
    pub suffix: String,
    pub title: String,
    /// As `--shard` takes it. `None` if the sweep is not split.
    pub shard: Option<String>,
}

/// The part of a run's file name that does not depend on its place in the grid.
pub fn suffix_of(file: &Path) -> String {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    name.trim_start_matches(|c: char| c.is_ascii_digit()).into()
}

pub fn write(folder: &Path, runs: Vec<PlannedRun>) -> Result<()> {
    // A file of this name that is not a manifest is someone else's.
    read(folder)?;
    let json = serde_json::to_string_pretty(&Manifest { version: FORMAT_VERSION, runs });
    output::write_file(&folder.join(FILE_NAME), true, (json.unwrap_or_default() + "\n").as_bytes())
}

fn read(folder: &Path) -> Result<Option<Manifest>> {
    let path = folder.join(FILE_NAME);
    if !path.exists() {
        return Ok(None);
    }
    match serde_json::from_str::<Manifest>(&read_file(&path)?) {
        Ok(manifest) if manifest.version == FORMAT_VERSION => Ok(Some(manifest)),
        _ => Err(Error::input(format!(
            "{}: is not a sweep's list of runs, or is from a newer release; move it away, or upgrade ubjbench",
            path.display()
        ))),
    }
}

/// Says which runs of a sweep are not among `runs`, which were read from `files`.
pub fn find_missing(files: &[PathBuf], runs: &[Run]) -> Result<Option<Warning>> {
    let folders = files.iter().map(|file| folder_of(file)).filter(|folder| folder.ends_with(RUNS));
    let mut planned = Vec::new();
    for folder in BTreeSet::from_iter(folders.map(folder_of)) {
        planned.extend(read(folder)?.into_iter().flat_map(|manifest| manifest.runs));
    }
    if planned.is_empty() {
        return Ok(gaps_in_grid(runs));
    }
    let suffixes = BTreeSet::from_iter(files.iter().map(|file| suffix_of(file)));
    let present = planned.iter().filter(|run| suffixes.contains(&run.suffix));
    let mut ids = BTreeSet::from_iter(present.map(|run| &run.id));
    let missing = Vec::from_iter(planned.iter().filter(|run| ids.insert(&run.id)));
    let shards =
        Vec::from_iter(BTreeSet::from_iter(missing.iter().filter_map(|run| run.shard.as_deref())));
    let whose = match shards[..] {
        [] => String::new(),
        [shard] => format!(", from shard {shard}"),
        _ => format!(", from shards {}", shards.join(", ")),
    };
    let verb = if missing.len() == 1 { "is" } else { "are" };
    let count =
        format!("{} of the sweep's {} runs {verb} missing{whose}", missing.len(), ids.len());
    Ok(warning(&count, missing.iter().map(|run| run.title.clone())))
}

/// Runs with no manifest still show a gap, as a sweep makes every combination of its labels.
fn gaps_in_grid(runs: &[Run]) -> Option<Warning> {
    /// Beyond this the runs are surely not from one sweep.
    const MAX_GRID_RUNS: usize = 1 << 20;
    let coordinates = |run: &Run| {
        let labels = run.labels.iter().map(|(key, value)| format!("{key} {value}"));
        Vec::from_iter(labels.chain([run.scheme.name(), format!("repeat {}", run.repeat)]))
    };
    let mut grids = BTreeMap::<_, BTreeSet<_>>::new();
    for run in runs.iter().filter(|run| !run.labels.is_empty()) {
        grids.entry(Vec::from_iter(run.labels.keys())).or_default().insert(coordinates(run));
    }
    let mut missing = Vec::new();
    for (keys, present) in grids {
        let mut grid = vec![Vec::new()];
        for axis in 0..keys.len() + 2 {
            let values = BTreeSet::from_iter(present.iter().map(|run| &run[axis]));
            if grid.len() * values.len() > MAX_GRID_RUNS {
                return None;
            }
            let longer = |start: &Vec<String>| {
                Vec::from_iter(
                    values.iter().map(|value| [&start[..], &[(*value).clone()]].concat()),
                )
            };
            grid = grid.iter().flat_map(longer).collect();
        }
        missing.extend(
            grid.into_iter().filter(|run| !present.contains(run)).map(|run| run.join(", ")),
        );
    }
    let count =
        format!("if these runs are one sweep, at least {} of its runs are missing", missing.len());
    warning(&count, missing.into_iter())
}

fn warning(count: &str, titles: impl ExactSizeIterator<Item = String>) -> Option<Warning> {
    let unnamed = titles.len().saturating_sub(MAX_NAMED_RUNS);
    let mut named = Vec::from_iter(titles.take(MAX_NAMED_RUNS).map(|title| format!("({title})")));
    named.extend((unnamed > 0).then(|| format!("and {unnamed} more")));
    let remedy = "name the folder of every shard, and run each sweep again to finish it";
    (!named.is_empty())
        .then(|| Warning::new(MISSING_RUNS, format!("{count}: {}; {remedy}", named.join(", "))))
}
