//! Makes and mounts a file system. The mount is attached to no folder, so no other process sees it,
//! and it ends with this one.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::advice;
use super::memory_journal::MemoryJournal;
use crate::base::error::{Error, Result};
use crate::base::janitor::Janitor;
use crate::base::units::{BLOCK_BYTES, MIB};
use crate::device::{BlockDevice, system_tool};
use crate::scheme::DataMode;
use crate::scheme::design::KernelFileSystem;

/// The label shows that the signature is still ours to wipe.
const FORMAT: &str = r#"
device=$1 label=$2
shift 2
wipe() { [ "$(blkid -p -s LABEL -o value "$device")" != "$label" ] || wipefs --all --quiet "$device"; }
"$@" && ready ""
again wipe
"#;
const MAKE_FOLDER: &str = r#"
folder=$(mktemp -d "$1/ubjbench-XXXXXXXX") || exit
ready "${folder##*/}"
again rm -rf --one-file-system "$folder"
"#;

/// ext4's smallest journal.
const LEAST_JOURNAL_BYTES: u64 = 4 * MIB;

#[derive(Debug, Clone, Copy)]
pub struct Recipe {
    pub file_system: KernelFileSystem,
    pub size_bytes: u64,
    pub files: u64,
    pub journal_bytes: u64,
    pub commit_interval_ns: Option<u64>,
}

/// Its type, and the package with its `mkfs`.
fn names(file_system: KernelFileSystem) -> (&'static str, &'static str) {
    match file_system {
        KernelFileSystem::Ext4 { .. } => ("ext4", "e2fsprogs"),
        KernelFileSystem::Xfs => ("xfs", "xfsprogs"),
        KernelFileSystem::Btrfs => ("btrfs", "btrfs-progs"),
        KernelFileSystem::Tmpfs | KernelFileSystem::Existing => ("tmpfs", ""),
    }
}

/// Says what a file system on the target needs, and this machine or this user lacks.
pub fn check_tools(file_system: KernelFileSystem, journal_bytes: u64) -> Result<()> {
    if !file_system.needs_target() {
        return Ok(());
    }
    if !rustix::process::geteuid().is_root() {
        return Err(Error::input(
            "needs root, to make and mount a file system; run with sudo, or use the scheme `linux`, which needs none",
        ));
    }
    let (name, package) = names(file_system);
    let tools = [
        (format!("mkfs.{name}"), package),
        ("wipefs".into(), "util-linux"),
        ("blkid".into(), "util-linux"),
    ];
    if let Some((tool, package)) =
        tools.iter().find(|(tool, _)| system_tool::run(tool, &["-V".as_ref()]).is_none())
    {
        return Err(Error::input(format!(
            "needs the program {tool}, which is not installed; install {package}"
        )));
    }
    match file_system {
        KernelFileSystem::Ext4 { data: Some(_), .. } if journal_bytes < LEAST_JOURNAL_BYTES => {
            Err(Error::input("ext4's journal cannot be that small; use --journal-size 4M or more"))
        }
        _ => Ok(()),
    }
}

impl Recipe {
    /// Nothing is discarded or zeroed, as that would undo the prefill.
    fn mkfs(&self, device: &str, label: &str, journal: Option<&MemoryJournal>) -> Vec<String> {
        let Self { size_bytes, files, .. } = *self;
        let (flags, after) = match self.file_system {
            KernelFileSystem::Ext4 { data, fast_commit, .. } => {
                let place = match journal {
                    Some(journal) => format!("device={}", journal.path().display()),
                    None => format!("size={}", self.journal_bytes / MIB),
                };
                let journal = match data {
                    None => "-O ^has_journal".into(),
                    Some(_) if fast_commit => format!("-J {place} -O fast_commit"),
                    Some(_) => format!("-J {place} -O ^fast_commit"),
                };
                let inodes = (size_bytes / (4 * BLOCK_BYTES)).max(2 * files);
                let flags = format!(
                    "-F -T default -b {BLOCK_BYTES} -m 0 -N {inodes} {journal} -E lazy_itable_init=1,lazy_journal_init=1,nodiscard"
                );
                (flags, Some((size_bytes / BLOCK_BYTES).to_string()))
            }
            KernelFileSystem::Xfs => (format!("-f -K -d size={size_bytes}"), None),
            _ => (format!("-f -K -b {size_bytes}"), None),
        };
        let line = format!("mkfs.{} -q -L {label} {flags}", names(self.file_system).0);
        line.split(' ').chain([device]).map(String::from).chain(after).collect()
    }

    /// The kernel takes whole seconds.
    pub fn commit_interval_s(&self) -> u64 {
        self.commit_interval_ns
            .map_or(1_000_000, |ns| ((ns + 500_000_000) / 1_000_000_000).clamp(1, 1_000_000))
    }

    fn mount_options(&self) -> Vec<String> {
        let mut options = Vec::new();
        match self.file_system {
            KernelFileSystem::Ext4 { data, .. } => {
                // The inode tables would be zeroed in the background, on the clock.
                options.push("noinit_itable".into());
                if let Some(data) = data {
                    options.push(
                        if data == DataMode::Journal { "data=journal" } else { "data=ordered" }
                            .into(),
                    );
                    options.push(format!("commit={}", self.commit_interval_s()));
                }
            }
            KernelFileSystem::Btrfs => options.push("nodiscard".into()),
            _ => {}
        }
        options
    }
}

pub struct Mounted {
    /// The folder that the trace's files go in, then the mount. They close before the janitor's work.
    folders: Vec<OwnedFd>,
    recipe: Recipe,
    /// `None` in a folder of a file system that was there.
    source: Option<String>,
    pub mkfs: Option<String>,
    pub options: Option<String>,
    _janitor: Option<Janitor>,
    journal: Option<MemoryJournal>,
}

fn open_folder(parent: impl AsFd, path: impl AsRef<Path>) -> io::Result<OwnedFd> {
    Ok(rustix::fs::openat(
        parent,
        path.as_ref(),
        OFlags::DIRECTORY | OFlags::CLOEXEC,
        Mode::empty(),
    )?)
}

impl Mounted {
    /// The janitor keeps `held` open, so that the name `device` cannot pass to another device meanwhile.
    pub fn on_device(recipe: Recipe, device: &Path, held: OwnedFd, run_id: u64) -> Result<Self> {
        let (device, label) =
            (device.to_string_lossy().to_string(), format!("ubj{:08x}", run_id as u32));
        let journal = match recipe.file_system {
            KernelFileSystem::Ext4 { journal_in_memory: true, .. } => {
                Some(MemoryJournal::new(recipe.journal_bytes)?)
            }
            _ => None,
        };
        let mkfs = recipe.mkfs(&device, &label, journal.as_ref());
        let arguments = Vec::from_iter([&device, &label].into_iter().chain(&mkfs).map(OsStr::new));
        let (janitor, _) = Janitor::start(FORMAT, &arguments, Some(held)).map_err(|cause| {
            Error::failed(format!(
                "{} failed: {cause}; check the target's size and --journal-size",
                mkfs[0]
            ))
        })?;
        let mounted = Self::mount_new(recipe, device, Some(mkfs.join(" ")), Some(janitor))?;
        Ok(Self { journal, ..mounted })
    }

    pub fn in_memory(recipe: Recipe) -> Result<Self> {
        Self::mount_new(recipe, "tmpfs".into(), None, None)
            .or_else(|_| Self::in_folder(recipe, Path::new("/dev/shm")))
    }

    pub fn in_folder(recipe: Recipe, parent: &Path) -> Result<Self> {
        let make = || -> io::Result<Self> {
            let parent = parent.canonicalize()?;
            let (janitor, name) = Janitor::start(MAKE_FOLDER, &[parent.as_os_str()], None)?;
            let folders = vec![open_folder(rustix::fs::CWD, parent.join(name))?];
            Ok(Self {
                folders,
                recipe,
                source: None,
                mkfs: None,
                options: mount_options_at(&parent),
                _janitor: Some(janitor),
                journal: None,
            })
        };
        make().map_err(|cause| {
            Error::input(format!(
                "{}: cannot make a folder there: {cause}; name another folder as --target",
                parent.display()
            ))
        })
    }

    fn mount_new(
        recipe: Recipe,
        source: String,
        mkfs: Option<String>,
        janitor: Option<Janitor>,
    ) -> Result<Self> {
        let options = Some(
            ["relatime".into()]
                .into_iter()
                .chain(recipe.mount_options())
                .collect::<Vec<_>>()
                .join(","),
        );
        let mut mounted = Self {
            folders: Vec::new(),
            recipe,
            source: Some(source),
            mkfs,
            options,
            _janitor: janitor,
            journal: None,
        };
        mounted.mount().map(|()| mounted)
    }

    fn mount(&mut self) -> Result<()> {
        let name = names(self.recipe.file_system).0;
        let mount = || -> io::Result<OwnedFd> {
            let context = mount::fsopen(name, FsOpenFlags::FSOPEN_CLOEXEC)?;
            mount::fsconfig_set_string(
                &context,
                "source",
                self.source.as_deref().unwrap_or_default(),
            )?;
            for option in self.recipe.mount_options() {
                match option.split_once('=') {
                    Some((key, value)) => mount::fsconfig_set_string(&context, key, value)?,
                    None => mount::fsconfig_set_flag(&context, option)?,
                }
            }
            mount::fsconfig_create(&context)?;
            Ok(mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
        };
        self.folders = mount().and_then(|mount| Ok(vec![open_folder(&mount, ".")?, mount])).map_err(|cause| {
            Error::input(format!("cannot mount {name}: {cause}; this needs Linux 5.2 or later with {name}, and the right to mount (in Docker: --privileged). The scheme `linux` needs neither"))
        })?;
        Ok(())
    }

    pub fn top(&self) -> BorrowedFd<'_> {
        self.folders[0].as_fd()
    }

    /// jbd2's count of full commits. `device` is the one that holds the files.
    pub fn commits(&self, device: &BlockDevice) -> Option<u64> {
        // jbd2 names a journal after its device, and after its inode if it has one.
        let name = match &self.journal {
            Some(journal) => journal.device()?.name(),
            None => format!("{}-8", device.name()),
        };
        let info = std::fs::read_to_string(format!("/proc/fs/jbd2/{name}/info")).ok()?;
        info.split(' ').next()?.parse().ok()
    }

    /// Sends all data home. With `data=journal`, older kernels such as 6.1 need two calls for that:
    /// the first only commits the data to the log.
    pub fn sync(&self) -> Result<()> {
        let logs_data = matches!(
            self.recipe.file_system,
            KernelFileSystem::Ext4 { data: Some(DataMode::Journal), .. }
        );
        let calls = if logs_data { 2 } else { 1 };
        for _ in 0..calls {
            rustix::fs::syncfs(self.top())
                .map_err(|cause| advice::failure("cannot sync the file system", cause))?;
        }
        Ok(())
    }

    /// Empties the caches of a file system on a device, so that a run starts cold.
    pub fn mount_again(&mut self) -> Result<()> {
        if self.mkfs.is_none() {
            return self.sync();
        }
        self.folders.clear();
        self.mount().and_then(|()| self.sync())
    }
}

/// The type and the options of the mount that `folder` is on.
fn mount_options_at(folder: &Path) -> Option<String> {
    let table = std::fs::read_to_string("/proc/self/mounts").ok()?;
    let mounts =
        table.lines().map(|line| Vec::from_iter(line.split(' '))).filter(|fields| fields.len() > 3);
    let above = mounts.filter(|fields| folder.starts_with(fields[1].replace("\\040", " ")));
    above.max_by_key(|fields| fields[1].len()).map(|fields| format!("{} {}", fields[2], fields[3]))
}
