//! The files and names that exist at one point of a trace.

use foldhash::HashMap;

use super::op::{Call, Entry, FileId, FileOp, Flags, ROOT};
use crate::trace::malformed::{Malformed, Parsed};

/// No path is this deep, so a longer chain of folders is a loop.
const MAX_DEPTH: usize = 2048;

#[derive(Debug, Clone, Default)]
struct Node {
    names: Vec<Entry>,
    opens: u32,
    size_bytes: u64,
    is_folder: bool,
}

#[derive(Debug, Clone)]
pub struct Tree {
    nodes: HashMap<FileId, Node>,
    files_by_name: HashMap<Entry, FileId>,
}

impl Default for Tree {
    fn default() -> Self {
        let root = Node { opens: 1, is_folder: true, ..Node::default() };
        Self { nodes: HashMap::from_iter([(ROOT, root)]), files_by_name: HashMap::default() }
    }
}

impl Tree {
    /// Fails for an operation that could not have happened here.
    pub fn apply(&mut self, op: &FileOp) -> Parsed {
        let FileOp { call, file, entry, to, other, .. } = *op;
        use Call::*;
        if matches!(call, Existed | Create | CreateUnnamed | MakeFolder) {
            if self.nodes.contains_key(&file) {
                return Err(Malformed(format!("file {file} is made twice")));
            }
            self.node(entry.folder)?;
            let is_folder = call == MakeFolder || op.flags.has(Flags::FOLDER);
            self.nodes.insert(file, Node { is_folder, ..Node::default() });
        }
        let node = self.node(file)?;
        node.size_bytes = op.size_after_bytes(node.size_bytes);
        match call {
            Existed | MakeFolder | Link | HadName => self.add_name(entry, file)?,
            Create => {
                node.opens = 1;
                self.add_name(entry, file)?;
            }
            CreateUnnamed => node.opens = 1,
            Open => {
                node.opens += 1;
                self.check_name(entry, file)?;
            }
            Stat => self.check_name(entry, file)?,
            Close if node.opens > u32::from(file == ROOT) => node.opens -= 1,
            Close => return Err(Malformed(format!("file {file} is closed, but is not open"))),
            Delete => self.remove_name(entry, file)?,
            Rename | Exchange => {
                self.remove_name(entry, file)?;
                if other != ROOT || call == Exchange {
                    self.remove_name(to, other)?;
                }
                self.add_name(to, file)?;
                if call == Exchange {
                    self.add_name(entry, other)?;
                }
                self.drop_if_unused(other);
            }
            _ => {}
        }
        if matches!(call, Close | Delete) {
            self.drop_if_unused(file);
        }
        Ok(())
    }

    fn node(&mut self, file: FileId) -> Parsed<&mut Node> {
        self.nodes.get_mut(&file).ok_or_else(|| Malformed(format!("file {file} does not exist")))
    }

    fn add_name(&mut self, entry: Entry, file: FileId) -> Parsed {
        self.node(entry.folder)?.is_folder = true;
        if file == ROOT || self.files_by_name.insert(entry, file).is_some() {
            return Err(Malformed(format!("the new name of file {file} is taken")));
        }
        self.node(file).map(|node| node.names.push(entry))
    }

    /// The root has no name, and is reached without one.
    fn check_name(&self, entry: Entry, file: FileId) -> Parsed {
        let is_named = self.files_by_name.get(&entry) == Some(&file);
        match file == ROOT || is_named && self.exists(entry.folder) {
            true => Ok(()),
            false => Err(Malformed(format!("file {file} does not have the name that is used"))),
        }
    }

    fn remove_name(&mut self, entry: Entry, file: FileId) -> Parsed {
        if file == ROOT {
            return Err(Malformed("the top folder is removed".into()));
        }
        self.check_name(entry, file)?;
        self.files_by_name.remove(&entry);
        self.node(file).map(|node| node.names.retain(|name| *name != entry))
    }

    fn drop_if_unused(&mut self, file: FileId) {
        if self.nodes.get(&file).is_some_and(|node| node.names.is_empty() && node.opens == 0) {
            self.nodes.remove(&file);
        }
    }

    pub fn exists(&self, file: FileId) -> bool {
        self.nodes.contains_key(&file)
    }

    pub fn is_folder(&self, file: FileId) -> bool {
        self.nodes.get(&file).is_some_and(|node| node.is_folder)
    }

    pub fn size_bytes(&self, file: FileId) -> u64 {
        self.nodes.get(&file).map_or(0, |node| node.size_bytes)
    }

    /// A path from the top folder. It has only digits and slashes, so it cannot lead elsewhere.
    pub fn path_of(&self, entry: Entry) -> String {
        let parent = |entry: &Entry| self.nodes.get(&entry.folder)?.names.first().copied();
        let chain = std::iter::successors(Some(entry), parent).take(MAX_DEPTH);
        let mut names: Vec<_> = chain.map(|entry| entry.name()).collect();
        names.reverse();
        names.join("/")
    }

    /// `None` for a file with no name.
    pub fn path(&self, file: FileId) -> Option<String> {
        match file {
            ROOT => Some(".".into()),
            _ => Some(self.path_of(*self.nodes.get(&file)?.names.first()?)),
        }
    }

    /// Operations that lead to this tree from an empty one. A folder comes before what it holds.
    pub fn as_operations(&self) -> Vec<FileOp> {
        let mut files: Vec<_> = self.nodes.iter().filter(|(file, _)| **file != ROOT).collect();
        files.sort_by_cached_key(|(file, node)| {
            (!node.is_folder, self.path(**file).map(|path| path.matches('/').count()), **file)
        });
        let mut ops = Vec::new();
        for (&file, node) in files {
            let folder = Flags::FOLDER.when(node.is_folder);
            let mut names = node.names.iter().filter(|name| self.exists(name.folder));
            let first = names.next();
            ops.push(match first {
                Some(entry) => FileOp::at(Call::Existed, file, *entry).with(folder),
                None => FileOp::on(Call::CreateUnnamed, file),
            });
            ops.push(FileOp::over(Call::HadSize, file, 0, node.size_bytes));
            ops.extend(names.map(|entry| FileOp::at(Call::HadName, file, *entry)));
        }
        ops.into_iter().map(|op| op.with(Flags::UNCOUNTED)).collect()
    }

    /// The `Open` operations that the open files need after `as_operations`.
    pub fn reopenings(&self) -> Vec<FileOp> {
        let mut ops = Vec::new();
        for (&file, node) in &self.nodes {
            let entry = node.names.first().copied();
            let opens = node.opens - u32::from(file == ROOT);
            if entry.is_some() || file == ROOT {
                let open = FileOp::at(Call::Open, file, entry.unwrap_or_default());
                ops.extend((0..opens).map(|_| open.with(Flags::UNCOUNTED)));
            }
        }
        ops.sort_by_key(|op| op.file);
        ops
    }
}
