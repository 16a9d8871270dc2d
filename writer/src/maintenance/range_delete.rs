//! Applies a channel's first range delete: waits until all before its cut is stored, counts, removes, and ends it.

use std::time::{Duration, Instant};

use bson::DateTime;
use bson::oid::ObjectId;
use hvdf_common::mongo::{CatalogEntry, EndedDelete, RangeDelete};
use hvdf_common::plugin::RangeDeletion;
use hvdf_common::plugin::read::{ReadError, SliceSelection};
use hvdf_common::{Outage, SlicePart, failpoint};
use tokio::sync::Semaphore;

use super::{Step, slice_map, within};
use crate::round::Destination;

/// A delete waits no longer for partitions that do not move. It then leaves their samples that are not stored yet.
const MAX_STANDSTILL: Duration = Duration::from_secs(30);
/// For one command. Ingest has counted the same samples within `query.timeout`.
const MAX_TIME: Duration = Duration::from_mins(5);
/// Work on one slice starts again after this long, in case its connection is dead.
const MAX_SLICE_TIME: Duration = Duration::from_mins(10);
/// Bounds the memory of one process's range deletes.
static AT_ONCE: Semaphore = Semaphore::const_new(2);

#[derive(Default)]
pub(super) struct Deleter {
    /// The delete that waits, how many records it waits for, and since when that has not changed.
    waiting: Option<(ObjectId, i64, Instant)>,
}

impl Deleter {
    pub(super) async fn step(&mut self, destination: &Destination) -> Result<Step, Outage> {
        let Some(delete) = destination.entry.range_deletes.first() else { return Ok(Step::Waits) };
        if delete.count.is_none() && self.waits_for_writers(destination, delete).await? {
            return Ok(Step::Waits);
        }
        let _turn = AT_ONCE.acquire().await;
        let outcome = match delete.count {
            None => count(destination, delete).await,
            Some(_) => remove(destination, delete).await,
        };
        match outcome {
            // Tried again, it would hold back later samples for ever.
            Err(fault @ (ReadError::Refused(_) | ReadError::BadRequest(_))) => {
                end(destination, delete, Some(fault.to_string())).await?
            }
            Err(ReadError::Outage(refusal)) if refusal.is_refusal() => {
                end(destination, delete, Some(refusal.to_string())).await?
            }
            outcome => outcome?,
        }
        Ok(Step::Worked)
    }

    async fn waits_for_writers(&mut self, destination: &Destination, delete: &RangeDelete) -> Result<bool, Outage> {
        let progress = destination.mongo.progress_of(&delete.partitions()).await?;
        let behind = delete.cut.iter().zip(progress).map(|(point, next)| point.position.offset - next.unwrap_or(0));
        let records: i64 = behind.filter(|records| *records > 0).sum();
        let unchanged = self.waiting.filter(|(id, before, _)| (*id, *before) == (delete.id, records));
        let (.., since) = *self.waiting.insert(unchanged.unwrap_or((delete.id, records, Instant::now())));
        Ok(records > 0 && since.elapsed() < MAX_STANDSTILL)
    }
}

/// Moves the cut to the progress, so that a replay may leave out all of the range before it, and saves the count.
async fn count(destination: &Destination, delete: &RangeDelete) -> Result<(), ReadError> {
    let mut counted = delete.clone();
    let progress = destination.mongo.furthest_progress_of(&delete.partitions()).await?;
    counted.cut.iter_mut().zip(progress).for_each(|(point, next)| point.position.offset = next);
    let mut count = 0;
    for part in slice_map(destination).await?.parts_in(delete.window()) {
        count += within(MAX_TIME, part.reader.count(&selection(destination, delete, &part)?)).await?;
    }
    counted.count = Some(count as i64);
    Ok(change_first(destination, delete, |deletes| deletes[0] = counted.clone()).await?)
}

async fn remove(destination: &Destination, delete: &RangeDelete) -> Result<(), ReadError> {
    let Destination { mongo, channel, .. } = destination;
    let map = slice_map(destination).await?;
    for part in map.parts_in(delete.window()).filter(|_| delete.count != Some(0)) {
        let Some(slice) = destination.existing_slice(part.name()).await? else { continue };
        let selection = selection(destination, delete, &part)?;
        let mut deletion = RangeDeletion::new(delete, selection, part.reader, mongo.clone(), channel.key.clone());
        within(MAX_SLICE_TIME, part.layout.storage.delete_range(&slice, &mut deletion)).await?;
        failpoint::crash_at("range-delete-after-slice");
    }
    Ok(end(destination, delete, None).await?)
}

fn selection(destination: &Destination, delete: &RangeDelete, part: &SlicePart) -> Result<SliceSelection, Outage> {
    Ok(delete.conditions()?.applied_to(part.selection(&destination.mongo, MAX_TIME)))
}

async fn end(destination: &Destination, delete: &RangeDelete, failure: Option<String>) -> Result<(), Outage> {
    let Destination { mongo, channel, .. } = destination;
    let ended = EndedDelete { delete: delete.clone(), at: DateTime::now(), failure };
    mongo.keep_ended_delete(&channel.key, &ended).await?;
    change_first(destination, delete, |deletes| _ = deletes.remove(0)).await?;
    let (channel, window) = (channel.key.to_string(), delete.window());
    match ended.failure {
        Some(reason) => tracing::warn!(?channel, ?window, ?reason, "gave up a range delete"),
        None => tracing::info!(?channel, ?window, samples = delete.count, "applied a range delete"),
    }
    Ok(())
}

/// Changes the channel's deletes, if the first is still this one and at the same stage.
async fn change_first(
    destination: &Destination,
    delete: &RangeDelete,
    change: impl Fn(&mut Vec<RangeDelete>),
) -> Result<(), Outage> {
    loop {
        let mut entry = CatalogEntry::clone(&destination.read_again().await?.entry);
        if entry.range_deletes.first().is_none_or(|first| (first.id, first.count) != (delete.id, delete.count)) {
            return Err(Outage::stale("another writer has gone on with the range delete"));
        }
        change(&mut entry.range_deletes);
        if destination.mongo.save_channel(&entry).await?.is_some() {
            return Ok(());
        }
    }
}
