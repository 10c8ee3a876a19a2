//! Cleaning a page-mapped die: choosing a victim, moving what is live in it, and erasing it.

use super::{NOT_CANDIDATE, PageMapped, UNMAPPED, Victim};
use crate::pmem::vectorised;
use crate::ssd::ftl::Work;

/// The map entries of a victim are fetched for this many of its units at a time.
const FETCH_UNITS: u32 = 64;

impl PageMapped {
    /// False if the pool has no garbage.
    fn choose_victim(&mut self, index: usize) -> bool {
        self.settle();
        self.clear_owners();
        let (pool, full) = (&mut self.pools[index], self.shape.units_per_block as i32);
        // A cold block gives no room back, so it waits until there is some to spare.
        let cold = pool.cold_block.take().filter(|_| pool.blocks.free_count() >= 2);
        let live = &pool.live_units;
        let block = if let Some(cold) = cold {
            Some(cold as usize)
        } else if self.policy.cost_benefit {
            let benefit = |block: usize| {
                let age = (self.clock - pool.filled_at[block] + 1) as f64;
                age * f64::from(full - live[block]) / f64::from(2 * live[block])
            };
            (0..live.len())
                .filter(|block| live[*block] < full)
                .max_by(|a, b| benefit(*a).total_cmp(&benefit(*b)))
        } else {
            vectorised(
                #[inline(always)]
                || first_with_fewest(live),
            )
            .filter(|block| live[*block] < full)
        };
        pool.victim = block.map(|block| {
            let dead_units = (full - pool.live_units[block]) as u32;
            pool.live_units[block] += NOT_CANDIDATE;
            Victim {
                block: block as u32,
                next_unit: 0,
                dead_units,
                is_cold: cold.is_some(),
                last_page_read: UNMAPPED,
            }
        });
        pool.victim.is_some()
    }

    /// Moves what is live in the victim's next `units`, and erases it at its end.
    pub(super) fn advance_victim(&mut self, index: usize, units: u32, work: &mut Work) {
        let Some(mut victim) = self.pools[index].victim.take() else { return };
        let end = self.shape.units_per_block.min(victim.next_unit.saturating_add(units));
        self.settle();
        // The owners of a block with nothing live may have been abandoned.
        if self.pools[index].live_units[victim.block as usize] > NOT_CANDIDATE {
            self.move_live_units(index, &mut victim, end, work);
        }
        let pool = &mut self.pools[index];
        if end < self.shape.units_per_block {
            pool.victim = Some(Victim { next_unit: end, ..victim });
            return;
        }
        pool.blocks.erase(victim.block, work);
        let closed = (0..self.shape.blocks_per_pool)
            .filter(|block| pool.live_units[*block as usize] < NOT_CANDIDATE);
        pool.cold_block = pool.blocks.laggard(victim.block, closed).filter(|_| !victim.is_cold);
    }

    /// From the victim's next unit up to `end`. The map must be settled.
    #[inline]
    fn move_live_units(&mut self, index: usize, victim: &mut Victim, end: u32, work: &mut Work) {
        let first = self.address(index, victim.block, 0);
        let batch =
            |it: u32| first + it.next_multiple_of(FETCH_UNITS).min(self.shape.units_per_block);
        for place in batch(victim.next_unit)..batch(end) {
            // With no branch on a dead unit, more of the reads wait together.
            let unit = self.owners.get(place, |_| UNMAPPED);
            self.places.expect(if unit == UNMAPPED { 0 } else { unit });
        }
        for place in first + victim.next_unit..first + end {
            let Some(unit) = self.live_owner(place) else { continue };
            self.count_read(place, &mut victim.last_page_read, work);
            work.transferred_units += if self.policy.copy_back { 0 } else { 2 };
            work.moved_units += 1;
            let new_place = self.append(index, self.policy.keeps_moves_apart.into(), unit, work);
            self.places.set(unit, new_place, |unit| self.initial.place(unit));
            self.pools[index].live_units[victim.block as usize] -= 1;
            self.moves.iter_mut().for_each(|moves| moves.push(unit));
        }
    }

    /// Units that share a row share one read of the array.
    #[inline]
    fn count_read(&self, place: u32, last_page: &mut u32, work: &mut Work) {
        let (page, per_row) = (place / self.shape.units_per_page, self.shape.pages_per_row());
        work.page_reads += u64::from(page != *last_page);
        work.row_reads += u64::from(page / per_row != *last_page / per_row);
        *last_page = page;
    }

    pub(super) fn has_victim(&mut self, index: usize) -> bool {
        self.pools[index].victim.is_some() || self.choose_victim(index)
    }

    /// Incremental cleaning does this only when it has fallen behind.
    #[inline]
    pub(super) fn clean_whole_blocks(&mut self, work: &mut Work) {
        if !self.is_short {
            return;
        }
        let frontiers = 1 + u32::from(self.policy.keeps_moves_apart);
        let floor = if self.policy.incremental { frontiers } else { self.shape.clean_at_blocks };
        for index in 0..self.pools.len() {
            while self.pools[index].blocks.free_count() <= floor && self.has_victim(index) {
                self.advance_victim(index, u32::MAX, work);
            }
        }
        self.is_short = self.pools.iter().any(|pool| pool.blocks.free_count() <= floor);
    }

    /// Whether a write to the pool must do its share of incremental cleaning.
    #[inline]
    pub(super) fn cleans_in_step(&self, index: usize) -> bool {
        let pool = &self.pools[index];
        self.policy.incremental
            && (pool.victim.is_some() || pool.blocks.free_count() <= self.shape.clean_at_blocks)
    }

    /// Paced to finish the victim as the writes use up the room that it will give back.
    #[inline]
    pub(super) fn clean_in_step(&mut self, index: usize, written_units: u32, work: &mut Work) {
        if !(self.cleans_in_step(index) && self.has_victim(index)) {
            return;
        }
        let (pool, block_units) = (&mut self.pools[index], self.shape.units_per_block);
        let dead_units =
            pool.victim.map_or(1, |it| if it.is_cold { block_units / 16 } else { it.dead_units });
        let dead_units = u64::from(dead_units.max(1));
        pool.credit += u64::from(written_units) * u64::from(block_units);
        let units = (pool.credit / dead_units).min(block_units.into());
        pool.credit %= dead_units;
        self.advance_victim(index, units as u32, work);
    }
}

/// In whole chunks, which compile to vector instructions.
#[inline(always)]
fn first_with_fewest(live_units: &[i32]) -> Option<usize> {
    const CHUNK_LEN: usize = 64;
    let fewest = live_units.iter().copied().fold(i32::MAX, i32::min);
    let has_it =
        |chunk: &[i32]| chunk.iter().fold(false, |found, units| found | (*units == fewest));
    let start = live_units.chunks(CHUNK_LEN).position(has_it)? * CHUNK_LEN;
    Some(start + live_units[start..].iter().position(|units| *units == fewest)?)
}
