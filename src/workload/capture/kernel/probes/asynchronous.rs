//! The probes that see Linux AIO and io_uring.

use super::super::bpf::Reg::*;
use super::super::bpf::{Alu, Btf, Field, Helper, Test};
use super::super::record::{self, IOCB_WORDS, Kind, MAX_PART_LEN, role};
use super::builder::{Probe, STATE, bytes_of};
use super::state::{self, CALL, OTHER};

/// The reader counts the requests of one `io_submit` beyond this many as lost.
const MAX_AIO_REQUESTS: i32 = 512;
/// A place on the stack.
const REQUEST_NUMBER: i32 = -40;

/// From include/uapi/linux/io_uring.h.
pub mod opcode {
    pub const READS: [u64; 4] = [1, 4, 22, 60];
    pub const WRITES: [u64; 4] = [2, 5, 23, 61];
    pub const FSYNC: u64 = 3;
    pub const SYNC_RANGE: u64 = 8;
    pub const ALLOCATE: u64 = 17;
    pub const ADVISE: u64 = 24;
    pub const TRUNCATE: u64 = 55;
    pub const OPENS: [u64; 2] = [18, 28];
    /// Splice, and the changes of names and of extended attributes.
    pub const NOT_MODELLED: [u64; 8] = [30, 35, 36, 37, 38, 39, 41, 42];
}

/// Where the kernel keeps the arguments in a request of io_uring.
#[derive(Clone)]
pub struct RingLayout {
    pub transfer_offset: Field,
    pub transfer_flags: Field,
    /// Of a sync or an allocation: the offset, the length, the flags and the mode.
    pub sync: [Field; 4],
    /// The offset, the length and the advice.
    pub advice: [Field; 3],
    pub truncated_size: Field,
    pub open_flags: Field,
    pub open_slot: Field,
}

impl RingLayout {
    pub fn of(btf: &Btf) -> Option<Self> {
        // Requests have had this shape since Linux 6.0.
        btf.field("io_kiocb.cmd")?;
        let field = |path: &str| btf.field(path).unwrap_or_default();
        Some(Self {
            transfer_offset: btf.field("io_rw.kiocb.ki_pos")?,
            transfer_flags: btf.field("io_rw.flags")?,
            sync: ["off", "len", "flags", "mode"].map(|name| field(&format!("io_sync.{name}"))),
            advice: ["offset", "len", "advice"].map(|name| field(&format!("io_fadvise.{name}"))),
            truncated_size: field("io_ftrunc.len"),
            open_flags: field("io_open.how.flags"),
            open_slot: field("io_open.file_slot"),
        })
    }
}

/// Begins the record of the request in the tracepoint's argument, if it may concern a file. Leaves
/// the request in R8.
fn begin_request(probe: &mut Probe, argument: usize, kind: Kind) {
    use opcode::*;
    let single = [FSYNC, SYNC_RANGE, ALLOCATE, ADVISE, TRUNCATE];
    let wanted = [&READS[..], &WRITES, &OPENS, &NOT_MODELLED, &single].concat();
    probe.enter_current_thread();
    probe.argument(R8, argument);
    probe.end_if(R8, Test::Equal, 0);
    probe.peek(R0, R8, "io_kiocb.opcode");
    probe.end_if(R0, Test::AtLeast, 64);
    probe.set_wide(R1, wanted.iter().map(|opcode| 1 << opcode).sum());
    probe.alu(Alu::ShiftRight, R1, R0);
    probe.alu(Alu::And, R1, 1);
    probe.end_if(R1, Test::Equal, 0);
    probe.put(OTHER + record::NUMBER, R0);
    probe.put(OTHER + record::HANDLE_OF_REQUEST, R8);
    probe.begin_record(OTHER, kind);
}

pub fn at_submission(probe: &mut Probe) {
    begin_request(probe, 0, Kind::RingSubmission);
    let start = Field { bytes: 8 * record::REQUEST_WORDS as u32, ..probe.field("io_kiocb.cmd") };
    probe.read_into(STATE, bytes_of(OTHER + record::REQUEST), R8, start, Helper::ReadKernel);
    probe.send_other(record::REQUEST + record::REQUEST_WORDS);
}

/// Only now is the request's file known.
pub fn at_completion(probe: &mut Probe) {
    let [opens, described] = [(); 2].map(|()| probe.label());
    begin_request(probe, 1, Kind::RingCompletion);
    probe.peek_into(OTHER + record::RESULT, R8, "io_kiocb.cqe.res");
    probe.get(R1, OTHER + record::NUMBER);
    for opcode in opcode::OPENS {
        probe.jump_if(R1, Test::Equal, opcode as i32, opens);
    }
    probe.peek(R8, R8, "io_kiocb.file");
    probe.describe_file(OTHER + record::FILES[0]);
    probe.jump(described);
    probe.place(opens);
    probe.get(R8, OTHER + record::RESULT);
    probe.describe_new_descriptor(OTHER);
    probe.place(described);
    probe.send_other(record::FILES[1]);
}

/// At the start of `io_submit`. Afterwards the program may use the requests' memory again.
pub fn send_aio_requests(probe: &mut Probe) {
    const IOCB: usize = state::PART + record::PART_BYTES;
    const VECTORED: [i32; 2] = [7, 8];
    probe.begin_parts(CALL);
    probe.repeat(REQUEST_NUMBER, MAX_AIO_REQUESTS, |probe| {
        probe.load(R8, R10, REQUEST_NUMBER, 8);
        probe.get(R1, CALL + record::ARGUMENTS + 1);
        probe.end_if(R8, Test::AtLeast, R1);
        probe.alu(Alu::ShiftLeft, R8, 3);
        probe.get(R1, CALL + record::ARGUMENTS + 2);
        probe.alu(Alu::Add, R8, R1);
        for words in [1, IOCB_WORDS as u32] {
            let whole = Field { offset: 0, bytes: 8 * words };
            probe.read_into(STATE, bytes_of(IOCB), R8, whole, Helper::ReadUser);
            probe.get(R8, IOCB);
        }
        probe.load(R8, STATE, bytes_of(IOCB) + 20, 4);
        probe.find_open_file();
        probe.describe_file(IOCB + IOCB_WORDS);
        probe.set(R0, bytes_of(record::AIO_REQUEST_WORDS));
        probe.send_part(role::AIO_REQUEST, R0);

        let next = probe.label();
        probe.load(R1, STATE, bytes_of(IOCB) + 16, 2);
        probe.jump_if(R1, Test::Below, VECTORED[0], next);
        probe.jump_if(R1, Test::Above, VECTORED[1], next);
        probe.get(R9, IOCB + 4);
        probe.alu(Alu::ShiftLeft, R9, 4);
        probe.unless(R9, Test::AtMost, MAX_PART_LEN as i32, |probe| {
            probe.set(R9, MAX_PART_LEN as i32)
        });
        probe.get(R3, IOCB + 3);
        probe.set_address(R1, STATE, bytes_of(IOCB));
        probe.set(R2, R9);
        probe.call(Helper::ReadUser);
        probe.send_part(role::AIO_VECTORS, R9);
        probe.place(next);
    });
}
