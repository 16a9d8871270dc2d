//! The increase of counters. A **step** leads from a source's number to its next, and belongs to the later one's summary.
//!
//! A storage adds up the steps within one batch of summaries, with a [`Counter`] for each source. The steps from one
//! batch to a later one, and so from slice to slice, are left to query's [`LastNumbers`].

use std::collections::HashMap;

use super::sum::Sum;
use super::{FieldSummary, IntervalSummary, ReadError};
use crate::Number;

/// How many pairs of a source and a field one aggregate can follow.
const MAX_COUNTERS: usize = 1_000_000;

/// The steps of one summary.
#[derive(Debug, Clone, Default)]
pub(super) struct Increase {
    sum: Sum,
    has_steps: bool,
    /// The counters whose first number of the batch lies in this summary.
    spans: Vec<Span>,
}

/// A source's first and last number in one batch.
#[derive(Debug, Clone, Copy)]
struct Span {
    source_hash: u64,
    first: Number,
    last: Number,
}

impl Increase {
    /// A fall is a reset, after which the counter has risen from 0.
    #[inline]
    fn add_step(&mut self, earlier: Number, later: Number) {
        self.has_steps = true;
        match (earlier, later) {
            (Number::Integer(earlier), Number::Integer(later)) => {
                self.sum.add_whole(i128::from(later) - i128::from(if later < earlier { 0 } else { earlier }));
            }
            _ => {
                let (earlier, later) = (earlier.as_f64(), later.as_f64());
                self.sum.add(Number::Double(if later < earlier { later } else { later - earlier }));
            }
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.sum.merge(other.sum);
        self.has_steps |= other.has_steps;
        self.spans.extend(other.spans);
    }

    pub(super) fn total(&self) -> Option<Number> {
        self.has_steps.then(|| self.sum.total())
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.spans.capacity() * size_of::<Span>()
    }
}

/// Follows one field of one source through a batch.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counter {
    /// Its first number, with the index of that number's summary in the batch.
    first: Option<(usize, Number)>,
    last: Option<Number>,
}

impl Counter {
    /// Adds the steps to the source's next numbers, none of them NaN. They belong to `summary`, which has this `index`.
    #[inline]
    pub fn add(&mut self, mut numbers: impl Iterator<Item = Number>, index: usize, summary: &mut FieldSummary) {
        let Some(mut last) = numbers.next() else { return };
        let increase = summary.increase.get_or_insert_default();
        match self.last {
            Some(earlier) => increase.add_step(earlier, last),
            None => self.first = Some((index, last)),
        }
        for number in numbers {
            increase.add_step(last, number);
            last = number;
        }
        self.last = Some(last);
    }

    /// The index of the summary that [`finish`](Self::finish) needs. `None` if it has had no number.
    pub fn first_index(&self) -> Option<usize> {
        self.first.map(|(index, _)| index)
    }

    /// Leaves what query needs to join this batch to the others. `source_hash` is the same for equal sources.
    pub fn finish(self, source_hash: u64, first_summary: &mut FieldSummary) {
        if let Some(((_, first), last)) = self.first.zip(self.last) {
            first_summary.increase.get_or_insert_default().spans.push(Span { source_hash, first, last });
        }
    }

    /// Refuses an aggregate that has this many counters, if they are too many.
    pub fn check_count(counters: usize) -> Result<(), ReadError> {
        if counters > MAX_COUNTERS {
            return Err(ReadError::TooLarge(format!(
                "ops: increase and rate can follow {MAX_COUNTERS} counters, which are sources times fields: \
                 choose some sources with source or query, or ask for fewer fields"
            )));
        }
        Ok(())
    }
}

/// Each counter's last number in the batches so far, by its source's hash and its field's index.
#[derive(Debug, Default)]
pub struct LastNumbers(HashMap<(u64, usize), Number>);

impl LastNumbers {
    /// Adds the steps that lead into a summary from earlier batches. Batches must come in the order of time.
    #[inline]
    pub fn join(&mut self, summary: &mut IntervalSummary) -> Result<(), ReadError> {
        for (field, summary) in summary.fields.iter_mut().enumerate() {
            let Some(increase) = &mut summary.increase else { continue };
            for span in std::mem::take(&mut increase.spans) {
                if let Some(earlier) = self.0.insert((span.source_hash, field), span.last) {
                    increase.add_step(earlier, span.first);
                }
            }
        }
        Counter::check_count(self.0.len())
    }
}
