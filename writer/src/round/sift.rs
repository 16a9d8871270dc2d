//! Between the interceptors and the storage: holds back the samples that were sent after a range delete which has not ended,
//! and leaves out the deleted ones that a replay would bring back.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use bson::{RawBson, RawBsonRef};
use hvdf_common::mongo::RangeDelete;
use hvdf_common::{ChannelKey, Outage, Position, Sample, catch_panic, equality_key};
use itertools::Itertools;

use super::batch::Batch;
use super::destination::Destination;
use super::intercept::Intercepted;
use super::lookup::Lookup;
use crate::partition::StateGuard;
use crate::stall::Stall;

struct Range {
    delete: RangeDelete,
    has_ended: bool,
    /// Their equality keys. `None` means all.
    sources: Option<HashSet<Vec<u8>>>,
    has_filter: bool,
}

/// Ends each batch at the cuts that it straddles, since a delete waits for the samples before its cut, and those after it
/// may wait for the delete. The cuts of listeners' channels come from the cache, which a retry finds up to date.
pub(super) fn end_batches_at_cuts(destination: &Destination, partitions: &[StateGuard<'_>], batches: &mut [Batch]) {
    let pool = &destination.writer.pool;
    let mut entries = vec![destination.entry.clone()];
    let mut channels = vec![destination.channel.clone()];
    let mut seen = BTreeSet::new();
    while let Some(channel) = channels.pop() {
        for name in channel.forwards_to().filter(|name| seen.insert((*name).clone())) {
            let entry = pool.cached_entry(&ChannelKey { feed: channel.key.feed.clone(), channel: name.clone() });
            channels.extend(pool.context.channel(&entry).ok());
            entries.push(entry);
        }
    }
    for delete in entries.iter().flat_map(|entry| &entry.range_deletes) {
        for (state, batch) in partitions.iter().zip(&mut *batches) {
            batch.end_before(delete.cut_in(batch.partition), &state.partition.inbox);
        }
    }
}

/// Whether [`sift`] would keep all of these batches, whatever their samples are.
pub(super) async fn keeps_all(destination: &Destination, batches: &[Batch]) -> Result<bool, Outage> {
    Ok(concerning(destination, batches.iter().filter_map(Batch::first_position)).await?.is_empty()
        && !(may_meet_deleted_ids(destination) && destination.mongo.has_deleted_ids(&destination.channel.key).await?))
}

fn may_meet_deleted_ids(destination: &Destination) -> bool {
    destination.entry.generation > 0 && destination.is_catching_up
}

/// The range deletes that may concern some samples, given the first position of each of their partitions.
async fn concerning(destination: &Destination, firsts: impl Iterator<Item = Position>) -> Result<Vec<Range>, Outage> {
    let Destination { mongo, entry, .. } = destination;
    let mut ended = BTreeMap::new();
    if entry.has_range_deletes && destination.is_catching_up {
        for first in firsts {
            ended
                .extend(mongo.deletes_reaching(&entry.key, first).await?.into_iter().map(|delete| (delete.id, delete)));
        }
    }
    let pending = entry.range_deletes.iter().map(|delete| Range::new(delete.clone(), false));
    pending.chain(ended.into_values().map(|delete| Range::new(delete, true))).collect()
}

pub(super) async fn sift(destination: &Destination, samples: &mut Intercepted<'_>) -> Result<(), Stall> {
    let stall = |outage| destination.stall(outage);
    if may_meet_deleted_ids(destination) {
        sift_by_ids(destination, samples).await.map_err(stall)?;
    }
    if destination.entry.has_range_deletes {
        sift_by_ranges(destination, samples).await.map_err(stall)?;
    }
    Ok(())
}

async fn sift_by_ids(destination: &Destination, samples: &mut Intercepted<'_>) -> Result<(), Outage> {
    let Some((first, last)) = samples.kept.iter().map(Sample::generated_id).minmax().into_option() else {
        return Ok(());
    };
    let deleted = destination.mongo.deleted_ids(&destination.channel.key, first..=last).await?;
    if !deleted.is_empty() {
        samples.kept.to_mut().retain(|sample| !deleted.contains(&sample.generated_id()));
    }
    Ok(())
}

async fn sift_by_ranges(destination: &Destination, samples: &mut Intercepted<'_>) -> Result<(), Outage> {
    let mut firsts = BTreeMap::new();
    for position in samples.kept.iter().map(Sample::position) {
        firsts.entry(position.partition).or_insert(position);
    }
    let mut ranges = concerning(destination, firsts.into_values()).await?;
    if ranges.is_empty() {
        return Ok(());
    }
    let channel = &destination.channel;
    let time_of = |sample: &Sample| catch_panic(|| channel.storage.document_time(sample.ts())).unwrap_or(sample.ts());
    let times: Vec<i64> = samples.kept.iter().map(|sample| time_of(sample).millis()).collect();
    let (oldest, newest) = times.iter().copied().minmax().into_option().unwrap_or_default();
    ranges.retain(|range| !range.delete.window().within(oldest, newest).is_empty());

    let mut kept = Vec::with_capacity(times.len());
    let mut lookup = Lookup::new(destination);
    for (sample, time) in samples.kept.iter().zip(times) {
        let mut own = ranges.iter().filter(|range| range.delete.window().contains(time) && range.has_source_of(sample));
        match own.clone().find(|range| range.delete.count.is_some() && range.cuts_after(sample)) {
            // It was stored before the delete, so the storage has it if and only if the filter spared it.
            Some(range) if range.has_filter && !channel.listeners.is_empty() && lookup.is_stored(sample).await? => {
                samples.stored_before.push(sample.clone());
            }
            Some(_) => {}
            None if own.any(|range| !range.has_ended && !range.cuts_after(sample)) => {
                return Err(Outage::stale("its samples wait for a range delete that was sent before them"));
            }
            None => kept.push(sample.clone()),
        }
    }
    samples.kept = kept.into();
    Ok(())
}

impl Range {
    fn new(delete: RangeDelete, has_ended: bool) -> Result<Self, Outage> {
        let conditions = delete.conditions()?;
        let key = |source| RawBson::try_from(source).map(|source| equality_key(source.as_raw_bson_ref()));
        let sources = conditions.sources.map(|sources| sources.into_iter().map(key).collect()).transpose()?;
        Ok(Self { delete, has_ended, sources, has_filter: conditions.filter.is_some() })
    }

    fn cuts_after(&self, sample: &Sample) -> bool {
        sample.position().offset < self.delete.cut_in(sample.position().partition)
    }

    /// As in a read, a source also finds an array that has it.
    fn has_source_of(&self, sample: &Sample) -> bool {
        let Some(sources) = &self.sources else { return true };
        let source = sample.source().unwrap_or(RawBsonRef::Null);
        let items = source.as_array().into_iter().flatten().map_while(Result::ok);
        [source].into_iter().chain(items).any(|source| sources.contains(&equality_key(source)))
    }
}
