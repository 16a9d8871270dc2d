//! The writer's metrics. None has a label for the channel, since there may be thousands: a channel's state has those.

use std::time::Instant;

use hvdf_common::mongo::{CallCounts, ChannelReport};
use hvdf_common::{Outage, Timestamp};
use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};

const STORED: &str = "hvdf_writer_samples_stored_total";
const FILTERED: &str = "hvdf_writer_samples_filtered_total";
const DEAD_LETTERS: &str = "hvdf_writer_dead_letters_total";
const LOST: &str = "hvdf_writer_records_lost_total";
const RETRIES: &str = "hvdf_writer_retries_total";
const TASK_RUNS: &str = "hvdf_writer_task_runs_total";
const CALLS: &str = "hvdf_writer_listener_calls_total";
const BATCH: &str = "hvdf_writer_batch_samples";
const WRITE: &str = "hvdf_writer_write_duration_seconds";
const END_TO_END: &str = "hvdf_writer_end_to_end_seconds";
const LAG: &str = "hvdf_writer_lag_records";
const LAG_AGE: &str = "hvdf_writer_lag_seconds";
const PARTITIONS: &str = "hvdf_writer_partitions";
const STALLED: &str = "hvdf_writer_stalled_channels";
const KEPT_CALLS: &str = "hvdf_writer_kept_calls";

pub(crate) fn describe() {
    describe_counter!(STORED, "Samples that storage took, replays included.");
    describe_counter!(FILTERED, "Samples that an interceptor dropped on purpose.");
    describe_counter!(DEAD_LETTERS, "Samples and unreadable records that became dead letters.");
    describe_counter!(LOST, "Records that Kafka removed before they were stored.");
    describe_counter!(RETRIES, "Times that a partition started again from its progress, by cause: outage or stale.");
    describe_counter!(TASK_RUNS, "Runs of channels' tasks, by result: ok or failed.");
    describe_counter!(CALLS, "Calls to listeners, by result: ok or failed.");
    describe_histogram!(BATCH, "Samples in a batch.");
    describe_histogram!(WRITE, "Time from the start of a batch until its progress is recorded.");
    describe_histogram!(END_TO_END, "Time from the Kafka timestamp of a batch's first record until its progress.");
    describe_gauge!(LAG, "Records of this writer's partitions that are not stored yet.");
    describe_gauge!(LAG_AGE, "Age of the oldest of them that the writer has fetched.");
    describe_gauge!(PARTITIONS, "Partitions that this writer has.");
    describe_gauge!(STALLED, "Channels whose records this writer cannot store.");
    describe_gauge!(
        KEPT_CALLS,
        "Listener calls in the recovery collection, of all writers, by state: waiting or failed."
    );
    // A counter that first appears at 1 shows no increase.
    for name in [STORED, FILTERED, DEAD_LETTERS, LOST] {
        counter!(name).increment(0);
    }
    for (cause, result) in [("outage", "ok"), ("stale", "failed")] {
        counter!(RETRIES, "cause" => cause).increment(0);
        counter!(TASK_RUNS, "result" => result).increment(0);
        counter!(CALLS, "result" => result).increment(0);
    }
}

pub(crate) fn batch(samples: usize) {
    histogram!(BATCH).record(samples as f64);
}

pub(crate) fn stored(stored: usize, filtered: usize) {
    counter!(STORED).increment(stored as u64);
    counter!(FILTERED).increment(filtered as u64);
}

pub(crate) fn batch_done(began: Instant, oldest_ms: i64) {
    histogram!(WRITE).record(began.elapsed());
    histogram!(END_TO_END).record(age_seconds(oldest_ms));
}

pub(crate) fn dead_letters(count: usize) {
    counter!(DEAD_LETTERS).increment(count as u64);
}

pub(crate) fn lost(records: i64) {
    counter!(LOST).increment(records.unsigned_abs());
}

pub(crate) fn retry(outage: &Outage) {
    counter!(RETRIES, "cause" => if outage.is_stale() { "stale" } else { "outage" }).increment(1);
}

pub(crate) fn task_run(ok: bool) {
    counter!(TASK_RUNS, "result" => if ok { "ok" } else { "failed" }).increment(1);
}

pub(crate) fn call(ok: bool) {
    counter!(CALLS, "result" => if ok { "ok" } else { "failed" }).increment(1);
}

pub(crate) fn kept_calls(counts: CallCounts) {
    gauge!(KEPT_CALLS, "state" => "waiting").set(counts.waiting as f64);
    gauge!(KEPT_CALLS, "state" => "failed").set(counts.failed as f64);
}

pub(crate) fn channels(reports: &[ChannelReport]) {
    let oldest = reports.iter().filter_map(|report| report.oldest).min();
    gauge!(LAG).set(reports.iter().map(|report| report.lag).sum::<i64>() as f64);
    gauge!(LAG_AGE).set(oldest.map_or(0.0, |oldest| age_seconds(oldest.timestamp_millis())));
    gauge!(PARTITIONS).set(reports.iter().map(|report| report.all_partitions().count()).sum::<usize>() as f64);
    gauge!(STALLED).set(reports.iter().filter(|report| report.problem.is_some()).count() as f64);
}

fn age_seconds(timestamp_ms: i64) -> f64 {
    Timestamp::now().millis().saturating_sub(timestamp_ms).max(0) as f64 / 1000.0
}
