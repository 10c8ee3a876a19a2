//! One run of one scheme, from the prefill to the last check.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use super::bulk_io::{self, BulkIo, total_blocks};
use super::hardware::{Hardware, open_device, with_cache_drive};
use super::measured::Measured;
use super::plan::Plan;
use super::pool::{CacheDriveRecord, HEADER_LEN, Record, State};
use super::run_state::RunState;
use super::setup::Setup;
use super::summary::summarise;
use super::{cache_drive, jobs, overhead};
use crate::base::error::{Error, Result};
use crate::base::progress::{Progress, Runs};
use crate::base::range_map::RangeMap;
use crate::base::text::shell_word;
use crate::base::units::{SECTOR_BYTES, SECTORS_PER_BLOCK};
use crate::base::{interrupt, output};
use crate::device::{Device, MemoryDisk, Simulated, TargetKind};
use crate::measure::model_log;
use crate::measure::order_log::OrderLog;
use crate::measure::rapl::{POWERCAP, Rapl};
use crate::measure::recorder::Recorder;
use crate::measure::request_log::RequestFile;
use crate::replay::Driver;
use crate::result::Run;
use crate::scheme::{self, Content, Host, JobRunner, Kind, Payload, Promise};
use crate::spec::Pace;
use crate::ssd::Drive;
use crate::verify::{SharedVerifier, Verifier};

/// A plan, with the target and the pool that it runs on.
pub struct Bench<'a> {
    pub plan: &'a Plan<'a>,
    /// Those of the seeds after the first.
    pub later_plans: &'a [Plan<'a>],
    pub setup: Setup,
    pub request_file: Option<RequestFile>,
    pub shows_progress: bool,
    /// No request reaches the scheme or the drive, so a run shows the program's time alone.
    pub skips_storage: bool,
    pub runs: Runs,
}

impl<'a> Bench<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Result<Self> {
        Ok(Self {
            plan,
            later_plans: &[],
            setup: Setup::new(plan)?,
            request_file: None,
            shows_progress: false,
            skips_storage: false,
            runs: Runs::new(plan.spec.schemes.len() * plan.spec.repeats as usize, 0),
        })
    }

    pub fn run(&mut self, kind: Kind, repeat: u32) -> Result<Run> {
        if let Some(file_system) = kind.kernel() {
            return self.run_on_kernel(kind, file_system, repeat);
        }
        let (plan, spec, hardware) = (self.plan, &self.plan.spec, self.setup.hardware.as_ref());
        let placement = self.setup.placement(plan.mount(&plan.settings(kind, 0, 0)));
        // What an earlier run left on a target or in a pool must never pass for this one's.
        let run_id = if spec.is_simulated() { 0 } else { random_id()? };
        let (settings, seed) =
            (plan.settings(kind, placement.map.blocks, run_id), spec.seed ^ run_id);
        let state = RunState {
            plan,
            placement: placement.clone(),
            repeat,
            payload_seed: seed,
            sector_bytes: hardware.map_or(SECTOR_BYTES, |it| it.target.sector_bytes),
            verifier: spec.verifies.then(|| self.verifier(placement.map.blocks, settings.depth)),
            settings,
        };
        // It holds the data of a modelled target, when that is to be verified.
        let mut disk = (spec.verifies && hardware.is_none()).then(MemoryDisk::default);
        let mut host = state.host(self.setup.pool.as_ref())?;
        let (touched, log) = (&placement.touched, state.settings.log_blocks());
        self.prepare(run_id, seed, &Vec::from_iter(touched.iter().cloned().chain(log)))?;
        self.prepare_cache_drive(&state)?;
        if let Some(mut log) = self.order_log(&state)? {
            log.clear(placement.requests);
        }
        let is_prepared = !interrupt::requested();
        let mut scheme = match self.skips_storage {
            true => Box::new(overhead::Nothing),
            false => scheme::create(&state.settings, &mut host)?,
        };
        let is_recoverable = is_prepared && self.open_record(&state)?;
        let mut measured = match self.play(&state, &mut *scheme, &mut host, disk.as_mut()) {
            Err(error) if is_recoverable => return Err(error.then(self.recovery_advice())),
            outcome => outcome?,
        };
        if let Some(pool) = self.setup.pool.as_mut().filter(|_| is_recoverable) {
            pool.set_state(State::AtHome)?;
        }
        // Ctrl-C in the prefill leaves a run of no requests, and nothing to verify.
        if let Some(verifier) = state.verifier.as_ref().filter(|_| is_prepared) {
            let mut verifier = verifier.lock();
            let target = self.setup.hardware.as_ref();
            self.bulk_pass(target, seed, disk.as_mut(), "verify", total_blocks(touched), |bulk| {
                bulk.read_back(touched, |sector, found| verifier.check_at_home(sector, found))
            })?;
            measured.verdict = Some(verifier.tally.verdict.clone());
        }
        Ok(summarise(plan, &self.setup, kind, repeat, Some((&state.settings, &host)), &measured))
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
        self.prefill(self.setup.hardware.as_ref(), payload_seed, ranges)
    }

    fn prefill(&self, drive: Option<&Hardware>, seed: u64, ranges: &[Range<u64>]) -> Result<()> {
        self.bulk_pass(drive, seed, None, "prefill", total_blocks(ranges), |it| it.prefill(ranges))
    }

    fn prepare_cache_drive(&mut self, state: &RunState) -> Result<()> {
        let settings = &state.settings;
        let Some(drive) = self.setup.cache_drive.as_mut().filter(|_| settings.has_cache_drive())
        else {
            return Ok(());
        };
        drive.target.write_label(settings.cache_drive_id())?;
        drive.target.keep();
        if !self.setup.is_prefilled {
            return Ok(());
        }
        let cache = 0..settings.scm_blocks.into();
        self.prefill(self.setup.cache_drive.as_ref(), state.payload_seed, &[cache])
    }

    fn cache_drive(&self, state: &RunState) -> Option<&Hardware> {
        self.setup.cache_drive.as_ref().filter(|_| state.settings.has_cache_drive())
    }

    fn bulk_pass(
        &self,
        drive: Option<&Hardware>,
        payload_seed: u64,
        disk: Option<&mut MemoryDisk>,
        label: &str,
        blocks: u64,
        pass: impl FnOnce(&mut BulkIo) -> Result<()>,
    ) -> Result<()> {
        let mut memory = bulk_io::buffer()?;
        let mut device = open_device(drive, &memory, disk)?;
        let progress = Progress::start(&self.runs.label(label), blocks, self.shows_progress);
        let payload = &Payload::new(payload_seed);
        pass(&mut BulkIo { device: &mut *device, memory: &mut memory, payload, progress })
    }

    fn order_log(&self, state: &RunState) -> Result<Option<OrderLog>> {
        let Some(pool) = self.setup.pool.as_ref().filter(|_| self.plan.logs_order()) else {
            return Ok(None);
        };
        let offset = HEADER_LEN + state.settings.pmem_bytes();
        let memory = pool.map(offset + OrderLog::len(state.placement.requests), false)?;
        Ok(Some(OrderLog::at(memory, offset)))
    }

    /// Returns whether a crash from now on would leave something for `recover`.
    fn open_record(&mut self, state: &RunState) -> Result<bool> {
        let Some(hardware) =
            self.setup.hardware.as_ref().filter(|it| it.target.kind != TargetKind::Scratch)
        else {
            return Ok(false);
        };
        let cache_drive = self.cache_drive(state).map(|it| &it.target);
        if cache_drive.is_some_and(|it| it.kind == TargetKind::Scratch) {
            return Ok(false);
        }
        let whole_path = |path: &Path| -> String {
            std::path::absolute(path).unwrap_or(path.into()).to_string_lossy().into()
        };
        let trace = self.plan.trace.summary();
        let record = Record {
            settings: state.settings.clone(),
            target: whole_path(&hardware.target.path),
            cache_drive: cache_drive.map(|it| CacheDriveRecord {
                path: whole_path(&it.path),
                size_bytes: it.size_bytes,
            }),
            target_bytes: hardware.target.size_bytes,
            map: state.placement.map.kind,
            map_blocks: state.placement.map.blocks,
            alignment_bytes: state.sector_bytes,
            mount: state.placement.mount,
            logs_order: self.plan.logs_order(),
            is_looped: self.plan.spec.most_passes() > 1,
            operations_fingerprint: trace.operations_fingerprint().cloned(),
            is_prefilled: self.setup.is_prefilled,
            payload_seed: state.payload_seed,
            trace_fingerprint: trace.fingerprint.clone(),
            trace_options: self.plan.trace_options.clone(),
        };
        let Some(pool) = self.setup.pool.as_mut().filter(|pool| pool.is_named()) else {
            return Ok(false);
        };
        let commits = state.settings.promise() != Promise::FlushedData
            || state.settings.model().block_cache.is_some();
        pool.set_record(&record)?;
        pool.set_state(if commits { State::Running } else { State::AtHome })?;
        Ok(commits)
    }

    fn recovery_advice(&self) -> String {
        let paths = [self.plan.spec.pool_path(), self.plan.spec.target_path()];
        let [pool, target] =
            paths.map(|it| shell_word(&it.unwrap_or(Path::new("")).to_string_lossy()));
        format!(
            "then run `ubjbench recover --pmem {pool} --target {target}` to finish the committed work"
        )
    }

    fn verifier(&self, blocks: u64, depth: u32) -> SharedVerifier {
        let mut initial = RangeMap::default();
        if self.setup.is_prefilled || self.setup.hardware.is_none() {
            let content =
                if self.setup.is_prefilled { Content::Version(0) } else { Content::Zeros };
            initial.set(0..blocks * SECTORS_PER_BLOCK, content);
        }
        Verifier::new(initial, depth * self.plan.spec.jobs()).into()
    }

    fn play(
        &mut self,
        state: &RunState,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        disk: Option<&mut MemoryDisk>,
    ) -> Result<Measured> {
        let (spec, kind) = (&self.plan.spec, state.settings.kind);
        let hardware = self.setup.hardware.as_ref();
        if spec.jobs() > 1 {
            return jobs::play(state, hardware);
        }
        let has_drive = hardware.is_some() || spec.is_simulated();
        if has_drive
            && spec.drive.starts_steady()
            && self.shows_progress
            && (state.repeat, kind) == (1, spec.schemes[0])
        {
            output::note("Ageing the modelled drive, which can take a quarter of a minute.");
        }
        let mut recorder = state.recorder(0);
        recorder.order_log = self.order_log(state)?;
        let costs = self.plan.costs_to_charge()?;
        // By `DriveRole`.
        let cache_profile =
            spec.cache_drive.iter().filter(|_| kind.has_cache_drive()).map(|it| &it.profile);
        let profiles = [&spec.drive].into_iter().chain(cache_profile).filter(|_| has_drive);
        let mut drives = Vec::from_iter(profiles.map(Drive::new));
        let mut device: Box<dyn Device> = if spec.is_simulated() {
            Box::new(Simulated::new(&mut drives, disk))
        } else {
            recorder.model_logs = drives.drain(..).map(model_log::start).collect();
            let target = open_device(hardware, &host.memory, disk)?;
            with_cache_drive(target, self.cache_drive(state), &host.memory)?
        };
        if spec.pace() != Pace::Asap {
            device.keep_schedule();
        }
        let mut input = state.input(costs.as_ref(), None)?;
        let requests = state.placement.requests.saturating_mul(spec.passes.unwrap_or(1).into());
        recorder.progress =
            Progress::start(&self.runs.label(&kind.name()), requests, self.shows_progress);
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
        if let Some(threads) = &mut input.threads {
            threads.take_steps(&mut input.feed, usize::MAX)?;
        }

        let kernel_counters = || hardware?.target.kernel_counters();
        let kernel_before = kernel_counters();
        let nvme = self.setup.nvme.as_ref().map(|drive| drive.watch());
        let rapl = (!spec.is_simulated()).then(|| Rapl::start(Path::new(POWERCAP))).flatten();
        let mut measured = state.measure(&mut driver, scheme, host, &mut input, |_| false)?;
        measured.host_energy_j = rapl.and_then(Rapl::finish);
        measured.drive_counters =
            nvme.map(|it| it.finish(Duration::from_nanos(measured.elapsed_ns)));
        measured.kernel =
            kernel_counters().zip(kernel_before).map(|(after, before)| after - before);

        let Recorder { figures, model_logs, request_log, .. } = driver.observer;
        measured.warnings = device.finish()?;
        drop(device);
        measured.waited += request_log.as_ref().map_or(Duration::ZERO, |log| log.waited);
        self.request_file = request_log.map(|log| log.finish());
        drives.extend(model_logs.into_iter().map(|log| log.finish()));
        let end_ns = figures.origin_ns + measured.elapsed_ns;
        let mut summaries = drives.into_iter().map(|drive| drive.finish(end_ns));
        (measured.ssd, measured.cache_ssd) = (summaries.next(), summaries.next());
        if let Some((target, drive)) = self.setup.hardware.as_ref().zip(self.cache_drive(state)) {
            measured.warnings.extend(cache_drive::warnings(
                self.plan,
                &target.target,
                &drive.target,
            ));
        }
        Ok(Measured { figures, warmup_bytes, call_costs: costs, ..measured })
    }
}

pub(super) fn random_id() -> Result<u64> {
    let mut bytes = [0; 8];
    let filled = rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty());
    filled
        .map(|_| u64::from_le_bytes(bytes))
        .map_err(|cause| Error::failed(format!("cannot get a random run id: {cause}")))
}
