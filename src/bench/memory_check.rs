//! Refuses a run that this machine has not the memory for.

use rustix::process::{Resource, getrlimit};

use super::plan::Plan;
use crate::base::error::{Error, Result};
use crate::base::units::{GIB, format_size};
use crate::result::host_info::available_memory_bytes;
use crate::scheme::{MIN_LOG_BLOCKS, Settings};

impl Plan<'_> {
    fn needed_bytes(&self, settings: &Settings) -> u64 {
        let data_len = settings.ram_bytes()
            + if self.spec.pool_path().is_none() { settings.pmem_bytes() } else { 0 };
        // A slot's tables take about a fortieth of its data.
        let tables_len = (settings.ram_bytes() + settings.pmem_bytes()) / 40;
        (tables_len + if self.spec.moves_data(settings.kind) { data_len } else { 0 }) as u64
    }

    /// For simulated runs.
    pub(super) fn runs_that_fit_in_memory(&self) -> usize {
        let cache_bytes = self.all_settings().map(|it| self.needed_bytes(&it)).max().unwrap_or(0);
        // A drive's maps take about 20 bytes for each block that is written, and more if it is aged.
        let drive_bytes = GIB + self.trace.summary().distinct_written_bytes / 200;
        // `ulimit -v` counts a whole cache, although a simulation never touches its data.
        let is_limited =
            [Resource::As, Resource::Data].map(|it| getrlimit(it).current) != [None; 2];
        let room_bytes = available_memory_bytes().filter(|_| !is_limited).unwrap_or(0);
        (room_bytes / (cache_bytes + drive_bytes)).max(1) as usize
    }

    pub(super) fn check_memory(&self) -> Result<()> {
        let needed = |settings: &Settings| self.needed_bytes(settings);
        let Some(largest) = self.all_settings().max_by_key(needed) else { return Ok(()) };
        match available_memory_bytes().filter(|available| *available < needed(&largest)) {
            Some(available) => Err(Error::input(format!(
                "the run needs {} of memory and {} is available; {}",
                format_size(needed(&largest)),
                format_size(available),
                self.how_to_save_memory(&largest)
            ))),
            None => Ok(()),
        }
    }

    /// Names only the flags that this scheme's memory depends on.
    fn how_to_save_memory(&self, settings: &Settings) -> String {
        let bytes = |settings: &Settings| settings.ram_bytes() + settings.pmem_bytes();
        let halved = |blocks: u32| (blocks / 2).max(MIN_LOG_BLOCKS);
        let smaller = [
            (
                "lower --cache-size",
                Settings { cache_blocks: halved(settings.cache_blocks), ..settings.clone() },
            ),
            (
                "lower --scm-size",
                Settings { scm_blocks: halved(settings.scm_blocks), ..settings.clone() },
            ),
            (
                "lower --journal-size",
                Settings { journal_blocks: halved(settings.journal_blocks), ..settings.clone() },
            ),
            ("lower --depth", Settings { depth: 1, ..settings.clone() }),
        ];
        let saves_a_tenth = |other: &Settings| bytes(other) < bytes(settings) / 10 * 9;
        let helpful =
            smaller.iter().filter(|(_, other)| saves_a_tenth(other)).map(|(remedy, _)| *remedy);
        let without_data = match self.spec.is_simulated() {
            true => self.spec.verifies.then_some("leave out --verify"),
            false => Some("use --target sim without --verify"),
        };
        Vec::from_iter(helpful.chain(without_data).chain(["free some memory"])).join(", or ")
    }
}
