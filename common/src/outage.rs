//! The failure that belongs to no sample. A writer answers it by trying the same records again, without end.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use hvdf_runtime::{ApiError, ErrorKind};

/// Something that the work depends on is away or refuses, and may come back.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{reason}")]
pub struct Outage {
    reason: String,
    kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Unavailable,
    Stale,
    Refusal,
}

impl Outage {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), kind: Kind::Unavailable }
    }

    /// Nothing is away: what the caller knew is out of date, and looking again is enough.
    pub fn stale(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), kind: Kind::Stale }
    }

    /// For [`Storage::delete`](crate::plugin::Storage::delete): this one delete can never be applied. The writer keeps it
    /// as a dead letter and goes on. Anywhere else it counts as [`new`](Self::new).
    pub fn refusal(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), kind: Kind::Refusal }
    }

    #[doc(hidden)]
    pub fn is_stale(&self) -> bool {
        self.kind == Kind::Stale
    }

    #[doc(hidden)]
    pub fn is_refusal(&self) -> bool {
        self.kind == Kind::Refusal
    }
}

impl From<bson::error::Error> for Outage {
    fn from(error: bson::error::Error) -> Self {
        Self::new(format!("MongoDB: a document is not as expected: {error}"))
    }
}

impl From<rdkafka::error::KafkaError> for Outage {
    fn from(error: rdkafka::error::KafkaError) -> Self {
        use rdkafka::error::RDKafkaErrorCode as Code;
        // What a client hears for a moment after a topic was made or deleted, or a leader has changed.
        const MOVED: [Code; 6] = [
            Code::NotLeaderForPartition,
            Code::LeaderNotAvailable,
            Code::UnknownTopicOrPartition,
            Code::UnknownPartition,
            Code::NotCoordinator,
            Code::CoordinatorLoadInProgress,
        ];
        let has_moved = error.rdkafka_error_code().is_some_and(|code| MOVED.contains(&code));
        let reason = format!("Kafka: {error}");
        if has_moved { Self::stale(reason) } else { Self::new(reason) }
    }
}

impl From<tokio::task::JoinError> for Outage {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::new(error.to_string())
    }
}

impl From<Outage> for ApiError {
    fn from(outage: Outage) -> Self {
        ApiError::new(ErrorKind::Unavailable, outage.reason)
    }
}

/// Runs a plugin's code, and turns its panic into a reason.
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| panic_message(&*panic))
}

/// The reason to give for a plugin's panic.
pub fn panic_message(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<&str>().copied().or_else(|| panic.downcast_ref::<String>().map(String::as_str));
    format!("a plugin panicked: {}", text.unwrap_or("no message"))
}
