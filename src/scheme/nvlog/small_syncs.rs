//! Which files NVLog logs in parts of blocks. A sync logs whole blocks, because Linux knows only
//! which pages are dirty. NVLog turns on `O_SYNC` for a file whose syncs are small, and then sees
//! each write. Its paper calls that *active sync*. The two constants are from its source.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;

const SMALL_SYNCS_TO_START: u32 = 2;
const LARGE_SYNCS_TO_STOP: u32 = 3;

#[derive(Default)]
struct File {
    small_syncs: u32,
    large_syncs: u32,
    /// Of the last small sync.
    block: u64,
}

/// It holds only the files that have had a small sync.
#[derive(Default)]
pub struct SmallSyncs {
    by_inode: HashMap<u32, File>,
    /// The death of a block does not name its file, and a new file may get the same inode.
    inode_by_block: BTreeMap<u64, u32>,
}

impl SmallSyncs {
    pub fn logs_sectors(&self, inode: u32) -> bool {
        self.by_inode.get(&inode).is_some_and(|it| it.small_syncs >= SMALL_SYNCS_TO_START)
    }

    /// A sync is small if it has a block that was only partly written.
    pub fn note_sync(&mut self, inode: u32, partly_written_block: Option<u64>) {
        if let Some(block) = partly_written_block {
            let file = self.by_inode.entry(inode).or_default();
            if self.inode_by_block.get(&file.block) == Some(&inode) {
                self.inode_by_block.remove(&file.block);
            }
            self.inode_by_block.insert(block, inode);
            (file.block, file.small_syncs) = (block, file.small_syncs.saturating_add(1));
        } else if let Some(file) = self.by_inode.get_mut(&inode)
            && file.small_syncs >= SMALL_SYNCS_TO_START
        {
            file.large_syncs += 1;
            if file.large_syncs == LARGE_SYNCS_TO_STOP {
                (file.small_syncs, file.large_syncs) = (0, 0);
            }
        }
    }

    pub fn forget(&mut self, dead_blocks: Range<u64>) {
        for (_, inode) in self.inode_by_block.extract_if(dead_blocks, |_, _| true) {
            self.by_inode.remove(&inode);
        }
    }
}
