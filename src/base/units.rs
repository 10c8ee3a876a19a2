//! Sizes, durations and shares: as people type them and as they read them.

pub const SECTOR_BYTES: u64 = 512;
pub const BLOCK_BYTES: u64 = 4096;
pub const SECTORS_PER_BLOCK: u64 = BLOCK_BYTES / SECTOR_BYTES;
/// `BLOCK_BYTES` as a slice length.
pub const BLOCK_LEN: usize = BLOCK_BYTES as usize;
/// `SECTOR_BYTES` as a slice length.
pub const SECTOR_LEN: usize = SECTOR_BYTES as usize;
pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const NS_PER_S: f64 = 1e9;

/// Splits `12.5ms` into its number, which is never negative, and its unit.
pub fn split_quantity(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..digits].parse().ok()?, text[digits..].trim_start()))
}

/// Units are binary whatever their spelling, as in fio: `4k`, `4KB` and `4KiB` are all 4096.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || format!("`{text}` is not a size; write one like 4096, 64K, 128M or 1.5G");
    let (number, unit) = split_quantity(text).ok_or_else(wrong)?;
    let shift = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return Err(wrong()),
    };
    let bytes = number * (1u64 << shift) as f64;
    if bytes > (1u64 << 53) as f64 {
        return Err(format!("`{text}` is too large; the limit is 8192T"));
    }
    Ok(bytes as u64)
}

/// Nanoseconds. A bare number is refused, apart from 0, because tools disagree on its unit.
pub fn parse_duration_ns(text: &str) -> Result<u64, String> {
    let wrong = || format!("`{text}` is not a duration; write one like 250us, 5s or 5m");
    let duration = humantime::parse_duration(text.trim()).map_err(|_| wrong())?;
    i64::try_from(duration.as_nanos())
        .map(|ns| ns as u64)
        .map_err(|_| format!("`{text}` is too long; the limit is 292 years"))
}

/// `25%` as 0.25.
pub fn parse_share(text: &str) -> Result<f64, String> {
    match split_quantity(text) {
        Some((percent, "%")) => Ok(percent / 100.0),
        _ => Err(format!("`{text}` is not a share; write one like 25%")),
    }
}

/// Three significant digits, or all the whole digits if there are more.
pub fn format_number(value: f64) -> String {
    let size = value.abs();
    if size == 0.0 || size >= 99.95 {
        return format!("{value:.0}");
    }
    let decimals = (2.0 - (size * 1.0005).log10().floor()).clamp(0.0, 12.0) as usize;
    format!("{value:.decimals$}")
}

/// Two significant digits, or three near one.
pub fn format_ratio(ratio: f64) -> String {
    match ratio {
        9.95.. => format!("{ratio:.0}×"),
        1.995.. => format!("{ratio:.1}×"),
        0.0995.. => format!("{ratio:.2}×"),
        _ => format!("{ratio:.3}×"),
    }
}

pub fn format_size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes} B"),
        step => {
            let scaled = bytes as f64 / (1u64 << (10 * step)) as f64;
            format!("{} {}", format_number(scaled), UNITS[step as usize])
        }
    }
}

/// As `format_size`, with no zeros after the point.
pub fn round_size(bytes: u64) -> String {
    format_size(bytes).replace(".00 ", " ").replace(".0 ", " ")
}

pub fn format_duration(ns: f64) -> String {
    const UNITS: [(f64, &str); 6] =
        [(86400e9, "days"), (3600e9, "h"), (60e9, "min"), (1e9, "s"), (1e6, "ms"), (1e3, "µs")];
    // Up to two minutes read better in seconds, and likewise for hours and days.
    let fits = |unit_ns: f64| ns >= if unit_ns > 1e9 { 2.0 * unit_ns } else { unit_ns };
    match UNITS.iter().find(|(unit_ns, _)| fits(*unit_ns)) {
        Some((unit_ns, name)) => format!("{} {name}", format_number(ns / unit_ns)),
        None => format!("{ns:.0} ns"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary() {
        for text in ["4096", "4k", "4K", "4KB", "4 KiB"] {
            assert_eq!(parse_size(text), Ok(4096));
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        for text in ["", "-1", "4x", "1e3", "99999999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        assert_eq!(parse_duration_ns("5m"), Ok(300_000_000_000));
        assert_eq!(parse_duration_ns("1.5ms"), Ok(1_500_000));
        assert!(parse_duration_ns("5").is_err());
    }

    #[test]
    fn figures_keep_three_digits() {
        assert_eq!(format_number(0.012345), "0.0123");
        assert_eq!(format_number(9.999), "10.0");
        assert_eq!(format_size(8_691_712), "8.29 MiB");
        assert_eq!(format_duration(90e9), "90.0 s");
    }
}
