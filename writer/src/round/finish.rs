//! Step 8: records the progress past what the round has journaled, and sets when the next round is due.

use std::time::Instant;

use super::batch::Batch;
use super::deal::RecordsDone;
use super::destination::Destination;
use crate::metrics;
use crate::partition::{Pace, Progress, StateGuard};
use crate::stall::Stall;

pub(super) async fn record_progress(
    destination: &Destination,
    partitions: &mut [StateGuard<'_>],
    batches: &[Batch],
    records_done: &RecordsDone,
) -> Result<(), Stall> {
    let mut moves = Vec::with_capacity(partitions.len());
    for (state, batch) in partitions.iter_mut().zip(batches) {
        let left_over = &batch.records[records_done.get(&batch.partition).copied().unwrap_or(0)..];
        let next_offset = left_over.first().map_or(batch.end, |record| record.offset);
        if !left_over.is_empty() {
            state.partition.inbox.put_back(left_over.to_vec(), batch.since);
        }
        moves.push((&mut state.progress, next_offset));
    }
    let Destination { writer, mongo, channel, .. } = destination;
    Progress::advance(&writer.consumer.group, mongo, &channel.key, moves)
        .await
        .map_err(|outage| destination.stall(outage))
}

pub(super) fn schedule_next(partitions: &mut [StateGuard<'_>], batches: &[Batch], pace: &Pace, began: Instant) {
    let bytes = batches.iter().map(|batch| batch.bytes).sum();
    let was_busy = batches.iter().any(|batch| batch.records.len() > 1);
    let rests_until = was_busy.then(|| began + pace.busy_interval(bytes, began.elapsed()));
    for (state, batch) in partitions.iter_mut().zip(batches) {
        state.schedule.rests_until = rests_until;
        if let Some(oldest_ms) = batch.oldest_ms() {
            state.has_stored = true;
            metrics::batch_done(began, oldest_ms);
        }
        state.partition.status.moved(&state.progress);
    }
}
