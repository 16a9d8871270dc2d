//! A field's measures over samples that come in any order. A [`FieldSummary`] needs them in the order of time.

use std::cmp::Ordering;

use bson::{RawBson, RawBsonRef};
use hvdf_columns::FieldValues;
use hvdf_common::Number;
use hvdf_common::plugin::read::{FieldSummary, Measure, heap_bytes};

use super::numbers::{NumberColumn, double_at};
use super::rows::BlockRows;
use crate::storage::packed::key::SampleId;

#[derive(Default)]
pub(super) struct UnorderedSummary {
    /// The measures to which the order makes no difference.
    pub(super) totals: FieldSummary,
    /// These are boxed, since a step can have many thousands of summaries that need none of them.
    min: Option<Box<Extreme>>,
    max: Option<Box<Extreme>>,
    first: Option<Box<(SampleId, RawBson)>>,
    last: Option<Box<(SampleId, RawBson)>>,
}

/// Of equal numbers such as 1 and 1.0, the earliest stands.
struct Extreme {
    number: Number,
    ts: i64,
    value: RawBson,
}

impl UnorderedSummary {
    /// Adds the values of some of a block's rows, at least one. `doubles` is room for their numbers.
    pub(super) fn add(
        &mut self,
        measures: &[Measure],
        values: &FieldValues,
        block: &BlockRows,
        rows: &[u32],
        doubles: &mut Vec<f64>,
    ) {
        let with_values = || rows.iter().filter_map(|row| Some((*row, values.get(*row as usize)?)));
        let present = || with_values().filter(|(_, value)| *value != RawBsonRef::Null);
        let column = NumberColumn::of(values);
        let mut is_gathered = false;
        for &measure in measures {
            match (measure, column) {
                (Measure::Min, _) => add_extreme(&mut self.min, Ordering::Less, values, block, rows),
                (Measure::Max, _) => add_extreme(&mut self.max, Ordering::Greater, values, block, rows),
                (Measure::First, _) => {
                    if let Some((row, value)) = present().min_by_key(|(row, _)| block.id(*row))
                        && self.first.as_ref().is_none_or(|held| block.id(row) < held.0)
                    {
                        self.first = Some((block.id(row), value.into()).into());
                    }
                }
                (Measure::Last, _) => {
                    if let Some((row, value)) = present().max_by_key(|(row, _)| block.id(*row))
                        && self.last.as_ref().is_none_or(|held| block.id(row) > held.0)
                    {
                        self.last = Some((block.id(row), value.into()).into());
                    }
                }
                (Measure::Numbers | Measure::Values, NumberColumn::Integers(_))
                | (Measure::Values, NumberColumn::Doubles(_)) => {
                    self.totals.add_measure(measure, (rows.len() as i64).into())
                }
                (Measure::Sum, NumberColumn::Integers(cells)) if let Some(sum) = checked_sum(cells, rows) => {
                    self.totals.add_measure(measure, sum.into())
                }
                (Measure::Sum | Measure::Numbers, NumberColumn::Doubles(_))
                | (Measure::Distribution | Measure::Moments, _) => {
                    if !std::mem::replace(&mut is_gathered, true) {
                        column.gather(rows, doubles);
                    }
                    self.totals.add_doubles(measure, doubles);
                }
                // It needs the rows in order, and `Counters` adds it.
                (Measure::Increase, _) => {}
                _ => with_values().for_each(|(_, value)| self.totals.add_value(&[measure], value)),
            }
        }
    }

    pub(super) fn finish(self) -> FieldSummary {
        let mut summary = self.totals;
        let values = [
            (Measure::Min, self.min.map(|extreme| extreme.value)),
            (Measure::Max, self.max.map(|extreme| extreme.value)),
            (Measure::First, self.first.map(|held| held.1)),
            (Measure::Last, self.last.map(|held| held.1)),
        ];
        for (measure, value) in values {
            if let Some(value) = value {
                summary.add_measure(measure, value.as_raw_bson_ref());
            }
        }
        summary
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        let extremes = [&self.min, &self.max].into_iter().flatten().count() * size_of::<Extreme>();
        let ends = [&self.first, &self.last].into_iter().flatten().map(|end| size_of_val(&**end) + heap_bytes(&end.1));
        size_of::<Self>() + self.totals.heap_bytes() + extremes + ends.sum::<usize>()
    }
}

fn add_extreme(held: &mut Option<Box<Extreme>>, wins: Ordering, values: &FieldValues, block: &BlockRows, rows: &[u32]) {
    let best_row = match NumberColumn::of(values) {
        NumberColumn::Integers(cells) => Some([extreme_row(cells, rows, wins)]),
        NumberColumn::Doubles(cells) => Some([extreme_double_row(cells, &block.times, rows, wins)]),
        NumberColumn::Mixed(_) => None,
    };
    for row in best_row.as_ref().map_or(rows, |best| &best[..]) {
        if let Some(value) = values.get(*row as usize) {
            keep_extreme(held, value, block.times[*row as usize], wins);
        }
    }
}

/// The earliest of the rows that has the least or the greatest double. It has NaN only if all have.
fn extreme_double_row(cells: &[i64], times: &[i64], rows: &[u32], wins: Ordering) -> u32 {
    let mut best = rows[0];
    for &row in rows {
        let is_better = match double_at(cells, row).partial_cmp(&double_at(cells, best)) {
            Some(Ordering::Equal) => times[row as usize] < times[best as usize],
            Some(unequal) => unequal == wins,
            None => double_at(cells, best).is_nan(),
        };
        if is_better {
            best = row;
        }
    }
    best
}

/// The first of the rows that has the least or the greatest cell.
fn extreme_row(cells: &[i64], rows: &[u32], wins: Ordering) -> u32 {
    let mut best = rows[0];
    for &row in rows {
        if cells[row as usize].cmp(&cells[best as usize]) == wins {
            best = row;
        }
    }
    best
}

fn checked_sum(cells: &[i64], rows: &[u32]) -> Option<i64> {
    rows.iter().map(|row| i128::from(cells[*row as usize])).sum::<i128>().try_into().ok()
}

fn keep_extreme(held: &mut Option<Box<Extreme>>, value: RawBsonRef<'_>, ts: i64, wins: Ordering) {
    let Some(number) = Number::except_nan(value) else { return };
    let is_better = |held: &Extreme| match number.compare(held.number) {
        Ordering::Equal => ts < held.ts,
        unequal => unequal == wins,
    };
    if held.as_deref().is_none_or(is_better) {
        *held = Some(Extreme { number, ts, value: value.into() }.into());
    }
}
