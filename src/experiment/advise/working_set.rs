//! Whether a trace is long enough to show how much data its program uses.

use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::range_map::RangeSet;
use crate::base::units::BLOCK_BYTES;
use crate::replay::view::View;
use crate::result::advice::WorkingSet;
use crate::trace::{Command, Op, Trace};
use crate::workload::{Journaling, Mount};

/// With uniform random requests, these are the shares when 91% and 96% of the data has been seen.
const GROWING_SHARE: f64 = 0.08;
const SETTLED_SHARE: f64 = 0.05;
/// A trace says little of a time that is longer than this many of its lengths.
pub const MOST_LENGTH_FACTOR: f64 = 10.0;
const SAMPLES: u64 = 1000;
/// A block's number fits below its device's.
const BLOCK_BITS: u32 = 52;

/// A block of a deleted file leaves the set, as it leaves a cache.
pub fn measure(trace: &Trace) -> Result<WorkingSet> {
    let summary = trace.summary();
    let mount = summary.file_ops.as_ref().map(|_| Mount::new(Journaling::Metadata));
    let (step, mut samples_bytes) = (summary.request_count().div_ceil(SAMPLES), vec![0]);
    let (mut live, mut live_blocks, mut most_blocks, mut seen) = (RangeSet::default(), 0, 0, 0u64);
    View { trace, mount }.for_each_request(|request, _| {
        let is_transfer = matches!(request.op(), Op::Read | Op::Write);
        let blocks = if is_transfer { request.blocks() } else { request.whole_blocks() };
        let first = u64::from(request.device) << BLOCK_BITS;
        let blocks = first + blocks.start..first + blocks.end;
        if matches!(request.command, Command::Discard | Command::Forget { .. }) {
            live_blocks -= live.remove(blocks);
        } else if is_transfer && !live.covers(&blocks) {
            live_blocks += blocks.end - blocks.start - live.remove(blocks.clone());
            live.set(blocks, ());
            most_blocks = live_blocks.max(most_blocks);
        }
        seen += 1;
        if seen.is_multiple_of(step) {
            samples_bytes.push(most_blocks * BLOCK_BYTES);
        }
        interrupt::check()
    })?;
    samples_bytes.push(most_blocks * BLOCK_BYTES);
    let bytes = [1, 2, 3, 4]
        .map(|quarter| samples_bytes[((samples_bytes.len() - 1) * quarter).div_ceil(4)]);
    let last_quarter_share = (bytes[3] - bytes[2]) as f64 / bytes[3].max(1) as f64;
    let length_factor = (last_quarter_share > GROWING_SHARE).then(|| settling_factor(bytes));
    Ok(WorkingSet { bytes: bytes[3], last_quarter_share, length_factor })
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
        measure(&Trace::from_requests("test", requests.collect()).unwrap()).unwrap()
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
    fn blocks_that_come_and_go_do_not_make_it_grow() {
        let at = |op, block: u64| Request {
            op,
            offset_bytes: 4096 * block,
            len_bytes: 4096,
            ..Request::flush(0, 0)
        };
        let requests = (0..5000).flat_map(|it| [at(Op::Discard, it), at(Op::Write, it + 100)]);
        let found = measure(&Trace::from_requests("test", requests.collect()).unwrap()).unwrap();
        assert_eq!((found.bytes, found.length_factor), (100 * 4096, None));
    }

    #[test]
    fn appends_never_settle_and_a_cycle_does_at_once() {
        assert_eq!(of_blocks(0..1000).length_factor, Some(MOST_LENGTH_FACTOR));
        assert_eq!(of_blocks((0..1000).map(|it| it % 100)).length_factor, None);
        assert_eq!(of_blocks(0..1).length_factor, None);
    }
}
