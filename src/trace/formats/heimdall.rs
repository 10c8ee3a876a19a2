//! DiskSim's five columns with addresses and sizes in bytes, as Heimdall's traces have them. Only the
//! values tell the two apart.
//!
//! Nearly all of them are multiples of 512. Two such traces still count in sectors: one that `convert`
//! wrote, with one size and six decimals, and one sequential stream of a size from 1024 to 3584. The
//! times are milliseconds, or nanoseconds if they are whole and 1000 or more apart on average.

use crate::base::units::{BLOCK_BYTES, SECTOR_BYTES};
use crate::trace::clock::Origin;
use crate::trace::options::Format;
use crate::trace::table::Role::{Device, Offset, Op, Size, Time};
use crate::trace::table::{OpCodes, Row, TableFormat};

pub const FORMAT: TableFormat = TableFormat {
    format: Format::Heimdall,
    header: "timestamp_ms,device,offset_bytes,size_bytes,is_read",
    columns: &[Time, Device, Offset, Size, Op],
    width: 5..=5,
    time_unit_ns: 1_000_000,
    origin: Origin::OwnIfNear,
    op_codes: OpCodes::ReadIs(1),
    is_typical: |row, _| row.number(Device).is_some() && row.cell(Op).len() == 1,
    suits: |rows| is_in_bytes(rows) && !counts_nanoseconds(rows),
    assumption: |_, options| {
        options.format.is_none().then_some(
            "the file gives no units; its addresses and sizes are multiples of 512, so it is read as Heimdall: \
             milliseconds, bytes, 1 for a read. For sectors, pass --format disksim",
        )
    },
    is_headerless: true,
    ..TableFormat::PLAIN
};

/// The same with MQSim's times.
pub const IN_NANOSECONDS: TableFormat = TableFormat {
    format: Format::Mqsim,
    origin: Origin::FirstRequest,
    header: "timestamp_ns,device,offset_bytes,size_bytes,is_read",
    time_unit_ns: 1,
    suits: |rows| is_in_bytes(rows) && counts_nanoseconds(rows),
    assumption: |_, _| {
        Some(
            "the file gives no units; its times are whole and its addresses and sizes are multiples of 512, so it is \
             read as nanoseconds, bytes, 1 for a read. --time-unit changes the first; for sectors, pass --format mqsim",
        )
    },
    ..FORMAT
};

/// Whole times that lie a thousand or more apart, on average.
fn counts_nanoseconds(rows: &[Row]) -> bool {
    let times = rows.iter().map(|row| row.number(Time)).collect::<Option<Vec<_>>>();
    times.is_some_and(|times| {
        times[times.len() - 1].saturating_sub(times[0]) >= 1000 * (times.len() as u64 - 1)
    })
}

/// As sectors, nearly all of these requests would be whole multiples of 256 KiB, at such addresses.
/// Only a test of streaming looks like that.
fn is_in_bytes(rows: &[Row]) -> bool {
    let share = |role, test: fn(u64) -> bool| {
        rows.iter().filter(|row| row.number(role).is_some_and(test)).count() as f64
            / rows.len() as f64
    };
    let is_whole_sectors = |value| value % SECTOR_BYTES == 0;
    let is_beyond_any_disk = |sectors| sectors >= 1 << 37;
    // DiskSim itself, and `convert`, write six decimals.
    let has_six_decimals =
        |row: &Row| row.cell(Time).iter().rev().position(|byte| *byte == b'.') == Some(6);
    let size = rows[0].number(Size).unwrap_or(0);
    let follows = |pair: &[Row]| {
        pair[0].number(Offset).and_then(|it| it.checked_add(size)) == pair[1].number(Offset)
    };
    // 1024 or 2048 is a usual count of sectors for a stream, and an unusual count of bytes.
    let is_small_stream =
        (2 * SECTOR_BYTES..BLOCK_BYTES).contains(&size) && rows.windows(2).all(follows);
    let is_streaming = rows.iter().all(|row| row.number(Size) == Some(size))
        && (is_small_stream || rows.iter().all(has_six_decimals));
    share(Size, is_whole_sectors) >= 0.9
        && share(Offset, is_whole_sectors) >= 0.9
        && (!is_streaming || share(Offset, is_beyond_any_disk) > 0.0)
}
