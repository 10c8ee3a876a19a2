//! The page-mapped FTL: any unit anywhere, written at a pool's frontier, with greedy or
//! cost-benefit cleaning.

mod cleaning;
mod stored;

use serde::{Deserialize, Serialize};

use super::blocks::Blocks;
use super::table::Table;
use super::{Ftl, Policy, Shape, Start, Work};

const UNMAPPED: u32 = u32::MAX;
/// Added to the live count of a block that cannot be a victim: free, open, or being cleaned.
const NOT_CANDIDATE: i32 = 1 << 30;
const SETTLE_AT: usize = 64;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Victim {
    block: u32,
    next_unit: u32,
    dead_units: u32,
    /// Chosen for its low wear, not for its garbage.
    is_cold: bool,
    last_page_read: u32,
}

/// The place in an open block where the next unit goes.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Frontier {
    block: u32,
    next_unit: u32,
}

/// The index of the frontier that takes the host's writes.
const HOST: usize = 0;

#[derive(Clone, Serialize, Deserialize)]
struct Pool {
    blocks: Blocks,
    live_units: Vec<i32>,
    filled_at: Vec<u64>,
    /// The second is used only if cleaning keeps what it moves apart from new data.
    frontiers: [Frontier; 2],
    victim: Option<Victim>,
    /// A block to empty next, for wear levelling.
    cold_block: Option<u32>,
    /// Incremental cleaning's due, in units of the victim times its dead units.
    credit: u64,
}

impl Pool {
    /// Of the host's frontier. Moved units need no flush, because the victim still holds them.
    #[inline]
    fn next_unit(&self) -> u32 {
        self.frontiers[HOST].next_unit
    }
}

/// The drive starts in logical order, with blocks dealt round the pools.
#[derive(Clone, Copy)]
struct Initial {
    shape: Shape,
    is_full: bool,
}

impl Initial {
    #[inline]
    fn place(self, unit: u32) -> u32 {
        let Shape { pools, blocks_per_pool, units_per_block, .. } = self.shape;
        let (block, offset) = (unit / units_per_block, unit % units_per_block);
        let place = (block % pools * blocks_per_pool + block / pools) * units_per_block + offset;
        if self.is_full { place } else { UNMAPPED }
    }

    #[inline]
    fn owner(self, place: u32) -> u32 {
        let Shape { pools, blocks_per_pool, units_per_block, .. } = self.shape;
        let (block, offset) = (place / units_per_block, place % units_per_block);
        let (pool, block) = (block / blocks_per_pool, block % blocks_per_pool);
        let holds_data = self.is_full && block < self.shape.logical_blocks_per_pool;
        if holds_data { (block * pools + pool) * units_per_block + offset } else { UNMAPPED }
    }
}

#[derive(Clone)]
pub struct PageMapped {
    shape: Shape,
    policy: Policy,
    initial: Initial,
    places: Table,
    /// Who was last written to each place. The copy is live if `places` agrees.
    owners: Table,
    /// An overwrite also clears the old copy in `owners`, so cleaning need not ask `places`. That
    /// pays on a die that cleans all the time.
    clears_owners: bool,
    /// Old copies that are not cleared yet. None of them is in a victim.
    uncleared: Vec<u32>,
    /// Units with their new places, which `places` does not have yet.
    unsettled: Vec<(u32, u32)>,
    pools: Vec<Pool>,
    current_pool: usize,
    /// Some pool may be at the cleaning threshold.
    is_short: bool,
    clock: u64,
    /// When set, collects the units that cleaning moves.
    pub moves: Option<Vec<u32>>,
}

impl PageMapped {
    pub fn new(shape: Shape, policy: Policy) -> Self {
        let initial = Initial { shape, is_full: policy.start != Start::Empty };
        let used = if initial.is_full { shape.logical_blocks_per_pool } else { 0 };
        let mut blocks = Blocks::new(shape.blocks_per_pool, used, policy.wear_levelling);
        let live = |block| if block < used { shape.units_per_block as i32 } else { NOT_CANDIDATE };
        let host = Frontier { block: blocks.take(), next_unit: 0 };
        let block = if policy.keeps_moves_apart { blocks.take() } else { host.block };
        let pool = Pool {
            frontiers: [host, Frontier { block, next_unit: 0 }],
            blocks,
            live_units: (0..shape.blocks_per_pool).map(live).collect(),
            filled_at: vec![0; shape.blocks_per_pool as usize],
            victim: None,
            cold_block: None,
            credit: 0,
        };
        Self {
            shape,
            policy,
            initial,
            places: Table::new(shape.logical_units(), shape.units_per_block),
            owners: Table::new(
                shape.pools * shape.blocks_per_pool * shape.units_per_block,
                shape.units_per_block,
            ),
            clears_owners: policy.start == Start::Steady,
            uncleared: Vec::new(),
            unsettled: Vec::with_capacity(SETTLE_AT),
            pools: vec![pool; shape.pools as usize],
            current_pool: 0,
            is_short: false,
            clock: 0,
            moves: None,
        }
    }

    #[inline(always)]
    fn place_of(&self, unit: u32) -> u32 {
        self.places.get(unit, |unit| self.initial.place(unit))
    }

    #[inline]
    fn address(&self, pool: usize, block: u32, offset: u32) -> u32 {
        (pool as u32 * self.shape.blocks_per_pool + block) * self.shape.units_per_block + offset
    }

    #[inline]
    fn live_owner(&self, place: u32) -> Option<u32> {
        let unit = self.owners.get(place, |place| self.initial.owner(place));
        (unit != UNMAPPED && (self.clears_owners || self.place_of(unit) == place)).then_some(unit)
    }

    /// Brings the map and the live counts up to date, as anything that reads them must first do.
    /// The map is far larger than a processor's cache, and the delay gives its entries time to come.
    #[inline]
    fn settle(&mut self) {
        if !self.unsettled.is_empty() {
            self.remap_unsettled();
        }
    }

    fn remap_unsettled(&mut self) {
        let (initial, size) = (self.initial, self.shape.units_per_block);
        // Neighbouring units mostly leave one block, so their deaths are counted together.
        let (mut block, mut dead_units) = (0, 0);
        for index in 0..self.unsettled.len() {
            let (unit, place) = self.unsettled[index];
            let old = self.places.replace(unit, place, |unit| initial.place(unit));
            if old == UNMAPPED {
                continue;
            }
            if old.wrapping_sub(block * size) >= size {
                self.count_deaths(block, dead_units);
                (block, dead_units) = (old / size, 0);
            }
            dead_units += 1;
            if self.clears_owners {
                self.owners.expect(old);
                self.uncleared.push(old);
            }
        }
        self.count_deaths(block, dead_units);
        self.unsettled.clear();
    }

    #[inline]
    fn count_deaths(&mut self, block: u32, dead_units: i32) {
        if dead_units == 0 {
            return;
        }
        let per_pool = self.shape.blocks_per_pool;
        let live_units =
            &mut self.pools[(block / per_pool) as usize].live_units[(block % per_pool) as usize];
        *live_units -= dead_units;
        let live_units = *live_units;
        if live_units >= NOT_CANDIDATE || self.uncleared.len() >= SETTLE_AT {
            self.clear_owners();
        }
        // On a large drive dead blocks wait long for cleaning, and would make memory grow.
        if live_units == 0 {
            let size = self.shape.units_per_block;
            self.owners.abandon(block * size..(block + 1) * size);
        }
    }

    #[inline]
    fn clear_owners(&mut self) {
        while let Some(place) = self.uncleared.pop() {
            self.owners.set(place, UNMAPPED, |place| self.initial.owner(place));
        }
    }

    /// Gives each unit its new place, or none, at the next `settle`.
    #[inline]
    fn remap_later(&mut self, units: &[u32], place_of_index: impl Fn(u32) -> u32) {
        if self.unsettled.len() >= SETTLE_AT {
            self.settle();
        }
        if let [first, ..] = units {
            self.places.expect(*first);
        }
        if let [_, .., last] = units {
            self.places.expect(*last);
        }
        let places = (0..units.len() as u32).map(place_of_index);
        self.unsettled.extend(units.iter().copied().zip(places));
    }

    /// How many of the host's next units go to one place after another, with no cleaning between.
    #[inline]
    fn plain_run_len(&self, index: usize) -> u32 {
        let (pool, shape) = (&self.pools[index], &self.shape);
        if self.is_short || self.cleans_in_step(index) {
            return 0;
        }
        // The last unit of a block closes it, which may make cleaning due.
        let in_block = shape.units_per_block - 1 - pool.next_unit();
        if self.pools.len() == 1 {
            return in_block;
        }
        in_block.min(shape.units_per_row - pool.next_unit() % shape.units_per_row)
    }

    /// Puts the first of `units` at the host's frontier, and returns how many. They are a plain run.
    #[inline]
    fn append_run(&mut self, index: usize, units: &[u32], work: &mut Work) -> usize {
        let Frontier { block, next_unit } = self.pools[index].frontiers[HOST];
        let first_place = self.address(index, block, next_unit);
        let owners = self.owners.run_from(first_place, |place| self.initial.owner(place));
        let len = owners.len().min(units.len());
        owners[..len].copy_from_slice(&units[..len]);
        let (pool, per_row) = (&mut self.pools[index], self.shape.units_per_row);
        pool.live_units[block as usize] += len as i32;
        pool.frontiers[HOST].next_unit += len as u32;
        work.row_programs += u64::from((next_unit % per_row + len as u32) / per_row);
        self.clock += len as u64;
        self.remap_later(&units[..len], |offset| first_place + offset);
        len
    }

    /// Puts a unit, or padding for `UNMAPPED`, at a frontier of the pool, and returns that place.
    #[inline(always)]
    fn append(&mut self, index: usize, frontier: usize, unit: u32, work: &mut Work) -> u32 {
        let Frontier { block, next_unit } = self.pools[index].frontiers[frontier];
        let place = self.address(index, block, next_unit);
        self.owners.set(place, unit, |place| self.initial.owner(place));
        let (pool, next_unit) = (&mut self.pools[index], next_unit + 1);
        pool.live_units[block as usize] += i32::from(unit != UNMAPPED);
        pool.frontiers[frontier].next_unit = next_unit;
        work.row_programs += u64::from(next_unit.is_multiple_of(self.shape.units_per_row));
        if next_unit == self.shape.units_per_block {
            work.close_block(&self.shape);
            pool.live_units[block as usize] -= NOT_CANDIDATE;
            pool.filled_at[block as usize] = self.clock;
            pool.frontiers[frontier] = Frontier { block: pool.blocks.take(), next_unit: 0 };
            self.is_short |= pool.blocks.free_count() <= self.shape.clean_at_blocks;
        }
        place
    }

    /// The pool with most free room, ties in rotation. A row that is begun is finished first.
    #[inline]
    fn choose_pool(&mut self) -> usize {
        let (count, current) = (self.pools.len(), self.current_pool);
        if count > 1 && self.pools[current].next_unit().is_multiple_of(self.shape.units_per_row) {
            let mut most_room = 0;
            for index in (current + 1..count).chain(0..=current) {
                let pool = &self.pools[index];
                let room =
                    (pool.blocks.free_count() + 1) * self.shape.units_per_block - pool.next_unit();
                if room > most_room {
                    (most_room, self.current_pool) = (room, index);
                }
            }
        }
        self.current_pool
    }

    /// Whether the row that starts at this place is still to be programmed.
    #[inline]
    fn is_open_row(&self, first_place: u32) -> bool {
        let per_row = self.shape.units_per_row;
        let is_open = |(index, pool): (usize, &Pool)| {
            let Frontier { block, next_unit } = pool.frontiers[HOST];
            self.address(index, block, next_unit).wrapping_sub(first_place) < per_row
        };
        per_row > 1 && self.pools.iter().enumerate().any(is_open)
    }
}

impl Ftl for PageMapped {
    fn read(&mut self, units: &[u32], work: &mut Work) {
        self.clean_whole_blocks(work);
        self.settle();
        let (per_page, per_row) = (self.shape.units_per_page, self.shape.units_per_row);
        // The places of the row and the page that were read last.
        let (mut row, mut page) = (0..0, 0..0);
        for place in units.iter().map(|unit| self.place_of(*unit)) {
            if !row.contains(&place) {
                let first = place - place % per_row;
                if place == UNMAPPED || self.is_open_row(first) {
                    continue;
                }
                row = first..first + per_row;
                work.row_reads += 1;
            }
            if !page.contains(&place) {
                let first = place - place % per_page;
                page = first..first + per_page;
                work.page_reads += 1;
            }
            work.transferred_units += 1;
        }
    }

    fn write(&mut self, mut units: &[u32], work: &mut Work) {
        work.host_units += units.len() as u64;
        work.transferred_units += units.len() as u64;
        while let [unit, ..] = *units {
            self.clean_whole_blocks(work);
            let pool = self.choose_pool();
            let run_len = units.len().min(self.plain_run_len(pool) as usize);
            if run_len > 0 {
                units = &units[self.append_run(pool, &units[..run_len], work)..];
                continue;
            }
            self.clock += 1;
            let place = self.append(pool, HOST, unit, work);
            self.remap_later(&[unit], |_| place);
            self.clean_in_step(pool, 1, work);
            units = &units[1..];
        }
    }

    fn expect_writes(&self, units: &[u32]) {
        units.iter().for_each(|unit| self.places.expect(*unit));
    }

    fn trim(&mut self, units: &[u32], _: &mut Work) {
        self.vacate(units);
    }

    fn vacate(&mut self, units: &[u32]) {
        units.chunks(SETTLE_AT).for_each(|units| self.remap_later(units, |_| UNMAPPED));
    }

    fn close_rows(&mut self, work: &mut Work) {
        let per_row = self.shape.units_per_row;
        for index in 0..if per_row > 1 { self.pools.len() } else { 0 } {
            let lacking =
                |pool: &Pool| pool.next_unit().next_multiple_of(per_row) - pool.next_unit();
            // Cleaning first, so that what it moves takes the place of some padding.
            if lacking(&self.pools[index]) > 0 {
                self.clean_in_step(index, lacking(&self.pools[index]), work);
            }
            for _ in 0..lacking(&self.pools[index]) {
                self.append(index, HOST, UNMAPPED, work);
                work.overhead_units += 1;
            }
        }
    }

    fn open_units(&self) -> u32 {
        self.pools.iter().map(|pool| pool.next_unit() % self.shape.units_per_row).sum()
    }

    #[cfg(test)]
    fn open_moved_units(&self) -> u32 {
        self.pools.iter().map(|pool| pool.frontiers[1].next_unit % self.shape.units_per_row).sum()
    }

    fn clean_in_background(&mut self, work: &mut Work) -> bool {
        let step_units = if self.policy.incremental { self.shape.units_per_row } else { u32::MAX };
        for index in 0..self.pools.len() {
            if self.pools[index].blocks.free_count() < self.shape.background_to_blocks
                && self.has_victim(index)
            {
                self.advance_victim(index, step_units, work);
                return true;
            }
        }
        false
    }

    fn erase_counts(&mut self) -> Vec<&mut u32> {
        self.pools.iter_mut().flat_map(|pool| &mut pool.blocks.erase_counts).collect()
    }

    fn flatten(&mut self) {
        self.places.flatten(|unit| self.initial.place(unit));
        self.owners.flatten(|place| self.initial.owner(place));
    }

    fn share(&mut self) {
        self.settle();
        self.clear_owners();
        self.places.share(|unit| self.initial.place(unit));
        self.owners.share(|place| self.initial.owner(place));
    }

    fn duplicate(&self) -> Box<dyn Ftl> {
        Box::new(self.clone())
    }

    #[cfg(test)]
    fn live_copies(&mut self) -> Vec<u32> {
        self.settle();
        let mut copies = Vec::new();
        for (index, pool) in self.pools.iter().enumerate() {
            for block in 0..self.shape.blocks_per_pool {
                let (before, first) = (copies.len(), self.address(index, block, 0));
                copies.extend((first..first + self.shape.units_per_block).filter_map(|it| {
                    self.live_owner(it).filter(|unit| self.place_of(*unit) == it)
                }));
                assert_eq!(
                    (copies.len() - before) as i32,
                    pool.live_units[block as usize] % NOT_CANDIDATE
                );
                assert!(
                    copies.len() == before || !pool.blocks.is_free(block),
                    "live data was erased"
                );
            }
        }
        copies
    }
}
