//! Goes through the blocks of some segments that may have selected samples, in no fixed order. It fetches many at a time,
//! also where they are of different runs.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use hvdf_common::plugin::read::Window;

use super::request::Request;
use super::rows::BlockRows;
use super::view::{Segment, View};
use crate::storage::packed::documents::{DirectoryEntry, Run};
use crate::storage::packed::error::Error;
use crate::storage::packed::fetch::{BLOCKS_A_FETCH, StoredBlock};
use crate::storage::packed::fresh::FreshRows;
use crate::storage::packed::key::{ANY_SOURCE, SourceHash};

/// Directories are fetched together until their runs have this many samples. One takes at most 8 bytes a sample.
const SAMPLES_A_DIRECTORY_FETCH: i64 = 500_000;

pub(super) struct SegmentBlocks<'a> {
    fresh: Vec<&'a FreshRows>,
    /// The runs whose directories are still to be read.
    runs: VecDeque<&'a Run>,
    to_fetch: VecDeque<ListedBlock>,
    fetched: VecDeque<Arc<StoredBlock>>,
}

struct ListedBlock {
    id: String,
    window: Window,
    least_source: Option<SourceHash>,
}

impl<'a> SegmentBlocks<'a> {
    pub(super) fn of(segments: &[Segment<'a>]) -> Self {
        let mut blocks =
            Self { fresh: Vec::new(), runs: VecDeque::new(), to_fetch: VecDeque::new(), fetched: VecDeque::new() };
        for segment in segments {
            match segment {
                Segment::Fresh(fresh) => blocks.fresh.push(fresh),
                Segment::Run(run) => blocks.runs.push_back(run),
            }
        }
        blocks
    }

    /// The blocks of runs, in the order of their least source hash, and then of their first time.
    pub(super) async fn by_source(runs: &[Segment<'a>], request: &Request) -> Result<Self, Error> {
        let mut blocks = Self::of(runs);
        while !blocks.runs.is_empty() {
            blocks.read_directories(request, |_| true).await?;
        }
        blocks.to_fetch.make_contiguous().sort_by_key(|block| (block.least_source, block.window.first));
        Ok(blocks)
    }

    /// The selected rows of the next block. `request` may only have become narrower since the last call.
    pub(super) async fn next(&mut self, request: &Request, view: &View) -> Result<Option<BlockRows>, Error> {
        while self.fetched.is_empty() && !(self.runs.is_empty() && self.to_fetch.is_empty()) {
            self.fetch(request).await?;
        }
        if let Some(block) = self.fetched.pop_front() {
            return Ok(Some(BlockRows::select(block, None, request, &view.just_deleted)?));
        }
        self.fresh.retain(|fresh| request.overlaps(fresh.block.window()));
        let Some(fresh) = self.fresh.pop() else { return Ok(None) };
        Ok(Some(BlockRows::select(fresh.block.clone(), Some(&fresh.rows), request, &BTreeSet::new())?))
    }

    async fn fetch(&mut self, request: &Request) -> Result<(), Error> {
        while self.to_fetch.len() < BLOCKS_A_FETCH && !self.runs.is_empty() {
            self.read_directories(request, |_| true).await?;
        }
        let next = self.to_fetch.drain(..self.to_fetch.len().min(BLOCKS_A_FETCH));
        let ids: Vec<String> = next.filter(|block| request.overlaps(block.window)).map(|block| block.id).collect();
        self.fetched = request.fetcher.blocks(&ids).await?.into();
        // Cached blocks come without a wait, and other requests share this thread.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Reads the directories of the next runs, at least one. Only the blocks that `is_needed` too will be fetched.
    pub(super) async fn read_directories(
        &mut self,
        request: &Request,
        is_needed: impl Fn(&DirectoryEntry) -> bool,
    ) -> Result<(), Error> {
        let (mut runs, mut samples) = (Vec::new(), 0);
        while samples < SAMPLES_A_DIRECTORY_FETCH
            && let Some(run) = self.runs.pop_front()
        {
            if request.overlaps(run.window()) {
                samples += run.count;
                runs.push(run);
            }
        }
        for (run, directory) in runs.iter().zip(request.fetcher.directories(&runs).await?) {
            for (number, entry) in directory.blocks.iter().enumerate() {
                if request.may_select_from(entry) && is_needed(entry) {
                    self.to_fetch.push_back(ListedBlock {
                        id: Run::block_id(run.id, number),
                        window: entry.window(),
                        least_source: entry.sources().find(|source| *source != ANY_SOURCE),
                    });
                }
            }
        }
        Ok(())
    }
}
