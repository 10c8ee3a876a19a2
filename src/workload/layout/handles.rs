//! Marks the changes of a file operation that must be in one transaction. In jbd2 they share a
//! *handle*, and no commit starts while a handle is open.

use super::Journaling;
use crate::trace::{CacheRequest, Command, Handle};

/// A handle ends before anything but a read or a change, because that may have to wait for a
/// commit. It also ends before a second piece of data, as ext4 takes a new handle for each piece.
pub fn mark_handles(requests: &mut [CacheRequest], journaling: Journaling) {
    let logs_data = matches!(journaling, Journaling::Data | Journaling::Persistent);
    let mut open: Option<Open> = None;
    for index in 0..requests.len() {
        let request = &requests[index];
        let is_write = match request.command {
            Command::Read => continue,
            Command::Write | Command::Change { .. } => true,
            Command::Forget { .. } => false,
            _ => {
                open = None;
                continue;
            }
        };
        let is_data = is_write && !request.meta;
        let is_same = |it: &Open| requests[it.first].time_ns == request.time_ns;
        let mut handle = match open.filter(|it| is_same(it) && !(is_data && it.has_data)) {
            Some(handle) => handle,
            None => Open { first: index, last: index, blocks: 0, has_data: false },
        };
        if is_write && (request.meta || logs_data) && !is_repeat(&requests[handle.first..=index]) {
            handle.blocks += request.blocks().end - request.blocks().start;
        }
        if index > handle.first {
            requests[handle.last].handle = Handle::Middle;
            requests[index].handle = Handle::Last;
            let blocks = handle.blocks.try_into().unwrap_or(u16::MAX);
            requests[handle.first].handle = Handle::First { blocks };
        }
        open = Some(Open { last: index, has_data: handle.has_data || is_data, ..handle });
    }
}

/// The handle so far. Its first and its last change are places among the requests.
#[derive(Clone, Copy)]
struct Open {
    first: usize,
    last: usize,
    /// The most that it can add to a transaction.
    blocks: u64,
    has_data: bool,
}

/// Whether the last request writes the same blocks as one shortly before it. A block that has died
/// in between would join the transaction a second time.
fn is_repeat(requests: &[CacheRequest]) -> bool {
    let [earlier @ .., last] = requests else { return false };
    let blocks = last.blocks();
    let recent = earlier.iter().rev().take(8);
    recent
        .take_while(|it| !matches!(it.command, Command::Forget { .. }))
        .any(|it| it.command != Command::Read && it.blocks() == blocks)
}
