//! Lists sources. A directory has only their hashes, so a block is fetched if it has a hash that is still unknown. Once
//! every source has been met, the rest of the history costs a look at its directories.

use foldhash::HashSet;
use hvdf_common::plugin::read::{Order, ReadError, SliceSelection, SourceList};

use super::blocks::SegmentBlocks;
use super::request::Request;
use super::rows::BlockRows;
use super::view::{View, Views};
use crate::storage::packed::documents::DirectoryEntry;
use crate::storage::packed::error::Error;
use crate::storage::packed::key::SourceHash;

/// This many hashes take 18 MiB. Blocks with any further source are fetched each time.
const MAX_KNOWN_SOURCES: usize = 1_800_000;

pub(super) async fn list(slices: &[SliceSelection], list: &SourceList) -> Result<(), ReadError> {
    let mut search = Search { list, known: HashSet::default() };
    for slice in slices {
        list.check_open()?;
        let request = Request::of(slice).await?;
        let mut views = Views::new(&request);
        while let Err(error) = search.add_view(&request, &*views.current(&request).await?).await {
            views.recover(&request, error).await?;
        }
    }
    Ok(())
}

struct Search<'a> {
    list: &'a SourceList,
    /// The sources that the list has been given.
    known: HashSet<SourceHash>,
}

impl Search<'_> {
    async fn add_view(&mut self, request: &Request, view: &View) -> Result<(), Error> {
        for segment in view.segments(Order::NewestFirst) {
            self.list.check_open()?;
            let has_unknown = |entry: &DirectoryEntry| {
                entry.sources().any(|source| !self.known.contains(&source) && request.may_select(source))
            };
            let mut blocks = SegmentBlocks::of(&[segment]);
            blocks.read_directories(request, has_unknown).await?;
            while let Some(mut rows) = blocks.next(request, view).await? {
                rows.decide(request).await?;
                self.add_rows(&rows)?;
                self.list.check_open()?;
            }
        }
        Ok(())
    }

    fn add_rows(&mut self, rows: &BlockRows) -> Result<(), ReadError> {
        let block = &rows.block;
        let mut is_selected = vec![false; block.sources.len()];
        for row in &rows.selected {
            is_selected[rows.source_indexes[*row as usize] as usize] = true;
        }
        let mut unknown = Vec::new();
        for (index, hash) in block.source_hashes.iter().enumerate().filter(|(index, _)| is_selected[*index]) {
            let has_room = self.known.len() < MAX_KNOWN_SOURCES;
            let is_unknown = if has_room { self.known.insert(*hash) } else { !self.known.contains(hash) };
            if is_unknown {
                unknown.push(block.sources.get(index));
            }
        }
        self.list.add(unknown)
    }
}
