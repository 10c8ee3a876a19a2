//! Device faults under every engine: the run stops and says why, and `recover` finishes the work.

use std::time::Duration;

use clap::{Parser, ValueEnum};

use super::recover::Recovery;
use super::{Bench, Plan};
use crate::base::error::Result;
use crate::device::EngineKind;
use crate::device::faults::{ARMED, Fault};
use crate::result::Results;
use crate::scheme::Kind;
use crate::spec::Options;
use crate::trace::TraceOptions;
use crate::workload;

const TRACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/traces/varmail");

/// Also gives the mismatches that `recover` finds afterwards, and the requests that it kept.
fn run_with(fault: Fault, engine: EngineKind, kind: Kind) -> (Result<Results>, u64, u64) {
    let folder = tempfile::tempdir().unwrap();
    let (pool, target) =
        (tempfile::NamedTempFile::new_in("/dev/shm").unwrap(), folder.path().join("target"));
    let flags = [
        "",
        "--verify",
        "--cache-size",
        "1M",
        "--journal-size",
        "2M",
        "--scm-size",
        "1M",
        "--io-timeout",
        "1s",
    ];
    let options = Options {
        target: Some(target.clone()),
        pmem: Some(pool.path().into()),
        engine: Some(engine),
        ..Options::parse_from(flags)
    };
    let (trace_options, trace) =
        (TraceOptions::default(), workload::open(TRACE, &TraceOptions::default()).unwrap());
    // The first engine is the prefill's.
    ARMED.set(Some((fault, 1)));
    let outcome = Bench::new(&Plan::new(&trace, &trace_options, &options, &[kind]).unwrap())
        .unwrap()
        .run_all();
    let io_timeout = Duration::from_secs(60);
    let recovery = Recovery {
        cache_target: None,
        pool: pool.path(),
        target: &target,
        persist: "auto",
        engine: Some(engine),
        io_timeout,
        verify: Some(TRACE),
    };
    let recovered = recovery.run().unwrap();
    (outcome, recovered.verify.0.unwrap().mismatches, recovered.requests)
}

fn engines() -> impl Iterator<Item = EngineKind> {
    let has_io_uring = crate::device::probe_io_uring().is_ok();
    if !has_io_uring {
        assert!(std::env::var_os("CI").is_none(), "CI must allow io_uring");
        eprintln!("skipped: the io_uring engines, as io_uring is blocked");
    }
    EngineKind::value_variants()
        .iter()
        .copied()
        .filter(|it| *it != EngineKind::UringPoll)
        .filter(move |it| it.is_built() && (has_io_uring || *it == EngineKind::Sync))
}

#[test]
fn a_fault_stops_the_run_and_loses_no_commit() {
    let faults = [
        (Fault::FailedRead(libc::EIO), "a read of"),
        (Fault::FailedWrite(libc::EIO), "kernel's log"),
        (Fault::FailedWrite(libc::EFBIG), "ulimit -f"),
        (Fault::FailedWrite(libc::ENOSPC), "free some room"),
        (Fault::FailedFlush, "a flush failed"),
    ];
    for engine in engines() {
        let cases = faults
            .into_iter()
            .flat_map(|fault| [Kind::UBJ, Kind::JOURNAL, Kind::TRANSCM].map(|kind| (fault, kind)));
        for ((fault, words), kind) in cases.chain([((Fault::Silence, "got no answer"), Kind::UBJ)])
        {
            let (outcome, mismatches, requests) = run_with(fault, engine, kind);
            let error = outcome.unwrap_err();
            let about = format!("{engine:?} {fault:?} {kind:?}: {error}");
            assert!(
                error.to_string().contains(words) && error.to_string().contains("ubjbench recover"),
                "{about}"
            );
            assert!(error.exit_status() == 1 && mismatches == 0 && requests > 0, "{about}");
        }
    }
}

#[test]
fn short_and_interrupted_transfers_are_finished() {
    for engine in engines() {
        for kind in [Kind::DIRECT, Kind::JOURNAL, Kind::UBJ] {
            let (outcome, mismatches, _) = run_with(Fault::Stutter, engine, kind);
            outcome.unwrap().outcome().unwrap();
            assert_eq!(mismatches, 0, "{engine:?} {kind:?}");
        }
    }
}
