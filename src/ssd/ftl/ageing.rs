//! Brings dies to their steady state, as if they had long been written at random.

use std::sync::{Mutex, PoisonError};

use super::aged_cache::AgedFile;
use super::page::PageMapped;
use super::{Ftl, Policy, Scheme, Shape, Work, build, trim_vacant_units};
use crate::base::interrupt;

/// Writes are drawn this many at a time, so that their lookups in the map can overlap.
const BATCH_UNITS: u32 = 64;

struct Aged {
    made_for: (Shape, Policy, u32),
    steady: Box<dyn Ftl>,
    /// Empty until a second run needs them, because to copy them takes as long as a short run.
    dies: Vec<Box<dyn Ftl>>,
}

/// The dies of a steady drive. They take seconds to make, so the last drive's are kept for the
/// command's next run. After Ctrl-C there are none, as the run will play no request.
pub fn steady_dies(shape: Shape, policy: Policy, dies: u32) -> Vec<Box<dyn Ftl>> {
    static KEPT: Mutex<Option<Aged>> = Mutex::new(None);
    let (mut kept, made_for) =
        (KEPT.lock().unwrap_or_else(PoisonError::into_inner), (shape, policy, dies));
    kept.take_if(|aged| aged.made_for != made_for);
    let Some(aged) = kept.as_mut() else {
        let Some(steady) = steady_die(shape, policy) else { return Vec::new() };
        let aged = kept.insert(Aged { made_for, steady, dies: Vec::new() });
        return staggered(&*aged.steady, shape, dies).unwrap_or_default();
    };
    if aged.dies.is_empty() {
        aged.dies = staggered(&*aged.steady, shape, dies).unwrap_or_default();
    }
    aged.dies.iter().map(|die| die.duplicate()).collect()
}

/// `None` after Ctrl-C, here and below.
pub(super) fn steady_die(shape: Shape, policy: Policy) -> Option<Box<dyn Ftl>> {
    let mut ftl: Box<dyn Ftl> = match policy.scheme {
        Scheme::Page => Box::new(page_mapped(shape, policy, AgedFile::of(shape, policy))?),
        _ => {
            let mut ftl = build(shape, policy);
            ftl.flatten();
            age(&mut *ftl, shape, writes_to_age(shape, policy), 1)?;
            ftl
        }
    };
    ftl.share();
    Some(ftl)
}

fn writes_to_age(shape: Shape, policy: Policy) -> u32 {
    match policy.scheme {
        // A hybrid is steady once its log blocks are in use, and each write then costs a merge.
        Scheme::Hybrid => 4 * shape.pools * shape.blocks_per_pool,
        _ => {
            // With much free room, the writes must use that up and then go round every block.
            let all_units = u64::from(shape.pools * shape.blocks_per_pool * shape.units_per_block);
            let logical_units = u64::from(shape.logical_units());
            let writes = (2 * logical_units).max(all_units - logical_units + 3 * all_units / 2);
            writes.try_into().unwrap_or(u32::MAX)
        }
    }
}

pub(super) fn page_mapped(
    shape: Shape,
    policy: Policy,
    file: Option<AgedFile>,
) -> Option<PageMapped> {
    if let Some(die) = file.as_ref().and_then(AgedFile::load) {
        return Some(die);
    }
    let mut die = PageMapped::new(shape, policy);
    die.flatten();
    trim_vacant_units(&mut die, shape);
    age(&mut die, shape, writes_to_age(shape, policy), 1)?;
    // A cache that cannot be written costs the next command some seconds, and nothing else.
    let _ = file.map(|file| file.save(&mut die));
    Some(die)
}

fn go_on() -> Option<()> {
    (!interrupt::requested()).then_some(())
}

/// Overwrites at random, and forgets the wear.
fn age(ftl: &mut dyn Ftl, shape: Shape, writes: u32, seed: u64) -> Option<()> {
    let (mut random, mut work) = (fastrand::Rng::with_seed(seed), Work::default());
    let mut batch = Vec::new();
    let (entry_units, mut left_units) = (shape.units_per_entry, writes);
    while left_units > 0 {
        go_on()?;
        batch.clear();
        while batch.len() < BATCH_UNITS.min(left_units) as usize {
            let first_unit = random.u32(..shape.host_units() / entry_units) * entry_units;
            batch.extend(first_unit..first_unit + entry_units);
        }
        left_units = left_units.saturating_sub(batch.len() as u32);
        ftl.expect_writes(&batch);
        batch.iter().for_each(|unit| ftl.write(&[*unit], &mut work));
    }
    ftl.close_rows(&mut work);
    ftl.erase_counts().into_iter().for_each(|count| *count = 0);
    Some(())
}

/// Copies of a steady die, spread evenly over its cycle of cleaning. Equal copies would all erase
/// at the same moment, and a short run would see every erase or none.
fn staggered(steady: &dyn Ftl, shape: Shape, dies: u32) -> Option<Vec<Box<dyn Ftl>>> {
    let (mut probe, mut random, mut work) =
        (steady.duplicate(), fastrand::Rng::with_seed(2), Work::default());
    let mut write_until = |rounds: u64| {
        while work.erases < rounds * u64::from(shape.pools) {
            go_on()?;
            probe.write(&[random.u32(..shape.host_units())], &mut work);
        }
        Some(work.host_units)
    };
    let (first, third) = (write_until(1)?, write_until(3)?);
    let copy = |die| {
        let mut ftl = steady.duplicate();
        age(&mut *ftl, shape, ((third - first) * die / u64::from(2 * dies)) as u32, 3 + die)?;
        Some(ftl)
    };
    (0..u64::from(dies)).map(copy).collect()
}
