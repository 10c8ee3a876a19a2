//! What a crash test needs of a scheme, and how the built-in ones give it.

use std::collections::BTreeMap;

use super::Sizes;
use super::checked::Checked;
use super::disk::ShuffledDisk;
use super::events::{Event, EventRecorder, Images};
use crate::base::error::{Error, Result};
use crate::base::image::Image;
use crate::base::range_map::RangeMap;
use crate::base::units::{BLOCK_LEN, SECTORS_PER_BLOCK};
use crate::bench::bulk_io::anonymous;
use crate::pmem::{Memory, Persist, Pmem};
use crate::replay::driver::{Driver, Observer};
use crate::replay::feed::Feed;
use crate::replay::options::Pace;
use crate::replay::steps::Step;
use crate::scheme::policy::{CHECKPOINTS, Policies, REPLACEMENTS};
use crate::scheme::{
    self, Content, Host, JobRunner, Mechanism, Payload, Promise, Settings, TracePrefix,
};
use crate::verify::Verifier;

/// One stretch of running, from power on.
pub struct Life<'a> {
    pub images: &'a Images,
    /// The media are blank, and need formatting in place of recovery.
    pub is_first: bool,
    /// What each sector holds once recovery is done.
    pub contents: &'a [Content],
    pub steps: &'a [Step],
    pub drains: bool,
}

pub struct Recording {
    pub events: Vec<Event>,
    /// The promise starts after this many, which are the format's.
    pub format_events: usize,
}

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
    fn promise(&self) -> Promise;
    /// A FUA write makes everything before it durable, and not only itself.
    fn commits_on_fua(&self) -> bool;
    fn live(&mut self, life: &Life, random: &mut fastrand::Rng) -> Result<Recording>;
    /// Recovers, and fills `contents` by sector. Returns the commit reached, if it keeps track.
    fn recover(
        &mut self,
        images: &Images,
        contents: &mut Vec<Content>,
        random: &mut fastrand::Rng,
    ) -> Result<Option<TracePrefix>>;
    /// The most blocks of one write that are sure to be in one transaction.
    fn atomic_blocks(&self) -> u64;
}

pub struct BuiltIn {
    settings: Settings,
    sizes: Sizes,
    host: Host,
}

impl BuiltIn {
    pub fn new(settings: Settings, sizes: Sizes) -> Result<Self> {
        let pmem = Pmem::new(anonymous(settings.pmem_bytes())?, Persist::Modelled);
        let host = Host::new(
            Memory::new(anonymous(settings.ram_bytes())?, pmem, true),
            Payload::new(settings.run_id),
        );
        Ok(Self { settings, sizes, host })
    }

    /// Returns the disk.
    fn power_on(&mut self, images: &Images, records: bool) -> Image {
        let memory = &mut self.host.memory;
        memory.pmem.record(false);
        for (offset, block) in (0..).step_by(BLOCK_LEN).zip(images.pmem.blocks()) {
            memory.pmem.store(offset, block);
        }
        memory.pmem.record(records);
        memory.ram.bytes_mut(0, self.settings.ram_bytes()).fill(0xa5);
        self.host.deliveries = records.then(Vec::new);
        images.disk.clone()
    }
}

fn reopen<O: Observer>(
    settings: &Settings,
    host: &mut Host,
    driver: &mut Driver<O>,
) -> Result<(Box<dyn JobRunner>, TracePrefix)> {
    let recovered = scheme::recover(settings, host, &mut |host| driver.await_io(host))?;
    Ok((recovered.scheme, recovered.last_commit.mark))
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
        let all = (self.settings.model().code.mechanisms)(&self.settings);
        all.into_iter().map(|it| (it, self.host.times_run(it))).collect()
    }

    fn blank_images(&self) -> Images {
        let log_blocks =
            if self.settings.logs_on_device() { self.settings.journal_blocks } else { 0 };
        let disk = Image::zeros((self.data_blocks() as usize + log_blocks as usize) * BLOCK_LEN);
        Images { pmem: Image::zeros(self.settings.pmem_bytes()), disk }
    }

    fn data_blocks(&self) -> u64 {
        self.settings.journal_first_block
    }

    fn promise(&self) -> Promise {
        self.settings.promise()
    }

    fn commits_on_fua(&self) -> bool {
        self.settings.kind.has_cache()
    }

    fn atomic_blocks(&self) -> u64 {
        self.settings.transaction_blocks()
    }

    fn live(&mut self, life: &Life, random: &mut fastrand::Rng) -> Result<Recording> {
        let mut image = self.power_on(life.images, true);
        // Every way of driving a scheme gets its turn.
        let (pace, depth) = (
            if random.bool() { Pace::Asap } else { Pace::Trace },
            random.u32(1..=self.settings.depth),
        );
        let policies = Policies {
            replacement: REPLACEMENTS.any_name(random).into(),
            checkpoint: CHECKPOINTS.any_name(random).into(),
            ..self.settings.policies.clone()
        };
        let settings =
            Settings { group_commit: pace == Pace::Trace, policies, ..self.settings.clone() };
        let mut initial = RangeMap::default();
        life.contents
            .iter()
            .zip(0..)
            .for_each(|(content, sector)| initial.set(sector..sector + 1, *content));
        let (host, mut disk) = (&mut self.host, ShuffledDisk::new(&mut image, random.fork()));
        let recorder = EventRecorder::new(Verifier::new(initial, depth), depth, disk.idle_calls());
        let mut driver = Driver::new(&mut disk, recorder, depth);
        let mut scheme = Checked(if life.is_first {
            scheme::create(&settings, host)?
        } else {
            reopen(&settings, host, &mut driver)?.0
        });
        driver.await_io(host)?;
        let format_events = if life.is_first { driver.observer.events.len() } else { 0 };
        driver.replay(&mut scheme, host, &mut Feed::from(life.steps.to_vec()), pace)?;
        if life.drains {
            driver.drain(&mut scheme, host)?;
            driver.observer.events.push(Event::Drained);
        }
        let EventRecorder { events, verifier, .. } = driver.observer;
        host.io = Default::default();
        match verifier.tally.verdict.first_mismatch {
            Some(mismatch) => Err(Error::failed(mismatch)),
            None => Ok(Recording { events, format_events }),
        }
    }

    fn recover(
        &mut self,
        images: &Images,
        contents: &mut Vec<Content>,
        random: &mut fastrand::Rng,
    ) -> Result<Option<TracePrefix>> {
        let mut image = self.power_on(images, false);
        let mut disk = ShuffledDisk::new(&mut image, random.fork());
        let mut driver = Driver::new(&mut disk, (), 1);
        let (mut scheme, mark) = reopen(&self.settings, &mut self.host, &mut driver)?;
        driver.drain(&mut *scheme, &mut self.host)?;
        contents.clear();
        for (number, block) in (0..self.data_blocks()).zip(image.blocks()) {
            let found = self.host.payload.identify(number * SECTORS_PER_BLOCK, block);
            contents.extend(found.map(|(_, content)| content));
        }
        Ok(Some(mark).filter(|_| self.promise() != Promise::FlushedData))
    }
}
