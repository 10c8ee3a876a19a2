//! Versions 2 and 3 of the native format, which hold file operations. Version 3 only adds to
//! version 2, so one decoder reads both.
//!
//! A record's first byte is the call, numbered as in `trace/file_ops/op.rs`. The bits of a u16 then
//! say which fields follow: time, think time, file, offset, length, thread, flags, two names and a
//! second file. A name is three fields: its number, its folder and its length. A first byte of 255 is
//! followed by the tracer's cost that was taken out, in nanoseconds.
//!
//! Version 3 has more calls and flags. Its 15th field names another thread's operation that this one
//! waited for. After a first byte of 254, the rest of the frame is JSON: the capture's check of
//! itself, and its warnings.

use std::io::{self, Write};

use super::frames::{
    MAX_PAYLOAD_BYTES, put_difference, take_difference, write_frame, write_last_frames,
};
use crate::trace::clock::MAX_TIME_NS;
use crate::trace::file_ops::{Call, Doubts, FIELDS, FileOp, Tree};
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::record::Sink;

const MAX_RECORD_BYTES: usize = 3 + 10 * FIELDS;
/// A first byte that is no call: a number follows, which is the tracer's cost in nanoseconds.
const TRACER_COST: u8 = 0xff;
/// Another such byte: the rest of the frame is the trace's doubts, as JSON.
const DOUBTS: u8 = 0xfe;

/// What the fields are when a record leaves them out: as in the record before, except that the
/// offset is that record's end. Each frame starts from zeros.
fn expected_after(op: &FileOp) -> [u64; FIELDS] {
    FileOp { offset_bytes: op.offset_bytes.wrapping_add(op.len_bytes), ..*op }.fields()
}

/// It checks each operation against those before it, so that later stages can trust them.
#[derive(Default)]
pub struct Decoder {
    tree: Tree,
    time_ns: u64,
}

impl Decoder {
    pub fn decode(&mut self, mut payload: &[u8], sink: &mut Sink) -> Parsed {
        let mut fields = [0u64; FIELDS];
        let wrong = |what: &str| Malformed(format!("an operation in this frame has {what}"));
        while let Some(&code) = payload.split_off_first() {
            if code == TRACER_COST {
                sink.op_counter.tracer_ns = take_difference(&mut payload)?;
                continue;
            }
            if code == DOUBTS {
                let doubts = serde_json::from_slice(payload).map_err(|cause| {
                    Malformed(format!("the capture's doubts are damaged: {cause}"))
                })?;
                sink.take_doubts(doubts);
                return Ok(());
            }
            let call = *Call::ALL.get(usize::from(code)).ok_or_else(|| wrong("an unknown call"))?;
            let present = payload.split_off(..2).ok_or_else(|| wrong("no end"))?;
            let present = u16::from_le_bytes([present[0], present[1]]);
            for (field, _) in fields.iter_mut().zip(0..).filter(|(_, bit)| present >> bit & 1 == 1)
            {
                *field = field.wrapping_add(take_difference(&mut payload)?);
            }
            let op =
                FileOp::from_fields(call, fields).ok_or_else(|| wrong("a field out of range"))?;
            if op.time_ns < self.time_ns || i128::from(op.time_ns.max(op.think_ns)) > MAX_TIME_NS {
                return Err(wrong("a time that steps back, or is over a century"));
            }
            self.tree.apply(&op)?;
            (self.time_ns, fields) = (op.time_ns, expected_after(&op));
            sink.push_op(op);
            sink.count_record();
        }
        Ok(())
    }
}

pub struct OpEncoder {
    payload: Vec<u8>,
    expected: [u64; FIELDS],
}

impl OpEncoder {
    pub fn new(tracer_ns: u64) -> Self {
        let mut payload = vec![TRACER_COST];
        put_difference(&mut payload, tracer_ns);
        Self { payload, expected: [0; FIELDS] }
    }

    /// Comes before the first operation, so that a trace that is cut off keeps its doubts.
    pub fn add_doubts(&mut self, doubts: &Doubts, out: &mut dyn Write) -> io::Result<()> {
        self.payload.push(DOUBTS);
        serde_json::to_writer(&mut self.payload, doubts)?;
        if self.payload.len() > MAX_PAYLOAD_BYTES {
            return Err(io::Error::other("the trace's warnings do not fit in one frame"));
        }
        write_frame(&mut self.payload, out)
    }

    pub fn add(&mut self, op: &FileOp, out: &mut dyn Write) -> io::Result<()> {
        if self.payload.len() + MAX_RECORD_BYTES > MAX_PAYLOAD_BYTES {
            write_frame(&mut self.payload, out)?;
            self.expected = [0; FIELDS];
        }
        let differences =
            op.fields().into_iter().zip(self.expected).map(|(is, was)| is.wrapping_sub(was));
        let present =
            differences.clone().rev().fold(0u16, |bits, it| bits << 1 | u16::from(it != 0));
        self.payload.push(op.call as u8);
        self.payload.extend(present.to_le_bytes());
        differences.filter(|it| *it != 0).for_each(|it| put_difference(&mut self.payload, it));
        self.expected = expected_after(op);
        Ok(())
    }

    pub fn end(&mut self, out: &mut dyn Write) -> io::Result<()> {
        write_last_frames(&mut self.payload, out)
    }
}
