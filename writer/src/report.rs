//! Tells MongoDB and the metrics, each second, how the writer's channels are doing. Query shows it as their state.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bson::DateTime;
use hvdf_common::mongo::{ChannelReport, WriterReport};

use crate::metrics;
use crate::writer::Writer;

/// The indexes by which metadata expires are made again this often, since a restore may have lost them.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// The writer's channels, in the order of their names.
pub(crate) fn channel_reports(writer: &Writer) -> Vec<ChannelReport> {
    let mut reports = BTreeMap::new();
    for status in writer.partitions.lock().values() {
        status.add_to(reports.entry(status.key.clone()).or_insert_with(|| ChannelReport::new(status.key.clone())));
    }
    for (key, report) in &mut reports {
        report.warnings.extend(writer.channels.of(key).slice_warning.lock().clone());
    }
    for (key, found) in &writer.findings.lock().channels {
        let report = reports.entry(key.clone()).or_insert_with(|| ChannelReport::new(key.clone()));
        report.topic_problems.extend_from_slice(&found.problems);
        report.warnings.extend_from_slice(&found.warnings);
    }
    reports.into_values().collect()
}

/// Returns once it has reported that the writer has stopped.
pub(crate) async fn keep_reporting(writer: Arc<Writer>) {
    let pool = &writer.pool;
    tokio::spawn(keep_expiry(writer.clone()));
    loop {
        let stopped = pool.flushed.is_cancelled();
        let channels = channel_reports(&writer);
        metrics::channels(&channels);
        let report = WriterReport {
            id: pool.writer_id.clone(),
            pool: pool.name.to_string(),
            at: DateTime::now(),
            stopped,
            problem: writer.problem(),
            channels,
        };
        if let Err(outage) = writer.mongo().save_report(report).await {
            tracing::debug!("cannot save the writer's report: {outage}");
        }
        if stopped {
            return;
        }
        pool.flushed.run_until_cancelled(tokio::time::sleep(WriterReport::INTERVAL)).await;
    }
}

/// Apart from the reports, which must go on while a replica set has no majority to make an index with.
async fn keep_expiry(writer: Arc<Writer>) {
    loop {
        let wait = if writer.mongo().ensure_expiry().await.is_ok() { EXPIRY_INTERVAL } else { WriterReport::INTERVAL };
        if !writer.pool.pause(wait).await {
            return;
        }
    }
}
