//! Tells the published table formats apart.

use std::cmp::Reverse;
use std::ops::{Range, RangeInclusive};

use super::cells::Separator;
use super::header::Header;
use super::layout::{Layout, Row, all_sample_rows, sample_rows};
use super::meaning::Role;
use super::operations::OpCodes;
use crate::base::error::Result;
use crate::base::units::SECTOR_BYTES;
use crate::base::warning::Warning;
use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::malformed::Malformed;
use crate::trace::options::{Format, TraceOptions};
use crate::trace::record::UNTIMED;
use crate::trace::record::{Reader, Record};
use crate::trace::text::lines::Sample;

/// From 2001 to 2096.
pub const UNIX_DATES_NS: Range<i128> = 1_000_000_000_000_000_000..4_000_000_000_000_000_000;

/// A dump or a program's output may outnumber the rows, but one row does not make a text a trace.
const ASIDE_WEIGHT: f64 = 0.1;

pub struct TableFormat {
    pub format: Format,
    /// The names that its publisher gives the columns.
    pub header: &'static str,
    pub columns: &'static [Role],
    pub width: RangeInclusive<usize>,
    pub time_unit_ns: u64,
    pub offset_unit_bytes: u64,
    pub size_unit_bytes: u64,
    pub op_codes: OpCodes,
    pub origin: Origin,
    pub sorts_by_time: bool,
    /// The device's columns name files or objects, which all lie on one device.
    pub names_objects: bool,
    /// A file with any header but its own is therefore something else.
    pub is_headerless: bool,
    /// Whether the first rows, taken together, are of this format. There is at least one.
    pub suits: fn(&[Row]) -> bool,
    /// Whether a row that parses is also typical of this format, and not of a look-alike.
    pub is_typical: fn(&Row, &Record) -> bool,
    /// What had to be assumed, given the first record and the flags, and how to change it.
    pub assumption: fn(&Record, &TraceOptions) -> Option<&'static str>,
}

/// The format that explains most of the first rows, if it explains at least half.
pub fn detect<'a>(formats: &[&'a TableFormat], sample: &Sample) -> Option<&'a TableFormat> {
    let mut best = None;
    let mut best_share = 0.499;
    for separator in Separator::ALL {
        let header = Header::find(sample, separator).filter(|header| header.recognised() > 1);
        let with_kind = |line| (line, separator.is_text_or_dump(line));
        let lines = Vec::from_iter(sample_rows(sample, separator).map(with_kind));
        for format in formats {
            let named = header.as_ref().and_then(|header| format.named_layout(header, separator));
            let is_named = named.is_some();
            let is_ruled_out = !is_named
                && header.as_ref().is_some_and(|h| format.is_headerless || format.contradicts(h));
            let layout = named.unwrap_or_else(|| format.layout(separator));
            let share = format.share_explained(&lines, &layout, is_named);
            if !is_ruled_out
                && share > best_share
                && (is_named || format.is_suited(sample, &layout))
            {
                (best, best_share) = (Some(*format), share);
            }
        }
    }
    best
}

/// The form of a format that the user names whose columns most rows have, or else the last.
pub fn form_of<'a>(
    format: Format,
    formats: &[&'a TableFormat],
    sample: &Sample,
) -> Option<&'a TableFormat> {
    let fitting_rows = |layout: Layout| {
        sample_rows(sample, layout.separator).filter(|line| layout.split(line).is_ok()).count()
    };
    let forms = formats.iter().copied().filter(|form| form.format == format);
    forms
        .max_by_key(|form| Separator::ALL.map(|it| fitting_rows(form.layout(it))).into_iter().max())
}

/// For a file that is in no format: the one that explains most of its first rows, or else whose
/// operation column they have, and the first flaw.
pub fn near_miss(formats: &[&TableFormat], sample: &Sample) -> Option<(Format, Malformed)> {
    let layouts =
        formats.iter().flat_map(|known| Separator::ALL.map(|s| (known.format, known.layout(s))));
    let misses = layouts.filter_map(|(format, layout)| {
        let lines = sample_rows(sample, layout.separator).take(10);
        let rows = Vec::from_iter(lines.filter_map(|line| layout.split(line).ok()));
        // A format that is known only by its header has no shape to come near.
        rows.iter().find(|row| {
            layout.names_operation(row) && !matches!(format, Format::Thesios | Format::Hfplayer)
        })?;
        let flaws = Vec::from_iter(rows.iter().filter_map(|row| layout.interpret(row).err()));
        Some((rows.len() - flaws.len(), format, flaws.into_iter().next()?))
    });
    misses
        .min_by_key(|(sound_rows, ..)| Reverse(*sound_rows))
        .map(|(_, format, flaw)| (format, flaw))
}

impl TableFormat {
    /// What a format has unless it says otherwise: seconds, bytes and words, and no way to be known
    /// but by its header.
    pub const PLAIN: Self = Self {
        format: Format::Csv,
        header: "",
        columns: &[],
        width: 0..=0,
        time_unit_ns: 1_000_000_000,
        offset_unit_bytes: 1,
        size_unit_bytes: 1,
        op_codes: OpCodes::Words,
        origin: Origin::FirstRequest,
        sorts_by_time: false,
        names_objects: false,
        is_headerless: false,
        suits: |_| true,
        is_typical: |_, _| false,
        assumption: |_, _| None,
    };

    fn is_suited(&self, sample: &Sample, layout: &Layout) -> bool {
        let lines = all_sample_rows(sample, layout.separator);
        let rows = lines.filter_map(|line| layout.split(line).ok());
        let rows = Vec::from_iter(rows.filter(|row| layout.interpret(row).is_ok()));
        !rows.is_empty() && (self.suits)(&rows)
    }

    fn layout(&self, separator: Separator) -> Layout {
        Layout {
            separator,
            columns: self.columns.to_vec(),
            width: self.width.clone(),
            time_unit_ns: self.time_unit_ns,
            completion_unit_ns: None,
            offset_unit_bytes: self.offset_unit_bytes,
            size_unit_bytes: self.size_unit_bytes,
            op_codes: self.op_codes,
            numbers_devices: !self.names_objects,
            names_objects: self.names_objects,
            has_other_events: false,
        }
    }

    /// For a header with all of the publisher's names, in any order and among others.
    fn named_layout(&self, header: &Header, separator: Separator) -> Option<Layout> {
        let mut columns = vec![Role::Ignored; header.width()];
        for (nth, name) in self.header.split(',').enumerate() {
            columns[header.position(name)?] = *self.columns.get(nth).unwrap_or(&Role::Ignored);
        }
        let width = columns.len()..=columns.len().max(*self.width.end());
        Some(Layout { columns, width, ..self.layout(separator) })
    }

    /// With each line comes whether it looks like other text.
    fn share_explained(&self, lines: &[(&[u8], bool)], layout: &Layout, is_named: bool) -> f64 {
        let (mut rows, mut explained) = (0.0, 0.0);
        for &(line, is_text) in lines {
            let parsed = layout.split(line).and_then(|row| Ok((layout.interpret(&row)?, row)));
            rows += if parsed.is_err() && is_text { ASIDE_WEIGHT } else { 1.0 };
            explained += match parsed {
                Ok((Ok(record), row)) if is_named || (self.is_typical)(&row, &record) => 1.0,
                // A row without a request says little, and must not carry a format alone.
                Ok((Err(_), _)) if is_named || explained > 0.0 => 1.0,
                _ => 0.0,
            };
        }
        explained / f64::max(rows, 1.0)
    }

    /// A header outranks a resemblance of the rows.
    fn contradicts(&self, header: &Header) -> bool {
        let roles = self.columns.iter().chain(std::iter::repeat(&Role::Ignored));
        header.meanings.iter().zip(roles).any(|(named, role)| {
            let unit = match named.role {
                Role::Time => self.time_unit_ns,
                Role::Offset => self.offset_unit_bytes,
                Role::Size => self.size_unit_bytes,
                Role::Op | Role::Fua | Role::Meta => return named.role != *role,
                _ => {
                    return matches!(role, Role::Time | Role::Offset | Role::Size)
                        && named.role != Role::Ignored;
                }
            };
            let suggests_bytes = named.role == Role::Offset && !named.in_blocks;
            let named_unit = named.unit.or(suggests_bytes.then_some(1));
            let is_in_bytes_not_blocks = named.in_blocks && unit < SECTOR_BYTES;
            named.role != *role || named_unit.is_some_and(|n| n != unit) || is_in_bytes_not_blocks
        })
    }

    pub fn reader(&self, input: Input, sample: &Sample, options: &TraceOptions) -> Result<Reader> {
        let name = self.format.name();
        options.refuse_flags_except(
            &name,
            &["--time-unit", "--offset-unit", "--size-unit", "--read-code"],
        )?;
        let layout_with = |separator| {
            let named =
                Header::find(sample, separator).and_then(|h| self.named_layout(&h, separator));
            named.unwrap_or_else(|| self.layout(separator))
        };
        let fit = |layout: &Layout| {
            let rows =
                sample_rows(sample, layout.separator).filter_map(|line| layout.split(line).ok());
            rows.map(|row| 1 + usize::from(layout.interpret(&row).is_ok())).sum::<usize>()
        };
        // Of equals the last is taken, so the order is reversed to prefer the first.
        let best = Separator::ALL.into_iter().rev().map(layout_with).max_by_key(fit);
        let mut layout = best.expect("there are separators");
        layout.apply(options)?;
        let first = layout.sample_records(sample).into_iter().next();
        let assumption = first.and_then(|first| (self.assumption)(&first, options));
        let warnings = [
            assumption.map(|message| Warning::new("trace-unit-assumed", message)),
            layout.unit_doubt(sample, options),
            (!self.columns.contains(&Role::Time)).then(|| {
                Warning::new(
                    UNTIMED,
                    "the format has no times, so every request is due at once and no timer fires",
                )
            }),
        ];
        let warnings = warnings.into_iter().flatten().collect();
        Ok(Reader {
            warnings,
            sorts_by_time: self.sorts_by_time,
            ..layout.into_reader(&name, self.origin, input)
        })
    }
}
