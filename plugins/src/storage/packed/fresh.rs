//! Finds the rows of fresh blocks that count.
//!
//! A slice is a set of samples. But a replay writes fresh blocks that repeat samples, and a packed block stays for a
//! moment beside its run. So a fresh row counts only if it is not deleted, no run has it, and no earlier fresh row is
//! the same sample. Readers and the packer both decide that here.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;
use foldhash::fast::RandomState;
use hvdf_columns::Block;
use hvdf_common::plugin::read::{ReadError, Window};

use super::documents::{DirectoryEntry, Run};
use super::error::Error;
use super::fetch::{BLOCKS_A_FETCH, Fetcher, StoredBlock};
use super::key::{SampleId, SampleKey, SourceHash};
use super::listing::{Listing, deleted_in};

/// The search for repeats has this many bits for each row. About one row in as many is then looked at closely.
const FILTER_BITS_A_ROW: usize = 16;

/// A fresh block, and those of its rows that count, in rising order.
pub(super) struct FreshRows {
    pub(super) block: Arc<StoredBlock>,
    pub(super) rows: Vec<u32>,
}

/// The rows of a fresh block that may count, with the keys of all its rows.
struct Candidates {
    block: Arc<StoredBlock>,
    rows: Vec<u32>,
    times: Vec<i64>,
    uniques: Vec<i64>,
    source_indexes: Vec<u32>,
}

/// A fresh sample that a run may hold. In this order, those of one source and window are neighbours.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Suspect {
    source: SourceHash,
    id: SampleId,
    is_held: bool,
}

/// Looks at the listed fresh blocks' rows in `window`. `wanted_sources` says which of a block's sources matter.
pub(super) async fn rows_that_count(
    fetcher: &Fetcher,
    listing: &Listing,
    window: Window,
    wanted_sources: impl Fn(&StoredBlock) -> Vec<bool>,
) -> Result<Vec<FreshRows>, Error> {
    let ids: Vec<String> = listing.fresh.iter().map(|entry| entry.id.clone()).collect();
    let mut all = Vec::with_capacity(ids.len());
    for block in fetcher.blocks(&ids).await? {
        let is_wanted = wanted_sources(&block);
        all.extend(Candidates::of(block, window, &is_wanted)?);
    }
    let Some(span) = span_of(all.iter().map(|candidates| candidates.block.window())) else { return Ok(Vec::new()) };
    strike_repeats(&mut all);

    // A writer has to ask in any case: what it commits must lack the samples that were deleted while it worked.
    if listing.has_deletes() || matches!(fetcher, Fetcher::Writer(_)) {
        let deleted = deleted_in(fetcher, window.within(span.first, span.last)).await?;
        if !deleted.is_empty() {
            all.iter_mut().for_each(|candidates| candidates.retain(|key| !deleted.contains(&key.id)));
        }
    }
    strike_held(fetcher, &listing.manifest.runs, &mut all).await?;
    all.retain(|candidates| !candidates.rows.is_empty());
    Ok(all.into_iter().map(|Candidates { block, rows, .. }| FreshRows { block, rows }).collect())
}

impl Candidates {
    /// `None` where the block has no wanted source.
    fn of(block: Arc<StoredBlock>, window: Window, is_wanted: &[bool]) -> Result<Option<Self>, ReadError> {
        if !is_wanted.contains(&true) {
            return Ok(None);
        }
        let times = block.decode(Block::times)?;
        let source_indexes = block.decode(Block::source_indexes)?;
        let mut rows: Vec<u32> = (0..block.count as u32).collect();
        if is_wanted.contains(&false) || !window.contains(block.first) || !window.contains(block.last) {
            rows.retain(|row| {
                is_wanted[source_indexes[*row as usize] as usize] && window.contains(times[*row as usize])
            });
        }
        Ok(Some(Self { uniques: block.decode(Block::uniques)?, block, rows, times, source_indexes }))
    }

    #[inline]
    fn key(&self, row: u32) -> SampleKey {
        let row = row as usize;
        let source = self.block.source_hashes[self.source_indexes[row] as usize];
        SampleKey { id: SampleId { ts: self.times[row], unique: self.uniques[row] }, source }
    }

    fn keys(&self) -> impl Iterator<Item = SampleKey> {
        self.rows.iter().map(|row| self.key(*row))
    }

    #[inline]
    fn retain(&mut self, mut counts: impl FnMut(SampleKey) -> bool) {
        let mut rows = std::mem::take(&mut self.rows);
        rows.retain(|row| counts(self.key(*row)));
        self.rows = rows;
    }
}

fn span_of(windows: impl Iterator<Item = Window>) -> Option<Window> {
    windows.reduce(|span, window| Window { first: span.first.min(window.first), last: span.last.max(window.last) })
}

/// Keeps the first of each sample's copies. Few rows have one, so a table of bits first finds those whose hash has.
fn strike_repeats(all: &mut [Candidates]) {
    let rows: usize = all.iter().map(|candidates| candidates.rows.len()).sum();
    let words = (rows * FILTER_BITS_A_ROW).div_ceil(64).next_power_of_two();
    let hasher = RandomState::default();
    let place_of = |key: SampleKey| {
        let hash = hasher.hash_one(key.id) as usize;
        ((hash / 64) & (words - 1), 1_u64 << (hash % 64))
    };
    let (mut once, mut twice) = (vec![0; words], vec![0; words]);
    for candidates in &*all {
        for (word, bit) in candidates.keys().map(place_of) {
            if once[word] & bit != 0 {
                twice[word] |= bit;
            }
            once[word] |= bit;
        }
    }
    let mut seen = HashSet::default();
    for candidates in all {
        candidates.retain(|key| {
            let (word, bit) = place_of(key);
            twice[word] & bit == 0 || seen.insert(key)
        });
    }
}

/// Strikes the rows that a run holds. Those that are newer than every run, which is nearly all, cost next to nothing.
async fn strike_held(fetcher: &Fetcher, runs: &[Run], all: &mut [Candidates]) -> Result<(), Error> {
    let Some(packed) = span_of(runs.iter().map(Run::window)) else { return Ok(()) };
    let mut suspects = Vec::new();
    for candidates in all.iter().filter(|candidates| candidates.block.first <= packed.last) {
        let keys = candidates.keys().filter(|key| packed.contains(key.id.ts));
        suspects.extend(keys.map(|SampleKey { id, source }| Suspect { source, id, is_held: false }));
    }
    let mut times: Vec<i64> = suspects.iter().map(|suspect| suspect.id.ts).collect();
    times.sort_unstable();
    suspects.sort_unstable();
    for run in runs {
        let within = &times[times.partition_point(|ts| *ts < run.first)..times.partition_point(|ts| *ts <= run.last)];
        if let (Some(&first), Some(&last)) = (within.first(), within.last()) {
            mark_held(fetcher, run, Window { first, last }, &mut suspects).await?;
        }
    }
    suspects.retain(|suspect| suspect.is_held);
    if !suspects.is_empty() {
        let is_held = |SampleKey { id, source }| suspects.binary_search(&Suspect { source, id, is_held: true }).is_ok();
        all.iter_mut().for_each(|candidates| candidates.retain(|key| !is_held(key)));
    }
    Ok(())
}

/// Marks the suspects that a run holds, all of which lie in `window`. Only its blocks that overlap one in source and
/// time are read.
async fn mark_held(fetcher: &Fetcher, run: &Run, window: Window, suspects: &mut [Suspect]) -> Result<(), Error> {
    let directory = fetcher.directory(run).await?;
    let overlaps =
        |entry: &DirectoryEntry| entry.sources().any(|source| !range_of(suspects, source, entry.window()).is_empty());
    let numbers = (0..directory.blocks.len()).filter(|number| overlaps(&directory.blocks[*number]));
    let ids: Vec<String> = numbers.map(|number| Run::block_id(run.id, number)).collect();
    for chunk in ids.chunks(BLOCKS_A_FETCH) {
        for block in fetcher.blocks(chunk).await? {
            let times = block.decode(Block::times)?;
            let rows: Vec<u32> = (0..block.count as u32).filter(|row| window.contains(times[*row as usize])).collect();
            let uniques = block.decode(|block| block.uniques_at(&rows))?;
            let source_indexes = block.decode(Block::source_indexes)?;
            let mut ranges = vec![None; block.sources.len()];
            for (row, unique) in rows.into_iter().zip(uniques) {
                let source = source_indexes[row as usize] as usize;
                let range =
                    ranges[source].get_or_insert_with(|| range_of(suspects, block.source_hashes[source], window));
                let of_source = &mut suspects[range.clone()];
                let id = SampleId { ts: times[row as usize], unique };
                if let Ok(index) = of_source.binary_search_by_key(&id, |suspect| suspect.id) {
                    of_source[index].is_held = true;
                }
            }
        }
    }
    Ok(())
}

/// Where the suspects of one source within a window are.
fn range_of(suspects: &[Suspect], source: SourceHash, window: Window) -> Range<usize> {
    let start = suspects.partition_point(|suspect| (suspect.source, suspect.id.ts) < (source, window.first));
    let end = suspects.partition_point(|suspect| (suspect.source, suspect.id.ts) <= (source, window.last));
    start..end.max(start)
}
