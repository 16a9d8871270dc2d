//! The calls of librdkafka that the `rdkafka` crate has no safe form of: a topic's id, and fetch events that name
//! their topic. All of hvdf's unsafe code for Kafka is here.
#![allow(unsafe_code)]

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rdkafka::bindings as sys;
use rdkafka::client::{Client, ClientContext};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, TopicPartitionList};

use super::{QuietContext, TopicInfo};
use crate::record::Headers;
use crate::{Outage, TopicId, TopicName};

/// A librdkafka object that is destroyed on drop.
struct Owned<T>(NonNull<T>, unsafe extern "C" fn(*mut T));

impl<T> Owned<T> {
    /// # Safety
    /// `pointer` is null, or an object that the caller owns and that `destroy` frees.
    unsafe fn new(pointer: *mut T, destroy: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        Some(Self(NonNull::new(pointer)?, destroy))
    }

    fn get(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: the contract of `new`.
        unsafe { (self.1)(self.get()) }
    }
}

/// # Safety
/// `pointer` is null, or a C string that outlives `'a`.
unsafe fn text<'a>(pointer: *const c_char) -> &'a str {
    // SAFETY: the caller's.
    if pointer.is_null() { "" } else { unsafe { CStr::from_ptr(pointer) }.to_str().unwrap_or("") }
}

/// # Safety
/// `pointer` is null, or points to `length` items that outlive `'a`.
unsafe fn items<'a, T>(pointer: *const T, length: usize) -> Option<&'a [T]> {
    // SAFETY: the caller's.
    (!pointer.is_null()).then(|| unsafe { std::slice::from_raw_parts(pointer, length) })
}

/// A new reference to a consumer's queue. The consumer cannot be destroyed before it is dropped.
fn consumer_queue<C: ConsumerContext>(consumer: &BaseConsumer<C>) -> Option<Owned<sys::rd_kafka_queue_t>> {
    // SAFETY: the client is alive, and the reference is ours.
    unsafe { Owned::new(sys::rd_kafka_queue_get_consumer(consumer.client().native_ptr()), sys::rd_kafka_queue_destroy) }
}

/// Hands a consumer's waiting log and error events to its context, so that they do not pile up.
pub(super) fn serve_events<C: ConsumerContext>(consumer: &BaseConsumer<C>) {
    // SAFETY: the queue is alive.
    let waiting = consumer_queue(consumer).map_or(0, |queue| unsafe { sys::rd_kafka_queue_length(queue.get()) });
    for _ in 0..waiting {
        consumer.poll(Duration::ZERO);
    }
}

/// Those of the topics that exist. The names must be distinct.
pub(super) fn describe_topics<C: ClientContext>(
    client: &Client<C>,
    topics: &[TopicName],
    timeout: Duration,
) -> Result<HashMap<TopicName, TopicInfo>, Outage> {
    if topics.is_empty() {
        return Ok(HashMap::new());
    }
    let event = request_descriptions(client, topics, timeout).ok_or_else(|| Outage::new("Kafka: no answer in time"))?;
    let by_name: HashMap<_, _> = topics.iter().map(|topic| (topic.as_str(), topic)).collect();
    let mut found = HashMap::new();
    // SAFETY: the event answers DescribeTopics, and owns everything that is read from it here.
    unsafe {
        if RDKafkaErrorCode::from(sys::rd_kafka_event_error(event.get())) != RDKafkaErrorCode::NoError {
            return Err(Outage::new(format!("Kafka: {}", text(sys::rd_kafka_event_error_string(event.get())))));
        }
        let mut count = 0;
        let result = sys::rd_kafka_event_DescribeTopics_result(event.get());
        let descriptions = sys::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        for description in items(descriptions, count).unwrap_or_default().iter().copied() {
            let name = text(sys::rd_kafka_TopicDescription_name(description));
            let error = sys::rd_kafka_TopicDescription_error(description);
            match RDKafkaErrorCode::from(sys::rd_kafka_error_code(error)) {
                RDKafkaErrorCode::NoError => {}
                RDKafkaErrorCode::UnknownTopicOrPartition | RDKafkaErrorCode::UnknownTopic => continue,
                code => return Err(Outage::new(format!("Kafka: topic {name}: {code}"))),
            }
            let uuid = sys::rd_kafka_TopicDescription_topic_id(description);
            let high = sys::rd_kafka_Uuid_most_significant_bits(uuid) as u64;
            let low = sys::rd_kafka_Uuid_least_significant_bits(uuid) as u64;
            let id = TopicId((u128::from(high) << 64 | u128::from(low)).to_be_bytes());
            if id == TopicId::default() {
                return Err(Outage::new("Kafka: the brokers give topics no id, as those before version 2.8 do"));
            }
            let mut partitions = 0;
            sys::rd_kafka_TopicDescription_partitions(description, &mut partitions);
            let info = TopicInfo { id, partitions: partitions as i32 };
            found.extend(by_name.get(name).map(|topic| ((*topic).clone(), info)));
        }
    }
    Ok(found)
}

fn request_descriptions<C: ClientContext>(
    client: &Client<C>,
    topics: &[TopicName],
    timeout: Duration,
) -> Option<Owned<sys::rd_kafka_event_t>> {
    let names: Vec<CString> = topics.iter().filter_map(|topic| CString::new(topic.as_str()).ok()).collect();
    let mut pointers: Vec<*const c_char> = names.iter().map(|name| name.as_ptr()).collect();
    let (client, timeout_ms) = (client.native_ptr(), timeout.as_millis() as c_int);
    let mut complaint = [0 as c_char; 128];
    // SAFETY: the client and the names outlive the call, which copies the collection and the options, and each object
    // is freed by its own destructor.
    unsafe {
        let collection = sys::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
        let collection = Owned::new(collection, sys::rd_kafka_TopicCollection_destroy)?;
        let options =
            sys::rd_kafka_AdminOptions_new(client, sys::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS);
        let options = Owned::new(options, sys::rd_kafka_AdminOptions_destroy)?;
        sys::rd_kafka_AdminOptions_set_request_timeout(
            options.get(),
            timeout_ms,
            complaint.as_mut_ptr(),
            complaint.len(),
        );
        let queue = Owned::new(sys::rd_kafka_queue_new(client), sys::rd_kafka_queue_destroy)?;
        sys::rd_kafka_DescribeTopics(client, collection.get(), options.get(), queue.get());
        Owned::new(sys::rd_kafka_queue_poll(queue.get(), timeout_ms + 500), sys::rd_kafka_event_destroy)
    }
}

/// A consumer that fetches what it is told to, and belongs to no group. It stays on the thread that made it.
pub struct Fetcher {
    // Dropped in this order: librdkafka waits for every event and queue before it lets a client go.
    event: Option<Owned<sys::rd_kafka_event_t>>,
    source: Arc<Source>,
}

struct Source {
    queue: Owned<sys::rd_kafka_queue_t>,
    consumer: BaseConsumer<QuietContext>,
}

// SAFETY: librdkafka's queues may be used and destroyed from any thread.
unsafe impl Send for Source {}
// SAFETY: as for `Send`.
unsafe impl Sync for Source {}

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
        Ok(Self { event: None, source: Arc::new(Source { queue, consumer }) })
    }

    /// Starts to fetch partitions that are not being fetched, each from its offset.
    pub fn start(&self, partitions: &TopicPartitionList) -> Result<(), KafkaError> {
        self.source.consumer.incremental_assign(partitions)
    }

    /// Stops fetching partitions. Nothing that was fetched of them before is delivered after.
    pub fn stop(&self, partitions: &TopicPartitionList) -> Result<(), KafkaError> {
        self.source.consumer.incremental_unassign(partitions)
    }

    pub fn waker(&self) -> Waker {
        Waker(Arc::downgrade(&self.source))
    }

    pub fn poll(&mut self, timeout: Duration) -> Option<Fetched<'_>> {
        self.event = None;
        // SAFETY: the queue is alive. What is borrowed from the event is borrowed from `self`, which keeps the event
        // until the next call.
        unsafe {
            let event = sys::rd_kafka_queue_poll(self.source.queue.get(), timeout.as_millis() as c_int);
            let event = self.event.insert(Owned::new(event, sys::rd_kafka_event_destroy)?).get();
            let fetched = match sys::rd_kafka_event_type(event) {
                sys::RD_KAFKA_EVENT_FETCH => sys::rd_kafka_event_message_next(event)
                    .as_ref()
                    .map(|message| Fetched::Record(FetchedRecord(message, PhantomData))),
                sys::RD_KAFKA_EVENT_ERROR => partition_event(event),
                _ => None,
            };
            Some(fetched.unwrap_or(Fetched::Other))
        }
    }
}

/// Lets any thread end a [`Fetcher`]'s current or next poll early.
#[derive(Clone)]
pub struct Waker(Weak<Source>);

impl Waker {
    pub fn wake(&self) {
        if let Some(source) = self.0.upgrade() {
            // SAFETY: the queue is alive.
            unsafe { sys::rd_kafka_queue_yield(source.queue.get()) }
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
        let place = Owned::new(sys::rd_kafka_event_topic_partition(event), sys::rd_kafka_topic_partition_destroy)?;
        let place = &*place.get();
        let (topic, partition) = (text(place.topic).to_owned(), place.partition);
        Some(match code {
            RDKafkaErrorCode::PartitionEOF => Fetched::End { topic, partition, offset: place.offset },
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
