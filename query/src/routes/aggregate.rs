//! `GET …/aggregate`: a summary of each interval.

use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use hvdf_common::Timestamp;
use hvdf_runtime::{ApiError, Params, Path};

use super::parameters::{ChannelPath, CriteriaParams, Failures, Interval};
use crate::admission::ReadKind;
use crate::aggregate::{Aggregation, Fill, Intervals, parse_request};
use crate::output::{Format, respond};
use crate::reader::Reader;
use crate::request::{Criteria, Faults};

const NAMES: [&str; 8] = ["every", "offset", "tz", "fields", "ops", "by", "fill", "format"];

/// Summarise intervals
///
/// A row for each interval and group that has values, oldest first. On a rollup channel it combines the stored summaries.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}/aggregate", operation_id = "aggregate", tag = "read",
    params(
        ChannelPath, CriteriaParams,
        ("every" = String, Query, example = "5m",
            pattern = "^([0-9]+|([0-9]+(ms|s|m|h|d|w|y))+|day|week|month|quarter|year|all)$",
            description = "The length of an interval, a unit of the calendar, or `all` for the whole window."),
        ("offset" = Option<String>, Query, pattern = "^-?([0-9]+|([0-9]+(ms|s|m|h|d|w|y))+)$",
            description = "Shifts the start of each interval, such as `6h` or `-30m`."),
        ("tz" = Option<String>, Query, description = "The zone whose clock intervals follow, such as `Europe/Paris`."),
        ("fields" = String, Query, example = "data.price", description = "Paths, with commas between them."),
        ("ops" = Option<String>, Query, example = "min,max,mean",
            description = "Operations, with commas between them: `min`, `max`, `mean` (the default), `sum`, `count`, \
                `first`, `last`, `median`, `stddev`, `increase`, `rate`, and percentiles such as `p95` and `p99.9`."),
        ("by" = Option<String>, Query, example = "source",
            description = "Paths, with commas between them. Each combination of their values gets rows of its own."),
        ("fill" = Option<String>, Query, pattern = "^(null|previous|linear|-?[0-9]+(\\.[0-9]+)?([eE][-+]?[0-9]+)?)$",
            description = "Gives every interval a row, with this in place of a missing result."),
        ("format" = Option<String>, Query, pattern = "^(json|ndjson|csv)$", description = "In place of `Accept`."),
    ),
    responses(
        (status = 200, description = "The intervals.",
            content((Vec<Interval> = "application/json"), (String = "application/x-ndjson"), (String = "text/csv"))),
        Failures,
    ),
)]
pub(crate) async fn get(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    headers: HeaderMap,
    params: Params,
) -> Result<Response, ApiError> {
    let key = reader.context.key(&feed, &channel)?;
    let mut faults = Faults::of_unknown(&params, &Criteria::NAMES, &NAMES);
    let criteria = Criteria::parse(&params, Timestamp::now().millis(), &mut faults);
    let intervals = Intervals::parse(&params, &mut faults);
    let request = parse_request(&params, &mut faults).map(Arc::new);
    let fill = faults.parse(&params, "fill", Fill::parse);
    let format = Format::parse(&params, &headers, &mut faults);
    let (intervals, request) = faults.check_with(intervals.zip(request))?;

    let permit = reader.admit(ReadKind::Aggregate).await?;
    let window = criteria.window;
    let selection = reader.select(&permit, &key, criteria).await?;
    let window = window.resolve(selection.storage.range_includes_start());
    let aggregation = Aggregation { selection, window, intervals, request, fill, format, deadline: reader.deadline() };
    respond(aggregation, format, permit).await
}
