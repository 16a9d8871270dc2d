//! What the reader of one document a sample has to be told by its storage.

use std::ops::Bound;

use async_trait::async_trait;
use bson::{Bson, Document, RawBsonRef, RawDocument, doc};
use hvdf_common::plugin::read::{AggregateRequest, Field, Measure, Order, ReadError, SliceSelection, SortKey, Window};
use hvdf_common::{Number, Period};

use super::Indexes;

/// Where documents keep their time and source, and so how to find and sort them.
#[async_trait]
pub(crate) trait IdLayout: Send + Sync {
    fn time_path(&self) -> &'static str;

    fn source_path(&self) -> &'static str {
        "source"
    }

    /// The root fields that [`sort_key`](Self::sort_key) reads.
    fn key_fields(&self) -> &'static [&'static str] {
        &["_id"]
    }

    fn sort_key(&self, document: &RawDocument) -> Result<SortKey, ReadError>;

    /// The `_id` that a key stands for.
    fn id_in(&self, key: &SortKey) -> Bson {
        key.id.clone()
    }

    /// The sort that gives the order of samples.
    fn sort(&self, order: Order) -> Document {
        doc! { self.time_path(): order.sign(), "_id": order.sign() }
    }

    /// How to find a selection's window, sources and bounds. Its filter is added afterwards.
    async fn plan(&self, selection: &SliceSelection, order: Order) -> Result<Plan, ReadError> {
        Ok(Plan::by_time(self, selection, order))
    }

    /// A sort by source and then newest first, if an index of the slice gives one.
    async fn indexed_sort_by_source(&self, _selection: &SliceSelection) -> Result<Option<Document>, ReadError> {
        Ok(None)
    }

    /// The keys of each index without which the newest samples, of one source or of all, need a scan.
    fn useful_indexes(&self, _existing: &Indexes) -> Vec<Document> {
        vec![self.sort(Order::OldestFirst)]
    }

    /// The root fields of a sample that its document has only inside its `_id`.
    fn fields_in_id(&self) -> &'static [&'static str] {
        &[]
    }

    /// Turns a filter on samples into one on their documents.
    fn stored_filter(&self, filter: Document) -> Document {
        filter
    }

    /// Turns a projection of samples into one of their documents.
    fn stored_projection(&self, projection: Document) -> Document {
        projection
    }

    /// As [`StorageReader::range_includes_start`](super::StorageReader::range_includes_start).
    fn range_includes_start(&self) -> bool {
        false
    }

    /// As [`StorageReader::split_window`](super::StorageReader::split_window).
    fn split_window(&self, window: Window) -> Vec<Window> {
        vec![window]
    }

    /// As [`StorageReader::seeks_by_time`](super::StorageReader::seeks_by_time).
    fn seeks_by_time(&self) -> bool {
        false
    }
}

/// What documents hold beside their id: the values of one sample, or results computed from many.
pub(crate) trait Content: Send + Sync {
    /// The accumulator of a `$group` that takes one measure of a field. `ts` is the expression for a document's time.
    fn accumulator(
        &self,
        request: &AggregateRequest,
        field: &Field,
        measure: Measure,
        ts: &Bson,
    ) -> Result<Document, ReadError>;

    /// The expression for a measure of a field, where each document has that in an encoding that only hvdf can merge.
    fn encoded(&self, _field: &Field, _measure: Measure) -> Option<Bson> {
        None
    }

    /// A condition that leaves out the documents that no read may see.
    fn visible(&self) -> Option<Document> {
        None
    }

    /// As [`StorageReader::check_aggregate`](super::StorageReader::check_aggregate).
    fn check_aggregate(&self, _request: &AggregateRequest) -> Result<(), ReadError> {
        Ok(())
    }

    /// As [`StorageReader::summary_period`](super::StorageReader::summary_period).
    fn summary_period(&self) -> Option<Period> {
        None
    }
}

/// Conditions that all must hold, and a sort, which together give selected documents in order.
pub(crate) struct Plan {
    pub(crate) conditions: Vec<Document>,
    pub(crate) sort: Document,
}

impl Plan {
    /// A range of the field that holds the time.
    pub(crate) fn by_time(layout: &(impl IdLayout + ?Sized), selection: &SliceSelection, order: Order) -> Self {
        let Window { first, last } = selection.window;
        let mut conditions = vec![doc! { layout.time_path(): { "$gte": first, "$lte": last } }];
        conditions.extend(source_condition(layout, selection));
        conditions.extend(bound_conditions(layout, selection));
        Self { conditions, sort: layout.sort(order) }
    }
}

pub(crate) fn source_condition(layout: &(impl IdLayout + ?Sized), selection: &SliceSelection) -> Option<Document> {
    selection.sources.as_deref().map(|sources| doc! { layout.source_path(): { "$in": sources } })
}

/// A condition for each bound. Of the documents in its millisecond it keeps those on the right side, and all others.
pub(super) fn bound_conditions(layout: &(impl IdLayout + ?Sized), selection: &SliceSelection) -> Vec<Document> {
    let condition = |(key, operator): (&SortKey, &str)| {
        // Only an expression compares values of different types, as a sort does.
        let by_id = doc! { "$expr": { operator: ["$_id", { "$literal": &key.id }] } };
        doc! { "$nor": [{ layout.time_path(): key.ts, "$nor": [by_id] }] }
    };
    bounds(selection).into_iter().map(condition).collect()
}

/// A selection's bounds, each with the operator that compares a selected id with it.
pub(crate) fn bounds(selection: &SliceSelection) -> Vec<(&SortKey, &'static str)> {
    let sides = [(&selection.lower, "$gte", "$gt"), (&selection.upper, "$lte", "$lt")];
    let bounds = sides.into_iter().filter_map(|(bound, included, excluded)| match bound {
        Bound::Included(key) => Some((key, included)),
        Bound::Excluded(key) => Some((key, excluded)),
        Bound::Unbounded => None,
    });
    bounds.collect()
}

/// The key of a document, given its time.
pub(crate) fn key_with_time(document: &RawDocument, ts: Option<RawBsonRef<'_>>) -> Result<SortKey, ReadError> {
    let ts = ts.and_then(Number::of);
    let missing = || ReadError::unexpected("a stored sample has no time or no id");
    let (ts, id) = ts.zip(document.get("_id")?).ok_or_else(missing)?;
    Ok(SortKey { ts: ts.as_i64(), id: id.try_into()? })
}
