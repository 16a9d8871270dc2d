//! What raw samples and rollups under the id `{source, ts}` share. Such ids sort by source first, so the documents of
//! one source are one range of the `_id` index.

use bson::{Bson, Document, RawBsonRef, RawDocument, doc};
use hvdf_common::plugin::read::{Order, ReadError, SliceSelection, SortKey, Window};

use super::layout::bound_conditions;
use super::{IdLayout, Plan, key_with_time};

pub(crate) const TIME_PATH: &str = "_id.ts";

pub(crate) fn sort_key(document: &RawDocument) -> Result<SortKey, ReadError> {
    let holder = document.get("_id")?.and_then(RawBsonRef::as_document).unwrap_or(document);
    key_with_time(document, holder.get("ts")?)
}

/// The source that a selection names, if it names just one and that is not null.
pub(crate) fn only_source(selection: &SliceSelection) -> Option<&Bson> {
    match selection.sources.as_deref() {
        Some([source]) if *source != Bson::Null => Some(source),
        _ => None,
    }
}

pub(crate) fn plan_for_source(layout: &dyn IdLayout, source: &Bson, selection: &SliceSelection, order: Order) -> Plan {
    let mut conditions = vec![ids_of_source(source, selection.window)];
    conditions.extend(bound_conditions(layout, selection));
    Plan { conditions, sort: doc! { "_id": order.sign() } }
}

pub(crate) fn ids_of_source(source: &Bson, window: Window) -> Document {
    let id = |ts: i64| doc! { "source": source, "ts": ts };
    doc! { "_id": { "$gte": id(window.first), "$lte": id(window.last) } }
}
