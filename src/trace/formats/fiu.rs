//! The FIU traces (IODedup, SRCMap). Their files end in `.blkparse` but are not its output.

use crate::trace::clock::Origin;
use crate::trace::options::Format;
use crate::trace::table::Role::{Device, Offset, Op, Process, Size, Subdevice, Thread, Time};
use crate::trace::table::{OpCodes, TableFormat};

pub const FORMAT: TableFormat = TableFormat {
    format: Format::Fiu,
    header: "timestamp,pid,process,lba,size,op,major,minor,md5",
    columns: &[Time, Thread, Process, Offset, Size, Op, Device, Subdevice],
    width: 8..=9,
    time_unit_ns: 1,
    offset_unit_bytes: 512,
    size_unit_bytes: 512,
    op_codes: OpCodes::Words,
    origin: Origin::FirstRequest,
    is_typical: |row, _| {
        [Time, Device, Subdevice].iter().all(|role| row.cell(*role).iter().all(u8::is_ascii_digit))
    },
    assumption: |_, _| None,
    ..TableFormat::PLAIN
};
