//! Numbers requests and places them on the target.

use std::sync::Arc;

use super::map::AddressMap;
use crate::base::error::{Error, Result};
use crate::base::units::{BLOCK_BYTES, SECTOR_BYTES, SECTORS_PER_BLOCK};
use crate::scheme::{Counts, Job, Settings};
use crate::trace::{CacheRequest, Command, Handle, Op};

pub struct Placer {
    map: Arc<AddressMap>,
    /// Transfers that meet no cache are widened to this, as nothing could merge part of a sector.
    sector_bytes: u64,
    has_cache: bool,
    pub has_block_cache: bool,
    /// The scheme may keep the data of a discard, which is therefore no more than a death.
    discards_are_deaths: bool,
    pub placed: u64,
}

impl Placer {
    /// With no `settings`, it places for a cache that honours discards.
    pub fn new(map: Arc<AddressMap>, sector_bytes: u64, settings: Option<&Settings>) -> Self {
        let code = settings.map(|it| it.model().code);
        let (has_cache, discards_are_deaths) =
            code.map_or((true, false), |it| (it.has_cache, it.is_added));
        // A block cache takes whole blocks only, as a drive with sectors of 4 KiB does.
        let has_block_cache = settings.is_some_and(|it| it.model().block_cache.is_some());
        let sector_bytes = if has_block_cache { BLOCK_BYTES } else { sector_bytes };
        Self { map, sector_bytes, has_block_cache, has_cache, discards_are_deaths, placed: 0 }
    }

    #[inline(always)]
    pub fn place(&mut self, request: &CacheRequest) -> Result<Job> {
        let (start, end) = (request.offset_bytes, request.offset_bytes + request.len_bytes);
        let sectors = match request.op() {
            Op::Flush | Op::Discard if request.whole_blocks().is_empty() => 0..0,
            Op::Flush | Op::Discard => {
                let blocks = self.map.place(request.device, request.whole_blocks());
                blocks.start * SECTORS_PER_BLOCK..blocks.end * SECTORS_PER_BLOCK
            }
            Op::Read | Op::Write => {
                let blocks = request.blocks();
                let placed = self.map.place(request.device, blocks.clone());
                if placed.end - placed.start != blocks.end - blocks.start {
                    return Err(Error::failed(
                        "the trace changed after it was checked; leave it alone during a run",
                    ));
                }
                let is_cached = self.has_cache && !request.command.is_direct();
                let mask = if is_cached { SECTOR_BYTES } else { self.sector_bytes } - 1;
                let sector = |byte: u64| {
                    (byte - blocks.start * BLOCK_BYTES + placed.start * BLOCK_BYTES) / SECTOR_BYTES
                };
                sector(start & !mask)..sector((end + mask) & !mask)
            }
        };
        self.placed += 1;
        let CacheRequest { mut command, meta, inode, .. } = *request;
        if self.discards_are_deaths && command == Command::Discard {
            command = Command::Forget { was_on_disk: true };
        }
        let handle = if self.has_cache { request.handle } else { Handle::Alone };
        let counts = Counts::AsRequest;
        Ok(Job { id: 0, ordinal: self.placed, command, sectors, meta, inode, handle, counts })
    }
}
