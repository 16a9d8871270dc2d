//! Makes, configures and deletes topics. Each call returns once Kafka shows the result.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::channel::Channel;
use hvdf_common::kafka::{
    DEFAULT_REPLICAS, Description, Inspector, KafkaFailure, QuietContext, TopicConfig, admin_client, missing_topic_acl,
    producer_config,
};
use hvdf_common::{Context, Outage, TopicId, TopicName};
use parking_lot::Mutex;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::RDKafkaErrorCode as Code;

use super::settings::{OwnSettings, Retention, Wanted};

const CHANGE_TIME: Duration = Duration::from_secs(7);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The largest record that a sealed topic takes.
const SEALED_BYTES: i64 = 0;

pub(crate) struct Admin {
    context: Context,
    inspector: Inspector,
    client: Mutex<Option<Arc<AdminClient<QuietContext>>>>,
}

/// How a request to make a topic ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Creation {
    Made,
    /// Somebody else was first.
    Exists,
    /// Another topic's name differs only in `.` and `_`.
    Collides,
}

enum Action {
    Create,
    Configure,
    Delete,
}

impl Admin {
    /// How long a request to delete a topic may be on its way.
    pub(crate) const DELETE_TIME: Duration = Duration::from_secs(3);

    pub(super) fn new(context: &Context, inspector: &Inspector) -> Self {
        Self { context: context.clone(), inspector: inspector.clone(), client: Mutex::default() }
    }

    /// Asks Kafka to make a topic, which may not show yet on return. It takes over the settings of one that it
    /// `replaces`.
    pub(super) async fn create(
        &self,
        name: &TopicName,
        channel: &Channel,
        replaces: Option<&TopicConfig>,
    ) -> Result<Creation, KafkaFailure> {
        self.request_creation(name, channel, replaces, within(CHANGE_TIME)).await
    }

    /// Fails where Kafka would not let us make an existing topic again.
    pub(crate) async fn check_may_create(&self, name: &TopicName, channel: &Channel) -> Result<(), KafkaFailure> {
        self.request_creation(name, channel, None, within(CHANGE_TIME).validate_only(true)).await.map(drop)
    }

    async fn request_creation(
        &self,
        name: &TopicName,
        channel: &Channel,
        replaces: Option<&TopicConfig>,
        options: AdminOptions,
    ) -> Result<Creation, KafkaFailure> {
        let settings = self.context.settings();
        let replicas = match settings.kafka.replication {
            Some(replicas) => usize::from(replicas),
            None => self.inspector.broker_count().await?.clamp(1, DEFAULT_REPLICAS),
        };
        let partitions = channel.topic.partitions.unwrap_or(settings.kafka.partitions);
        let own = Wanted::new(channel, settings).for_new_topic(replicas, replaces);
        let topic = NewTopic::new(name.as_str(), partitions as i32, TopicReplication::Fixed(replicas as i32));
        let topic = own.iter().fold(topic, |topic, (key, value)| topic.set(key, value));
        let created = self.client()?.create_topics([&topic], &options).await?;
        match created.into_iter().find_map(Result::err) {
            None => Ok(Creation::Made),
            Some((_, Code::TopicAlreadyExists)) => Ok(Creation::Exists),
            Some((_, Code::InvalidTopic)) => Ok(Creation::Collides),
            Some((_, code)) => Err(failure(Action::Create, name, code)),
        }
    }

    /// Takes into use a topic that somebody else made, and gives it the settings that it lacks.
    pub(super) async fn adopt(&self, name: &TopicName, channel: &Channel) -> Result<(), KafkaFailure> {
        let updated = match self.inspector.config(name).await {
            Ok(config) => {
                refuse_if_compacted(name, &config)?;
                self.update(name, &config, channel, Retention::Keep).await
            }
            Err(failure) => Err(failure),
        };
        // Ingest may be allowed to write to a topic and not to configure it.
        if let Err(failure) = updated {
            tracing::warn!(topic = %name, "cannot bring the topic's settings up to date: {failure}");
        }
        Ok(())
    }

    /// Gives a topic the retention that a PUT asks for.
    pub(crate) async fn replace_retention(&self, name: &TopicName, channel: &Channel) -> Result<(), KafkaFailure> {
        self.update(name, &self.inspector.config(name).await?, channel, Retention::Replace).await
    }

    /// Has the brokers refuse every record, whoever sends it. `config` is what the topic has now.
    pub(crate) async fn seal(&self, name: &TopicName, config: &TopicConfig) -> Result<(), KafkaFailure> {
        let mut own = config.own.clone();
        own.insert(TopicConfig::MAX_RECORD_BYTES.into(), SEALED_BYTES.to_string());
        self.set_own(name, &own).await
    }

    /// Lets a topic take records again, if it is sealed. It gets back the settings from `before`, where they are known.
    pub(crate) async fn unseal(
        &self,
        name: &TopicName,
        channel: &Channel,
        before: Option<&TopicConfig>,
    ) -> Result<(), KafkaFailure> {
        let config = self.inspector.config(name).await?;
        let is_sealed = |config: &TopicConfig| config.number(TopicConfig::MAX_RECORD_BYTES) == Some(SEALED_BYTES);
        match before {
            _ if !is_sealed(&config) => Ok(()),
            Some(before) if !is_sealed(before) => self.set_own(name, &before.own).await,
            _ => self.update(name, &config, channel, Retention::Keep).await,
        }
    }

    /// Deletes a topic. A direct producer's broker may make another of its name at once.
    pub(crate) async fn delete(&self, name: &TopicName, id: TopicId) -> Result<(), KafkaFailure> {
        let deleted = self.client()?.delete_topics(&[name.as_str()], &within(Self::DELETE_TIME)).await?;
        match deleted.into_iter().find_map(Result::err) {
            None | Some((_, Code::UnknownTopicOrPartition)) => {}
            Some((_, code)) => return Err(failure(Action::Delete, name, code)),
        }
        let is_gone = || async { Ok(self.describe(name).await?.is_none_or(|found| found.info.id != id).then_some(())) };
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

    async fn describe(&self, name: &TopicName) -> Result<Option<Description>, KafkaFailure> {
        Ok(self.inspector.descriptions(vec![name.clone()]).await?.found.remove(name))
    }

    async fn update(
        &self,
        name: &TopicName,
        config: &TopicConfig,
        channel: &Channel,
        retention: Retention,
    ) -> Result<(), KafkaFailure> {
        let found = self.describe(name).await?;
        let found = found.ok_or_else(|| Outage::new(format!("Kafka: the topic {name} is gone")))?;
        let own = Wanted::new(channel, self.context.settings()).for_existing_topic(config, found.replicas, retention);
        if own == config.own { Ok(()) } else { self.set_own(name, &own).await }
    }

    /// Replaces all of a topic's own settings.
    async fn set_own(&self, name: &TopicName, own: &OwnSettings) -> Result<(), KafkaFailure> {
        if let Some(code) = self.inspector.alter_config(name.clone(), own.clone()).await? {
            return Err(failure(Action::Configure, name, code));
        }
        let shows = || async { Ok((self.inspector.config(name).await?.own == *own).then_some(())) };
        poll_until(&format!("the new settings of the topic {name} do not show"), shows).await
    }

    fn client(&self) -> Result<Arc<AdminClient<QuietContext>>, Outage> {
        let mut slot = self.client.lock();
        if let Some(client) = &*slot {
            return Ok(client.clone());
        }
        let client = admin_client(&producer_config(self.context.settings(), &[]))?;
        Ok(slot.insert(Arc::new(client)).clone())
    }
}

fn refuse_if_compacted(name: &TopicName, config: &TopicConfig) -> Result<(), KafkaFailure> {
    config.compaction_problem(name).map_or(Ok(()), |problem| Err(KafkaFailure::Refused(problem)))
}

fn within(time: Duration) -> AdminOptions {
    AdminOptions::new().request_timeout(Some(time)).operation_timeout(Some(time))
}

fn failure(action: Action, name: &TopicName, code: Code) -> KafkaFailure {
    let (verb, operation) = match action {
        Action::Create => ("create", "Create"),
        Action::Configure => ("configure", "AlterConfigs"),
        Action::Delete => ("delete", "Delete"),
    };
    let cause = match code {
        Code::TopicAuthorizationFailed | Code::ClusterAuthorizationFailed => missing_topic_acl(operation, name),
        Code::TopicDeletionDisabled => "the brokers have delete.topic.enable=false".to_owned(),
        Code::PolicyViolation => "a policy of the brokers forbids it".to_owned(),
        Code::InvalidConfig | Code::InvalidPartitions | Code::InvalidRequest | Code::UnsupportedVersion => {
            code.to_string()
        }
        _ => return Outage::new(format!("Kafka: cannot {verb} the topic {name}: {code}")).into(),
    };
    KafkaFailure::Refused(format!("cannot {verb} the topic {name}: {cause}"))
}

pub(super) async fn poll_until<T, F>(complaint: &str, probe: impl Fn() -> F) -> Result<T, KafkaFailure>
where
    F: Future<Output = Result<Option<T>, KafkaFailure>>,
{
    let started = Instant::now();
    while started.elapsed() < CHANGE_TIME {
        if let Some(found) = probe().await? {
            return Ok(found);
        }
        tokio::time::sleep(POLL_INTERVAL.max(started.elapsed() / 4)).await;
    }
    Err(Outage::new(format!("Kafka: {complaint}")).into())
}
