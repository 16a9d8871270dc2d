//! Windows and lengths of time. However a request spells its window, it ends up as a first and a last millisecond.

use crate::plugin::read::Window;
use hvdf_formats::Timestamp;
use hvdf_formats::time::parse_instant;
use hvdf_runtime::{ApiError, Params, duration};

use super::Faults;
use super::bad_parameter;

/// A window as it was asked for. What `range` means depends on the channel's storage, which is not known yet.
#[derive(Debug, Clone, Copy, Default)]
pub struct WindowRequest {
    from: Option<i64>,
    to: Option<i64>,
    ts: Option<i64>,
    range: Option<i64>,
}

impl WindowRequest {
    pub(super) fn parse(params: &Params, now_ms: i64, faults: &mut Faults) -> Self {
        let [from, to, ts] =
            ["from", "to", "ts"].map(|name| faults.parse(params, name, |text| parse_time(name, text, now_ms)));
        let range = faults.parse(params, "range", |text| parse_duration_ms("range", text));
        let given = |names: [&'static str; 2]| names.into_iter().find(|name| params.get(name).is_some());
        if let Some((one, other)) = given(["ts", "range"]).zip(given(["from", "to"])) {
            faults.add(one, format!("cannot stand beside {other}: give ts and range, or from and to"));
        }
        if let Some((from, to)) = from.zip(to).filter(|(from, to)| to < from) {
            faults.add("to", format!("{to} is before from, {from}"));
        }
        Self { from, to, ts: ts.or(range.map(|_| now_ms)), range }
    }

    /// `range_includes_start` says whether a sample at exactly `ts - range` is inside.
    pub fn resolve(self, range_includes_start: bool) -> Window {
        let start = |(ts, range): (i64, i64)| ts.saturating_sub(range).saturating_add((!range_includes_start).into());
        let first = self.ts.zip(self.range).map(start).or(self.from);
        let last = self.ts.or(self.to.map(|to| to.saturating_sub(1)));
        Window::ALL.within(first.unwrap_or(i64::MIN), last.unwrap_or(i64::MAX))
    }
}

/// A whole number may lie past any sample's time: clients send the largest one for "no end".
fn parse_time(name: &str, text: &str, now_ms: i64) -> Result<i64, ApiError> {
    if let Ok(millis) = text.trim().parse() {
        return Ok(millis);
    }
    // A `+` that nobody percent-encoded arrives as a space.
    if let Some(shift) = text.trim().strip_prefix("now") {
        return match shift.split_at_checked(1) {
            None if shift.is_empty() => Ok(now_ms),
            Some(("-", length)) => Ok(now_ms.saturating_sub(parse_duration_ms(name, length)?)),
            Some(("+" | " ", length)) => Ok(now_ms.saturating_add(parse_duration_ms(name, length)?)),
            _ => Err(bad_parameter(name, format!("a relative time looks like now-1h, and {text:?} does not"))),
        };
    }
    let text = match text.trim().rsplit_once(' ') {
        Some((time, offset)) if time.contains(':') && offset.starts_with(|first: char| first.is_ascii_digit()) => {
            format!("{time}+{offset}")
        }
        _ => text.to_owned(),
    };
    let hint = "; a time relative to the present looks like now-1h";
    parse_instant(&text).map(Timestamp::millis).map_err(|fault| bad_parameter(name, format!("{fault}{hint}")))
}

/// Reads milliseconds, or a sum of units such as `1h30m`.
pub fn parse_duration_ms(name: &str, text: &str) -> Result<i64, ApiError> {
    let text = text.trim();
    duration::parse_millis(text).ok_or_else(|| {
        let forms = "milliseconds, or numbers with the units ms, s, m, h, d, w and y, such as 5m or 1h30m";
        bad_parameter(name, format!("{text:?} is not a length of time: give {forms}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 10_000_000;
    const MIN: i64 = Window::ALL.first;
    const MAX: i64 = Window::ALL.last;

    fn window(query: &str, range_includes_start: bool) -> Option<(i64, i64)> {
        let mut faults = Faults::default();
        let window = WindowRequest::parse(&Params::parse(query).unwrap(), NOW, &mut faults);
        let Window { first, last } = window.resolve(range_includes_start);
        faults.check().ok().map(|()| (first, last))
    }

    #[test]
    fn each_spelling_gives_its_window() {
        for (query, expected) in [
            ("", (MIN, MAX)),
            ("ts=100&range=10", (91, 100)),
            ("ts=100", (MIN, 100)),
            ("range=1s", (NOW - 999, NOW)),
            ("from=-5&to=5", (-5, 4)),
            ("from=now-1h30m&to=now+1s", (NOW - 5_400_000, NOW + 999)),
            ("to=now", (MIN, NOW - 1)),
            ("from=1970-01-01T01:00:01+01:00", (1000, MAX)),
            ("from=1970-01-01+00:00:02", (2000, MAX)),
            ("ts=9223372036854775807&range=9223372036854775807", (1, MAX)),
        ] {
            assert_eq!(window(query, false), Some(expected), "{query}");
        }
        assert_eq!(window("ts=100&range=10", true), Some((90, 100)));
    }

    #[test]
    fn what_is_no_window_is_refused() {
        for query in
            ["ts=1&from=0", "range=1&to=5", "from=2&to=1", "range=-1", "range=1M", "range=h", "from=nowé", "to="]
        {
            assert_eq!(window(query, false), None, "{query}");
        }
    }
}
