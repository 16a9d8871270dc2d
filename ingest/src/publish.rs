//! Publishes records and collects their offsets. Nothing counts as published before Kafka has acknowledged it, and a
//! failure is a 503 unless Kafka has surely refused every record.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::Outage;
use hvdf_common::kafka::KafkaFailure;
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;
use crate::memory::MemoryPermit;
use crate::producer::{Content, Receipt, Undelivered};
use crate::topics::Topic;

/// How long a request waits for Kafka in all.
const KAFKA_TIME: Duration = Duration::from_millis(8500);
/// A record that takes longer may be waiting for a topic that somebody deleted.
const SLOW_DELIVERY: Duration = Duration::from_millis(250);

pub(crate) struct Outgoing {
    pub(crate) topic: Arc<Topic>,
    pub(crate) partition: i32,
    pub(crate) content: Content,
}

/// Where Kafka put a record.
#[derive(Clone)]
pub(crate) struct Placed {
    pub(crate) topic: Arc<Topic>,
    pub(crate) partition: i32,
    pub(crate) offset: i64,
}

struct Sent {
    topic: Arc<Topic>,
    partition: i32,
    /// The partition's last offset that was known when the record left.
    offset_before: i64,
    receipt: Receipt,
}

/// Puts a time limit on work that needs Kafka.
pub(crate) async fn within_kafka_time<T>(work: impl Future<Output = Result<T, ApiError>>) -> Result<T, ApiError> {
    let late = |_| ApiError::new(ErrorKind::Unavailable, "Kafka: no answer in time");
    tokio::time::timeout(KAFKA_TIME, work).await.map_err(late)?
}

impl Ingest {
    /// Answers where the records are, in their order. All are handed to the producer before anything is awaited.
    pub(crate) async fn publish(
        &self,
        records: Vec<Outgoing>,
        memory: Arc<MemoryPermit>,
    ) -> Result<Vec<Placed>, KafkaFailure> {
        let sent: Vec<Sent> = records.into_iter().map(|record| self.send(record, &memory)).collect();
        let mut placed = Vec::with_capacity(sent.len());
        let mut remaining = sent.into_iter();
        while let Some(mut sent) = remaining.next() {
            let offset = match self.receive(&mut sent).await {
                Ok(offset) => offset,
                Err(Undelivered { is_invalid: true, .. }) => {
                    sent.topic.note_invalid_record();
                    let refusal = invalid_record(&sent.topic);
                    let is_whole = placed.is_empty() && Box::pin(self.are_all_invalid(remaining)).await;
                    return Err(if is_whole { refusal } else { Outage::from(refusal).into() });
                }
                Err(undelivered) => {
                    sent = self.send(Box::pin(self.redirect(&sent, undelivered)).await?, &memory);
                    self.receive(&mut sent).await.map_err(|undelivered| undelivered.outage)?
                }
            };
            sent.topic.note_offset(sent.partition, sent.offset_before, offset);
            placed.push(Placed { topic: sent.topic, partition: sent.partition, offset });
        }
        Ok(placed)
    }

    fn send(&self, Outgoing { topic, partition, content }: Outgoing, memory: &Arc<MemoryPermit>) -> Sent {
        let offset_before = topic.last_offset(partition);
        let receipt = self.producer.send(topic.partition(partition), content, memory);
        Sent { topic, partition, offset_before, receipt }
    }

    async fn receive(&self, sent: &mut Sent) -> Result<i64, Undelivered> {
        let remake_deleted_topic = async {
            loop {
                tokio::time::sleep(SLOW_DELIVERY).await;
                self.topics.open(&sent.topic.channel, SLOW_DELIVERY).await.ok();
            }
        };
        let dropped = |_| {
            Err(Undelivered {
                outage: Outage::new("Kafka: the producer has stopped"),
                is_invalid: false,
                content: None,
            })
        };
        tokio::select! {
            biased;
            outcome = &mut sent.receipt => outcome.unwrap_or_else(dropped),
            never = remake_deleted_topic => never,
        }
    }

    async fn are_all_invalid(&self, records: impl Iterator<Item = Sent>) -> bool {
        for mut sent in records {
            if !self.receive(&mut sent).await.is_err_and(|undelivered| undelivered.is_invalid) {
                return false;
            }
        }
        true
    }

    /// The same record for the topic that has replaced its own. On the same topic a second copy could count twice.
    async fn redirect(
        &self,
        sent: &Sent,
        Undelivered { outage, content, .. }: Undelivered,
    ) -> Result<Outgoing, Outage> {
        let Some(content) = content else { return Err(outage) };
        match self.topics.open(&sent.topic.channel, Duration::ZERO).await {
            Ok(topic) if topic.info.id != sent.topic.info.id => {
                Ok(Outgoing { partition: sent.partition % topic.info.partitions, topic, content })
            }
            _ => Err(outage),
        }
    }
}

/// Our records have no key, which Kafka requires only of a compacted topic's.
fn invalid_record(topic: &Topic) -> KafkaFailure {
    KafkaFailure::Refused(format!(
        "the topic {} refuses records as invalid, as it does with cleanup.policy=compact; it needs \
         cleanup.policy=delete",
        topic.name
    ))
}
