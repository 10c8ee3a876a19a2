//! The parts of the schemes that run only now and then. Each is counted, so that a crash test can
//! say which of them it has not tested.

use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "String")]
pub enum Mechanism {
    Commit,
    Checkpoint,
    Eviction,
    Stall,
    /// A request was too large for one transaction.
    SplitWrite,
    Discard,
    /// A block lost its file.
    DeadBlock,
    /// Blocks went round the cache.
    DirectTransfer,

    /// A frozen block was written.
    CopyOnWrite,
    /// A commit ended a version that was on its way home.
    CommitDuringCheckpoint,
    /// A frozen block died or was discarded.
    FrozenBlockDropped,
    /// A discard found no free descriptor.
    DiscardsFull,
    /// Only some frozen blocks went home.
    PartialCheckpoint,
    /// They did so because they were old.
    IdleCheckpoint,
    /// A transaction committed while it was small.
    EarlyCommit,
    TwinMade,
    /// A copy on write went back to the block's twin.
    TwinReused,
    /// A twin was given up for a newer twin.
    TwinDisplaced,
    /// A twin was given up for another block.
    TwinEvicted,

    /// The ring went on at its start.
    LogWrap,
    /// A write waited for room in it.
    LogFull,
    /// Data was logged in a mode for metadata, because the log held its block.
    DataLoggedAgain,

    /// TranSCM's buffer pool served a miss.
    BufferPoolHit,
    /// It dropped a dead block.
    BufferPoolDeath,
    /// Data went to it outside a transaction.
    UnloggedStore,

    /// `nvlog` dropped old entries.
    LogCollection,
    /// A sync could not use the persistent memory.
    SyncToDevice,
    /// A sync saved a part of a block of data.
    SmallSync,
    /// A sync overtook a commit.
    SyncDuringCommit,
    /// A block with cells lost its file.
    SavedBlockDied,

    /// An *entry* is a place in dm-writecache.
    EntryRead,
    EntryOverwritten,
    EntryReplaced,
    EntryDiscarded,
    EntryWrittenBack,
    /// A commit with no flush.
    Autocommit,
    /// A write waited for an entry.
    NoFreeEntry,
    /// A write went to the origin.
    WriteAround,

    // The cases of recovery that power loss can cause. The others need damage. Each is described
    // where its scheme recovers: U is UBJ, J the journals, T TranSCM, N `nvlog`, H `ubj-hybrid`, and W
    // dm-writecache.
    U1,
    U2,
    U3,
    U4,
    U5,
    U6,
    U8,
    U9,
    U10,
    J1,
    J2,
    J3,
    J5,
    T1,
    T2,
    T3,
    T4,
    N1,
    N2,
    H1,
    H2,
    H3,
    H4,
    W1,
    W2,
    /// `COUNT` relies on this being the last.
    W3,
}

const COUNT: usize = Mechanism::W3 as usize + 1;

impl From<Mechanism> for String {
    /// `twin-made` for a mechanism, and `U1` for a case of recovery.
    fn from(mechanism: Mechanism) -> Self {
        let name = format!("{mechanism:?}");
        if mechanism >= Mechanism::U1 {
            return name;
        }
        let mut words = Self::new();
        for letter in name.chars() {
            if letter.is_uppercase() && !words.is_empty() {
                words.push('-');
            }
            words.push(letter.to_ascii_lowercase());
        }
        words
    }
}

/// How often each mechanism has run.
pub struct MechanismCounts([u64; COUNT]);

impl Default for MechanismCounts {
    fn default() -> Self {
        Self([0; COUNT])
    }
}

impl MechanismCounts {
    #[inline]
    pub fn note(&mut self, mechanism: Mechanism) {
        self.note_if(true, mechanism);
    }

    #[inline]
    pub fn note_if(&mut self, has_run: bool, mechanism: Mechanism) {
        self.0[mechanism as usize] += u64::from(has_run);
    }

    pub fn of(&self, mechanism: Mechanism) -> u64 {
        self.0[mechanism as usize]
    }
}
