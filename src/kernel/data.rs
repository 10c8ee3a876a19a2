//! The bytes that real writes write. No two sectors are the same, so that neither a drive nor a
//! file system gains by compressing them or by storing them once.

use std::io::IoSlice;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use rustix::io::ReadWriteFlags;

use crate::base::interrupt;
use crate::base::units::{BLOCK_LEN, SECTOR_BYTES};
use crate::scheme::Payload;

/// One thread's memory for reads and writes. It is aligned for direct I/O, and already mapped.
/// A transfer that is longer takes several calls.
pub struct Buffer {
    memory: Vec<u8>,
    aligned: Range<usize>,
    payload: Payload,
    next_sector: u64,
    /// It holds the start of the next write already.
    is_prepared: bool,
}

impl Buffer {
    /// Each buffer needs a `seed` of its own.
    pub fn new(least_bytes: u64, seed: u64) -> Self {
        let len = (least_bytes as usize).max(1).next_multiple_of(BLOCK_LEN);
        let memory = vec![1; len + BLOCK_LEN];
        let start = memory.as_ptr().align_offset(BLOCK_LEN);
        let (aligned, payload) = (start..start + len, Payload::new(seed));
        Self { memory, aligned, payload, next_sector: 0, is_prepared: false }
    }

    fn part(&self, len_bytes: u64) -> Range<usize> {
        let len = len_bytes.min(self.aligned.len() as u64) as usize;
        self.aligned.start..self.aligned.start + len
    }

    /// Makes the data of the next write. Call it first, so that the write's latency leaves it out.
    pub fn prepare(&mut self, len_bytes: u64) {
        let part = self.part(len_bytes.next_multiple_of(SECTOR_BYTES));
        let sectors = part.len() as u64 / SECTOR_BYTES;
        self.payload.fill(self.next_sector, 0, &mut self.memory[part]);
        (self.next_sector, self.is_prepared) = (self.next_sector + sectors, true);
    }

    pub fn write(
        &mut self,
        file: BorrowedFd,
        mut bytes: Range<u64>,
        flags: ReadWriteFlags,
    ) -> rustix::io::Result<()> {
        while !bytes.is_empty() && !interrupt::requested() {
            let left_bytes = bytes.end - bytes.start;
            if !self.is_prepared {
                self.prepare(left_bytes);
            }
            self.is_prepared = false;
            let data = [IoSlice::new(&self.memory[self.part(left_bytes)])];
            bytes.start += rustix::io::pwritev2(file, &data, bytes.start, flags)? as u64;
        }
        Ok(())
    }

    pub fn read(&mut self, file: BorrowedFd, bytes: Range<u64>) -> rustix::io::Result<()> {
        self.is_prepared = false;
        for offset_bytes in bytes.clone().step_by(self.aligned.len()) {
            let part = self.part(bytes.end - offset_bytes);
            rustix::io::pread(file, &mut self.memory[part], offset_bytes)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn the_writes_of_several_threads_do_not_compress() {
        let mut file = tempfile::tempfile().unwrap();
        let (mut buffers, mut end) = ([1, 2].map(|seed| Buffer::new(8192, seed)), 0);
        for (index, len) in [100, 4096, 4096, 100, 20_000].repeat(20).into_iter().enumerate() {
            let buffer = &mut buffers[index % 2];
            buffer.prepare(len);
            buffer.write(file.as_fd(), end..end + len, ReadWriteFlags::empty()).unwrap();
            end += len;
        }
        let mut bytes = Vec::new();
        assert_eq!(file.read_to_end(&mut bytes).unwrap() as u64, end);
        assert!(zstd::bulk::compress(&bytes, 9).unwrap().len() >= bytes.len());
    }
}
