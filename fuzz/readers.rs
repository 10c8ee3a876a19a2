//! Feeds any bytes to the trace readers. They may refuse them, but not panic or hang, and a trace
//! that they accept must keep the promises of `Request` and `Summary`. Run it with `fuzz/run.sh`.
#![no_main]

// Only the readers are called here. The main crate uses the rest, and checks it for dead code.
#[expect(dead_code)]
#[path = "../src/base"]
mod base {
    pub mod clock;
    pub mod error;
    pub mod interrupt;
    pub mod memory;
    pub mod mount_table;
    pub mod output;
    pub mod process;
    pub mod progress;
    pub mod range_map;
    pub mod text;
    pub mod units;
    pub mod warning;
}
#[expect(dead_code, unused_imports)]
#[path = "../src/trace/mod.rs"]
mod trace;
#[expect(dead_code, unused_imports)]
#[path = "../src/workload/mod.rs"]
mod workload;

use std::sync::LazyLock;

use clap::ValueEnum;
use trace::{Format, MAX_TRANSFER_BYTES, Op, ShapeObserver, Trace, TraceOptions};

static FILE: LazyLock<String> = LazyLock::new(|| std::env::var("FUZZ_FILE").unwrap());
static FORMAT: LazyLock<Option<Format>> =
    LazyLock::new(|| Format::from_str(&std::env::var("FUZZ_FORMAT").ok()?, true).ok());

libfuzzer_sys::fuzz_target!(|content: &[u8]| {
    std::fs::write(&*FILE, content).unwrap();
    let options = TraceOptions {
        format: *FORMAT,
        skip_bad: !content.len().is_multiple_of(4),
        strip_journal: content.len().is_multiple_of(3),
        ..TraceOptions::default()
    };
    // The miss ratios visit every block of a request, which would take most of the time.
    let mut observer = content.len().is_multiple_of(17).then(ShapeObserver::new);
    let outcome = match &mut observer {
        Some(observer) => workload::open_observed(&FILE, &options, observer),
        None => workload::open(&FILE, &options),
    };
    if let Ok(trace) = outcome {
        observer.map(|observer| observer.finish(trace.summary()));
        check(&trace);
    }
});

fn check(trace: &Trace) {
    let (mut source, mut requests) = (trace.requests().unwrap(), Vec::new());
    let mut count = usize::MAX;
    while std::mem::replace(&mut count, requests.len()) != requests.len() {
        source.fill(&mut requests).unwrap();
    }
    let (mut time_ns, mut devices) = (0, 0);
    for request in &requests {
        assert!(request.time_ns >= time_ns && request.device <= devices);
        assert_eq!(request.len_bytes == 0, request.op == Op::Flush);
        assert!(request.len_bytes <= MAX_TRANSFER_BYTES || request.op == Op::Discard);
        (time_ns, devices) = (request.time_ns, devices.max(request.device + 1));
    }
    let summary = trace.summary();
    assert_eq!((summary.last_time_ns, summary.devices), (time_ns, devices));
    assert_eq!(summary.reads + summary.writes + summary.flushes + summary.discards, count as u64);
    assert!(summary.skipped.values().sum::<u64>() <= summary.records);
    let blocks: u64 = trace.footprint().extents().map(|extent| extent.blocks).sum();
    assert_eq!(blocks * 4096, summary.footprint_bytes);
}
