//! What the write cache stores: a block with the count of commits, two words for each entry, and
//! then the entries' data. An entry's words are its block and its transaction. All are checked words.
//!
//! The first two parts are the *metadata*. A cache on a drive has a copy of them in DRAM.
//!
//! - A commit: data and entries, fence; the count, fence; erase the entries that they replace, fence.
//! - Write-back: blocks with FUA, erase their entries, fence.
//!
//! On a drive the layout starts at byte 0, and a label follows it. Each fence is a flush of that
//! drive, and write-back flushes the origin in place of FUA.

use std::collections::BTreeSet;

use crate::base::error::{Error, Result};
use crate::base::units::BLOCK_LEN;
use crate::base::words;
use crate::device::{DeviceOp, DriveRole};
use crate::pmem::{Region, Segment, checked_word, unchecked_value};
use crate::scheme::cache::Slot;
use crate::scheme::{Host, Settings};
use crate::trace::Op;

const ENTRY_LEN: usize = 16;
/// Linux writes changed metadata to the drive in regions of this size.
const REGION_LEN: usize = 64 << 10;

pub struct Records {
    pub is_on_drive: bool,
    pub entries: u32,
    /// An entry is committed if its transaction is not above this.
    pub commits: u64,
    /// Where the metadata is in the pool, or its copy in DRAM.
    offset: usize,
    run_id: u64,
    changed_regions: BTreeSet<usize>,
}

pub struct Stored {
    pub entry: Slot,
    pub block: u64,
    pub transaction: u64,
}

impl Records {
    pub fn new(settings: &Settings) -> Self {
        let (blocks, is_on_drive) = (settings.scm_blocks as usize, settings.has_cache_drive());
        Self {
            is_on_drive,
            entries: (blocks - 1 - (blocks * ENTRY_LEN).div_ceil(BLOCK_LEN)) as u32,
            commits: 0,
            offset: match is_on_drive {
                true => settings.block_cache_ram_offset(),
                false => settings.pool_offset + settings.block_cache_pmem_offset(),
            },
            run_id: settings.run_id,
            changed_regions: BTreeSet::new(),
        }
    }

    pub fn metadata_len(&self) -> usize {
        BLOCK_LEN + (self.entries as usize * ENTRY_LEN).next_multiple_of(BLOCK_LEN)
    }

    pub fn cache_len(&self) -> usize {
        self.data_offset(self.entries)
    }

    /// From the start of the cache.
    pub fn data_offset(&self, entry: Slot) -> usize {
        self.metadata_len() + entry as usize * BLOCK_LEN
    }

    /// For a cache in persistent memory.
    pub fn data(&self, entry: Slot) -> Segment {
        self.segment(self.data_offset(entry), BLOCK_LEN)
    }

    fn segment(&self, offset: usize, len: usize) -> Segment {
        let region = if self.is_on_drive { Region::Volatile } else { Region::Persistent };
        Segment { region, offset: self.offset + offset, len }
    }

    /// Each word has its own salt, so that no word passes in another place or another run.
    fn salt(&self, offset: usize) -> u64 {
        self.run_id ^ offset as u64
    }

    fn entry_offset(entry: Slot) -> usize {
        BLOCK_LEN + entry as usize * ENTRY_LEN
    }

    /// `None` erases the word.
    fn store(&mut self, host: &mut Host, offset: usize, value: Option<u64>) {
        let word = value.map_or(0, |value| checked_word(value, self.salt(offset)));
        if self.is_on_drive {
            host.memory.poke(self.segment(offset, 8), &word.to_le_bytes());
            self.changed_regions.extend(offset.checked_sub(BLOCK_LEN).map(|it| it / REGION_LEN));
        } else {
            host.memory.pmem.store_word(self.offset + offset, word);
            host.memory.pmem.flush(self.offset + offset, 8);
        }
    }

    /// The entry will be part of the next commit.
    pub fn describe(&mut self, host: &mut Host, entry: Slot, block: u64) {
        self.store(host, Self::entry_offset(entry), Some(block));
        self.store(host, Self::entry_offset(entry) + 8, Some(self.commits + 1));
    }

    pub fn erase(&mut self, host: &mut Host, entry: Slot) {
        self.store(host, Self::entry_offset(entry) + 8, None);
    }

    pub fn count_commit(&mut self, host: &mut Host) {
        self.commits += 1;
        self.store(host, 0, Some(self.commits));
    }

    /// A drive needs no formatting, because what an earlier run left there has another salt.
    pub fn format(&mut self, host: &mut Host) -> Result<()> {
        if self.is_on_drive || host.memory.moves_data {
            let metadata = self.segment(0, self.metadata_len());
            host.memory.poke(metadata, &vec![0; metadata.len]);
        }
        if self.is_on_drive {
            return Ok(());
        }
        host.memory.pmem.store_word(self.offset, checked_word(0, self.salt(0)));
        host.memory.pmem.flush(self.offset, self.metadata_len());
        self.fence(host)
    }

    pub fn fence(&self, host: &mut Host) -> Result<()> {
        host.memory.pmem.fence()
    }

    /// Moves a part of the metadata between the drive and its copy.
    pub fn transfer(&self, op: Op, offset: usize, len: usize) -> DeviceOp {
        let mut transfer = DeviceOp::new(op, DriveRole::Cache, offset as u64);
        transfer.push(self.segment(offset, len.min(self.metadata_len() - offset)));
        transfer
    }

    pub fn take_writes_of_changes(&mut self) -> Vec<DeviceOp> {
        let regions = std::mem::take(&mut self.changed_regions);
        let write = |region| self.transfer(Op::Write, BLOCK_LEN + region * REGION_LEN, REGION_LEN);
        regions.into_iter().map(write).collect()
    }

    /// Reads the count of commits, and gives every entry that is in use.
    pub fn load(&mut self, host: &mut Host) -> Result<Vec<Stored>> {
        let mut found = Vec::new();
        for entry in 0..self.entries {
            let offset = Self::entry_offset(entry);
            let stored: [u64; 2] = words::read(host.memory.peek(self.segment(offset, ENTRY_LEN)));
            let block = unchecked_value(stored[0], self.salt(offset));
            match (block, unchecked_value(stored[1], self.salt(offset + 8))) {
                (Some(block), Some(transaction)) => {
                    found.push(Stored { entry, block, transaction })
                }
                // Power loss has kept only the second word of a new entry.
                (None, Some(transaction)) if stored[0] == 0 => {
                    found.push(Stored { entry, block: u64::MAX, transaction })
                }
                (None, None) if self.is_on_drive => {
                    host.memory.poke(self.segment(offset, ENTRY_LEN), &[0; ENTRY_LEN])
                }
                _ if stored[1] == 0 => {}
                _ => return Err(self.damaged(offset)),
            }
        }
        let [word] = words::read(host.memory.peek(self.segment(0, 8)));
        let may_be_new = self.is_on_drive && found.iter().all(|it| it.transaction == 1);
        let commits = unchecked_value(word, self.salt(0)).or(may_be_new.then_some(0));
        self.commits = commits.ok_or_else(|| self.damaged(0))?;
        let is_impossible = |it: &&Stored| {
            it.transaction > self.commits + 1
                || it.block == u64::MAX && it.transaction <= self.commits
        };
        match found.iter().find(is_impossible) {
            Some(stored) => Err(self.damaged(Self::entry_offset(stored.entry))),
            None => Ok(found),
        }
    }

    fn damaged(&self, offset: usize) -> Error {
        Error::failed(match self.is_on_drive {
            true => format!("the cache drive's metadata at byte {offset} is damaged"),
            false => {
                format!("the write cache's metadata at byte {} is damaged", self.offset + offset)
            }
        })
    }
}
