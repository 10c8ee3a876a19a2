//! Replaying the log from what is stored. `crashtest` counts these cases:
//!
//! - J1: with no superblock of this run, nothing was committed.
//! - J2: descriptors with their commit block are redone, newest copies only.
//! - J3: anything else ends the log.
//! - J4: a valid commit block past that end, or a damaged one at it, is an error.
//! - J5: a log in memory is redone from its tail to its end. A bad descriptor there is an error.

use std::collections::BTreeMap;
use std::ops::Range;

use super::log::{Log, Medium};
use super::records::{self, COMMIT_MAGIC, Cursor, Found, SUPERBLOCK_MAGIC, Tag};
use super::{Journal, VOLATILE};
use crate::base::error::{Error, Result};
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN};
use crate::pmem::Segment;
use crate::scheme::cache::{Frames, Slot};
use crate::scheme::{AwaitIo, Host, LastCommit, Mechanism, Purpose, Settings, TracePrefix};
use crate::trace::Op;

/// The net effect of the committed transactions.
#[derive(Default)]
struct Redo {
    discards: Vec<Range<u64>>,
    /// Each block's newest copy, by its position in the log.
    copies: BTreeMap<u64, u64>,
}

impl Redo {
    /// `tags` pairs each tag with the position of its copy, if it has one.
    fn add(&mut self, tags: impl Iterator<Item = (Tag, u64)>) {
        for (tag, position) in tags {
            match tag {
                Tag::Copy(block) => drop(self.copies.insert(block, position)),
                Tag::Discard(blocks) => {
                    self.copies.extract_if(blocks.clone(), |_, _| true).for_each(drop);
                    self.discards.push(blocks);
                }
            }
        }
    }
}

/// Pairs a descriptor's tags with positions, and moves `position` past it and its copies.
fn locate(tags: Vec<Tag>, position: &mut u64) -> impl Iterator<Item = (Tag, u64)> {
    *position += 1;
    tags.into_iter().map(move |tag| {
        let copy = *position;
        *position += u64::from(matches!(tag, Tag::Copy(_)));
        (tag, copy)
    })
}

/// Reads the log on the device through the empty cache.
struct Reader<'a> {
    await_io: AwaitIo<'a>,
    superblock: u64,
    ring_blocks: u64,
    window_blocks: u64,
    window: Range<u64>,
}

impl Reader<'_> {
    fn device_block(&self, position: u64) -> u64 {
        self.superblock + 1 + position % self.ring_blocks
    }

    fn block<'h>(&mut self, host: &'h mut Host, position: u64) -> Result<&'h [u8]> {
        if !self.window.contains(&position) {
            self.window = position..position + self.window_blocks;
            for (position, slot) in self.window.clone().zip(0..) {
                host.io.transfer(
                    Op::Read,
                    self.device_block(position),
                    VOLATILE.of(slot),
                    Purpose::Awaited,
                );
            }
            (self.await_io)(host)?;
        }
        Ok(host.memory.peek(VOLATILE.of((position - self.window.start) as Slot)))
    }
}

fn damaged_on_device(what: &str, block: u64) -> Error {
    Error::failed(format!(
        "the journal's {what} at byte {} of the target is damaged",
        block * BLOCK_BYTES
    ))
}

fn scan_device(log: &mut Log, host: &mut Host, reader: &mut Reader) -> Result<Redo> {
    host.io.transfer(Op::Read, reader.superblock, VOLATILE.of(0), Purpose::Awaited);
    (reader.await_io)(host)?;
    let found =
        records::read_cursor(host.memory.peek(VOLATILE.of(0)), SUPERBLOCK_MAGIC, log.run_id);
    let has_superblock = matches!(found, Found::Valid(_));
    log.medium = Medium::Device { superblock: reader.superblock, has_superblock };
    match found {
        Found::Valid(tail) => log.tail = tail,
        Found::Damaged => return Err(damaged_on_device("superblock", reader.superblock)),
        // It is written with the first commit.
        Found::Other => host.mechanisms.note(Mechanism::J1),
    }

    let (mut redo, mut pending) = (Redo::default(), Vec::new());
    log.committed = log.tail;
    let mut position = log.tail.position;
    if has_superblock {
        loop {
            let block = reader.block(host, position)?;
            let expected = log.committed.transaction;
            match (
                records::read_descriptor(block, log.run_id, position),
                records::read_cursor(block, COMMIT_MAGIC, log.run_id),
            ) {
                (Some((transaction, tags)), _) if transaction == expected => {
                    pending.extend(locate(tags, &mut position))
                }
                (_, Found::Valid(end))
                    if (end.transaction, end.position) == (expected + 1, position + 1) =>
                {
                    host.mechanisms.note(Mechanism::J2);
                    redo.add(pending.drain(..));
                    (log.committed, position) = (end, end.position);
                }
                // J3, unless the search below finds J4.
                _ => break,
            }
        }
    }

    host.mechanisms.note_if(!pending.is_empty(), Mechanism::J3);

    // A commit block is written only once all before it is durable, so none can lie past a break.
    let stop = if has_superblock { reader.device_block(position) } else { reader.superblock };
    let reach = if has_superblock { log.largest_transaction_blocks() + 1 } else { log.ring_blocks };
    for ahead in position..position + reach {
        match records::read_cursor(reader.block(host, ahead)?, COMMIT_MAGIC, log.run_id) {
            Found::Valid(end) if end.transaction > log.committed.transaction => {
                return Err(damaged_on_device("record", stop));
            }
            Found::Damaged if ahead == position => {
                return Err(damaged_on_device("commit block", stop));
            }
            _ => {}
        }
    }
    Ok(redo)
}

/// J5: the root record says exactly where the committed transactions end.
fn scan_memory(log: &mut Log, host: &mut Host, ring: Frames, root: [u64; 4]) -> Result<Redo> {
    let [mut position, end, transaction, mark] = root;
    log.committed = Cursor { position: end, transaction, mark: TracePrefix(mark) };
    log.tail = Cursor { position, ..log.committed };
    let mut redo = Redo::default();
    while position < end {
        let offset = ring.of((position % log.ring_blocks) as Slot).offset;
        let found = records::read_descriptor(
            host.memory.pmem.bytes(offset, BLOCK_LEN),
            log.run_id,
            position,
        );
        let (_, tags) = found
            .ok_or_else(|| Error::failed(format!("the descriptor at byte {offset} is damaged")))?;
        host.mechanisms.note(Mechanism::J5);
        redo.add(locate(tags, &mut position));
    }
    Ok(redo)
}

impl Journal {
    /// Leaves the log empty and everything committed at home.
    pub fn recover(
        settings: &Settings,
        host: &mut Host,
        await_io: AwaitIo,
    ) -> Result<(Self, LastCommit)> {
        let mut log = Log::new(settings);
        let mut reader = Reader {
            await_io,
            superblock: settings.journal_first_block,
            ring_blocks: log.ring_blocks,
            window_blocks: u64::from(settings.slots()).min(log.ring_blocks).min(256),
            window: 0..0,
        };
        let redo = match &mut log.medium {
            _ if settings.data_mode().is_none() => Redo::default(),
            Medium::Device { .. } => scan_device(&mut log, host, &mut reader)?,
            Medium::Memory { root, ring } => {
                let (ring, root) = (*ring, root.load(&mut host.memory.pmem)?);
                scan_memory(&mut log, host, ring, root)?
            }
        };
        let Cursor { transaction, mark, .. } = log.committed;
        let blocks_to_redo = redo.copies.len() as u64;
        if log.tail != log.committed {
            write_home(&log, host, &mut reader, redo, settings.slots().min(8192))?;
            host.io.flush(Purpose::Awaited);
            (reader.await_io)(host)?;
            log.move_tail(host, log.committed)?;
            (reader.await_io)(host)?;
        }
        (log.tail, log.head) = (log.committed, log.committed);
        Ok((
            Self::over(log, settings),
            LastCommit { transaction: transaction - 1, mark, blocks_to_redo },
        ))
    }
}

fn write_home(
    log: &Log,
    host: &mut Host,
    reader: &mut Reader,
    redo: Redo,
    batch_blocks: u32,
) -> Result<()> {
    for discards in redo.discards.chunks(32) {
        discards.iter().for_each(|blocks| host.io.discard(blocks.clone(), Purpose::Awaited));
        (reader.await_io)(host)?;
    }
    let mut copies: Vec<(u64, u64)> = redo.copies.into_iter().collect();
    // Read in the log's order and written in the home's, so that both merge.
    copies.sort_unstable_by_key(|(_, position)| *position);
    for batch in copies.chunks(batch_blocks as usize) {
        let mut fetch = |(&(block, position), slot): (&(u64, u64), Slot)| -> (u64, Segment) {
            if let Medium::Memory { ring, .. } = log.medium {
                return (block, ring.of((position % log.ring_blocks) as Slot));
            }
            host.io.transfer(
                Op::Read,
                reader.device_block(position),
                VOLATILE.of(slot),
                Purpose::Awaited,
            );
            (block, VOLATILE.of(slot))
        };
        let mut blocks: Vec<_> = batch.iter().zip(0..).map(&mut fetch).collect();
        (reader.await_io)(host)?;
        blocks.sort_unstable_by_key(|(block, _)| *block);
        for (block, memory) in blocks {
            host.io.transfer(Op::Write, block, memory, Purpose::Awaited);
        }
        (reader.await_io)(host)?;
    }
    Ok(())
}
