//! The parts of the schemes that run only now and then. Each is counted, so that a crash test can
//! say which of them it has not tested. `docs/crash-consistency.md` explains the names.

use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "String")]
pub enum Mechanism {
    Commit,
    Checkpoint,
    Eviction,
    Stall,
    SplitWrite,
    Discard,
    DeadBlock,
    DirectTransfer,

    CopyOnWrite,
    CommitDuringCheckpoint,
    FrozenBlockDropped,
    DiscardsFull,
    PartialCheckpoint,
    IdleCheckpoint,
    EarlyCommit,
    TwinMade,
    TwinReused,
    TwinDisplaced,
    TwinEvicted,

    LogWrap,
    LogFull,
    DataLoggedAgain,

    BufferPoolHit,
    BufferPoolDeath,
    UnloggedStore,

    LogCollection,
    SyncToDevice,
    SmallSync,
    SyncDuringCommit,
    SavedBlockDied,

    EntryRead,
    EntryOverwritten,
    EntryReplaced,
    EntryDiscarded,
    EntryWrittenBack,
    Autocommit,
    NoFreeEntry,
    WriteAround,

    // The cases of recovery that power loss can cause. The others need damage.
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
