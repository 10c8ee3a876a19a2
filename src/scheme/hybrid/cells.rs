//! The persistent part of `ubj-hybrid`.
//!
//! A *cell* holds one sector, and has a descriptor that names the sector and a *version*. The cells
//! that are stored together share a version. Publishing that version commits them where they lie.
//!
//! The root has the last published version, a version that still waits, the place in the trace and
//! the count of commits. The descriptors follow, of 16 bytes each, and then the cells.
//!
//! - A commit: cells and descriptors, publish; erase the descriptors that they replace, fence.
//! - Cleaning: blocks, a device flush, erase their descriptors, fence.

use std::collections::BTreeMap;

use super::held::{CELLS_PER_BLOCK, Cell, Held};
use crate::base::error::{Error, Result};
use crate::base::hash;
use crate::base::units::{BLOCK_LEN, SECTOR_LEN, SECTORS_PER_BLOCK};
use crate::pmem::{Region, Root, Segment, checked_word, claimed_value, unchecked_value};
use crate::scheme::{Host, Mechanism, Settings, TracePrefix};

const DESCRIPTOR_LEN: usize = 16;

/// Cells that have been stored, and not yet published.
pub struct Batch {
    version: u64,
    /// Each with its sector of the target.
    cells: Vec<(u64, Cell)>,
}

pub struct Cells {
    root: Root,
    descriptors_offset: usize,
    data_offset: usize,
    count: usize,
    run_id: u64,
    /// The cells from this one on are free too. So the tables grow only with what is used.
    first_unused: usize,
    free: Vec<Cell>,
    pub held: Held,
    pub last_version: u64,
    /// Every version up to this one counts, except `waiting_version`.
    published_version: u64,
    /// That of a commit which waits for the device. Syncs of data publish later ones meanwhile.
    waiting_version: u64,
    pub mark: TracePrefix,
    pub commits: u64,
}

/// The root record has one block, and the descriptors come before the cells.
fn cell_count(settings: &Settings) -> usize {
    let blocks = (settings.scm_blocks as usize - 1).min(Cell::MAX as usize / CELLS_PER_BLOCK);
    let descriptor_blocks = (blocks * DESCRIPTOR_LEN).div_ceil(SECTOR_LEN + DESCRIPTOR_LEN);
    (blocks - descriptor_blocks) * CELLS_PER_BLOCK
}

/// It was chosen on varmail and on synthetic block traces.
const RESERVE_DIVISOR: usize = 8;

/// Cleaning starts when fewer cells than this are free, and frees as many more. A transaction may
/// have this many.
pub fn reserve_cells(settings: &Settings) -> usize {
    (cell_count(settings) / RESERVE_DIVISOR).max(CELLS_PER_BLOCK)
}

impl Cells {
    pub fn new(settings: &Settings) -> Self {
        let (count, descriptors_offset) = (cell_count(settings), settings.pool_offset + BLOCK_LEN);
        Self {
            root: Root::new(settings.pool_offset, settings.run_id),
            descriptors_offset,
            data_offset: descriptors_offset + (count * DESCRIPTOR_LEN).next_multiple_of(BLOCK_LEN),
            count,
            run_id: settings.run_id,
            first_unused: 0,
            free: Vec::new(),
            // The rest is the reserve, and one batch of cleaning.
            held: Held::new(count - 2 * reserve_cells(settings)),
            last_version: 0,
            published_version: 0,
            waiting_version: 0,
            mark: TracePrefix::default(),
            commits: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn free_count(&self) -> usize {
        self.free.len() + self.count - self.first_unused
    }

    fn descriptor_offset(&self, cell: Cell) -> usize {
        self.descriptors_offset + cell as usize * DESCRIPTOR_LEN
    }

    pub fn data(&self, cell: Cell) -> Segment {
        let offset = self.data_offset + cell as usize * SECTOR_LEN;
        Segment { region: Region::Persistent, offset, len: SECTOR_LEN }
    }

    /// It ties a descriptor's version to its sector, its cell and its run.
    fn salt(&self, cell: Cell, sector: u64) -> u64 {
        hash::of_words(&[self.run_id, cell.into(), sector])
    }

    pub fn format(&mut self, host: &mut Host) -> Result<()> {
        let cells = 0..if host.memory.moves_data { self.count as Cell } else { 0 };
        let is_used =
            |cell: &Cell| host.memory.pmem.words(self.descriptor_offset(*cell) + 8) != [0];
        let left_by_others = Vec::from_iter(cells.filter(is_used));
        self.erase(host, &left_by_others)?;
        self.publish_root(host)
    }

    pub fn begin(&mut self) -> Batch {
        self.last_version += 1;
        Batch { version: self.last_version, cells: Vec::new() }
    }

    /// As `begin`, for a batch that may be published after later ones.
    pub fn begin_commit(&mut self) -> Batch {
        let batch = self.begin();
        self.waiting_version = batch.version;
        batch
    }

    /// `sectors` has a bit for each sector of the block in `slot`. There must be enough free cells.
    pub fn store(
        &mut self,
        host: &mut Host,
        batch: &mut Batch,
        block: u64,
        sectors: u8,
        slot: Segment,
    ) {
        for index in (0..CELLS_PER_BLOCK).filter(|index| sectors & 1 << index != 0) {
            let cell = self.free.pop().unwrap_or_else(|| {
                assert!(self.first_unused < self.count, "the room for a batch is kept free");
                self.first_unused += 1;
                self.first_unused as Cell - 1
            });
            let (sector, offset) =
                (block * SECTORS_PER_BLOCK + index as u64, self.descriptor_offset(cell));
            host.memory.persist(slot.part(index * SECTOR_LEN, SECTOR_LEN), self.data(cell).offset);
            let pmem = &mut host.memory.pmem;
            pmem.store_word(offset, sector);
            pmem.store_word(offset + 8, checked_word(batch.version, self.salt(cell, sector)));
            pmem.flush(offset, DESCRIPTOR_LEN);
            batch.cells.push((sector, cell));
        }
    }

    fn publish_root(&mut self, host: &mut Host) -> Result<()> {
        let fields = [self.published_version, self.waiting_version, self.mark.0, self.commits];
        self.root.publish(&mut host.memory.pmem, fields)
    }

    /// Makes the batch durable. It then frees the cells that the batch replaces, and those in `ended`.
    pub fn publish(&mut self, host: &mut Host, batch: Batch, mut ended: Vec<Cell>) -> Result<()> {
        if batch.version == self.waiting_version {
            self.waiting_version = 0;
        }
        self.published_version = self.published_version.max(batch.version);
        self.publish_root(host)?;
        for cells in batch.cells.chunk_by(|a, b| a.0 / SECTORS_PER_BLOCK == b.0 / SECTORS_PER_BLOCK)
        {
            self.held.add(cells, batch.version, &mut ended);
        }
        self.release(host, ended)
    }

    pub fn release(&mut self, host: &mut Host, cells: Vec<Cell>) -> Result<()> {
        self.erase(host, &cells)?;
        self.free.extend(cells.into_iter().rev());
        Ok(())
    }

    /// It is durable on return. So no old cell can come back once a newer one has gone home.
    pub fn erase(&self, host: &mut Host, cells: &[Cell]) -> Result<()> {
        if cells.is_empty() {
            return Ok(());
        }
        for cell in cells {
            host.memory.pmem.store_word(self.descriptor_offset(*cell) + 8, 0);
            host.memory.pmem.flush(self.descriptor_offset(*cell) + 8, 8);
        }
        host.memory.pmem.fence()
    }

    /// Gives the newest published cell of each sector, and erases every other. The caller must erase
    /// these too before any cell is used.
    ///
    /// - H1: a cell whose version was not published is erased.
    /// - H2: so is one whose commit still waited while a later sync was published.
    /// - H3: so is the older of two cells for one sector.
    /// - H4: any other cell is applied to its block at home, and then erased.
    pub fn load(&mut self, host: &mut Host) -> Result<Vec<(u64, Cell)>> {
        let waiting_version;
        [self.published_version, waiting_version, self.mark.0, self.commits] =
            self.root.load(&mut host.memory.pmem)?;
        self.last_version = self.published_version.max(waiting_version);
        // A commit and a sync of data can both be unpublished.
        let unpublished = self.published_version + 1..=self.published_version + 2;
        let (mut newest, mut dropped) = (BTreeMap::new(), Vec::new());
        for cell in 0..self.count as Cell {
            let offset = self.descriptor_offset(cell);
            let [sector, word] = host.memory.pmem.words(offset);
            let version = claimed_value(word);
            if word == 0 {
                continue;
            }
            if unpublished.contains(&version) || version == waiting_version && version > 0 {
                let is_overtaken = version < self.published_version;
                host.mechanisms.note(if is_overtaken { Mechanism::H2 } else { Mechanism::H1 });
                dropped.push(cell);
                continue;
            }
            if unchecked_value(word, self.salt(cell, sector)).is_none()
                || version > self.last_version
            {
                return Err(Error::failed(format!("the descriptor at byte {offset} is damaged")));
            }
            let best = newest.entry(sector).or_insert((version, cell));
            if best.1 != cell {
                host.mechanisms.note(Mechanism::H3);
                dropped.push((*best).min((version, cell)).1);
                *best = (*best).max((version, cell));
            }
        }
        self.erase(host, &dropped)?;
        self.published_version = self.last_version;
        host.mechanisms.note_if(!newest.is_empty(), Mechanism::H4);
        Ok(newest.into_iter().map(|(sector, (_, cell))| (sector, cell)).collect())
    }
}
