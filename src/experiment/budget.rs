//! The gate across traces: two recordings of one program differ in every detail, so only a few
//! totals are compared, each with a budget.

use super::check::{Findings, Move, change, counterpart, refuse_partial};
use crate::base::error::{Error, Result};
use crate::base::output;
use crate::base::text::suggest;
use crate::base::units::{KIB, parse_share};
use crate::bench::{Bench, Plan};
use crate::report::{Better, METRICS, Metric, cases};
use crate::result::Run;
use crate::scheme::Kind;
use crate::spec::{Options, Typed};
use crate::trace::TraceOptions;
use crate::workload;

/// How much worse one figure may get.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    metric: &'static Metric,
    share: f64,
    /// A change of this size passes, whatever share it is.
    slack: f64,
}

const DEFAULT_SHARE: f64 = 0.1;
/// Each has its slack, which is about what two more timed commits send.
const DEFAULTS: [(&str, u64); 4] = [
    ("device.write_bytes", 256 * KIB),
    ("device.read_bytes", 256 * KIB),
    ("device.flushes", 4),
    ("device.fua_writes", 4),
];

/// `KEY=SHARE`. The key is a figure's path, and `device.` may be left out.
pub fn parse_budget(text: &str) -> std::result::Result<Budget, String> {
    let (key, share) =
        text.split_once('=').ok_or("write a figure and a share, as in device.flushes=25%")?;
    let (key, judged) = (key.trim(), METRICS.iter().filter(|it| it.better != Better::Neither));
    let is_named =
        |metric: &&Metric| metric.path == key || metric.path.strip_prefix("device.") == Some(key);
    let Some(metric) = judged.clone().find(is_named) else {
        let known = Vec::from_iter(judged.map(|it| it.path));
        return Err(format!("`{key}` is no figure that can get worse; {}", suggest(key, &known)));
    };
    Ok(Budget { metric, share: parse_share(share)?, slack: 0.0 })
}

/// The defaults, and those that were given. The last one for a figure counts.
fn in_force(given: &[Budget]) -> Vec<Budget> {
    let default = |(path, slack): (&str, u64)| Budget {
        metric: Metric::at(path),
        share: DEFAULT_SHARE,
        slack: slack as f64,
    };
    let mut budgets = Vec::from(DEFAULTS.map(default));
    for budget in given {
        budgets.retain(|other| other.metric.path != budget.metric.path);
        budgets.push(*budget);
    }
    budgets
}

/// What ext4 would send to the drive, or what a block trace did send. The timers are off, so that
/// the figures do not depend on how fast the recording machine was.
pub fn run_trace(name: &str) -> Result<Vec<Run>> {
    let trace_options = TraceOptions::default();
    let trace = workload::open(name, &trace_options)?;
    let mut options = Options { target: Some("sim".into()), ..Options::default() };
    let mut scheme = Kind::DIRECT;
    if trace.summary().file_ops.is_some() {
        let never = Typed { text: "never".into(), value: None };
        (options.commit_interval, options.dirty_expire) = (never.clone(), never.clone());
        options.checkpoint_interval = never;
        scheme = Kind::named("ordered").expect("a built-in scheme");
    }
    trace.warnings().iter().for_each(output::warn);
    let results =
        Bench::new(&Plan::new(&trace, &trace_options, &options, &[scheme])?)?.run_all()?;
    results.outcome().map(|()| results.runs)
}

pub fn check_across_traces(baseline: &[Run], result: &[Run], given: &[Budget]) -> Result<Findings> {
    refuse_partial(baseline, result)?;
    let (ours, mut findings) = (cases(result), Findings::default());
    for case in cases(baseline) {
        for before in &case.series {
            let after = counterpart(&case, before, &ours, true)?;
            for Budget { metric, share, slack } in in_force(given) {
                let medians = [before, after].map(|it| Some(it.estimate(metric)?.median));
                let [Some(was), Some(is)] = medians else {
                    if given.iter().any(|it| it.metric.path == metric.path) {
                        return Err(Error::input(format!(
                            "--budget {}: a run of {} has no such figure; choose one that both results have",
                            metric.path,
                            before.scheme.name()
                        )));
                    }
                    continue;
                };
                findings.compared += 1;
                if was == is {
                    continue;
                }
                let worse_by = if metric.better == Better::Higher { was - is } else { is - was };
                let fails = worse_by > slack.max(share * was);
                let verdict = match fails {
                    true => format!("OVER its budget of {}%", (1e4 * share).round() / 100.0),
                    false => "within its budget".into(),
                };
                let (shown, change) = ([was, is].map(|it| metric.format(it)), change(was, is));
                findings.moves.push(Move::new(
                    &case,
                    before,
                    metric.path,
                    shown,
                    change,
                    &verdict,
                    fails,
                ));
            }
        }
    }
    Ok(findings)
}
