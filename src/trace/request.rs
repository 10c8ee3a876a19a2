//! One request of a trace, whatever format it came in.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    /// Everything written before it must be durable when it completes. It has no range.
    Flush,
    Discard,
}

/// What the layout knows of a request, beyond what a block trace can say.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Plain,
    /// A write that an fsync of its inode must commit. With `data_too`, an fdatasync must as well.
    Change { data_too: bool },
    /// A read or a write that goes round the cache, as with `O_DIRECT`.
    Direct,
    /// A discard of blocks that no file holds any more. The cache drops them, and the device hears
    /// nothing. With `was_on_disk`, committed metadata may still point to them.
    Dead { was_on_disk: bool },
    /// A flush that only sends the dirty blocks of its range home. With `waits` it ends when they
    /// are there, and a later sync of its inode makes them durable.
    WriteBack { waits: bool },
    /// A flush that commits only if its inode has a change that is not committed. With no inode it
    /// commits whatever there is. With `or_flush`, the device is flushed if no commit does that.
    Commit { data_only: bool, or_flush: bool },
    /// A flush of the device alone, after the write-backs of its inode.
    DeviceFlush,
    /// A flush that only drops the clean blocks of its range from the cache.
    Evict,
}

impl Role {
    /// With `Op::Flush`: it is one of the waits that a sync is made of.
    pub fn is_barrier(self) -> bool {
        !matches!(self, Self::WriteBack { .. } | Self::Evict)
    }
}

/// The largest read or write that a trace may hold.
pub const MAX_TRANSFER_BYTES: u64 = 1 << 30;

/// Only a flush has a length of zero. A write that asks for a flush first is two requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request {
    /// Trace time. It never steps back.
    pub time_ns: u64,
    pub offset_bytes: u64,
    pub len_bytes: u64,
    /// Counts from zero without gaps, in order of first appearance.
    pub device: u32,
    pub op: Op,
    /// Force unit access: this write must be durable when it completes.
    pub fua: bool,
    /// File system metadata, as the trace flags it.
    pub meta: bool,
    pub role: Role,
    /// The inode that the role is about, counting from 1. Zero is none.
    pub inode: u32,
}

impl Request {
    pub fn flush(time_ns: u64, device: u32) -> Self {
        let (offset_bytes, len_bytes, fua, meta) = (0, 0, false, false);
        Self {
            time_ns,
            offset_bytes,
            len_bytes,
            device,
            op: Op::Flush,
            fua,
            meta,
            role: Role::Plain,
            inode: 0,
        }
    }
}

/// One pass over a trace.
pub trait RequestSource: Send {
    /// Appends the next few thousand requests to `batch`, and none once the trace has ended.
    fn fill(&mut self, batch: &mut Vec<Request>) -> crate::base::error::Result<()>;
}
