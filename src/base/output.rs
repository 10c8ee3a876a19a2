//! Where results go: files that appear whole or not at all, and the standard streams.

use std::collections::BTreeSet;
use std::fs::Permissions;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use tempfile::NamedTempFile;

use super::error::{Error, Result};
use super::text::printable;
use super::warning::Warning;

const DRAFT_PREFIX: &str = ".ubjbench-draft-";

/// A file being written. It takes its name at `finish`, and vanishes if dropped before.
pub struct OutputFile {
    path: PathBuf,
    replace: bool,
    sink: BufWriter<Sink>,
}

enum Sink {
    Draft(NamedTempFile),
    /// Standard output, a pipe or a character device, none of which can be renamed into place.
    Stream(Box<dyn Write + Send>),
}

impl OutputFile {
    /// `-` is standard output. An existing file is refused unless `replace` is set.
    pub fn create(path: &Path, replace: bool) -> Result<Self> {
        let path = &match path.is_symlink() {
            true if is_standard_output(path) => "-".into(),
            // The file that a link leads to is replaced, and never the link.
            true if !is_stream(path) => path.canonicalize().map_err(|cause| {
                Error::input(format!(
                    "{}: is a link that leads nowhere: {cause}; choose another name",
                    path.display()
                ))
            })?,
            _ => path.to_path_buf(),
        };
        let sink = open_sink(path, replace).map_err(|error| error.at(path.display()))?;
        Ok(Self { path: path.into(), replace, sink: BufWriter::with_capacity(1 << 16, sink) })
    }

    /// Finds now what would stop `create` later, so that a long run is not wasted.
    pub fn check(path: &Path, replace: bool) -> Result<()> {
        if is_stream(path) {
            return Ok(());
        }
        let mut probe = Self::create(path, replace)?;
        let written = probe.write_all(&[0; 4096]).and_then(|()| probe.flush());
        written.map_err(|cause| Error::input(probe.write_error(&cause).to_string()))
    }

    pub fn write_error(&self, cause: &io::Error) -> Error {
        write_error(&self.path, cause)
    }

    pub fn finish(self) -> Result<()> {
        let Self { path, replace, sink } = self;
        let sink = sink.into_inner().map_err(|cause| write_error(&path, cause.error()))?;
        match sink {
            Sink::Draft(draft) => draft.as_file().sync_all().and_then(|()| {
                let named =
                    if replace { draft.persist(&path) } else { draft.persist_noclobber(&path) };
                named.map(drop).map_err(|cause| cause.error)
            }),
            mut stream @ Sink::Stream(_) => stream.flush(),
        }
        .map_err(|cause| write_error(&path, &cause))
    }
}

fn is_standard_output(path: &Path) -> bool {
    let identity = |found: rustix::fs::Stat| (found.st_dev, found.st_ino);
    rustix::fs::stat(path)
        .is_ok_and(|it| Ok(identity(it)) == rustix::fs::fstat(io::stdout()).map(identity))
}

fn is_stream(path: &Path) -> bool {
    let kind = std::fs::metadata(path).map(|metadata| metadata.file_type());
    path == Path::new("-")
        || path.is_symlink() && is_standard_output(path)
        || kind.is_ok_and(|kind| kind.is_fifo() || is_memory_device(path, kind))
}

/// `/dev/null` and terminals; other character devices may hold data.
fn is_memory_device(path: &Path, kind: std::fs::FileType) -> bool {
    let is_named = |real: PathBuf| {
        real == Path::new("/dev/null")
            || real == Path::new("/dev/tty")
            || real.starts_with("/dev/pts")
    };
    kind.is_char_device() && path.canonicalize().is_ok_and(is_named)
}

fn open_sink(path: &Path, replace: bool) -> Result<Sink> {
    let cannot = |cause: io::Error| {
        Error::input(format!("cannot write here: {cause}; choose a writable folder that exists"))
    };
    if path == Path::new("-") {
        return Ok(Sink::Stream(Box::new(io::stdout())));
    }
    if is_stream(path) {
        return Ok(Sink::Stream(Box::new(std::fs::File::create(path).map_err(cannot)?)));
    }
    match std::fs::metadata(path) {
        Ok(found) if !found.is_file() => {
            return Err(Error::input("is a folder or a device; name a file"));
        }
        Ok(_) if !replace => {
            return Err(Error::input("exists; choose another name, or pass --force to replace it"));
        }
        _ => {}
    }
    clear_stale_drafts(folder_of(path));
    loop {
        let mut builder = tempfile::Builder::new();
        let draft = builder
            .prefix(DRAFT_PREFIX)
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder_of(path))
            .map_err(cannot)?;
        // Another process may have cleared it in the moment before it was locked.
        let _ = draft.as_file().lock();
        if draft.path().exists() {
            return Ok(Sink::Draft(draft));
        }
    }
}

/// A draft that nobody has locked is a killed run's.
fn clear_stale_drafts(folder: &Path) {
    static CLEARED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    if !CLEARED.lock().is_ok_and(|mut cleared| cleared.insert(folder.into())) {
        return;
    }
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(DRAFT_PREFIX)
            && entry.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(draft) = std::fs::File::open(entry.path())
            && draft.try_lock().is_ok()
        {
            let _ = std::fs::remove_file(entry.path());
        }
    }
}

pub fn make_folder(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder).map_err(|cause| {
        Error::input(format!(
            "{}: cannot make this folder: {cause}; choose a writable place",
            folder.display()
        ))
    })
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn write_error(path: &Path, cause: &io::Error) -> Error {
    Error::failed(format!(
        "{}: cannot write: {cause}; free some room or write elsewhere",
        path.display()
    ))
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.sink.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Draft(draft) => draft.as_file_mut().write(bytes),
            Self::Stream(stream) => unless_reader_left(stream.write(bytes), bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Draft(_) => Ok(()),
            Self::Stream(stream) => unless_reader_left(stream.flush(), ()),
        }
    }
}

/// A reader such as `head` that has seen enough is no failure.
fn unless_reader_left<T>(outcome: io::Result<T>, otherwise: T) -> io::Result<T> {
    match outcome {
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(otherwise),
        other => other,
    }
}

pub fn write_file(path: &Path, replace: bool, bytes: &[u8]) -> Result<()> {
    let mut file = OutputFile::create(path, replace)?;
    file.write_all(bytes).map_err(|cause| file.write_error(&cause))?;
    file.finish()
}

/// As `write_file`, for what took long to make. If that fails, the error says where a copy is.
pub fn write_result(path: &Path, replace: bool, bytes: &[u8]) -> Result<()> {
    write_file(path, replace, bytes).map_err(|error| keep_copy(error, path, bytes))
}

/// For work that its own place cannot take. The first may be on the file system that has filled up.
pub fn spare_folders() -> [PathBuf; 3] {
    [std::env::temp_dir(), "/var/tmp".into(), "/dev/shm".into()]
}

fn keep_copy(error: Error, path: &Path, bytes: &[u8]) -> Error {
    let ending = format!(".{}", path.extension().unwrap_or("json".as_ref()).display());
    let save_in = |folder: PathBuf| -> io::Result<PathBuf> {
        let mut file = tempfile::Builder::new()
            .prefix("ubjbench-result-")
            .suffix(&ending)
            .tempfile_in(folder)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        Ok(file.keep()?.1)
    };
    for folder in spare_folders() {
        if let Ok(copy) = save_in(folder) {
            return error.then(format!("the result is saved as {}", copy.display()));
        }
    }
    note(&String::from_utf8_lossy(bytes));
    error.then("the result is printed above")
}

pub fn write_json(path: &Path, replace: bool, value: &impl serde::Serialize) -> Result<()> {
    let json = serde_json::to_string_pretty(value)
        .map_err(|cause| Error::failed(format!("cannot express the result as JSON: {cause}")))?;
    write_result(path, replace, (json + "\n").as_bytes())
}

/// Prints a line on standard output.
pub fn print(text: &str) -> Result<()> {
    write_file(Path::new("-"), false, (printable(text) + "\n").as_bytes())
}

/// Prints a line on standard error, where a failure has nowhere to be told.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub fn warn(warning: &Warning) {
    let line = format!("warning [{}]: {}", warning.code, warning.message);
    // A program that reads the stream gets each warning on one line.
    note(&if std::io::IsTerminal::is_terminal(&io::stderr()) {
        super::text::wrapped(&line, 80, 2)
    } else {
        line
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replaces_only_when_asked_and_leaves_no_draft() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("result.json");
        write_file(&path, false, b"first").unwrap();
        assert!(write_file(&path, false, b"second").unwrap_err().to_string().contains("--force"));
        drop(OutputFile::create(&path, true).unwrap());
        assert_eq!(std::fs::read(&path).unwrap(), b"first");
        write_file(&path, true, b"third").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"third");
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
