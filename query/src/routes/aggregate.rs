//! `GET …/aggregate`: a summary of each interval.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use hvdf_common::Timestamp;
use hvdf_common::plugin::read::{AggregateOp, AggregateRequest};
use hvdf_runtime::{ApiError, Params, Path};

use super::parameters::{ChannelPath, CriteriaParams, Failures, Interval};
use crate::admission::ReadKind;
use crate::aggregate::{Aggregation, Intervals, parse_fields, parse_ops};
use crate::output::{Format, respond};
use crate::reader::Reader;
use crate::request::{Criteria, Faults, parse_choice};

/// Summarise intervals
///
/// A summary of each interval that has values, oldest first. On a rollup channel it combines the stored summaries.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}/aggregate", operation_id = "aggregate", tag = "read",
    params(
        ChannelPath, CriteriaParams,
        ("every" = String, Query, example = "5m", pattern = "^([0-9]+|([0-9]+(ms|s|m|h|d|w|y))+)$",
            description = "The length of an interval."),
        ("fields" = String, Query, example = "data.price", description = "Paths, with commas between them."),
        ("ops" = Option<String>, Query, example = "min,max,mean",
            pattern = "^(min|max|mean|sum|count|first|last)(,(min|max|mean|sum|count|first|last))*$",
            description = "Operations, with commas between them: `mean` by default."),
        ("by" = Option<String>, Query, pattern = "^source$", description = "`source` keeps sources apart."),
        ("tz" = Option<String>, Query, description = "The zone whose midnight starts a day, such as `Europe/Paris`."),
    ),
    responses((status = 200, description = "The intervals.", body = Vec<Interval>), Failures),
)]
pub(crate) async fn get(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    params: Params,
) -> Result<Response, ApiError> {
    let key = reader.context.key(&feed, &channel)?;
    let mut faults = Faults::of_unknown(&params, &Criteria::NAMES, &["every", "fields", "ops", "by", "tz"]);
    let criteria = Criteria::parse(&params, Timestamp::now().millis(), &mut faults);
    let intervals = Intervals::parse(&params, &mut faults);
    let fields = faults.require(&params, "fields", parse_fields);
    let ops = faults.parse(&params, "ops", parse_ops).unwrap_or_else(|| vec![AggregateOp::Mean]);
    let by_source = faults.parse(&params, "by", |text| parse_choice("by", text, &[("source", ())])).is_some();
    let (intervals, fields) = faults.check_with(intervals.zip(fields))?;
    let mut request = AggregateRequest::new(fields, ops);
    request.by_source = by_source;

    let permit = reader.admit(ReadKind::Aggregate).await?;
    let selection = reader.select(&permit, &key, criteria).await?;
    let aggregation = Aggregation { selection, intervals, request: Arc::new(request), deadline: reader.deadline() };
    respond(aggregation, Format::Json, permit).await
}
