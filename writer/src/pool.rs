//! This process as a writer of its pool: which channels are its own, and whether it is stopping.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::CatalogEntry;
use hvdf_common::{ChannelKey, Context, Outage, PoolName, TopicName};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub(crate) struct Pool {
    pub(crate) context: Context,
    pub(crate) name: PoolName,
    /// Names this run of this process.
    pub(crate) writer_id: String,
    /// The pool's channels that have a topic.
    pub(crate) channels_with_topic: Mutex<HashSet<ChannelKey>>,
    /// The input topics of the pool's channels that exist, each with the channel that reads it.
    pub(crate) input_topics: watch::Sender<HashMap<TopicName, ChannelKey>>,
    pub(crate) stopping: CancellationToken,
    /// Follows `stopping`, once the partitions have ended or run out of time.
    pub(crate) flushed: CancellationToken,
}

impl Pool {
    pub(crate) fn new(context: Context) -> anyhow::Result<Self> {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        Ok(Self {
            name: PoolName::new(&context.settings().writer.pool).context("writer.pool")?,
            writer_id: format!("{host}-{}-{:04x}", std::process::id(), rand::random::<u16>()),
            context,
            channels_with_topic: Mutex::default(),
            input_topics: watch::Sender::default(),
            stopping: CancellationToken::new(),
            flushed: CancellationToken::new(),
        })
    }

    /// The channel that an entry describes, or why this writer must leave its samples in Kafka.
    pub(crate) fn writable_channel(&self, entry: &CatalogEntry) -> Result<Arc<Channel>, Outage> {
        if entry.deleting {
            return Err(Outage::stale("the channel is being deleted"));
        }
        if entry.config.is_none() && !self.context.settings().services.channel_service.allow_unconfigured_channels {
            return Err(Outage::new("the channel has no configuration, and allow_unconfigured_channels is false"));
        }
        let cannot_build = |why: String| Outage::new(format!("this writer cannot build the configuration: {why}"));
        let channel = self.context.channel(entry).map_err(|error| cannot_build(error.to_string()))?;
        if !channel.unbuilt.is_empty() {
            return Err(cannot_build(channel.unbuilt.join("; ")));
        }
        Ok(channel)
    }

    /// Whether a channel is this pool's. Where need be it is read from the configuration's text, so that a writer that
    /// lacks a channel's plugins still knows whose it is.
    pub(crate) fn serves(&self, entry: &CatalogEntry) -> bool {
        let pool = match self.context.channel(entry) {
            Ok(channel) => channel.pool.clone(),
            Err(_) => pool_in_text(entry).unwrap_or_default(),
        };
        pool == self.name
    }

    /// Whether a topic that this writer reads is an input topic, and not a channel's own.
    pub(crate) fn is_input(&self, topic: &TopicName) -> bool {
        self.context.key_of_topic(topic.as_str()).is_none()
    }

    /// A channel's entry as of a moment ago. It may pace work, but only a fresh one decides what is stored.
    pub(crate) fn cached_entry(&self, key: &ChannelKey) -> Arc<CatalogEntry> {
        self.context.catalog().get_or_new(key)
    }

    /// Sleeps, and answers `false` once the writer is stopping.
    pub(crate) async fn pause(&self, time: Duration) -> bool {
        self.stopping.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
    }
}

fn pool_in_text(entry: &CatalogEntry) -> Option<PoolName> {
    let config: serde_json::Value = serde_json::from_str(entry.config.as_deref()?).ok()?;
    PoolName::new(config.get("pool")?.as_str()?).ok()
}
