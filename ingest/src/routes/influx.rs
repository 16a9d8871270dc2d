//! The write routes of InfluxDB 1 and 2. Each measurement is a channel, and a request is taken whole or not at all.

use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use hvdf_formats::ReadOptions;
use hvdf_runtime::{ApiError, Params};

use super::State;
use super::data::{bad_option, bounded, idempotency_key, read_body};
use crate::samples::{Destination, Submission};
use crate::telemetry;

const MAX_HEADER_CHARS: usize = 500;

/// Write line protocol, as to InfluxDB 2
#[utoipa::path(
    post,
    path = "/api/v2/write",
    params(
        ("bucket" = String, Query, description = "The feed.", example = "metrics"),
        ("precision" = Option<String>, Query, description = "The unit of times: s, ms, us or ns (the default)."),
        ("org" = Option<String>, Query, description = "Clients must send it. It has no meaning here."),
        ("orgID" = Option<String>, Query, description = "As org."),
        ("wait" = Option<bool>, Query, description = "Answer only once the samples are readable."),
    ),
    request_body(content = String, content_type = "text/plain", example = "cpu,host=a load=0.5 1700000000000000000"),
    responses(
        (status = 204, description = "Kafka has every line."),
        (status = 202, description = "Kafka has every line, and the wait for them has ended."),
    ),
)]
pub(super) async fn write_v2(ingest: State, params: Params, request: Request) -> Response {
    answer(write(ingest, &params, &["bucket", "precision", "wait", "org", "orgID", "consistency"], request).await)
}

/// Write line protocol, as to InfluxDB 1
#[utoipa::path(
    post,
    path = "/write",
    params(
        ("db" = String, Query, description = "The feed.", example = "metrics"),
        ("precision" = Option<String>, Query, description = "The unit of times: h, m, s, ms, u or n (the default)."),
        ("rp" = Option<String>, Query, description = "It has no meaning here: a channel's tasks decide what is kept."),
        ("consistency" = Option<String>, Query, description = "Every level is met: all in-sync replicas have a write."),
        ("wait" = Option<bool>, Query, description = "Answer only once the samples are readable."),
    ),
    request_body(content = String, content_type = "text/plain", example = "cpu,host=a load=0.5 1700000000000000000"),
    responses(
        (status = 204, description = "Kafka has every line."),
        (status = 202, description = "Kafka has every line, and the wait for them has ended."),
    ),
)]
pub(super) async fn write_v1(ingest: State, params: Params, request: Request) -> Response {
    answer(write(ingest, &params, &["db", "precision", "wait", "rp", "consistency", "u", "p"], request).await)
}

/// The first of the `known` parameters names the feed.
async fn write(ingest: State, params: &Params, known: &[&str], request: Request) -> Result<StatusCode, ApiError> {
    let (head, body) = request.into_parts();
    let submission = read_body(&ingest, &head.headers, body).await.and_then(|(payload, permit)| {
        params.expect_only(known)?;
        let feed = ingest.context.key(params.require(known[0])?, "any")?.feed;
        let mut options = bounded(&ingest, ReadOptions::default());
        options.set("format", "lp").map_err(bad_option)?;
        // Some clients send the parameter without a value.
        if let Some(precision) = params.get("precision").filter(|precision| !precision.is_empty()) {
            options.set("precision", precision).map_err(bad_option)?;
        }
        let (idempotency_key, wait) = (idempotency_key(&head.headers)?, params.flag("wait")?);
        let destination = Destination::ByMeasurement(feed);
        Ok(Submission { destination, payload, permit, options, idempotency_key, wait, wants_ids: false })
    });
    let accepted = ingest.submit(submission.map_err(|error| telemetry::refused(1, error))?).await?;
    // InfluxDB 1 clients take any other status for a failure and send again, so only one who asked to wait gets 202.
    Ok(super::status_of(accepted.is_pending && params.get("wait").is_some()))
}

/// InfluxDB clients do not know our error body, and look for the cause in a header.
fn answer(outcome: Result<StatusCode, ApiError>) -> Response {
    let printable = |sign: char| if sign.is_ascii_graphic() { sign } else { ' ' };
    let with_cause = |error: ApiError| {
        let cause: String = error.to_string().chars().take(MAX_HEADER_CHARS).map(printable).collect();
        (HeaderValue::try_from(cause).ok().map(|cause| [("x-influxdb-error", cause)]), error)
    };
    outcome.map_err(with_cause).into_response()
}
