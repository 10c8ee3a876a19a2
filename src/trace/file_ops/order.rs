//! Which earlier operations of other threads an operation must wait for.
//!
//! Threads wait for each other only where they touch the same name or the same part of a file.
//! A sync never holds up what follows it, so that several threads can share one commit.

use foldhash::HashMap;

use super::op::{Call, Entry, FileId, FileOp, Flags, ROOT};
use super::tree::Tree;
use crate::base::range_map::RangeMap;

/// Beyond this many removed names, the oldest are forgotten. Those are long finished.
const MAX_REMOVED_NAMES: usize = 1 << 17;

/// How far a thread has come. Each operation takes two steps: it starts, and it ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    pub thread: u32,
    pub steps: u64,
}

/// Keeps at most one entry for each thread.
pub fn add_latest(list: &mut Vec<Progress>, progress: Progress) {
    match list.iter_mut().find(|it| it.thread == progress.thread) {
        Some(known) => known.steps = known.steps.max(progress.steps),
        None => list.push(progress),
    }
}

#[derive(Default)]
struct FileHistory {
    /// The last change to its names or its extents.
    change: Option<Progress>,
    /// The last open since then, whose descriptor another thread may use.
    open: Option<Progress>,
    /// Everything else since that change.
    uses: Vec<Progress>,
    writes_and_syncs: Vec<Progress>,
    writes_by_byte: RangeMap<Progress>,
}

#[derive(Default)]
pub struct Order {
    /// The steps of each thread, once all its operations so far have ended.
    steps: Vec<u64>,
    files: HashMap<FileId, FileHistory>,
    /// The removal of each name, in two generations.
    removals: [HashMap<Entry, Progress>; 2],
    /// The last operation that everything after it follows.
    barrier: Option<Progress>,
    awaited: Vec<Progress>,
}

impl Order {
    /// Takes the next operation, which `tree` has just applied. Gives what it must wait for.
    pub fn add(&mut self, op: &FileOp, tree: &Tree) -> &mut Vec<Progress> {
        let thread = op.thread as usize;
        self.steps.resize(self.steps.len().max(thread + 1), 0);
        self.steps[thread] += 2;
        let done =
            Progress { thread: op.thread, steps: self.steps[thread] - u64::from(op.is_sync()) };
        self.awaited.clear();
        self.awaited.extend(self.barrier);
        // Moving a folder changes the path of everything under it.
        let moves_folder = matches!(op.call, Call::Rename | Call::Exchange)
            && (tree.is_folder(op.file) || op.other != ROOT && tree.is_folder(op.other));
        if moves_folder || op.call == Call::SyncAll || op.flags.has(Flags::AFTER_ALL) {
            for (thread, &steps) in (0..).zip(&self.steps) {
                add_latest(&mut self.awaited, Progress { thread, steps });
            }
        }
        if moves_folder {
            self.barrier = Some(done);
        }
        self.order_names(op, done);
        self.order_file(op, tree, done);
        self.awaited.retain(|it| it.thread != op.thread && it.steps > 0);
        &mut self.awaited
    }

    /// The end of the operation that `op` names as its cause. Ask before `op` is added.
    pub fn cause_of(&self, op: &FileOp) -> Option<Progress> {
        let cause = op.cause.filter(|it| u32::from(it.thread) != op.thread)?;
        // In a part of a trace, the cause may lie before the start.
        let steps = *self.steps.get(usize::from(cause.thread))?;
        let steps = steps.checked_sub(2 * u64::from(cause.later_ops))?;
        Some(Progress { thread: cause.thread.into(), steps })
    }

    /// The end of the operation that was added last.
    pub fn end_of(&self, op: &FileOp) -> Progress {
        Progress { thread: op.thread, steps: self.steps[op.thread as usize] }
    }

    fn order_names(&mut self, op: &FileOp, done: Progress) {
        use Call::*;
        let entries = match op.call {
            Rename | Exchange => &[op.entry, op.to][..],
            Existed | Create | CreateUnnamed | MakeFolder | Open | Stat | Link | Delete
            | HadName => &[op.entry][..],
            _ => return,
        };
        for entry in entries {
            self.use_file(entry.folder, done);
            for removal in self.removals.iter().filter_map(|names| names.get(entry)) {
                add_latest(&mut self.awaited, *removal);
            }
        }
        if matches!(op.call, Delete | Rename) {
            if self.removals[0].len() == MAX_REMOVED_NAMES {
                self.removals[1] = std::mem::take(&mut self.removals[0]);
            }
            self.removals[0].insert(op.entry, done);
        }
    }

    fn order_file(&mut self, op: &FileOp, tree: &Tree, done: Progress) {
        use Call::*;
        let is_change = match op.call {
            call if call.is_declaration() => true,
            Create | CreateUnnamed | MakeFolder | Link | Delete | Rename | Exchange | Truncate
            | Allocate | PunchHole | ZeroRange | CollapseRange | InsertRange => true,
            Close => !tree.exists(op.file),
            SyncAll => return,
            _ => false,
        };
        if is_change {
            for file in [op.file].into_iter().chain(Some(op.other).filter(|it| *it != ROOT)) {
                let history = self.files.remove(&file).unwrap_or_default();
                for earlier in history.uses.into_iter().chain(history.change) {
                    add_latest(&mut self.awaited, earlier);
                }
                if tree.exists(file) {
                    self.files
                        .insert(file, FileHistory { change: Some(done), ..Default::default() });
                }
            }
            return;
        }
        self.use_file(op.file, done);
        let (history, awaited) = (self.files.entry(op.file).or_default(), &mut self.awaited);
        let bytes = op.offset_bytes..op.end_bytes();
        if matches!(op.call, Read | Write) {
            // The first write to a block fills out the rest of it, so whole blocks are compared.
            let blocks = bytes.start & !4095..bytes.end.saturating_add(4095) & !4095;
            history.writes_by_byte.within(blocks).for_each(|(_, it)| add_latest(awaited, it));
        }
        if op.is_sync() {
            history.writes_and_syncs.iter().for_each(|it| add_latest(awaited, *it));
        }
        if op.call == Write {
            history.writes_by_byte.set(bytes, done);
        }
        if op.call == Write || op.is_sync() {
            add_latest(&mut history.writes_and_syncs, done);
        }
        match op.call {
            Open => history.open = Some(done),
            Stat => {}
            _ => history.open.into_iter().for_each(|open| add_latest(awaited, open)),
        }
    }

    fn use_file(&mut self, file: FileId, done: Progress) {
        let history = self.files.entry(file).or_default();
        history.change.into_iter().for_each(|change| add_latest(&mut self.awaited, change));
        add_latest(&mut history.uses, done);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each operation, the other threads' steps that it waits for.
    fn awaited(ops: &[(u32, FileOp)]) -> Vec<Vec<(u32, u64)>> {
        let (mut tree, mut order) = (Tree::default(), Order::default());
        let add = |(thread, op): &(u32, FileOp)| {
            let op = FileOp { thread: *thread, ..*op };
            tree.apply(&op).unwrap();
            order.add(&op, &tree).iter().map(|it| (it.thread, it.steps)).collect()
        };
        ops.iter().map(add).collect()
    }

    fn name(number: u64) -> Entry {
        Entry { folder: ROOT, number, digits: 1 }
    }

    #[test]
    fn threads_wait_only_for_the_same_file_or_name() {
        let found = awaited(&[
            (0, FileOp::at(Call::Create, 1, name(1))),
            (1, FileOp::at(Call::Create, 2, name(2))),
            (0, FileOp::over(Call::Write, 1, 0, 4096)),
            (1, FileOp::over(Call::Write, 1, 8192, 4096)),
            (1, FileOp::over(Call::Read, 1, 0, 1)),
            (0, FileOp::at(Call::Delete, 1, name(1))),
            (2, FileOp::at(Call::Create, 3, name(1))),
        ]);
        let expected: [&[_]; 7] = [&[], &[], &[], &[(0, 2)], &[(0, 4)], &[(1, 6)], &[(0, 6)]];
        assert_eq!(found, expected);
    }

    #[test]
    fn a_sync_follows_the_writes_and_holds_up_nothing() {
        let found = awaited(&[
            (0, FileOp::at(Call::Create, 1, name(1))),
            (0, FileOp::over(Call::Write, 1, 0, 10)),
            (0, FileOp::on(Call::Fsync, 1)),
            (1, FileOp::over(Call::Write, 1, 10, 10)),
            (1, FileOp::on(Call::Fsync, 1)),
        ]);
        // Step 5 is the start of thread 0's fsync, and not its end.
        assert_eq!(found[3..], [[(0, 4)], [(0, 5)]]);
    }
}
