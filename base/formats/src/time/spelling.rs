//! The usual spellings of a date and a time: `2024-03-04T05:06:07Z`, `4.3.2024 5:06`, `Mar 4, 2024 5:06 PM`.
//!
//! Whether `03/04/2024` has the day or the month first is learned from a date that can be read in only one way.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;

use crate::fault::{Excerpt, Problem, Step};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// One of the three fields of a date, told apart by how it is written.
#[derive(Clone, Copy)]
enum DateField {
    Year(i16),
    Month(i8),
    /// One or two digits.
    Short(i8),
    Missing,
}

struct Spelled {
    date: [DateField; 3],
    has_dots: bool,
    time: Option<Time>,
    offset: Option<Offset>,
}

/// Reads a date with an optional time and offset. `order` is set by the first date that shows it.
pub(super) fn parse(text: &str, order: &mut Option<DateOrder>) -> Step<(DateTime, Option<Offset>)> {
    use DateField::{Missing, Month, Short, Year};
    let is_not = |what: &str| Problem::rule(format!("must be a time, and \"{}\" {what}", Excerpt(text)));
    let unknown = || is_not("is not a number, RFC 3339 or a usual date; ts_format describes other spellings");
    let spelled = Cursor { rest: text }.spelled().ok_or_else(unknown)?;
    let (year, month, day) = match spelled.date {
        [Year(year), Short(month) | Month(month), Short(day)]
        | [Month(month), Short(day), Year(year)]
        | [Short(day), Month(month), Year(year)] => (year, month, day),
        [Year(year), Short(month) | Month(month), Missing] | [Month(month), Year(year), Missing] => (year, month, 1),
        [Short(first), Short(second), Year(year)] => match date_order(first, second, spelled.has_dots, order, text)? {
            DateOrder::DayFirst => (year, second, first),
            DateOrder::MonthFirst => (year, first, second),
        },
        [Short(_) | Month(_), Short(_) | Month(_), Short(_)] => {
            return Err(is_not("is ambiguous with its two-digit year: a ts_format such as %d/%m/%y settles it"));
        }
        _ => return Err(unknown()),
    };
    let date = Date::new(year, month, day).map_err(|_| is_not("is not a day of the calendar"))?;
    Ok((DateTime::from_parts(date, spelled.time.unwrap_or(Time::midnight())), spelled.offset))
}

/// How much of an instant a text spells.
pub(super) struct Extent {
    /// It has a year, a month and a day.
    pub(super) has_day: bool,
    pub(super) time: Option<Time>,
}

/// `None` for a text that is not laid out as a date.
pub(super) fn extent(text: &str) -> Option<Extent> {
    let Spelled { date, time, .. } = Cursor { rest: text }.spelled()?;
    Some(Extent { has_day: !date.iter().any(|field| matches!(field, DateField::Missing)), time })
}

/// Reads a time of day with an optional offset.
pub(super) fn parse_clock(text: &str) -> Option<(Time, Option<Offset>)> {
    let mut cursor = Cursor { rest: text };
    let time = cursor.time()?;
    cursor.skip(&[]);
    let offset = cursor.attempt(Cursor::offset);
    cursor.skip(&[]);
    cursor.is_at_end(offset).then_some((time, offset))
}

fn date_order(first: i8, second: i8, has_dots: bool, known: &mut Option<DateOrder>, text: &str) -> Step<DateOrder> {
    let shown = match (first > 12, second > 12) {
        (true, false) => Some(DateOrder::DayFirst),
        (false, true) => Some(DateOrder::MonthFirst),
        (true, true) => return Ok(DateOrder::DayFirst),
        (false, false) => None,
    };
    match (*known, shown) {
        (Some(known), Some(shown)) if known != shown => {
            let (here, others) = if shown == DateOrder::DayFirst { ("day", "month") } else { ("month", "day") };
            Err(Problem::rule(format!(
                "is \"{}\", with the {here} first, in an input that has the {others} first",
                Excerpt(text)
            )))
        }
        (Some(known), _) => Ok(known),
        (None, Some(shown)) => Ok(*known.insert(shown)),
        (None, None) if first == second => Ok(DateOrder::DayFirst),
        // Wherever dates are written with dots, the day comes first.
        (None, None) if has_dots => Ok(*known.insert(DateOrder::DayFirst)),
        (None, None) => Err(Problem::ambiguous(format!(
            "is \"{}\", which is ambiguous: ts_format=dmy reads the day first, ts_format=mdy the month",
            Excerpt(text)
        ))),
    }
}

/// Reads `Z`, `UTC`, `+02:00`, `GMT-0500` and the like.
pub(super) fn parse_offset(text: &str) -> Option<Offset> {
    let mut cursor = Cursor { rest: text };
    cursor.offset().filter(|_| cursor.rest.is_empty())
}

#[derive(Clone, Copy)]
struct Cursor<'a> {
    rest: &'a str,
}

impl<'a> Cursor<'a> {
    fn spelled(mut self) -> Option<Spelled> {
        self.attempt(|cursor| cursor.name_in(&WEEKDAYS));
        self.skip(&['.', ',']);
        let (mut date, has_dots) = self.attempt(Self::compact_date).map_or_else(|| self.date(), |date| (date, false));
        self.skip(&[',', 'T', 't', '_', ':', '.']);
        self.eat_word("at");
        self.skip(&[]);
        let time = self.attempt(Self::time);
        self.skip(&[]);
        let offset = if time.is_some() || self.rest.starts_with(char::is_alphabetic) {
            self.attempt(Self::offset)
        } else {
            None
        };
        self.skip(&[]);
        if let ([DateField::Month(_), DateField::Short(_), DateField::Missing], Some(_)) = (date, time) {
            date[2] = self.date_field()?;
        }
        self.is_at_end(offset).then_some(Spelled { date, has_dots, time, offset })
    }

    /// What follows an offset only names it: `[Europe/Paris]`, `(CET)`, `UTC`.
    fn is_at_end(&self, offset: Option<Offset>) -> bool {
        let is_label = |rest: &str| {
            matches!(rest.as_bytes(), [b'[', .., b']'] | [b'(', .., b')'])
                || (rest.len() <= 5 && rest.bytes().all(|byte| byte.is_ascii_uppercase()))
        };
        self.rest.is_empty() || (offset.is_some() && is_label(self.rest))
    }

    /// The date of `20240304T050607`. Without its `T` it is a number.
    fn compact_date(&mut self) -> Option<[DateField; 3]> {
        let digits = self.digits(8, 8)?;
        let date = [
            DateField::Year((digits / 10_000) as i16),
            DateField::Short((digits / 100 % 100) as i8),
            DateField::Short((digits % 100) as i8),
        ];
        self.rest.starts_with(['T', 't', ' ', '_']).then_some(date)
    }

    fn date(&mut self) -> ([DateField; 3], bool) {
        let mut date = [DateField::Missing; 3];
        let start = self.rest;
        for (count, slot) in date.iter_mut().enumerate() {
            let field = self.attempt(|cursor| {
                if count > 0 {
                    cursor.skip(&['-', '/', '.', ',', '年', '月']);
                }
                cursor.date_field()
            });
            *slot = field.unwrap_or(DateField::Missing);
        }
        let has_dots = start[..start.len() - self.rest.len()].contains('.');
        self.eat('日');
        (date, has_dots)
    }

    fn date_field(&mut self) -> Option<DateField> {
        if let Some(year) = self.attempt(|cursor| cursor.digits(4, 4)) {
            return Some(DateField::Year(year as i16));
        }
        if let Some(month) = self.attempt(|cursor| cursor.name_in(&MONTHS)) {
            return Some(DateField::Month(month as i8 + 1));
        }
        let number = self.digits(1, 2)?;
        ["st", "nd", "rd", "th"].into_iter().any(|suffix| self.eat_word(suffix));
        (!self.rest.starts_with(':')).then_some(DateField::Short(number as i8))
    }

    fn time(&mut self) -> Option<Time> {
        let (hour, minute, second) = match self.attempt(|cursor| cursor.digits(6, 6)) {
            Some(digits) => (digits / 10_000, Some(digits / 100 % 100), Some(digits % 100)),
            None => (self.digits(1, 2)?, self.attempt(Self::clock_part), self.attempt(Self::clock_part)),
        };
        let nanos = if second.is_some() { self.attempt(Self::fraction).unwrap_or(0) } else { 0 };
        let hour = match self.attempt(Self::is_afternoon) {
            Some(is_afternoon) if (1..=12).contains(&hour) => hour % 12 + if is_afternoon { 12 } else { 0 },
            None if minute.is_some() => hour,
            _ => return None,
        };
        // A leap second counts as the second before it.
        let second = second.map_or(0, |second| if second == 60 { 59 } else { second });
        Time::new(hour as i8, minute.unwrap_or(0) as i8, second as i8, nanos).ok()
    }

    fn clock_part(&mut self) -> Option<u32> {
        (self.eat(':') || self.eat('.')).then_some(())?;
        self.digits(2, 2)
    }

    fn fraction(&mut self) -> Option<i32> {
        (self.eat('.') || self.eat(',')).then_some(())?;
        let digits = self.take(u8::is_ascii_digit);
        let padded = digits.bytes().chain(std::iter::repeat(b'0')).take(9);
        (!digits.is_empty()).then(|| padded.fold(0, |nanos, digit| nanos * 10 + i32::from(digit - b'0')))
    }

    fn is_afternoon(&mut self) -> Option<bool> {
        self.skip(&[]);
        let spellings = [("am", false), ("a.m.", false), ("pm", true), ("p.m.", true)];
        spellings.into_iter().find(|(word, _)| self.eat_word(word)).map(|(_, is_afternoon)| is_afternoon)
    }

    fn offset(&mut self) -> Option<Offset> {
        let is_named = ["z", "utc", "gmt"].into_iter().any(|name| self.eat_word(name));
        let sign = match self.rest.chars().next() {
            Some(sign @ ('+' | '-' | '−')) => sign,
            _ => return is_named.then_some(Offset::UTC),
        };
        self.eat(sign);
        let (hours, minutes) = match self.attempt(|cursor| cursor.digits(4, 4)) {
            Some(digits) => (digits / 100, digits % 100),
            None => (self.digits(1, 2)?, self.attempt(Self::clock_part).unwrap_or(0)),
        };
        let seconds = (hours < 24 && minutes < 60).then_some((hours * 3600 + minutes * 60) as i32)?;
        Offset::from_seconds(if sign == '+' { seconds } else { -seconds }).ok()
    }

    /// Runs `read`, and moves on only if it succeeds.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        let found = read(&mut ahead)?;
        *self = ahead;
        Some(found)
    }

    /// The index of the name that the next word is, or abbreviates.
    fn name_in(&mut self, names: &[&str]) -> Option<usize> {
        let word = Some(self.take(u8::is_ascii_alphabetic)).filter(|word| word.len() >= 3)?;
        names.iter().position(|name| name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word)))
    }

    fn digits(&mut self, fewest: usize, most: usize) -> Option<u32> {
        let digits = self.take(u8::is_ascii_digit);
        if (fewest..=most).contains(&digits.len()) { digits.parse().ok() } else { None }
    }

    fn take(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a str {
        let (taken, rest) = self.rest.split_at(self.rest.bytes().take_while(wanted).count());
        self.rest = rest;
        taken
    }

    fn skip(&mut self, signs: &[char]) {
        self.rest = self.rest.trim_start_matches(|c: char| c.is_whitespace() || signs.contains(&c));
    }

    fn eat(&mut self, sign: char) -> bool {
        self.rest.strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }

    fn eat_word(&mut self, word: &str) -> bool {
        let found = self.rest.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word));
        found.map(|(_, rest)| self.rest = rest).is_some()
    }
}
