//! Block events as `perf trace` prints them. Each line is put into ftrace's form, and read as that.
//!
//! `2.500 db/611 block:block_rq_issue(dev: 271581184, sector: 4224, nr_sector: 16, rwbs: "R", …)`
//!
//! The time is in milliseconds. A field whose value is zero is left out.

use memchr::memmem;

use super::blkparse::is_device;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::text::lines::Words;
use crate::trace::text::numbers::{self, quoted};

const SUBSYSTEM: &[u8] = b" block:";
/// Inside the kernel, a device's number has this many bits for the minor.
const MINOR_BITS: u32 = 20;

/// The time, the event's name and its fields.
fn split(line: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let time = Words(line).next().filter(|time| numbers::is_number(time))?;
    let event = &line[memmem::find(line, SUBSYSTEM)? + SUBSYSTEM.len()..];
    let end = event.iter().position(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_')?;
    match &event[end..] {
        [b'(', fields @ ..] | [b':', fields @ ..] if !fields.starts_with(b" ") => {
            Some((time, &event[..end], fields))
        }
        _ => None,
    }
}

pub fn is_event(line: &[u8]) -> bool {
    split(line).is_some()
}

/// `None` for a line that is no block event.
pub fn as_ftrace(line: &[u8]) -> Parsed<Option<Vec<u8>>> {
    let Some((time, name, fields)) = split(line) else { return Ok(None) };
    let time_ns = numbers::time_ns(time, 1_000_000)?;
    let (seconds, fraction_ns) = (time_ns / 1_000_000_000, time_ns % 1_000_000_000);
    let before_event = &line[..memmem::find(line, SUBSYSTEM).unwrap_or(0)];
    let thread = before_event.rsplit(|byte| *byte == b'/').next().map_or(0, numbers::thread_id);
    let mut text =
        format!("{thread} {seconds}.{:09}: {}: ", fraction_ns.abs(), name.escape_ascii());
    // With --libtraceevent_print, and in early versions, the fields have ftrace's form already.
    if Words(fields).next().is_some_and(is_device) {
        text += String::from_utf8_lossy(fields).trim_end_matches(')');
    } else if let Some(fields) = fields.strip_suffix(b")") {
        text += &in_ftrace_form(fields)?;
    } else {
        return Err(Malformed(format!("{} does not end with `)`", quoted(line))));
    }
    Ok(Some(text.into_bytes()))
}

fn in_ftrace_form(fields: &[u8]) -> Parsed<String> {
    let text = |name: &str| {
        let mut pairs = fields.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        let value =
            pairs.find_map(|pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b":"))?;
        Some(value.trim_ascii())
    };
    let number = |name: &str| match text(name) {
        None => Ok(0),
        Some(b"-1") => Ok(u64::MAX),
        Some(value) => numbers::whole(value, name),
    };
    let device = |name: &str| {
        number(name).map(|it| format!("{},{}", it >> MINOR_BITS, it & ((1 << MINOR_BITS) - 1)))
    };
    let word = |name: &str| {
        String::from_utf8_lossy(text(name).unwrap_or_default()).trim_matches('"').to_owned()
    };
    if word("rwbs").starts_with("0x") {
        return Err(Malformed(
            "this perf prints an address in place of the kind of request (use `perf record` and \
             `perf script` instead)"
                .into(),
        ));
    }
    let start = format!("{} {} {}", device("dev")?, word("rwbs"), number("sector")?);
    Ok(if text("new_sector").is_some() {
        format!("{start} / {}", number("new_sector")?)
    } else if text("old_dev").is_some() {
        let (from, from_sector) = (device("old_dev")?, number("old_sector")?);
        format!("{start} + {} <- ({from}) {from_sector}", number("nr_sector")?)
    } else {
        format!("{start} + {} [{}]", number("nr_sector")?, word("comm"))
    })
}
