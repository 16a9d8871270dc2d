//! A time of day that has a column or a field of its own, beside the date.

use jiff::civil::Time;
use jiff::tz::Offset;

use super::reader::{date_as_number, parse_with_pattern};
use super::{Pattern, TimeOptions, Times, is_decimal, spelling};
use crate::Timestamp;
use crate::fault::{Excerpt, Problem, Step};

/// What the time of day is called in the languages of most exports.
const CLOCK_WORDS: [&str; 22] = [
    "time",
    "timeofday",
    "clock",
    "hour",
    "hhmm",
    "hhmmss",
    "uhrzeit",
    "zeit",
    "heure",
    "hora",
    "ora",
    "tijd",
    "tid",
    "klokkeslett",
    "aika",
    "czas",
    "godzina",
    "čas",
    "saat",
    "время",
    "時刻",
    "时间",
];
/// Words that leave the meaning of those as it is, unlike `lap` or `end`.
const NEUTRAL_WORDS: [&str; 14] =
    ["of", "day", "local", "utc", "gmt", "z", "cet", "mez", "lst", "h", "hh", "mm", "ss", "mn"];

/// The date or the time of day, and where messages place it.
pub(crate) struct TimePart<'a> {
    pub(crate) text: &'a str,
    pub(crate) name: &'a str,
    pub(crate) at: usize,
}

impl TimePart<'_> {
    fn place(&self, problem: Box<Problem>) -> Box<Problem> {
        problem.under(self.name.as_bytes()).at(self.at)
    }
}

struct Clock {
    time: Time,
    /// It is 24:00, and `time` is the midnight that starts the next day.
    ends_day: bool,
    offset: Option<Offset>,
}

impl Clock {
    fn parse(text: &str) -> Option<Self> {
        let in_digits = text.parse::<u16>().ok().filter(|_| text.len() <= 4 && is_digits(text));
        let respelled = in_digits.map(|digits| format!("{:02}:{:02}", digits / 100, digits % 100));
        let text = respelled.as_deref().unwrap_or(text);
        // `06:00-06:15` is a span, which would pass for a time and its offset.
        if text.split_once('-').is_some_and(|(start, end)| start.len() <= 5 && end.contains(':')) {
            return None;
        }
        match text.strip_prefix("24") {
            Some(rest) => {
                let (time, offset) = spelling::parse_clock(&format!("00{rest}"))?;
                (time == Time::midnight()).then_some(Self { time, ends_day: true, offset })
            }
            None => spelling::parse_clock(text).map(|(time, offset)| Self { time, ends_day: false, offset }),
        }
    }
}

/// Whether `text` can be a time of day, as `1235` and `12.35` can.
pub(crate) fn is_clock(text: &str) -> bool {
    text.len() > 2 && Clock::parse(text).is_some()
}

/// Whether `text` is a time of day and cannot as well be a quantity.
pub(crate) fn is_surely_clock(text: &str) -> bool {
    (!is_decimal(text) || (text.starts_with('0') && is_digits(text))) && is_clock(text)
}

/// Whether `text` is meant as a time of day, as `25:00` and `06:00-06:15` are too.
pub(crate) fn starts_like_clock(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_digit()) && (matches!(text.find(':'), Some(1 | 2)) || is_surely_clock(text))
}

/// Whether `text` is meant as a time of day, and as another than `00:00`.
pub(crate) fn is_later_than_midnight(text: &str) -> bool {
    starts_like_clock(text) && Clock::parse(text).is_none_or(|clock| clock.time != Time::midnight())
}

/// Whether `text` is two times of day, as `06:00-06:15` is.
pub(crate) fn is_span(text: &str) -> bool {
    let is_end = |end: &str| end.contains(':') && is_clock(end.trim());
    text.split_once(['-', '–']).is_some_and(|(start, end)| is_end(start) && is_end(end)) && !is_clock(text)
}

/// Whether `name` says that its column holds the time of day of the column `date_name`, and no other time or a duration.
pub(crate) fn names_time_of_day(name: &str, date_name: &str) -> bool {
    let mut own = words(name);
    if !own.iter().any(|word| CLOCK_WORDS.contains(&word.as_str())) {
        return false;
    }
    let date_words = words(date_name);
    own.retain(|word| !NEUTRAL_WORDS.contains(&word.as_str()) && !date_words.contains(word));
    !own.is_empty() && own.iter().all(|word| CLOCK_WORDS.contains(&word.as_str()))
}

/// The words of `Start time (UTC)` or `StartTime`, in lower case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for c in name.chars() {
        spaced.extend((c.is_uppercase() && spaced.ends_with(char::is_lowercase)).then_some(' '));
        spaced.push(c);
    }
    spaced.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// The note on the column or field `name`, which holds `value` and is not used.
pub(crate) fn unused_clock_note(date_name: &str, name: &str, value: &str) -> String {
    let (date_name, name) = (Excerpt(date_name), Excerpt(name));
    let fix = match is_span(value) {
        true => format!("\"{name}\" holds spans, and time_field can name only a single time, such as their start"),
        false => format!("time_field=\"{name}\" takes it from there"),
    };
    format!("\"{date_name}\" has no time of day, so it is read as midnight; {fix}")
}

/// The time of day that a date has in its own cell.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OwnTime {
    Missing,
    /// Databases and spreadsheets write a date in this way too.
    Midnight,
    Other,
}

impl TimeOptions {
    /// `None` for a text that is no date at all.
    pub(crate) fn own_time(&self, text: &str) -> Option<OwnTime> {
        if !text.contains(|c: char| c.is_ascii_digit()) {
            return None;
        }
        if self.is_bare_date(text) {
            return Some(OwnTime::Missing);
        }
        let time = match (&self.pattern, spelling::extent(text)) {
            (Some(Pattern::Strftime(pattern)), _) => Some(parse_with_pattern(pattern, text).ok()?.0.time()),
            _ if is_decimal(&text.replace(',', ".")) => None,
            (_, Some(extent)) => extent.time,
            _ if text.contains("24:00") => None,
            _ => return None,
        };
        Some(if time == Some(Time::midnight()) { OwnTime::Midnight } else { OwnTime::Other })
    }

    /// Whether a day starts at `ts`, in the zone of these options.
    #[inline]
    pub(crate) fn is_midnight(&self, ts: Timestamp) -> bool {
        const DAY_MILLIS: i64 = 86_400_000;
        let offset_seconds = match (&self.zone, ts.millis() % 60_000) {
            (None, 0) => 0,
            (Some(zone), 0) => {
                jiff::Timestamp::from_millisecond(ts.millis()).map_or(0, |at| zone.to_offset(at).seconds())
            }
            _ => return false,
        };
        (ts.millis() + i64::from(offset_seconds) * 1000) % DAY_MILLIS == 0
    }

    /// Whether `text` is a date without a time of day.
    pub(crate) fn is_bare_date(&self, text: &str) -> bool {
        match &self.pattern {
            Some(Pattern::Strftime(pattern)) => !spells_time(pattern) || parse_with_pattern(pattern, text).is_err(),
            Some(Pattern::SpreadsheetDays) => is_digits(text),
            _ if is_decimal(text) => self.precision.is_none() && is_compact_date(text),
            _ => spelling::extent(text).is_some_and(|extent| extent.has_day && extent.time.is_none()),
        }
    }
}

impl Times<'_> {
    pub(crate) fn read_with_clock(&mut self, date: &TimePart, clock: &TimePart) -> Step<Timestamp> {
        if let Some(empty) = [date, clock].into_iter().find(|part| part.text.is_empty()) {
            return Err(empty.place(Problem::rule("is empty, and a sample needs both its date and its time of day")));
        }
        let both = format!("{} {}", date.text, clock.text);
        if matches!(&self.options.pattern, Some(Pattern::Strftime(pattern)) if spells_time(pattern)) {
            return self.read_text(&both).map_err(|problem| date.place(problem));
        }
        // Both are read before either fails, since each may settle a convention.
        let time_of_day = self.read_clock(clock.text);
        let day = self.read_day(date.text).map_err(|problem| date.place(problem))?;
        let Clock { time, ends_day, offset } = time_of_day.map_err(|problem| clock.place(problem))?;
        let day = if ends_day { day.saturating_add(jiff::Span::new().days(1)) } else { day };
        self.instant(day.to_datetime(time), offset, &both).map_err(|problem| date.place(problem))
    }

    fn read_day(&mut self, text: &str) -> Step<jiff::civil::Date> {
        // Beside a time of day, `20240304` is no count.
        let is_compact = !self.options.has_pattern() && is_compact_date(text);
        let (civil, _) = if is_compact { self.civil(&format!("{text}T000000"))? } else { self.civil(text)? };
        if civil.time() != Time::midnight() {
            return Err(Problem::rule(format!("is \"{}\", which has a time of day of its own", Excerpt(text))));
        }
        Ok(civil.date())
    }

    fn read_clock(&mut self, text: &str) -> Step<Clock> {
        if is_digits(text) && text.len() <= 2 && !self.known.has_digit_clocks {
            return Err(Problem::ambiguous(format!(
                "is {text}, which is ambiguous: if it is the hour, give a ts_format for both, such as \"%Y-%m-%d %H\""
            )));
        }
        let clock = Clock::parse(text).ok_or_else(|| {
            Problem::rule(format!("must be a time of day such as 06:00, 18.00.00 or 0035, not \"{}\"", Excerpt(text)))
        })?;
        self.known.has_digit_clocks |= is_digits(text) && matches!(text.len(), 3 | 4);
        Ok(clock)
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_compact_date(text: &str) -> bool {
    text.len() == 8 && is_digits(text) && date_as_number(text, "ts").is_some()
}

/// Whether a `strftime` pattern has a conversion for the hour.
fn spells_time(pattern: &str) -> bool {
    let mut conversions = pattern.split('%').skip(1).filter_map(|rest| rest.chars().find(char::is_ascii_alphabetic));
    conversions.any(|conversion| "HIklRTrXcs".contains(conversion))
}
