//! A workload with every variable resolved: sets of files, and threads that repeat flowops.
//! A flowop is Filebench's word for one step of a thread.

use std::sync::Arc;

use super::distribution::Distribution;
use crate::trace::file_ops::Flags;

#[derive(Debug, Clone, Default)]
pub struct Workload {
    pub sets: Vec<SetSpec>,
    pub threads: Vec<ThreadSpec>,
    /// What the rate limits share. Zero is no limit.
    pub events_per_s: u64,
    pub quit: Quit,
    pub run_ns: u64,
    /// It is meant to end by a count or when its files run out, and not by the time.
    pub ends_itself: bool,
    /// How many names the flowops have. A target is one of them.
    pub names: usize,
}

#[derive(Debug, Clone)]
pub struct ThreadSpec {
    /// Its loop. The instances of one definition share it.
    pub flowops: Arc<[Flowop]>,
    /// Limits and finishes count the work of one process.
    pub process: usize,
}

/// What follows `set mode quit`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Quit {
    #[default]
    Timeout,
    /// The run ends when any thread ends, or finds no file.
    FirstDone,
    AllDone,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// One file in the top folder, whose name has this many digits.
    File { digits: u8 },
    /// Folders of files in the top folder.
    Folders,
    /// The same, inside a folder of the set's own.
    Tree,
}

#[derive(Debug, Clone)]
pub struct SetSpec {
    pub shape: Shape,
    pub files: u32,
    /// Empty folders, for `makedir` and `removedir`.
    pub leaf_folders: u32,
    pub files_per_folder: u32,
    pub size_bytes: Distribution,
    pub existing_percent: u64,
}

#[derive(Debug, Clone)]
pub enum Action {
    Create,
    Open,
    Close,
    Delete,
    Stat,
    Read,
    Write,
    ReadWhole,
    WriteWhole,
    Append,
    /// An append of from 1 byte to `io_bytes`.
    AppendRandom,
    Fsync,
    FsyncSet,
    MakeFolder,
    RemoveFolder,
    ListFolder,
    /// `value` is in seconds.
    Delay,
    /// `value` counts turns of a loop that keeps the processor busy.
    Hog,
    /// Waits for one event of the shared rate for each unit of work.
    Limit(Work),
    /// Ends the thread once `value` units of work are done.
    FinishOn(Work),
    /// Waits until others have posted `value`.
    Block,
    /// Posts `value` to every thread that has the target.
    Post,
    Nothing,
    Composite(Arc<[Flowop]>),
}

impl Action {
    pub fn is_on_files(&self) -> bool {
        use Action::*;
        !matches!(
            self,
            Delay | Hog | Limit(_) | FinishOn(_) | Block | Post | Nothing | Composite(_)
        )
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Work {
    Calls,
    Ops,
    Transfers,
    Bytes,
}

#[derive(Debug, Clone)]
pub struct Flowop {
    pub action: Action,
    pub line: usize,
    pub name: usize,
    pub target: Option<usize>,
    pub repeats: Distribution,
    pub set: Option<usize>,
    /// The thread's own number for an open file.
    pub fd: Option<u64>,
    /// The file whose size `WriteWhole` writes.
    pub source_fd: Option<u64>,
    /// Zero moves a whole file in one call.
    pub io_bytes: Distribution,
    pub value: Distribution,
    /// They count only if this flowop opens the file.
    pub flags: Flags,
    pub is_random: bool,
    /// Random offsets stay below this. If it is zero, they stay inside the file.
    pub working_set_bytes: u64,
    /// Each repeat works on another file of the set.
    pub opens_next: bool,
    /// Picks a file by its number in the set, and not by the rotation.
    pub index: Option<Distribution>,
    /// Of a `Block`: how many unused posts make a blocking `Post` wait.
    pub high_water: Option<u64>,
    pub is_blocking: bool,
}

impl Flowop {
    pub fn new(action: Action) -> Self {
        Self {
            action,
            line: 0,
            name: 0,
            target: None,
            repeats: Distribution::fixed(1),
            set: None,
            fd: None,
            source_fd: None,
            io_bytes: Distribution::fixed(0),
            value: Distribution::fixed(1),
            flags: Flags::empty(),
            is_random: false,
            working_set_bytes: 0,
            opens_next: false,
            index: None,
            high_water: None,
            is_blocking: false,
        }
    }
}

/// A list of flowops, with those inside its composites.
pub fn flattened(flowops: &[Flowop]) -> Vec<&Flowop> {
    let mut all = Vec::new();
    for flowop in flowops {
        all.push(flowop);
        if let Action::Composite(inner) = &flowop.action {
            all.extend(flattened(inner));
        }
    }
    all
}
