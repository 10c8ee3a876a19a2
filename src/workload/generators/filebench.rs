//! The four Filebench personalities of the UBJ paper, and workloads from `.f` files.

use std::path::Path;
use std::sync::Arc;

use super::settings::{Key, MAX_STEPS, SEED, Settings, key};
use super::{Generator, Workload, check_memory_for_files};
use crate::base::error::{Error, Result};
use crate::base::text::read_file;
use crate::base::units::GIB;
use crate::trace::file_ops::MAX_THREADS;
use crate::trace::source::{Bytes, Input, Malformed, Parsed, Reader, Sink};
use crate::workload::filebench::model::{self, Action, Flowop, SetSpec, Shape, ThreadSpec};
use crate::workload::filebench::{Distribution, Engine, Pick, Run, load};
use crate::workload::random::FILE_SIZE_SHAPE;

/// What Filebench counts as one operation.
#[derive(Clone, Copy)]
enum Step {
    Create,
    Open,
    Close,
    Delete,
    Stat,
    ReadWhole,
    WriteWhole,
    Append,
    AppendToLog,
    Fsync,
}

use Step::*;

struct Personality {
    /// One loop, as parts with how often each repeats.
    parts: &'static [(usize, &'static [Step])],
    /// Of the files, how many exist at the start.
    existing_percent: u64,
    files_per_directory: u32,
}

const READ_A_FILE: &[Step] = &[Open, ReadWhole, Close];

const MAIL: Personality = Personality {
    parts: &[
        (1, &[Delete, Create, Append, Fsync, Close]),
        (1, &[Open, ReadWhole, Append, Fsync, Close]),
        (1, READ_A_FILE),
    ],
    existing_percent: 80,
    files_per_directory: 1_000_000,
};
const PROXY: Personality =
    Personality { parts: &[(1, &[Delete, Create, Append, Close]), (5, READ_A_FILE)], ..MAIL };
const WEB: Personality = Personality {
    parts: &[(10, READ_A_FILE), (1, &[AppendToLog])],
    existing_percent: 100,
    files_per_directory: 20,
};
const FILES: Personality = Personality {
    parts: &[
        (1, &[Create, WriteWhole, Close]),
        (1, &[Open, Append, Close]),
        (1, READ_A_FILE),
        (1, &[Delete, Stat]),
    ],
    existing_percent: 80,
    files_per_directory: 20,
};

const PICK: Key =
    key("pick", "rotation", "how files are chosen: in rotation, as Filebench does, or random");

const fn keys(files: &'static str, size: &'static str) -> [Key; 9] {
    [
        key("ops", "30k", "operations, opens and closes included; the paper ran 6.5M"),
        key("files", files, "names in the file set"),
        key("size", size, "mean file size"),
        key("sizes", "gamma", "how file sizes vary: gamma or fixed"),
        key("append", "16K", "an append is from 1 byte to this"),
        key("rate", "5k", "operations per second of trace time"),
        key(
            "threads",
            "1",
            "Filebench has 16 for varmail, 50 for fileserver and 100 for the others",
        ),
        PICK,
        SEED,
    ]
}

pub const VARMAIL: Generator = Generator {
    name: "varmail",
    about: "Filebench's mail server: small files, an fsync after each write",
    keys: &keys("1000", "16K"),
    build: |settings| build(settings, &MAIL),
};
pub const WEBPROXY: Generator = Generator {
    name: "webproxy",
    about: "Filebench's web proxy: five files read for each one replaced",
    keys: &keys("10000", "16K"),
    build: |settings| build(settings, &PROXY),
};
pub const WEBSERVER: Generator = Generator {
    name: "webserver",
    about: "Filebench's web server: ten files read for each append to a log",
    keys: &keys("1000", "16K"),
    build: |settings| build(settings, &WEB),
};
pub const FILESERVER: Generator = Generator {
    name: "fileserver",
    about: "Filebench's file server: files written, extended, read and deleted",
    keys: &keys("1000", "128K"),
    build: |settings| build(settings, &FILES),
};

pub const FROM_FILE: Generator = Generator {
    name: "filebench",
    about: "a Filebench workload file; any other key sets one of the file's variables",
    keys: &[
        key("file", "FILE.f", "the workload"),
        key("ops", "0", "operations; with 0 the file's own `run` and limits end it"),
        key("rate", "5k", "operations per second of trace time"),
        PICK,
        SEED,
    ],
    build: |settings| from_file(Path::new(settings.text("file")), settings, &[]),
};

/// In a `.f` file a large transfer takes trace time at 100 MB/s, so that `run 60` stays in reach.
const NS_PER_BYTE: f64 = 10.0;
const MAX_FILE_BYTES: usize = 4 << 20;

/// The keys that are not `FROM_FILE`'s own are the file's variables.
pub fn from_recipe<'a>(
    items: impl Iterator<Item = &'a str>,
) -> Result<(Reader, std::path::PathBuf)> {
    let pairs = items
        .filter(|item| !item.is_empty())
        .map(|item| (item, item.split_once('=').unwrap_or((item, ""))));
    let (own, others): (Vec<_>, Vec<_>) =
        pairs.partition(|(_, (name, _))| FROM_FILE.keys.iter().any(|key| key.name == *name));
    let Some((_, (_, path))) = own.iter().find(|(_, (name, _))| *name == "file") else {
        return Err(Error::input(
            "it needs a workload file; add it, as in gen:filebench,file=varmail.f",
        ));
    };
    let settings = Settings::parse(FROM_FILE.keys, own.iter().map(|(item, _)| *item))?;
    let variables = Vec::from_iter(others.into_iter().map(|(_, pair)| pair));
    Ok((from_file(Path::new(path), &settings, &variables)?, path.into()))
}

pub fn from_input(input: &Input) -> Result<Reader> {
    let mut bytes = Bytes::text(input)?;
    let text = String::from_utf8_lossy(bytes.peek(MAX_FILE_BYTES + 1)?);
    let settings = Settings::parse(FROM_FILE.keys, std::iter::empty())?;
    from_text(&text, &settings, &[]).map_err(|error| error.at(&input.name))
}

fn from_file(path: &Path, settings: &Settings, variables: &[(&str, &str)]) -> Result<Reader> {
    from_text(&read_file(path)?, settings, variables)
}

fn from_text(text: &str, settings: &Settings, variables: &[(&str, &str)]) -> Result<Reader> {
    if text.len() > MAX_FILE_BYTES {
        return Err(Error::input("it is over 4 MiB, too large for a workload; check the path"));
    }
    let (workload, warnings) = load(text.trim_start_matches('\u{feff}'), variables)?;
    let ops = Some(settings.count("ops", 0..=MAX_STEPS)?).filter(|ops| *ops > 0);
    let run =
        Run { ops, gap_ns: settings.gap_ns()?, ns_per_byte: NS_PER_BYTE, pick: pick(settings)? };
    check_memory_for_files(run.most_files(&workload), "entries")?;
    let reader = Engine::new(workload, run, settings.random()?).into_file_reader();
    let if_empty = "check that its flowops move data, and that its files have a `size`";
    Ok(Reader { format: "filebench".into(), warnings, if_empty, ..reader })
}

fn pick(settings: &Settings) -> Result<Pick> {
    settings.choice("pick", &[("rotation", Pick::Rotation), ("random", Pick::Random)])
}

const LOG_SET: usize = 0;
const FILE_SET: usize = 1;

fn flowop(step: Step, max_append_bytes: u64) -> Flowop {
    let action = match step {
        Create => Action::Create,
        Open => Action::Open,
        Close => Action::Close,
        Delete => Action::Delete,
        Stat => Action::Stat,
        ReadWhole => Action::ReadWhole,
        WriteWhole => Action::WriteWhole,
        Append | AppendToLog => Action::AppendRandom,
        Fsync => Action::Fsync,
    };
    let io_bytes =
        Distribution::fixed(if let Append | AppendToLog = step { max_append_bytes } else { 0 });
    let set = Some(if let AppendToLog = step { LOG_SET } else { FILE_SET });
    Flowop { set, io_bytes, ..Flowop::new(action) }
}

fn build(settings: &Settings, personality: &Personality) -> Result<Reader> {
    let mean_bytes = settings.size("size", 1..=GIB)?;
    let files = SetSpec {
        shape: Shape::Folders,
        files: settings.count("files", 2..=1_000_000)? as u32,
        leaf_folders: 0,
        files_per_folder: personality.files_per_directory,
        size_bytes: match settings.choice("sizes", &[("gamma", true), ("fixed", false)])? {
            true => Distribution::gamma(mean_bytes, FILE_SIZE_SHAPE),
            false => Distribution::fixed(mean_bytes),
        },
        existing_percent: personality.existing_percent,
    };
    let log = SetSpec {
        shape: Shape::File { digits: 3 },
        files: 1,
        size_bytes: Distribution::fixed(0),
        existing_percent: 100,
        ..files.clone()
    };
    let max_append_bytes = settings.size("append", 1..=GIB)?;
    let steps = personality.parts.iter().flat_map(|(count, part)| part.repeat(*count));
    let flowops: Arc<[Flowop]> = steps.map(|step| flowop(step, max_append_bytes)).collect();
    let thread = ThreadSpec { flowops, process: 0 };
    let threads = vec![thread; settings.count("threads", 1..=MAX_THREADS.into())? as usize];
    let workload = model::Workload { sets: vec![log, files], threads, ..Default::default() };
    let ops = Some(settings.count("ops", 1..=MAX_STEPS)?);
    let run = Run { ops, gap_ns: settings.gap_ns()?, ns_per_byte: 0.0, pick: pick(settings)? };
    check_memory_for_files(run.most_files(&workload), "files")?;
    Ok(Engine::new(workload, run, settings.random()?).into_file_reader())
}

impl Workload for Engine {
    fn step(&mut self, sink: &mut Sink) -> Parsed<bool> {
        Engine::step(self, sink)
    }

    /// The engine gives its own remedies.
    fn refusal(Malformed(cause): Malformed) -> Error {
        Error::input(cause)
    }
}
