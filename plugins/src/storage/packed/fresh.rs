//! Finds the rows of fresh blocks that count.
//!
//! A slice is a set of samples. But a replay writes fresh blocks that repeat samples, and a packed block stays for a
//! moment beside its run. So a fresh row counts only if it is not deleted, no run has it, and no earlier fresh row is
//! the same sample. Readers and the packer both decide that here.

use std::sync::Arc;

use hvdf_common::plugin::read::{ReadError, Window};

use super::block::Block;
use super::documents::{DirectoryEntry, Run};
use super::error::Error;
use super::fetch::{BLOCKS_A_FETCH, Fetcher, StoredBlock};
use super::key::{SampleId, SourceHash};
use super::listing::{Listing, deleted_in};

/// A fresh block, and those of its rows that count, in rising order.
pub(super) struct FreshRows {
    pub(super) block: Arc<StoredBlock>,
    pub(super) rows: Vec<u32>,
}

/// In this order, copies of one sample are neighbours, and the first written comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    source: SourceHash,
    id: SampleId,
    block: u32,
    row: u32,
    counts: bool,
}

/// Looks at the listed fresh blocks' rows in `window`. `wanted_sources` says which of a block's sources matter.
pub(super) async fn rows_that_count(
    fetcher: &Fetcher,
    listing: &Listing,
    window: Window,
    wanted_sources: impl Fn(&StoredBlock) -> Vec<bool>,
) -> Result<Vec<FreshRows>, Error> {
    let ids: Vec<String> = listing.fresh.iter().map(|entry| entry.id.clone()).collect();
    let blocks = fetcher.blocks(&ids).await?;
    let mut candidates = Vec::new();
    for (block, index) in blocks.iter().zip(0..) {
        add_candidates(block, index, window, &wanted_sources(block), &mut candidates)?;
    }
    let mut times: Vec<i64> = candidates.iter().map(|candidate| candidate.id.ts).collect();
    times.sort_unstable();
    let (Some(&first), Some(&last)) = (times.first(), times.last()) else { return Ok(Vec::new()) };
    candidates.sort_unstable();
    candidates.dedup_by_key(|candidate| (candidate.source, candidate.id));

    // A writer has to ask in any case: what it commits must lack the samples that were deleted while it worked.
    if listing.has_deletes() || matches!(fetcher, Fetcher::Writer(_)) {
        let deleted = deleted_in(fetcher, Window { first, last }).await?;
        candidates.retain(|candidate| !deleted.contains(&candidate.id));
    }
    for run in &listing.manifest.runs {
        if times.get(times.partition_point(|ts| *ts < run.first)).is_some_and(|ts| *ts <= run.last) {
            strike_held(fetcher, run, &mut candidates).await?;
        }
    }

    let mut counts: Vec<Vec<bool>> = blocks.iter().map(|block| vec![false; block.count]).collect();
    for candidate in candidates {
        counts[candidate.block as usize][candidate.row as usize] = candidate.counts;
    }
    let with_rows = blocks.into_iter().zip(counts).map(|(block, counts)| {
        let rows = (0..block.count as u32).filter(|row| counts[*row as usize]).collect();
        FreshRows { block, rows }
    });
    Ok(with_rows.filter(|fresh| !fresh.rows.is_empty()).collect())
}

fn add_candidates(
    block: &StoredBlock,
    index: u32,
    window: Window,
    is_wanted: &[bool],
    candidates: &mut Vec<Candidate>,
) -> Result<(), ReadError> {
    if !is_wanted.contains(&true) {
        return Ok(());
    }
    let times = block.decode(Block::times)?;
    let uniques = block.decode(Block::uniques)?;
    for (row, source) in block.decode(Block::source_indexes)?.into_iter().enumerate() {
        if is_wanted[source as usize] && window.contains(times[row]) {
            candidates.push(Candidate {
                source: block.source_hashes[source as usize],
                id: SampleId { ts: times[row], unique: uniques[row] },
                block: index,
                row: row as u32,
                counts: true,
            });
        }
    }
    Ok(())
}

/// Strikes the candidates that a run holds. Only its blocks that overlap one in source and time are read.
async fn strike_held(fetcher: &Fetcher, run: &Run, candidates: &mut [Candidate]) -> Result<(), Error> {
    let directory = fetcher.directory(run).await?;
    let overlaps =
        |entry: &DirectoryEntry| entry.sources().any(|source| !range_of(candidates, source, entry.window()).is_empty());
    let numbers = (0..directory.blocks.len()).filter(|number| overlaps(&directory.blocks[*number]));
    let ids: Vec<String> = numbers.map(|number| Run::block_id(run.id, number)).collect();
    for chunk in ids.chunks(BLOCKS_A_FETCH) {
        for block in fetcher.blocks(chunk).await? {
            let times = block.decode(Block::times)?;
            let uniques = block.decode(Block::uniques)?;
            let ranges: Vec<_> =
                block.source_hashes.iter().map(|source| range_of(candidates, *source, block.window())).collect();
            for (row, source) in block.decode(Block::source_indexes)?.into_iter().enumerate() {
                let of_source = &mut candidates[ranges[source as usize].clone()];
                let id = SampleId { ts: times[row], unique: uniques[row] };
                if let Ok(index) = of_source.binary_search_by_key(&id, |candidate| candidate.id) {
                    of_source[index].counts = false;
                }
            }
        }
    }
    Ok(())
}

/// Where the candidates of one source within a window are.
fn range_of(candidates: &[Candidate], source: SourceHash, window: Window) -> std::ops::Range<usize> {
    let start = candidates.partition_point(|candidate| (candidate.source, candidate.id.ts) < (source, window.first));
    let end = candidates.partition_point(|candidate| (candidate.source, candidate.id.ts) <= (source, window.last));
    start..end.max(start)
}
