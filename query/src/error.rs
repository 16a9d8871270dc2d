//! Sorts what can go wrong in a read: the request's fault, a time limit, or an outage.

use std::fmt::Display;

use hvdf_common::Outage;
use hvdf_common::mongo::error_code;
use hvdf_runtime::{ApiError, ErrorKind};
use mongodb::error::ErrorKind as DriverError;

const NAMESPACE_NOT_FOUND: i32 = 26;
const TIME_LIMIT_EXPIRED: i32 = 50;
/// Codes for which the server's state is the cause: network, access, lost cursors, a slice dropped under the read,
/// elections, shutdown and sharding. MongoDB has thousands of codes for a bad expression, so all others are refusals.
const SERVER_TROUBLE: [i32; 35] = [
    6, 7, 11, 13, 18, 24, 26, 43, 46, 63, 70, 74, 89, 91, 94, 133, 134, 150, 175, 189, 202, 237, 249, 262, 279, 384,
    462, 9001, 10107, 11600, 11601, 11602, 13388, 13435, 13436,
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("MongoDB refuses the request's source, query or proj: {0}")]
    Refused(String),
    #[error("the read ran past its time limit (query.timeout): narrow the window, or add an index for the query")]
    TimeLimit,
    #[error("{0}")]
    TooLarge(String),
    #[error(transparent)]
    Outage(#[from] Outage),
}

impl From<mongodb::error::Error> for ReadError {
    fn from(error: mongodb::error::Error) -> Self {
        match (&*error.kind, error_code(&error)) {
            (_, Some(TIME_LIMIT_EXPIRED)) => Self::TimeLimit,
            (DriverError::Command(failure), Some(code)) if !SERVER_TROUBLE.contains(&code) => {
                Self::Refused(failure.message.clone())
            }
            (DriverError::InvalidArgument { message, .. }, _) => Self::Refused(message.clone()),
            _ => Self::Outage(error.into()),
        }
    }
}

impl From<bson::error::Error> for ReadError {
    fn from(error: bson::error::Error) -> Self {
        Self::Outage(error.into())
    }
}

impl From<hvdf_formats::Fault> for ReadError {
    fn from(fault: hvdf_formats::Fault) -> Self {
        Self::unexpected(fault)
    }
}

impl ReadError {
    /// MongoDB holds or answered something that no part of hvdf writes or asks for.
    pub(crate) fn unexpected(what: impl Display) -> Self {
        Self::Outage(Outage::new(format!("MongoDB: {what}")))
    }
}

impl From<ReadError> for ApiError {
    fn from(error: ReadError) -> Self {
        let kind = match error {
            ReadError::Refused(_) => ErrorKind::BadParameter,
            ReadError::TimeLimit => ErrorKind::QueryTimeout,
            ReadError::TooLarge(_) => ErrorKind::TooLarge,
            ReadError::Outage(_) => ErrorKind::Unavailable,
        };
        Self::new(kind, error.to_string())
    }
}

/// Whether a command failed because its collection does not exist.
pub(crate) fn is_gone(error: &mongodb::error::Error) -> bool {
    error_code(error) == Some(NAMESPACE_NOT_FOUND)
}

/// The 400 for one parameter.
pub(crate) fn bad_parameter(name: &str, cause: impl Display) -> ApiError {
    ApiError::new(ErrorKind::BadParameter, format!("{name}: {cause}"))
}
