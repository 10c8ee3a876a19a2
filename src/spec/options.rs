//! The flags of a run, as the user gives them.

use std::path::PathBuf;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Parser, ValueEnum};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::values::{
    Room, Typed, Warmup, interval, positive_duration, room, speed, target, threshold, typed, warmup,
};
use crate::base::units::parse_duration_ns;
use crate::device::{EngineKind, TargetKind};
use crate::scheme::policy::{CHECKPOINTS, LRU, REPLACEMENTS};
use crate::scheme::{DataMode, PlusPart};

#[derive(Debug, Clone, Parser, Serialize)]
#[command(about = None, long_about = None)]
pub struct Options {
    /// A file, a block device, `sim` (a simulated SSD) or `null` [default: a scratch file in the
    /// current folder]
    #[arg(long, value_name = "PATH", value_parser = PathBufValueParser::new().map(target), help_heading = "Target")]
    pub target: Option<PathBuf>,

    /// Allow the run to destroy the data on a block device, or in a file that ubjbench did not make
    #[arg(long, help_heading = "Target")]
    #[serde(skip)]
    pub overwrite_target: bool,

    /// The consent is for the target alone, as the user did not type the pool's name.
    #[arg(skip)]
    #[serde(skip)]
    pub keeps_foreign_pool: bool,

    /// The same for the cache's drive.
    #[arg(skip)]
    #[serde(skip)]
    pub keeps_foreign_cache_target: bool,

    /// Where the scratch file goes if there is no target. `None` is the current folder.
    #[arg(skip)]
    #[serde(skip)]
    pub scratch_folder: Option<PathBuf>,

    /// The second drive of writecache-ssd: a file or a block device. --overwrite-target covers it
    /// too [default: a scratch file, or a simulated drive on `sim`]
    #[arg(long, value_name = "PATH", value_parser = PathBufValueParser::new().map(target), help_heading = "Target")]
    pub cache_target: Option<PathBuf>,

    /// Do not write the trace's blocks once before the run. A read of an unwritten block may then
    /// not touch the flash
    #[arg(long, help_heading = "Target")]
    pub no_prefill: bool,

    /// Where the trace's blocks are placed on the target
    #[arg(long, value_enum, ignore_case = true, default_value = "auto", help_heading = "Target")]
    pub map: MapKind,

    /// How calls reach the kernel [default: uring, or sync where io_uring is blocked]
    #[arg(long, value_enum, ignore_case = true, help_heading = "Target")]
    pub engine: Option<EngineKind>,

    /// Stop when the target has not answered an operation for this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = typed(positive_duration), help_heading = "Target")]
    pub io_timeout: Typed<u64>,

    /// The pool, which is the run's persistent memory: a file in shared memory or on a DAX mount, an
    /// ordinary file, or /dev/daxN.M [default: scratch shared memory]
    #[arg(long, value_name = "PATH", help_heading = "Cache")]
    pub pmem: Option<PathBuf>,

    /// How stores to the pool are made durable
    #[arg(long, default_value = "auto", value_parser = PERSIST_CHOICES, help_heading = "Cache")]
    pub persist: String,

    /// The cache's room for data blocks: a size, or a share of all the blocks that the trace
    /// touches, such as 70%
    #[arg(long, value_name = "SIZE", default_value = "128M", value_parser = typed(room), help_heading = "Cache")]
    pub cache_size: Typed<Room>,

    /// The size of the journal on the target
    #[arg(long, value_name = "SIZE", default_value = "128M", value_parser = typed(room), help_heading = "Cache")]
    pub journal_size: Typed<Room>,

    /// The size of the persistent part that a scheme has beside its cache. It is persistent memory,
    /// or for writecache-ssd a part of a second drive
    #[arg(long, value_name = "SIZE", default_value = "128M", value_parser = typed(room), help_heading = "Cache")]
    pub scm_size: Typed<Room>,

    /// What jbdscm and transcm log: everything, or metadata only
    #[arg(
        long,
        value_name = "MODE",
        value_enum,
        ignore_case = true,
        default_value = "journal",
        help_heading = "Cache"
    )]
    pub scm_mode: DataMode,

    /// The time between commits by the trace's clock, or `never`
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = typed(interval), help_heading = "Cache")]
    pub commit_interval: Typed<Option<u64>>,

    /// The time between checkpoints by the trace's clock, or `never`
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = typed(interval), help_heading = "Cache")]
    pub checkpoint_interval: Typed<Option<u64>>,

    /// Start a checkpoint when this share of the journal is used. For ubj, it is the share of the
    /// cache that is frozen [default: 25% for ubj; a journal waits until it is full, as in Linux]
    #[arg(long, value_name = "SHARE", value_parser = typed(threshold), help_heading = "Cache")]
    pub checkpoint_threshold: Option<Typed<f64>>,

    /// When a checkpoint starts: threshold or on-demand [default: each scheme's own]
    #[arg(long, value_name = "POLICY", value_parser = |name: &str| CHECKPOINTS.check(name), help_heading = "Cache")]
    pub checkpoint_policy: Option<String>,

    /// Which block leaves a full cache: lru, clock, s3fifo or clean-first
    #[arg(long, value_name = "POLICY", default_value = LRU, value_parser = |name: &str| REPLACEMENTS.check(name), help_heading = "Cache")]
    pub replacement: String,

    /// Leave a part out of ubj-plus, to see what it contributes; may be repeated
    #[arg(long, value_name = "PART", value_enum, hide_short_help = true, help_heading = "Cache")]
    pub plus_without: Vec<PlusPart>,

    /// A volatile cache writes data back once it has been dirty this long by the trace's clock, or
    /// `never`
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = typed(interval), help_heading = "Cache")]
    pub dirty_expire: Typed<Option<u64>>,

    /// With file operations, a volatile cache writes data back when more than this share of it is dirty
    #[arg(long, value_name = "SHARE", default_value = "10%", value_parser = typed(threshold), help_heading = "Cache")]
    pub dirty_share: Typed<f64>,

    /// When the next request is issued
    #[arg(long, value_enum, ignore_case = true, default_value = "asap", help_heading = "Pace")]
    pub pace: Pace,

    /// With --pace trace: a factor on the trace's speed. For example, 2 replays twice as fast
    #[arg(long, default_value = "1", value_parser = speed, help_heading = "Pace")]
    pub speed: f64,

    /// With --pace trace: shorten idle gaps to this, before --speed applies
    #[arg(long, value_name = "TIME", value_parser = typed(parse_duration_ns), help_heading = "Pace")]
    pub max_gap: Option<Typed<u64>>,

    /// The most requests of the trace that are in flight at one time. With file operations at
    /// --pace program or trace, each thread has one more. A block trace at --pace program gets as
    /// many as it needs, up to 1024
    #[arg(long, default_value = "16", value_parser = clap::value_parser!(u32).range(1..=4096), help_heading = "Pace")]
    pub depth: u32,

    /// Play the trace this many times in a row. The cache and the drive are not reset in between
    #[arg(long = "loop", value_name = "N", value_parser = clap::value_parser!(u32).range(1..), help_heading = "Pace")]
    #[serde(rename = "loop")]
    pub passes: Option<u32>,

    /// Stop issuing requests after this time. Without --loop, a shorter trace is repeated until then
    #[arg(long, value_name = "TIME", value_parser = typed(positive_duration), help_heading = "Pace")]
    pub runtime: Option<Typed<u64>>,

    /// With the scheme `direct`: how many threads send requests. Each has its own io_uring and
    /// its own --depth
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..=256), help_heading = "Pace")]
    pub jobs: u32,

    /// Leave the start of the trace out of the figures: a time, a share or a count of requests
    #[arg(long, value_name = "AMOUNT", value_parser = typed(warmup), help_heading = "Pace")]
    pub warmup: Option<Typed<Warmup>>,

    /// The modelled SSD: a built-in profile or a TOML file. p5510, sata-dc and 980pro are fitted to
    /// power meters. nvme-tlc, sata-mlc, nand-2k, nand-4k and nand-8k are not
    #[arg(long, value_name = "NAME", default_value = "nvme-tlc", help_heading = "Models")]
    pub profile: String,

    /// Override one key of the SSD profile; may be repeated
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Models")]
    pub set: Vec<String>,

    /// The model of the second drive of writecache-ssd, as for --profile [default: p5510]
    #[arg(long, value_name = "NAME", help_heading = "Models")]
    pub cache_profile: Option<String>,

    /// The modelled kind of persistent memory: dram, pcm, stt-mram, optane, cxl, cmm-h, or a TOML file
    #[arg(long, value_name = "NAME", default_value = "dram", help_heading = "Models")]
    pub memory: String,

    /// Add the time by which --memory is slower than DRAM, by busy waiting. `sim` always adds it
    #[arg(long, help_heading = "Models")]
    pub add_memory_latency: bool,

    /// With file operations at --pace program or trace: what system calls cost. `host` measures
    /// them now, `ext4` is a built-in profile, and a file from `call-costs` works too
    /// [default: host, or ext4 on `sim`]
    #[arg(long, value_name = "NAME", help_heading = "Models")]
    pub call_costs: Option<String>,

    /// A power meter's CSV of time and watts. Its joules are shown beside the model's
    #[arg(long, value_name = "FILE", help_heading = "Models")]
    pub power_log: Option<PathBuf>,

    /// Which columns of --power-log to read, by name or number: `time=1:ms,power=4:mW`, `power=2+3`
    /// for a sum, or `current=2:A,voltage=12V`
    #[arg(long, value_name = "LIST", requires = "power_log", help_heading = "Models")]
    #[serde(skip)]
    pub power_columns: Option<String>,

    /// Check the data of each read, and the contents of the target at the end
    #[arg(long, help_heading = "Run")]
    pub verify: bool,

    /// Run each scheme this many times. The schemes take turns, and the tables show medians
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..=10_000), help_heading = "Run")]
    pub repeat: u32,

    /// Like --repeat, but each repeat plays the generator with its next seed. So a simulated run
    /// gets a confidence interval too. Six seeds give 95%
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..=1000), help_heading = "Run")]
    #[serde(skip)]
    pub seeds: u32,

    /// The seed for the data that is written. A generator has its own seed, as in gen:varmail,seed=2
    #[arg(long, value_name = "N", default_value = "1", help_heading = "Run")]
    pub seed: u64,
}

pub const PERSIST_CHOICES: [&str; 5] = ["auto", "clwb", "clflushopt", "clflush", "msync"];

impl Options {
    /// `sim` or `null`, as against a path.
    pub fn modelled_target(&self) -> Option<TargetKind> {
        TargetKind::modelled(self.target.as_deref()?)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::parse_from([""])
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Pace {
    /// As soon as --depth allows (closed loop). A flush waits for all earlier requests
    Asap,
    /// At the times that the trace gives (open loop). A file operation also waits until its
    /// thread's last one has ended
    Trace,
    /// As the program would run: each thread waits for its operation, and then for its think time.
    /// In a block trace, the waits are inferred from the times of completions
    Program,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MapKind {
    /// `identity` if that fits a target of fixed size, otherwise `compact`
    Auto,
    /// The trace's own addresses, with its devices end to end
    Identity,
    /// Only the ranges that the trace touches, packed together in address order
    Compact,
    /// Addresses modulo the target's size. Different blocks may then share one place
    Wrap,
}

/// The flags that differ from their defaults. Each field of `T` is named as its flag is.
pub fn flags_of<T: Serialize + Default>(options: &T) -> Vec<String> {
    let [given, default] =
        [options, &T::default()].map(|it| serde_json::to_value(it).unwrap_or_default());
    let mut words = Vec::new();
    for (key, value) in
        given.as_object().into_iter().flatten().filter(|(key, value)| default[key] != **value)
    {
        for value in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            words.push(format!("--{}", key.replace('_', "-")));
            match value {
                Value::Bool(_) => {}
                Value::String(text) => words.push(text.clone()),
                other => words.push(other.to_string()),
            }
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_of_options_are_those_that_were_given() {
        let given = "--target sim --cache-size 70% --depth 4 --set a=1 --set b=2 --verify";
        let options = Options::parse_from([""].into_iter().chain(given.split(' ')));
        assert_eq!(flags_of(&options).join(" "), given);
    }
}
