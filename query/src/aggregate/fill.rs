//! The parameter `fill`: every interval of the window gets a row for each group, with every result.
//!
//! A group may first appear in the last interval, so all results are held until the window has been read.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use bson::RawBson;
use hvdf_common::Number;
use hvdf_common::criteria::bad_parameter;
use hvdf_common::plugin::read::{AggregateRequest, IntervalGrid, ReadError, heap_bytes, interpolate, values_bytes};
use hvdf_runtime::ApiError;

use super::merge::GroupKey;
use super::results::{Row, RowWriter};
use crate::output::Answer;

/// Intervals times groups times fields times operations.
const MAX_RESULTS: u64 = 1_000_000;
const MAX_HELD_BYTES: usize = 128 << 20;

/// What stands in for a missing result.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Fill {
    /// Null or a number.
    Value(RawBson),
    Previous,
    Linear,
}

impl Fill {
    pub(crate) fn parse(text: &str) -> Result<Self, ApiError> {
        let word = text.trim().to_ascii_lowercase();
        Ok(match (word.as_str(), word.parse::<i64>(), word.parse::<f64>()) {
            ("null", ..) => Self::Value(RawBson::Null),
            ("previous", ..) => Self::Previous,
            ("linear", ..) => Self::Linear,
            (_, Ok(integer), _) => Self::Value(integer.into()),
            (_, _, Ok(double)) if double.is_finite() => Self::Value(double.into()),
            _ => return Err(bad_parameter("fill", format!("{text:?} is not null, previous, linear or a number"))),
        })
    }

    /// The result for the interval that starts at `start_ms`, from the nearest results before and after it.
    fn between(&self, before: Option<&Point>, after: Option<&Point>, start_ms: i64) -> Option<RawBson> {
        match self {
            Self::Value(value) => Some(value.clone()),
            Self::Previous => Some(before?.result.clone()),
            Self::Linear => {
                let (before, after) = before.zip(after)?;
                let number = |point: &Point| Number::except_nan(point.result.as_raw_bson_ref()).map(Number::as_f64);
                let share = (start_ms - before.start_ms) as f64 / (after.start_ms - before.start_ms) as f64;
                Some(interpolate(number(before)?, number(after)?, share).into())
            }
        }
    }
}

pub(super) struct Filler {
    fill: Fill,
    results_a_row: usize,
    /// The numbers of the first and the last interval. Where the window is open, the results decide.
    first: Option<i64>,
    last: Option<i64>,
    groups: BTreeMap<GroupKey, Group>,
    held_bytes: usize,
}

struct Group {
    values: Vec<RawBson>,
    /// One for each of a row's results.
    series: Vec<Series>,
}

/// The results of one operation on one field, oldest first.
#[derive(Default, Clone)]
struct Series {
    points: Vec<Point>,
    /// How many of them have been written.
    written: usize,
}

#[derive(Clone)]
struct Point {
    start_ms: i64,
    result: RawBson,
}

impl Filler {
    /// `first` and `last` are the intervals at the window's ends, where it has them.
    pub(super) fn new(
        fill: Fill,
        request: &AggregateRequest,
        first: Option<i64>,
        last: Option<i64>,
    ) -> Result<Self, ReadError> {
        let results_a_row = request.fields.len() * request.ops.len();
        let mut filler = Self { fill, results_a_row, first, last, groups: BTreeMap::new(), held_bytes: 0 };
        if request.by.is_empty() {
            let series = vec![Series::default(); results_a_row];
            filler.groups.insert(GroupKey::new(), Group { values: Vec::new(), series });
        }
        filler.check_size()?;
        Ok(filler)
    }

    /// Takes the row of an interval that is not before any that it has.
    pub(super) fn add(&mut self, number: i64, key: GroupKey, row: &Row<'_>) -> Result<(), ReadError> {
        self.first.get_or_insert(number);
        self.last = self.last.max(Some(number));
        let key_bytes = key.len();
        let group = self.groups.entry(key).or_insert_with(|| {
            let series = vec![Series::default(); self.results_a_row];
            self.held_bytes += size_of::<Group>() + key_bytes + values_bytes(row.group) + size_of_val(&series[..]);
            Group { values: row.group.to_vec(), series }
        });
        for (Series { points, .. }, result) in group.series.iter_mut().zip(row.results) {
            let Some(result) = result else { continue };
            let capacity = points.capacity();
            points.push(Point { start_ms: row.start_ms, result: result.clone() });
            self.held_bytes += (points.capacity() - capacity) * size_of::<Point>() + heap_bytes(result);
        }
        self.check_size()
    }

    fn numbers(&self) -> Option<RangeInclusive<i64>> {
        Some(self.first?..=self.last?)
    }

    fn check_size(&self) -> Result<(), ReadError> {
        let intervals = self.numbers().map_or(0, |numbers| numbers.end().abs_diff(*numbers.start()) + 1);
        let groups = self.groups.len().max(1);
        let limit = if intervals.saturating_mul((groups * self.results_a_row) as u64) > MAX_RESULTS {
            format!("{MAX_RESULTS} results")
        } else if self.held_bytes > MAX_HELD_BYTES {
            format!("{} MiB", MAX_HELD_BYTES >> 20)
        } else {
            return Ok(());
        };
        Err(ReadError::TooLarge(format!(
            "fill: the answer is past the limit of {limit}, with at least {intervals} intervals times {groups} groups \
             times {} results a row: ask for a longer every, a shorter window, or fewer groups, fields or ops, or \
             leave out fill",
            self.results_a_row
        )))
    }

    pub(super) async fn write(
        mut self,
        grid: &IntervalGrid,
        writer: &mut RowWriter,
        answer: &mut Answer,
    ) -> Result<(), ReadError> {
        let mut results = Vec::with_capacity(self.results_a_row);
        for number in self.numbers().into_iter().flatten() {
            let start_ms = grid.window_of(number).first;
            for group in self.groups.values_mut() {
                results.clear();
                results.extend(group.series.iter_mut().map(|series| Some(series.next(start_ms, &self.fill))));
                writer.write(&Row { start_ms, group: &group.values, results: &results }, &mut answer.bytes)?;
                if answer.is_full() {
                    answer.send().await;
                }
            }
        }
        Ok(())
    }
}

impl Series {
    /// The result for the next interval, which starts at `start_ms`.
    fn next(&mut self, start_ms: i64, fill: &Fill) -> RawBson {
        let (before, after) = self.points.split_at(self.written);
        match after.first() {
            Some(point) if point.start_ms == start_ms => {
                self.written += 1;
                point.result.clone()
            }
            after => fill.between(before.last(), after, start_ms).unwrap_or(RawBson::Null),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(fill: &str) -> [RawBson; 6] {
        let point = |start_ms, result| Point { start_ms, result };
        let points = vec![point(10, 1.into()), point(50, 9.into()), point(70, "off".into())];
        let mut series = Series { points, written: 0 };
        [0, 10, 20, 50, 60, 70].map(|start_ms| series.next(start_ms, &Fill::parse(fill).unwrap()))
    }

    #[test]
    fn each_kind_fills_only_the_gaps() {
        let with = |first, second, third| [first, 1.into(), second, 9.into(), third, "off".into()];
        assert_eq!(filled("null"), with(RawBson::Null, RawBson::Null, RawBson::Null));
        assert_eq!(filled("-0.5"), with((-0.5).into(), (-0.5).into(), (-0.5).into()));
        assert_eq!(filled("previous"), with(RawBson::Null, 1.into(), 9.into()));
        assert_eq!(filled("linear"), with(RawBson::Null, 3.0.into(), RawBson::Null));
    }

    #[test]
    fn what_is_no_fill_is_refused() {
        for text in ["", "none", "NaN", "inf", "1e999", "1,5"] {
            assert!(Fill::parse(text).is_err(), "{text}");
        }
    }
}
