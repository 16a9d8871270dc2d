//! A topic's settings, as Kafka has them.

use std::collections::BTreeMap;

use crate::TopicName;

/// Each setting is in exactly one of the two maps.
#[derive(Debug, Clone, Default)]
pub struct TopicConfig {
    /// Those that were set on the topic.
    pub own: BTreeMap<String, String>,
    /// Those that come from the brokers' defaults.
    pub inherited: BTreeMap<String, String>,
}

impl TopicConfig {
    pub const CLEANUP_POLICY: &str = "cleanup.policy";
    pub const MAX_RECORD_BYTES: &str = "max.message.bytes";
    pub const MIN_IN_SYNC: &str = "min.insync.replicas";
    pub const RETENTION_BYTES: &str = "retention.bytes";
    pub const RETENTION_MS: &str = "retention.ms";
    /// As a retention of either kind.
    pub const UNLIMITED: i64 = -1;

    /// The value in effect of a setting that is a number.
    pub fn number(&self, name: &str) -> Option<i64> {
        self.text(name)?.parse().ok()
    }

    /// The value in effect of a retention. `None` where it is unlimited.
    pub fn limit(&self, name: &str) -> Option<i64> {
        self.number(name).filter(|limit| *limit >= 0)
    }

    /// What is wrong, if the topic is compacted. Kafka then refuses records without a key, as ingest's are, and removes
    /// all but the last record of each key, read or not.
    pub fn compaction_problem(&self, topic: &TopicName) -> Option<String> {
        let policy = self.text(Self::CLEANUP_POLICY).filter(|policy| policy.contains("compact"))?;
        Some(format!(
            "the topic {topic} has cleanup.policy={policy}, and compaction can remove records before they are stored; \
             set cleanup.policy=delete on it"
        ))
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.own.get(name).or_else(|| self.inherited.get(name)).map(String::as_str)
    }
}
