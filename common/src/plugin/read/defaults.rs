//! The reads that a [`StorageReader`] gets without writing them: each is computed from its samples.

use std::collections::HashMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use bson::RawBsonRef;

use super::{
    AggregateRequest, Batches, IntervalGrid, IntervalSummary, Order, Projection, ReadError, SampleBatch, SampleBatches,
    SampleRequest, SliceSelection, SortKey, StorageReader, SummaryBatches,
};
use crate::{Number, append_equality_key, field};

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

pub(super) async fn aggregate<R: StorageReader + ?Sized>(
    reader: &R,
    selection: &SliceSelection,
    request: &Arc<AggregateRequest>,
    grid: IntervalGrid,
) -> Result<SummaryBatches, ReadError> {
    // Each sample may have an interval to itself.
    let in_order =
        SampleRequest { batch_samples: request.batch_summaries() as u64, ..SampleRequest::new(Order::OldestFirst) };
    let samples = reader.samples(selection, &in_order).await?;
    Ok(Box::new(SummariesOfSamples { samples, request: request.clone(), grid }))
}

/// Summarises each batch of samples by itself.
struct SummariesOfSamples {
    samples: SampleBatches,
    request: Arc<AggregateRequest>,
    grid: IntervalGrid,
}

#[async_trait]
impl Batches<Vec<IntervalSummary>> for SummariesOfSamples {
    async fn next_batch(&mut self) -> Result<Option<Vec<IntervalSummary>>, ReadError> {
        self.samples.next_batch().await?.map(|batch| self.summarise(&batch)).transpose()
    }

    fn is_finished(&self) -> bool {
        self.samples.is_finished()
    }
}

impl SummariesOfSamples {
    fn summarise(&self, batch: &SampleBatch) -> Result<Vec<IntervalSummary>, ReadError> {
        let mut summaries = Vec::new();
        let mut indexes = HashMap::new();
        for sample in batch.samples().iter() {
            let ts = field(sample, "ts").and_then(Number::of);
            let ts = ts.ok_or_else(|| ReadError::unexpected("a stored sample has no time"))?;
            let number = self.grid.number_of(ts.as_i64());
            let source = field(sample, "source");
            let mut source_key = Vec::new();
            if self.request.by_source {
                append_equality_key(source.unwrap_or(RawBsonRef::Null), &mut source_key);
            }
            let index = *indexes.entry((number, source_key)).or_insert(summaries.len());
            if index == summaries.len() {
                summaries.push(IntervalSummary::new(&self.request, number, source));
            }
            for (field, summary) in self.request.fields.iter().zip(&mut summaries[index].fields) {
                if let Some(value) = field.value_in(sample) {
                    summary.add_value(&self.request.measures, value.as_raw_bson_ref());
                }
            }
        }
        Ok(summaries)
    }
}
