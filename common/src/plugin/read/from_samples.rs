//! An aggregate that is computed from a storage's samples, read in the order of time.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use bson::{RawBson, RawBsonRef, RawDocument};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    AggregateRequest, Batches, Counter, IntervalGrid, IntervalSummary, Measure, Order, ReadError, SampleBatches,
    SampleRequest, SliceSelection, StorageReader, SummaryBatches,
};
use crate::{Number, append_equality_key, field};

/// Computes any aggregate from [`StorageReader::samples`]. A storage with a faster way can leave to it the requests that
/// it has none for.
pub async fn aggregate_samples<R: StorageReader + ?Sized>(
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
        let Some(samples) = self.samples.next_batch().await? else { return Ok(None) };
        let mut batch = Batch::default();
        for sample in samples.samples().iter() {
            batch.add(&self.request, &self.grid, sample)?;
        }
        Ok(Some(batch.finish()))
    }

    fn is_finished(&self) -> bool {
        self.samples.is_finished()
    }
}

#[derive(Default)]
struct Batch {
    summaries: Vec<IntervalSummary>,
    /// The index of each summary, by its interval's number and its group's equality keys.
    indexes: HashMap<Vec<u8>, usize>,
    /// By the source's hash and the field's index.
    counters: HashMap<(u64, usize), Counter>,
    /// Room for a key.
    key: Vec<u8>,
}

impl Batch {
    fn add(&mut self, request: &AggregateRequest, grid: &IntervalGrid, sample: &RawDocument) -> Result<(), ReadError> {
        let ts = field(sample, "ts").and_then(Number::of);
        let ts = ts.ok_or_else(|| ReadError::unexpected("a stored sample has no time"))?;
        let index = self.summary_index(request, grid.number_of(ts.as_i64()), sample);
        let counter_source = request.needs_any(&[Measure::Increase]).then(|| self.source_hash(sample));
        for (field, summary) in self.summaries[index].fields.iter_mut().enumerate() {
            let Some(value) = request.fields[field].value_in(sample) else { continue };
            summary.add_value(&request.measures, value.as_raw_bson_ref());
            if let Some(source) = counter_source {
                let number = Number::except_nan(value.as_raw_bson_ref());
                self.counters.entry((source, field)).or_default().add(number.into_iter(), index, summary);
            }
        }
        Ok(())
    }

    fn summary_index(&mut self, request: &AggregateRequest, number: i64, sample: &RawDocument) -> usize {
        let group: Vec<_> = request.by.iter().map(|path| path.value_in(sample).unwrap_or(RawBson::Null)).collect();
        self.key.clear();
        self.key.extend_from_slice(&number.to_le_bytes());
        group.iter().for_each(|value| append_equality_key(value.as_raw_bson_ref(), &mut self.key));
        if let Some(index) = self.indexes.get(&self.key) {
            return *index;
        }
        self.indexes.insert(self.key.clone(), self.summaries.len());
        self.summaries.push(IntervalSummary::new(request, number, group));
        self.summaries.len() - 1
    }

    fn source_hash(&mut self, sample: &RawDocument) -> u64 {
        self.key.clear();
        append_equality_key(field(sample, "source").unwrap_or(RawBsonRef::Null), &mut self.key);
        xxh3_64(&self.key)
    }

    fn finish(mut self) -> Vec<IntervalSummary> {
        for ((source, field), counter) in self.counters {
            if let Some(index) = counter.first_index() {
                counter.finish(source, &mut self.summaries[index].fields[field]);
            }
        }
        self.summaries
    }
}
