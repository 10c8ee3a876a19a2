//! Turns one successful system call into events.

use std::ops::Range;

use super::event::{Action, Event, Mode, Subject, has};
use super::table::{Follows, Kind, PathAt, Side, Target, Usage};
use super::{NodeKind, Recorder, paths};
use crate::base::range_map::RangeMap;
use crate::base::units::{BLOCK_BYTES, GIB};
use crate::trace::file_ops::FileId;
use crate::trace::source::{Malformed, Parsed};

/// Linux moves less than this in one call.
const MAX_CALL_BYTES: u64 = 2 * GIB;

const FICLONE: u64 = 0x4004_9409;
const FICLONERANGE: u64 = 0x4020_940d;
const FIEMAP: u64 = 0xc020_660b;
/// The bit of an `ioctl` request that says that it passes data to the kernel.
const IOCTL_WRITES: u64 = 1 << 30;

/// A descriptor of a followed file, as it was before the call.
#[derive(Clone, Copy)]
pub struct Opened {
    pub file: FileId,
    pub flags: u64,
    pub position_bytes: u64,
}

/// What a tracer knows of one call. `at` is the position of an argument.
pub trait Arguments {
    fn result(&self) -> u64;
    fn number(&self, at: usize) -> Parsed<u64>;
    /// Flags or a named constant. What the tracer cannot read counts as zero.
    fn flags(&self, at: usize) -> u64;
    /// `None` for the offset −1, which stands for the descriptor's position.
    fn offset_bytes(&self, at: usize) -> Parsed<Option<u64>>;
    /// The offset that an argument pointed to before the call. `None` for a null pointer.
    fn pointed_offset_bytes(&self, at: usize) -> Parsed<Option<u64>>;
    fn text(&self, at: usize) -> Option<Vec<u8>>;
    /// The path, made absolute.
    fn path(&mut self, recorder: &mut Recorder, at: PathAt) -> Option<Vec<u8>>;
    /// With `must_be_file`, the call would have failed on a pipe or a socket.
    fn opened(&mut self, recorder: &mut Recorder, at: usize, must_be_file: bool) -> Option<Opened>;
    /// The file of a descriptor that a path such as `/proc/self/fd/3` names.
    fn file_of_descriptor(&self, number: u64) -> Option<FileId>;
    /// The call has moved the position of a descriptor.
    fn moved(&mut self, _at: usize, _position_bytes: u64) {}
    /// The size of the file after a clone.
    fn cloned_size_bytes(&mut self, recorder: &mut Recorder) -> u64;
    /// Whether the first argument is a descriptor in the file system of the followed folder.
    fn is_in_followed_file_system(&mut self, recorder: &mut Recorder) -> bool;
}

/// The shared mappings of followed files in one process. For each address it has the file, and
/// what to add to the address to get the offset.
pub type Mappings = RangeMap<(FileId, u64)>;

/// Returns a followed file that the call concerned, if there is one.
pub fn decode(
    kind: Kind,
    call: &mut impl Arguments,
    recorder: &mut Recorder,
    mappings: &mut Mappings,
) -> Parsed<Option<FileId>> {
    let mut decoder = Decoder { call, recorder };
    let event = match kind {
        Kind::Transfer { is_write, offset, flags } => {
            let offset_bytes = match offset {
                Some(at) => decoder.call.offset_bytes(at),
                None => Ok(None),
            };
            let call_flags = flags.map_or(0, |at| decoder.call.flags(at));
            return decoder.transfer(0, is_write, offset_bytes, call_flags);
        }
        Kind::Copy { from, to } => {
            let read = decoder.copy_side(from, false)?;
            return Ok(decoder.copy_side(to, true)?.or(read));
        }
        Kind::Map | Kind::Remap | Kind::SyncMapped => return decoder.mapping(kind, mappings),
        Kind::Use(target, usage) => decoder.usage(target, usage)?,
        Kind::ChangeMounts => {
            decoder
                .recorder
                .note_not_modelled("mount or new root, which can hide files from --dir");
            None
        }
        Kind::SyncAll => Some(Event::SyncAll),
        Kind::SyncFileSystem => {
            decoder.call.is_in_followed_file_system(decoder.recorder).then_some(Event::SyncAll)
        }
        _ => decoder.name_change(kind),
    };
    Ok(event.and_then(|event| recorder.apply(event)))
}

struct Decoder<'a, A> {
    call: &'a mut A,
    recorder: &'a mut Recorder,
}

impl<A: Arguments> Decoder<'_, A> {
    /// An offset that cannot be read is an error only on a followed file.
    fn transfer(
        &mut self,
        descriptor: usize,
        is_write: bool,
        given_offset_bytes: Parsed<Option<u64>>,
        call_flags: u64,
    ) -> Parsed<Option<FileId>> {
        let must_be_file = matches!(given_offset_bytes, Ok(Some(_)));
        let Some(opened) = self.call.opened(self.recorder, descriptor, must_be_file) else {
            return Ok(None);
        };
        let (given_offset_bytes, len_bytes) = (given_offset_bytes?, self.call.result());
        if len_bytes > MAX_CALL_BYTES {
            return Err(Malformed(format!("one call cannot move {len_bytes} bytes")));
        }
        let mode = Mode { open_flags: opened.flags, call_flags };
        let offset_bytes = given_offset_bytes.unwrap_or(opened.position_bytes);
        let action = Action::Transfer { is_write, offset_bytes, len_bytes, mode };
        let file = self.recorder.apply(Event::Use(Subject::File(opened.file), action));
        if given_offset_bytes.is_none() {
            let position_bytes = match is_write && mode.appends() {
                true => self.recorder.names.size_bytes(opened.file),
                false => offset_bytes.saturating_add(len_bytes),
            };
            self.call.moved(descriptor, position_bytes);
        }
        Ok(file)
    }

    fn copy_side(&mut self, side: Side, is_write: bool) -> Parsed<Option<FileId>> {
        let offset_bytes = side.offset.map_or(Ok(None), |at| self.call.pointed_offset_bytes(at));
        self.transfer(side.descriptor, is_write, offset_bytes, 0)
    }

    fn subject(&mut self, target: Target, must_be_file: bool) -> Option<Subject> {
        let (at, follows) = match target {
            // An empty path stands for the descriptor before it.
            Target::Path(at, follows) if self.has_name(at) => (at, follows),
            _ => {
                return Some(Subject::File(self.call.opened(self.recorder, 0, must_be_file)?.file));
            }
        };
        let path = self.call.path(self.recorder, at)?;
        if let Some(number) = paths::descriptor_named_by(&paths::resolved(b"", &path)) {
            return self.call.file_of_descriptor(number).map(Subject::File);
        }
        let follows_link = match follows {
            Follows::Always => true,
            Follows::Never => false,
            Follows::Unless(at) => !has(self.call.flags(at), libc::AT_SYMLINK_NOFOLLOW),
            Follows::If(at) => has(self.call.flags(at), libc::AT_SYMLINK_FOLLOW),
        };
        Some(Subject::Path { path, follows_link })
    }

    fn has_name(&self, at: PathAt) -> bool {
        at.folder.is_none() || self.call.text(at.name).is_some_and(|name| !name.is_empty())
    }

    fn usage(&mut self, target: Target, usage: Usage) -> Parsed<Option<Event>> {
        use Usage::*;
        let must_be_file = matches!(usage, Fsync | Fdatasync | Truncate | Allocate);
        let Some(subject) = self.subject(target, must_be_file) else { return Ok(None) };
        let call = &*self.call;
        let action = match usage {
            Fsync | Fdatasync => Action::Sync { data_only: usage == Fdatasync },
            SyncRange => Action::SyncRange {
                offset_bytes: call.number(1)?,
                len_bytes: call.number(2)?,
                flags: call.flags(3),
            },
            Advise => Action::Advise {
                offset_bytes: call.number(1)?,
                len_bytes: call.number(2)?,
                advice: call.flags(3),
            },
            ReadAhead => Action::Advise {
                offset_bytes: 0,
                len_bytes: 0,
                advice: libc::POSIX_FADV_WILLNEED as u64,
            },
            Truncate => Action::Truncate { size_bytes: call.number(1)? },
            Allocate => Action::Allocate {
                mode: call.flags(1),
                offset_bytes: call.number(2)?,
                len_bytes: call.number(3)?,
            },
            // The last call of a listing finds nothing.
            List if call.result() == 0 => return Ok(None),
            List => Action::List,
            Stat => Action::Stat,
            SetAttributes => Action::SetAttributes,
            Ioctl => match call.flags(1) & u64::from(u32::MAX) {
                FICLONE | FICLONERANGE => {
                    Action::Clone { size_bytes: self.call.cloned_size_bytes(self.recorder) }
                }
                request if request & IOCTL_WRITES != 0 && request != FIEMAP => {
                    Action::NotModelled("ioctl that changes a file")
                }
                _ => return Ok(None),
            },
        };
        Ok(Some(Event::Use(subject, action)))
    }

    fn name_change(&mut self, kind: Kind) -> Option<Event> {
        let has_flag =
            |call: &A, at: Option<usize>, flag| at.is_some_and(|at| has(call.flags(at), flag));
        Some(match kind {
            Kind::MakeFolder(at) => Event::Make { path: self.path(at)?, kind: NodeKind::Folder },
            Kind::MakeSymbolicLink(at) => {
                let kind = NodeKind::SymbolicLink(self.call.text(0).unwrap_or_default().into());
                Event::Make { path: self.path(at)?, kind }
            }
            Kind::MakeNode(at) => {
                let kind = match self.call.flags(at.name + 1) as u32 & libc::S_IFMT {
                    0 | libc::S_IFREG => NodeKind::File,
                    _ => NodeKind::Special,
                };
                Event::Make { path: self.path(at)?, kind }
            }
            Kind::Delete { path, flags } => Event::Delete {
                path: self.path(path)?,
                is_folder: has_flag(self.call, flags, libc::AT_REMOVEDIR),
            },
            Kind::DeleteFolder(path) => Event::Delete { path: self.path(path)?, is_folder: true },
            Kind::Rename { from, to, flags } => Event::Rename {
                from: self.path(from)?,
                to: self.path(to)?,
                is_exchange: has_flag(self.call, flags, libc::RENAME_EXCHANGE as i32),
            },
            Kind::Link { from, to } => {
                Event::Link { from: self.subject(from, false)?, to: self.path(to)? }
            }
            _ => return None,
        })
    }

    fn path(&mut self, at: PathAt) -> Option<Vec<u8>> {
        self.call.path(self.recorder, at)
    }

    fn mapping(&mut self, kind: Kind, mappings: &mut Mappings) -> Parsed<Option<FileId>> {
        // A null address is the only argument here that a tracer may not give as a number.
        let (first, result) = (self.call.number(0).unwrap_or(0), self.call.result());
        let len_bytes = self.call.number(1)?;
        match kind {
            Kind::Map => {
                let addresses = pages_from(result, len_bytes);
                mappings.remove(addresses.clone());
                let flags = self.call.flags(3);
                if has(flags, libc::MAP_SHARED)
                    && !has(flags, libc::MAP_ANONYMOUS)
                    && let Some(opened) = self.call.opened(self.recorder, 4, false)
                {
                    let to_offset = self.call.number(5)?.wrapping_sub(result);
                    mappings.set(addresses, (opened.file, to_offset));
                }
                Ok(None)
            }
            Kind::Remap => {
                let addresses = pages_from(result, self.call.number(2)?);
                let found = mappings.get(first);
                mappings.remove(pages_from(first, len_bytes));
                mappings.remove(addresses.clone());
                if let Some((file, to_offset)) = found {
                    mappings
                        .set(addresses, (file, to_offset.wrapping_add(first).wrapping_sub(result)));
                }
                Ok(None)
            }
            // Without `MS_SYNC`, `msync` does nothing on Linux.
            _ if !has(self.call.flags(2), libc::MS_SYNC) => Ok(None),
            _ => {
                let mut synced = None;
                for (addresses, (file, to_offset)) in mappings.within(pages_from(first, len_bytes))
                {
                    let bytes = addresses.start.wrapping_add(to_offset)
                        ..addresses.end.wrapping_add(to_offset);
                    let event = Event::Use(Subject::File(file), Action::SyncPart(bytes));
                    synced = self.recorder.apply(event).or(synced);
                }
                Ok(synced)
            }
        }
    }
}

fn pages_from(address: u64, len_bytes: u64) -> Range<u64> {
    address..address.saturating_add(len_bytes.div_ceil(BLOCK_BYTES).saturating_mul(BLOCK_BYTES))
}
