//! TranSCM: a volatile cache over persistent memory that holds a transaction area and a buffer
//! pool. `crashtest` counts these cases of recovery:
//!
//! - T1: the root has no tags, so any incomplete transaction is dropped.
//! - T2: its tags are applied to the buffer pool again.
//! - T3: the discards among them go to the device first.
//! - T4: two slots hold one unlogged block. Either will do, and one is dropped.

mod layout;
mod pool;

use std::ops::Range;

use layout::Layout;
use layout::{TAG_LEN, Tag};
use pool::Pool;

use super::cache::{self, Hold, Holes, Slot, SlotCache, SlotSet, SlotTable, Source, VOLATILE};
use super::design::{Code, DataOrder, Sizes};
use super::gate::{self, Admission, Cause, Store, Ticket};
use super::{
    AwaitIo, DataMode, Host, Io, Job, LastCommit, Mechanism, Purpose, Settings, TracePrefix,
    ensure, ensure_of_slot,
};
use crate::base::error::{Error, Result};
use crate::base::units::BLOCK_LEN;
use crate::pmem::{LINE_BYTES, Root};

pub const CODE: Code = Code {
    has_cache: true,
    follows_ext4: false,
    freezes: false,
    is_added: false,
    mechanisms: |settings| {
        use Mechanism::*;
        let mut all = cache::MECHANISMS.to_vec();
        all.extend([Checkpoint, SplitWrite, DirectTransfer, BufferPoolHit, BufferPoolDeath]);
        all.extend([T1, T2, T3]);
        if settings.scm_data_mode != DataMode::Journal {
            all.extend([UnloggedStore, T4]);
        }
        all
    },
    sizes: |settings| {
        let (layout, slots) = (Layout::new(settings), settings.slots());
        Sizes {
            ram_bytes: slots as usize * BLOCK_LEN,
            pmem_bytes: layout.end - settings.pool_offset,
            transaction_blocks: layout.copy_blocks.min(slots / 2).into(),
            held_blocks: u64::from(slots + settings.scm_blocks / 2),
        }
    },
    create: |settings, host| Ok(gate::around(TranScm::format(settings, host)?, settings)),
    recover: |settings, host, await_io| {
        Ok(gate::reopened(TranScm::recover(settings, host, await_io)?, settings))
    },
};

pub struct TranScm {
    layout: Layout,
    mode: DataMode,
    transaction_limit: u64,
    table: SlotTable,
    running: SlotSet,
    /// Dirty, and in no transaction.
    unlogged: SlotSet,
    running_discards: Vec<Range<u64>>,
    /// Blocks have died in the running transaction.
    has_deaths: bool,
    data_order: DataOrder,
    pool: Pool,
    root: Root,
    committed: u64,
    mark: TracePrefix,
    /// The committed transaction, until it has been applied. That waits only for its discards.
    unapplied: Vec<Tag>,
    encoded_tags: Vec<u8>,
}

impl TranScm {
    fn over(pool: Pool, settings: &Settings) -> Self {
        let slots = settings.slots();
        Self {
            layout: Layout::new(settings),
            mode: settings.scm_data_mode,
            transaction_limit: settings.transaction_blocks(),
            table: SlotTable::new(slots, VOLATILE, settings.policies.replacement(slots)),
            has_deaths: false,
            data_order: settings.data_order(),
            running: SlotSet::new(slots),
            unlogged: SlotSet::new(slots),
            running_discards: Vec::new(),
            pool,
            root: Root::new(settings.pool_offset, settings.run_id),
            committed: 0,
            mark: TracePrefix::default(),
            unapplied: Vec::new(),
            encoded_tags: Vec::new(),
        }
    }

    pub fn format(settings: &Settings, host: &mut Host) -> Result<Self> {
        let mut store =
            Self::over(Pool::format(Layout::new(settings), settings.run_id, host), settings);
        store.publish(host, 0)?;
        Ok(store)
    }

    pub fn recover(
        settings: &Settings,
        host: &mut Host,
        await_io: AwaitIo,
    ) -> Result<(Self, LastCommit)> {
        let layout = Layout::new(settings);
        let mut root = Root::new(settings.pool_offset, settings.run_id);
        // An incomplete transaction has no tags here.
        let [transaction, mark, tags, checksum] = root.load(&mut host.memory.pmem)?;
        let encoded = host.memory.pmem.bytes(layout.tags_offset, tags as usize * TAG_LEN);
        if u64::from(crc32c::crc32c(encoded)) != checksum {
            return Err(Error::failed(format!(
                "the transaction area at byte {} is damaged",
                layout.tags_offset
            )));
        }
        let unapplied: Vec<_> = encoded.chunks(TAG_LEN).map(Tag::decode).collect();
        let pool = Pool::recover(layout, settings.run_id, host)?;
        let mark = TracePrefix(mark);
        let mut store =
            Self { root, committed: transaction, mark, unapplied, ..Self::over(pool, settings) };
        host.mechanisms.note(if tags == 0 { Mechanism::T1 } else { Mechanism::T2 });
        if let Some(Tag::Discard(_)) = store.unapplied.first() {
            host.mechanisms.note(Mechanism::T3);
            for tag in &store.unapplied {
                if let Tag::Discard(blocks) = tag {
                    host.io.discard(blocks.clone(), Purpose::Awaited);
                }
            }
            await_io(host)?;
            host.io.flush(Purpose::Awaited);
            await_io(host)?;
        }
        if tags > 0 {
            store.apply(host)?;
            store.pool.table.rebuild_free_list();
        }
        let blocks_to_redo = store.pool.used_slots() as u64;
        Ok((store, LastCommit { transaction, mark, blocks_to_redo }))
    }

    /// With tags it is the transaction's end mark; with none it says that the area is free again.
    fn publish(&mut self, host: &mut Host, checksum: u32) -> Result<()> {
        let fields = [self.committed, self.mark.0, self.unapplied.len() as u64, checksum.into()];
        self.root.publish(&mut host.memory.pmem, fields)
    }

    fn write_transaction(&mut self, host: &mut Host, mark: TracePrefix) -> Result<()> {
        self.unapplied.extend(self.running_discards.iter().cloned().map(Tag::Discard));
        for (slot, copy) in self.running.iter().zip(0..) {
            let block = self.table.block(slot);
            let pool_slot = self.pool.table.find(block).or_else(|| self.pool.table.take_free());
            self.unapplied.push(Tag::Copy { block, pool_slot: pool_slot.expect("room was made") });
            host.memory.persist(VOLATILE.of(slot), self.layout.copies.of(copy).offset);
        }
        self.encoded_tags.clear();
        self.encoded_tags.extend(self.unapplied.iter().flat_map(Tag::encode));
        let checksum = crc32c::crc32c(&self.encoded_tags);
        self.encoded_tags.resize(self.encoded_tags.len().next_multiple_of(LINE_BYTES), 0);
        host.memory.pmem.stream(self.layout.tags_offset, &self.encoded_tags);
        (self.committed, self.mark) = (self.committed + 1, mark);
        host.counters.commits += 1;
        self.publish(host, checksum)
    }

    fn apply(&mut self, host: &mut Host) -> Result<()> {
        self.pool.apply(host, &self.unapplied);
        self.unapplied.clear();
        self.running_discards.clear();
        self.has_deaths = false;
        while self.running.pop().is_some() {}
        self.table.unpark_all();
        self.publish(host, 0)
    }

    fn is_discarded(&self, block: u64) -> bool {
        self.running_discards.iter().any(|blocks| blocks.contains(&block))
    }

    /// Data written over a discard is logged, or the discard's commit would drop it.
    fn logs(&self, block: u64, meta: bool) -> bool {
        self.mode == DataMode::Journal || meta || self.is_discarded(block)
    }

    fn drop_slots(&mut self, slots: Vec<Slot>) {
        for slot in slots {
            self.running.remove(slot);
            self.unlogged.remove(slot);
            self.table.forget(slot);
        }
    }

    /// Moves the unlogged blocks of a range to the pool. False means wait.
    fn store_range(&mut self, host: &mut Host, blocks: &Range<u64>) -> Result<bool> {
        let mut slots = self.table.find_all(blocks);
        loop {
            slots.retain(|slot| self.unlogged.contains(*slot));
            if slots.is_empty() || !self.store_unlogged(host, &slots)? {
                return Ok(slots.is_empty());
            }
        }
    }

    /// Moves the first of `slots` to the pool, as many as it can take. False means wait.
    fn store_unlogged(&mut self, host: &mut Host, slots: &[Slot]) -> Result<bool> {
        let slots = &slots[..slots.len().min(self.layout.pool_slots as usize / 8).max(1)];
        if !self.pool.can_store(host, slots.iter().map(|slot| self.table.block(*slot)), false) {
            return Ok(false);
        }
        host.mechanisms.note(Mechanism::UnloggedStore);
        self.pool.store_unlogged(host, &self.table, slots)?;
        for slot in slots {
            self.unlogged.remove(*slot);
        }
        self.pool.go_on_evicting(host);
        Ok(true)
    }
}

impl SlotCache for TranScm {
    #[inline]
    fn table(&mut self) -> &mut SlotTable {
        &mut self.table
    }

    fn hold(&self, slot: Slot) -> Hold {
        if self.running.contains(slot) {
            Hold::Running
        } else if self.table.is_filling(slot) {
            Hold::Busy
        } else if self.unlogged.contains(slot) {
            Hold::Dirty
        } else {
            Hold::None
        }
    }

    fn clean(&mut self, host: &mut Host, victim: Option<Slot>) -> Result<bool> {
        victim.map_or(Ok(false), |slot| self.store_unlogged(host, &[slot]))
    }

    fn source(&mut self, host: &mut Host, block: u64, slot: Slot) -> Source {
        if self.is_discarded(block) {
            return Source::Zeros;
        }
        let Some(pool_slot) = self.pool.table.find(block) else { return Source::Device };
        host.mechanisms.note(Mechanism::BufferPoolHit);
        self.pool.table.touch(pool_slot);
        host.memory.copy(self.layout.pool.of(pool_slot), VOLATILE.of(slot));
        Source::Supplied
    }

    fn write(&mut self, host: &mut Host, job: &Job, slot: Slot) -> Result<bool> {
        let block = self.table.block(slot);
        host.copy_in(job, block, VOLATILE.of(slot));
        self.pool.revive(block);
        if self.running.contains(slot) || self.logs(block, job.meta) {
            self.unlogged.remove(slot);
            self.running.insert(slot);
        } else {
            self.unlogged.insert(slot);
        }
        Ok(true)
    }
}

impl Store for TranScm {
    fn transaction_limit(&self) -> u64 {
        self.transaction_limit
    }

    #[inline]
    fn reserve(&mut self, blocks: u64) -> Admission {
        if !self.unapplied.is_empty() {
            return Admission::Wait;
        }
        Admission::if_it_fits(self.running.len() as u64 + blocks, self.transaction_limit)
    }

    fn admit(&mut self, _: &mut Host, blocks: Range<u64>, meta: bool) -> Admission {
        if !self.unapplied.is_empty() {
            return Admission::Wait;
        }
        let room = self.transaction_limit() - self.running.len() as u64;
        let joins = |block: &u64| {
            self.logs(*block, meta)
                && !self.table.find(*block).is_some_and(|it| self.running.contains(it))
        };
        if blocks.end - blocks.start <= room || blocks.filter(joins).count() as u64 <= room {
            Admission::Granted
        } else {
            Admission::CommitFirst
        }
    }

    fn discard(&mut self, _: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        let cached = self.table.find_all(&blocks);
        if !self.unapplied.is_empty() || cached.iter().any(|slot| self.table.is_filling(*slot)) {
            return Ok(Admission::Wait);
        }
        if self.running_discards.len() == Holes::LIMIT {
            return Ok(Admission::CommitFirst);
        }
        self.drop_slots(cached);
        self.running_discards.push(blocks);
        Ok(Admission::Granted)
    }

    fn forget(&mut self, _: &mut Host, blocks: Range<u64>) -> Result<Admission> {
        let cached = self.table.find_all(&blocks);
        if !self.unapplied.is_empty() || cached.iter().any(|slot| self.table.is_filling(*slot)) {
            return Ok(Admission::Wait);
        }
        self.drop_slots(cached);
        self.pool.doom(&blocks);
        self.has_deaths = true;
        Ok(Admission::Granted)
    }

    fn release(&mut self, host: &mut Host, blocks: Range<u64>) -> Admission {
        let cached = self.table.find_all(&blocks);
        if cached.iter().any(|slot| self.running.contains(*slot)) {
            return Admission::CommitFirst;
        }
        if !self.unapplied.is_empty()
            || !self.pool.evict_range(host, &blocks)
            || cached.iter().any(|slot| self.table.is_filling(*slot))
        {
            return Admission::Wait;
        }
        self.drop_slots(cached);
        Admission::Granted
    }

    fn write_back(&mut self, host: &mut Host, blocks: Range<u64>, _: bool) -> Result<Option<bool>> {
        let needs_commit =
            self.table.find_all(&blocks).into_iter().any(|slot| self.running.contains(slot));
        Ok(self.store_range(host, &blocks)?.then_some(needs_commit))
    }

    fn commit(
        &mut self,
        host: &mut Host,
        mark: TracePrefix,
        cause: Cause,
    ) -> Result<Option<Ticket>> {
        while !self.unlogged.is_empty()
            && (self.data_order == DataOrder::All || cause == Cause::Flush)
        {
            let batch: Vec<_> = self.unlogged.iter().take(256).collect();
            if !self.store_unlogged(host, &batch)? {
                return Ok(None);
            }
        }
        if !self.unapplied.is_empty()
            || self.running.is_empty() && self.running_discards.is_empty() && !self.has_deaths
        {
            return Ok(Some(self.committed));
        }
        let blocks = self.running.iter().map(|slot| self.table.block(slot));
        if !self.running_discards.is_empty() && !self.pool.await_idle()
            || !self.pool.can_store(host, blocks, true)
        {
            return Ok(None);
        }
        self.write_transaction(host, mark)?;
        if !self.pool.send_discards(host, &self.unapplied) {
            self.apply(host)?;
            self.pool.go_on_evicting(host);
        }
        Ok(Some(self.committed))
    }

    fn durable(&self) -> Ticket {
        self.committed
    }

    fn check_invariants(&self, _: &mut Host) -> Result<()> {
        self.table.check_invariants(0)?;
        for slot in self.running.iter().chain(self.unlogged.iter()) {
            ensure_of_slot(self.table.is_listed(slot), slot, "is changed, but unlisted")?;
            let is_both = self.running.contains(slot) && self.unlogged.contains(slot);
            ensure_of_slot(!is_both, slot, "is both running and unlogged")?;
        }
        ensure(
            self.running.len() as u64 <= self.transaction_limit,
            "the transaction is too large",
        )?;
        // A commit takes the pool's slots for its new blocks before it is applied.
        let is_new = |tag: &&Tag| matches!(tag, Tag::Copy { pool_slot, .. } if !self.pool.table.is_listed(*pool_slot));
        self.pool.table.check_invariants(self.unapplied.iter().filter(is_new).count() as u32)
    }

    fn io_done(&mut self, host: &mut Host, io: &Io) -> Result<()> {
        self.pool.io_done(host, io)?;
        if !self.unapplied.is_empty() && !self.pool.is_busy() {
            self.apply(host)?;
        }
        Ok(())
    }

    fn advance(&mut self, host: &mut Host) -> Result<()> {
        self.pool.advance(host);
        Ok(())
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        Ok(self.pool.make_room(host, self.layout.pool_slots as usize) && !self.pool.is_busy())
    }
}
