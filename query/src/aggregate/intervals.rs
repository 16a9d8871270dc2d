//! Which interval a time belongs to. Intervals are counted from the start of 1970, on the clock of a zone if one is
//! given, so they are the same whatever the window.
//!
//! The storage never sees the zone. Time is cut where the zone's offset changes, and between two cuts an interval's
//! number is a plain division.

use hvdf_common::Period;
use hvdf_common::plugin::read::{IntervalGrid, ReadError};
use hvdf_runtime::duration::DAY_MS;
use hvdf_runtime::{ApiError, Params};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::error::bad_parameter;
use crate::request::{Faults, parse_duration_ms};
use crate::select::SliceWindow;

#[derive(Debug, Clone)]
pub(crate) struct Intervals {
    every: Period,
    zone: Option<TimeZone>,
}

/// A slice window in which the zone has one offset.
#[derive(Debug, Clone, Copy)]
pub(super) struct GridWindow {
    pub(super) slice_window: SliceWindow,
    pub(super) grid: IntervalGrid,
}

impl Intervals {
    pub(crate) fn parse(params: &Params, faults: &mut Faults) -> Option<Self> {
        let every = faults.require(params, "every", |text| {
            let every = Period::from_millis(parse_duration_ms("every", text)?);
            every.ok_or_else(|| bad_parameter("every", "must be from 1 to 2^48 milliseconds"))
        });
        let zone = faults.parse(params, "tz", parse_zone).filter(|zone| *zone != TimeZone::UTC);
        if zone.is_some() && every.is_some_and(|every| every.millis() % DAY_MS != 0) {
            faults.add("tz", "says where days begin, so every must be whole days, such as 1d");
        }
        Some(Self { every: every?, zone })
    }

    pub(super) fn has_zone(&self) -> bool {
        self.zone.is_some()
    }

    /// Cuts windows where the zone's offset changes. Where the storage keeps summaries of a `period`, none of them may
    /// straddle two intervals.
    pub(super) fn cut(&self, windows: &[SliceWindow], period: Option<Period>) -> Result<Vec<GridWindow>, ReadError> {
        let period_ms = period.map_or(1, Period::millis);
        let refuse = |message| Err(ReadError::BadRequest(vec![message]));
        let cause = format!("this channel keeps only summaries of {period_ms} ms, which cannot be divided");
        if self.every.millis() % period_ms != 0 {
            return refuse(format!("every: {cause}: give a multiple of that"));
        }
        let mut cut = Vec::with_capacity(windows.len());
        for &SliceWindow { slice, window } in windows {
            let mut rest = window;
            while !rest.is_empty() {
                let (offset_ms, until_ms) = self.offset_at(rest.first);
                if offset_ms % period_ms != 0 {
                    return refuse(format!("tz: {cause}, and this zone's days begin inside one"));
                }
                let slice_window = SliceWindow { slice, window: rest.within(i64::MIN, until_ms - 1) };
                cut.push(GridWindow { slice_window, grid: IntervalGrid { length: self.every, offset_ms } });
                rest.first = until_ms;
            }
        }
        Ok(cut)
    }

    /// The zone's offset at a time, and when it next changes.
    fn offset_at(&self, ts: i64) -> (i64, i64) {
        // Offsets change on whole seconds.
        let second = Timestamp::from_second(ts.div_euclid(1000));
        let (Some(zone), Ok(second)) = (&self.zone, second) else { return (0, i64::MAX) };
        let next = zone.following(second).map(|change| change.timestamp().as_millisecond()).find(|next| *next > ts);
        (i64::from(zone.to_offset(second).seconds()) * 1000, next.unwrap_or(i64::MAX))
    }

    /// When an interval starts.
    pub(super) fn start_ms(&self, number: i64) -> i64 {
        let local_ms = number.saturating_mul(self.every.millis());
        let in_zone = |zone: &TimeZone| {
            let midnight = TimeZone::UTC.to_datetime(Timestamp::from_millisecond(local_ms).ok()?);
            Some(zone.to_timestamp(midnight).ok()?.as_millisecond())
        };
        self.zone.as_ref().and_then(in_zone).unwrap_or(local_ms)
    }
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
    use hvdf_common::SliceId;
    use hvdf_common::plugin::read::Window;

    use super::*;

    const HOUR_MS: i64 = 3_600_000;

    fn intervals(query: &str) -> Result<Intervals, ApiError> {
        let mut faults = Faults::default();
        let intervals = Intervals::parse(&Params::parse(query).unwrap(), &mut faults);
        faults.check().map(|()| intervals.unwrap())
    }

    fn at(text: &str) -> i64 {
        text.parse::<Timestamp>().unwrap().as_millisecond()
    }

    fn slice_window(first: &str, last: &str) -> [SliceWindow; 1] {
        [SliceWindow { slice: SliceId::Whole, window: Window { first: at(first), last: at(last) } }]
    }

    #[test]
    fn a_day_on_which_the_clocks_change_is_two_windows_of_one_interval() {
        let days = intervals("every=1d&tz=America/New_York").unwrap();
        let windows = days.cut(&slice_window("2014-03-09T05:00Z", "2014-03-10T03:59Z"), None).unwrap();
        let offsets: Vec<_> =
            windows.iter().map(|cut| (cut.slice_window.window.first, cut.grid.offset_ms / HOUR_MS)).collect();
        assert_eq!(offsets, [(at("2014-03-09T05:00Z"), -5), (at("2014-03-09T07:00Z"), -4)]);
        let number = at("2014-03-09T00:00Z") / DAY_MS;
        assert_eq!(days.start_ms(number + 1) - days.start_ms(number), 23 * HOUR_MS);
    }

    #[test]
    fn a_day_without_a_midnight_starts_when_the_clocks_have_changed() {
        let days = intervals("every=1d&tz=America/Sao_Paulo").unwrap();
        assert_eq!(days.start_ms(at("2017-10-15T00:00Z") / DAY_MS), at("2017-10-15T03:00Z"));
    }

    #[test]
    fn no_interval_divides_a_rollup() {
        let (hour, window) = (Period::from_millis(HOUR_MS), slice_window("2020-01-01T00:00Z", "2020-01-02T00:00Z"));
        assert!(intervals("every=1d&tz=+02:00").unwrap().cut(&window, hour).is_ok());
        assert!(intervals("every=1d&tz=Asia/Kolkata").unwrap().cut(&window, hour).is_err());
        assert!(intervals("every=90m").unwrap().cut(&window, hour).is_err());
    }

    #[test]
    fn what_is_no_interval_is_refused() {
        for query in ["", "every=0", "every=1mo", "every=1h&tz=Europe/Paris", "every=1d&tz=Mars", "every=1d&tz="] {
            assert!(intervals(query).is_err(), "{query}");
        }
    }
}
