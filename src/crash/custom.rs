//! Crash tests for a scheme that a user of the library has written.

use std::marker::PhantomData;
use std::panic::Location;

use super::events::{Event, Images};
use super::subject::{Life, Recording, Subject};
use crate::base::error::{Error, Result};
use crate::base::image::Image;
use crate::base::units::{BLOCK_LEN, SECTOR_BYTES, SECTORS_PER_BLOCK};
use crate::device::power_loss as disk;
use crate::pmem::{LINE_BYTES, power_loss as pmem};
use crate::replay::steps::Action;
use crate::scheme::{Content, Job, Payload, Promise, Timer, TracePrefix};
use crate::trace::{Command, Op};

/// One block of data.
pub type Block = [u8; 4096];

/// A scheme that can only be crash-tested, with [`crash_test`](crate::crash_test). For one that can
/// also be benchmarked, implement [`CacheScheme`](crate::CacheScheme).
///
/// It must make the writes between two commits durable all together or not at all.
pub trait Scheme {
    /// Requests address this many blocks, from the start of the disk.
    const DATA_BLOCKS: u64;
    /// The disk has this many blocks more, for a log.
    const LOG_BLOCKS: u64 = 0;
    /// The size of its persistent memory.
    const MEMORY_BYTES: usize;

    /// Recovers from whatever `storage` holds, which is zeros the first time.
    fn open(storage: &mut Storage) -> Self;
    /// Returns what was last written to `block`, committed or not.
    fn read(&mut self, storage: &mut Storage, block: u64) -> Block;
    /// Adds a write to the running transaction.
    fn write(&mut self, storage: &mut Storage, block: u64, data: &Block);
    /// Returns once the running transaction would survive power loss.
    fn commit(&mut self, storage: &mut Storage);
}

/// Persistent memory and a disk, both of which can lose power at any moment.
///
/// Every method panics on a range that is out of bounds.
pub struct Storage {
    pmem: Vec<u8>,
    disk: Vec<Block>,
    events: Vec<Event>,
}

impl Storage {
    fn holding(images: &Images) -> Self {
        let pmem = images.pmem.read(0, images.pmem.len_bytes());
        Self { pmem, disk: images.disk.blocks().copied().collect(), events: Vec::new() }
    }

    /// Reads persistent memory.
    pub fn load(&self, offset: usize, len: usize) -> &[u8] {
        &self.pmem[offset..offset + len]
    }

    /// Until a flush and then a fence, each aligned 8 bytes of this may be kept or lost.
    pub fn store(&mut self, offset: usize, bytes: &[u8]) {
        self.pmem[offset..][..bytes.len()].copy_from_slice(bytes);
        self.events.push(Event::Pmem(pmem::Event::Store { offset, bytes: bytes.into() }));
    }

    /// Starts writing back the cache lines of a range.
    #[track_caller]
    pub fn flush(&mut self, offset: usize, len: usize) {
        let lines = offset..(offset + self.load(offset, len).len()).next_multiple_of(LINE_BYTES);
        self.events.push(Event::Pmem(pmem::Event::Flush { lines, site: Location::caller() }));
    }

    /// Returns when everything flushed so far is durable.
    #[track_caller]
    pub fn fence(&mut self) {
        self.events.push(Event::Pmem(pmem::Event::Fence { site: Location::caller() }));
    }

    /// Reads a block of the disk.
    pub fn read_disk(&self, block: u64) -> Block {
        self.disk[block as usize]
    }

    /// Until the disk is flushed, each sector of this may be kept or lost.
    pub fn write_disk(&mut self, block: u64, data: &Block) {
        self.disk[block as usize] = *data;
        self.perform(disk::Event::WriteSent {
            id: 0,
            offset: block as usize * BLOCK_LEN,
            bytes: data[..].into(),
            fua: false,
        });
    }

    /// Returns when every write to the disk so far is durable.
    pub fn flush_disk(&mut self) {
        self.perform(disk::Event::FlushSent { id: 0 });
    }

    fn perform(&mut self, sent: disk::Event) {
        self.events
            .extend([sent, disk::Event::Completed { id: 0 }].map(|event| Event::Disk(event, None)));
    }
}

pub struct Custom<S> {
    payload: Payload,
    scheme: PhantomData<S>,
}

impl<S: Scheme> Custom<S> {
    pub fn new() -> Self {
        Self { payload: Payload::new(1), scheme: PhantomData }
    }

    /// A discard is a write of zeros, and part of a block is read first.
    fn apply(
        &self,
        scheme: &mut S,
        storage: &mut Storage,
        job: &Job,
        expected: &mut [Content],
    ) -> Result<()> {
        for block in job.blocks() {
            let (first_sector, mut data) = (block * SECTORS_PER_BLOCK, scheme.read(storage, block));
            let mut found = self.payload.identify(first_sector, &data);
            if let Some((sector, content)) =
                found.find(|(sector, content)| expected[*sector as usize] != *content)
            {
                return Err(Error::failed(format!(
                    "block {block} read as {content}, not {}",
                    expected[sector as usize]
                )));
            }
            drop(found);
            let Some(content) = job.effect() else { continue };
            let sectors = (first_sector..).zip(data.chunks_mut(SECTOR_BYTES as usize));
            for (sector, bytes) in sectors.filter(|(sector, _)| job.sectors.contains(sector)) {
                if job.op() == Op::Write {
                    self.payload.fill(sector, job.ordinal, bytes)
                } else {
                    bytes.fill(0)
                }
                expected[sector as usize] = content;
            }
            scheme.write(storage, block, &data);
        }
        Ok(())
    }
}

impl<S: Scheme> Subject for Custom<S> {
    fn blank_images(&self) -> Images {
        Images {
            pmem: Image::zeros(S::MEMORY_BYTES),
            disk: Image::zeros((S::DATA_BLOCKS + S::LOG_BLOCKS) as usize * BLOCK_LEN),
        }
    }

    fn data_blocks(&self) -> u64 {
        S::DATA_BLOCKS
    }

    fn promise(&self) -> Promise {
        Promise::LastCommit
    }

    fn commits_on_fua(&self) -> bool {
        true
    }

    fn atomic_blocks(&self) -> u64 {
        u64::MAX
    }

    fn live(&mut self, life: &Life, _: &mut fastrand::Rng) -> Result<Recording> {
        let (mut storage, mut expected) = (Storage::holding(life.images), life.contents.to_vec());
        let mut scheme = S::open(&mut storage);
        for step in life.steps {
            match &step.action {
                Action::Job(job) => {
                    storage.events.push(Event::Issued(job.ordinal));
                    self.apply(&mut scheme, &mut storage, job, &mut expected)?;
                    if job.op() == Op::Flush || job.command == Command::DurableWrite {
                        scheme.commit(&mut storage);
                        storage.events.push(Event::Acknowledged(job.ordinal));
                    }
                }
                Action::Timer(Timer::Commit) => scheme.commit(&mut storage),
                _ => {}
            }
        }
        Ok(Recording { events: storage.events, format_events: 0 })
    }

    fn recover(
        &mut self,
        images: &Images,
        contents: &mut Vec<Content>,
        _: &mut fastrand::Rng,
    ) -> Result<Option<TracePrefix>> {
        let mut storage = Storage::holding(images);
        let mut scheme = S::open(&mut storage);
        contents.clear();
        for block in 0..S::DATA_BLOCKS {
            contents.extend(
                self.payload
                    .identify(block * SECTORS_PER_BLOCK, &scheme.read(&mut storage, block))
                    .map(|it| it.1),
            );
        }
        Ok(None)
    }
}
