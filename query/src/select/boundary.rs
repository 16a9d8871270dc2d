//! Finds where a page ends without reading it, for pages too large to hold: their cursor goes in a header, ahead of
//! the body. The page then runs to that place whatever is written meanwhile, so the next one skips nothing.

use std::collections::HashMap;
use std::time::Duration;

use hvdf_common::SliceId;

use super::{Mark, Order, Part, Scan, Selection};
use crate::budget::Budget;
use crate::error::ReadError;

pub(crate) enum PageEnd {
    /// Another page follows, and starts with this sample.
    Before(Mark),
    /// This is the last page, and nothing lies past this place.
    At(Mark),
    /// Nothing is left.
    Here,
}

enum Look {
    Found(Mark),
    Passed(u64),
}

/// The end of the page of the first `length` samples of `whole`. The first `read` are in hand, and `rest` follows them.
pub(crate) async fn page_end(
    whole: &Selection,
    rest: &Selection,
    order: Order,
    (read, length): (u64, u64),
    budget: &mut Budget,
) -> Result<PageEnd, ReadError> {
    // Fixed first, or a page that is found to be the last would grow for as long as samples arrive.
    let Some(far_end) = Scan::first(rest.unfiltered(), order.reversed(), budget).await? else {
        return Ok(PageEnd::Here);
    };
    let sizes = slice_sizes(whole, budget).await?;
    if sizes.values().sum::<u64>() <= length {
        return Ok(PageEnd::At(far_end));
    }
    let mut left = length.saturating_sub(read);
    for part in rest.parts(order) {
        let likely = sizes.get(&part.slice).is_some_and(|size| *size > left);
        match budget.run(look(rest.clone(), part, order, left, likely, budget.max_time())).await? {
            Look::Found(mark) => return Ok(PageEnd::Before(mark)),
            Look::Passed(count) => left = left.saturating_sub(count),
        }
    }
    Ok(PageEnd::At(far_end))
}

/// MongoDB's running count of each slice that the selection touches, which costs no scan.
async fn slice_sizes(selection: &Selection, budget: &mut Budget) -> Result<HashMap<SliceId, u64>, ReadError> {
    let estimate = |part: Part| {
        let collection = selection.collection(part.slice);
        async move { collection.estimated_document_count().await.map(|size| (part.slice, size)) }
    };
    let steps = selection.parts(Order::OldestFirst).into_iter().map(estimate).collect();
    Ok(budget.run_each(steps).await?.into_iter().collect())
}

/// Looks in a part for the sample that has `skip` before it. `likely` only decides what is tried first.
async fn look(
    selection: Selection,
    part: Part,
    order: Order,
    skip: u64,
    likely: bool,
    max_time: Duration,
) -> Result<Look, ReadError> {
    let plan = selection.plan(part, order, max_time).await?;
    let count = || plan.collection.count_documents(plan.filter.clone()).max_time(max_time);
    if !likely {
        let count = count().await?;
        if count <= skip {
            return Ok(Look::Passed(count));
        }
    }
    let find = plan.collection.find_one(plan.filter.clone()).sort(plan.sort.clone()).skip(skip);
    Ok(match find.projection(selection.layout.mark_projection()).max_time(max_time).await? {
        Some(found) => Look::Found(selection.layout.mark_of(&found)?),
        None => Look::Passed(count().await?),
    })
}
