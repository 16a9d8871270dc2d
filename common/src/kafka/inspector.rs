//! Asks Kafka about topics and offsets. It never joins a group, and each question has a time limit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hvdf_runtime::settings::Settings;
use parking_lot::Mutex;
use rdkafka::client::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{Offset, TopicPartitionList};

use super::{COMMIT_MARKER, QuietContext, consumer_config, native};
use crate::{Outage, PoolName, TopicId, TopicName};

const TIMEOUT: Duration = Duration::from_secs(3);

/// A partition by its topic's name.
pub type TopicPartition = (TopicName, i32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TopicInfo {
    pub id: TopicId,
    pub partitions: i32,
}

/// A group's offset for one partition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Committed {
    pub offset: i64,
    /// A writer made the commit, and not an operator.
    pub by_writer: bool,
}

#[derive(Clone)]
pub struct Inspector(Arc<BaseConsumer<LastError>>);

/// Keeps why connections fail, since a call that times out says only that it did.
#[derive(Default)]
struct LastError(Mutex<Option<String>>);

impl ClientContext for LastError {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        QuietContext.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.0.lock() = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for LastError {}

impl Inspector {
    /// [`committed`](Self::committed) answers for the group of `pool`.
    pub fn new(settings: &Settings, pool: &PoolName) -> Result<Self, KafkaError> {
        let config = consumer_config(settings, &pool.group(&settings.kafka.topic_prefix), &[]);
        Ok(Self(Arc::new(config.create_with_context(LastError::default())?)))
    }

    pub async fn broker_count(&self) -> Result<usize, Outage> {
        self.ask(brokers).await
    }

    /// The name and the number of partitions of every topic.
    pub async fn topics(&self) -> Result<Vec<(String, i32)>, Outage> {
        self.ask(|client| {
            let metadata = client.fetch_metadata(None, TIMEOUT)?;
            let present = metadata.topics().iter().filter(|topic| !topic.partitions().is_empty());
            Ok(present.map(|topic| (topic.name().to_owned(), topic.partitions().len() as i32)).collect())
        })
        .await
    }

    /// Those of the topics that exist.
    pub async fn describe(&self, mut topics: Vec<TopicName>) -> Result<HashMap<TopicName, TopicInfo>, Outage> {
        topics.sort_unstable();
        topics.dedup();
        self.ask(move |client| {
            let describe = || native::describe_topics(client.client(), &topics, TIMEOUT);
            // librdkafka asks the broker that it last heard named as the controller, and waits for it even when it
            // is gone for good. Only fresh metadata names another.
            describe().or_else(|outage| if brokers(client).is_ok() { describe() } else { Err(outage) })
        })
        .await
    }

    /// The first offset that Kafka still has of each partition, in the order given. The partitions must exist.
    pub async fn starts(&self, partitions: Vec<TopicPartition>) -> Result<Vec<i64>, Outage> {
        self.ask(move |client| edges(client, &partitions, Offset::Beginning)).await
    }

    /// The offset after the last that can be read of each partition, in the order given. The partitions must exist.
    pub async fn ends(&self, partitions: Vec<TopicPartition>) -> Result<Vec<i64>, Outage> {
        self.ask(move |client| edges(client, &partitions, Offset::End)).await
    }

    /// The pool's commits, in the order given.
    pub async fn committed(&self, partitions: Vec<TopicPartition>) -> Result<Vec<Option<Committed>>, Outage> {
        self.ask(move |client| {
            let ask = |list| client.committed_offsets(list, TIMEOUT);
            in_order(&partitions, Offset::Invalid, ask, |offset, metadata| {
                Ok(offset.map(|offset| Committed { offset, by_writer: metadata == COMMIT_MARKER }))
            })
        })
        .await
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&BaseConsumer<LastError>) -> Result<T, Outage> + Send + 'static,
    ) -> Result<T, Outage> {
        let client = self.0.clone();
        tokio::task::spawn_blocking(move || {
            let answer = question(&client);
            native::serve_events(&client);
            let mut cause = client.context().0.lock();
            if answer.is_ok() {
                *cause = None;
            }
            answer.map_err(|outage| {
                cause.as_ref().map_or(outage.clone(), |cause| Outage::new(format!("{outage}: {cause}")))
            })
        })
        .await?
    }
}

fn brokers(client: &BaseConsumer<LastError>) -> Result<usize, Outage> {
    // Naming a topic, which need not exist, spares the list of all.
    Ok(client.fetch_metadata(Some("__consumer_offsets"), TIMEOUT)?.brokers().len())
}

fn edges(client: &BaseConsumer<LastError>, partitions: &[TopicPartition], edge: Offset) -> Result<Vec<i64>, Outage> {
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
    for (topic, number) in partitions.iter().collect::<std::collections::BTreeSet<_>>() {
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
