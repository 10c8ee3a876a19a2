//! Whether a trace is long enough to show how much data its program uses.

use serde::Serialize;

use super::footprint::{Footprint, blocks_of};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::trace::request::Op;
use crate::trace::scan::Trace;

/// With uniform random requests, these are the shares when 91% and 96% of the data has been seen.
const GROWING_SHARE: f64 = 0.08;
const SETTLED_SHARE: f64 = 0.05;
/// A trace says little of a time that is longer than this many of its lengths.
pub const MOST_LENGTH_FACTOR: f64 = 10.0;

/// The blocks that a trace has touched so far. Quarters are counted in requests.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct WorkingSet {
    pub bytes: u64,
    /// The share of those blocks that only the last quarter of the trace touches.
    pub last_quarter_share: f64,
    /// How many times as long the trace should be. `None` if it is long enough.
    pub length_factor: Option<f64>,
}

impl WorkingSet {
    pub fn of(trace: &Trace) -> Result<Self> {
        let (mut touched, mut seen, mut by_quarter_bytes) = (Footprint::default(), 0, [0; 4]);
        let requests = trace.summary().request_count();
        trace.for_each_request(|request| {
            if matches!(request.op, Op::Read | Op::Write) {
                touched.insert(request.device, blocks_of(request));
            }
            by_quarter_bytes[(4 * seen / requests).min(3) as usize..].fill(touched.bytes());
            seen += 1;
            interrupt::check()
        })?;
        Ok(Self::from_quarters(by_quarter_bytes))
    }

    fn from_quarters(bytes: [u64; 4]) -> Self {
        let last_quarter_share = (bytes[3] - bytes[2]) as f64 / bytes[3].max(1) as f64;
        let length_factor = (last_quarter_share > GROWING_SHARE).then(|| settling_factor(bytes));
        Self { bytes: bytes[3], last_quarter_share, length_factor }
    }
}

/// Lets the growth go on slowing as it did from the second quarter to the fourth. The first quarter
/// is left out, because it holds the program's start.
fn settling_factor(bytes: [u64; 4]) -> f64 {
    let mut sizes = Vec::from(bytes.map(|it| it as f64));
    let mut step = sizes[3] - sizes[2];
    let slowing = (step / (sizes[1] - sizes[0])).sqrt().min(1.0);
    while (sizes.len() as f64) < 4.0 * MOST_LENGTH_FACTOR {
        for _ in 0..4 {
            step *= slowing;
            sizes.push(sizes[sizes.len() - 1] + step);
        }
        let (whole, three_quarters) = (sizes[sizes.len() - 1], sizes[sizes.len() / 4 * 3 - 1]);
        if whole - three_quarters < SETTLED_SHARE * whole {
            break;
        }
    }
    sizes.len() as f64 / 4.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::Request;

    fn of_blocks(blocks: impl Iterator<Item = u64>) -> WorkingSet {
        let write = Request { op: Op::Write, len_bytes: 4096, ..Request::flush(0, 0) };
        let requests = blocks.map(|block| Request { offset_bytes: 4096 * block, ..write });
        WorkingSet::of(&Trace::from_requests("test", requests.collect()).unwrap()).unwrap()
    }

    #[test]
    fn a_trace_of_the_advised_length_is_long_enough_and_not_far_too_long() {
        for requests in [5000, 10_000, 20_000] {
            let of_length = |factor: f64| {
                let mut random = fastrand::Rng::with_seed(requests);
                of_blocks((0..(factor * requests as f64) as u64).map(|_| random.u64(..10_000)))
            };
            let factor = of_length(1.0).length_factor.unwrap();
            assert_eq!(of_length(factor).length_factor, None, "{requests}");
            assert!(of_length(0.4 * factor).length_factor.is_some(), "{requests}");
        }
    }

    #[test]
    fn appends_never_settle_and_a_cycle_does_at_once() {
        assert_eq!(of_blocks(0..1000).length_factor, Some(MOST_LENGTH_FACTOR));
        assert_eq!(of_blocks((0..1000).map(|it| it % 100)).length_factor, None);
        assert_eq!(of_blocks(0..1).length_factor, None);
    }
}
