//! Numbers in text traces, read exactly: timestamps have more digits than a float holds.

use super::search::{EACH_BYTE, until_byte};
use crate::trace::malformed::{Malformed, Parsed};

/// Zero, which is unknown, for anything but a small whole number.
#[inline]
pub fn thread_id(text: &[u8]) -> u32 {
    digits(text).and_then(|id| id.try_into().ok()).unwrap_or(0)
}

/// Digits and nothing else.
#[inline(always)]
pub fn digits(text: &[u8]) -> Option<u64> {
    if text.is_empty() || text.len() > 19 {
        return digits_that_may_overflow(text);
    }
    let mut value = 0;
    let (groups, rest) = text.as_chunks();
    for group in groups {
        value = value * 100_000_000 + eight_digits(*group)?;
    }
    rest.iter().try_fold(value, |value, byte| {
        byte.is_ascii_digit().then(|| value * 10 + u64::from(byte - b'0'))
    })
}

#[cold]
fn digits_that_may_overflow(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_digit))?.parse().ok()
}

/// Converts in three multiplications, each of which joins neighbouring groups of digits.
#[inline]
fn join_digits(ones: u64) -> u64 {
    let pairs = (ones * 10 + (ones >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    (fours.wrapping_mul(10_000) + (fours >> 32)) & 0xffff_ffff
}

#[inline]
fn eight_digits(group: [u8; 8]) -> Option<u64> {
    let ones = u64::from_le_bytes(group) ^ (EACH_BYTE * u64::from(b'0'));
    let others = (ones | ones.wrapping_add(EACH_BYTE * 6)) & (EACH_BYTE * 0xf0);
    (others == 0).then(|| join_digits(ones))
}

/// The number of 1 to 15 digits that `text` ends with, and the text before it. It has no loop,
/// whose length a processor would guess wrong. `None` also if the text is too short for that.
#[inline(always)]
pub fn split_last_number(text: &[u8]) -> Option<(&[u8], u64)> {
    let last_digits = |group: &[u8; 8]| {
        let ones = u64::from_le_bytes(*group) ^ (EACH_BYTE * u64::from(b'0'));
        // The top bits are left out of the sum, so that no byte carries into the next.
        let others = (ones | ((ones & (EACH_BYTE * 0x7f)) + EACH_BYTE * 0x76)) & (EACH_BYTE * 0x80);
        let count = others.leading_zeros() / 8;
        (count as usize, join_digits(ones & !u64::MAX.unbounded_shr(8 * count)))
    };
    let (before, last) = text.split_last_chunk()?;
    let (count, value) = match last_digits(last) {
        (0, _) => return None,
        (8, low) => match last_digits(before.last_chunk()?) {
            (8, _) => return None,
            (more, high) => (8 + more, high * 100_000_000 + low),
        },
        short => short,
    };
    Some((&text[..text.len() - count], value))
}

pub fn hexadecimal(text: &[u8]) -> Option<u64> {
    let text = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X")).unwrap_or(text);
    u64::from_str_radix(str::from_utf8(text).ok()?, 16).ok()
}

fn prefixed_hexadecimal(text: &[u8]) -> Option<u64> {
    matches!(text, [b'0', b'x' | b'X', ..]).then(|| hexadecimal(text))?
}

/// A count such as an address or a size; `what` names it in an error.
#[inline(always)]
pub fn whole(text: &[u8], what: &str) -> Parsed<u64> {
    match digits(text) {
        Some(value) => Ok(value),
        None => unusual_whole(text, what),
    }
}

#[cold]
fn unusual_whole(text: &[u8], what: &str) -> Parsed<u64> {
    // `4096.0` is a float's way to write a whole number, but `4.000` may be four thousand.
    let may_be_grouped = matches!(text, [.., b'.' | b',', _, _, _]) && text.len() <= 7;
    let value = match Decimal::parse(text) {
        Some(number) if !may_be_grouped && number.is_whole() => {
            number.scaled(1).and_then(|value| u64::try_from(value).ok())
        }
        _ => prefixed_hexadecimal(text),
    };
    value.ok_or_else(|| not_a_number(text, what, "a whole number from 0 to 2^64"))
}

/// A time, in units of `unit_ns`, to the nearest nanosecond. A comma may stand for the point.
#[inline(always)]
pub fn time_ns(text: &[u8], unit_ns: u64) -> Parsed<i128> {
    const POWERS: [u64; 10] =
        [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000];
    let (integer, rest) = text.split_at(until_byte(text, b'.'));
    let fraction_ns = match rest {
        [] => Some(0),
        [_, fraction @ ..] => POWERS.get(fraction.len()).and_then(|power| {
            let step_ns = Some(unit_ns / power).filter(|step_ns| step_ns * power == unit_ns)?;
            Some(digits(fraction)? * step_ns)
        }),
    };
    match digits(integer).zip(fraction_ns) {
        Some((count, ns)) => Ok(i128::from(count) * i128::from(unit_ns) + i128::from(ns)),
        None => unusual_time_ns(text, unit_ns),
    }
}

#[cold]
fn unusual_time_ns(text: &[u8], unit_ns: u64) -> Parsed<i128> {
    let time_ns = Decimal::parse(text).and_then(|number| number.scaled(unit_ns));
    time_ns.filter(|ns| ns.abs() < 1 << 110).ok_or_else(|| not_a_number(text, "time", "a number"))
}

pub fn is_number(text: &[u8]) -> bool {
    digits(text).is_some() || Decimal::parse(text).is_some() || prefixed_hexadecimal(text).is_some()
}

/// `mantissa` × 10^`exponent`.
struct Decimal {
    mantissa: i128,
    exponent: i32,
}

impl Decimal {
    /// A spreadsheet turns 128166385295514663 into 1.28166E+17. Such a number is refused, since
    /// more than this many of its digits would be made up.
    const MAX_PADDED_DIGITS: i32 = 3;

    fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        let (number, exponent) = match text.split_once(['e', 'E']) {
            Some((number, exponent)) => (number, exponent.parse::<i8>().ok()?.into()),
            None => (text, 0),
        };
        let (integer, fraction) = number.split_once(['.', ',']).unwrap_or((number, ""));
        if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let fraction = &fraction[..fraction.len().min(18)];
        let mantissa = [integer, fraction].concat().parse().ok()?;
        let exponent = exponent - fraction.len() as i32;
        let is_rounded = exponent > Self::MAX_PADDED_DIGITS && !fraction.is_empty();
        (!is_rounded).then_some(Self { mantissa, exponent })
    }

    /// Times `factor`, rounded to the nearest whole number.
    fn scaled(&self, factor: u64) -> Option<i128> {
        let product = self.mantissa.checked_mul(factor.into())?;
        match 10i128.checked_pow(self.exponent.unsigned_abs()) {
            Some(power) if self.exponent >= 0 => product.checked_mul(power),
            Some(power) => Some(product.checked_add(power / 2)?.div_euclid(power)),
            None => (self.exponent < 0).then_some(0),
        }
    }

    fn is_whole(&self) -> bool {
        let power = 10i128.checked_pow(self.exponent.min(0).unsigned_abs());
        power.is_some_and(|power| self.mantissa % power == 0)
    }
}

#[cold]
fn not_a_number(text: &[u8], what: &str, expected: &str) -> Malformed {
    let has = |wanted: &[u8]| memchr::memmem::find(&text.to_ascii_lowercase(), wanted).is_some();
    let is_grouped = matches!(text, [b'1'..=b'9', .., mark, b'0'..=b'9', b'0'..=b'9', b'0'..=b'9']
        if !mark.is_ascii_alphanumeric());
    let hint = match text {
        [] => return Malformed(format!("the {what} is missing")),
        _ if has(b"e+") => " with all its digits (a spreadsheet may have rounded it)",
        _ if is_grouped => " without thousands separators",
        _ => "",
    };
    Malformed(format!("the {what} {} is not {expected}{hint}", quoted(text)))
}

/// The start of some text from a file, for a message.
pub fn quoted(text: &[u8]) -> String {
    const SHOWN_BYTES: usize = 60;
    let ellipsis = if text.len() > SHOWN_BYTES { "…" } else { "" };
    let shown = String::from_utf8_lossy(&text[..text.len().min(SHOWN_BYTES)]);
    format!("`{}{ellipsis}`", shown.replace('\t', " "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_agree_with_the_standard_library() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut text = (random.u64(..) >> random.u32(..64)).to_string().into_bytes();
            if random.bool() {
                let at = random.usize(..text.len());
                text[at] = random.u8(b','..);
            }
            let expected = str::from_utf8(&text).ok().and_then(|text| text.parse().ok());
            assert_eq!(digits(&text), expected, "{text:?}");
        }
    }

    #[test]
    fn the_last_number_agrees_with_a_plain_search() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut byte =
                |_| if random.u8(..10) == 0 { random.u8(..) } else { random.u8(b'0'..=b'9') };
            let text = Vec::from_iter((0..20).map(&mut byte));
            let count = text.iter().rev().take_while(|it| it.is_ascii_digit()).count();
            let (before, number) = text.split_at(20 - count);
            let expected = digits(number).filter(|_| count < 16).map(|value| (before, value));
            assert_eq!(split_last_number(&text), expected, "{text:?}");
        }
    }

    #[test]
    fn times_are_exact() {
        let parse = |text: &str, unit_ns| time_ns(text.as_bytes(), unit_ns).ok();
        assert_eq!(parse("128166385295514663", 100), Some(12_816_638_529_551_466_300));
        assert_eq!(parse("1456095145.133076001", 1_000_000_000), Some(1_456_095_145_133_076_001));
        assert_eq!(parse("13,191135", 1_000_000), Some(13_191_135));
        assert_eq!(parse("0.30000000000000004", 1_000_000_000), Some(300_000_000));
        assert_eq!(parse("-1.5e-3", 1_000_000_000), Some(-1_500_000));
        for text in ["", ".", "1.28166E+17", "1,234.5", "nan", "1e99", "1.-5"] {
            assert_eq!(parse(text, 100), None, "{text}");
        }
    }

    #[test]
    fn whole_numbers_refuse_what_is_ambiguous() {
        for text in ["4096", "4096.0", "4096,00", "+4096", "0x1000", "4.096e3"] {
            assert_eq!(whole(text.as_bytes(), "size").ok(), Some(4096), "{text}");
        }
        for text in ["4,096", "4.000", "4096.5", "-1", "18446744073709551616", "9.05601E+09"] {
            assert!(whole(text.as_bytes(), "size").is_err(), "{text}");
        }
    }
}
