//! What several routes share in the OpenAPI document. The handlers parse for themselves, to list every fault at once.

#![expect(dead_code, reason = "these types exist for their schemas")]

use hvdf_runtime::ErrorBody;
use serde_json::Value;
use utoipa::{IntoParams, IntoResponses, ToSchema};

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub(crate) struct FeedPath {
    /// The feed.
    #[param(pattern = "^[A-Za-z0-9_-]{1,63}$", example = "stocks")]
    feed: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub(crate) struct ChannelPath {
    /// The feed.
    #[param(pattern = "^[A-Za-z0-9_-]{1,63}$", example = "stocks")]
    feed: String,
    /// The channel.
    #[param(min_length = 1, max_length = 160, example = "MSFT")]
    channel: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct CriteriaParams {
    /// The window's start, which is included: milliseconds, RFC 3339, or a form such as `now-1h`.
    #[param(example = "now-1h")]
    from: Option<String>,
    /// The window's end, which is not included.
    to: Option<String>,
    /// In place of `from` and `to`: the newest time in the window.
    ts: Option<String>,
    /// How far the window reaches back from `ts`, or from now: milliseconds, or a form such as `5m`.
    range: Option<String>,
    /// One source, or a JSON array of them.
    source: Option<String>,
    /// A MongoDB filter.
    #[param(example = "{\"data.price\": {\"$gt\": 1}}")]
    query: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct ProjParam {
    /// A MongoDB projection.
    #[param(example = "{\"ts\": 1, \"data.price\": 1}")]
    proj: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct NameParams {
    /// What each name starts with.
    prefix: Option<String>,
    /// The most names: 100 by default.
    #[param(minimum = 0)]
    limit: Option<i64>,
    /// From the `Link` header of the page before.
    cursor: Option<String>,
    /// Answers after this long with what the newest samples have, in place of a 504 after `query.timeout`.
    #[param(example = "2s")]
    max_time: Option<String>,
}

/// A stored sample, with all of its root fields, or a rollup. `proj` can leave out any field.
#[derive(ToSchema)]
#[schema(as = StoredSample)]
pub(crate) struct Sample {
    /// Hexadecimal text, or the document `{source, ts}`.
    #[schema(rename = "_id")]
    id: Option<Value>,
    /// Milliseconds since 1970.
    ts: Option<i64>,
    source: Option<Value>,
    data: Option<Value>,
}

#[derive(IntoResponses)]
pub(crate) enum Failures {
    /// A bad name or parameter, no access, or too many reads at once.
    #[response(status = "4XX")]
    Refused(ErrorBody),
    /// MongoDB cannot be reached, or has trouble of its own.
    #[response(status = 503)]
    Unavailable(ErrorBody),
    /// The read ran past `query.timeout`.
    #[response(status = 504)]
    TimeLimit(ErrorBody),
}

/// One interval of one group. Each `by` value and each field's results stand where a sample has that path, such as
/// `tags.host` and `data.v.min`.
#[derive(ToSchema)]
pub(crate) struct Interval {
    /// Its start, in milliseconds since 1970.
    ts: i64,
    /// With `by=source`.
    source: Option<Value>,
    data: Option<Value>,
}
