//! What a channel holds: its slices with MongoDB's running counts and sizes, and the indexes that they lack.

use std::sync::Arc;

use bson::{Bson, Document, RawDocumentBuf, doc};
use futures_util::TryStreamExt;
use hvdf_common::channel::Channel;
use hvdf_common::{ChannelKey, SliceId};
use mongodb::Collection;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::budget::Budget;
use crate::error::{ReadError, is_gone};
use crate::reader::Reader;
use crate::request::Criteria;
use crate::select::{Indexes, Selection, whole_number};

#[derive(Default, Serialize, ToSchema)]
#[schema(as = ChannelContents)]
pub(super) struct Stored {
    /// Documents: samples, or rollups.
    count: i64,
    /// Their size before compression.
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

#[derive(Default, Serialize, ToSchema)]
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
    pub(super) async fn read(
        reader: &Reader,
        key: &ChannelKey,
        channel: Option<Arc<Channel>>,
        ids: Vec<SliceId>,
    ) -> Result<Self, ReadError> {
        let (mut budget, database) = (reader.records_budget(), reader.mongo().feed(&key.feed));
        let describe = |id: &SliceId| {
            let span =
                channel.as_ref().filter(|_| *id != SliceId::Whole).and_then(|channel| channel.slicing.span_ms(*id));
            let (from, to) = span.map(|span| (*span.start(), span.end().saturating_add(1))).unzip();
            let name = id.collection(&key.channel);
            measure(database.collection(&name), Slice { name, from, to, ..Slice::default() })
        };
        let steps = ids.iter().map(describe).collect();
        let slices: Vec<_> = budget.run_each(steps).await?.into_iter().flatten().collect();
        let (count, bytes) = slices.iter().fold((0, 0), |sums, slice| (sums.0 + slice.count, sums.1 + slice.bytes));
        let mut stored = Self { count, bytes, slices, ..Self::default() };
        if let Some(channel) = channel {
            let all = Selection::new(reader.context.mongo(), channel, ids.clone(), Criteria::default());
            stored.suggested_tasks = suggested_tasks(&all, &ids, &mut budget).await?;
            // Without its index this is a scan, and the state that names the index must not fail for want of it.
            let extent = match all.extent(&mut budget).await {
                Err(ReadError::TimeLimit) => None,
                extent => extent?,
            };
            (stored.first, stored.last) = extent.map(|extent| (extent.first, extent.last)).unzip();
        }
        Ok(stored)
    }
}

/// `None` where the slice has just been dropped.
async fn measure(collection: Collection<RawDocumentBuf>, mut slice: Slice) -> Result<Option<Slice>, ReadError> {
    let sizes = ["count", "size", "storageSize", "totalIndexSize"];
    let wanted: Document = sizes.iter().map(|key| ((*key).to_owned(), format!("$storageStats.{key}").into())).collect();
    let pipeline = [doc! { "$collStats": { "storageStats": {} } }, doc! { "$project": wanted }];
    let shards: Vec<RawDocumentBuf> = match collection.aggregate(pipeline).with_type().await {
        Err(error) if is_gone(&error) => return Ok(None),
        found => found?.try_collect().await?,
    };
    let total = |key| shards.iter().filter_map(|shard| whole_number(shard.get(key).ok()??)).sum();
    [slice.count, slice.bytes, slice.disk_bytes, slice.index_bytes] = sizes.map(total);
    Ok(Some(slice))
}

/// Looks at the oldest slice, which may be the original HVDF's, and at the newest.
async fn suggested_tasks(all: &Selection, ids: &[SliceId], budget: &mut Budget) -> Result<Vec<Value>, ReadError> {
    let mut missing: Vec<Document> = Vec::new();
    for id in ids.first().into_iter().chain(ids.iter().skip(1).last()) {
        let collection = all.collection(*id);
        let indexes = budget.run(async move { Indexes::of(&collection).await }).await?;
        missing
            .extend(indexes.missing(all.layout).into_iter().filter(|keys| !missing.contains(keys)).collect::<Vec<_>>());
    }
    let indexes: Vec<_> =
        missing.into_iter().map(|keys| json!({"keys": Bson::from(keys).into_relaxed_extjson()})).collect();
    let task = json!({"type": "ensure_indexes", "period": {"minutes": 1}, "config": {"indexes": indexes}});
    Ok(if indexes.is_empty() { Vec::new() } else { vec![task] })
}
