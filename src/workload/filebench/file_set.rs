//! The files of one set as a run goes: which exist, how large they are, and where they lie.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::model::{SetSpec, Shape};
use super::pool::{Pick, Pool};
use crate::trace::file_ops::{Call, Entry, FileId, FileOp, Flags, ROOT};

const DIGITS: u8 = 8;

/// A name in the set.
#[derive(Debug, Clone, Default)]
pub struct Member {
    /// `ROOT` while the name has no file.
    pub file: FileId,
    /// The size that its file is made with.
    pub planned_bytes: u64,
    pub size_bytes: u64,
    /// The threads' descriptors that hold it. An open file is not deleted.
    pub opens: u32,
}

#[derive(Debug, Clone)]
pub struct Pools {
    pub existing: Pool,
    pub absent: Pool,
}

/// Gives out the numbers of files, and collects the operations of one step.
#[derive(Debug, Clone, Default)]
pub struct Output {
    last_file: FileId,
    pub ops: Vec<FileOp>,
}

impl Output {
    pub fn make(&mut self, call: Call, entry: Entry, flags: Flags) -> FileId {
        self.last_file += 1;
        self.ops.push(FileOp::at(call, self.last_file, entry).with(flags));
        self.last_file
    }
}

#[derive(Debug, Clone)]
pub struct FileSet {
    pub spec: SetSpec,
    /// The set's place among the sets, which is also its name.
    number: u64,
    /// The files, then the leaf folders.
    pub members: Vec<Member>,
    pub files: Pools,
    pub leaf_folders: Pools,
    /// The members that exist at the start, in the order that they were made.
    made_beforehand: Arc<[u32]>,
    listed_folders: usize,
    /// The set's own folder, then the folders that hold its members. `ROOT` is one not yet met.
    folders: Vec<FileId>,
}

/// The members that exist at the start, and the others. Filebench makes the files in a random order,
/// so a rotation through them is not a sequential pass over the device.
fn divide(numbers: Range<u32>, percent: u64, pick: Pick, random: &mut Rng) -> [Vec<u32>; 2] {
    let mut existing = Vec::from_iter(numbers);
    random.shuffle(&mut existing);
    let hundredths = existing.len() * percent as usize;
    let absent = match pick {
        Pick::Rotation => existing.split_off((hundredths + 50) / 100),
        Pick::Random => {
            let absent = existing.split_off(hundredths / 100);
            existing.sort_unstable();
            absent
        }
    };
    [existing, absent]
}

impl FileSet {
    pub fn new(spec: SetSpec, number: usize, pick: Pick, random: &mut Rng) -> Self {
        let total = spec.files + spec.leaf_folders;
        let member =
            |_| Member { planned_bytes: spec.size_bytes.draw(random), ..Member::default() };
        let members = (0..total).map(member).collect();
        let mut made_beforehand = Vec::new();
        let [files, leaf_folders] = [0..spec.files, spec.files..total].map(|numbers| {
            let [existing, absent] = divide(numbers, spec.existing_percent, pick, random);
            made_beforehand.extend(&existing);
            Pools { existing: Pool::new(existing, pick), absent: Pool::new(absent, pick) }
        });
        let folders = vec![ROOT; 1 + total.div_ceil(spec.files_per_folder).max(1) as usize];
        Self {
            spec,
            number: number as u64,
            members,
            files,
            leaf_folders,
            made_beforehand: made_beforehand.into(),
            listed_folders: 0,
            folders,
        }
    }

    /// Declares the `nth` member that exists at the start. False if there are not so many.
    pub fn declare(&mut self, nth: usize, output: &mut Output) -> bool {
        let Some(&number) = self.made_beforehand.get(nth) else { return false };
        let (entry, is_folder) = (self.entry(number, output), number >= self.spec.files);
        let member = &mut self.members[number as usize];
        member.file = output.make(Call::Existed, entry, Flags::FOLDER.when(is_folder));
        if !is_folder && member.planned_bytes > 0 {
            member.size_bytes = member.planned_bytes;
            output.ops.push(FileOp::over(Call::HadSize, member.file, 0, member.size_bytes));
        }
        true
    }

    pub fn entry(&mut self, number: u32, output: &mut Output) -> Entry {
        if let Shape::File { digits } = self.spec.shape {
            return Entry { folder: ROOT, number: self.number, digits };
        }
        let folder = self.folder((number / self.spec.files_per_folder) as usize, output);
        Entry { folder, number: number.into(), digits: DIGITS }
    }

    pub fn folder_count(&self) -> usize {
        self.folders.len() - 1
    }

    pub fn next_folder_to_list(&mut self) -> usize {
        self.listed_folders += 1;
        (self.listed_folders - 1) % self.folder_count()
    }

    /// Every folder was there beforehand, and is declared at its first use.
    pub fn folder(&mut self, index: usize, output: &mut Output) -> FileId {
        let mut declare = |known: &mut FileId, folder, number| {
            if *known == ROOT {
                *known = output.make(
                    Call::Existed,
                    Entry { folder, number, digits: DIGITS },
                    Flags::FOLDER,
                );
            }
            *known
        };
        let parent = match self.spec.shape {
            Shape::File { .. } => return ROOT,
            Shape::Folders => ROOT,
            Shape::Tree => declare(&mut self.folders[0], ROOT, self.number),
        };
        declare(&mut self.folders[1 + index], parent, index as u64)
    }
}
