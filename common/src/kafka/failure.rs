//! Tells a request that Kafka refuses from one that may succeed if it is sent again.

use std::fmt::Display;

use hvdf_runtime::{ApiError, ErrorKind};
use rdkafka::error::KafkaError;

use crate::Outage;

#[derive(Debug, Clone, thiserror::Error)]
pub enum KafkaFailure {
    /// Kafka did nothing, and will refuse again until an operator changes a setting or an ACL.
    #[error("Kafka: {0}")]
    Refused(String),
    /// The request may or may not have taken effect.
    #[error(transparent)]
    Outage(#[from] Outage),
}

impl From<KafkaError> for KafkaFailure {
    fn from(error: KafkaError) -> Self {
        Self::Outage(error.into())
    }
}

impl From<KafkaFailure> for Outage {
    fn from(failure: KafkaFailure) -> Self {
        match failure {
            KafkaFailure::Refused(_) => Outage::new(failure.to_string()),
            KafkaFailure::Outage(outage) => outage,
        }
    }
}

impl From<KafkaFailure> for ApiError {
    fn from(failure: KafkaFailure) -> Self {
        match failure {
            // An operator can end it, so a client that buffers should keep its samples.
            KafkaFailure::Refused(_) => ApiError::new(ErrorKind::Conflict, failure.to_string()).temporary(),
            KafkaFailure::Outage(outage) => outage.into(),
        }
    }
}

/// Names a missing ACL, which Kafka's own error never does. `operation` is spelled as in `kafka-acls.sh`.
pub fn missing_topic_acl(operation: &str, topic: impl Display) -> String {
    format!("the ACL {operation} on the topic {topic} is missing")
}

/// As [`missing_topic_acl`], for a consumer group.
pub fn missing_group_acl(operation: &str, group: &str) -> String {
    format!("the ACL {operation} on the group {group} is missing")
}
