//! The one error body of the HTTP API.
//!
//! A kind decides the status, the number, the name and `Retry-After` in one table, so no two routes disagree.
//! Numbers below 6000 are the original HVDF's. A released number never changes its meaning.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

/// The most violations that one answer lists.
const MAX_MESSAGES: usize = 100;
/// Messages quote input, which can be megabytes long.
const MAX_MESSAGE_BYTES: usize = 2048;
const RETRY_AFTER_SECONDS: HeaderValue = HeaderValue::from_static("1");

/// Why a request failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// 422: a sample breaks a rule.
    InvalidSample,
    /// 404: there is no such sample.
    SampleNotFound,
    /// 422: a channel's configuration breaks a rule.
    InvalidConfiguration,
    /// 400: the input cannot be parsed.
    CannotParseJson,
    /// 422: no plugin has this type.
    FailedToLoadPluginClass,
    /// 422: the plugin belongs in another slot.
    PluginIncorrectType,
    /// 422: a plugin refused or failed.
    PluginError,
    /// 503: MongoDB cannot be reached.
    CannotConnect,
    /// 422: MongoDB refuses an index.
    CannotCreateIndex,
    /// 422: a value in a configuration has the wrong type.
    InvalidConfigType,
    /// 422: a configuration lacks a required key.
    RequiredConfigMissing,
    /// 400: a parameter or a header is unknown, repeated or malformed.
    BadParameter,
    /// 400: no feed or channel can have this name.
    InvalidName,
    /// 404: no such route, feed, channel or task.
    NotFound,
    /// 405: the route has other methods.
    MethodNotAllowed,
    /// 409: the request contradicts what exists.
    Conflict,
    /// 409: a sample that was waited for became a dead letter.
    DeadLettered,
    /// 413: the request is past a limit.
    TooLarge,
    /// 415: the body's type or encoding is not one that we read.
    UnsupportedMedia,
    /// 408: the client stopped sending.
    RequestTimeout,
    /// 504: a query ran past its time limit.
    QueryTimeout,
    /// 429: there is no room now, and nothing was done.
    Overloaded,
    /// 503: a dependency is down, and the outcome is unknown.
    Unavailable,
    /// 401: no token, or an unknown one.
    Unauthorized,
    /// 403: the caller may not do this.
    Forbidden,
    /// 500: a fault of ours.
    Internal,
}

impl ErrorKind {
    const fn row(self) -> (StatusCode, u32, &'static str) {
        use StatusCode as Status;
        match self {
            Self::InvalidSample => (Status::UNPROCESSABLE_ENTITY, 2001, "INVALID_SAMPLE"),
            Self::SampleNotFound => (Status::NOT_FOUND, 2002, "SAMPLE_NOT_FOUND"),
            Self::InvalidConfiguration => (Status::UNPROCESSABLE_ENTITY, 3003, "INVALID_CONFIGURATION"),
            Self::CannotParseJson => (Status::BAD_REQUEST, 3004, "CANNOT_PARSE_JSON"),
            Self::FailedToLoadPluginClass => (Status::UNPROCESSABLE_ENTITY, 3007, "FAILED_TO_LOAD_PLUGIN_CLASS"),
            Self::PluginIncorrectType => (Status::UNPROCESSABLE_ENTITY, 3008, "PLUGIN_INCORRECT_TYPE"),
            Self::PluginError => (Status::UNPROCESSABLE_ENTITY, 3009, "PLUGIN_ERROR"),
            Self::CannotConnect => (Status::SERVICE_UNAVAILABLE, 4001, "CANNOT_CONNECT"),
            Self::CannotCreateIndex => (Status::UNPROCESSABLE_ENTITY, 4002, "CANNOT_CREATE_INDEX"),
            Self::InvalidConfigType => (Status::UNPROCESSABLE_ENTITY, 5001, "INVALID_CONFIG_TYPE"),
            Self::RequiredConfigMissing => (Status::UNPROCESSABLE_ENTITY, 5002, "REQUIRED_CONFIG_MISSING"),
            Self::BadParameter => (Status::BAD_REQUEST, 6001, "BAD_PARAMETER"),
            Self::InvalidName => (Status::BAD_REQUEST, 6002, "INVALID_NAME"),
            Self::NotFound => (Status::NOT_FOUND, 6003, "NOT_FOUND"),
            Self::MethodNotAllowed => (Status::METHOD_NOT_ALLOWED, 6004, "METHOD_NOT_ALLOWED"),
            Self::Conflict => (Status::CONFLICT, 6005, "CONFLICT"),
            Self::DeadLettered => (Status::CONFLICT, 6006, "DEAD_LETTERED"),
            Self::TooLarge => (Status::PAYLOAD_TOO_LARGE, 6007, "TOO_LARGE"),
            Self::UnsupportedMedia => (Status::UNSUPPORTED_MEDIA_TYPE, 6008, "UNSUPPORTED_MEDIA"),
            Self::RequestTimeout => (Status::REQUEST_TIMEOUT, 6009, "REQUEST_TIMEOUT"),
            Self::QueryTimeout => (Status::GATEWAY_TIMEOUT, 6010, "QUERY_TIMEOUT"),
            Self::Overloaded => (Status::TOO_MANY_REQUESTS, 6011, "OVERLOADED"),
            Self::Unavailable => (Status::SERVICE_UNAVAILABLE, 6012, "UNAVAILABLE"),
            Self::Unauthorized => (Status::UNAUTHORIZED, 6013, "UNAUTHORIZED"),
            Self::Forbidden => (Status::FORBIDDEN, 6014, "FORBIDDEN"),
            Self::Internal => (Status::INTERNAL_SERVER_ERROR, 6015, "INTERNAL"),
        }
    }

    /// The HTTP status.
    pub const fn status(self) -> StatusCode {
        self.row().0
    }

    /// The body's `_errorNum`.
    pub const fn number(self) -> u32 {
        self.row().1
    }

    /// The body's `_errorType`, which is also the kind's label in metrics.
    pub const fn name(self) -> &'static str {
        self.row().2
    }
}

/// A refused or failed request: a kind, and each violation with its place.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}", messages.join("; "))]
pub struct ApiError {
    kind: ErrorKind,
    status: StatusCode,
    is_temporary: bool,
    messages: Vec<String>,
}

impl ApiError {
    /// An error with one violation.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::many(kind, vec![message.into()])
    }

    /// An error with several violations. Those past the hundredth are only counted.
    pub fn many(kind: ErrorKind, mut messages: Vec<String>) -> Self {
        if messages.len() > MAX_MESSAGES {
            let left_out = messages.len() - MAX_MESSAGES;
            messages.truncate(MAX_MESSAGES);
            messages.push(format!("and {left_out} more"));
        }
        for message in messages.iter_mut().filter(|message| message.len() > MAX_MESSAGE_BYTES) {
            // The cause often follows the quoted input, so the middle is what goes.
            let head = message.floor_char_boundary(MAX_MESSAGE_BYTES / 2);
            let tail = message.ceil_char_boundary(message.len() - MAX_MESSAGE_BYTES / 4);
            message.replace_range(head..tail, "…");
        }
        Self { kind, status: kind.status(), is_temporary: false, messages }
    }

    /// Answers with another status than the kind's own.
    #[must_use]
    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Marks a refusal whose cause ends by itself, although its status does not say so.
    #[must_use]
    pub fn temporary(self) -> Self {
        Self { is_temporary: true, ..self }
    }

    /// Whether the same request may succeed later, with nothing changed by anybody.
    pub fn is_temporary(&self) -> bool {
        self.is_temporary
            || self.status.is_server_error()
            || matches!(self.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
    }

    /// Why the request failed.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The status of the answer.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The violations.
    pub fn messages(&self) -> &[String] {
        &self.messages
    }
}

/// The body of every error.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct ErrorBody {
    /// The number of the error's kind.
    #[serde(rename = "_errorNum")]
    #[schema(example = 2001)]
    number: u32,
    /// The name of the error's kind.
    #[serde(rename = "_errorType")]
    #[schema(example = "INVALID_SAMPLE")]
    name: &'static str,
    /// Each violation, with its place.
    errors: Vec<String>,
}

impl From<ApiError> for ErrorBody {
    fn from(error: ApiError) -> Self {
        Self { number: error.kind.number(), name: error.kind.name(), errors: error.messages }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let body = ErrorBody::from(self.clone());
        self.respond_with(body)
    }
}

impl ApiError {
    /// The answer with this error's status and headers.
    pub(crate) fn respond_with(self, body: impl Serialize) -> Response {
        let status = self.status;
        let mut response = (status, Json(body)).into_response();
        let headers = response.headers_mut();
        match status {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                headers.insert(header::RETRY_AFTER, RETRY_AFTER_SECONDS);
            }
            StatusCode::UNAUTHORIZED => {
                headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"hvdf\""));
            }
            _ => {}
        }
        // For the request log and the metrics.
        response.extensions_mut().insert(self);
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn violations_are_capped_and_counted() {
        let error = ApiError::many(ErrorKind::InvalidSample, (0..150).map(|n| format!("sample {n}")).collect());
        assert_eq!(error.messages().len(), MAX_MESSAGES + 1);
        assert_eq!(error.messages()[MAX_MESSAGES], "and 50 more");
    }

    #[test]
    fn a_long_message_keeps_its_place_and_its_cause() {
        let error = ApiError::new(ErrorKind::BadParameter, format!("limit: {} is no number", "é".repeat(9000)));
        let message = &error.messages()[0];
        assert!(message.len() <= MAX_MESSAGE_BYTES);
        assert!(message.starts_with("limit: é") && message.ends_with("é is no number"));
    }

    #[test]
    fn only_what_is_worth_retrying_says_when() {
        let retries = |kind| ApiError::new(kind, "x").into_response().headers().contains_key(header::RETRY_AFTER);
        assert!(retries(ErrorKind::Overloaded) && retries(ErrorKind::Unavailable) && retries(ErrorKind::CannotConnect));
        assert!(!retries(ErrorKind::InvalidSample) && !retries(ErrorKind::QueryTimeout));
    }
}
