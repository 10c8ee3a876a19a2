//! The pool: the file or DAX device behind persistent memory, and the header that says whose it is.
//!
//! Words are 64 bits, little-endian. A *checked word* holds a 44-bit value and its own 20-bit
//! checksum, so one atomic store writes both. Every checksum includes the run's random id, so that
//! nothing from an earlier run can be mistaken for this run's.
//!
//! - Byte 0: `UBJBPOOL`, the version, and the state as a checked word: idle, running or at home.
//! - Byte 64: a length and a CRC-32C, then JSON with the scheme's settings, the target, the address
//!   map and the trace's fingerprint.
//! - 16 KiB: the scheme's part, which starts with its root (`pmem/root.rs`). Each folder of `scheme`
//!   describes its own records, the order of its commit, and its recovery.
//! - After that: the order of the threads (`measure/order_log.rs`).
//!
//! The target's last 4 KiB are a label with the id of the last run. A device gets one only with a
//! named pool.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::FallocateFlags;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::base::text::shell_word;
use crate::base::units::format_size;
use crate::base::words;
use crate::device::{Claim, POOL_MAGIC};
use crate::pmem::{
    Backing, Mapping, Persist, Pmem, Survives, checked_word, dax_device_size, huge_page_len,
    is_in_memory, unchecked_value,
};
use crate::scheme::Settings;
use crate::spec::MapKind;
use crate::trace::TraceOptions;
use crate::workload::Mount;

pub const HEADER_LEN: usize = 16 << 10;
/// Version 2 came with file operations, whose dead blocks an earlier release would bring back.
/// Version 3 came with commits of one fence, which an earlier release would lose.
const FORMAT_VERSION: u64 = 3;
/// The salt of the state word. It stays, so that no moment between two stores leaves a header unsound.
const STATE_SALT: u64 = 1;
const STATE_OFFSET: usize = 16;
/// The record's length and checksum, then the record.
const RECORD_OFFSET: usize = 64;
const SHARED_MEMORY: &str = "/dev/shm";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It describes no run.
    Idle = 0,
    /// The run may have committed data that is not at home.
    Running = 1,
    AtHome = 2,
}

/// What recovery and its verification need to know of a run.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    pub settings: Settings,
    /// For messages. The target is known by the run's id in its label, as device names change.
    pub target: String,
    pub target_bytes: u64,
    pub map: MapKind,
    pub map_blocks: u64,
    pub alignment_bytes: u64,
    pub is_prefilled: bool,
    pub payload_seed: u64,
    pub trace_fingerprint: String,
    pub trace_options: TraceOptions,
    /// `None` for a block trace, and for the block view that version 1 replayed.
    #[serde(default)]
    pub mount: Option<Mount>,
    /// The order of the threads' requests follows the scheme's part of the pool.
    #[serde(default)]
    pub logs_order: bool,
    #[serde(default)]
    pub is_looped: bool,
    #[serde(default)]
    pub operations_fingerprint: Option<String>,
    #[serde(default)]
    pub cache_drive: Option<CacheDriveRecord>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CacheDriveRecord {
    pub path: String,
    pub size_bytes: u64,
}

pub struct Pool {
    claim: Claim,
    /// `None` for a scratch pool.
    path: Option<PathBuf>,
    header: Pmem,
    pub backing: Backing,
    pub persist: Persist,
}

fn blank_header() -> Vec<u8> {
    let mut header = vec![0; HEADER_LEN];
    words::write(
        &mut header,
        &[u64::from_le_bytes(*POOL_MAGIC), FORMAT_VERSION, state_word(State::Idle)],
    );
    header
}

fn state_word(state: State) -> u64 {
    checked_word(state as u64, STATE_SALT)
}

fn no_room(claim: &Claim, len: usize, cause: &io::Error) -> Error {
    let make_room = match () {
        () if huge_page_len(&claim.file).is_some() => {
            "reserve more huge pages (sysctl vm.nr_hugepages)"
        }
        () if is_in_memory(&claim.file) => "make room (for /dev/shm in Docker: --shm-size)",
        () => "make room",
    };
    Error::input(format!(
        "cannot hold a pool of {}: {cause}; lower --cache-size or --scm-size, name a --pmem elsewhere, or {make_room}",
        format_size(len as u64)
    ))
}

impl Pool {
    /// A pool of `len` bytes for new runs, in a scratch file if there is no `path`.
    pub fn for_runs(
        path: Option<&Path>,
        len: usize,
        persist: &str,
        has_consent: bool,
    ) -> Result<Self> {
        let open = || {
            let claim = match path.map(|path| (path, fs::metadata(path))) {
                None => Claim::in_memory().or_else(|_| Claim::scratch(Path::new(SHARED_MEMORY)))?,
                Some((path, Err(cause))) if cause.kind() == io::ErrorKind::NotFound => {
                    Claim::create(path)?
                }
                Some((path, _)) => claim_existing(path)?,
            };
            let found = claim.file.metadata().map_err(|cause| no_room(&claim, len, &cause))?;
            let is_empty = found.is_file() && found.len() == 0;
            let is_ours = !is_empty && Self::check_reusable(&claim, path)?;
            if !is_empty && !is_ours && !has_consent {
                return Err(Error::input(
                    "exists and is not a ubjbench pool; name a new file, or add --overwrite-target to destroy its contents",
                ));
            }
            if found.is_file() {
                allocate(&claim, is_ours, len).map_err(|cause| no_room(&claim, len, &cause))?;
            }
            let mut pool = Self::over(claim, path, persist)?;
            // Too small a DAX device is found now, before anything is written to it.
            pool.memory(len)?;
            if !is_ours {
                pool.header.store(0, &blank_header());
                pool.sync_header(0, HEADER_LEN)?;
            }
            Ok(pool)
        };
        open().map_err(|error| error.at(path.unwrap_or(Path::new("the scratch pool")).display()))
    }

    /// Returns whether it is a pool at all. Nothing is written.
    fn check_reusable(claim: &Claim, path: Option<&Path>) -> Result<bool> {
        let Some(mut header) = read_header(claim)? else { return Ok(false) };
        let pool = shell_word(&path.unwrap_or(Path::new("")).to_string_lossy());
        if state_of(&mut header).map_err(|error| give_up(error, &pool))? != State::Running {
            return Ok(true);
        }
        let target =
            shell_word(&record_of(&mut header).map_err(|error| give_up(error, &pool))?.target);
        Err(Error::input(format!(
            "holds committed data that is not yet at home; run `ubjbench recover --pmem {pool} --target {target}` first, \
             or `ubjbench recover --pmem {pool} --abandon` to give it up"
        )))
    }

    /// `None` for an empty file, which is what a run killed at its very start leaves.
    pub fn existing(path: &Path, persist: &str) -> Result<Option<Self>> {
        let open = || {
            let claim = claim_existing(path)?;
            if claim.file.metadata().is_ok_and(|found| found.is_file() && found.len() == 0) {
                return Ok(None);
            }
            if read_header(&claim)?.is_none() {
                return Err(Error::failed(
                    "is not a ubjbench pool, or its header is damaged; check the path",
                ));
            }
            Self::over(claim, Some(path), persist).map(Some)
        };
        open().map_err(|error| error.at(path.display()))
    }

    fn over(claim: Claim, path: Option<&Path>, persist: &str) -> Result<Self> {
        let (backing, mapping) = Backing::map(&claim.file, HEADER_LEN)?;
        let persist = backing.choose_persist(persist)?;
        Ok(Self {
            claim,
            path: path.map(Into::into),
            header: Pmem::new(mapping, persist),
            backing,
            persist,
        })
    }

    pub fn is_named(&self) -> bool {
        self.path.is_some()
    }

    pub fn survives(&self) -> Survives {
        if self.is_named() {
            self.backing.survives(self.persist, &self.claim.file)
        } else {
            Survives::Nothing
        }
    }

    fn memory(&self, len: usize) -> Result<Mapping> {
        // Touching a page past the end of a file would be a SIGBUS.
        if self.claim.file.metadata().is_ok_and(|found| found.is_file() && found.len() < len as u64)
        {
            return Err(Error::failed(format!("it has been cut short of its {len} bytes")));
        }
        Ok(Backing::map(&self.claim.file, len)?.1)
    }

    /// With `prefault`, the page faults are taken now and not on the clock.
    pub fn map(&self, len: usize, prefault: bool) -> Result<Pmem> {
        let mut mapping = self.memory(len)?;
        if prefault {
            mapping.prefault();
        }
        match self.backing {
            // Recovery takes what it sees for durable, and a killed run may have left it unsynced.
            Backing::File => {
                mapping.msync(0, len).map_err(|cause| no_room(&self.claim, len, &cause))?
            }
            Backing::SharedMemory if prefault => mapping.gather_into_huge_pages(),
            _ => {}
        }
        Ok(Pmem::new(mapping, self.persist))
    }

    pub fn state(&mut self) -> Result<State> {
        state_of(&mut self.header)
    }

    pub fn record(&mut self) -> Result<Record> {
        record_of(&mut self.header)
    }

    pub fn set_state(&mut self, state: State) -> Result<()> {
        self.claim.keep();
        self.header.store_word(8, FORMAT_VERSION);
        self.header.store_word(STATE_OFFSET, state_word(state));
        self.sync_header(0, RECORD_OFFSET)
    }

    /// The state must be `Idle`, so that a torn record is never read.
    pub fn set_record(&mut self, record: &Record) -> Result<()> {
        let json = serde_json::to_vec(record).unwrap_or_default();
        if !(1..HEADER_LEN - RECORD_OFFSET - 16).contains(&json.len()) {
            return Err(Error::input(
                "the target's path and the trace's flags do not fit in the pool's header; shorten them",
            ));
        }
        self.header.store_word(RECORD_OFFSET, json.len() as u64);
        self.header.store_word(RECORD_OFFSET + 8, crc32c::crc32c(&json).into());
        self.header.store(RECORD_OFFSET + 16, &json);
        self.sync_header(RECORD_OFFSET, 16 + json.len())
    }

    fn sync_header(&mut self, offset: usize, len: usize) -> Result<()> {
        self.header.flush(offset, len);
        self.header.fence()
    }
}

fn claim_existing(path: &Path) -> Result<Claim> {
    let found =
        fs::metadata(path).map_err(|cause| Error::input(format!("{cause}; check the path")))?;
    if !found.is_file() && dax_device_size(&found).is_none() {
        return Err(Error::input(
            "is neither a file nor a DAX device; name /dev/daxN.M, or a file (for /dev/pmemN, on a mount with -o dax)",
        ));
    }
    Claim::existing(path, &found, true)
}

/// The header goes first, so that a kill leaves a file known as ours. Every page is allocated, or a
/// full file system would show as a SIGBUS in the middle of a run.
fn allocate(claim: &Claim, has_header: bool, len: usize) -> io::Result<()> {
    // The kernel's clearing up of an io_uring interrupts this call, as a signal would.
    let reserve = |flags, len: usize| {
        rustix::io::retry_on_intr(|| rustix::fs::fallocate(&claim.file, flags, 0, len as u64))
    };
    if let Some(page_len) = huge_page_len(&claim.file) {
        // The size stays until the header's mapping sets it, so a failure leaves the file as it was.
        let len = len.next_multiple_of(page_len);
        reserve(FallocateFlags::KEEP_SIZE, len)?;
        let mut pages = Mapping::shared(&claim.file, len)?;
        if !has_header {
            pages.bytes_mut(0, HEADER_LEN).copy_from_slice(&blank_header());
        }
        return Ok(());
    }
    if !has_header {
        claim.file.write_all_at(&blank_header(), 0)?;
    }
    match reserve(FallocateFlags::empty(), len) {
        Err(rustix::io::Errno::OPNOTSUPP) => {
            let zeros = vec![0; 1 << 20];
            let end = claim.file.metadata()?.len();
            (end..len as u64)
                .step_by(zeros.len())
                .try_for_each(|offset| claim.file.write_all_at(&zeros, offset))?;
        }
        allocated => allocated?,
    }
    claim.file.sync_all()
}

/// `None` if it does not start as a pool does. A DAX device can only be read through a mapping.
fn read_header(claim: &Claim) -> Result<Option<Pmem>> {
    if claim.file.metadata().is_ok_and(|found| found.is_file() && found.len() < HEADER_LEN as u64) {
        return Ok(None);
    }
    let mut header = Pmem::new(Backing::map(&claim.file, HEADER_LEN)?.1, Persist::Modelled);
    Ok((header.bytes(0, POOL_MAGIC.len()) == POOL_MAGIC).then_some(header))
}

fn state_of(header: &mut Pmem) -> Result<State> {
    let [_, version, word] = header.words(0);
    if !(1..=FORMAT_VERSION).contains(&version) {
        return Err(Error::failed(format!(
            "its header is damaged, or its format version {version} is newer than this release"
        )));
    }
    let states = [State::Idle, State::Running, State::AtHome];
    let state = unchecked_value(word, STATE_SALT).and_then(|value| states.get(value as usize));
    state
        .copied()
        .ok_or_else(|| Error::failed(format!("its header is damaged at byte {STATE_OFFSET}")))
}

fn record_of(header: &mut Pmem) -> Result<Record> {
    let [len, checksum] = header.words(RECORD_OFFSET);
    let json = header.bytes(0, HEADER_LEN)[RECORD_OFFSET + 16..].get(..len as usize);
    let json = json.filter(|json| u64::from(crc32c::crc32c(json)) == checksum);
    let record = json.and_then(|json| serde_json::from_slice(json).ok());
    let mut record: Record = record.ok_or_else(|| {
        Error::failed(format!("its header is damaged after byte {RECORD_OFFSET}"))
    })?;
    record.settings.kind = record.settings.kind.for_trace(record.settings.is_file_level);
    Ok(record)
}

/// Adds the remedy for a pool that cannot be trusted. `pool` is ready for a shell.
pub fn give_up(error: Error, pool: &str) -> Error {
    error.then(format!("nothing was applied; restore a copy, or give it up with `ubjbench recover --pmem {pool} --abandon`"))
}
