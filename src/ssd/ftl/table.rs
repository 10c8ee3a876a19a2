//! A large array that stores only what has changed, over a base that clones can share. A change is
//! kept alone at first, and with its whole chunk once that chunk has many.

use std::io::{self, Read, Write};
use std::sync::Arc;

use foldhash::HashMap;

use super::flat::Flat;
use crate::pmem::prefetch;

const CHUNK_LEN: usize = 1024;
/// From here on a chunk costs about ten times what its changes would alone, and is far faster.
const MAX_SCATTERED: u8 = 24;

const GROUP_LEN: usize = CHUNK_LEN / u16::BITS as usize;

type Chunks = Vec<Option<Box<[u32; CHUNK_LEN]>>>;

pub struct Table {
    /// Zeroed pages that are never touched cost no memory.
    changed: Chunks,
    /// Changes in the other chunks.
    scattered: HashMap<u32, u32>,
    /// By chunk: how many of those it has, and a bit for each group of its entries that has any.
    scattered_counts: Vec<u8>,
    scattered_groups: Vec<u16>,
    initial_run_len: u32,
    base: Option<Arc<Flat>>,
    /// From `flatten` until `share`, it holds every entry.
    flat: Option<Flat>,
}

/// By hand, because a derived clone would touch every page of `changed`.
impl Clone for Table {
    fn clone(&self) -> Self {
        let mut clone = Self {
            scattered: self.scattered.clone(),
            base: self.base.clone(),
            flat: self.flat.clone(),
            ..self.blank()
        };
        for (to, from) in
            clone.changed.iter_mut().zip(&self.changed).filter(|(_, from)| from.is_some())
        {
            to.clone_from(from);
        }
        for index in self.scattered.keys() {
            clone.count_scattered(*index);
        }
        clone
    }
}

/// `initial` gives an entry that has never been set, and is the same function at every call.
impl Table {
    /// The initial entries come in runs of `initial_run_len`. In a run they count up, or are equal.
    pub fn new(len: u32, initial_run_len: u32) -> Self {
        Self::of_chunks((len as usize).div_ceil(CHUNK_LEN), initial_run_len)
    }

    fn blank(&self) -> Self {
        Self::of_chunks(self.changed.len(), self.initial_run_len)
    }

    fn of_chunks(chunks: usize, initial_run_len: u32) -> Self {
        Self {
            changed: vec![None; chunks],
            scattered: HashMap::default(),
            scattered_counts: vec![0; chunks],
            scattered_groups: vec![0; chunks],
            initial_run_len,
            base: None,
            flat: None,
        }
    }

    pub fn flatten(&mut self, initial: impl Fn(u32) -> u32) {
        if self.flat.is_none() {
            let len = self.changed.len() * CHUNK_LEN;
            let mut flat = Flat::zeros(len);
            for (entry, index) in flat.entries_mut().iter_mut().zip(0..) {
                *entry = self.get(index, &initial);
            }
            *self = Self { flat: Some(flat), ..self.blank() };
        }
    }

    /// Makes the present entries the base.
    pub fn share(&mut self, initial: impl Fn(u32) -> u32) {
        self.flatten(initial);
        self.base = self.flat.take().map(Arc::new);
    }

    /// Frees what it can of entries that no longer matter. They may take any earlier value.
    pub fn abandon(&mut self, entries: std::ops::Range<u32>) {
        let chunks = (entries.start as usize).div_ceil(CHUNK_LEN)..entries.end as usize / CHUNK_LEN;
        chunks.for_each(|chunk| self.changed[chunk] = None);
    }

    #[inline(always)]
    pub fn get(&self, index: u32, initial: impl Fn(u32) -> u32) -> u32 {
        match self.entry(index) {
            Some(entry) => *entry,
            None => self.get_scattered(index, initial),
        }
    }

    /// `None` unless it lies in an array of this table's own.
    #[inline(always)]
    fn entry(&self, index: u32) -> Option<&u32> {
        match &self.changed[index as usize / CHUNK_LEN] {
            Some(entries) => Some(&entries[index as usize % CHUNK_LEN]),
            None => Some(&self.flat.as_ref()?.entries()[index as usize]),
        }
    }

    #[inline(always)]
    fn entry_mut(&mut self, index: u32) -> Option<&mut u32> {
        match &mut self.changed[index as usize / CHUNK_LEN] {
            Some(entries) => Some(&mut entries[index as usize % CHUNK_LEN]),
            None => Some(&mut self.flat.as_mut()?.entries_mut()[index as usize]),
        }
    }

    #[inline(never)]
    fn get_scattered(&self, index: u32, initial: impl Fn(u32) -> u32) -> u32 {
        if self.scattered_groups[index as usize / CHUNK_LEN] & group_bit(index as usize) != 0
            && let Some(value) = self.scattered.get(&index)
        {
            return *value;
        }
        self.based(index).unwrap_or_else(|| initial(index))
    }

    #[inline]
    fn based(&self, index: u32) -> Option<u32> {
        Some(self.base.as_ref()?.entries()[index as usize])
    }

    /// Starts to bring an entry into the processor's cache.
    #[inline(always)]
    pub fn expect(&self, index: u32) {
        if let Some(entry) = self.entry(index) {
            prefetch(entry);
        } else if let Some(base) = &self.base {
            prefetch(&base.entries()[index as usize]);
        }
    }

    #[inline(always)]
    pub fn replace(&mut self, index: u32, value: u32, initial: impl Fn(u32) -> u32) -> u32 {
        if let Some(entry) = self.entry_mut(index) {
            return std::mem::replace(entry, value);
        }
        let old = self.scatter(index, value, &initial);
        old.or_else(|| self.based(index)).unwrap_or_else(|| initial(index))
    }

    /// Faster than `replace`, because it does not look for the old value.
    #[inline(always)]
    pub fn set(&mut self, index: u32, value: u32, initial: impl Fn(u32) -> u32) {
        match self.entry_mut(index) {
            Some(entry) => *entry = value,
            None => drop(self.scatter(index, value, initial)),
        }
    }

    /// The entries from `index` to the end of its chunk, for a caller that will change many of them.
    #[inline]
    pub fn run_from(&mut self, index: u32, initial: impl Fn(u32) -> u32) -> &mut [u32] {
        let (chunk, offset) = (index as usize / CHUNK_LEN, index as usize % CHUNK_LEN);
        if self.entry(index).is_none() {
            self.gather(chunk, initial);
        }
        match (&mut self.changed[chunk], &mut self.flat) {
            (Some(entries), _) => &mut entries[offset..],
            (_, Some(flat)) => &mut flat.entries_mut()[index as usize..][..CHUNK_LEN - offset],
            _ => unreachable!("the chunk was gathered"),
        }
    }

    fn count_scattered(&mut self, index: u32) {
        let chunk = index as usize / CHUNK_LEN;
        self.scattered_counts[chunk] += 1;
        self.scattered_groups[chunk] |= group_bit(index as usize);
    }

    /// Returns the change that this one replaces.
    #[inline(never)]
    fn scatter(&mut self, index: u32, value: u32, initial: impl Fn(u32) -> u32) -> Option<u32> {
        let (chunk, old) = (index as usize / CHUNK_LEN, self.scattered.insert(index, value));
        if old.is_none() {
            self.count_scattered(index);
        }
        if self.scattered_counts[chunk] > MAX_SCATTERED {
            self.gather(chunk, initial);
        }
        old
    }

    #[cold]
    fn gather(&mut self, chunk: usize, initial: impl Fn(u32) -> u32) {
        let (first, mut entries) = (chunk * CHUNK_LEN, Box::new([0; CHUNK_LEN]));
        match &self.base {
            Some(base) => entries.copy_from_slice(&base.entries()[first..][..CHUNK_LEN]),
            None => fill_by_runs(&mut *entries, first as u32, self.initial_run_len, initial),
        }
        let mut left = std::mem::take(&mut self.scattered_counts[chunk]);
        let groups = std::mem::take(&mut self.scattered_groups[chunk]);
        for start in (0..CHUNK_LEN).step_by(GROUP_LEN).filter(|it| groups & group_bit(*it) != 0) {
            for offset in start..start + GROUP_LEN {
                if left > 0
                    && let Some(value) = self.scattered.remove(&((first + offset) as u32))
                {
                    (entries[offset], left) = (value, left - 1);
                }
            }
        }
        self.changed[chunk] = Some(entries);
    }

    pub fn write_to(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(self.flat.as_ref().expect("only a flat table is stored").bytes())
    }

    /// Fills a new table with what a table of the same length wrote.
    pub fn read_from(&mut self, input: &mut impl Read) -> io::Result<()> {
        input.read_exact(self.flat.insert(Flat::zeros(self.changed.len() * CHUNK_LEN)).bytes_mut())
    }
}

#[inline]
fn group_bit(index: usize) -> u16 {
    1 << (index % CHUNK_LEN / GROUP_LEN)
}

fn fill_by_runs(mut entries: &mut [u32], first: u32, run_len: u32, initial: impl Fn(u32) -> u32) {
    let (mut index, mut len) = (first, run_len - first % run_len);
    while !entries.is_empty() {
        let (run, rest) = entries.split_at_mut(entries.len().min(len as usize));
        let value = initial(index);
        if run.len() > 1 && initial(index + 1) != value {
            run.iter_mut().zip(0u32..).for_each(|(entry, offset)| *entry = value + offset);
        } else {
            run.fill(value);
        }
        (entries, index, len) = (rest, index.wrapping_add(len), run_len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_a_plain_array() {
        let mut random = fastrand::Rng::with_seed(1);
        for run_len in [1, 16, 100, 5000] {
            let initial = |index: u32| match index / run_len % 3 {
                0 => u32::MAX,
                _ => index / run_len * 7919 + index % run_len,
            };
            let mut table = Table::new(20_000, run_len);
            let mut plain = Vec::from_iter((0..20_000).map(initial));
            for value in 0..1500 {
                let index = random.u32(..19_000);
                let old = std::mem::replace(&mut plain[index as usize], value);
                match random.u16(..400) {
                    0 => table.run_from(index, initial)[0] = value,
                    _ => assert_eq!(table.replace(index, value, initial), old),
                }
                match value {
                    300 | 1100 => table = table.clone(),
                    800 => table.share(initial),
                    _ => {}
                }
            }
            assert!((0..20_000).map(|index| table.get(index, initial)).eq(plain), "{run_len}");
        }
    }
}
