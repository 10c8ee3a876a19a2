//! The eBPF programs that run at the kernel's tracepoints.
//!
//! A thread is followed if it has a value in the map of tasks. Every probe looks that up first, and
//! ends at once for any other thread. A probe only reads: it changes nothing in the program, and it
//! never reads the data of a file.

mod asynchronous;
mod builder;
mod calls;
mod faults;
mod fetch;
mod threads;

use std::io;

pub use asynchronous::{RingLayout, opcode};
use builder::Probe;

use super::bpf::{Btf, Map};
use super::record;
use super::shape::{self, Shape};

/// Places in a followed thread's value, in words.
mod state {
    use super::record;

    /// The record of the system call that is under way.
    pub const CALL: usize = 0;
    /// Room for any other record.
    pub const OTHER: usize = record::WORDS;
    pub const PART: usize = OTHER + record::WORDS;
    /// These five are what the next record will say.
    pub const PROCESS: usize = PART + record::PART_BYTES + record::MAX_PART_LEN / 8;
    pub const FREE_NS: usize = PROCESS + 1;
    pub const WAKER: usize = PROCESS + 2;
    pub const EXCUSED_NS: usize = PROCESS + 3;
    pub const WAITED_NS: usize = PROCESS + 4;
    pub const IS_IN_CALL: usize = PROCESS + 5;
    /// The shape of the call that is under way. Its mode is zero if the call will have no record.
    pub const SHAPE: usize = PROCESS + 6;
    /// When it left its processor, or was woken. Zero while it runs.
    pub const STOPPED_NS: usize = PROCESS + 8;
    /// How long the recorded call has waited for a processor that the program's own threads held.
    pub const QUEUED_NS: usize = PROCESS + 9;
    pub const WORDS: usize = PROCESS + 10;
}

pub const TASK_WORDS: usize = state::WORDS;

/// Places in the shared value, in words. The shapes of the calls follow them.
pub const LOST_EVENTS: usize = 0;
pub const FOREIGN_CALLS: usize = 1;
const SHAPES: usize = 2;

pub struct Maps<'a> {
    pub tasks: &'a Map,
    pub shared: &'a Map,
    pub ring: &'a Map,
}

/// The value that makes a process followed. Its records will have `process` as their `PROCESS`.
pub fn first_state(process: u64) -> Vec<u64> {
    let mut words = vec![0; state::WORDS];
    words[state::PROCESS] = process;
    words
}

pub fn first_shared_value() -> Vec<u64> {
    let shapes = shape::kinds_by_number().into_iter().map(|kind| kind.map(Shape::of));
    [0; SHAPES].into_iter().chain(shapes.flat_map(|it| it.unwrap_or_default().words())).collect()
}

/// What the running kernel lets the probes see.
#[derive(Clone)]
pub struct Sight {
    /// Otherwise only the mapped pages that had to be read from the device are seen.
    pub sees_mapped_hits: bool,
    /// `None` if io_uring cannot be seen.
    pub ring: Option<RingLayout>,
    /// The count of references of a file that one descriptor alone holds.
    pub last_reference: u64,
}

/// Each program, with the tracepoint that it is for.
pub type Programs = Vec<(Vec<u64>, u32)>;

/// The names that a tracepoint has had, and what writes its probe.
type Wanted = (&'static [&'static str], fn(&mut Probe));

pub fn assemble(btf: &Btf, maps: &Maps) -> io::Result<(Programs, Sight)> {
    let sight = Sight {
        sees_mapped_hits: btf.tracepoint("mm_filemap_fault").is_some(),
        ring: RingLayout::of(btf),
        last_reference: u64::from(btf.field("file.f_ref").is_none()),
    };
    let mut wanted: Vec<Wanted> = vec![
        (&["sys_exit"], calls::at_exit),
        (&["task_newtask"], threads::at_new_task),
        (&["sched_process_exit"], threads::at_exit),
        (&["sched_switch"], threads::at_switch),
        (&["sched_waking"], threads::at_waking),
        (&["writeback_dirty_folio"], faults::at_dirtying),
        (&["sys_enter"], calls::at_entry),
    ];
    if sight.sees_mapped_hits {
        wanted.push((&["mm_filemap_fault"], faults::at_fault));
        wanted.push((&["mm_filemap_map_pages"], faults::at_mapping_of_pages));
    } else {
        wanted.push((&["mm_filemap_add_to_page_cache"], faults::at_miss));
    }
    if sight.ring.is_some() {
        wanted.push((&["io_uring_submit_req", "io_uring_submit_sqe"], asynchronous::at_submission));
        wanted.push((&["io_uring_complete"], asynchronous::at_completion));
    }
    let mut programs = Vec::new();
    for (names, write) in wanted {
        let Some(tracepoint) = names.iter().find_map(|name| btf.tracepoint(name)) else {
            return Err(io::Error::other(format!("it has no tracepoint {}", names[0])));
        };
        let mut probe = Probe::new(btf, maps);
        write(&mut probe);
        programs.push((probe.finish()?, tracepoint));
    }
    Ok((programs, sight))
}
