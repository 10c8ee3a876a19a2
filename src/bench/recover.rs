//! Finishing the committed work of a run that crashed, and checking the image that results.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::bulk_io::{self, BulkIo, total_blocks};
use super::hardware::{Hardware, choose_engine, with_cache_drive};
use super::pool::{Pool, Record, State, give_up};
use crate::base::error::{Error, Result};
use crate::base::maybe::Maybe;
use crate::base::progress::Progress;
use crate::base::text::shell_word;
use crate::base::warning::Warning;
use crate::device::{EngineKind, Target, refuse_same_file};
use crate::measure::order_log::OrderLog;
use crate::pmem::Memory;
use crate::replay::Driver;
use crate::replay::map::AddressMap;
use crate::replay::placer::Placer;
use crate::replay::view::View;
use crate::scheme::{self, Content, Host, Kind, LastCommit, Payload, Recovered};
use crate::spec::MapKind;
use crate::trace::{CacheRequest, Command, Trace};
use crate::verify::expectation::{Expectation, Reached};
use crate::verify::{Tally, Verdict};
use crate::workload;

pub struct Recovery<'a> {
    pub pool: &'a Path,
    pub target: &'a Path,
    pub cache_target: Option<&'a Path>,
    pub persist: &'a str,
    pub engine: Option<EngineKind>,
    pub io_timeout: Duration,
    /// The trace to check the image against.
    pub verify: Option<&'a str>,
}

/// `scheme` is `None` if the pool describes no run.
#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub schema: u64,
    pub scheme: Option<Kind>,
    pub transaction: u64,
    /// The requests of the trace that the commit holds.
    pub requests: u64,
    pub blocks_redone: u64,
    /// Until the scheme could serve requests again.
    pub open_s: f64,
    /// Until everything was at home.
    pub elapsed_s: f64,
    pub verify: Maybe<Verdict>,
    pub warnings: Vec<Warning>,
}

/// Lets new runs use a pool, whatever it held.
pub fn abandon(path: &Path, persist: &str) -> Result<()> {
    Pool::existing(path, persist)?.map_or(Ok(()), |mut pool| pool.set_state(State::Idle))
}

impl Recovery<'_> {
    pub fn run(&self) -> Result<Outcome> {
        refuse_same_file(self.target, &[(self.pool, "the pool")])?;
        let mut outcome = Outcome { schema: 1, ..Outcome::default() };
        let Some(mut pool) = Pool::existing(self.pool, self.persist)? else { return Ok(outcome) };
        if pool.state().map_err(|error| self.damaged(error))? == State::Idle {
            return Ok(outcome);
        }
        let record = pool.record().map_err(|error| self.damaged(error))?;
        if record.settings.kind.model().is_none() {
            return Err(Error::input(format!(
                "{}: is a pool of the scheme `{}`, which this program does not have; recover it with the program that made it",
                self.pool.display(),
                record.settings.kind.name()
            )));
        }
        let trace = self.verify.map(|name| open_trace(name, &record)).transpose()?;
        let hardware = Hardware {
            target: open_drive(
                self.target,
                "target",
                record.settings.run_id,
                &record.target,
                record.target_bytes,
            )?,
            engine: choose_engine(self.engine, &mut outcome.warnings)?,
            timeout: self.io_timeout,
            needs_zeros: true,
        };
        let cache_drive = self.open_cache_drive(&record, &hardware)?;
        let last_commit =
            self.redo(&pool, &record, &hardware, cache_drive.as_ref(), &mut outcome)?;
        pool.set_state(State::AtHome)?;
        let verdict = trace
            .map(|trace| verify(&trace, &pool, &record, last_commit, &hardware))
            .transpose()?;
        Ok(Outcome { verify: Maybe(verdict), ..outcome })
    }

    fn damaged(&self, error: Error) -> Error {
        give_up(error, &shell_word(&self.pool.to_string_lossy())).at(self.pool.display())
    }

    fn open_cache_drive(&self, record: &Record, target: &Hardware) -> Result<Option<Hardware>> {
        let Some(used) = &record.cache_drive else { return Ok(None) };
        // It is never taken from the pool: recovering copies would then empty the original's cache.
        let Some(path) = self.cache_target else {
            return Err(Error::input(format!(
                "{}: the run had its cache on a second drive, which was {}; name that drive with --cache-target",
                self.pool.display(),
                used.path
            )));
        };
        refuse_same_file(path, &[(self.pool, "the pool"), (self.target, "the target")])?;
        let id = record.settings.cache_drive_id();
        let drive = open_drive(path, "cache drive", id, &used.path, used.size_bytes)
            .map_err(|error| error.at("--cache-target"))?;
        Ok(Some(Hardware { target: drive, needs_zeros: false, ..*target }))
    }

    fn redo(
        &self,
        pool: &Pool,
        record: &Record,
        hardware: &Hardware,
        cache_drive: Option<&Hardware>,
        outcome: &mut Outcome,
    ) -> Result<LastCommit> {
        let settings = &record.settings;
        let mut memory = Memory::anonymous(settings.ram_bytes(), 0)?;
        if settings.pmem_bytes() > 0 {
            let len = settings.pool_offset + settings.pmem_bytes();
            memory.pmem = pool.map(len, false).map_err(|error| self.damaged(error))?;
        }
        let mut host = Host::new(memory, Payload::new(record.payload_seed));
        let mut device =
            with_cache_drive(hardware.device(&host.memory)?, cache_drive, &host.memory)?;
        // As in a run, set-up is not timed: pinning a volatile cache can take longer than recovery.
        let started = Instant::now();
        let mut driver = Driver::new(&mut *device, (), settings.depth);
        let mut has_device_failed = false;
        let mut await_io =
            |host: &mut Host| driver.await_io(host).inspect_err(|_| has_device_failed = true);
        let recovered = scheme::recover(settings, &mut host, &mut await_io);
        let Recovered { mut scheme, last_commit } = recovered
            .map_err(|error| if has_device_failed { error } else { self.damaged(error) })?;
        outcome.open_s = started.elapsed().as_secs_f64();
        driver.drain(&mut *scheme, &mut host)?;
        outcome.elapsed_s = started.elapsed().as_secs_f64();
        outcome.scheme = Some(settings.kind);
        (outcome.transaction, outcome.requests) =
            (last_commit.transaction, last_commit.mark.requests());
        outcome.blocks_redone = last_commit.blocks_to_redo;
        Ok(last_commit)
    }
}

/// The id in its label is both the proof that the run wrote to it and the consent.
fn open_drive(
    path: &Path,
    role: &str,
    id: u64,
    used_path: &str,
    size_bytes: u64,
) -> Result<Target> {
    let drive = Target::examine(path, true).map_err(|error| error.at(path.display()))?;
    if let Some(held) = &drive.signature {
        return Err(Error::input(format!(
            "{}: now holds {held}; give up the pool with --abandon",
            path.display()
        )));
    }
    if (drive.labelled_run(), drive.size_bytes) != (Some(id), size_bytes) {
        return Err(Error::input(format!(
            "{}: is not the {role} of this pool's run, or has been used or resized since; the run wrote to {used_path}. \
             If it has moved, name it; if not, give up the pool with --abandon",
            path.display()
        )));
    }
    Ok(drive)
}

fn open_trace(name: &str, record: &Record) -> Result<Trace> {
    if record.is_looped {
        return Err(Error::input(
            "the run had --loop or --runtime, and --verify can check one pass only; recover without it",
        ));
    }
    let trace = workload::open(name, &record.trace_options)?;
    let operations = trace.summary().operations_fingerprint();
    if trace.summary().fingerprint != record.trace_fingerprint
        || record.operations_fingerprint.as_ref().is_some_and(|it| Some(it) != operations)
    {
        return Err(Error::input(format!(
            "{name}: is not the trace that the pool's run replayed; name that one{}",
            workload::generators::pick_advice(name)
        )));
    }
    Ok(trace)
}

fn verify(
    trace: &Trace,
    pool: &Pool,
    record: &Record,
    last_commit: LastCommit,
    hardware: &Hardware,
) -> Result<Verdict> {
    let room_blocks = (record.map == MapKind::Wrap).then_some(record.map_blocks);
    let view = View { trace, mount: record.mount };
    let reach = view.reach()?;
    let map = Arc::new(AddressMap::new(&reach, record.map, room_blocks, "")?);
    let order_log = || {
        let offset = record.settings.pool_offset + record.settings.pmem_bytes();
        let open =
            || Ok(OrderLog::at(pool.map(offset + OrderLog::len(reach.requests), false)?, offset));
        record.logs_order.then(open).transpose()
    };
    // A commit that holds a flush had that flush's data made durable first.
    let (mark, mut ordinal, mut flushed) = (last_commit.mark, 0, 0);
    for_each_issued(view, order_log()?, |request| {
        ordinal += 1;
        if request.command == Command::SyncAll && ordinal <= mark.requests() {
            flushed = ordinal;
        }
        Ok(())
    })?;
    if ordinal < mark.requests() {
        return Err(Error::failed(
            "the work is recovered, but it cannot be verified: the order of the threads was lost with the power",
        ));
    }
    let mut expectation = Expectation::new(
        record.settings.promise(),
        record.settings.is_file_level,
        Reached { mark, flushed, synced: 0 },
    );
    let mut placer = Placer::new(map.clone(), record.alignment_bytes, Some(&record.settings));
    for_each_issued(view, order_log()?, |request| {
        placer.place(request).map(|job| expectation.add(&job, false))
    })?;

    let (touched, mut memory, mut tally) =
        (map.touched(&reach), bulk_io::buffer()?, Tally::default());
    let initial = record.is_prefilled.then_some(Content::Version(0));
    let (mut device, payload) = (hardware.device(&memory)?, Payload::new(record.payload_seed));
    let progress = Progress::start("verify", total_blocks(&touched), true);
    BulkIo { device: &mut *device, memory: &mut memory, payload: &payload, progress }.read_back(
        &touched,
        |sector, found| {
            tally.add(sector, expectation.fault(sector, found, 0, initial).map(|fault| || fault));
        },
    )?;
    Ok(tally.verdict)
}

/// Visits the requests in the order of the run, which is the trace's if there is no log of it.
fn for_each_issued(
    view: View,
    order_log: Option<OrderLog>,
    mut visit: impl FnMut(&CacheRequest) -> Result<()>,
) -> Result<()> {
    let Some(mut order) = order_log.map(Iterator::peekable) else {
        return view.for_each_request(|request, _| visit(request));
    };
    let mut threads = Vec::new();
    view.for_each_request(|request, thread| {
        threads.resize(threads.len().max(thread as usize + 1), VecDeque::new());
        threads[thread as usize].extend(order.peek().map(|_| *request));
        while let Some(next) =
            order.peek().and_then(|it| threads.get_mut(*it as usize)?.pop_front())
        {
            order.next();
            visit(&next)?;
        }
        Ok(())
    })
}
