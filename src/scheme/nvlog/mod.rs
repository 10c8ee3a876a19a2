//! NVLog (Wang and others, FAST 2025): ext4 keeps its volatile cache and its journal. A sync copies
//! the changed blocks to a log in persistent memory and returns, with no device I/O.
//!
//! The log has every change to metadata before ext4's journal has it. So replaying the log over
//! any state that the journal recovers gives the state at the log's last commit.

mod log;
mod recovery;
mod small_syncs;

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;
use log::{Log, entry_len};
use small_syncs::SmallSyncs;

use super::cache::{Hold, Slot, SlotCache, SlotTable, Source, VOLATILE};
use super::design::{Code, Sizes};
use super::gate::{self, Admission, Cause, Store, Ticket};
use super::journal::{self, Journal};
use super::{Host, Io, Job, Mechanism, Settings, Timer, TracePrefix, ensure};
use crate::base::error::Result;
use crate::base::range_map::RangeSet;
use crate::base::units::BLOCK_LEN;
use crate::trace::Command;

pub const CODE: Code = Code {
    mechanisms: |settings| {
        use Mechanism::*;
        [(journal::CODE.mechanisms)(settings), vec![LogCollection, SyncToDevice, SmallSync, N1, N2]]
            .concat()
    },
    sizes: |settings| Sizes {
        pmem_bytes: settings.scm_blocks as usize * BLOCK_LEN,
        ..(journal::CODE.sizes)(settings)
    },
    create: |settings, host| Ok(gate::around(Nvlog::format(settings, host)?, settings)),
    recover: |settings, host, await_io| {
        Ok(gate::reopened(Nvlog::recover(settings, host, await_io)?, settings))
    },
    ..journal::CODE
};

const WHOLE_BLOCK: u8 = u8::MAX;

/// What has changed in a block and is not in the log.
#[derive(Default)]
struct Unsynced {
    sectors: u8,
    /// Only those sectors are logged, and not the whole block. That holds for metadata, which
    /// stands for NVLog's small records, and for the data of a file with small syncs.
    is_logged_in_part: bool,
}

/// A commit of the journal that sends all dirty data home, after which older entries are void.
struct Collection {
    ticket: Ticket,
    head: u64,
    /// It stands in for a commit of the log, so no other may come until it ends.
    replaces_commit: bool,
}

pub struct Nvlog {
    journal: Journal,
    log: Log,
    unsynced: BTreeMap<u64, Unsynced>,
    small_syncs: SmallSyncs,
    /// By inode, for each sync whose write-backs have begun: a block that was only partly written.
    syncing: HashMap<u32, Option<u64>>,
    /// The blocks that the next commit must take: all changed metadata, and the data of syncs.
    due: Vec<u64>,
    /// Blocks that may have entries.
    logged: RangeSet,
    has_deaths: bool,
    /// The journal's own commit is due too.
    wants_journal_commit: bool,
    /// The log cannot say what has happened, so the next commit goes to the device.
    needs_device: bool,
    collection: Option<Collection>,
    tickets: Ticket,
}

impl Nvlog {
    fn over(journal: Journal, log: Log) -> Self {
        let (unsynced, due, logged) = Default::default();
        Self {
            journal,
            log,
            unsynced,
            small_syncs: SmallSyncs::default(),
            syncing: HashMap::default(),
            due,
            logged,
            has_deaths: false,
            wants_journal_commit: false,
            needs_device: false,
            collection: None,
            tickets: 0,
        }
    }

    fn format(settings: &Settings, host: &mut Host) -> Result<Self> {
        let mut log = Log::new(settings);
        log.publish(host)?;
        Ok(Self::over(Journal::format(settings, host)?, log))
    }

    fn note(&mut self, admission: Admission) -> Admission {
        self.wants_journal_commit |= admission == Admission::CommitFirst;
        admission
    }

    fn forget_unsynced(&mut self, blocks: Range<u64>) {
        self.unsynced.extract_if(blocks, |_, _| true).for_each(drop);
    }

    /// `None` if the log has no room, or a block has left the cache.
    fn due_entries(&mut self, host: &mut Host) -> Option<Vec<(u64, u8, Slot)>> {
        self.due.sort_unstable();
        self.due.dedup();
        let table = self.journal.table();
        let changed = self.due.iter().filter_map(|block| {
            let unsynced = self.unsynced.get(block)?;
            Some((*block, if unsynced.is_logged_in_part { unsynced.sectors } else { WHOLE_BLOCK }))
        });
        let entry = |(block, sectors)| {
            Some((block, sectors, table.find(block).filter(|it| !table.is_filling(*it))?))
        };
        let entries: Vec<_> = changed.map(entry).collect::<Option<_>>()?;
        let fits = entries.iter().map(|it| entry_len(it.1)).sum::<u64>() <= self.log.free_len();
        host.has_filled |= !fits;
        fits.then_some(entries)
    }

    /// Returns false if the journal is busy with another commit.
    fn collect(
        &mut self,
        host: &mut Host,
        mark: TracePrefix,
        replaces_commit: bool,
    ) -> Result<bool> {
        let Some(ticket) = self.journal.commit(host, mark, Cause::Flush)? else { return Ok(false) };
        self.collection = Some(Collection { ticket, head: self.log.head, replaces_commit });
        self.wants_journal_commit = false;
        if replaces_commit {
            host.mechanisms.note(Mechanism::SyncToDevice);
            (self.unsynced, self.due, self.has_deaths, self.needs_device) = Default::default();
            self.tickets += 1;
        }
        self.end_collection(host).map(|()| true)
    }

    fn end_collection(&mut self, host: &mut Host) -> Result<()> {
        let Some(collection) = self.collection.take_if(|it| it.ticket <= self.journal.durable())
        else {
            return Ok(());
        };
        if self.log.tail == collection.head {
            return Ok(());
        }
        host.mechanisms.note_if(!collection.replaces_commit, Mechanism::LogCollection);
        self.log.tail = collection.head;
        if self.log.tail == self.log.head {
            self.logged = RangeSet::default();
        }
        self.log.publish(host)
    }

    fn note_synced_blocks(&mut self, host: &mut Host, inode: u32, blocks: Range<u64>) {
        let logs_sectors = self.small_syncs.logs_sectors(inode);
        for (block, unsynced) in self.unsynced.range_mut(blocks) {
            let partly_written = self.syncing.entry(inode).or_default();
            if unsynced.sectors == WHOLE_BLOCK {
                continue;
            }
            *partly_written = Some(*block);
            // NVLog logs a part of a page only after it has logged the whole page.
            if logs_sectors && self.logged.get(*block).is_some() {
                host.mechanisms.note(Mechanism::SmallSync);
                unsynced.is_logged_in_part = true;
            }
        }
    }

    fn is_replacing_commit(&self) -> bool {
        self.collection.as_ref().is_some_and(|it| it.replaces_commit)
    }
}

impl SlotCache for Nvlog {
    #[inline]
    fn table(&mut self) -> &mut SlotTable {
        self.journal.table()
    }

    #[inline]
    fn hold(&self, slot: Slot) -> Hold {
        self.journal.hold(slot)
    }

    fn clean(&mut self, host: &mut Host, victim: Option<Slot>) -> Result<bool> {
        self.journal.clean(host, victim)
    }

    #[inline]
    fn source(&mut self, host: &mut Host, block: u64, slot: Slot) -> Source {
        self.journal.source(host, block, slot)
    }

    #[inline]
    fn write(&mut self, host: &mut Host, job: &Job, slot: Slot) -> Result<bool> {
        let block = self.journal.table().block(slot);
        let is_written = self.journal.write(host, job, slot)?;
        if is_written {
            let unsynced = self.unsynced.entry(block).or_default();
            unsynced.sectors |= job.sectors_of(block);
            unsynced.is_logged_in_part = job.meta;
            self.due.extend((job.meta && self.due.last() != Some(&block)).then_some(block));
        }
        Ok(is_written)
    }
}

impl Store for Nvlog {
    #[inline]
    fn transaction_limit(&self) -> u64 {
        self.journal.transaction_limit()
    }

    #[inline]
    fn reserve(&mut self, blocks: u64) -> Admission {
        let admission = self.journal.reserve(blocks);
        self.note(admission)
    }

    #[inline]
    fn admit(&mut self, host: &mut Host, blocks: Range<u64>, meta: bool) -> Admission {
        let admission = self.journal.admit(host, blocks, meta);
        self.note(admission)
    }

    fn discard(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        let admission = self.journal.discard(host, blocks)?;
        self.needs_device |= admission == Admission::Granted;
        Ok(self.note(admission))
    }

    fn forget(&mut self, host: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        let admission = self.journal.forget(host, blocks.clone())?;
        if admission == Admission::Granted {
            self.small_syncs.forget(blocks.clone());
            self.forget_unsynced(blocks);
            self.has_deaths = true;
        }
        Ok(admission)
    }

    fn release(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission {
        if self.is_replacing_commit() {
            return Admission::Wait;
        }
        if self.logged.within(blocks.clone()).next().is_some() {
            self.needs_device = true;
            return Admission::CommitFirst;
        }
        let admission = self.journal.release(host, blocks);
        self.note(admission)
    }

    fn write_back(
        &mut self,
        host: &mut Host,
        blocks: Range<u64>,
        waits: bool,
    ) -> Result<Option<bool>> {
        if !waits {
            return self.journal.write_back(host, blocks, false);
        }
        self.due.extend(self.unsynced.range(blocks).map(|(block, _)| block));
        Ok(Some(true))
    }

    fn commit(
        &mut self,
        host: &mut Host,
        mark: TracePrefix,
        cause: Cause,
    ) -> Result<Option<Ticket>> {
        if cause == Cause::Flush {
            self.due.extend(self.unsynced.keys());
        }
        let entries = if self.needs_device || self.is_replacing_commit() {
            None
        } else {
            self.due_entries(host)
        };
        let Some(entries) = entries else {
            let has_started = self.collection.is_none() && self.collect(host, mark, true)?;
            return Ok(has_started.then_some(self.tickets));
        };
        self.due.clear();
        // The journal must never be ahead of the log.
        let is_journal_next = self.wants_journal_commit || self.log.is_filling_up();
        if !entries.is_empty()
            || std::mem::take(&mut self.has_deaths)
            || is_journal_next && mark > self.log.mark
        {
            for (block, sectors, slot) in entries {
                self.log.append(host, block, sectors, VOLATILE.of(slot));
                self.logged.set(block..block + 1, ());
                self.unsynced.remove(&block);
            }
            (self.log.mark, self.log.commits) = (mark, self.log.commits + 1);
            self.log.publish(host)?;
            host.counters.commits += 1;
        }
        if self.log.is_filling_up() && self.collection.is_none() {
            host.has_filled = true;
            self.collect(host, mark, false)?;
        }
        if self.wants_journal_commit && self.journal.commit(host, mark, Cause::Policy)?.is_none() {
            return Ok(None);
        }
        self.wants_journal_commit = false;
        Ok(Some(self.tickets))
    }

    #[inline]
    fn durable(&self) -> Ticket {
        self.tickets - u64::from(self.is_replacing_commit())
    }

    fn note_sync_part(&mut self, host: &mut Host, job: &Job) {
        if job.command == Command::WriteBack {
            self.note_synced_blocks(host, job.inode, job.blocks());
        } else if job.command.is_commit()
            && let Some(partly_written_block) = self.syncing.remove(&job.inode)
        {
            self.small_syncs.note_sync(job.inode, partly_written_block);
        }
    }

    fn tick(&mut self, host: &mut Host, timer: Timer) -> Result<()> {
        self.wants_journal_commit |= timer == Timer::Commit;
        self.journal.tick(host, timer)
    }

    fn check_invariants(&self, host: &mut Host) -> Result<()> {
        ensure(self.log.tail <= self.log.head, "the log's tail has passed its head")?;
        let is_empty = self.log.tail == self.log.head;
        ensure(
            is_empty || !self.logged.is_empty(),
            "the log has entries, but no block is known to have one",
        )?;
        let is_due = |block: &u64| self.due.contains(block);
        let mut in_part = self.unsynced.iter().filter(|(_, it)| it.is_logged_in_part);
        ensure(
            in_part.all(|(block, _)| is_due(block)),
            "the next commit would leave out changed metadata",
        )?;
        self.journal.check_invariants(host)
    }

    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        self.journal.io_done(host, io)
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.journal.advance(host)?;
        self.end_collection(host)
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        let is_home = self.collection.is_none()
            && self.collect(host, self.log.mark, false)?
            && self.collection.is_none();
        Ok(is_home && self.journal.drain(host)?)
    }
}
