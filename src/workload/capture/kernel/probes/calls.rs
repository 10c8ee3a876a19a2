//! The probes at the start and at the end of a system call.

use super::super::bpf::Reg::*;
use super::super::bpf::{Alu, Field, Helper, Label, Test};
use super::super::record::{self, Kind, role};
use super::super::shape::{self, MAX_CALLS, Mode, SHAPE_BYTES};
use super::builder::{Probe, STATE, bytes_of};
use super::state::{self, CALL};
use super::{FOREIGN_CALLS, SHAPES, asynchronous};

/// The first byte of a path, on the stack.
const FIRST_BYTE: i32 = -48;

pub fn at_entry(probe: &mut Probe) {
    probe.enter_current_thread();
    probe.put(state::IS_IN_CALL, 1);
    probe.put(state::SHAPE, 0);
    probe.put(state::STOPPED_NS, 0);
    probe.task_argument(R8, 1);
    probe.end_if(R8, Test::AtLeast, MAX_CALLS as i32);
    probe.put(CALL + record::NUMBER, R8);
    let shared = probe.maps.shared;
    probe.set_map_value(R1, shared);
    probe.alu(Alu::Multiply, R8, SHAPE_BYTES as i32);
    probe.alu(Alu::Add, R8, R1);
    probe.load(R1, R8, bytes_of(SHAPES) + shape::MODE, 1);
    probe.end_if(R1, Test::Equal, Mode::Ignored as i32);
    take_arguments(probe);
    for word in 0..SHAPE_BYTES / 8 {
        probe.load(R1, R8, bytes_of(SHAPES + word), 8);
        probe.put(state::SHAPE + word, R1);
    }

    for nth in 0..2 {
        let none = probe.label();
        probe.put(CALL + record::FILES[nth] + record::HANDLE, 0);
        named_argument(probe, shape::DESCRIPTORS[nth], none);
        probe.find_open_file();
        probe.describe_file(CALL + record::FILES[nth]);
        probe.place(none);
    }
    let (needs_file, is_recorded) = (probe.label(), probe.label());
    probe.load(R8, STATE, bytes_of(state::SHAPE) + shape::MODE, 1);
    probe.end_if(R8, Test::Equal, Mode::EntersRing as i32);
    probe.jump_if(R8, Test::Equal, Mode::OnFile as i32, needs_file);
    probe.jump_if(R8, Test::Differs, Mode::Resizes as i32, is_recorded);
    probe.place(needs_file);
    for at in record::FILES {
        probe.get(R1, CALL + at + record::HANDLE);
        probe.jump_if(R1, Test::Differs, 0, is_recorded);
    }
    probe.put(state::SHAPE, 0);
    let end = probe.end;
    probe.jump(end);

    probe.place(is_recorded);
    probe.begin_record(CALL, Kind::Call);
    probe.put(state::QUEUED_NS, 0);
    dirtied_so_far(probe);
    probe.put(CALL + record::DIRTIED_BYTES, R0);
    probe.end_if(R8, Test::Differs, Mode::SubmitsAio as i32);
    asynchronous::send_aio_requests(probe);
}

/// Ends the probe for a 32-bit program, whose calls have other numbers.
fn take_arguments(probe: &mut Probe) {
    let (offsets, state, is_foreign) = if cfg!(target_arch = "x86_64") {
        let offsets = ["di", "si", "dx", "r10", "r8", "r9"];
        const TS_COMPAT: i32 = 2;
        (offsets.map(|name| probe.field(&format!("pt_regs.{name}")).offset), "status", TS_COMPAT)
    } else {
        let first = probe.field("user_pt_regs.regs").offset;
        const TIF_32BIT: i32 = 1 << 22;
        (std::array::from_fn(|nth| first + bytes_of(nth)), "flags", TIF_32BIT)
    };
    probe.member(R1, R9, &format!("task_struct.thread_info.{state}"));
    probe.alu(Alu::And, R1, is_foreign);
    probe.unless(R1, Test::Equal, 0, |probe| {
        probe.count(FOREIGN_CALLS);
        let end = probe.end;
        probe.jump(end);
    });
    probe.task_argument(R2, 0);
    for (nth, offset) in offsets.into_iter().enumerate() {
        probe.load(R1, R2, offset, 8);
        probe.put(CALL + record::ARGUMENTS + nth, R1);
    }
}

/// Puts the argument that the shape names at `place` into R8.
fn named_argument(probe: &mut Probe, place: i32, if_none: Label) {
    probe.load(R1, STATE, bytes_of(state::SHAPE) + place, 1);
    probe.jump_if(R1, Test::Equal, 0, if_none);
    probe.alu(Alu::And, R1, 7);
    probe.alu(Alu::ShiftLeft, R1, 3);
    probe.alu(Alu::Add, R1, STATE);
    probe.load(R8, R1, bytes_of(CALL + record::ARGUMENTS - 1), 8);
}

/// Leaves the thread's count of dirtied bytes in R0.
fn dirtied_so_far(probe: &mut Probe) {
    const COUNT: &str = "task_struct.ioac.write_bytes";
    if probe.btf.field(COUNT).is_none() {
        return probe.set(R0, 0);
    }
    probe.call(Helper::CurrentTask);
    probe.member(R0, R0, COUNT);
}

pub fn at_exit(probe: &mut Probe) {
    probe.call(Helper::CurrentTask);
    probe.state_of(R0, false);
    probe.end_if(R0, Test::Equal, 0);
    probe.set(STATE, R0);
    probe.put(state::IS_IN_CALL, 0);
    probe.load(R8, STATE, bytes_of(state::SHAPE) + shape::MODE, 1);
    probe.end_if(R8, Test::Equal, Mode::Ignored as i32);
    probe.get(R1, state::SHAPE);
    probe.alu(Alu::And, R1, !0xff);
    probe.put(state::SHAPE, R1);
    probe.end_if(R8, Test::Equal, Mode::EntersRing as i32);
    probe.task_argument(R1, 1);
    probe.end_if(R1, Test::Negative, 0);
    probe.put(CALL + record::RESULT, R1);
    dirtied_so_far(probe);
    probe.get(R1, CALL + record::DIRTIED_BYTES);
    probe.alu(Alu::Subtract, R0, R1);
    probe.put(CALL + record::DIRTIED_BYTES, R0);

    let described = probe.label();
    probe.unless(R8, Test::Differs, Mode::Opens as i32, |probe| {
        probe.get(R8, CALL + record::RESULT);
        probe.describe_new_descriptor(CALL);
        probe.jump(described);
    });
    probe.unless(R8, Test::Differs, Mode::Resizes as i32, |probe| {
        probe.get(R8, CALL + record::FILES[0] + record::HANDLE);
        probe.describe_file(CALL + record::FILES[0]);
        probe.jump(described);
    });
    // The kernel has just read the paths, so their pages are in memory now.
    for nth in 0..2 {
        send_path(probe, nth);
    }
    probe.place(described);
    for nth in 0..2 {
        let none = probe.label();
        named_argument(probe, shape::POINTERS[nth], none);
        let (to, word) = (bytes_of(CALL + record::POINTED[nth]), Field { offset: 0, bytes: 8 });
        probe.read_into(STATE, to, R8, word, Helper::ReadUser);
        probe.place(none);
    }
    probe.call(Helper::NowNs);
    probe.put(CALL + record::END_NS, R0);
    probe.end_record(CALL);
    probe.set(R0, 0);
    probe.get(R1, state::QUEUED_NS);
    probe.alu(Alu::Subtract, R0, R1);
    probe.put(state::EXCUSED_NS, R0);

    // Most calls have neither a second file nor a pointer.
    probe.set(R9, bytes_of(record::FILES[1]));
    probe.load(R1, STATE, bytes_of(state::SHAPE) + shape::DESCRIPTORS[1], 1);
    probe.load(R2, STATE, bytes_of(state::SHAPE) + shape::POINTERS[0], 1);
    probe.alu(Alu::Or, R1, R2);
    probe.unless(R1, Test::Equal, 0, |probe| probe.set(R9, bytes_of(record::WORDS)));
    probe.send(CALL, R9);
}

fn send_path(probe: &mut Probe, nth: usize) {
    let [after, in_current, has_start] = [(); 3].map(|()| probe.label());
    named_argument(probe, shape::NAMES[nth], after);
    probe.begin_parts(CALL);
    let first_byte = Field { offset: 0, bytes: 1 };
    probe.read_into(R10, FIRST_BYTE, R8, first_byte, Helper::ReadUser);
    probe.load(R1, R10, FIRST_BYTE, 8);
    probe.jump_if(R1, Test::Equal, 0, after);
    probe.send_text(role::TEXT + nth as u64);
    probe.load(R1, R10, FIRST_BYTE, 8);
    probe.jump_if(R1, Test::Equal, i32::from(b'/'), after);

    named_argument(probe, shape::FOLDERS[nth], in_current);
    probe.keep_low_half(R8);
    probe.set_wide(R1, u64::from(libc::AT_FDCWD as u32));
    probe.jump_if(R8, Test::Equal, R1, in_current);
    probe.find_open_file();
    let path = probe.field("file.f_path");
    probe.alu(Alu::Add, R8, path.offset);
    probe.jump(has_start);
    probe.place(in_current);
    probe.call(Helper::CurrentTask);
    probe.peek(R8, R0, "task_struct.fs");
    let path = probe.field("fs_struct.pwd");
    probe.alu(Alu::Add, R8, path.offset);
    probe.place(has_start);
    probe.send_folders(role::FOLDER + nth as u64);
    probe.place(after);
}
