//! NVLog's log in persistent memory: a ring of entries, each with the changed sectors of one block.
//!
//! The root has the tail, the head, the place in the trace and the count of commits. An entry is a
//! 64-byte header (block, sectors, checksum) and those sectors. A commit writes entries and publishes.
//! To make room, a commit of the journal sends all dirty data home, and the new tail is published.

use crate::base::error::{Error, Result};
use crate::base::hash;
use crate::base::units::{BLOCK_LEN, SECTOR_LEN};
use crate::pmem::{LINE_BYTES, Region, Root, Segment};
use crate::scheme::{Host, Settings, TracePrefix};

/// An entry's header, and its longest data.
const LONGEST_ENTRY_LEN: u64 = (LINE_BYTES + BLOCK_LEN) as u64;

/// Positions are in bytes, and only grow.
pub struct Log {
    root: Root,
    offset: usize,
    /// An entry starts inside this, and may run past its end.
    ring_len: u64,
    run_id: u64,
    pub tail: u64,
    pub head: u64,
    pub mark: TracePrefix,
    pub commits: u64,
}

pub struct Entry {
    pub block: u64,
    sectors: u8,
    data_offset: usize,
}

pub fn entry_len(sectors: u8) -> u64 {
    (LINE_BYTES + sectors.count_ones() as usize * SECTOR_LEN) as u64
}

/// Each of `sectors`, as its bytes within the block and within an entry's data.
fn places(sectors: u8) -> impl Iterator<Item = (usize, usize)> {
    (0..8)
        .filter(move |sector| sectors & 1 << sector != 0)
        .enumerate()
        .map(|(index, sector)| (sector * SECTOR_LEN, index * SECTOR_LEN))
}

impl Log {
    pub fn new(settings: &Settings) -> Self {
        Self {
            root: Root::new(settings.pool_offset, settings.run_id),
            offset: settings.pool_offset + BLOCK_LEN,
            ring_len: u64::from(settings.scm_blocks - 1) * BLOCK_LEN as u64 - LONGEST_ENTRY_LEN,
            run_id: settings.run_id,
            tail: 0,
            head: 0,
            mark: TracePrefix::default(),
            commits: 0,
        }
    }

    pub fn free_len(&self) -> u64 {
        self.ring_len - (self.head - self.tail)
    }

    /// It is time to make room, if that is to be done before it runs out.
    pub fn is_filling_up(&self) -> bool {
        self.free_len() < self.ring_len / 4
    }

    fn offset_of(&self, position: u64) -> usize {
        self.offset + (position % self.ring_len) as usize
    }

    fn header(&self, position: u64, block: u64, sectors: u8) -> [u64; 3] {
        [block, sectors.into(), hash::of_words(&[self.run_id, position, block, sectors.into()])]
    }

    /// `slot` holds the block, in volatile memory.
    pub fn append(&mut self, host: &mut Host, block: u64, sectors: u8, slot: Segment) {
        let offset = self.offset_of(self.head);
        host.memory.pmem.stream_words(offset, &self.header(self.head, block, sectors));
        for (in_block, in_entry) in places(sectors) {
            host.memory.persist(slot.part(in_block, SECTOR_LEN), offset + LINE_BYTES + in_entry);
        }
        self.head += entry_len(sectors);
    }

    pub fn publish(&mut self, host: &mut Host) -> Result<()> {
        self.root.publish(&mut host.memory.pmem, [self.tail, self.head, self.mark.0, self.commits])
    }

    /// Gives the committed entries, oldest first.
    pub fn load(&mut self, host: &mut Host) -> Result<Vec<Entry>> {
        [self.tail, self.head, self.mark.0, self.commits] =
            self.root.load(&mut host.memory.pmem)?;
        let (mut position, mut entries) = (self.tail, Vec::new());
        while position < self.head {
            let offset = self.offset_of(position);
            let stored @ [block, sectors, _] = host.memory.pmem.words(offset);
            if stored != self.header(position, block, sectors as u8) {
                return Err(Error::failed(format!("the log entry at byte {offset} is damaged")));
            }
            entries.push(Entry { block, sectors: sectors as u8, data_offset: offset + LINE_BYTES });
            position += entry_len(sectors as u8);
        }
        Ok(entries)
    }
}

impl Entry {
    pub fn apply(&self, host: &mut Host, slot: Segment) {
        for (in_block, in_entry) in places(self.sectors) {
            let data = Segment {
                region: Region::Persistent,
                offset: self.data_offset + in_entry,
                len: SECTOR_LEN,
            };
            host.memory.copy(data, slot.part(in_block, SECTOR_LEN));
        }
    }
}
