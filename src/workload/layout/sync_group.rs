//! Syncs that end one after another, in different threads, were waiting at the same time. At a pace
//! where a sync is a barrier, they must be one barrier, or they could never share a commit.

use std::collections::VecDeque;

use crate::base::error::Result;
use crate::trace::file_ops::{Call, FileOp};
use crate::trace::{CacheRequest, FileOpPass};

/// The most operations that a sync is moved past.
const MOST_PASSED_OPS: usize = 64;

#[derive(Default)]
pub struct SyncGroup {
    threads: Vec<u32>,
    /// Each with its phase. A sync's even phases are its work, and its odd ones are its waits.
    requests: Vec<(u32, CacheRequest)>,
}

impl SyncGroup {
    /// While some threads wait for one commit, the others gather for the next.
    fn has_room_after_one_more(&self, all_threads: u32) -> bool {
        self.threads.len() as u32 + 1 < all_threads.div_ceil(2)
    }

    /// One commit wakes several threads, and the first may go on with its work before the second
    /// has had a core. So this looks past the reads and writes of the group's own threads. If
    /// another thread's sync comes next, it moves that sync to the front of `ahead`.
    pub fn bring_sync_forward(
        &self,
        op: &FileOp,
        ahead: &mut VecDeque<FileOp>,
        ops: &mut FileOpPass,
        all_threads: u32,
    ) -> Result<()> {
        if !self.has_room_after_one_more(all_threads) {
            return Ok(());
        }
        for index in 0..=MOST_PASSED_OPS {
            if index == ahead.len() {
                ahead.extend(ops.next_op()?);
            }
            let Some(&later) = ahead.get(index) else { break };
            let is_of_group = later.thread == op.thread || self.threads.contains(&later.thread);
            if later.is_sync() && !is_of_group {
                let time_ns = ahead[0].time_ns;
                ahead.remove(index);
                ahead.push_front(FileOp { time_ns, ..later });
            }
            if later.is_sync() || !is_of_group || !matches!(later.call, Call::Read | Call::Write) {
                break;
            }
        }
        Ok(())
    }

    /// Takes the requests of `op`. If the group ends there, it gives those of the whole group in their place.
    pub fn add(
        &mut self,
        op: &FileOp,
        next: Option<&FileOp>,
        all_threads: u32,
        requests: &mut Vec<CacheRequest>,
    ) {
        let has_room = self.has_room_after_one_more(all_threads);
        self.threads.push(op.thread);
        let mut waits = 0;
        for request in requests.drain(..) {
            let is_wait = request.command.is_barrier();
            self.requests.push((2 * waits + u32::from(is_wait), request));
            waits += u32::from(is_wait);
        }
        if !(has_room
            && next.is_some_and(|next| next.is_sync() && !self.threads.contains(&next.thread)))
        {
            self.threads.clear();
            self.requests.sort_by_key(|(phase, _)| *phase);
            requests.extend(self.requests.drain(..).map(|(_, request)| request));
        }
    }
}
