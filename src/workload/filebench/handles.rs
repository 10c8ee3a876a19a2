//! One thread's descriptors.

use foldhash::HashMap;

use super::model::Flowop;
use super::pool::Pick;
use crate::trace::file_ops::Flags;

/// `opennext` goes round this many descriptors, and each keeps the file that it opened.
const ROTATING_DESCRIPTORS: u32 = 128;

/// A flowop names a descriptor by its number, or else has one for each set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Key {
    Fd(u64),
    Set(usize),
    Rotating { set: usize, descriptor: u32 },
}

/// A set, and a member of it.
pub type Place = (usize, u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It still names its file, for `deletefile`.
    Closed,
    Open,
    /// A transfer took the file with no `openfile`, so the trace has no open and no close.
    Borrowed,
}

#[derive(Debug, Clone, Copy)]
pub struct Handle {
    pub key: Key,
    pub place: Place,
    pub state: State,
    /// Those of the flowop that opened the file.
    pub flags: Flags,
    pub position_bytes: u64,
}

/// A transfer of a whole file that is under way.
#[derive(Debug, Clone, Copy)]
pub struct Whole {
    pub end_bytes: u64,
    pub piece_bytes: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Handles {
    pub all: Vec<Handle>,
    pub whole: Option<Whole>,
    /// By set: with `opennext`, a thread has a rotation of its own.
    pub rotors: HashMap<usize, u32>,
    last_key: Option<Key>,
    last_rotating: u32,
}

impl Handles {
    pub fn key(&mut self, flowop: &Flowop) -> Option<Key> {
        self.last_key = flowop.fd.map(Key::Fd).or(flowop.set.map(Key::Set)).or(self.last_key);
        self.last_key
    }

    pub fn key_for_transfer(&mut self, flowop: &Flowop, pick: Pick) -> Option<Key> {
        let rotates = flowop.opens_next && flowop.fd.is_none() && pick == Pick::Rotation;
        let Some(set) = flowop.set.filter(|_| rotates) else { return self.key(flowop) };
        if self.whole.is_none() {
            self.last_rotating = (self.last_rotating + 1) % ROTATING_DESCRIPTORS;
        }
        self.last_key = Some(Key::Rotating { set, descriptor: self.last_rotating });
        self.last_key
    }

    pub fn find(&mut self, key: Key) -> Option<&mut Handle> {
        self.all.iter_mut().find(|handle| handle.key == key)
    }

    /// The file that a numbered descriptor has, or had last.
    pub fn place_of(&mut self, fd: Option<u64>) -> Option<Place> {
        Some(self.find(Key::Fd(fd?))?.place)
    }
}
