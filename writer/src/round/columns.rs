//! Steps 3 to 6 for records of columns whose samples go straight to a storage that takes columns. The records are joined
//! into one table, and no sample is built.
//!
//! This way is only for batches in which nothing is amiss. At a damaged record, a dead letter, a delete to heed, a time
//! that is not converted yet, a refusal or a panic it gives up, and the round takes the usual steps. That does no harm,
//! since storing a sample again changes nothing.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use futures_util::future::join_all;
use hvdf_columns::Table;
use hvdf_common::plugin::{ColumnBatch, Refusals};
use hvdf_common::record::COLUMNS_FORMAT;
use hvdf_common::{Outage, Position, Refusal, SliceName, catch_panic};

use super::batch::Batch;
use super::claim::repeated_offsets;
use super::destination::Destination;
use super::sift;
use super::store::SLICES_AT_ONCE;
use super::without_fields::WithoutFields;
use crate::consume::Record;
use crate::metrics;
use crate::panic::catch_panic_async;
use crate::stall::Stall;

/// Answers whether the batches are stored. The storage gets at most `max_samples` of each at a time.
pub(super) async fn store(destination: &Destination, batches: &[Batch], max_samples: usize) -> Result<bool, Stall> {
    let channel = &destination.channel;
    let is_columns = |batch: &Batch| batch.records.iter().all(|record| record.format() == Some(COLUMNS_FORMAT));
    if !(channel.only_stores() && channel.storage.takes_columns() && batches.iter().all(is_columns)) {
        return Ok(false);
    }
    let stall = |outage| destination.stall(outage);
    if !sift::keeps_all(destination, batches).await.map_err(stall)? {
        return Ok(false);
    }
    let Some(joined) = join(destination, batches).await.map_err(stall)? else { return Ok(false) };
    let count = joined.len();
    let max_samples = max_samples.saturating_mul(batches.len());
    let pieces = if count > max_samples {
        (0..count).step_by(max_samples).map(|start| joined.range(start..count.min(start + max_samples))).collect()
    } else {
        Vec::from_iter((count > 0).then_some(joined))
    };
    let sizes: Vec<usize> = pieces.iter().map(ColumnBatch::len).collect();
    for piece in pieces {
        if !store_by_slice(destination, piece).await.map_err(stall)? {
            return Ok(false);
        }
    }
    if destination.read_again().await.map_err(stall)?.entry.generation != channel.generation {
        return Ok(false);
    }
    sizes.into_iter().for_each(metrics::batch);
    metrics::stored(count, 0);
    Ok(true)
}

/// The samples of the records that repeat no other.
async fn join(destination: &Destination, batches: &[Batch]) -> Result<Option<ColumnBatch>, Outage> {
    let count = batches.iter().flat_map(|batch| batch.records.iter()).map(Record::samples).sum();
    let mut table = Table::with_capacity(count, batches.iter().map(|batch| batch.bytes).sum());
    let mut positions = Vec::with_capacity(count);
    for batch in batches {
        if may_have_dead_letters(destination, batch).await? {
            return Ok(None);
        }
        let repeats = repeated_offsets(destination, batch.partition, &batch.records).await?;
        for record in batch.records.iter().filter(|record| !repeats.contains(&record.offset)) {
            if table.add_record(&record.value).is_err() {
                return Ok(None);
            }
            let indexes = 0..(table.rows.len() - positions.len()) as u32;
            positions.extend(indexes.map(|index| Position {
                partition: batch.partition,
                offset: record.offset,
                index,
            }));
        }
    }
    Ok(Some(ColumnBatch::new(table, positions)))
}

async fn may_have_dead_letters(destination: &Destination, batch: &Batch) -> Result<bool, Outage> {
    let (Some(first), Some(last), true) = (batch.records.first(), batch.records.last(), destination.is_catching_up)
    else {
        return Ok(false);
    };
    let Destination { mongo, channel, .. } = destination;
    Ok(!mongo.dead_letter_positions(&channel.key, batch.partition, first.offset..=last.offset).await?.is_empty())
}

async fn store_by_slice(destination: &Destination, batch: ColumnBatch) -> Result<bool, Outage> {
    let Ok(Some(by_slice)) = catch_panic(|| group_by_slice(destination, batch)) else { return Ok(false) };
    let without_fields = WithoutFields::default();
    for chunk in by_slice.chunks(SLICES_AT_ONCE) {
        // Each runs to its end, also after another has failed.
        let outcomes =
            join_all(chunk.iter().map(|(name, batch)| store_in_slice(destination, *name, batch, &without_fields)))
                .await;
        if outcomes.into_iter().collect::<Result<Vec<bool>, _>>()?.contains(&false) {
            return Ok(false);
        }
    }
    without_fields.count(destination).await?;
    Ok(true)
}

/// The batch has at least one sample. `None` unless all are at home in the configuration's generation.
fn group_by_slice(destination: &Destination, batch: ColumnBatch) -> Option<Vec<(SliceName, ColumnBatch)>> {
    let times = || (0..batch.len()).map(|index| batch.ts(index));
    let is_current = |name: &SliceName| name.generation == destination.channel.generation;
    if let Some(name) = destination.only_slice_of(times()) {
        return Some(vec![(name, batch)]);
    }
    let mut indexes = BTreeMap::<SliceName, Vec<u32>>::new();
    for (ts, index) in times().zip(0..) {
        indexes.entry(destination.slice_of(ts).filter(is_current)?).or_default().push(index);
    }
    Some(indexes.into_iter().map(|(name, indexes)| (name, batch.select(&indexes))).collect())
}

async fn store_in_slice(
    destination: &Destination,
    name: SliceName,
    batch: &ColumnBatch,
    without_fields: &WithoutFields,
) -> Result<bool, Outage> {
    let slice = destination.slice_to_write(name).await?;
    let refusals = NoRefusals { were_made: AtomicBool::new(false), without_fields };
    match catch_panic_async(destination.channel.storage.store_columns(&slice, batch, &refusals)).await {
        Ok(outcome) if !refusals.were_made.load(Ordering::Relaxed) => outcome.map(|()| true),
        _ => Ok(false),
    }
}

/// Stops a storage at its first refusal, as an outage would.
struct NoRefusals<'a> {
    were_made: AtomicBool,
    without_fields: &'a WithoutFields,
}

#[async_trait]
impl Refusals for NoRefusals<'_> {
    async fn refuse(&self, refusals: Vec<Refusal>) -> Result<(), Outage> {
        if refusals.is_empty() {
            return Ok(());
        }
        self.were_made.store(true, Ordering::Relaxed);
        Err(Outage::new("the batch is stored again, with its dead letters"))
    }

    fn note_without_fields(&self, positions: &[Position]) {
        self.without_fields.add(positions);
    }
}
