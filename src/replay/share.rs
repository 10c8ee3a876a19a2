//! Divides a trace between the threads of `--jobs`.
//!
//! The target is cut into stripes, and each stripe belongs to one thread. So requests that overlap
//! keep their order. A flush, and a request that lies in two stripes, is made by the first thread
//! while all the others wait.

use super::step::{Action, Step};
use crate::base::hash;
use crate::base::units::{BLOCK_BYTES, SECTOR_BYTES};
use crate::trace::Op;

#[derive(Debug, Clone, Copy)]
pub struct Share {
    index: u32,
    count: u32,
    stripe_shift: u32,
}

impl Share {
    /// Each thread gets many stripes, unless that would make requests cross them often.
    pub fn new(index: u32, count: u32, data_blocks: u64, max_transfer_bytes: u64) -> Self {
        let stripe_bytes = (data_blocks * BLOCK_BYTES / 256 / u64::from(count))
            .max(64 * max_transfer_bytes)
            .max(BLOCK_BYTES);
        Self {
            index,
            count,
            stripe_shift: (stripe_bytes.next_power_of_two() / SECTOR_BYTES).ilog2(),
        }
    }

    pub fn keep_own(&self, steps: &mut Vec<Step>) {
        for step in std::mem::replace(steps, Vec::with_capacity(steps.len())) {
            let Action::Job(job) = &step.action else { continue };
            let [first, last] = [job.sectors.start, job.sectors.end.max(1) - 1]
                .map(|sector| sector >> self.stripe_shift);
            if job.command.is_barrier() || job.op() != Op::Flush && first != last {
                let meet = Step { action: Action::Meet, joins_barrier: false, ..step };
                steps.extend(
                    [Some(meet.clone()), (self.index == 0).then_some(step), Some(meet)]
                        .into_iter()
                        .flatten(),
                );
            } else if hash::mix(first) % u64::from(self.count) == u64::from(self.index) {
                steps.push(step);
            }
        }
    }
}
