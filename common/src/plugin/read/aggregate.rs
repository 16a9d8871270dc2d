//! What a storage is asked for in an aggregate, and what it answers.
//!
//! An [operation](AggregateOp)'s result comes from [measures](Measure), and a [`FieldSummary`] holds the measures of one
//! field. Two summaries merge, so it makes no difference where the samples were divided: a mean is always a sum over a
//! count, and never a mean of means. A storage either adds values to a summary itself, or has MongoDB take the
//! measures and adds those.

use std::cmp::Ordering;

use bson::{RawBson, RawBsonRef};

use super::counter::Increase;
use super::sum::Sum;
use super::{AggregateOp, Distribution, Field, Moments, ReadError};
use crate::Number;

/// About how much memory a batch of summaries should take.
const BATCH_BYTES: usize = 4 << 20;
const MAX_BATCH_SUMMARIES: usize = 2000;
/// The summaries of one interval are in memory together.
const MAX_INTERVAL_BYTES: usize = 64 << 20;

/// A figure of some values that can be merged with the same figure of later values. NaN is a value, but no number.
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
    /// The numbers themselves, or a sketch of them where they are many.
    Distribution,
    /// How far the numbers lie from their mean.
    Moments,
    /// How much each source's numbers have risen. Values alone do not tell that, so a storage leaves a request that has
    /// this measure to [`aggregate_samples`](super::aggregate_samples).
    Increase,
}

/// The measures of one field, over some samples.
#[derive(Debug, Clone, Default)]
pub struct FieldSummary {
    /// The values are boxed, since many thousands of summaries can be in memory that need none of them.
    pub(super) min: Option<Box<RawBson>>,
    pub(super) max: Option<Box<RawBson>>,
    pub(super) sum: Sum,
    pub(super) numbers: i64,
    pub(super) values: i64,
    pub(super) first: Option<Box<RawBson>>,
    pub(super) last: Option<Box<RawBson>>,
    pub(super) distribution: Option<Box<Distribution>>,
    pub(super) moments: Option<Box<Moments>>,
    pub(super) increase: Option<Box<Increase>>,
}

impl FieldSummary {
    /// Adds the value of a sample that is later than all before it.
    pub fn add_value(&mut self, measures: &[Measure], value: RawBsonRef<'_>) {
        let number = Number::except_nan(value);
        for &measure in measures {
            match (measure, number) {
                (Measure::Values, _) => self.values += i64::from(value != RawBsonRef::Null),
                (Measure::Min | Measure::Max | Measure::First | Measure::Last, _) => self.add_measure(measure, value),
                (Measure::Sum, Some(number)) => self.sum.add(number),
                (Measure::Numbers, Some(_)) => self.numbers += 1,
                (Measure::Distribution | Measure::Moments, Some(number)) => {
                    self.add_doubles(measure, &[number.as_f64()])
                }
                (_, None) | (Measure::Increase, _) => {}
            }
        }
    }

    /// Adds many numbers, none of them NaN, to one of the measures `Sum`, `Numbers`, `Distribution` and `Moments`.
    #[doc(hidden)]
    pub fn add_doubles(&mut self, measure: Measure, numbers: &[f64]) {
        match measure {
            Measure::Sum => numbers.iter().for_each(|number| self.sum.add(Number::Double(*number))),
            Measure::Numbers => self.numbers += numbers.len() as i64,
            Measure::Distribution => self.distribution.get_or_insert_default().add(numbers),
            Measure::Moments => self.moments.get_or_insert_default().add(numbers),
            other => unreachable!("{other:?} needs more than the numbers"),
        }
    }

    /// Adds one measure of later samples. Null stands for samples that had no value for it. `Distribution`, `Moments` and
    /// `Increase` have no such figure.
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
            Measure::Distribution | Measure::Moments | Measure::Increase => {}
        }
    }

    /// Adds a `Distribution` or `Moments` as a rollup stores them. `None` where the figure is no such thing.
    #[doc(hidden)]
    pub fn add_encoded(&mut self, measure: Measure, figure: RawBsonRef<'_>) -> Option<()> {
        let bytes = figure.as_binary()?.bytes;
        match measure {
            Measure::Distribution => {
                merge_boxes(&mut self.distribution, Some(Distribution::decode(bytes)?.into()), Distribution::merge);
            }
            Measure::Moments => self.moments.get_or_insert_default().merge(Moments::decode(bytes)?),
            _ => return None,
        }
        Some(())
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
        merge_boxes(&mut self.distribution, later.distribution, Distribution::merge);
        merge_boxes(&mut self.moments, later.moments, Moments::merge);
        merge_boxes(&mut self.increase, later.increase, Increase::merge);
    }

    /// The memory that it takes beside its own size.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        let values = [&self.min, &self.max, &self.first, &self.last].into_iter().flatten();
        values.map(|value| size_of::<RawBson>() + heap_bytes(value)).sum::<usize>()
            + self.distribution.as_ref().map_or(0, |held| size_of::<Distribution>() + held.heap_bytes())
            + self.moments.as_ref().map_or(0, |_| size_of::<Moments>())
            + self.increase.as_ref().map_or(0, |held| size_of::<Increase>() + held.heap_bytes())
    }
}

fn merge_boxes<T>(held: &mut Option<Box<T>>, later: Option<Box<T>>, merge: impl FnOnce(&mut T, T)) {
    match (held.as_mut(), later) {
        (Some(held), Some(later)) => merge(held, *later),
        (Some(_), None) => {}
        (None, later) => *held = later,
    }
}

fn keep_extreme(held: &mut Option<Box<RawBson>>, value: RawBsonRef<'_>, wins: Ordering) {
    let best = held.as_ref().and_then(|held| Number::of(held.as_raw_bson_ref()));
    if Number::except_nan(value).is_some_and(|number| best.is_none_or(|best| number.compare(best) == wins)) {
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
    /// Samples that have equal values at all these paths are a **group**, and each group gets summaries of its own.
    /// Values are equal as they are in MongoDB, and a missing one is null.
    pub by: Vec<Field>,
}

impl AggregateRequest {
    /// An aggregate of all samples as one group.
    pub fn new(fields: Vec<Field>, ops: Vec<AggregateOp>) -> Self {
        let mut measures = Vec::new();
        for measure in ops.iter().flat_map(|op| op.measures()) {
            if !measures.contains(measure) {
                measures.push(*measure);
            }
        }
        Self { fields, ops, measures, by: Vec::new() }
    }

    /// Whether the operations need one of these measures.
    pub fn needs_any(&self, measures: &[Measure]) -> bool {
        self.measures.iter().any(|measure| measures.contains(measure))
    }

    /// How many summaries a batch should have at most, to keep its memory bounded.
    pub fn batch_summaries(&self) -> usize {
        let field_bytes = size_of::<FieldSummary>() + self.measures.len() * size_of::<RawBson>();
        let summary_bytes = size_of::<IntervalSummary>() + self.fields.len() * field_bytes;
        (BATCH_BYTES / summary_bytes).clamp(1, MAX_BATCH_SUMMARIES)
    }
}

/// The summary of some samples of one interval and one group.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct IntervalSummary {
    /// The interval's number in the [`IntervalGrid`](super::IntervalGrid).
    pub number: i64,
    /// The group's value for each of the request's `by` paths.
    pub group: Vec<RawBson>,
    /// One for each of the request's fields.
    pub fields: Vec<FieldSummary>,
}

impl IntervalSummary {
    /// A summary of no samples yet.
    pub fn new(request: &AggregateRequest, number: i64, group: Vec<RawBson>) -> Self {
        Self::of_fields(number, group, vec![FieldSummary::default(); request.fields.len()])
    }

    pub fn of_fields(number: i64, group: Vec<RawBson>, fields: Vec<FieldSummary>) -> Self {
        Self { number, group, fields }
    }

    /// About how much memory it takes.
    pub fn size_bytes(&self) -> usize {
        let fields = self.fields.iter().map(|field| size_of::<FieldSummary>() + field.heap_bytes());
        size_of::<Self>() + values_bytes(&self.group) + fields.sum::<usize>()
    }
}

/// Refuses an interval whose summaries take too much memory.
#[inline]
pub fn check_interval_size(groups: usize, bytes: usize) -> Result<(), ReadError> {
    if bytes > MAX_INTERVAL_BYTES {
        return Err(ReadError::TooLarge(format!(
            "by: one interval has {groups} groups or more, whose summaries take over {} MiB: choose some with source \
             or query, or ask for fewer paths in by, fewer fields or shorter intervals",
            MAX_INTERVAL_BYTES >> 20
        )));
    }
    Ok(())
}

/// The memory that some values take.
#[inline]
pub fn values_bytes(values: &[RawBson]) -> usize {
    size_of_val(values) + values.iter().map(heap_bytes).sum::<usize>()
}

/// The memory that a value takes beside its own size.
#[inline]
pub fn heap_bytes(value: &RawBson) -> usize {
    match value {
        RawBson::String(text) => text.len(),
        RawBson::Document(document) => document.as_bytes().len(),
        RawBson::Array(items) => items.as_bytes().len(),
        RawBson::Binary(binary) => binary.bytes.len(),
        _ => 0,
    }
}
