//! MSR Cambridge. Times are Windows file times: ticks of 100 ns since 1601.

use crate::trace::clock::Origin;
use crate::trace::options::Format;
use crate::trace::table::Role::{Device, Latency, Offset, Op, Size, Subdevice, Time};
use crate::trace::table::{OpCodes, TableFormat, UNIX_DATES_NS};

pub const FORMAT: TableFormat = TableFormat {
    format: Format::Msr,
    header: "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
    columns: &[Time, Device, Subdevice, Op, Offset, Size, Latency],
    width: 7..=7,
    time_unit_ns: 100,
    offset_unit_bytes: 1,
    size_unit_bytes: 1,
    op_codes: OpCodes::Words,
    origin: Origin::FirstRequest,
    is_typical: |row, record| row.cell(Op).len() > 2 || is_file_time(record.time_ns),
    assumption: |first, options| {
        (options.time_unit.is_none() && !is_file_time(first.time_ns)).then_some(
            "times are read as ticks of 100 ns, as in MSR traces, though they are no Windows \
             dates; --time-unit changes that",
        )
    },
    ..TableFormat::PLAIN
};

fn is_file_time(time_ns: i128) -> bool {
    const FROM_1601_TO_1970_NS: i128 = 11_644_473_600_000_000_000;
    UNIX_DATES_NS.contains(&(time_ns - FROM_1601_TO_1970_NS))
}
