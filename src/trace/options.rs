//! How to read a trace, as the user says it.

use std::path::PathBuf;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::base::units::{SECTOR_BYTES, parse_duration_ns, parse_size};

#[derive(Debug, Clone, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "Trace")]
#[serde(default)]
pub struct TraceOptions {
    /// The trace's format [default: detected from its content]
    #[arg(long, value_enum, ignore_case = true, value_name = "FORMAT")]
    pub format: Option<Format>,

    /// The columns of a CSV. List them in order, where _ skips one
    /// (time:us,_,op,offset:sectors,size:bytes). Or pick them by header name or number
    /// (time=Stamp:us,op=3,offset=LBA:sectors,size=Len:bytes)
    #[arg(long, value_name = "LIST")]
    pub columns: Option<String>,

    /// Which kind of kernel event counts as a request [default: the first of Q, D, C and I that the
    /// trace has]
    #[arg(long, value_enum, ignore_case = true, value_name = "KIND")]
    pub events: Option<Events>,

    /// Keep only this device of the trace, named as `inspect` lists it; may be repeated
    #[arg(long, value_name = "NAME")]
    pub device: Vec<String>,

    /// Unit of the trace's times: s, ms, us, ns, or a duration such as 100ns
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<String>,

    /// Unit of the trace's addresses: bytes, sectors, or a size such as 4K
    #[arg(long, value_name = "UNIT")]
    pub offset_unit: Option<String>,

    /// Unit of the trace's request sizes: bytes, sectors, or a size such as 4K
    #[arg(long, value_name = "UNIT")]
    pub size_unit: Option<String>,

    /// Which of 0 and 1 means a read, where operations are numbers
    #[arg(long, value_name = "0|1", value_parser = clap::value_parser!(u8).range(0..=1))]
    pub read_code: Option<u8>,

    /// The operation of every row, for a CSV that has no such column
    #[arg(long, value_enum, ignore_case = true, value_name = "OP")]
    pub default_op: Option<DefaultOp>,

    /// For a strace log: follow only the files under this folder
    #[arg(long, value_name = "FOLDER")]
    pub dir: Option<PathBuf>,

    /// Count malformed records and go on, instead of stopping at the first
    #[arg(long)]
    pub skip_bad: bool,

    /// Run a capture that lacks over half of its program's writes
    #[arg(long)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub allow_incomplete: bool,

    /// For a trace whose times count in large steps, such as whole seconds: spread the requests of
    /// each step evenly over it
    #[arg(long)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub spread_times: bool,

    /// Let each write of a block trace end only when it would survive power loss, as with FUA
    #[arg(long)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub durable_writes: bool,

    /// Remove the writes to a file system's own journal; its commits become flushes
    #[arg(long)]
    pub strip_journal: bool,

    /// With --strip-journal: where the journal is, in 4 KiB blocks of the traced device [default:
    /// detected]
    #[arg(long, value_name = "FIRST-LAST", requires = "strip_journal")]
    pub journal_blocks: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Blktrace,
    Blkparse,
    #[value(alias = "perf")]
    Ftrace,
    #[value(aliases = ["iolog", "fio-iolog", "fio-iolog-v2", "fio-iolog-v3"])]
    Fio,
    Msr,
    Spc,
    Disksim,
    #[value(alias = "ssdsim")]
    Mqsim,
    Alibaba,
    Tencent,
    Systor,
    Fiu,
    Cloudphysics,
    Csv,
    Native,
    Strace,
    Arc,
    #[value(alias = "tectonic")]
    Baleen,
    Biosnoop,
    Blkreplay,
    #[value(alias = "xperf")]
    Etw,
    #[serde(rename = "fio-log")]
    FioLog,
    Heimdall,
    Hfplayer,
    Iosnoop,
    Nexus5,
    #[value(alias = "oraclegeneral")]
    #[serde(rename = "oracle-general")]
    OracleGeneral,
    Procmon,
    Thesios,
    Vscsi,
}

impl Format {
    pub fn name(self) -> String {
        self.to_possible_value().expect("no format is hidden").get_name().into()
    }
}

/// The points in a request's life that the kernel traces, best for replay first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "UPPER")]
pub enum Events {
    /// Queued by the file system, before merging
    #[value(alias = "queue")]
    Q,
    /// Issued to the driver, after merging
    #[value(alias = "issue")]
    D,
    /// Completed
    #[value(alias = "complete")]
    C,
    /// Inserted into the scheduler
    #[value(alias = "insert")]
    I,
}

impl Events {
    pub const ALL: [Self; 4] = [Self::Q, Self::D, Self::C, Self::I];

    /// The thread that made a request, given the one that this event names. At the later stages,
    /// any thread may be running.
    pub fn maker(self, thread: u32) -> u32 {
        if matches!(self, Self::Q | Self::I) { thread } else { 0 }
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Q => "queue (Q)",
            Self::D => "issue (D)",
            Self::C => "completion (C)",
            Self::I => "insert (I)",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DefaultOp {
    Read,
    Write,
}

impl TraceOptions {
    /// Refuses the flags that only some formats take, apart from `allowed`, so that none is
    /// silently ignored.
    pub fn refuse_flags_except(&self, format: &str, allowed: &[&str]) -> Result<()> {
        let given = [
            ("--columns", self.columns.is_some()),
            ("--time-unit", self.time_unit.is_some()),
            ("--offset-unit", self.offset_unit.is_some()),
            ("--size-unit", self.size_unit.is_some()),
            ("--read-code", self.read_code.is_some()),
            ("--default-op", self.default_op.is_some()),
            ("--dir", self.dir.is_some()),
        ];
        match given.iter().find(|(flag, given)| *given && !allowed.contains(flag)) {
            Some((flag, _)) => Err(Error::input(format!(
                "{flag} does not apply to the {format} format; leave it out"
            ))),
            None => Ok(()),
        }
    }
}

/// Nanoseconds in one unit.
pub fn parse_time_unit(text: &str) -> Result<u64> {
    let unit = text.trim().to_lowercase().replace(['µ', 'μ'], "u");
    let count = if unit.starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
    let unit_ns = parse_duration_ns(&format!("{count}{unit}")).ok();
    unit_ns.filter(|ns| (1..=3_600_000_000_000).contains(ns)).ok_or_else(|| {
        Error::input(format!("`{text}` is not a unit of time; use s, ms, us, ns or one like 100ns"))
    })
}

/// Bytes in one unit.
pub fn parse_length_unit(text: &str) -> Result<u64> {
    let unit_bytes = match text.trim().to_lowercase().as_str() {
        "b" | "byte" | "bytes" => Some(1),
        "sector" | "sectors" => Some(SECTOR_BYTES),
        unit => parse_size(unit).or_else(|_| parse_size(&format!("1{unit}"))).ok(),
    };
    unit_bytes.filter(|bytes| *bytes > 0 && !text.trim().is_empty()).ok_or_else(|| {
        Error::input(format!("`{text}` is not a unit of size; use bytes, sectors or one like 4K"))
    })
}
