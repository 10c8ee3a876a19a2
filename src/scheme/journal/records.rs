//! The log's stored records.
//!
//! The log is a ring of descriptor blocks. Each has up to 253 tags, and is followed by their copies.
//! On the target it has a superblock, and a commit block after each transaction. In memory it has a
//! root instead: the tail, the end, the next transaction and the place in the trace.
//!
//! - A commit on the target: descriptors, copies and ordered data; a flush; the commit block with FUA.
//! - A commit in memory: ordered data and a device flush; descriptors and copies; publish.
//! - A checkpoint: blocks, a device flush, and then the superblock with FUA or a publish.

use std::ops::Range;

use crate::base::{hash, words};
use crate::scheme::TracePrefix;

/// As in jbd2 with version 3 checksums.
pub const TAGS_PER_DESCRIPTOR: usize = 253;
const HEADER_LEN: usize = 48;
const TAG_LEN: usize = 16;

// The last character of each is the format's version.
const DESCRIPTOR_MAGIC: u64 = u64::from_le_bytes(*b"UBJdesc1");
pub const COMMIT_MAGIC: u64 = u64::from_le_bytes(*b"UBJcmit1");
pub const SUPERBLOCK_MAGIC: u64 = u64::from_le_bytes(*b"UBJsupr1");

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Tag {
    /// A copy of this block follows the descriptor.
    Copy(u64),
    Discard(Range<u64>),
}

/// A place in the log. Positions count blocks and never wrap; the ring is applied on use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cursor {
    pub position: u64,
    /// The transaction that starts there.
    pub transaction: u64,
    /// What the transaction before it committed.
    pub mark: TracePrefix,
}

impl Cursor {
    pub const START: Self = Self { position: 0, transaction: 1, mark: TracePrefix(0) };
}

/// What a block that should hold a cursor turned out to be.
pub enum Found {
    Valid(Cursor),
    /// One of ours, with a wrong checksum. It fits in a sector, so no crash can do that.
    Damaged,
    Other,
}

/// A superblock holds the tail; a commit block holds the cursor just after itself.
pub fn write_cursor(block: &mut [u8], magic: u64, run_id: u64, cursor: Cursor) {
    let fields = [magic, run_id, cursor.transaction, cursor.position, cursor.mark.0];
    words::write(block, &fields);
    words::write(&mut block[40..], &[hash::of_words(&fields)]);
}

pub fn read_cursor(block: &[u8], magic: u64, run_id: u64) -> Found {
    let [found_magic, found_run_id, transaction, position, mark, checksum] = words::read(block);
    let sums_up = checksum == hash::of_words(&[magic, run_id, transaction, position, mark]);
    match ((found_magic, found_run_id) == (magic, run_id), sums_up) {
        (true, true) => Found::Valid(Cursor { position, transaction, mark: TracePrefix(mark) }),
        (false, false) => Found::Other,
        _ => Found::Damaged,
    }
}

fn descriptor_checksum(header: &[u64; 5], tags: &[u8]) -> u64 {
    hash::of_words(header) ^ u64::from(crc32c::crc32c(tags))
}

/// Returns how many bytes of `block` it used.
pub fn write_descriptor(
    block: &mut [u8],
    run_id: u64,
    (transaction, position): (u64, u64),
    tags: impl Iterator<Item = Tag>,
) -> usize {
    let mut len = HEADER_LEN;
    for tag in tags {
        let fields = match tag {
            Tag::Copy(block) => [block, 0],
            Tag::Discard(blocks) => [blocks.start, blocks.end],
        };
        words::write(&mut block[len..], &fields);
        len += TAG_LEN;
    }
    let header =
        [DESCRIPTOR_MAGIC, run_id, transaction, position, ((len - HEADER_LEN) / TAG_LEN) as u64];
    let checksum = descriptor_checksum(&header, &block[HEADER_LEN..len]);
    words::write(block, &header);
    words::write(&mut block[40..], &[checksum]);
    len
}

/// The transaction and its tags, if `block` is a whole descriptor written for `position`.
pub fn read_descriptor(block: &[u8], run_id: u64, position: u64) -> Option<(u64, Vec<Tag>)> {
    let [magic, found_run_id, transaction, found_position, count, checksum] = words::read(block);
    if [magic, found_run_id, found_position] != [DESCRIPTOR_MAGIC, run_id, position] {
        return None;
    }
    let tags = block[HEADER_LEN..].get(..(count as usize).checked_mul(TAG_LEN)?)?;
    let decode = |tag: &[u8]| match words::read(tag) {
        [block, 0] => Tag::Copy(block),
        [start, end] => Tag::Discard(start..end),
    };
    (checksum == descriptor_checksum(&[magic, run_id, transaction, position, count], tags))
        .then(|| (transaction, tags.chunks(TAG_LEN).map(decode).collect()))
}
