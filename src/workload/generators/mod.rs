//! Built-in workloads. Each is seeded, and made afresh for every pass, so none is held in memory.

mod filebench;
mod iozone;
mod postmark;
mod settings;
mod ssd;
mod synthetic;

use std::path::PathBuf;

pub use filebench::from_input as from_filebench_file;
use settings::{Key, SEED, Settings};

use crate::base::error::{Error, Result};
use crate::base::memory::allowed_memory_bytes;
use crate::base::text::suggest;
use crate::base::units::{MIB, format_size};
use crate::trace::source::{
    BATCH_RECORDS, Malformed, Origin, Parsed, Reader, Record, RecordSource, Sink,
};
use crate::trace::{Op, TraceOptions};

pub const PREFIX: &str = "gen:";

pub struct Generator {
    name: &'static str,
    about: &'static str,
    keys: &'static [Key],
    build: fn(&Settings) -> Result<Reader>,
}

const GENERATORS: [&Generator; 12] = [
    &filebench::VARMAIL,
    &filebench::WEBPROXY,
    &filebench::WEBSERVER,
    &filebench::FILESERVER,
    &filebench::FROM_FILE,
    &iozone::GENERATOR,
    &postmark::GENERATOR,
    &synthetic::GENERATOR,
    &ssd::SEQUENTIAL_READ,
    &ssd::SEQUENTIAL_WRITE,
    &ssd::RANDOM_READ,
    &ssd::RANDOM_WRITE,
];

/// `recipe` is `NAME[,key=value…]`. Also gives the files that the workload is read from.
pub fn reader(recipe: &str, options: &TraceOptions) -> Result<(Reader, Vec<PathBuf>)> {
    options.refuse_flags_except("generated", &[])?;
    if options.format.is_some() {
        return Err(Error::input("a generated workload has no --format; leave it out"));
    }
    let mut items = recipe.split(',').map(str::trim);
    let name = items.next().unwrap_or_default();
    let Some(generator) = GENERATORS.iter().find(|known| known.name.eq_ignore_ascii_case(name))
    else {
        let remedy = suggest(name, &GENERATORS.map(|generator| generator.name));
        return Err(Error::input(format!("no workload is called `{name}`; {remedy}")));
    };
    if generator.name == filebench::FROM_FILE.name {
        return filebench::from_recipe(items).map(|(reader, path)| (reader, vec![path]));
    }
    Ok(((generator.build)(&Settings::parse(generator.keys, items)?)?, Vec::new()))
}

/// The name of the same workload with its seed raised by `step`. `None` if `name` is no generator's.
pub fn with_later_seed(name: &str, step: u64) -> Option<String> {
    let mut items = name.strip_prefix(PREFIX)?.split(',').map(str::trim);
    let (mut kept, mut seed) = (vec![items.next()?], SEED.default);
    // Any other spelling is a variable of the Filebench file.
    let is_exact = kept[0].eq_ignore_ascii_case(filebench::FROM_FILE.name);
    let is_seed =
        |key: &str| key == SEED.name || !is_exact && key.trim().eq_ignore_ascii_case(SEED.name);
    for item in items.filter(|item| !item.is_empty()) {
        match item.split_once('=') {
            Some((key, value)) if is_seed(key) => seed = value.trim(),
            _ => kept.push(item),
        }
    }
    let seed = seed.parse::<u64>().ok()?.wrapping_add(step);
    Some(format!("{PREFIX}{},{}={seed}", kept.join(","), SEED.name))
}

pub fn is_named_in(recipe: &str) -> bool {
    GENERATORS.iter().any(|known| {
        recipe.split(',').next().is_some_and(|name| known.name.eq_ignore_ascii_case(name))
    })
}

/// For a trace that is not the one that a stored run had under this name.
pub fn pick_advice(name: &str) -> &'static str {
    let mut items = name.strip_prefix(PREFIX).unwrap_or_default().split(',').map(str::trim);
    let first = items.next().unwrap_or_default();
    let generator = GENERATORS.iter().find(|known| known.name.eq_ignore_ascii_case(first));
    let has_pick = generator.is_some_and(|it| it.keys.iter().any(|key| key.name == "pick"));
    if has_pick && !items.any(|item| item.starts_with("pick=")) {
        ". If that run is from a release that had no key `pick`, add pick=random to the workload"
    } else if name.ends_with(".f") && !name.starts_with(PREFIX) {
        ". If that run is from a release that had no key `pick`, use gen:filebench,file=FILE,pick=random"
    } else {
        ""
    }
}

/// Every workload with its keys and their defaults.
pub fn catalogue() -> String {
    let mut text = String::from("Workloads:");
    for Generator { name, about, keys, .. } in GENERATORS {
        text += &format!("\n  {name}: {about}");
        for Key { name, default, about } in *keys {
            text += &format!("\n      {:<18} {about}", format!("{name}={default}"));
        }
    }
    text
}

/// The layout keeps every file in memory. A workload that cannot fit is refused here, because a
/// failed allocation would abort the process. `key` sets the number of files.
fn check_memory_for_files(files: u64, key: &str) -> Result<()> {
    /// Measured as the peak address space of a replay.
    const BYTES_PER_FILE: u64 = 1280;
    const OTHER_BYTES: u64 = 256 * MIB;
    const ALWAYS_ALLOWED_FILES: u64 = 50_000;
    if files <= ALWAYS_ALLOWED_FILES {
        return Ok(());
    }
    let needed_bytes = OTHER_BYTES + files * BYTES_PER_FILE;
    match allowed_memory_bytes() {
        Some(allowed_bytes) if needed_bytes > allowed_bytes => Err(Error::input(format!(
            "its {files} files need about {} of memory, and this process may use {}; lower \
             `{key}`, or allow more memory",
            format_size(needed_bytes),
            format_size(allowed_bytes)
        ))),
        _ => Ok(()),
    }
}

/// A workload in its starting state.
trait Workload: Clone + Send + Sync + 'static {
    /// Hands over the next few file operations, or requests on device 0, or returns false at the end.
    fn step(&mut self, sink: &mut Sink) -> Parsed<bool>;

    /// The error for a step that failed.
    fn refusal(cause: Malformed) -> Error {
        input_error(cause)
    }

    fn into_reader(self) -> Reader {
        Reader::new("generated", Origin::Own, move || Ok(Steps(self.clone())))
    }

    fn into_file_reader(self) -> Reader {
        Reader::of_file_ops("generated", move || Ok(Steps(self.clone())))
    }
}

struct Steps<W>(W);

impl<W: Workload> RecordSource for Steps<W> {
    fn read(&mut self, sink: &mut Sink) -> Result<bool> {
        let mut run = || {
            sink.device(b"0")?;
            for _ in 0..BATCH_RECORDS {
                if !self.0.step(sink)? {
                    return Ok(false);
                }
                if sink.is_full() {
                    break;
                }
            }
            Ok(true)
        };
        run().map_err(W::refusal)
    }
}

fn input_error(Malformed(cause): Malformed) -> Error {
    Error::input(format!("{cause}; choose a smaller workload"))
}

fn record_at(time_ns: f64, op: Op, offset_bytes: u64, len_bytes: u64) -> Record {
    Record::new((time_ns as u64).into(), 0, op, offset_bytes, len_bytes)
}
