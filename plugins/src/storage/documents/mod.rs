//! Reads a storage in which each document is one sample or one rollup. MongoDB filters, sorts and aggregates.
//!
//! `raw` and `rollup` share it. Each tells it, in its own `read` folder, where its documents keep their time and source
//! ([`IdLayout`]) and what they hold ([`Content`]).

mod aggregate;
mod indexes;
mod layout;
pub(super) mod source_time;
mod sources;
mod view;

use std::sync::Arc;

use async_trait::async_trait;
use bson::{Bson, Document, doc};
use futures_util::StreamExt;
use hvdf_common::Period;
use hvdf_common::mongo::error_code;
use hvdf_common::plugin::read::{
    AggregateRequest, Batches, Documents, IntervalGrid, Order, Projection, ReadError, SampleBatch, SampleBatches,
    SampleRequest, SliceSelection, SortKey, SourceList, StorageReader, SummaryBatches, Window, aggregate_samples,
};
use mongodb::raw_batch_cursor::RawBatchCursor;

pub(super) use self::aggregate::{accumulator, is_number, unsupported, value_of};
pub(super) use self::indexes::Indexes;
pub(super) use self::layout::{Content, IdLayout, Plan, bounds, key_with_time, source_condition};
use self::view::View;

/// MongoDB's `QueryExceededMemoryLimitNoDiskUseAllowed`.
const NEEDS_DISK: i32 = 292;
const LATEST_BATCH_SAMPLES: usize = 2000;
/// The ids in a selection's bounds stand in its command, which MongoDB limits to 16 MiB.
const MAX_BOUNDS_BYTES: usize = 31 << 19;

#[derive(Clone)]
pub(super) struct DocumentReader {
    ids: Arc<dyn IdLayout>,
    content: Arc<dyn Content>,
    /// See [`StorageReader::as_stored`].
    shows_stored: bool,
}

/// The filter and the sort of a command.
struct Query {
    filter: Document,
    sort: Document,
}

#[async_trait]
impl StorageReader for DocumentReader {
    async fn samples(&self, selection: &SliceSelection, request: &SampleRequest) -> Result<SampleBatches, ReadError> {
        let Query { filter, sort } = self.query(selection, request.order).await?;
        let view = View::new(&self.ids, &request.projection);
        let view = if self.shows_stored { view.without_fields_from_id() } else { view };
        let limit = request.limit.unwrap_or(u64::MAX).min(i64::MAX as u64);
        // One more than the limit, so that the server sees the end and closes its cursor.
        let batch_size = (request.batch_samples.min(limit) + 1).min(i32::MAX as u64);
        let find = selection.collection.find(filter).sort(sort).projection(view.projection.clone());
        let find = find.limit(limit as i64).batch_size(batch_size as u32).allow_disk_use(true);
        let cursor = find.max_time(selection.max_time).batch().await?;
        Ok(Replies::boxed(cursor, move |stored| view.show(stored)))
    }

    async fn sample_at(
        &self,
        selection: &SliceSelection,
        key: &SortKey,
        projection: &Projection,
    ) -> Result<Option<SampleBatch>, ReadError> {
        let view = View::new(&self.ids, projection);
        let mut filter = doc! { "_id": { "$eq": self.ids.id_in(key) } };
        filter.extend(self.content.visible().unwrap_or_default());
        let find = selection.collection.find_one(filter).projection(view.projection.clone());
        let found = find.max_time(selection.max_time).await?;
        found.map(|stored| view.show(Documents::from_iter([stored]))).transpose()
    }

    async fn latest(&self, selection: &SliceSelection) -> Result<SampleBatches, ReadError> {
        let Query { mut filter, mut sort } = self.query(selection, Order::NewestFirst).await?;
        if selection.filter.is_none()
            && let Some(by_source) = self.ids.indexed_sort_by_source(selection).await?
        {
            // With this sort, and a condition on the source that all meet, MongoDB seeks from source to source.
            filter.insert(self.ids.source_path(), doc! { "$gte": Bson::MinKey });
            sort = by_source;
        }
        let stages = vec![
            doc! { "$sort": sort },
            doc! { "$group": { "_id": format!("${}", self.ids.source_path()), "sample": { "$first": "$$ROOT" } } },
            doc! { "$replaceWith": "$sample" },
            doc! { "$sort": self.ids.sort(Order::NewestFirst) },
        ];
        let cursor = run_pipeline(selection, filter, stages, LATEST_BATCH_SAMPLES, true).await?;
        let view = View::new(&self.ids, &Projection::default());
        Ok(Replies::boxed(cursor, move |stored| view.show(stored)))
    }

    async fn aggregate(
        &self,
        selection: &SliceSelection,
        request: &Arc<AggregateRequest>,
        grid: IntervalGrid,
    ) -> Result<SummaryBatches, ReadError> {
        if self.summary_period().is_none() && request.needs_any(&aggregate::BEYOND_MONGODB) {
            return aggregate_samples(self, selection, request, grid).await;
        }
        let filter = self.query(selection, Order::OldestFirst).await?.filter;
        let stretches = grid.stretches_in(selection.window);
        let pipeline = aggregate::Pipeline { ids: &*self.ids, content: &*self.content, request, stretches };
        let stages = pipeline.stages(selection.collection.name(), &filter)?;
        // With too many groups, MongoDB would work through all of them on disk before query could refuse the first.
        let may_use_disk = request.by.is_empty() || self.summary_period().is_some();
        let cursor = match run_pipeline(selection, filter, stages, pipeline.batch_rows(), may_use_disk).await {
            Err(error) if !may_use_disk && error_code(&error) == Some(NEEDS_DISK) => {
                return aggregate_samples(self, selection, request, grid).await;
            }
            cursor => cursor?,
        };
        let request = request.clone();
        Ok(Replies::boxed(cursor, move |rows| rows.iter().map(|row| aggregate::read_row(row, &request)).collect()))
    }

    fn check_aggregate(&self, request: &AggregateRequest) -> Result<(), ReadError> {
        self.content.check_aggregate(request)
    }

    async fn list_sources(&self, slices: &[SliceSelection], list: &SourceList) -> Result<(), ReadError> {
        for slice in slices {
            sources::list(self, slice, list).await?;
        }
        Ok(())
    }

    async fn count(&self, selection: &SliceSelection) -> Result<u64, ReadError> {
        let filter = self.query(selection, Order::OldestFirst).await?.filter;
        Ok(selection.collection.count_documents(filter).max_time(selection.max_time).await?)
    }

    async fn estimate_count(&self, _whole_slice: &SliceSelection, documents: u64) -> Result<u64, ReadError> {
        Ok(documents)
    }

    async fn key_after_skipping(
        &self,
        selection: &SliceSelection,
        order: Order,
        skip: u64,
    ) -> Result<Option<SortKey>, ReadError> {
        let Query { filter, sort } = self.query(selection, order).await?;
        let projection = Projection::only_id().spec_keeping(self.ids.key_fields());
        let find = selection.collection.find_one(filter).sort(sort).skip(skip).projection(projection);
        find.max_time(selection.max_time).await?.map(|found| self.ids.sort_key(&found)).transpose()
    }

    async fn missing_indexes(&self, whole_slice: &SliceSelection) -> Result<Vec<Document>, ReadError> {
        let existing = Indexes::of(&whole_slice.collection).await?;
        Ok(self.ids.useful_indexes(&existing).into_iter().filter(|keys| !existing.give(keys)).collect())
    }

    fn summary_period(&self) -> Option<Period> {
        self.content.summary_period()
    }

    fn range_includes_start(&self) -> bool {
        self.ids.range_includes_start()
    }

    fn split_window(&self, window: Window) -> Vec<Window> {
        self.ids.split_window(window)
    }

    fn seeks_by_time(&self) -> bool {
        self.ids.seeks_by_time()
    }

    fn as_stored(&self) -> Option<Arc<dyn StorageReader>> {
        Some(Arc::new(Self { shows_stored: true, ..self.clone() }))
    }
}

impl DocumentReader {
    pub(super) fn new(ids: Arc<dyn IdLayout>, content: Arc<dyn Content>) -> Self {
        Self { ids, content, shows_stored: false }
    }

    /// The user's filter stands in an `$and` beside the window, so it can only narrow the read.
    async fn query(&self, selection: &SliceSelection, order: Order) -> Result<Query, ReadError> {
        check_size_of_bounds(selection)?;
        let Plan { mut conditions, sort } = self.ids.plan(selection, order).await?;
        conditions.extend(self.content.visible().filter(|_| !self.shows_stored));
        conditions.extend(selection.filter.as_deref().map(|filter| self.ids.stored_filter(filter.clone())));
        Ok(Query { filter: doc! { "$and": conditions }, sort })
    }
}

/// One id always fits in a command. Two may not, where `limits.sample_bytes` has been raised.
fn check_size_of_bounds(selection: &SliceSelection) -> Result<(), ReadError> {
    if let [(lower, _), (upper, _)] = bounds(selection)[..]
        && doc! { "ids": [&lower.id, &upper.id] }.to_vec()?.len() > MAX_BOUNDS_BYTES
    {
        let cause = "the ids at the two ends of this page are too large for one MongoDB command";
        return Err(ReadError::TooLarge(format!("limit: {cause}: use format=ndjson without a limit")));
    }
    Ok(())
}

async fn run_pipeline(
    selection: &SliceSelection,
    filter: Document,
    stages: Vec<Document>,
    batch_size: usize,
    may_use_disk: bool,
) -> mongodb::error::Result<RawBatchCursor> {
    let pipeline = [doc! { "$match": filter }].into_iter().chain(stages);
    let command = selection.collection.aggregate(pipeline).allow_disk_use(may_use_disk).batch_size(batch_size as u32);
    command.max_time(selection.max_time).batch().await
}

/// The replies to a cursor, each converted into a batch.
struct Replies<F> {
    cursor: RawBatchCursor,
    convert: F,
    is_finished: bool,
}

impl<T, F: Fn(Documents) -> Result<T, ReadError> + Send + 'static> Replies<F> {
    fn boxed(cursor: RawBatchCursor, convert: F) -> Box<dyn Batches<T>> {
        Box::new(Self { cursor, convert, is_finished: false })
    }
}

#[async_trait]
impl<T, F: Fn(Documents) -> Result<T, ReadError> + Send> Batches<T> for Replies<F> {
    async fn next_batch(&mut self) -> Result<Option<T>, ReadError> {
        let Some(reply) = self.cursor.next().await.transpose()? else { return Ok(None) };
        let cursor_id = reply.as_raw_document().get_document("cursor").and_then(|cursor| cursor.get_i64("id"));
        self.is_finished = matches!(cursor_id, Ok(0));
        (self.convert)(Documents::from_reply(reply)?).map(Some)
    }

    fn is_finished(&self) -> bool {
        self.is_finished
    }
}
