//! Where intervals start. They are counted from the start of 1970 on the clock of a zone, so they are the same whatever
//! the window.
//!
//! An interval starts when the clock shows its time, or jumps past it. Where the clock is set back and shows a time
//! twice, an hour starts twice, but a day only once.

use hvdf_common::Period;
use hvdf_common::criteria::bad_parameter;
use hvdf_common::plugin::read::{IntervalGrid, ReadError, Stretch, Window};
use hvdf_runtime::duration::DAY_MS;
use hvdf_runtime::{ApiError, Params, duration};
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::{Offset, TimeZone};

use crate::request::{Faults, parse_duration_ms};

/// 1970 began on a Thursday.
const FIRST_MONDAY_MS: i64 = 4 * DAY_MS;
const MAX_OFFSET_MS: i64 = 100 * 365 * DAY_MS;
/// No change of the clocks has moved them further.
const MAX_CLOCK_CHANGE_MS: i64 = 2 * DAY_MS;

/// The parameters `every`, `offset` and `tz`.
#[derive(Debug, Clone)]
pub(crate) enum Intervals {
    /// The whole window is one interval.
    All,
    Repeating(Calendar),
}

#[derive(Debug, Clone)]
pub(crate) struct Calendar {
    every: Every,
    offset_ms: i64,
    zone: TimeZone,
}

#[derive(Debug, Clone, Copy)]
enum Every {
    Millis(i64),
    Week,
    Months(i64),
}

impl Intervals {
    pub(crate) fn parse(params: &Params, faults: &mut Faults) -> Option<Self> {
        let every = faults.require(params, "every", parse_every);
        let offset_ms = faults.parse(params, "offset", parse_offset).unwrap_or(0);
        let zone = faults.parse(params, "tz", parse_zone).unwrap_or(TimeZone::UTC);
        let Some(every) = every? else {
            if offset_ms != 0 {
                faults.add("offset", "cannot shift every=all, which is the window: move from and to instead");
            }
            return Some(Self::All);
        };
        Some(Self::Repeating(Calendar { every, offset_ms, zone }))
    }
}

impl Calendar {
    /// Whether all intervals have one length.
    pub(super) fn is_regular(&self) -> bool {
        !matches!(self.every, Every::Months(_)) && self.zone.to_fixed_offset().is_ok()
    }

    /// The intervals that touch a window, which is not empty.
    pub(super) fn grid(&self, window: Window) -> IntervalGrid {
        let longest_ms = self.every.longest_ms();
        let mut start_ms = self.next_start(window.first - longest_ms - 2 * MAX_CLOCK_CHANGE_MS);
        let mut number = start_ms.div_euclid(longest_ms);
        let mut stretches: Vec<Stretch> = Vec::new();
        while start_ms <= window.last {
            let length_ms = self.next_start(start_ms) - start_ms;
            let mut count = 1;
            if length_ms == longest_ms && !matches!(self.every, Every::Months(_)) {
                // The intervals stay alike until the clocks change.
                let (_, change_ms) = self.utc_offset_at(start_ms);
                count = ((window.last.min(change_ms - 1) - start_ms) / length_ms).max(1);
            }
            let end_ms = start_ms + count * length_ms;
            if end_ms > window.first && stretches.last().is_none_or(|last| last.length_ms != length_ms) {
                stretches.push(Stretch { start_ms, length_ms, first_number: number });
            }
            start_ms = end_ms;
            number += count;
        }
        IntervalGrid::new(stretches)
    }

    /// The first start of an interval after `ts`.
    fn next_start(&self, ts: i64) -> i64 {
        let (mut utc_offset_ms, mut change_ms) = self.utc_offset_at(ts);
        let mut local_ms = self.next_local_start(ts + utc_offset_ms);
        while local_ms - utc_offset_ms >= change_ms {
            let (changed_ms, offset_before_ms) = (change_ms, utc_offset_ms);
            (utc_offset_ms, change_ms) = self.utc_offset_at(changed_ms);
            let is_whole_days = self.every.longest_ms() % DAY_MS == 0;
            // Where the clock moves by whole intervals, they go on as before.
            let stays_in_step = !is_whole_days && (utc_offset_ms - offset_before_ms) % self.every.longest_ms() == 0;
            if changed_ms + utc_offset_ms >= local_ms && !stays_in_step {
                return changed_ms;
            }
            if !is_whole_days {
                local_ms = self.next_local_start(changed_ms + utc_offset_ms - 1);
            }
        }
        local_ms - utc_offset_ms
    }

    /// The same on a clock that never changes.
    fn next_local_start(&self, local_ms: i64) -> i64 {
        let unshifted_ms = local_ms - self.offset_ms;
        let next_multiple = |ms: i64, length_ms: i64| (ms.div_euclid(length_ms) + 1) * length_ms;
        let start_ms = match self.every {
            Every::Millis(length_ms) => next_multiple(unshifted_ms, length_ms),
            Every::Week => next_multiple(unshifted_ms - FIRST_MONDAY_MS, 7 * DAY_MS) + FIRST_MONDAY_MS,
            Every::Months(months) => start_of_month(next_multiple(month_of(unshifted_ms), months)),
        };
        start_ms + self.offset_ms
    }

    /// The zone's offset at a time, and when it next changes.
    fn utc_offset_at(&self, ts: i64) -> (i64, i64) {
        // Offsets change on whole seconds.
        let nearest = if ts < 0 { Timestamp::MIN } else { Timestamp::MAX };
        let second = Timestamp::from_second(ts.div_euclid(1000)).unwrap_or(nearest);
        let mut changes = self.zone.following(second).map(|change| change.timestamp().as_millisecond());
        (i64::from(self.zone.to_offset(second).seconds()) * 1000, changes.find(|next| *next > ts).unwrap_or(i64::MAX))
    }

    /// Where the storage keeps summaries of a `period`, none of them may straddle two intervals. Without `stretches`, it
    /// checks what holds at any time.
    pub(super) fn check_period(&self, period: Period, stretches: &[Stretch]) -> Result<(), ReadError> {
        let period_ms = period.millis();
        let cause = format!("this channel keeps only summaries of {period_ms} ms, which cannot be divided");
        let unit_ms = if let Every::Millis(length_ms) = self.every { length_ms } else { DAY_MS };
        let is_aligned = |stretch: &Stretch| stretch.start_ms % period_ms == 0 && stretch.length_ms % period_ms == 0;
        let message = if unit_ms % period_ms != 0 {
            format!("every: {cause}: give a multiple of that")
        } else if self.zone == TimeZone::UTC && self.offset_ms % period_ms != 0 {
            format!("offset: {cause}: give a multiple of that")
        } else if !stretches.iter().all(is_aligned) {
            format!("tz: {cause}, and with this zone and offset an interval begins inside one")
        } else {
            return Ok(());
        };
        Err(ReadError::BadRequest(vec![message]))
    }
}

impl Every {
    /// The most that an interval lasts while the clocks do not change.
    fn longest_ms(self) -> i64 {
        match self {
            Self::Millis(length_ms) => length_ms,
            Self::Week => 7 * DAY_MS,
            Self::Months(months) => months * 31 * DAY_MS,
        }
    }
}

/// Months are counted from January of the year 0.
fn month_of(local_ms: i64) -> i64 {
    let instant = Timestamp::from_millisecond(local_ms).expect("a sample's time is within 5,000 years of 1970");
    let date = Offset::UTC.to_datetime(instant);
    i64::from(date.year()) * 12 + i64::from(date.month()) - 1
}

fn start_of_month(month: i64) -> i64 {
    let first_day = Date::constant(month.div_euclid(12) as i16, month.rem_euclid(12) as i8 + 1, 1);
    first_day.duration_since(Date::constant(1970, 1, 1)).as_millis() as i64
}

/// `None` is `all`.
fn parse_every(text: &str) -> Result<Option<Every>, ApiError> {
    Ok(Some(match text.trim().to_ascii_lowercase().as_str() {
        "all" => return Ok(None),
        "day" => Every::Millis(DAY_MS),
        "week" => Every::Week,
        "month" => Every::Months(1),
        "quarter" => Every::Months(3),
        "year" => Every::Months(12),
        _ => {
            let forms = "give a length of time such as 5m or 1h30m, or one of day, week, month, quarter, year and all";
            let length_ms = duration::parse_millis(text.trim());
            let length_ms =
                length_ms.ok_or_else(|| bad_parameter("every", format!("{text:?} is no interval: {forms}")))?;
            let period = Period::from_millis(length_ms);
            Every::Millis(period.ok_or_else(|| bad_parameter("every", "must be from 1 to 2^48 milliseconds"))?.millis())
        }
    }))
}

fn parse_offset(text: &str) -> Result<i64, ApiError> {
    let text = text.trim();
    let length_ms = parse_duration_ms("offset", text.strip_prefix(['-', '+']).unwrap_or(text))?;
    if length_ms > MAX_OFFSET_MS {
        return Err(bad_parameter("offset", "can be at most 100y"));
    }
    Ok(if text.starts_with('-') { -length_ms } else { length_ms })
}

fn parse_zone(text: &str) -> Result<TimeZone, ApiError> {
    if ["UTC", "Z"].iter().any(|name| name.eq_ignore_ascii_case(text)) {
        return Ok(TimeZone::UTC);
    }
    // A `+` that nobody percent-encoded arrives as a space.
    let text = text.strip_prefix(' ').map_or_else(|| text.to_owned(), |offset| format!("+{offset}"));
    let zone = if text.starts_with(['+', '-']) {
        jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(&text)
    } else {
        TimeZone::get(&text)
    };
    let unknown =
        || bad_parameter("tz", format!("{text:?} is not a zone such as Europe/Paris or an offset such as +05:30"));
    zone.ok().filter(|zone| !zone.is_unknown()).ok_or_else(unknown)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR_MS: i64 = 3_600_000;

    fn parse(query: &str) -> Result<Intervals, ApiError> {
        let mut faults = Faults::default();
        let intervals = Intervals::parse(&Params::parse(query).unwrap(), &mut faults);
        faults.check_with(intervals)
    }

    fn calendar(query: &str) -> Calendar {
        let Ok(Intervals::Repeating(calendar)) = parse(query) else { panic!("{query}") };
        calendar
    }

    fn at(text: &str) -> i64 {
        text.parse::<Timestamp>().unwrap().as_millisecond()
    }

    #[test]
    fn each_time_lies_in_its_interval() {
        // The parameters, a time, the start of its interval, and the interval's length in minutes.
        let cases = [
            ("every=week", "2024-01-07T23:59Z", "2024-01-01T00:00Z", 7 * 1440),
            ("every=1w", "2024-01-07T23:59Z", "2024-01-04T00:00Z", 7 * 1440),
            ("every=month", "2024-02-29T12:00Z", "2024-02-01T00:00Z", 29 * 1440),
            ("every=month&offset=14d", "2024-02-14T12:00Z", "2024-01-15T00:00Z", 31 * 1440),
            ("every=quarter&tz=Europe/Paris", "1969-12-31T22:59Z", "1969-10-01T00:00+01", 92 * 1440),
            ("every=year", "2024-12-31T00:00Z", "2024-01-01T00:00Z", 366 * 1440),
            ("every=1y", "2024-01-01T00:00Z", "2023-12-19T00:00Z", 365 * 1440),
            ("every=1h&tz=Asia/Kolkata", "2024-01-01T00:00Z", "2023-12-31T23:30Z", 60),
            ("every=1h&offset=-10m", "2024-01-01T00:00Z", "2023-12-31T23:50Z", 60),
            ("every=day&tz=America/New_York", "2014-03-09T12:00Z", "2014-03-09T00:00-05", 23 * 60),
            ("every=day&tz=America/New_York&offset=6h", "2014-11-02T05:00Z", "2014-11-01T06:00-04", 25 * 60),
            ("every=6h&tz=America/New_York", "2014-11-02T07:00Z", "2014-11-02T00:00-04", 7 * 60),
            ("every=1h&tz=Europe/Paris&offset=30m", "2024-03-31T01:00Z", "2024-03-31T00:30Z", 60),
            // An hour that the clock shows twice is two intervals.
            ("every=1h&tz=America/New_York", "2014-11-02T01:30-04", "2014-11-02T01:00-04", 60),
            ("every=1h&tz=America/New_York", "2014-11-02T01:30-05", "2014-11-02T01:00-05", 60),
            ("every=1h&tz=Australia/Lord_Howe", "2024-04-07T01:45+10:30", "2024-04-07T01:00+11", 90),
            // A day without a midnight, one with two, and the day after one that was left out.
            ("every=1d&tz=America/Sao_Paulo", "2017-10-15T12:00Z", "2017-10-15T03:00Z", 23 * 60),
            ("every=1d&tz=America/Havana", "2023-11-05T12:00Z", "2023-11-05T00:00-04", 25 * 60),
            ("every=1d&tz=America/St_Johns", "2005-10-29T23:30-03:30", "2005-10-30T00:00-02:30", 25 * 60),
            ("every=day&tz=Pacific/Apia", "2011-12-31T12:00+14", "2011-12-31T00:00+14", 24 * 60),
        ];
        for (query, time, start, minutes) in cases {
            let expected = Window { first: at(start), last: at(start) + minutes * 60_000 - 1 };
            for margin_ms in [0, 400 * DAY_MS] {
                let grid = calendar(query).grid(Window { first: at(time) - margin_ms, last: at(time) + margin_ms });
                assert_eq!(grid.window_of(grid.number_of(at(time))), expected, "{query} at {time}");
            }
        }
    }

    #[test]
    fn the_ends_of_time_have_intervals() {
        let longest = "every=281474976710656&tz=Europe/Paris&offset=100y";
        for query in ["every=1&tz=Europe/Paris", "every=year&offset=-100y", "every=year&offset=100y", longest] {
            for ts in [Window::ALL.first, Window::ALL.last] {
                let grid = calendar(query).grid(Window { first: ts, last: ts });
                assert!(grid.window_of(grid.number_of(ts)).contains(ts), "{query} at {ts}");
            }
        }
        assert_eq!(calendar("every=1&offset=5").grid(Window::ALL).stretches_in(Window::ALL).len(), 1);
    }

    #[test]
    fn no_interval_divides_a_rollup() {
        let window = Window { first: at("2020-01-01T00:00Z"), last: at("2020-12-31T00:00Z") };
        let fits = |query: &str| {
            let calendar = calendar(query);
            let grid = calendar.grid(window);
            calendar.check_period(Period::from_millis(HOUR_MS).unwrap(), grid.stretches_in(window)).is_ok()
        };
        for query in ["every=1d&tz=+02:00", "every=month&tz=Europe/Paris", "every=1h&tz=Asia/Kolkata&offset=30m"] {
            assert!(fits(query), "{query}");
        }
        for query in ["every=1d&tz=Asia/Kolkata", "every=90m", "every=day&offset=1m", "every=1d&tz=Australia/Lord_Howe"]
        {
            assert!(!fits(query), "{query}");
        }
    }

    #[test]
    fn what_is_no_interval_is_refused() {
        let offsets = ["every=all&offset=1h", "every=1d&offset=", "every=1d&offset=--1h", "every=1d&offset=101y"];
        for query in ["", "every=0", "every=1mo", "every=1d&tz=Mars", "every=1d&tz="].into_iter().chain(offsets) {
            assert!(parse(query).is_err(), "{query}");
        }
    }
}
