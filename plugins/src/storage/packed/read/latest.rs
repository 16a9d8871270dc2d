//! The newest sample of each source. A block is fetched only if its directory names a source of which no newer sample
//! is known, so old history costs a look at its directories.

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use async_trait::async_trait;
use foldhash::HashMap;
use hvdf_common::plugin::read::{Batches, Order, ReadError, SampleBatch};

use super::blocks::SegmentBlocks;
use super::materialize::{Pick, PickedBlocks, to_batch, to_documents};
use super::request::Request;
use super::view::{View, Views};
use crate::storage::packed::documents::DirectoryEntry;
use crate::storage::packed::error::Error;
use crate::storage::packed::key::{SampleKey, SourceHash};

/// Each takes 40 bytes here. Query refuses an answer of fewer than this already.
const MAX_SOURCES: usize = 600_000;

pub(super) struct Latest {
    /// What has not been given yet.
    request: Request,
    views: Views,
    found: Option<Found>,
}

/// The newest rows in one view, newest first.
struct Found {
    view: Arc<View>,
    blocks: PickedBlocks,
    picks: Vec<Pick>,
    given: usize,
}

impl Latest {
    pub(super) fn new(request: Request) -> Self {
        Self { views: Views::new(&request), request, found: None }
    }

    async fn step(&mut self) -> Result<SampleBatch, Error> {
        let mut found = match self.found.take() {
            Some(found) => found,
            None => {
                let view = self.views.current(&self.request).await?;
                self.find(view).await?
            }
        };
        let rest = &found.picks[found.given..];
        let picks = &rest[..found.blocks.step_length(rest)];
        let table = found.blocks.table(&self.request, &found.view, picks).await?;
        let keys: Vec<SampleKey> = picks.iter().map(|pick| pick.key).collect();
        // If the read has to start again, it does so from here. Query passes over the older samples that this brings.
        if let Some(last) = keys.last() {
            self.request.go_past(*last, Order::NewestFirst);
        }
        found.given += keys.len();
        self.found = Some(found);
        Ok(to_batch(to_documents(&table, &table.rows)?, keys))
    }

    async fn find(&self, view: Arc<View>) -> Result<Found, Error> {
        let request = &self.request;
        let mut newest: HashMap<SourceHash, Pick> = HashMap::default();
        let mut blocks = PickedBlocks::default();
        for segment in view.segments(Order::NewestFirst) {
            let may_have_newer = |entry: &DirectoryEntry| {
                let last = entry.last.min(request.window.last);
                let mut sources = entry.sources();
                sources.any(|source| {
                    newest.get(&source).is_none_or(|known| known.key.id.ts <= last) && request.may_select(source)
                })
            };
            let mut segment_blocks = SegmentBlocks::of(&[segment]);
            segment_blocks.read_directories(request, may_have_newer).await?;
            while let Some(mut rows) = segment_blocks.next(request, &view).await? {
                rows.decide(request).await?;
                rows.keep_newest();
                let block = blocks.add(&rows.block);
                for (key, row) in rows.keys()?.into_iter().zip(rows.selected) {
                    note_if_newest(Pick { key, block, row }, &mut newest);
                }
                if newest.len() > MAX_SOURCES {
                    let message = format!("there are over {MAX_SOURCES} sources: choose some with source or query");
                    return Err(ReadError::TooLarge(message).into());
                }
            }
            self.views.check_time()?;
        }
        let mut picks: Vec<Pick> = newest.into_values().collect();
        picks.sort_unstable_by_key(|pick| Reverse(pick.key));
        Ok(Found { view, blocks, picks, given: 0 })
    }
}

fn note_if_newest(pick: Pick, newest: &mut HashMap<SourceHash, Pick>) {
    match newest.entry(pick.key.source) {
        Entry::Occupied(known) if known.get().key >= pick.key => {}
        entry => _ = entry.insert_entry(pick),
    }
}

#[async_trait]
impl Batches<SampleBatch> for Latest {
    async fn next_batch(&mut self) -> Result<Option<SampleBatch>, ReadError> {
        self.views.begin_step();
        while !self.is_finished() {
            match self.step().await {
                Ok(batch) => return Ok(Some(batch)),
                Err(error) => self.views.recover(&self.request, error).await?,
            }
        }
        Ok(None)
    }

    fn is_finished(&self) -> bool {
        self.found.as_ref().is_some_and(|found| found.given == found.picks.len())
    }
}
