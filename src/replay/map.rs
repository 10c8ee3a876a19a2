//! Where each block of a trace falls on the target.

use std::ops::Range;

use super::view::Reach;
use crate::base::error::{Error, Result};
use crate::base::units::{BLOCK_BYTES, format_size};
use crate::spec::MapKind;
use crate::trace::Extent;

pub struct AddressMap {
    pub kind: MapKind,
    /// The data takes this many blocks from the start of the target.
    pub blocks: u64,
    /// Runs of the trace's blocks in order, each with the block where it starts before any wrap.
    pieces: Vec<(Extent, u64)>,
}

fn packed(extents: impl IntoIterator<Item = Extent>) -> Vec<(Extent, u64)> {
    let mut end = 0u64;
    let place = |extent: Extent| {
        let start = end;
        end = end.saturating_add(extent.blocks);
        (extent, start)
    };
    extents.into_iter().map(place).collect()
}

/// Each device from its block zero to the last that is touched.
fn whole_devices(reach: &Reach) -> Vec<Extent> {
    let whole = |device| Extent { device, first_block: 0, blocks: 0 };
    let mut devices: Vec<_> = (0..reach.devices).map(whole).collect();
    for extent in &reach.extents {
        devices[extent.device as usize].blocks = extent.first_block + extent.blocks;
    }
    devices
}

impl AddressMap {
    /// `room_blocks` is `None` for a target that grows to fit. `beside` says what else takes room.
    pub fn new(
        reach: &Reach,
        kind: MapKind,
        room_blocks: Option<u64>,
        beside: &str,
    ) -> Result<Self> {
        let pieces = match kind {
            MapKind::Compact => packed(reach.extents.iter().copied()),
            _ => packed(whole_devices(reach)),
        };
        let blocks = pieces.last().map_or(0, |(extent, start)| start.saturating_add(extent.blocks));
        let too_small = |needed_blocks: u64, room_blocks: u64, remedy: &str| {
            Error::input(format!(
                "too small: the trace needs {} and it has {}{beside}; {remedy}",
                format_size(needed_blocks.saturating_mul(BLOCK_BYTES)),
                format_size(room_blocks * BLOCK_BYTES),
            ))
        };
        let largest_request_blocks = reach.max_transfer_bytes.div_ceil(BLOCK_BYTES) + 1;
        match (kind, room_blocks) {
            (MapKind::Auto, Some(room)) if blocks <= room => {
                Ok(Self { kind: MapKind::Identity, blocks, pieces })
            }
            (MapKind::Auto, _) => Self::new(reach, MapKind::Compact, room_blocks, beside),
            (MapKind::Wrap, None) => Err(Error::input(
                "--map wrap needs a target of fixed size; name a device or `sim`, or use --map compact",
            )),
            (MapKind::Wrap, Some(room)) if room < largest_request_blocks.min(blocks) => {
                Err(too_small(largest_request_blocks, room, "use a larger target"))
            }
            (MapKind::Wrap, Some(room)) => Ok(Self { kind, blocks: blocks.min(room), pieces }),
            (MapKind::Identity, Some(room)) if blocks > room => {
                Err(too_small(blocks, room, "use --map compact or a larger target"))
            }
            (_, Some(room)) if blocks > room => {
                Err(too_small(blocks, room, "use a larger target, or --map wrap"))
            }
            _ => Ok(Self { kind, blocks, pieces }),
        }
    }

    /// Whether different blocks of the trace may share one of the target.
    pub fn aliases(&self) -> bool {
        self.pieces
            .last()
            .is_some_and(|(extent, start)| start.saturating_add(extent.blocks) > self.blocks)
    }

    /// The place of `block`, or of the next that has one.
    #[inline]
    fn place_from(&self, device: u32, block: u64) -> u64 {
        let after =
            self.pieces.partition_point(|(it, _)| (it.device, it.first_block) <= (device, block));
        match after.checked_sub(1).map(|index| &self.pieces[index]) {
            Some((extent, start)) if extent.device == device => {
                start + extent.blocks.min(block - extent.first_block)
            }
            Some((extent, start)) => start + extent.blocks,
            None => 0,
        }
    }

    /// Where `blocks` go. Any that no read or write of the trace touches may be left out.
    #[inline]
    pub fn place(&self, device: u32, blocks: Range<u64>) -> Range<u64> {
        let start = self.place_from(device, blocks.start);
        let len = (self.place_from(device, blocks.end) - start).min(self.blocks);
        let start = if start + len <= self.blocks {
            start
        } else {
            (start % self.blocks).min(self.blocks - len)
        };
        start..start + len
    }

    /// The blocks of the target that the trace may read or write.
    pub fn touched(&self, reach: &Reach) -> Vec<Range<u64>> {
        if self.kind == MapKind::Compact || self.aliases() {
            return Vec::from_iter(Some(0..self.blocks));
        }
        let place = |it: Extent| self.place(it.device, it.first_block..it.first_block + it.blocks);
        reach.extents.iter().copied().map(place).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replay::view::View;
    use crate::trace::{Op, Request, Trace};

    fn map(kind: MapKind, room_blocks: u64) -> Result<AddressMap> {
        let write = |(device, block, blocks): (u32, u64, u64)| Request {
            op: Op::Write,
            offset_bytes: block * BLOCK_BYTES,
            len_bytes: blocks * BLOCK_BYTES,
            ..Request::flush(0, device)
        };
        let trace = Trace::from_requests("", [(0, 90, 4), (1, 0, 2), (0, 10, 2)].map(write).into());
        let reach = View { trace: &trace.unwrap(), mount: None }.reach()?;
        AddressMap::new(&reach, kind, Some(room_blocks), "")
    }

    #[test]
    fn devices_and_extents_never_alias_unless_wrapped() {
        let places =
            |map: &AddressMap| [map.place(0, 10..12), map.place(0, 91..94), map.place(1, 0..2)];
        assert_eq!(places(&map(MapKind::Auto, 96).unwrap()), [10..12, 91..94, 94..96]);
        assert_eq!(places(&map(MapKind::Auto, 95).unwrap()), [0..2, 3..6, 6..8]);
        assert_eq!(places(&map(MapKind::Wrap, 31).unwrap()), [10..12, 28..31, 1..3]);
        assert!(map(MapKind::Auto, 7).err().unwrap().to_string().contains("--map wrap"));
    }

    #[test]
    fn a_discard_stays_inside_its_own_device() {
        assert_eq!(map(MapKind::Compact, 8).unwrap().place(0, 11..1 << 40), 1..6);
        assert_eq!(map(MapKind::Identity, 96).unwrap().place(0, 11..1 << 40), 11..94);
        assert!(map(MapKind::Compact, 8).unwrap().place(0, 20..80).is_empty());
    }
}
