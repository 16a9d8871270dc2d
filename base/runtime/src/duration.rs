//! Lengths of time, as settings, URL parameters and channel configurations write them.
//!
//! A bare number is milliseconds, `m` is minutes, a day is 24 hours and a year is 365 days. Months have no fixed
//! length, and are refused. Each caller checks the range that it allows.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo};

/// The length of a day.
pub const DAY_MS: i64 = 86_400_000;

struct Unit {
    symbol: &'static str,
    name: &'static str,
    millis: i64,
}

const UNITS: [Unit; 7] = [
    Unit { symbol: "ms", name: "millisecond", millis: 1 },
    Unit { symbol: "s", name: "second", millis: 1000 },
    Unit { symbol: "m", name: "minute", millis: 60_000 },
    Unit { symbol: "h", name: "hour", millis: 3_600_000 },
    Unit { symbol: "d", name: "day", millis: DAY_MS },
    Unit { symbol: "w", name: "week", millis: 7 * DAY_MS },
    Unit { symbol: "y", name: "year", millis: 365 * DAY_MS },
];

/// Reads `1500`, `1h30m`, `7 days`, `1.5h`, `01:30:00` or ISO 8601's `PT90M`. The result is never negative.
///
/// A unit's symbol must be in lower case, since `1M` often means a month.
pub fn parse(text: &str) -> Option<Duration> {
    let text = text.trim();
    match text.parse().ok().or_else(|| sum_of_units(text)) {
        Some(millis) => Some(Duration::from_millis(u64::try_from(millis).ok()?)),
        None => text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok(),
    }
}

/// Like [`parse`], for a length that must be a whole number of milliseconds.
pub fn parse_millis(text: &str) -> Option<i64> {
    let duration = parse(text).filter(|duration| duration.subsec_nanos().is_multiple_of(1_000_000))?;
    duration.as_millis().try_into().ok()
}

/// The length of the unit with this full name, such as `hour` or `Hours`.
pub fn millis_of_unit(name: &str) -> Option<i64> {
    let singular = name.strip_suffix(['s', 'S']).unwrap_or(name);
    UNITS.iter().find(|unit| unit.name.eq_ignore_ascii_case(singular)).map(|unit| unit.millis)
}

/// Writes whole milliseconds in the largest unit, up to days, that keeps them whole: `36h`, `7d`.
pub fn format(duration: Duration) -> String {
    let millis = i64::try_from(duration.as_millis()).unwrap_or(i64::MAX);
    let unit = UNITS.iter().rfind(|unit| unit.millis <= DAY_MS && millis % unit.millis == 0).unwrap_or(&UNITS[0]);
    format!("{}{}", millis / unit.millis, unit.symbol)
}

/// Adds up whole numbers with units. Unlike jiff, it takes years, and units in any order.
fn sum_of_units(mut text: &str) -> Option<i64> {
    let mut millis = 0_i64;
    loop {
        let (count, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let (unit, rest) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
        let by_symbol = UNITS.iter().find(|known| known.symbol == unit.trim());
        let unit_millis = by_symbol.map(|known| known.millis).or_else(|| millis_of_unit(unit.trim()))?;
        millis = millis.checked_add(count.parse::<i64>().ok()?.checked_mul(unit_millis)?)?;
        if rest.is_empty() {
            return Some(millis);
        }
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_its_length() {
        for text in ["5400000", " 90m ", "1h30m", "30m1h", "1h 30m", "1 hour, 30 mins", "1.5h", "01:30:00", "PT90M"] {
            assert_eq!(parse_millis(text), Some(5_400_000), "{text}");
        }
        assert_eq!(parse_millis("0"), Some(0));
        assert_eq!(parse_millis("1y1w"), Some(372 * DAY_MS));
        assert_eq!(parse_millis("2 Years"), Some(730 * DAY_MS));
        assert_eq!(parse_millis("9223372036854775807"), Some(i64::MAX));
        assert_eq!((parse("1500us"), parse_millis("1500us")), (Some(Duration::from_micros(1500)), None));
    }

    #[test]
    fn what_has_no_fixed_length_is_refused() {
        for text in ["", "h", "-1", "-1h", "1h ago", "1.5", "1h30", "1M", "1mo", "P1M", "300000000y", "é"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }

    #[test]
    fn a_length_is_written_in_its_largest_whole_unit() {
        for text in ["1500ms", "90s", "1m", "36h", "7d", "365d"] {
            assert_eq!(format(parse(text).unwrap()), text);
        }
    }
}
