//! Merges the summaries of an interval, which come from any number of slice windows in time order, and writes the
//! interval as JSON.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use bson::{Bson, Document, RawBsonRef, RawDocumentBuf, doc};
use hvdf_common::plugin::read::{AggregateOp, AggregateRequest, FieldSummary, IntervalSummary, ReadError};
use hvdf_common::{Number, append_equality_key};
use hvdf_formats::json;

use super::Intervals;
use crate::output::Array;

const MAX_INTERVAL_BYTES: usize = 32 << 20;

pub(super) struct Merger<'a> {
    request: &'a AggregateRequest,
    intervals: &'a Intervals,
    array: Array,
    /// The number of the interval that is being merged.
    number: i64,
    /// That interval's summary for each source, or its one summary for all.
    by_source: BTreeMap<Vec<u8>, IntervalSummary>,
    held_bytes: usize,
}

impl<'a> Merger<'a> {
    pub(super) fn new(request: &'a AggregateRequest, intervals: &'a Intervals) -> Self {
        let by_source = BTreeMap::new();
        Self { request, intervals, array: Array::default(), number: i64::MIN, by_source, held_bytes: 0 }
    }

    /// Takes a summary, and writes the interval before it if that is now complete.
    pub(super) fn add(&mut self, summary: IntervalSummary, out: &mut Vec<u8>) -> Result<(), ReadError> {
        // Where clocks were set back across midnight, the repeated minutes stay in the day that had begun.
        if summary.number > self.number {
            self.write_interval(out)?;
            self.number = summary.number;
        }
        let key = summary.source.as_ref().map(|source| source_order(source.as_raw_bson_ref())).unwrap_or_default();
        match self.by_source.entry(key) {
            Entry::Vacant(entry) => self.held_bytes += entry.insert(summary).size_bytes(),
            Entry::Occupied(earlier) => {
                for (earlier, later) in earlier.into_mut().fields.iter_mut().zip(summary.fields) {
                    earlier.merge(later);
                }
            }
        }
        if self.held_bytes > MAX_INTERVAL_BYTES {
            let count = self.by_source.len();
            let advice = "choose some with source or query, or ask for fewer fields";
            return Err(ReadError::TooLarge(format!("by: an interval has over {count} sources: {advice}")));
        }
        Ok(())
    }

    pub(super) fn finish(mut self, out: &mut Vec<u8>) -> Result<(), ReadError> {
        self.write_interval(out)?;
        self.array.finish(out);
        Ok(())
    }

    fn write_interval(&mut self, out: &mut Vec<u8>) -> Result<(), ReadError> {
        self.held_bytes = 0;
        for summary in std::mem::take(&mut self.by_source).into_values() {
            let mut results = Document::new();
            for (field, field_summary) in self.request.fields.iter().zip(&summary.fields) {
                place(&mut results, &field.keys, results_of(&self.request.ops, field_summary)?);
            }
            if results.is_empty() {
                continue;
            }
            let mut interval = doc! { "ts": self.intervals.start_ms(self.number) };
            if let Some(source) = summary.source {
                interval.insert("source", Bson::try_from(source)?);
            }
            interval.extend(results);
            self.array.start_item(out);
            json::write_document(&RawDocumentBuf::try_from(&interval)?, out)?;
        }
        Ok(())
    }
}

/// An operation that had no value to work on is left out.
fn results_of(ops: &[AggregateOp], summary: &FieldSummary) -> Result<Document, ReadError> {
    let results = ops.iter().filter_map(|op| Some((op.name().to_owned(), op.result(summary)?)));
    results.map(|(name, value)| Ok((name, Bson::try_from(value)?))).collect()
}

/// Puts a field's results, if it has any, where a sample has the field.
fn place(parent: &mut Document, keys: &[String], results: Document) {
    match keys.split_first() {
        _ if results.is_empty() => {}
        None => *parent = results,
        Some((key, rest)) => {
            if let Bson::Document(child) = parent.entry(key.clone()).or_insert_with(|| Document::new().into()) {
                place(child, rest, results);
            }
        }
    }
}

/// Bytes that are equal for sources that MongoDB holds equal, and sort null, then numbers, then text, then the rest.
fn source_order(source: RawBsonRef<'_>) -> Vec<u8> {
    let mut key = match (source, Number::of(source)) {
        (RawBsonRef::Null, _) => vec![0],
        (_, Some(number)) if !number.as_f64().is_nan() => {
            // Adding zero turns -0 into 0.
            let bits = (number.as_f64() + 0.0).to_bits();
            [&[1], &(if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }).to_be_bytes()[..]].concat()
        }
        (RawBsonRef::String(text), _) => [&[2], text.as_bytes(), &[0]].concat(),
        _ => vec![3],
    };
    append_equality_key(source, &mut key);
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_sort_as_people_expect() {
        let sources: [RawBsonRef; 8] =
            [RawBsonRef::Null, (-2.5).into(), 0.into(), 9.into(), 10_i64.into(), "a".into(), "ab".into(), "b".into()];
        assert!(sources.map(source_order).is_sorted_by(|left, right| left < right));
        assert_eq!(source_order(0.into()), source_order((-0.0).into()));
    }
}
