//! Finds where a page ends without reading it. A page that is too large to hold needs that, because its cursor goes in
//! a header, ahead of the body. The page then runs to that key whatever is written meanwhile, so the next one skips
//! nothing.

use std::collections::{BTreeMap, HashMap};

use hvdf_common::plugin::read::{Order, ReadError, SortKey};
use hvdf_common::{SliceName, SlicePart};

use super::{ChannelReader, Scan, Selection, Wanted};
use crate::deadline::Deadline;

pub(crate) enum PageEnd {
    /// Another page follows, and starts with this sample.
    Before(SortKey),
    /// This is the last page, and nothing lies past this key.
    At(SortKey),
    /// Nothing is left.
    Here,
}

#[derive(Clone, Copy)]
pub(crate) struct PageProgress {
    /// The samples that have been read.
    pub(crate) read: u64,
    /// The most that the page may have.
    pub(crate) limit: u64,
}

/// What came of skipping samples in one slice window.
enum Skipped {
    /// The sample that follows them.
    To(SortKey),
    /// It has too few: this many, if they were counted.
    All(Option<u64>),
}

/// The end of the first page of `whole`. `rest` is what follows the samples that have been read.
pub(crate) async fn page_end(
    whole: &Selection,
    rest: &Selection,
    order: Order,
    progress: PageProgress,
    deadline: &mut Deadline,
) -> Result<PageEnd, ReadError> {
    // Fixed first, or a page that is found to be the last would grow for as long as samples arrive.
    let Some(far_end) = Scan::first(rest.unfiltered(), order.reversed(), deadline).await? else {
        return Ok(PageEnd::Here);
    };
    let sizes = slice_sizes(whole, deadline).await?;
    if sizes.values().sum::<u64>() <= progress.limit {
        return Ok(PageEnd::At(far_end));
    }
    let mut left = progress.limit.saturating_sub(progress.read);
    let mut parts: Vec<_> = rest.parts().collect();
    if order == Order::OldestFirst {
        parts.reverse();
    }
    while let Some(part) = parts.pop() {
        let wanted = rest.in_window(part.window, deadline.max_time());
        let slice_size = sizes.get(&part.name()).copied().unwrap_or(0);
        let reader = rest.reader.clone();
        let count = match deadline.run(skip(reader.clone(), wanted.clone(), order, left, slice_size)).await? {
            Skipped::To(key) => return Ok(PageEnd::Before(key)),
            Skipped::All(Some(count)) => count,
            Skipped::All(None) if parts.is_empty() => break,
            Skipped::All(None) => deadline.run(async move { reader.count(&wanted).await }).await?,
        };
        left = left.saturating_sub(count);
    }
    Ok(PageEnd::At(far_end))
}

/// The estimated number of samples in each slice that the selection touches.
async fn slice_sizes(selection: &Selection, deadline: &mut Deadline) -> Result<HashMap<SliceName, u64>, ReadError> {
    let estimate = |(name, part): (SliceName, SlicePart)| {
        let (mongo, max_time) = (selection.mongo.clone(), deadline.max_time());
        async move { part.estimate_count(&mongo, max_time).await.map(|size| (name, size)) }
    };
    let slices: BTreeMap<_, _> = selection.parts().map(|part| (part.name(), part)).collect();
    let steps = slices.into_iter().map(estimate).collect();
    Ok(deadline.run_each(steps).await?.into_iter().collect())
}

/// `slice_size` only decides whether to count first.
async fn skip(
    reader: ChannelReader,
    wanted: Wanted,
    order: Order,
    samples: u64,
    slice_size: u64,
) -> Result<Skipped, ReadError> {
    if slice_size <= samples {
        let count = reader.count(&wanted).await?;
        if count <= samples {
            return Ok(Skipped::All(Some(count)));
        }
    }
    Ok(match reader.key_after_skipping(&wanted, order, samples).await? {
        Some(key) => Skipped::To(key),
        None => Skipped::All(None),
    })
}
