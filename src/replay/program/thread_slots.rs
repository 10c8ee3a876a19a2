//! Numbers the threads of a block trace from zero, within a fixed limit.

use std::collections::VecDeque;

use foldhash::HashMap;

/// A server's trace may name millions of short-lived threads.
const MOST_SLOTS: usize = 1024;

pub struct ThreadSlots {
    names_threads: bool,
    by_id: HashMap<u32, u32>,
    /// By slot.
    ids: Vec<u32>,
    /// The slot that a new thread takes over, once all are in use.
    next_reused: usize,
    /// If the trace names no threads: the slots with no request in flight, longest idle first.
    idle: VecDeque<u32>,
}

impl ThreadSlots {
    /// Without ids, each thread is taken to have one request at a time, and threads take turns.
    pub fn new(names_threads: bool) -> Self {
        let (by_id, ids, idle) = Default::default();
        Self { names_threads, by_id, ids, next_reused: 0, idle }
    }

    /// The slot for the next request, and whether its thread is a new one.
    pub fn slot_for(&mut self, id: u32) -> (u32, bool) {
        let known = match self.names_threads {
            true => self.by_id.get(&id).copied(),
            false => self.idle.pop_front(),
        };
        if let Some(slot) = known {
            return (slot, false);
        }
        let mut slot = self.ids.len();
        if slot < MOST_SLOTS {
            self.ids.push(id);
        } else {
            slot = self.next_reused;
            self.next_reused = (slot + 1) % MOST_SLOTS;
            self.by_id.remove(&std::mem::replace(&mut self.ids[slot], id));
        }
        self.by_id.insert(id, slot as u32);
        (slot as u32, true)
    }

    /// A request of this slot has ended.
    pub fn release(&mut self, slot: u32) {
        if !self.names_threads && self.idle.len() < MOST_SLOTS {
            self.idle.push_back(slot);
        }
    }
}
