//! Merges the rows of an interval, which come from any number of pieces in time order, and writes it as JSON.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use bson::{Bson, Document, RawBson, RawBsonRef, RawDocument, RawDocumentBuf, doc};
use hvdf_common::{Number, append_equality_key};
use hvdf_formats::json;

use super::measure::Measure;
use super::sum::Sum;
use super::{Intervals, Op, Summary};
use crate::error::ReadError;
use crate::output::Array;
use crate::select::whole_number;

/// The keys in a row's `_id` where rows are by source.
pub(super) const NUMBER: &str = "n";
pub(super) const SOURCE: &str = "s";
const MAX_INTERVAL_BYTES: usize = 32 << 20;

pub(super) struct Merger<'a> {
    summary: &'a Summary,
    intervals: &'a Intervals,
    array: Array,
    /// The number of the interval that is being merged.
    number: i64,
    groups: BTreeMap<Vec<u8>, Group>,
    held_bytes: usize,
}

/// One source of the interval, or all of them.
struct Group {
    source: Option<RawBson>,
    tallies: Vec<Tally>,
}

/// What is known of one field.
#[derive(Clone, Default)]
struct Tally {
    min: Option<RawBson>,
    max: Option<RawBson>,
    sum: Sum,
    numbers: i64,
    values: i64,
    first: Option<RawBson>,
    last: Option<RawBson>,
}

impl<'a> Merger<'a> {
    pub(super) fn new(summary: &'a Summary, intervals: &'a Intervals) -> Self {
        Self { summary, intervals, array: Array::default(), number: i64::MIN, groups: BTreeMap::new(), held_bytes: 0 }
    }

    /// Takes a row, and writes the interval before it if that is now complete.
    pub(super) fn add(&mut self, row: &RawDocument, out: &mut Vec<u8>) -> Result<(), ReadError> {
        let (number, source) = match row.get("_id")? {
            Some(RawBsonRef::Document(id)) => (id.get(NUMBER)?, id.get(SOURCE)?),
            number => (number, None),
        };
        let number =
            number.and_then(whole_number).ok_or_else(|| ReadError::unexpected("a stored sample has no time"))?;
        // Where clocks were set back across midnight, the repeated minutes stay in the day that had begun.
        if number > self.number {
            self.write_interval(out)?;
            self.number = number;
        }
        let Summary { fields, measures, .. } = self.summary;
        let group = self.groups.entry(source.map(sort_key).unwrap_or_default()).or_insert_with(|| {
            self.held_bytes += row.as_bytes().len() + fields.len() * size_of::<Tally>();
            Group { source: source.map(Into::into), tallies: vec![Tally::default(); fields.len()] }
        });
        for entry in row {
            let (key, value) = entry?;
            let Ok(place) = key.as_str().parse::<usize>() else { continue };
            if let Some(tally) = group.tallies.get_mut(place / measures.len()) {
                tally.add(measures[place % measures.len()], value);
            }
        }
        if self.held_bytes > MAX_INTERVAL_BYTES {
            let advice = "choose some with source or query, or ask for fewer fields";
            return Err(ReadError::TooLarge(format!(
                "by: an interval has over {} sources: {advice}",
                self.groups.len()
            )));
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
        for group in std::mem::take(&mut self.groups).into_values() {
            let mut results = Document::new();
            for (field, tally) in self.summary.fields.iter().zip(&group.tallies) {
                place(&mut results, &field.0, tally.results(&self.summary.ops)?);
            }
            if results.is_empty() {
                continue;
            }
            let mut interval = doc! { "ts": self.intervals.start_ms(self.number) };
            if let Some(source) = group.source {
                interval.insert("source", Bson::try_from(source)?);
            }
            interval.extend(results);
            self.array.start_item(out);
            json::write_document(&RawDocumentBuf::try_from(&interval)?, out)?;
        }
        Ok(())
    }
}

impl Tally {
    fn add(&mut self, measure: Measure, value: RawBsonRef<'_>) {
        let stamped_value = || value.as_array()?.into_iter().last()?.ok().map(RawBson::from);
        match measure {
            Measure::Min => keep_extreme(&mut self.min, value, Ordering::Less),
            Measure::Max => keep_extreme(&mut self.max, value, Ordering::Greater),
            Measure::Sum => self.sum.add(Number::of(value).unwrap_or(Number::Integer(0))),
            Measure::Numbers => self.numbers = self.numbers.saturating_add(whole_number(value).unwrap_or(0)),
            Measure::Values => self.values = self.values.saturating_add(whole_number(value).unwrap_or(0)),
            Measure::First => self.first = self.first.take().or_else(stamped_value),
            Measure::Last => self.last = stamped_value().or(self.last.take()),
        }
    }

    /// An operation that had no value to work on is left out.
    fn results(&self, ops: &[Op]) -> Result<Document, ReadError> {
        let total = (self.numbers > 0).then(|| self.sum.total());
        let result = |op| match op {
            Op::Min => self.min.clone(),
            Op::Max => self.max.clone(),
            Op::Mean => total.map(|total| RawBson::Double(total.as_f64() / self.numbers as f64)),
            Op::Sum => total.map(|total| match total {
                Number::Integer(total) => RawBson::Int64(total),
                Number::Double(total) => RawBson::Double(total),
            }),
            Op::Count => (self.values > 0).then_some(RawBson::Int64(self.values)),
            Op::First => self.first.clone(),
            Op::Last => self.last.clone(),
        };
        let results = ops.iter().filter_map(|op| Some((op.name().to_owned(), result(*op)?)));
        results.map(|(name, value)| Ok((name, Bson::try_from(value)?))).collect()
    }
}

fn keep_extreme(held: &mut Option<RawBson>, value: RawBsonRef<'_>, wins: Ordering) {
    let best = held.as_ref().and_then(|held| Number::of(held.as_raw_bson_ref()));
    if Number::of(value).is_some_and(|number| best.is_none_or(|best| number.compare(best) == wins)) {
        *held = Some(value.into());
    }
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
fn sort_key(source: RawBsonRef<'_>) -> Vec<u8> {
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
        assert!(sources.map(sort_key).is_sorted_by(|left, right| left < right));
        assert_eq!(sort_key(0.into()), sort_key((-0.0).into()));
    }
}
