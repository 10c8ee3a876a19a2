//! An experiment file: every combination of the values that it lists. `docs/experiments.md` gives
//! the format.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use clap::{CommandFactory, Parser};
use toml::{Spanned, Table, Value};

use crate::base::error::{Error, Result};
use crate::base::keys::line_of;
use crate::base::output::{self, folder_of};
use crate::base::text::{read_file, suggest};
use crate::base::warning::Warning;
use crate::scheme::{Kind, Schemes};
use crate::spec::Options;
use crate::trace::TraceOptions;

/// In version 1, which is also that of a file that names none, `seeds` is the plural of `seed`.
const FORMAT_VERSION: i64 = 2;
const MAX_CASES: usize = 100_000;

/// One combination, apart from its scheme and its repeat.
#[derive(Debug, Clone, Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
pub struct Point {
    #[arg(long)]
    pub trace: String,
    #[command(flatten)]
    pub options: Options,
    #[command(flatten)]
    pub trace_options: TraceOptions,
    #[arg(skip)]
    pub labels: BTreeMap<String, String>,
}

pub struct Grid {
    pub schemes: Vec<Kind>,
    pub points: Vec<Point>,
}

/// What the command line says over the file.
pub struct Overrides {
    pub is_full_size: bool,
    /// Flags by their key, for the points that use a real target.
    pub real_target: Vec<(&'static str, String)>,
}

struct Dimension {
    key: String,
    place: String,
    /// Each value's label and its words on a command line.
    choices: Vec<(String, Vec<String>)>,
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(text)).join(","),
        other => other.to_string(),
    }
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Takes dashes or underscores, and a plural.
fn flag_named(key: &str) -> Result<String> {
    let command = Point::command();
    let flags = command.get_arguments().filter_map(|argument| argument.get_long());
    let known: Vec<_> = flags.chain(["scheme", "version", "full"]).collect();
    let typed = key.to_lowercase().replace('_', "-");
    let singular = || known.iter().find(|flag| Some(**flag) == typed.strip_suffix('s'));
    match known.iter().find(|flag| **flag == typed).or_else(singular) {
        Some(&"overwrite-target") => Err(Error::input(
            "a file cannot consent to destroying data; give --overwrite-target to sweep",
        )),
        Some(&"power-log") => {
            Err(Error::input("a sweep takes no power log; use compare with --power-log"))
        }
        Some(flag) => Ok(flag.to_string()),
        None => Err(Error::input(format!("unknown key `{key}`; {}", suggest(&typed, &known)))),
    }
}

/// A path is taken from the experiment's folder if anything there starts with it, as a blktrace
/// set's files do.
fn beside(folder: &Path, name: &str) -> String {
    let path = folder.join(name);
    let stem = format!("{}.blktrace.", path.file_name().unwrap_or_default().to_string_lossy());
    let in_set = |entry: std::fs::DirEntry| entry.file_name().to_string_lossy().starts_with(&stem);
    let is_there = path.exists()
        || std::fs::read_dir(folder_of(&path)).is_ok_and(|entries| entries.flatten().any(in_set));
    if is_there && folder != Path::new(".") { path.to_string_lossy().into() } else { name.into() }
}

fn dimensions(flag: &str, value: &Value, place: &str, folder: &Path) -> Vec<Dimension> {
    let words = |value: &Value, prefix: &str| {
        let word = |item: &Value| match item {
            Value::Boolean(is_on) if prefix.is_empty() => is_on.then(|| format!("--{flag}")),
            _ if ["trace", "profile", "memory"].contains(&flag) => {
                Some(format!("--{flag}={}", beside(folder, &text(item))))
            }
            _ => Some(format!("--{flag}={prefix}{}", text(item))),
        };
        items(value).iter().filter_map(word).collect()
    };
    let dimension =
        |key: &str, choices| Dimension { key: key.into(), place: place.into(), choices };
    let listed =
        |value, prefix: &str| items(value).iter().map(|it| (text(it), words(it, prefix))).collect();
    match value {
        Value::Table(keys) if flag == "set" => keys
            .iter()
            .map(|(key, value)| dimension(key, listed(value, &format!("{key}="))))
            .collect(),
        Value::Table(named) => vec![dimension(
            flag,
            named.iter().map(|(name, value)| (name.clone(), words(value, ""))).collect(),
        )],
        _ => vec![dimension(flag, listed(value, ""))],
    }
}

/// Each flag with its value and its place, in the file's order.
fn read_entries(path: &Path, is_full_size: bool) -> Result<Vec<(String, Value, String)>> {
    let source = read_file(path)?;
    let place = |offset| format!("{}:{}", path.display(), line_of(&source, offset));
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&source).map_err(|cause| {
        let message = format!(
            "{}; write each line as key = \"value\" or key = [\"one\", \"another\"]",
            cause.message()
        );
        Error::input(message).at(place(cause.span().map_or(0, |span| span.start)))
    })?;
    let mut lines = Vec::from_iter(table);
    lines.sort_by_key(|(key, _)| key.span().start);
    let version =
        lines.iter().find(|(key, _)| flag_named(key.get_ref()).is_ok_and(|it| it == "version"));
    let counts_seeds = version.is_some_and(|(_, value)| value.as_integer() != Some(1));
    let flag_at = |key: &str, place: &str| {
        let flag = flag_named(key).map_err(|error| error.at(place))?;
        if flag != "seeds" || counts_seeds {
            return Ok(flag);
        }
        let message = format!(
            "{place}: in version 1 of an experiment file, `seeds` means --seed, the seed of the written data; for --seeds, write version = 2 at the top"
        );
        output::warn(&Warning::new("old-experiment", message));
        Ok::<_, Error>("seed".into())
    };
    let (mut entries, mut full) = (Vec::<(String, Value, String)>::new(), None::<(Table, String)>);
    for (key, value) in lines {
        let place = place(key.span().start);
        match (flag_at(key.get_ref(), &place)?.as_str(), value) {
            ("version", Value::Integer(1..=FORMAT_VERSION)) => {}
            ("version", other) => {
                return Err(Error::input(format!(
                    "{place}: format version {other} is not known; this release reads versions 1 and 2"
                )));
            }
            ("full", Value::Table(table)) => full = Some((table, place)),
            (flag, _) if entries.iter().any(|entry| entry.0 == flag) => {
                return Err(Error::input(format!("{place}: `{flag}` is given twice; keep one")));
            }
            (flag, value) => entries.push((flag.into(), value, place)),
        }
    }
    for (key, value, place) in full
        .iter()
        .flat_map(|(table, place)| table.iter().map(move |(key, value)| (key, value, place)))
    {
        let entry = (flag_at(key, place)?, value.clone(), place.clone());
        match entries.iter_mut().find(|known| known.0 == entry.0) {
            _ if !is_full_size => {}
            Some(known) => *known = entry,
            None => entries.push(entry),
        }
    }
    Ok(entries)
}

fn parse_point(words: impl IntoIterator<Item = String>) -> Result<Point> {
    Point::try_parse_from(words).map_err(Error::from_clap)
}

impl Grid {
    pub fn load(path: &Path, overrides: &Overrides) -> Result<Self> {
        let (mut schemes, mut all) = (Schemes::default(), Vec::new());
        for (flag, value, place) in read_entries(path, overrides.is_full_size)? {
            if flag == "scheme" {
                schemes = text(&value)
                    .parse()
                    .map_err(|message: String| Error::input(message).at(&place))?;
            } else {
                all.extend(dimensions(&flag, &value, &place, folder_of(path)));
            }
        }
        if !all.iter().any(|dimension| dimension.key == "trace") {
            return Err(Error::input(format!(
                "{}: names no trace; add a line such as traces = [\"gen:varmail\"]",
                path.display()
            )));
        }
        all.iter().try_for_each(|dimension| {
            check(dimension).map_err(|error| error.at(&dimension.place))
        })?;
        let count = all
            .iter()
            .try_fold(1usize, |count, dimension| count.checked_mul(dimension.choices.len()));
        let count = count.filter(|count| *count <= MAX_CASES).ok_or_else(|| {
            Error::input(format!(
                "{}: has over {MAX_CASES} combinations; split it into several files",
                path.display()
            ))
        })?;
        let points = (0..count)
            .map(|index| point(&all, index, overrides).map_err(|error| error.at(path.display())));
        Ok(Self { schemes: schemes.0, points: points.collect::<Result<_>>()? })
    }
}

/// Tries each value alone, so that a fault is told by its line.
fn check(dimension: &Dimension) -> Result<()> {
    let (key, choices) = (&dimension.key, &dimension.choices);
    if choices.is_empty() || ["repeat", "seeds"].contains(&key.as_str()) && choices.len() > 1 {
        return Err(Error::input(format!(
            "`{key}` needs a value{}",
            if choices.is_empty() { "" } else { ", and only one" }
        )));
    }
    let mut labels = BTreeSet::new();
    for (label, words) in choices {
        if !labels.insert(label) {
            return Err(Error::input(format!(
                "`{key}` lists {label} twice; keep one, and use `repeats` to run it again"
            )));
        }
        let needed = [
            (key != "trace").then_some("--trace=-"),
            (key == "journal-blocks").then_some("--strip-journal"),
        ];
        parse_point(needed.into_iter().flatten().map(String::from).chain(words.iter().cloned()))?;
    }
    Ok(())
}

/// The last dimension varies fastest.
fn point(dimensions: &[Dimension], mut index: usize, overrides: &Overrides) -> Result<Point> {
    let (mut words, mut labels) = (Vec::new(), BTreeMap::new());
    for Dimension { key, choices, .. } in dimensions.iter().rev() {
        let (label, chosen) = &choices[index % choices.len()];
        index /= choices.len();
        words.splice(..0, chosen.iter().cloned());
        if choices.len() > 1 || key == "trace" {
            labels.insert(key.clone(), label.clone());
        }
    }
    if parse_point(words.clone())?.options.modelled_target().is_none() {
        for (flag, value) in &overrides.real_target {
            words.retain(|word| !word.starts_with(&format!("--{flag}=")));
            words.push(format!("--{flag}={value}"));
        }
    }
    Ok(Point { labels, ..parse_point(words)? })
}
