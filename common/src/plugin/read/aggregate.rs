//! The operations of an aggregate, each defined once.
//!
//! An operation's result comes from [measures](Measure), and a [`FieldSummary`] holds the measures of one field. Two
//! summaries merge exactly, so it makes no difference where the samples were divided: a mean is always a sum over a
//! count, and never a mean of means. A storage either adds values to a summary one by one, or has MongoDB take the
//! measures and adds those.

use std::cmp::Ordering;

use bson::{RawBson, RawBsonRef};

use super::Field;
use super::sum::Sum;
use crate::{Number, Period};

/// About how much memory a batch of summaries should take.
const BATCH_BYTES: usize = 4 << 20;
const MAX_BATCH_SUMMARIES: usize = 2000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AggregateOp {
    Min,
    Max,
    Mean,
    Sum,
    Count,
    First,
    Last,
}

impl AggregateOp {
    pub const ALL: &[Self] = &[Self::Min, Self::Max, Self::Mean, Self::Sum, Self::Count, Self::First, Self::Last];

    /// Its name in a request and in an answer.
    pub fn name(self) -> &'static str {
        match self {
            Self::Min => "min",
            Self::Max => "max",
            Self::Mean => "mean",
            Self::Sum => "sum",
            Self::Count => "count",
            Self::First => "first",
            Self::Last => "last",
        }
    }

    /// What its result is computed from. A sum needs the count too, to tell a sum of 0 from a sum of nothing.
    pub fn measures(self) -> &'static [Measure] {
        match self {
            Self::Min => &[Measure::Min],
            Self::Max => &[Measure::Max],
            Self::Mean | Self::Sum => &[Measure::Sum, Measure::Numbers],
            Self::Count => &[Measure::Values],
            Self::First => &[Measure::First],
            Self::Last => &[Measure::Last],
        }
    }

    /// `None` where the operation had no value to work on.
    pub fn result(self, summary: &FieldSummary) -> Option<RawBson> {
        let total = (summary.numbers > 0).then(|| summary.sum.total());
        match self {
            Self::Min => summary.min.as_deref().cloned(),
            Self::Max => summary.max.as_deref().cloned(),
            Self::Mean => total.map(|total| RawBson::Double(total.as_f64() / summary.numbers as f64)),
            Self::Sum => total.map(|total| match total {
                Number::Integer(total) => RawBson::Int64(total),
                Number::Double(total) => RawBson::Double(total),
            }),
            Self::Count => (summary.values > 0).then_some(RawBson::Int64(summary.values)),
            Self::First => summary.first.as_deref().cloned(),
            Self::Last => summary.last.as_deref().cloned(),
        }
    }
}

/// A figure of some values that can be merged with the same figure of later values.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Measure {
    /// The least of the numbers.
    Min,
    Max,
    Sum,
    /// How many of the values are numbers.
    Numbers,
    /// How many values there are, of any type but null.
    Values,
    /// The value of the first sample that has one.
    First,
    Last,
}

/// The measures of one field, over some samples.
#[derive(Debug, Clone, Default)]
pub struct FieldSummary {
    /// The values are boxed, since many thousands of summaries can be in memory that need none of them.
    min: Option<Box<RawBson>>,
    max: Option<Box<RawBson>>,
    sum: Sum,
    numbers: i64,
    values: i64,
    first: Option<Box<RawBson>>,
    last: Option<Box<RawBson>>,
}

impl FieldSummary {
    /// Adds the value of a sample that is later than all before it.
    pub fn add_value(&mut self, measures: &[Measure], value: RawBsonRef<'_>) {
        for &measure in measures {
            let figure = match measure {
                Measure::Numbers => i32::from(Number::of(value).is_some()).into(),
                Measure::Values => i32::from(value != RawBsonRef::Null).into(),
                Measure::Min | Measure::Max | Measure::Sum | Measure::First | Measure::Last => value,
            };
            self.add_measure(measure, figure);
        }
    }

    /// Adds one measure of later samples. Null stands for samples that had no value for it.
    pub fn add_measure(&mut self, measure: Measure, figure: RawBsonRef<'_>) {
        let count = || Number::of(figure).map_or(0, Number::as_i64);
        match measure {
            _ if figure == RawBsonRef::Null => {}
            Measure::Min => keep_extreme(&mut self.min, figure, Ordering::Less),
            Measure::Max => keep_extreme(&mut self.max, figure, Ordering::Greater),
            Measure::Sum => self.sum.add(Number::of(figure).unwrap_or(Number::Integer(0))),
            Measure::Numbers => self.numbers = self.numbers.saturating_add(count()),
            Measure::Values => self.values = self.values.saturating_add(count()),
            Measure::First if self.first.is_some() => {}
            Measure::First => self.first = Some(Box::new(figure.into())),
            Measure::Last => self.last = Some(Box::new(figure.into())),
        }
    }

    /// Adds the summary of later samples.
    pub fn merge(&mut self, later: Self) {
        if let Some(min) = &later.min {
            keep_extreme(&mut self.min, min.as_raw_bson_ref(), Ordering::Less);
        }
        if let Some(max) = &later.max {
            keep_extreme(&mut self.max, max.as_raw_bson_ref(), Ordering::Greater);
        }
        self.sum.merge(later.sum);
        self.numbers = self.numbers.saturating_add(later.numbers);
        self.values = self.values.saturating_add(later.values);
        self.first = self.first.take().or(later.first);
        self.last = later.last.or(self.last.take());
    }
}

fn keep_extreme(held: &mut Option<Box<RawBson>>, value: RawBsonRef<'_>, wins: Ordering) {
    let best = held.as_ref().and_then(|held| Number::of(held.as_raw_bson_ref()));
    if Number::of(value).is_some_and(|number| best.is_none_or(|best| number.compare(best) == wins)) {
        *held = Some(Box::new(value.into()));
    }
}

/// The operations to apply to each of some fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AggregateRequest {
    pub fields: Vec<Field>,
    pub ops: Vec<AggregateOp>,
    /// The measures that the operations need, each once.
    pub measures: Vec<Measure>,
    /// Whether each source gets summaries of its own.
    pub by_source: bool,
}

impl AggregateRequest {
    /// An aggregate of all sources together.
    pub fn new(fields: Vec<Field>, ops: Vec<AggregateOp>) -> Self {
        let mut measures = Vec::new();
        for measure in ops.iter().flat_map(|op| op.measures()) {
            if !measures.contains(measure) {
                measures.push(*measure);
            }
        }
        Self { fields, ops, measures, by_source: false }
    }

    /// How many summaries a batch should have at most, to keep its memory bounded.
    pub fn batch_summaries(&self) -> usize {
        let field_bytes = size_of::<FieldSummary>() + self.measures.len() * size_of::<RawBson>();
        let summary_bytes = size_of::<IntervalSummary>() + self.fields.len() * field_bytes;
        (BATCH_BYTES / summary_bytes).clamp(1, MAX_BATCH_SUMMARIES)
    }
}

/// Divides time into numbered intervals of one length. Where a time zone's offset changes, query cuts the window there,
/// so a storage never sees a zone.
#[derive(Debug, Clone, Copy)]
pub struct IntervalGrid {
    pub length: Period,
    /// Added to a time before it is divided by the length.
    pub offset_ms: i64,
}

impl IntervalGrid {
    pub fn number_of(self, ts: i64) -> i64 {
        ts.saturating_add(self.offset_ms).div_euclid(self.length.millis())
    }
}

/// The summary of some samples of one interval.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct IntervalSummary {
    /// The interval's number in the [`IntervalGrid`].
    pub number: i64,
    /// Set where the request is by source. It is null for samples without one.
    pub source: Option<RawBson>,
    /// One for each of the request's fields.
    pub fields: Vec<FieldSummary>,
}

impl IntervalSummary {
    /// A summary of no samples yet.
    pub fn new(request: &AggregateRequest, number: i64, source: Option<RawBsonRef<'_>>) -> Self {
        let source = request.by_source.then(|| source.unwrap_or(RawBsonRef::Null).into());
        Self { number, source, fields: vec![FieldSummary::default(); request.fields.len()] }
    }

    /// About how much memory it takes.
    pub fn size_bytes(&self) -> usize {
        let values = self.fields.iter().flat_map(|field| [&field.min, &field.max, &field.first, &field.last]).flatten();
        let value_bytes: usize = values.map(|value| size_of::<RawBson>() + heap_bytes(value)).sum();
        size_of::<Self>() + size_of_val(&self.fields[..]) + value_bytes + self.source.as_ref().map_or(0, heap_bytes)
    }
}

/// The memory that a value takes beside its own size.
pub fn heap_bytes(value: &RawBson) -> usize {
    match value {
        RawBson::String(text) => text.len(),
        RawBson::Document(document) => document.as_bytes().len(),
        RawBson::Array(items) => items.as_bytes().len(),
        RawBson::Binary(binary) => binary.bytes.len(),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_results_are_the_same_wherever_the_values_are_divided() {
        let values: [RawBsonRef; 7] =
            [RawBsonRef::Null, "n/a".into(), 1e100.into(), 2.into(), (-1e100).into(), 0.5.into(), RawBsonRef::Null];
        let request = AggregateRequest::new(Vec::new(), AggregateOp::ALL.to_vec());
        let summarise = |values: &[RawBsonRef]| {
            let mut summary = FieldSummary::default();
            values.iter().for_each(|value| summary.add_value(&request.measures, *value));
            summary
        };
        let expected: [RawBson; 7] =
            [(-1e100).into(), 1e100.into(), 0.625.into(), 2.5.into(), 5_i64.into(), "n/a".into(), 0.5.into()];
        for cut in 0..=values.len() {
            let mut summary = summarise(&values[..cut]);
            summary.merge(summarise(&values[cut..]));
            let results: Vec<_> = request.ops.iter().filter_map(|op| op.result(&summary)).collect();
            assert_eq!(results, expected, "cut at {cut}");
        }
        assert!(request.ops.iter().all(|op| op.result(&summarise(&values[..1])).is_none()));
    }
}
