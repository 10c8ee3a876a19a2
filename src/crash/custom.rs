//! Crash tests for a scheme that a user of the library has written.

use std::marker::PhantomData;
use std::ops::Range;
use std::panic::Location;

use super::events::{Event, EventList, Images};
use super::life::{Life, Recording, Style};
use super::subject::Subject;
use crate::base::error::Result;
use crate::base::image::Image;
use crate::base::units::{BLOCK_LEN, SECTORS_PER_BLOCK};
use crate::device::{DriveRole, power_loss as disk};
use crate::pmem::{LINE_BYTES, Memory, Region, Segment, power_loss as pmem};
use crate::scheme::gate::{Admission, Blocks, Cause, Fetch, Gate, Store, Ticket, Written};
use crate::scheme::{Content, Host, Job, Payload, TracePrefix};

const MOST_DEPTH: u32 = 8;
const PAYLOAD_SEED: u64 = 1;
/// A block passes through this memory on its way to or from the scheme.
const SCRATCH: Segment = Segment { region: Region::Volatile, offset: 0, len: BLOCK_LEN };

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
        Self { pmem, disk: images.disks[0].blocks().copied().collect(), events: Vec::new() }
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
        self.events.extend(
            [sent, disk::Event::Completed { id: 0 }]
                .map(|event| Event::Disk(event, DriveRole::Target, None)),
        );
    }
}

/// Makes a `Scheme` a store, so that it stands behind the same gate as any other.
struct Adapter<S> {
    scheme: S,
    storage: Storage,
    events: EventList,
    commits: Ticket,
}

impl<S: Scheme> Adapter<S> {
    fn call<T>(&mut self, method: impl FnOnce(&mut S, &mut Storage) -> T) -> T {
        let answer = method(&mut self.scheme, &mut self.storage);
        self.events.borrow_mut().append(&mut self.storage.events);
        answer
    }
}

impl<S: Scheme> Blocks for Adapter<S> {
    type Place = ();

    fn find(&mut self, _: u64) -> Option<()> {
        Some(())
    }

    fn read_block(&mut self, host: &mut Host, block: u64, _: Option<()>) -> Result<Fetch> {
        host.memory.poke(SCRATCH, &self.call(|scheme, storage| scheme.read(storage, block)));
        Ok(Fetch::Ready(SCRATCH))
    }

    fn write_block(
        &mut self,
        host: &mut Host,
        job: &Job,
        block: u64,
        _: Option<()>,
    ) -> Result<Written> {
        self.read_block(host, block, None)?;
        host.copy_in(job, block, SCRATCH);
        let data = host.memory.peek(SCRATCH).try_into().expect("it is one block");
        self.call(|scheme, storage| scheme.write(storage, block, data));
        Ok(Written::Yes)
    }
}

impl<S: Scheme> Store for Adapter<S> {
    fn discard(&mut self, _: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        for block in blocks {
            self.call(|scheme, storage| scheme.write(storage, block, &[0; BLOCK_LEN]));
        }
        Ok(Admission::Granted)
    }

    fn commit(&mut self, _: &mut Host, _: TracePrefix, _: Cause) -> Result<Option<Ticket>> {
        self.call(S::commit);
        self.commits += 1;
        Ok(Some(self.commits))
    }

    fn durable(&self) -> Ticket {
        self.commits
    }
}

pub struct Custom<S>(pub PhantomData<S>);

impl<S: Scheme> Subject for Custom<S> {
    fn blank_images(&self) -> Images {
        Images {
            pmem: Image::zeros(S::MEMORY_BYTES),
            disks: [(S::DATA_BLOCKS + S::LOG_BLOCKS) as usize * BLOCK_LEN, 0].map(Image::zeros),
        }
    }

    fn data_blocks(&self) -> u64 {
        S::DATA_BLOCKS
    }

    fn live(&mut self, life: &Life, random: &mut fastrand::Rng) -> Result<Recording> {
        let mut host = Host::new(Memory::anonymous(BLOCK_LEN, 0)?, Payload::new(PAYLOAD_SEED));
        let style = Style::any(random, MOST_DEPTH, false);
        let recording = life.record(style, &mut host, random, |_, driver| {
            let (mut storage, events) =
                (Storage::holding(life.images), driver.observer.events.clone());
            let scheme = S::open(&mut storage);
            events.borrow_mut().append(&mut storage.events);
            let adapter = Adapter { scheme, storage, events, commits: 0 };
            Ok(Box::new(Gate::new(adapter, MOST_DEPTH, style.groups_commits())))
        })?;
        // Such a scheme has no formatting, so its promise holds from its first store.
        Ok(Recording { format_events: 0, ..recording })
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
        let payload = Payload::new(PAYLOAD_SEED);
        for block in 0..S::DATA_BLOCKS {
            let data = scheme.read(&mut storage, block);
            contents.extend(payload.identify(block * SECTORS_PER_BLOCK, &data).map(|it| it.1));
        }
        Ok(None)
    }
}
