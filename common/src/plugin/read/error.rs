//! Sorts what can go wrong in a read: the request's fault, a limit, or an outage.

use std::fmt::Display;

use hvdf_runtime::{ApiError, ErrorKind};
use mongodb::error::{CommandError, ErrorKind as DriverError};

use crate::Outage;

const CURSOR_NOT_FOUND: i32 = 43;
const MAX_TIME_EXPIRED: i32 = 50;
/// The named codes that a filter or a projection can cause. Any other named code is the server's own trouble.
const EXPRESSION_FAULTS: [i32; 17] = [
    2,     // BadValue
    9,     // FailedToParse
    14,    // TypeMismatch
    15,    // Overflow: nested too deeply
    27,    // IndexNotFound: $text without its index
    52,    // DollarPrefixedFieldName
    56,    // EmptyFieldName
    57,    // DottedFieldName
    146,   // ExceededMemoryLimit: an expression's result is too large
    159,   // DurationOverflow
    168,   // InvalidPipelineOperator
    224,   // QueryFeatureNotAllowed
    241,   // ConversionFailure
    291,   // NoQueryExecutionPlans: $near without its index
    10334, // BSONObjectTooLarge
    40414, // IDLFailedToParse
    40415, // IDLUnknownField
];
/// Most faults in an expression have no named code: each of thousands of checks has a number of its own, and this
/// prefix as its name.
const UNNAMED_CODE_PREFIX: &str = "Location";
/// The unnamed codes that are the server's own trouble: 8000 is a hosted server's refusal, and with the others a sort or
/// a group cannot use the disk.
const UNNAMED_SERVER_FAULTS: [i32; 8] = [8000, 16814, 16816, 16817, 16818, 16821, 51049, 5_642_403];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// 400. Each message starts with the parameter at fault.
    #[error("{}", .0.join("; "))]
    BadRequest(Vec<String>),
    /// MongoDB refused an expression in a command. That is a 400 if the request has a filter or a projection, and
    /// otherwise a 503.
    #[error("MongoDB refuses the read: {0}")]
    Refused(String),
    /// 504.
    #[error("the read ran past its time limit (query.timeout): narrow the window, or add an index for the query")]
    TimeLimit,
    /// MongoDB closes a cursor that nobody has used for some minutes, as happens behind a slow client. A read of samples
    /// goes on from its last one. For any other read it is a 503.
    #[error("MongoDB has closed the read's cursor: take the answer faster, or ask for less at a time")]
    CursorExpired,
    /// 413.
    #[error("{0}")]
    TooLarge(String),
    /// 503.
    #[error(transparent)]
    Outage(#[from] Outage),
}

impl ReadError {
    /// MongoDB holds or answered something that no part of hvdf writes or asks for.
    pub fn unexpected(what: impl Display) -> Self {
        Self::Outage(Outage::new(format!("MongoDB: {what}")))
    }
}

impl From<mongodb::error::Error> for ReadError {
    fn from(error: mongodb::error::Error) -> Self {
        match &*error.kind {
            DriverError::Command(failure) if failure.code == MAX_TIME_EXPIRED => Self::TimeLimit,
            DriverError::Command(failure) if failure.code == CURSOR_NOT_FOUND => Self::CursorExpired,
            DriverError::Command(failure) if is_expression_fault(failure) => Self::Refused(failure.message.clone()),
            DriverError::InvalidArgument { message, .. } => Self::Refused(message.clone()),
            _ => Self::Outage(error.into()),
        }
    }
}

fn is_expression_fault(failure: &CommandError) -> bool {
    let is_unnamed = failure.code_name.starts_with(UNNAMED_CODE_PREFIX);
    EXPRESSION_FAULTS.contains(&failure.code) || (is_unnamed && !UNNAMED_SERVER_FAULTS.contains(&failure.code))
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

impl From<ReadError> for Outage {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Outage(outage) => outage,
            other => Self::new(other.to_string()),
        }
    }
}

impl From<ReadError> for ApiError {
    fn from(error: ReadError) -> Self {
        let kind = match error {
            ReadError::BadRequest(messages) => return Self::many(ErrorKind::BadParameter, messages),
            ReadError::TimeLimit => ErrorKind::QueryTimeout,
            ReadError::TooLarge(_) => ErrorKind::TooLarge,
            ReadError::Refused(_) | ReadError::CursorExpired | ReadError::Outage(_) => ErrorKind::Unavailable,
        };
        Self::new(kind, error.to_string())
    }
}
