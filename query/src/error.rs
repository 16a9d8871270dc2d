//! The errors that are a request's own fault.

use std::fmt::Display;

use hvdf_common::plugin::read::ReadError;
use hvdf_runtime::{ApiError, ErrorKind};

/// The 400 for one parameter.
pub(crate) fn bad_parameter(name: &str, cause: impl Display) -> ApiError {
    ApiError::new(ErrorKind::BadParameter, format!("{name}: {cause}"))
}

/// The answer to a read that failed. MongoDB's refusal is the client's fault only if the client sent it an expression.
pub(crate) fn failed_read(error: ReadError, has_expressions: bool) -> ApiError {
    match error {
        ReadError::Refused(cause) if has_expressions => {
            ApiError::new(ErrorKind::BadParameter, format!("MongoDB refuses the request's query or proj: {cause}"))
        }
        other => other.into(),
    }
}
