//! The files that are there before a recording. They tell a new file from an old one, say where an
//! append lands, and show holes and links.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, ResolveFlags, SeekFrom};

use super::proc::{self, Mount};
use super::{Subject, real_path};
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::units::BLOCK_BYTES;
use crate::base::warning::Warning;
use crate::trace::file_ops::FileId;
use crate::workload::calls::{Earlier, Gap, Namespace, NodeKind, OutsideLinks, paths};

/// Beyond this many, the size of a file is learned when the program uses it.
const MAX_LISTED_FILES: usize = 200_000;
/// The rest of a file with more gaps than this is taken as written.
const MAX_GAPS: usize = 10_000;
/// A larger file matters only if the program reads that far.
const MAX_FILE_BYTES: u64 = 1 << 40;

pub struct Survey {
    /// As the program sees it, with no link in it.
    pub folder: Vec<u8>,
    pub names: Namespace,
    /// By device and inode.
    pub inodes: HashMap<(u64, u64), FileId>,
    pub outside_links: OutsideLinks,
    pub mounts: Vec<Mount>,
    /// The one that the folder is in.
    pub mount: Mount,
    /// What the program sees as `/`.
    root: PathBuf,
}

impl Survey {
    pub fn of(subject: &Subject, folder: &Path) -> Result<Self> {
        let (id, root, real) = match subject {
            Subject::Command(_) => (proc::own_id(), PathBuf::from("/"), real_path(folder)?),
            Subject::Running(running) => {
                let root = PathBuf::from(format!("/proc/{}/root", running.ids[0]));
                let real = real_path_under(&root, folder)?;
                (running.ids[0], root, real)
            }
        };
        let folder_text = paths::resolved(b"", real.as_os_str().as_bytes());
        let mounts = proc::mounts(id);
        let above = mounts.iter().filter(|mount| paths::is_under(&folder_text, &mount.folder));
        let mut survey = Self {
            mount: above.max_by_key(|mount| mount.folder.len()).cloned().unwrap_or_default(),
            mounts,
            folder: folder_text,
            names: Namespace::default(),
            inodes: HashMap::new(),
            outside_links: OutsideLinks::under(root.clone()),
            root,
        };
        std::fs::read_dir(survey.own_path(&survey.folder)).map_err(|cause| {
            Error::input(format!("--dir {}: {cause}; name a folder", folder.display()))
        })?;
        survey.list().map(|()| survey)
    }

    /// How we reach what the program calls `path`.
    fn own_path(&self, path: &[u8]) -> PathBuf {
        self.root.join(OsStr::from_bytes(path.get(1..).unwrap_or_default()))
    }

    fn list(&mut self) -> Result<()> {
        let (mut folders, mut listed) = (VecDeque::from([self.folder.clone()]), 0);
        self.add(&self.folder.clone());
        while let Some(folder) = folders.pop_front().filter(|_| listed < MAX_LISTED_FILES) {
            interrupt::check()?;
            let entries = std::fs::read_dir(self.own_path(&folder)).into_iter().flatten().flatten();
            let mut names = Vec::from_iter(entries.take(MAX_LISTED_FILES).map(|it| it.file_name()));
            names.sort();
            listed += names.len();
            for name in names {
                let path = paths::joined(&folder, name.as_bytes());
                let is_mount_point = self.mounts.iter().any(|mount| mount.folder == path);
                if !is_mount_point && self.add(&path) {
                    folders.push_back(path);
                }
            }
        }
        Ok(())
    }

    /// Returns whether it is a folder.
    fn add(&mut self, path: &[u8]) -> bool {
        let own_path = self.own_path(path);
        let Ok(found) = own_path.symlink_metadata() else { return false };
        let key = (found.dev(), found.ino());
        if let Some(file) = self.inodes.get(&key).filter(|_| found.is_file()) {
            self.names.add_earlier_name(path, *file);
            return false;
        }
        let mut earlier = Earlier::default();
        if found.is_dir() {
            earlier.kind = NodeKind::Folder;
        } else if found.is_symlink() {
            let target = std::fs::read_link(&own_path).unwrap_or_default();
            earlier.kind = NodeKind::SymbolicLink(target.into_os_string().into_vec().into());
        } else if !found.is_file() {
            earlier.kind = NodeKind::Special;
        } else if found.len() < MAX_FILE_BYTES {
            (earlier.size_bytes, earlier.gaps) = (found.len(), gaps_of(&own_path, &found));
        }
        self.inodes.insert(key, self.names.add_earlier(path, earlier));
        found.is_dir()
    }

    /// For a file that a running process has open. It may have no name any more.
    pub fn add_open_file(
        &mut self,
        path: &[u8],
        key: (u64, u64),
        size_bytes: u64,
    ) -> Option<FileId> {
        if !paths::is_under(path, &self.folder) {
            return None;
        }
        let known = self.inodes.get(&key).copied().or(self.names.find(path));
        let file = known.unwrap_or_else(|| {
            self.names.add_earlier(path, Earlier { size_bytes, ..Earlier::default() })
        });
        self.inodes.insert(key, file);
        // Some file systems give `stat` another device than they have in the kernel.
        self.inodes.entry((self.mount.device, key.1)).or_insert(file);
        Some(file)
    }

    pub fn name_of_trace(&self, subject: &Subject) -> String {
        format!("the I/O of {} under {}", subject.name(), String::from_utf8_lossy(&self.folder))
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let message = "the file system is mounted with `sync` or `dirsync`, which the models lack; \
                       the trace has only the syncs that the program asked for";
        Vec::from_iter(self.mount.is_synchronous.then(|| Warning::new("capture-limits", message)))
    }
}

/// Finds a folder as a process with another root sees it, such as one in a container.
fn real_path_under(root: &Path, folder: &Path) -> Result<PathBuf> {
    let find = || -> std::io::Result<PathBuf> {
        let (root, flags) = (std::fs::File::open(root)?, OFlags::PATH | OFlags::CLOEXEC);
        let path = std::path::absolute(folder)?;
        let found = rustix::fs::openat2(&root, path, flags, Mode::empty(), ResolveFlags::IN_ROOT)?;
        let link = |file| std::fs::read_link(format!("/proc/self/fd/{file}"));
        let (top, whole) = (link(root.as_raw_fd())?, link(found.as_raw_fd())?);
        Ok(Path::new("/").join(whole.strip_prefix(top).unwrap_or(&whole)))
    };
    find().map_err(|cause| {
        Error::input(format!(
            "--dir {}: {cause}; give the path as the process sees it, and run as its user or as root",
            folder.display()
        ))
    })
}

/// Looking for holes reads no data, and leaves the file's times alone.
fn gaps_of(path: &Path, found: &Metadata) -> Vec<Gap> {
    let (mut gaps, size_bytes) = (Vec::new(), found.len());
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = (size_bytes > BLOCK_BYTES).then(|| rustix::fs::open(path, flags, Mode::empty()));
    let Some(Ok(file)) = file else { return gaps };
    // A gap in a file with all its blocks was allocated and never written.
    let has_blocks = found.blocks() * 512 >= size_bytes;
    let mut from_bytes = 0;
    while let Ok(start) = rustix::fs::seek(&file, SeekFrom::Hole(from_bytes))
        && start < size_bytes
        && gaps.len() < MAX_GAPS
    {
        from_bytes =
            rustix::fs::seek(&file, SeekFrom::Data(start)).unwrap_or(size_bytes).min(size_bytes);
        gaps.push(Gap { bytes: start..from_bytes, has_blocks });
    }
    gaps
}
