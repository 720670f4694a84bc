//! Sizes and durations.

use std::time::Duration;

use crate::error::quoted;
use crate::limits::MAX_DURATION;
use crate::{Error, Result};

const BINARY_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const SECOND: u128 = 1_000_000_000;

/// Nanoseconds in each unit of time, largest first, and its spellings, shortest first.
const TIME_UNITS: [(u128, &[&str]); 7] = [
    (365 * 86_400 * SECOND, &["y", "year", "years"]),
    (7 * 86_400 * SECOND, &["w", "week", "weeks"]),
    (86_400 * SECOND, &["d", "day", "days"]),
    (3600 * SECOND, &["h", "hr", "hrs", "hour", "hours"]),
    (60 * SECOND, &["m", "min", "mins", "minute", "minutes"]),
    (SECOND, &["s", "sec", "secs", "second", "seconds"]),
    (SECOND / 1000, &["ms"]),
];

/// Reads a number of bytes such as `1000`, `4mib`, `4 MiB` or `1.5GB`.
///
/// `KiB`, `Ki` and `K` count in 1024s and `kB` in 1000s, in any case. A part of a byte rounds up.
///
/// # Errors
/// If the text is no size, is ambiguous (`1,5`), or does not fit in 64 bits.
pub fn parse_size(text: &str) -> Result<u64> {
    let refuse = |cause: &str| Error::bad(format!("{} is not a size: {cause}", quoted(text)));
    let (number, unit) = split_number(text.trim()).map_err(refuse)?;
    let unit_bytes = size_unit(&unit.to_ascii_lowercase())
        .ok_or_else(|| refuse("write a number and a unit, such as 1000, 4MiB or 1.5GB"))?;
    if unit_bytes == 1 && number.scale > 1 {
        return Err(refuse("bytes are whole; drop the point or add a unit"));
    }
    let bytes = number.times(unit_bytes).and_then(|n| n.try_into().ok());
    bytes.ok_or_else(|| refuse("it is too large; sizes stay below 16 EiB"))
}

/// Shows a number of bytes for people, to two decimals at most: `1000 B`, `4 MiB`, `1.71 KiB`.
pub fn format_size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut unit = 0;
    // Anything from here on would be shown as 1024.
    while value >= 1023.995 {
        value /= 1024.0;
        unit += 1;
    }
    let digits = format!("{value:.2}");
    let digits = digits.trim_end_matches('0').trim_end_matches('.');
    format!("{digits} {}", BINARY_UNITS[unit])
}

/// Reads a duration such as `90s`, `15m`, `12h`, `30d`, `1h30m` or `2 weeks`.
///
/// # Errors
/// If the text is no duration, lacks a unit, or is longer than [`MAX_DURATION`].
pub fn parse_duration(text: &str) -> Result<Duration> {
    let refuse = |cause: &str| Error::bad(format!("{} is not a duration: {cause}", quoted(text)));
    let mut rest = text.trim();
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    let mut nanos: u128 = 0;
    loop {
        let (number, tail) = split_number(rest).map_err(refuse)?;
        let unit_end = tail.find(|c: char| !c.is_alphabetic());
        let (unit, tail) = tail.split_at(unit_end.unwrap_or(tail.len()));
        if unit == "M" {
            return Err(refuse("M may mean minutes or months; write 15m or 30d"));
        }
        let unit = unit.to_ascii_lowercase();
        let (unit_nanos, _) = TIME_UNITS
            .iter()
            .find(|(_, spellings)| spellings.contains(&unit.as_str()))
            .ok_or_else(|| refuse("give it a unit, as in 90s, 15m, 12h or 30d"))?;
        nanos = number
            .times(*unit_nanos)
            .and_then(|part| part.checked_add(nanos))
            .filter(|&sum| sum <= MAX_DURATION.as_nanos())
            .ok_or_else(|| refuse("it is longer than the limit of a century"))?;
        rest = tail.trim_start();
        if rest.is_empty() {
            return Ok(Duration::from_nanos(nanos as u64));
        }
    }
}

/// The exact duration, in the largest unit up to days that divides it.
pub(crate) fn format_duration(duration: Duration) -> String {
    let nanos = duration.as_nanos();
    let mut units = TIME_UNITS[2..].iter();
    match units.find(|(unit, _)| nanos.is_multiple_of(*unit)) {
        Some((unit, spellings)) => format!("{}{}", nanos / unit, spellings[0]),
        None => format!("{}.{:09}s", duration.as_secs(), duration.subsec_nanos()),
    }
}

fn size_unit(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "b" | "byte" | "bytes") {
        return Some(1);
    }
    let (letter, suffix) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(letter)? as u32 + 1;
    match suffix {
        "" | "i" | "ib" => Some(1024_u128.pow(power)),
        "b" => Some(1000_u128.pow(power)),
        _ => None,
    }
}

/// The number `digits / scale`, kept exact because a float loses bytes above 2^53.
struct Decimal {
    digits: u128,
    scale: u128,
}

impl Decimal {
    fn times(&self, unit: u128) -> Option<u128> {
        Some(self.digits.checked_mul(unit)?.div_ceil(self.scale))
    }
}

/// The number that starts `text`, and what follows it.
fn split_number(text: &str) -> std::result::Result<(Decimal, &str), &'static str> {
    if text.contains(',') {
        return Err("a comma is ambiguous; write 1.5 for a fraction and 1500 for thousands");
    }
    if text.starts_with('-') {
        return Err("it cannot be negative");
    }
    let end = text.find(|c: char| !matches!(c, '0'..='9' | '.' | '_'));
    let (number, rest) = text.split_at(end.unwrap_or(text.len()));
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    if whole.len() + fraction.len() > 30 {
        return Err("it has too many digits");
    }
    let digits = format!("{whole}{fraction}").parse();
    let digits = digits.map_err(|_| "it must start with a number, such as 4 or 1.5")?;
    let scale = 10_u128.pow(fraction.len() as u32);
    Ok((Decimal { digits, scale }, rest.trim_start()))
}
