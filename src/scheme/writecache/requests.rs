//! What the write cache does with each operation of the scheme above it. Every operation covers
//! whole blocks, because Linux refuses any other.

use super::locked::Step;
use super::{Errand, Writecache};
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN};
use crate::device::{DeviceOp, DriveRole, OpId};
use crate::pmem::Segment;
use crate::scheme::cache::Slot;
use crate::scheme::{Host, Io, Mechanism};
use crate::trace::Op;

/// No step of the replay loop handles more, so none is long. A batch of write-back counts as a quarter.
pub const BLOCKS_IN_A_STEP: u32 = 128;
/// A commit comes once this many new entries wait for one.
const AUTOCOMMIT_BLOCKS_IN_MEMORY: u64 = 64;
const AUTOCOMMIT_BLOCKS_ON_DRIVE: u64 = 65_536;

#[derive(Default)]
pub struct Request {
    io: Io,
    /// The memory of the blocks that are still to be served, last block first.
    rest: Vec<Segment>,
    /// It ends when this is zero. Serving it counts as one part.
    open_parts: u32,
    /// It has written an entry that is not committed.
    needs_commit: bool,
    has_stalled: bool,
}

/// Where one block of a request goes.
enum Place {
    Entry(Slot),
    Origin,
}

impl Writecache {
    pub(super) fn accept(&mut self, id: OpId, io: &Io) {
        if self.requests.len() <= id as usize {
            self.requests.resize_with(id as usize + 1, Request::default);
        }
        let request = &mut self.requests[id as usize];
        for segment in io.op.segments.iter().rev() {
            let starts = (0..segment.len).step_by(BLOCK_LEN).rev();
            request.rest.extend(starts.map(|start| segment.part(start, BLOCK_LEN)));
        }
        request.io.op = DeviceOp { segments: Vec::new(), ..io.op };
        request.io.purpose = io.purpose;
        (request.open_parts, request.needs_commit, request.has_stalled) = (1, false, false);
        self.waiting.push_back(id);
    }

    pub(super) fn end_part(&mut self, id: OpId) {
        let request = &mut self.requests[id as usize];
        request.open_parts -= 1;
        if request.open_parts == 0 {
            self.ended.push(id);
        }
    }

    pub(super) fn part_done(&mut self, id: OpId, part: &DeviceOp) {
        match (part.drive, part.op) {
            (DriveRole::Cache, Op::Read) => self.reads_in_flight -= 1,
            (DriveRole::Cache, _) => self.writes_in_flight -= 1,
            (DriveRole::Target, Op::Write | Op::Discard) => self.is_origin_unflushed = true,
            (DriveRole::Target, _) => {}
        }
        self.end_part(id);
    }

    fn send_part(&mut self, host: &mut Host, id: OpId, part: DeviceOp) {
        match (part.drive, part.op) {
            (DriveRole::Cache, Op::Read) => self.reads_in_flight += 1,
            (DriveRole::Cache, _) => self.writes_in_flight += 1,
            (DriveRole::Target, Op::Write) => self.write_back.pause(),
            (DriveRole::Target, _) => {}
        }
        let request = &mut self.requests[id as usize];
        request.open_parts += 1;
        let is_log = request.io.is_journal();
        self.send(host, part, Errand::Part(id), is_log);
    }

    /// The lock must be free.
    pub(super) fn serve(&mut self, host: &mut Host, id: OpId, budget_blocks: &mut u32) {
        match self.requests[id as usize].io.op.op {
            Op::Flush => self.serve_flush(host, id),
            Op::Discard => self.serve_discard(host, id),
            Op::Read | Op::Write => self.serve_transfer(host, id, budget_blocks),
        }
    }

    /// A cache on a drive passes every flush on to the origin too, as writes may have gone there.
    fn serve_flush(&mut self, host: &mut Host, id: OpId) {
        if self.records.is_on_drive || self.is_origin_unflushed || self.origin_flushes_in_flight > 0
        {
            self.write_back.pause();
            self.requests[id as usize].open_parts += 1;
            self.send_flush(host, DriveRole::Target, Errand::Part(id));
        }
        self.steps.extend([Step::Commit, Step::EndPartOf(id)]);
    }

    /// Linux frees the entries first, so a crash can bring back older data. Here discarded blocks
    /// must read as zeros or as they last were, so the origin goes first.
    fn serve_discard(&mut self, host: &mut Host, id: OpId) {
        let Request { io, .. } = &self.requests[id as usize];
        let (blocks, op) = (io.blocks(), io.op.clone());
        let entries = self.table.find_all(&blocks);
        if entries.iter().any(|entry| self.write_back.has_block(self.table.block(*entry))) {
            return self.blocked.push_back(id);
        }
        if entries.is_empty() {
            self.send_part(host, id, op);
            return self.end_part(id);
        }
        self.steps.extend([Step::Commit, Step::DiscardAtOrigin(blocks), Step::FlushOrigin]);
        self.steps.extend([Step::AwaitReads, Step::Free(entries), Step::EndPartOf(id)]);
    }

    fn serve_transfer(&mut self, host: &mut Host, id: OpId, budget_blocks: &mut u32) {
        let mut part: Option<DeviceOp> = None;
        while let Some(&memory) = self.requests[id as usize].rest.last() {
            if *budget_blocks == 0 {
                self.waiting.push_front(id);
                break;
            }
            let request = &self.requests[id as usize];
            let (op, fua) = (request.io.op.op, request.io.op.fua);
            let block = request.io.blocks().end - request.rest.len() as u64;
            let Some(place) = self.place_of(host, id, block) else {
                self.blocked.push_back(id);
                break;
            };
            self.requests[id as usize].rest.pop();
            let (drive, offset_bytes, fua) = match place {
                Place::Origin => (DriveRole::Target, block * BLOCK_BYTES, fua),
                Place::Entry(entry) if self.records.is_on_drive => {
                    let offset_bytes = self.records.data_offset(entry) as u64;
                    (DriveRole::Cache, offset_bytes, fua && self.is_committed(entry))
                }
                Place::Entry(entry) => {
                    *budget_blocks -= 1;
                    self.copy(host, op, memory, entry);
                    continue;
                }
            };
            let is_apart = |it: &mut DeviceOp| {
                (it.drive, it.end_bytes(), it.fua) != (drive, offset_bytes, fua)
            };
            if let Some(whole) = part.take_if(is_apart) {
                self.send_part(host, id, whole);
            }
            part.get_or_insert_with(|| DeviceOp { fua, ..DeviceOp::new(op, drive, offset_bytes) })
                .push(memory);
        }
        if let Some(whole) = part {
            self.send_part(host, id, whole);
        }
        if self.requests[id as usize].rest.is_empty() {
            self.end_transfer(host, id);
        }
    }

    fn copy(&mut self, host: &mut Host, op: Op, memory: Segment, entry: Slot) {
        if op == Op::Read {
            return host.memory.copy(self.records.data(entry), memory);
        }
        host.memory.persist(memory, self.records.data(entry).offset);
    }

    /// On a drive, Linux does not commit for a FUA write. The model does, so that the write is durable.
    fn end_transfer(&mut self, host: &mut Host, id: OpId) {
        let request = &self.requests[id as usize];
        if request.io.op.fua && request.needs_commit {
            return self.steps.extend([Step::Commit, Step::EndPartOf(id)]);
        }
        let limit = match self.records.is_on_drive {
            true => AUTOCOMMIT_BLOCKS_ON_DRIVE,
            false => AUTOCOMMIT_BLOCKS_IN_MEMORY,
        };
        if self.uncommitted_blocks >= limit {
            host.mechanisms.note(Mechanism::Autocommit);
            self.steps.push_back(Step::Commit);
        }
        self.end_part(id);
    }

    /// `None` means that a write must wait for a free entry.
    fn place_of(&mut self, host: &mut Host, id: OpId, block: u64) -> Option<Place> {
        let found = self.table.find(block);
        let place = if self.requests[id as usize].io.op.op == Op::Write {
            self.place_of_write(host, id, block, found)?
        } else {
            host.mechanisms.note_if(found.is_some(), Mechanism::EntryRead);
            found.map_or(Place::Origin, Place::Entry)
        };
        if self.is_only_cache {
            host.counters.hits += u64::from(found.is_some());
            host.counters.misses += u64::from(found.is_none());
        }
        Some(place)
    }

    fn place_of_write(
        &mut self,
        host: &mut Host,
        id: OpId,
        block: u64,
        found: Option<Slot>,
    ) -> Option<Place> {
        if let Some(entry) = found {
            let is_committed = self.is_committed(entry);
            // A drive does not tear a sector, so its committed entries can change in place.
            if !is_committed || self.records.is_on_drive && !self.write_back.has(entry) {
                host.mechanisms.note(Mechanism::EntryOverwritten);
                host.memory.pmem.finish_streaming();
                self.has_overwritten |= is_committed;
                self.requests[id as usize].needs_commit |= !is_committed;
                return Some(Place::Entry(entry));
            }
        }
        let request = &mut self.requests[id as usize];
        let Some(entry) = self.free.first_from(self.next_free).or(self.free.first_from(0)) else {
            if self.records.is_on_drive && found.is_none() {
                host.mechanisms.note(Mechanism::WriteAround);
                return Some(Place::Origin);
            }
            host.mechanisms.note(Mechanism::NoFreeEntry);
            let is_first_wait = !std::mem::replace(&mut request.has_stalled, true);
            host.counters.stalls += u64::from(self.is_only_cache && is_first_wait);
            return None;
        };
        request.needs_commit = true;
        self.is_journal[entry as usize] = request.io.is_journal();
        if let Some(older) = found {
            host.mechanisms.note(Mechanism::EntryReplaced);
            self.table.unlist(older);
            self.replaced.insert(older);
        }
        self.free.remove(entry);
        self.next_free = entry + 1;
        self.table.list(entry, block);
        self.table.set_transaction(entry, self.records.commits + 1);
        self.records.describe(host, entry, block);
        self.uncommitted_blocks += 1;
        Some(Place::Entry(entry))
    }
}
