//! What InfluxDB's clients expect of every answer, also of one that is given before a route's handler runs.
//!
//! They read other fields of an error than ours, and decide by its status alone whether to send a batch again or to
//! drop it.

use axum::Json;
use axum::http::{HeaderName, HeaderValue, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::json;

use crate::{ApiError, ErrorBody, Params};

/// The first InfluxDB that has both `/write` and `/api/v2/write`. Some clients take a server without a version for down.
const VERSION: &str = "1.8.0-hvdf";
/// A client logs the cause as one line, so it has only the first violations.
const MESSAGES_IN_A_CAUSE: usize = 10;
const ERROR_HEADER: HeaderName = HeaderName::from_static("x-influxdb-error");
const MAX_HEADER_CHARS: usize = 500;

/// One of the paths that InfluxDB's clients use.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum InfluxRoute {
    Ping,
    Health,
    Query,
    WriteV1,
    WriteV2,
    WriteV3,
}

impl InfluxRoute {
    pub(super) fn of(path: &str) -> Option<Self> {
        match path {
            "/ping" => Some(Self::Ping),
            "/health" => Some(Self::Health),
            "/query" => Some(Self::Query),
            "/write" => Some(Self::WriteV1),
            "/api/v2/write" => Some(Self::WriteV2),
            "/api/v3/write_lp" => Some(Self::WriteV3),
            _ => None,
        }
    }

    /// Gives an answer the headers of InfluxDB, and an error its body and a status that the client acts rightly on.
    pub(super) fn adapt(self, mut response: Response) -> Response {
        if let Some(error) = response.extensions_mut().remove::<ApiError>() {
            let error = self.with_retried_status(error);
            let body = InfluxErrorBody::from(error.clone());
            let cause = header_value(&body.error);
            response = error.respond_with(body);
            response.headers_mut().extend(cause.map(|cause| (ERROR_HEADER, cause)));
        }
        response.headers_mut().insert("x-influxdb-version", HeaderValue::from_static(VERSION));
        response.headers_mut().insert("x-influxdb-build", HeaderValue::from_static("hvdf"));
        response
    }

    /// Telegraf drops its batch on a 408 or a 409, and its InfluxDB 1 output on a 429 too. All clients retry a 503.
    fn with_retried_status(self, error: ApiError) -> ApiError {
        let is_retried = error.status().is_server_error()
            || (error.status() == StatusCode::TOO_MANY_REQUESTS && self != Self::WriteV1);
        if error.is_temporary() && !is_retried { error.with_status(StatusCode::SERVICE_UNAVAILABLE) } else { error }
    }
}

/// The feed that an InfluxDB 2 bucket names. For InfluxDB 1.8, clients send `DATABASE/RETENTION_POLICY`.
pub fn feed_of_bucket(bucket: &str) -> &str {
    bucket.split_once('/').map_or(bucket, |(feed, _)| feed)
}

/// The answer to `GET /ping` or `GET /health`, and `None` for any other path. Both say only that the process is up.
pub(super) fn probe(uri: &Uri) -> Option<Response> {
    match InfluxRoute::of(uri.path())? {
        InfluxRoute::Ping => {
            let params = Params::parse(uri.query().unwrap_or_default()).unwrap_or_default();
            let is_verbose = params.get("verbose").is_some_and(|value| !matches!(value, "" | "0" | "false"));
            Some(match is_verbose {
                true => Json(json!({"version": VERSION})).into_response(),
                false => StatusCode::NO_CONTENT.into_response(),
            })
        }
        InfluxRoute::Health => {
            let health =
                json!({"name": "hvdf", "status": "pass", "message": "ready", "checks": [], "version": VERSION});
            Some(Json(health).into_response())
        }
        _ => None,
    }
}

/// The body of an error on InfluxDB's routes.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct InfluxErrorBody {
    #[serde(flatten)]
    own: ErrorBody,
    /// The cause, for clients of InfluxDB 1 and 3.
    error: String,
    /// InfluxDB 2's name for the status.
    #[schema(example = "invalid")]
    code: &'static str,
    /// The cause, for clients of InfluxDB 2.
    message: String,
}

impl From<ApiError> for InfluxErrorBody {
    fn from(error: ApiError) -> Self {
        let messages = error.messages();
        let mut cause = messages[..messages.len().min(MESSAGES_IN_A_CAUSE)].join("; ");
        if messages.len() > MESSAGES_IN_A_CAUSE {
            cause.push_str("; and more");
        }
        Self { error: cause.clone(), code: code(error.status()), message: cause, own: error.into() }
    }
}

fn code(status: StatusCode) -> &'static str {
    match status {
        StatusCode::UNAUTHORIZED => "unauthorized",
        StatusCode::FORBIDDEN => "forbidden",
        StatusCode::NOT_FOUND => "not found",
        StatusCode::METHOD_NOT_ALLOWED => "method not allowed",
        StatusCode::CONFLICT => "conflict",
        StatusCode::PAYLOAD_TOO_LARGE => "request too large",
        StatusCode::UNPROCESSABLE_ENTITY => "unprocessable entity",
        StatusCode::TOO_MANY_REQUESTS => "too many requests",
        StatusCode::SERVICE_UNAVAILABLE => "unavailable",
        _ if status.is_server_error() => "internal error",
        _ => "invalid",
    }
}

fn header_value(cause: &str) -> Option<HeaderValue> {
    let printable = |sign: char| if sign.is_ascii_graphic() { sign } else { ' ' };
    cause.chars().take(MAX_HEADER_CHARS).map(printable).collect::<String>().try_into().ok()
}
