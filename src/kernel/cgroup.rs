//! Bounds the page cache of a run with a memory cgroup of its own.
//!
//! The process joins it once most of its own memory is allocated, and the kernel leaves that charged
//! to the old group. What it allocates later is added to the limit, so the file system loses nothing.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

use crate::base::janitor::Janitor;
use crate::base::units::MIB;

/// When the kernel can free nothing more, the shell raises the limit, as it is outside the group and
/// so cannot be stuck itself. Version 1 then stops the group. Version 2 lets it pass the limit, and
/// makes it sleep for up to two seconds at a time, which would count as the file system's slowness.
const MAKE: &str = r#"
mkdir "$1" || exit
looks_over=0
while read -r limit <"$1/$2"; do
    if [ "$2" = memory.high ]; then
        read -r used <"$1/memory.current"
        if [ "$limit" != max ] && [ "$used" -gt $((limit + limit / 100)) ]; then
            looks_over=$((looks_over + 1))
        else
            looks_over=0
        fi
        is_stuck=$((looks_over >= 2))
    else
        { read -r _; read -r _ is_stuck; } <"$1/memory.oom_control"
    fi
    [ "$is_stuck" != 1 ] || echo $((limit + limit / 8)) >"$1/$2"
    sleep 0.2
done </dev/null >/dev/null 2>&1 &
ready ""
again rmdir "$1"
"#;

/// Below this the kernel cannot keep its own structures.
const LEAST_BYTES: u64 = 8 * MIB;
/// To look costs some tens of microseconds.
const LOOK_EVERY: Duration = Duration::from_millis(10);

pub struct MemoryGroup {
    home: PathBuf,
    folder: PathBuf,
    limit: PathBuf,
    /// The part of the limit that is for this process's own memory.
    own_bytes: u64,
    looked_at: Instant,
    had_no_huge_pages: bool,
    _janitor: Janitor,
}

/// This process's memory cgroup, and whether that is of version 1.
fn own_group() -> io::Result<(PathBuf, bool)> {
    let table = fs::read_to_string("/proc/self/cgroup")?;
    let path_for = |wanted: &str| {
        let mut groups = table.lines().filter_map(|line| line.split_once(':')?.1.split_once(":/"));
        groups.find(|(controllers, _)| controllers.split(',').any(|it| it == wanted)).map(|it| it.1)
    };
    match (path_for("memory"), path_for("")) {
        (Some(path), _) => Ok((Path::new("/sys/fs/cgroup/memory").join(path), true)),
        (None, Some(path)) => Ok((Path::new("/sys/fs/cgroup").join(path), false)),
        (None, None) => Err(io::Error::other("this process is in no memory cgroup")),
    }
}

impl MemoryGroup {
    pub fn new(limit_bytes: u64, run_id: u64) -> io::Result<Self> {
        let (home, is_version_1) = own_group()?;
        // Under version 2, a group with processes cannot limit its children, so ours is a sibling.
        let limits_children = |group: &&Path| {
            is_version_1
                || fs::read_to_string(group.join("cgroup.subtree_control"))
                    .is_ok_and(|it| it.contains("memory"))
        };
        let parent = home.ancestors().take(2).find(limits_children);
        let parent =
            parent.ok_or_else(|| io::Error::other("the memory controller is not enabled here"))?;
        let (folder, limit_bytes) =
            (parent.join(format!("ubjbench-{run_id:016x}")), limit_bytes.max(LEAST_BYTES));
        // We must be able to come back.
        File::options().write(true).open(home.join("cgroup.procs"))?;
        let limit_name = if is_version_1 { "memory.limit_in_bytes" } else { "memory.high" };
        let (janitor, _) = Janitor::start(MAKE, &[folder.as_os_str(), limit_name.as_ref()], None)?;
        let limit = folder.join(limit_name);
        fs::write(&limit, limit_bytes.to_string())?;
        if is_version_1 {
            // At the limit the kernel must make us wait, and not kill us.
            fs::write(folder.join("memory.oom_control"), "1")?;
        }
        let had_no_huge_pages = transparent_huge_pages_are_disabled()?;
        Ok(Self {
            home,
            folder,
            limit,
            own_bytes: 0,
            looked_at: Instant::now(),
            had_no_huge_pages,
            _janitor: janitor,
        })
    }

    pub fn join(&self) -> io::Result<()> {
        fs::write(self.folder.join("cgroup.procs"), "0")?;
        // The kernel would gather our old pages into huge ones, and charge those to the group.
        Ok(disable_transparent_huge_pages(true)?)
    }

    pub fn leave(&self) {
        let _ = fs::write(self.home.join("cgroup.procs"), "0");
        let _ = disable_transparent_huge_pages(self.had_no_huge_pages);
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether the group has ever reached its limit.
    pub fn was_full(&self) -> bool {
        let read = |name| fs::read_to_string(self.folder.join(name)).unwrap_or_default();
        // Version 1 has the first file, and version 2 the second.
        let (failures, events) = (read("memory.failcnt"), read("memory.events"));
        let times = events.lines().find_map(|line| line.strip_prefix("high "));
        times.unwrap_or(failures.trim()) != "0"
    }

    /// The part of the limit that is for the file system.
    pub fn limit_bytes(&self) -> Option<u64> {
        let whole_bytes: u64 = fs::read_to_string(&self.limit).ok()?.trim().parse().ok()?;
        Some(whole_bytes.saturating_sub(self.own_bytes))
    }

    fn set_limit(&mut self, limit_bytes: u64, own_bytes: u64) {
        if fs::write(&self.limit, (limit_bytes + own_bytes).to_string()).is_ok() {
            self.own_bytes = own_bytes;
        }
    }

    /// For a system call that has failed for lack of memory.
    pub fn raise_limit(&mut self) {
        if let Some(bytes) = self.limit_bytes() {
            self.set_limit(bytes + bytes / 8, self.own_bytes);
        }
    }

    /// Makes room for the memory that this process has taken since it joined. Call it often.
    pub fn allow_for_own_memory(&mut self) {
        if self.looked_at.elapsed() < LOOK_EVERY {
            return;
        }
        self.looked_at = Instant::now();
        if let Some(own_bytes) = self.anonymous_bytes().filter(|it| *it != self.own_bytes)
            && let Some(limit_bytes) = self.limit_bytes()
        {
            self.set_limit(limit_bytes, own_bytes);
        }
    }

    /// Version 1 calls it `rss`, and version 2 `anon`.
    fn anonymous_bytes(&self) -> Option<u64> {
        let table = fs::read_to_string(self.folder.join("memory.stat")).ok()?;
        let mut rows = table.lines().filter_map(|line| line.split_once(' '));
        rows.find(|(name, _)| matches!(*name, "rss" | "anon"))?.1.parse().ok()
    }
}

impl Drop for MemoryGroup {
    fn drop(&mut self) {
        self.leave();
    }
}
