//! What the writer knows of its partitions, for the channel's state, the health check and the metrics; and the timer
//! that makes an idle partition notice a restored database or a topic that was made again.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bson::DateTime;
use futures_util::future::join_all;
use hvdf_common::kafka::TopicPartition;
use hvdf_common::mongo::{ChannelReport, WriterReport};
use hvdf_common::{ChannelKey, Outage, PartitionId};
use parking_lot::Mutex;

use crate::consume::Inbox;
use crate::metrics;
use crate::progress::Progress;
use crate::writer::Writer;

/// With many partitions, watching takes at most a tenth of the time.
const IDLE_FACTOR: u32 = 10;
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
/// A partition that finds itself out of date this often in a row is stuck, whatever the cause.
const STALE_RUNS_TO_REPORT: u32 = 8;

pub(crate) struct Status {
    key: ChannelKey,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    partition: Option<PartitionId>,
    recorded: Option<i64>,
    end: i64,
    inbox: Weak<Inbox>,
    /// The timestamp of the first record of a batch that is not recorded yet.
    oldest_ms: Option<i64>,
    problem: Option<String>,
    stale_runs: u32,
    has_moved: bool,
}

impl Status {
    pub(crate) fn new(key: ChannelKey) -> Self {
        Self { key, seen: Mutex::default() }
    }

    pub(crate) fn started(&self, progress: &Progress) {
        let mut seen = self.seen.lock();
        (seen.partition, seen.recorded, seen.end) =
            (Some(progress.partition), progress.recorded, progress.end_at_start);
    }

    pub(crate) fn fetches_into(&self, inbox: &Arc<Inbox>) {
        self.seen.lock().inbox = Arc::downgrade(inbox);
    }

    pub(crate) fn works_on(&self, oldest_ms: Option<i64>) {
        self.seen.lock().oldest_ms = oldest_ms;
    }

    pub(crate) fn moved(&self, progress: &Progress) {
        let (mut seen, (topic, partition)) = (self.seen.lock(), &progress.place);
        (seen.recorded, seen.oldest_ms, seen.stale_runs, seen.has_moved) = (progress.recorded, None, 0, true);
        if seen.problem.take().is_some() {
            tracing::info!(%topic, partition, "goes on");
        }
    }

    /// Whether the partition has moved since this was last asked.
    pub(crate) fn take_has_moved(&self) -> bool {
        std::mem::take(&mut self.seen.lock().has_moved)
    }

    pub(crate) fn stalled(&self, (topic, partition): &TopicPartition, outage: &Outage) {
        let mut seen = self.seen.lock();
        seen.stale_runs += u32::from(outage.is_stale());
        let reason = outage.to_string();
        if outage.is_stale() && seen.stale_runs < STALE_RUNS_TO_REPORT {
            tracing::debug!(%topic, partition, ?reason, "starts again from its progress");
        } else if seen.problem.replace(reason.clone()).as_ref() != Some(&reason) {
            tracing::warn!(%topic, partition, ?reason, "cannot store, and keeps trying; the records stay in Kafka");
        }
    }
}

/// The writer's channels, in the order of their names.
pub(crate) fn channel_reports(writer: &Writer) -> Vec<ChannelReport> {
    let mut reports = BTreeMap::new();
    for ((_, number), status) in writer.partitions.lock().iter() {
        let (channel, seen) = (status.key.clone(), status.seen.lock());
        let blank = || ChannelReport { channel, partitions: Vec::new(), lag: 0, oldest: None, problem: None };
        let report = reports.entry(status.key.clone()).or_insert_with(blank);
        let inbox = seen.inbox.upgrade();
        let end = seen.end.max(inbox.as_ref().map_or(0, |inbox| inbox.next_offset()));
        let lag = (end - seen.recorded.unwrap_or(0)).max(0);
        let oldest = seen.oldest_ms.or_else(|| inbox?.oldest_ms()).filter(|_| lag > 0).map(DateTime::from_millis);
        report.partitions.push(*number);
        report.lag += lag;
        report.oldest = report.oldest.into_iter().chain(oldest).min();
        report.problem = report.problem.take().or_else(|| seen.problem.clone());
    }
    reports.into_values().collect()
}

/// Returns once it has reported that the writer has stopped.
pub(crate) async fn keep_reporting(writer: Arc<Writer>) {
    let mongo = writer.context.mongo();
    let mut expiry_is_set = false;
    loop {
        let stopped = writer.flushed.is_cancelled();
        let channels = channel_reports(&writer);
        metrics::channels(&channels);
        let (id, pool) = (writer.id.clone(), writer.pool.to_string());
        match mongo.save_report(&WriterReport { id, pool, at: DateTime::now(), stopped, channels }).await {
            Ok(()) => expiry_is_set = expiry_is_set || mongo.ensure_expiry().await.is_ok(),
            Err(_) => expiry_is_set = false,
        }
        if stopped {
            return;
        }
        writer.flushed.run_until_cancelled(tokio::time::sleep(WriterReport::INTERVAL)).await;
    }
}

pub(crate) async fn watch_partitions(writer: Arc<Writer>) {
    let mut wait = WriterReport::INTERVAL;
    while writer.pause(wait).await {
        let began = Instant::now();
        let partitions: Vec<_> =
            writer.partitions.lock().iter().map(|(at, status)| (at.clone(), status.clone())).collect();
        let topics = join_all(partitions.iter().map(|(place, status)| watch_topic(&writer, place, status)));
        let _ = tokio::join!(topics, watch_progress(&writer, &partitions));
        writer.channels.prune();
        wait = (began.elapsed() * IDLE_FACTOR).clamp(WriterReport::INTERVAL, LONGEST_INTERVAL);
    }
}

async fn watch_topic(writer: &Writer, place: &TopicPartition, status: &Status) -> Result<(), Outage> {
    let Some(known) = status.seen.lock().partition else { return Ok(()) };
    if writer.survey.topic.ask(&place.0).await?.is_none_or(|topic| topic.id != known.topic) {
        nudge(status);
        return Ok(());
    }
    let end = writer.survey.end.ask(place).await?;
    status.seen.lock().end = end;
    Ok(())
}

async fn watch_progress(writer: &Writer, partitions: &[(TopicPartition, Arc<Status>)]) -> Result<(), Outage> {
    let (mut asked, mut expected) = (Vec::new(), Vec::new());
    for (_, status) in partitions {
        let seen = status.seen.lock();
        if let Some((partition, recorded)) = seen.partition.zip(seen.recorded) {
            asked.push((status.key.clone(), partition));
            expected.push((status, recorded));
        }
    }
    if !asked.is_empty() {
        let found = writer.context.mongo().progress_of(&asked).await?;
        let fallen = expected.into_iter().zip(found).filter(|((_, recorded), found)| *found < Some(*recorded));
        fallen.for_each(|((status, _), _)| nudge(status));
    }
    Ok(())
}

fn nudge(status: &Status) {
    let inbox = status.seen.lock().inbox.upgrade();
    inbox.inspect(|inbox| inbox.nudge());
}
