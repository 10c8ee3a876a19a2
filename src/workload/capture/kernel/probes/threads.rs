//! The probes that see threads start, end, wait and wake each other.

use super::super::bpf::Reg::*;
use super::super::bpf::{Alu, Helper, Test};
use super::super::record::{self, Kind};
use super::super::shape::{self, Mode};
use super::builder::{Probe, STATE, bytes_of};
use super::state::{self, OTHER};

const PF_KTHREAD: i32 = 0x0020_0000;
/// Sets the processes that the probes number apart from those that ubjbench has numbered.
const NUMBERED_BY_PROBE: i32 = 1 << 30;
/// What a thread takes over from the one that starts or wakes it.
const CAUSE: [usize; 3] = [state::FREE_NS, state::WAKER, state::EXCUSED_NS];

pub fn at_new_task(probe: &mut Probe) {
    probe.enter_current_thread();
    probe.task_argument(R8, 0);
    probe.create_state(R8);
    probe.set(R9, R0);
    for word in CAUSE.into_iter().chain([state::PROCESS]) {
        probe.get(R1, word);
        probe.store(R9, bytes_of(word), R1);
    }
    probe.task_argument(R1, 1);
    probe.end_if(R1, Test::SharesBit, libc::CLONE_THREAD);
    probe.member(R8, R8, "task_struct.tgid");
    probe.alu(Alu::Or, R8, NUMBERED_BY_PROBE);
    probe.store(R9, bytes_of(state::PROCESS), R8);
    probe.begin_record(OTHER, Kind::Fork);
    probe.put(OTHER + record::ARGUMENTS, R8);
    probe.send_other(record::ARGUMENTS + 1);
}

pub fn at_exit(probe: &mut Probe) {
    probe.enter_current_thread();
    probe.begin_record(OTHER, Kind::Exit);
    probe.peek(R8, R9, "task_struct.signal");
    probe.peek_into(OTHER + record::ARGUMENTS, R8, "signal_struct.live");
    probe.send_other(record::ARGUMENTS + 1);
}

/// A wait behind the program's own threads, or behind the kernel's, is a part of how the program
/// runs. Only a wait behind another program is excused.
///
/// A replay repeats a recorded call, but not the other threads' computing that held the call up.
/// So that wait is added to the next think time.
pub fn at_switch(probe: &mut Probe) {
    probe.task_argument(R8, 1);
    probe.state_of(R8, false);
    probe.set(R9, R0);
    probe.unless(R9, Test::Equal, 0, |probe| {
        probe.call(Helper::NowNs);
        probe.store(R9, bytes_of(state::STOPPED_NS), R0);
    });
    probe.task_argument(R0, 2);
    probe.state_of(R0, false);
    probe.end_if(R0, Test::Equal, 0);
    probe.set(STATE, R0);
    probe.member(R1, R8, "task_struct.flags");
    probe.get(R8, state::STOPPED_NS);
    probe.put(state::STOPPED_NS, 0);
    probe.end_if(R1, Test::SharesBit, PF_KTHREAD);
    probe.end_if(R8, Test::Equal, 0);
    probe.call(Helper::NowNs);
    probe.alu(Alu::Subtract, R0, R8);
    probe.unless(R9, Test::Equal, 0, |probe| {
        probe.add_to(state::QUEUED_NS, R0);
        let end = probe.end;
        probe.jump(end);
    });
    probe.add_to(state::EXCUSED_NS, R0);
    probe.add_to(state::WAITED_NS, R0);
}

pub fn at_waking(probe: &mut Probe) {
    probe.task_argument(R8, 0);
    probe.state_of(R8, false);
    probe.end_if(R0, Test::Equal, 0);
    probe.set(STATE, R0);
    probe.call(Helper::NowNs);
    probe.get(R2, state::STOPPED_NS);
    probe.put(state::STOPPED_NS, R0);

    // Outside a system call a thread sleeps only in a page fault. The replay makes that read itself.
    let in_call = probe.label();
    probe.jump_if_io_worker(R8, in_call);
    probe.get(R1, state::IS_IN_CALL);
    probe.jump_if(R1, Test::Differs, 0, in_call);
    probe.end_if(R2, Test::Equal, 0);
    probe.alu(Alu::Subtract, R0, R2);
    probe.add_to(state::EXCUSED_NS, R0);
    let end = probe.end;
    probe.jump(end);

    probe.place(in_call);
    probe.call(Helper::CurrentTask);
    probe.set(R8, R0);
    probe.state_of(R8, false);
    probe.end_if(R0, Test::Equal, 0);
    // An interrupt wakes threads too. It is most likely one if the current thread is computing, or
    // is busy with a file.
    let is_waker = probe.label();
    probe.jump_if_io_worker(R8, is_waker);
    probe.load(R1, R0, bytes_of(state::IS_IN_CALL), 8);
    probe.end_if(R1, Test::Equal, 0);
    probe.load(R1, R0, bytes_of(state::SHAPE) + shape::MODE, 1);
    probe.jump_if(R1, Test::Equal, Mode::EntersRing as i32, is_waker);
    probe.end_if(R1, Test::Differs, Mode::Ignored as i32);
    probe.place(is_waker);
    probe.load(R1, R0, bytes_of(state::FREE_NS), 8);
    probe.get(R2, state::FREE_NS);
    probe.end_if(R1, Test::AtMost, R2);
    for word in CAUSE {
        probe.load(R1, R0, bytes_of(word), 8);
        probe.put(word, R1);
    }
}
