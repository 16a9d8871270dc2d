//! The read side of the `storage` slot: how a storage gives its samples back.
//!
//! A [`StorageReader`] reads one slice at a time, and speaks of samples, never of documents. Query does the rest: it
//! checks the parameters, picks the slices, merges what they give, makes the pages and writes the answer.
//!
//! Samples have one total order, by their [`SortKey`]. Paging relies on it: a page starts after the key at which the
//! one before it ended.

mod aggregate;
mod batch;
mod counter;
mod defaults;
mod distribution;
mod error;
mod field;
mod field_list;
mod from_samples;
mod grid;
mod moments;
mod names;
mod operation;
mod projection;
mod selection;
mod source_list;
mod sum;

use std::sync::Arc;

use async_trait::async_trait;
use bson::Document;

pub use self::aggregate::{AggregateRequest, FieldSummary, IntervalSummary, Measure};
#[doc(hidden)]
pub use self::aggregate::{check_interval_size, heap_bytes, values_bytes};
pub use self::batch::{Batches, Documents, SampleBatch, SampleBatches, SummaryBatches};
#[doc(hidden)]
pub use self::counter::{Counter, LastNumbers};
pub use self::distribution::Percentile;
#[doc(hidden)]
pub use self::distribution::{Distribution, interpolate};
pub use self::error::ReadError;
pub use self::field::Field;
pub use self::field_list::{FieldList, ListedField};
pub use self::from_samples::aggregate_samples;
pub use self::grid::{IntervalGrid, Stretch};
#[doc(hidden)]
pub use self::moments::Moments;
pub use self::names::{NamePage, NameSearch};
pub use self::operation::AggregateOp;
pub use self::projection::Projection;
pub use self::selection::{Order, SampleRequest, SliceSelection, SortKey, Window};
pub use self::source_list::SourceList;
use crate::Period;

/// Reads a storage's slices. Only [`samples`](Self::samples) is required: the other reads are computed from it, unless
/// the storage has a faster way.
///
/// Query runs each call, and each [`Batches::next_batch`], on a task of its own, which goes on if the client leaves.
/// Give MongoDB's commands the selection's [`max_time`](SliceSelection::max_time), so that they end with the request.
#[async_trait]
pub trait StorageReader: Send + Sync {
    /// The selected samples, in the request's order and with its projection, up to its limit.
    async fn samples(&self, selection: &SliceSelection, request: &SampleRequest) -> Result<SampleBatches, ReadError>;

    /// The sample that has this key, in a batch of its own. `None` if it is gone.
    async fn sample_at(
        &self,
        selection: &SliceSelection,
        key: &SortKey,
        projection: &Projection,
    ) -> Result<Option<SampleBatch>, ReadError> {
        defaults::sample_at(self, selection, key, projection).await
    }

    /// The newest selected sample of each source, whole and newest first. Older samples may be among them: query keeps
    /// the first that it sees of each source.
    async fn latest(&self, selection: &SliceSelection) -> Result<SampleBatches, ReadError> {
        self.samples(selection, &SampleRequest::new(Order::NewestFirst)).await
    }

    /// Summaries of the selected samples, oldest interval first. A group may have several summaries of one interval, of
    /// which the one with the earlier samples comes first. Query merges them.
    async fn aggregate(
        &self,
        selection: &SliceSelection,
        request: &Arc<AggregateRequest>,
        grid: IntervalGrid,
    ) -> Result<SummaryBatches, ReadError> {
        aggregate_samples(self, selection, request, grid).await
    }

    /// Whether an aggregate is one command, to which MongoDB gives one core. Query then divides a long window, and reads
    /// its pieces side by side.
    fn aggregates_in_mongodb(&self) -> bool {
        true
    }

    /// Refuses an aggregate that cannot be computed from what is stored. It is asked also where there is no slice.
    fn check_aggregate(&self, _request: &AggregateRequest) -> Result<(), ReadError> {
        Ok(())
    }

    /// Adds the source of each selected sample to the list. The slices come newest first, and all at once, so that what
    /// is known from one can save work in the next.
    async fn list_sources(&self, slices: &[SliceSelection], list: &SourceList) -> Result<(), ReadError> {
        for slice in slices {
            list.add_from_samples(self, slice).await?;
        }
        Ok(())
    }

    /// The same for the fields of the selected samples.
    async fn list_fields(&self, slices: &[SliceSelection], list: &FieldList) -> Result<(), ReadError> {
        for slice in slices {
            list.add_from_samples(self, slice).await?;
        }
        Ok(())
    }

    /// How many samples are selected.
    async fn count(&self, selection: &SliceSelection) -> Result<u64, ReadError> {
        defaults::count(self, selection).await
    }

    /// How many samples a slice holds, found as cheaply as possible. It may include deleted ones. `whole_slice` selects
    /// all of the slice, and `documents` is MongoDB's count of its documents.
    async fn estimate_count(&self, whole_slice: &SliceSelection, _documents: u64) -> Result<u64, ReadError> {
        let mut count = 0;
        for window in self.split_window(whole_slice.window).into_iter().filter(|window| !window.is_empty()) {
            count += self.count(&SliceSelection { window, ..whole_slice.clone() }).await?;
        }
        Ok(count)
    }

    /// The key of the selected sample that has `skip` others before it, if there are that many.
    async fn key_after_skipping(
        &self,
        selection: &SliceSelection,
        order: Order,
        skip: u64,
    ) -> Result<Option<SortKey>, ReadError> {
        defaults::key_after_skipping(self, selection, order, skip).await
    }

    /// The keys of each index that would speed up reads of this slice, and that it lacks. The channel's state suggests
    /// them.
    async fn missing_indexes(&self, _whole_slice: &SliceSelection) -> Result<Vec<Document>, ReadError> {
        Ok(Vec::new())
    }

    /// The period that one stored summary covers, where the storage keeps summaries in place of samples. An aggregate's
    /// intervals must be multiples of it.
    fn summary_period(&self) -> Option<Period> {
        None
    }

    /// Whether the window `ts` and `range` includes a sample at exactly `ts - range`.
    fn range_includes_start(&self) -> bool {
        false
    }

    /// Cuts a window into those that must be read separately, oldest first.
    fn split_window(&self, window: Window) -> Vec<Window> {
        vec![window]
    }

    /// Whether reading a short window without sources or a filter costs only as much as the samples in it. An export
    /// then reads two short windows at a time.
    fn seeks_by_time(&self) -> bool {
        false
    }

    /// Where each document has one time: a reader whose samples are all the documents, exactly as they are stored. A
    /// conversion copies them with it.
    #[doc(hidden)]
    fn as_stored(&self) -> Option<Arc<dyn StorageReader>> {
        None
    }
}
