//! Merges the summaries of an interval, which come from any number of slice windows in time order, and writes the
//! interval as JSON.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use bson::RawBsonRef;
use hvdf_common::plugin::read::{AggregateRequest, IntervalSummary, ReadError};
use hvdf_common::{Number, append_equality_key};
use hvdf_formats::json;

use super::Intervals;
use super::results::ResultTree;
use crate::output::Array;

const MAX_INTERVAL_BYTES: usize = 32 << 20;

pub(super) struct Merger<'a> {
    request: &'a AggregateRequest,
    intervals: &'a Intervals,
    array: Array,
    tree: ResultTree,
    /// Room for the results of one summary, as JSON.
    results: Vec<u8>,
    /// The number of the interval that is being merged.
    number: i64,
    /// That interval's summary for each source, or its one summary for all.
    by_source: BTreeMap<Vec<u8>, IntervalSummary>,
    held_bytes: usize,
}

impl<'a> Merger<'a> {
    pub(super) fn new(request: &'a AggregateRequest, intervals: &'a Intervals) -> Self {
        Self {
            request,
            intervals,
            array: Array::default(),
            tree: ResultTree::of(&request.fields),
            results: Vec::new(),
            number: i64::MIN,
            by_source: BTreeMap::new(),
            held_bytes: 0,
        }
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
        let start_ms = self.intervals.start_ms(self.number);
        for summary in std::mem::take(&mut self.by_source).into_values() {
            self.results.clear();
            self.tree.write(&self.request.ops, &summary.fields, &mut self.results)?;
            if self.results.is_empty() {
                continue;
            }
            self.array.start_item(out);
            out.extend_from_slice(br#"{"ts":"#);
            json::write_value(start_ms.into(), out)?;
            if let Some(source) = summary.source {
                out.extend_from_slice(br#","source":"#);
                json::write_value(source.as_raw_bson_ref(), out)?;
            }
            out.push(b',');
            out.extend_from_slice(&self.results);
            out.push(b'}');
        }
        Ok(())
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
