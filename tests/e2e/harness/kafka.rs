//! Kafka without hvdf in between: a direct producer, and what an operator does with topics and groups.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, AlterConfig, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders, OwnedMessage};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer as _, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, ClientContext, Offset, TopicPartitionList};

use super::{Bed, DEADLINE, block_on, eventually, eventually_eq, poll_for};

/// For calls that are tried again, or that may fail.
const SHORT_TIMEOUT: Duration = Duration::from_secs(2);

impl Bed {
    /// The start of any other client's configuration.
    pub(crate) fn kafka_config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.services.brokers).set("allow.auto.create.topics", "false");
        config.set_log_level(RDKafkaLogLevel::Critical);
        config
    }

    /// A direct producer. As with most clients, a topic that it sends to is made if need be, with four partitions.
    pub(crate) fn producer(&self) -> Producer {
        self.producer_with(&[])
    }

    /// The same with librdkafka properties. A `transactional.id` allows [`Producer::transaction`].
    pub(crate) fn producer_with(&self, properties: &[(&str, &str)]) -> Producer {
        let mut config = self.kafka_config();
        config.set("allow.auto.create.topics", "true").set("enable.idempotence", "true");
        config.set("message.max.bytes", "33554432").set("topic.metadata.refresh.fast.interval.ms", "50");
        for (name, value) in properties {
            config.set(*name, *value);
        }
        let producer: ThreadedProducer<_> = config.create_with_context(Deliveries::default()).unwrap();
        if config.get("transactional.id").is_some() {
            producer.init_transactions(DEADLINE).unwrap();
        }
        Producer(producer)
    }

    /// An admin client, whose calls go through [`block_on`].
    pub(crate) fn kafka_admin(&self) -> AdminClient<DefaultClientContext> {
        self.kafka_config().create().unwrap()
    }

    /// Makes a topic, waiting out an earlier one of that name that is being deleted.
    pub(crate) fn create_topic(&self, topic: &str, partitions: i32) {
        let (admin, new) = (self.kafka_admin(), NewTopic::new(topic, partitions, TopicReplication::Fixed(-1)));
        let create = || block_on(admin.create_topics([&new], &AdminOptions::new())).unwrap().remove(0).ok();
        eventually("the topic to be made", create);
        eventually("the topic to appear", || (self.partitions(topic) > 0).then_some(()));
    }

    /// Makes the topics of the channels `c0`, `c1` and so on, and answers their names.
    pub(crate) fn create_channel_topics(&self, channels: usize, partitions: i32) -> Vec<String> {
        let topics: Vec<_> = (0..channels).map(|number| self.topic(&format!("c{number}"))).collect();
        let (admin, options) = (self.kafka_admin(), AdminOptions::new().operation_timeout(Some(DEADLINE)));
        for chunk in topics.chunks(200) {
            let new: Vec<_> =
                chunk.iter().map(|name| NewTopic::new(name, partitions, TopicReplication::Fixed(1))).collect();
            assert!(block_on(admin.create_topics(&new, &options)).unwrap().iter().all(Result::is_ok));
        }
        topics
    }

    pub(crate) fn delete_topic(&self, topic: &str) {
        block_on(self.kafka_admin().delete_topics(&[topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
        eventually("the topic to go", || (self.partitions(topic) == 0).then_some(()));
    }

    /// The value in effect of one of a topic's settings.
    pub(crate) fn topic_setting(&self, topic: &str, name: &str) -> String {
        let (admin, resource) = (self.kafka_admin(), ResourceSpecifier::Topic(topic));
        eventually("the topic's settings", || {
            let described = block_on(admin.describe_configs([&resource], &AdminOptions::new())).unwrap().remove(0);
            described.ok()?.get(name)?.value.clone()
        })
    }

    /// Replaces all of a topic's own settings.
    pub(crate) fn configure_topic(&self, topic: &str, settings: &[(&str, &str)]) {
        let change =
            AlterConfig { specifier: ResourceSpecifier::Topic(topic), entries: HashMap::from_iter(settings.to_vec()) };
        block_on(self.kafka_admin().alter_configs([&change], &AdminOptions::new())).unwrap().remove(0).unwrap();
        for (name, value) in settings {
            eventually_eq("the new setting", *value, || self.topic_setting(topic, name));
        }
    }

    /// The names of this bed's topics, sorted.
    pub(crate) fn topics(&self) -> Vec<String> {
        self.try_topics(DEADLINE).unwrap()
    }

    /// How many partitions a topic has: 0 if there is no such topic.
    pub(crate) fn partitions(&self, topic: &str) -> i32 {
        partitions(&self.consumer("reader"), topic)
    }

    /// Each partition's next offset.
    pub(crate) fn end_offsets(&self, topic: &str) -> Vec<i64> {
        self.offset_ranges(topic).into_iter().map(|range| range.end).collect()
    }

    /// The offsets that Kafka has of each partition.
    pub(crate) fn offset_ranges(&self, topic: &str) -> Vec<Range<i64>> {
        let consumer = self.consumer("reader");
        let ends =
            |partition| eventually("an end offset", || consumer.fetch_watermarks(topic, partition, SHORT_TIMEOUT).ok());
        (0..partitions(&consumer, topic)).map(ends).map(|(start, end)| start..end).collect()
    }

    /// Each partition's offset as a pool's group has committed it.
    pub(crate) fn group_offsets(&self, pool: &str, topic: &str) -> Vec<Option<i64>> {
        let consumer = self.consumer(&format!("writer-{pool}"));
        let committed = eventually("the group's offsets", || {
            consumer.committed_offsets(at_start(&consumer, topic), SHORT_TIMEOUT).ok()
        });
        committed.elements().iter().map(|entry| entry.offset().to_raw().filter(|offset| *offset >= 0)).collect()
    }

    /// How many writers a pool's group has, or `None` while it rebalances or Kafka does not answer.
    pub(crate) fn settled_writers(&self, pool: &str) -> Option<usize> {
        let group = format!("{}-writer-{pool}", self.prefix);
        let list = self.consumer("reader").fetch_group_list(Some(&group), SHORT_TIMEOUT).ok()?;
        list.groups().iter().find(|group| group.state() == "Stable").map(|group| group.members().len())
    }

    /// Whether every replica of every topic is in sync, so that a broker can be spared.
    pub(crate) fn replicas_in_sync(&self) -> bool {
        self.consumer("reader").fetch_metadata(None, SHORT_TIMEOUT).is_ok_and(|metadata| {
            let mut partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
            partitions.all(|partition| partition.isr().len() == partition.replicas().len())
        })
    }

    /// Resets a pool's group to the start of a topic, as an operator would. Kafka allows it once the group is empty.
    pub(crate) fn reset_offsets(&self, pool: &str, topic: &str) {
        let consumer = self.consumer(&format!("writer-{pool}"));
        let start = at_start(&consumer, topic);
        eventually("the group to be empty", || consumer.commit(&start, CommitMode::Sync).ok());
    }

    /// Every committed record that a topic holds now, in order within each partition. No topic, no records.
    pub(crate) fn read_topic(&self, topic: &str) -> Vec<OwnedMessage> {
        let consumer = self.consumer("reader");
        let start = at_start(&consumer, topic);
        consumer.assign(&start).unwrap();
        let (mut records, mut ended) = (Vec::new(), std::collections::HashSet::new());
        while ended.len() < start.count() {
            match consumer.poll(DEADLINE).expect("timed out reading the topic") {
                Ok(record) => records.push(record.detach()),
                Err(KafkaError::PartitionEOF(partition)) => drop(ended.insert(partition)),
                Err(error) => panic!("cannot read {topic}: {error}"),
            }
        }
        records
    }

    fn consumer(&self, group: &str) -> BaseConsumer {
        let mut config = self.kafka_config();
        config.set("group.id", format!("{}-{group}", self.prefix)).set("enable.auto.commit", "false");
        config.set("enable.partition.eof", "true").set("fetch.wait.max.ms", "20").create().unwrap()
    }

    fn try_topics(&self, timeout: Duration) -> Result<Vec<String>, KafkaError> {
        let metadata = self.kafka_admin().inner().fetch_metadata(None, timeout)?;
        let names = metadata.topics().iter().map(|topic| topic.name().to_owned());
        let mut own: Vec<_> = names.filter(|name| name.contains(&self.id)).collect();
        own.sort();
        Ok(own)
    }

    /// Best effort, since it runs on drop.
    pub(super) fn delete_own_topics(&self) {
        let topics = self.try_topics(SHORT_TIMEOUT).unwrap_or_default();
        let topics: Vec<_> = topics.iter().map(String::as_str).collect();
        if !topics.is_empty() {
            block_on(self.kafka_admin().delete_topics(&topics, &AdminOptions::new())).ok();
        }
    }
}

fn partitions(consumer: &BaseConsumer, topic: &str) -> i32 {
    eventually("Kafka to answer", || consumer.fetch_metadata(Some(topic), SHORT_TIMEOUT).ok()).topics()[0]
        .partitions()
        .len() as i32
}

fn at_start(consumer: &BaseConsumer, topic: &str) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for partition in 0..partitions(consumer, topic) {
        list.add_partition_offset(topic, partition, Offset::Offset(0)).unwrap();
    }
    list
}

/// A record for [`Producer`]: `Record { partition: Some(0), ..Record::of(b"{}") }`. The default is a tombstone.
#[derive(Default, Clone, Copy)]
pub(crate) struct Record<'a> {
    pub(crate) value: Option<&'a [u8]>,
    pub(crate) key: Option<&'a [u8]>,
    pub(crate) partition: Option<i32>,
    pub(crate) timestamp_ms: Option<i64>,
    pub(crate) headers: &'a [(&'a str, &'a str)],
}

impl<'a> Record<'a> {
    pub(crate) fn of(value: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { value: Some(value.as_ref()), ..Self::default() }
    }
}

/// An idempotent producer that fails the test where a record is not delivered.
pub(crate) struct Producer(ThreadedProducer<Deliveries>);

impl Producer {
    /// Sends text or a `json!` value, and waits until Kafka has it.
    #[track_caller]
    pub(crate) fn send(&self, topic: &str, value: impl Display) {
        self.send_record(topic, Record::of(&value.to_string()));
    }

    #[track_caller]
    pub(crate) fn send_record(&self, topic: &str, record: Record) {
        self.enqueue(topic, record);
        self.flush();
    }

    /// Sends without waiting. Follow the last with [`flush`](Self::flush).
    #[track_caller]
    pub(crate) fn enqueue(&self, topic: &str, record: Record) {
        let add = |all: OwnedHeaders, &(key, value): &(&str, &str)| all.insert(Header { key, value: Some(value) });
        let outcome = poll_for(DEADLINE, || {
            let mut raw = BaseRecord::<[u8], [u8]>::to(topic);
            (raw.payload, raw.key, raw.partition) = (record.value, record.key, record.partition);
            raw.timestamp = record.timestamp_ms;
            raw.headers = (!record.headers.is_empty()).then(|| record.headers.iter().fold(OwnedHeaders::new(), add));
            match self.0.send(raw) {
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), _)) => None,
                outcome => Some(outcome.map_err(|(error, _)| error)),
            }
        });
        outcome.expect("the producer's queue stayed full").unwrap();
    }

    /// Waits until Kafka has acknowledged all that was sent.
    #[track_caller]
    pub(crate) fn flush(&self) {
        self.0.flush(DEADLINE * 2).unwrap();
        assert_eq!(*self.0.context().failure.lock().unwrap(), None, "a record was not delivered");
    }

    /// Runs `send` in a transaction, whose records reach the log whether it then commits or aborts.
    pub(crate) fn transaction(&self, commit: bool, send: impl FnOnce()) {
        self.0.begin_transaction().unwrap();
        send();
        self.flush();
        if commit { self.0.commit_transaction(DEADLINE) } else { self.0.abort_transaction(DEADLINE) }.unwrap();
    }
}

#[derive(Default)]
struct Deliveries {
    failure: Mutex<Option<KafkaError>>,
}

impl ClientContext for Deliveries {}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.failure.lock().unwrap().get_or_insert_with(|| error.clone());
        }
    }
}
