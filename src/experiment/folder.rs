//! Finding results: in a file, in the folder of `--out`, or in the folders of a sweep's shards.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::manifest;
pub use super::manifest::RUNS;
use crate::base::error::{Error, Result};
use crate::base::warning::Warning;
use crate::report::config_differences;
use crate::result::HostInfo;
use crate::result::{Basis, Results, Run};

pub struct Merged {
    pub hosts: Vec<HostInfo>,
    pub runs: Vec<Run>,
    /// Says which runs of a sweep are not there. Every run carries it too.
    pub missing: Option<Warning>,
}

/// In order of name.
pub fn json_files(folder: &Path) -> Vec<PathBuf> {
    let entries =
        std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> =
        entries.filter(|path| path.extension().is_some_and(|it| it == "json")).collect();
    files.sort();
    files
}

/// The result files that `paths` stand for, each once.
pub fn result_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    // A sweep's names give the grid's order, and are the same in every shard.
    let (mut files, mut swept) = (Vec::new(), BTreeMap::new());
    for path in paths {
        let found = match [path.join(RUNS), path.join("result.json")] {
            [runs, _] if runs.is_dir() => {
                // Two measurements may share a name, and a copy of one counts once.
                let key = |file: &PathBuf| {
                    (grid_order(file), std::fs::read(file).map(|it| crc32c::crc32c(&it)).ok())
                };
                swept.extend(json_files(&runs).into_iter().map(|file| (key(&file), file)));
                continue;
            }
            [_, result] if result.exists() => vec![result],
            _ if path.is_dir() => json_files(path),
            _ => vec![path.clone()],
        };
        if found.is_empty() {
            return Err(no_result(path));
        }
        let is_new = |file: &PathBuf| {
            !files.iter().any(|known: &PathBuf| {
                known.canonicalize().is_ok_and(|it| Some(it) == file.canonicalize().ok())
            })
        };
        let new: Vec<_> = found.into_iter().filter(is_new).collect();
        files.extend(new);
    }
    files.extend(swept.into_values());
    if files.is_empty() { Err(no_result(&paths[0])) } else { Ok(files) }
}

/// A shorter field comes first, so that 9 is before 10. The second field is a digest, which differs
/// between seeds, and so counts last.
pub fn grid_order(file: &Path) -> Vec<(usize, String)> {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let mut fields = Vec::from_iter(name.split('-').map(|field| (field.len(), field.into())));
    if fields.len() > 1 {
        fields[1..].rotate_left(1);
    }
    fields
}

fn no_result(folder: &Path) -> Error {
    Error::input(format!(
        "{}: holds no result; name a file from --json, or a folder from --out or sweep",
        folder.display()
    ))
}

/// Measurements of one case on several hosts are labelled by host, so that they are never pooled.
pub fn merge(files: &[PathBuf]) -> Result<Merged> {
    let (mut hosts, mut host_indices, mut runs) = (Vec::new(), Vec::new(), Vec::new());
    for file in files {
        let results = Results::load(file)?;
        let host = hosts.iter().position(|known| *known == results.host).unwrap_or(hosts.len());
        hosts.extend((host == hosts.len()).then_some(results.host));
        host_indices.extend(results.runs.iter().map(|_| host));
        runs.extend(results.runs);
    }
    let missing = manifest::find_missing(files, &runs)?;
    runs.iter_mut().for_each(|run| run.warnings.extend(missing.clone()));
    let mut runs = Vec::from_iter(host_indices.into_iter().zip(runs));
    let is_mixed = hosts.len() > 1
        && runs.iter().filter(|(_, run)| run.basis.time == Basis::Measured).any(|(host, run)| {
            let is_alike = |other: &Run| {
                other.labels == run.labels && config_differences(run, other).is_empty()
            };
            runs.iter().any(|(other_host, other)| other_host != host && is_alike(other))
        });
    for (host, run) in runs.iter_mut().filter(|_| is_mixed) {
        run.labels.insert("host".into(), (*host + 1).to_string());
    }
    Ok(Merged { hosts, runs: runs.into_iter().map(|(_, run)| run).collect(), missing })
}
