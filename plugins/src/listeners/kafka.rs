//! `kafka`: publishes each stored sample as a JSON record, keyed by its source, to a topic that no writer reads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bson::{RawBsonRef, RawDocument, RawDocumentBuf};
use hvdf_common::kafka::{QuietContext, admin_client, max_record_bytes, missing_topic_acl, producer_config};
use hvdf_common::plugin::{Listener, Registry, Setup};
use hvdf_common::{ChannelKey, Outage, TopicName, field};
use parking_lot::Mutex;
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminOptions, NewTopic, TopicReplication, TopicResult};
use rdkafka::error::KafkaError;
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{DeliveryFuture, FutureProducer, FutureRecord, Producer};
use rdkafka::types::RDKafkaErrorCode;

use super::{origin_headers, write_json};

/// Records that are sent before their acknowledgements are awaited.
const CHUNK_SAMPLES: usize = 5000;
/// Holds whatever `kafka.properties` says of `message.timeout.ms`.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(15);
const CREATE_TIMEOUT: Duration = Duration::from_secs(5);
const FULL_QUEUE_PAUSE: Duration = Duration::from_millis(10);
const TUNING: [(&str, &str); 2] = [("message.timeout.ms", "10000"), ("queue.buffering.max.kbytes", "32768")];

pub(super) fn register(registry: &mut Registry) {
    let producer = Arc::default();
    registry.register(&["kafka"], move |config, setup| build(config, setup, Arc::clone(&producer)));
}

#[derive(serde::Deserialize)]
struct Config {
    topic: String,
}

fn build(Config { topic }: Config, setup: &Setup<'_>, producer: SharedProducer) -> Result<Arc<dyn Listener>, String> {
    let settings = setup.settings();
    if let Err(error) = TopicName::outside(&settings.kafka.topic_prefix, &topic) {
        setup.at("topic").refuse(error.to_string());
    }
    Ok(Arc::new(Publish {
        topic,
        partitions: i32::try_from(settings.kafka.partitions).unwrap_or(i32::MAX),
        replication: settings.kafka.replication.map_or(-1, i32::from),
        max_record_bytes: max_record_bytes(settings).to_string(),
        config: producer_config(settings, &TUNING),
        has_delivered: AtomicBool::new(false),
        may_not_create: AtomicBool::new(false),
        producer,
    }))
}

type SharedProducer = Arc<Mutex<Option<FutureProducer<QuietContext>>>>;

struct Publish {
    topic: String,
    /// What the topic gets if it has to be made. A replication of -1 is the broker's default.
    partitions: i32,
    replication: i32,
    max_record_bytes: String,
    config: ClientConfig,
    /// Whether the latest call succeeded, which shows that the topic exists.
    has_delivered: AtomicBool,
    /// Whether the ACLs refused the latest attempt to make the topic.
    may_not_create: AtomicBool,
    producer: SharedProducer,
}

#[async_trait]
impl Listener for Publish {
    async fn notify(&self, channel: &ChannelKey, samples: &[RawDocumentBuf]) -> Result<(), Outage> {
        let published = self.publish(channel, samples).await;
        self.has_delivered.store(published.is_ok(), Ordering::Relaxed);
        published.map_err(|outage| Outage::new(format!("topic {}: {outage}", self.topic)))
    }

    fn publishes_to(&self) -> Option<&str> {
        Some(&self.topic)
    }
}

impl Publish {
    async fn publish(&self, channel: &ChannelKey, samples: &[RawDocumentBuf]) -> Result<(), Outage> {
        let producer = self.producer()?;
        if !self.has_delivered.load(Ordering::Relaxed) {
            self.create_topic().await?;
        }
        let headers = origin_headers(channel)
            .iter()
            .fold(OwnedHeaders::new(), |headers, (key, value)| headers.insert(Header { key, value: Some(value) }));
        for chunk in samples.chunks(CHUNK_SAMPLES) {
            let delivered = tokio::time::timeout(CHUNK_TIMEOUT, self.deliver(&producer, &headers, chunk)).await;
            delivered.map_err(|_| Outage::new("Kafka did not acknowledge in time"))??;
        }
        Ok(())
    }

    /// An idempotent producer is of no use after a fatal error, and is replaced.
    fn producer(&self) -> Result<FutureProducer<QuietContext>, KafkaError> {
        let mut shared = self.producer.lock();
        if let Some(producer) = shared.as_ref().filter(|producer| producer.client().fatal_error().is_none()) {
            return Ok(producer.clone());
        }
        Ok(shared.insert(self.config.create_with_context(QuietContext)?).clone())
    }

    /// A refusal is no failure: the topic may exist, also where this user may not create one.
    async fn create_topic(&self) -> Result<(), Outage> {
        let admin = admin_client(&self.config)?;
        let topic = NewTopic::new(&self.topic, self.partitions, TopicReplication::Fixed(self.replication));
        let options = AdminOptions::new().request_timeout(Some(CREATE_TIMEOUT));
        let created = admin.create_topics([&topic.set("max.message.bytes", &self.max_record_bytes)], &options).await;
        let is_denied = |result: &TopicResult| matches!(result, Err((_, RDKafkaErrorCode::TopicAuthorizationFailed)));
        self.may_not_create.store(created.iter().flatten().any(is_denied), Ordering::Relaxed);
        // Closing it blocks.
        tokio::task::spawn_blocking(move || drop(admin));
        Ok(created.map(drop)?)
    }

    async fn deliver(
        &self,
        producer: &FutureProducer<QuietContext>,
        headers: &OwnedHeaders,
        samples: &[RawDocumentBuf],
    ) -> Result<(), Outage> {
        let (mut deliveries, mut json) = (Vec::with_capacity(samples.len()), Vec::new());
        for sample in samples {
            json.clear();
            write_json(sample, &mut json)?;
            let key = key_of(sample);
            let mut record = FutureRecord::to(&self.topic).payload(&json[..]).headers(headers.clone());
            record.key = key.as_deref();
            deliveries.push(enqueue(producer, record).await.map_err(|error| self.explain(producer, error))?);
        }
        for delivery in deliveries {
            delivery.await.map_err(|_| KafkaError::Canceled)?.map_err(|(error, _)| self.explain(producer, error))?;
        }
        Ok(())
    }

    fn explain(&self, producer: &FutureProducer<QuietContext>, error: KafkaError) -> Outage {
        use RDKafkaErrorCode::{ClusterAuthorizationFailed, TopicAuthorizationFailed};
        // A client that may write to no topic gets no producer id, which is fatal.
        let fatal = producer.client().fatal_error().map(|(code, _)| code);
        match fatal.or(error.rdkafka_error_code()) {
            Some(ClusterAuthorizationFailed | TopicAuthorizationFailed) => {
                Outage::new(format!("Kafka: {}", missing_topic_acl("Write", &self.topic)))
            }
            _ if self.may_not_create.load(Ordering::Relaxed) => {
                let acl = missing_topic_acl("Create", &self.topic);
                Outage::new(format!("Kafka: {error}; the topic may not exist, and {acl}"))
            }
            _ => error.into(),
        }
    }
}

async fn enqueue(
    producer: &FutureProducer<QuietContext>,
    mut record: FutureRecord<'_, [u8], [u8]>,
) -> Result<DeliveryFuture, KafkaError> {
    loop {
        record = match producer.send_result(record) {
            Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), record)) => record,
            sent => return sent.map_err(|(error, _)| error),
        };
        tokio::time::sleep(FULL_QUEUE_PAUSE).await;
    }
}

/// A source that is text stands as it is, and any other as JSON.
fn key_of(sample: &RawDocument) -> Option<Vec<u8>> {
    match field(sample, "source")? {
        RawBsonRef::String(text) => Some(text.into()),
        other => {
            let mut json = Vec::new();
            hvdf_formats::json::write_value(other, &mut json).ok().map(|()| json)
        }
    }
}
