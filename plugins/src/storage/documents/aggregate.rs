//! Has MongoDB take the measures of an aggregate, in a `$group`.
//!
//! Each row that comes back has the measures of one interval and group under the keys `0`, `1` and so on: those of the
//! first field, then those of the second. MongoDB cannot merge the sketches of rollups, so each comes in a row of its own.

use bson::{Bson, Document, RawBson, RawBsonRef, RawDocument, bson, doc};
use hvdf_common::Number;
use hvdf_common::plugin::read::{AggregateRequest, Field, IntervalSummary, Measure, ReadError, Stretch};

use super::{Content, IdLayout};

/// The measures that no accumulator takes.
pub(super) const BEYOND_MONGODB: [Measure; 3] = [Measure::Distribution, Measure::Moments, Measure::Increase];
/// How many sketches a batch of rows has at most. One takes 10 KiB or more.
const SKETCHES_A_BATCH: usize = 500;

pub(super) struct Pipeline<'a> {
    pub(super) ids: &'a dyn IdLayout,
    pub(super) content: &'a dyn Content,
    pub(super) request: &'a AggregateRequest,
    /// Those that the window touches.
    pub(super) stretches: &'a [Stretch],
}

impl Pipeline<'_> {
    /// The stages that turn documents into rows, oldest interval first. They follow a `$match` of `filter`.
    pub(super) fn stages(&self, collection: &str, filter: &Document) -> Result<Vec<Document>, ReadError> {
        let Self { content, request, .. } = self;
        let ts = Bson::from(format!("${}", self.ids.time_path()));
        let id = self.row_id(&ts);
        // Needing the whole document keeps MongoDB from first copying out the fields, which costs more than it saves.
        let mut group = doc! { "_id": &id, "whole": { "$first": { "$type": "$$ROOT" } } };
        // `first` and `last` are found with their time and id. An id can be megabytes long, so only the value is sent back.
        let mut only_values = Document::new();
        let mut encoded = Document::new();
        let wanted =
            request.fields.iter().flat_map(|field| request.measures.iter().map(move |measure| (field, *measure)));
        for (index, (field, measure)) in wanted.enumerate() {
            if let Some(stored) = content.encoded(field, measure) {
                encoded.insert(index.to_string(), stored);
                continue;
            }
            group.insert(index.to_string(), content.accumulator(request, field, measure, &ts)?);
            if matches!(measure, Measure::First | Measure::Last) {
                only_values.insert(index.to_string(), doc! { "$last": format!("${index}") });
            }
        }
        let mut stages = vec![doc! { "$group": group }];
        if !only_values.is_empty() {
            stages.push(doc! { "$set": only_values });
        }
        if !encoded.is_empty() {
            let is_all_encoded = encoded.len() == request.fields.len() * request.measures.len();
            encoded.insert("_id", id);
            let own_rows = doc! { "$replaceWith": encoded };
            if is_all_encoded {
                stages = vec![own_rows];
            } else {
                stages
                    .push(doc! { "$unionWith": { "coll": collection, "pipeline": [{ "$match": filter }, own_rows] } });
            }
        }
        stages.push(doc! { "$sort": { "_id": 1 } });
        Ok(stages)
    }

    pub(super) fn batch_rows(&self) -> usize {
        let rows = self.request.batch_summaries();
        if self.request.needs_any(&[Measure::Distribution]) {
            return rows.min(SKETCHES_A_BATCH / self.request.fields.len().max(1)).max(1);
        }
        rows
    }

    /// The interval's number, or with `by` a document of that and then the group's values.
    fn row_id(&self, ts: &Bson) -> Bson {
        let number = interval_number(ts, self.stretches);
        if self.request.by.is_empty() {
            return number.into();
        }
        let mut id = doc! { "n": number };
        for (index, path) in self.request.by.iter().enumerate() {
            let mut stored = path.clone();
            if path.is_in_source() {
                stored.keys.splice(..1, self.ids.source_path().split('.').map(str::to_owned));
            }
            id.insert(index.to_string(), doc! { "$ifNull": [value_of(&stored), Bson::Null] });
        }
        id.into()
    }
}

/// As `IntervalGrid::number_of`, with a binary search for the stretch. A double holds the quotient well enough for any time.
fn interval_number(ts: &Bson, stretches: &[Stretch]) -> Document {
    let (earlier, later) = stretches.split_at(stretches.len() / 2);
    let Stretch { start_ms, length_ms, first_number } = later[0];
    if !earlier.is_empty() {
        return doc! { "$cond": [{ "$lt": [ts, start_ms] }, interval_number(ts, earlier), interval_number(ts, later)] };
    }
    let shift_ms = first_number * length_ms - start_ms;
    let shifted = if shift_ms == 0 { ts.clone() } else { bson!({ "$add": [ts, shift_ms] }) };
    doc! { "$floor": { "$divide": [shifted, length_ms as f64] } }
}

pub(super) fn read_row(row: &RawDocument, request: &AggregateRequest) -> Result<IntervalSummary, ReadError> {
    let (number, group) = match row.get("_id")? {
        Some(RawBsonRef::Document(id)) => {
            let values = id.iter().skip(1).map(|entry| entry.map(|(_, value)| RawBson::from(value)));
            (id.get("n")?, values.collect::<Result<_, _>>()?)
        }
        number => (number, Vec::new()),
    };
    let number = number.and_then(Number::of).ok_or_else(|| ReadError::unexpected("a stored sample has no time"))?;
    let mut summary = IntervalSummary::new(request, number.as_i64(), group);
    let measures = &request.measures;
    for entry in row {
        let (key, figure) = entry?;
        let Ok(index) = key.as_str().parse::<usize>() else { continue };
        let (field, measure) = (index / measures.len(), measures[index % measures.len()]);
        let Some(summary) = summary.fields.get_mut(field).filter(|_| figure != RawBsonRef::Null) else { continue };
        if !BEYOND_MONGODB.contains(&measure) {
            summary.add_measure(measure, figure);
        } else if summary.add_encoded(measure, figure).is_none() {
            return Err(ReadError::unexpected(format!("a rollup's sketch of {} is damaged", request.fields[field])));
        }
    }
    Ok(summary)
}

/// The accumulator that takes a measure of `value`. `ts` decides which value is the first and which the last.
pub(crate) fn accumulator(measure: Measure, value: Bson, ts: &Bson) -> Result<Document, ReadError> {
    let is_present = doc! { "$gt": [&value, null] };
    let with_sort_key = || doc! { "$cond": [&is_present, [ts, "$_id", &value], null] };
    let unless_nan = || doc! { "$cond": [is_not_nan(&value), &value, null] };
    Ok(match measure {
        // `$min` ignores null, and numbers sort before all else that a sample can hold.
        Measure::Min => doc! { "$min": unless_nan() },
        // NaN sorts before every number, so it is the greatest only where there is none.
        Measure::Max => doc! { "$max": { "$cond": [{ "$isNumber": &value }, value, null] } },
        Measure::Sum => doc! { "$sum": unless_nan() },
        Measure::Numbers => doc! { "$sum": { "$cond": [is_number(&value), 1, 0] } },
        Measure::Values => doc! { "$sum": { "$cond": [is_present, 1, 0] } },
        Measure::First => doc! { "$min": with_sort_key() },
        Measure::Last => doc! { "$max": with_sort_key() },
        other => return Err(unsupported(other)),
    })
}

/// Whether a value is a number other than NaN.
pub(crate) fn is_number(value: &Bson) -> Document {
    doc! { "$and": [{ "$isNumber": value }, is_not_nan(value)] }
}

/// To MongoDB, NaN equals NaN, also as a decimal.
fn is_not_nan(value: &Bson) -> Document {
    doc! { "$ne": [value, f64::NAN] }
}

pub(crate) fn unsupported(measure: Measure) -> ReadError {
    ReadError::BadRequest(vec![format!("ops: this channel's storage cannot compute the measure {measure:?}")])
}

/// The expression for a field's value. A key that a path cannot spell is read by `$getField`, as a literal.
pub(crate) fn value_of(field: &Field) -> Bson {
    let (plain, others) = field.keys.split_at(field.plain_keys());
    let start = Bson::from(if plain.is_empty() { "$$ROOT".to_owned() } else { format!("${}", plain.join(".")) });
    others.iter().fold(start, |parent, key| {
        let is_document = bson!({ "$eq": [{ "$type": "$$parent" }, "object"] });
        let child = bson!({ "$getField": { "field": { "$literal": key }, "input": "$$parent" } });
        bson!({ "$let": { "vars": { "parent": parent }, "in": { "$cond": [is_document, child, null] } } })
    })
}
