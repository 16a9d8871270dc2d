//! A channel's configuration, built into plugins.

mod build;
mod chain;
mod input;
mod options;

use std::sync::Arc;
use std::time::Duration;

use bson::Document;
use hvdf_runtime::settings::Settings;
use hvdf_runtime::{ApiError, ErrorKind};
use serde_json::Value;

pub(crate) use build::{Origin, build};
pub use chain::{Chain, ChainOutage, Passed};
pub use input::{Input, Start};
pub use options::{TopicFormat, TopicOptions};

use crate::mongo::Slice;
use crate::plugin::read::Window;
use crate::plugin::{ColumnBatch, Listener, Refusals, Slicing, Storage, Task, Violation};
use crate::{ChannelKey, ChannelName, Generation, Outage, Period, PoolName, Sample, SliceId, SliceName, Timestamp};

/// A channel as its configuration describes it.
#[non_exhaustive]
pub struct Channel {
    pub key: ChannelKey,
    /// The configuration in effect, which PUT accepts.
    pub config: Value,
    pub slicing: Arc<dyn Slicing>,
    pub storage: Arc<dyn Storage>,
    #[doc(hidden)]
    pub chain: Chain,
    #[doc(hidden)]
    pub listeners: Vec<ConfiguredListener>,
    /// The configured tasks, and then the storage's upkeep, if it has any.
    #[doc(hidden)]
    pub tasks: Vec<ScheduledTask>,
    #[doc(hidden)]
    pub pool: PoolName,
    #[doc(hidden)]
    pub topic: TopicOptions,
    #[doc(hidden)]
    pub input: Input,
    /// See [`CatalogEntry::finds_time`](crate::mongo::CatalogEntry::finds_time).
    #[doc(hidden)]
    pub finds_time: bool,
    /// That of the collections which have this slicing and storage.
    #[doc(hidden)]
    pub generation: Generation,
    /// During a conversion, the channel with the slicing and storage that it had before.
    #[doc(hidden)]
    pub former: Option<Arc<Channel>>,
    /// Ingest refuses samples while more records than this wait in Kafka.
    pub max_backlog: Option<u64>,
    /// What this process could not build of a stored configuration, such as a plugin that it lacks. The channel can
    /// be read and posted to all the same, but a writer leaves its records in Kafka.
    #[doc(hidden)]
    pub unbuilt: Vec<String>,
    /// Keys of a stored configuration that are unknown, and were ignored.
    #[doc(hidden)]
    pub warnings: Vec<String>,
}

#[non_exhaustive]
pub struct ConfiguredListener {
    /// Its `{"type", "config"}`, from which any writer can build it again.
    pub spec: Value,
    pub listener: Arc<dyn Listener>,
}

#[non_exhaustive]
pub struct ScheduledTask {
    /// Its type, and from the second of a type on also a count: `limit_slices`, `limit_slices#2`.
    pub name: String,
    /// Its `{"type", "config"}`.
    pub spec: Value,
    pub period: Period,
    pub task: Arc<dyn Task>,
}

impl Channel {
    /// The slice that a sample of this time is stored in.
    pub fn slice_of(&self, ts: Timestamp) -> SliceId {
        self.slicing.slice_of(self.storage.document_time(ts))
    }

    /// The name of a slice's collection.
    pub fn collection(&self, slice: SliceId) -> String {
        self.slice_name(slice).collection(&self.key.channel)
    }

    #[doc(hidden)]
    pub fn slice_name(&self, id: SliceId) -> SliceName {
        SliceName { generation: self.generation, id }
    }

    /// The times that a slice holds. `None` for one that the slicing never makes.
    #[doc(hidden)]
    pub fn span(&self, slice: SliceId) -> Option<Window> {
        self.slicing.span_ms(slice).map(|span| Window::ALL.within(*span.start(), *span.end()))
    }

    /// The channel as the collections of a generation have it, if they are in use.
    #[doc(hidden)]
    pub fn layout_of(self: &Arc<Self>, generation: Generation) -> Option<&Arc<Self>> {
        [self].into_iter().chain(&self.former).find(|layout| layout.generation == generation)
    }

    /// The slice of all these times, if they share one. Slices rise with time, so the oldest and the newest tell.
    #[doc(hidden)]
    pub fn only_slice_of(&self, times: impl Iterator<Item = Timestamp> + Clone) -> Option<SliceId> {
        let oldest = self.slice_of(times.clone().min()?);
        (self.slice_of(times.max()?) == oldest).then_some(oldest)
    }

    /// Hands samples to the storage in the form that it prefers: as they are, or as columns.
    #[doc(hidden)]
    pub async fn store(&self, slice: &Slice, samples: &[Sample], refusals: &dyn Refusals) -> Result<(), Outage> {
        if !self.storage.prefers_columns() {
            return self.storage.store(slice, samples, refusals).await;
        }
        let (batch, refused) = ColumnBatch::from_samples(samples);
        if !refused.is_empty() {
            refusals.refuse(refused).await?;
        }
        if batch.is_empty() { Ok(()) } else { self.storage.store_columns(slice, &batch, refusals).await }
    }

    /// Other programs may read `samples/1` from a topic, so columns are the default only for a storage that is made for
    /// them.
    #[doc(hidden)]
    pub fn topic_format(&self) -> TopicFormat {
        self.topic.format.unwrap_or(if self.storage.prefers_columns() {
            TopicFormat::Columns
        } else {
            TopicFormat::Bson
        })
    }

    /// Whether its samples go straight to its storage, and nowhere else.
    #[doc(hidden)]
    pub fn only_stores(&self) -> bool {
        self.chain.is_empty() && self.listeners.is_empty()
    }

    /// How long Kafka keeps the channel's records.
    pub fn retention(&self, settings: &Settings) -> Duration {
        self.topic.retention.map_or(settings.kafka.retention, Period::duration)
    }

    /// The channels that listeners pass this one's samples to.
    pub fn forwards_to(&self) -> impl Iterator<Item = &ChannelName> {
        self.listeners.iter().filter_map(|configured| configured.listener.forwards_to())
    }

    /// The Kafka topics that listeners publish this one's samples to.
    #[doc(hidden)]
    pub fn publishes_to(&self) -> impl Iterator<Item = &str> {
        self.listeners.iter().filter_map(|configured| configured.listener.publishes_to())
    }

    /// The indexes that a slice gets before its first write.
    pub fn initial_indexes(&self) -> Vec<Document> {
        let mut indexes = self.storage.initial_indexes();
        indexes.extend(self.tasks.iter().flat_map(|scheduled| scheduled.task.initial_indexes()));
        indexes
    }
}

/// Everything that is wrong with a configuration.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{}", self.messages().join("; "))]
pub struct ConfigError(pub(crate) Vec<Violation>);

impl ConfigError {
    pub fn messages(&self) -> Vec<String> {
        self.0.iter().map(Violation::to_string).collect()
    }
}

impl From<ConfigError> for ApiError {
    fn from(error: ConfigError) -> Self {
        let kind = error.0.first().map_or(ErrorKind::InvalidConfiguration, |violation| violation.kind);
        ApiError::many(kind, error.messages())
    }
}
