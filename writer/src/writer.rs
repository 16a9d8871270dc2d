//! What the parts of one writer share.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context as _;
use hvdf_common::channel::Channel;
use hvdf_common::kafka::{Inspector, TopicPartition};
use hvdf_common::mongo::CatalogEntry;
use hvdf_common::{ChannelKey, Context, Outage, PoolName};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::budget::Budget;
use crate::channel_state::ChannelStates;
use crate::consume::{Change, Fetching, Group, Survey};
use crate::notify::Queue;
use crate::report::Status;

pub(crate) struct Writer {
    pub(crate) context: Context,
    pub(crate) pool: PoolName,
    /// Names this run of this process.
    pub(crate) id: String,
    pub(crate) budget: Budget,
    pub(crate) cores: usize,
    pub(crate) inspector: Inspector,
    pub(crate) survey: Survey,
    pub(crate) group: Group,
    pub(crate) fetching: Fetching,
    pub(crate) channels: ChannelStates,
    pub(crate) calls: Queue,
    /// The partitions that it has now.
    pub(crate) partitions: Mutex<BTreeMap<TopicPartition, Arc<Status>>>,
    /// The pool's channels that have a topic.
    pub(crate) in_use: Mutex<HashSet<ChannelKey>>,
    /// The latest records that it found removed before they were stored.
    pub(crate) last_loss: Mutex<Option<(Instant, String)>>,
    pub(crate) stopping: CancellationToken,
    /// Follows `stopping`, once the partitions have ended or run out of time.
    pub(crate) flushed: CancellationToken,
}

impl Writer {
    pub(crate) async fn new(context: Context) -> anyhow::Result<(Arc<Self>, mpsc::Receiver<Change>)> {
        let settings = context.settings();
        let pool = PoolName::new(&settings.writer.pool).context("writer.pool")?;
        let budget = Budget::new(settings.writer.memory_budget_mib);
        let inspector = Inspector::new(settings, &pool).context("kafka.properties")?;
        let (group, changes) = Group::start(settings, &pool).context("kafka.properties")?;
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let id = format!("{host}-{}-{:04x}", std::process::id(), rand::random::<u16>());
        let writer = Self {
            fetching: Fetching::start(settings, &pool, &budget).await.context("kafka.properties")?,
            survey: Survey::start(&inspector),
            calls: Queue::new(&settings.services.async_service, &id),
            context,
            pool,
            id,
            budget,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            inspector,
            group,
            channels: ChannelStates::default(),
            partitions: Mutex::default(),
            in_use: Mutex::default(),
            last_loss: Mutex::default(),
            stopping: CancellationToken::new(),
            flushed: CancellationToken::new(),
        };
        Ok((Arc::new(writer), changes))
    }

    /// The channel that a record describes, or why this writer must leave its samples in Kafka.
    pub(crate) fn servable(&self, record: &CatalogEntry) -> Result<Arc<Channel>, Outage> {
        if record.deleting {
            return Err(Outage::stale("the channel is being deleted"));
        }
        if record.config.is_none() && !self.context.settings().services.channel_service.allow_unconfigured_channels {
            return Err(Outage::new("the channel has no configuration, and allow_unconfigured_channels is false"));
        }
        let cannot_build = |why: String| Outage::new(format!("this writer cannot build the configuration: {why}"));
        let channel = self.context.channel(record).map_err(|error| cannot_build(error.to_string()))?;
        if !channel.unbuilt.is_empty() {
            return Err(cannot_build(channel.unbuilt.join("; ")));
        }
        Ok(channel)
    }

    /// Whether a channel is this pool's. It is read from the configuration's text, so that a writer that lacks a
    /// channel's plugins still knows whose it is.
    pub(crate) fn serves(&self, record: &CatalogEntry) -> bool {
        #[derive(serde::Deserialize)]
        struct Named {
            pool: Option<String>,
        }
        let pool = self.context.channel(record).map(|channel| channel.pool.clone()).ok().or_else(|| {
            let named: Named = serde_json::from_str(record.config.as_deref()?).ok()?;
            PoolName::new(&named.pool?).ok()
        });
        pool.unwrap_or_default() == self.pool
    }

    /// A channel's record as of a moment ago. It may pace work, but only a fresh one decides what is stored.
    pub(crate) fn recent_record(&self, key: &ChannelKey) -> Arc<CatalogEntry> {
        self.context.catalog().get(key).unwrap_or_else(|| Arc::new(CatalogEntry::blank(key.clone())))
    }

    /// Sleeps, and answers `false` once the writer is stopping.
    pub(crate) async fn pause(&self, time: Duration) -> bool {
        self.stopping.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
    }
}
