//! What a PUT does for `input`: keeps each topic to one channel, and fixes where its reading starts.

use hvdf_common::channel::{Channel, Start};
use hvdf_common::kafka::{KafkaFailure, TopicInfo, missing_topic_acl};
use hvdf_common::mongo::{CatalogEntry, InputTopic, ReadRules};
use hvdf_common::{ChannelKey, PartitionId, TopicName};
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;

impl Ingest {
    /// Refuses a configuration that gives an input topic a second reader, or a listener that writes to it.
    pub(super) async fn check_input_topics(&self, channel: &Channel) -> Result<(), ApiError> {
        if channel.input.topics.is_empty() && channel.publishes_to().next().is_none() {
            return Ok(());
        }
        let reads = |topic: &str| channel.input.topics.iter().any(|own| own.as_str() == topic);
        let written = |topic: &str, by: &ChannelKey| format!("input.topics: a listener of {by} writes to {topic}");
        let mut faults: Vec<_> =
            channel.publishes_to().filter(|topic| reads(topic)).map(|topic| written(topic, &channel.key)).collect();
        let entries = self.context.mongo().catalog_entries(None).await?;
        for other in entries.iter().filter(|entry| entry.key != channel.key && entry.config.is_some()) {
            for InputTopic { name, .. } in &other.input_topics {
                if reads(name) {
                    let advice = "a `channel` listener there can pass its samples on";
                    faults.push(format!("input.topics: the channel {} reads {name} already; {advice}", other.key));
                }
                if channel.publishes_to().any(|topic| topic == name) {
                    faults.push(format!(
                        "listeners: {name} is among a channel's input.topics, which hvdf never writes to"
                    ));
                }
            }
            if let Ok(built) = self.context.channel(other) {
                faults
                    .extend(built.publishes_to().filter(|topic| reads(topic)).map(|topic| written(topic, &other.key)));
            }
        }
        if faults.is_empty() { Ok(()) } else { Err(ApiError::many(ErrorKind::Conflict, faults)) }
    }

    /// The input topics for the entry of `new`. One that `entry` has already keeps its first offsets.
    pub(super) async fn input_topics(&self, entry: &CatalogEntry, new: &Channel) -> Result<Vec<InputTopic>, ApiError> {
        let mut topics = Vec::new();
        for name in &new.input.topics {
            topics.push(match entry.input_topic(name).filter(|known| known.start == new.input.start) {
                Some(known) => known.clone(),
                None => self.input_topic_now(name, new.input.start).await?,
            });
        }
        Ok(topics)
    }

    /// The offsets are taken now and not by the first writer, so that no record which follows the PUT is missed.
    async fn input_topic_now(&self, name: &TopicName, start: Start) -> Result<InputTopic, ApiError> {
        let inspector = &self.topics.inspector;
        let mut topic = InputTopic { name: name.to_string(), start, id: None, offsets: Vec::new() };
        let descriptions = inspector.descriptions(vec![name.clone()]).await?;
        if start == Start::Latest && descriptions.denied.contains(name) {
            return Err(KafkaFailure::Refused(missing_topic_acl("Describe", name)).into());
        }
        if let Some(description) = descriptions.found.get(name) {
            let partitions = description.info.partitions_of(name);
            topic.id = Some(description.info.id.to_string());
            topic.offsets = match start {
                Start::Earliest => inspector.starts(partitions).await?,
                Start::Latest => inspector.ends(partitions).await?,
            };
        }
        Ok(topic)
    }

    /// Before a channel of the first release gets reading options: fixes the rules of the records that a writer of that
    /// release may have read. Left to the next writer, they would also cover the records that follow this PUT.
    pub(super) async fn fix_first_release_rules(
        &self,
        key: &ChannelKey,
        name: &TopicName,
        info: TopicInfo,
    ) -> Result<(), ApiError> {
        let mongo = self.context.mongo();
        let ends = self.topics.inspector.ends(info.partitions_of(name)).await?;
        for (end, number) in ends.into_iter().zip(0..) {
            let partition = PartitionId { topic: info.id, number };
            let history = mongo.rule_history(key, partition).await?;
            if history.is_saved() {
                continue;
            }
            match mongo
                .save_rule_history(key, partition, &history, &history.extended(ReadRules::FIRST_RELEASE, end))
                .await
            {
                // A writer has just done the same.
                Err(outage) if outage.is_stale() => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }
}
