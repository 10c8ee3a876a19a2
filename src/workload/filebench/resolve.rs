//! Turns the statements of a `.f` file into a workload.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::distribution::{Distribution, Law};
use super::model::{Action, Flowop, Quit, SetSpec, Shape, ThreadSpec, Work, Workload, flattened};
use super::parser::{Block, File, Value};
use super::tokens::fault;
use super::values::Scope;
use crate::base::error::{Error, Result};
use crate::base::text::suggest;
use crate::base::warning::Warning;
use crate::trace::file_ops::{Flags, MAX_THREADS};

const MAX_FILES: u64 = 10_000_000;
const MAX_FLOWOPS: usize = 100_000;
const MAX_NESTING: usize = 16;
/// What Filebench runs for when `run` has no number.
const DEFAULT_RUN_S: u64 = 60;
/// The limit for a workload that should end by itself.
const LONGEST_RUN_S: u64 = 600;

#[rustfmt::skip]
const ACTIONS: [(&str, Action); 32] = {
    use Action::*;
    [
        ("createfile", Create), ("openfile", Open), ("closefile", Close), ("deletefile", Delete),
        ("statfile", Stat), ("read", Read), ("write", Write), ("aiowrite", Write),
        ("readwholefile", ReadWhole), ("writewholefile", WriteWhole), ("appendfile", Append),
        ("appendfilerand", AppendRandom), ("fsync", Fsync), ("fsyncset", FsyncSet),
        ("makedir", MakeFolder), ("removedir", RemoveFolder), ("listdir", ListFolder),
        ("delay", Delay), ("hog", Hog), ("eventlimit", Limit(Work::Calls)),
        ("opslimit", Limit(Work::Ops)), ("iopslimit", Limit(Work::Transfers)),
        ("bwlimit", Limit(Work::Bytes)), ("finishoncount", FinishOn(Work::Ops)),
        ("finishonbytes", FinishOn(Work::Bytes)), ("block", Block), ("semblock", Block),
        ("wakeup", Post), ("sempost", Post), ("aiowait", Nothing), ("print", Nothing),
        ("testrandvar", Nothing),
    ]
};

/// Those from `memsize` on concern only a real run, and change nothing here.
#[rustfmt::skip]
const ATTRIBUTES: [&str; 41] = [
    "name", "size", "filesize", "entries", "leafdirs", "dirwidth", "prealloc", "filesizegamma",
    "instances", "filename", "filesetname", "fd", "srcfd", "iosize", "iters", "value", "target",
    "random", "workingset", "opennext", "indexed", "dsync", "directio", "blocking", "highwater",
    "memsize", "path", "dirgamma", "dirdepthrv", "paralloc", "reuse", "trusttree", "cached",
    "readonly", "writeonly", "namelength", "nice", "useism", "ioprio", "noreadahead", "noexec",
];

pub fn workload(mut file: File, overrides: &[(&str, &str)]) -> Result<(Workload, Vec<Warning>)> {
    for (name, value) in overrides {
        let name = name.trim_start_matches('$');
        let Some(variable) = file.variables.get_mut(&format!("${name}")) else {
            let known = Vec::from_iter(
                file.variables.keys().map(|key| &key[1..]).chain(["ops", "rate", "seed"]),
            );
            return Err(Error::input(format!(
                "it has no variable ${name}; {}",
                suggest(name, &known)
            )));
        };
        *variable = Value::Word(value.to_string());
    }
    let variables = &file.variables;
    let scope = |attributes| Scope { variables, attributes };
    let mut resolver = Resolver::new(&file);
    let sets = file.sets.iter().map(|block| resolver.set(block)).collect::<Result<_>>()?;
    let threads = resolver.threads()?;
    if threads.is_empty() {
        return Err(Error::input("it has no thread to run; add a `define process` with a thread"));
    }
    if let Some((_, line)) = resolver.posts.iter().find(|it| !resolver.blocks.contains(&it.0)) {
        return Err(fault(*line, "the target must name a `block` or a `semblock`; correct it"));
    }
    let mut given_s = 0u64;
    for wait in &file.waits {
        given_s = given_s.saturating_add(scope(wait).number("seconds")?.unwrap_or(0));
    }
    // A quit mode allows an earlier end. Only with no time does it demand one.
    let ends_itself = resolver.has_finish || file.quit != Quit::Timeout && given_s == 0;
    let run_s = match given_s {
        0 if ends_itself => LONGEST_RUN_S,
        0 => DEFAULT_RUN_S,
        _ => given_s,
    };
    let workload = Workload {
        sets,
        threads,
        events_per_s: scope(&file.event_generator).number("rate")?.unwrap_or(0),
        quit: file.quit,
        ends_itself,
        run_ns: run_s.saturating_mul(1_000_000_000),
        names: resolver.names.len(),
    };
    Ok((workload, resolver.warnings))
}

/// The target of a limit or a finish is in its own thread. With any other it would never act.
fn check_counted_targets(flowops: &[Flowop]) -> Result<()> {
    let all = flattened(flowops);
    let names =
        BTreeSet::from_iter(all.iter().filter(|it| it.action.is_on_files()).map(|it| it.name));
    let is_wrong = |it: &&&Flowop| {
        matches!(it.action, Action::Limit(_) | Action::FinishOn(_))
            && it.target.is_some_and(|target| !names.contains(&target))
    };
    all.iter().find(is_wrong).map_or(Ok(()), |flowop| {
        Err(fault(flowop.line, "the target must name a file flowop of this thread; correct it"))
    })
}

fn checked<'a>(variables: &'a BTreeMap<String, Value>, block: &'a Block) -> Result<Scope<'a>> {
    Scope { variables, attributes: &block.attributes }.allowing(&ATTRIBUTES)
}

struct Resolver<'a> {
    file: &'a File,
    set_names: Vec<&'a str>,
    total_files: u64,
    total_flowops: usize,
    /// The number of each flowop's name.
    names: BTreeMap<String, usize>,
    /// The names of the `Block` flowops.
    blocks: BTreeSet<usize>,
    /// The target and the line of each `Post`.
    posts: Vec<(usize, usize)>,
    has_finish: bool,
    warnings: Vec<Warning>,
}

impl<'a> Resolver<'a> {
    fn new(file: &'a File) -> Self {
        let (set_names, names, blocks, posts) = Default::default();
        let warnings = file.warnings.clone();
        Self {
            file,
            set_names,
            total_files: 0,
            total_flowops: 0,
            names,
            blocks,
            posts,
            has_finish: false,
            warnings,
        }
    }

    fn set(&mut self, block: &'a Block) -> Result<SetSpec> {
        let (scope, is_file) = (checked(&self.file.variables, block)?, block.kind == "file");
        self.set_names
            .push(scope.word("name")?.ok_or_else(|| scope.fault("this needs a `name`; add one"))?);
        let leaf_folders = scope.number("leafdirs")?.unwrap_or(0);
        let default_files = if leaf_folders > 0 { 0 } else { 1024 };
        let files = if is_file { 1 } else { scope.number("entries")?.unwrap_or(default_files) };
        self.total_files += files + leaf_folders;
        if self.total_files > MAX_FILES {
            return Err(
                scope.fault(format!("the sets have over {MAX_FILES} entries; lower `entries`"))
            );
        }
        let size = scope
            .distribution("size")?
            .or(scope.distribution("filesize")?)
            .unwrap_or(Distribution::fixed(1024));
        let size_bytes = match (&size.law, scope.number("filesizegamma")?) {
            (Law::Fixed(mean), Some(shape @ 1..)) => {
                Distribution::gamma(*mean, shape as f64 / 1000.0)
            }
            _ => size,
        };
        let is_all = scope.word("prealloc").is_ok_and(|it| it == Some("true"));
        let files_per_folder = scope.number("dirwidth")?.filter(|it| *it > 0).unwrap_or(MAX_FILES);
        Ok(SetSpec {
            shape: if is_file { Shape::File { digits: 8 } } else { Shape::Tree },
            files: files as u32,
            leaf_folders: leaf_folders as u32,
            files_per_folder: files_per_folder.min(MAX_FILES) as u32,
            size_bytes,
            existing_percent: if is_all {
                100
            } else {
                scope.number("prealloc")?.unwrap_or(0).min(100)
            },
        })
    }

    fn threads(&mut self) -> Result<Vec<ThreadSpec>> {
        let variables = &self.file.variables;
        let instances = |block| Ok(checked(variables, block)?.number("instances")?.unwrap_or(1));
        let mut threads = Vec::new();
        for process in &self.file.processes {
            // Every process has a thread, so no earlier process has this number or a later one.
            let first_process = threads.len();
            for thread in &process.inner {
                let each: u64 = instances(thread)?;
                let count = each.saturating_mul(instances(process)?);
                if count > u64::from(MAX_THREADS) - threads.len() as u64 {
                    let message =
                        format!("this makes over {MAX_THREADS} threads; lower `instances`");
                    return Err(fault(thread.attributes.line, message));
                }
                let flowops = self.flowops(&thread.inner, variables, 0)?;
                check_counted_targets(&flowops)?;
                for nth in 0..count {
                    let process = first_process + (nth / each) as usize;
                    threads.push(ThreadSpec { flowops: flowops.clone(), process });
                }
            }
        }
        Ok(threads)
    }

    fn number_of(&mut self, name: &str) -> usize {
        let next = self.names.len();
        *self.names.entry(name.into()).or_insert(next)
    }

    fn flowops(
        &mut self,
        blocks: &[Block],
        variables: &BTreeMap<String, Value>,
        nesting: usize,
    ) -> Result<Arc<[Flowop]>> {
        blocks.iter().map(|block| self.flowop(block, checked(variables, block)?, nesting)).collect()
    }

    fn action(&mut self, block: &Block, scope: Scope, nesting: usize) -> Result<Action> {
        let is_it = |it: &&Block| matches!(it.attributes.get("name"), Some(Value::Word(name)) if *name == block.kind);
        if let Some(composite) = self.file.composites.iter().find(is_it) {
            // The caller's `$name=value` gives a composite its own variables.
            let mut variables = scope.variables.clone();
            for (name, value) in block.attributes.values.iter().filter(|it| it.0.starts_with('$')) {
                variables.insert(name.clone(), scope.follow(value)?.clone());
            }
            return self.flowops(&composite.inner, &variables, nesting + 1).map(Action::Composite);
        }
        if block.kind == "aiowrite" && self.warnings.iter().all(|it| it.code != "filebench-aio") {
            let message = format!(
                "line {}: `aiowrite` is made as an ordinary write, so its thread has one write outstanding",
                block.attributes.line
            );
            self.warnings.push(Warning::new("filebench-aio", message));
        }
        let found = ACTIONS.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(&block.kind));
        found.map(|(_, action)| action).ok_or_else(|| {
            let remedy = suggest(&block.kind, &ACTIONS.map(|(name, _)| name));
            scope.fault(format!("the flowop `{}` is not supported; {remedy}", block.kind))
        })
    }

    fn flowop(&mut self, block: &Block, scope: Scope, nesting: usize) -> Result<Flowop> {
        self.total_flowops += 1;
        if nesting > MAX_NESTING || self.total_flowops > MAX_FLOWOPS {
            return Err(scope.fault(format!(
                "the flowop `{}` is nested too deeply; check that it does not use itself",
                block.kind
            )));
        }
        let plain = Flowop::new(self.action(block, scope, nesting)?);
        let find_set = |name: &str| {
            self.set_names.iter().position(|known| *known == name).ok_or_else(|| {
                scope.fault(format!(
                    "no file or set is named `{name}`; {}",
                    suggest(name, &self.set_names)
                ))
            })
        };
        let set =
            scope.word("filesetname")?.or(scope.word("filename")?).map(find_set).transpose()?;
        let (fd, io_bytes) =
            (scope.number("fd")?.filter(|fd| *fd > 0), scope.distribution("iosize")?);
        use Action::*;
        let lacking = match plain.action {
            Create | Open | MakeFolder | RemoveFolder | ListFolder | FsyncSet if set.is_none() => {
                Some("filesetname")
            }
            Delete | Stat if set.is_none() && fd.is_none() => Some("filesetname"),
            Read | Write | Append | AppendRandom if io_bytes.is_none() => Some("iosize"),
            FinishOn(_) | Delay | Hog if block.attributes.get("value").is_none() => Some("value"),
            Post if scope.word("target")?.is_none() => Some("target"),
            _ => None,
        };
        if let Some(attribute) = lacking {
            return Err(
                scope.fault(format!("the flowop `{}` needs `{attribute}`; add it", block.kind))
            );
        }
        let has_no_bytes = matches!(io_bytes, Some(Distribution { law: Law::Fixed(0), .. }));
        if has_no_bytes && matches!(plain.action, Read | Write | Append | AppendRandom) {
            return Err(scope.fault("an `iosize` of 0 moves nothing; give it a size, such as 4k"));
        }
        self.has_finish |= matches!(plain.action, FinishOn(_));
        let (name, target) = (scope.word("name")?.unwrap_or_default(), scope.word("target")?);
        let (name, target) = (self.number_of(name), target.map(|target| self.number_of(target)));
        let line = block.attributes.line;
        self.blocks.extend(matches!(plain.action, Block).then_some(name));
        self.posts.extend(target.filter(|_| matches!(plain.action, Post)).zip(Some(line)));
        let value = match plain.action {
            Nothing => None,
            Delay => scope.real_distribution("value")?,
            _ => scope.distribution("value")?,
        };
        Ok(Flowop {
            line,
            name,
            target,
            repeats: scope.distribution("iters")?.unwrap_or(plain.repeats),
            set,
            fd,
            source_fd: scope.number("srcfd")?,
            io_bytes: io_bytes.unwrap_or(plain.io_bytes),
            value: value.unwrap_or(plain.value),
            // In spite of its name, `dsync` opens the file with O_SYNC.
            flags: Flags::SYNC.when(scope.is_set("dsync")?)
                | Flags::DIRECT.when(scope.is_set("directio")?),
            is_random: scope.is_set("random")?,
            working_set_bytes: scope.number("workingset")?.unwrap_or(0),
            opens_next: scope.is_set("opennext")?,
            index: scope.distribution("indexed")?,
            high_water: scope.number("highwater")?,
            is_blocking: scope.is_set("blocking")?,
            action: plain.action,
        })
    }
}
