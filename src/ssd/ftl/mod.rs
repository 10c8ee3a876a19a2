//! Flash translation layers. Each die has its own.
//!
//! A *unit* is what the FTL places, and is at most a page. An *entry* of a real drive's map covers
//! one unit, or several that the host can only write together. A *row* is what one program writes: a page, or a page in each
//! plane. A *pool* is a set of blocks with its own free list and cleaning: a plane, or with
//! multi-plane operations the whole die, whose blocks then span its planes.

mod aged_cache;
mod ageing;
mod blocks;
mod dftl;
mod flat;
mod hybrid;
mod page;
mod table;
#[cfg(test)]
mod tests;

pub use ageing::steady_dies;
pub use table::Table;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    pub pools: u32,
    pub blocks_per_pool: u32,
    pub logical_blocks_per_pool: u32,
    /// The last logical units, which start trimmed: room for data that comes from other dies.
    pub vacant_units: u32,
    /// Without the summary page.
    pub units_per_block: u32,
    pub units_per_row: u32,
    pub units_per_page: u32,
    pub units_per_entry: u32,
    pub has_summary: bool,
    /// A pool cleans when it has this many free blocks or fewer.
    pub clean_at_blocks: u32,
    pub background_to_blocks: u32,
}

impl Shape {
    pub fn logical_units(&self) -> u32 {
        self.pools * self.logical_blocks_per_pool * self.units_per_block
    }

    pub fn host_units(&self) -> u32 {
        self.logical_units() - self.vacant_units
    }

    pub fn pages_per_row(&self) -> u32 {
        self.units_per_row / self.units_per_page
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Page,
    Dftl { cached_entries: u32, entries_per_unit: u32 },
    Hybrid,
}

impl Scheme {
    pub fn check(self, shape: &Shape) -> Result<(), String> {
        match self {
            Self::Hybrid if shape.units_per_row > 1 => {
                Err("hybrid maps whole pages; set map_unit=none and multi_plane=false".into())
            }
            Self::Hybrid | Self::Dftl { .. } if shape.units_per_entry > 1 => {
                Err("only ftl=page can map more than a page; set it, or lower map_unit".into())
            }
            Self::Dftl { entries_per_unit, .. } => dftl::split(shape, entries_per_unit).map(drop),
            _ => Ok(()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Empty,
    Full,
    Steady,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum WearLevelling {
    /// Free blocks are reused in the order that they were erased.
    None,
    /// The least worn free block is used first.
    Dynamic,
    /// Also, data is moved off a block that lags the most worn by more than `spread` erases.
    Static { spread: u32 },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Policy {
    pub scheme: Scheme,
    pub start: Start,
    pub cost_benefit: bool,
    /// Cleaning writes to an open block of its own, so that old data does not mix with new.
    pub keeps_moves_apart: bool,
    /// A victim is emptied a little with each write, not all at once.
    pub incremental: bool,
    pub copy_back: bool,
    pub wear_levelling: WearLevelling,
}

/// What a die was made to do.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Work {
    pub row_reads: u64,
    pub page_reads: u64,
    /// Summary pages are among them.
    pub row_programs: u64,
    pub summaries: u64,
    /// The programs among them that go to the SLC cache.
    pub slc_programs: u64,
    pub erases: u64,
    /// Across the die's pins, either way.
    pub transferred_units: u64,
    pub host_units: u64,
    pub moved_units: u64,
    /// Summary pages, map pages, and the padding of rows programmed before they were full.
    pub overhead_units: u64,
    pub parity_units: u64,
}

impl std::ops::AddAssign<&Self> for Work {
    #[inline]
    fn add_assign(&mut self, other: &Self) {
        self.row_reads += other.row_reads;
        self.page_reads += other.page_reads;
        self.row_programs += other.row_programs;
        self.summaries += other.summaries;
        self.slc_programs += other.slc_programs;
        self.erases += other.erases;
        self.transferred_units += other.transferred_units;
        self.host_units += other.host_units;
        self.moved_units += other.moved_units;
        self.overhead_units += other.overhead_units;
        self.parity_units += other.parity_units;
    }
}

impl Work {
    /// It only reads from the array.
    #[inline]
    pub fn is_read(&self) -> bool {
        self.row_reads > 0 && self.row_programs + self.erases + self.host_units == 0
    }

    #[inline]
    fn close_block(&mut self, shape: &Shape) {
        if shape.has_summary {
            self.row_programs += 1;
            self.summaries += 1;
            self.overhead_units += u64::from(shape.units_per_row);
        }
    }
}

/// Reads and writes first do the cleaning that is due.
pub trait Ftl: Send {
    fn read(&mut self, units: &[u32], work: &mut Work);
    fn write(&mut self, units: &[u32], work: &mut Work);
    fn trim(&mut self, units: &[u32], work: &mut Work);
    /// The units have moved to another die. That costs this one nothing.
    fn vacate(&mut self, units: &[u32]) {
        units.iter().for_each(|unit| self.trim(&[*unit], &mut Work::default()));
    }
    /// Says that these units will be written soon. It changes nothing but the speed of the simulation.
    fn expect_writes(&self, _units: &[u32]) {}
    /// Programs the rows that are partly filled.
    fn close_rows(&mut self, work: &mut Work);
    /// Units written and not yet programmed.
    fn open_units(&self) -> u32;
    /// The same for the rows that only cleaning writes to. No flush closes those.
    #[cfg(test)]
    fn open_moved_units(&self) -> u32 {
        0
    }
    /// Does one step of cleaning ahead of need, and says whether there was any to do.
    fn clean_in_background(&mut self, work: &mut Work) -> bool;
    fn erase_counts(&mut self) -> Vec<&mut u32>;
    /// Spends memory on the whole maps, to make many writes at random faster.
    fn flatten(&mut self) {}
    /// Lets duplicates share the maps as they are now.
    fn share(&mut self);
    fn duplicate(&self) -> Box<dyn Ftl>;
    /// The logical unit of every live copy, found by walking the physical blocks.
    #[cfg(test)]
    fn live_copies(&mut self) -> Vec<u32>;
}

fn trim_vacant_units(ftl: &mut dyn Ftl, shape: Shape) {
    ftl.trim(&Vec::from_iter(shape.host_units()..shape.logical_units()), &mut Work::default());
}

/// A die that is empty, or full and in order. `steady_dies` ages one.
pub fn build(shape: Shape, policy: Policy) -> Box<dyn Ftl> {
    let mut ftl: Box<dyn Ftl> = match policy.scheme {
        Scheme::Page => Box::new(page::PageMapped::new(shape, policy)),
        Scheme::Dftl { cached_entries, entries_per_unit } => {
            Box::new(dftl::Dftl::new(shape, policy, cached_entries, entries_per_unit))
        }
        Scheme::Hybrid => Box::new(hybrid::Hybrid::new(shape, policy)),
    };
    trim_vacant_units(&mut *ftl, shape);
    ftl
}
