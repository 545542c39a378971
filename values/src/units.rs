//! Sizes, lengths of time and points in time, as people type and read them.

use std::{
    fmt,
    ops::Add,
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use drover_text::quoted;

use crate::{Invalid, Result};

/// An exact decimal number: 1.5 has the value 15 and the scale 10.
struct Decimal {
    value: u128,
    scale: u128,
}

/// Splits `1.5 GiB` into its number and the rest.
fn split_number(text: &str) -> Result<(Decimal, &str), &'static str> {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.' && c != ',').unwrap_or(text.len());
    let (digits, rest) = text.split_at(end);
    if digits.contains(',') {
        return Err("a comma could be a decimal point or a separator, so use a dot or leave it out");
    }
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if digits.len() > 20 {
        return Err("the number is too long");
    }
    let value = format!("{whole}{fraction}").parse().map_err(|_| "it must begin with a number that is not negative")?;
    Ok((Decimal { value, scale: 10u128.pow(fraction.len() as u32) }, rest.trim_start()))
}

/// A number of bytes: `500MB`, `10 gb`, `1.5TiB`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self> {
        let wrong = |why: &str| Invalid::new(format!("{} is not a size: {why}", quoted(text)));
        let (Decimal { value, scale }, unit) = split_number(text.trim()).map_err(wrong)?;
        let unit = unit.to_ascii_lowercase();
        let power = unit.chars().next().and_then(|first| "kmgtp".find(first)).map(|at| at as u32 + 1);
        let factor = match (power, unit.get(1..).unwrap_or_default()) {
            (None, _) if matches!(&*unit, "" | "b" | "byte" | "bytes") => 1,
            (Some(power), "b") => 1000u128.pow(power),
            (Some(power), "ib" | "i") => 1024u128.pow(power),
            (Some(_), "") => {
                let letter = unit.to_ascii_uppercase();
                return Err(wrong(&format!("{letter} could be {letter}B or {letter}iB, so write one of those")));
            }
            _ => return Err(wrong("the units are B, kB, MB, GB, TB, PB, KiB, MiB, GiB, TiB and PiB")),
        };
        if factor == 1 && value % scale != 0 {
            return Err(wrong("a fraction needs a unit, such as 1.5GB"));
        }
        u64::try_from(value * factor / scale).map(Self).map_err(|_| wrong("it is too large"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.checked_ilog10().unwrap_or(0) / 3 {
            0 => write!(f, "{} B", self.0),
            power => {
                let unit = ["kB", "MB", "GB", "TB", "PB", "EB"][power as usize - 1];
                write!(f, "{:.1} {unit}", self.0 as f64 / 1000f64.powi(power as i32))
            }
        }
    }
}

/// A length of time: `90s`, `1h30m`, `30 days`. At most a thousand years.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    const MAX_MILLIS: u64 = 1000 * 366 * 86_400_000;

    pub fn from_millis(millis: u64) -> Self {
        Self(Duration::from_millis(millis.min(Self::MAX_MILLIS)))
    }

    pub fn millis(self) -> u64 {
        self.0.as_millis() as u64
    }
}

impl FromStr for Span {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self> {
        let wrong = |why: &str| Invalid::new(format!("{} is not a duration: {why}", quoted(text)));
        let mut rest = text.trim();
        let mut millis = 0u128;
        loop {
            let (Decimal { value, scale }, tail) = split_number(rest).map_err(wrong)?;
            let (unit, tail) = tail.split_at(tail.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(tail.len()));
            if unit == "M" {
                return Err(wrong("M could be minutes or months, so write m or a number of days"));
            }
            let factor = match &*unit.to_ascii_lowercase() {
                "" if value == 0 => 0,
                "ms" => 1,
                "s" | "sec" | "secs" | "second" | "seconds" => 1000,
                "m" | "min" | "mins" | "minute" | "minutes" => 60_000,
                "h" | "hr" | "hrs" | "hour" | "hours" => 3_600_000,
                "d" | "day" | "days" => 86_400_000,
                "w" | "week" | "weeks" => 604_800_000,
                _ => return Err(wrong("give it a unit: ms, s, m, h, d or w")),
            };
            millis += (value * factor).div_ceil(scale);
            if millis > Self::MAX_MILLIS.into() {
                return Err(wrong("it is more than a thousand years"));
            }
            rest = tail.trim_start();
            if rest.is_empty() {
                return Ok(Self::from_millis(millis as u64));
            }
        }
    }
}

impl fmt::Display for Span {
    /// The two largest units.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_secs();
        let units = [(86_400, "d"), (3600, "h"), (60, "m"), (1, "s")];
        let Some(first) = units.iter().position(|(length, _)| seconds >= *length) else {
            return if self.0.is_zero() { f.write_str("0s") } else { write!(f, "{}ms", self.millis()) };
        };
        let (length, unit) = units[first];
        write!(f, "{}{unit}", seconds / length)?;
        match units.get(first + 1) {
            Some((smaller, unit)) if seconds % length >= *smaller => write!(f, "{}{unit}", seconds % length / smaller),
            _ => Ok(()),
        }
    }
}

/// Milliseconds since 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct Time(#[prost(int64, tag = "1")] pub i64);

impl Time {
    pub const NEVER: Self = Self(i64::MAX);

    pub fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64))
    }

    /// Takes a date, or a date and a time. Without an offset it is in this host's time zone, and a date is its midnight.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim().replace('/', "-").replace(" UTC", "Z");
        let timestamp = text.parse::<jiff::Timestamp>().ok().or_else(|| {
            let local = text.parse::<jiff::civil::DateTime>().ok()?;
            jiff::tz::TimeZone::system().to_timestamp(local).ok()
        });
        timestamp.map(|timestamp| Self(timestamp.as_millisecond()))
    }

    /// RFC 3339 in UTC, to the millisecond.
    pub fn exact(self) -> String {
        jiff::Timestamp::from_millisecond(self.0).map_or_else(|_| self.to_string(), |time| format!("{time:.3}"))
    }

    /// The time from `earlier` to this, or zero if it is not earlier.
    pub fn since(self, earlier: Self) -> Span {
        Span::from_millis(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

impl Add<Span> for Time {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.millis() as i64))
    }
}

impl fmt::Display for Time {
    /// RFC 3339 in UTC, to the second.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_second(self.0.div_euclid(1000)) {
            Ok(time) => time.fmt(f),
            Err(_) => f.write_str("never"),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn reads_sizes_as_people_type_them() {
        for (text, bytes) in [("10 GB", 10e9 as u64), ("10gb", 10e9 as u64), ("1.5TiB", 3 << 39), (" 7 ", 7)] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        for (text, cause) in [("1,5GB", "comma"), ("10G", "GB or GiB"), ("-1", "negative"), ("1.5", "unit")] {
            assert!(text.parse::<Size>().unwrap_err().message.contains(cause), "{text}");
        }
    }

    #[test]
    fn reads_and_shows_durations() {
        for (text, shown) in [("90s", "1m30s"), ("30 days", "30d"), ("1h 30m", "1h30m"), ("0", "0s"), (".5s", "500ms")]
        {
            assert_eq!(text.parse::<Span>().unwrap().to_string(), shown);
        }
        for text in ["", "90", "3M", "1y", "-1s", "9999999w"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_whole_number_is_read_exactly_or_refused(digits in "[0-9]{1,24}", power in 0u32..5) {
            let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
            let exact = digits.parse::<u64>().ok().and_then(|n| n.checked_mul(1024u64.pow(power)));
            let read = format!("{digits} {unit}").parse::<Size>().ok().map(|size| size.0);
            let expected = if digits.len() <= 20 { exact } else { None };
            prop_assert_eq!(read, expected);
        }
    }
}
