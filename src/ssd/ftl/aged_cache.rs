//! Keeps aged dies in files between commands. A file is only a short cut: whatever goes wrong with
//! one, the die is aged again, and the figures are the same.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::process::{Resource, geteuid, getrlimit};

use super::page::PageMapped;
use super::{Policy, Shape};
use crate::base::units::GIB;

const PREFIX: &str = "aged-die-";
const KEPT_FILES: usize = 4;
/// A smaller die ages in a moment. A larger one would take over 256 MiB.
const WORTH_KEEPING_UNITS: std::ops::Range<u32> = 1 << 20..1 << 25;
const LEAST_FREE_BYTES: u64 = GIB;
const BUFFER_BYTES: usize = 1 << 17;
/// The code that ages a die. A file that other code made is never read.
const SOURCES: [&str; 8] = [
    include_str!("ageing.rs"),
    include_str!("blocks.rs"),
    include_str!("flat.rs"),
    include_str!("mod.rs"),
    include_str!("page/cleaning.rs"),
    include_str!("page/mod.rs"),
    include_str!("page/stored.rs"),
    include_str!("table.rs"),
];

/// The file for one kind of die: a line that describes it, the die, and a checksum of both.
pub struct AgedFile {
    folder: PathBuf,
    description: String,
    shape: Shape,
    policy: Policy,
}

/// Passes bytes on, and keeps their checksum.
struct Summed<T> {
    inner: T,
    crc: u32,
}

impl<T: Read> Read for Summed<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // In parts, so that the bytes are summed while they are in the processor's cache.
        let len = buffer.len().min(BUFFER_BYTES);
        let count = self.inner.read(&mut buffer[..len])?;
        self.crc = crc32c::crc32c_append(self.crc, &buffer[..count]);
        Ok(count)
    }
}

impl<T: Write> Write for Summed<T> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        let count = self.inner.write(buffer)?;
        self.crc = crc32c::crc32c_append(self.crc, &buffer[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

fn cache_folder() -> Option<PathBuf> {
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
    let folder = match std::env::var_os("UBJBENCH_CACHE") {
        Some(chosen) if chosen.is_empty() || chosen == "off" => return None,
        Some(chosen) => std::path::absolute(chosen).ok()?,
        None => absolute("XDG_CACHE_HOME")
            .or(absolute("HOME").map(|it| it.join(".cache")))?
            .join("ubjbench"),
    };
    // Under sudo the home may be another user's, who could not remove our files.
    let nearest = folder.ancestors().find_map(|it| it.metadata().ok())?;
    (nearest.uid() == geteuid().as_raw()).then_some(folder)
}

impl AgedFile {
    /// `None` if there is no cache, or if such a die is not kept.
    pub fn of(shape: Shape, policy: Policy) -> Option<Self> {
        let folder =
            cache_folder().filter(|_| WORTH_KEEPING_UNITS.contains(&shape.logical_units()));
        Some(Self::in_folder(folder?, shape, policy))
    }

    pub fn in_folder(folder: PathBuf, shape: Shape, policy: Policy) -> Self {
        let code = SOURCES.map(|text| crc32c::crc32c(text.as_bytes()));
        // Another version of the generator may draw other numbers.
        let draw = fastrand::Rng::with_seed(1).u32(..shape.host_units());
        let description = format!("{shape:?} {policy:?} {code:x?} {draw}\n");
        Self { folder, description, shape, policy }
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(format!("{PREFIX}{:08x}", crc32c::crc32c(self.description.as_bytes())))
    }

    pub fn load(&self) -> Option<PageMapped> {
        // Opening a pipe would wait for ever.
        let body_bytes =
            self.path().metadata().ok().filter(|it| it.is_file())?.len().checked_sub(4)?;
        let (file, mut crc) = (File::open(self.path()).ok()?, [0; 4]);
        file.read_exact_at(&mut crc, body_bytes).ok()?;
        let body = Summed { inner: (&file).take(body_bytes), crc: 0 };
        let (mut input, mut line) = (BufReader::with_capacity(BUFFER_BYTES, body), String::new());
        input.read_line(&mut line).ok().filter(|_| line == self.description)?;
        let die = PageMapped::new(self.shape, self.policy).read_from(&mut input).ok()?;
        // The files that were used last are kept.
        let _ = file.set_modified(SystemTime::now());
        (input.get_ref().crc == u32::from_le_bytes(crc)).then_some(die)
    }

    pub fn save(&self, die: &mut PageMapped) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        let room = rustix::fs::statvfs(&self.folder)?;
        // To pass the limit of `ulimit -f` would end the process.
        let is_limited = getrlimit(Resource::Fsize).current.is_some();
        if is_limited || room.f_bavail.saturating_mul(room.f_frsize) < LEAST_FREE_BYTES {
            return Err(io::ErrorKind::StorageFull.into());
        }
        remove_oldest(&self.folder)?;
        let mut file = tempfile::Builder::new().prefix(PREFIX).tempfile_in(&self.folder)?;
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, Summed { inner: &mut file, crc: 0 });
        out.write_all(self.description.as_bytes())?;
        die.write_to(&mut out)?;
        let crc = out.into_inner().map_err(|it| it.into_error())?.crc;
        file.write_all(&crc.to_le_bytes())?;
        // Or the kernel would write it out during a timed run.
        file.as_file().sync_all()?;
        file.persist(self.path()).map(drop).map_err(|it| it.error)
    }
}

/// Makes room for one more file.
fn remove_oldest(folder: &Path) -> io::Result<()> {
    let entries = fs::read_dir(folder)?.flatten();
    let ours = entries.filter(|it| it.file_name().to_string_lossy().starts_with(PREFIX));
    let dated = ours.filter_map(|it| Some((it.metadata().ok()?.modified().ok()?, it.path())));
    let mut files = Vec::from_iter(dated);
    files.sort();
    files.iter().rev().skip(KEPT_FILES - 1).try_for_each(|(_, path)| fs::remove_file(path))
}
