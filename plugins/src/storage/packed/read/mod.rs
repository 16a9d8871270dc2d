//! Reads of a packed slice. Each works on a [`View`] of the slice, and takes a new one if the packer has replaced a
//! block meanwhile.

mod aggregate;
mod blocks;
mod counters;
mod fields;
mod filter;
mod groups;
mod labels;
mod latest;
mod materialize;
mod numbers;
mod projection;
mod request;
mod rows;
mod scan;
mod server;
mod sources;
mod summary;
mod view;

use std::sync::Arc;

use async_trait::async_trait;
use bson::{Bson, RawBsonRef};
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::{
    AggregateRequest, FieldList, IntervalGrid, Order, Projection, ReadError, SampleBatches, SampleRequest,
    SliceSelection, SortKey, SourceList, StorageReader, SummaryBatches, Window,
};
use hvdf_common::{Outage, Sample};

use self::blocks::SegmentBlocks;
use self::request::Request;
use self::view::{Segment, View, Views};
use super::documents::Run;
use super::error::Error;
use super::key::{SampleId, SampleKey};

pub(super) struct Reader;

#[async_trait]
impl StorageReader for Reader {
    async fn samples(&self, selection: &SliceSelection, request: &SampleRequest) -> Result<SampleBatches, ReadError> {
        Ok(Box::new(scan::Scan::start(selection, request).await?))
    }

    async fn latest(&self, selection: &SliceSelection) -> Result<SampleBatches, ReadError> {
        Ok(Box::new(latest::Latest::new(Request::of(selection).await?)))
    }

    async fn aggregate(
        &self,
        selection: &SliceSelection,
        request: &Arc<AggregateRequest>,
        grid: IntervalGrid,
    ) -> Result<SummaryBatches, ReadError> {
        Ok(Box::new(aggregate::Aggregate::new(Request::of(selection).await?, request.clone(), grid)))
    }

    async fn list_sources(&self, slices: &[SliceSelection], list: &SourceList) -> Result<(), ReadError> {
        sources::list(slices, list).await
    }

    async fn list_fields(&self, slices: &[SliceSelection], list: &FieldList) -> Result<(), ReadError> {
        fields::list(slices, list).await
    }

    async fn count(&self, selection: &SliceSelection) -> Result<u64, ReadError> {
        count_up_to(selection, u64::MAX).await
    }

    /// Counting is much the quicker, and mostly finds that there is no such sample.
    async fn key_after_skipping(
        &self,
        selection: &SliceSelection,
        order: Order,
        skip: u64,
    ) -> Result<Option<SortKey>, ReadError> {
        if count_up_to(selection, skip.saturating_add(1)).await? <= skip {
            return Ok(None);
        }
        let mut request = SampleRequest::new(order);
        (request.projection, request.limit) = (Projection::only_id(), skip.checked_add(1));
        scan::Scan::start(selection, &request).await?.key_after_skipping(skip).await
    }

    fn aggregates_in_mongodb(&self) -> bool {
        false
    }
}

/// Counts the selected samples, but may stop once it has found `enough`.
async fn count_up_to(selection: &SliceSelection, enough: u64) -> Result<u64, ReadError> {
    let mut request = Request::of(selection).await?;
    request.only_counts = true;
    let mut views = Views::new(&request);
    loop {
        match count_in_view(&request, &*views.current(&request).await?, enough).await {
            Ok(count) => return Ok(count),
            Err(error) => views.recover(&request, error).await?,
        }
    }
}

async fn count_in_view(request: &Request, view: &View, enough: u64) -> Result<u64, Error> {
    let is_taken_whole = |segment: &Segment<'_>| {
        matches!(segment, Segment::Run(run) if request.takes_all_of(run.window())) && view.just_deleted.is_empty()
    };
    let (whole, partial): (Vec<_>, Vec<_>) = view.segments(Order::OldestFirst).into_iter().partition(is_taken_whole);
    let mut count = whole.iter().map(Segment::count).sum();
    let mut blocks = SegmentBlocks::of(&partial);
    while count < enough
        && let Some(mut rows) = blocks.next(request, view).await?
    {
        rows.decide(request).await?;
        count += rows.selected.len() as u64;
    }
    Ok(count)
}

/// The samples of one run that a selection takes.
pub(super) enum Selected {
    All,
    /// In order.
    Keys(Vec<SampleKey>),
}

pub(super) async fn selected_in_run(selection: &SliceSelection, run: &Run) -> Result<Selected, Error> {
    let request = Request::of(selection).await?;
    if request.takes_all_of(run.window()) {
        return Ok(Selected::All);
    }
    let (view, mut blocks) = (View::without_deletes(), SegmentBlocks::of(&[Segment::Run(run)]));
    let mut keys = Vec::new();
    while let Some(mut rows) = blocks.next(&request, &view).await? {
        rows.decide(&request).await?;
        keys.extend(rows.keys()?);
    }
    keys.sort_unstable();
    Ok(Selected::Keys(keys))
}

pub(super) async fn holds(slice: &Slice, sample: &Sample) -> Result<bool, Outage> {
    let Some(id) = SampleId::of(sample.generated_id()) else { return Ok(false) };
    let source = Bson::try_from(sample.source().unwrap_or(RawBsonRef::Null))?;
    let found = async {
        let request = Request::in_writer(slice, Window { first: id.ts, last: id.ts }, &source)?;
        let view = View::take(&request).await?;
        let mut blocks = SegmentBlocks::of(&view.segments(Order::OldestFirst));
        while let Some(rows) = blocks.next(&request, &view).await? {
            if rows.keys()?.iter().any(|key| key.id == id) {
                return Ok(true);
            }
        }
        Ok(false)
    };
    found.await.map_err(Error::into_outage)
}
