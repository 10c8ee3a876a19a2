//! Turns calls on paths into file operations, in which numbers stand for files and names.
//! Whatever a path names that has not been met is taken to have been there beforehand.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;

use super::paths::{components, is_under};
use crate::trace::file_ops::{Call, Entry, FileId, FileOp, Flags, ROOT};

#[derive(Clone, Default, PartialEq, Eq)]
pub enum NodeKind {
    #[default]
    File,
    Folder,
    /// The trace has an empty file in its place.
    SymbolicLink(Box<[u8]>),
    /// A pipe, a socket or a device. Its data reaches no disk, so it stays out of the trace.
    Special,
}

/// A part of a file that holds no data.
#[derive(Clone)]
pub struct Gap {
    pub bytes: Range<u64>,
    pub has_blocks: bool,
}

/// A file as it was before the program started.
#[derive(Clone, Default)]
pub struct Earlier {
    pub kind: NodeKind,
    pub size_bytes: u64,
    /// Lowest first.
    pub gaps: Vec<Gap>,
}

#[derive(Clone, Default)]
struct Node {
    kind: NodeKind,
    size_bytes: u64,
    gaps: Vec<Gap>,
    children: BTreeMap<Box<[u8]>, (Entry, FileId)>,
    names: Vec<Entry>,
    opens: u32,
    /// The opens that are not in the trace, because the file had no name to open it by.
    hidden_opens: u32,
    /// The trace has spoken of it. A file that the program never uses stays out of the trace.
    is_declared: bool,
    is_written: bool,
}

#[derive(Clone)]
pub struct Namespace {
    nodes: HashMap<FileId, Node>,
    /// Of files and of names alike.
    last_number: u64,
    /// The operations of the current call.
    pub ops: Vec<FileOp>,
}

impl Default for Namespace {
    fn default() -> Self {
        let root = Node { opens: 1, kind: NodeKind::Folder, is_declared: true, ..Node::default() };
        Self { nodes: HashMap::from_iter([(ROOT, root)]), last_number: 0, ops: Vec::new() }
    }
}

/// What is known.
impl Namespace {
    pub fn exists(&self, file: FileId) -> bool {
        self.nodes.contains_key(&file)
    }

    pub fn find(&self, path: &[u8]) -> Option<FileId> {
        components(path)
            .try_fold(ROOT, |folder, name| Some(self.nodes[&folder].children.get(name)?.1))
    }

    pub fn is_special(&self, path: &[u8]) -> bool {
        self.find(path).is_some_and(|file| self.nodes[&file].kind == NodeKind::Special)
    }

    pub fn link_target(&self, path: &[u8]) -> Option<&[u8]> {
        match &self.nodes[&self.find(path)?].kind {
            NodeKind::SymbolicLink(target) if !target.is_empty() => Some(target),
            _ => None,
        }
    }

    pub fn size_bytes(&self, file: FileId) -> u64 {
        self.nodes.get(&file).map_or(0, |node| node.size_bytes)
    }
}

/// What was there beforehand. A file enters the trace when it is first used.
impl Namespace {
    pub fn add_earlier(&mut self, path: &[u8], earlier: Earlier) -> FileId {
        let file = self.undeclared(path).1;
        let node = self.node(file);
        (node.kind, node.size_bytes, node.gaps) = (earlier.kind, earlier.size_bytes, earlier.gaps);
        file
    }

    /// A hard link.
    pub fn add_earlier_name(&mut self, path: &[u8], file: FileId) {
        let (folder, name) = self.parent(path);
        if !self.nodes[&folder].children.contains_key(name) {
            self.add_name(folder, name, file);
        }
    }

    /// Puts something at `path` that the trace will not speak of, unless it is moved into the folder.
    pub fn add_unfollowed(&mut self, path: &[u8], kind: NodeKind) {
        let file = self.new_file(kind, false);
        self.fresh_name(path, file);
    }

    /// Learns a file's size from the kernel. Only a file that was there beforehand can be longer
    /// than is known. One that the program has written is left alone: another thread's write may
    /// not have returned yet.
    pub fn learn_size(&mut self, file: FileId, size_bytes: u64) {
        if self.nodes.get(&file).is_some_and(|node| !node.is_written) {
            self.assume_size(file, size_bytes);
        }
    }

    /// Learns that a file is at least this long; what was not known of it was there beforehand.
    pub fn assume_size(&mut self, file: FileId, size_bytes: u64) {
        let Some(node) = self.nodes.get_mut(&file) else { return };
        if size_bytes > node.size_bytes && node.kind == NodeKind::File {
            node.size_bytes = size_bytes;
            if node.is_declared {
                self.ops.push(FileOp::over(Call::HadSize, file, 0, size_bytes));
            }
        }
    }

    pub fn assume(&mut self, path: &[u8]) -> FileId {
        let file = self.undeclared(path).1;
        self.declare(file);
        file
    }

    /// Says in the trace that the file was there, with all its names and the folders above them.
    pub fn declare(&mut self, file: FileId) {
        let node = self.node(file);
        if std::mem::replace(&mut node.is_declared, true) {
            return;
        }
        let (names, gaps) = (node.names.clone(), std::mem::take(&mut node.gaps));
        let (flags, size_bytes) =
            (Flags::FOLDER.when(node.kind == NodeKind::Folder), node.size_bytes);
        for (nth, entry) in names.into_iter().enumerate() {
            self.declare(entry.folder);
            let call = if nth == 0 { Call::Existed } else { Call::HadName };
            self.ops.push(FileOp::at(call, file, entry).with(flags));
        }
        let mut declared_bytes = 0;
        for Gap { bytes, has_blocks } in gaps {
            if bytes.start > declared_bytes {
                self.ops.push(FileOp::over(Call::HadSize, file, 0, bytes.start));
            }
            let call = if has_blocks { Call::HadUnwritten } else { Call::HadHole };
            self.ops.push(FileOp::over(call, file, 0, bytes.end));
            declared_bytes = bytes.end;
        }
        if size_bytes > declared_bytes {
            self.ops.push(FileOp::over(Call::HadSize, file, 0, size_bytes));
        }
    }
}

/// What the program does.
impl Namespace {
    /// `call` is `Open` or `Stat`.
    pub fn look_up(&mut self, call: Call, path: &[u8]) -> FileId {
        let (entry, file) = self.undeclared(path);
        self.declare(file);
        self.node(file).opens += u32::from(call == Call::Open);
        self.ops.push(FileOp::at(call, file, entry));
        file
    }

    pub fn open_known(&mut self, file: FileId) {
        self.declare(file);
        let node = self.node(file);
        node.opens += 1;
        match node.names.first().copied() {
            Some(entry) => self.ops.push(FileOp::at(Call::Open, file, entry)),
            None => node.hidden_opens += 1,
        }
    }

    pub fn close(&mut self, file: FileId) {
        let node = self.node(file);
        node.opens -= 1;
        match node.hidden_opens {
            0 => self.ops.push(FileOp::on(Call::Close, file)),
            _ => node.hidden_opens -= 1,
        }
        self.drop_if_unused(file);
    }

    /// Makes a file, and leaves it open.
    pub fn create(&mut self, path: &[u8]) -> FileId {
        let file = self.new_file(NodeKind::File, true);
        let entry = self.declared_name(path, file);
        self.node(file).opens = 1;
        self.ops.push(FileOp::at(Call::Create, file, entry));
        file
    }

    pub fn make(&mut self, path: &[u8], kind: NodeKind) -> FileId {
        if kind == NodeKind::Folder {
            let file = self.new_file(kind, true);
            let entry = self.declared_name(path, file);
            self.ops.push(FileOp::at(Call::MakeFolder, file, entry));
            return file;
        }
        let file = self.create(path);
        self.node(file).kind = kind;
        self.close(file);
        file
    }

    pub fn make_unnamed(&mut self, folder_path: &[u8]) -> FileId {
        let folder = self.undeclared(folder_path).1;
        self.node(folder).kind = NodeKind::Folder;
        self.declare(folder);
        let file = self.new_file(NodeKind::File, true);
        self.node(file).opens = 1;
        self.ops.push(FileOp::at(Call::CreateUnnamed, file, Entry { folder, ..Entry::default() }));
        file
    }

    pub fn link(&mut self, file: FileId, path: &[u8]) {
        let is_in_own_path = self.nodes[&file].kind == NodeKind::Folder
            || self.find(path).is_some_and(|taken| taken == file || self.is_folder(taken));
        if !is_in_own_path {
            let entry = self.declared_name(path, file);
            self.ops.push(FileOp::at(Call::Link, file, entry));
        }
    }

    /// Unless `is_followed` is set, a file that the trace has not spoken of goes unseen.
    pub fn delete(&mut self, path: &[u8], is_folder: bool, is_followed: bool) -> FileId {
        let (folder, name) = self.parent(path);
        let file = self.child(folder, name).1;
        if is_folder {
            self.node(file).kind = NodeKind::Folder;
        }
        if is_followed && self.nodes[&file].kind != NodeKind::Special {
            self.declare(file);
        }
        self.remove(folder, name);
        file
    }

    /// `is_followed` is as for `delete`. Returns the file if the trace shows the change.
    pub fn rename(
        &mut self,
        from: &[u8],
        to: &[u8],
        is_exchange: bool,
        is_followed: bool,
    ) -> Option<FileId> {
        let ((from_folder, from_name), (to_folder, to_name)) = (self.parent(from), self.parent(to));
        let (entry, file) = self.child(from_folder, from_name);
        if self.find(to) == Some(file) || is_under(from, to) || is_under(to, from) {
            return None;
        }
        let is_special = |names: &Self, file| names.nodes[&file].kind == NodeKind::Special;
        let mut taken =
            (is_exchange || self.find(to).is_some()).then(|| self.child(to_folder, to_name));
        let has_special = is_special(self, file) || taken.is_some_and(|it| is_special(self, it.1));
        if has_special && is_exchange {
            // The trace has only one of the two, so it is simplest to see three renames.
            let aside = [from, b"\0"].concat();
            self.rename(from, &aside, false, is_followed);
            self.rename(to, from, false, is_followed);
            return self.rename(&aside, to, false, is_followed);
        }
        let is_seen = !is_special(self, file)
            && (is_followed
                || self.nodes[&file].is_declared
                || taken.is_some_and(|it| self.nodes[&it.1].is_declared));
        if let Some((_, other)) = taken.filter(|_| !is_exchange) {
            self.empty(other);
            if has_special || !is_seen {
                self.remove(to_folder, to_name);
                taken = None;
            }
        }
        if is_seen {
            for file in [file, to_folder].into_iter().chain(taken.map(|it| it.1)) {
                self.declare(file);
            }
        }
        self.take_name(from_folder, from_name);
        let new_entry = match taken {
            None => self.add_name(to_folder, to_name, file),
            Some((new_entry, other)) => {
                self.take_name(to_folder, to_name);
                self.put_name(new_entry, to_name, file);
                if is_exchange {
                    self.put_name(entry, from_name, other);
                }
                self.drop_if_unused(other);
                new_entry
            }
        };
        let call = if is_exchange { Call::Exchange } else { Call::Rename };
        let other = taken.map_or(ROOT, |it| it.1);
        is_seen.then(|| {
            self.ops.push(FileOp { to: new_entry, other, ..FileOp::at(call, file, entry) });
            file
        })
    }

    /// An operation that needs no name.
    pub fn push(&mut self, op: FileOp) {
        if op.call == Call::Read && op.len_bytes > 0 {
            self.assume_size(op.file, op.end_bytes());
        }
        let node = self.node(op.file);
        node.size_bytes = op.size_after_bytes(node.size_bytes);
        node.is_written |= !matches!(op.call, Call::Read | Call::SetAttributes | Call::Evict);
        self.ops.push(op);
    }
}

/// The tree itself.
impl Namespace {
    fn node(&mut self, file: FileId) -> &mut Node {
        self.nodes.get_mut(&file).expect("a file lives while it has a name or a descriptor")
    }

    fn is_folder(&self, file: FileId) -> bool {
        self.nodes[&file].kind == NodeKind::Folder
    }

    fn new_file(&mut self, kind: NodeKind, is_declared: bool) -> FileId {
        self.last_number += 1;
        self.nodes.insert(self.last_number, Node { kind, is_declared, ..Node::default() });
        self.last_number
    }

    fn add_name(&mut self, folder: FileId, name: &[u8], file: FileId) -> Entry {
        self.last_number += 1;
        let entry = Entry { folder, number: self.last_number, digits: name.len().min(255) as u8 };
        self.put_name(entry, name, file);
        entry
    }

    fn put_name(&mut self, entry: Entry, name: &[u8], file: FileId) {
        self.node(file).names.push(entry);
        let folder = self.node(entry.folder);
        folder.kind = NodeKind::Folder;
        folder.children.insert(name.into(), (entry, file));
    }

    fn take_name(&mut self, folder: FileId, name: &[u8]) {
        if let Some((entry, file)) = self.node(folder).children.remove(name) {
            self.node(file).names.retain(|it| *it != entry);
        }
    }

    fn child(&mut self, folder: FileId, name: &[u8]) -> (Entry, FileId) {
        if let Some(found) = self.nodes[&folder].children.get(name) {
            return *found;
        }
        let file = self.new_file(NodeKind::File, false);
        (self.add_name(folder, name, file), file)
    }

    fn undeclared(&mut self, path: &[u8]) -> (Entry, FileId) {
        components(path)
            .fold((Entry::default(), ROOT), |(_, folder), name| self.child(folder, name))
    }

    fn parent<'a>(&mut self, path: &'a [u8]) -> (FileId, &'a [u8]) {
        let mut names = components(path);
        let last = names.next_back().unwrap_or(b".");
        let folder = names.fold(ROOT, |folder, name| self.child(folder, name).1);
        self.node(folder).kind = NodeKind::Folder;
        (folder, last)
    }

    /// A new name, in place of any that the tracer has missed the removal of.
    fn fresh_name(&mut self, path: &[u8], file: FileId) -> Entry {
        let (folder, name) = self.parent(path);
        self.remove(folder, name);
        self.add_name(folder, name, file)
    }

    fn declared_name(&mut self, path: &[u8], file: FileId) -> Entry {
        let entry = self.fresh_name(path, file);
        self.declare(entry.folder);
        entry
    }

    fn remove(&mut self, folder: FileId, name: &[u8]) {
        let Some(&(entry, file)) = self.nodes[&folder].children.get(name) else { return };
        self.empty(file);
        if self.nodes[&file].is_declared {
            let flags = Flags::FOLDER.when(self.is_folder(file));
            self.ops.push(FileOp::at(Call::Delete, file, entry).with(flags));
        }
        self.take_name(folder, name);
        self.drop_if_unused(file);
    }

    /// A folder that goes must be empty. What is left in it went where the tracer did not see.
    fn empty(&mut self, folder: FileId) {
        while let Some(name) = self.nodes[&folder].children.keys().next().cloned() {
            self.remove(folder, &name);
        }
    }

    fn drop_if_unused(&mut self, file: FileId) {
        if self.nodes.get(&file).is_some_and(|node| node.names.is_empty() && node.opens == 0) {
            self.nodes.remove(&file);
        }
    }
}
