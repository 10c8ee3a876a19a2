//! What is particular to one run of a model, and the part of it that is on the clock. With
//! `--jobs`, every thread goes through the same steps.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::measured::Measured;
use super::overhead::own_ns_per_request;
use super::plan::Plan;
use super::pool::{HEADER_LEN, Pool};
use super::setup::Placement;
use crate::base::clock::{stolen_ns, thread_cpu_ns, thread_queued_ns};
use crate::base::error::Result;
use crate::measure::operations::OperationFigures;
use crate::measure::recorder::Recorder;
use crate::pmem::Memory;
use crate::replay::memory_cost::MemoryCost;
use crate::replay::placer::Placer;
use crate::replay::share::Share;
use crate::replay::view::View;
use crate::replay::{Driver, Feed, InOrder, Stepper, Stop, Threads};
use crate::scheme::{Host, JobRunner, Payload, Settings};
use crate::spec::Pace;
use crate::spec::call_costs::CallCosts;
use crate::verify::SharedVerifier;

pub struct RunState<'a> {
    pub plan: &'a Plan<'a>,
    pub settings: Settings,
    pub placement: Arc<Placement>,
    pub repeat: u32,
    pub payload_seed: u64,
    pub sector_bytes: u64,
    pub verifier: Option<SharedVerifier>,
}

/// The steps of a run, with the program's threads if they set the pace.
pub struct Input {
    pub feed: Feed,
    pub threads: Option<Threads>,
    /// What the loop itself takes for each request, if lateness is measured.
    own_ns: u64,
}

impl Input {
    pub fn replay(
        &mut self,
        driver: &mut Driver<Recorder>,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        pace: Pace,
    ) -> Result<Stop> {
        match &mut self.threads {
            Some(threads) => driver.replay(scheme, host, &mut self.feed, threads),
            None if pace == Pace::Trace => {
                driver.replay(scheme, host, &mut self.feed, &mut InOrder::paced(self.own_ns))
            }
            None => driver.replay(scheme, host, &mut self.feed, &mut InOrder::new(false)),
        }
    }
}

impl RunState<'_> {
    pub fn host(&self, pool: Option<&Pool>) -> Result<Host> {
        let (spec, settings) = (&self.plan.spec, &self.settings);
        let pool_len =
            if settings.pmem_bytes() > 0 { HEADER_LEN + settings.pmem_bytes() } else { 0 };
        let mut memory =
            Memory::anonymous(settings.ram_bytes(), if pool.is_none() { pool_len } else { 0 })?;
        memory.moves_data = spec.moves_data(settings.kind);
        if memory.moves_data && !spec.is_simulated() {
            memory.ram.prefault();
        }
        if let Some(pool) = pool.filter(|_| pool_len > 0) {
            memory.pmem = pool.map(pool_len, true)?;
        }
        let mut host = Host::new(memory, Payload::new(self.payload_seed));
        host.deliveries = spec.verifies.then(Vec::new);
        Ok(host)
    }

    /// `job` counts the threads of `--jobs` from zero.
    pub fn recorder(&self, job: u32) -> Recorder {
        let mut recorder = Recorder::new(self.settings.depth);
        recorder.verifier =
            self.verifier.as_ref().map(|it| it.with_first_id(job * self.settings.depth));
        recorder
    }

    pub fn input(&self, costs: Option<&CallCosts>, share: Option<Share>) -> Result<Input> {
        let Plan { trace, spec, .. } = self.plan;
        let placer =
            Placer::new(self.placement.map.clone(), self.sector_bytes, Some(&self.settings));
        let mut stepper =
            Stepper::new(View { trace, mount: self.placement.mount }, spec, placer, costs)?;
        stepper.share = share;
        let threads = match self.plan.concurrency {
            Some(concurrency) => Some(Threads::of_blocks(concurrency.threads, self.settings.depth)),
            None => costs.map(|it| Threads::new(trace.summary().threads(), spec.depth, it.cores)),
        };
        let measures_lateness = spec.pace() == Pace::Trace && !spec.is_simulated();
        let own_ns = measures_lateness.then(own_ns_per_request).flatten().unwrap_or(0.0) as u64;
        Ok(Input { feed: Feed::start(stepper)?, threads, own_ns })
    }

    /// `goes_on` is asked at each stop of the loop. The figures stay with the driver's recorder.
    pub fn measure(
        &self,
        driver: &mut Driver<Recorder>,
        scheme: &mut dyn JobRunner,
        host: &mut Host,
        input: &mut Input,
        goes_on: impl Fn(Stop) -> bool,
    ) -> Result<Measured> {
        let spec = &self.plan.spec;
        (host.counters, host.memory.ram_traffic, host.memory.pmem.traffic) = Default::default();
        host.has_filled = false;
        driver.memory_cost = (spec.is_simulated() || spec.adds_memory_latency)
            .then(|| MemoryCost::new(&spec.dram, &spec.memory, !spec.is_simulated()));
        let waited = |recorder: &Recorder, feed: &Feed| {
            feed.waited + recorder.model_logs.iter().map(|log| log.waited).sum::<Duration>()
        };
        let (waited_before, ops_before) =
            (waited(&driver.observer, &input.feed), input.feed.issued_ops);
        driver.observer.figures.operations =
            spec.call_costs.as_ref().map(|_| OperationFigures::default());
        let stolen_before_ns = stolen_ns();
        let (queued_before_ns, cpu_before_ns, started) =
            (thread_queued_ns(), thread_cpu_ns(), SystemTime::now());

        let origin_ns = driver.restart_figures();
        driver.moment.deadline_ns =
            spec.runtime_ns.map_or(u64::MAX, |it| origin_ns.saturating_add(it));
        driver.observer.start(origin_ns, spec.pace() == Pace::Trace);
        let mut stop = input.replay(driver, scheme, host, spec.pace())?;
        while goes_on(stop) {
            driver.catch_up();
            stop = input.replay(driver, scheme, host, spec.pace())?;
        }
        let drain_from_ns = driver.moment.now_ns;
        let fill = driver.observer.figures.fill;
        driver.drain(scheme, host)?;
        // The drain makes room too, but no work comes after it.
        driver.observer.figures.fill = fill;

        Ok(Measured {
            is_partial: stop == Stop::Interrupted,
            ops: input.feed.issued_ops - ops_before,
            elapsed_ns: driver.moment.now_ns - origin_ns,
            drain_ns: driver.moment.now_ns - drain_from_ns,
            cpu_ns: thread_cpu_ns() - cpu_before_ns,
            queued_ns: thread_queued_ns().saturating_sub(queued_before_ns),
            stolen_ns: stolen_ns().saturating_sub(stolen_before_ns),
            started: Some(started),
            waited: waited(&driver.observer, &input.feed) - waited_before,
            ..Measured::default()
        })
    }
}
