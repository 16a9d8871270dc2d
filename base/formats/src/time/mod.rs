//! Times as numbers and as text. One that could be two instants is never guessed.

mod spelling;
pub(crate) mod timestamp;

use jiff::civil::{Date, DateTime};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use crate::fault::{Excerpt, Problem, Step};
use crate::{Fault, Timestamp};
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

/// What an input has shown of how it spells times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TimeConventions {
    date_order: Option<DateOrder>,
    /// A number was met that cannot be a date, so the others are counts since 1970 too.
    has_counts: bool,
}

impl TimeConventions {
    /// For an input whose numbers are known to be counts.
    pub(crate) fn with_counts(&mut self) -> &mut Self {
        self.has_counts = true;
        self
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

    /// Reads the time in a table's cell or a flat object's `field`, where a number may also spell a date.
    pub(crate) fn read_field(&self, text: &str, field: &str, known: &mut TimeConventions) -> Step<Timestamp> {
        if self.has_pattern() || !is_decimal(text) {
            return self.read_text(text, known);
        }
        if self.precision.is_none() && !known.has_counts {
            match date_as_number(text, field) {
                Some(pattern) => {
                    let fix = format!("ts_format={pattern} reads it as a date, precision=ms as milliseconds");
                    return Err(Problem::ambiguous(format!("is {}, which is ambiguous: {fix}", Excerpt(text))));
                }
                None => known.has_counts = true,
            }
        }
        if text.find("E+").is_some_and(|mantissa_length| mantissa_length < 8) {
            return Err(Problem::rule(format!(
                "is {}, which a spreadsheet has rounded; save all its digits",
                Excerpt(text)
            )));
        }
        Timestamp::from_decimal(text, self.unit())
    }

    /// Reads a time that is spelled as text.
    pub(crate) fn read_text(&self, text: &str, known: &mut TimeConventions) -> Step<Timestamp> {
        let text = text.trim();
        let (civil, offset) = match &self.pattern {
            None => spelling::parse(text, &mut known.date_order)?,
            Some(Pattern::Order(order)) => spelling::parse(text, &mut Some(*order))?,
            Some(Pattern::SpreadsheetDays) => (spreadsheet_days(text)?, None),
            Some(Pattern::Strftime(pattern)) => parse_with_pattern(pattern, text).map_err(|error| {
                Problem::rule(format!(
                    "is \"{}\", which does not match ts_format: {}",
                    Excerpt(text),
                    Excerpt(error.to_string())
                ))
            })?,
        };
        let offset = match (offset, &self.zone) {
            (Some(offset), _) => offset,
            (None, Some(zone)) => self.offset_in(zone, civil, text)?,
            (None, None) => Offset::UTC,
        };
        Timestamp::from_count(civil_millis(civil, offset), Precision::Millis)
    }

    fn offset_in(&self, zone: &TimeZone, civil: DateTime, text: &str) -> Step<Offset> {
        let (one, other, what) = match zone.to_ambiguous_timestamp(civil).offset() {
            AmbiguousOffset::Unambiguous { offset } => return Ok(offset),
            AmbiguousOffset::Gap { before, after } => (before, after, "skips"),
            AmbiguousOffset::Fold { before, after } => (before, after, "repeats"),
        };
        match self.clock_change {
            Some(ClockChange::Earlier) => Ok(one.max(other)),
            Some(ClockChange::Later) => Ok(one.min(other)),
            None => Err(Problem::rule(format!(
                "is \"{}\", which a clock change {what} in that zone: dst=earlier or dst=later settles it",
                Excerpt(text)
            ))),
        }
    }
}

fn civil_millis(civil: DateTime, offset: Offset) -> i64 {
    const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
    civil.duration_since(EPOCH).as_nanos().div_euclid(1_000_000) as i64 - i64::from(offset.seconds()) * 1000
}

fn parse_with_pattern(pattern: &str, text: &str) -> Result<(DateTime, Option<Offset>), jiff::Error> {
    let mut fields = BrokenDownTime::parse(pattern, text)?;
    if let Some(instant) = fields.timestamp() {
        return Ok((Offset::UTC.to_datetime(instant), Some(Offset::UTC)));
    }
    let counts_weeks = fields.iso_week().or(fields.sunday_based_week()).or(fields.monday_based_week()).is_some();
    if fields.day().is_none() && fields.day_of_year().is_none() && !counts_weeks {
        fields.set_month(fields.month().or(Some(1)))?;
        fields.set_day(Some(1))?;
    }
    let offset =
        if fields.iana_time_zone().is_some() { Some(fields.to_zoned_datetime()?.offset()) } else { fields.offset() };
    Ok((fields.to_datetime()?, offset))
}

/// Reads a spreadsheet's serial date: days since 30 December 1899.
fn spreadsheet_days(text: &str) -> Step<DateTime> {
    const DAY_ZERO: DateTime = DateTime::constant(1899, 12, 30, 0, 0, 0, 0);
    // Before day 61 spreadsheets disagree, since one of them counts a 29 February 1900.
    let days = text.replace(',', ".").parse::<f64>().ok().filter(|days| (61.0..1e6).contains(days));
    days.and_then(|days| {
        DAY_ZERO.checked_add(jiff::SignedDuration::from_millis((days * 86_400_000.0).round() as i64)).ok()
    })
    .ok_or_else(|| Problem::rule(format!("is \"{}\", which is not a spreadsheet's day number", Excerpt(text))))
}

/// The `ts_format` under which this number would be a date of our own times.
fn date_as_number(number: &str, field: &str) -> Option<&'static str> {
    let digits_at = |from: usize, to: usize| number.get(from..to)?.parse::<i16>().ok();
    let has_year = digits_at(0, 4).is_some_and(|year| (1800..2200).contains(&year));
    let has_day = || Date::new(digits_at(0, 4)?, digits_at(4, 6)? as i8, digits_at(6, 8)? as i8).ok();
    let field = field.to_ascii_lowercase();
    match number.len() {
        8 if has_year && has_day().is_some() => Some("%Y%m%d"),
        12 if has_year && has_day().is_some() => Some("%Y%m%d%H%M"),
        14 if has_year && has_day().is_some() => Some("%Y%m%d%H%M%S"),
        4 if has_year && (field.contains("date") || field.contains("year")) => Some("%Y"),
        _ if field != "ts" && number.parse::<f64>().is_ok_and(|days| (10_000.0..80_000.0).contains(&days)) => {
            Some("excel")
        }
        _ => None,
    }
}
