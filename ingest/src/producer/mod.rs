//! The Kafka producer. Handing it a record never waits, so a request's records go in all together or not at all.

mod lane;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hvdf_common::kafka::{QuietContext, producer_config};
use hvdf_common::{Outage, TopicName};
use hvdf_runtime::Settings;
use parking_lot::RwLock;
use rdkafka::ClientConfig;
use rdkafka::client::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedHeaders, DeliveryResult, Message, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer as _, ProducerContext};
use tokio::sync::oneshot;

use self::lane::Lane;
use crate::budget::Room;

const TUNING: [(&str, &str); 9] = [
    ("linger.ms", "2"),
    // A larger record is sent from where it lies, without a second copy.
    ("message.copy.max.bytes", "4096"),
    // Below the time that a request waits, so that a record seldom arrives after its 503.
    ("message.timeout.ms", "7000"),
    ("retry.backoff.ms", "20"),
    ("retry.backoff.max.ms", "500"),
    ("topic.metadata.refresh.fast.interval.ms", "20"),
    ("topic.metadata.propagation.max.ms", "3000"),
    // The budget is the bound: a full queue would refuse a request halfway.
    ("queue.buffering.max.messages", "2147483647"),
    ("queue.buffering.max.kbytes", "2147483647"),
];
/// The longest that a record waits in its [`Lane`].
const HOLD_TIME: Duration = Duration::from_millis(100);
const POLL_TIME: Duration = Duration::from_millis(500);
const FLUSH_TIME: Duration = Duration::from_secs(5);

type Client = BaseProducer<Reports>;

pub(crate) struct Producer {
    config: ClientConfig,
    linger: Duration,
    /// `None` from the retirement of one client to the next record.
    client: RwLock<Option<Arc<Client>>>,
}

pub(crate) struct Content {
    pub(crate) value: Bytes,
    pub(crate) headers: OwnedHeaders,
}

/// Resolves to the record's offset.
pub(crate) type Receipt = oneshot::Receiver<Result<i64, Undelivered>>;

pub(crate) struct Undelivered {
    pub(crate) outage: Outage,
    /// The record, unless it may have reached Kafka after all.
    pub(crate) content: Option<Content>,
}

/// A partition that records are sent to.
pub(crate) struct Target {
    topic: TopicName,
    partition: i32,
    lane: Lane<Parcel>,
}

struct Parcel {
    content: Content,
    ticket: Box<Ticket>,
}

struct Ticket {
    producer: Arc<Producer>,
    target: Arc<Target>,
    receipt: oneshot::Sender<Result<i64, Undelivered>>,
    /// Held for as long as librdkafka holds its copy, which can be longer than the request lasts.
    _room: Arc<Room>,
}

impl Producer {
    pub(crate) fn new(settings: &Settings) -> Result<Self, Outage> {
        let config = producer_config(settings, &TUNING);
        let linger_ms = config.create_native_config()?.get("linger.ms")?.parse::<f64>();
        let linger_ms = linger_ms.map_err(|error| Outage::new(format!("linger.ms: {error}")))?;
        let producer = Self { config, linger: Duration::from_secs_f64(linger_ms / 1e3), client: RwLock::default() };
        producer.client()?;
        Ok(producer)
    }

    pub(crate) fn target(&self, topic: &TopicName, partition: i32) -> Arc<Target> {
        Arc::new(Target { topic: topic.clone(), partition, lane: Lane::new(self.linger) })
    }

    pub(crate) fn send(self: &Arc<Self>, target: &Arc<Target>, content: Content, room: &Arc<Room>) -> Receipt {
        let (sender, receipt) = oneshot::channel();
        let ticket = Ticket { producer: self.clone(), target: target.clone(), receipt: sender, _room: room.clone() };
        if target.lane.offer(Parcel { content, ticket: Box::new(ticket) }, |parcel| self.hand_over(target, parcel)) {
            let (producer, target) = (self.clone(), target.clone());
            tokio::spawn(async move {
                tokio::time::sleep(HOLD_TIME).await;
                target.lane.time_out(|parcel| producer.hand_over(&target, parcel));
            });
        }
        receipt
    }

    /// Whether librdkafka took the record. If not, its receipt has the reason.
    fn hand_over(&self, target: &Target, Parcel { content, ticket }: Parcel) -> bool {
        let record = BaseRecord::<(), [u8], _>::with_opaque_to(target.topic.as_str(), ticket);
        let mut record = record.partition(target.partition).payload(&content.value).headers(content.headers);
        let outage = loop {
            let client = match self.client() {
                Ok(client) => client,
                Err(outage) => break outage,
            };
            let Err((error, returned)) = client.send(record) else { return true };
            record = returned;
            let Some((_, reason)) = client.client().fatal_error() else { break error.into() };
            tracing::warn!("the Kafka producer has failed, and is replaced: {reason}");
            self.client.write().take_if(|current| Arc::ptr_eq(current, &client));
        };
        let content = record.headers.map(|headers| Content { value: content.value.clone(), headers });
        record.delivery_opaque.receipt.send(Err(Undelivered { outage, content })).ok();
        false
    }

    /// Sends further records through a new client, and lets the old one finish.
    ///
    /// librdkafka knows a topic by its name: it would go on with the partitions and sequence numbers of one that is gone.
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
        let client: Arc<Client> = Arc::new(self.config.create_with_context(Reports)?);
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

struct Reports;

impl ClientContext for Reports {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        QuietContext.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        QuietContext.error(error, reason);
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = Box<Ticket>;

    fn delivery(&self, result: &DeliveryResult<'_>, ticket: Box<Ticket>) {
        let outcome = result.as_ref().map(Message::offset).map_err(|(error, message)| {
            let headers = message.headers().filter(|_| !may_have_arrived(error)).map(BorrowedHeaders::detach);
            let value = || Bytes::copy_from_slice(message.payload().unwrap_or_default());
            let content = headers.map(|headers| Content { value: value(), headers });
            Undelivered { outage: error.clone().into(), content }
        });
        let Ticket { producer, target, receipt, _room: room } = *ticket;
        // Before the answer, so that a client's next request finds the room free.
        drop(room);
        receipt.send(outcome).ok();
        target.lane.answered(|parcel| producer.hand_over(&target, parcel));
    }
}

fn may_have_arrived(error: &KafkaError) -> bool {
    use rdkafka::error::RDKafkaErrorCode::*;
    let refusals =
        [UnknownTopic, UnknownPartition, UnknownTopicOrPartition, OutOfOrderSequenceNumber, UnknownProducerId];
    !error.rdkafka_error_code().is_some_and(|code| refusals.contains(&code) || matches!(code, Fatal | PurgeQueue))
}
