//! Reads the times of one input, under its options and by what it has shown so far.

use std::ops::Range;

use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use super::timestamp::Precision;
use super::{ClockChange, Pattern, TimeConventions, TimeOptions, civil_millis, is_date, is_decimal, spelling};
use crate::fault::{Excerpt, Problem, Step};
use crate::{ReadVersion, Timestamp};

/// From 2000 to 2100. A number is in this range in at most one unit.
const PLAUSIBLE_MILLIS: Range<i64> = 946_684_800_000..4_102_444_800_000;
const PLAUSIBLE_SECONDS: Range<i64> = PLAUSIBLE_MILLIS.start / 1000..PLAUSIBLE_MILLIS.end / 1000;
pub(crate) const SECONDS_NOTE: &str =
    "times were read as milliseconds, and lie in early 1970; if they are seconds, they need precision=s";
const YEAR_NAMES: [&str; 10] = ["year", "years", "yr", "jahr", "jaar", "année", "annee", "año", "ano", "anno"];

pub(crate) struct Times<'a> {
    pub(crate) options: &'a TimeOptions,
    pub(crate) version: ReadVersion,
    /// Whether the time's field is named by a channel's `input`. No request of the first release relies on that.
    pub(crate) is_inherited: bool,
    pub(crate) known: &'a mut TimeConventions,
}

impl Times<'_> {
    /// Reads the time in a table's cell or a flat object's `field`, where a number may also spell a date.
    pub(crate) fn read_field(&mut self, text: &str, field: &str) -> Step<Timestamp> {
        if self.options.has_pattern() || !is_decimal(text) {
            return self.read_text(text);
        }
        if self.options.precision.is_none() {
            self.refuse_date_as_number(text, field)?;
        }
        if text.find("E+").is_some_and(|mantissa_length| mantissa_length < 8) {
            return Err(Problem::rule(format!(
                "is {}, which a spreadsheet has rounded; save all its digits",
                Excerpt(text)
            )));
        }
        self.read_count(text)
    }

    /// Reads the count since 1970 in a table's cell or a flat object's field.
    pub(crate) fn read_count(&mut self, text: &str) -> Step<Timestamp> {
        let ts = Timestamp::from_decimal(text, self.options.unit())?;
        if PLAUSIBLE_SECONDS.contains(&ts.millis())
            && self.options.precision.is_none()
            && self.version != ReadVersion::V1
        {
            if self.is_inherited {
                let fix = "precision=s reads it as seconds, precision=ms as a time in 1970";
                return Err(Problem::rule(format!("is {}, which looks like seconds: {fix}", Excerpt(text))));
            }
            self.known.has_likely_seconds = true;
        }
        Ok(ts)
    }

    fn refuse_date_as_number(&mut self, number: &str, field: &str) -> Step<()> {
        let pattern = if self.version != ReadVersion::V1 && is_year(number, field) {
            Some("%Y")
        } else if self.known.has_counts {
            None
        } else {
            date_as_number(number, field)
        };
        let Some(pattern) = pattern else {
            self.known.has_counts = true;
            return Ok(());
        };
        let fix = format!("ts_format={pattern} reads it as a date, precision=ms as milliseconds");
        Err(Problem::ambiguous(format!("is {}, which is ambiguous: {fix}", Excerpt(number))))
    }

    /// Reads a time that is spelled as text.
    pub(crate) fn read_text(&mut self, text: &str) -> Step<Timestamp> {
        let text = text.trim();
        let (civil, offset) = match self.civil(text) {
            Err(problem) if self.version != ReadVersion::V1 => self.end_of_day(text).unwrap_or(Err(problem))?,
            read => read?,
        };
        self.instant(civil, offset, text)
    }

    /// Reads a field that no option names, if it surely holds a time: a full date, or a count that lies in our own
    /// times. Gives the unit of a count too.
    pub(crate) fn recognize(&mut self, text: &str) -> Step<Option<(Timestamp, Option<Precision>)>> {
        let text = text.trim();
        if let Some(Pattern::Strftime(_) | Pattern::SpreadsheetDays) = self.options.pattern
            && self.civil(text).is_ok()
        {
            return self.read_text(text).map(|ts| Some((ts, None)));
        }
        if is_decimal(text) {
            let units = [Precision::Seconds, Precision::Millis, Precision::Micros, Precision::Nanos];
            let plausible = |unit| {
                let ts = Timestamp::from_decimal(text, unit).ok().filter(|ts| PLAUSIBLE_MILLIS.contains(&ts.millis()));
                ts.map(|ts| (ts, Some(unit)))
            };
            return Ok(self.options.precision.into_iter().chain(units).find_map(plausible));
        }
        let is_full_date = spelling::extent(text).is_some_and(|extent| extent.has_day) && is_date(text);
        is_full_date.then(|| self.read_text(text).map(|ts| (ts, None))).transpose()
    }

    pub(super) fn civil(&mut self, text: &str) -> Step<(DateTime, Option<Offset>)> {
        match &self.options.pattern {
            None => spelling::parse(text, &mut self.known.date_order),
            Some(Pattern::Order(order)) => spelling::parse(text, &mut Some(*order)),
            Some(Pattern::SpreadsheetDays) => Ok((spreadsheet_days(text)?, None)),
            Some(Pattern::Strftime(pattern)) => parse_with_pattern(pattern, text).map_err(|error| {
                Problem::rule(format!(
                    "is \"{}\", which does not match ts_format: {}",
                    Excerpt(text),
                    Excerpt(error.to_string())
                ))
            }),
        }
    }

    /// Reads a time at 24:00 as the start of the next day. `None` for any other.
    #[cold]
    fn end_of_day(&mut self, text: &str) -> Option<Step<(DateTime, Option<Offset>)>> {
        let is_hour = |at: &usize| !text[..*at].ends_with(|c: char| c.is_ascii_digit());
        let hour_at = text.match_indices("24:00").map(|(at, _)| at).find(is_hour)?;
        match self.civil(&format!("{}00{}", &text[..hour_at], &text[hour_at + 2..])) {
            Ok((civil, offset)) if civil.time() == Time::midnight() => Some(Ok((civil.tomorrow().ok()?, offset))),
            Err(problem) if problem.is_ambiguous => Some(Err(problem)),
            _ => None,
        }
    }

    /// The instant of a local time, which was spelled as `text`.
    pub(super) fn instant(&self, civil: DateTime, offset: Option<Offset>, text: &str) -> Step<Timestamp> {
        let offset = match (offset, &self.options.zone) {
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
        match self.options.clock_change {
            Some(ClockChange::Earlier) => Ok(one.max(other)),
            Some(ClockChange::Later) => Ok(one.min(other)),
            None => Err(Problem::rule(format!(
                "is \"{}\", which a clock change {what} in that zone: dst=earlier or dst=later settles it",
                Excerpt(text)
            ))),
        }
    }
}

pub(super) fn parse_with_pattern(pattern: &str, text: &str) -> Result<(DateTime, Option<Offset>), jiff::Error> {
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
pub(super) fn date_as_number(number: &str, field: &str) -> Option<&'static str> {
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

/// Whether the number is a year by the name of its field, whatever numbers stand beside it.
fn is_year(number: &str, field: &str) -> bool {
    let whole_digits = number.trim_start_matches('-').bytes().take_while(u8::is_ascii_digit).count();
    if whole_digits > 5 {
        return false;
    }
    let field = field.to_lowercase();
    field.contains("year")
        || field.split(|c: char| !c.is_alphabetic()).any(|word| YEAR_NAMES.contains(&word))
        || (whole_digits == 4 && number.starts_with(['1', '2']) && (field.contains("date") || field.contains("period")))
}
