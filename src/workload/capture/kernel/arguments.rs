//! The record of a system call, with its parts, as the shared decoder wants it.

use super::files::{Caller, Files};
use super::record::{self, OpenFile, role};
use super::shape::Shape;
use crate::trace::file_ops::FileId;
use crate::trace::source::Parsed;
use crate::workload::calls::table::PathAt;
use crate::workload::calls::{Arguments, Opened, Recorder, paths};

/// The parts that came before a record.
#[derive(Default)]
pub struct Parts {
    /// The start of the call that they belong to.
    pub start_ns: u64,
    folders: [Vec<Vec<u8>>; 2],
    texts: [Vec<u8>; 2],
    pub is_too_deep: bool,
    /// Each with its first vectors.
    pub aio_requests: Vec<(Vec<u64>, Vec<u64>)>,
}

impl Parts {
    pub fn add(&mut self, words: &[u64]) {
        if words[record::START_NS] != self.start_ns {
            *self = Self { start_ns: words[record::START_NS], ..Self::default() };
        }
        let (content, role) = (&words[record::PART_BYTES..], words[record::PART_ROLE]);
        // The length of a text includes its zero.
        let text_len = (words[record::PART_LEN] as usize).saturating_sub(1);
        let text = content.iter().flat_map(|word| word.to_ne_bytes()).take(text_len);
        match role {
            role::TOO_DEEP => self.is_too_deep = true,
            role::AIO_REQUEST => self.aio_requests.push((content.into(), Vec::new())),
            role::AIO_VECTORS => {
                if let Some((_, vectors)) = self.aio_requests.last_mut() {
                    *vectors = content.into();
                }
            }
            role::TEXT.. => self.texts[(role - role::TEXT) as usize].extend(text),
            _ => self.folders[(role - role::FOLDER) as usize].push(text.collect()),
        }
    }

    /// The folder that a path starts in, or the path of a file that was opened.
    pub fn folder(&self, nth: usize) -> Vec<u8> {
        self.folders[nth].iter().rev().flat_map(|name| b"/".iter().chain(name)).copied().collect()
    }
}

pub struct RecordedCall<'a> {
    pub words: &'a [u64],
    pub shape: Shape,
    pub parts: &'a Parts,
    pub files: &'a mut Files,
    pub caller: Caller,
    /// The kernel's number for the device of the followed folder.
    pub device: u64,
}

pub fn open_file_in(words: &[u64], nth: usize) -> Option<OpenFile> {
    OpenFile::from_words(words.get(record::FILES[nth]..)?)
}

impl RecordedCall<'_> {
    fn path_number(&self, name_at: usize) -> Option<usize> {
        self.shape.paths.iter().position(|path| path.is_some_and(|it| it.name == name_at))
    }

    fn open_file(&self, at: usize) -> Option<OpenFile> {
        let nth = self.shape.descriptors.iter().position(|descriptor| *descriptor == Some(at))?;
        open_file_in(self.words, nth)
    }
}

impl Arguments for RecordedCall<'_> {
    fn result(&self) -> u64 {
        self.words[record::RESULT]
    }

    fn number(&self, at: usize) -> Parsed<u64> {
        Ok(self.words[record::ARGUMENTS + at])
    }

    fn flags(&self, at: usize) -> u64 {
        self.words[record::ARGUMENTS + at] & u64::from(u32::MAX)
    }

    fn offset_bytes(&self, at: usize) -> Parsed<Option<u64>> {
        Ok(Some(self.number(at)?).filter(|offset| *offset != u64::MAX))
    }

    fn pointed_offset_bytes(&self, at: usize) -> Parsed<Option<u64>> {
        let nth = self.shape.pointers.iter().position(|pointer| *pointer == Some(at));
        let after_bytes = nth.map(|nth| self.words[record::POINTED[nth]]);
        let before_bytes = after_bytes.map(|bytes| bytes.saturating_sub(self.result()));
        Ok(before_bytes.filter(|_| self.words[record::ARGUMENTS + at] != 0))
    }

    fn text(&self, at: usize) -> Option<Vec<u8>> {
        Some(self.parts.texts[self.path_number(at)?].clone())
    }

    fn path(&mut self, _: &mut Recorder, at: PathAt) -> Option<Vec<u8>> {
        let nth = self.path_number(at.name).filter(|nth| !self.parts.texts[*nth].is_empty())?;
        Some(paths::joined(&self.parts.folder(nth), &self.parts.texts[nth]))
    }

    fn opened(&mut self, recorder: &mut Recorder, at: usize, _: bool) -> Option<Opened> {
        let open = self.open_file(at)?;
        let file = self.files.of_open_file(recorder, &open, self.caller)?;
        if !open.is_folder && self.shape.mode != super::shape::Mode::Resizes {
            recorder.names.learn_size(file, open.size_bytes);
        }
        let position_bytes = self.files.position_bytes(&open, self.words[record::START_NS]);
        Some(Opened { file, flags: open.flags, position_bytes })
    }

    fn moved(&mut self, at: usize, position_bytes: u64) {
        if let Some(open) = self.open_file(at) {
            self.files.note_moved(&open, position_bytes, self.caller.now_ns);
        }
    }

    fn file_of_descriptor(&self, number: u64) -> Option<FileId> {
        self.files.of_descriptor(self.caller.process, number)
    }

    fn cloned_size_bytes(&mut self, _: &mut Recorder) -> u64 {
        open_file_in(self.words, 0).map_or(0, |open| open.size_bytes)
    }

    fn is_in_followed_file_system(&mut self, recorder: &mut Recorder) -> bool {
        open_file_in(self.words, 0).is_some_and(|open| {
            open.key.0 == self.device || self.files.of_inode(recorder, open.key).is_some()
        })
    }
}
