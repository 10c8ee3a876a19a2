//! One operation on a device.

use crate::pmem::Segment;
use crate::trace::Op;

/// Small and dense, so that it can index a table. Reused once the operation has completed.
pub type OpId = u32;

/// Which drive an operation is for. Only a scheme with a cache on a second drive has both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DriveRole {
    Target = 0,
    Cache = 1,
}

#[derive(Debug, Clone)]
pub struct DeviceOp {
    pub op: Op,
    pub drive: DriveRole,
    pub offset_bytes: u64,
    pub len_bytes: u64,
    /// This write must be durable when it completes.
    pub fua: bool,
    /// The memory that a read fills or a write sends, in order.
    pub segments: Vec<Segment>,
}

impl DeviceOp {
    /// It has no length yet.
    #[inline]
    pub fn new(op: Op, drive: DriveRole, offset_bytes: u64) -> Self {
        Self { op, drive, offset_bytes, len_bytes: 0, fua: false, segments: Vec::new() }
    }

    /// Extends the transfer.
    #[inline]
    pub fn push(&mut self, segment: Segment) {
        self.len_bytes += segment.len as u64;
        match self.segments.last_mut() {
            Some(last)
                if last.region == segment.region && last.offset + last.len == segment.offset =>
            {
                last.len += segment.len;
            }
            _ => self.segments.push(segment),
        }
    }

    pub fn end_bytes(&self) -> u64 {
        self.offset_bytes + self.len_bytes
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Completion {
    pub id: OpId,
    pub done_ns: u64,
}
