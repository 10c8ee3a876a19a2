//! `--verify`: checks what each read returns, and the target's final image.

pub mod expectation;
pub mod syncs;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use crate::base::range_map::RangeMap;
use crate::base::units::{SECTOR_BYTES, SECTORS_PER_BLOCK};
use crate::scheme::{Content, Host, Job, JobId};
use crate::trace::Op;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub checked_blocks: u64,
    /// In blocks.
    pub mismatches: u64,
    pub first_mismatch: Option<String>,
}

/// Counts sectors' checks by block. The sectors of a block come together.
#[derive(Default)]
pub struct Tally {
    pub verdict: Verdict,
    last_checked: Option<u64>,
    last_mismatched: Option<u64>,
}

impl Tally {
    /// `fault` is what is wrong with the sector, if anything.
    #[inline]
    pub fn add(&mut self, sector: u64, fault: Option<impl FnOnce() -> String>) {
        let block = Some(sector / SECTORS_PER_BLOCK);
        if std::mem::replace(&mut self.last_checked, block) != block {
            self.verdict.checked_blocks += 1;
            self.last_mismatched = None;
        }
        let Some(fault) = fault else { return };
        self.verdict.mismatches +=
            u64::from(std::mem::replace(&mut self.last_mismatched, block) != block);
        self.verdict
            .first_mismatch
            .get_or_insert_with(|| format!("at byte {} {}", sector * SECTOR_BYTES, fault()));
    }
}

/// What a read must return, fixed when it is issued.
#[derive(Clone, Default)]
struct Awaited {
    ordinal: u64,
    first_sector: u64,
    /// `None` where anything will do.
    contents: Vec<Option<Content>>,
    delivered: usize,
}

pub struct Verifier {
    /// A sector that is not in it may hold anything.
    expected: RangeMap<Content>,
    reads: Vec<Awaited>,
    pub tally: Tally,
}

impl Verifier {
    pub fn new(initial: RangeMap<Content>, depth: u32) -> Self {
        Self {
            expected: initial,
            reads: vec![Awaited::default(); depth as usize],
            tally: Tally::default(),
        }
    }

    pub fn issued(&mut self, job: &Job) {
        let read = &mut self.reads[job.id as usize];
        (read.ordinal, read.first_sector, read.delivered) = (job.ordinal, job.sectors.start, 0);
        read.contents.clear();
        if job.op() == Op::Read {
            read.contents.extend(job.sectors.clone().map(|sector| self.expected.get(sector)));
        } else if let Some(content) = job.effect() {
            self.expected.set(job.sectors.clone(), content);
        } else if job.op() == Op::Discard {
            self.expected.remove(job.sectors.clone());
        }
    }

    pub fn take_deliveries(&mut self, host: &mut Host) {
        let mut last_job = None;
        for delivery in host.deliveries.iter_mut().flat_map(|deliveries| deliveries.drain(..)) {
            // Two reads of one block are two checks, even if they end together.
            if last_job.replace(delivery.job) != Some(delivery.job) {
                self.tally.last_checked = None;
            }
            let read = &mut self.reads[delivery.job as usize];
            read.delivered += 1;
            if let Some(expected) = read.contents[(delivery.sector - read.first_sector) as usize] {
                let fault = || {
                    format!("request {} read {}, not {expected}", read.ordinal, delivery.content)
                };
                self.tally.add(delivery.sector, (delivery.content != expected).then_some(fault));
            }
        }
    }

    pub fn finished(&mut self, id: JobId) {
        let Awaited { ordinal, first_sector, contents, delivered } = &self.reads[id as usize];
        if *delivered != contents.len() {
            let fault =
                || format!("request {ordinal} got {delivered} of its {} sectors", contents.len());
            self.tally.add(*first_sector, Some(fault));
        }
        self.tally.last_checked = None;
    }

    pub fn check_at_home(&mut self, sector: u64, found: Content) {
        if let Some(expected) = self.expected.get(sector) {
            let fault = || format!("the target holds {found}, not {expected}");
            self.tally.add(sector, (found != expected).then_some(fault));
        }
    }
}

/// One thread's access to the verifier of a run. The threads of `--jobs` each count their jobs from
/// zero, so each has a range of ids of its own here.
pub struct SharedVerifier {
    verifier: Arc<Mutex<Verifier>>,
    first_id: JobId,
}

impl From<Verifier> for SharedVerifier {
    fn from(verifier: Verifier) -> Self {
        Self { verifier: Arc::new(Mutex::new(verifier)), first_id: 0 }
    }
}

impl SharedVerifier {
    pub fn with_first_id(&self, first_id: JobId) -> Self {
        Self { verifier: self.verifier.clone(), first_id }
    }

    pub fn lock(&self) -> MutexGuard<'_, Verifier> {
        self.verifier.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn issued(&self, job: &Job) {
        self.lock().issued(&Job { id: self.first_id + job.id, ..job.clone() });
    }

    pub fn take_deliveries(&self, host: &mut Host) {
        for delivery in host.deliveries.iter_mut().flatten() {
            delivery.job += self.first_id;
        }
        self.lock().take_deliveries(host);
    }

    pub fn finished(&self, id: JobId) {
        self.lock().finished(self.first_id + id);
    }
}
