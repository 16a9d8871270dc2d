//! Samples under `time_only` ids. An id starts with the time, so a window is a range of ids and needs no other index.

use async_trait::async_trait;
use bson::{Bson, Document, RawBsonRef, RawDocument, doc};
use hvdf_common::plugin::read::{Order, ReadError, SliceSelection, SortKey, Window};
use hvdf_common::{Timestamp, time_id, time_of_id};

use crate::storage::documents::{IdLayout, Indexes, Plan, bounds, key_with_time, source_condition};
use crate::storage::packed;

pub(super) struct TimeIds;

#[async_trait]
impl IdLayout for TimeIds {
    fn time_path(&self) -> &'static str {
        "ts"
    }

    fn sort_key(&self, document: &RawDocument) -> Result<SortKey, ReadError> {
        let ts = match document.get("_id")? {
            Some(RawBsonRef::ObjectId(id)) => time_of_id(id).map(|ts| ts.millis().into()),
            _ => document.get("ts")?,
        };
        key_with_time(document, ts)
    }

    /// The key may be from before the channel was converted.
    fn id_in(&self, key: &SortKey) -> Bson {
        packed::id_in_sort_key(key).map_or_else(|| key.id.clone(), Bson::from)
    }

    fn sort(&self, order: Order) -> Document {
        doc! { "_id": order.sign() }
    }

    async fn plan(&self, selection: &SliceSelection, order: Order) -> Result<Plan, ReadError> {
        let first = time_id(Timestamp::new(selection.window.first).unwrap_or(Timestamp::MIN), 0);
        let last = time_id(Timestamp::new(selection.window.last).unwrap_or(Timestamp::MAX), u64::MAX);
        let mut range = doc! { "$gte": first, "$lte": last };
        let mut conditions = Vec::from_iter(source_condition(self, selection));
        for (key, operator) in bounds(selection) {
            // MongoDB tests every condition on every document of a clustered slice, so a bound replaces its end of the
            // range. But a cursor comes from the client, and an id of another time must not move that end outward.
            let id = self.id_in(key);
            if id.as_object_id().and_then(time_of_id).is_some_and(|ts| ts.millis() == key.ts) {
                range.remove(if operator.starts_with("$gt") { "$gte" } else { "$lte" });
                range.insert(operator, id);
            } else {
                conditions.push(doc! { "_id": { operator: id } });
            }
        }
        conditions.insert(0, doc! { "_id": range });
        Ok(Plan { conditions, sort: self.sort(order) })
    }

    async fn indexed_sort_by_source(&self, selection: &SliceSelection) -> Result<Option<Document>, ReadError> {
        Ok(sort_by_source(&Indexes::of(&selection.collection).await?))
    }

    fn useful_indexes(&self, existing: &Indexes) -> Vec<Document> {
        if sort_by_source(existing).is_some() { Vec::new() } else { vec![doc! { "source": 1, "_id": 1 }] }
    }

    /// The time is in two's complement, so the ids of times before 1970 sort after all others.
    fn split_window(&self, window: Window) -> Vec<Window> {
        vec![window.within(i64::MIN, -1), window.within(0, i64::MAX)]
    }

    fn seeks_by_time(&self) -> bool {
        true
    }
}

/// The sort by source and then newest first, if an index gives it. Sources may come in either direction.
fn sort_by_source(indexes: &Indexes) -> Option<Document> {
    indexes.iter().find_map(|keys| match &keys[..] {
        [(source, source_direction), (id, id_direction), ..] if source == "source" && id == "_id" => {
            Some(doc! { "source": -source_direction * id_direction, "_id": -1 })
        }
        _ => None,
    })
}
