//! `--seeds`: repeats that each play the generator with another seed.

use std::collections::BTreeSet;

use super::plan::Plan;
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::warning::Warning;
use crate::result::FirstSeed;
use crate::scheme::Kind;
use crate::spec::{Options, Spec};
use crate::trace::{Trace, TraceOptions};
use crate::workload::{self, generators};

/// A trace for each seed. Without `--seeds` that is the named trace alone.
pub fn open_traces(name: &str, options: &TraceOptions, seeds: u32) -> Result<Vec<Trace>> {
    let mut traces = vec![workload::open(name, options)?];
    for step in 1..seeds {
        interrupt::check()?;
        let Some(later_name) = generators::with_later_seed(name, step.into()) else {
            let remedy = match traces[0].summary().format == "filebench" {
                true => format!("write it as gen:filebench,file={name}"),
                false => "use a generator such as gen:varmail, or leave out --seeds".into(),
            };
            return Err(Error::input(format!(
                "{name}: --seeds needs a generator, and this is a file; {remedy}"
            )));
        };
        traces.push(workload::open(&later_name, options)?);
    }
    Ok(traces)
}

/// A plan for each of the traces that `open_traces` gave. Together they make every repeat.
pub fn plans<'a>(
    traces: &'a [Trace],
    trace_options: &'a TraceOptions,
    options: &Options,
    schemes: &[Kind],
) -> Result<Vec<Plan<'a>>> {
    (1..=traces.len() as u32)
        .map(|repeat| plan_of(repeat, traces, trace_options, options, schemes))
        .collect()
}

/// The one of those plans that makes a repeat.
pub fn plan_of<'a>(
    repeat: u32,
    traces: &'a [Trace],
    trace_options: &'a TraceOptions,
    options: &Options,
    schemes: &[Kind],
) -> Result<Plan<'a>> {
    let mut plan = Plan::new(&traces[0], trace_options, options, schemes)?;
    if traces.len() > 1 {
        if repeat > 1 {
            let first_seed = Some(as_first_seed(&plan));
            let trace = &traces[repeat as usize - 1];
            plan = Plan { first_seed, ..Plan::new(trace, trace_options, options, schemes)? };
        }
        plan.repeats = repeat..=repeat;
    }
    plan.warnings.extend(identical_repeats(&plan.spec, traces));
    Ok(plan)
}

fn as_first_seed(plan: &Plan) -> FirstSeed {
    let (trace, [cache_bytes, journal_bytes, scm_bytes]) =
        (plan.trace.summary(), plan.spec.cache.sizes_bytes());
    FirstSeed {
        trace: trace.name.clone(),
        fingerprint: trace.fingerprint.clone(),
        operations_fingerprint: trace.operations_fingerprint().cloned(),
        cache_bytes,
        journal_bytes,
        scm_bytes,
    }
}

fn identical_repeats(spec: &Spec, traces: &[Trace]) -> Option<Warning> {
    let fingerprints = BTreeSet::from_iter(traces.iter().map(|trace| {
        let summary = trace.summary();
        summary.operations_fingerprint().unwrap_or(&summary.fingerprint)
    }));
    if !spec.is_simulated() || spec.repeats == 1 || fingerprints.len() > 1 {
        return None;
    }
    let cause = if traces.len() > 1 {
        "every seed gives the same trace; leave out --seeds".into()
    } else if traces[0].summary().name.starts_with(generators::PREFIX) {
        format!("a simulated run has no noise; use --seeds {} in place of --repeat", spec.repeats)
    } else {
        "a simulated run has no noise; leave out --repeat".to_string()
    };
    let message = format!("the repeats are identical and give no interval, because {cause}");
    Some(Warning::new("repeats-identical", message))
}
