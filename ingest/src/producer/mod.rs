//! The Kafka producer. Handing it a record never waits, so a request's records go in all together or not at all.

mod lane;
mod parcel;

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
use rdkafka::message::{BorrowedHeaders, DeliveryResult, Message};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer as _, ProducerContext};

use self::lane::Lane;
pub(crate) use self::parcel::{Content, Kind, RECORD_BYTES, Receipt, Undelivered};
use self::parcel::{Parcel, Ticket};
use crate::budget::Room;

const TUNING: [(&str, &str); 9] = [
    // The lanes do the gathering. librdkafka would round any wait up to a millisecond.
    ("linger.ms", "0"),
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
const POLL_TIME: Duration = Duration::from_millis(500);
const FLUSH_TIME: Duration = Duration::from_secs(5);

type Client = BaseProducer<Reports>;

pub(crate) struct Producer {
    config: ClientConfig,
    /// `None` from the retirement of one client to the next record.
    client: RwLock<Option<Arc<Client>>>,
}

/// A partition that records are sent to.
pub(crate) struct Target {
    topic: TopicName,
    partition: i32,
    lane: Lane<(Content, Ticket)>,
}

/// A record that librdkafka has.
struct Sent {
    target: Arc<Target>,
    tickets: Vec<Ticket>,
}

impl Target {
    pub(crate) fn new(topic: &TopicName, partition: i32) -> Arc<Self> {
        Arc::new(Self { topic: topic.clone(), partition, lane: Lane::new() })
    }
}

impl Producer {
    pub(crate) fn new(settings: &Settings) -> Result<Self, Outage> {
        let producer = Self { config: producer_config(settings, &TUNING), client: RwLock::default() };
        producer.client()?;
        Ok(producer)
    }

    pub(crate) fn send(self: &Arc<Self>, target: &Arc<Target>, content: Content, room: &Arc<Room>) -> Receipt {
        let (ticket, receipt) = Ticket::new(&content, room.clone());
        if target.lane.offer((content, ticket), |items| self.hand_over(target, items)) {
            let (producer, target) = (self.clone(), target.clone());
            tokio::spawn(async move { target.lane.gather(|items| producer.hand_over(&target, items)).await });
        }
        receipt
    }

    /// Answers how many records librdkafka took. The receipts of any other have the reason.
    fn hand_over(&self, target: &Arc<Target>, items: Vec<(Content, Ticket)>) -> usize {
        parcel::pack(items).map(|parcel| usize::from(self.enqueue(target, parcel))).sum()
    }

    fn enqueue(&self, target: &Arc<Target>, Parcel { content, tickets }: Parcel) -> bool {
        let sent = Box::new(Sent { target: target.clone(), tickets });
        let record = BaseRecord::<(), [u8], _>::with_opaque_to(target.topic.as_str(), sent);
        let mut record =
            record.partition(target.partition).payload(&content.value).headers(content.kind.into_headers());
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
        let content =
            record.headers.map(|headers| Content { value: content.value.clone(), kind: Kind::Record(headers) });
        parcel::fail(record.delivery_opaque.tickets, &outage, content);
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
    type DeliveryOpaque = Box<Sent>;

    fn delivery(&self, result: &DeliveryResult<'_>, sent: Box<Sent>) {
        // First, so that a lone client's next record finds the lane quiet.
        sent.target.lane.answered();
        match result {
            Ok(message) => parcel::confirm(sent.tickets, message.offset()),
            Err((error, message)) => {
                let headers = message.headers().filter(|_| !may_have_arrived(error)).map(BorrowedHeaders::detach);
                let value = || Bytes::copy_from_slice(message.payload().unwrap_or_default());
                let content = headers.map(|headers| Content { value: value(), kind: Kind::Record(headers) });
                parcel::fail(sent.tickets, &error.clone().into(), content);
            }
        }
    }
}

fn may_have_arrived(error: &KafkaError) -> bool {
    use rdkafka::error::RDKafkaErrorCode::*;
    let refusals =
        [UnknownTopic, UnknownPartition, UnknownTopicOrPartition, OutOfOrderSequenceNumber, UnknownProducerId];
    !error.rdkafka_error_code().is_some_and(|code| refusals.contains(&code) || matches!(code, Fatal | PurgeQueue))
}
