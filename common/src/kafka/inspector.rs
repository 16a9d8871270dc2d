//! Asks Kafka about topics and offsets, and changes a topic's settings or first offsets. It never joins a group, and
//! each request has a time limit.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hvdf_runtime::settings::Settings;
use parking_lot::Mutex;
use rdkafka::client::{ClientContext, OAuthToken};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use super::native::{self, admin};
use super::{
    COMMIT_MARKER, Descriptions, KafkaFailure, QuietContext, TopicConfig, TopicInfo, TopicPartition, consumer_config,
    missing_group_acl, missing_topic_acl, oauth,
};
use crate::{Outage, PoolName, TopicName};

const TIMEOUT: Duration = Duration::from_secs(3);
const START_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// A group's offset for one partition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Committed {
    pub offset: i64,
    /// A writer made the commit, and not an operator.
    pub by_writer: bool,
}

#[derive(Clone)]
pub struct Inspector(Arc<Client>);

type Client = BaseConsumer<Observed>;

/// What the client has learned of the cluster.
#[derive(Default)]
struct Observed {
    group: String,
    /// Why connections fail, since a call that times out says only that it did.
    last_error: Mutex<Option<String>>,
    /// librdkafka says so only once, and questions about the group then time out.
    is_group_denied: AtomicBool,
    has_topic_ids: AtomicBool,
}

impl ClientContext for Observed {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        QuietContext.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        match error.rdkafka_error_code() {
            Some(Code::AllBrokersDown) => {}
            Some(Code::GroupAuthorizationFailed) => self.is_group_denied.store(true, Ordering::Relaxed),
            _ => *self.last_error.lock() = Some(reason.to_owned()),
        }
    }

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        QuietContext.generate_oauth_token(config)
    }
}

impl ConsumerContext for Observed {}

impl Inspector {
    /// [`committed`](Self::committed) answers for the group of `pool`. Every service with a Kafka client has an
    /// inspector, so this is also where settings for OAUTHBEARER that cannot work are refused.
    pub fn new(settings: &Settings, pool: &PoolName) -> Result<Self, KafkaError> {
        oauth::check(&settings.kafka).map_err(KafkaError::ClientCreation)?;
        let group = pool.group(&settings.kafka.topic_prefix);
        // Each question gives up after `TIMEOUT`. A connection that has gone silent is dropped soon after, so that the
        // next question gets a new one.
        let config = consumer_config(settings, &group, &[("socket.timeout.ms", "5000")]);
        Ok(Self(Arc::new(config.create_with_context(Observed { group, ..Observed::default() })?)))
    }

    pub async fn broker_count(&self) -> Result<usize, Outage> {
        Ok(self.ask(|client| Ok(brokers(client)?)).await?)
    }

    /// Answers how many brokers are up. They are refused if they give topics no id, which shows once there is a topic.
    pub async fn check_brokers(&self) -> Result<usize, KafkaFailure> {
        let brokers = self.broker_count().await?;
        let has_topic_ids = &self.0.context().has_topic_ids;
        if has_topic_ids.load(Ordering::Relaxed) {
            return Ok(brokers);
        }
        let Some((any_topic, _)) = self.topics().await?.pop() else { return Ok(brokers) };
        match self.descriptions(vec![TopicName::assigned(&any_topic)]).await {
            Ok(descriptions) => has_topic_ids.store(!descriptions.found.is_empty(), Ordering::Relaxed),
            Err(refusal @ KafkaFailure::Refused(_)) => return Err(refusal),
            // The trouble of one topic says nothing about the brokers.
            Err(KafkaFailure::Outage(_)) => {}
        }
        Ok(brokers)
    }

    /// Logs an error, as soon as that shows, if the brokers are too old. It does not keep the client alive.
    pub fn check_brokers_in_background(&self) {
        let client = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            while let Some(inspector) = client.upgrade().map(Self) {
                if let Err(refusal @ KafkaFailure::Refused(_)) = inspector.check_brokers().await {
                    return tracing::error!("{refusal}");
                }
                if inspector.0.context().has_topic_ids.load(Ordering::Relaxed) {
                    return;
                }
                drop(inspector);
                tokio::time::sleep(START_CHECK_INTERVAL).await;
            }
        });
    }

    /// The name and the number of partitions of every topic that the ACLs show.
    pub async fn topics(&self) -> Result<Vec<(String, i32)>, Outage> {
        let list = |client: &Client| {
            let metadata = client.fetch_metadata(None, TIMEOUT)?;
            let present = metadata.topics().iter().filter(|topic| !topic.partitions().is_empty());
            Ok(present.map(|topic| (topic.name().to_owned(), topic.partitions().len() as i32)).collect())
        };
        Ok(self.ask(list).await?)
    }

    /// Those of the topics that exist. It fails if the ACLs hide any of them.
    pub async fn describe(&self, topics: Vec<TopicName>) -> Result<HashMap<TopicName, TopicInfo>, Outage> {
        let Descriptions { found, denied } = self.descriptions(topics).await?;
        if let Some(topic) = denied.iter().next() {
            return Err(KafkaFailure::Refused(missing_topic_acl("Describe", topic)).into());
        }
        Ok(found.into_iter().map(|(name, description)| (name, description.info)).collect())
    }

    /// Which of the topics exist, and which the ACLs hide. The one refusal is that of brokers without topic ids.
    pub async fn descriptions(&self, topics: Vec<TopicName>) -> Result<Descriptions, KafkaFailure> {
        let topics = distinct(topics);
        self.ask(move |client| ask_controller(client, || admin::describe_topics(client.client(), &topics, TIMEOUT)))
            .await
    }

    /// Each topic's settings, or why they cannot be read.
    pub async fn configs(
        &self,
        topics: Vec<TopicName>,
    ) -> Result<HashMap<TopicName, Result<TopicConfig, KafkaFailure>>, Outage> {
        let topics = distinct(topics);
        let describe = move |client: &Client| {
            ask_controller(client, || Ok(admin::describe_configs(client.client(), &topics, TIMEOUT)?))
        };
        let mut configs = HashMap::new();
        for (topic, config) in self.ask(describe).await? {
            let config = config.map_err(|code| match code {
                Code::TopicAuthorizationFailed => KafkaFailure::Refused(missing_topic_acl("DescribeConfigs", &topic)),
                code => Outage::new(format!("Kafka: cannot read the settings of the topic {topic}: {code}")).into(),
            });
            configs.insert(topic, config);
        }
        Ok(configs)
    }

    pub async fn config(&self, topic: &TopicName) -> Result<TopicConfig, KafkaFailure> {
        let config = self.configs(vec![topic.clone()]).await?.remove(topic);
        config.ok_or_else(|| Outage::new(format!("Kafka: no answer about the topic {topic}")))?
    }

    /// Replaces all of a topic's own settings. Answers the error with which Kafka turned that down, if any.
    pub async fn alter_config(&self, topic: TopicName, own: BTreeMap<String, String>) -> Result<Option<Code>, Outage> {
        Ok(self.ask(move |client| Ok(admin::alter_config(client.client(), &topic, &own, TIMEOUT)?)).await?)
    }

    /// The first offset that Kafka still has of each partition, in the order given. The partitions must exist.
    pub async fn starts(&self, partitions: Vec<TopicPartition>) -> Result<Vec<i64>, Outage> {
        Ok(self.ask(move |client| Ok(edges(client, &partitions, Offset::Beginning)?)).await?)
    }

    /// The offset after the last that can be read of each partition, in the order given. The partitions must exist.
    pub async fn ends(&self, partitions: Vec<TopicPartition>) -> Result<Vec<i64>, Outage> {
        Ok(self.ask(move |client| Ok(edges(client, &partitions, Offset::End)?)).await?)
    }

    /// The offset of each partition's first record whose timestamp is `time_ms` or later, if it has one.
    pub async fn offsets_at(&self, partitions: Vec<TopicPartition>, time_ms: i64) -> Result<Vec<Option<i64>>, Outage> {
        let find = move |client: &Client| {
            let ask = |list| client.offsets_for_times(list, TIMEOUT);
            Ok(in_order(&partitions, Offset::Offset(time_ms.max(0)), ask, |offset, _| Ok(offset))?)
        };
        Ok(self.ask(find).await?)
    }

    /// The pool's commits, in the order given.
    pub async fn committed(&self, partitions: Vec<TopicPartition>) -> Result<Vec<Option<Committed>>, Outage> {
        Ok(self.committed_unless_denied(partitions).await?)
    }

    /// As [`committed`](Self::committed), and tells a missing ACL from an outage.
    pub async fn committed_unless_denied(
        &self,
        partitions: Vec<TopicPartition>,
    ) -> Result<Vec<Option<Committed>>, KafkaFailure> {
        let fetch = move |client: &Client| {
            let ask = |list| {
                let answer = client.committed_offsets(list, TIMEOUT);
                let code = answer.as_ref().err().and_then(KafkaError::rdkafka_error_code);
                if answer.is_ok() || code == Some(Code::GroupAuthorizationFailed) {
                    client.context().is_group_denied.store(answer.is_err(), Ordering::Relaxed);
                }
                answer
            };
            let read = |offset: Option<i64>, metadata: &str| {
                Ok(offset.map(|offset| Committed { offset, by_writer: metadata == COMMIT_MARKER }))
            };
            Ok(in_order(&partitions, Offset::Invalid, ask, read)?)
        };
        let (answer, observed) = (self.ask(fetch).await, self.0.context());
        if answer.is_err() && observed.is_group_denied.load(Ordering::Relaxed) {
            return Err(KafkaFailure::Refused(missing_group_acl("Describe", &observed.group)));
        }
        answer
    }

    /// Deletes the records before an offset of each of a topic's partitions. `before` has their numbers and offsets.
    pub async fn delete_records(&self, topic: TopicName, before: Vec<(i32, i64)>) -> Result<(), KafkaFailure> {
        self.ask(move |client| match admin::delete_records(client.client(), &topic, &before, TIMEOUT)? {
            None => Ok(()),
            Some(Code::TopicAuthorizationFailed) => Err(KafkaFailure::Refused(missing_topic_acl("Delete", &topic))),
            Some(code @ Code::PolicyViolation) => Err(KafkaFailure::Refused(format!("topic {topic}: {code}"))),
            Some(code) => Err(Outage::new(format!("Kafka: topic {topic}: {code}")).into()),
        })
        .await
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Client) -> Result<T, KafkaFailure> + Send + 'static,
    ) -> Result<T, KafkaFailure> {
        let client = self.0.clone();
        let answer = tokio::task::spawn_blocking(move || {
            // Before the question too, since the client may be waiting for a token.
            native::serve_events(&client);
            let answer = question(&client);
            native::serve_events(&client);
            let mut last_error = client.context().last_error.lock();
            if answer.is_ok() {
                *last_error = None;
            }
            match (answer, &*last_error) {
                (Err(KafkaFailure::Outage(outage)), Some(cause)) => {
                    Err(Outage::new(format!("{outage}: {cause}")).into())
                }
                (answer, _) => answer,
            }
        });
        answer.await.map_err(Outage::from)?
    }
}

fn distinct(mut topics: Vec<TopicName>) -> Vec<TopicName> {
    topics.sort_unstable();
    topics.dedup();
    topics
}

/// librdkafka asks the broker that it last heard named as the controller, and waits for it even when it is gone for
/// good. Only fresh metadata names another, so a request that fails is made once more after that.
fn ask_controller<T>(client: &Client, request: impl Fn() -> Result<T, KafkaFailure>) -> Result<T, KafkaFailure> {
    match request() {
        Err(KafkaFailure::Outage(_)) if brokers(client).is_ok() => request(),
        answer => answer,
    }
}

fn brokers(client: &Client) -> Result<usize, Outage> {
    // Naming a topic, which need not exist, spares the list of all.
    Ok(client.fetch_metadata(Some("__consumer_offsets"), TIMEOUT)?.brokers().len())
}

fn edges(client: &Client, partitions: &[TopicPartition], edge: Offset) -> Result<Vec<i64>, Outage> {
    let ask = |list| client.offsets_for_times(list, TIMEOUT);
    in_order(partitions, edge, ask, |offset, _| offset.ok_or_else(|| Outage::new("Kafka: a partition gave no offset")))
}

/// Asks about each distinct partition once, and reads the answers in the order of `partitions`.
fn in_order<T: Copy>(
    partitions: &[TopicPartition],
    offset: Offset,
    ask: impl FnOnce(TopicPartitionList) -> Result<TopicPartitionList, KafkaError>,
    read: impl Fn(Option<i64>, &str) -> Result<T, Outage>,
) -> Result<Vec<T>, Outage> {
    if partitions.is_empty() {
        return Ok(Vec::new());
    }
    let mut list = TopicPartitionList::with_capacity(partitions.len());
    for (topic, number) in partitions.iter().collect::<BTreeSet<_>>() {
        list.add_partition(topic.as_str(), *number).set_offset(offset)?;
    }
    let answered = ask(list)?;
    let elements = answered.elements();
    let mut answers = HashMap::new();
    for element in &elements {
        element.error()?;
        let offset = element.offset().to_raw().filter(|offset| *offset >= 0);
        answers.insert((element.topic(), element.partition()), read(offset, element.metadata())?);
    }
    let answer = |(topic, number): &TopicPartition| answers.get(&(topic.as_str(), *number)).copied();
    partitions.iter().map(answer).collect::<Option<_>>().ok_or_else(|| Outage::new("Kafka: a partition gave no answer"))
}
