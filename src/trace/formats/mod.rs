//! One file per trace format, and the choice among them.

mod alibaba;
mod arc;
mod baleen;
mod blkparse;
mod blkreplay;
mod blktrace;
mod cloudphysics;
pub(super) mod csv;
pub(super) mod disksim;
mod etw;
pub(super) mod fio;
mod fio_log;
mod fiu;
mod ftrace;
mod heimdall;
mod hfplayer;
mod kernel_event;
mod mqsim;
mod msr;
pub(super) mod native;
mod nexus5;
mod oracle_general;
mod perf_trace;
mod procmon;
mod snoop;
mod spc;
mod systor;
mod tencent;
mod thesios;
mod unreplayable;
mod vscsi;

use super::input::Inputs;
use super::options::{Events, Format, TraceOptions};
use super::record::Reader;
use super::table::{self, TableFormat};
use super::text::asides::has_named_values;
use super::text::bytes::Bytes;
use super::text::lines::Sample;
use super::text::numbers::quoted;
use crate::base::error::{Error, Result};

/// Where two explain a file equally well, the earlier is taken.
const TABLES: [&TableFormat; 19] = [
    &msr::FORMAT,
    &systor::FORMAT,
    &alibaba::FORMAT,
    &tencent::FORMAT,
    &spc::FORMAT,
    &fiu::FORMAT,
    &heimdall::FORMAT,
    &heimdall::IN_NANOSECONDS,
    &mqsim::FORMAT,
    &disksim::FORMAT,
    &cloudphysics::FORMAT,
    &blkreplay::FORMAT,
    &nexus5::FORMAT,
    &baleen::FORMAT,
    &baleen::EARLY,
    &thesios::FORMAT,
    &hfplayer::FORMAT,
    &fio_log::FORMAT,
    &arc::FORMAT,
];

/// How many of a binary file's first bytes decide its format.
const HEAD_BYTES: usize = 4096;

/// A format, or for a table the exact form of it.
enum Choice {
    Table(&'static TableFormat),
    Other(Format),
}

/// The reader for a block trace, in the format that the user names or its content shows.
pub fn reader_for(inputs: &Inputs, options: &TraceOptions) -> Result<Reader> {
    let input = inputs.members[0].clone();
    let name = input.name.clone();
    let head =
        Vec::from_iter(Bytes::binary(&input)?.peek(HEAD_BYTES)?.iter().copied().take(HEAD_BYTES));
    let sample = Sample::of(&input)?;
    let choice =
        match options.format {
            None | Some(Format::Blktrace) if inputs.members.len() > 1 => {
                Ok(Choice::Other(Format::Blktrace))
            }
            _ if inputs.members.len() > 1 => {
                Err(Error::input("is named as one of a blktrace set; leave out --format"))
            }
            Some(format) => Ok(table::form_of(format, &TABLES, &sample)
                .map_or(Choice::Other(format), Choice::Table)),
            None => detect(&name, &head, &sample, options),
        };
    let build = |choice| match choice {
        Choice::Table(table) => table.reader(input, &sample, options),
        Choice::Other(format) => build(format, inputs, &head, &sample, options),
    };
    choice.and_then(build).map_err(|error| error.at(name))
}

fn detect(name: &str, head: &[u8], sample: &Sample, options: &TraceOptions) -> Result<Choice> {
    if let Some(said) = unreplayable::by_mark(head) {
        return Err(Error::input(said));
    }
    // With such flags the user has taken it for a plain table.
    let has_table_flags = options.refuse_flags_except("", &[]).is_err();
    Ok(Choice::Other(match () {
        () if blktrace::recognises(head) => Format::Blktrace,
        () if native::recognises(head) => Format::Native,
        () if options.columns.is_some() => Format::Csv,
        () if let Some(said) = unreplayable::by_signature(sample) => {
            return Err(Error::input(said));
        }
        () if vscsi::recognises(head) => Format::Vscsi,
        () if oracle_general::recognises(head) => Format::OracleGeneral,
        () if fio::recognises(sample) => Format::Fio,
        () if blkparse::recognises(sample) => Format::Blkparse,
        () if ftrace::recognises(sample) => Format::Ftrace,
        () if etw::recognises(sample) => Format::Etw,
        () if procmon::recognises(sample) => Format::Procmon,
        () if let Some(format) = snoop::recognises(sample).filter(|_| !has_table_flags) => format,
        () if let Some(flaw) = fio_log::flaw(sample) => return Err(Error::input(flaw)),
        () if let Some(table) = table::detect(&TABLES, sample) => return Ok(Choice::Table(table)),
        () if csv::has_addresses(sample) => Format::Csv,
        () if let Some(said) = unreplayable::by_words(name, sample) => {
            return Err(Error::input(said));
        }
        () if ftrace::has_other_events(sample) => Format::Ftrace,
        () if csv::recognises(sample) => Format::Csv,
        () => return Err(unknown_format(head, sample)),
    }))
}

fn unknown_format(head: &[u8], sample: &Sample) -> Error {
    Error::input(match sample.lines().find(|line| !line.starts_with(b"#")) {
        None => "holds no records; check that the capture or the copy finished".into(),
        Some(_) if head.iter().all(|byte| *byte == 0) => {
            "starts with zeros, as a blktrace file does that saw no events; capture again".into()
        }
        Some(line) if line.iter().any(|byte| *byte < b'\t') => {
            "is binary, but no blktrace, vscsi, oracleGeneral or native trace; check the path"
                .into()
        }
        Some(line) if has_named_values(line) => format!(
            "is in no known trace format: its lines give each value a name, as in {}. Make a CSV \
             of them, with a header such as time_us,file,op,offset_bytes,size_bytes",
            quoted(line)
        ),
        Some(_) if let Some((format, flaw)) = table::near_miss(&TABLES, sample) => format!(
            "is in no known trace format: it has the columns of {}, but {}; correct that, or \
             describe the columns, as in --columns time:us,op,offset:sectors,size:bytes",
            format.name(),
            flaw.0
        ),
        Some(line) => format!(
            "is in no known trace format: it starts with {}. Name the format with --format to \
             see what is wrong, or a table's columns, as in --columns \
             time:us,op,offset:sectors,size:bytes",
            quoted(line)
        ),
    })
}

fn build(
    format: Format,
    inputs: &Inputs,
    head: &[u8],
    sample: &Sample,
    options: &TraceOptions,
) -> Result<Reader> {
    let (input, selected) = (inputs.members[0].clone(), options.device.clone());
    let wants_issue_times = options.events == Some(Events::D);
    let fixed = || options.refuse_flags_except(&format.name(), &[]);
    match format {
        Format::Blktrace => fixed().map(|()| blktrace::reader(inputs.members.clone(), selected)),
        Format::Blkparse => fixed().map(|()| blkparse::reader(input, selected)),
        Format::Ftrace => fixed().map(|()| ftrace::reader(input, sample, selected)),
        Format::Native => fixed().and_then(|()| native::reader(input)),
        Format::Biosnoop | Format::Iosnoop => {
            fixed().and_then(|()| snoop::reader(input, sample, wants_issue_times))
        }
        Format::Etw => fixed().map(|()| etw::reader(input, wants_issue_times)),
        Format::OracleGeneral => fixed().map(|()| oracle_general::reader(input)),
        Format::Procmon => fixed().and_then(|()| procmon::reader(input, sample)),
        Format::Vscsi => fixed().map(|()| vscsi::reader(input, head)),
        Format::Fio => fio::reader(input, sample, options),
        _ => csv::reader(input, sample, options),
    }
}
