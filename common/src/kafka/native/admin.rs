//! Admin requests whose answers the `rdkafka` crate cuts short: it has no topic ids, and drops a resource's error.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{CString, c_char, c_int};
use std::time::Duration;

use rdkafka::bindings as sys;
use rdkafka::client::{Client, ClientContext};
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::{Offset, TopicPartitionList};

use super::{Owned, items, text};
use crate::kafka::{Description, Descriptions, KafkaFailure, TopicConfig, TopicInfo};
use crate::{Outage, TopicId, TopicName};

const NO_TOPIC_IDS: &str = "the brokers give topics no id, and hvdf needs that: use Kafka 2.8 or newer, with \
                            inter.broker.protocol.version at 2.8 or more";

/// The names must be distinct.
pub(in crate::kafka) fn describe_topics<C: ClientContext>(
    client: &Client<C>,
    topics: &[TopicName],
    timeout: Duration,
) -> Result<Descriptions, KafkaFailure> {
    let mut descriptions = Descriptions::default();
    if topics.is_empty() {
        return Ok(descriptions);
    }
    let names: Vec<_> = topics.iter().filter_map(|topic| CString::new(topic.as_str()).ok()).collect();
    let mut pointers: Vec<*const c_char> = names.iter().map(|name| name.as_ptr()).collect();
    // SAFETY: the names outlive the request, which copies the collection. The event answers DescribeTopics, and owns
    // everything that is read from it here.
    unsafe {
        let collection = sys::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
        let collection = Owned::new(collection, sys::rd_kafka_TopicCollection_destroy).ok_or_else(no_answer)?;
        let event = request(client, timeout, |options, queue| {
            sys::rd_kafka_DescribeTopics(client.native_ptr(), collection.get(), options, queue);
        })?;
        let mut count = 0;
        let result = sys::rd_kafka_event_DescribeTopics_result(event.get());
        let answers = sys::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        for answer in items(answers, count).unwrap_or_default().iter().copied() {
            let name = TopicName::assigned(text(sys::rd_kafka_TopicDescription_name(answer)));
            match Code::from(sys::rd_kafka_error_code(sys::rd_kafka_TopicDescription_error(answer))) {
                Code::NoError => _ = descriptions.found.insert(name, read_description(answer)?),
                Code::UnknownTopicOrPartition | Code::UnknownTopic => {}
                Code::TopicAuthorizationFailed => _ = descriptions.denied.insert(name),
                code => return Err(Outage::new(format!("Kafka: topic {name}: {code}")).into()),
            }
        }
    }
    Ok(descriptions)
}

/// # Safety
/// `answer` is a live description without an error.
unsafe fn read_description(answer: *const sys::rd_kafka_TopicDescription_t) -> Result<Description, KafkaFailure> {
    // SAFETY: the caller's; the id and the partitions belong to the description.
    unsafe {
        let uuid = sys::rd_kafka_TopicDescription_topic_id(answer);
        let high = sys::rd_kafka_Uuid_most_significant_bits(uuid) as u64;
        let low = sys::rd_kafka_Uuid_least_significant_bits(uuid) as u64;
        let id = TopicId((u128::from(high) << 64 | u128::from(low)).to_be_bytes());
        if id == TopicId::default() {
            return Err(KafkaFailure::Refused(NO_TOPIC_IDS.into()));
        }
        let mut count = 0;
        let partitions = sys::rd_kafka_TopicDescription_partitions(answer, &mut count);
        let replica_counts = items(partitions, count).unwrap_or_default().iter().map(|partition| {
            let mut replicas = 0;
            sys::rd_kafka_TopicPartitionInfo_replicas(*partition, &mut replicas);
            replicas
        });
        Ok(Description {
            info: TopicInfo { id, partitions: count as i32 },
            replicas: replica_counts.min().unwrap_or(1),
        })
    }
}

/// Each topic's settings, or its error. The names must be distinct.
pub(in crate::kafka) fn describe_configs<C: ClientContext>(
    client: &Client<C>,
    topics: &[TopicName],
    timeout: Duration,
) -> Result<HashMap<TopicName, Result<TopicConfig, Code>>, Outage> {
    let mut configs = HashMap::new();
    if topics.is_empty() {
        return Ok(configs);
    }
    // SAFETY: the request copies the resources. The event answers DescribeConfigs, and owns everything that is read
    // from it here.
    unsafe {
        let resources: Vec<_> = topics.iter().filter_map(topic_resource).collect();
        let mut pointers: Vec<_> = resources.iter().map(Owned::get).collect();
        let event = request(client, timeout, |options, queue| {
            sys::rd_kafka_DescribeConfigs(client.native_ptr(), pointers.as_mut_ptr(), pointers.len(), options, queue);
        })?;
        let mut count = 0;
        let result = sys::rd_kafka_event_DescribeConfigs_result(event.get());
        let answers = sys::rd_kafka_DescribeConfigs_result_resources(result, &mut count);
        for answer in items(answers, count).unwrap_or_default().iter().copied() {
            let config = match Code::from(sys::rd_kafka_ConfigResource_error(answer)) {
                Code::NoError => Ok(read_config(answer)),
                code => Err(code),
            };
            configs.insert(TopicName::assigned(text(sys::rd_kafka_ConfigResource_name(answer))), config);
        }
    }
    Ok(configs)
}

/// # Safety
/// `answer` is a live resource of a DescribeConfigs result.
unsafe fn read_config(answer: *const sys::rd_kafka_ConfigResource_t) -> TopicConfig {
    let mut config = TopicConfig::default();
    // SAFETY: the caller's; the entries belong to the resource.
    unsafe {
        let mut count = 0;
        let entries = sys::rd_kafka_ConfigResource_configs(answer, &mut count);
        for entry in items(entries, count).unwrap_or_default().iter().copied() {
            let value = sys::rd_kafka_ConfigEntry_value(entry);
            if value.is_null() {
                continue;
            }
            let is_own = sys::rd_kafka_ConfigEntry_source(entry)
                == sys::rd_kafka_ConfigSource_t::RD_KAFKA_CONFIG_SOURCE_DYNAMIC_TOPIC_CONFIG;
            let values = if is_own { &mut config.own } else { &mut config.inherited };
            values.insert(text(sys::rd_kafka_ConfigEntry_name(entry)).to_owned(), text(value).to_owned());
        }
    }
    config
}

/// Replaces all of a topic's own settings. Answers the topic's error, if any.
pub(in crate::kafka) fn alter_config<C: ClientContext>(
    client: &Client<C>,
    topic: &TopicName,
    own: &BTreeMap<String, String>,
    timeout: Duration,
) -> Result<Option<Code>, Outage> {
    let resource = topic_resource(topic).ok_or_else(no_answer)?;
    // SAFETY: the resource copies each setting, and the request copies the resource. The event answers AlterConfigs,
    // and owns everything that is read from it here.
    unsafe {
        for (name, value) in own {
            let (Ok(name), Ok(value)) = (CString::new(name.as_str()), CString::new(value.as_str())) else {
                return Ok(Some(Code::InvalidConfig));
            };
            sys::rd_kafka_ConfigResource_set_config(resource.get(), name.as_ptr(), value.as_ptr());
        }
        let event = request(client, timeout, |options, queue| {
            sys::rd_kafka_AlterConfigs(client.native_ptr(), &mut resource.get(), 1, options, queue);
        })?;
        let mut count = 0;
        let result = sys::rd_kafka_event_AlterConfigs_result(event.get());
        let answers = sys::rd_kafka_AlterConfigs_result_resources(result, &mut count);
        let answer = items(answers, count).and_then(<[_]>::first).ok_or_else(no_answer)?;
        Ok(Some(Code::from(sys::rd_kafka_ConfigResource_error(*answer))).filter(|code| *code != Code::NoError))
    }
}

/// Deletes the records before an offset of each of a topic's partitions. Answers the first partition's error, if any.
pub(in crate::kafka) fn delete_records<C: ClientContext>(
    client: &Client<C>,
    topic: &TopicName,
    before: &[(i32, i64)],
    timeout: Duration,
) -> Result<Option<Code>, Outage> {
    let mut list = TopicPartitionList::with_capacity(before.len());
    for (partition, offset) in before {
        list.add_partition_offset(topic.as_str(), *partition, Offset::Offset(*offset))?;
    }
    // SAFETY: the deletion copies the list, and the request copies the deletion. The event answers DeleteRecords, and
    // owns everything that is read from it here.
    unsafe {
        let deletion = Owned::new(sys::rd_kafka_DeleteRecords_new(list.ptr()), sys::rd_kafka_DeleteRecords_destroy);
        let deletion = deletion.ok_or_else(no_answer)?;
        let event = request(client, timeout, |options, queue| {
            sys::rd_kafka_DeleteRecords(client.native_ptr(), &mut deletion.get(), 1, options, queue);
        })?;
        let result = sys::rd_kafka_event_DeleteRecords_result(event.get());
        let answers = sys::rd_kafka_DeleteRecords_result_offsets(result).as_ref().ok_or_else(no_answer)?;
        let answers = items(answers.elems, answers.cnt as usize).unwrap_or_default();
        Ok(answers.iter().map(|answer| Code::from(answer.err)).find(|code| *code != Code::NoError))
    }
}

/// Has `send` make one request with these options and this queue, and waits for the event that answers it.
fn request<C: ClientContext>(
    client: &Client<C>,
    timeout: Duration,
    send: impl FnOnce(*const sys::rd_kafka_AdminOptions_t, *mut sys::rd_kafka_queue_t),
) -> Result<Owned<sys::rd_kafka_event_t>, Outage> {
    let client = client.native_ptr();
    let timeout_ms = timeout.as_millis() as c_int;
    let mut reason = [0 as c_char; 128];
    // SAFETY: the client is alive, a request copies its options, and each object is freed by its own destructor.
    unsafe {
        let options = sys::rd_kafka_AdminOptions_new(client, sys::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_ANY);
        let options = Owned::new(options, sys::rd_kafka_AdminOptions_destroy).ok_or_else(no_answer)?;
        sys::rd_kafka_AdminOptions_set_request_timeout(options.get(), timeout_ms, reason.as_mut_ptr(), reason.len());
        let queue = Owned::new(sys::rd_kafka_queue_new(client), sys::rd_kafka_queue_destroy).ok_or_else(no_answer)?;
        send(options.get(), queue.get());
        let event = sys::rd_kafka_queue_poll(queue.get(), timeout_ms + 500);
        let event = Owned::new(event, sys::rd_kafka_event_destroy).ok_or_else(no_answer)?;
        match Code::from(sys::rd_kafka_event_error(event.get())) {
            Code::NoError => Ok(event),
            _ => Err(Outage::new(format!("Kafka: {}", text(sys::rd_kafka_event_error_string(event.get()))))),
        }
    }
}

fn topic_resource(topic: &TopicName) -> Option<Owned<sys::rd_kafka_ConfigResource_t>> {
    let name = CString::new(topic.as_str()).ok()?;
    // SAFETY: the resource copies its name, and is ours.
    unsafe {
        let resource =
            sys::rd_kafka_ConfigResource_new(sys::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_TOPIC, name.as_ptr());
        Owned::new(resource, sys::rd_kafka_ConfigResource_destroy)
    }
}

fn no_answer() -> Outage {
    Outage::new("Kafka: no answer in time")
}
