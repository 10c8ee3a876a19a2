//! Turns file operations into tasks for threads: each with its paths, its descriptor, and what it
//! must wait for.

use foldhash::HashMap;
use std::sync::Arc;

use super::calls::{Descriptor, Task};
use crate::base::error::Result;
use crate::trace::changed_in_use;
use crate::trace::file_ops::{
    Call, FileId, FileOp, Flags, Order, Progress, ROOT, Tree, add_latest,
};

#[derive(Default)]
pub struct Dispatcher {
    tree: Tree,
    order: Order,
    /// The descriptors of each file, each with the end of the operation that opened it.
    open: HashMap<FileId, Vec<(Progress, Arc<Descriptor>)>>,
}

impl Dispatcher {
    pub fn task(&mut self, op: FileOp) -> Result<Task> {
        use Call::*;
        // A trace names a file and not a descriptor, so a thread uses its own, or else the newest.
        let descriptors = self.open.get(&op.file).map_or(&[][..], Vec::as_slice);
        let own = descriptors.iter().rposition(|(opened, _)| opened.thread == op.thread);
        let by_name = matches!(
            op.call,
            Create | CreateUnnamed | MakeFolder | Open | Stat | Delete | Rename | Exchange
        ) || op.call.is_declaration();
        let index = own.or(descriptors.len().checked_sub(1)).filter(|_| !by_name);
        let used = index.map(|index| descriptors[index].clone());
        let path = match op.call {
            HadName => self.tree.path(op.file),
            CreateUnnamed => self.tree.path(op.entry.folder),
            _ if by_name && op.file != ROOT => Some(self.tree.path_of(op.entry)),
            _ if used.is_none() || op.call == Link => self.tree.path(op.file),
            _ => None,
        };
        let new_path = match op.call {
            Link | HadName => Some(self.tree.path_of(op.entry)),
            Rename | Exchange => Some(self.tree.path_of(op.to)),
            _ => None,
        };
        let op = op.with(Flags::FOLDER.when(self.tree.is_folder(op.file)));
        self.tree.apply(&op).map_err(|_| changed_in_use())?;
        let cause = self.order.cause_of(&op);
        let mut awaited = self.order.add(&op, &self.tree).clone();
        let mut descriptor = used.map(|(opened, descriptor)| {
            if opened.thread != op.thread {
                add_latest(&mut awaited, opened);
            }
            descriptor
        });
        if matches!(op.call, Create | CreateUnnamed | Open) {
            let new = descriptor.insert(Arc::default()).clone();
            self.open.entry(op.file).or_default().push((self.order.end_of(&op), new));
        } else if let (Close, Some(index), Some(descriptors)) =
            (op.call, index, self.open.get_mut(&op.file))
        {
            descriptors.remove(index);
            if descriptors.is_empty() {
                self.open.remove(&op.file);
            }
        }
        Ok(Task {
            op,
            path: path.unwrap_or_default(),
            new_path: new_path.unwrap_or_default(),
            descriptor,
            cause,
            awaited,
            times: None,
        })
    }
}
