//! The operations, and the measures that MongoDB takes of each field for them, from samples or from rollups.

use bson::{Bson, Document, bson, doc};
use hvdf_common::BOOKKEEPING_FIELD;
use hvdf_common::plugin::RollupShape;
use hvdf_runtime::{ApiError, ErrorKind};

use super::Field;
use crate::request::parse_choice;
use crate::select::Layout;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Op {
    Min,
    Max,
    Mean,
    Sum,
    Count,
    First,
    Last,
}

/// What can be merged from piece to piece.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Measure {
    Min,
    Max,
    Sum,
    /// How many of the values are numbers.
    Numbers,
    /// How many values there are, of any type but null.
    Values,
    First,
    Last,
}

impl Op {
    const ALL: [Self; 7] = [Self::Min, Self::Max, Self::Mean, Self::Sum, Self::Count, Self::First, Self::Last];

    pub(crate) fn parse_list(text: &str) -> Result<Vec<Self>, ApiError> {
        let mut ops = Vec::new();
        for word in text.split(',') {
            let op = parse_choice("ops", word, &Self::ALL.map(|op| (op.name(), op)))?;
            if !ops.contains(&op) {
                ops.push(op);
            }
        }
        Ok(ops)
    }

    pub(super) fn name(self) -> &'static str {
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

    /// A sum comes with a count where there is one, since MongoDB's sum of no numbers is 0.
    fn measures(self) -> &'static [Measure] {
        match self {
            Self::Min => &[Measure::Min],
            Self::Max => &[Measure::Max],
            Self::Mean | Self::Sum => &[Measure::Sum, Measure::Numbers],
            Self::Count => &[Measure::Values],
            Self::First => &[Measure::First],
            Self::Last => &[Measure::Last],
        }
    }

    /// The results of `rollup_ops` that it is made from.
    fn rollup_keys(self) -> Vec<&'static str> {
        match self {
            Self::Mean => vec!["total", "count"],
            Self::Sum => vec!["total"],
            other => vec![other.name()],
        }
    }
}

/// The operations to apply to each of the fields.
pub(crate) struct Summary {
    pub(super) fields: Vec<Field>,
    pub(super) ops: Vec<Op>,
    /// Each of MongoDB's rows has these for the first field, then for the second, and so on.
    pub(super) measures: Vec<Measure>,
}

impl Summary {
    pub(crate) fn new(fields: Vec<Field>, ops: Vec<Op>) -> Self {
        let mut measures = Vec::new();
        for measure in ops.iter().flat_map(|op| op.measures()) {
            if !measures.contains(measure) {
                measures.push(*measure);
            }
        }
        Self { fields, ops, measures }
    }

    /// The accumulators of a `$group`, each named by its place in a row.
    pub(super) fn accumulators(&self, layout: Layout, rollup: Option<&RollupShape>) -> Result<Document, ApiError> {
        rollup.map(|rollup| self.check_rollup(rollup)).transpose()?;
        let ts = Bson::from(format!("${}", layout.time_path()));
        let all = self.fields.iter().flat_map(|field| self.measures.iter().map(move |measure| (field, *measure)));
        let accumulator = |(field, measure)| match rollup {
            Some(_) => of_rollups(field, measure, &ts, self.ops.contains(&Op::Mean)),
            None => of_samples(field, measure, &ts),
        };
        Ok(all
            .map(accumulator)
            .enumerate()
            .map(|(place, accumulator)| (place.to_string(), accumulator.into()))
            .collect())
    }

    fn check_rollup(&self, rollup: &RollupShape) -> Result<(), ApiError> {
        let mut faults = Vec::new();
        for field in &self.fields {
            let kept = kept_of(rollup, &field.to_string());
            for op in self.ops.iter().filter(|op| !op.rollup_keys().iter().all(|key| kept.contains(key))) {
                let (name, needed) = (op.name(), op.rollup_keys().join(" and "));
                let kept = if kept.is_empty() { "nothing".to_owned() } else { kept.join(", ") };
                faults.push(format!(
                    "ops: the {name} of {field} cannot be had from this channel's rollups: it needs {needed}, \
                     and of {field} they keep {kept}"
                ));
            }
        }
        if faults.is_empty() { Ok(()) } else { Err(ApiError::many(ErrorKind::BadParameter, faults)) }
    }
}

/// The results that rollups keep of a field, or of each number in a document that holds it.
fn kept_of<'a>(rollup: &'a RollupShape, path: &str) -> Vec<&'a str> {
    let is_result = rollup.fields.iter().any(|kept| path == format!("{}.{}", kept.path, kept.key));
    let covers = |whole: &str| path.strip_prefix(whole).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
    rollup.fields.iter().filter(|kept| !is_result && covers(&kept.path)).map(|kept| kept.key.as_str()).collect()
}

fn of_samples(field: &Field, measure: Measure, ts: &Bson) -> Document {
    accumulate(measure, field.value(&[], &[]), ts.clone())
}

/// `is_divisor` says whether the count of numbers is needed as such, and not only to tell that there were some.
fn of_rollups(field: &Field, measure: Measure, ts: &Bson, is_divisor: bool) -> Document {
    let key = match measure {
        Measure::Numbers if !is_divisor => "total",
        Measure::Numbers | Measure::Values => return doc! { "$sum": field.value(&[], &["count"]) },
        Measure::Sum => "total",
        Measure::Min => "min",
        Measure::Max => "max",
        Measure::First => "first",
        Measure::Last => "last",
    };
    // Several sources have a rollup of one period, and only its notes tell whose sample came first.
    let noted_ts = bson!({ "$ifNull": [field.value(&[BOOKKEEPING_FIELD, "notes"], &[key]), ts] });
    accumulate(measure, field.value(&[], &[key]), noted_ts)
}

fn accumulate(measure: Measure, value: Bson, ts: Bson) -> Document {
    let (is_number, is_present) = (doc! { "$isNumber": &value }, doc! { "$gt": [&value, null] });
    let stamped = || doc! { "$cond": [&is_present, [&ts, "$_id", &value], null] };
    match measure {
        // `$min` passes over null, and numbers sort before all else that a sample can hold.
        Measure::Min => doc! { "$min": value },
        Measure::Max => doc! { "$max": { "$cond": [is_number, value, null] } },
        Measure::Sum => doc! { "$sum": value },
        Measure::Numbers => doc! { "$sum": { "$cond": [is_number, 1, 0] } },
        Measure::Values => doc! { "$sum": { "$cond": [is_present, 1, 0] } },
        Measure::First => doc! { "$min": stamped() },
        Measure::Last => doc! { "$max": stamped() },
    }
}
