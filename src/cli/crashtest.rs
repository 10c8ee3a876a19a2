//! `crashtest`: simulated power loss at every persistence point.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::output_check::check_output;
use crate::base::error::{Error, Result};
use crate::base::output;
use crate::base::progress::Progress;
use crate::base::units::{BLOCK_BYTES, parse_size};
use crate::crash::{Atomicity, BuiltIn, Coverage, CrashTest, Rules, Sizes};
use crate::report::terminal;
use crate::scheme::{DataMode, Kind, MIN_LOG_BLOCKS, Mechanism, Promise, Schemes};
use crate::spec::{PERSIST_CHOICES, interval};
use crate::trace::{Trace, TraceOptions};
use crate::workload;

/// Every crash state copies the whole of the media.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  ubjbench crashtest gen:varmail
  ubjbench crashtest gen:varmail --scheme nojournal --require-atomic")]
pub struct Crashtest {
    /// A file, a blktrace set, - for standard input, or gen:NAME[,key=value…]
    trace: String,

    /// The schemes to test, with commas between them
    #[arg(long, visible_alias = "scheme", value_name = "LIST", default_value = "all")]
    schemes: Schemes,

    /// Crash states to try for each scheme. A crash state is what one power loss could leave
    #[arg(long, value_name = "N", default_value = "10000")]
    states: u64,

    /// Seeds the choice of the parts of the trace, the order of completions and what each crash loses
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,

    /// Run only this episode, which is one part of the test. A failure prints its episode's number
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..1 << 40))]
    episode: Option<u64>,

    /// Require all-or-nothing transactions of every scheme. Those that promise less will fail
    #[arg(long)]
    require_atomic: bool,

    /// The unit of memory that power loss cannot tear: 8 bytes as with a flush instruction, a page
    /// as with msync, or each in turn
    #[arg(long, default_value = "auto", value_parser = PERSIST_CHOICES)]
    persist: String,

    /// The size of the cache. Keep it small, so that blocks are evicted and slots reused
    /// [default: 16K to 384K, chosen for each episode]
    #[arg(long, value_name = "SIZE", value_parser = blocks)]
    cache_size: Option<u32>,

    /// The size of the journal. Keep it small, so that the log wraps [default: 64K to 192K, chosen
    /// for each episode]
    #[arg(long, value_name = "SIZE", value_parser = blocks)]
    journal_size: Option<u32>,

    /// The size of the persistent part that a scheme has beside its cache [default: 64K to 192K,
    /// chosen for each episode]
    #[arg(long, value_name = "SIZE", value_parser = blocks)]
    scm_size: Option<u32>,

    /// What jbdscm and transcm log: everything, or metadata only
    #[arg(long, value_name = "MODE", value_enum, ignore_case = true, default_value = "journal")]
    scm_mode: DataMode,

    /// The time between commits by the trace's clock, or `never`. The test adds some at random
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = interval)]
    commit_interval: std::option::Option<u64>,

    /// The time between checkpoints by the trace's clock, or `never`. The test adds some at random
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = interval)]
    checkpoint_interval: std::option::Option<u64>,

    /// The most requests in flight
    #[arg(long, default_value = "8", value_parser = clap::value_parser!(u32).range(1..=4096))]
    depth: u32,

    /// Write the figures as JSON. With -, print only that on standard output
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Replace the JSON file if it exists
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    trace_options: TraceOptions,
}

fn blocks(text: &str) -> std::result::Result<u32, String> {
    let bytes = Some(parse_size(text)?).filter(|bytes| *bytes <= MAX_BYTES);
    bytes
        .map(|bytes| (bytes / BLOCK_BYTES) as u32)
        .ok_or_else(|| "a crash test takes 16M at most, and finds more with less".into())
}

#[derive(Serialize)]
struct Finding {
    scheme: Kind,
    promise: &'static str,
    #[serde(flatten)]
    coverage: Coverage,
    not_run: Vec<Mechanism>,
}

impl Crashtest {
    pub fn run(self) -> Result<()> {
        self.check_sizes()?;
        let trace = workload::open(&self.trace, &self.trace_options)?;
        trace.warnings().iter().for_each(output::warn);
        if let Some(path) = &self.json {
            check_output(
                path,
                self.force,
                &Vec::from_iter(trace.files().iter().map(|file| (file.as_path(), "the trace"))),
            )?;
        }
        let test = CrashTest::new(&trace, self.rules())?;
        let progress = Progress::start(
            "crash states",
            self.states.saturating_mul(self.schemes.0.len() as u64),
            true,
        );
        let examine = |kind: &Kind| self.examine(&test, &trace, *kind, &progress);
        let findings = self.schemes.0.iter().map(examine).collect::<Result<Vec<_>>>()?;
        drop(progress);

        let json = serde_json::json!({ "schema": 1, "seed": self.seed, "schemes": findings });
        self.json.iter().try_for_each(|path| output::write_json(path, self.force, &json))?;
        if self.json.as_deref() != Some(Path::new("-")) {
            output::print(&describe(&findings))?;
        }
        let failures = findings.iter().filter_map(|finding| {
            let (name, it) = (finding.scheme.name(), finding.coverage.violation.as_ref()?);
            Some(format!(
                "{name}: {}; to see it again, add --scheme {name} --seed {} --episode {}",
                it.message, it.seed, it.episode
            ))
        });
        Some(Vec::from_iter(failures).join("\n"))
            .filter(|text| !text.is_empty())
            .map_or(Ok(()), |text| Err(Error::failed(text)))
    }

    fn check_sizes(&self) -> Result<()> {
        if let Some(real) = self.schemes.0.iter().find(|kind| kind.model().is_none()) {
            return Err(Error::input(format!(
                "{} is the real kernel, and a crash test can cut the power only under a model; leave it out",
                real.name()
            )));
        }
        let least_cache =
            self.schemes.0.iter().map(|kind| kind.min_cache_blocks()).max().unwrap_or(0);
        let sizes = [
            ("--cache-size", self.cache_size, least_cache),
            ("--journal-size", self.journal_size, MIN_LOG_BLOCKS),
            ("--scm-size", self.scm_size, MIN_LOG_BLOCKS),
        ];
        match sizes.into_iter().find(|(_, blocks, least)| blocks.is_some_and(|it| it < *least)) {
            Some((flag, _, least)) => {
                Err(Error::input(format!("{flag} is too small; use {}K or more", least * 4)))
            }
            None => Ok(()),
        }
    }

    fn rules(&self) -> Rules {
        let mut rules = Rules::new(self.seed, self.states);
        (rules.episode, rules.requires_atomicity) = (self.episode, self.require_atomic);
        (rules.commit_interval_ns, rules.checkpoint_interval_ns) =
            (self.commit_interval, self.checkpoint_interval);
        rules.atomicity = match self.persist.as_str() {
            "auto" => None,
            "msync" => Some(Atomicity::Page),
            _ => Some(Atomicity::Word),
        };
        rules
    }

    fn examine(
        &self,
        test: &CrashTest,
        trace: &Trace,
        scheme: Kind,
        progress: &Progress,
    ) -> Result<Finding> {
        let sizes =
            Sizes { cache: self.cache_size, journal: self.journal_size, scm: self.scm_size };
        let settings = sizes.usual_settings(scheme, self.scm_mode, self.depth, trace);
        let promise =
            match if self.require_atomic { Promise::LastCommit } else { settings.promise() } {
                Promise::LastCommit => "last commit",
                Promise::MetadataAndItsData => "metadata and its data",
                Promise::Metadata => "metadata",
                Promise::FlushedData => "flushed data",
            };
        let make = move || BuiltIn::new(settings.clone(), sizes);
        let coverage = test.run_on_all_cores(make, progress)?;
        Ok(Finding { scheme, promise, not_run: coverage.not_run(), coverage })
    }
}

fn describe(findings: &[Finding]) -> String {
    let header = [
        "scheme",
        "held to",
        "crash states",
        "in recovery",
        "runs continued",
        "mechanisms run",
        "result",
    ];
    let mut rows = vec![header.map(String::from).to_vec()];
    let mut untested = String::new();
    for Finding { scheme, promise, coverage, not_run } in findings {
        let mechanisms = coverage.mechanisms.len();
        rows.push(vec![
            scheme.name(),
            promise.to_string(),
            coverage.crash_states.to_string(),
            coverage.states_in_recovery.to_string(),
            coverage.continued_runs.to_string(),
            format!("{} of {mechanisms}", mechanisms - not_run.len()),
            if coverage.violation.is_some() { "VIOLATED" } else { "kept" }.into(),
        ]);
        if !not_run.is_empty() && coverage.violation.is_none() {
            let names = Vec::from_iter(not_run.iter().map(|it| String::from(*it)));
            untested += &format!("\n  {}: {}", scheme.name(), names.join(", "));
        }
    }
    let table = terminal::table(rows, 2);
    if untested.is_empty() {
        return table;
    }
    format!(
        "{}\n\nThese mechanisms and recovery cases did not run, so they are not tested:{untested}\n\
         Some need more --states. Others need a trace with discards, deletes or direct I/O.",
        table.trim_end()
    )
}
