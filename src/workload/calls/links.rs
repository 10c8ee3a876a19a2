//! Follows symbolic links, so that two paths to one file become the same text.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use super::Namespace;
use super::paths::{self, Scope};

/// Linux's own limit for one path.
const MAX_LINKS: u32 = 40;
const MAX_REMEMBERED_FOLDERS: usize = 100_000;

/// Where each path leads. `None` says that it is no link.
type Targets = HashMap<Vec<u8>, Option<Vec<u8>>>;

/// Reads the links that lie outside the followed folder, for a capture on this machine. It
/// remembers each answer, so that every pass over the capture gets the same.
#[derive(Clone)]
pub struct OutsideLinks {
    /// What the program sees as `/`.
    root: PathBuf,
    targets: Arc<Mutex<Targets>>,
}

impl OutsideLinks {
    pub fn under(root: PathBuf) -> Self {
        Self { root, targets: Arc::default() }
    }

    fn target_of(&self, path: &[u8]) -> Option<Vec<u8>> {
        let mut targets = self.targets.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = targets.get(path) {
            return known.clone();
        }
        // A link such as /proc/self would lead to our own files.
        if targets.len() >= MAX_REMEMBERED_FOLDERS || paths::is_not_storage(path) {
            return None;
        }
        let target = std::fs::read_link(self.root.join(OsStr::from_bytes(&path[1..]))).ok();
        let target = target.map(|it| it.into_os_string().into_vec());
        targets.insert(path.into(), target.clone());
        target
    }
}

#[derive(Clone)]
pub struct Links {
    /// Folders that the program named through an unknown link, and where a tracer showed them to be.
    learned: HashMap<Vec<u8>, Vec<u8>>,
    outside: Option<OutsideLinks>,
}

impl Links {
    pub fn new(outside: Option<OutsideLinks>) -> Self {
        Self { learned: HashMap::new(), outside }
    }

    /// `named` has been resolved as far as the links are known.
    pub fn learn(&mut self, named: &[u8], real: &[u8]) {
        let ((named_folder, name), (real_folder, real_name)) =
            (paths::split_last(named), paths::split_last(real));
        if name == real_name && named_folder != real_folder && !named_folder.is_empty() {
            self.learned.insert(named_folder.into(), [real_folder, b"/"].concat());
        }
    }

    pub fn forget(&mut self, path: &[u8]) {
        self.learned.remove(path);
    }

    pub fn resolve(
        &self,
        names: &Namespace,
        scope: &Scope,
        path: &[u8],
        follows_last: bool,
    ) -> Vec<u8> {
        let reversed =
            |path: &[u8]| Vec::from_iter(paths::components(path).rev().map(<[u8]>::to_vec));
        let (mut done, mut left, mut links) = (Vec::new(), reversed(path), 0);
        while let Some(name) = left.pop() {
            let folder_len = done.len();
            match &name[..] {
                b"." => continue,
                b".." => {
                    done.truncate(paths::split_last(&done).0.len());
                    continue;
                }
                _ => done.extend([b"/", &name[..]].concat()),
            }
            let is_folder = !left.is_empty();
            if links == MAX_LINKS || !(is_folder || follows_last) {
                continue;
            }
            let Some(target) = self.target_of(names, scope, &done, is_folder) else { continue };
            links += 1;
            done.truncate(if target.starts_with(b"/") { 0 } else { folder_len });
            left.extend(reversed(&target));
        }
        done
    }

    fn target_of(
        &self,
        names: &Namespace,
        scope: &Scope,
        path: &[u8],
        is_folder: bool,
    ) -> Option<Vec<u8>> {
        if let Some(target) = names.link_target(path) {
            return Some(target.into());
        }
        if let Some(target) = self.learned.get(path) {
            return Some(target.clone());
        }
        self.outside.as_ref().filter(|_| is_folder && !scope.holds(path))?.target_of(path)
    }
}
