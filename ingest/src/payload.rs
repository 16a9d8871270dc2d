//! What a request carries, in its body or in a parameter. It is read within the body limit and `ingest.in_flight_mib`.

use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, header};
use bytes::Bytes;
use http_body_util::BodyExt;
use hvdf_formats::{Fault, FaultKind};
use hvdf_runtime::{ApiError, ErrorKind, Params};

use crate::memory::{MemoryPermit, RequestMemory};

/// What a request costs beside its payload, so that the limit on memory also bounds how many there are.
pub(crate) const REQUEST_BYTES: usize = 1024;
/// How much is allocated on the word of a `Content-Length` alone.
const TRUSTED_LENGTH_BYTES: usize = 1 << 20;
/// Less is parsed in about a millisecond, and sooner by the thread that has it in its cache.
const HEAVY_BYTES: usize = 256 << 10;
const DRAIN_TIME: Duration = Duration::from_secs(2);
const ENCODINGS: [&str; 4] = ["gzip", "x-gzip", "zstd", "deflate"];

#[derive(Clone)]
pub(crate) struct Payload {
    bytes: Bytes,
    /// The `Content-Encoding`, where the bytes are compressed.
    encoding: Option<&'static str>,
    limit_bytes: usize,
}

impl Payload {
    /// Reads the body. The permit grows as bytes arrive, so a client that stalls holds only what it has sent.
    pub(crate) async fn read(
        headers: &HeaderMap,
        mut body: Body,
        limit_bytes: usize,
        memory: &RequestMemory,
    ) -> Result<(Self, MemoryPermit), ApiError> {
        let declared = header_text(headers, header::CONTENT_LENGTH.as_str())?.and_then(|text| text.parse().ok());
        if declared > Some(limit_bytes) && headers.contains_key(header::EXPECT) {
            return Err(too_large(limit_bytes));
        }
        match collect(&mut body, declared.unwrap_or(0), limit_bytes, memory).await {
            Ok((bytes, permit)) => Ok((Self { bytes, encoding: encoding(headers)?, limit_bytes }, permit)),
            Err(error) => {
                // Most clients read no answer before they have sent everything, and would see only a broken pipe.
                let drain = async { while let Some(Ok(_)) = body.frame().await {} };
                tokio::time::timeout(DRAIN_TIME, drain).await.ok();
                Err(error)
            }
        }
    }

    /// The body, or else the parameter `name`, which may also stand in a body that is a form.
    pub(crate) fn or_parameter(self, params: &Params, name: &str) -> Result<Self, ApiError> {
        let refuse = |complaint| Err(ApiError::new(ErrorKind::BadParameter, format!("{name}: {complaint}")));
        let of_text = |text: &str| Self { bytes: Bytes::copy_from_slice(text.as_bytes()), encoding: None, ..self };
        match params.get(name) {
            Some(text) if self.bytes.is_empty() => Ok(of_text(text)),
            Some(_) => refuse("give this parameter or a body, not both"),
            None if self.bytes.is_empty() => refuse("give this parameter, or a body"),
            None if self.is_form_with(name) => {
                let Ok(form) = std::str::from_utf8(&self.bytes) else { return refuse("the form is not UTF-8") };
                let fields = Params::parse(form)?;
                fields.expect_only(&[name])?;
                Ok(of_text(fields.require(name)?))
            }
            None => Ok(self),
        }
    }

    pub(crate) fn is_form_with(&self, name: &str) -> bool {
        self.bytes.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"="))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Whether reading it may take long enough to hold up other requests.
    pub(crate) fn is_heavy(&self) -> bool {
        self.bytes.len() > HEAVY_BYTES || self.encoding.is_some()
    }

    pub(crate) fn decompressed(self) -> Result<Bytes, Fault> {
        match self.encoding {
            Some(encoding) => hvdf_formats::decompress(encoding, &self.bytes, self.limit_bytes).map(Bytes::from),
            None => Ok(self.bytes),
        }
    }
}

async fn collect(
    body: &mut Body,
    declared_bytes: usize,
    limit_bytes: usize,
    memory: &RequestMemory,
) -> Result<(Bytes, MemoryPermit), ApiError> {
    if declared_bytes > limit_bytes {
        return Err(too_large(limit_bytes));
    }
    let mut permit = memory.reserve(REQUEST_BYTES)?;
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let broken = |error| ApiError::new(ErrorKind::BadParameter, format!("the body cannot be read: {error}"));
        let Ok(chunk) = frame.map_err(broken)?.into_data() else { continue };
        let length = bytes.len() + chunk.len();
        if length > limit_bytes {
            return Err(too_large(limit_bytes));
        }
        permit.resize(REQUEST_BYTES + length)?;
        if bytes.is_empty() && length > 0 && length == declared_bytes {
            return Ok((chunk, permit));
        }
        bytes.reserve(declared_bytes.min(TRUSTED_LENGTH_BYTES).saturating_sub(bytes.len()));
        bytes.extend_from_slice(&chunk);
    }
    Ok((bytes.into(), permit))
}

fn too_large(limit_bytes: usize) -> ApiError {
    ApiError::new(ErrorKind::TooLarge, format!("the body is past the limit of {limit_bytes} bytes"))
}

fn encoding(headers: &HeaderMap) -> Result<Option<&'static str>, ApiError> {
    let name = header_text(headers, header::CONTENT_ENCODING.as_str())?.unwrap_or_default();
    let known = ENCODINGS.into_iter().find(|known| name.eq_ignore_ascii_case(known));
    if known.is_some() || name.is_empty() || name.eq_ignore_ascii_case("identity") {
        return Ok(known);
    }
    Err(ApiError::new(ErrorKind::UnsupportedMedia, format!("Content-Encoding: must be gzip or zstd, not {name:?}")))
}

pub(crate) fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>, ApiError> {
    let text = headers.get(name).map(|value| std::str::from_utf8(value.as_bytes())).transpose();
    text.map_err(|_| ApiError::new(ErrorKind::BadParameter, format!("{name}: the header is not UTF-8")))
}

/// The answer to faults in a payload. `broken_rule` is the kind for one that is well formed.
pub(crate) fn refusal(faults: impl IntoIterator<Item = Fault>, broken_rule: ErrorKind) -> ApiError {
    let (kinds, messages): (Vec<_>, _) = faults.into_iter().map(|fault| (fault.kind(), fault.to_string())).unzip();
    let kind = if kinds.contains(&FaultKind::Syntax) {
        ErrorKind::CannotParseJson
    } else if kinds.contains(&FaultKind::TooLarge) {
        ErrorKind::TooLarge
    } else {
        broken_rule
    };
    ApiError::many(kind, messages)
}
