//! What the replay loop is fed.

use crate::scheme::{Job, Timer};
use crate::trace::file_ops::{OpKind, Progress};

#[derive(Debug, Clone)]
pub enum Action {
    Job(Job),
    Timer(Timer),
    EndWarmup,
    /// With `--jobs`: the thread finishes its jobs, and waits for the others to come here.
    Meet,
    /// When threads are played: the steps up to `End` are one operation of one thread. If another
    /// `Begin` comes first, the steps up to it are background work that was due earlier.
    Begin(Operation),
    /// The operation waits for another thread.
    Await(Progress),
    /// The same, and its think time starts only when that wait is over.
    AwaitCause(Progress),
    End,
}

#[derive(Debug, Clone)]
pub struct Step {
    /// From the start of the measured part.
    pub due_ns: u64,
    /// How many file operations there are up to its own.
    pub ops: u64,
    /// It is a barrier together with the step before it, which is another thread's sync.
    pub joins_barrier: bool,
    pub action: Action,
}

impl From<Action> for Step {
    fn from(action: Action) -> Self {
        Self { due_ns: 0, ops: 0, joins_barrier: false, action }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Operation {
    pub thread: u32,
    /// `None` for a step that is no system call.
    pub kind: Option<OpKind>,
    pub bytes: u64,
    pub start: Start,
    /// The processor time of the system call and the file system above the cache.
    pub cost_ns: u64,
    /// What it takes longer if it waits for a commit.
    pub commit_ns: u64,
    /// It counts in operations a second.
    pub is_counted: bool,
}

impl Operation {
    /// It is no system call, costs nothing and starts at once.
    pub fn unpaid(thread: u32) -> Self {
        let start = Start::AfterThinking { ns: 0 };
        Self { thread, kind: None, bytes: 0, start, cost_ns: 0, commit_ns: 0, is_counted: false }
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Start {
    AfterThinking {
        ns: u64,
    },
    /// From the start of the run.
    NotBefore {
        ns: u64,
    },
    /// From the start of the measured part. Its response time counts from then.
    Due {
        ns: u64,
    },
}
