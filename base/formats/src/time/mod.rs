//! Times as numbers and as text. One that could be two instants is never guessed.

mod clock;
mod reader;
mod spelling;
pub(crate) mod timestamp;

use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

use crate::fault::{Excerpt, Problem, Step};
use crate::{Fault, Format, Timestamp};
pub(crate) use clock::{
    OwnTime, TimePart, is_clock, is_later_than_midnight, is_span, is_surely_clock, names_time_of_day,
    starts_like_clock, unused_clock_note,
};
pub(crate) use reader::{SECONDS_NOTE, Times};
use spelling::DateOrder;
use timestamp::Precision;

/// Reads milliseconds since 1970, or RFC 3339 and its near forms. A time without a zone is UTC.
pub fn parse_instant(text: &str) -> Result<Timestamp, Fault> {
    let text = text.trim();
    let instant = if is_decimal(text) { Timestamp::from_decimal(text, Precision::Millis) } else { read_date(text) };
    instant.map_err(|problem| Fault::syntax(format!("the time {}", problem.cause)))
}

/// Reads a date that no option applies to, and that must begin with its year.
pub(crate) fn read_date(text: &str) -> Step<Timestamp> {
    Timestamp::from_count(date_millis(text)?, Precision::Millis)
}

pub(crate) fn date_millis(text: &str) -> Step<i64> {
    let has_year_first = text.as_bytes().first_chunk::<4>().is_some_and(|year| year.iter().all(u8::is_ascii_digit));
    let spelled = if has_year_first { spelling::parse(text, &mut None).ok() } else { None };
    match spelled {
        Some((civil, offset)) => Ok(civil_millis(civil, offset.unwrap_or(Offset::UTC))),
        None => Err(Problem::rule(format!("must be milliseconds or an RFC 3339 time, not \"{}\"", Excerpt(text)))),
    }
}

/// Whether `text` is a plain decimal number, perhaps with an exponent.
pub(crate) fn is_decimal(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E'))
        && text.parse::<f64>().is_ok()
}

/// Whether `text` is a date in a usual spelling, even if the order of its day and month is open.
pub(crate) fn is_date(text: &str) -> bool {
    spelling::parse(text.trim(), &mut None).map_or_else(|problem| problem.is_ambiguous, |_| true)
}

/// What an input has shown of how it spells times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TimeConventions {
    date_order: Option<DateOrder>,
    /// A number was met that cannot be a date, so the others are counts since 1970 too.
    has_counts: bool,
    /// A time of day such as `635` was met, so `35` is 00:35 and no hour.
    has_digit_clocks: bool,
    /// A count was read as milliseconds that lies in our own times only as seconds.
    pub(crate) has_likely_seconds: bool,
}

impl TimeConventions {
    /// For an input whose numbers are known to be counts.
    pub(crate) fn expect_counts(&mut self) {
        self.has_counts = true;
    }
}

#[derive(Clone, Debug)]
enum Pattern {
    Strftime(String),
    Order(DateOrder),
    SpreadsheetDays,
}

#[derive(Clone, Copy, Debug)]
enum ClockChange {
    Earlier,
    Later,
}

/// The options that say how to read a time. A setter's error is what it expects.
#[derive(Clone, Debug, Default)]
pub(crate) struct TimeOptions {
    pub(crate) precision: Option<Precision>,
    zone: Option<TimeZone>,
    pattern: Option<Pattern>,
    clock_change: Option<ClockChange>,
}

impl TimeOptions {
    pub(crate) fn set_precision(&mut self, value: &str) -> Result<(), &'static str> {
        self.precision = Some(match value {
            "h" => Precision::Hours,
            "m" => Precision::Minutes,
            "s" => Precision::Seconds,
            "ms" => Precision::Millis,
            "us" | "u" | "µs" => Precision::Micros,
            "ns" | "n" => Precision::Nanos,
            _ => return Err("s, ms, us or ns"),
        });
        Ok(())
    }

    pub(crate) fn set_zone(&mut self, value: &str) -> Result<(), &'static str> {
        // A `+` that was not escaped in a URL arrives as a space.
        let value = value.strip_prefix(' ').map_or_else(|| value.to_owned(), |rest| format!("+{rest}"));
        let zone = TimeZone::get(&value).ok().or_else(|| spelling::parse_offset(&value).map(TimeZone::fixed));
        self.zone = Some(zone.ok_or("a time zone such as Europe/Paris or an offset such as +02:00")?);
        Ok(())
    }

    pub(crate) fn set_pattern(&mut self, value: &str) -> Result<(), &'static str> {
        self.pattern = Some(match value.to_ascii_lowercase().as_str() {
            "dmy" => Pattern::Order(DateOrder::DayFirst),
            "mdy" => Pattern::Order(DateOrder::MonthFirst),
            "excel" => Pattern::SpreadsheetDays,
            _ if value.contains('%') => Pattern::Strftime(value.to_owned()),
            _ => return Err("dmy, mdy, excel or a pattern such as %d/%m/%Y %H:%M"),
        });
        Ok(())
    }

    pub(crate) fn set_clock_change(&mut self, value: &str) -> Result<(), &'static str> {
        self.clock_change = Some(match value {
            "earlier" => ClockChange::Earlier,
            "later" => ClockChange::Later,
            _ => return Err("earlier or later"),
        });
        Ok(())
    }

    /// Takes from `defaults` what is not set, and contradicts nothing that is.
    pub(crate) fn inherit(&mut self, defaults: &Self, format: Format) {
        if format != Format::LineProtocol {
            // A pattern would be applied to the numbers whose unit `precision` gives.
            self.pattern =
                self.pattern.take().or_else(|| defaults.pattern.clone().filter(|_| self.precision.is_none()));
            self.zone = self.zone.take().or_else(|| defaults.zone.clone());
            self.clock_change = self.clock_change.or(defaults.clock_change);
        }
        self.precision = self.precision.or(defaults.precision);
    }

    pub(crate) fn is_for_text(&self) -> bool {
        self.zone.is_some() || self.pattern.is_some() || self.clock_change.is_some()
    }

    #[inline]
    pub(crate) fn has_pattern(&self) -> bool {
        self.pattern.is_some()
    }

    #[inline]
    pub(crate) fn check(&self) -> Result<(), Fault> {
        match (self.clock_change, &self.zone) {
            (Some(_), None) => Err(Fault::syntax("dst applies only together with tz")),
            _ => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn unit(&self) -> Precision {
        self.precision.unwrap_or(Precision::Millis)
    }
}

fn civil_millis(civil: DateTime, offset: Offset) -> i64 {
    const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
    civil.duration_since(EPOCH).as_nanos().div_euclid(1_000_000) as i64 - i64::from(offset.seconds()) * 1000
}
