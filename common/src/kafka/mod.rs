//! Kafka clients, set up so that the promise holds. librdkafka's defaults would break it.

mod inspector;
mod native;

use hvdf_runtime::settings::Settings;
use rdkafka::ClientConfig;
use rdkafka::client::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::KafkaError;

pub use inspector::{Committed, Inspector, TopicInfo, TopicPartition};
pub use native::{Fetched, FetchedRecord, Fetcher, Waker};

/// The metadata of a commit that a writer made. A commit without it is an operator's reset.
pub const COMMIT_MARKER: &str = "hvdf";

/// Properties that only one kind of client knows, and that the other would warn of.
const CONSUMER_ONLY: [&str; 8] =
    ["session.", "heartbeat.", "max.poll.", "fetch.", "queued.", "group.", "max.partition.", "check.crcs"];
const PRODUCER_ONLY: [&str; 8] =
    ["linger.", "batch.", "compression.", "queue.buffering.", "message.timeout", "delivery.", "request.", "retries"];

/// The largest record that a topic of ours takes: the largest sample, with room for its envelope.
pub fn max_record_bytes(settings: &Settings) -> usize {
    settings.limits.sample_bytes + (1 << 20)
}

/// A producer whose acknowledgement means that every in-sync replica has the record, once. `tuning` yields to the
/// user's `kafka.properties`.
pub fn producer_config(settings: &Settings, tuning: &[(&str, &str)]) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("message.max.bytes", max_record_bytes(settings).to_string());
    apply(&mut config, settings, tuning, &CONSUMER_ONLY);
    config.set("acks", "all").set("enable.idempotence", "true").set("partitioner", "murmur2_random");
    config
}

/// A consumer that never moves or commits an offset by itself, and never sees an aborted transaction.
pub fn consumer_config(settings: &Settings, group: &str, tuning: &[(&str, &str)]) -> ClientConfig {
    let mut config = ClientConfig::new();
    apply(&mut config, settings, tuning, &PRODUCER_ONLY);
    config.set("group.id", group).set("isolation.level", "read_committed").set("auto.offset.reset", "error");
    config.set("enable.auto.commit", "false").set("enable.auto.offset.store", "false");
    config
}

fn apply(config: &mut ClientConfig, settings: &Settings, tuning: &[(&str, &str)], foreign: &[&str]) {
    // Started this way, OpenSSL does not free itself at exit, under librdkafka's threads that still draw on it.
    openssl_sys::init();
    let shared = [("client.id", "hvdf"), ("reconnect.backoff.max.ms", "1000"), ("socket.nagle.disable", "true")];
    let own = settings.kafka.properties.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    let own = own.filter(|(name, _)| !foreign.iter().any(|prefix| name.starts_with(prefix)));
    for (name, value) in shared.into_iter().chain(tuning.iter().copied()).chain(own) {
        config.set(name, value);
    }
    config.set("bootstrap.servers", &settings.kafka.brokers).set("allow.auto.create.topics", "false");
    config.set_log_level(RDKafkaLogLevel::Warning);
}

/// Logs librdkafka's own messages at debug level. They repeat for each broker and attempt, and whoever is held up by
/// their cause reports it once.
#[derive(Debug, Clone, Copy, Default)]
pub struct QuietContext;

impl ClientContext for QuietContext {
    fn log(&self, _level: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(target: "librdkafka", "{facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!(target: "librdkafka", "{error}: {reason}");
    }
}

impl ConsumerContext for QuietContext {}
