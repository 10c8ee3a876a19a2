//! The settings of a scheme under test. Its sizes change from one episode to the next, because some
//! code runs only in a tiny cache and some only in a larger one.

use clap::ValueEnum;

use crate::base::units::BLOCK_BYTES;
use crate::scheme::policy::Policies;
use crate::scheme::{DataMode, Kind, PlusPart, Settings};
use crate::trace::Trace;

/// `ubj-plus` has one twin for every 32 slots. A crash state costs time in proportion to the size.
const CACHE_BLOCKS: [u32; 8] = [4, 8, 16, 16, 32, 64, 64, 96];
const LOG_BLOCKS: [u32; 4] = [16, 24, 24, 48];
/// The layout of files is made once, for these sizes.
const USUAL_CACHE_BLOCKS: u32 = 16;
const USUAL_LOG_BLOCKS: u32 = 24;
/// `ubj-plus` goes without each of its parts in one episode of this many.
const LEFT_OUT_ODDS: u32 = 8;

/// One episode in this many has a disk of a few blocks, so that each is written again and again.
const HOT_DISK_ODDS: u32 = 3;
const HOT_DISK_BLOCKS: u64 = 12;

/// In blocks. A size that is `None` varies.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sizes {
    pub cache: Option<u32>,
    pub journal: Option<u32>,
    pub scm: Option<u32>,
}

impl Sizes {
    pub fn usual_settings(
        self,
        kind: Kind,
        scm_data_mode: DataMode,
        depth: u32,
        trace: &Trace,
    ) -> Settings {
        let file_ops = trace.summary().file_ops.as_ref();
        let settings = Settings {
            kind: kind.for_trace(file_ops.is_some()),
            scm_data_mode,
            cache_blocks: self.cache.unwrap_or(USUAL_CACHE_BLOCKS),
            scm_blocks: self.scm.unwrap_or(USUAL_LOG_BLOCKS),
            journal_blocks: self.journal.unwrap_or(USUAL_LOG_BLOCKS),
            journal_first_block: 0,
            pool_offset: 0,
            checkpoint_share: 0.5,
            run_id: 1,
            depth,
            max_transfer_bytes: 0,
            group_commit: false,
            device_reorders: true,
            is_file_level: file_ops.is_some(),
            has_direct_io: file_ops.is_some_and(|ops| ops.direct > 0),
            policies: Policies::default(),
        };
        with_disk(settings, None)
    }

    /// The settings of one episode.
    pub fn vary(self, settings: &Settings, random: &mut fastrand::Rng) -> Settings {
        let mut any_of = |choices: &[u32]| choices[random.usize(..choices.len())];
        let cache_blocks = any_of(&CACHE_BLOCKS).max(settings.kind.min_cache_blocks());
        let mut settings = Settings {
            cache_blocks: self.cache.unwrap_or(cache_blocks),
            journal_blocks: self.journal.unwrap_or(any_of(&LOG_BLOCKS)),
            scm_blocks: self.scm.unwrap_or(any_of(&LOG_BLOCKS)),
            ..settings.clone()
        };
        settings.policies.left_out = PlusPart::value_variants().to_vec();
        settings.policies.left_out.retain(|_| random.u32(..LEFT_OUT_ODDS) == 0);
        let is_hot = self.cache.is_none() && random.u32(..HOT_DISK_ODDS) == 0;
        with_disk(settings, is_hot.then_some(HOT_DISK_BLOCKS))
    }
}

/// By default the disk has enough blocks to overflow the cache.
fn with_disk(settings: Settings, data_blocks: Option<u64>) -> Settings {
    let data_blocks = data_blocks.unwrap_or(2 * settings.sizes().held_blocks + 4);
    Settings {
        journal_first_block: data_blocks,
        max_transfer_bytes: data_blocks * BLOCK_BYTES / 3,
        ..settings
    }
}
