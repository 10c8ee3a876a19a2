//! `advise`: from a trace to a decision.

use std::path::{Path, PathBuf};

use clap::Args;

use super::foreign_flags::with_advice_for;
use super::output_check::check_output;
use crate::base::error::{Error, Result};
use crate::base::output;
use crate::base::units::{BLOCK_BYTES, GIB, MIB, parse_size};
use crate::experiment::advise::{PresentDrive, Question, advise};
use crate::report::{advice, html, json};
use crate::result::HostInfo;
use crate::scheme::Kind;
use crate::spec::{Options, Pace, Spec, Typed, Warmup, typed, warmup};
use crate::trace::{Trace, TraceOptions};
use crate::workload;

#[derive(Debug, Args)]
#[command(
    after_help = "It needs no root. Every run is simulated. With --target it first writes about 4.5 GiB to a scratch
file of 256 MiB.

Examples:
  ubjbench advise db.ubjt --profile 980pro --ram 16G
  ubjbench advise db.ubjt --target /srv/db --ram 16G -o advice"
)]
pub struct Advise {
    /// A capture, a block trace, a Filebench .f file, or gen:NAME[,key=value…]
    trace: String,

    /// The present drive: a built-in profile such as 980pro, p5510 or sata-dc, or a file from
    /// `calibrate`. With --target, it is the profile that the fit starts from
    #[arg(long, value_name = "NAME", help_heading = "The present system")]
    profile: Option<String>,

    /// Override one key of that profile; may be repeated
    #[arg(
        long,
        value_name = "KEY=VALUE",
        conflicts_with = "target",
        help_heading = "The present system"
    )]
    set: Vec<String>,

    /// A folder on the present drive. The drive is measured there, in a scratch file
    #[arg(long, value_name = "FOLDER", help_heading = "The present system")]
    target: Option<PathBuf>,

    /// The DRAM that is free to cache files. Every option keeps it [default: this machine's memory]
    #[arg(long, value_name = "SIZE", value_parser = ram_bytes, help_heading = "The present system")]
    ram: Option<u64>,

    /// What system calls cost: `host`, or a file from `call-costs` [default: the profile ext4]
    #[arg(long, value_name = "NAME", help_heading = "The present system")]
    call_costs: Option<String>,

    /// The kind of persistent memory that you would add: optane, cxl, cmm-h, dram (with a battery),
    /// pcm, stt-mram, or a TOML file
    #[arg(long, value_name = "NAME", default_value = "optane", help_heading = "The runs")]
    memory: String,

    /// Leave the start of the trace out of the figures: a time, a share or a count of requests
    #[arg(long, value_name = "AMOUNT", value_parser = typed(warmup), help_heading = "The runs")]
    warmup: Option<Typed<Warmup>>,

    /// Write the advice as JSON. With -, print only that on standard output
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    json: Option<PathBuf>,

    /// Write advice.json there, and report.html with each option's gain by size. A name that ends
    /// in .html gets the page alone
    #[arg(long, short, value_name = "DIR", help_heading = "Output")]
    out: Option<PathBuf>,

    /// Replace output files that exist
    #[arg(long, help_heading = "Output")]
    force: bool,

    #[command(flatten)]
    trace_options: TraceOptions,
}

/// A cache holds 4 TiB at most, and one option doubles the DRAM.
const MOST_RAM_BYTES: u64 = 2048 * GIB;

fn ram_bytes(text: &str) -> std::result::Result<u64, String> {
    let bytes = parse_size(text)?;
    if !(MIB..=MOST_RAM_BYTES).contains(&bytes) {
        return Err("it must be from 1M to 2T; write it with a unit, as in 16G".into());
    }
    Ok(bytes - bytes % BLOCK_BYTES)
}

impl Advise {
    pub fn run(self) -> Result<()> {
        let command = Self::augment_args(clap::Command::new("advise"));
        self.advise().map_err(|error| with_advice_for(&command, error))
    }

    fn advise(&self) -> Result<()> {
        if self.profile.is_none() && self.target.is_none() {
            return Err(Error::input(
                "the present drive decides the answer, and none was given; name one with --profile, such as 980pro or p5510, or give a folder on it as --target",
            ));
        }
        let of_host = || Some(HostInfo::detect().memory_bytes?.min(MOST_RAM_BYTES) / MIB * MIB);
        let ram_bytes = self.ram.or_else(of_host).ok_or_else(|| {
            Error::input("this machine does not say how much memory it has; give --ram")
        })?;
        let shared = Options {
            memory: self.memory.clone(),
            call_costs: self.call_costs.clone(),
            warmup: self.warmup.clone(),
            ..Options::default()
        };
        let profile = self.profile.as_deref().unwrap_or(&shared.profile);
        let mut drive = PresentDrive::from_profile(profile, &self.set)?;
        let trace = workload::open(&self.trace, &self.trace_options)?;
        // A wrong flag must show before the drive is measured.
        let pace = if trace.summary().file_ops.is_some() { Pace::Program } else { Pace::Asap };
        Spec::new(&Options { pace, ..shared.clone() }, &trace, &[Kind::UBJ])?;
        let (json_paths, page_path) = self.checked_outputs(&trace)?;
        if let Some(folder) = &self.target {
            drive = PresentDrive::measure(folder, profile)?;
        }

        let trace_options = &self.trace_options;
        let advice = advise(&Question { trace: &trace, trace_options, drive, ram_bytes, shared })?;
        // Every output is tried even if one fails, so that the answer is not lost.
        let text = json::text(&advice);
        let write = |path: &PathBuf| output::write_result(path, self.force, text.as_bytes());
        let mut written = Vec::from_iter(json_paths.iter().map(write));
        if let Some(path) = page_path {
            written.push(output::write_file(
                &path,
                self.force,
                html::advice_page(&advice).as_bytes(),
            ));
        }
        match self.json.as_deref() == Some(Path::new("-")) {
            true => advice.warnings.iter().for_each(output::warn),
            false => written.push(output::print(&advice::screen(&advice))),
        }
        written.into_iter().collect()
    }

    /// Where the JSON goes, and where the page goes.
    fn checked_outputs(&self, trace: &Trace) -> Result<(Vec<PathBuf>, Option<PathBuf>)> {
        let (mut json_paths, mut page_path) = (Vec::from_iter(self.json.clone()), self.out.clone());
        let is_page =
            |path: &Path| path.extension().is_some_and(|it| it.eq_ignore_ascii_case("html"));
        if let Some(folder) = self.out.as_ref().filter(|it| !is_page(it)) {
            output::make_folder(folder)?;
            json_paths.push(folder.join("advice.json"));
            page_path = Some(folder.join("report.html"));
        }
        let mut taken = Vec::from_iter(trace.files().iter().map(|it| (it.as_path(), "the trace")));
        let profiles = self.profile.iter().chain(&self.call_costs).chain([&self.memory]);
        taken.extend(profiles.map(Path::new).filter(|it| it.is_file()).map(|it| (it, "a profile")));
        for path in json_paths.iter().chain(&page_path) {
            check_output(path, self.force, &taken)?;
            taken.push((path, "another output"));
        }
        Ok((json_paths, page_path))
    }
}
