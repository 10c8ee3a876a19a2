//! Our own format: compact, checksummed, and able to hold every field. Each version's layout is fixed.
//!
//! Numbers are little-endian. The header is `89 55 42 4A 54 52 43 0A`, a u16 version, and u16 flags,
//! of which 1 means that the trace has no times. Each frame has a u32 length of at most 65,536, a u32
//! CRC-32C of that length and the payload, and the payload. A frame with no payload ends the file.
//!
//! A payload is a row of records, which `requests.rs` and `file_ops.rs` describe. A field is stored
//! as the difference from its expected value, in zigzag LEB128. The expected offset is the end of the
//! previous record. Other fields are expected to stay the same. Each frame starts from zeros.

mod file_ops;
mod frames;
mod requests;

pub use file_ops::OpEncoder;
use frames::Frames;
pub use frames::{put_difference, take_difference};
pub use requests::Encoder;

use crate::base::error::{Error, Result};
use crate::base::warning::Warning;
use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::record::UNTIMED;
use crate::trace::record::{Reader, Sink};
use crate::trace::text::bytes::Bytes;

const MAGIC: &[u8; 8] = b"\x89UBJTRC\n";
/// A block trace that needs no more is still written as version 1, so that every release reads it.
const VERSION_OF_REQUESTS: u16 = 1;
pub const VERSION_OF_FILE_OPS: u16 = 3;
/// Requests with their latencies and threads.
const VERSION_OF_LONG_REQUESTS: u16 = 4;
const HEADER_BYTES: usize = 12;
const FLAG_UNTIMED: u16 = 1;

pub fn header(version: u16, is_untimed: bool) -> Vec<u8> {
    let flags = if is_untimed { FLAG_UNTIMED } else { 0 };
    [&MAGIC[..], &version.to_le_bytes(), &flags.to_le_bytes()].concat()
}

/// A *long* request has its latency and its thread.
pub fn request_encoder(is_long: bool, is_untimed: bool) -> Encoder {
    let version = if is_long { VERSION_OF_LONG_REQUESTS } else { VERSION_OF_REQUESTS };
    Encoder::new(header(version, is_untimed), is_long)
}

pub fn recognises(head: &[u8]) -> bool {
    head.starts_with(MAGIC)
}

pub fn reader(input: Input) -> Result<Reader> {
    let mut bytes = Bytes::binary(&input)?;
    let head = bytes.peek(HEADER_BYTES)?;
    let Some(&[v0, v1, f0, f1]) = head.get(MAGIC.len()..HEADER_BYTES).filter(|_| recognises(head))
    else {
        return Err(Error::input("does not start with a native trace's header; copy it again"));
    };
    let (version, flags) = (u16::from_le_bytes([v0, v1]), u16::from_le_bytes([f0, f1]));
    if !(VERSION_OF_REQUESTS..=VERSION_OF_LONG_REQUESTS).contains(&version)
        || flags & !FLAG_UNTIMED != 0
    {
        return Err(Error::input(format!(
            "is a native trace of version {version} with flags {flags}, which this release cannot \
             read; use a newer ubjbench"
        )));
    }
    let after_header = move || {
        let mut bytes = Bytes::binary(&input)?;
        let header_len = bytes.peek(HEADER_BYTES)?.len().min(HEADER_BYTES);
        bytes.consume(header_len);
        Ok(bytes)
    };
    let message = "the trace has no times, so every request is due at once and no timer fires";
    let warnings = Vec::from_iter((flags == FLAG_UNTIMED).then(|| Warning::new(UNTIMED, message)));
    let is_long = version == VERSION_OF_LONG_REQUESTS;
    let reader = if version == VERSION_OF_REQUESTS || is_long {
        let decode =
            move |payload: &[u8], sink: &mut Sink| requests::decode(payload, is_long, sink);
        let open = move || after_header().map(|bytes| Frames { bytes, decode });
        Reader::new("native", Origin::Own, open)
    } else {
        Reader::of_file_ops("native", move || {
            let mut decoder = file_ops::Decoder::default();
            let decode = move |payload: &[u8], sink: &mut Sink| decoder.decode(payload, sink);
            Ok(Frames { bytes: after_header()?, decode })
        })
    };
    Ok(Reader { warnings, ..reader })
}
