//! Publishes records and collects their places. Nothing counts as published before Kafka has acknowledged it, and every
//! failure from the first record on is a 503.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::Outage;
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;
use crate::budget::Room;
use crate::producer::{Content, Receipt, Undelivered};
use crate::topics::Topic;

/// How long a request waits for Kafka in all.
const KAFKA_TIME: Duration = Duration::from_millis(8500);
/// A record that takes longer may be waiting for a topic that somebody deleted.
const PATIENCE: Duration = Duration::from_millis(250);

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
    /// Answers the records' places, in their order. All are handed to the producer before anything is awaited.
    pub(crate) async fn publish(&self, records: Vec<Outgoing>, room: Arc<Room>) -> Result<Vec<Placed>, Outage> {
        let sent: Vec<Sent> = records.into_iter().map(|record| self.send(record, &room)).collect();
        let mut places = Vec::with_capacity(sent.len());
        for mut sent in sent {
            let offset = match self.receive(&mut sent).await {
                Ok(offset) => offset,
                Err(undelivered) => {
                    sent = self.send(Box::pin(self.redirect(&sent, undelivered)).await?, &room);
                    self.receive(&mut sent).await.map_err(|undelivered| undelivered.outage)?
                }
            };
            sent.topic.note_offset(sent.partition, sent.offset_before, offset);
            places.push(Placed { topic: sent.topic, partition: sent.partition, offset });
        }
        Ok(places)
    }

    fn send(&self, Outgoing { topic, partition, content }: Outgoing, room: &Arc<Room>) -> Sent {
        let offset_before = topic.last_offset(partition);
        let receipt = self.producer.send(topic.target(partition), content, room);
        Sent { topic, partition, offset_before, receipt }
    }

    async fn receive(&self, sent: &mut Sent) -> Result<i64, Undelivered> {
        let keep_topic_in_place = async {
            loop {
                tokio::time::sleep(PATIENCE).await;
                self.topics.open(&sent.topic.channel, PATIENCE).await.ok();
            }
        };
        let dropped = |_| Err(Undelivered { outage: Outage::new("Kafka: the producer has stopped"), content: None });
        tokio::select! {
            biased;
            outcome = &mut sent.receipt => outcome.unwrap_or_else(dropped),
            never = keep_topic_in_place => never,
        }
    }

    /// The same record for the topic that has replaced its own. On the same topic a second copy could count twice.
    async fn redirect(&self, sent: &Sent, Undelivered { outage, content }: Undelivered) -> Result<Outgoing, Outage> {
        let Some(content) = content else { return Err(outage) };
        match self.topics.open(&sent.topic.channel, Duration::ZERO).await {
            Ok(topic) if topic.info.id != sent.topic.info.id => {
                Ok(Outgoing { partition: sent.partition % topic.info.partitions, topic, content })
            }
            _ => Err(outage),
        }
    }
}
