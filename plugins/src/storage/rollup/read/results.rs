//! Aggregates over rollups: each measure comes from the result of one rollup operation.

use bson::{Bson, Document, bson, doc};
use hvdf_common::plugin::RollupShape;
use hvdf_common::plugin::read::{AggregateOp, AggregateRequest, Field, Measure, ReadError};
use hvdf_common::{BOOKKEEPING_FIELD, Period};

use crate::storage::documents::{Content, accumulator, unsupported, value_of};

pub(super) struct RollupResults(pub(super) RollupShape);

impl Content for RollupResults {
    fn accumulator(
        &self,
        request: &AggregateRequest,
        field: &Field,
        measure: Measure,
        ts: &Bson,
    ) -> Result<Document, ReadError> {
        let key = match measure {
            // A sum only needs to know whether there were any numbers, so it works without the operation `count`.
            Measure::Numbers if !request.ops.contains(&AggregateOp::Mean) => "total",
            Measure::Numbers | Measure::Values => return Ok(doc! { "$sum": stored_value(&[], field, "count") }),
            Measure::Sum => "total",
            Measure::Min => "min",
            Measure::Max => "max",
            Measure::First => "first",
            Measure::Last => "last",
            other => return Err(unsupported(other)),
        };
        // Several sources have a rollup of one period, and only its notes tell whose sample came first.
        let noted_ts = bson!({ "$ifNull": [stored_value(&[BOOKKEEPING_FIELD, "notes"], field, key), ts] });
        accumulator(measure, stored_value(&[], field, key), &noted_ts)
    }

    /// A deleted rollup stays, because its positions tell a replay from a new sample.
    fn visible(&self) -> Option<Document> {
        Some(doc! { format!("{BOOKKEEPING_FIELD}.deleted"): { "$ne": true } })
    }

    fn check_aggregate(&self, request: &AggregateRequest) -> Result<(), ReadError> {
        let mut faults = Vec::new();
        for field in &request.fields {
            let kept = self.results_kept_of(&field.to_string());
            for op in request.ops.iter().filter(|op| !results_needed(**op).iter().all(|key| kept.contains(key))) {
                let name = op.name();
                let needed = results_needed(*op).join(" and ");
                let kept = if kept.is_empty() { "nothing".to_owned() } else { kept.join(", ") };
                faults.push(format!(
                    "ops: the {name} of {field} cannot be had from this channel's rollups: it needs {needed}, \
                     and of {field} they keep {kept}"
                ));
            }
        }
        if faults.is_empty() { Ok(()) } else { Err(ReadError::BadRequest(faults)) }
    }

    fn summary_period(&self) -> Option<Period> {
        Some(self.0.period)
    }
}

impl RollupResults {
    /// The keys of the results that are kept of a field, or of each number in a document that holds it.
    fn results_kept_of(&self, path: &str) -> Vec<&str> {
        let fields = &self.0.fields;
        let is_result = fields.iter().any(|kept| path == format!("{}.{}", kept.path, kept.key));
        let covers =
            |whole: &str| path.strip_prefix(whole).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
        fields.iter().filter(|kept| !is_result && covers(&kept.path)).map(|kept| kept.key.as_str()).collect()
    }
}

/// The keys of the rollup results that an operation is computed from.
fn results_needed(op: AggregateOp) -> Vec<&'static str> {
    match op {
        AggregateOp::Mean => vec!["total", "count"],
        AggregateOp::Sum => vec!["total"],
        other => vec![other.name()],
    }
}

/// The expression for what a rollup has at `parents`, then the field's keys, then `key`.
fn stored_value(parents: &[&str], field: &Field, key: &str) -> Bson {
    let keys = parents.iter().copied().chain(field.keys.iter().map(String::as_str)).chain([key]);
    value_of(&Field { keys: keys.map(str::to_owned).collect() })
}
