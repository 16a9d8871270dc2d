//! Lists fields. A block's header names its columns and their types, so of a run that is selected whole only the headers
//! are fetched. Of any other block, the shapes of the selected rows tell which columns count.

use bson::Document;
use hvdf_columns::Outline;
use hvdf_common::plugin::read::{FieldList, Order, ReadError, SliceSelection};

use super::blocks::SegmentBlocks;
use super::request::Request;
use super::rows::BlockRows;
use super::view::{Segment, View, Views};
use crate::storage::packed::documents::{Run, starting_with};
use crate::storage::packed::error::Error;

pub(super) async fn list(slices: &[SliceSelection], list: &FieldList) -> Result<(), ReadError> {
    for slice in slices {
        list.check_open()?;
        let request = Request::of(slice).await?;
        let mut views = Views::new(&request);
        while let Err(error) = add_view(&request, &*views.current(&request).await?, list).await {
            views.recover(&request, error).await?;
        }
    }
    Ok(())
}

async fn add_view(request: &Request, view: &View, list: &FieldList) -> Result<(), Error> {
    for segment in view.segments(Order::NewestFirst) {
        list.check_open()?;
        if let Segment::Run(run) = segment
            && request.takes_all_of(run.window())
            && view.just_deleted.is_empty()
            && add_headers(request, run, list).await?
        {
            continue;
        }
        let mut blocks = SegmentBlocks::of(&[segment]);
        while let Some(mut rows) = blocks.next(request, view).await? {
            rows.decide(request).await?;
            add_rows(&rows, list)?;
            list.check_open()?;
        }
    }
    Ok(())
}

/// Whether the headers told of all the run's samples. If not, its blocks tell the rest, or say what is wrong with them.
async fn add_headers(request: &Request, run: &Run, list: &FieldList) -> Result<bool, ReadError> {
    let mut filter = starting_with(&Run::prefix(run.id));
    filter.insert("header", bson::doc! { "$exists": true });
    let projection: Document = Outline::NEEDED_FIELDS.iter().map(|field| (field.to_string(), 1.into())).collect();
    let mut samples = 0;
    for block in request.fetcher.find(filter, projection).await? {
        if Outline::parse(&block).is_ok_and(|outline| add_outline(&outline, list)) {
            samples += i64::from(block.get_i32("count")?);
        }
    }
    Ok(samples == run.count)
}

fn add_rows(rows: &BlockRows, list: &FieldList) -> Result<(), ReadError> {
    if rows.selected.is_empty() || add_outline(&rows.block.decode(|block| block.outline(&rows.selected))?, list) {
        return Ok(());
    }
    list.add_samples(rows.samples()?.iter().map(|sample| &**sample))
}

/// Whether the outline could tell the fields.
fn add_outline(outline: &Outline, list: &FieldList) -> bool {
    let Some(fields) = outline.fields() else { return false };
    fields.iter().for_each(|(keys, kind)| list.add(keys, *kind));
    true
}
