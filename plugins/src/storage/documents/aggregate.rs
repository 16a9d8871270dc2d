//! Has MongoDB take the measures of an aggregate, in a `$group`.
//!
//! Each row that comes back has one interval's measures under the keys `0`, `1` and so on: those of the first field,
//! then those of the second.

use bson::{Bson, Document, RawBsonRef, RawDocument, bson, doc};
use hvdf_common::Number;
use hvdf_common::plugin::read::{AggregateRequest, Field, IntervalGrid, IntervalSummary, Measure, ReadError};

use super::{Content, IdLayout};

/// The keys in a row's `_id` where rows are by source.
const NUMBER: &str = "n";
const SOURCE: &str = "s";

/// The stages that turn documents into rows, oldest interval first.
pub(super) fn stages(
    ids: &dyn IdLayout,
    content: &dyn Content,
    request: &AggregateRequest,
    grid: IntervalGrid,
) -> Result<Vec<Document>, ReadError> {
    let ts = Bson::from(format!("${}", ids.time_path()));
    let number = interval_number(&ts, grid);
    let id = if request.by_source {
        doc! { NUMBER: number, SOURCE: { "$ifNull": [format!("${}", ids.source_path()), Bson::Null] } }
    } else {
        number
    };
    // Needing the whole document keeps MongoDB from first copying out the fields, which costs more than it saves.
    let mut group = doc! { "_id": id, "whole": { "$first": { "$type": "$$ROOT" } } };
    // `first` and `last` are found with their time and id. An id can be megabytes long, so only the value is sent back.
    let mut only_values = Document::new();
    let wanted = request.fields.iter().flat_map(|field| request.measures.iter().map(move |measure| (field, *measure)));
    for (index, (field, measure)) in wanted.enumerate() {
        group.insert(index.to_string(), content.accumulator(request, field, measure, &ts)?);
        if matches!(measure, Measure::First | Measure::Last) {
            only_values.insert(index.to_string(), doc! { "$last": format!("${index}") });
        }
    }
    let mut stages = vec![doc! { "$group": group }];
    if !only_values.is_empty() {
        stages.push(doc! { "$set": only_values });
    }
    stages.push(doc! { "$sort": { "_id": 1 } });
    Ok(stages)
}

/// As [`IntervalGrid::number_of`]. A double holds the quotient well enough for any time.
fn interval_number(ts: &Bson, grid: IntervalGrid) -> Document {
    let local = if grid.offset_ms == 0 { ts.clone() } else { bson!({ "$add": [ts, grid.offset_ms] }) };
    doc! { "$floor": { "$divide": [local, grid.length.millis() as f64] } }
}

pub(super) fn read_row(row: &RawDocument, request: &AggregateRequest) -> Result<IntervalSummary, ReadError> {
    let (number, source) = match row.get("_id")? {
        Some(RawBsonRef::Document(id)) => (id.get(NUMBER)?, id.get(SOURCE)?),
        number => (number, None),
    };
    let number = number.and_then(Number::of).ok_or_else(|| ReadError::unexpected("a stored sample has no time"))?;
    let mut summary = IntervalSummary::new(request, number.as_i64(), source);
    let measures = &request.measures;
    for entry in row {
        let (key, figure) = entry?;
        let Ok(index) = key.as_str().parse::<usize>() else { continue };
        if let Some(field) = summary.fields.get_mut(index / measures.len()) {
            field.add_measure(measures[index % measures.len()], figure);
        }
    }
    Ok(summary)
}

/// The accumulator that takes a measure of `value`. `ts` decides which value is the first and which the last.
pub(crate) fn accumulator(measure: Measure, value: Bson, ts: &Bson) -> Result<Document, ReadError> {
    let is_number = doc! { "$isNumber": &value };
    let is_present = doc! { "$gt": [&value, null] };
    let with_sort_key = || doc! { "$cond": [&is_present, [ts, "$_id", &value], null] };
    Ok(match measure {
        // `$min` ignores null, and numbers sort before all else that a sample can hold.
        Measure::Min => doc! { "$min": value },
        Measure::Max => doc! { "$max": { "$cond": [is_number, value, null] } },
        Measure::Sum => doc! { "$sum": value },
        Measure::Numbers => doc! { "$sum": { "$cond": [is_number, 1, 0] } },
        Measure::Values => doc! { "$sum": { "$cond": [is_present, 1, 0] } },
        Measure::First => doc! { "$min": with_sort_key() },
        Measure::Last => doc! { "$max": with_sort_key() },
        other => return Err(unsupported(other)),
    })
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
