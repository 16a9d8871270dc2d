//! Kafka clients, set up so that the promise holds. librdkafka's defaults would break it.

mod client_config;
mod description;
mod failure;
mod inspector;
mod native;
mod oauth;
mod topic_config;

use std::error::Error;

use rdkafka::ClientConfig;
use rdkafka::admin::AdminClient;
use rdkafka::client::{ClientContext, OAuthToken};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::KafkaError;

pub use client_config::{consumer_config, max_record_bytes, producer_config};
pub use description::{Description, Descriptions, TopicInfo, TopicPartition};
pub use failure::{KafkaFailure, missing_group_acl, missing_topic_acl};
pub use inspector::{Committed, Inspector};
pub use native::fetcher::{Fetched, FetchedRecord, Fetcher, Waker};
pub use topic_config::TopicConfig;

use crate::Outage;

/// The metadata of a commit that a writer made. A commit without it is an operator's reset.
pub const COMMIT_MARKER: &str = "hvdf";
/// How many replicas a new topic gets without `kafka.replication`, if that many brokers are up.
pub const DEFAULT_REPLICAS: usize = 3;

/// An admin client, from a [`producer_config`]. Keep it for a few requests only: nothing reads its events, so they pile
/// up, and a token from `kafka.oauth_token_file` is never renewed.
pub fn admin_client(config: &ClientConfig) -> Result<AdminClient<QuietContext>, Outage> {
    let client: AdminClient<_> = config.clone().set("enable.idempotence", "false").create_with_context(QuietContext)?;
    if let Some(token) = config.get(oauth::CONFIG_PROPERTY).and_then(oauth::read_token_if_from_file) {
        native::set_token(client.inner(), token).map_err(|reason| Outage::new(format!("Kafka: {reason}")))?;
    }
    Ok(client)
}

/// Reads the token file when librdkafka asks, and logs librdkafka's own messages at debug level. They repeat for each
/// broker and attempt, and whoever is held up by their cause reports it once.
///
/// Any other context must pass `log` and `generate_oauth_token` on to this one.
#[derive(Debug, Clone, Copy, Default)]
pub struct QuietContext;

impl ClientContext for QuietContext {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, _level: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(target: "librdkafka", "{facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!(target: "librdkafka", "{error}: {reason}");
    }

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        Ok(oauth::read_token(config.unwrap_or_default())?)
    }
}

impl ConsumerContext for QuietContext {}
