//! Keeps the probes' records in a temporary file until the recording has ended. Packing them costs
//! the traced program far less than lowering them would.
//!
//! A record is stored as its kind, its length, a mask of the words that differ from the last record
//! of its kind, and those differences.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::super::check_room;
use super::record::Kind;
use crate::trace::source::{Malformed, Parsed, put_difference, take_difference};

const MAX_WORDS: usize = 40;
const CHUNK_LEN: usize = 1 << 18;
const HEADER_LEN: usize = 4;

type LastOfEachKind = [[u64; MAX_WORDS]; Kind::ALL.len()];

pub struct SpoolWriter {
    /// It has no name, so the kernel removes it however we exit.
    file: File,
    written_bytes: u64,
    chunk: Vec<u8>,
    last: LastOfEachKind,
    /// After a failure it keeps what it has, and takes no more.
    pub failure: Option<io::Error>,
}

impl SpoolWriter {
    pub fn new() -> io::Result<Self> {
        let (file, chunk) = (tempfile::tempfile()?, vec![0; HEADER_LEN]);
        Ok(Self { file, written_bytes: 0, chunk, last: [[0; _]; _], failure: None })
    }

    pub fn add(&mut self, record: &[u64]) {
        let last = &mut self.last[record[0] as usize];
        self.chunk.extend([record[0] as u8, record.len() as u8]);
        let (mask_at, mut mask) = (self.chunk.len(), 0u64);
        self.chunk.extend([0; MAX_WORDS / 8]);
        for (nth, (word, last)) in record.iter().zip(last).enumerate() {
            if word != last {
                put_difference(&mut self.chunk, word.wrapping_sub(*last));
                (*last, mask) = (*word, mask | 1 << nth);
            }
        }
        self.chunk[mask_at..][..MAX_WORDS / 8]
            .copy_from_slice(&mask.to_le_bytes()[..MAX_WORDS / 8]);
        if self.chunk.len() >= CHUNK_LEN {
            self.write_chunk();
        }
    }

    fn write_chunk(&mut self) {
        let len = (self.chunk.len() - HEADER_LEN) as u32;
        self.chunk[..HEADER_LEN].copy_from_slice(&len.to_le_bytes());
        if self.failure.is_none() {
            let room = check_room(&self.file, self.chunk.len() as u64);
            match room.and_then(|()| self.file.write_all(&self.chunk)) {
                Ok(()) => self.written_bytes += self.chunk.len() as u64,
                Err(cause) => self.failure = Some(cause),
            }
        }
        self.chunk.truncate(HEADER_LEN);
    }

    pub fn finish(mut self) -> (SpoolReader, Option<io::Error>) {
        self.write_chunk();
        let reader = SpoolReader {
            file: Arc::new(self.file),
            left_bytes: 0..self.written_bytes,
            chunk: Vec::new(),
            taken: 0,
            last: [[0; _]; _],
        };
        (reader, self.failure)
    }
}

/// A clone goes on by itself from the same place.
#[derive(Clone)]
pub struct SpoolReader {
    file: Arc<File>,
    left_bytes: std::ops::Range<u64>,
    chunk: Vec<u8>,
    taken: usize,
    last: LastOfEachKind,
}

impl SpoolReader {
    pub fn next_record(&mut self) -> io::Result<Option<&[u64]>> {
        while self.taken == self.chunk.len() {
            if self.left_bytes.is_empty() {
                return Ok(None);
            }
            let mut len = [0; HEADER_LEN];
            self.file.read_exact_at(&mut len, self.left_bytes.start)?;
            self.chunk.resize(u32::from_le_bytes(len) as usize, 0);
            self.file.read_exact_at(&mut self.chunk, self.left_bytes.start + HEADER_LEN as u64)?;
            self.left_bytes.start += (HEADER_LEN + self.chunk.len()) as u64;
            self.taken = 0;
        }
        self.unpack().map(Some).map_err(|Malformed(cause)| io::Error::other(cause))
    }

    fn unpack(&mut self) -> Parsed<&[u64]> {
        let (head, mut rest) = self.chunk[self.taken..].split_at(2 + MAX_WORDS / 8);
        let (record, mut mask) = (&mut self.last[usize::from(head[0])], [0; 8]);
        mask[..MAX_WORDS / 8].copy_from_slice(&head[2..]);
        let mut mask = u64::from_le_bytes(mask);
        while mask != 0 {
            let word = &mut record[mask.trailing_zeros() as usize];
            *word = word.wrapping_add(take_difference(&mut rest)?);
            mask &= mask - 1;
        }
        self.taken = self.chunk.len() - rest.len();
        Ok(&record[..usize::from(head[1])])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_back_what_it_took_over_many_chunks() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut any_record = || {
            let kind = random.u64(..Kind::ALL.len() as u64);
            let words = (0..random.usize(..MAX_WORDS)).map(|_| random.u64(..) >> random.u32(..64));
            Vec::from_iter([kind].into_iter().chain(words))
        };
        let records = Vec::from_iter((0..20_000).map(|_| any_record()));
        let mut writer = SpoolWriter::new().unwrap();
        for record in &records {
            writer.add(record);
        }
        assert!(writer.written_bytes > 2 * CHUNK_LEN as u64);
        let (mut reader, _) = writer.finish();
        for record in &records {
            assert_eq!(reader.next_record().unwrap(), Some(&record[..]));
        }
        assert_eq!(reader.next_record().unwrap(), None);
    }
}
