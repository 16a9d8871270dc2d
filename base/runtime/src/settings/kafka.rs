//! Checks Kafka's brokers and properties. No property that gets through can lose a sample or store it twice.

use std::collections::BTreeMap;

use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;
use serde::Deserializer;

use crate::values;

pub(super) const DEFAULT_BROKERS: &str = "127.0.0.1:9092";

/// Properties that the delivery guarantee rests on.
struct Fixed {
    names: &'static [&'static str],
    /// The spellings of the value that we set ourselves.
    values: &'static [&'static str],
    otherwise: &'static str,
}

const TRUE: &[&str] = &["true", "t", "1"];
const FALSE: &[&str] = &["false", "f", "0"];
const FIXED: [Fixed; 12] = [
    Fixed {
        names: &["acks", "request.required.acks"],
        values: &["all", "-1"],
        otherwise: "a broker's crash loses samples",
    },
    Fixed { names: &["enable.idempotence"], values: TRUE, otherwise: "a retried send is stored twice" },
    Fixed { names: &["delivery.report.only.error"], values: FALSE, otherwise: "no send is ever acknowledged" },
    Fixed { names: &["queuing.strategy"], values: &["fifo"], otherwise: "samples change their order" },
    Fixed {
        names: &["enable.auto.commit", "auto.commit.enable", "enable.auto.offset.store"],
        values: FALSE,
        otherwise: "offsets move past samples that are not stored",
    },
    Fixed { names: &["auto.offset.reset"], values: &["error"], otherwise: "lost records go unnoticed" },
    Fixed { names: &["isolation.level"], values: &["read_committed"], otherwise: "aborted transactions are stored" },
    Fixed { names: &["allow.auto.create.topics"], values: FALSE, otherwise: "a deleted channel's topic comes back" },
    Fixed { names: &["partitioner"], values: &["murmur2_random", "murmur2"], otherwise: "a source loses its order" },
    Fixed { names: &["group.id"], values: &[], otherwise: "it comes from kafka.topic_prefix and writer.pool" },
    Fixed { names: &["transactional.id"], values: &[], otherwise: "ingest does not send in transactions" },
    Fixed { names: &["topic.blacklist"], values: &[], otherwise: "writers would pass over acknowledged samples" },
];

pub(super) fn brokers<'de, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    let brokers = values::list(value, broker)?;
    Ok(if brokers.is_empty() { DEFAULT_BROKERS.into() } else { brokers.join(",") })
}

pub(super) fn properties<'de, D: Deserializer<'de>>(value: D) -> Result<BTreeMap<String, String>, D::Error> {
    let properties = values::parsed_entries(value, |name, text| {
        let name = name.ok_or("must be a map of names and values")?;
        Ok(property(name, text)?.map(|value| (name.to_owned(), value)))
    })?;
    Ok(properties.into_iter().flatten().collect())
}

/// A broker as librdkafka takes it: `host`, `host:port` or `PROTOCOL://host:port`.
fn broker(text: &str) -> Result<String, String> {
    let address = text.split_once("://").map_or(text, |(_, address)| address);
    values::parse_host_and_port(address).or_else(|fault| values::parse_host(address).map_err(|_| fault))?;
    Ok(text.trim().to_owned())
}

/// The value to pass on, or `None` where it is the one that we set anyway.
fn property(name: &str, value: &str) -> Result<Option<String>, String> {
    if matches!(name, "bootstrap.servers" | "metadata.broker.list") {
        return Err("set kafka.brokers instead".into());
    }
    // librdkafka also knows each property of a topic under the prefix `topic.`.
    let bare = name.strip_prefix("topic.").unwrap_or(name);
    if let Some(Fixed { values, otherwise, .. }) =
        FIXED.iter().find(|it| it.names.contains(&name) || it.names.contains(&bare))
    {
        return match values.first() {
            None => Err(format!("cannot be set: {otherwise}")),
            Some(_) if values.contains(&value.trim().to_lowercase().as_str()) => Ok(None),
            Some(ours) => Err(format!("must stay {ours}, or else {otherwise}")),
        };
    }
    match ClientConfig::new().set(name, value).create_native_config() {
        Ok(_) => Ok(Some(value.to_owned())),
        // The error's own text would repeat the value, which may be a secret.
        Err(KafkaError::ClientConfig(_, description, ..)) => Err(format!("librdkafka refuses it: {description}")),
        Err(_) => Err("must not hold a NUL character".into()),
    }
}
