//! A trace as one scheme gets it. A block trace is the same for all. File operations are lowered
//! as the scheme's own file system would lower them.

use super::program::Inference;
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::range_map::RangeSet;
use crate::trace::{CacheRequest, Extent, Op, Trace};
use crate::workload::{Lowering, Mount};

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub trace: &'a Trace,
    /// `None` for a block trace, and for the block view of file operations.
    pub mount: Option<Mount>,
}

/// What a view needs of a target.
pub struct Reach {
    /// The blocks that reads and writes touch, in order.
    pub extents: Vec<Extent>,
    pub devices: u32,
    pub max_transfer_bytes: u64,
    pub requests: u64,
}

impl View<'_> {
    pub fn lowering(self) -> Result<Option<Lowering>> {
        self.mount.map_or(Ok(None), |mount| Lowering::start(self.trace, mount))
    }

    /// Visits each request with the thread that it is from.
    pub fn for_each_request(
        self,
        mut visit: impl FnMut(&CacheRequest, u32) -> Result<()>,
    ) -> Result<()> {
        if let Some(mut lowering) = self.lowering()? {
            while let Some((op, requests)) = lowering.next_op()? {
                interrupt::check()?;
                requests.iter().try_for_each(|request| visit(request, op.thread))?;
            }
            return Ok(());
        }
        let mut inference = Inference::new(self.trace.summary());
        self.trace.for_each_request(|it| visit(&it.into(), inference.add(it).own.thread))
    }

    pub fn reach(self) -> Result<Reach> {
        let summary = self.trace.summary();
        let Some(mut lowering) = self.lowering()? else {
            return Ok(Reach {
                extents: self.trace.footprint().extents().collect(),
                devices: summary.devices,
                max_transfer_bytes: summary.max_transfer_bytes,
                requests: summary.request_count(),
            });
        };
        lowering.marks_handles = false;
        let (mut touched, mut max_transfer_bytes, mut requests) = (RangeSet::default(), 0, 0);
        while let Some((_, of_op)) = lowering.next_op()? {
            interrupt::check()?;
            requests += of_op.len() as u64;
            for request in of_op.iter().filter(|it| matches!(it.op(), Op::Read | Op::Write)) {
                let blocks = request.blocks();
                // Most requests lie in a run that is known. One lookup finds that out.
                if !touched.covers(&blocks) {
                    touched.set(blocks, ());
                }
                max_transfer_bytes = request.len_bytes.max(max_transfer_bytes);
            }
        }
        let extents = touched.runs().map(|(run, ())| Extent {
            device: 0,
            first_block: run.start,
            blocks: run.end - run.start,
        });
        Ok(Reach { extents: extents.collect(), devices: 1, max_transfer_bytes, requests })
    }
}
