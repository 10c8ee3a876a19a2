//! A run's two memories, and copies into, out of and between them.

use super::mapping::{Anchor, Mapping};
use super::persistent::Persist;
use super::persistent::Pmem;
use super::traffic::{LINE_BYTES, Traffic};
use crate::base::error::{Error, Result};
use crate::base::units::BLOCK_LEN;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Region {
    Volatile = 0,
    Persistent = 1,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Segment {
    pub region: Region,
    pub offset: usize,
    pub len: usize,
}

impl Segment {
    #[inline]
    pub fn part(self, skip: usize, len: usize) -> Self {
        debug_assert!(skip + len <= self.len);
        Self { offset: self.offset + skip, len, ..self }
    }
}

pub struct Memory {
    pub ram: Mapping,
    pub ram_traffic: Traffic,
    pub pmem: Pmem,
    /// Off when nothing will look at the data: copies of it are then counted, and not made.
    pub moves_data: bool,
}

impl Memory {
    /// Its persistent part is only modelled. It moves data, and is filled only as it is used.
    pub fn anonymous(ram_len: usize, pmem_len: usize) -> Result<Self> {
        let map = |len: usize| {
            Mapping::anonymous(len).map_err(|cause| {
                Error::input(format!("cannot map {len} bytes: {cause}; raise `ulimit -v`, or lower --cache-size (for direct: --depth)"))
            })
        };
        let (ram, pmem) = (map(ram_len)?, Pmem::new(map(pmem_len)?, Persist::Modelled));
        Ok(Self { ram, ram_traffic: Traffic::default(), pmem, moves_data: true })
    }

    /// Indexed by `Region`.
    pub fn anchors(&self) -> [Anchor; 2] {
        [self.ram.anchor(), self.pmem.anchor()]
    }

    #[inline]
    fn traffic(&mut self, region: Region) -> &mut Traffic {
        match region {
            Region::Volatile => &mut self.ram_traffic,
            Region::Persistent => &mut self.pmem.traffic,
        }
    }

    /// Looks without counting, as a device does.
    #[inline]
    pub fn peek(&mut self, from: Segment) -> &[u8] {
        match from.region {
            Region::Volatile => self.ram.bytes(from.offset, from.len),
            Region::Persistent => self.pmem.bytes(from.offset, from.len),
        }
    }

    /// Stores without counting, as a device does.
    #[inline]
    pub fn poke(&mut self, to: Segment, bytes: &[u8]) {
        match to.region {
            Region::Volatile => self.ram.bytes_mut(to.offset, to.len).copy_from_slice(bytes),
            Region::Persistent => self.pmem.store_uncounted(to.offset, bytes),
        }
    }

    #[inline]
    pub fn read(&mut self, from: Segment, to: &mut [u8]) {
        let traffic = self.traffic(from.region);
        traffic.reads += 1;
        traffic.read_bytes += from.len as u64;
        if self.moves_data {
            to.copy_from_slice(self.peek(from));
        }
    }

    #[inline]
    pub fn write(&mut self, to: Segment, bytes: &[u8]) {
        self.traffic(to.region).written_bytes += to.len as u64;
        if self.moves_data {
            self.poke(to, bytes);
        }
    }

    /// What `Pmem::stream` would count, where no data is moved.
    #[inline]
    fn count_streamed(&mut self, len: usize) {
        self.pmem.traffic.written_bytes += len as u64;
        self.pmem.traffic.flushed_lines += (len / LINE_BYTES) as u64;
    }

    /// Writes a block of persistent memory and flushes it.
    #[inline]
    #[track_caller]
    pub fn write_flushed(&mut self, offset: usize, block: &[u8]) {
        if self.moves_data {
            self.pmem.stream(offset, block);
        } else {
            self.count_streamed(BLOCK_LEN);
        }
    }

    /// As `Pmem::stream_words`, for a record that only recovery reads.
    #[inline]
    #[track_caller]
    pub fn stream_record(&mut self, offset: usize, fields: &[u64]) {
        if self.moves_data {
            self.pmem.stream_words(offset, fields);
        } else {
            self.count_streamed(LINE_BYTES);
        }
    }

    /// Copies whole lines of volatile memory into persistent memory and flushes them.
    #[inline]
    #[track_caller]
    pub fn persist(&mut self, from_ram: Segment, to_pmem: usize) {
        self.ram_traffic.reads += 1;
        self.ram_traffic.read_bytes += from_ram.len as u64;
        if self.moves_data {
            self.pmem.stream(to_pmem, self.ram.bytes(from_ram.offset, from_ram.len));
        } else {
            self.count_streamed(from_ram.len);
        }
    }

    /// A block at most.
    pub fn copy(&mut self, from: Segment, to: Segment) {
        if !self.moves_data {
            self.read(from, &mut []);
            return self.write(to, &[]);
        }
        let block = &mut [0; BLOCK_LEN][..from.len];
        self.read(from, block);
        self.write(to, block);
    }
}
