//! The Nexus 5 smartphone traces of BIOTracer: sector, sectors, bytes, flags and four times, of which
//! the first is when the request was made and the last when it completed.

use crate::base::units::SECTOR_BYTES;
use crate::trace::options::Format;
use crate::trace::table::Role::{End, Extra, Ignored, Offset, Op, Size, Time};
use crate::trace::table::{OpCodes, TableFormat};

pub const FORMAT: TableFormat = TableFormat {
    format: Format::Nexus5,
    header: "start_sector,sectors,bytes,access_type,generate_time,process_time,submit_time,finish_time",
    columns: &[Offset, Extra, Size, Op, Time, Ignored, Ignored, End],
    width: 8..=8,
    offset_unit_bytes: 512,
    op_codes: OpCodes::LowBitWrites,
    sorts_by_time: true,
    is_typical: |row, record| {
        // The driver may add a block of its own to the sectors.
        let sectors = record.len_bytes / SECTOR_BYTES;
        row.cell(Time).contains(&b'.')
            && row.number(Op).is_some_and(|flags| flags < 8)
            && row.number(Extra).is_some_and(|counted| (sectors..=sectors + 8).contains(&counted))
    },
    is_headerless: true,
    ..TableFormat::PLAIN
};
