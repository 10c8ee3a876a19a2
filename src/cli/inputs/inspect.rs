//! `inspect`: what a trace holds.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::trace_output::refuse_own_input;
use crate::base::error::Result;
use crate::base::output::{self, OutputFile};
use crate::base::units::{NS_PER_S, format_duration, format_number, format_size};
use crate::base::warning::Warning;
use crate::trace::{FileTotals, Shape, ShapeObserver, Summary, TraceOptions, abridged};
use crate::workload;

#[derive(Debug, clap::Args)]
pub struct Inspect {
    /// A file, a blktrace set, - for standard input, or gen:NAME[,key=value…]
    trace: String,

    /// Write the figures as JSON. With -, print only that on standard output
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Replace the JSON file if it exists
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    options: TraceOptions,
}

/// A result's `trace` object, and what only `inspect` works out.
#[derive(Serialize)]
struct Findings<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    device_names: &'a [String],
    shape: Shape,
    warnings: &'a [Warning],
}

impl Inspect {
    pub fn run(self) -> Result<()> {
        if let Some(path) = &self.json {
            OutputFile::check(path, self.force)?;
        }
        let mut observer = ShapeObserver::new();
        let trace = workload::open_observed(&self.trace, &self.options, &mut observer)?;
        let findings = Findings {
            summary: trace.summary(),
            device_names: trace.device_names(),
            shape: observer.finish(trace.summary()),
            warnings: trace.warnings(),
        };
        if let Some(path) = &self.json {
            refuse_own_input(&trace, path)?;
            output::write_json(path, self.force, &findings)?;
        }
        if self.json.as_deref() != Some(Path::new("-")) {
            output::print(&findings.describe())?;
        }
        trace.warnings().iter().for_each(output::warn);
        Ok(())
    }
}

impl Findings<'_> {
    fn describe(&self) -> String {
        let facts = self.totals().into_iter().chain(self.character());
        let mut lines = Vec::from_iter(facts.map(|(label, fact)| format!("{label:<12}{fact}")));
        lines.push(format!("\n{:>12}{:>14}{:>14}", "size up to", "reads", "writes"));
        lines.extend(self.shape.sizes.iter().map(|class| {
            format!("{:>12}{:>14}{:>14}", format_size(class.up_to_bytes), class.reads, class.writes)
        }));
        let method = if self.shape.lru_is_estimate { " (estimated from a sample)" } else { "" };
        lines.push(format!("\n{:>12}{:>14}{method}", "LRU cache", "miss ratio"));
        lines.extend(self.shape.lru.iter().map(|point| {
            let bar = "#".repeat((point.miss_ratio * 40.0).round() as usize);
            let (size, ratio) = (format_size(point.cache_bytes), percent(Some(point.miss_ratio)));
            format!("{size:>12}{ratio:>14}  {bar}").trim_end().to_owned()
        }));
        lines.join("\n")
    }

    fn totals(&self) -> Vec<(&'static str, String)> {
        let summary = self.summary;
        let events = summary.events.map(|events| format!(", {} events", events.meaning()));
        let skipped = summary.skipped.iter();
        let skipped = skipped.map(|(why, count)| format!(", {count} {}", why.replace('_', " ")));
        let replayed = summary.records - summary.skipped.values().sum::<u64>();
        let volume = |count, bytes| format!("{count} ({})", format_size(bytes));
        let flush_rate = self.shape.flushes_per_s.filter(|rate| *rate > 0.0);
        let flush_rate = flush_rate.map(|rate| format!(" ({} a second)", format_number(rate)));
        let Summary { records, metadata_writes, fua_writes, .. } = summary;
        let writes = volume(summary.writes, summary.write_bytes);
        let mut facts = vec![
            ("trace", summary.name.clone()),
            ("format", summary.format.clone() + &events.unwrap_or_default()),
            ("records", format!("{records}: {replayed} used{}", String::from_iter(skipped))),
            ("reads", volume(summary.reads, summary.read_bytes)),
            ("writes", format!("{writes}; {metadata_writes} metadata, {fua_writes} FUA")),
            ("flushes", format!("{}{}", summary.flushes, flush_rate.unwrap_or_default())),
            ("discards", volume(summary.discards, summary.discard_bytes)),
        ];
        if summary.has_latencies_or_threads() {
            let [latency, thread] = [summary.requests_with_latency, summary.requests_with_thread]
                .map(|count| percent(Some(count as f64 / summary.request_count() as f64)));
            let fact = format!("{latency} of requests have their latency, {thread} their thread");
            facts.push(("completions", fact));
        }
        facts.extend(summary.file_level.map(|totals| ("file level", describe_files(&totals))));
        facts
    }

    fn character(&self) -> Vec<(&'static str, String)> {
        let Self { summary, shape, .. } = self;
        let duration = |seconds: f64| format_duration(seconds * NS_PER_S);
        let time = match summary.untimed {
            true => "the trace has no times".into(),
            false => {
                let (whole, gap) = (duration(summary.duration_s), duration(shape.longest_gap_s));
                format!("{whole}; longest pause {gap}")
            }
        };
        let [touched, written] =
            [summary.footprint_bytes, summary.distinct_written_bytes].map(format_size);
        let [reads, sequential, aligned] =
            [shape.read_share, shape.sequential_share, shape.aligned_share].map(percent);
        vec![
            ("duration", time),
            ("devices", format!("{}: {}", summary.devices, abridged(self.device_names))),
            ("footprint", format!("{touched}, of which {written} written")),
            ("mix", format!("{reads} reads, {sequential} sequential, {aligned} in whole blocks")),
            ("rewrites", format!("{} of blocks written", percent(shape.rewrite_share))),
            ("fingerprint", summary.fingerprint.clone()),
        ]
    }
}

pub fn describe_files(totals: &FileTotals) -> String {
    let FileTotals { reads, writes, fsyncs, creates, deletes, .. } = totals;
    let (read, written) = (format_size(totals.read_bytes), format_size(totals.write_bytes));
    format!(
        "{reads} reads ({read}), {writes} writes ({written}), {fsyncs} fsyncs, {creates} creates, \
         {deletes} deletes"
    )
}

fn percent(share: Option<f64>) -> String {
    share.map_or("none".into(), |share| format!("{:.1}%", share * 100.0))
}
