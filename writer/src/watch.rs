//! Looks after partitions on a timer, so that an idle one too learns of its lag, of a restored database, and of a topic
//! that was made again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hvdf_common::Outage;
use hvdf_common::mongo::WriterReport;

use crate::partition::PartitionStatus;
use crate::writer::Writer;

/// With many partitions, watching takes at most a tenth of the time.
const IDLE_FACTOR: u32 = 10;
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);

pub(crate) async fn keep_watching(writer: Arc<Writer>) {
    let mut wait = WriterReport::INTERVAL;
    while writer.pool.pause(wait).await {
        let began = Instant::now();
        let partitions: Vec<_> = writer.partitions.lock().values().cloned().collect();
        let topics = join_all(partitions.iter().map(|status| watch_topic(&writer, status)));
        let _ = tokio::join!(topics, watch_progress(&writer, &partitions));
        writer.channels.prune();
        wait = (began.elapsed() * IDLE_FACTOR).clamp(WriterReport::INTERVAL, LONGEST_INTERVAL);
    }
}

async fn watch_topic(writer: &Writer, status: &PartitionStatus) -> Result<(), Outage> {
    let Some(known) = status.topic_id() else { return Ok(()) };
    let lookups = &writer.consumer.lookups;
    let (topic, _) = &status.topic_partition;
    // A channel that was deleted and made again reads an input topic anew, under other positions.
    let is_outdated = status.is_input
        && status.id().is_some_and(|id| id.topic != writer.pool.cached_entry(&status.key).id_in_positions(known));
    if !is_outdated && lookups.topic.ask(topic).await?.is_some_and(|info| info.id == known) {
        status.set_end(lookups.end.ask(&status.topic_partition).await?);
    } else {
        status.request_round();
    }
    Ok(())
}

async fn watch_progress(writer: &Writer, partitions: &[Arc<PartitionStatus>]) -> Result<(), Outage> {
    let mut asked = Vec::new();
    let mut expected = Vec::new();
    for status in partitions {
        if let Some((id, recorded)) = status.id().zip(status.recorded()) {
            asked.push((status.key.clone(), id));
            expected.push((status, recorded));
        }
    }
    let found = writer.mongo().progress_of(&asked).await?;
    for ((status, recorded), found) in expected.into_iter().zip(found) {
        if found < Some(recorded) {
            status.request_round();
        }
    }
    Ok(())
}
