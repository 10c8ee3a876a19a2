//! The SYSTOR '17 virtual desktop traces. A request that saw no response has no direction.

use crate::trace::clock::Origin;
use crate::trace::options::Format;
use crate::trace::table::Role::{Device, Latency, Offset, Op, Size, Time};
use crate::trace::table::{OpCodes, TableFormat, UNIX_DATES_NS};

pub const FORMAT: TableFormat = TableFormat {
    format: Format::Systor,
    header: "Timestamp,Response,IOType,LUN,Offset,Size",
    columns: &[Time, Latency, Op, Device, Offset, Size],
    width: 6..=6,
    time_unit_ns: 1_000_000_000,
    offset_unit_bytes: 1,
    size_unit_bytes: 1,
    op_codes: OpCodes::WordsOrBlank,
    origin: Origin::FirstRequest,
    is_typical: |_, record| UNIX_DATES_NS.contains(&record.time_ns),
    assumption: |_, _| None,
    // Rows are written as requests complete, with the time of their arrival.
    sorts_by_time: true,
    ..TableFormat::PLAIN
};
