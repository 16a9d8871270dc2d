//! The failure that belongs to no sample. A writer answers it by trying the same records again, without end.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use hvdf_runtime::{ApiError, ErrorKind};

/// Something that the work depends on is away or refuses, and may come back.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{reason}")]
pub struct Outage {
    reason: String,
    stale: bool,
}

impl Outage {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), stale: false }
    }

    /// Nothing is away: what the caller knew is out of date, and looking again is enough.
    pub fn stale(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), stale: true }
    }

    pub fn is_stale(&self) -> bool {
        self.stale
    }
}

impl From<mongodb::error::Error> for Outage {
    fn from(error: mongodb::error::Error) -> Self {
        Self::new(format!("MongoDB: {}", without_topology(&error.kind.to_string())))
    }
}

/// The driver appends its whole view of the topology to a failed selection. Only the first server's error says why.
fn without_topology(text: &str) -> String {
    let Some((failure, topology)) = text.split_once(" Topology: ") else { return text.to_owned() };
    let cause = topology.split_once("Error: Kind: ").and_then(|(_, rest)| rest.split_once(", labels"));
    cause.map_or_else(|| failure.to_owned(), |(cause, _)| format!("{failure} {cause}"))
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
        let stale = error.rdkafka_error_code().is_some_and(|code| MOVED.contains(&code));
        Self { reason: format!("Kafka: {error}"), stale }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_unreachable_mongodb_is_reported_with_its_cause() {
        let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let client = mongodb::Client::with_uri_str(format!("mongodb://{closed}/?serverSelectionTimeoutMS=1000")).await;
        let reason = Outage::from(client.unwrap().list_database_names().await.unwrap_err()).to_string();
        assert!(reason.contains("refused") && !reason.contains("Topology"), "{reason}");
    }
}
