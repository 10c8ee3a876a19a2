//! What the probes must fetch for each system call. It follows from the shared table of calls.

use std::str::FromStr;

use crate::workload::calls::table::{self, Kind, PathAt, Target, Usage};

/// No architecture numbers its calls beyond this.
pub const MAX_CALLS: usize = 512;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Ignored,
    /// It is recorded if one of its descriptors is a file or a folder.
    OnFile,
    Always,
    /// Its result is a descriptor.
    Opens,
    /// As `OnFile`, and the file is described again afterwards.
    Resizes,
    SubmitsAio,
    /// It has no record. Its requests have.
    EntersRing,
}

/// Each number is the position of an argument.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub mode: Mode,
    pub descriptors: [Option<usize>; 2],
    pub paths: [Option<PathAt>; 2],
    pub pointers: [Option<usize>; 2],
}

/// Places in the bytes of a shape. A position is stored plus one, so that zero means none.
pub const MODE: i32 = 0;
pub const DESCRIPTORS: [i32; 2] = [1, 2];
pub const FOLDERS: [i32; 2] = [3, 4];
pub const NAMES: [i32; 2] = [5, 6];
pub const POINTERS: [i32; 2] = [7, 8];
pub const SHAPE_BYTES: usize = 16;

impl Shape {
    pub fn of(kind: Kind) -> Self {
        let on_file =
            |at| Self { mode: Mode::OnFile, descriptors: [Some(at), None], ..Self::default() };
        let always = Self { mode: Mode::Always, ..Self::default() };
        let named = |first, second| Self { paths: [Some(first), second], ..always };
        match kind {
            Kind::Open(_, table::OpenFlags::Inside(at)) => {
                Self { mode: Mode::Opens, pointers: [Some(at), None], ..always }
            }
            Kind::Open(..) => Self { mode: Mode::Opens, ..always },
            Kind::Use(_, Usage::Ioctl) => Self { mode: Mode::Resizes, ..on_file(0) },
            Kind::Transfer { .. } | Kind::Use(Target::Descriptor, _) => on_file(0),
            Kind::SyncFileSystem | Kind::Close => on_file(0),
            Kind::DuplicateOnto => on_file(1),
            Kind::Map => on_file(4),
            Kind::Copy { from, to } => Self {
                descriptors: [Some(from.descriptor), Some(to.descriptor)],
                pointers: [from.offset, to.offset],
                ..on_file(0)
            },
            // With an empty path, the call is about the descriptor.
            Kind::Use(Target::Path(at, _), _) => {
                Self { descriptors: [at.folder, None], ..named(at, None) }
            }
            Kind::Link { from: Target::Path(at, _), to } => {
                Self { descriptors: [at.folder, None], ..named(at, Some(to)) }
            }
            Kind::MakeSymbolicLink(at) => named(at, Some(PathAt { folder: None, name: 0 })),
            Kind::MakeFolder(at) | Kind::MakeNode(at) | Kind::DeleteFolder(at) => named(at, None),
            Kind::Delete { path, .. } => named(path, None),
            Kind::Rename { from, to, .. } => named(from, Some(to)),
            Kind::ChangeMounts | Kind::SyncAll | Kind::ReapAio => always,
            Kind::Remap | Kind::SyncMapped => always,
            Kind::SubmitAio => Self { mode: Mode::SubmitsAio, ..always },
            Kind::EnterRing => Self { mode: Mode::EntersRing, ..always },
            // The kernel itself says what a descriptor or a relative path refers to.
            _ => Self::default(),
        }
    }

    pub fn words(&self) -> [u64; SHAPE_BYTES / 8] {
        let mut bytes = [0; SHAPE_BYTES];
        bytes[MODE as usize] = self.mode as u8;
        for nth in 0..2 {
            let path = self.paths[nth];
            for (place, position) in [
                (DESCRIPTORS[nth], self.descriptors[nth]),
                (FOLDERS[nth], path.and_then(|it| it.folder)),
                (NAMES[nth], path.map(|it| it.name)),
                (POINTERS[nth], self.pointers[nth]),
            ] {
                bytes[place as usize] = position.map_or(0, |it| it as u8 + 1);
            }
        }
        std::array::from_fn(|nth| u64::from_ne_bytes(bytes.as_chunks().0[nth]))
    }
}

/// The kind of each system call of this architecture, by its number.
pub fn kinds_by_number() -> Vec<Option<Kind>> {
    let mut kinds = vec![None; MAX_CALLS];
    for (name, kind) in table::calls() {
        if let Some(known) =
            syscalls::Sysno::from_str(name).ok().and_then(|it| kinds.get_mut(it.id() as usize))
        {
            *known = Some(kind);
        }
    }
    kinds
}
