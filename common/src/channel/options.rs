//! The `topic` key of a channel's configuration.

use crate::Period;
use crate::plugin::Setup;

const MAX_PARTITIONS: u32 = 1024;

/// What a channel asks of its topic. What it leaves out comes from the `kafka` settings.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(expecting = r#"{"partitions": …, "retention": …, "keep_until_stored": …, "format": …}"#)]
#[non_exhaustive]
pub struct TopicOptions {
    pub partitions: Option<u32>,
    pub retention: Option<Period>,
    /// Kafka removes nothing by itself. Writers delete the records that are stored and older than the retention.
    #[serde(default)]
    pub keep_until_stored: bool,
    pub format: Option<TopicFormat>,
}

/// How ingest publishes samples. A writer reads both.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TopicFormat {
    Bson,
    Columns,
}

impl TopicOptions {
    pub(super) fn check(&self, setup: &Setup<'_>) {
        if self.partitions.is_some_and(|count| !(1..=MAX_PARTITIONS).contains(&count)) {
            setup.at("partitions").refuse(format!("must be from 1 to {MAX_PARTITIONS}"));
        }
    }
}
