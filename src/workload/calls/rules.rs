//! What each event means in file operations. Every rule is here once, for every tracer.

use std::collections::BTreeMap;

use super::event::{Action, Event, Mode, Opening, Subject, has};
use super::links::Links;
use super::paths::Scope;
use super::{Namespace, NodeKind, OutsideLinks};
use crate::trace::file_ops::{Call, FileId, FileOp, Flags, ROOT};
use crate::trace::source::Sink;

/// The files of a traced program.
#[derive(Clone)]
pub struct Recorder {
    pub names: Namespace,
    pub links: Links,
    scope: Scope,
    /// How often each kind of call came that the models leave out, or follow only in part.
    not_modelled: BTreeMap<&'static str, u64>,
}

impl Recorder {
    pub fn new(names: Namespace, scope: Scope, outside: Option<OutsideLinks>) -> Self {
        Self { names, links: Links::new(outside), scope, not_modelled: BTreeMap::new() }
    }

    /// The path with no `.`, `..` or symbolic link.
    pub fn resolve(&self, path: &[u8], follows_link: bool) -> Vec<u8> {
        self.links.resolve(&self.names, &self.scope, path, follows_link)
    }

    /// `path` is a resolved one.
    pub fn follows(&self, path: &[u8]) -> bool {
        self.scope.holds(path) && !self.names.is_special(path)
    }

    /// Leaves the operations in `names.ops`. Returns a followed file that the event concerned.
    pub fn apply(&mut self, event: Event) -> Option<FileId> {
        match event {
            Event::Open { path, opening, truncates } => self.open(&path, opening, truncates),
            Event::OpenKnown { file, truncates } => {
                self.names.exists(file).then(|| self.names.open_known(file))?;
                self.truncate_at_open(file, truncates);
                Some(file)
            }
            Event::Close(file) => {
                self.names.close(file);
                Some(file)
            }
            Event::Use(Subject::Path { path, follows_link }, Action::Stat) => {
                let path = self.resolve(&path, follows_link);
                self.follows(&path).then(|| self.names.look_up(Call::Stat, &path))
            }
            Event::Use(subject, action) => {
                let file = self.file_of(subject)?;
                self.act(file, action);
                Some(file)
            }
            Event::SyncAll => {
                self.names.push(FileOp::on(Call::SyncAll, ROOT));
                Some(ROOT)
            }
            Event::Make { path, kind } => self.make(&self.resolve(&path, false), kind),
            Event::Delete { path, is_folder } => {
                let path = self.resolve(&path, false);
                self.links.forget(&path);
                // A file that was moved out of the folder is still known.
                let is_known = self.scope.holds(&path) || self.names.find(&path).is_some();
                is_known.then(|| self.names.delete(&path, is_folder, self.scope.holds(&path)))
            }
            Event::Rename { from, to, is_exchange } => {
                self.rename(&self.resolve(&from, false), &self.resolve(&to, false), is_exchange)
            }
            Event::Link { from, to } => self.link(from, &self.resolve(&to, false)),
        }
    }

    fn file_of(&mut self, subject: Subject) -> Option<FileId> {
        match subject {
            Subject::File(file) => {
                self.names.exists(file).then(|| self.names.declare(file))?;
                Some(file)
            }
            Subject::Path { path, follows_link } => {
                let path = self.resolve(&path, follows_link);
                self.follows(&path).then(|| self.names.assume(&path))
            }
        }
    }

    fn open(&mut self, path: &[u8], opening: Opening, truncates: bool) -> Option<FileId> {
        if !self.follows(path) {
            return None;
        }
        Some(match opening {
            Opening::Unnamed => self.names.make_unnamed(path),
            Opening::Created => self.names.create(path),
            Opening::CreatedIfMissing if self.names.find(path).is_none() => self.names.create(path),
            _ => {
                let file = self.names.look_up(Call::Open, path);
                self.truncate_at_open(file, truncates);
                file
            }
        })
    }

    fn truncate_at_open(&mut self, file: FileId, truncates: bool) {
        if truncates {
            self.names.push(FileOp::on(Call::Truncate, file).with(Flags::UNCOUNTED));
        }
    }

    fn make(&mut self, path: &[u8], kind: NodeKind) -> Option<FileId> {
        if self.scope.holds(path) && kind != NodeKind::Special {
            return Some(self.names.make(path, kind));
        }
        // A link may lead into the folder, and a pipe may be moved into it later.
        if matches!(kind, NodeKind::SymbolicLink(_) | NodeKind::Special) {
            self.names.add_unfollowed(path, kind);
        }
        None
    }

    /// A file or a folder keeps its data when it moves into or out of the followed folder.
    fn rename(&mut self, from: &[u8], to: &[u8], is_exchange: bool) -> Option<FileId> {
        self.links.forget(from);
        self.links.forget(to);
        let is_followed = self.scope.holds(from) || self.scope.holds(to);
        if !is_followed && self.names.find(from).is_none() {
            // What was known under the new name is gone.
            self.names.find(to)?;
            return Some(self.names.delete(to, false, false));
        }
        self.names.rename(from, to, is_exchange, is_followed)
    }

    fn link(&mut self, from: Subject, to: &[u8]) -> Option<FileId> {
        let file = match from {
            Subject::Path { path, follows_link } => {
                let path = self.resolve(&path, follows_link);
                if self.names.is_special(&path) {
                    return self.make(to, NodeKind::Special);
                }
                (self.scope.holds(&path) || self.scope.holds(to))
                    .then(|| self.names.assume(&path))?
            }
            subject => self.file_of(subject)?,
        };
        self.names.link(file, to);
        Some(file)
    }

    fn act(&mut self, file: FileId, action: Action) {
        let op = match action {
            Action::Transfer { is_write, offset_bytes, len_bytes, mode } => {
                return self.transfer(file, is_write, offset_bytes, len_bytes, mode);
            }
            Action::Fault { is_write, bytes } => {
                let end_bytes = bytes.end.min(self.names.size_bytes(file));
                if end_bytes <= bytes.start {
                    return;
                }
                let call = if is_write { Call::Write } else { Call::Read };
                FileOp::over(call, file, bytes.start, end_bytes - bytes.start).with(Flags::MAPPED)
            }
            Action::Sync { data_only: true } => FileOp::on(Call::Fdatasync, file),
            Action::Sync { data_only: false } => FileOp::on(Call::Fsync, file),
            Action::SyncPart(bytes)
                if bytes.start == 0 && bytes.end >= self.names.size_bytes(file) =>
            {
                FileOp::on(Call::Fdatasync, file)
            }
            Action::SyncPart(bytes) => FileOp::over(
                Call::Fdatasync,
                file,
                bytes.start,
                bytes.end.saturating_sub(bytes.start),
            ),
            // Programs try the call in this way, to see whether the kernel has it.
            Action::SyncRange { flags: 0, .. } => return,
            Action::SyncRange { offset_bytes, len_bytes, flags } => {
                if !has(flags, libc::SYNC_FILE_RANGE_WRITE as i32) {
                    return self.note_not_modelled("sync_file_range that only waits");
                }
                let waits = Flags::WAITS.when(has(flags, libc::SYNC_FILE_RANGE_WAIT_AFTER as i32));
                FileOp::over(Call::StartWriteBack, file, offset_bytes, len_bytes).with(waits)
            }
            Action::Advise { offset_bytes, len_bytes, advice } => match advice as i32 {
                libc::POSIX_FADV_DONTNEED => {
                    FileOp::over(Call::Evict, file, offset_bytes, len_bytes)
                }
                libc::POSIX_FADV_WILLNEED => {
                    return self.note_not_modelled("read-ahead on request");
                }
                // The rest only steer read-ahead, which no model has.
                _ => return,
            },
            Action::Truncate { size_bytes } => FileOp::over(Call::Truncate, file, 0, size_bytes),
            Action::Allocate { mode, offset_bytes, len_bytes } => {
                let call = match mode as i32 & !libc::FALLOC_FL_KEEP_SIZE {
                    0 => Call::Allocate,
                    libc::FALLOC_FL_PUNCH_HOLE => Call::PunchHole,
                    libc::FALLOC_FL_ZERO_RANGE => Call::ZeroRange,
                    libc::FALLOC_FL_COLLAPSE_RANGE => Call::CollapseRange,
                    libc::FALLOC_FL_INSERT_RANGE => Call::InsertRange,
                    _ => {
                        self.note_not_modelled("fallocate of a rare kind, taken as an allocation");
                        Call::Allocate
                    }
                };
                let keeps_size = Flags::KEEP_SIZE.when(has(mode, libc::FALLOC_FL_KEEP_SIZE));
                FileOp::over(call, file, offset_bytes, len_bytes).with(keeps_size)
            }
            Action::Clone { size_bytes } => {
                self.note_not_modelled("clone of a file's blocks, taken as an allocation");
                FileOp::over(Call::Allocate, file, 0, size_bytes)
            }
            Action::List => FileOp::on(Call::ListFolder, file),
            // The inode of an open file is in memory already.
            Action::Stat => return,
            Action::SetAttributes => FileOp::on(Call::SetAttributes, file),
            Action::NotModelled(what) => return self.note_not_modelled(what),
        };
        self.names.push(op);
    }

    fn transfer(
        &mut self,
        file: FileId,
        is_write: bool,
        offset_bytes: u64,
        len_bytes: u64,
        mode: Mode,
    ) {
        let direct = Flags::DIRECT.when(mode.is_direct());
        let (call, flags) = match is_write {
            true => (Call::Write, direct | mode.sync_flags()),
            false => (Call::Read, direct),
        };
        let offset_bytes = match is_write && mode.appends() {
            true => self.names.size_bytes(file),
            false => offset_bytes,
        };
        // A transfer of nothing does not make the file longer.
        let offset_bytes = match len_bytes {
            0 => offset_bytes.min(self.names.size_bytes(file)),
            _ => offset_bytes,
        };
        self.names.push(
            FileOp::over(call, file, offset_bytes, len_bytes).with(flags.when(len_bytes > 0)),
        );
        if mode.drops_from_cache() && len_bytes > 0 {
            self.names.push(
                FileOp::over(Call::Evict, file, offset_bytes, len_bytes).with(Flags::UNCOUNTED),
            );
        }
    }

    pub fn note_not_modelled(&mut self, what: &'static str) {
        *self.not_modelled.entry(what).or_default() += 1;
    }

    /// For the end of the trace.
    pub fn warn_of_unmodelled_calls(&self, sink: &mut Sink) {
        if self.not_modelled.is_empty() {
            return;
        }
        let kinds = self.not_modelled.iter().map(|(what, count)| format!("{count}× {what}"));
        let kinds = Vec::from_iter(kinds).join("; ");
        sink.warn("calls-not-modelled", || {
            format!(
                "the program made calls that the trace leaves out or follows only in part \
                 ({kinds}). If it depends on them, the results may be off"
            )
        });
    }
}
