//! Versions 1 and 4 of the native format, which hold block requests.
//!
//! A record's first byte has the operation in bits 0 and 1 (read, write, flush, discard), FUA in
//! bit 2 and metadata in bit 3. Bits 4 to 7 say which fields follow: time, device, offset and length.
//!
//! Version 4 is written only for a trace with latencies or threads. Two more numbers then end each
//! record: the latency in nanoseconds, and the thread. Zero is unknown.

use std::io::{self, Write};

use super::frames::{
    MAX_PAYLOAD_BYTES, put_difference, take_difference, write_frame, write_last_frames,
};
use crate::trace::encode::Encode;
use crate::trace::malformed::Parsed;
use crate::trace::record::{MAX_LATENCY_NS, Record, Sink};
use crate::trace::request::{Op, Request};

const MAX_RECORD_BYTES: usize = 41;
/// In version 4 each record ends with its latency and its thread.
const MAX_TAIL_BYTES: usize = 20;

// A record's first byte: the operation in the low two bits, then these.
const OPS: [Op; 4] = [Op::Read, Op::Write, Op::Flush, Op::Discard];
const FUA: u8 = 1 << 2;
const META: u8 = 1 << 3;
/// Time, device, offset and length each have a bit from here up, set if the field follows.
const FIRST_FIELD_BIT: u8 = 4;

/// What a field is when a record leaves it out: as in the record before, except that the offset
/// is that record's end. Each frame starts from zeros, so it can be read alone.
#[derive(Default)]
struct Expected([u64; 4]);

impl Expected {
    fn follow(&mut self, [time_ns, device, offset_bytes, len_bytes]: [u64; 4]) {
        self.0 = [time_ns, device, offset_bytes.wrapping_add(len_bytes), len_bytes];
    }
}

pub fn decode(mut payload: &[u8], has_tails: bool, sink: &mut Sink) -> Parsed {
    let mut expected = Expected::default();
    let mut latest_device = None;
    while let Some(&tag) = payload.split_off_first() {
        let mut fields = expected.0;
        for (field, bit) in fields.iter_mut().zip(FIRST_FIELD_BIT..) {
            if tag >> bit & 1 == 1 {
                *field = field.wrapping_add(take_difference(&mut payload)?);
            }
        }
        expected.follow(fields);
        let [time_ns, name, offset_bytes, len_bytes] = fields;
        let device = match latest_device {
            Some((latest, device)) if latest == name => device,
            _ => latest_device.insert((name, sink.device(name.to_string().as_bytes())?)).1,
        };
        let op = OPS[usize::from(tag & 3)];
        let mut record = Record::new(time_ns.into(), device, op, offset_bytes, len_bytes);
        if has_tails {
            record.latency_ns = take_difference(&mut payload)?.min(MAX_LATENCY_NS as u64);
            record.thread = take_difference(&mut payload)? as u32;
        }
        sink.push(Record { fua: tag & FUA != 0, meta: tag & META != 0, ..record })?;
    }
    Ok(())
}

pub struct Encoder {
    header: Vec<u8>,
    has_tails: bool,
    payload: Vec<u8>,
    expected: Expected,
}

impl Encoder {
    pub fn new(header: Vec<u8>, has_tails: bool) -> Self {
        Self { header, has_tails, payload: Vec::new(), expected: Expected::default() }
    }
}

impl Encode for Encoder {
    fn start(&mut self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&self.header)
    }

    fn request(&mut self, request: &Request, out: &mut dyn Write) -> io::Result<()> {
        let tail_bytes = if self.has_tails { MAX_TAIL_BYTES } else { 0 };
        if self.payload.len() + MAX_RECORD_BYTES + tail_bytes > MAX_PAYLOAD_BYTES {
            write_frame(&mut self.payload, out)?;
            self.expected = Expected::default();
        }
        let Request { time_ns, offset_bytes, len_bytes, device, op, fua, meta, .. } = *request;
        let fields = [time_ns, device.into(), offset_bytes, len_bytes];
        let op = OPS.iter().take_while(|other| **other != op).count() as u8;
        let tag_at = self.payload.len();
        self.payload.push(op | if fua { FUA } else { 0 } | if meta { META } else { 0 });
        for ((field, expected), bit) in fields.iter().zip(self.expected.0).zip(FIRST_FIELD_BIT..) {
            if *field != expected {
                self.payload[tag_at] |= 1 << bit;
                put_difference(&mut self.payload, field.wrapping_sub(expected));
            }
        }
        if self.has_tails {
            put_difference(&mut self.payload, request.latency_ns);
            put_difference(&mut self.payload, request.thread.into());
        }
        self.expected.follow(fields);
        Ok(())
    }

    fn end(&mut self, out: &mut dyn Write) -> io::Result<()> {
        write_last_frames(&mut self.payload, out)
    }
}
