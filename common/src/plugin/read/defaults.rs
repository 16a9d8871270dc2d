//! The reads that a [`StorageReader`] gets without writing them: each is computed from its samples.

use std::ops::Bound;
use std::time::Instant;

use super::{
    Order, Projection, ReadError, SampleBatch, SampleBatches, SampleRequest, SliceSelection, SortKey, StorageReader,
};

pub(super) async fn sample_at<R: StorageReader + ?Sized>(
    reader: &R,
    selection: &SliceSelection,
    key: &SortKey,
    projection: &Projection,
) -> Result<Option<SampleBatch>, ReadError> {
    let only_key = SliceSelection {
        window: selection.window.within(key.ts, key.ts),
        lower: Bound::Included(key.clone()),
        upper: Bound::Included(key.clone()),
        ..selection.clone()
    };
    let request =
        SampleRequest { projection: projection.clone(), limit: Some(1), ..SampleRequest::new(Order::OldestFirst) };
    let mut batches = TimedBatches::open(reader, &only_key, &request).await?;
    while let Some(batch) = batches.next().await? {
        if !batch.samples().is_empty() {
            return Ok(Some(batch));
        }
    }
    Ok(None)
}

pub(super) async fn count<R: StorageReader + ?Sized>(reader: &R, selection: &SliceSelection) -> Result<u64, ReadError> {
    let mut batches = TimedBatches::open(reader, selection, &keys_only(Order::OldestFirst)).await?;
    let mut count = 0;
    while let Some(batch) = batches.next().await? {
        count += batch.samples().len() as u64;
    }
    Ok(count)
}

pub(super) async fn key_after_skipping<R: StorageReader + ?Sized>(
    reader: &R,
    selection: &SliceSelection,
    order: Order,
    skip: u64,
) -> Result<Option<SortKey>, ReadError> {
    let request = SampleRequest { limit: skip.checked_add(1), ..keys_only(order) };
    let mut batches = TimedBatches::open(reader, selection, &request).await?;
    let mut left = skip;
    while let Some(batch) = batches.next().await? {
        match left.checked_sub(batch.samples().len() as u64) {
            Some(still_left) => left = still_left,
            None => return batch.key(left as usize).map(Some),
        }
    }
    Ok(None)
}

fn keys_only(order: Order) -> SampleRequest {
    SampleRequest { projection: Projection::only_id(), ..SampleRequest::new(order) }
}

/// Batches that one call reads to their end. The time limit holds for all of them together.
struct TimedBatches {
    batches: SampleBatches,
    until: Instant,
}

impl TimedBatches {
    async fn open<R: StorageReader + ?Sized>(
        reader: &R,
        selection: &SliceSelection,
        request: &SampleRequest,
    ) -> Result<Self, ReadError> {
        let until = Instant::now() + selection.max_time;
        Ok(Self { batches: reader.samples(selection, request).await?, until })
    }

    async fn next(&mut self) -> Result<Option<SampleBatch>, ReadError> {
        if Instant::now() > self.until {
            return Err(ReadError::TimeLimit);
        }
        self.batches.next_batch().await
    }
}
