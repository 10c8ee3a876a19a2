//! Which followed file each inode and each open file of the kernel is.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::record::{InodeKey, OpenFile};
use crate::trace::file_ops::FileId;
use crate::workload::calls::{Event, Opening, Recorder, has, paths};

#[derive(Clone)]
struct Handle {
    file: FileId,
    /// The process that opened it, and its descriptor there.
    process: u64,
    descriptor: Option<u64>,
    opened_ns: u64,
    /// Where the last transfer left its position, and when that transfer ended.
    position_bytes: u64,
    moved_ns: u64,
}

/// Who makes a call, and when it ended.
#[derive(Clone, Copy)]
pub struct Caller {
    pub process: u64,
    pub now_ns: u64,
}

/// No tracepoint shows that an open file ends. It is taken to end at a `close` of its last
/// reference, when its address or its inode is used again, or when the process that opened it ends.
/// If it turns out to live on, it is opened again.
#[derive(Clone, Default)]
pub struct Files {
    by_inode: HashMap<InodeKey, FileId>,
    /// The size of `by_inode` after the dead files were last taken out.
    swept_len: usize,
    /// By the kernel's address. The order makes every pass close files alike.
    handles: BTreeMap<u64, Handle>,
}

impl Files {
    pub fn add_inode(&mut self, key: InodeKey, file: FileId) {
        self.by_inode.insert(key, file);
    }

    pub fn of_inode(&self, recorder: &Recorder, key: InodeKey) -> Option<FileId> {
        self.by_inode.get(&key).copied().filter(|file| recorder.names.exists(*file))
    }

    pub fn of_descriptor(&self, process: u64, number: u64) -> Option<FileId> {
        let found = self
            .handles
            .values()
            .filter(|it| (it.process, it.descriptor) == (process, Some(number)));
        found.max_by_key(|it| it.opened_ns).map(|it| it.file)
    }

    /// An open file that was there before the capture is opened in the trace at its first use.
    pub fn of_open_file(
        &mut self,
        recorder: &mut Recorder,
        open: &OpenFile,
        caller: Caller,
    ) -> Option<FileId> {
        let file = self.of_inode(recorder, open.key);
        if file.is_some() && self.handles.get(&open.handle).map(|it| it.file) == file {
            return file;
        }
        self.close(recorder, open.handle);
        let file = recorder.apply(Event::OpenKnown { file: file?, truncates: false })?;
        self.add_handle(open, file, caller, None);
        Some(file)
    }

    /// `path` is the real one. `flags` are those that the program gave.
    pub fn open(
        &mut self,
        recorder: &mut Recorder,
        open: &OpenFile,
        path: Vec<u8>,
        flags: u64,
        descriptor: u64,
        caller: Caller,
    ) {
        self.close(recorder, open.handle);
        let truncates = has(flags, libc::O_TRUNC) && !open.was_created;
        let is_unnamed = has(flags, libc::O_TMPFILE);
        let known = self.of_inode(recorder, open.key);
        // Another thread's open of a new file may return before the one that made it.
        let is_at_path = known.is_some() && known == recorder.names.find(&path);
        let event = match known {
            _ if is_at_path => Event::Open { path, opening: Opening::Existing, truncates },
            _ if is_unnamed || open.was_created => {
                self.close_all(recorder, |handle| Some(handle.file) == known);
                match is_unnamed {
                    true => Event::Open {
                        path: paths::split_last(&path).0.into(),
                        opening: Opening::Unnamed,
                        truncates,
                    },
                    false => {
                        // A slow unlink may return after the next file of that name is made.
                        if recorder.names.find(&path).is_some() {
                            recorder
                                .note_not_modelled("new file whose name was not seen to be free");
                        }
                        Event::Open { path, opening: Opening::Created, truncates }
                    }
                }
            }
            Some(file) => Event::OpenKnown { file, truncates },
            None => Event::Open { path, opening: Opening::Existing, truncates },
        };
        let Some(file) = recorder.apply(event) else {
            self.by_inode.remove(&open.key);
            return;
        };
        self.add_inode(open.key, file);
        self.add_handle(open, file, caller, Some(descriptor));
        if !open.is_folder && !open.was_created {
            recorder.names.learn_size(file, open.size_bytes);
        }
        if self.by_inode.len() > 2 * self.swept_len + 1024 {
            self.by_inode.retain(|_, file| recorder.names.exists(*file));
            self.swept_len = self.by_inode.len();
        }
    }

    fn add_handle(
        &mut self,
        open: &OpenFile,
        file: FileId,
        caller: Caller,
        descriptor: Option<u64>,
    ) {
        let (process, opened_ns) = (caller.process, caller.now_ns);
        let handle =
            Handle { file, process, descriptor, opened_ns, position_bytes: 0, moved_ns: 0 };
        self.handles.insert(open.handle, handle);
    }

    /// A probe reads the position as a call starts. If another thread's transfer on the same open
    /// file was then under way, the kernel made this call wait and go on from that one's end.
    pub fn position_bytes(&self, open: &OpenFile, started_ns: u64) -> u64 {
        match self.handles.get(&open.handle) {
            Some(handle) if started_ns < handle.moved_ns => handle.position_bytes,
            _ => open.position_bytes,
        }
    }

    pub fn note_moved(&mut self, open: &OpenFile, position_bytes: u64, now_ns: u64) {
        if let Some(handle) = self.handles.get_mut(&open.handle) {
            (handle.position_bytes, handle.moved_ns) = (position_bytes, now_ns);
        }
    }

    /// Another thread may have opened a file at the same address before this close returned.
    pub fn close_last(&mut self, recorder: &mut Recorder, open: &OpenFile, started_ns: u64) {
        if self.handles.get(&open.handle).is_some_and(|handle| handle.opened_ns <= started_ns) {
            self.close(recorder, open.handle);
        }
    }

    pub fn end_process(&mut self, recorder: &mut Recorder, process: u64) {
        self.close_all(recorder, |handle| handle.process == process);
    }

    fn close(&mut self, recorder: &mut Recorder, address: u64) {
        if let Some(handle) = self.handles.remove(&address) {
            recorder.apply(Event::Close(handle.file));
        }
    }

    fn close_all(&mut self, recorder: &mut Recorder, closes: impl Fn(&Handle) -> bool) {
        for (_, handle) in self.handles.extract_if(.., |_, handle| closes(handle)) {
            recorder.apply(Event::Close(handle.file));
        }
    }
}
