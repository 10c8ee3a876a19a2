//! The probes that see I/O through a mapping.

use super::super::bpf::Reg::*;
use super::super::bpf::{Alu, Field, Test};
use super::super::record::{self, Kind};
use super::super::shape::{self, Mode};
use super::builder::{Probe, STATE, bytes_of};
use super::state::{self, CALL, OTHER};

const FIRST_PAGE: usize = OTHER + record::ARGUMENTS;
/// The last page of a read, or the order of a dirtied folio.
const EXTENT: usize = FIRST_PAGE + 1;

/// Sends the record. R8 holds the file's `address_space`.
fn send(probe: &mut Probe) {
    probe.peek(R9, R8, "address_space.host");
    probe.peek_into(OTHER + record::FILES[0] + record::TYPE, R9, "inode.i_mode");
    probe.describe_inode(OTHER + record::FILES[0]);
    probe.put(OTHER + record::FILES[0] + record::HANDLE, 1);
    probe.send_other(record::FILES[1]);
}

fn send_read(probe: &mut Probe, last_page_argument: usize) {
    probe.enter_current_thread();
    probe.begin_record(OTHER, Kind::MappedRead);
    for (word, nth) in [(FIRST_PAGE, 1), (EXTENT, last_page_argument)] {
        probe.argument(R0, nth);
        probe.put(word, R0);
    }
    probe.argument(R8, 0);
    send(probe);
}

pub fn at_fault(probe: &mut Probe) {
    send_read(probe, 1);
}

/// The kernel maps the cached pages around a fault too. The program can then read them unseen.
pub fn at_mapping_of_pages(probe: &mut Probe) {
    send_read(probe, 2);
}

/// For older kernels: a page that enters the cache outside any system call was read by a fault.
pub fn at_miss(probe: &mut Probe) {
    probe.enter_current_thread();
    let end = probe.end;
    probe.jump_if_io_worker(R9, end);
    probe.get(R1, state::IS_IN_CALL);
    probe.end_if(R1, Test::Differs, 0);
    probe.begin_record(OTHER, Kind::MappedRead);
    describe_folio(probe);
    probe.set(R0, 1);
    probe.get(R1, EXTENT);
    probe.alu(Alu::ShiftLeft, R0, R1);
    probe.alu(Alu::Subtract, R0, 1);
    probe.get(R1, FIRST_PAGE);
    probe.alu(Alu::Add, R0, R1);
    probe.put(EXTENT, R0);
    probe.peek(R8, R8, "folio.mapping");
    send(probe);
}

/// A folio that becomes dirty outside any system call was written through a mapping.
pub fn at_dirtying(probe: &mut Probe) {
    let [is_asynchronous, has_kind] = [(); 2].map(|()| probe.label());
    probe.enter_current_thread();
    probe.jump_if_io_worker(R9, is_asynchronous);
    probe.load(R1, STATE, bytes_of(state::SHAPE) + shape::MODE, 1);
    probe.jump_if(R1, Test::Equal, Mode::EntersRing as i32, is_asynchronous);
    probe.get(R1, state::IS_IN_CALL);
    probe.unless(R1, Test::Equal, 0, end_unless_call_fills_mapping);
    probe.begin_record(OTHER, Kind::MappedWrite);
    probe.jump(has_kind);
    probe.place(is_asynchronous);
    probe.begin_record(OTHER, Kind::AsynchronousDirtying);
    probe.place(has_kind);
    describe_folio(probe);
    probe.argument(R8, 1);
    send(probe);
}

/// A call such as `read` or `recv` may put its data into a mapping. It then dirties a regular file
/// that it does not name.
fn end_unless_call_fills_mapping(probe: &mut Probe) {
    probe.argument(R8, 1);
    probe.peek(R9, R8, "address_space.host");
    probe.load(R1, STATE, bytes_of(state::SHAPE) + shape::MODE, 1);
    probe.unless(R1, Test::Equal, Mode::Ignored as i32, |probe| {
        probe.end_if(R1, Test::Differs, Mode::OnFile as i32);
        probe.get(R1, CALL + record::FILES[1] + record::HANDLE);
        probe.end_if(R1, Test::Differs, 0);
        probe.peek(R0, R9, "inode.i_ino");
        probe.get(R1, CALL + record::FILES[0] + record::INODE);
        probe.end_if(R0, Test::Equal, R1);
    });
    probe.peek(R0, R9, "inode.i_mode");
    probe.alu(Alu::And, R0, libc::S_IFMT as i32);
    probe.end_if(R0, Test::Differs, libc::S_IFREG as i32);
}

/// Stores the first page and the order of the folio in the first argument. Leaves the folio in R8.
fn describe_folio(probe: &mut Probe) {
    probe.argument(R8, 0);
    probe.peek_into(FIRST_PAGE, R8, "folio.index");
    probe.put(EXTENT, 0);
    let Some(head_bit) = probe.btf.constant("pageflags", "PG_head") else { return };
    let order = Field { bytes: 1, ..probe.field("folio._folio_order folio._flags_1") };
    probe.peek(R0, R8, "folio.flags");
    probe.alu(Alu::And, R0, 1 << head_bit);
    probe.unless(R0, Test::Equal, 0, |probe| {
        probe.peek_at(R0, R8, order);
        probe.put(EXTENT, R0);
    });
}
