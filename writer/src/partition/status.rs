//! What the writer can say of a partition at any moment, also in the middle of a round or after a stall.

use std::sync::{Arc, Weak};

use bson::DateTime;
use hvdf_common::kafka::TopicPartition;
use hvdf_common::mongo::ChannelReport;
use hvdf_common::{ChannelKey, Outage, PartitionId, TopicId};
use parking_lot::Mutex;

use super::progress::Progress;
use crate::consume::Inbox;

/// A partition that finds itself out of date this often in a row is stuck, whatever the cause.
const STALE_STARTS_TO_REPORT: u32 = 8;

/// Lasts for as long as the partition is assigned to this writer.
pub(crate) struct PartitionStatus {
    pub(crate) key: ChannelKey,
    pub(crate) topic_partition: TopicPartition,
    /// Its topic is an input topic, and not the channel's own.
    pub(crate) is_input: bool,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    id: Option<PartitionId>,
    topic_id: Option<TopicId>,
    recorded: Option<i64>,
    end: i64,
    inbox: Weak<Inbox>,
    /// The timestamp of the first record of a batch whose progress is not recorded yet.
    oldest_ms: Option<i64>,
    problem: Option<String>,
    stale_starts: u32,
    has_moved: bool,
}

impl PartitionStatus {
    pub(crate) fn new(key: ChannelKey, topic_partition: TopicPartition, is_input: bool) -> Self {
        Self { key, topic_partition, is_input, known: Mutex::default() }
    }

    /// `None` until the partition has started once.
    pub(crate) fn id(&self) -> Option<PartitionId> {
        self.known.lock().id
    }

    /// The id that Kafka had for the topic when the partition last started.
    pub(crate) fn topic_id(&self) -> Option<TopicId> {
        self.known.lock().topic_id
    }

    /// The next offset, as this writer last saw it in MongoDB.
    pub(crate) fn recorded(&self) -> Option<i64> {
        self.known.lock().recorded
    }

    pub(crate) fn started(&self, progress: &Progress) {
        let mut known = self.known.lock();
        known.id = Some(progress.partition);
        known.topic_id = Some(progress.topic_id);
        known.recorded = progress.recorded;
        known.end = progress.end_at_start;
    }

    pub(crate) fn set_inbox(&self, inbox: &Arc<Inbox>) {
        self.known.lock().inbox = Arc::downgrade(inbox);
    }

    pub(crate) fn set_end(&self, end: i64) {
        self.known.lock().end = end;
    }

    pub(crate) fn took_batch(&self, oldest_ms: Option<i64>) {
        self.known.lock().oldest_ms = oldest_ms;
    }

    pub(crate) fn moved(&self, progress: &Progress) {
        let mut known = self.known.lock();
        known.recorded = progress.recorded;
        known.oldest_ms = None;
        known.stale_starts = 0;
        known.has_moved = true;
        if known.problem.take().is_some() {
            let (topic, partition) = &self.topic_partition;
            tracing::info!(%topic, partition, "goes on");
        }
    }

    /// Whether the partition has moved since this was last asked.
    pub(crate) fn take_has_moved(&self) -> bool {
        std::mem::take(&mut self.known.lock().has_moved)
    }

    pub(crate) fn stalled(&self, outage: &Outage) {
        let (topic, partition) = &self.topic_partition;
        let reason = outage.to_string();
        let mut known = self.known.lock();
        known.stale_starts += u32::from(outage.is_stale());
        if outage.is_stale() && known.stale_starts < STALE_STARTS_TO_REPORT {
            tracing::debug!(%topic, partition, ?reason, "starts again from its progress");
        } else if known.problem.as_ref() != Some(&reason) {
            tracing::warn!(%topic, partition, ?reason, "cannot store, and keeps trying; the records stay in Kafka");
            known.problem = Some(reason);
        }
    }

    /// The lowest timestamp of the records that were fetched since this was last asked.
    pub(crate) fn take_oldest_fetched_ms(&self) -> Option<i64> {
        let inbox = self.known.lock().inbox.upgrade();
        inbox?.take_oldest_fetched_ms()
    }

    /// Has the partition run a round even without records, which checks its channel, topic and progress.
    pub(crate) fn request_round(&self) {
        let inbox = self.known.lock().inbox.upgrade();
        if let Some(inbox) = inbox {
            inbox.request_round();
        }
    }

    pub(crate) fn add_to(&self, report: &mut ChannelReport) {
        let (topic, number) = &self.topic_partition;
        let known = self.known.lock();
        let inbox = known.inbox.upgrade();
        let end = known.end.max(inbox.as_ref().map_or(0, |inbox| inbox.next_offset()));
        let lag = (end - known.recorded.unwrap_or(0)).max(0);
        let oldest = known.oldest_ms.or_else(|| inbox?.oldest_ms()).filter(|_| lag > 0).map(DateTime::from_millis);
        if self.is_input {
            report.input_partitions.push((topic.to_string(), *number));
        } else {
            report.partitions.push(*number);
        }
        report.lag += lag;
        report.oldest = report.oldest.into_iter().chain(oldest).min();
        if report.problem.is_none() {
            report.problem.clone_from(&known.problem);
        }
    }
}
