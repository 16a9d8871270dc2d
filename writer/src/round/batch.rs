//! Step 1: records leave their inboxes as batches.

use std::sync::Arc;
use std::time::Instant;

use hvdf_common::{Outage, PartitionId, Position};

use crate::consume::{Inbox, Record, TakeLimits};
use crate::memory::{MemoryBudget, MemoryPermit};
use crate::partition::{Pace, Schedule, StateGuard};

/// Records of one partition that have left its inbox. It may have none, where there are only offsets to pass.
#[derive(Clone)]
pub(super) struct Batch {
    pub(super) partition: PartitionId,
    pub(super) records: Arc<Vec<Record>>,
    pub(super) bytes: usize,
    /// The bytes that it might have had.
    pub(super) max_bytes: usize,
    /// The offset that follows the records.
    pub(super) end: i64,
    /// Since when they have waited.
    pub(super) since: Instant,
}

impl Batch {
    pub(super) fn first_position(&self) -> Option<Position> {
        self.records.first().map(|record| Position { partition: self.partition, offset: record.offset, index: 0 })
    }

    /// Returns the records from an offset on to the inbox, unless that is all of them.
    pub(super) fn end_before(&mut self, offset: i64, inbox: &Inbox) {
        let kept = self.records.partition_point(|record| record.offset < offset);
        if kept > 0 && kept < self.records.len() {
            let rest = Arc::make_mut(&mut self.records).split_off(kept);
            self.end = rest[0].offset;
            self.bytes = self.records.iter().map(Record::bytes).sum();
            inbox.put_back(rest, self.since);
        }
    }

    pub(super) fn oldest_ms(&self) -> Option<i64> {
        self.records.first().map(|record| record.timestamp_ms)
    }
}

/// One batch for each partition, in their order.
pub(super) async fn take(
    memory: &MemoryBudget,
    partitions: &[StateGuard<'_>],
    pace: &Pace,
) -> Result<(Vec<Batch>, MemoryPermit), Outage> {
    let inboxes: Vec<&Inbox> = partitions.iter().map(|state| &*state.partition.inbox).collect();
    let max_bytes = (pace.round_bytes() / inboxes.len()).min(pace.limits.batch_bytes);
    let waiting = inboxes.iter().map(|inbox| inbox.waiting()).collect::<Result<Vec<_>, _>>()?;
    // A record is never split, so the first may be larger than a batch.
    let sizes: Vec<usize> = inboxes
        .iter()
        .zip(&waiting)
        .map(|(inbox, waiting)| waiting.bytes.min(max_bytes).max(inbox.first_bytes()))
        .collect();
    let permit = if pace.only_summarizes {
        memory.reserve_to_summarize(sizes.iter().sum()).await
    } else {
        memory.reserve_to_store(sizes.iter().sum()).await
    };

    // Of a backlog, the batches end at about one time. Each partition gets the same bytes in a fetch, so one with fewer
    // sources would otherwise run ever further ahead, and MongoDB would write each page once for each partition.
    let mut until_ms = i64::MAX;
    if inboxes.len() > 1 && waiting.iter().any(|waiting| waiting.bytes > max_bytes) {
        until_ms = inboxes.iter().filter_map(|inbox| inbox.time_within(max_bytes)).fold(until_ms, i64::min);
    }

    let mut batches = Vec::with_capacity(partitions.len());
    for (index, state) in partitions.iter().enumerate() {
        let limits = TakeLimits { samples: pace.limits.batch_samples, bytes: sizes[index], until_ms };
        let (records, end) = inboxes[index].take(limits);
        let batch = Batch {
            partition: state.progress.partition,
            bytes: records.iter().map(Record::bytes).sum(),
            records: Arc::new(records),
            max_bytes,
            end,
            since: waiting[index].since.unwrap_or_else(Instant::now),
        };
        state.partition.status.took_batch(batch.oldest_ms());
        batches.push(batch);
    }
    Ok((batches, permit))
}

/// Returns batches that were cut under an earlier configuration, to be cut again at its new pace.
pub(super) fn put_back(partitions: &mut [StateGuard<'_>], batches: Vec<Batch>, pace: Pace) {
    for (state, batch) in partitions.iter_mut().zip(batches) {
        state.schedule = Schedule { pace, rests_until: None };
        state.partition.inbox.put_back(Arc::unwrap_or_clone(batch.records), batch.since);
    }
}
