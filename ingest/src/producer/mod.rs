//! The Kafka producer. Handing it a record never waits, so a request's records go in all together or not at all.

mod packing;
mod queue;

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use hvdf_common::kafka::{QuietContext, missing_topic_acl, producer_config};
use hvdf_common::{Outage, TopicName};
use hvdf_runtime::Settings;
use parking_lot::RwLock;
use rdkafka::ClientConfig;
use rdkafka::client::{ClientContext, OAuthToken};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{BorrowedHeaders, DeliveryResult, Message};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer as _, ProducerContext};

pub(crate) use self::packing::{Content, Kind, RECORD_BYTES, Receipt, Undelivered};
use self::packing::{PackedRecord, Waiter};
use self::queue::PartitionQueue;
use crate::memory::MemoryPermit;

/// There is no compression: with `lz4` on one machine, ingest was slower and Kafka no faster.
const TUNING: [(&str, &str); 9] = [
    // The partitions' queues do the gathering. librdkafka would round any wait up to a millisecond.
    ("linger.ms", "0"),
    // A larger record is sent from where it lies, without a second copy.
    ("message.copy.max.bytes", "4096"),
    // Below the time that a request waits, so that a record seldom arrives after its 503.
    ("message.timeout.ms", "7000"),
    ("retry.backoff.ms", "20"),
    ("retry.backoff.max.ms", "500"),
    ("topic.metadata.refresh.fast.interval.ms", "20"),
    ("topic.metadata.propagation.max.ms", "3000"),
    // The memory for requests is the bound: a full queue would refuse a request halfway.
    ("queue.buffering.max.messages", "2147483647"),
    ("queue.buffering.max.kbytes", "2147483647"),
];
const POLL_TIME: Duration = Duration::from_millis(500);
const FLUSH_TIME: Duration = Duration::from_secs(5);

type Client = BaseProducer<Reports>;

pub(crate) struct Producer {
    config: ClientConfig,
    /// `None` from the retirement of one client to the next record.
    client: RwLock<Option<Arc<Client>>>,
}

/// A partition that records are sent to.
pub(crate) struct Partition {
    topic: TopicName,
    number: i32,
    queue: PartitionQueue<(Content, Waiter)>,
}

/// A record that librdkafka has.
struct InFlight {
    partition: Arc<Partition>,
    waiters: Vec<Waiter>,
}

impl Partition {
    pub(crate) fn new(topic: &TopicName, number: i32) -> Arc<Self> {
        Arc::new(Self { topic: topic.clone(), number, queue: PartitionQueue::new() })
    }
}

impl Producer {
    pub(crate) fn new(settings: &Settings) -> Result<Self, Outage> {
        let producer = Self { config: producer_config(settings, &TUNING), client: RwLock::default() };
        producer.client()?;
        Ok(producer)
    }

    pub(crate) fn send(
        self: &Arc<Self>,
        partition: &Arc<Partition>,
        content: Content,
        memory: &Arc<MemoryPermit>,
    ) -> Receipt {
        let (waiter, receipt) = Waiter::new(&content, memory.clone());
        if partition.queue.offer((content, waiter), |items| self.hand_over(partition, items)) {
            let (producer, partition) = (self.clone(), partition.clone());
            tokio::spawn(async move { partition.queue.gather(|items| producer.hand_over(&partition, items)).await });
        }
        receipt
    }

    /// Answers how many records librdkafka took. The receipts of any other have the reason.
    fn hand_over(&self, partition: &Arc<Partition>, items: Vec<(Content, Waiter)>) -> usize {
        packing::pack(items).map(|packed| usize::from(self.enqueue(partition, packed))).sum()
    }

    fn enqueue(&self, partition: &Arc<Partition>, PackedRecord { content, waiters }: PackedRecord) -> bool {
        let in_flight = Box::new(InFlight { partition: partition.clone(), waiters });
        let record = BaseRecord::<(), [u8], _>::with_opaque_to(partition.topic.as_str(), in_flight);
        let mut record =
            record.partition(partition.number).payload(&content.value).headers(content.kind.into_headers());
        let outage = loop {
            let client = match self.client() {
                Ok(client) => client,
                Err(outage) => break outage,
            };
            let Err((error, returned)) = client.send(record) else { return true };
            record = returned;
            let Some((_, reason)) = client.client().fatal_error() else {
                break client.context().explain(&error, &partition.topic);
            };
            tracing::warn!("the Kafka producer has failed, and is replaced: {reason}");
            self.client.write().take_if(|current| Arc::ptr_eq(current, &client));
        };
        let content =
            record.headers.map(|headers| Content { value: content.value.clone(), kind: Kind::Record(headers) });
        packing::fail(record.delivery_opaque.waiters, Undelivered { outage, is_invalid: false, content });
        false
    }

    /// Sends further records through a new client, and lets the old one finish.
    ///
    /// librdkafka knows a topic by its name: it would go on with the partitions and sequence numbers of one that is
    /// gone.
    pub(crate) fn renew(&self) {
        self.client.write().take();
    }

    /// Blocks until Kafka has answered for every record, for a few seconds at most.
    pub(crate) fn flush(&self) {
        let client = self.client.write().take();
        if let Some(Err(error)) = client.map(|client| client.flush(FLUSH_TIME)) {
            tracing::warn!("records that were not acknowledged to any client are left unsent: {error}");
        }
    }

    fn client(&self) -> Result<Arc<Client>, Outage> {
        if let Some(client) = &*self.client.read() {
            return Ok(client.clone());
        }
        let mut current = self.client.write();
        if let Some(client) = &*current {
            return Ok(client.clone());
        }
        let client: Arc<Client> = Arc::new(self.config.create_with_context(Reports::default())?);
        let polled = client.clone();
        let serve = move || {
            while Arc::strong_count(&polled) > 1 || polled.in_flight_count() > 0 {
                polled.poll(POLL_TIME);
            }
        };
        let started = std::thread::Builder::new().name("hvdf-receipts".into()).spawn(serve);
        started.map_err(|error| Outage::new(format!("cannot start a thread: {error}")))?;
        Ok(current.insert(client).clone())
    }
}

#[derive(Default)]
struct Reports {
    /// Kafka gives no producer id to a client that may write to no topic. That is fatal, and the records that are then
    /// purged do not say why.
    is_denied_an_id: AtomicBool,
}

impl Reports {
    fn explain(&self, error: &KafkaError, topic: &TopicName) -> Outage {
        let code = error.rdkafka_error_code();
        let is_denied = matches!(code, Some(Code::TopicAuthorizationFailed | Code::ClusterAuthorizationFailed));
        if is_denied || self.is_denied_an_id.load(Ordering::Relaxed) {
            return Outage::new(format!("Kafka: {}", missing_topic_acl("Write", topic)));
        }
        error.clone().into()
    }
}

impl ClientContext for Reports {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        QuietContext.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() == Some(Code::ClusterAuthorizationFailed) {
            self.is_denied_an_id.store(true, Ordering::Relaxed);
        }
        QuietContext.error(error, reason);
    }

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        QuietContext.generate_oauth_token(config)
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = Box<InFlight>;

    fn delivery(&self, result: &DeliveryResult<'_>, in_flight: Box<InFlight>) {
        // First, so that a lone client's next record finds the partition quiet.
        in_flight.partition.queue.answered();
        match result {
            Ok(message) => packing::confirm(in_flight.waiters, message.offset()),
            Err((error, message)) => {
                let headers = message.headers().filter(|_| !may_have_arrived(error)).map(BorrowedHeaders::detach);
                let value = || Bytes::copy_from_slice(message.payload().unwrap_or_default());
                let undelivered = Undelivered {
                    outage: self.explain(error, &in_flight.partition.topic),
                    is_invalid: error.rdkafka_error_code() == Some(Code::InvalidRecord),
                    content: headers.map(|headers| Content { value: value(), kind: Kind::Record(headers) }),
                };
                packing::fail(in_flight.waiters, undelivered);
            }
        }
    }
}

fn may_have_arrived(error: &KafkaError) -> bool {
    const NEVER_APPENDED: [Code; 7] = [
        Code::UnknownTopic,
        Code::UnknownPartition,
        Code::UnknownTopicOrPartition,
        Code::OutOfOrderSequenceNumber,
        Code::UnknownProducerId,
        Code::Fatal,
        Code::PurgeQueue,
    ];
    !error.rdkafka_error_code().is_some_and(|code| NEVER_APPENDED.contains(&code))
}
