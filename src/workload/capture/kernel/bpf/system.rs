//! The `bpf` system call. Everything that it makes is held by a descriptor alone. So the kernel
//! removes it all when this process ends, however it ends.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use rustix::process::{PidfdFlags, getpid, pidfd_open};

const MAP_CREATE: i32 = 0;
const MAP_LOOKUP: i32 = 1;
const MAP_UPDATE: i32 = 2;
const MAP_DELETE: i32 = 3;
const PROGRAM_LOAD: i32 = 5;
const TRACEPOINT_OPEN: i32 = 17;
const BTF_LOAD: i32 = 18;

/// The helpers that read memory are open only to programs under a licence that fits the kernel's.
const LICENCE: &std::ffi::CStr = c"Dual MIT/GPL";

/// The call's argument, as words of four bytes.
struct Attributes([u32; 32]);

impl Attributes {
    fn new(numbers: &[(usize, u32)]) -> Self {
        let mut words = [0; 32];
        for (offset, number) in numbers {
            words[offset / 4] = *number;
        }
        Self(words)
    }

    fn with_pointer<T>(mut self, offset: usize, pointer: *const T) -> Self {
        let address = pointer.expose_provenance() as u64;
        (self.0[offset / 4], self.0[offset / 4 + 1]) = (address as u32, (address >> 32) as u32);
        self
    }

    /// # Safety
    /// Each pointer must be valid for what `command` reads or writes through it.
    unsafe fn call(mut self, command: i32) -> io::Result<RawFd> {
        // SAFETY: the size is that of the array, and the caller answers for the pointers in it.
        match unsafe {
            libc::syscall(libc::SYS_bpf, command, self.0.as_mut_ptr(), size_of::<Self>())
        } {
            ..0 => Err(io::Error::last_os_error()),
            result => Ok(result as RawFd),
        }
    }

    /// # Safety
    /// As for `call`, and `command` must return a new descriptor.
    unsafe fn open(self, command: i32) -> io::Result<OwnedFd> {
        // SAFETY: the descriptor is new, so nothing else owns it.
        unsafe { Ok(OwnedFd::from_raw_fd(self.call(command)?)) }
    }
}

pub struct Map {
    descriptor: OwnedFd,
    value_words: usize,
}

impl AsRawFd for Map {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }
}

impl Map {
    fn create(numbers: &[(usize, u32)], value_words: usize) -> io::Result<Self> {
        // SAFETY: there is no pointer.
        Ok(Self { descriptor: unsafe { Attributes::new(numbers).open(MAP_CREATE)? }, value_words })
    }

    /// One value that all the programs share.
    pub fn shared(value: &[u64]) -> io::Result<Self> {
        let map =
            Self::create(&[(0, 2), (4, 4), (8, size_of_val(value) as u32), (12, 1)], value.len())?;
        update(map.as_raw_fd(), 0, value, 0).map(|()| map)
    }

    /// A value for each thread that has been given one. It ends with its thread.
    pub fn of_tasks(value_words: usize) -> io::Result<Self> {
        // The kernel wants the types of such a map: a 32-bit number, and an array of those.
        let types = [1, 1 << 24, 4, 32, 0, 3 << 24, 0, 1, 1, 2 * value_words as u32];
        let types_len = size_of_val(&types) as u32;
        let names = u32::from_ne_bytes(*b"\0u\0\0");
        let text = [&[0x0001_eb9f, 24, 0, types_len, types_len, 3][..], &types, &[names]].concat();
        let load = Attributes::new(&[(16, 24 + types_len + 3)]).with_pointer(0, text.as_ptr());
        // SAFETY: the kernel reads fewer bytes than `text` has.
        let types = unsafe { load.open(BTF_LOAD)? };
        let (value_bytes, types) = (8 * value_words as u32, types.as_raw_fd() as u32);
        let numbers = [(0, 29), (4, 4), (8, value_bytes), (16, 1), (48, types), (52, 1), (56, 2)];
        Self::create(&numbers, value_words)
    }

    pub fn shared_value(&self) -> io::Result<Vec<u64>> {
        let (key, mut value) = (0u32, vec![0u64; self.value_words]);
        let attributes = Attributes::new(&[(0, self.as_raw_fd() as u32)]);
        let attributes = attributes.with_pointer(8, &key).with_pointer(16, value.as_mut_ptr());
        // SAFETY: the key and the value have the map's sizes.
        unsafe { attributes.call(MAP_LOOKUP) }.map(|_| value)
    }

    /// Gives a value to the process of a pidfd, unless it has one.
    pub fn add_task(&self, process: BorrowedFd, value: &[u64]) -> io::Result<()> {
        assert_eq!(value.len(), self.value_words);
        const IF_MISSING: u32 = 1;
        match update(self.as_raw_fd(), process.as_raw_fd(), value, IF_MISSING) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome,
        }
    }

    pub fn remove_task(&self, process: BorrowedFd) -> io::Result<()> {
        let key = process.as_raw_fd();
        let attributes = Attributes::new(&[(0, self.as_raw_fd() as u32)]).with_pointer(8, &key);
        // SAFETY: the key has the map's size.
        unsafe { attributes.call(MAP_DELETE) }.map(drop)
    }
}

/// `value` must have the map's size.
fn update(map: RawFd, key: i32, value: &[u64], flags: u32) -> io::Result<()> {
    let attributes = Attributes::new(&[(0, map as u32), (24, flags)]);
    // SAFETY: every map here has a key of four bytes, and every caller has checked the value's size.
    unsafe { attributes.with_pointer(8, &key).with_pointer(16, value.as_ptr()).call(MAP_UPDATE) }
        .map(drop)
}

/// Makes the command's process give itself `value` just before it starts its program.
pub fn follow_at_exec(command: &mut Command, tasks: &Map, value: Vec<u64>) {
    assert_eq!(value.len(), tasks.value_words);
    let tasks = tasks.as_raw_fd();
    let follow = move || {
        let process = pidfd_open(getpid(), PidfdFlags::empty())?;
        update(tasks, process.as_raw_fd(), &value, 0)
    };
    // SAFETY: the closure makes three system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(follow) };
}

/// Runs a program at a tracepoint until the result is dropped.
pub fn attach(instructions: &[u64], tracepoint: u32) -> io::Result<OwnedFd> {
    let load = |log: &mut [u8]| {
        let numbers = [(0, 26), (4, instructions.len() as u32), (68, 23), (108, tracepoint)];
        let mut attributes = Attributes::new(&numbers)
            .with_pointer(8, instructions.as_ptr())
            .with_pointer(16, LICENCE.as_ptr());
        if !log.is_empty() {
            (attributes.0[6], attributes.0[7]) = (1, log.len() as u32);
            attributes = attributes.with_pointer(32, log.as_mut_ptr());
        }
        // SAFETY: the instructions and the log come with their lengths, and the licence ends in a zero.
        unsafe { attributes.open(PROGRAM_LOAD) }
    };
    let program = load(&mut []).map_err(|cause| {
        let mut log = vec![0; 1 << 24];
        drop(load(&mut log));
        let log = String::from_utf8_lossy(&log[..memchr::memchr(0, &log).unwrap_or(0)]);
        // The verifier's last line only counts its work.
        match log.lines().rev().nth(1) {
            Some(reason) => io::Error::new(cause.kind(), format!("{cause}: {reason}")),
            None => cause,
        }
    })?;
    // SAFETY: there is no pointer.
    unsafe { Attributes::new(&[(8, program.as_raw_fd() as u32)]).open(TRACEPOINT_OPEN) }
}

/// The queue of records from the programs to this process (Documentation/bpf/ringbuf.rst).
pub struct Ring {
    pub map: Map,
    /// How far we have read.
    consumer: MmapRaw,
    /// A page that says how far the programs have written. The data follows it twice over, so that
    /// no record wraps round.
    producer: MmapRaw,
    len: usize,
}

impl Ring {
    /// `len` is a power of two.
    pub fn new(len: usize) -> io::Result<Self> {
        let (map, page) =
            (Map::create(&[(0, 27), (12, len as u32)], 0)?, rustix::param::page_size());
        let consumer = MmapOptions::new().len(page).map_raw(&map)?;
        let mut options = MmapOptions::new();
        let producer = options.offset(page as u64).len(page + 2 * len).map_raw_read_only(&map)?;
        Ok(Self { map, consumer, producer, len })
    }

    /// Hands over each record that is there now.
    pub fn drain(&mut self, mut take: impl FnMut(&[u64])) {
        const IS_BEING_WRITTEN: u32 = 1 << 31;
        // SAFETY: each mapping starts with an aligned position, which the kernel accesses atomically.
        let [read, written] = [&self.consumer, &self.producer]
            .map(|mapping| unsafe { &*mapping.as_ptr().cast::<AtomicU64>() });
        let (mut position, end) = (read.load(Ordering::Relaxed), written.load(Ordering::Acquire));
        let page = rustix::param::page_size();
        while position < end {
            let header = self.producer.as_ptr().wrapping_add(page + position as usize % self.len);
            // SAFETY: a record starts with an aligned length, and lies inside the mapping.
            let len = unsafe { &*header.cast::<AtomicU32>() }.load(Ordering::Acquire);
            if len & IS_BEING_WRITTEN != 0 {
                return;
            }
            let words = (len as usize).div_ceil(8);
            // SAFETY: the record is finished, and the kernel leaves it alone until `read` passes it.
            take(unsafe { std::slice::from_raw_parts(header.cast::<u64>().add(1), words) });
            position += 8 * (words as u64 + 1);
            read.store(position, Ordering::Release);
        }
    }
}
