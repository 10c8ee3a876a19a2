//! Which blocks some unfinished jobs cover. A question costs the same however many jobs there are.

use std::ops::Range;

use foldhash::HashMap;

use super::{Job, overlap};

/// A longer range is always kept whole. Those are few.
const LONGEST_LISTED_BLOCKS: u64 = 256;
/// So many ranges are searched faster than their blocks would be looked up.
const FEW_RANGES: usize = 16;

#[derive(Default)]
pub struct Claims {
    /// By block: how many jobs cover it, and the latest that did.
    blocks: HashMap<u64, (u32, u64)>,
    /// The other jobs, each with its ordinal.
    whole: Vec<(Range<u64>, u64)>,
}

fn is_long(blocks: &Range<u64>) -> bool {
    blocks.end - blocks.start > LONGEST_LISTED_BLOCKS
}

impl Claims {
    pub fn for_depth(depth: u32) -> Self {
        Self {
            blocks: HashMap::with_capacity_and_hasher(4 * depth as usize, Default::default()),
            whole: Vec::new(),
        }
    }

    #[inline]
    pub fn add(&mut self, job: &Job) {
        if job.blocks().is_empty() {
            return;
        }
        if self.whole.len() < FEW_RANGES && self.blocks.is_empty() || is_long(&job.blocks()) {
            return self.whole.push((job.blocks(), job.ordinal));
        }
        for block in job.blocks() {
            let (count, latest) = self.blocks.entry(block).or_default();
            (*count, *latest) = (*count + 1, job.ordinal.max(*latest));
        }
    }

    #[inline]
    pub fn remove(&mut self, job: &Job) {
        if let Some(index) = self.whole.iter().position(|it| it.1 == job.ordinal) {
            self.whole.swap_remove(index);
            return;
        }
        for block in job.blocks() {
            if let std::collections::hash_map::Entry::Occupied(mut entry) = self.blocks.entry(block)
            {
                entry.get_mut().0 -= 1;
                if entry.get().0 == 0 {
                    entry.remove();
                }
            }
        }
    }

    /// The latest job that has covered any of the blocks, if one still does.
    #[inline]
    pub fn latest(&self, blocks: &Range<u64>) -> Option<u64> {
        if blocks.is_empty() {
            return None;
        }
        let whole =
            self.whole.iter().filter(|(range, _)| overlap(range, blocks)).map(|it| it.1).max();
        let listed = match is_long(blocks) {
            _ if self.blocks.is_empty() => None,
            true => self
                .blocks
                .iter()
                .filter(|(block, _)| blocks.contains(block))
                .map(|(_, it)| it.1)
                .max(),
            false => blocks.clone().filter_map(|block| Some(self.blocks.get(&block)?.1)).max(),
        };
        whole.max(listed)
    }
}
