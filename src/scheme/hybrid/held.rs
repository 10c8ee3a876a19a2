//! Which cells each block has, and the order in which blocks give them up.
//!
//! Databases rewrite their logs and free pages in a cycle. If the oldest block always left, a cycle
//! that is a little too long would never find a block that is still held. So most of the cells are
//! *protected*. A block gets that status while there is room, and later only by chance. The blocks
//! without it leave first. This is the bimodal insertion of Qureshi and others (ISCA 2007).

use std::collections::BTreeMap;
use std::ops::Range;

use crate::base::hash;
use crate::base::units::SECTORS_PER_BLOCK;

pub type Cell = u32;

pub const CELLS_PER_BLOCK: usize = SECTORS_PER_BLOCK as usize;
/// One save in this many protects its block, so that the protected blocks follow the workload.
const PROTECTION_ODDS: u64 = 32;

#[derive(Default)]
struct Block {
    /// By sector, each with its version.
    cells: [Option<(Cell, u64)>; CELLS_PER_BLOCK],
    newest_version: u64,
    is_protected: bool,
}

/// Whether the block is protected, its newest version, and its number. The lowest leaves first.
type Rank = (bool, u64, u64);

impl Block {
    fn count(&self) -> usize {
        self.cells.iter().flatten().count()
    }

    fn protected_count(&self) -> usize {
        if self.is_protected { self.count() } else { 0 }
    }

    fn rank(&self, number: u64) -> Rank {
        (self.is_protected, self.newest_version, number)
    }
}

pub struct Held {
    blocks: BTreeMap<u64, Block>,
    /// With each block's count of cells.
    order: BTreeMap<Rank, usize>,
    protected_cells: usize,
    most_protected_cells: usize,
}

impl Held {
    pub fn new(most_protected_cells: usize) -> Self {
        let (blocks, order) = Default::default();
        Self { blocks, order, protected_cells: 0, most_protected_cells }
    }

    pub fn has_any_of(&self, blocks: Range<u64>) -> bool {
        self.blocks.range(blocks).next().is_some()
    }

    /// Each block with its count of cells.
    pub fn in_order_of_leaving(&self) -> impl Iterator<Item = (u64, usize)> {
        self.order.iter().map(|((_, _, number), count)| (*number, *count))
    }

    /// `cells` are of one block, each with its sector. Those that they replace are added to `ended`.
    pub fn add(&mut self, cells: &[(u64, Cell)], version: u64, ended: &mut Vec<Cell>) {
        let number = cells[0].0 / SECTORS_PER_BLOCK;
        let block = self.blocks.entry(number).or_default();
        self.order.remove(&block.rank(number));
        self.protected_cells -= block.protected_count();
        for (sector, cell) in cells {
            let place = &mut block.cells[(sector % SECTORS_PER_BLOCK) as usize];
            ended.extend(place.replace((*cell, version)).map(|older| older.0));
        }
        block.newest_version = version;
        block.is_protected |= self.protected_cells + block.count() <= self.most_protected_cells
            || hash::of_words(&[number, version]).is_multiple_of(PROTECTION_ODDS);
        self.protected_cells += block.protected_count();
        self.order.insert(block.rank(number), block.count());
        self.limit_protection();
    }

    fn limit_protection(&mut self) {
        while self.protected_cells > self.most_protected_cells
            && let Some((&oldest @ (_, _, number), _)) = self.order.range((true, 0, 0)..).next()
            && let Some(block) = self.blocks.get_mut(&number)
        {
            self.order.remove(&oldest);
            self.protected_cells -= block.count();
            block.is_protected = false;
            self.order.insert(block.rank(number), block.count());
        }
    }

    /// Stops holding the blocks' cells up to a version. They stay durable until they are released.
    pub fn take(&mut self, blocks: Range<u64>, last_version: u64, taken: &mut Vec<Cell>) {
        let is_emptied = |number: &u64, block: &mut Block| {
            self.protected_cells -= block.protected_count();
            for place in &mut block.cells {
                taken.extend(place.take_if(|it| it.1 <= last_version).map(|it| it.0));
            }
            self.protected_cells += block.protected_count();
            match block.count() {
                0 => self.order.remove(&block.rank(*number)),
                count => self.order.insert(block.rank(*number), count),
            };
            block.count() == 0
        };
        self.blocks.extract_if(blocks, is_emptied).for_each(drop);
    }
}
