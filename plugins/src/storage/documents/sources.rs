//! Lists a slice's sources: by a seek from one to the next where an index allows it, and otherwise from its samples.

use bson::{Bson, RawBsonRef, doc};
use futures_util::TryStreamExt;
use hvdf_common::field;
use hvdf_common::plugin::read::{Documents, Order, ReadError, SliceSelection, SourceList};

use super::{DocumentReader, run_pipeline};

const BATCH_SOURCES: usize = 10_000;

pub(super) async fn list(reader: &DocumentReader, slice: &SliceSelection, list: &SourceList) -> Result<(), ReadError> {
    list.check_open()?;
    let by_source = if slice.filter.is_none() { reader.ids.indexed_sort_by_source(slice).await? } else { None };
    let Some(by_source) = by_source else { return list.add_from_samples(reader, slice).await };

    let path = reader.ids.source_path();
    let mut filter = reader.query(slice, Order::NewestFirst).await?.filter;
    // MongoDB seeks only with a condition on the source, and all meet this one.
    filter.insert(path, doc! { "$gte": Bson::MinKey });
    let stages = vec![doc! { "$sort": by_source }, doc! { "$group": { "_id": format!("${path}") } }];
    let mut replies = run_pipeline(slice, filter, stages, BATCH_SOURCES, true).await?;
    while let Some(reply) = replies.try_next().await? {
        list.add(Documents::from_reply(reply)?.iter().map(|group| field(group, "_id").unwrap_or(RawBsonRef::Null)))?;
        list.check_open()?;
    }
    Ok(())
}
