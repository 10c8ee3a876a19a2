//! Rows that stand for no request: events of other types, and other stages of one request.

use std::collections::BTreeSet;

use super::name_words::humps;
use super::operations::OpCodes;
use crate::trace::malformed::Parsed;
use crate::trace::options::Events;
use crate::trace::rwbs::event_of_action;

/// An event whose name has a word that starts so may move data, and is not skipped on a guess.
const IO_STEMS: [&str; 15] = [
    "read",
    "writ",
    "wrot",
    "pread",
    "pwrit",
    "append",
    "flush",
    "sync",
    "fsync",
    "fdatasync",
    "msync",
    "trim",
    "discard",
    "unmap",
    "sendfile",
];
const READS_NO_DATA: [&str; 3] = ["readdir", "readlink", "readlinkat"];
const LONGEST_NAME_BYTES: usize = 64;
const NAMES_SHOWN: usize = 6;

const STAGES: [(Events, &str); 4] = [
    (Events::Q, "queue queued block_bio_queue"),
    (Events::D, "issue issued dispatch dispatched submit submitted start begin block_rq_issue"),
    (Events::C, "complete completed completion done end finish finished block_rq_complete"),
    (Events::I, "insert inserted block_rq_insert"),
];

fn is_name(cell: &[u8]) -> bool {
    (3..=LONGEST_NAME_BYTES).contains(&cell.len())
        && cell[0].is_ascii_alphabetic()
        && cell.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-:./ ".contains(byte))
}

/// Whether a cell of the operation's column names an event that moves no data, such as `open`.
pub fn is_other_event(cell: &[u8]) -> bool {
    if !is_name(cell) || OpCodes::Words.decode(cell).is_ok() {
        return false;
    }
    let name = String::from_utf8_lossy(cell);
    let may_be_io = |word: String| {
        let is_misspelt = |stem: &&str| strsim::damerau_levenshtein(&word, stem) <= 1;
        !READS_NO_DATA.contains(&word.as_str())
            && (IO_STEMS.iter().any(|stem| word.starts_with(stem))
                || ["read", "write"].iter().any(is_misspelt))
    };
    !name.split(|c: char| !c.is_ascii_alphabetic()).flat_map(humps).any(may_be_io)
}

/// The stage of a request that a word such as `issue` or `complete` stands for.
pub fn stage_named(cell: &[u8]) -> Option<Events> {
    let cell = cell.strip_prefix(b"block:").unwrap_or(cell);
    let is_it = |name: &str| name.as_bytes().eq_ignore_ascii_case(cell);
    STAGES.iter().find(|(_, names)| names.split(' ').any(is_it)).map(|(stage, _)| *stage)
}

/// Takes blkparse's letters too. `None` is an event that never stands for a request.
#[inline]
pub fn stage_of(cell: &[u8]) -> Parsed<Option<Events>> {
    if is_name(cell) { Ok(stage_named(cell)) } else { event_of_action(cell) }
}

/// The names of the events that a reader has skipped, for a message.
#[derive(Default)]
pub struct SkippedEvents {
    names: BTreeSet<Vec<u8>>,
    has_more: bool,
}

impl SkippedEvents {
    #[inline]
    pub fn add(&mut self, name: &[u8]) {
        if self.has_more || self.names.contains(name) {
            return;
        }
        self.has_more = self.names.len() == NAMES_SHOWN;
        if !self.has_more {
            self.names.insert(name.to_vec());
        }
    }

    pub fn listed(&self) -> Option<String> {
        let names = self.names.iter().map(|name| crate::trace::text::numbers::quoted(name));
        let more = if self.has_more { " and more" } else { "" };
        (!self.names.is_empty()).then(|| Vec::from_iter(names).join(", ") + more)
    }
}
