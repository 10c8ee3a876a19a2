//! What a crash test needs of a scheme, and how the built-in ones give it.

use std::collections::BTreeMap;

use super::Sizes;
use super::disk::ShuffledDisk;
use super::events::Images;
use super::life::{Life, Recording, Style};
use crate::base::error::Result;
use crate::base::image::Image;
use crate::base::units::{BLOCK_LEN, SECTORS_PER_BLOCK};
use crate::pmem::Memory;
use crate::replay::{Driver, Observer};
use crate::scheme::policy::{CHECKPOINTS, Policies, REPLACEMENTS};
use crate::scheme::{
    self, Content, Host, Mechanism, Payload, Promise, Recovered, Settings, TracePrefix,
};

pub trait Subject {
    /// `None` for a scheme that knows only blocks and commits.
    fn settings(&self) -> Option<&Settings> {
        None
    }
    /// Chooses the sizes of an episode.
    fn vary(&mut self, _random: &mut fastrand::Rng) -> Result<()> {
        Ok(())
    }
    /// How often each of its mechanisms has run.
    fn mechanisms(&self) -> BTreeMap<Mechanism, u64> {
        BTreeMap::new()
    }
    fn blank_images(&self) -> Images;
    /// The blocks that requests may address.
    fn data_blocks(&self) -> u64;
    fn promise(&self) -> Promise {
        self.settings().map_or(Promise::LastCommit, Settings::promise)
    }
    /// A FUA write makes everything before it durable, and not only itself.
    fn commits_on_fua(&self) -> bool {
        self.settings().is_none_or(|it| it.kind.has_cache())
    }
    fn live(&mut self, life: &Life, random: &mut fastrand::Rng) -> Result<Recording>;
    /// Recovers, and fills `contents` by sector. Returns the commit reached, if it keeps track.
    fn recover(
        &mut self,
        images: &Images,
        contents: &mut Vec<Content>,
        random: &mut fastrand::Rng,
    ) -> Result<Option<TracePrefix>>;
    /// The most blocks of one write that are sure to be in one transaction.
    fn atomic_blocks(&self) -> u64 {
        self.settings().map_or(u64::MAX, Settings::transaction_blocks)
    }
}

pub struct BuiltIn {
    settings: Settings,
    sizes: Sizes,
    host: Host,
}

impl BuiltIn {
    pub fn new(settings: Settings, sizes: Sizes) -> Result<Self> {
        let memory = Memory::anonymous(settings.ram_bytes(), settings.pmem_bytes())?;
        let host = Host::new(memory, Payload::new(settings.run_id));
        Ok(Self { settings, sizes, host })
    }

    fn power_on(&mut self, images: &Images, records: bool) {
        let memory = &mut self.host.memory;
        memory.pmem.record(false);
        for (offset, block) in (0..).step_by(BLOCK_LEN).zip(images.pmem.blocks()) {
            memory.pmem.store(offset, block);
        }
        memory.pmem.record(records);
        memory.ram.bytes_mut(0, self.settings.ram_bytes()).fill(0xa5);
        self.host.deliveries = None;
    }
}

fn reopen<O: Observer>(
    settings: &Settings,
    host: &mut Host,
    driver: &mut Driver<O>,
) -> Result<Recovered> {
    let recovered = scheme::recover(settings, host, &mut |host| driver.await_io(host))?;
    recovered.scheme.check_invariants(host)?;
    Ok(recovered)
}

impl Subject for BuiltIn {
    fn settings(&self) -> Option<&Settings> {
        Some(&self.settings)
    }

    fn vary(&mut self, random: &mut fastrand::Rng) -> Result<()> {
        *self = Self::new(self.sizes.vary(&self.settings, random), self.sizes)?;
        Ok(())
    }

    fn mechanisms(&self) -> BTreeMap<Mechanism, u64> {
        self.settings.mechanisms().into_iter().map(|it| (it, self.host.times_run(it))).collect()
    }

    fn blank_images(&self) -> Images {
        let log_blocks =
            if self.settings.logs_on_device() { self.settings.journal_blocks } else { 0 };
        let disk = Image::zeros((self.data_blocks() as usize + log_blocks as usize) * BLOCK_LEN);
        let cache_blocks =
            if self.settings.has_cache_drive() { self.settings.scm_blocks } else { 0 };
        let disks = [disk, Image::zeros(cache_blocks as usize * BLOCK_LEN)];
        Images { pmem: Image::zeros(self.settings.pmem_bytes()), disks }
    }

    fn data_blocks(&self) -> u64 {
        self.settings.journal_first_block
    }

    fn live(&mut self, life: &Life, random: &mut fastrand::Rng) -> Result<Recording> {
        self.power_on(life.images, true);
        let style = Style::any(random, self.settings.depth, self.settings.is_file_level);
        let policies = Policies {
            replacement: REPLACEMENTS.any_name(random).into(),
            checkpoint: CHECKPOINTS.any_name(random).into(),
            ..self.settings.policies.clone()
        };
        let settings =
            Settings { group_commit: style.groups_commits(), policies, ..self.settings.clone() };
        life.record(style, &mut self.host, random, |host, driver| match life.is_first {
            true => scheme::create(&settings, host),
            false => Ok(reopen(&settings, host, driver)?.scheme),
        })
    }

    fn recover(
        &mut self,
        images: &Images,
        contents: &mut Vec<Content>,
        random: &mut fastrand::Rng,
    ) -> Result<Option<TracePrefix>> {
        self.power_on(images, false);
        let mut disks = images.disks.clone();
        let mut disk = ShuffledDisk::new(&mut disks, random.fork());
        let mut driver = Driver::new(&mut disk, (), 1);
        let Recovered { mut scheme, last_commit } =
            reopen(&self.settings, &mut self.host, &mut driver)?;
        driver.drain(&mut *scheme, &mut self.host)?;
        scheme.check_invariants(&mut self.host)?;
        contents.clear();
        for (number, block) in (0..self.data_blocks()).zip(disks[0].blocks()) {
            let found = self.host.payload.identify(number * SECTORS_PER_BLOCK, block);
            contents.extend(found.map(|(_, content)| content));
        }
        Ok(Some(last_commit.mark).filter(|_| self.promise() != Promise::FlushedData))
    }
}
