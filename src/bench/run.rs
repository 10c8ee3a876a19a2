//! One run of one scheme, from the prefill to the last check.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::bulk_io::{self, BulkIo, anonymous, total_blocks};
use super::measured::Measured;
use super::plan::Plan;
use super::pool::{HEADER_LEN, Pool, Record, State};
use super::setup::{Placement, Setup};
use super::summary::summarise;
use crate::base::clock::{thread_cpu_ns, thread_queued_ns};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::output;
use crate::base::progress::{Progress, Runs};
use crate::base::range_map::RangeMap;
use crate::base::text::shell_word;
use crate::base::units::{SECTOR_BYTES, SECTORS_PER_BLOCK};
use crate::device::{Device, MemoryDisk, Null, Simulated, TargetKind};
use crate::measure::model_log;
use crate::measure::operations::OperationFigures;
use crate::measure::order_log::OrderLog;
use crate::measure::rapl::{POWERCAP, Rapl};
use crate::measure::recorder::Recorder;
use crate::measure::request_log::RequestFile;
use crate::pmem::{Memory, Persist, Pmem, Traffic};
use crate::replay::memory_cost::MemoryCost;
use crate::replay::placer::Placer;
use crate::replay::view::View;
use crate::replay::{Driver, Feed, InOrder, Stepper, Stop, Threads};
use crate::result::Run;
use crate::scheme::{self, Content, Counters, Host, JobRunner, Kind, Payload, Promise, Settings};
use crate::spec::Pace;
use crate::ssd::Drive;
use crate::verify::Verifier;

/// A plan, with the target and the pool that it runs on.
pub struct Bench<'a> {
    pub plan: &'a Plan<'a>,
    pub setup: Setup,
    pub request_file: Option<RequestFile>,
    pub shows_progress: bool,
    pub runs: Runs,
}

/// What is particular to one run.
pub(super) struct RunState {
    pub settings: Settings,
    pub placement: Arc<Placement>,
    repeat: u32,
    payload_seed: u64,
    /// Holds the data of a modelled target, when it is to be verified.
    disk: Option<MemoryDisk>,
}

impl RunState {
    pub(super) fn host(&self, plan: &Plan, pool: Option<&Pool>) -> Result<Host> {
        let (settings, moves_data) = (&self.settings, plan.spec.moves_data(self.settings.kind));
        let mut ram = anonymous(settings.ram_bytes())?;
        if moves_data && !plan.spec.is_simulated() {
            ram.prefault();
        }
        let len = HEADER_LEN + settings.pmem_bytes();
        let pmem = match pool {
            Some(pool) if settings.pmem_bytes() > 0 => pool.map(len, true)?,
            _ => Pmem::new(anonymous(if len > HEADER_LEN { len } else { 0 })?, Persist::Modelled),
        };
        let mut host =
            Host::new(Memory::new(ram, pmem, moves_data), Payload::new(self.payload_seed));
        host.deliveries = plan.spec.verifies.then(Vec::new);
        Ok(host)
    }
}

impl<'a> Bench<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Result<Self> {
        Ok(Self {
            plan,
            setup: Setup::new(plan)?,
            request_file: None,
            shows_progress: false,
            runs: Runs::new(plan.spec.schemes.len() * plan.spec.repeats as usize, 0),
        })
    }

    pub fn run(&mut self, kind: Kind, repeat: u32) -> Result<Run> {
        if let Some(file_system) = kind.kernel() {
            return self.run_on_kernel(kind, file_system, repeat);
        }
        let (spec, is_real) = (&self.plan.spec, self.setup.hardware.is_some());
        let placement = self.setup.placement(self.plan.mount(&self.plan.settings(kind, 0, 0)));
        // What an earlier run left on a target or in a pool must never pass for this one's.
        let run_id = if spec.is_simulated() { 0 } else { random_id()? };
        let mut state = RunState {
            settings: self.plan.settings(kind, placement.map.blocks, run_id),
            placement: placement.clone(),
            repeat,
            payload_seed: spec.seed ^ run_id,
            disk: (spec.verifies && !is_real).then(MemoryDisk::default),
        };
        let mut host = state.host(self.plan, self.setup.pool.as_ref())?;
        let log = state.settings.log_blocks();
        self.prepare(
            run_id,
            state.payload_seed,
            &Vec::from_iter(placement.touched.iter().cloned().chain(log)),
        )?;
        if let Some(mut log) = self.order_log(&state)? {
            log.clear(placement.requests);
        }
        let is_prepared = !interrupt::requested();
        let mut scheme = scheme::create(&state.settings, &mut host)?;
        let is_recoverable = is_prepared && self.open_record(&state)?;
        let (mut measured, mut verifier) = self.play(&mut state, &mut *scheme, &mut host).map_err(
            |error| match is_recoverable {
                true => error.then(format!(
                    "then run `{}` to finish the committed work",
                    self.recover_command()
                )),
                false => error,
            },
        )?;
        if let Some(pool) = self.setup.pool.as_mut().filter(|_| is_recoverable) {
            pool.set_state(State::AtHome)?;
        }
        // Ctrl-C in the prefill leaves a run of no requests, and nothing to verify.
        verifier.take_if(|_| !is_prepared);
        if let Some(verifier) = &mut verifier {
            let touched = &placement.touched;
            self.bulk_pass(
                state.payload_seed,
                state.disk.as_mut(),
                "verify",
                total_blocks(touched),
                |bulk| {
                    bulk.read_back(touched, |sector, found| verifier.check_at_home(sector, found))
                },
            )?;
        }
        measured.verdict = verifier.map(|verifier| verifier.tally.verdict);
        Ok(summarise(
            self.plan,
            &self.setup,
            kind,
            repeat,
            Some((&state.settings, &host)),
            &measured,
        ))
    }

    /// Every run starts from the same state of the target.
    pub(super) fn prepare(
        &mut self,
        run_id: u64,
        payload_seed: u64,
        ranges: &[Range<u64>],
    ) -> Result<()> {
        if let Some(pool) = &mut self.setup.pool {
            pool.set_state(State::Idle)?;
        }
        if let Some(hardware) = self.setup.hardware.as_mut().filter(|_| self.setup.has_label) {
            hardware.target.write_label(run_id)?;
            hardware.target.keep();
        }
        if !self.setup.is_prefilled {
            return Ok(());
        }
        self.bulk_pass(payload_seed, None, "prefill", total_blocks(ranges), |bulk| {
            bulk.prefill(ranges)
        })
    }

    fn bulk_pass(
        &self,
        payload_seed: u64,
        disk: Option<&mut MemoryDisk>,
        label: &str,
        blocks: u64,
        pass: impl FnOnce(&mut BulkIo) -> Result<()>,
    ) -> Result<()> {
        let mut memory = bulk_io::buffer()?;
        let mut device: Box<dyn Device> = match &self.setup.hardware {
            Some(hardware) => hardware.device(&memory)?,
            None => Box::new(Null::new(disk)),
        };
        let progress = Progress::start(&self.runs.label(label), blocks, self.shows_progress);
        pass(&mut BulkIo {
            device: &mut *device,
            memory: &mut memory,
            payload: &Payload::new(payload_seed),
            progress,
        })
    }

    pub(super) fn sector_bytes(&self) -> u64 {
        self.setup.hardware.as_ref().map_or(SECTOR_BYTES, |it| it.target.sector_bytes)
    }

    fn order_log(&self, state: &RunState) -> Result<Option<OrderLog>> {
        let Some(pool) = self.setup.pool.as_ref().filter(|_| self.plan.logs_order()) else {
            return Ok(None);
        };
        let offset = HEADER_LEN + state.settings.pmem_bytes();
        Ok(Some(OrderLog::at(
            pool.map(offset + OrderLog::len(state.placement.requests), false)?,
            offset,
        )))
    }

    /// Returns whether a crash from now on would leave something for `recover`.
    fn open_record(&mut self, state: &RunState) -> Result<bool> {
        let Some(hardware) =
            self.setup.hardware.as_ref().filter(|it| it.target.kind != TargetKind::Scratch)
        else {
            return Ok(false);
        };
        let path = &hardware.target.path;
        let record = Record {
            settings: state.settings.clone(),
            target: std::path::absolute(path).unwrap_or(path.clone()).to_string_lossy().into(),
            target_bytes: hardware.target.size_bytes,
            map: state.placement.map.kind,
            map_blocks: state.placement.map.blocks,
            alignment_bytes: self.sector_bytes(),
            mount: state.placement.mount,
            logs_order: self.plan.logs_order(),
            is_looped: self.plan.spec.most_passes() > 1,
            operations_fingerprint: self
                .plan
                .trace
                .summary()
                .file_ops
                .as_ref()
                .map(|ops| ops.fingerprint.clone()),
            is_prefilled: self.setup.is_prefilled,
            payload_seed: state.payload_seed,
            trace_fingerprint: self.plan.trace.summary().fingerprint.clone(),
            trace_options: self.plan.trace_options.clone(),
        };
        let Some(pool) = self.setup.pool.as_mut().filter(|pool| pool.is_named()) else {
            return Ok(false);
        };
        let commits = state.settings.promise() != Promise::FlushedData;
        pool.set_record(&record)?;
        pool.set_state(if commits { State::Running } else { State::AtHome })?;
        Ok(commits)
    }

    fn recover_command(&self) -> String {
        let word =
            |path: Option<&Path>| shell_word(&path.unwrap_or(Path::new("")).to_string_lossy());
        let spec = &self.plan.spec;
        format!(
            "ubjbench recover --pmem {} --target {}",
            word(spec.pool_path()),
            word(spec.target_path())
        )
    }

    pub(super) fn verifier(&self, state: &RunState) -> Verifier {
        let mut initial = RangeMap::default();
        if self.setup.is_prefilled || self.setup.hardware.is_none() {
            let content =
                if self.setup.is_prefilled { Content::Version(0) } else { Content::Zeros };
            initial.set(0..state.placement.map.blocks * SECTORS_PER_BLOCK, content);
        }
        Verifier::new(initial, state.settings.depth * self.plan.spec.jobs())
    }

    fn play(
        &mut self,
        state: &mut RunState,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
    ) -> Result<(Measured, Option<Verifier>)> {
        let (plan, spec, kind) = (self.plan, &self.plan.spec, state.settings.kind);
        if spec.jobs() > 1 {
            return self.play_on_jobs(state);
        }
        let has_drive = self.setup.hardware.is_some() || spec.is_simulated();
        if has_drive
            && plan.spec.drive.starts_steady()
            && self.shows_progress
            && (state.repeat, kind) == (1, plan.spec.schemes[0])
        {
            output::note("Ageing the modelled drive, which can take a quarter of a minute.");
        }
        let mut recorder = Recorder::new(state.settings.depth);
        recorder.order_log = self.order_log(state)?;
        let costs = plan.costs_to_charge()?;
        recorder.verifier = spec.verifies.then(|| self.verifier(state));
        recorder.model_log =
            self.setup.hardware.is_some().then(|| model_log::start(Drive::new(&plan.spec.drive)));
        let mut simulated = spec.is_simulated().then(|| Drive::new(&plan.spec.drive));
        let mut device: Box<dyn Device> = match (&self.setup.hardware, &mut simulated) {
            (Some(hardware), _) => hardware.device(&host.memory)?,
            (None, Some(drive)) => Box::new(Simulated::new(drive, state.disk.as_mut())),
            (None, None) => Box::new(Null::new(state.disk.as_mut())),
        };
        let placer =
            Placer::new(state.placement.map.clone(), self.sector_bytes(), Some(&state.settings));
        let view = View { trace: plan.trace, mount: state.placement.mount };
        let feed = Feed::start(Stepper::new(view, spec, placer, costs.as_ref())?)?;
        let threads = costs
            .as_ref()
            .map(|costs| Threads::new(plan.trace.summary().threads(), spec.depth, costs.cores));
        let mut input = Input { feed, threads };
        recorder.progress = Progress::start(
            &self.runs.label(&kind.name()),
            state.placement.requests.saturating_mul(spec.passes.unwrap_or(1).into()),
            self.shows_progress,
        );
        let mut driver = Driver::new(&mut *device, recorder, state.settings.depth);
        let mut warmup_bytes = 0;
        if spec.warmup.is_some() {
            // Draining leaves the cache warm and clean, so the figures hold no work of the warm-up's.
            input.replay(&mut driver, scheme, host, Pace::Asap)?;
            driver.drain(scheme, host)?;
            let requests = std::mem::take(&mut driver.observer.figures).requests;
            warmup_bytes = requests.read_bytes + requests.write_bytes;
        }
        driver.observer.request_log =
            self.request_file.take().map(|file| file.start_run(kind, state.repeat));
        let mut measured = self.measure(&mut driver, scheme, host, &mut input)?;

        let Recorder { figures, verifier, model_log, request_log, .. } = driver.observer;
        measured.warnings = device.finish()?;
        drop(device);
        measured.waited += request_log.as_ref().map_or(Duration::ZERO, |log| log.waited);
        self.request_file = request_log.map(|log| log.finish());
        let drive = simulated.or(model_log.map(|log| log.finish()));
        measured.ssd = drive.map(|drive| drive.finish(figures.origin_ns + measured.elapsed_ns));
        Ok((Measured { figures, warmup_bytes, call_costs: costs, ..measured }, verifier))
    }

    /// The part that is on the clock.
    fn measure(
        &self,
        driver: &mut Driver<Recorder>,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        input: &mut Input,
    ) -> Result<Measured> {
        if let Some(threads) = &mut input.threads {
            threads.take_steps(&mut input.feed, usize::MAX)?;
        }
        let (plan, spec) = (self.plan, &self.plan.spec);
        host.counters = Counters::default();
        (host.memory.ram_traffic, host.memory.pmem.traffic) =
            (Traffic::default(), Traffic::default());
        driver.memory_cost = (spec.is_simulated() || spec.adds_memory_latency)
            .then(|| MemoryCost::new(&plan.spec.dram, &plan.spec.memory, !spec.is_simulated()));
        let waited = |driver: &Driver<Recorder>, feed: &Feed| {
            feed.waited
                + driver.observer.model_log.as_ref().map_or(Duration::ZERO, |log| log.waited)
        };
        let kernel_counters = || self.setup.hardware.as_ref()?.target.kernel_counters();
        let (waited_before, kernel_before) = (waited(driver, &input.feed), kernel_counters());
        let ops_before = input.feed.issued_ops;
        driver.observer.figures.operations =
            input.threads.as_ref().map(|_| OperationFigures::default());
        let nvme = self.setup.nvme.as_ref().map(|drive| drive.watch());
        let rapl = (!spec.is_simulated()).then(|| Rapl::start(Path::new(POWERCAP))).flatten();
        let (queued_before_ns, cpu_before_ns, started) =
            (thread_queued_ns(), thread_cpu_ns(), SystemTime::now());

        let origin_ns = driver.restart_figures();
        driver.deadline_ns = spec.runtime_ns.map_or(u64::MAX, |it| origin_ns.saturating_add(it));
        driver.observer.start(origin_ns, spec.pace() == Pace::Trace);
        let stop = input.replay(driver, scheme, host, spec.pace())?;
        let drain_from_ns = driver.now_ns();
        driver.drain(scheme, host)?;

        let elapsed_ns = driver.now_ns() - origin_ns;
        Ok(Measured {
            is_partial: stop == Stop::Interrupted,
            ops: input.feed.issued_ops - ops_before,
            elapsed_ns,
            drain_ns: driver.now_ns() - drain_from_ns,
            cpu_ns: thread_cpu_ns() - cpu_before_ns,
            queued_ns: thread_queued_ns().saturating_sub(queued_before_ns),
            host_energy_j: rapl.and_then(Rapl::finish),
            drive_counters: nvme.map(|watch| watch.finish(Duration::from_nanos(elapsed_ns))),
            started: Some(started),
            waited: waited(driver, &input.feed) - waited_before,
            kernel: kernel_counters().zip(kernel_before).map(|(after, before)| after - before),
            ..Measured::default()
        })
    }
}

/// The steps of a run, with the program's threads if they set the pace.
struct Input {
    feed: Feed,
    threads: Option<Threads>,
}

impl Input {
    fn replay(
        &mut self,
        driver: &mut Driver<Recorder>,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        pace: Pace,
    ) -> Result<Stop> {
        match &mut self.threads {
            Some(threads) => driver.replay(scheme, host, &mut self.feed, threads),
            None => {
                driver.replay(scheme, host, &mut self.feed, &mut InOrder::new(pace == Pace::Trace))
            }
        }
    }
}

pub(super) fn random_id() -> Result<u64> {
    let mut bytes = [0; 8];
    let filled = rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty());
    filled
        .map(|_| u64::from_le_bytes(bytes))
        .map_err(|cause| Error::failed(format!("cannot get a random run id: {cause}")))
}
