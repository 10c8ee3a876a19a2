//! Whether a block trace says enough to be replayed at the program's pace.

use crate::base::error::{Error, Result};
use crate::base::units::format_duration;
use crate::base::warning::Warning;
use crate::trace::Summary;

const LEAST_LATENCY_SHARE: f64 = 0.5;
const SOUND_LATENCY_SHARE: f64 = 0.95;

pub fn has_completions(trace: &Summary) -> bool {
    let share = trace.requests_with_latency as f64 / trace.request_count() as f64;
    share >= LEAST_LATENCY_SHARE && !trace.untimed
}

/// Refuses a trace that says too little, and otherwise returns what had to be guessed.
pub fn check(trace: &Summary) -> Result<Vec<Warning>> {
    let (known, all) = (trace.requests_with_latency, trace.request_count());
    let share = known as f64 / all as f64;
    if !has_completions(trace) {
        let lack = match known {
            _ if trace.untimed => "it has no times".into(),
            0 => "this block trace does not".into(),
            _ => format!("this block trace does so for only {known} of its {all} requests"),
        };
        return Err(Error::input(format!(
            "{}: --pace program needs to know when each request started and completed, and {lack}. {}",
            trace.name,
            remedy(trace)
        )));
    }
    let mut guesses = Vec::new();
    if !trace.names_threads() {
        guesses
            .push("it names no threads, so they are guessed from how its requests overlap".into());
    }
    if share < SOUND_LATENCY_SHARE {
        let unknown = all - known;
        guesses
            .push(format!("{unknown} requests have no completion, so they get the mean latency"));
    }
    if let Some(step_ns) = trace.time_step_ns {
        let step = format_duration(step_ns as f64);
        guesses
            .push(format!("its clock counts in steps of {step}, which hides the order of events"));
    }
    let message = format!(
        "the run's time is only an estimate of the program's, because of the trace: {}. A recording with `blktrace` has all that is needed",
        guesses.join("; ")
    );
    Ok(Vec::from_iter((!guesses.is_empty()).then(|| Warning::new("program-estimated", message))))
}

fn remedy(trace: &Summary) -> &'static str {
    match trace.format.as_str() {
        "biosnoop" | "iosnoop" | "etw" if !trace.untimed && trace.events.is_none() => {
            "Its times are those of completions. Pass --events D, which moves each back by its latency"
        }
        "csv" => {
            "If a column has the latency, name it, as in --columns latency=5:us. Otherwise record \
             again with `blktrace -d DEVICE`, or use --pace trace or --pace asap"
        }
        _ => {
            "Record it with `blktrace -d DEVICE`, or with ftrace's events block_bio_queue and \
             block_rq_complete, or record the program with `ubjbench capture`. Without that, use \
             --pace trace or --pace asap"
        }
    }
}
