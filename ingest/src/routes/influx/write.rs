//! The write routes of InfluxDB 1, 2 and 3. Each measurement is a channel.

use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use hvdf_formats::{Format, ReadOptions};
use hvdf_runtime::{ApiError, Params, feed_of_bucket};
use tokio::time::Instant;

use crate::routes::data::{bad_option, bounded, idempotency_key, read_body};
use crate::routes::{State, status_of};
use crate::samples::{Deadlines, Destination, Submission, Terms};
use crate::telemetry;

#[derive(Clone, Copy, PartialEq)]
enum Version {
    V1,
    V2,
    V3,
}

/// Write line protocol, as to InfluxDB 2
#[utoipa::path(
    post,
    path = "/api/v2/write",
    params(
        ("bucket" = String, Query, description = "The feed. What follows a slash has no meaning here.", example = "metrics"),
        ("precision" = Option<String>, Query, description = "The unit of times: s, ms, us or ns (the default)."),
        ("org" = Option<String>, Query, description = "Clients must send it. It has no meaning here."),
        ("orgID" = Option<String>, Query, description = "As org."),
        ("accept_partial" = Option<bool>, Query, description = "Store the good lines beside bad ones. True for Telegraf."),
        ("wait" = Option<bool>, Query, description = "Answer only once the samples are readable."),
    ),
    request_body(content = String, content_type = "text/plain", example = "cpu,host=a load=0.5 1700000000000000000"),
    responses(
        (status = 204, description = "Kafka has every line."),
        (status = 202, description = "Kafka has every line, and the wait for them has ended."),
    ),
)]
pub(super) async fn write_v2(ingest: State, params: Params, request: Request) -> Result<StatusCode, ApiError> {
    write(Version::V2, ingest, &params, request).await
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
        ("accept_partial" = Option<bool>, Query, description = "Store the good lines beside bad ones. True for Telegraf."),
        ("wait" = Option<bool>, Query, description = "Answer only once the samples are readable."),
    ),
    request_body(content = String, content_type = "text/plain", example = "cpu,host=a load=0.5 1700000000000000000"),
    responses(
        (status = 204, description = "Kafka has every line."),
        (status = 202, description = "Kafka has every line, and the wait for them has ended."),
    ),
)]
pub(super) async fn write_v1(ingest: State, params: Params, request: Request) -> Result<StatusCode, ApiError> {
    write(Version::V1, ingest, &params, request).await
}

/// Write line protocol, as to InfluxDB 3
#[utoipa::path(
    post,
    path = "/api/v3/write_lp",
    params(
        ("db" = String, Query, description = "The feed.", example = "metrics"),
        ("precision" = Option<String>, Query, description = "auto (the default), second, millisecond, microsecond or nanosecond."),
        ("accept_partial" = Option<bool>, Query, description = "Store the good lines beside bad ones. True by default."),
        ("no_sync" = Option<bool>, Query, description = "Answer as soon as Kafka has the lines, as with wait=false."),
        ("wait" = Option<bool>, Query, description = "Answer only once the samples are readable."),
    ),
    request_body(content = String, content_type = "text/plain", example = "cpu,host=a load=0.5 1700000000000000000"),
    responses(
        (status = 204, description = "Kafka has every line."),
        (status = 202, description = "Kafka has every line, and the wait for them has ended."),
    ),
)]
pub(super) async fn write_v3(ingest: State, params: Params, request: Request) -> Result<StatusCode, ApiError> {
    write(Version::V3, ingest, &params, request).await
}

async fn write(version: Version, ingest: State, params: &Params, request: Request) -> Result<StatusCode, ApiError> {
    let arrived = Instant::now();
    let (head, body) = request.into_parts();
    let submission = read_body(&ingest, &head.headers, body).await.and_then(|(payload, permit)| {
        params.expect_only(version.parameters())?;
        Ok(Submission {
            destination: Destination::ByMeasurement(ingest.context.key(version.feed(params)?, "any")?.feed),
            payload,
            permit,
            options: bounded(&ingest, version.read_options(params)?),
            idempotency_key: idempotency_key(&head.headers)?,
            terms: version.terms(params, &head.headers, arrived)?,
        })
    });
    let accepted = ingest.submit(submission.map_err(|error| telemetry::refused(1, error))?).await?;
    // InfluxDB 1 clients take any other status for a failure and send again, so only one who asked to wait gets 202.
    Ok(status_of(accepted.is_pending && params.get("wait").is_some()))
}

impl Version {
    fn parameters(self) -> &'static [&'static str] {
        match self {
            Self::V1 => &["db", "precision", "accept_partial", "wait", "rp", "consistency", "u", "p"],
            Self::V2 => &["bucket", "precision", "accept_partial", "wait", "org", "orgID", "consistency"],
            Self::V3 => &["db", "precision", "accept_partial", "wait", "no_sync"],
        }
    }

    fn feed(self, params: &Params) -> Result<&str, ApiError> {
        match self {
            Self::V1 | Self::V3 => params.require("db"),
            Self::V2 => params.require("bucket").map(feed_of_bucket),
        }
    }

    fn read_options(self, params: &Params) -> Result<ReadOptions, ApiError> {
        let mut options = ReadOptions::default();
        options.set_format(Format::LineProtocol);
        // Some clients send the parameter without a value.
        let precision = match (self, params.get("precision").unwrap_or_default()) {
            (Self::V3, "" | "auto") => {
                options.guess_precision = true;
                return Ok(options);
            }
            (_, "") | (Self::V3, "nanosecond") => "ns",
            (Self::V3, "microsecond") => "us",
            (Self::V3, "millisecond") => "ms",
            (Self::V3, "second") => "s",
            (_, short_name) => short_name,
        };
        options.set("precision", precision).map_err(bad_option)?;
        Ok(options)
    }

    fn terms(self, params: &Params, headers: &HeaderMap, arrived: Instant) -> Result<Terms, ApiError> {
        let is_telegraf = is_telegraf(headers);
        let no_sync = params.flag("no_sync")?.unwrap_or(false);
        let wait = params.flag("wait")?.or(no_sync.then_some(false));
        let deadlines = match wait {
            Some(true) => Deadlines::default(),
            _ if is_telegraf => Deadlines::short_request(arrived, Instant::now()),
            _ => Deadlines::short_wait(arrived),
        };
        // Telegraf drops a batch that is refused, so one bad line would cost it all the good ones.
        let accepts_partial = params.flag("accept_partial")?.unwrap_or(self == Self::V3 || is_telegraf);
        Ok(Terms { wait, wants_ids: false, accepts_partial, deadlines })
    }
}

/// Its `User-Agent` is `Telegraf/VERSION Go/VERSION`, and `telegraf` in its sample configuration.
fn is_telegraf(headers: &HeaderMap) -> bool {
    const NAME: &[u8] = b"telegraf";
    let agent = headers.get(header::USER_AGENT).map(|agent| agent.as_bytes()).unwrap_or_default();
    agent.windows(NAME.len()).any(|window| window.eq_ignore_ascii_case(NAME))
}
