//! `POST …/data`: samples in any format, to one channel.

use std::sync::LazyLock;

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use hvdf_common::read_limits;
use hvdf_formats::{Fault, Format, ReadOptions};
use hvdf_runtime::{ApiError, ErrorKind, Params, Path};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::{ChannelPath, State, status_of};
use crate::memory::MemoryPermit;
use crate::payload::{Payload, header_text};
use crate::samples::{Accepted, Destination, Submission, Terms};
use crate::{Ingest, telemetry};

const MAX_KEY_BYTES: usize = 1024;
/// A gateway takes only a few KiB of headers.
const MAX_NOTES_BYTES: usize = 2048;
const MINIMAL: &str = "return=minimal";

static PARAMETERS: LazyLock<Vec<&str>> = LazyLock::new(|| [&["sample", "wait"], ReadOptions::NAMES].concat());

/// Write samples
///
/// Answers once Kafka has every sample. One bad sample refuses the whole request, and nothing of it is published.
/// A reading option that the request leaves out comes from the channel's `input`.
#[utoipa::path(
    method(post, put),
    path = "/feed/{feed}/{channel}/data",
    params(
        ChannelPath,
        ("sample" = Option<String>, Query, description = "The samples as JSON, in place of a body."),
        ("wait" = Option<bool>, Query, description = "Answer only once the samples are readable."),
        ("format" = Option<String>, Query, description = "json, ndjson, csv, tsv or lp, in place of the Content-Type."),
        ("precision" = Option<String>, Query, description = "The unit of numeric times: s, ms, us or ns."),
        ("ts_field" = Option<String>, Query, description = "The field, path or column that holds the time."),
        ("time_field" = Option<String>, Query, description = "The field, path or column that holds the time of day."),
        ("source_field" = Option<String>, Query, description = "The field, path or column that holds the source."),
        ("records" = Option<String>, Query, description = "The path of the sample, or the array of samples, inside an envelope."),
        ("source" = Option<String>, Query, description = "The source of samples that have none."),
        ("tz" = Option<String>, Query, description = "The zone of times that name none."),
        ("ts_format" = Option<String>, Query, description = "How times are spelled, where that is ambiguous."),
        ("dst" = Option<String>, Query, description = "How to read a local time at a change of the clocks."),
        ("delimiter" = Option<String>, Query, description = "What separates the cells of a table."),
        ("decimal" = Option<String>, Query, description = "The decimal mark of a table: point or comma."),
        ("text" = Option<String>, Query, description = "The columns of a table that stay text, with commas between."),
        ("missing" = Option<String>, Query, description = "The cells that mean no value, with commas between."),
        ("charset" = Option<String>, Query, description = "The encoding of the text."),
        ("dollar_keys" = Option<String>, Query, description = "allow: keys in data and tags may start with $."),
        ("defaults" = Option<String>, Query, description = "none: the channel's input does not apply."),
        ("Idempotency-Key" = Option<String>, Header, description = "Makes a retry safe. Every sample then needs a ts."),
        ("Prefer" = Option<String>, Header, description = "return=minimal leaves out the ids."),
    ),
    request_body(
        description = "One sample, an array, or one a line. It may be compressed with gzip or zstd.",
        content(
            (Value = "application/json", example = json!({"ts": 100, "source": "reuters", "data": {"price": 1.25}})),
            (String = "application/x-ndjson"),
            (String = "text/csv"),
            (String = "text/tab-separated-values"),
        ),
    ),
    responses(
        (status = 200, description = "One id a sample, in order.", body = Vec<Value>,
            headers(("Hvdf-Repeated-Samples" = u64, description = "The samples that an earlier copy of a keyed request had brought, if the request waited."),
                ("Hvdf-Note" = String, description = "Something to know about how the input was read. It can repeat."))),
        (status = 202, description = "Kafka has the samples, and the wait for them has ended.", body = Vec<Value>),
        (status = 204, description = "As 200, with Prefer: return=minimal."),
    ),
)]
pub(super) async fn post_samples(
    ingest: State,
    Path(path): Path<ChannelPath>,
    params: Params,
    request: Request,
) -> Result<Response, ApiError> {
    let (head, body) = request.into_parts();
    let submission = read_body(&ingest, &head.headers, body).await;
    let submission = submission.and_then(|body| to_channel(&ingest, &path, &params, &head.headers, body));
    let submission = submission.map_err(|error| telemetry::refused(1, error))?;
    let wants_ids = submission.terms.wants_ids;
    let Accepted { ids, is_pending, repeated_samples, notes } = ingest.submit(submission).await?;
    let mut response = if wants_ids {
        let status = if is_pending { StatusCode::ACCEPTED } else { StatusCode::OK };
        (status, [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))], Body::from(ids))
            .into_response()
    } else {
        (status_of(is_pending), [("preference-applied", HeaderValue::from_static(MINIMAL))]).into_response()
    };
    if repeated_samples > 0 {
        response.headers_mut().insert("hvdf-repeated-samples", repeated_samples.into());
    }
    let mut room_bytes = MAX_NOTES_BYTES;
    for note in &notes {
        let text = utf8_percent_encode(note, CONTROLS).to_string();
        room_bytes = room_bytes.saturating_sub(text.len());
        if let Some(value) = HeaderValue::try_from(text).ok().filter(|_| room_bytes > 0) {
            response.headers_mut().append("hvdf-note", value);
        }
    }
    Ok(response)
}

fn to_channel(
    ingest: &Ingest,
    path: &ChannelPath,
    params: &Params,
    headers: &HeaderMap,
    (payload, permit): (Payload, MemoryPermit),
) -> Result<Submission, ApiError> {
    params.expect_only(&PARAMETERS)?;
    // A Content-Type describes the body, and not a parameter.
    let content_type = header_text(headers, header::CONTENT_TYPE.as_str())?.filter(|_| !payload.is_empty());
    let options = content_type.map_or(Ok(ReadOptions::default()), ReadOptions::from_content_type);
    let mut options = bounded(ingest, options.map_err(bad_option)?);
    // The parameter `sample` is JSON, whatever the channel's `input` says of bodies.
    if payload.is_empty() || payload.is_form_with("sample") {
        options.set_format(Format::Json);
    }
    for (name, value) in params.iter().filter(|(name, _)| ReadOptions::NAMES.contains(name)) {
        options.set(name, value).map_err(bad_option)?;
    }
    Ok(Submission {
        destination: Destination::Channel(ingest.context.key(&path.feed, &path.channel)?),
        payload: payload.or_parameter(params, "sample")?,
        permit,
        options,
        idempotency_key: idempotency_key(headers)?,
        terms: Terms { wait: params.flag("wait")?, wants_ids: !prefers_minimal(headers), ..Terms::default() },
    })
}

pub(super) async fn read_body(
    ingest: &Ingest,
    headers: &HeaderMap,
    body: Body,
) -> Result<(Payload, MemoryPermit), ApiError> {
    Payload::read(headers, body, ingest.context.settings().limits.body_bytes, &ingest.memory).await
}

/// The options, for a body that a person may have saved and under this process's limits.
pub(super) fn bounded(ingest: &Ingest, mut options: ReadOptions) -> ReadOptions {
    options.limits = read_limits(ingest.context.settings());
    options.guess_charset = true;
    options
}

pub(super) fn bad_option(fault: Fault) -> ApiError {
    ApiError::new(ErrorKind::BadParameter, fault.to_string())
}

pub(super) fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>, ApiError> {
    match header_text(headers, "idempotency-key")? {
        Some(key) if key.is_empty() || key.len() > MAX_KEY_BYTES => {
            let message = format!("Idempotency-Key: must have 1 to {MAX_KEY_BYTES} bytes");
            Err(ApiError::new(ErrorKind::BadParameter, message))
        }
        key => Ok(key.map(str::to_owned)),
    }
}

fn prefers_minimal(headers: &HeaderMap) -> bool {
    let values = headers.get_all("prefer").into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split([',', ';'])).any(|preference| preference.trim().eq_ignore_ascii_case(MINIMAL))
}
