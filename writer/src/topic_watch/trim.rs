//! Does Kafka's work of removing old records, for a channel with `topic.keep_until_stored`. A record is deleted only
//! once it is stored and older than the channel's retention.
//!
//! Claims and stubs of such a channel wait for this too: a repeat may lie unread for longer than the retention.

use std::time::{Duration, Instant};

use bson::DateTime;
use hvdf_common::channel::Channel;
use hvdf_common::kafka::{KafkaFailure, TopicInfo};
use hvdf_common::{Outage, PartitionId, TopicName};

use crate::writer::Writer;

/// A topic is trimmed ten times within its retention, or this often if that is more often.
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Trimmer {
    last_trim: Option<Instant>,
    /// Why the last attempt failed, if an operator must act.
    problem: Option<String>,
    /// A moment whose records are not known to be stored yet.
    pending: Option<Ends>,
}

/// The end offset of each partition at one moment.
struct Ends {
    at: DateTime,
    topic: TopicInfo,
    offsets: Vec<i64>,
}

impl Trimmer {
    /// Answers the problem that keeps the topic from being trimmed, if any.
    pub(super) async fn trim_if_due(
        &mut self,
        writer: &Writer,
        channel: &Channel,
        name: &TopicName,
        info: TopicInfo,
    ) -> Option<String> {
        let interval = (channel.retention(writer.settings()) / 10).min(LONGEST_INTERVAL);
        if self.last_trim.is_none_or(|last| last.elapsed() >= interval) {
            self.last_trim = Some(Instant::now());
            match self.trim(writer, channel, name, info).await {
                Ok(()) => self.problem = None,
                Err(refusal @ KafkaFailure::Refused(_)) => {
                    self.problem =
                        Some(format!("the topic grows, since writers cannot delete stored records: {refusal}"));
                }
                Err(KafkaFailure::Outage(outage)) => tracing::debug!(topic = %name, "cannot trim the topic: {outage}"),
            }
        }
        self.problem.clone()
    }

    async fn trim(
        &mut self,
        writer: &Writer,
        channel: &Channel,
        name: &TopicName,
        info: TopicInfo,
    ) -> Result<(), KafkaFailure> {
        let inspector = &writer.consumer.inspector;
        let partitions = info.partitions_of(name);
        let id = |number| (channel.key.clone(), PartitionId { topic: info.id, number });
        let progress = writer.mongo().progress_of(&(0..info.partitions).map(id).collect::<Vec<_>>()).await?;
        let progress: Vec<i64> = progress.into_iter().map(|next| next.unwrap_or(0)).collect();
        let now = DateTime::now();
        let starts = inspector.starts(partitions.clone()).await?;
        let ends = inspector.ends(partitions.clone()).await?;
        let retention_ms = i64::try_from(channel.retention(writer.settings()).as_millis()).unwrap_or(i64::MAX);
        let first_to_keep = inspector.offsets_at(partitions, now.timestamp_millis() - retention_ms).await?;

        let mut before = Vec::new();
        for index in 0..progress.len() {
            let offset = progress[index].min(first_to_keep[index].unwrap_or(ends[index]));
            // Progress past the end counts records that Kafka has lost, so it says nothing of those that are there.
            if offset > starts[index] && progress[index] <= ends[index] {
                before.push((index as i32, offset));
            }
        }
        if !before.is_empty() {
            // Records are deleted by the topic's name, and the progress is that of its id.
            if inspector.describe(vec![name.clone()]).await?.get(name) != Some(&info) {
                return Err(Outage::stale("the topic was made again").into());
            }
            inspector.delete_records(name.clone(), before).await?;
        }

        self.pending.take_if(|pending| pending.topic != info);
        let is_stored = |pending: &mut Ends| pending.offsets.iter().zip(&progress).all(|(end, next)| end <= next);
        if let Some(stored) = self.pending.take_if(is_stored) {
            writer.mongo().expire_claims_and_stubs(&channel.key, stored.at).await?;
        }
        self.pending.get_or_insert(Ends { at: now, topic: info, offsets: ends });
        Ok(())
    }
}
