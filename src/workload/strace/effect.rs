//! One call of a log: its arguments for the shared decoder, and what it does to descriptors.

use super::process::{Descriptor, OpenFile, Process, Shared};
use super::syntax::{self, Call};
use super::unseen::Unseen;
use crate::trace::file_ops::FileId;
use crate::trace::source::Parsed;
use crate::workload::calls::paths::{self, UNKNOWN_FOLDER};
use crate::workload::calls::table::{Kind, OpenFlags, PathAt, Target, Usage};
use crate::workload::calls::{Arguments, Event, NodeKind, Opened, Opening, Recorder, decode, has};

/// The flags that `F_SETFL` can change, of those that matter here.
const SETTABLE_FLAGS: u64 = (libc::O_APPEND | libc::O_DIRECT) as u64;

/// One successful call being carried out.
pub struct Effect<'a> {
    pub process: &'a Process,
    pub call: &'a Call<'a>,
    pub result: u64,
    /// `capture` started the program, so the log has every call that changes a descriptor.
    pub is_whole_log: bool,
    /// Each mount point, and whether it has the file system of the followed folder.
    pub mounts: &'a [(Vec<u8>, bool)],
}

impl Effect<'_> {
    /// Returns whether the call concerned a followed file, or only what descriptors refer to.
    pub fn apply(
        &mut self,
        kind: Kind,
        recorder: &mut Recorder,
        unseen: &mut Unseen,
    ) -> Parsed<bool> {
        match kind {
            Kind::Open(path, flags) => return Ok(self.open(recorder, path, flags)),
            Kind::StatOpen => return Ok(self.stat_open(recorder)),
            Kind::Use(Target::Path(at, _), Usage::Stat) => {
                if at.folder.is_some() && self.text(at.name).is_none_or(|name| name.is_empty()) {
                    return Ok(self.stat_open(recorder));
                }
                if self.call.is_of_special_file() {
                    if let Some(path) = self.path(recorder, at) {
                        note_special(recorder, &recorder.resolve(&path, true));
                    }
                    return Ok(false);
                }
            }
            Kind::Map => self.note_mapping(recorder, unseen),
            Kind::SetUpAsynchronous | Kind::SubmitAio | Kind::EnterRing => {
                unseen.note_asynchronous(self.call.name);
            }
            _ => {}
        }
        if self.keep_books(kind, recorder)? {
            return Ok(true);
        }
        let process = self.process;
        let file = decode(kind, self, recorder, &mut process.mappings.get())?;
        match (kind, file) {
            (Kind::Use(_, Usage::Stat), Some(file)) => self.learn_size(recorder, file),
            (Kind::Transfer { is_write: true, .. }, None) => self.note_outside(0, unseen),
            (Kind::Copy { to, .. }, None) => self.note_outside(to.descriptor, unseen),
            _ => {}
        }
        Ok(file.is_some())
    }

    /// Follows the calls that change only what a descriptor or a relative path refers to.
    fn keep_books(&mut self, kind: Kind, recorder: &mut Recorder) -> Parsed<bool> {
        let Self { call, process, .. } = *self;
        match kind {
            Kind::Close => {
                if let Ok(number) = call.number(0) {
                    process.set(number, None, recorder);
                }
            }
            Kind::CloseRange => {
                let numbers = call.number(0)?..=call.number(1).unwrap_or(u64::MAX);
                if has(call.flags(2), libc::CLOSE_RANGE_CLOEXEC as i32) {
                    for (_, found) in process.descriptors.get().range_mut(numbers) {
                        found.closes_on_exec = true;
                    }
                } else {
                    process.close_if(recorder, |number, _| numbers.contains(&number));
                }
            }
            Kind::Control => self.control(recorder)?,
            Kind::Duplicate | Kind::DuplicateOnto => {
                self.duplicate(recorder, has(call.flags(2), libc::O_CLOEXEC));
            }
            Kind::Seek => self.seek(recorder)?,
            Kind::ChangeFolder(target) => {
                let folder = match target {
                    Target::Path(at, _) => {
                        self.path(recorder, at).map(|it| recorder.resolve(&it, true))
                    }
                    Target::Descriptor => {
                        self.open_file(recorder, 0, false).map(|it| it.get().path.clone())
                    }
                };
                if let Some(folder) = folder {
                    *process.folder.get() = folder;
                }
            }
            Kind::Execute => process.close_if(recorder, |_, found| found.closes_on_exec),
            Kind::Spawn | Kind::SetUpAsynchronous => {}
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn control(&mut self, recorder: &mut Recorder) -> Parsed {
        let call = self.call;
        match call.constant(1).map(|command| command as i32) {
            Some(libc::F_SETFL) => {
                if let Some(open_file) = self.open_file(recorder, 0, false) {
                    let mut open_file = open_file.get();
                    open_file.flags =
                        open_file.flags & !SETTABLE_FLAGS | call.flags(2) & SETTABLE_FLAGS;
                }
            }
            Some(libc::F_SETFD) => {
                if let Some(found) = self.process.descriptors.get().get_mut(&call.number(0)?) {
                    found.closes_on_exec = has(call.flags(2), libc::FD_CLOEXEC);
                }
            }
            Some(libc::F_DUPFD) => self.duplicate(recorder, false),
            Some(libc::F_DUPFD_CLOEXEC) => self.duplicate(recorder, true),
            _ => {}
        }
        Ok(())
    }

    fn duplicate(&mut self, recorder: &mut Recorder, closes_on_exec: bool) {
        let open_file = self.open_file(recorder, 0, false);
        let copy = open_file.map(|open_file| Descriptor { open_file, closes_on_exec });
        self.process.set(self.result, copy, recorder);
    }

    fn seek(&mut self, recorder: &mut Recorder) -> Parsed {
        let call = self.call;
        let (position_bytes, whence_at) = match call.name {
            b"_llseek" => (call.number(2)?, 3),
            _ => (self.result, 2),
        };
        let Some(open_file) = self.open_file(recorder, 0, false) else { return Ok(()) };
        let mut open_file = open_file.get();
        open_file.position_bytes = position_bytes;
        let is_at_end = call.flags(whence_at) == libc::SEEK_END as u64 && call.argument(1) == b"0";
        if let Some(file) = open_file.file.filter(|_| is_at_end) {
            recorder.names.assume_size(file, position_bytes);
        }
        Ok(())
    }

    fn open(&mut self, recorder: &mut Recorder, at: PathAt, flags: OpenFlags) -> bool {
        let call = self.call;
        let flags = match flags {
            OpenFlags::At(at) => call.flags(at),
            OpenFlags::Inside(_) => call.member("flags=").unwrap_or(0),
            OpenFlags::OfCreat => (libc::O_CREAT | libc::O_TRUNC) as u64,
        };
        let truncates = has(flags, libc::O_TRUNC);
        let named = self.path(recorder, at).map(|path| recorder.resolve(&path, true));
        let real = syntax::annotation(call.result).map(|real| paths::resolved(b"", &real));
        let opening = match flags {
            _ if has(flags, libc::O_TMPFILE) => Opening::Unnamed,
            _ if has(flags, libc::O_CREAT | libc::O_EXCL) => Opening::Created,
            _ if has(flags, libc::O_CREAT) => Opening::CreatedIfMissing,
            _ => Opening::Existing,
        };
        let reopened = named.as_deref().and_then(paths::descriptor_named_by);
        let reopened = reopened.and_then(|number| self.process.open_file(number));
        let (path, file) = if let Some(first) = reopened {
            let first = first.get();
            let reopen = |file| recorder.apply(Event::OpenKnown { file, truncates });
            (first.path.clone(), first.file.and_then(reopen))
        } else {
            if let (Some(named), Some(real)) = (&named, &real) {
                recorder.links.learn(named, real);
            }
            let path = match real {
                // A file with no name is shown as a deleted one in its folder.
                Some(real) if opening == Opening::Unnamed => paths::split_last(&real).0.into(),
                Some(real) => real,
                None => named.unwrap_or(b"/dev/unknown".into()),
            };
            (path.clone(), recorder.apply(Event::Open { path, opening, truncates }))
        };
        let open_file = Shared::new(OpenFile { path, file, position_bytes: 0, flags });
        let descriptor = Descriptor { open_file, closes_on_exec: has(flags, libc::O_CLOEXEC) };
        self.process.set(self.result, Some(descriptor), recorder);
        file.is_some()
    }

    fn stat_open(&mut self, recorder: &mut Recorder) -> bool {
        let Some(open_file) = self.open_file(recorder, 0, false) else { return false };
        let mut open_file = open_file.get();
        let Some(file) = open_file.file else { return false };
        self.learn_size(recorder, file);
        if self.call.is_of_special_file() {
            open_file.file = None;
            recorder.apply(Event::Close(file));
            note_special(recorder, &open_file.path);
        }
        true
    }

    fn learn_size(&self, recorder: &mut Recorder, file: FileId) {
        if let Some(size_bytes) = self.call.stated_size() {
            recorder.names.learn_size(file, size_bytes);
        }
    }

    fn note_mapping(&mut self, recorder: &mut Recorder, unseen: &mut Unseen) {
        let (protection, flags) = (self.call.flags(2), self.call.flags(3));
        if has(flags, libc::MAP_DENYWRITE) || has(flags, libc::MAP_ANONYMOUS) {
            return;
        }
        if let Some(opened) = self.opened(recorder, 4, false) {
            let is_writable = has(protection, libc::PROT_WRITE) && has(flags, libc::MAP_SHARED);
            let writable_bytes = if is_writable { self.call.number(1).unwrap_or(0) } else { 0 };
            unseen.note_mapping(opened.file, writable_bytes);
        }
    }

    fn note_outside(&self, descriptor_at: usize, unseen: &mut Unseen) {
        let path = syntax::annotation(self.call.argument(descriptor_at)).unwrap_or_default();
        if path.starts_with(b"/") && !paths::is_not_storage(&path) {
            unseen.outside_bytes = unseen.outside_bytes.saturating_add(self.result);
        }
    }

    /// A descriptor whose opening the log lacks is known by what `strace -y` says of it, or by a
    /// call that only a file allows.
    fn open_file(
        &mut self,
        recorder: &mut Recorder,
        at: usize,
        must_be_file: bool,
    ) -> Option<Shared<OpenFile>> {
        let argument = self.call.argument(at);
        let number = syntax::leading_number(argument)?;
        let is_deleted = syntax::is_deleted(argument);
        let path = match (syntax::annotation(argument), self.process.open_file(number)) {
            (Some(kind), _) if !kind.starts_with(b"/") => return None,
            (Some(path), Some(known)) if !is_deleted && !self.is_whole_log => {
                let (path, mut found) = (paths::resolved(b"", &path), known.get());
                let is_renamed = found.file.is_some() && found.file == recorder.names.find(&path);
                if is_renamed || found.path == path {
                    found.path = path;
                    drop(found);
                    return Some(known);
                }
                // The log lacks the call that gave the number to another file.
                path
            }
            (_, Some(known)) => return Some(known),
            (Some(path), None) => paths::resolved(b"", &path),
            (None, None) if must_be_file => {
                paths::resolved(UNKNOWN_FOLDER, format!("fd-{number}").as_bytes())
            }
            (None, None) => return None,
        };
        let event =
            Event::Open { path: path.clone(), opening: Opening::Existing, truncates: false };
        let file = recorder.apply(event);
        let open_file = Shared::new(OpenFile { path, file, position_bytes: 0, flags: 0 });
        let descriptor = Descriptor { open_file: open_file.clone(), closes_on_exec: false };
        self.process.set(number, Some(descriptor), recorder);
        Some(open_file)
    }
}

fn note_special(recorder: &mut Recorder, path: &[u8]) {
    if recorder.follows(path) {
        recorder.apply(Event::Make { path: path.into(), kind: NodeKind::Special });
    }
}

impl Arguments for Effect<'_> {
    fn result(&self) -> u64 {
        self.result
    }

    fn number(&self, at: usize) -> Parsed<u64> {
        self.call.number(at)
    }

    fn flags(&self, at: usize) -> u64 {
        // The kernel takes the offset of these calls in two arguments, and strace shows one.
        let has_split_offset = matches!(self.call.name, b"preadv2" | b"pwritev2");
        self.call.flags(at - usize::from(has_split_offset))
    }

    fn offset_bytes(&self, at: usize) -> Parsed<Option<u64>> {
        match self.call.argument(at) {
            b"NULL" | b"-1" => Ok(None),
            _ => self.call.number(at).map(Some),
        }
    }

    fn pointed_offset_bytes(&self, at: usize) -> Parsed<Option<u64>> {
        self.offset_bytes(at)
    }

    fn text(&self, at: usize) -> Option<Vec<u8>> {
        self.call.string(at)
    }

    fn path(&mut self, recorder: &mut Recorder, at: PathAt) -> Option<Vec<u8>> {
        let name = self.call.string(at.name)?;
        let argument = at.folder.map_or(&b"AT_FDCWD"[..], |at| self.call.argument(at));
        let is_current = argument.starts_with(b"AT_FDCWD") || argument.starts_with(b"-100");
        let folder = match syntax::annotation(argument).map(|it| paths::resolved(b"", &it)) {
            Some(folder) if is_current => {
                self.process.folder.get().clone_from(&folder);
                folder
            }
            Some(folder) => folder,
            None if is_current || name.starts_with(b"/") => self.process.folder.get().clone(),
            None => self.open_file(recorder, at.folder?, false)?.get().path.clone(),
        };
        Some(paths::joined(&folder, &name))
    }

    fn opened(&mut self, recorder: &mut Recorder, at: usize, must_be_file: bool) -> Option<Opened> {
        let open_file = self.open_file(recorder, at, must_be_file)?;
        let OpenFile { file, flags, position_bytes, .. } = *open_file.get();
        Some(Opened { file: file?, flags, position_bytes })
    }

    fn file_of_descriptor(&self, number: u64) -> Option<FileId> {
        self.process.open_file(number)?.get().file
    }

    fn moved(&mut self, at: usize, position_bytes: u64) {
        let number = syntax::leading_number(self.call.argument(at));
        if let Some(open_file) = number.and_then(|number| self.process.open_file(number)) {
            open_file.get().position_bytes = position_bytes;
        }
    }

    fn cloned_size_bytes(&mut self, recorder: &mut Recorder) -> u64 {
        if let Some(source) = self.opened(recorder, 2, false) {
            return recorder.names.size_bytes(source.file);
        }
        let member = |name| self.call.member(name).unwrap_or(0);
        member("dest_offset=").saturating_add(member("src_length="))
    }

    fn is_in_followed_file_system(&mut self, recorder: &mut Recorder) -> bool {
        let Some(open_file) = self.open_file(recorder, 0, false) else {
            return syntax::annotation(self.call.argument(0)).is_none();
        };
        let path = open_file.get().path.clone();
        let above = self.mounts.iter().filter(|(folder, _)| paths::is_under(&path, folder));
        match above.max_by_key(|(folder, _)| folder.len()) {
            _ if recorder.follows(&path) => true,
            Some((_, is_followed)) => *is_followed,
            None => !paths::is_not_storage(&path) && !paths::is_under(&path, b"/run"),
        }
    }
}
