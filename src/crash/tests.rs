//! Holds every scheme to its promise, and shows that the test would notice if one did not keep it.

use clap::ValueEnum;

use super::*;
use crate::base::units::{BLOCK_BYTES, SECTOR_BYTES};
use crate::scheme::design::Logs;
use crate::scheme::{DataMode, Kind};
use crate::trace::{Op, Request};
use crate::workload::random_file_ops;

pub const TINY: Sizes = Sizes { cache: Some(16), journal: Some(24), scm: Some(24) };

/// Reads, unaligned and FUA writes, metadata, flushes and discards, with no pattern but a hot spot.
pub fn random_trace(seed: u64) -> Trace {
    let mut random = fastrand::Rng::with_seed(seed);
    let request = |_| {
        let op = match random.u8(..100) {
            0..25 => Op::Read,
            25..83 => Op::Write,
            83..94 => return Request::flush(0, 0),
            _ => Op::Discard,
        };
        let (unit, span) = ([1, 8, 8][random.usize(..3)], [64, 480][random.usize(..2)]);
        let longest = if random.u8(..10) == 0 { 96 } else { 24 };
        let (offset_bytes, len_bytes) = (
            random.u64(..span / unit) * unit * SECTOR_BYTES,
            random.u64(1..=longest / unit) * unit * SECTOR_BYTES,
        );
        Request {
            op,
            offset_bytes,
            len_bytes,
            fua: random.u8(..25) == 0,
            meta: random.u8(..3) == 0,
            ..Request::flush(0, 0)
        }
    };
    Trace::from_requests("random", (0..20_000).map(request).collect()).unwrap()
}

/// Overwrites of eight blocks of data. A scheme often holds two versions of one when it crashes.
fn overwrites() -> Trace {
    let mut random = fastrand::Rng::with_seed(1);
    let request = |_| match random.u8(..4) {
        0 => Request::flush(0, 0),
        _ => Request {
            op: Op::Write,
            offset_bytes: random.u64(..8) * BLOCK_BYTES,
            len_bytes: BLOCK_BYTES,
            ..Request::flush(0, 0)
        },
    };
    Trace::from_requests("overwrites", (0..20_000).map(request).collect()).unwrap()
}

/// Short appends to one file, each with a sync.
fn small_syncs(path: &std::path::Path) -> Trace {
    let mut log =
        String::from("7 1.0 openat(AT_FDCWD, \"/w/a\", O_RDWR|O_CREAT|O_EXCL, 0644) = 3\n");
    log += &"7 1.0 write(3, \"\"..., 300) = 300\n7 1.0 fsync(3) = 0\n".repeat(200);
    std::fs::write(path, log).unwrap();
    crate::workload::open(&path.to_string_lossy(), &Default::default()).unwrap()
}

pub fn variants() -> impl Iterator<Item = (Kind, DataMode)> {
    let modes = |kind: Kind| {
        DataMode::value_variants()
            .iter()
            .take(if kind.model().is_some_and(|it| it.logs == Logs::ByScmMode) { 3 } else { 1 })
    };
    Kind::all()
        .iter()
        .filter(|kind| kind.model().is_some_and(|it| !it.code.is_added))
        .flat_map(move |kind| modes(*kind).map(|mode| (*kind, *mode)))
}

pub fn run(trace: &Trace, (kind, mode): (Kind, DataMode), sizes: Sizes, rules: Rules) -> Coverage {
    let make = || BuiltIn::new(sizes.usual_settings(kind, mode, 8, trace), sizes);
    CrashTest::new(trace, rules).unwrap().run(make).unwrap()
}

#[test]
fn every_scheme_keeps_its_promise_on_random_requests() {
    every_scheme_keeps_its_promise(&random_trace(1));
}

#[test]
fn every_scheme_keeps_its_promise_on_random_file_operations() {
    every_scheme_keeps_its_promise(&random_file_ops(1, false));
}

#[test]
fn every_scheme_keeps_its_promise_with_direct_io() {
    every_scheme_keeps_its_promise(&random_file_ops(2, true));
}

/// Every read is checked on the way, so this is also the test of each scheme against a plain map.
fn every_scheme_keeps_its_promise(trace: &Trace) {
    for variant in variants() {
        for cache in [2, 5].into_iter().filter(|blocks| *blocks >= variant.0.min_cache_blocks()) {
            let coverage = run(
                trace,
                variant,
                Sizes { cache: Some(cache), ..TINY },
                Rules { seed: cache.into(), states: 2500, ..Rules::default() },
            );
            assert!(coverage.violation.is_none(), "{variant:?} with {cache} blocks: {coverage:?}");
            assert!(coverage.continued_runs > 5 && coverage.states_in_recovery > 0);
        }
    }
}

#[test]
fn varied_sizes_run_every_mechanism_and_recovery_case() {
    let generated = |keys: &str| {
        let name = format!("gen:synthetic,requests=3000,span=1M,flush-every=6,{keys}");
        crate::workload::open(&name, &Default::default()).unwrap()
    };
    let log = tempfile::NamedTempFile::new().unwrap();
    let traces = [
        random_trace(1),
        generated("read=10%,discard=60%"),
        generated("read=30%,size=512-24K,align=512"),
        random_file_ops(1, false),
        random_file_ops(2, true),
        small_syncs(log.path()),
    ];
    let mut untested = Vec::new();
    for variant in variants() {
        let mut total = Coverage::default();
        // One seed has only a few episodes, so it may miss the sizes that a mechanism needs.
        for seed in 1..=10 {
            for trace in &traces {
                let coverage = run(trace, variant, Sizes::default(), Rules::new(seed, 5000));
                assert!(coverage.violation.is_none(), "{variant:?}: {coverage:?}");
                total.add(coverage);
            }
            if total.not_run().is_empty() {
                break;
            }
        }
        untested.extend(total.not_run().into_iter().map(|it| (variant.0.name(), variant.1, it)));
    }
    assert!(untested.is_empty(), "{untested:?}");
}

/// Runs `ubj` on two threads, and calls `fault` at the start of each episode.
fn run_on_threads(fault: fn(), patience_looks: u32) -> Coverage {
    let (trace, sizes) = (random_trace(1), Sizes::default());
    let settings = sizes.usual_settings(Kind::UBJ, DataMode::Journal, 8, &trace);
    let test = CrashTest::new(&trace, Rules::new(1, 2000)).unwrap();
    let episodes = test.episodes(Some(&settings)).unwrap();
    let make = move || {
        fault();
        BuiltIn::new(settings.clone(), sizes)
    };
    workers::run(episodes, make, 2, patience_looks, &Progress::default()).unwrap()
}

#[test]
fn threads_do_not_change_the_result() {
    let alone = run(
        &random_trace(1),
        (Kind::UBJ, DataMode::Journal),
        Sizes::default(),
        Rules::new(1, 2000),
    );
    let shared = run_on_threads(|| {}, workers::PATIENCE_LOOKS);
    assert_eq!(format!("{alone:?}"), format!("{shared:?}"));
}

#[test]
fn a_panic_or_a_call_that_never_returns_is_a_violation() {
    let panicked = run_on_threads(|| panic!("on purpose"), workers::PATIENCE_LOOKS);
    assert!(panicked.violation.unwrap().message.contains("panicked"));
    let stuck = run_on_threads(
        || loop {
            std::thread::park()
        },
        3,
    );
    assert!(stuck.violation.unwrap().message.contains("no progress"));
}

#[test]
fn nojournal_tears_a_transaction() {
    let rules = Rules { states: 1000, requires_atomicity: true, ..Rules::default() };
    let violation =
        run(&random_trace(2), (Kind::NOJOURNAL, DataMode::Journal), TINY, rules.clone())
            .violation
            .unwrap();
    assert!(violation.message.contains("torn"), "{violation:?}");
    let again = Rules { episode: Some(violation.episode), ..rules };
    assert_eq!(
        run(&random_trace(2), (Kind::NOJOURNAL, DataMode::Journal), TINY, again)
            .violation
            .unwrap()
            .message,
        violation.message
    );
}

/// A place that several schemes share needs to matter to one of them.
#[test]
fn dropping_any_flush_or_fence_is_caught() {
    let traces = [random_trace(3), random_file_ops(3, true), overwrites()];
    let rules = |dropped_site, states| Rules {
        states,
        dropped_site,
        atomicity: Some(Atomicity::Word),
        ..Rules::default()
    };
    let cases = traces.iter().flat_map(|trace| variants().map(move |variant| (trace, variant)));
    let used: Vec<_> =
        cases.map(|case| (case, run(case.0, case.1, TINY, rules(None, 3000)).sites)).collect();
    let sites: BTreeSet<_> = used.iter().flat_map(|(_, sites)| sites).collect();
    assert!(sites.len() >= 25, "{sites:?}");
    let is_caught = |site: Site| {
        let users = || used.iter().filter(|(_, sites)| sites.contains(site));
        [2000, 10_000, 60_000].into_iter().any(|states| {
            users().any(|((trace, variant), _)| {
                run(trace, *variant, TINY, rules(Some(site), states)).violation.is_some()
            })
        })
    };
    let needless: Vec<_> =
        sites.into_iter().filter(|site| !is_caught(site)).map(ToString::to_string).collect();
    assert!(needless.is_empty(), "nothing went wrong without {needless:#?}");
}
