//! What the names in a header row say about its columns.

use super::cells::Separator;
use super::layout::MAX_HEADINGS;
use super::meaning::{Meaning, Role};
use super::names::normalised;
use super::operations::OpCodes;
use super::other_events::is_other_event;
use crate::trace::request::Op;
use crate::trace::text::asides::has_named_values;
use crate::trace::text::clock_times::{date_ns, time_of_day_ns};
use crate::trace::text::lines::Sample;
use crate::trace::text::numbers;

pub struct Header {
    pub names: Vec<String>,
    pub meanings: Vec<Meaning>,
}

impl Header {
    /// Of the lines above the data, the one that names most columns. It may be a `#` comment.
    pub fn find(sample: &Sample, separator: Separator) -> Option<Self> {
        let headings =
            sample.lines().take(MAX_HEADINGS).take_while(|line| separator.is_heading(line));
        let headers = headings.filter(|line| !has_named_values(line)).map(|line| {
            let mut cells = separator.cells(line.strip_prefix(b"#").unwrap_or(line));
            // As in `# Format: time op offset size`.
            if separator == Separator::Blanks
                && cells.first().is_some_and(|cell| cell.ends_with(b":"))
            {
                cells.remove(0);
            }
            let names =
                Vec::from_iter(cells.iter().map(|c| String::from_utf8_lossy(c).into_owned()));
            Self { meanings: names.iter().map(|name| Meaning::of(name)).collect(), names }
        });
        let headers = headers.filter(|header| header.width() > 1);
        headers.max_by_key(|header| (header.recognised().saturating_sub(1), header.width()))
    }

    /// Settles by their values and their ranks what the names alone leave in doubt.
    pub fn weigh(&mut self, rows: &[Vec<&[u8]>], needs_operation: bool) {
        let cells =
            |column: usize| Vec::from_iter(rows.iter().filter_map(|row| row.get(column).copied()));
        let operations =
            Vec::from_iter((0..self.meanings.len()).filter(|it| holds_operations(&cells(*it))));
        for (column, meaning) in self.meanings.iter_mut().enumerate() {
            let is_sound = match meaning.role {
                // `T` may be the type, and `type` something other than the operation.
                Role::Time if operations.contains(&column) => false,
                Role::Op if !operations.is_empty() && !operations.contains(&column) => false,
                _ if meaning.rank == Meaning::KNOWN_NAME => true,
                Role::Time => holds_times(&cells(column)),
                Role::Op => needs_operation,
                _ => true,
            };
            *meaning = if is_sound { *meaning } else { Meaning::IGNORED };
        }
        let has_operation = self.meanings.iter().any(|meaning| meaning.role == Role::Op);
        let unnamed = Vec::from_iter(
            operations.into_iter().filter(|it| self.meanings[*it].role == Role::Ignored),
        );
        if let ([column], true) = (&unnamed[..], needs_operation && !has_operation) {
            self.meanings[*column].role = Role::Op;
        }
        let rivals = self.meanings.clone();
        for (column, meaning) in self.meanings.iter_mut().enumerate() {
            // Rather than refuse a file for a time or a device that is only guessed, take the first.
            let takes_first = meaning.rank < Meaning::KNOWN_NAME
                && matches!(meaning.role, Role::Time | Role::Device);
            let outranks = |(at, rival): (usize, &Meaning)| {
                rival.role == meaning.role
                    && (rival.rank > meaning.rank
                        || rival.rank == meaning.rank && takes_first && at < column)
            };
            if rivals.iter().enumerate().any(outranks) {
                *meaning = Meaning::IGNORED;
            }
        }
    }

    /// Takes the first column for the thread, and the first for the completion. A latency must name
    /// its unit, which often differs from the time's. So must an `end`, which may be an address.
    pub fn add_optional_roles(&mut self) {
        let meanings = &mut self.meanings;
        let is_thread = |role| role == Role::Thread;
        for (column, name) in self.names.iter().enumerate() {
            let Some(found) = Meaning::of_optional(name) else { continue };
            let is_rival = |it: &Meaning| {
                it.role != Role::Ignored
                    && it.role.is_optional()
                    && is_thread(it.role) == is_thread(found.role)
            };
            let is_clear = found.unit.is_some()
                || is_thread(found.role)
                || found.role == Role::End && normalised(name).ends_with("time");
            if is_clear && meanings[column].role == Role::Ignored && !meanings.iter().any(is_rival)
            {
                meanings[column] = found;
            }
        }
    }

    pub fn recognised(&self) -> usize {
        self.meanings.iter().filter(|meaning| meaning.role != Role::Ignored).count()
    }

    /// Without empty cells at the end.
    pub fn width(&self) -> usize {
        self.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|own| normalised(own) == normalised(name))
    }
}

/// Nearly all are operations or other events, and some read or write.
fn holds_operations(cells: &[&[u8]]) -> bool {
    let decoded = Vec::from_iter(cells.iter().filter_map(|cell| OpCodes::Words.decode(cell).ok()));
    let other_events = cells.iter().filter(|cell| is_other_event(cell)).count();
    10 * (decoded.len() + other_events) >= 9 * cells.len()
        && 10 * decoded.len() >= cells.len()
        && decoded.iter().flatten().any(|kind| matches!(kind.op, Op::Read | Op::Write))
}

/// Times mostly rise, even where requests are listed as they complete. Latencies do not.
fn holds_times(cells: &[&[u8]]) -> bool {
    let time_ns = |cell: &&[u8]| {
        numbers::time_ns(cell, 1_000_000_000)
            .ok()
            .or_else(|| date_ns(cell))
            .or_else(|| time_of_day_ns(cell))
    };
    let times = Vec::from_iter(cells.iter().filter_map(time_ns));
    let (early, late) = times.split_at(times.len() / 2);
    let rises = early.iter().zip(late).filter(|(early, late)| early <= late).count();
    2 * times.len() > cells.len() && 10 * rises >= 9 * early.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_give_roles_and_units() {
        for (name, role, unit) in [
            ("Time (µs)", Role::Time, Some(1000)),
            ("timestamp_in_millis", Role::Time, Some(1_000_000)),
            ("time_s", Role::Time, Some(1_000_000_000)),
            ("ts", Role::Time, None),
            ("ResponseTime", Role::Ignored, None),
            ("Size [KiB]", Role::Size, Some(1024)),
            ("offset_sectors", Role::Offset, Some(512)),
            ("sector", Role::Offset, Some(512)),
            ("sectors", Role::Size, Some(512)),
            ("LBA", Role::Offset, None),
            ("start", Role::Time, None),
            ("STARTs", Role::Time, Some(1_000_000_000)),
            ("STARTms", Role::Time, Some(1_000_000)),
            ("io.start-time.usec", Role::Time, Some(1000)),
            ("myIssueTimestampNs", Role::Time, Some(1)),
            ("ELAPSED_USECS.D", Role::Time, Some(1000)),
            ("us_timestamp", Role::Time, Some(1000)),
            ("io_start_sector", Role::Offset, Some(512)),
            ("req_offset_kb", Role::Offset, Some(1024)),
            ("request_io_size_bytes", Role::Size, Some(1)),
            ("num_of_sectors", Role::Size, Some(512)),
            ("NBLKS.I", Role::Size, None),
            ("io_operation_name", Role::Op, None),
            ("lun_id", Role::Device, None),
            ("LATms", Role::Ignored, None),
            ("inter_arrival_time", Role::Ignored, None),
            ("file_size", Role::Ignored, None),
            ("block_id", Role::Ignored, None),
            ("op_count", Role::Ignored, None),
        ] {
            let meaning = Meaning::of(name);
            assert_eq!((meaning.role, meaning.unit), (role, unit), "{name}");
        }
    }
}
