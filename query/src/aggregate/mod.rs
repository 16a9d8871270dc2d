//! Summaries of intervals. MongoDB summarises each piece of a slice, and the pieces of one interval are merged here.
//!
//! Only what merges exactly is asked for: a mean is always a sum over a count, and never a mean of means. Pieces
//! arrive in time order, so one interval at a time is in memory.

mod field;
mod intervals;
mod measure;
mod merge;
mod sum;

use std::time::Duration;

use bson::{Bson, Document, doc};
use hvdf_runtime::ApiError;

pub(crate) use self::field::Field;
pub(crate) use self::intervals::Intervals;
use self::intervals::Piece;
pub(crate) use self::measure::{Op, Summary};
use self::merge::Merger;
use crate::budget::{Batches, Budget, PARALLEL_COMMANDS, Sweep, documents};
use crate::error::ReadError;
use crate::output::{Answer, Work};
use crate::request::Window;
use crate::select::{Order, Part, Selection};

pub(crate) struct Aggregation {
    pub(crate) selection: Selection,
    pub(crate) intervals: Intervals,
    pub(crate) summary: Summary,
    pub(crate) by_source: bool,
    pub(crate) budget: Budget,
}

impl Work for Aggregation {
    async fn write(mut self, answer: &mut Answer) -> Result<(), ApiError> {
        let rollup = self.selection.channel.storage.rollup().cloned();
        let accumulators = self.summary.accumulators(self.selection.layout, rollup.as_ref())?;
        let parts = self.parts().await?;
        let pieces = self.intervals.cut(&parts, rollup.map(|rollup| rollup.period))?;
        let Self { selection, intervals, summary, by_source, mut budget } = self;

        let mut sweep = Sweep::new(pieces, |piece: Piece, max_time: Duration| {
            let number = intervals.number_expression(selection.layout.time_path(), piece.offset_ms);
            let source = by_source.then(|| selection.layout.source_path());
            let (selection, stages) = (selection.clone(), stages(number, source, accumulators.clone()));
            Batches::open(async move {
                selection.plan(piece.part, Order::OldestFirst, max_time).await?.aggregate(stages, max_time).await
            })
        });
        let mut merger = Merger::new(&summary, &intervals);
        while let Some(batch) = sweep.next(&mut budget).await? {
            for row in documents(&batch)? {
                merger.add(row?, &mut answer.bytes)?;
                if answer.is_full() {
                    answer.send().await;
                }
            }
        }
        Ok(merger.finish(&mut answer.bytes)?)
    }
}

impl Aggregation {
    /// The parts to visit. MongoDB gives a command one core, so a few large parts are cut into more.
    async fn parts(&mut self) -> Result<Vec<Part>, ReadError> {
        let parts = self.selection.parts(Order::OldestFirst);
        if parts.len() >= PARALLEL_COMMANDS && !self.intervals.has_zone() {
            return Ok(parts);
        }
        // An open window has thousands of years, and as many changes of a zone's offset.
        let Some(extent) = self.selection.extent(&mut self.budget).await? else { return Ok(Vec::new()) };
        let parts = self.selection.during(extent).parts(Order::OldestFirst);
        let shares = PARALLEL_COMMANDS.div_ceil(parts.len().max(1));
        Ok(parts.into_iter().flat_map(|part| divide(part, shares as i64)).collect())
    }
}

fn divide(part: Part, shares: i64) -> impl Iterator<Item = Part> {
    let Window { first, last } = part.window;
    let start = move |share: i64| first + (last - first + 1) * share / shares;
    let windows = (0..shares).map(move |share| Window { first: start(share), last: start(share + 1) - 1 });
    windows.filter(|window| !window.is_empty()).map(move |window| Part { window, ..part })
}

fn stages(number: Document, source_path: Option<&str>, accumulators: Document) -> Vec<Document> {
    let id = match source_path {
        Some(path) => doc! { merge::NUMBER: number, merge::SOURCE: { "$ifNull": [format!("${path}"), Bson::Null] } },
        None => number,
    };
    // Needing the whole document keeps MongoDB from first copying out the fields, which costs more than it saves.
    let mut group = doc! { "_id": id, "whole": { "$first": { "$type": "$$ROOT" } } };
    group.extend(accumulators);
    vec![doc! { "$group": group }, doc! { "$sort": { "_id": 1 } }]
}

#[cfg(test)]
mod tests {
    use hvdf_common::SliceId;

    use super::*;

    #[test]
    fn shares_cover_their_part_once() {
        for (first, last) in [(-5, 5), (7, 7), (0, 2), (Window::ALL.first, Window::ALL.last)] {
            let shares: Vec<_> = divide(Part { slice: SliceId::Whole, window: Window { first, last } }, 4).collect();
            assert_eq!((shares[0].window.first, shares[shares.len() - 1].window.last), (first, last));
            assert!(shares.windows(2).all(|pair| pair[0].window.last + 1 == pair[1].window.first));
        }
    }
}
