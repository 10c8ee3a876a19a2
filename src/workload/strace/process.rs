//! What the kernel keeps for a process and shares as `clone` says: descriptors, a current folder
//! and mappings.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::trace::file_ops::FileId;
use crate::workload::calls::{Event, Mappings, Recorder, has};

/// Shared within one reader; the lock is only there so that the reader may change threads.
pub struct Shared<T>(Arc<Mutex<T>>);

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    pub fn get(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The value, if this was the last reference to it.
    fn into_last(self) -> Option<T> {
        Arc::into_inner(self.0)?.into_inner().ok()
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// What one `open` made. Duplicated and inherited descriptors share it, and so its position.
pub struct OpenFile {
    pub path: Vec<u8>,
    /// None for a file that is not followed.
    pub file: Option<FileId>,
    pub position_bytes: u64,
    /// As given to `open`.
    pub flags: u64,
}

#[derive(Clone)]
pub struct Descriptor {
    pub open_file: Shared<OpenFile>,
    pub closes_on_exec: bool,
}

impl Descriptor {
    fn close(self, recorder: &mut Recorder) {
        if let Some(file) = self.open_file.into_last().and_then(|open_file| open_file.file) {
            recorder.apply(Event::Close(file));
        }
    }
}

#[derive(Clone)]
pub struct Process {
    pub descriptors: Shared<BTreeMap<u64, Descriptor>>,
    pub folder: Shared<Vec<u8>>,
    pub mappings: Shared<Mappings>,
}

impl Process {
    pub fn new(folder: &[u8]) -> Self {
        Self {
            descriptors: Shared::new(BTreeMap::new()),
            folder: Shared::new(folder.into()),
            mappings: Shared::new(Mappings::default()),
        }
    }

    pub fn child(&self, clone_flags: u64) -> Self {
        let mut child = self.clone();
        if !has(clone_flags, libc::CLONE_FILES) {
            child.descriptors = Shared::new(self.descriptors.get().clone());
        }
        if !has(clone_flags, libc::CLONE_VM) {
            child.mappings = Shared::new(self.mappings.get().clone());
        }
        if !has(clone_flags, libc::CLONE_FS) {
            child.folder = Shared::new(self.folder.get().clone());
        }
        child
    }

    pub fn open_file(&self, number: u64) -> Option<Shared<OpenFile>> {
        self.descriptors.get().get(&number).map(|descriptor| descriptor.open_file.clone())
    }

    /// Closes whatever had the number before.
    pub fn set(&self, number: u64, descriptor: Option<Descriptor>, recorder: &mut Recorder) {
        let replaced = match descriptor {
            Some(descriptor) => self.descriptors.get().insert(number, descriptor),
            None => self.descriptors.get().remove(&number),
        };
        if let Some(replaced) = replaced {
            replaced.close(recorder);
        }
    }

    pub fn close_if(&self, recorder: &mut Recorder, closes: impl Fn(u64, &Descriptor) -> bool) {
        let mut descriptors = self.descriptors.get();
        for (_, descriptor) in descriptors.extract_if(.., |number, found| closes(*number, found)) {
            descriptor.close(recorder);
        }
    }

    pub fn exit(self, recorder: &mut Recorder) {
        let descriptors = self.descriptors.into_last().unwrap_or_default();
        descriptors.into_values().for_each(|descriptor| descriptor.close(recorder));
    }
}
