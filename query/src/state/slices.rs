//! What a channel holds: its slices with their estimated counts and sizes, and the indexes that they lack.

use std::time::Duration;

use bson::{Bson, Document, RawDocumentBuf, doc};
use futures_util::TryStreamExt;
use hvdf_common::mongo::error_code;
use hvdf_common::plugin::read::ReadError;
use hvdf_common::{ChannelKey, Number, SliceId};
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
    /// Oldest first.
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
        key: &ChannelKey,
        samples: Option<&Selection>,
        ids: &[SliceId],
    ) -> Result<Self, ReadError> {
        let mut deadline = reader.metadata_deadline();
        let database = reader.mongo().feed(&key.feed);
        let describe = |&id: &SliceId| {
            let collection = database.collection(&id.collection(&key.channel));
            describe_slice(collection, id, samples.cloned(), deadline.max_time())
        };
        let steps = ids.iter().map(describe).collect();
        let slices: Vec<_> = deadline.run_each(steps).await?.into_iter().flatten().collect();
        let count = slices.iter().map(|slice| slice.count).sum();
        let bytes = slices.iter().map(|slice| slice.bytes).sum();
        let mut stored = Self { count, bytes, slices, ..Self::default() };
        if let Some(samples) = samples {
            stored.suggested_tasks = suggested_tasks(samples, ids, &mut deadline).await?;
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
    samples: Option<Selection>,
    max_time: Duration,
) -> Result<Option<Slice>, ReadError> {
    let Some(mut slice) = collection_stats(&collection).await? else { return Ok(None) };
    if let Some(samples) = samples
        && let Some(span) = samples.channel.slicing.span_ms(id)
    {
        let whole_slice = samples.whole_slice(id, max_time);
        slice.count = samples.storage.estimate_count(&whole_slice, slice.count.max(0) as u64).await? as i64;
        if id != SliceId::Whole {
            slice.from = Some(*span.start());
            slice.to = Some(span.end().saturating_add(1));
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
async fn suggested_tasks(
    samples: &Selection,
    ids: &[SliceId],
    deadline: &mut Deadline,
) -> Result<Vec<Value>, ReadError> {
    let mut missing: Vec<Document> = Vec::new();
    for id in ids.first().into_iter().chain(ids.iter().skip(1).last()) {
        let storage = samples.storage.clone();
        let whole_slice = samples.whole_slice(*id, deadline.max_time());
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
