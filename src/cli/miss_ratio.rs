//! `miss-ratio`: the misses of a cache, with no scheme and no device.

use std::path::{Path, PathBuf};

use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::output::{self, OutputFile};
use crate::base::units::{BLOCK_BYTES, format_size, parse_size};
use crate::device::refuse_same_file;
use crate::replay::view::View;
use crate::report::terminal;
use crate::scheme::policy::{LRU, REPLACEMENTS};
use crate::scheme::{DEVICE_SHIFT, MissCounter};
use crate::trace::{Op, Trace, TraceOptions, WriteLimit};
use crate::workload::{self, Journaling, Mount};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Each 4 KiB block that is read or written counts as one access. A discard removes its blocks from the cache. \
The figure for the fewest writes is a lower limit. It is what a persistent cache would write if it knew the future.

Example:
  ubjbench miss-ratio gen:webserver --cache-size 4M,8M,16M"
)]
pub struct MissRatio {
    /// A file, a blktrace set, - for standard input, or gen:NAME[,key=value…]
    trace: String,

    /// The cache sizes to try, with commas between them
    #[arg(long, value_name = "SIZE", default_value = "128M", value_delimiter = ',', value_parser = blocks)]
    cache_size: Vec<u32>,

    /// Which block leaves a full cache: lru, clock or s3fifo
    #[arg(long, value_name = "POLICY", default_value = LRU, value_parser = |name: &str| REPLACEMENTS.check(name))]
    replacement: String,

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
    let bytes = Some(parse_size(text)?).filter(|bytes| (BLOCK_BYTES..=1 << 38).contains(bytes));
    bytes
        .map(|bytes| (bytes / BLOCK_BYTES) as u32)
        .ok_or_else(|| "it must be from 4K to 256G".into())
}

impl MissRatio {
    pub fn run(self) -> Result<()> {
        self.json.iter().try_for_each(|path| OutputFile::check(path, self.force))?;
        let mut counter = MissCounter::new(&self.cache_size, &self.replacement);
        let trace = workload::open_observed(&self.trace, &self.trace_options, &mut counter)?;
        trace.warnings().iter().for_each(output::warn);
        let caches =
            counter.counts(&interrupt::abandonable(|| fewest_blocks(&trace, &self.cache_size))?);
        if let Some(path) = &self.json {
            refuse_same_file(
                path,
                &Vec::from_iter(trace.files().iter().map(|file| (file.as_path(), "the trace"))),
            )?;
            output::write_json(
                path,
                self.force,
                &serde_json::json!({ "schema": 1, "trace": trace.summary(), "caches": caches }),
            )?;
        }
        if self.json.as_deref() == Some(Path::new("-")) {
            return Ok(());
        }
        let rows = caches.iter().map(|it| {
            let ratio = it.miss_ratio.map_or("-".into(), |ratio| format!("{:.2}%", 100.0 * ratio));
            vec![
                format_size(it.cache_bytes),
                it.hits.to_string(),
                it.misses.to_string(),
                ratio,
                format_size(it.fewest_write_bytes),
            ]
        });
        output::print(&terminal::table(
            [["cache", "hits", "misses", "miss ratio", "fewest writes"].map(String::from).into()]
                .into_iter()
                .chain(rows),
            0,
        ))
    }
}

/// File operations are lowered as for UBJ, so the blocks of a deleted file need no write.
fn fewest_blocks(trace: &Trace, sizes_in_blocks: &[u32]) -> Result<Vec<u64>> {
    let mut limit = WriteLimit::new(sizes_in_blocks);
    let persistent = Mount::new(Journaling::Persistent);
    let view = View { trace, mount: trace.summary().file_ops.as_ref().map(|_| persistent) };
    if trace.summary().writes > 0 {
        view.for_each_request(|request, _| {
            let base = u64::from(request.device) << DEVICE_SHIFT;
            let whole = request.whole_blocks();
            match request.op() {
                Op::Write => request.blocks().for_each(|block| limit.write(base + block)),
                Op::Discard if !whole.is_empty() => {
                    limit.kill(base + whole.start..base.saturating_add(whole.end))
                }
                _ => {}
            }
            Ok(())
        })?;
    }
    Ok(limit.fewest_blocks())
}
