//! Aggregates over rollups: each measure comes from the result of one rollup operation.

use bson::{Bson, Document, bson, doc};
use hvdf_common::plugin::RollupShape;
use hvdf_common::plugin::read::{AggregateOp, AggregateRequest, Field, Measure, ReadError};
use hvdf_common::{BOOKKEEPING_FIELD, Period};

use crate::storage::documents::{Content, accumulator, is_number, unsupported, value_of};

const NOTES: [&str; 2] = [BOOKKEEPING_FIELD, "notes"];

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
            // The original HVDF let NaN into a total. Such a rollup is left out of a sum, and so of a mean's count too.
            Measure::Numbers => {
                let has_total = is_number(&stored_value(&[], field, "total"));
                return Ok(doc! { "$sum": { "$cond": [has_total, stored_value(&[], field, "count"), 0] } });
            }
            Measure::Values => return Ok(doc! { "$sum": stored_value(&[], field, "count") }),
            Measure::Sum => "total",
            Measure::Min => "min",
            Measure::Max => "max",
            Measure::First => "first",
            Measure::Last => "last",
            other => return Err(unsupported(other)),
        };
        // Several sources have a rollup of one period, and only its notes tell whose sample came first.
        let noted_ts = bson!({ "$ifNull": [stored_value(&NOTES, field, key), ts] });
        accumulator(measure, stored_value(&[], field, key), &noted_ts)
    }

    fn encoded(&self, field: &Field, measure: Measure) -> Option<Bson> {
        match measure {
            Measure::Distribution => Some(stored_value(&[], field, "sketch")),
            Measure::Moments => Some(stored_value(&NOTES, field, "sketch")),
            _ => None,
        }
    }

    /// A deleted rollup stays, because its positions tell a replay from a new sample.
    fn visible(&self) -> Option<Document> {
        Some(doc! { format!("{BOOKKEEPING_FIELD}.deleted"): { "$ne": true } })
    }

    fn check_aggregate(&self, request: &AggregateRequest) -> Result<(), ReadError> {
        let mut faults = Vec::new();
        for path in request.by.iter().filter(|path| !path.is_in_source()) {
            faults.push(format!(
                "by: this channel keeps one rollup for each source, whatever its samples have at {path}: group by \
                 source or a path inside it"
            ));
        }
        for op in request.ops.iter().filter(|op| results_needed(**op).is_none()) {
            faults.push(format!(
                "ops: the {op} cannot be had from rollups, which do not show where a counter was reset: ask a channel \
                 that keeps the samples"
            ));
        }
        for field in &request.fields {
            let kept = self.results_kept_of(&field.to_string());
            for op in &request.ops {
                let needed = results_needed(*op).unwrap_or_default();
                if needed.iter().all(|key| kept.contains(key)) {
                    continue;
                }
                let needed = needed.join(" and ");
                let kept = if kept.is_empty() { "nothing".to_owned() } else { kept.join(", ") };
                faults.push(format!(
                    "ops: the {op} of {field} cannot be had from this channel's rollups: it needs {needed}, \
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

/// The keys of the rollup results that an operation is computed from. `None` where no rollup can tell.
fn results_needed(op: AggregateOp) -> Option<&'static [&'static str]> {
    Some(match op {
        AggregateOp::Min => &["min"],
        AggregateOp::Max => &["max"],
        AggregateOp::Mean => &["total", "count"],
        AggregateOp::Sum => &["total"],
        AggregateOp::Count => &["count"],
        AggregateOp::First => &["first"],
        AggregateOp::Last => &["last"],
        AggregateOp::Median | AggregateOp::Percentile(_) | AggregateOp::Stddev => &["sketch"],
        _ => return None,
    })
}

/// The expression for what a rollup has at `parents`, then the field's keys, then `key`.
fn stored_value(parents: &[&str], field: &Field, key: &str) -> Bson {
    let keys = parents.iter().copied().chain(field.keys.iter().map(String::as_str)).chain([key]);
    value_of(&Field { keys: keys.map(str::to_owned).collect() })
}
