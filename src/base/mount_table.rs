//! Reads the kernel's table of the mounts that a process sees.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// One line of `mountinfo`.
#[derive(Debug, Clone)]
pub struct Mount {
    pub id: u64,
    pub device_number: u64,
    pub folder: PathBuf,
    /// The type of file system, such as `ext4`.
    pub kind: String,
    /// What was mounted. For a file system on a device or in an image, this is a path.
    pub source: PathBuf,
    options: String,
}

impl Mount {
    fn parse(line: &str) -> Option<Self> {
        let (of_mount, of_file_system) = line.split_once(" - ")?;
        let [id, _, number, _, folder, ..] = Vec::from_iter(of_mount.split(' '))[..] else {
            return None;
        };
        let [kind, source, options] = Vec::from_iter(of_file_system.splitn(3, ' '))[..] else {
            return None;
        };
        Some(Self {
            id: id.parse().ok()?,
            device_number: parse_device_number(number)?,
            folder: unescape(folder),
            kind: kind.into(),
            source: unescape(source),
            options: options.into(),
        })
    }

    pub fn has_option(&self, option: &str) -> bool {
        self.options.split(',').any(|it| it == option)
    }

    /// The value of an option such as `upperdir=/path`.
    pub fn path_option(&self, name: &str) -> Option<PathBuf> {
        self.options
            .split(',')
            .find_map(|it| it.strip_prefix(name)?.strip_prefix('='))
            .map(unescape)
    }
}

/// Reads `MAJOR:MINOR`.
pub fn parse_device_number(text: &str) -> Option<u64> {
    let (major, minor) = text.split_once(':')?;
    Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// The kernel writes a space in a path as `\040`, and other awkward bytes in the same way.
pub fn unescape(field: &str) -> PathBuf {
    let mut pieces = field.split('\\');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match piece.get(..3).and_then(|digits| u8::from_str_radix(digits, 8).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(piece[3..].bytes())),
            None => bytes.extend([b'\\'].into_iter().chain(piece.bytes())),
        }
    }
    OsString::from_vec(bytes).into()
}

pub fn read_table(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

/// The mounts that one process sees. `process` is its folder under `/proc`.
pub fn mounts_of(process: &Path) -> Vec<Mount> {
    read_table(&process.join("mountinfo")).lines().filter_map(Mount::parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_line_with_optional_fields_and_escapes() {
        let line = r"36 35 7:3 / /mnt/my\040disk rw shared:1 - ext4 /dev/loop3 rw,data=journal";
        let mount = Mount::parse(line).unwrap();
        assert_eq!((mount.id, mount.device_number), (36, rustix::fs::makedev(7, 3)));
        assert_eq!(mount.folder, Path::new("/mnt/my disk"));
        assert!(mount.has_option("data=journal") && !mount.has_option("data"));
    }
}
