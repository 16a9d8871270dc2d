//! Makes, configures and deletes topics. Each call returns once Kafka shows the result.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::channel::Channel;
use hvdf_common::kafka::{Inspector, QuietContext, TopicInfo, max_record_bytes, producer_config};
use hvdf_common::{Context, Outage, TopicId, TopicName};
use hvdf_runtime::{ApiError, ErrorKind};
use parking_lot::Mutex;
use rdkafka::admin::{
    AdminClient, AdminOptions, AlterConfig, ConfigEntry, ConfigSource, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::error::RDKafkaErrorCode as Code;

use super::partitions_of;

const CHANGE_TIME: Duration = Duration::from_secs(7);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
const DEFAULT_REPLICAS: usize = 3;
const MAX_BYTES: &str = "max.message.bytes";
const MIN_IN_SYNC: &str = "min.insync.replicas";
const RETENTION: &str = "retention.ms";

pub(crate) struct Admin {
    context: Context,
    inspector: Inspector,
    client: Mutex<Option<Arc<AdminClient<QuietContext>>>>,
}

/// What becomes of a retention that a topic has of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retention {
    /// An operator may have set it, and a shorter one could drop records.
    Keep,
    Replace,
}

impl Admin {
    /// How long a request to delete a topic may be on its way.
    pub(crate) const DELETE_TIME: Duration = Duration::from_secs(3);

    pub(super) fn new(context: &Context, inspector: &Inspector) -> Self {
        Self { context: context.clone(), inspector: inspector.clone(), client: Mutex::default() }
    }

    /// Makes a topic that was not `found`, and gives one that somebody else made the settings that it lacks.
    pub(crate) async fn ensure(
        &self,
        name: &TopicName,
        channel: &Channel,
        found: Option<TopicInfo>,
    ) -> Result<TopicInfo, ApiError> {
        let is_ours = found.is_none() && self.create(name, channel).await?;
        let info = match found {
            Some(info) => info,
            None => self.await_leaders(name).await?,
        };
        // Ingest may be allowed to write to a topic and not to configure it.
        if !is_ours && let Err(outage) = self.configure(name, channel, Retention::Keep).await {
            tracing::warn!(topic = %name, "cannot bring the topic's settings up to date: {outage}");
        }
        Ok(info)
    }

    /// `false` where somebody else was first.
    async fn create(&self, name: &TopicName, channel: &Channel) -> Result<bool, ApiError> {
        let settings = self.context.settings();
        let replicas = match settings.kafka.replication {
            Some(replicas) => usize::from(replicas),
            None => self.inspector.broker_count().await?.clamp(1, DEFAULT_REPLICAS),
        };
        let partitions = channel.topic.partitions.unwrap_or(settings.kafka.partitions);
        let max_bytes = max_record_bytes(settings).to_string();
        let (min_in_sync, retention) = (min_in_sync(replicas), channel.retention(settings).as_millis().to_string());
        let topic = NewTopic::new(name.as_str(), partitions as i32, TopicReplication::Fixed(replicas as i32))
            .set(MAX_BYTES, &max_bytes)
            .set(MIN_IN_SYNC, &min_in_sync)
            .set(RETENTION, &retention)
            .set("cleanup.policy", "delete");
        let created = self.client()?.create_topics([&topic], &within(CHANGE_TIME)).await.map_err(Outage::from)?;
        match created.into_iter().find_map(Result::err) {
            None => Ok(true),
            Some((_, Code::TopicAlreadyExists)) => Ok(false),
            Some((_, Code::InvalidTopic)) => Err(self.collision(name, channel).await?),
            Some((_, code)) => Err(refused("create", name, code).into()),
        }
    }

    /// Kafka takes `.` and `_` for the same, and its controller settles races.
    async fn collision(&self, name: &TopicName, channel: &Channel) -> Result<ApiError, Outage> {
        let folded = name.as_str().replace('_', ".");
        let complaint = format!("the topic that {name} collides with does not show");
        let first = poll_until(&complaint, || async {
            Ok(self.inspector.topics().await?.into_iter().find(|(other, _)| other.replace('_', ".") == folded))
        });
        let (first, _) = first.await?;
        let owner = self.context.key_of_topic(&first).and_then(Result::ok).map(|key| format!(" of the channel {key}"));
        let (key, owner) = (&channel.key, owner.unwrap_or_default());
        let message = format!("channel {key}: Kafka takes its topic {name} for the existing topic {first}{owner}");
        Ok(ApiError::new(ErrorKind::Conflict, message))
    }

    /// A partition that refuses a producer's first batch and takes its second would break that producer's sequence.
    async fn await_leaders(&self, name: &TopicName) -> Result<TopicInfo, Outage> {
        poll_until(&format!("the new topic {name} is not ready"), || async {
            let Some(info) = self.describe(name).await? else { return Ok(None) };
            Ok(self.inspector.ends(partitions_of(name, info)).await.ok().map(|_| info))
        })
        .await
    }

    /// Gives a topic the settings of one that we made.
    pub(crate) async fn configure(
        &self,
        name: &TopicName,
        channel: &Channel,
        retention: Retention,
    ) -> Result<(), Outage> {
        let entries = self.entries(name).await?;
        let (before, settings) = (own_values(&entries), self.context.settings());
        let mut values = before.clone();
        let max_bytes = entries.iter().find(|entry| entry.name == MAX_BYTES).and_then(|entry| entry.value.as_ref());
        if max_bytes.and_then(|text| text.parse().ok()) < Some(max_record_bytes(settings)) {
            values.insert(MAX_BYTES, max_record_bytes(settings).to_string());
        }
        if retention == Retention::Replace || !values.contains_key(RETENTION) {
            values.insert(RETENTION, channel.retention(settings).as_millis().to_string());
        }
        if !values.contains_key(MIN_IN_SYNC) {
            values.insert(MIN_IN_SYNC, min_in_sync(self.replicas(name).await?));
        }
        if values == before { Ok(()) } else { self.set_values(name, &values).await }
    }

    /// Has the brokers refuse every record, whoever sends it, until [`configure`](Self::configure) is called.
    pub(crate) async fn seal(&self, name: &TopicName) -> Result<(), Outage> {
        let entries = self.entries(name).await?;
        let mut values = own_values(&entries);
        values.insert(MAX_BYTES, "0".into());
        self.set_values(name, &values).await
    }

    /// Deletes a topic. A direct producer's broker may make another of its name at once.
    pub(crate) async fn delete(&self, name: &TopicName, id: TopicId) -> Result<(), Outage> {
        let deleted = self.client()?.delete_topics(&[name.as_str()], &within(Self::DELETE_TIME)).await?;
        match deleted.into_iter().find_map(Result::err) {
            None | Some((_, Code::UnknownTopicOrPartition)) => {}
            Some((_, code)) => return Err(refused("delete", name, code)),
        }
        let is_gone = || async { Ok(self.describe(name).await?.is_none_or(|info| info.id != id).then_some(())) };
        poll_until(&format!("the topic {name} is still there"), is_gone).await
    }

    /// Lets the next call make a new client. An old one keeps waiting for the controller that it first heard of, even
    /// when that broker is gone, and nothing reads the events that it piles up.
    pub(crate) fn retire_client(&self) {
        let Some(client) = self.client.lock().take() else { return };
        tokio::spawn(async move {
            while Arc::strong_count(&client) > 1 {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            // Closing it blocks.
            tokio::task::spawn_blocking(move || drop(client));
        });
    }

    async fn describe(&self, name: &TopicName) -> Result<Option<TopicInfo>, Outage> {
        Ok(self.inspector.describe(vec![name.clone()]).await?.remove(name))
    }

    async fn entries(&self, name: &TopicName) -> Result<Vec<ConfigEntry>, Outage> {
        let resource = ResourceSpecifier::Topic(name.as_str());
        let described = self.client()?.describe_configs([&resource], &within(CHANGE_TIME)).await?.pop();
        match described.transpose().map_err(|code| refused("describe", name, code))? {
            Some(described) if !described.entries.is_empty() => Ok(described.entries),
            _ => Err(Outage::new(format!("Kafka: the settings of the topic {name} cannot be read"))),
        }
    }

    /// Replaces all of a topic's own settings.
    async fn set_values(&self, name: &TopicName, values: &BTreeMap<&str, String>) -> Result<(), Outage> {
        let change = AlterConfig::new(ResourceSpecifier::Topic(name.as_str()));
        let change = values.iter().fold(change, |change, (key, value)| change.set(key, value));
        let altered = self.client()?.alter_configs([&change], &within(CHANGE_TIME)).await?;
        if let Some((_, code)) = altered.into_iter().find_map(Result::err) {
            return Err(refused("configure", name, code));
        }
        let shows = || async { Ok((own_values(&self.entries(name).await?) == *values).then_some(())) };
        poll_until(&format!("the new settings of the topic {name} do not show"), shows).await
    }

    async fn replicas(&self, name: &TopicName) -> Result<usize, Outage> {
        let (client, name) = (self.client()?, name.clone());
        let fetch = move || {
            let metadata = client.inner().fetch_metadata(Some(name.as_str()), CHANGE_TIME)?;
            let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
            Ok(partitions.map(|partition| partition.replicas().len()).min().unwrap_or(1))
        };
        tokio::task::spawn_blocking(fetch).await?
    }

    fn client(&self) -> Result<Arc<AdminClient<QuietContext>>, Outage> {
        let mut slot = self.client.lock();
        if let Some(client) = &*slot {
            return Ok(client.clone());
        }
        let mut config = producer_config(self.context.settings(), &[]);
        let client = config.set("enable.idempotence", "false").create_with_context(QuietContext)?;
        Ok(slot.insert(Arc::new(client)).clone())
    }
}

/// A majority, except that two replicas go on with one.
fn min_in_sync(replicas: usize) -> String {
    if replicas < 3 { 1 } else { replicas / 2 + 1 }.to_string()
}

/// The settings that a topic does not inherit from its brokers.
fn own_values(entries: &[ConfigEntry]) -> BTreeMap<&str, String> {
    let own = entries.iter().filter(|entry| entry.source == ConfigSource::DynamicTopic);
    own.filter_map(|entry| Some((entry.name.as_str(), entry.value.clone()?))).collect()
}

fn within(time: Duration) -> AdminOptions {
    AdminOptions::new().request_timeout(Some(time)).operation_timeout(Some(time))
}

fn refused(action: &str, name: &TopicName, code: Code) -> Outage {
    Outage::new(format!("Kafka: cannot {action} the topic {name}: {code}"))
}

async fn poll_until<T, F>(complaint: &str, probe: impl Fn() -> F) -> Result<T, Outage>
where
    F: Future<Output = Result<Option<T>, Outage>>,
{
    let started = Instant::now();
    while started.elapsed() < CHANGE_TIME {
        if let Some(found) = probe().await? {
            return Ok(found);
        }
        tokio::time::sleep(POLL_INTERVAL.max(started.elapsed() / 4)).await;
    }
    Err(Outage::new(format!("Kafka: {complaint}")))
}
