//! Reads of a packed slice. Each works on a [`View`] of the slice, and takes a new one if the packer has replaced a
//! block meanwhile.

mod aggregate;
mod filter;
mod latest;
mod materialize;
mod projection;
mod request;
mod rows;
mod scan;
mod server;
mod summary;
mod view;

use std::sync::Arc;

use async_trait::async_trait;
use bson::{Bson, RawBsonRef};
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::{
    AggregateRequest, IntervalGrid, Order, ReadError, SampleBatches, SampleRequest, SliceSelection, StorageReader,
    SummaryBatches, Window,
};
use hvdf_common::{Outage, Sample};

use self::request::Request;
use self::view::{Segment, View, Views};
use super::error::Error;
use super::key::SampleId;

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

    async fn count(&self, selection: &SliceSelection) -> Result<u64, ReadError> {
        let request = Request::of(selection).await?;
        let mut views = Views::new(&request);
        loop {
            match count(&request, &*views.current(&request).await?).await {
                Ok(count) => return Ok(count),
                Err(error) => views.recover(&request, error).await?,
            }
        }
    }

    fn aggregates_in_mongodb(&self) -> bool {
        false
    }
}

async fn count(request: &Request, view: &View) -> Result<u64, Error> {
    let mut count = 0;
    for segment in view.segments(Order::OldestFirst) {
        if let Segment::Run(run) = segment
            && request.takes_all_of(run.window())
            && view.just_deleted.is_empty()
        {
            count += run.count as u64;
            continue;
        }
        let mut blocks = segment.blocks(request, |_| true).await?;
        while let Some(mut rows) = blocks.next(request, view).await? {
            rows.decide(request).await?;
            count += rows.selected.len() as u64;
        }
    }
    Ok(count)
}

pub(super) async fn holds(slice: &Slice, sample: &Sample) -> Result<bool, Outage> {
    let Some(id) = SampleId::of(sample.generated_id()) else { return Ok(false) };
    let source = Bson::try_from(sample.source().unwrap_or(RawBsonRef::Null))?;
    let found = async {
        let request = Request::in_writer(slice, Window { first: id.ts, last: id.ts }, &source)?;
        let view = View::take(&request).await?;
        for segment in view.segments(Order::OldestFirst) {
            let mut blocks = segment.blocks(&request, |_| true).await?;
            while let Some(mut rows) = blocks.next(&request, &view).await? {
                if rows.keys()?.iter().any(|key| key.id == id) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    };
    found.await.map_err(Error::into_outage)
}
