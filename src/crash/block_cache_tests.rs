//! Puts a small write cache below every scheme, and holds each scheme to its promise all the same.

use std::collections::VecDeque;

use super::tests::{TINY, random_trace, run, variants};
use super::*;
use crate::device::{DeviceOp, OpId};
use crate::pmem::{Region, Segment};
use crate::scheme::design::BlockCacheCode;
use crate::scheme::{AwaitIo, BlockCache, Host, Io, Purpose};
use crate::trace::Op;
use crate::workload::random_file_ops;

const SECTORS: usize = 48;

/// A log of sectors in persistent memory. It takes one operation at a time, and goes home when it
/// is full. Its first sector holds the count of entries, and then each entry's place on the device.
struct SectorLog<const FORGETS_FLUSH: bool> {
    offset: usize,
    places: Vec<u64>,
    waiting: VecDeque<(OpId, DeviceOp)>,
    /// The first operation that waits has been passed on to the device.
    is_passed_on: bool,
    /// How many entries have been sent home. One more stands for the flush.
    sent: usize,
}

impl<const FORGETS_FLUSH: bool> SectorLog<FORGETS_FLUSH> {
    const CODE: BlockCacheCode = BlockCacheCode { pmem_bytes: |_| 8 * 4096, open: Self::open };

    fn open(
        _: &Settings,
        offset: usize,
        host: &mut Host,
        await_io: Option<AwaitIo>,
    ) -> Result<Box<dyn BlockCache>> {
        let (places, waiting) = Default::default();
        let mut log = Self { offset, places, waiting, is_passed_on: false, sent: 0 };
        if let Some(await_io) = await_io {
            let [count, places @ ..] = host.memory.pmem.words::<{ SECTORS + 1 }>(offset);
            log.places = places[..count as usize].into();
            while !log.drain(host)? {
                await_io(host)?;
            }
        }
        log.store_word(host, 0, 0)?;
        Ok(Box::new(log))
    }

    fn entry(&self, index: usize) -> Segment {
        Segment { region: Region::Persistent, offset: self.offset + 512 * (index + 1), len: 512 }
    }

    fn store_word(&self, host: &mut Host, index: usize, word: u64) -> Result<()> {
        host.memory.pmem.store_word(self.offset + 8 * index, word);
        host.memory.pmem.flush(self.offset + 8 * index, 8);
        host.memory.pmem.fence()
    }

    fn append(&mut self, host: &mut Host, op: &DeviceOp) -> Result<()> {
        let bytes = disk::sent_bytes(op, &mut host.memory);
        for (place, sector) in (op.offset_bytes..).step_by(512).zip(bytes.chunks(512)) {
            let entry = self.entry(self.places.len());
            host.memory.poke(entry, sector);
            host.memory.pmem.flush(entry.offset, entry.len);
            self.places.push(place);
            self.store_word(host, self.places.len(), place)?;
        }
        self.store_word(host, 0, self.places.len() as u64)
    }
}

impl<const FORGETS_FLUSH: bool> BlockCache for SectorLog<FORGETS_FLUSH> {
    fn start(&mut self, _: &mut Host, id: OpId, io: &Io) {
        self.waiting.push_back((id, io.op.clone()));
    }

    fn io_done(&mut self, _: &mut Host, _: &Io) {}

    fn advance(&mut self, host: &mut Host, ended: &mut Vec<OpId>) -> Result<()> {
        while let Some((id, op)) =
            self.waiting.front().cloned().filter(|_| host.io.outstanding() == 0)
        {
            let fits = self.sent == 0 && self.places.len() + op.len_bytes as usize / 512 <= SECTORS;
            if std::mem::take(&mut self.is_passed_on) {
            } else if op.op == Op::Write && fits {
                self.append(host, &op)?;
            } else {
                // Any entries must go home first, or they would hide or undo the operation.
                let meets_entry =
                    self.places.iter().any(|it| (op.offset_bytes..op.end_bytes()).contains(it));
                if (meets_entry || op.op == Op::Write) && !self.drain(host)? {
                    return Ok(());
                }
                host.io.start(op.op, 0, Purpose::Awaited).op = op.clone();
                self.is_passed_on = true;
                return Ok(());
            }
            self.waiting.pop_front();
            ended.push(id);
        }
        Ok(())
    }

    fn drain(&mut self, host: &mut Host) -> Result<bool> {
        if host.io.outstanding() > 0 || self.places.is_empty() {
            return Ok(host.io.outstanding() == 0);
        }
        match self.places.get(self.sent) {
            Some(place) => {
                host.io.start(Op::Write, *place, Purpose::Awaited).op.push(self.entry(self.sent))
            }
            None if self.sent == self.places.len() && !FORGETS_FLUSH => {
                host.io.flush(Purpose::Awaited)
            }
            None => {
                (self.places, self.sent) = Default::default();
                return self.store_word(host, 0, 0).map(|()| true);
            }
        }
        self.sent += 1;
        Ok(false)
    }
}

#[test]
fn every_scheme_keeps_its_promise_above_a_block_cache() {
    for trace in [random_trace(4), random_file_ops(4, true)] {
        for (kind, mode) in variants() {
            let stacked = kind.above(SectorLog::<false>::CODE);
            let coverage = run(&trace, (stacked, mode), TINY, Rules::new(1, 1500));
            assert!(coverage.violation.is_none(), "{kind:?} {mode:?}: {coverage:?}");
        }
    }
}

#[test]
fn a_block_cache_that_forgets_a_flush_is_caught() {
    let (kind, mode) = variants().find(|it| it.0.name() == "journal").unwrap();
    let stacked = kind.above(SectorLog::<true>::CODE);
    assert!(
        run(&random_trace(4), (stacked, mode), TINY, Rules::new(1, 20_000)).violation.is_some()
    );
}
