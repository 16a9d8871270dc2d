//! What a channel holds: its slices with their estimated counts and sizes, and the indexes that they lack.

use std::sync::Arc;
use std::time::Duration;

use bson::{Bson, Document, RawDocumentBuf, doc};
use futures_util::TryStreamExt;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, error_code};
use hvdf_common::plugin::read::{ReadError, SliceSelection};
use hvdf_common::{Number, SliceId, SliceName};
use mongodb::Collection;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::deadline::Deadline;
use crate::reader::Reader;
use crate::select::Selection;

const NAMESPACE_NOT_FOUND: i32 = 26;

#[derive(Default, Serialize, ToSchema)]
#[schema(as = ChannelContents)]
pub(super) struct Stored {
    /// Samples, or rollups.
    count: i64,
    /// The size of their documents before compression.
    bytes: i64,
    /// The time of the oldest.
    first: Option<i64>,
    /// The time of the newest.
    last: Option<i64>,
    /// Oldest first. During a conversion, those of the former layout come before the others.
    slices: Vec<Slice>,
    /// Entries for the configuration's `tasks`, without which the newest samples of a source, or of all, need a scan.
    suggested_tasks: Vec<Value>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = SliceState)]
struct Slice {
    /// The collection.
    name: String,
    /// The first time that it can hold. Null without slicing.
    from: Option<i64>,
    /// The first time past it.
    to: Option<i64>,
    count: i64,
    bytes: i64,
    disk_bytes: i64,
    index_bytes: i64,
}

impl Stored {
    /// `samples` selects all of the channel. Without it, because the channel cannot be built, documents are counted.
    pub(super) async fn read(
        reader: &Reader,
        entry: &CatalogEntry,
        samples: Option<&Selection>,
        names: &[SliceName],
    ) -> Result<Self, ReadError> {
        let mut deadline = reader.metadata_deadline();
        let database = reader.mongo().feed(&entry.key.feed);
        let describe = |&name: &SliceName| {
            let collection = database.collection(&name.collection(&entry.key.channel));
            let layout = samples.and_then(|samples| samples.channel.layout_of(name.generation)).cloned();
            describe_slice(collection, name.id, layout, deadline.max_time())
        };
        let steps = names.iter().map(describe).collect();
        let described = names.iter().zip(deadline.run_each(steps).await?);
        let mut stored = Self::default();
        // Of a conversion's former slices, only what has not been copied counts.
        let uncopied = entry.copy_progress().and_then(|progress| Some((progress.total? - progress.copied).max(0)));
        let is_copied = entry.copy_progress().is_none_or(|progress| progress.left().is_empty());
        stored.count = uncopied.filter(|_| !is_copied).unwrap_or(0);
        for (name, slice) in described.filter_map(|(name, slice)| Some((name, slice?))) {
            let is_untouched = !is_copied && uncopied.is_none() && name.generation + 1 == entry.generation;
            if name.generation == entry.generation || is_untouched {
                stored.count += slice.count;
            }
            stored.bytes += slice.bytes;
            stored.slices.push(slice);
        }
        if let Some(samples) = samples {
            stored.suggested_tasks = suggested_tasks(samples, &mut deadline).await?;
            // Without its index this is a scan, and the state that names the index must not fail for lack of it.
            let extent = match samples.extent(&mut deadline).await {
                Err(ReadError::TimeLimit) => None,
                extent => extent?,
            };
            (stored.first, stored.last) = extent.map(|extent| (extent.first, extent.last)).unzip();
        }
        Ok(stored)
    }
}

/// `None` where the slice has just been dropped.
async fn describe_slice(
    collection: Collection<RawDocumentBuf>,
    id: SliceId,
    layout: Option<Arc<Channel>>,
    max_time: Duration,
) -> Result<Option<Slice>, ReadError> {
    let Some(mut slice) = collection_stats(&collection).await? else { return Ok(None) };
    if let Some(layout) = layout
        && let Some(span) = layout.span(id)
    {
        let whole_slice = SliceSelection::new(collection, span, max_time);
        let storage = hvdf_plugins::reader_of(&*layout.storage);
        slice.count = storage.estimate_count(&whole_slice, slice.count.max(0) as u64).await? as i64;
        if id != SliceId::Whole {
            slice.from = Some(span.first);
            slice.to = Some(span.last + 1);
        }
    }
    Ok(Some(slice))
}

async fn collection_stats(collection: &Collection<RawDocumentBuf>) -> Result<Option<Slice>, ReadError> {
    let keys = ["count", "size", "storageSize", "totalIndexSize"];
    let wanted: Document = keys.iter().map(|key| ((*key).to_owned(), format!("$storageStats.{key}").into())).collect();
    let pipeline = [doc! { "$collStats": { "storageStats": {} } }, doc! { "$project": wanted }];
    let shards: Vec<RawDocumentBuf> = match collection.aggregate(pipeline).with_type().await {
        Err(error) if error_code(&error) == Some(NAMESPACE_NOT_FOUND) => return Ok(None),
        found => found?.try_collect().await?,
    };
    let total = |key| shards.iter().filter_map(|shard| Number::of(shard.get(key).ok()??)).map(Number::as_i64).sum();
    let [count, bytes, disk_bytes, index_bytes] = keys.map(total);
    Ok(Some(Slice { name: collection.name().to_owned(), from: None, to: None, count, bytes, disk_bytes, index_bytes }))
}

/// Looks at the oldest slice, which may be the original HVDF's, and at the newest.
async fn suggested_tasks(samples: &Selection, deadline: &mut Deadline) -> Result<Vec<Value>, ReadError> {
    let slices = samples.slices.slices().iter().filter(|slice| slice.layout.generation == samples.channel.generation);
    let mut missing: Vec<Document> = Vec::new();
    for slice in slices.clone().take(1).chain(slices.skip(1).last()) {
        let storage = samples.storage.clone();
        let whole_slice = slice.selection(&samples.mongo, deadline.max_time());
        for keys in deadline.run(async move { storage.missing_indexes(&whole_slice).await }).await? {
            if !missing.contains(&keys) {
                missing.push(keys);
            }
        }
    }
    let indexes: Vec<_> =
        missing.into_iter().map(|keys| json!({"keys": Bson::from(keys).into_relaxed_extjson()})).collect();
    let task = json!({"type": "ensure_indexes", "period": {"minutes": 1}, "config": {"indexes": indexes}});
    Ok(if indexes.is_empty() { Vec::new() } else { vec![task] })
}
