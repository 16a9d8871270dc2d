//! A consumer whose events name their topic, which those of the `rdkafka` crate do not for an error or a partition's
//! end.

use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::ptr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rdkafka::bindings as sys;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, TopicPartitionList};

use super::{Owned, consumer_queue, items, set_token, text};
use crate::kafka::{QuietContext, missing_topic_acl, oauth};
use crate::record::Headers;

/// A consumer that fetches what it is told to, and belongs to no group. It stays on the thread that made it.
pub struct Fetcher {
    // Dropped in this order: librdkafka waits for every event and queue before it lets a client go.
    event: Option<Owned<sys::rd_kafka_event_t>>,
    client: Arc<Client>,
}

struct Client {
    queue: Owned<sys::rd_kafka_queue_t>,
    consumer: BaseConsumer<QuietContext>,
}

// SAFETY: librdkafka's queues may be used and destroyed from any thread.
unsafe impl Send for Client {}
// SAFETY: as for `Send`.
unsafe impl Sync for Client {}

pub enum Fetched<'a> {
    Record(FetchedRecord<'a>),
    /// All before `offset` has been delivered, or is no record: a transaction's marker, or aborted.
    End {
        topic: String,
        partition: i32,
        offset: i64,
    },
    /// The partition may not go on by itself.
    Failed {
        topic: String,
        partition: i32,
        code: RDKafkaErrorCode,
        reason: String,
    },
    /// A log line, or trouble that librdkafka mends itself.
    Other,
}

/// A record that still lies in librdkafka's memory.
pub struct FetchedRecord<'a>(&'a sys::rd_kafka_message_t, PhantomData<&'a Fetcher>);

impl Fetcher {
    pub fn new(config: &ClientConfig) -> Result<Self, KafkaError> {
        let consumer: BaseConsumer<_> = config.create_with_context(QuietContext)?;
        let queue = consumer_queue(&consumer).ok_or_else(|| KafkaError::ClientCreation("no group.id".into()))?;
        Ok(Self { event: None, client: Arc::new(Client { queue, consumer }) })
    }

    /// Starts to fetch partitions that are not being fetched, each from its offset.
    pub fn start(&self, partitions: &TopicPartitionList) -> Result<(), KafkaError> {
        self.client.consumer.incremental_assign(partitions)
    }

    /// Stops fetching partitions. Nothing that was fetched of them before is delivered after.
    pub fn stop(&self, partitions: &TopicPartitionList) -> Result<(), KafkaError> {
        self.client.consumer.incremental_unassign(partitions)
    }

    pub fn waker(&self) -> Waker {
        Waker(Arc::downgrade(&self.client))
    }

    pub fn poll(&mut self, timeout: Duration) -> Option<Fetched<'_>> {
        self.event = None;
        // SAFETY: the queue is alive. What is borrowed from the event is borrowed from `self`, which keeps the event
        // until the next call.
        unsafe {
            let event = sys::rd_kafka_queue_poll(self.client.queue.get(), timeout.as_millis() as c_int);
            let event = self.event.insert(Owned::new(event, sys::rd_kafka_event_destroy)?).get();
            let fetched = match sys::rd_kafka_event_type(event) {
                sys::RD_KAFKA_EVENT_FETCH => sys::rd_kafka_event_message_next(event)
                    .as_ref()
                    .map(|message| Fetched::Record(FetchedRecord(message, PhantomData))),
                sys::RD_KAFKA_EVENT_ERROR => partition_event(event),
                sys::RD_KAFKA_EVENT_OAUTHBEARER_TOKEN_REFRESH => {
                    let token = oauth::read_token(text(sys::rd_kafka_event_config_string(event)));
                    // A failure comes back as an error event.
                    set_token(self.client.consumer.client(), token).ok();
                    None
                }
                _ => None,
            };
            Some(fetched.unwrap_or(Fetched::Other))
        }
    }
}

/// Lets any thread end a [`Fetcher`]'s current or next poll early.
#[derive(Clone)]
pub struct Waker(Weak<Client>);

impl Waker {
    pub fn wake(&self) {
        if let Some(client) = self.0.upgrade() {
            // SAFETY: the queue is alive.
            unsafe { sys::rd_kafka_queue_yield(client.queue.get()) }
        }
    }
}

/// # Safety
/// `event` is a live error event.
unsafe fn partition_event(event: *mut sys::rd_kafka_event_t) -> Option<Fetched<'static>> {
    // SAFETY: the caller's; the partition is a copy that we own.
    unsafe {
        let (code, reason) = (sys::rd_kafka_event_error(event).into(), text(sys::rd_kafka_event_error_string(event)));
        if code != RDKafkaErrorCode::PartitionEOF {
            tracing::debug!(target: "librdkafka", "{code}: {reason}");
        }
        let position = Owned::new(sys::rd_kafka_event_topic_partition(event), sys::rd_kafka_topic_partition_destroy)?;
        let position = &*position.get();
        let (topic, partition) = (text(position.topic).to_owned(), position.partition);
        Some(match code {
            RDKafkaErrorCode::PartitionEOF => Fetched::End { topic, partition, offset: position.offset },
            RDKafkaErrorCode::TopicAuthorizationFailed => {
                Fetched::Failed { reason: missing_topic_acl("Read", &topic), topic, partition, code }
            }
            _ => Fetched::Failed { topic, partition, code, reason: reason.to_owned() },
        })
    }
}

impl FetchedRecord<'_> {
    pub fn topic(&self) -> &str {
        // SAFETY: the message holds a reference to its topic.
        unsafe { text(sys::rd_kafka_topic_name(self.0.rkt)) }
    }

    pub fn partition(&self) -> i32 {
        self.0.partition
    }

    pub fn offset(&self) -> i64 {
        self.0.offset
    }

    /// `None` for a tombstone.
    pub fn value(&self) -> Option<&[u8]> {
        // SAFETY: the payload lives as long as the message.
        unsafe { items(self.0.payload.cast_const().cast(), self.0.len) }
    }

    pub fn key(&self) -> Option<&[u8]> {
        // SAFETY: the key lives as long as the message.
        unsafe { items(self.0.key.cast_const().cast(), self.0.key_len) }
    }

    /// -1 where the record has none.
    pub fn timestamp_ms(&self) -> i64 {
        // SAFETY: the message is alive, and the second argument may be null.
        unsafe { sys::rd_kafka_message_timestamp(self.0, ptr::null_mut()) }
    }

    /// `None` where the record has no headers.
    pub fn headers(&self) -> Option<Headers> {
        let none = sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR;
        let (mut list, mut headers) = (ptr::null_mut(), Headers::default());
        let (mut name, mut value, mut length) = (ptr::null(), ptr::null::<c_void>(), 0);
        // SAFETY: the list, its names and its values belong to the message, which is alive.
        unsafe {
            if sys::rd_kafka_message_headers(self.0, &mut list) != none {
                return None;
            }
            for index in 0..sys::rd_kafka_header_cnt(list) {
                if sys::rd_kafka_header_get_all(list, index, &mut name, &mut value, &mut length) == none {
                    headers.read(text(name), items(value.cast(), length).unwrap_or_default());
                }
            }
        }
        Some(headers)
    }
}
