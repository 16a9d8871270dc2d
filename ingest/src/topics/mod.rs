//! The topics that this process publishes to. A request finds its topic in memory; only the first, and one after a
//! pause, asks Kafka.

mod admin;
mod backlog;
mod names;

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use hvdf_common::channel::Channel;
use hvdf_common::kafka::{Inspector, TopicInfo, TopicPartition};
use hvdf_common::{ChannelKey, Context, Outage, PartitionId, PoolName, TopicName};
use hvdf_runtime::{ApiError, ErrorKind};
use parking_lot::{Mutex, RwLock};

pub(crate) use self::admin::{Admin, Retention};
use self::backlog::Backlogs;
use self::names::Names;
use crate::channels::refuse_if_marked;
use crate::producer::{Producer, Target};

/// How old the knowledge of a topic may be for an ordinary request. That of a topic in use is far younger.
pub(crate) const USUAL_AGE: Duration = Duration::from_secs(5);
/// The same where the topic's id or its number of partitions decides the outcome.
pub(crate) const FRESH_AGE: Duration = Duration::from_millis(100);
/// A topic is kept fresh for this long after a request.
const IN_USE: Duration = Duration::from_secs(10);

pub(crate) struct Topics {
    context: Context,
    producer: Arc<Producer>,
    pub(crate) inspector: Inspector,
    pub(crate) admin: Admin,
    names: Names,
    backlogs: Backlogs,
    known: RwLock<HashMap<ChannelKey, Arc<Topic>>>,
    /// One request at a time asks about a topic, and the others use its answer.
    turns: Mutex<HashMap<ChannelKey, Weak<tokio::sync::Mutex<()>>>>,
}

/// A topic that exists, under one configuration of its channel.
pub(crate) struct Topic {
    pub(crate) name: TopicName,
    pub(crate) info: TopicInfo,
    pub(crate) channel: Arc<Channel>,
    checked: Moment,
    used: Moment,
    targets: Box<[Arc<Target>]>,
    last_offsets: Box<[AtomicI64]>,
    backlog_records: AtomicU64,
}

impl Topics {
    pub(crate) fn new(context: &Context, producer: Arc<Producer>) -> Result<Self, Outage> {
        let inspector = Inspector::new(context.settings(), &PoolName::default())?;
        Ok(Self {
            admin: Admin::new(context, &inspector),
            names: Names::new(context, &inspector),
            backlogs: Backlogs::new(context, &inspector),
            context: context.clone(),
            producer,
            inspector,
            known: RwLock::default(),
            turns: Mutex::default(),
        })
    }

    /// A channel's topic as it was at most `max_age` ago. It is made if it is missing.
    pub(crate) async fn open(&self, channel: &Arc<Channel>, max_age: Duration) -> Result<Arc<Topic>, ApiError> {
        let now = Moment::now_micros();
        let since = now - max_age.as_micros() as i64;
        let topic = match self.cached(channel, since) {
            Some(topic) => topic,
            None => Box::pin(self.look_up(channel, since)).await?,
        };
        topic.used.set(now);
        Ok(topic)
    }

    /// The topic's id and partitions, as Kafka has them now.
    pub(crate) async fn describe(&self, key: &ChannelKey) -> Result<Option<(TopicName, TopicInfo)>, ApiError> {
        let name = self.context.topic_of(key)?;
        Ok(self.inspector.describe(vec![name]).await?.into_iter().next())
    }

    /// To be called once a topic is gone or has changed.
    pub(crate) fn forget(&self, key: &ChannelKey) {
        let mut known = self.known.write();
        if known.remove(key).is_some() {
            self.producer.renew();
        }
    }

    /// To be called once a channel has been deleted.
    pub(crate) async fn release(&self, key: &ChannelKey) {
        self.forget(key);
        self.names.release(key).await;
    }

    fn cached(&self, channel: &Arc<Channel>, since_micros: i64) -> Option<Arc<Topic>> {
        let known = self.known.read();
        let topic = known.get(&channel.key)?;
        (Arc::ptr_eq(&topic.channel, channel) && topic.checked.get() >= since_micros).then(|| topic.clone())
    }

    async fn look_up(&self, channel: &Arc<Channel>, since_micros: i64) -> Result<Arc<Topic>, ApiError> {
        let (key, turn) = (&channel.key, self.turn(&channel.key));
        let _turn = turn.lock().await;
        if let Some(topic) = self.cached(channel, since_micros) {
            return Ok(topic);
        }
        let (asked, found) = (Moment::now_micros(), self.describe(key).await?);
        let before = self.known.read().get(key).cloned();
        let (name, info) = match (found, before) {
            (Some((_, info)), Some(topic)) if topic.info == info => {
                if Arc::ptr_eq(&topic.channel, channel) && topic.checked.age() < USUAL_AGE {
                    topic.checked.set(asked);
                    return Ok(topic);
                }
                (topic.name.clone(), info)
            }
            (found, _) => {
                self.forget(key);
                self.establish(channel, found).await?
            }
        };
        let topic = Arc::new(Topic::new(name, info, channel.clone(), asked));
        self.backlogs.measure(std::slice::from_ref(&topic)).await;
        self.known.write().insert(key.clone(), topic.clone());
        Ok(topic)
    }

    /// Makes a topic, or takes into use one that somebody else made.
    async fn establish(
        &self,
        channel: &Channel,
        found: Option<(TopicName, TopicInfo)>,
    ) -> Result<(TopicName, TopicInfo), ApiError> {
        let (key, name) = (&channel.key, self.context.topic_of(&channel.key)?);
        let feed_is_in_use = self.known.read().keys().any(|known| known.feed == key.feed);
        if !feed_is_in_use {
            self.names.check_feed(&key.feed).await?;
        }
        if found.is_none() {
            self.names.admit(key).await?;
            self.context.catalog().get(key).map_or(Ok(()), |record| refuse_if_marked(&record))?;
        }
        let ensured = self.admin.ensure(&name, channel, found.map(|(_, info)| info)).await;
        if ensured.is_err() {
            self.names.release(key).await;
        }
        let info = ensured?;
        if !feed_is_in_use && !self.names.has_database(&key.feed) {
            // Another process may have made the feed in another letter case meanwhile.
            self.names.check_feed(&key.feed).await?;
        }
        Ok((name, info))
    }

    fn turn(&self, key: &ChannelKey) -> Arc<tokio::sync::Mutex<()>> {
        let mut turns = self.turns.lock();
        turns.retain(|_, turn| turn.strong_count() > 0);
        let turn = turns.get(key).and_then(Weak::upgrade).unwrap_or_default();
        turns.insert(key.clone(), Arc::downgrade(&turn));
        turn
    }

    /// Checks the topics that are in use, or all, and measures their backlogs.
    pub(crate) async fn refresh(&self, all: bool) -> Result<(), Outage> {
        let wanted = |topic: &&Arc<Topic>| all || topic.used.age() < IN_USE;
        let mut topics: Vec<_> = self.known.read().values().filter(wanted).cloned().collect();
        if topics.is_empty() {
            return Ok(());
        }
        let asked = Moment::now_micros();
        let found = self.inspector.describe(topics.iter().map(|topic| topic.name.clone()).collect()).await?;
        for changed in topics.extract_if(.., |topic| found.get(&topic.name) != Some(&topic.info)) {
            let key = &changed.channel.key;
            if self.known.read().get(key).is_some_and(|current| current.info == changed.info) {
                self.forget(key);
            }
        }
        self.backlogs.measure(&topics).await;
        topics.iter().for_each(|topic| topic.checked.set(asked));
        Ok(())
    }
}

impl Topic {
    fn new(name: TopicName, info: TopicInfo, channel: Arc<Channel>, checked_micros: i64) -> Self {
        let (checked, used) = (Moment(checked_micros.into()), Moment(checked_micros.into()));
        let last_offsets = (0..info.partitions).map(|_| AtomicI64::new(-1)).collect();
        let targets = (0..info.partitions).map(|partition| Target::new(&name, partition)).collect();
        Self { name, info, channel, checked, used, targets, last_offsets, backlog_records: AtomicU64::new(0) }
    }

    pub(crate) fn partition_id(&self, number: i32) -> PartitionId {
        PartitionId { topic: self.info.id, number }
    }

    pub(crate) fn partitions(&self) -> Vec<TopicPartition> {
        partitions_of(&self.name, self.info)
    }

    pub(crate) fn target(&self, partition: i32) -> &Arc<Target> {
        &self.targets[partition as usize]
    }

    pub(crate) fn last_offset(&self, partition: i32) -> i64 {
        self.last_offsets[partition as usize].load(Ordering::Relaxed)
    }

    /// Takes note of a published record. An offset that has not risen is the first sign of a topic that was made again.
    pub(crate) fn note_offset(&self, partition: i32, offset_before: i64, offset: i64) {
        // Requests that share a record each bring its offset.
        if self.last_offsets[partition as usize].fetch_max(offset, Ordering::Relaxed) != offset {
            self.backlog_records.fetch_add(1, Ordering::Relaxed);
        }
        if offset <= offset_before {
            self.checked.set(Moment::LONG_AGO);
        }
    }

    pub(crate) fn check_backlog(&self) -> Result<(), ApiError> {
        let records = self.backlog_records.load(Ordering::Relaxed);
        let Some(most) = self.channel.max_backlog.filter(|most| records > *most) else { return Ok(()) };
        let (key, pool) = (&self.channel.key, &self.channel.pool);
        let message = format!("channel {key}: {records} records wait for the pool {pool}, and max_backlog is {most}");
        Err(ApiError::new(ErrorKind::Overloaded, message))
    }
}

pub(crate) fn partitions_of(name: &TopicName, info: TopicInfo) -> Vec<TopicPartition> {
    (0..info.partitions).map(|number| (name.clone(), number)).collect()
}

/// A time on the monotonic clock, in microseconds, that threads share without a lock.
struct Moment(AtomicI64);

impl Moment {
    const LONG_AGO: i64 = i64::MIN / 2;

    fn now_micros() -> i64 {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        ORIGIN.elapsed().as_micros() as i64
    }

    fn get(&self) -> i64 {
        self.0.load(Ordering::Relaxed)
    }

    fn set(&self, micros: i64) {
        self.0.store(micros, Ordering::Relaxed);
    }

    fn age(&self) -> Duration {
        Duration::from_micros((Self::now_micros() - self.get()).max(0) as u64)
    }
}
