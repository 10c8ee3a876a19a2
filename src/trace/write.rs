//! Writes a trace, or a part of it, in another format.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use super::encode::Encode;
use super::file_op_pass::{FileOpPass, changed_in_use};
use super::file_ops::{Doubts, FileOp, Flags, Tree};
use super::formats::{csv, disksim, fio, native};
use super::record::UNTIMED;
use super::request::Request;
use super::scan::{FIRST_BAD_RECORD, Trace};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::output::OutputFile;
use crate::base::units::{NS_PER_S, format_duration, parse_duration_ns};
use crate::base::warning::Warning;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum OutputFormat {
    /// Compact and checksummed; keeps everything
    Native,
    /// With a header that names the units; keeps everything of a block trace
    Csv,
    /// fio iolog version 3
    #[value(aliases = ["iolog", "fio-iolog", "fio-iolog-v3"])]
    Fio,
    /// DiskSim's ASCII format: reads and writes only
    Disksim,
}

impl OutputFormat {
    /// The format that was asked for, or else the one that the file's name suggests.
    pub fn choose(asked: Option<Self>, path: &Path) -> Result<Self> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        Ok(match &*extension {
            "gz" | "zst" | "xz" => {
                return Err(Error::input(format!(
                    "{}: output is not compressed; write to `-` and pipe it to a compressor",
                    path.display()
                )));
            }
            "csv" => asked.unwrap_or(Self::Csv),
            "iolog" => asked.unwrap_or(Self::Fio),
            _ => asked.unwrap_or(Self::Native),
        })
    }
}

/// A part of a trace. The counts apply within the times.
#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Part of the trace")]
pub struct Excerpt {
    /// Start at this trace time, such as 90s, which becomes time zero
    #[arg(long, value_name = "TIME", value_parser = parse_duration_ns)]
    from: Option<u64>,

    /// Stop before this trace time
    #[arg(long, value_name = "TIME", value_parser = parse_duration_ns)]
    until: Option<u64>,

    /// Leave out this many requests first; the next is at time zero
    #[arg(long, value_name = "N", default_value_t = 0)]
    skip: u64,

    /// Write at most this many requests
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

pub struct Written {
    pub count: u64,
    /// What was counted.
    pub unit: &'static str,
    pub warnings: Vec<Warning>,
}

pub fn write_trace(
    trace: &Trace,
    excerpt: &Excerpt,
    format: OutputFormat,
    mut file: OutputFile,
) -> Result<Written> {
    let by_count = excerpt.skip > 0 || excerpt.count.is_some();
    let mut warnings = Vec::new();
    match trace.file_ops()? {
        Some(ops) if format == OutputFormat::Native && !by_count => {
            return write_file_ops(trace, ops, excerpt, file);
        }
        Some(_) => warnings.push(Warning::new(
            "convert-lossy",
            "only block requests are written, so a replay will not know of files, threads, deletions or warnings; \
             the native format keeps those, unless --skip or --count is given",
        )),
        None => {}
    }
    let is_long = trace.summary().has_latencies_or_threads();
    let mut encoder: Box<dyn Encode> = match format {
        OutputFormat::Native => Box::new(native::request_encoder(is_long, trace.summary().untimed)),
        OutputFormat::Csv => Box::new(csv::Encoder { is_long }),
        OutputFormat::Fio => Box::new(fio::Encoder::default()),
        OutputFormat::Disksim => Box::new(disksim::Encoder),
    };
    let mut losses = BTreeMap::<&str, u64>::new();
    encoder.start(&mut file).map_err(|cause| file.write_error(&cause))?;
    let requests = excerpt.for_each(trace, |request| {
        if let Some(loss) = encoder.loss(request) {
            *losses.entry(loss).or_default() += 1;
        }
        if request.latency_ns > 0 && matches!(format, OutputFormat::Fio | OutputFormat::Disksim) {
            *losses
                .entry("requests lose their latency, which --pace program needs")
                .or_default() += 1;
        }
        encoder.request(request, &mut file).map_err(|cause| file.write_error(&cause))
    })?;
    if requests == 0 {
        return Err(nothing_in_range(trace));
    }
    encoder.end(&mut file).map_err(|cause| file.write_error(&cause))?;
    file.finish()?;
    let warning = |(loss, count)| {
        let message = format!("in this format {count} {loss}; native and csv keep everything");
        Warning::new("convert-lossy", message)
    };
    warnings.extend(losses.into_iter().map(warning));
    Ok(Written { count: requests, unit: "requests", warnings })
}

fn nothing_in_range(trace: &Trace) -> Error {
    let summary = trace.summary();
    Error::input(format!(
        "{}: no request lies in that range; the trace has {} and ends at {}",
        summary.name,
        summary.reads + summary.writes + summary.flushes + summary.discards,
        format_duration(summary.last_time_ns as f64)
    ))
}

/// A trace holds no names, and no text of the log that it was made from.
fn without_names(warning: &Warning, trace_name: &str) -> Warning {
    let unquoted = warning.message.split(FIRST_BAD_RECORD).next().unwrap_or_default();
    let message = unquoted.replace(&format!("{trace_name}: "), "");
    Warning { code: warning.code.clone(), message }
}

/// The files that the operations before `--from` leave are written as files that existed.
fn write_file_ops(
    trace: &Trace,
    mut ops: FileOpPass,
    excerpt: &Excerpt,
    mut file: OutputFile,
) -> Result<Written> {
    let (summary, from_ns) = (trace.summary(), excerpt.from.unwrap_or(0));
    let is_whole = excerpt.from.is_none() && excerpt.until.is_none();
    let tracer_s = summary.file_ops.as_ref().filter(|_| is_whole).map_or(0.0, |it| it.tracer_s);
    let mut encoder = native::OpEncoder::new((tracer_s * NS_PER_S).round() as u64);
    let header = native::header(native::VERSION_OF_FILE_OPS, summary.untimed);
    file.write_all(&header).map_err(|cause| file.write_error(&cause))?;
    let doubts = Doubts {
        capture: summary.file_ops.as_ref().and_then(|it| it.capture.clone()),
        // The header says that a trace has no times.
        warnings: Vec::from_iter(
            trace
                .warnings()
                .iter()
                .filter(|it| it.code != UNTIMED)
                .map(|it| without_names(it, &summary.name)),
        ),
    };
    encoder.add_doubts(&doubts, &mut file).map_err(|cause| file.write_error(&cause))?;
    let mut add =
        |op: &FileOp| encoder.add(op, &mut file).map_err(|cause| file.write_error(&cause));
    let (mut skipped, mut written, mut count) = (Some(Tree::default()), Tree::default(), 0);
    while let Some(op) = ops.next_op()?.filter(|op| excerpt.until.is_none_or(|ns| op.time_ns < ns))
    {
        interrupt::check()?;
        if let Some(tree) = skipped.as_mut().filter(|_| op.time_ns < from_ns) {
            tree.apply(&op).map_err(|_| changed_in_use())?;
            continue;
        }
        let start = skipped.take().map(|tree| [tree.as_operations(), tree.reopenings()].concat());
        let time_ns = op.time_ns - from_ns;
        let think_ns = match op.flags.has(Flags::NOT_BEFORE) {
            true => op.think_ns.saturating_sub(from_ns),
            false if from_ns > 0 => op.think_ns.min(time_ns),
            false => op.think_ns,
        };
        for op in start.into_iter().flatten().chain([FileOp { time_ns, think_ns, ..op }]) {
            // A file with no name can be opened only once, so its further closes are left out.
            if from_ns == 0 || written.apply(&op).is_ok() {
                add(&op)?;
                count += u64::from(op.is_counted());
            }
        }
    }
    if count == 0 {
        return Err(nothing_in_range(trace));
    }
    encoder.end(&mut file).map_err(|cause| file.write_error(&cause))?;
    file.finish()?;
    Ok(Written { count, unit: "file operations", warnings: Vec::new() })
}

impl Excerpt {
    /// About the first `count` file operations, or requests of a block trace.
    pub fn first(trace: &Trace, count: u64) -> Result<Self> {
        let Some(mut ops) = trace.file_ops()? else {
            return Ok(Self { count: Some(count), ..Self::default() });
        };
        let mut seen = 0;
        while let Some(op) = ops.next_op()? {
            seen += u64::from(op.is_counted());
            if seen == count {
                return Ok(Self { until: Some(op.time_ns + 1), ..Self::default() });
            }
        }
        Ok(Self::default())
    }

    /// Returns how many requests it visited.
    fn for_each(
        &self,
        trace: &Trace,
        mut visit: impl FnMut(&Request) -> Result<()>,
    ) -> Result<u64> {
        let from_ns = self.from.unwrap_or(0);
        let mut origin_ns = (self.skip == 0).then_some(from_ns);
        let (mut source, mut batch) = (trace.requests()?, Vec::new());
        let (mut to_skip, mut visited) = (self.skip, 0);
        loop {
            interrupt::check()?;
            batch.clear();
            source.fill(&mut batch)?;
            if batch.is_empty() {
                return Ok(visited);
            }
            for request in batch.iter().filter(|request| request.time_ns >= from_ns) {
                if self.count == Some(visited) || self.until.is_some_and(|ns| request.time_ns >= ns)
                {
                    return Ok(visited);
                }
                if to_skip > 0 {
                    to_skip -= 1;
                    continue;
                }
                let time_ns = request.time_ns - *origin_ns.get_or_insert(request.time_ns);
                visit(&Request { time_ns, ..*request })?;
                visited += 1;
            }
        }
    }
}
