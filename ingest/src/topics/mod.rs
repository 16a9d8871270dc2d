//! The topics that this process publishes to. A request finds its topic in memory; only the first, and one after a
//! pause, asks Kafka.

mod admin;
mod backlog;
mod create;
mod names;
mod settings;
mod topic;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hvdf_common::channel::Channel;
use hvdf_common::kafka::{Inspector, KafkaFailure, TopicInfo};
use hvdf_common::{ChannelKey, Context, FeedName, Outage, PoolName, TopicName, TopicNames};
use hvdf_runtime::ApiError;
use parking_lot::{Mutex, RwLock};

pub(crate) use self::admin::Admin;
use self::backlog::Backlogs;
use self::names::Names;
use self::topic::AtomicTime;
pub(crate) use self::topic::Topic;
use crate::channels::refuse_if_marked;
use crate::producer::Producer;

/// How old the knowledge of a topic may be for an ordinary request. That of a topic in use is far younger.
pub(crate) const USUAL_AGE: Duration = Duration::from_secs(5);
/// The same where the topic's id or its number of partitions decides the outcome.
pub(crate) const FRESH_AGE: Duration = Duration::from_millis(100);
/// A topic is kept fresh for this long after a request.
const IN_USE: Duration = Duration::from_secs(10);
/// How long a request waits for MongoDB where it can do without the answer.
const MONGODB_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct Topics {
    context: Context,
    producer: Arc<Producer>,
    pub(crate) inspector: Inspector,
    pub(crate) admin: Admin,
    names: Names,
    pub(crate) backlogs: Backlogs,
    known: RwLock<HashMap<ChannelKey, Arc<Topic>>>,
    /// One request at a time asks about a topic, and the others use its answer.
    lookup_locks: Mutex<HashMap<ChannelKey, Weak<tokio::sync::Mutex<()>>>>,
}

impl Topics {
    pub(crate) fn new(context: &Context, producer: Arc<Producer>) -> Result<Self, Outage> {
        let inspector = Inspector::new(context.settings(), &PoolName::default())?;
        inspector.check_brokers_in_background();
        Ok(Self {
            admin: Admin::new(context, &inspector),
            names: Names::new(context, &inspector),
            backlogs: Backlogs::new(context, &inspector),
            context: context.clone(),
            producer,
            inspector,
            known: RwLock::default(),
            lookup_locks: Mutex::default(),
        })
    }

    /// A channel's topic as it was at most `max_age` ago. It is made if it is missing.
    pub(crate) async fn open(&self, channel: &Arc<Channel>, max_age: Duration) -> Result<Arc<Topic>, ApiError> {
        let now = AtomicTime::now_micros();
        let since = now - max_age.as_micros() as i64;
        let topic = match self.cached(channel, since) {
            Some(topic) => topic,
            None => Box::pin(self.look_up(channel, since)).await?,
        };
        topic.used.set(now);
        Ok(topic)
    }

    /// The topic that a channel uses, as Kafka has it now.
    pub(crate) async fn describe(&self, key: &ChannelKey) -> Result<Option<(TopicName, TopicInfo)>, ApiError> {
        let existing = self.existing(&self.context.topic_names(key)?).await.map_err(Outage::from)?;
        Ok(existing.into_iter().next())
    }

    /// The topics that have one of a channel's names, the one in use first. A second one is a stray: a direct producer
    /// has made it under the usual name while the channel uses its fallback name.
    pub(crate) async fn existing(&self, names: &TopicNames) -> Result<Vec<(TopicName, TopicInfo)>, KafkaFailure> {
        self.inspector.descriptions(names.by_precedence().cloned().collect()).await?.of_channel(names)
    }

    /// Refuses a feed that differs from another only by letter case.
    pub(crate) async fn check_feed(&self, feed: &FeedName) -> Result<(), ApiError> {
        self.names.check_feed(feed).await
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
        let is_current = Arc::ptr_eq(&topic.channel, channel) && topic.checked.get() >= since_micros;
        (is_current && !topic.refuses_records()).then(|| topic.clone())
    }

    async fn look_up(&self, channel: &Arc<Channel>, since_micros: i64) -> Result<Arc<Topic>, ApiError> {
        let key = &channel.key;
        let lock = self.lookup_lock(key);
        let _looking_up = lock.lock().await;
        if let Some(topic) = self.cached(channel, since_micros) {
            return Ok(topic);
        }
        let asked = AtomicTime::now_micros();
        let found = self.describe(key).await?;
        let before = self.known.read().get(key).cloned();
        let (name, info) = match (found, before) {
            (Some((name, info)), Some(topic)) if topic.info == info => {
                if topic.refuses_records() {
                    self.admin.adopt(&name, channel).await?;
                } else if Arc::ptr_eq(&topic.channel, channel) && topic.checked.age() < USUAL_AGE {
                    topic.checked.set(asked);
                    return Ok(topic);
                }
                (name, info)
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
        let key = &channel.key;
        let feed_is_in_use = self.known.read().keys().any(|known| known.feed == key.feed);
        if !feed_is_in_use {
            self.names.check_feed(&key.feed).await?;
        }
        let (name, info) = match found {
            Some((name, info)) => {
                self.admin.adopt(&name, channel).await?;
                (name, info)
            }
            None => {
                self.names.admit(key).await?;
                self.context.catalog().get(key).map_or(Ok(()), |entry| refuse_if_marked(&entry))?;
                let created = self.create(channel).await;
                if created.is_err() {
                    self.names.release(key).await;
                }
                created?
            }
        };
        if !feed_is_in_use && !self.names.has_database(&key.feed) {
            // Another process may have made the feed in another letter case meanwhile.
            self.names.check_feed(&key.feed).await?;
        }
        let (context, key, topic) = (self.context.clone(), key.clone(), name.clone());
        let noting = tokio::spawn(async move { context.note_topic_in_use(&key, &topic).await });
        tokio::time::timeout(MONGODB_TIMEOUT, noting).await.ok();
        Ok((name, info))
    }

    fn lookup_lock(&self, key: &ChannelKey) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.lookup_locks.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(key).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(key.clone(), Arc::downgrade(&lock));
        lock
    }

    /// Checks the topics that are in use, or all, and measures their backlogs.
    pub(crate) async fn refresh(&self, all: bool) -> Result<(), Outage> {
        let wanted = |topic: &&Arc<Topic>| all || topic.used.age() < IN_USE;
        let mut topics: Vec<_> = self.known.read().values().filter(wanted).cloned().collect();
        if topics.is_empty() {
            return Ok(());
        }
        let names_of = |topic: &Topic| self.context.topic_names(&topic.channel.key).ok();
        let names: Vec<_> = topics.iter().filter_map(|topic| names_of(topic)).collect();
        let asked = AtomicTime::now_micros();
        let found =
            self.inspector.descriptions(names.iter().flat_map(TopicNames::by_precedence).cloned().collect()).await?;
        let info_now = |topic: &Topic| Some(found.of_channel(&names_of(topic)?).ok()?.first()?.1);
        for changed in topics.extract_if(.., |topic| info_now(topic) != Some(topic.info)) {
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
