//! Which files are followed. Paths are compared as text: none is opened.

/// Stands for the folder that a log starts in, when the log does not name it.
pub const UNKNOWN_FOLDER: &[u8] = b"/(start)";

const NOT_STORAGE: [&str; 3] = ["/dev", "/proc", "/sys"];
const SYSTEM_FOLDERS: [&str; 8] =
    ["/bin", "/etc", "/lib", "/lib32", "/lib64", "/run", "/sbin", "/usr"];

/// The folder whose files are followed, or none for all but the system's own.
#[derive(Clone)]
pub struct Scope(pub Option<Vec<u8>>);

impl Scope {
    pub fn holds(&self, path: &[u8]) -> bool {
        match &self.0 {
            None => !is_not_storage(path) && !is_in_any(path, &SYSTEM_FOLDERS),
            Some(folder) if folder.is_empty() => !is_not_storage(path),
            Some(folder) => is_under(path, folder),
        }
    }
}

fn is_in_any(path: &[u8], folders: &[&str]) -> bool {
    folders.iter().any(|folder| is_under(path, folder.as_bytes()))
}

pub fn is_not_storage(path: &[u8]) -> bool {
    is_in_any(path, &NOT_STORAGE)
}

pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !name.is_empty())
}

/// `path` as seen from `folder`. A `..` stays, as its meaning depends on symbolic links.
pub fn joined(folder: &[u8], path: &[u8]) -> Vec<u8> {
    if path.starts_with(b"/") { path.into() } else { [folder, b"/", path].concat() }
}

/// A folder is under itself.
pub fn is_under(path: &[u8], folder: &[u8]) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
}

/// `path` as seen from `folder`, with no `.`, `..` or last slash, so that the root is empty.
pub fn resolved(folder: &[u8], path: &[u8]) -> Vec<u8> {
    let mut whole = if path.starts_with(b"/") { Vec::new() } else { folder.to_vec() };
    for name in path.split(|byte| *byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => whole.truncate(split_last(&whole).0.len()),
            name => whole.extend([b"/", name].concat()),
        }
    }
    whole
}

/// The folder, and the last name with its slash.
pub fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(memchr::memrchr(b'/', path).unwrap_or(0))
}

/// The descriptor that a path such as `/proc/self/fd/3` stands for.
pub fn descriptor_named_by(path: &[u8]) -> Option<u64> {
    let (folder, name) = split_last(path);
    let lists_descriptors =
        folder == b"/dev/fd" || folder.starts_with(b"/proc/") && folder.ends_with(b"/fd");
    crate::trace::numbers::digits(name.get(1..)?).filter(|_| lists_descriptors)
}
