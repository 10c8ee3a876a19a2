//! A hybrid FTL in the manner of BAST: data blocks are mapped whole, and each block being rewritten
//! has a log block of its own until the two are merged. A unit is a page.

use std::collections::{BTreeMap, VecDeque};

use super::blocks::Blocks;
use super::table::Table;
use super::{Ftl, Policy, Shape, Start, Work};

#[derive(Clone)]
struct LogBlock {
    block: u32,
    /// The offset in the logical block of each page written so far.
    offsets: Vec<u32>,
}

#[derive(Clone)]
pub struct Hybrid {
    shape: Shape,
    copy_back: bool,
    starts_full: bool,
    blocks: Blocks,
    data_blocks: Vec<Option<u32>>,
    /// One for a unit that holds data.
    written: Table,
    logs: BTreeMap<u32, LogBlock>,
    oldest_logs: VecDeque<u32>,
}

impl Hybrid {
    pub fn new(shape: Shape, policy: Policy) -> Self {
        let (logical_blocks, starts_full) =
            (shape.pools * shape.logical_blocks_per_pool, policy.start != Start::Empty);
        let used = if starts_full { logical_blocks } else { 0 };
        Self {
            shape,
            copy_back: policy.copy_back,
            starts_full,
            blocks: Blocks::new(shape.pools * shape.blocks_per_pool, used, policy.wear_levelling),
            data_blocks: (0..logical_blocks).map(|block| starts_full.then_some(block)).collect(),
            written: Table::new(shape.logical_units(), shape.units_per_block),
            logs: BTreeMap::new(),
            oldest_logs: VecDeque::new(),
        }
    }

    fn is_written(&self, unit: u32) -> bool {
        self.written.get(unit, |_| self.starts_full.into()) == 1
    }

    fn set_written(&mut self, unit: u32, is_written: bool) {
        self.written.replace(unit, is_written.into(), |_| self.starts_full.into());
    }

    /// Copies the logical block's live pages, from `first_offset` on, and closes their new block.
    fn copy_pages(&self, logical: u32, first_offset: u32, work: &mut Work) {
        let (size, first) = (self.shape.units_per_block, logical * self.shape.units_per_block);
        let pages = (first + first_offset..first + size)
            .filter(|unit| self.is_written(*unit))
            .count() as u64;
        let transferred_units = if self.copy_back { 0 } else { 2 * pages };
        *work += &Work {
            row_reads: pages,
            page_reads: pages,
            row_programs: pages,
            moved_units: pages,
            transferred_units,
            ..Work::default()
        };
        if first_offset < size {
            work.close_block(&self.shape);
        }
    }

    /// A log written in order becomes the data block: a switch merge if it is full, else a partial
    /// one. Any other needs a full merge into a third block.
    fn merge(&mut self, logical: u32, work: &mut Work) {
        let Some(log) = self.logs.remove(&logical) else { return };
        self.oldest_logs.retain(|waiting| *waiting != logical);
        let in_order = log.offsets.iter().copied().eq(0..log.offsets.len() as u32);
        self.copy_pages(logical, if in_order { log.offsets.len() as u32 } else { 0 }, work);
        let merged = if in_order { log.block } else { self.blocks.take() };
        if !in_order {
            self.blocks.erase(log.block, work);
        }
        if let Some(old) = self.data_blocks[logical as usize].replace(merged) {
            self.blocks.erase(old, work);
            self.level_wear(old, work);
        }
    }

    fn level_wear(&mut self, worn: u32, work: &mut Work) {
        let Some(cold) = self.blocks.laggard(worn, self.data_blocks.iter().flatten().copied())
        else {
            return;
        };
        let logical =
            self.data_blocks.iter().position(|block| *block == Some(cold)).unwrap_or_default();
        self.copy_pages(logical as u32, 0, work);
        self.data_blocks[logical] = Some(self.blocks.take());
        self.blocks.erase(cold, work);
    }

    /// Merges the oldest log if the spare blocks not in use as logs are `floor` a pool or fewer.
    fn merge_oldest_at(&mut self, floor: u32, work: &mut Work) -> bool {
        let spare =
            self.shape.pools * (self.shape.blocks_per_pool - self.shape.logical_blocks_per_pool);
        let oldest = self
            .oldest_logs
            .front()
            .filter(|_| spare - self.logs.len() as u32 <= floor * self.shape.pools);
        oldest.copied().inspect(|oldest| self.merge(*oldest, work)).is_some()
    }
}

impl Ftl for Hybrid {
    fn read(&mut self, units: &[u32], work: &mut Work) {
        let pages = units.iter().filter(|unit| self.is_written(**unit)).count() as u64;
        *work += &Work {
            row_reads: pages,
            page_reads: pages,
            transferred_units: pages,
            ..Work::default()
        };
    }

    fn write(&mut self, units: &[u32], work: &mut Work) {
        let size = self.shape.units_per_block;
        for &unit in units {
            let logical = unit / size;
            if !self.logs.contains_key(&logical) {
                self.merge_oldest_at(self.shape.clean_at_blocks, work);
                self.oldest_logs.push_back(logical);
            }
            self.set_written(unit, true);
            let fresh = || LogBlock { block: self.blocks.take(), offsets: Vec::new() };
            let log = self.logs.entry(logical).or_insert_with(fresh);
            log.offsets.push(unit % size);
            *work +=
                &Work { row_programs: 1, host_units: 1, transferred_units: 1, ..Work::default() };
            if log.offsets.len() == size as usize {
                work.close_block(&self.shape);
                self.merge(logical, work);
            }
        }
    }

    fn trim(&mut self, units: &[u32], _: &mut Work) {
        units.iter().for_each(|unit| self.set_written(*unit, false));
    }

    fn close_rows(&mut self, _: &mut Work) {}

    fn open_units(&self) -> u32 {
        0
    }

    fn clean_in_background(&mut self, work: &mut Work) -> bool {
        self.merge_oldest_at(self.shape.background_to_blocks, work)
    }

    fn erase_counts(&mut self) -> Vec<&mut u32> {
        self.blocks.erase_counts.iter_mut().collect()
    }

    fn share(&mut self) {
        self.written.share(|_| self.starts_full.into());
    }

    fn duplicate(&self) -> Box<dyn Ftl> {
        Box::new(self.clone())
    }

    #[cfg(test)]
    fn live_copies(&mut self) -> Vec<u32> {
        let (size, mut copies) = (self.shape.units_per_block, Vec::new());
        let mut in_use = std::collections::BTreeSet::new();
        for (logical, data) in (0..).zip(&self.data_blocks) {
            let log = self.logs.get(&logical);
            for block in data.iter().chain(log.map(|log| &log.block)) {
                assert!(
                    in_use.insert(*block) && !self.blocks.is_free(*block),
                    "a block has two uses"
                );
            }
            let has_copy = |offset: &u32| {
                data.is_some() || log.is_some_and(|log| log.offsets.contains(offset))
            };
            copies.extend(
                (0..size)
                    .filter(has_copy)
                    .map(|it| logical * size + it)
                    .filter(|it| self.is_written(*it)),
            );
        }
        assert_eq!(
            in_use.len() + self.blocks.free_count() as usize,
            self.blocks.erase_counts.len()
        );
        copies
    }
}
